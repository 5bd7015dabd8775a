//! What a code hands to the engine: its equations, and the few things that its family knows better than
//! a general search would.

use super::{CellSet, Code, binary, locate, product, rank, xcode, xicode};

pub(super) struct Shape {
    pub name: String,
    pub columns: usize,
    pub rows: usize,
    pub tolerance: usize,
    pub equations: Vec<Vec<usize>>,
    pub family: Family,
}

pub(super) enum Family {
    /// Small enough for the general searches.
    Plain,
    X,
    Xi,
    /// The columns that hold parity, and nothing else does.
    Systematic(Vec<usize>),
    ReedMuller {
        order: u32,
        variables: u32,
    },
    /// The code inside a group, and the code across groups.
    Product(Box<(Code, Code)>),
}

impl Shape {
    pub fn cells(&self) -> usize {
        self.columns * self.rows
    }

    pub fn cells_of(&self, columns: impl IntoIterator<Item = usize>) -> CellSet {
        let mut cells = CellSet::with_capacity(self.cells());
        for column in columns {
            cells.insert_range(column * self.rows..(column + 1) * self.rows);
        }
        cells
    }

    /// The columns that `cells` touch, in order.
    pub fn columns_of(&self, cells: impl Iterator<Item = usize>) -> Vec<usize> {
        let mut columns: Vec<usize> = cells.map(|cell| cell / self.rows).collect();
        columns.dedup();
        columns
    }

    /// Which equations the one-bit-a-cell array `word` breaks.
    pub fn syndrome(&self, word: &CellSet) -> CellSet {
        let mut broken = CellSet::with_capacity(self.equations.len());
        for (n, equation) in self.equations.iter().enumerate() {
            broken.set(n, equation.iter().filter(|&&cell| word[cell]).count() % 2 == 1);
        }
        broken
    }
}

impl Family {
    /// Cells in the order in which they are offered as parity. This order is part of the disk format.
    pub fn parity_order(&self, shape: &Shape) -> Vec<usize> {
        let upwards =
            (0..shape.rows).rev().flat_map(|row| (0..shape.columns).map(move |column| column * shape.rows + row));
        match self {
            Family::Systematic(columns) => shape.cells_of(columns.iter().copied()).ones().collect(),
            Family::Product(factors) => product::parity_cells(&factors.0, &factors.1),
            Family::Xi => xicode::lone_cells(shape).chain(upwards).collect(),
            _ => upwards.collect(),
        }
    }

    /// Subsets of the equations that are worth trying for the repair of one column.
    pub fn repair_sets(&self, shape: &Shape, column: usize) -> Vec<Vec<usize>> {
        match self {
            Family::X => xcode::repair_sets(shape, column),
            Family::Product(factors) => product::repair_sets(&factors.0, &factors.1, column),
            _ => Vec::new(),
        }
    }

    /// The codeword nearest to `word` (one bit a cell), if `2 * wrong + erased <= tolerance` in columns.
    pub fn nearest(&self, code: &Code, word: &CellSet, erased: &[usize]) -> Option<CellSet> {
        match self {
            Family::X if erased.is_empty() => xcode::correct_one_column(&code.shape, word),
            Family::ReedMuller { order, variables } => binary::majority_decode(*order, *variables, word, erased),
            Family::Product(factors) => product::two_step_decode(code, &factors.0, &factors.1, word, erased),
            _ => locate::search(code, word, erased),
        }
    }

    pub fn smallest_fatal_loss(&self, shape: &Shape) -> Vec<usize> {
        match self {
            // A flat of this dimension is the support of a lightest codeword.
            Family::ReedMuller { .. } => (0..=shape.tolerance).collect(),
            Family::Product(factors) => {
                let inside = factors.0.smallest_fatal_loss();
                let groups = factors.1.smallest_fatal_loss();
                groups.iter().flat_map(|group| inside.iter().map(move |n| group * factors.0.columns() + n)).collect()
            }
            _ => rank::fatal_loss(shape, &shape.cells_of([]), shape.tolerance + 1)
                .unwrap_or_else(|| (0..=shape.tolerance).collect()),
        }
    }
}
