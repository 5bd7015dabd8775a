//! Takes a rebalance through its phases: it spreads, re-encodes and recompresses segments, puts scattered files in
//! order, and compacts.

use std::sync::Arc;
use std::time::Duration;

use super::defragment::Defragmenter;
use super::job::BackgroundJob;
use super::migrate::Migration;
use super::obstacles::Obstacles;
use super::phase::Phase;
use super::recompress::{LEVEL_KEPT, Recompression};
use crate::fs::{Collector, Committer, CompactionOptions, Compactor, Fs, Inode, Result};
use crate::maintenance::progress::{Job, JobProgress, Wait};
use crate::maintenance::stopping::Stopping;
use crate::meta::Meta;
use crate::pool::{Condition, EventKind, Member, Pool, Priority, Seat};
use crate::step::Step;
use crate::store::{Geometry, Segment, Store};

/// How long it waits for a member that has just left. Without that one it would spread the data over fewer.
const WAITS_FOR_A_MEMBER: Duration = Duration::from_secs(10);

const MAX_LOST_ROUNDS: u32 = 8;

/// Notices when writers make garbage as fast as compaction wins it back. They can do that for ever.
struct Race {
    least_garbage_bytes: u64,
    last_user_operation: u64,
    /// Since the garbage was least: those in which users have changed something.
    lost_rounds: u32,
}

impl Race {
    const START: Race = Race { least_garbage_bytes: u64::MAX, last_user_operation: 0, lost_rounds: 0 };

    fn is_lost(&mut self, garbage_bytes: u64, last_user_operation: u64) -> bool {
        if garbage_bytes < self.least_garbage_bytes {
            self.least_garbage_bytes = garbage_bytes;
            self.lost_rounds = 0;
        } else if last_user_operation != self.last_user_operation {
            self.lost_rounds += 1;
        }
        self.last_user_operation = last_user_operation;
        self.lost_rounds >= MAX_LOST_ROUNDS
    }
}

pub struct Rebalance {
    pool: Arc<Pool>,
    meta: Arc<Meta>,
    store: Arc<Store>,
    committer: Arc<Committer>,
    collector: Arc<Collector>,
    compactor: Arc<Compactor>,
    progress: Arc<JobProgress>,
    migration: Migration,
    recompression: Recompression,
    defragmenter: Defragmenter,
    race: Race,
}

impl BackgroundJob for Rebalance {
    fn step(&mut self, obstacles: &mut Obstacles) -> Result<Step> {
        let Some(phase) = Phase::load(&self.meta)? else {
            self.migration.forget_plan();
            self.progress.finish(Job::Rebalance);
            return Ok(Step::Done);
        };
        let members_version = obstacles.members_version();
        if let Some(wait) = self.reason_to_wait(obstacles) {
            self.progress.stall(Job::Rebalance, members_version, wait);
            return Ok(Step::Done);
        }
        let disturbances = self.pool.health().disturbances();
        let next = self
            .work_on(phase, obstacles)
            .inspect_err(|error| self.progress.stall(Job::Rebalance, members_version, Wait::after(error)))?;
        // It may have found nothing to do only because a member was away.
        if self.pool.health().disturbances() != disturbances || obstacles.has_out_of_reach() {
            return Ok(Step::More);
        }
        if next == Some(phase) {
            return Ok(Step::More);
        }
        self.progress.advance(Job::Rebalance, 0);
        if phase.try_advance_to(&self.meta, next)? && next.is_none() {
            let mut message = String::from("the rebalance has finished");
            if self.recompression.has_left_some() {
                message = format!("{message}, but {LEVEL_KEPT}");
            }
            self.pool.health().event(EventKind::RebalanceFinished, None, message);
            self.collector.commit_and_free()?;
            self.store.allocator().release_unused();
        }
        Ok(Step::More)
    }

    fn forget_plans(&mut self) {
        self.migration.forget_plan();
    }
}

