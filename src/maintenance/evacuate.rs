//! Gets every column off the members that are retired or leaving, and then drops them from the roster.
//!
//! A column with a successor is rebuilt there. Any other segment goes to the mover. One that cannot be decoded
//! keeps naming its lost members, so that they still help if they turn up.

use std::collections::BTreeSet;
use std::time::Duration;

use super::keeper::{Keeper, Plans};
use super::migrate::Migration;
use super::obstacles::too_many_missing;
use super::progress::{Wait, job_for};
use super::{Job, Maintenance};
use crate::fs::{FsError, Result};
use crate::pool::{EventKind, Lane, Member, Role, Roster, Seat};
use crate::store::{Geometry, Segment, SegmentId, StoreError};
use crate::text;

/// With nothing to do, it looks at every segment again: this soon after a change of files, and otherwise this seldom.
const REST_AFTER_CHANGES: Duration = Duration::from_secs(1);
const LONGEST_REST: Duration = Duration::from_secs(10);

/// What the rebuilds have done since the last member was dropped.
#[derive(Default)]
pub(super) struct Rebuilt {
    read_bytes: u64,
    restored_bytes: u64,
}

#[derive(Default)]
pub(super) struct Evacuation {
    /// The segments still to be rebuilt in this pass, the most exposed last.
    to_rebuild: Option<Vec<SegmentId>>,
    /// The segments that cannot be decoded, and whose columns have not yet been looked for on the other members.
    to_look_for: Option<Vec<SegmentId>>,
    /// The segments that did not fit on their successor, or have a stripe that cannot be restored.
    for_the_mover: BTreeSet<SegmentId>,
    migration: Option<Migration>,
    /// With nothing that could be done, the time, and the number of operations then.
    idle_at: Option<(Duration, u64)>,
}

/// What is to become of a segment that names a departing member.
#[derive(Clone, Debug, PartialEq, Eq)]
enum Fate {
    Rebuild,
    Move,
    Wait(Wait),
}

fn departing<'a>(roster: &'a Roster, segment: &'a Segment) -> impl Iterator<Item = &'a Member> {
    roster.members.iter().filter(|member| member.role != Role::Active && segment.layout.seats.contains(&member.seat))
}

impl Maintenance {
    pub(super) fn evacuate(&self, keeper: &mut Keeper) -> Result<bool> {
        let (roster, generation) = (self.fs.pool.roster(), keeper.plans.generation);
        let jobs: BTreeSet<Job> = roster.members.iter().filter_map(|member| job_for(member.role)).collect();
        for job in [Job::Rebuild, Job::Remove].into_iter().filter(|job| !jobs.contains(job)) {
            self.finish(job);
        }
        let Some(&last_job) = jobs.last() else {
            keeper.rebuild = None;
            return Ok(false);
        };
        if let Some((since, operations)) = keeper.plans.evacuation.idle_at {
            let rest = if operations == self.fs.meta.rows().operations() { LONGEST_REST } else { REST_AFTER_CHANGES };
            if self.fs.pool.host.uptime() < since + rest {
                return Ok(false);
            }
            keeper.plans.evacuation.idle_at = None;
        }
        let result = self.evacuation_step(keeper, &roster, last_job);
        if let Err(error) = &result {
            jobs.into_iter().for_each(|job| self.stall(job, generation, Wait::passing(error)));
        }
        result
    }

    fn evacuation_step(&self, keeper: &mut Keeper, roster: &Roster, job: Job) -> Result<bool> {
        if self.rebuild_step(keeper, roster)? || self.look_for_columns(&mut keeper.plans.evacuation)? {
            return Ok(true);
        }
        let Plans { evacuation, obstacles, .. } = &mut keeper.plans;
        let is_moved =
            |id, segment: &Segment| self.fate(roster, &evacuation.for_the_mover, id, segment) == Some(Fate::Move);
        let lane = if self.has_retired_members() { Lane::Rebuild } else { Lane::Background };
        if self.migrate(job, lane, &mut evacuation.migration, obstacles, &is_moved)? {
            return Ok(true);
        }
        self.conclude(keeper, roster)
    }

