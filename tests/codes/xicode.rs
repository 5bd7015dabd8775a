use xcodefs::code::{Code, CodeError};

use crate::{blank, code, encoded, parity_cells, subsets, survives};

fn of_width(width: usize) -> Code {
    code(&format!("xicode:{width}"))
}

#[test]
fn any_three_columns_decode_at_every_width_and_no_four() {
    for width in 4..=17 {
        let code = of_width(width);
        assert_eq!((code.tolerance(), code.data_cells().len()), (3, (width - 3) * code.rows()));
        let array = encoded(&code, 3, width as u64);
        assert!(subsets(width, 3).iter().all(|lost| survives(&code, &array, lost)), "{code:?}");
        assert!(!survives(&code, &array, &[0, 1, 2, width - 1]));
    }
}

#[test]
fn a_corrupt_column_is_located_also_beside_a_lost_one() {
    for width in [4, 5, 6, 8, 9, 12, 17] {
        let code = of_width(width);
        let array = encoded(&code, 2, 1);
        for (corrupt, lost) in (0..width).flat_map(|corrupt| (0..width).map(move |lost| (corrupt, lost))) {
            let lost: Vec<usize> = [lost].into_iter().filter(|&lost| lost != corrupt).collect();
            let mut damaged = array.clone();
            lost.iter().for_each(|&column| damaged[column].fill(0));
            damaged[corrupt].iter_mut().step_by(1 + corrupt).for_each(|byte| *byte ^= 0x81);
            assert_eq!(code.correct(&mut damaged, &lost), Ok(vec![corrupt]), "{code:?} without {lost:?}");
            assert_eq!(damaged, array);
        }
    }
}

#[test]
fn a_data_cell_is_in_three_sums_where_the_width_is_a_prime_or_one_more() {
    for width in [4, 5, 6, 7, 8, 11, 12, 13, 14, 17] {
        let code = of_width(width);
        let mut array = blank(&code, 1);
        assert!(code.data_cells().iter().all(|&cell| code.update(&mut array, cell, &[1]).len() == 3), "{code:?}");
    }
}

/// Pools depend on these.
#[test]
fn the_parity_cells_stay_where_they_are() {
    assert_eq!(parity_cells(&of_width(4)), [2, 3, 4, 5, 6, 7]);
    assert_eq!(parity_cells(&of_width(6)), [6, 7, 10, 11, 14, 15, 18, 19, 20, 21, 22, 23]);
    let digest = |width| crc32fast::hash(&encoded(&of_width(width), 8, 1).concat());
    assert_eq!([9, 10, 15, 16, 17].map(digest), [3866697855, 108450902, 2322132582, 3188073565, 2786393124]);
}

#[test]
fn other_widths_are_refused() {
    for name in ["xicode:3", "xicode:25"] {
        assert!(matches!(Code::parse(name, None), Err(CodeError::Geometry(_))), "{name}");
    }
    assert_eq!(Code::parse("XI-Code", Some(24)).unwrap().name(), "xicode:24");
}
