//! Feeds whole segments to the mover, for the jobs that have to rewrite them.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::obstacles::{Fullness, Obstacles};
use crate::fs::{Collector, CompactionOptions, Compactor, Fs, FsError, Move, Mover, Result};
use crate::maintenance::progress::{Job, JobProgress};
use crate::meta::Meta;
use crate::pool::{Pool, Priority};
use crate::step::Step;
use crate::store::{Geometry, Segment, SegmentId, Store, StripeId, ledger};

/// Stripes that are nearly dead, or lost, fill no batch. A step ends all the same when it has read this many.
const MOST_READ_BATCHES: u64 = 16;

pub(super) type Wanted<'a> = &'a dyn Fn(SegmentId, &Segment) -> bool;

/// A stripe, by the place of its segment in the plan.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
struct Cursor {
    segment: usize,
    stripe: u64,
}

/// The segments that were wanted at one moment, and how far they have been moved.
struct Plan {
    segments: Vec<SegmentId>,
    next: Cursor,
    has_moved: bool,
    /// The segments in which bytes have been left that cannot be read.
    unreadable: BTreeSet<SegmentId>,
}

impl Plan {
    fn cursor_of(&self, id: StripeId) -> Option<Cursor> {
        let later = self.segments[self.next.segment..].iter().position(|&segment| segment == id.segment)?;
        Some(Cursor { segment: self.next.segment + later, stripe: id.index })
    }
}

pub(super) struct Migration {
    pool: Arc<Pool>,
    meta: Arc<Meta>,
    store: Arc<Store>,
    collector: Arc<Collector>,
    mover: Arc<Mover>,
    compactor: Arc<Compactor>,
    progress: Arc<JobProgress>,
    plan: Option<Plan>,
}

impl Migration {
    pub fn new(fs: &Fs, progress: &Arc<JobProgress>) -> Migration {
        Migration {
            pool: fs.pool().clone(),
            meta: fs.meta().clone(),
            store: fs.store().clone(),
            collector: fs.collector().clone(),
            mover: fs.mover().clone(),
            compactor: fs.compactor().clone(),
            progress: progress.clone(),
            plan: None,
        }
    }

    pub fn is_under_way(&self) -> bool {
        self.plan.is_some()
    }

    pub fn forget_plan(&mut self) {
        self.plan = None;
    }

    /// Moves some more of the `wanted` segments. [`Step::Done`] if none is left that can be moved now.
    pub fn step(
        &mut self,
        job: Job,
        priority: Priority,
        obstacles: &mut Obstacles,
        wanted: Wanted<'_>,
    ) -> Result<Step> {
        if self.is_under_way() && obstacles.is_still_full(|| self.fullness(), self.meta.tuning().reserve_bytes / 4) {
            return Err(FsError::FULL);
        }
        let mut plan = match self.plan.take() {
            Some(plan) => plan,
            None => match self.make_plan(job, obstacles, wanted)? {
                Some(plan) => plan,
                None => return Ok(Step::Done),
            },
        };
        let result = self.follow(&mut plan, job, priority, obstacles, wanted);
        if result != Ok(Step::Done) {
            self.plan = Some(plan);
        }
        if result == Err(FsError::FULL) {
            // So that what the attempt has taken is not seen as new room when it comes back.
            let _ = self.collector.commit_and_free();
            self.store.allocator().release_unused();
            obstacles.note_full(self.fullness());
        }
        // When this plan is done, the next step makes another, of whatever is still wanted.
        result.map(|_| Step::More)
    }

    fn fullness(&self) -> Fullness {
        let room_bytes = self.store.allocator().room_for_mover();
        let live_bytes = self.meta.read(ledger::totals).map_or(0, |totals| totals.live_bytes);
        Fullness { at: self.pool.uptime(), live_bytes, room_bytes }
    }

    /// The segments that are nearest to being lost come first.
    fn make_plan(&self, job: Job, obstacles: &Obstacles, wanted: Wanted<'_>) -> Result<Option<Plan>> {
        let mut found = self.store.segments(|id, segment| {
            segment.stripes > 0 && obstacles.wait_for(id, segment).is_none() && wanted(id, segment)
        })?;
        if found.is_empty() {
            return Ok(None);
        }
        // Otherwise the mover could write to one of the very segments that it is to empty.
        self.store.allocator().seal();
        found.sort_by_cached_key(|(_, segment)| {
            Geometry::of(&segment.layout).map(|geometry| self.store.redundancy().margin_of(&geometry)).ok()
        });
        self.progress.expect(job, found.iter().map(|(_, segment)| segment.live_bytes).sum());
        let segments = found.into_iter().map(|(id, _)| id).collect();
        Ok(Some(Plan { segments, next: Cursor::default(), has_moved: false, unreadable: BTreeSet::new() }))
    }

