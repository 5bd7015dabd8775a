use xcodefs::code::{Code, CodeError};

use crate::{blank, code, encode_rows, encoded, parity_cells, subsets, survives};

const DATA: [&str; 3] = ["10011", "01011", "00101"];

fn xcode(width: usize) -> Code {
    code(&format!("xcode:{width}"))
}

#[test]
fn the_papers_example_encodes() {
    assert_eq!(encode_rows(&xcode(5), &DATA)[3..], ["00110", "11011"]);
}

#[test]
fn parity_follows_the_papers_formula() {
    for n in [3, 5, 7, 11, 13] {
        let array = encoded(&xcode(n), 1, 1);
        for i in 0..n {
            assert_eq!(array[i][n - 2], (0..n - 2).fold(0, |sum, k| sum ^ array[(i + k + 2) % n][k]));
            assert_eq!(array[i][n - 1], (0..n - 2).fold(0, |sum, k| sum ^ array[(i + 2 * n - k - 2) % n][k]));
        }
    }
}

#[test]
fn the_square_array_is_mds_exactly_when_its_size_is_prime() {
    for n in 3..=37 {
        // The skews 1 and n - 1 give X-Code's two slopes on an n x n array.
        assert_eq!(
            Code::parse(&format!("scode:1,{}", n - 1), Some(n)).is_ok(),
            (2..n).all(|divisor| n % divisor != 0),
            "{n}"
        );
    }
}

#[test]
fn encoding_and_decoding_two_columns_take_2n_times_n_minus_3_xors() {
    for n in [3, 5, 7, 11, 13] {
        let code = xcode(n);
        assert_eq!(code.encode_xors(), 2 * n * (n - 3));
        assert!(subsets(n, 2).iter().all(|lost| code.decode_xors(lost) == Some(2 * n * (n - 3))));
        assert_eq!(code.decode_xors(&[0, 1, 2]), None);
    }
}

#[test]
fn an_update_touches_two_parity_cells_or_at_other_widths_at_most_four() {
    for width in 3..=24 {
        let (code, mut touched) = (xcode(width), Vec::new());
        let mut array = encoded(&code, 1, 1);
        for &cell in code.data_cells() {
            touched.push(code.update(&mut array, cell, &[cell as u8]).len());
            let updated = array.clone();
            code.encode(&mut array);
            assert_eq!(array, updated);
        }
        let (mean, most) =
            (touched.iter().sum::<usize>() as f64 / touched.len() as f64, *touched.iter().max().unwrap());
        match code.rows() == width {
            true => assert_eq!((mean, most), (2.0, 2)),
            false => assert!((2.0..2.65).contains(&mean) && most <= 4, "width {width}: {mean}, {most}"),
        }
    }
}

#[test]
fn other_widths_turn_the_stated_data_cells_into_parity() {
    let extra = |width: usize| {
        let code = xcode(width);
        assert_eq!(code.data_cells().len(), (width - 2) * code.rows());
        let places = parity_cells(&code).into_iter().map(|cell| (cell % code.rows(), cell / code.rows()));
        places.filter(|place| place.0 < code.rows() - 2).collect::<Vec<_>>()
    };
    assert_eq!(extra(4), [(2, 0), (2, 3)]);
    assert_eq!(extra(6), [(4, 0), (4, 5)]);
    assert_eq!(extra(8), [(6, 0), (7, 0), (8, 0), (6, 7), (7, 7), (8, 7)]);
    for width in 3..=64 {
        let code = xcode(width);
        assert!(
            extra(width).len() == 2 * (code.rows() - width) && survives(&code, &encoded(&code, 1, 1), &[0, width - 1])
        );
    }
}

#[test]
fn algorithm_two_corrects_every_error_pattern_in_one_column() {
    for width in [3, 4, 5, 6, 7, 11] {
        let code = xcode(width);
        let array = encoded(&code, 1, 1);
        for (column, pattern) in
            (0..width).flat_map(|column| (1..1usize << code.rows()).map(move |pattern| (column, pattern)))
        {
            let mut corrupt = array.clone();
            corrupt[column].iter_mut().enumerate().for_each(|(row, cell)| *cell ^= (pattern >> row & 1) as u8);
            assert_eq!((code.correct(&mut corrupt, &[]), &corrupt), (Ok(vec![column]), &array));
        }
    }
}

