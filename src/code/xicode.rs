//! XI-Code, which survives three losses: X-Code's two diagonals, and a parity along each row.
//!
//! For an odd prime p, take a grid with rows and columns 0..=p. Columns 0 and p have cells in rows 1..p. Every other
//! column j has cells in rows 0 and p, and in rows 1..p but for j and p-j. So each column has p-1 cells. With t running
//! through 1..p and columns mod p, these XOR to zero, for each i in 1..p:
//!
//! ```text
//! every (i, j)        (0, i) and every (t, i-t)        (p, i) and every (t, i+t)
//! ```
//!
//! A narrower code keeps the last columns, and treats the others as zero. A column is stored with its rows 0 and p last.

use super::xcode::next_prime;
use super::{Family, Shape};

pub(super) fn xicode(columns: usize) -> Shape {
    let p = next_prime((columns - 1).max(3));
    let rows = p - 1;
    let cell = |row: usize, column: usize| {
        let is_inner = column != 0 && column != p;
        let middle = (1..p).filter(|&row| !is_inner || row != column && row != p - column);
        let stored_row = middle.chain([0, p].into_iter().filter(|_| is_inner)).position(|other| other == row)?;
        Some((column + columns).checked_sub(p + 1)? * rows + stored_row)
    };
    let along_rows = (1..p).map(|i| (0..=p).filter_map(|column| cell(i, column)).collect());
    let diagonals = |parity_row: usize, slope: usize| {
        (1..p).map(move |i| {
            let on_diagonal = (1..p).filter_map(|t| cell(t, (i + slope * t) % p));
            on_diagonal.chain(cell(parity_row, i)).collect()
        })
    };
    let equations = along_rows.chain(diagonals(0, p - 1)).chain(diagonals(p, 1)).collect();
    Shape { name: format!("xicode:{columns}"), columns, rows, tolerance: 3, equations, family: Family::Xi }
}

/// The cells that are in only one equation: the last column, and the grid's rows 0 and p. With those as parity, a data
/// cell is in three sums. A narrower code has lost some of them, and makes data cells parity in their place.
pub(super) fn lone_cells(shape: &Shape) -> impl Iterator<Item = usize> {
    (0..shape.cells()).filter(|cell| shape.equations.iter().filter(|cells| cells.contains(cell)).count() == 1)
}
