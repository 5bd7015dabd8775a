//! Gets every column off the members that are retired or leaving, and then drops them from the roster.
//!
//! 1. Columns that have a successor are rebuilt there.
//! 2. The columns of segments that cannot be decoded are looked for on the other members.
//! 3. The remaining segments go to the mover.
//! 4. A member that no segment names any more leaves the roster. None does while any segment cannot be decoded: it
//!    may have what is lacking, and would never be read again.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use super::cancelled::cancelled_members;
use super::fate::{Fate, Fates, departing};
use super::job::BackgroundJob;
use super::migrate::Migration;
use super::obstacles::Obstacles;
use super::rebuild::Rebuilds;
use super::sweep::SweepQueue;
use crate::fs::{Collector, Committer, Fs, FsError, Result};
use crate::maintenance::progress::{Job, JobProgress, Wait};
use crate::meta::Meta;
use crate::pool::{EventKind, Member, Pool, Priority, Role, Roster, Seat};
use crate::step::Step;
use crate::store::{Rebuilt, Segment, SegmentId, Store, StoreError};
use crate::text;

/// With nothing to do, it looks at every segment again: this soon after a change of files, and otherwise this seldom.
const REST_AFTER_CHANGES: Duration = Duration::from_secs(1);
const LONGEST_REST: Duration = Duration::from_secs(10);

/// A retired member no longer counts as protection, so getting its columns off is urgent.
pub fn has_retired_members(pool: &Pool) -> bool {
    pool.roster().members.iter().any(|member| !member.votes())
}

/// When it last found that nothing could be done.
#[derive(Clone, Copy)]
struct Idle {
    since: Duration,
    operations: u64,
}

pub struct Evacuation {
    pool: Arc<Pool>,
    meta: Arc<Meta>,
    store: Arc<Store>,
    committer: Arc<Committer>,
    collector: Arc<Collector>,
    progress: Arc<JobProgress>,
    sweeps: Arc<SweepQueue>,
    fates: Fates,
    rebuilds: Rebuilds,
    /// The segments that cannot be decoded, and whose columns have not been looked for. `None` until they are listed.
    to_look_for: Option<Vec<SegmentId>>,
    migration: Migration,
    idle: Option<Idle>,
}

impl BackgroundJob for Evacuation {
    fn step(&mut self, obstacles: &mut Obstacles) -> Result<Step> {
        let roster = self.pool.roster();
        let jobs = Job::for_roster(&roster);
        for job in [Job::Rebuild, Job::Remove].into_iter().filter(|job| !jobs.contains(job)) {
            self.progress.finish(job);
        }
        // What the mover does counts for `remove` if there is one, and otherwise for the rebuild.
        let Some(&moving_job) = jobs.last() else {
            self.rebuilds.drop_current();
            return Ok(Step::Done);
        };
        if self.is_resting() {
            return Ok(Step::Done);
        }
        self.idle = None;
        let result = self.evacuate(&roster, moving_job, obstacles);
        if let Err(error) = &result {
            for job in jobs {
                self.progress.stall(job, obstacles.members_version(), Wait::after(error));
            }
        }
        result
    }

    fn forget_plans(&mut self) {
        self.fates.forget();
        self.rebuilds.forget_plan();
        self.to_look_for = None;
        self.migration.forget_plan();
        self.idle = None;
    }
}

impl Evacuation {
    pub fn new(fs: &Fs, progress: &Arc<JobProgress>, sweeps: &Arc<SweepQueue>) -> Evacuation {
        Evacuation {
            pool: fs.pool().clone(),
            meta: fs.meta().clone(),
            store: fs.store().clone(),
            committer: fs.committer().clone(),
            collector: fs.collector().clone(),
            progress: progress.clone(),
            sweeps: sweeps.clone(),
            fates: Fates::new(fs),
            rebuilds: Rebuilds::new(fs, progress),
            to_look_for: None,
            migration: Migration::new(fs, progress),
            idle: None,
        }
    }

    fn is_resting(&self) -> bool {
        let Some(idle) = self.idle else { return false };
        let has_changed = idle.operations != self.meta.rows().operations();
        self.pool.uptime() < idle.since + if has_changed { REST_AFTER_CHANGES } else { LONGEST_REST }
    }

    fn evacuate(&mut self, roster: &Roster, moving_job: Job, obstacles: &mut Obstacles) -> Result<Step> {
        if self.rebuilds.step(roster, &mut self.fates, obstacles)? == Step::More
            || self.look_for_columns()? == Step::More
        {
            return Ok(Step::More);
        }
        let is_to_move = |id, segment: &Segment| self.fates.of(roster, id, segment) == Some(Fate::Move);
        let priority = if has_retired_members(&self.pool) { Priority::Rebuild } else { Priority::Background };
        if self.migration.step(moving_job, priority, obstacles, &is_to_move)? == Step::More {
            return Ok(Step::More);
        }
        self.conclude(roster, obstacles)
    }