#[test]
fn the_syndromes_of_a_corrupt_column_are_rotations_of_its_error() {
    let (n, j, error) = (5, 3, [1, 2, 4, 8, 16]);
    let mut stored = blank(&xcode(n), 1);
    stored[j] = error.to_vec();
    let mut recomputed = stored.clone();
    xcode(n).encode(&mut recomputed);
    let [a, b] = [n - 2, n - 1].map(|row| (0..n).map(|i| stored[i][row] ^ recomputed[i][row]).collect::<Vec<u8>>());
    assert_eq!((a[j - 1], b[(j + 1) % n]), (0, 0));
    assert!((2..n).all(|t| a[(j + n - t) % n] == b[(j + t) % n]));
    assert_eq!([a[j - 2], a[j - 3], a[j + n - 4], a[j], b[j]], error);
}

#[test]
fn two_corrupt_columns_pass_for_a_third_in_93_of_961_patterns() {
    let code = xcode(5);
    let is_mistaken = |&(first, second): &(u8, u8)| {
        let mut array = blank(&code, 1);
        (0..5).for_each(|row| (array[0][row], array[1][row]) = (first >> row & 1, second >> row & 1));
        code.correct(&mut array, &[]).is_ok()
    };
    assert_eq!((1..32).flat_map(|first| (1..32).map(move |second| (first, second))).filter(is_mistaken).count(), 93);
}

#[test]
fn five_bytes_keep_a_crc_anywhere_and_the_syndromes_catch_them() {
    let code = xcode(7);
    let array = encoded(&code, 64, 1);
    for offset in 0..60 {
        let mut corrupt = array.clone();
        corrupt[4][offset..].iter_mut().zip([0x41, 0x06, 0x71, 0xdb, 0x01]).for_each(|(byte, flip)| *byte ^= flip);
        assert_eq!(crc32fast::hash(&corrupt[4][..64]), crc32fast::hash(&array[4][..64]));
        assert_eq!((code.correct(&mut corrupt, &[]), &corrupt), (Ok(vec![4]), &array));
    }
}

#[test]
fn one_column_is_rebuilt_from_the_fewest_cells() {
    for (p, fewest, whole_columns) in [(5, 12, 15), (7, 26, 35), (11, 72, 99), (13, 104, 143)] {
        let code = xcode(p);
        assert_eq!((code.data_cells().len(), (3 * p * p + 13 - 8 * p) / 4), (whole_columns, fewest));
        for column in 0..p {
            let (array, reads) = (encoded(&code, 1, 1), code.repair_reads(column));
            let mut sparse = blank(&code, 1);
            reads.iter().for_each(|&cell| sparse[cell / p][cell % p] = array[cell / p][cell % p]);
            code.decode(&mut sparse, &[column]).unwrap();
            assert_eq!((reads.len(), &sparse[column]), (fewest, &array[column]));
        }
    }
}

#[test]
fn s_code_gives_the_papers_parities() {
    assert_eq!(encode_rows(&code("scode:1,4"), &DATA)[3..], ["11011", "00110"]);
    assert_eq!(encode_rows(&code("scode:2,3"), &DATA)[3..], ["00110", "00110"]);
}

fn fatal_distance(name: &str, n: usize) -> usize {
    match Code::parse(name, Some(n)) {
        Err(CodeError::Unsafe { fatal, .. }) => fatal[fatal.len() - 1] - fatal[0],
        other => panic!("{name} on {n} is not refused as unsafe: {other:?}"),
    }
}

#[test]
fn s_code_at_composite_lengths_is_refused_with_a_fatal_pair() {
    for (n, distances) in [(25, &[5, 10][..]), (35, &[5, 7, 10, 14, 15]), (49, &[7, 14, 21])] {
        let distance = fatal_distance(&format!("scode:1,{}", n - 1), n);
        assert!(distances.contains(&distance.min(n - distance)));
    }
}

#[test]
fn s_code_skews_work_only_when_they_sum_to_the_length() {
    for n in [5, 7, 11] {
        for skews in subsets(n - 1, 2) {
            let (a, b) = (skews[0] + 1, skews[1] + 1);
            assert_eq!(Code::parse(&format!("scode:{a},{b}"), Some(n)).is_ok(), a + b == n, "{a},{b} on {n}");
        }
    }
    assert!(["1,3", "1,5", "2,3", "4,5"].iter().all(|skews| fatal_distance(&format!("scode:{skews}"), 7) > 0));
}
