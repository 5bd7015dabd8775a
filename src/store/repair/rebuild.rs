//! Rebuilds the columns of retired members onto their successors, one segment at a time.
//!
//! The segment's row names the successors only when all their stripes are durable. Until then the new files
//! count for nothing, so an interrupted segment is simply begun again. A column is restored whole or not at all:
//! a segment with a stripe that cannot be decoded keeps naming the old members, which may have what is lacking.

use std::sync::Arc;

use super::hand_over::{REBUILDING, Target, cells_of, hand_over};
use super::redundancy::Redundancy;
use super::repairer::Repairer;
use crate::code::{CellSet, Plan};
use crate::disk::Buffer;
use crate::meta::{Meta, MetaError};
use crate::pool::{Pool, Priority, Roster, Seat};
use crate::step::Step;
use crate::store::appender::{Appender, wait_for_syncs, wait_for_writes};
use crate::store::cells::CellChecker;
use crate::store::error::StoreError;
use crate::store::fetch::{self, Fetch};
use crate::store::geometry::{Geometry, StripeRef};
use crate::store::ledger;
use crate::store::open::OpenSegments;
use crate::store::reclaim::{Part, Reclaimer};
use crate::store::rows::{SegmentId, StripeId};
use crate::tuning::Bug;

/// The work that rebuilding has done.
#[derive(Clone, Copy, Default)]
pub struct Rebuilt {
    /// The data in the stripes that are protected again.
    pub restored_bytes: u64,
    pub read_bytes: u64,
}

/// One segment's rebuild, part of the way through.
pub struct Rebuild {
    geometry: Arc<Geometry>,
    targets: Vec<Target>,
    next: StripeId,
    /// Under any other, the targets may no longer be the successors.
    roster: Arc<Roster>,
    progress: Rebuilt,
}

impl Rebuild {
    pub fn segment(&self) -> SegmentId {
        self.next.segment
    }

    /// What has been done since this was last asked.
    pub fn take_progress(&mut self) -> Rebuilt {
        std::mem::take(&mut self.progress)
    }
}

pub struct Rebuilder {
    pool: Arc<Pool>,
    meta: Arc<Meta>,
    open: Arc<OpenSegments>,
    reclaimer: Arc<Reclaimer>,
    redundancy: Arc<Redundancy>,
    repairer: Arc<Repairer>,
}

impl Rebuilder {
    pub(in crate::store) fn new(
        pool: &Arc<Pool>,
        meta: &Arc<Meta>,
        open: &Arc<OpenSegments>,
        reclaimer: &Arc<Reclaimer>,
        redundancy: &Arc<Redundancy>,
        repairer: &Arc<Repairer>,
    ) -> Rebuilder {
        Rebuilder {
            pool: pool.clone(),
            meta: meta.clone(),
            open: open.clone(),
            reclaimer: reclaimer.clone(),
            redundancy: redundancy.clone(),
            repairer: repairer.clone(),
        }
    }

    /// `None` if the segment has no column whose successor is online, or has to wait.
    pub fn begin(&self, id: SegmentId) -> Result<Option<Rebuild>, MetaError> {
        let Some(segment) = self.meta.read(|rows| ledger::find_segment(rows, id))? else { return Ok(None) };
        let geometry = Geometry::of(&segment.layout)?;
        let roster = self.pool.roster();
        let mut targets: Vec<Target> = Vec::new();
        for (column, &old) in geometry.seats.iter().enumerate() {
            let Some(seat) = roster.successor(old) else { continue };
            // No member may hold two columns of a stripe. The mover takes such a segment instead.
            if geometry.seats.contains(&seat) || targets.iter().any(|target| target.seat == seat) {
                continue;
            }
            if let Some(handle) = self.pool.readable_handle(seat).filter(|handle| handle.is_online()) {
                targets.push(Target { column, seat, handle });
            }
        }
        if targets.is_empty() || self.open.contains(id) || !self.redundancy.is_decodable(&geometry) {
            return Ok(None);
        }
        let seats: Vec<Seat> = targets.iter().map(|target| target.seat).collect();
        self.reclaimer.keep_strays(id, &seats);
        Ok(Some(Rebuild { geometry, targets, next: id.stripe(0), roster, progress: Rebuilt::default() }))
    }

    /// Rebuilds some more stripes. [`Step::Done`] once the segment belongs to the successors, or has gone.
    pub fn step(&self, rebuild: &mut Rebuild) -> Result<Step, StoreError> {
        let id = rebuild.segment();
        if self.meta.read(|rows| ledger::find_segment(rows, id))?.is_none() {
            return Ok(Step::Done);
        }
        self.check_targets(rebuild)?;
        let _pin = self.reclaimer.pin(&self.meta.rows());
        let stripes =
            self.meta.read(|rows| ledger::stripes_from(rows, rebuild.next, 2 * self.meta.tuning().batch_bytes))?;
        let Some(last) = stripes.last() else {
            self.meta.change(|rows| hand_over(rows, id, &rebuild.geometry, &rebuild.targets))?;
            return Ok(Step::Done);
        };
        self.write_columns(rebuild, &stripes)?;
        rebuild.next = last.id.next();
        rebuild.progress.restored_bytes += stripes.len() as u64 * rebuild.geometry.stripe_bytes();
        Ok(Step::More)
    }

    /// Frees what a rebuild that is given up has written.
    pub fn abandon(&self, rebuild: Rebuild) {
        for target in &rebuild.targets {
            self.reclaimer.queue_leftovers(target.seat, rebuild.segment(), vec![Part::Stray]);
        }
    }

