//! The one place where the bytes of a quick read pass their checksums on the way to the caller.

use std::ops::Range;

use bytes::Bytes;

use crate::pool::Pool;
use crate::store::cells::CellChecker;
use crate::store::fetch::Fetch;
use crate::store::geometry::{CellPart, StripeRef};
use crate::tuning::{Bug, Tuning};

/// A range of a stripe's data, and the buffer that it is to be read into.
pub(super) struct VerifiedRead<'a> {
    pub stripe: &'a StripeRef,
    pub range: Range<u64>,
    out: &'a mut [u8],
    checker: CellChecker<'a>,
    skips_checksums: bool,
}

impl<'a> VerifiedRead<'a> {
    pub fn new(
        stripe: &'a StripeRef,
        range: Range<u64>,
        out: &'a mut [u8],
        pool: &Pool,
        tuning: &Tuning,
    ) -> VerifiedRead<'a> {
        assert_eq!(range.end - range.start, out.len() as u64, "every byte of the buffer is filled");
        VerifiedRead {
            stripe,
            range,
            out,
            checker: CellChecker::new(stripe, pool),
            skips_checksums: tuning.has_planted(Bug::SkippedChecksum),
        }
    }

    /// Copies from the `n`th stripe of `fetch`. False if a column is lacking or a checksum fails.
    pub fn try_fetched(&mut self, fetch: &mut Fetch, n: usize) -> bool {
        let geometry = &self.stripe.geometry;
        let range = self.range.clone();
        geometry.by_cell(&range).all(|part| {
            let (column, bytes) = geometry.place(part.cell);
            fetch.column(column, n, None).is_some_and(|column| self.try_cell(part, &column[bytes]))
        })
    }

    /// Copies from a stripe that has been decoded. False if a checksum fails.
    pub fn try_decoded(&mut self, array: &[&mut [u8]]) -> bool {
        let geometry = &self.stripe.geometry;
        let range = self.range.clone();
        geometry.by_cell(&range).all(|part| {
            let cell = geometry.cell(array, part.cell);
            self.try_cell(part, cell)
        })
    }

    /// Like [`VerifiedRead::try_share`], but fills the buffer. Encrypted bytes cannot be shared.
    pub fn try_copy(&mut self, columns: &[Option<Bytes>], start: usize) -> bool {
        let geometry = &self.stripe.geometry;
        let range = self.range.clone();
        geometry.by_cell(&range).all(|part| {
            let (column, bytes) = geometry.place(part.cell);
            let cell =
                columns.get(column).and_then(|column| column.as_ref()?.get(start + bytes.start..start + bytes.end));
            cell.is_some_and(|cell| self.try_cell(part, cell))
        })
    }

    /// The runs of bytes that make up the range, from the stripe at `start` of each of `columns`. Nothing is copied.
    /// `None` if a column is lacking or a checksum fails.
    pub fn try_share(&self, columns: &[Option<Bytes>], start: usize) -> Option<Vec<Bytes>> {
        let geometry = &self.stripe.geometry;
        let mut runs: Vec<(usize, Range<usize>)> = Vec::new();
        for part in geometry.by_cell(&self.range) {
            let (column, bytes) = geometry.place(part.cell);
            let top = start + bytes.start;
            if !self.is_intact(part.cell, columns.get(column)?.as_ref()?.get(top..start + bytes.end)?) {
                return None;
            }
            let wanted = top + part.in_cell.start..top + part.in_cell.end;
            match runs.last_mut() {
                Some((last_column, run)) if *last_column == column && run.end == wanted.start => run.end = wanted.end,
                _ => runs.push((column, wanted)),
            }
        }
        runs.into_iter().map(|(column, run)| Some(columns[column].as_ref()?.slice(run))).collect()
    }

    fn is_intact(&self, cell: usize, bytes: &[u8]) -> bool {
        self.checker.has_right_crc(cell, bytes) || self.skips_checksums
    }

    fn try_cell(&mut self, part: CellPart, cell: &[u8]) -> bool {
        if self.checker.is_sealed() {
            // The tag finds all that the CRC would.
            return self.checker.try_open(part.cell, cell, part.in_cell, &mut self.out[part.in_range]);
        }
        let is_intact = self.is_intact(part.cell, cell);
        if is_intact {
            self.out[part.in_range].copy_from_slice(&cell[part.in_cell]);
        }
        is_intact
    }
}
