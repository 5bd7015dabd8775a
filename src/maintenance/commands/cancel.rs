//! `cancel`. It gives the pool the members and the code that it had before, and the jobs undo what has to be undone.
//!
//! | cancelled | the roster | what follows |
//! |---|---|---|
//! | a replace whose old member works | goes back to that | what the new one has got is rebuilt on the old |
//! | a replace whose old member does not | has that again, out of service | the new one is drained, as by `remove` |
//! | a remove | has the member as a regular one | nothing |
//! | a rebalance | has the code from before | what has become less protected is converted back |

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::members::MemberCommands;
use super::rebalance::RebalanceCommand;
use super::refusal::Refusal;
use super::room::RoomCheck;
use crate::fs::{Committer, Fs};
use crate::maintenance::jobs::{cancelled_members, is_rebalancing, note_cancelled};
use crate::maintenance::progress::Job;
use crate::meta::{Meta, MetaError};
use crate::pool::{EventKind, Member, MemberId, Pool, Role, Roster};
use crate::store::Store;

/// By the command that has started it. The names are part of the protocol.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Cancellable {
    Replace,
    Remove,
    Rebalance,
}

impl Cancellable {
    pub const ALL: [Cancellable; 3] = [Cancellable::Replace, Cancellable::Remove, Cancellable::Rebalance];

    pub fn name(self) -> &'static str {
        match self {
            Cancellable::Replace => "replace",
            Cancellable::Remove => "remove",
            Cancellable::Rebalance => "rebalance",
        }
    }
}

/// The new members of the replaces that are under way. Seats only rise, so one that is taking over from a later seat is
/// an old member that the pool is going back to, unless it is still taking over from an earlier one too.
fn newcomers(roster: &Roster, cancelled: &[MemberId]) -> Vec<Member> {
    let is_new = |member: &&Member| {
        let olds = || roster.predecessors(member.seat);
        olds().any(|old| old.seat < member.seat)
            && !olds().any(|old| old.seat > member.seat && cancelled.contains(&old.id))
    };
    roster.voters().filter(is_new).copied().collect()
}

fn being_removed(roster: &Roster, cancelled: &[MemberId]) -> Vec<Member> {
    let is_removed = |member: &&Member| Job::for_role(member.role) == Some(Job::Remove);
    roster.members.iter().filter(is_removed).filter(|member| !cancelled.contains(&member.id)).copied().collect()
}

fn set_role(roster: &mut Roster, id: MemberId, role: Role) {
    roster.members.iter_mut().filter(|member| member.id == id).for_each(|member| member.role = role);
}

pub struct CancelCommand {
    pool: Arc<Pool>,
    meta: Arc<Meta>,
    store: Arc<Store>,
    committer: Arc<Committer>,
    room: RoomCheck,
    members: Arc<MemberCommands>,
    rebalance: Arc<RebalanceCommand>,
}

impl CancelCommand {
    pub fn new(fs: &Fs, members: &Arc<MemberCommands>, rebalance: &Arc<RebalanceCommand>) -> CancelCommand {
        CancelCommand {
            pool: fs.pool().clone(),
            meta: fs.meta().clone(),
            store: fs.store().clone(),
            committer: fs.committer().clone(),
            room: RoomCheck::new(fs),
            members: members.clone(),
            rebalance: rebalance.clone(),
        }
    }

    /// Without `only`, just one kind may be under way. Returns the kind.
    pub fn cancel(&self, only: Option<Cancellable>) -> Result<Cancellable, Refusal> {
        self.pool.poll();
        self.meta.check_committable()?;
        let roster = self.pool.roster();
        let cancelled = cancelled_members(&self.meta)?;
        let newcomers = newcomers(&roster, &cancelled);
        let removed = being_removed(&roster, &cancelled);
        let is_under_way = |kind: &Cancellable| match kind {
            Cancellable::Replace => !newcomers.is_empty(),
            Cancellable::Remove => !removed.is_empty(),
            Cancellable::Rebalance => is_rebalancing(&self.meta),
        };
        let is_meant = |kind: &Cancellable| only.is_none_or(|only| only == *kind);
        let kinds: Vec<Cancellable> = Cancellable::ALL.into_iter().filter(is_meant).filter(is_under_way).collect();
        let is_being_undone =
            roster.members.iter().any(|member| member.role != Role::Regular && cancelled.contains(&member.id));
        match kinds[..] {
            [] if is_being_undone && is_meant(&Cancellable::Replace) => return Ok(Cancellable::Replace),
            [] => return Err(Refusal::NothingToCancel(only.map_or("replace, remove or rebalance", Cancellable::name))),
            [Cancellable::Replace] => newcomers.iter().try_for_each(|new| self.cancel_replace(new))?,
            [Cancellable::Remove] => removed.iter().try_for_each(|member| self.cancel_remove(member))?,
            [Cancellable::Rebalance] => {
                self.rebalance.cancel()?;
                self.pool.health().event(EventKind::JobCancelled, None, "the rebalance was cancelled".into());
            }
            _ => {
                return Err(Refusal::SeveralToCancel(
                    kinds.iter().map(|kind| kind.name()).collect::<Vec<_>>().join(", "),
                ));
            }
        }
        Ok(kinds[0])
    }

