//! Rebuilds the columns of retired members onto their successors, one segment at a time.
//!
//! The segment's row names the successors only when all their stripes are durable. Until then the new files
//! count for nothing, so an interrupted segment is simply begun again.

use std::sync::Arc;

use super::examine::record;
use super::fetch::{self, Fetch, Manner};
use super::write::{Appender, all_succeeded};
use super::{Geometry, SegmentId, Store, StoreError, StripeId, StripeRef, ledger};
use crate::code::{CellSet, Plan};
use crate::disk::{Buffer, Route};
use crate::meta::{MetaError, Table};
use crate::pool::{Lane, Link, Seat, wait_all};

const IN_BACKGROUND: Manner = Manner { lane: Lane::Background, route: Route::Device, reopen: false };

struct Target {
    column: usize,
    seat: Seat,
    link: Arc<Link>,
}

/// One segment's rebuild, part of the way through.
pub struct Rebuild {
    geometry: Arc<Geometry>,
    targets: Vec<Target>,
    next: StripeId,
    /// The stripes with cells that could not be restored.
    gaps: Vec<(StripeId, CellSet)>,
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
        let must_wait = self.is_open(id) || !self.is_decodable(&geometry);
        let rebuild = Rebuild { geometry, targets, next: id.stripe(0), gaps: Vec::new(), done_bytes: 0, read_bytes: 0 };
        Ok((!rebuild.targets.is_empty() && !must_wait).then_some(rebuild))
    }

    pub fn is_decodable(&self, geometry: &Geometry) -> bool {
        let absent = self.absent_cells(geometry);
        geometry.code.plan(&absent, &absent).unsolved().is_clear()
    }

    /// Whether a member that holds a column is away, and has not been given up.
    pub fn may_get_better(&self, geometry: &Geometry) -> bool {
        self.pool
            .roster()
            .voters()
            .any(|member| geometry.seats.contains(&member.seat) && self.pool.seated(member.seat).is_none())
    }

    /// Rebuilds some more stripes. True once the segment belongs to the successors.
    pub fn continue_rebuild(&self, rebuild: &mut Rebuild) -> Result<bool, StoreError> {
        let rows = self.meta.rows();
        let (stripes, _pin) =
            (ledger::stripes_from(&rows, rebuild.next, 2 * self.tuning().batch_bytes)?, self.pin(&rows));
        drop(rows);
        let Some(last) = stripes.last() else { return self.finish_rebuild(rebuild).map(|()| true) };

        let (geometry, name) = (rebuild.geometry.clone(), last.id.segment.file());
        let appenders: Vec<_> =
            rebuild.targets.iter().map(|target| Appender::new(target.link.clone(), name, Lane::Background)).collect();
        let (plan, reads) = self.plan_rebuild(rebuild);
        let runs = fetch::runs(&stripes, self.tuning().transfer_bytes);
        let fetches =
            runs.map(|run| (run, Fetch::start(&self.pool, &geometry, run[0].id, run.len(), &reads, IN_BACKGROUND)));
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
            let mut keep = |array: &[&mut [u8]], unknown: &CellSet| {
                for (target, column) in rebuild.targets.iter().zip(&mut columns) {
                    let out = &mut column[n * geometry.stride_bytes()..][..geometry.stride_bytes()];
                    out[..geometry.column_bytes()].copy_from_slice(array[target.column]);
                    out[geometry.column_bytes()..].fill(0);
                    let gaps = unknown.ones().map(|cell| geometry.place(cell)).filter(|place| place.0 == target.column);
                    gaps.for_each(|(_, bytes)| out[bytes].fill(0));
                }
            };
            let mut array = fetch.array(n);
            if is_planned && !stripe.checksums.distrusted {
                geometry.code.run(plan, &mut array);
                if stripe.mismatches(&array, wanted.ones()).is_clear()
                    && geometry.code.is_consistent(&mut array, &unknown)
                {
                    keep(&array, &geometry.code.no_cells());
                    continue;
                }
            }
            let mut gap = wanted.clone();
            rebuild.read_bytes += self
                .survey(std::slice::from_ref(stripe), Lane::Background, |examined| {
                    keep(&examined.array, &examined.unknown);
                    gap.intersect_with(&examined.unknown);
                })?
                .bytes_checked;
            rebuild.gaps.extend((!gap.is_clear()).then_some((stripe.id, gap)));
        }
        Ok(columns)
    }

    fn finish_rebuild(&self, rebuild: &Rebuild) -> Result<(), StoreError> {
        if rebuild.targets.iter().any(|target| !target.link.is_online()) {
            return Err(StoreError::Interrupted);
        }
        let (id, mut others) = (rebuild.next.segment, rebuild.target_cells());
        others.toggle_range(..);
        self.meta.change(|rows| {
            if rows.get_bytes(&id.key(Table::Segments))?.is_none() {
                return Ok(());
            }
            let prefix = id.key(Table::Hurt);
            let hurt = rows.page::<()>(&prefix, &prefix, usize::MAX)?;
            let cleared = hurt.iter().map(|(key, ())| Ok((StripeId::from_key(key)?, rebuild.geometry.code.no_cells())));
            let gaps = rebuild.gaps.iter().map(|(stripe, gap)| Ok::<_, MetaError>((*stripe, gap.clone())));
            for entry in cleared.chain(gaps) {
                let (stripe, bad) = entry?;
                if let Some(stripe) = ledger::find(rows, stripe)? {
                    record(rows, &stripe, &others, &bad, stripe.checksums.distrusted)?;
                }
            }
            ledger::change_segment(rows, id, |segment| {
                rebuild.targets.iter().for_each(|target| segment.layout.seats[target.column] = target.seat)
            })
        })?;
        if !rebuild.gaps.is_empty() {
            let message =
                format!("parts of segment {id} could not be rebuilt: `xcodefs status` names any files that are hurt");
            self.pool.health.event(crate::pool::EventKind::DataLost, None, message);
        }
        Ok(())
    }
}