impl Rebalance {
    pub fn new(fs: &Arc<Fs>, progress: &Arc<JobProgress>, stopping: &Arc<Stopping>) -> Rebalance {
        Rebalance {
            pool: fs.pool().clone(),
            meta: fs.meta().clone(),
            store: fs.store().clone(),
            committer: fs.committer().clone(),
            collector: fs.collector().clone(),
            compactor: fs.compactor().clone(),
            progress: progress.clone(),
            migration: Migration::new(fs, progress),
            recompression: Recompression::new(fs),
            defragmenter: Defragmenter::new(fs, progress, stopping),
            race: Race::START,
        }
    }

    fn reason_to_wait(&self, obstacles: &Obstacles) -> Option<Wait> {
        let roster = self.pool.roster();
        let is_on_its_way = |member: &&Member| match self.pool.readable_handle(member.seat) {
            Some(handle) => matches!(handle.condition(), Condition::Attached | Condition::Joining),
            None => {
                self.pool.is_offline(member.id) || self.pool.health().has_left_within(member.id, WAITS_FOR_A_MEMBER)
            }
        };
        if let Some(member) = roster.regular().find(is_on_its_way) {
            return Some(Wait::not_online(&self.pool, member));
        }
        if self.store.space().current_geometry().is_ok_and(|now| !roster.is_configured(&now.code)) {
            return Some(Wait::too_few_online(&roster));
        }
        (obstacles.has_out_of_reach() && !self.migration.is_under_way()).then(Wait::too_many_missing)
    }

    /// Returns the phase for the next step, unless the rebalance is over.
    fn work_on(&mut self, phase: Phase, obstacles: &mut Obstacles) -> Result<Option<Phase>> {
        match phase {
            Phase::Spread { last } => {
                let wanted = |id, segment: &Segment| {
                    is_misplaced(&self.pool, &self.store, segment, id <= last)
                        || id <= last && self.recompression.is_due(id)
                };
                match self.migration.step(Job::Rebalance, Priority::Background, obstacles, &wanted)? {
                    Step::More => Ok(Some(phase)),
                    Step::Done => Ok(Some(Phase::Order { from: Inode::ROOT })),
                }
            }
            Phase::Order { from } => match self.defragmenter.step(from)? {
                Some(from) => Ok(Some(Phase::Order { from })),
                None => {
                    self.race = Race::START;
                    Ok(Some(Phase::Compact))
                }
            },
            Phase::Compact => Ok((self.compact()? == Step::More).then_some(phase)),
        }
    }

    /// The garbage that writers make meanwhile is not this command's business.
    fn compact(&mut self) -> Result<Step> {
        let options = if self.committer.has_unsynced_changes() {
            CompactionOptions::for_usage(&self.store.usage()?)
        } else {
            CompactionOptions::THOROUGH
        };
        self.collector.collect_all()?;
        if self.race.is_lost(self.store.usage()?.garbage_bytes, self.committer.last_user_operation()) {
            return Ok(Step::Done);
        }
        self.compactor.compact(options)
    }
}

/// Whether a segment would be better off if it were written now: with the right code, or on members with more room.
fn is_misplaced(pool: &Pool, store: &Store, segment: &Segment, may_even_out: bool) -> bool {
    let roster = pool.roster();
    let Ok(old) = Geometry::of(&segment.layout) else { return false };
    let Ok(new) = store.space().current_geometry() else {
        // A conversion waits for room, and all else is left as it is.
        let is_only_full = store.space().expected_geometry().is_ok_and(|widest| roster.is_configured(&widest.code));
        return is_only_full && !roster.is_configured(&old.code);
    };
    if !roster.is_configured(&new.code) {
        return false;
    }
    let is_outdated = !roster.is_configured(&old.code) || old.code.columns() < new.code.columns();
    if is_outdated {
        return true;
    }
    // Evening out may go to a narrower code at first, which gives full members the room to take part again.
    let rooms = store.space().rooms(&roster);
    let least_room = |seats: &[Seat]| {
        rooms.iter().filter(|room| seats.contains(&room.seat)).map(|room| room.bytes).min().unwrap_or(0)
    };
    let newcomers: Vec<Seat> = new.seats.iter().copied().filter(|seat| !old.seats.contains(seat)).collect();
    let column_bytes = segment.stripes * old.stride_bytes() as u64;
    may_even_out && least_room(&newcomers) > least_room(&old.seats) + 2 * column_bytes
}
