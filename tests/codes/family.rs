use fastrand::Rng;
use xcodefs::code::{Code, CodeError};

use crate::{Array, blank, code, encoded, parity_cells, subsets, survives};

/// A word over GF(4), written as in the paper: position 1, which is column 0, is on the right.
fn word(code: &Code, digits: &str) -> Array {
    let mut array = blank(code, 1);
    digits
        .bytes()
        .rev()
        .zip(&mut array)
        .for_each(|(digit, column)| *column = vec![(digit - b'0') & 1, (digit - b'0') >> 1]);
    array
}

fn is_codeword(code: &Code, array: &Array) -> bool {
    let mut again = array.clone();
    code.encode(&mut again);
    again == *array
}

/// The greedy basis, straight from its definition: for each position, the first word at distance 3 from
/// all the earlier ones. A word is its position and its digits at the check positions.
fn greedy_lexicode(length: usize) -> (Vec<usize>, Vec<String>) {
    const TIMES: [[u32; 4]; 4] = [[0, 0, 0, 0], [0, 1, 2, 3], [0, 2, 3, 1], [0, 3, 1, 2]];
    let times = |word: u32, factor: usize| {
        (0..8).map(|n| TIMES[factor][(word >> (2 * n) & 3) as usize] << (2 * n)).sum::<u32>()
    };
    let (mut checks, mut taken, mut basis) = (Vec::new(), Vec::new(), vec![String::new(); length + 1]);
    for (position, written) in basis.iter_mut().enumerate().skip(1) {
        let is_far = |word: &u32| (0..8).filter(|n| word >> (2 * n) & 3 != 0).count() >= 2 && !taken.contains(word);
        let Some(word) = (0..1 << (2 * checks.len())).find(is_far) else {
            checks.push(position);
            continue;
        };
        taken.extend((1..4).map(|factor| times(word, factor)));
        let digit = |at: usize| {
            checks.iter().position(|&check| check == at).map_or(u32::from(at == position), |n| word >> (2 * n) & 3)
        };
        *written = (1..=position).rev().map(|at| digit(at).to_string()).collect();
    }
    (checks, basis)
}

#[test]
fn the_lexicode_has_the_greedy_basis() {
    let (checks, basis) = greedy_lexicode(90);
    assert_eq!(checks, [1, 2, 6, 22, 86]);
    let stated = [
        "111",
        "1012",
        "10013",
        "1100001",
        "10100002",
        "1000100010",
        "1000000000000100031",
        "100000000000000100033",
        "11000000000000000000001",
    ];
    assert!(stated.iter().all(|word| basis[word.len()] == *word));
    let code = code("lexicode:21");
    assert_eq!(parity_cells(&code), [0, 1, 2, 3, 10, 11]);
    assert!(basis[..=21].iter().all(|digits| is_codeword(&code, &word(&code, digits))));
    assert!(matches!(Code::parse("lexicode", Some(6)), Err(CodeError::Geometry(why)) if why.contains("no more")));
}

#[test]
fn the_lexicode_decoder_agrees_with_the_papers() {
    let code = code("lexicode:10");
    let sent = word(&code, "3001202012");
    for (received, blamed) in [("3001202011", 0), ("3011202012", 7), ("3002202012", 6), ("1202012", 9)] {
        let mut array = word(&code, received);
        assert_eq!((code.correct(&mut array, &[]), &array), (Ok(vec![blamed]), &sent));
    }
    // At distance 3 every decoder that corrects each single error is the same decoder.
    for length in (3..=21).filter(|&length| length != 6) {
        let code = crate::code(&format!("lexicode:{length}"));
        let sent = encoded(&code, 1, 1);
        for (column, error) in (0..length).flat_map(|column| [[1, 0], [0, 1], [1, 1]].map(|error| (column, error))) {
            let mut array = sent.clone();
            array[column].iter_mut().zip(error).for_each(|(cell, error)| *cell ^= error);
            assert_eq!((code.correct(&mut array, &[]), &array), (Ok(vec![column]), &sent));
        }
    }
}

/// How many codewords there are of each weight.
fn weights(code: &Code) -> Vec<usize> {
    let mut counts = vec![0; code.columns() + 1];
    for message in 0..1u32 << code.data_cells().len() {
        let mut array = blank(code, 1);
        code.data_cells()
            .iter()
            .enumerate()
            .for_each(|(n, cell)| array[cell / code.rows()][cell % code.rows()] = (message >> n & 1) as u8);
        code.encode(&mut array);
        counts[array.iter().filter(|column| column.contains(&1)).count()] += 1;
    }
    counts
}

#[test]
fn the_hexacode_has_its_generator_and_its_weights() {
    let code = code("hexacode");
    let rows = ["100122", "010212", "001221"].map(|row| row.chars().rev().collect::<String>());
    assert!(rows.iter().all(|row| is_codeword(&code, &word(&code, row))));
    assert_eq!(weights(&code), [1, 0, 0, 0, 45, 0, 18]);
}

#[test]
fn reed_muller_squared_is_64_16_16() {
    assert_eq!(weights(&code("rm:1,3")), [1, 0, 0, 0, 14, 0, 0, 0, 1]);
    let square = code("rm:1,3*rm:1,3");
    assert_eq!((square.columns(), square.data_cells().len(), square.tolerance() + 1), (64, 16, 16));
    assert_eq!(weights(&square)[1..].iter().position(|&count| count > 0), Some(15));
}

