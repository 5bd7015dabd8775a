//! `offline` and `online`.
//!
//! The pool knows in memory who is offline, since `online` has to work when nothing can be committed. The row
//! [`Single::Offline`] follows that. A later mount goes by the row only once it is active, and only where `offline` would
//! not be refused then. So a mount that cannot write, and the commands without a mount, read all that they are given.

use std::collections::BTreeSet;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::names::find_member;
use super::refusal::Refusal;
use crate::fs::{Committer, Fs};
use crate::maintenance::stopping::Stopping;
use crate::meta::{Meta, MetaError, Row, Single};
use crate::pool::{EventKind, Member, MemberHandle, MemberId, Pool, Problem, Role, Roster};
use crate::store::Store;
use crate::text;

/// A member that is taken online has to be found within this time. Catching up may take any.
const APPEARS_WITHIN: Duration = Duration::from_secs(4);

#[derive(Clone, Copy, Debug)]
pub struct TakenOnline {
    pub id: MemberId,
    was_offline: bool,
}

#[derive(Default)]
struct Marks {
    /// What the row has. `None` until the mount has gone by it.
    saved: Option<Vec<MemberId>>,
    /// Those that were taken online before that.
    overruled: BTreeSet<MemberId>,
}

pub struct OfflineCommands {
    pool: Arc<Pool>,
    meta: Arc<Meta>,
    store: Arc<Store>,
    committer: Arc<Committer>,
    /// It is held while rows are read and changed, and never for a commit.
    marks: Mutex<Marks>,
}

impl OfflineCommands {
    pub fn new(fs: &Fs) -> OfflineCommands {
        OfflineCommands {
            pool: fs.pool().clone(),
            meta: fs.meta().clone(),
            store: fs.store().clone(),
            committer: fs.committer().clone(),
            marks: Mutex::default(),
        }
    }

    /// Returns when the daemon has no descriptor of the member left.
    pub fn take_offline(&self, names: &[&Path]) -> Result<(), Refusal> {
        self.pool.poll();
        let member = find_member(&self.pool, names)?;
        let handle = self.pool.handle(member.id);
        if !self.pool.is_offline(member.id) {
            // What has been accepted gets its stripes first, since it may not fit without this member.
            self.commit_if_possible()?;
            self.check_dispensable(&member)?;
            self.pool.take_offline(member.id);
            let message = format!("{} was taken offline", self.pool.health().name(member.id));
            self.pool.health().event(EventKind::MemberOffline, Some(member.id), message);
        }
        self.make_durable();
        self.pool.handle(member.id).or(handle).map_or(Ok(()), |handle| self.await_closing(&handle))
    }

    /// `names` may have the path at which the member is now. It joins by itself once it is found.
    pub fn take_online(&self, names: &[&Path]) -> Result<TakenOnline, Refusal> {
        let mut paths = names.iter().filter(|name| name.is_absolute());
        let found = paths.find_map(|&path| Some((self.pool.look_at(path).member(&self.pool)?, Some(path.to_owned()))));
        let (member, path) = match found {
            Some(found) => found,
            None => match find_member(&self.pool, names) {
                Err(Refusal::NotAMember(name)) => return Err(Refusal::NotTakenBack(name)),
                found => found.map(|member| (member, self.pool.health().last_path(member.id)))?,
            },
        };
        self.marks.lock().overruled.insert(member.id);
        let was_offline = self.pool.take_online(member.id);
        if let Some(path) = path.filter(|_| self.pool.readable_handle(member.seat).is_none()) {
            self.pool.look_again(&path);
        }
        self.make_durable();
        Ok(TakenOnline { id: member.id, was_offline })
    }

    /// For a member that has not been found after all. Otherwise a spare would take its place.
    pub fn leave_offline(&self, taken: TakenOnline) {
        if taken.was_offline && self.pool.handle(taken.id).is_none() && self.pool.roster().by_id(taken.id).is_some() {
            self.pool.take_offline(taken.id);
            self.make_durable();
        }
    }