    /// Takes a retired member back into service if it works. False if it does not.
    fn try_reinstate(&self, member: &Member) -> Result<bool, Refusal> {
        let handle = self.pool.readable_handle(member.seat).filter(|handle| handle.problem().is_none());
        handle.map_or(Ok(false), |handle| self.members.reinstate(member, &handle.path, false).map(|()| true))
    }

    fn cancel_replace(&self, new: &Member) -> Result<(), Refusal> {
        let roster = self.pool.roster();
        let cancelled = cancelled_members(&self.meta)?;
        let mut olds: Vec<Member> = roster.predecessors(new.seat).copied().collect();
        olds.sort_by_key(|old| (cancelled.contains(&old.id), self.pool.readable_handle(old.seat).is_none(), old.seat));
        let (old, others) = olds.split_first().ok_or(Refusal::Changed)?;
        if let Some(handle) = self.pool.readable_handle(old.seat).filter(|handle| handle.problem().is_none()) {
            // What has been accepted gets its stripes first.
            self.committer.commit()?;
            self.room.check_going_back(&roster, &handle, old.seat, self.members.column_bytes(&roster, new)?)?;
        }
        note_cancelled(&self.meta, &roster, &[new.id])?;
        if !self.try_reinstate(old)? {
            self.drain_newcomer(&roster, (old, others), new)?;
        }
        // Those that came in between, and were replaced in their turn.
        let later = others.iter().filter(|other| other.seat > old.seat && !cancelled.contains(&other.id));
        note_cancelled(&self.meta, &self.pool.roster(), &later.map(|other| other.id).collect::<Vec<_>>())?;
        let health = self.pool.health();
        let message = format!("replacing {} with {} was cancelled", health.name(old.id), health.name(new.id));
        health.event(EventKind::JobCancelled, Some(old.id), message);
        Ok(())
    }

    /// The old member cannot take the columns back, and those of new data must not simply be dropped.
    fn drain_newcomer(
        &self,
        roster: &Roster,
        (old, others): (&Member, &[Member]),
        new: &Member,
    ) -> Result<(), Refusal> {
        let given_up = Role::Retired { successor: None };
        let mut at_last = roster.clone();
        set_role(&mut at_last, old.id, Role::Regular);
        others.iter().chain([new]).for_each(|member| set_role(&mut at_last, member.id, given_up));
        self.check_writable_under(&at_last, old)?;
        let geometry = self.store.space().geometry_under(&at_last);
        if geometry.is_ok_and(|geometry| geometry.code.tolerance() < roster.tolerance()) {
            let why = "the others are too few to protect what the new member has got".into();
            return Err(Refusal::CannotGoBack(self.pool.health().name(old.id), why));
        }
        self.room.check(&at_last, "without the new member, the pool".into())?;
        let mut next = at_last;
        if self.pool.is_online(new.id) {
            set_role(&mut next, new.id, Role::Leaving);
        }
        self.commit_roster(roster, next)
    }

    fn cancel_remove(&self, member: &Member) -> Result<(), Refusal> {
        if member.votes() || !self.try_reinstate(member)? {
            let roster = self.pool.roster();
            let mut next = Roster::clone(&roster);
            set_role(&mut next, roster.by_id(member.id).ok_or(Refusal::Changed)?.id, Role::Regular);
            if !member.votes() {
                self.check_writable_under(&next, member)?;
            }
            self.commit_roster(&roster, next)?;
        }
        let message = format!("removing {} was cancelled", self.pool.health().name(member.id));
        self.pool.health().event(EventKind::JobCancelled, Some(member.id), message);
        Ok(())
    }

    /// `roster` has the `absent` member again.
    fn check_writable_under(&self, roster: &Roster, absent: &Member) -> Result<(), Refusal> {
        let quorum = roster.quorum(|id| self.pool.is_online(id));
        if quorum.allows_writes() && roster.is_valid() {
            return Ok(());
        }
        let why = format!("the pool could not be written: {}", MetaError::from(quorum));
        Err(Refusal::CannotGoBack(self.pool.health().name(absent.id), why))
    }

    fn commit_roster(&self, planned_on: &Roster, next: Roster) -> Result<(), Refusal> {
        self.committer.change_roster(false, |roster| {
            if roster != planned_on || !next.is_valid() {
                return Err(Refusal::Changed);
            }
            *roster = next;
            Ok(())
        })?;
        self.members.after_command(true);
        Ok(())
    }
}
