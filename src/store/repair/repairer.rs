//! Reads whole stripes as they are on the devices, and rewrites their corrupt cells. The scrub, the mover and a read
//! that has met a bad checksum all come here.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::sync::Arc;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::bad_cells::{self, Recorded};
use super::restore::{Verdict, restore};
use crate::code::CellSet;
use crate::disk::{Access, Area, Buffer, Route};
use crate::meta::Meta;
use crate::pool::{EventKind, Pool, Priority, Seat, wait_all};
use crate::store::cells::CellChecker;
use crate::store::error::StoreError;
use crate::store::fetch::{self, Fetch, FetchOptions};
use crate::store::geometry::StripeRef;
use crate::store::rows::StripeId;

/// More wait for the next pass over all damaged stripes.
const MAX_NEWLY_DAMAGED: usize = 4096;

/// A stripe in memory, restored as far as it can be.
pub struct RestoredStripe<'a> {
    pub stripe: &'a StripeRef,
    checker: CellChecker<'a>,
    pub(super) array: Vec<&'a mut [u8]>,
    /// The cells whose contents are not known.
    pub unknown: CellSet,
    /// Whether a column was not read whose member is expected back. What is unknown may then be intact.
    pub awaits_member: bool,
}

impl RestoredStripe<'_> {
    /// Copies `range` of the stored data. False if some of it is unknown.
    pub fn try_copy(&self, range: &Range<u64>, out: &mut [u8]) -> bool {
        let geometry = &self.stripe.geometry;
        geometry.by_cell(range).all(|part| {
            let cell = geometry.cell(&self.array, part.cell);
            let out = &mut out[part.in_range];
            if self.checker.is_sealed() {
                return self.checker.try_open(part.cell, cell, part.in_cell, out);
            }
            out.copy_from_slice(&cell[part.in_cell]);
            !self.unknown[part.cell]
        })
    }
}

/// The scrub stores this, so the order of its fields is part of the disk format.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Findings {
    pub bytes_checked: u64,
    /// Cells that were read and were wrong.
    pub corrupt: u64,
    pub repaired: u64,
    /// Stripes that could not be restored in full.
    pub unrepairable: u64,
}

impl std::ops::AddAssign for Findings {
    fn add_assign(&mut self, other: Findings) {
        self.bytes_checked = self.bytes_checked.saturating_add(other.bytes_checked);
        self.corrupt = self.corrupt.saturating_add(other.corrupt);
        self.repaired = self.repaired.saturating_add(other.repaired);
        self.unrepairable = self.unrepairable.saturating_add(other.unrepairable);
    }
}

#[derive(Clone, Copy, Debug, Default)]
pub struct RepairOutcome {
    pub findings: Findings,
    /// Whether a column was not read whose member is expected back.
    pub awaits_member: bool,
    /// Whether that alone kept some stripe from being decoded.
    pub is_out_of_reach: bool,
}

/// For each column: offsets in its file, and the cells that belong there.
type Repairs = BTreeMap<usize, Vec<(u64, Buffer)>>;

pub struct Repairer {
    pool: Arc<Pool>,
    meta: Arc<Meta>,
    /// Some of the stripes that were found damaged since the background job last asked.
    newly_damaged: Mutex<BTreeSet<StripeId>>,
}

impl Repairer {
    pub(in crate::store) fn new(pool: &Arc<Pool>, meta: &Arc<Meta>) -> Repairer {
        Repairer { pool: pool.clone(), meta: meta.clone(), newly_damaged: Mutex::default() }
    }