    fn fate(
        &self,
        roster: &Roster,
        for_the_mover: &BTreeSet<SegmentId>,
        id: SegmentId,
        segment: &Segment,
    ) -> Option<Fate> {
        let (store, pool) = (&self.fs.store, &self.fs.pool);
        let geometry = Geometry::of(&segment.layout).ok().filter(|_| departing(roster, segment).next().is_some())?;
        let successors = departing(roster, segment).filter_map(|member| roster.successor(member.seat));
        let successors: Vec<&Member> =
            successors.filter(|seat| !geometry.seats.contains(seat)).filter_map(|seat| roster.by_seat(seat)).collect();
        let would_weaken =
            |new: Geometry| Some(new.code.tolerance()) < store.margin_of(&geometry) && new.code.name() != roster.code;
        let is_decodable = store.is_decodable(&geometry);
        Some(match successors.first() {
            _ if !is_decodable && store.may_get_better(&geometry) => Fate::Wait(too_many_missing()),
            _ if !is_decodable || for_the_mover.contains(&id) => Fate::Move,
            _ if successors.iter().any(|member| pool.is_online(member.id)) => Fate::Rebuild,
            Some(member) => Fate::Wait(self.not_online(member)),
            None if roster.fixed_code().is_some_and(|code| code.columns() <= roster.active().count())
                && store.current_geometry().is_ok_and(would_weaken) =>
            {
                Fate::Wait(Wait::passing(format!("too few members are online for {}", roster.code)))
            }
            None => Fate::Move,
        })
    }

    pub(super) fn not_online(&self, member: &Member) -> Wait {
        Wait::passing(format!("{} is not online", self.fs.pool.health.name(member.id)))
    }

    /// False if this pass has nothing more to rebuild.
    fn rebuild_step(&self, keeper: &mut Keeper, roster: &Roster) -> Result<bool> {
        let store = &self.fs.store;
        let Plans { evacuation, obstacles, .. } = &mut keeper.plans;
        if let Some(mut rebuild) = keeper.rebuild.take() {
            let result = store.continue_rebuild(&mut rebuild);
            let done_bytes = std::mem::take(&mut rebuild.done_bytes);
            keeper.rebuilt.restored_bytes += done_bytes;
            keeper.rebuilt.read_bytes += std::mem::take(&mut rebuild.read_bytes);
            self.advance(Job::Rebuild, done_bytes);
            match result {
                Ok(is_done) => keeper.rebuild = (!is_done).then_some(rebuild),
                Err(StoreError::OutOfReach) => {
                    obstacles.note_out_of_reach(rebuild.segment(), self.fs.pool.host.uptime())
                }
                Err(StoreError::Unreadable) => drop(evacuation.for_the_mover.insert(rebuild.segment())),
                Err(StoreError::Full) => {
                    evacuation.for_the_mover.insert(rebuild.segment());
                    store.abandon_rebuild(rebuild);
                }
                Err(error) => {
                    evacuation.to_rebuild = None;
                    return Err(error.into());
                }
            }
            return Ok(true);
        }
        if evacuation.to_rebuild.is_none() {
            store.seal_if_stale();
            store.close_segments()?;
            let found = store.segments(|id, segment| {
                !obstacles.is_out_of_reach(id)
                    && self.fate(roster, &evacuation.for_the_mover, id, segment) == Some(Fate::Rebuild)
            })?;
            let mut found: Vec<_> = found
                .into_iter()
                .filter_map(|(id, segment)| Some((id, Geometry::of(&segment.layout).ok()?, segment.stripes)))
                .collect();
            found.sort_by_cached_key(|(id, geometry, _)| std::cmp::Reverse((store.margin_of(geometry), *id)));
            if !found.is_empty() {
                self.expect(
                    Job::Rebuild,
                    found.iter().map(|(_, geometry, stripes)| stripes * geometry.stripe_bytes()).sum(),
                );
            }
            evacuation.to_rebuild = Some(found.into_iter().map(|found| found.0).collect());
        }
        let Some(id) = evacuation.to_rebuild.as_mut().and_then(Vec::pop) else { return Ok(false) };
        keeper.rebuild = store.begin_rebuild(id)?;
        Ok(keeper.rebuild.is_some() || evacuation.to_rebuild.as_ref().is_some_and(|rest| !rest.is_empty()))
    }

    /// False if there is nothing more to look for.
    fn look_for_columns(&self, evacuation: &mut Evacuation) -> Result<bool> {
        let store = &self.fs.store;
        let is_lost = |_, segment: &Segment| store.is_undecodable(segment);
        let left = match &mut evacuation.to_look_for {
            Some(left) => left,
            none => none.insert(store.segments(is_lost)?.into_iter().map(|(id, _)| id).collect()),
        };
        let Some(&id) = left.last() else { return Ok(false) };
        if store.adopt_columns(id)? {
            evacuation.to_rebuild = None;
        }
        left.pop();
        Ok(true)
    }

