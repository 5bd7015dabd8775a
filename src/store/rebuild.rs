//! Rebuilds the columns of retired members onto their successors, one segment at a time.
//!
//! The segment's row names the successors only when all their stripes are durable. Until then the new files
//! count for nothing, so an interrupted segment is simply begun again. A column is restored whole or not at all:
//! a segment with a stripe that cannot be decoded keeps naming the old members, which may have what is lacking.

use std::sync::Arc;

use super::examine::record;
use super::fetch::{self, Fetch, Manner};
use super::free::{Dead, Part};
use super::write::{Appender, all_succeeded};
use super::{Geometry, SegmentId, Store, StoreError, StripeId, StripeRef, ledger};
use crate::code::{CellSet, Plan};
use crate::disk::{Buffer, Route};
use crate::meta::{MetaError, Table};
use crate::pool::{Lane, Link, Roster, Seat, wait_all};
use crate::tuning::Bug;

pub(super) const REBUILDING: Manner = Manner { lane: Lane::Rebuild, route: Route::Device, reopen: false };

/// A member that is to have a column.
pub(super) struct Target {
    pub column: usize,
    pub seat: Seat,
    pub link: Arc<Link>,
}

/// One segment's rebuild, part of the way through.
pub struct Rebuild {
    geometry: Arc<Geometry>,
    targets: Vec<Target>,
    next: StripeId,
    /// Under any other, the targets may no longer be the successors.
    roster: Arc<Roster>,
    /// The data in the stripes that are done.
    pub done_bytes: u64,
    pub read_bytes: u64,
}

impl Rebuild {
    pub fn segment(&self) -> SegmentId {
        self.next.segment
    }

    fn target_cells(&self) -> CellSet {
        self.geometry.code.cells_of(self.targets.iter().map(|target| target.column))
    }
}

impl Store {
    /// `None` if the segment has no column whose successor is online, or has to wait.
    pub fn begin_rebuild(&self, id: SegmentId) -> Result<Option<Rebuild>, MetaError> {
        let Some(segment) = self.meta.rows().get::<super::Segment>(&id.key(Table::Segments))? else { return Ok(None) };
        let (geometry, roster) = (Geometry::of(&segment.layout)?, self.pool.roster());
        let mut targets: Vec<Target> = Vec::new();
        for (column, seat) in
            geometry.seats.iter().enumerate().filter_map(|(column, &old)| Some((column, roster.successor(old)?)))
        {
            // No member may hold two columns of a stripe. The mover takes such a segment instead.
            let is_free = !geometry.seats.contains(&seat) && targets.iter().all(|target| target.seat != seat);
            let link = self.pool.seated(seat).filter(|link| is_free && link.is_online());
            targets.extend(link.map(|link| Target { column, seat, link }));
        }
        if targets.is_empty() || self.is_open(id) || !self.is_decodable(&geometry) {
            return Ok(None);
        }
        self.spare_strays(id, &targets.iter().map(|target| target.seat).collect::<Vec<_>>());
        Ok(Some(Rebuild { geometry, targets, next: id.stripe(0), roster, done_bytes: 0, read_bytes: 0 }))
    }

    pub fn is_decodable(&self, geometry: &Geometry) -> bool {
        let absent = self.absent_cells(geometry);
        geometry.code.plan(&absent, &absent).unsolved().is_clear()
    }

    /// Whether a member that holds a column is away, and is expected back.
    pub fn may_get_better(&self, geometry: &Geometry) -> bool {
        geometry.seats.iter().any(|&seat| self.pool.seated(seat).is_none() && self.pool.is_expected(seat))
    }

    /// Rebuilds some more stripes. True once the segment belongs to the successors.
    pub fn continue_rebuild(&self, rebuild: &mut Rebuild) -> Result<bool, StoreError> {
        if self.meta.rows().get::<()>(&rebuild.segment().key(Table::Segments))?.is_none() {
            return Ok(true);
        }
        self.check_targets(rebuild)?;
        let rows = self.meta.rows();
        let (stripes, _pin) =
            (ledger::stripes_from(&rows, rebuild.next, 2 * self.tuning().batch_bytes)?, self.pin(&rows));
        drop(rows);
        let Some(last) = stripes.last() else {
            return self.hand_over(rebuild.segment(), &rebuild.geometry, &rebuild.targets).map(|()| true);
        };

        let (geometry, name) = (rebuild.geometry.clone(), last.id.segment.file());
        let appenders: Vec<_> =
            rebuild.targets.iter().map(|target| Appender::new(target.link.clone(), name, Lane::Rebuild)).collect();
        let (plan, reads) = self.plan_rebuild(rebuild);
        let runs = fetch::runs(&stripes, self.tuning().transfer_bytes);
        let fetches =
            runs.map(|run| (run, Fetch::start(&self.pool, &geometry, run[0].id, run.len(), &reads, REBUILDING)));
        let mut writes = Vec::new();
        for (run, fetch) in fetch::one_ahead(fetches) {
            let columns = self.restore_run(rebuild, run, fetch, &plan, &reads)?;
            let offset = geometry.file_offset(run[0].id.index);
            let started = appenders.iter().zip(columns).map(|(to, column)| to.write(column, offset)).collect();
            all_succeeded(wait_all(std::mem::replace(&mut writes, started)))?;
        }
        all_succeeded(wait_all(writes))?;
        all_succeeded(wait_all(appenders.into_iter().map(|appender| appender.finish(true))))?;
        rebuild.next = last.id.next();
        rebuild.done_bytes += stripes.len() as u64 * geometry.stripe_bytes();
        Ok(false)
    }

