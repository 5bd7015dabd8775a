//! A caller's column buffers, checked once against the code's geometry and then addressed by cell.

use super::{CellSet, Shape, kernel};

pub(super) struct Array<'a> {
    columns: Vec<&'a mut [u8]>,
    rows: usize,
    cell_bytes: usize,
}

impl<'a> Array<'a> {
    pub fn new(shape: &Shape, columns: &'a mut [impl AsMut<[u8]>]) -> Array<'a> {
        let columns: Vec<&mut [u8]> = columns.iter_mut().map(AsMut::as_mut).collect();
        assert_eq!(columns.len(), shape.columns, "{} needs one buffer for each column", shape.name);
        let cell_bytes = columns[0].len() / shape.rows;
        assert!(
            columns.iter().all(|column| column.len() == cell_bytes * shape.rows),
            "every column must hold {} cells of one size",
            shape.rows
        );
        Array { columns, rows: shape.rows, cell_bytes }
    }

    pub fn rows(&self) -> usize {
        self.rows
    }

    pub fn cell_bytes(&self) -> usize {
        self.cell_bytes
    }

    pub fn cell(&self, cell: usize) -> &[u8] {
        &self.columns[cell / self.rows][cell % self.rows * self.cell_bytes..][..self.cell_bytes]
    }

    pub fn cell_mut(&mut self, cell: usize) -> &mut [u8] {
        &mut self.columns[cell / self.rows][cell % self.rows * self.cell_bytes..][..self.cell_bytes]
    }

    /// The address of every cell, in order.
    pub fn pointers(&mut self) -> Vec<*mut u8> {
        let rows = self.rows;
        let cell_bytes = self.cell_bytes;
        let mut pointers = Vec::with_capacity((self.columns.len() + 2) * rows);
        for top in self.columns.iter_mut().map(|column| column.as_mut_ptr()) {
            pointers.extend((0..rows).map(|row| top.wrapping_add(row * cell_bytes)));
        }
        pointers
    }

    /// The position, in bits within a cell, at which an equation with no `unknown` cell fails.
    pub fn first_violation(&mut self, shape: &Shape, unknown: &CellSet) -> Option<usize> {
        let mut syndrome = vec![0; self.cell_bytes];
        for equation in shape.equations.iter().filter(|cells| !cells.iter().any(|&cell| unknown[cell])) {
            kernel::sum(self, equation, &mut syndrome);
            // The fold has no early exit, so it is vectorised.
            if syndrome.iter().fold(0, |any, byte| any | byte) != 0 {
                let at = syndrome.iter().position(|&byte| byte != 0)?;
                return Some(at * 8 + syndrome[at].trailing_zeros() as usize);
            }
        }
        None
    }

    /// The bit at one position of every cell. Each position is a codeword of its own.
    pub fn plane(&self, bit: usize) -> CellSet {
        let cells = self.columns.len() * self.rows;
        let mut plane = CellSet::with_capacity(cells);
        plane.extend((0..cells).filter(|&cell| self.cell(cell)[bit / 8] >> (bit % 8) & 1 == 1));
        plane
    }
}