    /// Fails unless the targets are still the successors, are online, and have all that has been written to them.
    fn check_targets(&self, rebuild: &Rebuild) -> Result<(), StoreError> {
        let written_bytes = rebuild.geometry.file_offset(rebuild.next.index);
        for target in &rebuild.targets {
            if written_bytes > 0 {
                let size = fetch::column_size(&self.pool, target.seat, rebuild.segment())?;
                if !size.is_some_and(|size| !size.is_deleted && size.len >= written_bytes) {
                    return Err(StoreError::Interrupted);
                }
            }
            if !target.handle.is_online() {
                return Err(StoreError::Interrupted);
            }
        }
        if Arc::ptr_eq(&rebuild.roster, &self.pool.roster()) { Ok(()) } else { Err(StoreError::Interrupted) }
    }

    /// Makes the targets' columns of `stripes` durable. One run is read and one is written while a third is decoded.
    fn write_columns(&self, rebuild: &mut Rebuild, stripes: &[StripeRef]) -> Result<(), StoreError> {
        let geometry = rebuild.geometry.clone();
        let name = rebuild.segment().file();
        let appenders: Vec<Appender> = rebuild
            .targets
            .iter()
            .map(|target| Appender::new(target.handle.clone(), name, Priority::Rebuild))
            .collect();
        let (plan, reads) = self.plan(rebuild);
        let fetches = fetch::runs(stripes, self.meta.tuning().transfer_bytes)
            .map(|run| (run, Fetch::start(&self.pool, &geometry, run[0].id, run.len(), &reads, REBUILDING)));
        let mut writes = Vec::new();
        for (run, fetch) in fetch::one_ahead(fetches) {
            let columns = self.restore_run(rebuild, run, fetch, &plan, &reads)?;
            let offset = geometry.file_offset(run[0].id.index);
            let started = appenders.iter().zip(columns).map(|(appender, column)| appender.write(column, offset));
            wait_for_writes(std::mem::replace(&mut writes, started.collect()))?;
        }
        wait_for_writes(writes)?;
        wait_for_syncs(appenders.into_iter().map(|appender| appender.sync(true)))
    }

    /// How to decode the targets' columns, and the cells to read for that. Whole columns cost no seeks, and leave
    /// equations over to check the result with.
    fn plan(&self, rebuild: &Rebuild) -> (Arc<Plan>, CellSet) {
        let geometry = &rebuild.geometry;
        let wanted = cells_of(geometry, &rebuild.targets);
        let lost = &self.redundancy.absent_cells(geometry) | &wanted;
        if geometry.is_sealed() {
            // Parity is known to be right only if all the data has passed its tags.
            let mut others = lost.clone();
            others.toggle_range(..);
            return (geometry.code.plan(&lost, &lost), others);
        }
        let plan = geometry.code.plan(&lost, &wanted);
        let reads = if self.meta.tuning().rebuild_fewest_reads {
            plan.reads().clone()
        } else {
            geometry.whole_columns(plan.reads().ones())
        };
        (plan, reads)
    }

    /// The targets' columns for a run of stripes. A stripe for which the plan does not work out goes to the repairer.
    fn restore_run(
        &self,
        rebuild: &mut Rebuild,
        run: &[StripeRef],
        mut fetch: Fetch,
        plan: &Plan,
        reads: &CellSet,
    ) -> Result<Vec<Buffer>, StoreError> {
        let Rebuild { geometry, targets, progress, .. } = rebuild;
        let wanted = cells_of(geometry, targets);
        let can_follow_plan = plan.unsolved().is_clear() && fetch.absent_cells(None).is_disjoint(reads);
        let checked = if geometry.is_sealed() { &wanted | &geometry.data_cells() } else { wanted.clone() };
        let mut unknown = if geometry.is_sealed() { geometry.cells_on(|_| true) } else { reads | &wanted };
        unknown.toggle_range(..);
        progress.read_bytes += fetch.asked_bytes();
        let stride = geometry.stride_bytes();
        let mut columns: Vec<Buffer> = targets.iter().map(|_| Buffer::dirty(run.len() * stride)).collect();
        for (n, stripe) in run.iter().enumerate() {
            let mut keep = |array: &[&mut [u8]]| {
                for (target, column) in targets.iter().zip(&mut columns) {
                    let (cells, padding) = column[n * stride..][..stride].split_at_mut(geometry.column_bytes());
                    cells.copy_from_slice(array[target.column]);
                    padding.fill(0);
                }
            };
            let mut array = fetch.array(n);
            if can_follow_plan && !stripe.checksums.distrusted {
                geometry.code.run(plan, &mut array);
                if CellChecker::new(stripe, &self.pool).mismatches(&array, checked.ones()).is_clear()
                    && geometry.code.is_consistent(&mut array, &unknown)
                {
                    keep(&array);
                    continue;
                }
            }
            let mut is_restored = false;
            let outcome =
                self.repairer.check_and_repair(std::slice::from_ref(stripe), Priority::Rebuild, |restored| {
                    keep(&restored.array);
                    is_restored = restored.unknown.is_disjoint(&wanted);
                })?;
            progress.read_bytes += outcome.findings.bytes_checked;
            if !is_restored && !self.meta.tuning().has_planted(Bug::RebuildsAroundAbsence) {
                return Err(if outcome.awaits_member { StoreError::OutOfReach } else { StoreError::Unreadable });
            }
        }
        Ok(columns)
    }
}
