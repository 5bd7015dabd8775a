//! X-Code (Xu and Bruck, "X-Code: MDS Array Codes with Optimal Encoding") and its relative with other
//! slopes, S-Code (Katti and Ruan).
//!
//! For a prime p, with indices mod p and k = 0..p-3, the last two rows of a p x p array are
//!
//! ```text
//! C[p-2][i] = XOR of C[k][i+k+2]        C[p-1][i] = XOR of C[k][i-k-2]
//! ```
//!
//! Equations 0..p are the first kind, and p..2p the second. Any other width takes the next prime, treats
//! the surplus columns as zero, and keeps all 2p equations.

use super::{CellSet, Family, Shape};

pub(super) fn next_prime(least: usize) -> usize {
    let is_prime = |n: &usize| (2..*n).all(|divisor| !n.is_multiple_of(divisor));
    (least..).find(is_prime).expect("there is always a next prime")
}

pub(super) fn xcode(columns: usize) -> Shape {
    let p = next_prime(columns);
    let equation = |parity_row: usize, i: usize| {
        let column = |k: usize| if parity_row == p - 2 { (i + k + 2) % p } else { (i + 2 * p - k - 2) % p };
        let cells = (0..p - 2).map(|k| (k, column(k))).chain([(parity_row, i)]);
        cells.filter(|&(_, column)| column < columns).map(|(row, column)| column * p + row).collect()
    };
    let equations = (0..2 * p).map(|n| equation(p - 2 + n / p, n % p)).collect();
    Shape { name: format!("xcode:{columns}"), columns, rows: p, tolerance: 2, equations, family: Family::X }
}

/// Parity (n-2, k) covers the data cells (i, j) with `i + a*j = n-2 + a*k`; row n-1 does the same with `b`.
pub(super) fn scode(a: usize, b: usize, n: usize) -> Shape {
    let equation = |parity_row: usize, skew: usize, k: usize| {
        let data = (0..n).flat_map(|j| (0..n - 2).map(move |i| (i, j)));
        let on_line = data.filter(|&(i, j)| (i + skew * j) % n == (n - 2 + skew * k) % n);
        on_line.chain([(parity_row, k)]).map(|(row, column)| column * n + row).collect()
    };
    let equations = (0..n).map(|k| equation(n - 2, a, k)).chain((0..n).map(|k| equation(n - 1, b, k))).collect();
    Shape { name: format!("scode:{a},{b},{n}"), columns: n, rows: n, tolerance: 2, equations, family: Family::Plain }
}

/// Chains of the two slopes cross, so mixing them shares reads. Alternating down the rows, with one repeat
/// in the middle, reaches the minimum of (3p² - 8p + 13) / 4 cells.
pub(super) fn repair_sets(shape: &Shape, column: usize) -> Vec<Vec<usize>> {
    let p = shape.rows;
    let set = |first_slope: usize| {
        let through_row = |row: usize| match (first_slope + row + usize::from(row >= (p - 1) / 2)) % 2 {
            0 => (column + 2 * p - row - 2) % p,
            _ => p + (column + row + 2) % p,
        };
        (0..p - 2).map(through_row).chain([column, p + column]).collect()
    };
    vec![set(0), set(1)]
}

/// The paper's Algorithm II. A corrupt column shows in the two rows of syndromes as the same error,
/// shifted in opposite directions; the shift that lines them up is the column.
pub(super) fn correct_one_column(shape: &Shape, word: &CellSet) -> Option<CellSet> {
    let p = shape.rows;
    let syndrome = shape.syndrome(word);
    let a = |i: usize| syndrome[i % p];
    let b = |i: usize| syndrome[p + i % p];
    let j = (0..shape.columns).find(|&j| !a(j + p - 1) && !b(j + 1) && (2..p).all(|t| a(j + p - t) == b(j + t)))?;
    let errors = (0..p - 2).map(|k| a(j + p - k - 2)).chain([a(j), b(j)]);
    let mut corrected = word.clone();
    errors.enumerate().filter(|&(_, wrong)| wrong).for_each(|(row, _)| corrected.toggle(j * p + row));
    Some(corrected)
}
