//! `add`, `replace` and `remove`.

use std::path::Path;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::names::find_member;
use super::refusal::Refusal;
use super::room::RoomCheck;
use crate::fs::{Committer, Fs};
use crate::maintenance::jobs::{SweepQueue, note_cancelled};
use crate::meta::{Meta, MetaError};
use crate::pool::{
    Candidate, MAX_MEMBERS, MIN_MEMBERS, Member, MemberHandle, MemberId, Pool, PoolError, Role, Roster, members_needed,
};
use crate::store::{Geometry, Store};
use crate::text;
use crate::wakeup::Wakeup;

/// What became of the directory that `add` or `replace` was given.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum AddOutcome {
    Started,
    /// The new directory is the member itself, so a scrub puts right whatever it lacks.
    InPlace,
    /// It is a member that was away, and is now watched at this path.
    Rejoins,
    /// It was being replaced or given up, and is a full member again.
    Reinstated,
}

fn check_successor_room(what: String, room_bytes: u64, needed_bytes: u64) -> Result<(), Refusal> {
    let advice = "use a larger disk, or `xcodefs add` this one and `xcodefs remove` the old one";
    if room_bytes < needed_bytes { Err(Refusal::NoRoom { what, room_bytes, needed_bytes, advice }) } else { Ok(()) }
}

pub struct MemberCommands {
    pool: Arc<Pool>,
    meta: Arc<Meta>,
    store: Arc<Store>,
    committer: Arc<Committer>,
    room: RoomCheck,
    sweeps: Arc<SweepQueue>,
    scheduler: Arc<Wakeup>,
}

impl MemberCommands {
    pub fn new(fs: &Fs, sweeps: &Arc<SweepQueue>, scheduler: &Arc<Wakeup>) -> MemberCommands {
        MemberCommands {
            pool: fs.pool().clone(),
            meta: fs.meta().clone(),
            store: fs.store().clone(),
            committer: fs.committer().clone(),
            room: RoomCheck::new(fs),
            sweeps: sweeps.clone(),
            scheduler: scheduler.clone(),
        }
    }

    fn check_quorum(&self, force: bool) -> Result<(), Refusal> {
        if self.pool.is_read_only() {
            return Err(Refusal::ReadOnly);
        }
        match self.meta.check_committable() {
            Err(MetaError::NoQuorum { .. } | MetaError::NoLog(_)) if force => Ok(()),
            Err(error @ (MetaError::NoQuorum { .. } | MetaError::NoLog(_))) => Err(Refusal::NeedsForce(error)),
            other => Ok(other?),
        }
    }

    /// Labels the directory, gives it the metadata, and lets `change` enter it.
    fn bring_in(
        &self,
        candidate: Candidate,
        force: bool,
        change: impl FnOnce(&mut Roster, &MemberHandle) -> Result<(), Refusal>,
    ) -> Result<(), Refusal> {
        let was_active = self.meta.is_active();
        let handle = self.pool.enlist(candidate)?;
        let mut may_be_named = false;
        let enter = |roster: &mut Roster| {
            change(roster, &handle)?;
            may_be_named = true;
            Ok(())
        };
        let result = self
            .meta
            .bring_online(&handle)
            .map_err(Refusal::from)
            .and_then(|()| self.committer.change_roster(force, enter));
        if let Err(refusal) = result {
            if may_be_named {
                // A commit that failed may still have reached a member, and a crash would bring its roster back.
                self.pool.dismiss(&handle, "it was not added");
            } else {
                self.pool.unlist(&handle);
            }
            return Err(refusal);
        }
        self.after_command(was_active);
        Ok(())
    }

    fn is_away(&self, member: &Member) -> bool {
        self.pool.readable_handle(member.seat).is_none()
    }

    /// For a member that is away, and has been found at `path`.
    fn rejoin(&self, member: &Member, path: &Path) -> AddOutcome {
        self.pool.take_online(member.id);
        self.pool.look_again(path);
        AddOutcome::Rejoins
    }

    fn refusal_for_retired(&self, member: &Member, path: &Path) -> Refusal {
        let roster = self.pool.roster();
        match roster.successor_member(member.seat) {
            Some(successor) => Refusal::BeingReplaced(text::path(path), self.pool.health().name(successor.id)),
            None => Refusal::GivenUp(text::path(path)),
        }
    }