#[test]
fn every_code_has_its_stated_share_and_survives_exactly_its_tolerance() {
    let table = [
        ("xcode:4", 2, (1, 2)),
        ("scode:3,4", 2, (5, 7)),
        ("lexicode:5", 2, (3, 5)),
        ("lexicode:9", 2, (6, 9)),
        ("hexacode", 3, (1, 2)),
        ("rm:1,3", 3, (1, 2)),
        ("rm:2,4", 3, (11, 16)),
        ("xcode:5*parity:3", 5, (2, 5)),
        ("parity:3*mirror:2", 3, (1, 3)),
    ];
    for (name, tolerance, (data, all)) in table {
        let code = code(name);
        assert_eq!(
            (code.tolerance(), code.data_cells().len() * all),
            (tolerance, code.columns() * code.rows() * data),
            "{name}"
        );
        let array = encoded(&code, 1, 1);
        assert!(subsets(code.columns(), tolerance).iter().all(|lost| survives(&code, &array, lost)), "{name}");
        assert!(!subsets(code.columns(), tolerance + 1).iter().all(|lost| survives(&code, &array, lost)), "{name}");
    }
}

#[test]
fn a_product_survives_a_whole_group_and_two_more_and_repairs_locally() {
    let code = code("xcode:5*parity:3");
    let array = encoded(&code, 8, 1);
    for (group, more) in (0..3).flat_map(|group| subsets(10, 2).into_iter().map(move |more| (group, more))) {
        let lost: Vec<usize> = (0..5).chain(more.iter().map(|n| n + 5)).map(|n| (n + 5 * group) % 15).collect();
        assert!(survives(&code, &array, &lost));
    }
    // Rows and columns are both codewords, so it does not matter which are encoded first.
    assert!(array.chunks(5).all(|group| is_codeword(&crate::code("xcode:5"), &group.to_vec())));
    assert!((0..5).all(|n| is_codeword(&crate::code("parity:3"), &array.iter().skip(n).step_by(5).cloned().collect())));
    assert!(code.repair_reads(1).iter().all(|cell| cell / code.rows() % 5 == 1));
    let wide = crate::code("xcode:5*parity:9");
    assert!(wide.repair_reads(1).iter().all(|cell| cell / wide.rows() < 5));
}

#[test]
fn every_code_locates_half_its_tolerance_of_corrupt_columns() {
    let mut rng = Rng::with_seed(1);
    for name in [
        "scode:2,5",
        "lexicode:12",
        "hexacode",
        "rm:1,3",
        "rm:1,4",
        "rm:2,5",
        "mirror:5",
        "xcode:5*parity:3",
        "hexacode*xcode:3",
        "rm:1,3*rm:1,3",
    ] {
        let code = code(name);
        for seed in 0..25 {
            let (sent, mut columns) = (encoded(&code, 4, seed), (0..code.columns()).collect::<Vec<_>>());
            rng.shuffle(&mut columns);
            let corrupt_count = rng.usize(1..=code.tolerance() / 2);
            let (corrupt, rest) = columns.split_at_mut(corrupt_count);
            let (lost, mut array) = (&rest[..code.tolerance() - 2 * corrupt_count], sent.clone());
            corrupt.iter().chain(lost).for_each(|&column| rng.fill(&mut array[column]));
            corrupt.sort_unstable();
            assert_eq!((code.correct(&mut array, lost), &array), (Ok(corrupt.to_vec()), &sent), "{name}");
        }
    }
}

#[test]
fn reliabilities_correct_a_pattern_that_plain_two_step_decoding_gets_wrong() {
    let (factor, square) = (code("rm:1,3"), code("rm:1,3*rm:1,3"));
    // Three errors lead a row's decoder to a wrong codeword, and two such rows defeat the columns' decoder.
    let mut received = blank(&square, 1);
    [0, 1, 2, 8, 9, 10].into_iter().for_each(|column| received[column][0] = 1);

    let mut plain = received.clone();
    plain.chunks_mut(8).for_each(|row| drop(factor.correct(row, &[])));
    for n in 0..8 {
        let mut column: Vec<&mut Vec<u8>> = plain.iter_mut().skip(n).step_by(8).collect();
        let _ = factor.correct(&mut column, &[]);
    }
    assert_ne!(plain, blank(&square, 1));
    assert_eq!((square.correct(&mut received, &[]), received), (Ok(vec![0, 1, 2, 8, 9, 10]), blank(&square, 1)));
}

#[test]
fn names_are_understood_in_any_case_and_an_unknown_one_lists_the_choices() {
    for (typed, name) in [
        (" X-Code ", "xcode:7"),
        ("RM: 1, 3", "rm:1,3"),
        ("Xcode:5 * Parity:3", "xcode:5*parity:3"),
        ("HEXA CODE", "hexacode"),
    ] {
        assert_eq!(Code::parse(typed, Some(7)).unwrap().name(), name);
    }
    for typed in ["raid6", "", "xcode:-1", "xcode:99999999999999999999", "rm:1"] {
        assert!(Code::parse(typed, Some(7)).unwrap_err().to_string().contains("hexacode"), "{typed}");
    }
}