    /// Reads `stripes`, which are in disk order, and shows each to `visit`. Corrupt cells are rewritten if the mount
    /// may write, and are otherwise noted as bad. The caller holds a pin.
    pub fn check_and_repair(
        &self,
        stripes: &[StripeRef],
        priority: Priority,
        mut visit: impl FnMut(&RestoredStripe<'_>),
    ) -> Result<RepairOutcome, StoreError> {
        let options = FetchOptions { priority, route: Route::Device, reopen: true, reports_gaps: false };
        let fetches = fetch::runs(stripes, self.meta.tuning().transfer_bytes).map(|run| {
            let geometry = &run[0].geometry;
            let every_cell = geometry.cells_on(|_| true);
            (run, Fetch::start(&self.pool, geometry, run[0].id, run.len(), &every_cell, options))
        });
        let mut outcome = RepairOutcome::default();
        for (run, fetch) in fetch::one_ahead(fetches) {
            self.repair_run(run, fetch, &mut visit, &mut outcome)?;
        }
        Ok(outcome)
    }

    /// Takes up to `limit` of the stripes that have been found damaged.
    pub fn take_newly_damaged(&self, limit: usize) -> Vec<StripeId> {
        let mut newly_damaged = self.newly_damaged.lock();
        std::iter::from_fn(|| newly_damaged.pop_first()).take(limit).collect()
    }

    fn repair_run(
        &self,
        run: &[StripeRef],
        mut fetch: Fetch,
        visit: &mut impl FnMut(&RestoredStripe<'_>),
        outcome: &mut RepairOutcome,
    ) -> Result<(), StoreError> {
        let geometry = &run[0].geometry;
        let absent = fetch.absent_cells(None);
        let absent_seats: Vec<Seat> =
            absent.ones().step_by(geometry.code.rows()).map(|cell| geometry.seats[geometry.place(cell).0]).collect();
        let awaits_member = absent_seats.iter().any(|&seat| self.pool.is_expected(seat));
        let may_be_blinking = absent_seats.iter().any(|&seat| self.pool.may_be_blinking(seat));
        outcome.awaits_member |= awaits_member;
        outcome.is_out_of_reach |= awaits_member && !geometry.survives(&absent);

        let mut verdicts = Vec::new();
        let mut repairs = Repairs::new();
        for (n, stripe) in run.iter().enumerate() {
            let mut array = fetch.array(n);
            let checker = CellChecker::new(stripe, &self.pool);
            let verdict = restore(&checker, &mut array, &absent);
            add_repairs(&mut repairs, stripe, &array, &verdict);
            visit(&RestoredStripe { stripe, checker, array, unknown: verdict.unknown.clone(), awaits_member });
            verdicts.push(verdict);
        }
        let rewritten = self.write_back(&run[0], repairs);

        let findings = &mut outcome.findings;
        findings.bytes_checked += (absent.count_zeroes(..) * geometry.cell_bytes * run.len()) as u64;
        for (stripe, verdict) in run.iter().zip(verdicts) {
            let mut still_bad = verdict.corrupt.clone();
            still_bad.difference_with(&rewritten.difference(&verdict.unknown).collect());
            self.count_errors(stripe, &verdict.corrupt);
            findings.corrupt += verdict.corrupt.count_ones(..) as u64;
            findings.repaired += verdict.corrupt.difference_count(&still_bad) as u64;
            findings.unrepairable += u64::from(!verdict.unknown.is_clear());
            // With a member that comes back, the innocent part of that parity may yet give a bad data cell.
            // What was found of it with all members here still holds.
            let mut unjudged = absent.clone();
            if !awaits_member || still_bad.is_disjoint(&geometry.data_cells()) {
                still_bad.extend(verdict.useless.difference(&absent));
            } else {
                unjudged.union_with(&verdict.useless);
            }
            let recorded =
                self.meta.change(|rows| bad_cells::record(rows, stripe, &unjudged, &still_bad, verdict.distrusted))?;
            if recorded == Recorded::NoChange {
                continue;
            }
            if verdict.distrusted || !still_bad.is_clear() {
                self.note_damaged(stripe.id);
            }
            if !verdict.unknown.is_clear() && !may_be_blinking {
                let message = format!("{} cannot be restored: `xcodefs status` names the files", stripe.id);
                self.pool.health().event(EventKind::DataLost, None, message);
            }
        }
        Ok(())
    }

    fn note_damaged(&self, id: StripeId) {
        let mut newly_damaged = self.newly_damaged.lock();
        if newly_damaged.len() < MAX_NEWLY_DAMAGED {
            newly_damaged.insert(id);
        }
    }

    fn count_errors(&self, stripe: &StripeRef, corrupt: &CellSet) {
        for cell in corrupt.ones() {
            let (column, _) = stripe.geometry.place(cell);
            if let Some(handle) = self.pool.readable_handle(stripe.geometry.seats[column]) {
                handle.count_bad_checksums(1);
            }
        }
    }

    /// Returns the cells of the columns whose repairs are durable.
    fn write_back(&self, stripe: &StripeRef, repairs: Repairs) -> CellSet {
        let name = stripe.id.segment.file();
        let mut tasks = Vec::new();
        for (column, cells) in repairs {
            let handle = self.pool.readable_handle(stripe.geometry.seats[column]);
            let Some(handle) = handle.filter(|handle| handle.is_online() && self.meta.may_write()) else { continue };
            tasks.push(handle.submit_write(Priority::Foreground, move |handle| {
                handle.confirm_present()?;
                let file = handle.file(name, Access::Write)?;
                cells.iter().try_for_each(|(offset, cell)| file.write(cell, *offset, Route::Device))?;
                handle.disk()?.sync(Area::Data)?;
                handle.sync(&*file)?;
                handle.count_repairs(cells.len(), "data");
                Ok(column)
            }));
        }
        stripe.geometry.code.cells_of(wait_all(tasks).into_iter().filter_map(|(_, column)| column.ok()))
    }
}

/// Copies out the cells that were corrupt, and whose right contents are now in `array`.
fn add_repairs(repairs: &mut Repairs, stripe: &StripeRef, array: &[&mut [u8]], verdict: &Verdict) {
    let geometry = &stripe.geometry;
    for cell in verdict.corrupt.difference(&verdict.unknown) {
        let (column, bytes) = geometry.place(cell);
        let offset = geometry.file_offset(stripe.id.index) + bytes.start as u64;
        let mut contents = Buffer::dirty(bytes.len());
        contents.copy_from_slice(&array[column][bytes]);
        repairs.entry(column).or_default().push((offset, contents));
    }
}