    /// Moves one batch, or makes room for it. [`Step::Done`] at the end of the plan.
    fn follow(
        &self,
        plan: &mut Plan,
        job: Job,
        priority: Priority,
        obstacles: &mut Obstacles,
        wanted: Wanted<'_>,
    ) -> Result<Step> {
        if self.store.allocator().is_headroom_low()? {
            self.collector.commit_and_free()?;
            if self.store.allocator().is_headroom_low()? {
                return self.compact();
            }
        }
        let mut moving = self.mover.begin(priority);
        if job == Job::Rebalance {
            moving.recompress()?;
        }
        let next = self.take_batch(plan, &mut moving, wanted)?;
        // Tiny pieces may fill no stripe, and would be read again for ever.
        moving.flush(next.is_none() || moving.is_full())?;
        self.progress.advance(job, moving.moved_bytes());
        plan.has_moved |= moving.moved_bytes() > 0;
        plan.unreadable.extend(moving.unreadable());
        for &id in moving.out_of_reach() {
            obstacles.note_out_of_reach(id, self.pool.uptime());
        }
        let Some(next) = next else {
            self.collector.commit_and_free()?;
            self.note_what_is_left(plan, obstacles)?;
            return Ok(Step::Done);
        };
        // What did not fill a stripe is read again.
        let left: BTreeSet<StripeId> = moving.queued_stripes().map(|stripe| stripe.id).collect();
        plan.next = left.into_iter().filter_map(|id| plan.cursor_of(id)).min().unwrap_or(next);
        Ok(Step::More)
    }

    fn compact(&self) -> Result<Step> {
        match self.compactor.compact(CompactionOptions::THOROUGH)? {
            Step::More => Ok(Step::More),
            Step::Done => Err(FsError::FULL),
        }
    }

    /// Keeps the next plan from taking up the segments of which this one could not move all.
    fn note_what_is_left(&self, plan: &Plan, obstacles: &mut Obstacles) -> Result<()> {
        for &id in &plan.segments {
            let is_stuck = !plan.has_moved || plan.unreadable.contains(&id);
            if is_stuck
                && !self.store.is_open(id)
                && let Some(segment) = self.meta.read(|rows| ledger::find_segment(rows, id))?
                && !obstacles.is_out_of_reach(id)
            {
                obstacles.note_unreadable(id, &segment);
            }
        }
        Ok(())
    }

    /// Returns where the next batch starts, unless this is the last.
    fn take_batch(&self, plan: &Plan, moving: &mut Move<'_>, wanted: Wanted<'_>) -> Result<Option<Cursor>> {
        let least_bytes = 2 * self.store.space().current_geometry()?.stripe_bytes();
        let most_bytes = moving.most_bytes().min(self.store.allocator().room_for_mover() / 2);
        let batch_bytes = self.meta.tuning().batch_bytes.min(most_bytes).max(least_bytes);
        let mut at = plan.next;
        let mut read_bytes = 0;
        while let Some(&id) = plan.segments.get(at.segment) {
            if read_bytes > MOST_READ_BATCHES * batch_bytes {
                moving.flush(true)?;
                return Ok(Some(at));
            }
            if moving.queued_bytes() >= batch_bytes || moving.is_full() {
                return Ok(Some(at));
            }
            // A segment that has been begun is finished, wanted or not.
            let segment = self.meta.read(|rows| ledger::find_segment(rows, id))?;
            let mut stripes = Vec::new();
            if segment.is_some_and(|segment| at.stripe > 0 || wanted(id, &segment)) {
                stripes = self.meta.read(|rows| {
                    ledger::stripes_from(rows, id.stripe(at.stripe), batch_bytes - moving.queued_bytes())
                })?;
            }
            let ids: Vec<StripeId> = stripes.iter().map(|stripe| stripe.id).collect();
            let finished = moving.take_stripes(&ids)?;
            read_bytes += stripes[..finished].iter().map(|stripe| stripe.geometry.stripe_bytes()).sum::<u64>();
            at = match (ids.get(finished), ids.last()) {
                (Some(unfinished), _) => Cursor { stripe: unfinished.index, ..at },
                (None, Some(last)) => Cursor { stripe: last.index + 1, ..at },
                (None, None) => Cursor { segment: at.segment + 1, stripe: 0 },
            };
        }
        Ok(None)
    }
}