    /// Drops the members that no segment names, and says why the others have to wait.
    fn conclude(&self, keeper: &mut Keeper, roster: &Roster) -> Result<bool> {
        let (fs, plans) = (&self.fs, &mut keeper.plans);
        plans.evacuation.to_rebuild = None;
        fs.store.close_segments()?;
        fs.reclaim(usize::MAX)?;
        fs.store.sweep_segments()?;
        let operations = fs.meta.rows().operations();
        let (mut named, mut can_go_on) = (BTreeSet::<Seat>::new(), false);
        for (id, segment) in fs.store.segments(|_, segment| departing(roster, segment).next().is_some())? {
            let wait = match self.fate(roster, &plans.evacuation.for_the_mover, id, &segment) {
                Some(Fate::Wait(wait)) => Some(wait),
                Some(Fate::Move) => plans.obstacles.wait_for(id, &segment),
                _ => plans.obstacles.is_out_of_reach(id).then(too_many_missing),
            };
            can_go_on |= wait.is_none();
            for member in departing(roster, &segment) {
                named.insert(member.seat);
                if let Some((wait, job)) = wait.clone().zip(job_for(member.role)) {
                    self.stall(job, plans.generation, wait);
                }
            }
        }
        let has_lost_data = !fs.store.segments(|_, segment| fs.store.is_undecodable(segment))?.is_empty();
        let mut free = Vec::new();
        for member in
            roster.members.iter().filter(|member| member.role != Role::Active && !named.contains(&member.seat))
        {
            // As long as the old member is in the roster, the user can go back to it.
            match roster.successor(member.seat).and_then(|seat| roster.by_seat(seat)) {
                Some(next) if !fs.pool.is_online(next.id) => {
                    self.stall(Job::Rebuild, plans.generation, self.not_online(next))
                }
                // It may have what is lacking, and once it is dropped, it is never read again.
                _ if has_lost_data => {
                    self.stall(job_for(member.role).unwrap_or(Job::Remove), plans.generation, too_many_missing())
                }
                _ => free.push(*member),
            }
        }
        plans.evacuation.idle_at = (!can_go_on && free.is_empty()).then(|| (fs.pool.host.uptime(), operations));
        free.first().map(|member| self.drop_member(member, roster, &mut keeper.rebuilt)).transpose()?;
        Ok(!free.is_empty())
    }

    /// No segment named it under the roster `planned`.
    fn drop_member(&self, member: &Member, planned: &Roster, rebuilt: &mut Rebuilt) -> Result<()> {
        let (fs, pool) = (&self.fs, &self.fs.pool);
        let (name, link, job) =
            (pool.health.name(member.id), pool.link(member.id), job_for(member.role).unwrap_or(Job::Remove));
        let successor = pool.roster().successor(member.seat).and_then(|seat| Some(pool.roster().by_seat(seat)?.id));
        // The board keeps a waiting command waiting until all of this is done.
        self.advance(job, 0);
        fs.commit_and_free()?;
        fs.change_roster(false, |roster| {
            // The user may have gone back to it meanwhile.
            if *roster != *planned {
                return Err(StoreError::Interrupted.into());
            }
            roster.retire(member.seat, roster.successor(member.seat));
            roster.members.retain(|other| other.seat != member.seat);
            Ok::<(), FsError>(())
        })?;
        if let (Some(link), Role::Leaving) = (link, member.role) {
            pool.erase(&link);
        }
        // Files that were spared for its columns' sake can be on any member.
        self.to_sweep.lock().extend(pool.links().iter().map(|link| link.id()));
        match successor {
            Some(id) => {
                let Rebuilt { read_bytes, restored_bytes } = std::mem::take(rebuilt);
                let (read, done) = (text::size(read_bytes), text::size(restored_bytes));
                let message =
                    format!("{} has taken over from {name}: read {read} to protect {done}", pool.health.name(id));
                pool.health.event(EventKind::RebuildFinished, Some(id), message);
            }
            None => pool.health.event(EventKind::RemoveFinished, None, format!("{name} has left the pool")),
        }
        Ok(())
    }
}