    /// Takes back a member that was replaced or given up, and is still in the roster. Nothing has been deleted on it.
    /// What has been written to its successor since is then rebuilt onto it.
    pub(super) fn reinstate(&self, member: &Member, path: &Path, force: bool) -> Result<(), Refusal> {
        let was_active = self.meta.is_active();
        let handle = self.pool.attach_now(member, path).ok_or(Refusal::Changed)?;
        if !handle.is_online() {
            self.meta.bring_online(&handle)?;
        }
        self.committer.change_roster(force, |roster| {
            if roster.by_seat(member.seat) != Some(member) {
                return Err(Refusal::Changed);
            }
            roster.reinstate(member.seat);
            match roster.voters().count() {
                ..=MAX_MEMBERS => Ok(()),
                count => Err(PoolError::MemberCount(count).into()),
            }
        })?;
        self.sweeps.add([member.id]);
        self.after_command(was_active);
        Ok(())
    }

    /// With `--force` a command can have made the mount active, and then no member has been swept yet.
    pub(super) fn after_command(&self, was_active: bool) {
        self.meta.restore_reserve();
        if !was_active {
            self.sweeps.add_all();
        }
        self.scheduler.wake();
    }

    pub fn add(&self, path: &Path) -> Result<AddOutcome, Refusal> {
        let roster = self.pool.roster();
        let candidate = self.pool.look_at(path);
        let known = candidate.member(&self.pool);
        let is_given_up = |member: &Member| member.role == Role::Retired { successor: None };
        if let Some(member) = known.filter(|member| is_given_up(member) && self.meta.check_committable().is_ok()) {
            return self.reinstate(&member, path, false).map(|()| AddOutcome::Reinstated);
        }
        if let Some(member) = known.filter(|member| self.is_away(member)) {
            return Ok(self.rejoin(&member, path));
        }
        if let Some(member) = known.filter(|member| !member.votes()) {
            return Err(self.refusal_for_retired(&member, path));
        }
        self.meta.check_committable()?;
        self.check_not_awaited_at(path, None)?;
        if roster.voters().count() >= MAX_MEMBERS {
            return Err(PoolError::MemberCount(MAX_MEMBERS + 1).into());
        }
        self.bring_in(candidate, false, |roster, handle| {
            roster.insert(roster.members.len(), handle.id());
            Ok(())
        })?;
        Ok(AddOutcome::Started)
    }

    pub fn replace(&self, old: &[&Path], new: &Path, force: bool) -> Result<AddOutcome, Refusal> {
        let pool = &self.pool;
        pool.poll();
        let old = find_member(&self.pool, old)?;
        let roster = pool.roster();
        let candidate = pool.look_at(new);
        let known = candidate.member(pool);
        if known == Some(old) && self.is_away(&old) {
            return Ok(self.rejoin(&old, new));
        }
        self.check_quorum(force)?;
        // Going back to a disk that was replaced.
        if let Some(back) = known.filter(|member| !member.votes()) {
            let current = roster.successor(old.seat).unwrap_or(old.seat);
            if back != old && roster.successor(back.seat) != Some(current) {
                return Err(self.refusal_for_retired(&back, new));
            }
            note_cancelled(&self.meta, &roster, &[])?;
            return self.reinstate(&back, new, force).map(|()| AddOutcome::Reinstated);
        }
        let is_at_new = |member: &Member| pool.readable_handle(member.seat).is_some_and(|handle| handle.path == new);
        let is_successor = |member: &Member| roster.predecessors(member.seat).next().is_some();
        let successor = roster.successor_member(old.seat);
        // The same command again, while its rebuild is under way.
        if successor.is_some_and(is_at_new) || is_at_new(&old) && is_successor(&old) {
            return Ok(AddOutcome::Started);
        }
        if is_at_new(&old) && old.votes() {
            return Ok(AddOutcome::InPlace);
        }
        // A member that is being replaced already stands for its successor.
        let old = *successor.unwrap_or(&old);
        self.check_not_awaited_at(new, Some(old.id))?;
        self.take_over(old, candidate, force).map(|()| AddOutcome::Started)
    }

