//! Verified reads. Every cell that reaches a caller has passed its checksum, whether read or decoded.

use std::ops::Range;
use std::time::Instant;

use super::fetch::{Fetch, Manner};
use super::{Store, StoreError, StripeRef};
use crate::code::CellSet;
use crate::disk::Route;
use crate::pool::Lane;
use crate::tuning::Bug;

const PROMPTLY: Manner = Manner { lane: Lane::Prompt, route: Route::Cached, reopen: false };

enum Attempt {
    Done,
    /// These columns did not answer.
    Lacks(CellSet),
    Corrupt,
    Unsolvable,
}

impl Store {
    /// Reads `range` of a stripe's data, decoding around members that are away or late and cells that are
    /// corrupt. The caller holds a pin.
    pub fn read(&self, stripe: &StripeRef, range: Range<u64>, out: &mut [u8]) -> Result<(), StoreError> {
        if !stripe.checksums.distrusted
            && (self.read_from_window(stripe, &range, out) || self.read_cells(stripe, &range, out))
        {
            return Ok(());
        }
        let mut is_read = false;
        self.survey(std::slice::from_ref(stripe), Lane::Prompt, |examined| is_read = examined.copy(&range, out))?;
        if is_read { Ok(()) } else { Err(StoreError::Unreadable) }
    }

    /// Reads as few cells as will do. False if the whole stripe has to be examined.
    fn read_cells(&self, stripe: &StripeRef, range: &Range<u64>, out: &mut [u8]) -> bool {
        let geometry = &stripe.geometry;
        for is_patient in [false, true] {
            let mut lost = self.unusable_cells(stripe, is_patient);
            for _ in 0..geometry.seats.len() {
                let deadline = (!is_patient).then(|| self.pool.patient_until());
                match self.attempt(stripe, range, &lost, deadline, out) {
                    Attempt::Done => return true,
                    Attempt::Lacks(cells) => lost.union_with(&cells),
                    Attempt::Corrupt => return false,
                    Attempt::Unsolvable => break,
                }
            }
        }
        false
    }

    fn unusable_cells(&self, stripe: &StripeRef, is_patient: bool) -> CellSet {
        let is_usable = |seat| self.pool.seated(seat).is_some_and(|link| is_patient || !link.is_slow());
        let seats = stripe.geometry.seats.iter().enumerate();
        stripe.geometry.code.cells_of(seats.filter(|(_, seat)| !is_usable(**seat)).map(|(column, _)| column))
    }

    fn attempt(
        &self,
        stripe: &StripeRef,
        range: &Range<u64>,
        lost: &CellSet,
        deadline: Option<Instant>,
        out: &mut [u8],
    ) -> Attempt {
        let (geometry, wanted) = (&stripe.geometry, stripe.geometry.cells_in(range));
        let plan = (!wanted.is_disjoint(lost)).then(|| geometry.code.plan(lost, &wanted));
        if plan.as_ref().is_some_and(|plan| !plan.unsolved().is_clear()) {
            return Attempt::Unsolvable;
        }
        let reads = plan.as_ref().map_or(&wanted, |plan| plan.reads());
        let mut fetch = Fetch::start(&self.pool, geometry, stripe.id, 1, reads, PROMPTLY);
        let absent = fetch.absent_cells(deadline);
        if !absent.is_disjoint(reads) {
            return Attempt::Lacks(
                geometry.code.cells_of(absent.intersection(reads).map(|cell| geometry.place(cell).0)),
            );
        }
        let is_served = match &plan {
            None => self.serve(stripe, range, out, &mut fetch, 0, None),
            Some(plan) => {
                let mut array = fetch.array(0);
                geometry.code.run(plan, &mut array);
                self.serve_array(stripe, range, out, &array)
            }
        };
        if is_served { Attempt::Done } else { Attempt::Corrupt }
    }

    /// Copies from the `n`th stripe of `fetch`. False if a column is lacking or a checksum fails.
    pub(super) fn serve(
        &self,
        stripe: &StripeRef,
        range: &Range<u64>,
        out: &mut [u8],
        fetch: &mut Fetch,
        n: usize,
        deadline: Option<Instant>,
    ) -> bool {
        stripe.geometry.by_cell(range).all(|part| {
            let (column, bytes) = stripe.geometry.place(part.cell);
            let cell = fetch.column(column, n, deadline).map(|column| &column[bytes]);
            let cell = cell.filter(|cell| self.is_intact(stripe, part.cell, cell));
            cell.map(|cell| out[part.in_range].copy_from_slice(&cell[part.in_cell])).is_some()
        })
    }

    pub(super) fn serve_array(
        &self,
        stripe: &StripeRef,
        range: &Range<u64>,
        out: &mut [u8],
        array: &[&mut [u8]],
    ) -> bool {
        stripe.geometry.by_cell(range).all(|part| {
            let cell =
                Some(stripe.geometry.cell(array, part.cell)).filter(|cell| self.is_intact(stripe, part.cell, cell));
            cell.map(|cell| out[part.in_range].copy_from_slice(&cell[part.in_cell])).is_some()
        })
    }

    fn is_intact(&self, stripe: &StripeRef, cell: usize, bytes: &[u8]) -> bool {
        stripe.matches(cell, bytes) || self.tuning().has_planted(Bug::SkippedChecksum)
    }
}