    /// Fails unless the targets are still the successors, are online, and have all that has been written to them.
    fn check_targets(&self, rebuild: &Rebuild) -> Result<(), StoreError> {
        let written_bytes = rebuild.geometry.file_offset(rebuild.next.index);
        for target in &rebuild.targets {
            let size = if written_bytes > 0 { self.measure_column(target.seat, rebuild.segment())? } else { None };
            let len = size.filter(|size| !size.is_deleted).map_or(0, |size| size.len);
            if len < written_bytes || !target.link.is_online() {
                return Err(StoreError::Interrupted);
            }
        }
        if Arc::ptr_eq(&rebuild.roster, &self.pool.roster()) { Ok(()) } else { Err(StoreError::Interrupted) }
    }

    /// Whole columns cost no seeks, and leave equations over to check the result with.
    fn plan_rebuild(&self, rebuild: &Rebuild) -> (Arc<Plan>, CellSet) {
        let (geometry, wanted) = (&rebuild.geometry, rebuild.target_cells());
        let plan = geometry.code.plan(&(&self.absent_cells(geometry) | &wanted), &wanted);
        let reads = match self.tuning().rebuild_fewest_reads {
            true => plan.reads().clone(),
            false => geometry.code.cells_of(plan.reads().ones().map(|cell| geometry.place(cell).0)),
        };
        (plan, reads)
    }

    /// The targets' columns for a run of stripes.
    fn restore_run(
        &self,
        rebuild: &mut Rebuild,
        run: &[StripeRef],
        mut fetch: Fetch,
        plan: &Plan,
        reads: &CellSet,
    ) -> Result<Vec<Buffer>, StoreError> {
        let (geometry, wanted) = (rebuild.geometry.clone(), rebuild.target_cells());
        let is_planned = plan.unsolved().is_clear() && fetch.absent_cells(None).is_disjoint(reads);
        let mut unknown = reads | &wanted;
        unknown.toggle_range(..);
        rebuild.read_bytes += fetch.asked_bytes;
        let mut columns: Vec<Buffer> =
            rebuild.targets.iter().map(|_| Buffer::dirty(run.len() * geometry.stride_bytes())).collect();
        for (n, stripe) in run.iter().enumerate() {
            let mut keep = |array: &[&mut [u8]]| {
                for (target, column) in rebuild.targets.iter().zip(&mut columns) {
                    let out = &mut column[n * geometry.stride_bytes()..][..geometry.stride_bytes()];
                    out[..geometry.column_bytes()].copy_from_slice(array[target.column]);
                    out[geometry.column_bytes()..].fill(0);
                }
            };
            let mut array = fetch.array(n);
            if is_planned && !stripe.checksums.distrusted {
                geometry.code.run(plan, &mut array);
                if stripe.mismatches(&array, wanted.ones()).is_clear()
                    && geometry.code.is_consistent(&mut array, &unknown)
                {
                    keep(&array);
                    continue;
                }
            }
            let mut is_restored = false;
            let survey = self.survey(std::slice::from_ref(stripe), Lane::Rebuild, |examined| {
                keep(&examined.array);
                is_restored = examined.unknown.is_disjoint(&wanted);
            })?;
            rebuild.read_bytes += survey.findings.bytes_checked;
            if !is_restored && !self.tuning().has_planted(Bug::RebuildsAroundAbsence) {
                return Err(if survey.awaits_member { StoreError::OutOfReach } else { StoreError::Unreadable });
            }
        }
        Ok(columns)
    }

    /// Makes the segment name the `targets`, whose columns are whole and durable.
    pub(super) fn hand_over(&self, id: SegmentId, geometry: &Geometry, targets: &[Target]) -> Result<(), StoreError> {
        let mut others = geometry.code.cells_of(targets.iter().map(|target| target.column));
        others.toggle_range(..);
        self.meta.change(|rows| {
            if rows.get::<()>(&id.key(Table::Segments))?.is_none() {
                return Ok(());
            }
            let prefix = id.key(Table::Hurt);
            for (key, ()) in rows.page::<()>(&prefix, &prefix, usize::MAX)? {
                if let Some(stripe) = ledger::find(rows, StripeId::from_key(&key)?)? {
                    record(rows, &stripe, &others, &geometry.code.no_cells(), stripe.checksums.distrusted)?;
                }
            }
            ledger::change_segment(rows, id, |segment| {
                targets.iter().for_each(|target| segment.layout.seats[target.column] = target.seat)
            })
        })?;
        Ok(())
    }

    /// Frees what a rebuild that is given up has written.
    pub fn abandon_rebuild(&self, rebuild: Rebuild) {
        let generation = self.meta.rows().generation();
        let stray = |target: &Target| Dead::on_one(target.seat, rebuild.segment(), Part::Stray, generation);
        self.dead.lock().extend(rebuild.targets.iter().map(stray));
    }
}