    /// An offline member's disk is expected back at its path, where it would hide whatever has been put there.
    pub fn check_not_awaited_at(&self, path: &Path, replaced: Option<MemberId>) -> Result<(), Refusal> {
        let is_awaited = |member: &Member| {
            Some(member.id) != replaced
                && self.pool.is_offline(member.id)
                && self.pool.health().last_path(member.id).as_deref() == Some(path)
        };
        if self.pool.roster().voters().any(is_awaited) { Err(Refusal::PathOfOffline(text::path(path))) } else { Ok(()) }
    }

    /// Does nothing but to the directory that is that spare.
    pub fn replace_with_spare(&self, old: Member, spare: MemberId, path: &Path) -> Result<(), Refusal> {
        self.check_quorum(false)?;
        let candidate = self.pool.look_at(path);
        if candidate.spare(&self.pool) != Some(spare) {
            return Err(Refusal::SpareGone);
        }
        let needed_bytes = self.column_bytes(&self.pool.roster(), &old)?;
        check_successor_room(text::path(path), candidate.free_bytes().unwrap_or(0), needed_bytes)?;
        self.take_over(old, candidate, false)
    }

    /// Makes the directory a member, and the successor of `old`.
    fn take_over(&self, old: Member, candidate: Candidate, force: bool) -> Result<(), Refusal> {
        let roster = self.pool.roster();
        note_cancelled(&self.meta, &roster, &[])?;
        if roster.members.len() >= 2 * MAX_MEMBERS || !old.votes() && roster.voters().count() >= MAX_MEMBERS {
            return Err(PoolError::MemberCount(roster.members.len() + 1).into());
        }
        let needed_bytes = self.column_bytes(&roster, &old)?;
        self.bring_in(candidate, force, |roster, handle| {
            check_successor_room(handle.name(), handle.space().free_bytes, needed_bytes)?;
            let at = roster.members.iter().position(|member| *member == old).ok_or(Refusal::Changed)?;
            let seat = roster.insert(at, handle.id());
            roster.retire(old.seat, Some(seat));
            Ok(())
        })
    }

    /// The size of the columns that `member` holds, or is taking over.
    pub(super) fn column_bytes(&self, roster: &Roster, member: &Member) -> Result<u64, MetaError> {
        let is_own = |&seat: &_| seat == member.seat || roster.successor(seat) == Some(member.seat);
        let segments = self.store.segments(|_, segment| segment.layout.seats.iter().any(is_own))?;
        segments
            .iter()
            .map(|(_, segment)| Ok(segment.stripes * Geometry::of(&segment.layout)?.stride_bytes() as u64))
            .sum()
    }

    pub fn remove(&self, names: &[&Path], force: bool) -> Result<(), Refusal> {
        let was_active = self.meta.is_active();
        let old = find_member(&self.pool, names)?;
        self.check_quorum(force)?;
        // One that is only too full for the metadata can be drained like any other.
        let is_online = self.pool.handle(old.id).is_some_and(|handle| handle.can_free());
        if !old.votes() || old.role == Role::Leaving && !force {
            return Ok(());
        }
        let change = |roster: &mut Roster| {
            let member = roster.members.iter_mut().find(|member| **member == old).ok_or(Refusal::Changed)?;
            member.role = Role::Leaving;
            let was_handing_over = Role::Retired { successor: Some(old.seat) };
            for predecessor in roster.members.iter_mut().filter(|member| member.role == was_handing_over) {
                predecessor.role = Role::Retired { successor: None };
            }
            if force {
                roster.retire(old.seat, None);
            }
            match roster.regular().count() {
                ..MIN_MEMBERS => Err(Refusal::TooFewLeft),
                _ => Ok(()),
            }
        };
        let mut after = Roster::clone(&self.pool.roster());
        change(&mut after)?;
        if !force || is_online {
            if !after.has_members_for_code() {
                return Err(Refusal::CodeNeedsMembers(after.code.clone(), members_needed(&after.code)));
            }
            self.room.check(&after, "without it, the pool".into())?;
        }
        // Last, so that --force is suggested only where it would finish.
        if !force && !is_online {
            return Err(Refusal::NotOnline(self.pool.health().name(old.id)));
        }
        note_cancelled(&self.meta, &self.pool.roster(), &[])?;
        self.committer.change_roster(force, change)?;
        self.after_command(was_active);
        Ok(())
    }
}
