//! Codes over GF(4): the lexicodes of distance 3 (Kim and Kim, "A Decoding Scheme for the 4-ary Lexicodes
//! with d = 3") and the hexacode.
//!
//! A symbol is the two cells of a column: row 0 is its low bit and row 1 its high bit. Arithmetic is that
//! of nimbers, in which multiplying by a constant only XORs and swaps the two.

use super::{Family, Shape};

const NIM_PRODUCT: [[u8; 4]; 4] = [[0, 0, 0, 0], [0, 1, 2, 3], [0, 2, 3, 1], [0, 3, 1, 2]];

/// Column c is position c + 1, counted from the right of a written word.
pub(super) fn lexicode(columns: usize) -> Shape {
    let mut checks: Vec<usize> = Vec::new();
    // For each data column, the smallest check symbols that keep its basis word at distance 3: two digits
    // or more, and no multiple of an earlier choice. Where none is left, the column becomes a check.
    let mut basis: Vec<(usize, u32)> = Vec::new();
    let digit = |word: u32, n: usize| (word >> (2 * n) & 3) as u8;
    for column in 0..columns {
        let digits = 0..checks.len();
        let times = |word: u32, factor: usize| {
            digits.clone().map(|n| u32::from(NIM_PRODUCT[factor][usize::from(digit(word, n))]) << (2 * n)).sum::<u32>()
        };
        let is_free = |&word: &u32| {
            digits.clone().filter(|&n| digit(word, n) != 0).count() >= 2
                && basis.iter().all(|&(_, other)| (1..4).all(|factor| times(other, factor) != word))
        };
        match (0..1 << (2 * checks.len())).find(is_free) {
            Some(word) => basis.push((column, word)),
            None => checks.push(column),
        }
    }
    let terms = |n: usize| basis.iter().map(|&(column, word)| (column, digit(word, n))).collect();
    let checks: Vec<_> = checks.iter().enumerate().map(|(n, &column)| (column, terms(n))).collect();
    shape(format!("lexicode:{columns}"), columns, 2, &checks)
}

/// Generator rows 100122, 010212 and 001221, read from column 0.
pub(super) fn hexacode() -> Shape {
    const CHECKS: [[u8; 3]; 3] = [[1, 2, 2], [2, 1, 2], [2, 2, 1]];
    let checks: Vec<_> = (0..3).map(|n| (3 + n, (0..3).map(|column| (column, CHECKS[column][n])).collect())).collect();
    shape("hexacode".into(), 6, 3, &checks)
}

/// Each check is a column, and the (column, factor) terms that it sums.
fn shape(name: String, columns: usize, tolerance: usize, checks: &[(usize, Vec<(usize, u8)>)]) -> Shape {
    let mut equations = Vec::new();
    for ((check, terms), bit) in checks.iter().flat_map(|check| [(check, 0), (check, 1)]) {
        let cells = terms.iter().flat_map(|&(column, factor)| {
            let feeds_bit = move |row: &usize| NIM_PRODUCT[usize::from(factor)][1 << row] >> bit & 1 == 1;
            (0..2).filter(feeds_bit).map(move |row| column * 2 + row)
        });
        equations.push(cells.chain([check * 2 + bit]).collect());
    }
    let family = Family::Systematic(checks.iter().map(|check| check.0).collect());
    Shape { name, columns, rows: 2, tolerance, equations, family }
}
