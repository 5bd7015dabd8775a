//! Where a segment's bytes lie: in which stripe, in which cell, and at what offset of which column file.
//!
//! ```text
//!             member A   member B   member C   member D   member E
//!           +----------+----------+----------+----------+----------+
//! stripe 0  | data 0   | data 3   | data 6   | data 9   | data 12  |   each box is a cell,
//!           | data 1   | data 4   | data 7   | data 10  | data 13  |   with a checksum of its own
//!           | data 2   | data 5   | data 8   | data 11  | data 14  |
//!           | parity   | parity   | parity   | parity   | parity   |
//!           | parity   | parity   | parity   | parity   | parity   |
//!           +----------+----------+----------+----------+----------+
//! stripe 1  | data 15  | ...                                           each member has one column file
//! ```

use std::ops::Range;
use std::sync::Arc;

use super::frames::Frames;
use super::rows::{Address, Checksums, Layout, MAX_STRIPE_BYTES, StripeId};
use crate::code::{CellSet, Code};
use crate::codec::TAG_BYTES;
use crate::disk::BLOCK_BYTES;
use crate::meta::MetaError;
use crate::pool::{Seat, shared_code};

const MIN_CELL_BYTES: usize = 512;
const USUAL_STRIPE_BYTES: usize = 1280 << 10;

/// A [`Layout`] that has been checked, with its code built.
#[derive(Debug)]
pub struct Geometry {
    pub code: Arc<Code>,
    pub cell_bytes: usize,
    /// What a data cell holds: all of that, or in an encrypted pool all but a tag.
    data_bytes: usize,
    pub seats: Vec<Seat>,
}

/// The part of one data cell that a range of a stripe covers.
pub(super) struct CellPart {
    pub cell: usize,
    pub in_cell: Range<usize>,
    pub in_range: Range<usize>,
}

impl Geometry {
    /// Wide codes get smaller cells: an unfinished stripe waits in the metadata, of which there are n copies.
    pub fn choose(code: Arc<Code>, seats: Vec<Seat>, mut cell_bytes: usize, is_sealed: bool) -> Geometry {
        while cell_bytes > MIN_CELL_BYTES && cell_bytes * code.data_cells().len() > USUAL_STRIPE_BYTES {
            cell_bytes /= 2;
        }
        Geometry { code, cell_bytes, data_bytes: cell_bytes - if is_sealed { TAG_BYTES } else { 0 }, seats }
    }

    pub fn of(layout: &Layout) -> Result<Arc<Geometry>, MetaError> {
        let data_bytes = layout.cell_bytes as usize;
        let cell_bytes = if data_bytes.is_power_of_two() { data_bytes } else { data_bytes.saturating_add(TAG_BYTES) };
        let seats = layout.seats.clone();
        let code = shared_code(&layout.code).ok().filter(|code| {
            code.columns() == seats.len()
                && cell_bytes.is_power_of_two()
                && cell_bytes >= MIN_CELL_BYTES
                && code.cells() as u64 * cell_bytes as u64 <= MAX_STRIPE_BYTES
        });
        Ok(Arc::new(Geometry {
            code: code.ok_or(MetaError::Malformed("a segment's layout"))?,
            cell_bytes,
            data_bytes,
            seats,
        }))
    }

    pub fn layout(&self) -> Layout {
        Layout { code: self.code.name().to_owned(), cell_bytes: self.data_bytes as u32, seats: self.seats.clone() }
    }

    pub(super) fn is_sealed(&self) -> bool {
        self.data_bytes < self.cell_bytes
    }

    /// What a data cell holds.
    pub(super) fn data_bytes(&self) -> usize {
        self.data_bytes
    }

    /// The data in one stripe.
    pub fn stripe_bytes(&self) -> u64 {
        (self.code.data_cells().len() * self.data_bytes) as u64
    }

    /// How many whole columns the data of a stripe would fill.
    pub(super) fn data_columns(&self) -> u64 {
        (self.code.data_cells().len() / self.code.rows()) as u64
    }

    pub fn column_bytes(&self) -> usize {
        self.code.rows() * self.cell_bytes
    }

    /// From one stripe to the next in a column file. No block holds parts of two, so that a torn write
    /// cannot harm an older stripe.
    pub fn stride_bytes(&self) -> usize {
        self.column_bytes().next_multiple_of(BLOCK_BYTES)
    }

    /// What follows a column's cells. A file may end before that of its last stripe.
    pub(super) fn padding_bytes(&self) -> usize {
        self.stride_bytes() - self.column_bytes()
    }

    pub(super) fn file_offset(&self, index: u64) -> u64 {
        index * self.stride_bytes() as u64
    }

