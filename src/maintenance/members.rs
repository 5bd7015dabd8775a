//! `add`, `replace` and `remove`. Each only changes the roster; the keeper then does what follows from it.

use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::{Maintenance, Refusal};
use crate::meta::MetaError;
use crate::pool::{Link, MAX_MEMBERS, MIN_MEMBERS, Member, PoolError, Role, Room, Roster};
use crate::store::Geometry;
use crate::text;

const MIN_ID_DIGITS: usize = 6;

/// What became of the directory that `add` or `replace` was given.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Admission {
    Started,
    /// The new directory is the member itself, so a scrub puts right whatever it lacks.
    InPlace,
    /// It is a member that was away, and is now watched at this path.
    Rejoins,
    /// It was being replaced or given up, and is a full member again.
    Reinstated,
}

impl Maintenance {
    /// `names` are the ways in which the user's word can be read: as typed, and as a path.
    fn find_member(&self, names: &[&Path]) -> Result<Member, Refusal> {
        let (pool, record) = (&self.fs.pool, self.fs.pool.health.record());
        let is_called = |member: &&Member, name: &[u8]| {
            record.members.get(&member.id).is_some_and(|history| history.last_path == name)
                || name.len() >= MIN_ID_DIGITS
                    && member.id.to_string().as_bytes().starts_with(&name.to_ascii_lowercase())
        };
        let roster = pool.roster();
        let called = roster
            .members
            .iter()
            .filter(|member| names.iter().any(|name| is_called(member, name.as_os_str().as_bytes())));
        // A path can have changed hands.
        let best = called.min_by_key(|member| (!member.votes(), pool.is_online(member.id)));
        best.copied()
            .ok_or_else(|| Refusal::NotAMember(names.first().map_or_else(String::new, |name| text::path(name))))
    }

    fn check_quorum(&self, force: bool) -> Result<(), Refusal> {
        match self.fs.meta.check_committable() {
            _ if self.fs.pool.is_read_only() => Err(MetaError::ReadOnly.into()),
            Err(MetaError::NoQuorum { .. } | MetaError::NoLog(_)) if force => Ok(()),
            Err(error @ (MetaError::NoQuorum { .. } | MetaError::NoLog(_))) => Err(Refusal::NeedsForce(error)),
            other => Ok(other?),
        }
    }

    /// Labels `path`, gives it the metadata, and lets `change` enter it.
    fn bring_in(
        &self,
        path: &Path,
        force: bool,
        change: impl FnOnce(&mut Roster, &Link) -> Result<(), Refusal>,
    ) -> Result<(), Refusal> {
        let (fs, was_active) = (&self.fs, self.fs.meta.is_active());
        let link: Arc<Link> = fs.pool.enlist(path)?;
        let mut may_be_named = false;
        let enter = |roster: &mut Roster| change(roster, &link).inspect(|()| may_be_named = true);
        let result = fs.meta.admit(&link).map_err(Refusal::from).and_then(|()| fs.change_roster(force, enter));
        // A commit that failed may still have reached a member, and a crash would bring its roster back.
        result.inspect_err(|_| {
            if may_be_named { fs.pool.dismiss(&link, "it was not added") } else { fs.pool.unlist(&link) }
        })?;
        self.after_command(was_active);
        Ok(())
    }

    /// Returns whether `member`, which has been found at `path`, was away.
    fn watch_if_away(&self, member: &Member, path: &Path) -> bool {
        let is_away = self.fs.pool.seated(member.seat).is_none();
        if is_away {
            self.fs.pool.watch(path.to_owned());
        }
        is_away
    }

    fn is_retired(&self, member: &Member, path: &Path) -> Refusal {
        let roster = self.fs.pool.roster();
        match roster.successor(member.seat).and_then(|seat| roster.by_seat(seat)) {
            Some(successor) => Refusal::BeingReplaced(text::path(path), self.fs.pool.health.name(successor.id)),
            None => Refusal::GivenUp(text::path(path)),
        }
    }

    /// Takes back a member that was replaced or given up, and is still in the roster. Nothing has been deleted on it.
    /// What has been written to its successor since is then rebuilt onto it.
    fn reinstate(&self, member: &Member, path: &Path, force: bool) -> Result<(), Refusal> {
        let fs = &self.fs;
        let was_active = fs.meta.is_active();
        let link = fs.pool.attach_now(member, path).ok_or(Refusal::Changed)?;
        if !link.is_online() {
            fs.meta.admit(&link)?;
        }
        fs.change_roster(force, |roster| {
            if roster.by_seat(member.seat) != Some(member) {
                return Err(Refusal::Changed);
            }
            roster.reinstate(member.seat);
            match roster.voters().count() {
                ..=MAX_MEMBERS => Ok(()),
                count => Err(PoolError::MemberCount(count).into()),
            }
        })?;
        self.to_sweep.lock().insert(member.id);
        self.after_command(was_active);
        Ok(())
    }

    fn after_command(&self, was_active: bool) {
        self.fs.meta.restore_reserve();
        if !was_active {
            self.to_sweep.lock().extend(self.fs.pool.links().iter().map(|link| link.id()));
        }
        self.bell.ring();
    }

