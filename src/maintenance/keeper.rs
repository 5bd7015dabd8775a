//! Takes the most urgent of the long jobs one step further. The small ones are here too.

use std::time::Duration;

use super::evacuate::{Evacuation, Rebuilt};
use super::hurt::HurtStripes;
use super::migrate::Migration;
use super::obstacles::Obstacles;
use super::progress::Wait;
use super::rebalance::Defragmentation;
use super::scrub::Scrubber;
use super::sweeper::Sweeper;
use super::{Job, Maintenance};
use crate::fs::{Compaction, FsError, Result};
use crate::pool::Lane;

/// After a vain search for data to move off a member that is short of room.
const RELIEVE_AGAIN_AFTER: Duration = Duration::from_secs(10);

/// What is forgotten when the members change, and so is then tried again.
#[derive(Default)]
pub(super) struct Plans {
    pub generation: u64,
    pub evacuation: Evacuation,
    pub restoration: Option<Migration>,
    pub respreading: Option<Migration>,
    pub obstacles: Obstacles,
    hurt: HurtStripes,
    relieve_at: Duration,
    /// The garbage at which compaction last found nothing to do, and how keen it was.
    fruitless: Option<(u64, Compaction)>,
}

#[derive(Default)]
pub(super) struct Keeper {
    pub plans: Plans,
    pub rebuild: Option<crate::store::Rebuild>,
    pub rebuilt: Rebuilt,
    pub defragmentation: Defragmentation,
    pub sweeper: Sweeper,
    pub scrubber: Scrubber,
}

impl Maintenance {
    /// True if it did something, and so may have more to do.
    pub fn keep(&self) -> Result<bool> {
        let mut keeper = self.keeper.lock();
        let generation = self.fs.pool.health.generation();
        if keeper.plans.generation != generation {
            keeper.plans = Plans { generation, ..Plans::default() };
            // Such a member can join only once its dead columns are gone.
            self.to_sweep
                .lock()
                .extend(self.fs.pool.links().iter().filter(|link| link.is_crowded()).map(|link| link.id()));
        }
        keeper.plans.obstacles.forget_old(self.fs.pool.host.uptime());
        let mut failure = None;
        // A job that cannot go on holds up none of the others.
        let mut run = |job: fn(&Self, &mut Keeper) -> Result<bool>| {
            self.fs.meta.check_committable().is_ok()
                && job(self, &mut keeper).map_err(|error| failure = Some(error)) == Ok(true)
        };
        let has_evacuated = run(Self::evacuate);
        let others = [Self::sweep, Self::tend_hurt, Self::restore_code, Self::relieve, Self::rebalance, Self::compact];
        let mut has_worked = has_evacuated || others.into_iter().any(run);
        // A scrub shares its time with the rest, but not with bringing lost protection back.
        if !(has_evacuated && self.has_retired_members()) {
            has_worked |= self.scrub_step(&mut keeper.scrubber)?;
        }
        failure.filter(|_| !has_worked).map_or(Ok(has_worked), Err)
    }

    pub(super) fn has_retired_members(&self) -> bool {
        self.fs.pool.roster().members.iter().any(|member| !member.votes())
    }

    /// For the long steps of jobs that can wait. The result turns false when the roster changes, since a rebuild may
    /// then be due, and when the daemon is stopping.
    pub(super) fn until_something_urgent(&self) -> impl Fn() -> bool {
        let roster = self.fs.pool.roster();
        move || !self.is_stopping.load(std::sync::atomic::Ordering::Acquire) && self.fs.pool.roster() == roster
    }

    fn tend_hurt(&self, keeper: &mut Keeper) -> Result<bool> {
        keeper.plans.hurt.tend(&self.fs)
    }

    fn restore_code(&self, keeper: &mut Keeper) -> Result<bool> {
        let (store, code) = (&self.fs.store, self.fs.pool.roster().code.clone());
        let is_due = !self.is_rebalancing()
            && store.current_geometry().is_ok_and(|geometry| geometry.code.name() == code)
            && store.layouts()?.iter().any(|layout| layout.code != code);
        let Plans { restoration, obstacles, generation, .. } = &mut keeper.plans;
        let is_stand_in = |_, segment: &crate::store::Segment| segment.layout.code != code;
        let stall = |error: &FsError| self.stall(Job::Restore, *generation, Wait::passing(error));
        let has_worked = is_due
            && self.migrate(Job::Restore, Lane::Rebuild, restoration, obstacles, &is_stand_in).inspect_err(stall)?;
        if !has_worked {
            self.finish(Job::Restore);
        }
        Ok(has_worked)
    }

    /// While a member is away, moved data would take more room than it does.
    fn relieve(&self, keeper: &mut Keeper) -> Result<bool> {
        let pool = &self.fs.pool;
        let now = pool.host.uptime();
        let is_here = |member: &crate::pool::Member| pool.link(member.id).is_some_and(|link| link.can_shrink());
        if now < keeper.plans.relieve_at
            || !pool.roster().voters().all(is_here)
            || self.fs.store.short_of_room().is_empty()
        {
            return Ok(false);
        }
        keeper.plans.relieve_at = now + RELIEVE_AGAIN_AFTER;
        let has_worked = self.fs.relieve()?;
        if has_worked {
            keeper.plans.relieve_at = now;
        }
        Ok(has_worked)
    }

    /// While a member is away, moved data would take more room than it does.
    fn compact(&self, keeper: &mut Keeper) -> Result<bool> {
        let usage = self.fs.store.usage()?;
        let compaction = Compaction::for_usage(&usage);
        let is_in_vain = keeper.plans.fruitless.is_some_and(|(garbage_bytes, then)| {
            garbage_bytes.abs_diff(usage.garbage_bytes) <= garbage_bytes / 32
                && compaction.least_garbage > 0.9 * then.least_garbage
        });
        if is_in_vain || usage.garbage_bytes == 0 || !self.fs.pool.is_complete() {
            return Ok(false);
        }
        // With room to spare it waits for a pause, by when more of the old data will have died by itself.
        if usage.available_bytes > 4 * usage.garbage_bytes && self.fs.has_unsynced_changes() {
            return Ok(false);
        }
        keeper.plans.fruitless = Some((usage.garbage_bytes, compaction));
        let has_worked = self.fs.compact(compaction)?;
        if has_worked {
            keeper.plans.fruitless = None;
        }
        Ok(has_worked)
    }
}