    /// Fails if the member stays away, or faulted. One that is only to be read has nothing to catch up on.
    pub fn await_joining(&self, id: MemberId, stopping: &Stopping) -> Result<(), Refusal> {
        let mut seen_at = Instant::now();
        loop {
            self.pool.poll();
            let handle = self.pool.handle(id);
            if let Some(handle) = handle.as_ref().filter(|handle| handle.problem().is_none()) {
                let votes = self.pool.roster().by_id(id).is_some_and(Member::votes);
                if handle.is_online() || !votes || !self.meta.may_write() {
                    return Ok(());
                }
                seen_at = Instant::now();
            }
            if seen_at.elapsed() > APPEARS_WITHIN || stopping.is_set() {
                let name = self.pool.health().name(id);
                let at_path = || self.pool.unused_paths().into_iter().find(|(path, _)| text::path(path) == name);
                let problem = handle.and_then(|handle| handle.problem()).or_else(|| Some(at_path()?.1));
                return Err(Refusal::StillAway(name.clone(), problem.unwrap_or(Problem::NotFound)));
            }
            std::thread::sleep(Duration::from_millis(50));
        }
    }

    fn commit_if_possible(&self) -> Result<(), Refusal> {
        if self.meta.check_committable().is_ok() { Ok(self.committer.commit()?) } else { Ok(()) }
    }

    /// The command has taken effect in any case, and the background work tries again.
    pub fn make_durable(&self) {
        if let Err(error) = self.keep_row_in_step().map_err(Refusal::from).and_then(|()| self.commit_if_possible()) {
            log::warn!("cannot record yet which members are offline: {error}");
        }
    }

    fn check_dispensable(&self, member: &Member) -> Result<(), Refusal> {
        if self.pool.readable_handle(member.seat).is_none() {
            return Ok(());
        }
        let name = self.pool.health().name(member.id);
        let has_copy = |&seat: &_| seat != member.seat && self.pool.readable_handle(seat).is_some();
        if !self.store.redundancy().can_do_without(member.seat)? || !self.meta.summary().copies.iter().any(has_copy) {
            return Err(Refusal::NeededForReading(name));
        }
        if self.pool.is_read_only() || !member.votes() {
            return Ok(());
        }
        let roster = self.pool.roster();
        let is_usable =
            |handle: Arc<MemberHandle>| if self.meta.is_active() { handle.is_online() } else { handle.is_sound() };
        let stays = |id| id != member.id && self.pool.handle(id).is_some_and(is_usable);
        let rest = roster.quorum(stays);
        // One that is faulted adds nothing to the quorum.
        if !rest.allows_writes() && self.pool.handle(member.id).is_some_and(|handle| handle.is_sound()) {
            return Err(Refusal::NeededForWriting(name, format!("it needs {} members online", rest.needed())));
        }
        let mut without = Roster::clone(&roster);
        without.members.iter_mut().filter(|other| other.id == member.id).for_each(|own| own.role = Role::Leaving);
        match self.store.space().geometry_under(&without) {
            Err(error) if self.store.space().current_geometry().is_ok() => {
                Err(Refusal::NeededForWriting(name, format!("on the others, {error}")))
            }
            _ => Ok(()),
        }
    }

    fn await_closing(&self, handle: &MemberHandle) -> Result<(), Refusal> {
        let deadline = Instant::now() + self.pool.options().io_timeout;
        loop {
            self.pool.poll();
            // In the simulator, a job closes its files only when it is given its next step.
            if handle.is_closed() || !self.pool.has_threads() {
                return Ok(());
            }
            if Instant::now() >= deadline {
                return Err(Refusal::StillInUse(handle.name()));
            }
            std::thread::sleep(Duration::from_millis(10));
        }
    }

    /// Goes by the row when the mount has become active, and from then on keeps it up to date.
    pub fn keep_row_in_step(&self) -> Result<(), MetaError> {
        if self.meta.check_committable().is_err() {
            return Ok(());
        }
        let mut marks = self.marks.lock();
        if marks.saved.is_none() {
            let saved: Vec<MemberId> = self.meta.read(|rows| rows.get_or_default(&Single::Offline.key()))?;
            let roster = self.pool.roster();
            for member in saved.iter().filter(|id| !marks.overruled.contains(id)).filter_map(|&id| roster.by_id(id)) {
                match self.check_dispensable(member) {
                    Ok(()) => self.pool.take_offline(member.id),
                    Err(_) => log::warn!(
                        "{} was offline, and is in service again, since the pool needs it",
                        self.pool.health().name(member.id)
                    ),
                }
            }
            marks.saved = Some(saved);
        }
        let offline = self.pool.offline_members();
        if marks.saved.as_ref() != Some(&offline) {
            self.meta.change(|rows| {
                rows.set(Single::Offline.key(), (!offline.is_empty()).then(|| offline.encode()));
                Ok::<(), MetaError>(())
            })?;
            marks.saved = Some(offline);
        }
        Ok(())
    }
}