    pub fn add(&self, path: &Path) -> Result<Admission, Refusal> {
        let _commanding = self.commanding.lock();
        let roster = self.fs.pool.roster();
        let known = self.fs.pool.member_at(path);
        let is_given_up = |member: &Member| member.role == Role::Retired { successor: None };
        if let Some(member) = known.filter(|member| is_given_up(member) && self.fs.meta.check_committable().is_ok()) {
            return self.reinstate(&member, path, false).map(|()| Admission::Reinstated);
        }
        if known.is_some_and(|member| self.watch_if_away(&member, path)) {
            return Ok(Admission::Rejoins);
        }
        if let Some(member) = known.filter(|member| !member.votes()) {
            return Err(self.is_retired(&member, path));
        }
        self.fs.meta.check_committable()?;
        if roster.voters().count() >= MAX_MEMBERS {
            return Err(PoolError::MemberCount(MAX_MEMBERS + 1).into());
        }
        self.bring_in(path, false, |roster, link| {
            roster.insert(roster.members.len(), link.id());
            Ok(())
        })?;
        Ok(Admission::Started)
    }

    pub fn replace(&self, old: &[&Path], new: &Path, force: bool) -> Result<Admission, Refusal> {
        let (_commanding, pool) = (self.commanding.lock(), &self.fs.pool);
        pool.poll();
        let (old, roster) = (self.find_member(old)?, pool.roster());
        let known = pool.member_at(new);
        if known == Some(old) && self.watch_if_away(&old, new) {
            return Ok(Admission::Rejoins);
        }
        self.check_quorum(force)?;
        if let Some(back) = known.filter(|member| !member.votes()) {
            let current = roster.successor(old.seat).unwrap_or(old.seat);
            if back != old && roster.successor(back.seat) != Some(current) {
                return Err(self.is_retired(&back, new));
            }
            return self.reinstate(&back, new, force).map(|()| Admission::Reinstated);
        }
        let is_at_new = |member: &Member| pool.seated(member.seat).is_some_and(|link| link.path == new);
        let is_successor =
            |member: &Member| roster.members.iter().any(|other| roster.successor(other.seat) == Some(member.seat));
        let successor = roster.successor(old.seat).and_then(|seat| roster.by_seat(seat));
        if successor.is_some_and(is_at_new) || is_at_new(&old) && is_successor(&old) {
            return Ok(Admission::Started);
        }
        if is_at_new(&old) && old.votes() {
            return Ok(Admission::InPlace);
        }
        let old = *successor.unwrap_or(&old);
        if roster.members.len() >= 2 * MAX_MEMBERS || !old.votes() && roster.voters().count() >= MAX_MEMBERS {
            return Err(PoolError::MemberCount(roster.members.len() + 1).into());
        }
        let needed_bytes = self.column_bytes(&roster, &old)?;
        self.bring_in(new, force, |roster, link| {
            let advice = "use a larger disk, or `xcodefs add` this one and `xcodefs remove` the old one";
            let room_bytes = link.space().free_bytes;
            if room_bytes < needed_bytes {
                return Err(Refusal::NoRoom { what: link.name(), room_bytes, needed_bytes, advice });
            }
            let at = roster.members.iter().position(|member| *member == old).ok_or(Refusal::Changed)?;
            let seat = roster.insert(at, link.id());
            roster.retire(old.seat, Some(seat));
            Ok(())
        })?;
        Ok(Admission::Started)
    }

    /// The size of the columns that `member` holds, or is taking over.
    fn column_bytes(&self, roster: &Roster, member: &Member) -> Result<u64, MetaError> {
        let is_own = |&seat: &_| seat == member.seat || roster.successor(seat) == Some(member.seat);
        let segments = self.fs.store.segments(|_, segment| segment.layout.seats.iter().any(is_own))?;
        segments
            .iter()
            .map(|(_, segment)| Ok(segment.stripes * Geometry::of(&segment.layout)?.stride_bytes() as u64))
            .sum()
    }

    pub fn remove(&self, names: &[&Path], force: bool) -> Result<(), Refusal> {
        let (_commanding, fs, was_active) = (self.commanding.lock(), &self.fs, self.fs.meta.is_active());
        let old = self.find_member(names)?;
        self.check_quorum(force)?;
        // One that is only too full for the metadata can be drained like any other.
        let is_online = fs.pool.link(old.id).is_some_and(|link| link.can_shrink());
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
            match roster.active().count() {
                ..MIN_MEMBERS => Err(Refusal::TooFewLeft),
                _ => Ok(()),
            }
        };
        let mut after = Roster::clone(&fs.pool.roster());
        change(&mut after)?;
        if !force || is_online {
            if let Some(code) = after.fixed_code().filter(|code| code.columns() > after.active().count()) {
                return Err(Refusal::CodeNeedsMembers(code.name().to_owned(), code.columns()));
            }
            self.check_room(&after, "without it, the pool", "delete files or add a member first")?;
        }
        // Last, so that --force is suggested only where it would finish.
        if !force && !is_online {
            return Err(Refusal::NotOnline(fs.pool.health.name(old.id)));
        }
        fs.change_roster(force, change)?;
        self.after_command(was_active);
        Ok(())
    }

    /// Refuses unless all the data would fit if it were written afresh under `roster`.
    pub(super) fn check_room(&self, roster: &Roster, what: &str, advice: &'static str) -> Result<(), Refusal> {
        let store = &self.fs.store;
        if self.fs.meta.is_active() {
            self.fs.commit_and_free()?;
            store.shorten_runway();
        }
        store.measure_space();
        let mut rooms: Vec<Room> = store.rooms(roster);
        let mut needed_bytes = 0;
        for (id, segment) in store.segments(|_, _| true)? {
            let column_bytes = store.column_bytes_of(id, &segment)?;
            for room in rooms.iter_mut().filter(|room| segment.layout.seats.contains(&room.seat)) {
                room.bytes += column_bytes;
            }
            needed_bytes += segment.live_bytes;
        }
        let room_bytes = store.capacity_for_files(roster, &rooms);
        if needed_bytes > room_bytes {
            Err(Refusal::NoRoom { what: what.to_owned(), room_bytes, needed_bytes, advice })
        } else {
            Ok(())
        }
    }
}
