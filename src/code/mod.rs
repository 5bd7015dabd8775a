//! Erasure codes on plain buffers. No I/O happens here.
//!
//! Every code is a set of XOR equations over the cells of an array. Each column of the array is meant
//! for a different disk, and is one buffer of [`Code::rows`] equally long cells. Cells are numbered down
//! the columns: `column * rows + row`.
//!
//! ```
//! use xcodefs::code::Code;
//!
//! let code = Code::parse("xcode:5", None)?;
//! let cell_bytes = 64;
//! let mut array = vec![vec![0u8; code.rows() * cell_bytes]; code.columns()];
//! for (n, &cell) in code.data_cells().iter().enumerate() {
//!     array[cell / code.rows()][cell % code.rows() * cell_bytes..][..cell_bytes].fill(n as u8);
//! }
//! code.encode(&mut array);
//! let original = array.clone();
//!
//! // Two columns are lost, and it is known which.
//! array[1].fill(0);
//! array[3].fill(0);
//! code.decode(&mut array, &[1, 3])?;
//! assert_eq!(array, original);
//!
//! // One column is corrupt, and nobody knows which.
//! array[2][17] ^= 0x40;
//! assert_eq!(code.correct(&mut array, &[])?, [2]);
//! assert_eq!(array, original);
//! # Ok::<(), xcodefs::code::CodeError>(())
//! ```
//!
//! # Panics
//! Methods that take an array panic unless it has [`Code::columns`] buffers of one length, a multiple of
//! [`Code::rows`], and unless the column and cell numbers given with it lie inside it.

mod array;
mod binary;
mod family;
pub(crate) mod kernel;
mod locate;
mod plan;
mod product;
mod quaternary;
mod rank;
mod spec;
mod xcode;
mod xicode;

use std::collections::HashMap;
use std::sync::Arc;

use parking_lot::Mutex;

use array::Array;
use family::{Family, Shape};
pub(crate) use plan::Plan;
pub(crate) use spec::CHOICES;

/// A set of cells of one array, by number.
pub(crate) type CellSet = fixedbitset::FixedBitSet;

/// The widest array of any code.
pub(crate) const MAX_COLUMNS: usize = 64;
const MAX_CACHED_PLANS: usize = 512;

/// Why a code could not be built, or an array could not be restored.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum CodeError {
    /// The name is not that of a code.
    #[error("unknown code {0:?}: the choices are {CHOICES}")]
    Unknown(String),
    /// The code exists, but not with these numbers.
    #[error("{0}")]
    Geometry(String),
    /// The equations do not survive as many losses as this kind of code claims.
    #[error("{name} is unsafe: it cannot recover from losing columns {fatal:?}")]
    Unsafe {
        /// The code, as [`Code::name`] would give it.
        name: String,
        /// Columns that cannot be decoded when they are lost together.
        fatal: Vec<usize>,
    },
    /// More is lost or corrupt than the equations can solve.
    #[error("too many columns are lost or corrupt")]
    Unrecoverable,
}

/// An erasure code whose tolerance has been checked. It can be shared between threads.
pub struct Code {
    shape: Shape,
    data: Vec<usize>,
    encoder: Plan,
    plans: Mutex<HashMap<(CellSet, CellSet), Arc<Plan>>>,
}

impl Code {
    /// Builds the code that `text` names, such as `xcode:7`, `hexacode` or `xcode:5*parity:3`. Letter case
    /// and spaces do not matter. `columns` supplies the width where the name leaves it open.
    pub fn parse(text: &str, columns: Option<usize>) -> Result<Code, CodeError> {
        spec::parse(text, columns)
    }

    fn new(shape: Shape) -> Code {
        let parity = rank::choose_parity(&shape);
        let data = parity.zeroes().collect();
        let encoder = Plan::new(&shape, &parity, &parity, None);
        assert!(encoder.unsolved().is_clear(), "parity cells are pivots, so the data determines them");
        Code { shape, data, encoder, plans: Mutex::default() }
    }

    /// The full name, from which [`Code::parse`] builds the same code with no further hint.
    pub fn name(&self) -> &str {
        &self.shape.name
    }

    /// The width of the array.
    pub fn columns(&self) -> usize {
        self.shape.columns
    }

    /// The cells in a column.
    pub fn rows(&self) -> usize {
        self.shape.rows
    }

    /// How many lost columns always decode.
    pub fn tolerance(&self) -> usize {
        self.shape.tolerance
    }

    /// The cells that hold data, in ascending order. The others are parity.
    pub fn data_cells(&self) -> &[usize] {
        &self.data
    }

    /// The sets of cells that XOR to zero in an encoded array.
    pub fn equations(&self) -> &[Vec<usize>] {
        &self.shape.equations
    }

    /// Computes the parity cells from the data cells.
    pub fn encode(&self, array: &mut [impl AsMut<[u8]>]) {
        self.run(&self.encoder, array);
    }

    /// Restores the `lost` columns from the others. On an error the array is unchanged.
    pub fn decode(&self, array: &mut [impl AsMut<[u8]>], lost: &[usize]) -> Result<(), CodeError> {
        let lost = self.cells_of(lost.iter().copied());
        let plan = self.plan(&lost, &lost);
        if !plan.unsolved().is_clear() {
            return Err(CodeError::Unrecoverable);
        }
        self.run(&plan, array);
        Ok(())
    }