    /// How many stripes make a transfer of about `bytes` on each member.
    pub fn stripes_in_transfer(&self, bytes: usize) -> usize {
        (bytes / self.stride_bytes()).max(1)
    }

    pub fn address(&self, stripe: StripeId, offset: u64) -> Address {
        Address { segment: stripe.segment, offset: stripe.index * self.stripe_bytes() + offset }
    }

    /// Cuts a non-empty range of the segment at the ends of stripes.
    pub fn by_stripe(&self, address: Address, len: u64) -> impl Iterator<Item = (StripeId, Range<u64>)> + use<> {
        let size = self.stripe_bytes();
        let start = address.offset;
        let end = start + len;
        (start / size..end.div_ceil(size)).map(move |index| {
            (address.segment.stripe(index), start.saturating_sub(index * size)..size.min(end - index * size))
        })
    }

    pub(super) fn by_cell(&self, range: &Range<u64>) -> impl Iterator<Item = CellPart> {
        let size = self.data_bytes;
        let start = range.start as usize;
        let end = range.end as usize;
        (start / size..end.div_ceil(size)).map(move |n| {
            let from = start.max(n * size);
            let to = end.min((n + 1) * size);
            CellPart {
                cell: self.code.data_cells()[n],
                in_cell: from - n * size..to - n * size,
                in_range: from - start..to - start,
            }
        })
    }

    pub(super) fn cells_in(&self, range: &Range<u64>) -> CellSet {
        let mut cells = self.code.no_cells();
        cells.extend(self.by_cell(range).map(|part| part.cell));
        cells
    }

    /// The columns that have any of `cells`, in order.
    pub(super) fn columns_with(&self, cells: &CellSet) -> Vec<usize> {
        let mut columns: Vec<usize> = cells.ones().map(|cell| self.place(cell).0).collect();
        columns.dedup();
        columns
    }

    pub(super) fn data_cells(&self) -> CellSet {
        self.cells_in(&(0..self.stripe_bytes()))
    }

    /// The ranges of a stripe's data that `cells` hold, in order.
    pub fn data_in(&self, cells: &CellSet) -> Vec<Range<u64>> {
        let data = self.code.data_cells().iter().enumerate().filter(|(_, cell)| cells[**cell]);
        data.map(|(n, _)| (n * self.data_bytes) as u64..((n + 1) * self.data_bytes) as u64).collect()
    }

    /// The cells of the columns whose members are `wanted`.
    pub(super) fn cells_on(&self, wanted: impl Fn(Seat) -> bool) -> CellSet {
        self.code.cells_of((0..self.seats.len()).filter(|&column| wanted(self.seats[column])))
    }

    /// All the cells of each column that has one of `cells`.
    pub(super) fn whole_columns(&self, cells: impl Iterator<Item = usize>) -> CellSet {
        self.code.cells_of(cells.map(|cell| self.place(cell).0))
    }

    /// Whether all the `lost` cells can be decoded from the others.
    pub(super) fn survives(&self, lost: &CellSet) -> bool {
        self.code.plan(lost, lost).unsolved().is_clear()
    }

    /// The column of `cell`, and its bytes in that column.
    pub(super) fn place(&self, cell: usize) -> (usize, Range<usize>) {
        let row = cell % self.code.rows();
        (cell / self.code.rows(), row * self.cell_bytes..(row + 1) * self.cell_bytes)
    }

    pub(super) fn cell<'a>(&self, array: &'a [&mut [u8]], cell: usize) -> &'a [u8] {
        let (column, bytes) = self.place(cell);
        &array[column][bytes]
    }
}

/// All that it takes to read a stripe without the metadata's lock. Only good under a pin.
#[derive(Clone, Debug)]
pub struct StripeRef {
    pub id: StripeId,
    pub geometry: Arc<Geometry>,
    pub frames: Frames,
    pub(super) checksums: Checksums,
}

impl StripeRef {
    pub(super) fn new(id: StripeId, geometry: Arc<Geometry>, checksums: Checksums) -> Result<StripeRef, MetaError> {
        if checksums.crcs.len() != 4 * geometry.code.cells() || checksums.salt.is_some() != geometry.is_sealed() {
            return Err(MetaError::Malformed("a stripe's checksums"));
        }
        let frames = Frames::decode(&checksums.frames)?;
        if frames.all().last().is_some_and(|last| last.stored.end > geometry.stripe_bytes()) {
            return Err(MetaError::Malformed("a stripe's frames"));
        }
        Ok(StripeRef { id, geometry, frames, checksums })
    }

    /// Those that its owners can have.
    pub fn offsets(&self) -> Range<u64> {
        self.frames.offsets(self.geometry.stripe_bytes())
    }
}