    fn undecodable_segments(&self) -> Result<Vec<SegmentId>> {
        let found = self.store.segments(|_, segment| self.store.redundancy().is_undecodable(segment))?;
        Ok(found.into_iter().map(|(id, _)| id).collect())
    }

    fn look_for_columns(&mut self) -> Result<Step> {
        let left = match &mut self.to_look_for {
            Some(left) => left,
            None => self.to_look_for.insert(self.undecodable_segments()?),
        };
        let Some(&id) = left.last() else { return Ok(Step::Done) };
        if self.store.adopter().adopt_columns(id)? > 0 {
            self.rebuilds.forget_plan();
        }
        left.pop();
        Ok(Step::More)
    }

    /// Drops a member that no segment names, and says why the others have to wait.
    fn conclude(&mut self, roster: &Roster, obstacles: &Obstacles) -> Result<Step> {
        self.rebuilds.forget_plan();
        self.store.reclaimer().close_segments()?;
        self.collector.collect_all()?;
        self.store.reclaimer().delete_empty_segments()?;
        let operations = self.meta.rows().operations();

        let mut named = BTreeSet::new();
        let mut can_go_on = false;
        for (id, segment) in self.store.segments(|_, segment| departing(roster, segment).next().is_some())? {
            let wait = match self.fates.of(roster, id, &segment) {
                Some(Fate::Wait(wait)) => Some(wait),
                Some(Fate::Move) => obstacles.wait_for(id, &segment),
                Some(Fate::Rebuild) | None => obstacles.is_out_of_reach(id).then(Wait::too_many_missing),
            };
            can_go_on |= wait.is_none();
            for member in departing(roster, &segment) {
                named.insert(member.seat);
                if let Some(wait) = &wait {
                    self.progress.stall(job_of(member), obstacles.members_version(), wait.clone());
                }
            }
        }
        let Some(member) = self.first_to_drop(roster, &named, obstacles)? else {
            self.idle = (!can_go_on).then(|| Idle { since: self.pool.uptime(), operations });
            return Ok(Step::Done);
        };
        self.drop_member(&member, roster)?;
        Ok(Step::More)
    }

    /// Of the departing members that are not `named` by any segment.
    fn first_to_drop(&self, roster: &Roster, named: &BTreeSet<Seat>, obstacles: &Obstacles) -> Result<Option<Member>> {
        let has_lost_data = !self.undecodable_segments()?.is_empty();
        let mut first = None;
        for member in
            roster.members.iter().filter(|member| member.role != Role::Regular && !named.contains(&member.seat))
        {
            let successor = roster.successor_member(member.seat);
            if let Some(successor) = successor.filter(|successor| !self.pool.is_online(successor.id)) {
                // As long as the old member is in the roster, the user can go back to it.
                self.progress.stall(Job::Rebuild, obstacles.members_version(), Wait::not_online(&self.pool, successor));
            } else if has_lost_data {
                self.progress.stall(job_of(member), obstacles.members_version(), Wait::too_many_missing());
            } else {
                first.get_or_insert(*member);
            }
        }
        Ok(first)
    }

    /// No segment named it under the roster `planned`.
    fn drop_member(&mut self, member: &Member, planned: &Roster) -> Result<()> {
        let health = self.pool.health();
        let name = health.name(member.id);
        let handle = self.pool.handle(member.id);
        let was_offline = self.pool.is_offline(member.id);
        let successor = planned.successor_member(member.seat);
        let is_to_empty =
            member.role == Role::Leaving || cancelled_members(&self.meta).is_ok_and(|ids| ids.contains(&member.id));
        // An entry in the progress keeps the job listed, and so its command waiting, until all of this is done.
        self.progress.advance(job_of(member), 0);
        self.collector.commit_and_free()?;
        self.committer.change_roster(false, |roster| {
            // The user may have gone back to it meanwhile.
            if *roster != *planned {
                return Err(StoreError::Interrupted.into());
            }
            roster.retire(member.seat, roster.successor(member.seat));
            roster.members.retain(|other| other.seat != member.seat);
            Ok::<(), FsError>(())
        })?;
        if let Some(handle) = handle.filter(|_| is_to_empty && !was_offline) {
            self.pool.erase(&handle);
        }
        // Stray files that were kept in case they were its columns can be on any member.
        self.sweeps.add_all();
        match successor {
            Some(successor) => {
                let Rebuilt { read_bytes, restored_bytes } = self.rebuilds.take_total();
                let message = format!(
                    "{} has taken over from {name}: read {} to protect {}",
                    health.name(successor.id),
                    text::size(read_bytes),
                    text::size(restored_bytes)
                );
                health.event(EventKind::RebuildFinished, Some(successor.id), message);
            }
            None => health.event(EventKind::RemoveFinished, None, format!("{name} has left the pool")),
        }
        Ok(())
    }
}

fn job_of(departing: &Member) -> Job {
    Job::for_role(departing.role).expect("a departing member is not regular")
}