    /// Replaces one data cell of an encoded array, and adjusts only the parity cells that depend on it.
    /// Returns those cells.
    ///
    /// # Panics
    /// If `cell` is not a data cell, or `new` is not one cell long.
    pub fn update(&self, array: &mut [impl AsMut<[u8]>], cell: usize, new: &[u8]) -> Vec<usize> {
        assert!(self.data.binary_search(&cell).is_ok(), "cell {cell} holds parity");
        let mut array = Array::new(&self.shape, array);
        assert_eq!(new.len(), array.cell_bytes(), "the new contents must fill one cell");
        let change: Vec<u8> = array.cell(cell).iter().zip(new).map(|(old, new)| old ^ new).collect();
        let parity = self.dependents(cell);
        for &target in parity.iter().chain([&cell]) {
            array.cell_mut(target).iter_mut().zip(&change).for_each(|(byte, change)| *byte ^= change);
        }
        parity
    }

    /// Restores the `lost` columns, and finds and corrects corrupt ones from the syndromes alone. Returns
    /// the corrupt columns. It succeeds whenever `2 * corrupt + lost <= tolerance`. With more damage it
    /// fails, or settles on a wrong array that satisfies the equations: confirm with checksums.
    pub fn correct(&self, array: &mut [impl AsMut<[u8]>], lost: &[usize]) -> Result<Vec<usize>, CodeError> {
        locate::correct(self, array, lost)
    }

    /// The number of cell-sized XORs in [`Code::encode`].
    pub fn encode_xors(&self) -> usize {
        self.encoder.xors()
    }

    /// The number of cell-sized XORs in [`Code::decode`], or `None` if the loss is fatal.
    pub fn decode_xors(&self, lost: &[usize]) -> Option<usize> {
        let lost = self.cells_of(lost.iter().copied());
        let plan = self.plan(&lost, &lost);
        plan.unsolved().is_clear().then(|| plan.xors())
    }

    /// The cells that [`Code::decode`] needs to restore `column` when it is the only one lost.
    pub fn repair_reads(&self, column: usize) -> Vec<usize> {
        let lost = self.cells_of([column]);
        self.plan(&lost, &lost).reads().ones().collect()
    }

    pub(crate) fn cells(&self) -> usize {
        self.shape.cells()
    }

    pub(crate) fn no_cells(&self) -> CellSet {
        CellSet::with_capacity(self.cells())
    }

    pub(crate) fn cells_of(&self, columns: impl IntoIterator<Item = usize>) -> CellSet {
        self.shape.cells_of(columns)
    }

    /// [`Code::encode`] for an array with one word in each cell.
    pub(crate) fn encode_words(&self, words: &mut [u32]) {
        self.encoder.run_on_words(words);
    }

    /// The parity cells that change when data cell `cell` does.
    pub(crate) fn dependents(&self, cell: usize) -> Vec<usize> {
        let mut bits = self.no_cells();
        bits.insert(cell);
        self.encoder.run_on_bits(&mut bits);
        bits.ones().filter(|&other| other != cell).collect()
    }

    /// The schedule that computes as many `wanted` cells as the equations allow without the `lost` ones.
    pub(crate) fn plan(&self, lost: &CellSet, wanted: &CellSet) -> Arc<Plan> {
        let key = (lost.clone(), wanted.clone());
        if let Some(plan) = self.plans.lock().get(&key) {
            return plan.clone();
        }
        let plan = Arc::new(Plan::cheapest(&self.shape, lost, wanted));
        let mut plans = self.plans.lock();
        if plans.len() >= MAX_CACHED_PLANS {
            plans.clear();
        }
        plans.insert(key, plan.clone());
        plan
    }

    pub(crate) fn run(&self, plan: &Plan, array: &mut [impl AsMut<[u8]>]) {
        plan.run(&mut Array::new(&self.shape, array));
    }

    /// Whether every equation that avoids the `unknown` cells holds.
    pub(crate) fn is_consistent(&self, array: &mut [impl AsMut<[u8]>], unknown: &CellSet) -> bool {
        Array::new(&self.shape, array).first_violation(&self.shape, unknown).is_none()
    }

    /// How many further columns, whichever they are, can go once the `lost` cells have. `None` if those are
    /// already too many. Where the search would be too long, the answer errs on the low side.
    pub(crate) fn margin(&self, lost: &CellSet) -> Option<usize> {
        rank::margin(&self.shape, lost)
    }

    /// `tolerance + 1` columns whose loss is fatal.
    pub(crate) fn smallest_fatal_loss(&self) -> Vec<usize> {
        self.shape.family.smallest_fatal_loss(&self.shape)
    }

    /// For a product, the columns in each group.
    pub(crate) fn group_columns(&self) -> Option<usize> {
        match &self.shape.family {
            Family::Product(factors) => Some(factors.0.columns()),
            _ => None,
        }
    }
}

impl std::fmt::Debug for Code {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(self.name())
    }
}
