//! Brings members online: at the mount, when they return, and when they are new.
//!
//! Commits count on an online member to have every page, and must not wait while one gets them. So:
//!
//! 1. The member's records are read. It is refused if it was written apart from this mount. If the rows that tell
//!    cannot be read, the join is *put off*: the member stays as it is, and is tried again later.
//! 2. It becomes *joining*. From now on it gets the pages of new commits, but has no vote.
//! 3. It is given any file that it lacks, and catches up on the pages that it missed.
//! 4. Between two commits it becomes online, and gets the current record.

use std::io;
use std::sync::Arc;

use super::catch_up::{Replica, is_joining};
use super::lineage;
use super::log;
use super::member_state::MemberCommitState;
use super::record::{COMMIT, CommitRecord, SLOT_BYTES, SLOTS};
use super::state::CommitState;
use crate::disk::{self, Access, Area, BLOCK_BYTES};
use crate::meta::error::MetaError;
use crate::meta::pages::{self, BlockFormat, ChecksumTree, PAGES, SUMS};
use crate::meta::{Meta, reserve_file};
use crate::pool::{Condition, MemberHandle, MemberId, Priority, Problem, wait_all};

const WRITTEN_APART: &str = "it was written to apart from this mount, and cannot be merged with it";
const WENT_AWAY: &str = "it went away";

/// Why a member does not begin to join.
enum NotJoining {
    Refused(String),
    PutOff,
}

impl Meta {
    /// The members that are newly attached, or were faulted or put off long enough ago to be tried again.
    pub(super) fn candidates_to_join(&self) -> Vec<Arc<MemberHandle>> {
        let roster = self.pool.roster();
        let mut handles: Vec<Arc<MemberHandle>> =
            roster.voters().filter_map(|member| self.pool.handle(member.id)).collect();
        handles.retain(|handle| can_begin_joining(handle.condition()));
        if !handles.is_empty() {
            let state = self.commit_state.lock();
            handles.retain(|handle| self.is_due_to_join(&state, handle));
        }
        handles
    }

    pub(super) fn is_due_to_join(&self, state: &CommitState, handle: &MemberHandle) -> bool {
        if handle.condition() == Condition::Attached && !state.retries.is_put_off(handle.id()) {
            return true;
        }
        state.retries.is_due(handle.id(), self.pool.uptime()) && !self.is_still_too_full(state, handle)
    }

    /// Such a member would only join to be left behind again. It is tried all the same if the pool needs its vote.
    fn is_still_too_full(&self, state: &CommitState, handle: &MemberHandle) -> bool {
        let own_bytes = match state.members.get(&handle.id()).and_then(MemberCommitState::record) {
            Some(own_record) => own_record.stored_bytes(),
            None => self.stored_bytes(),
        };
        let has_room = handle.space().free_bytes + own_bytes >= self.stored_bytes() + self.tuning.reserve_bytes / 2;
        handle.is_too_full() && !has_room && self.is_active() && self.pool.quorum().allows_writes()
    }

    /// Gives the metadata to a directory that is about to enter the roster.
    pub fn bring_online(&self, handle: &Arc<MemberHandle>) -> Result<(), MetaError> {
        let joined = self.join(std::slice::from_ref(handle));
        if !joined.is_empty() {
            return Ok(());
        }
        let is_put_off = self.commit_state.lock().retries.is_put_off(handle.id());
        Err(if is_put_off { MetaError::Unreadable } else { self.cannot_join(handle.id()) })
    }

    pub(super) fn cannot_join(&self, id: MemberId) -> MetaError {
        let why = self.pool.handle(id).and_then(|handle| handle.problem_text());
        MetaError::CannotJoin(self.pool.health().name(id), why.unwrap_or_else(|| WENT_AWAY.into()))
    }

    /// Returns those of `handles` that came online.
    pub(super) fn join(&self, handles: &[Arc<MemberHandle>]) -> Vec<Arc<MemberHandle>> {
        if handles.is_empty() {
            return Vec::new();
        }
        let mut joining = Vec::new();
        let mut behind = Vec::new();
        for (handle, member) in wait_all(handles.iter().map(MemberCommitState::read)) {
            if member.as_ref().is_err_and(disk::is_shortage) {
                continue;
            }
            match self.begin_join(&handle, member) {
                Ok(Replica::Current) => joining.push(handle),
                Ok(replica) => {
                    joining.push(handle.clone());
                    behind.push((handle, replica));
                }
                Err(NotJoining::Refused(why)) => handle.fail(Condition::Faulted, &why),
                Err(NotJoining::PutOff) => {}
            }
        }
        let log_bytes = self.tuning.log_bytes;
        run_on_joining(&joining, move |handle| prepare_files(handle, log_bytes));
        self.catch_up_or_turn_away(&mut behind);
        run_on_joining(behind.iter().map(|(handle, _)| handle), |handle| {
            pages::sync_file(handle, PAGES)?;
            pages::sync_file(handle, SUMS)
        });
        self.finish_join(joining, &behind)
    }

    /// Makes the member joining, or says why it cannot be.
    fn begin_join(&self, handle: &MemberHandle, member: io::Result<MemberCommitState>) -> Result<Replica, NotJoining> {
        let mut state = self.commit_state.lock();
        let was = handle.condition();
        let was_put_off = state.retries.is_put_off(handle.id());
        state.retries.note_attempt(handle.id(), was, self.pool.uptime());
        handle.forget_running_full();

        let member = member.map_err(|error| NotJoining::Refused(format!("cannot read its commit records: {error}")))?;
        match member.record().map_or(Ok(false), |own| self.is_written_apart(&state, own)) {
            Ok(false) => {}
            Ok(true) => return Err(NotJoining::Refused(WRITTEN_APART.into())),
            Err(error) => {
                if !was_put_off {
                    ::log::warn!("{}: {}: {error}", handle.name(), Problem::HistoryUnreadable);
                }
                handle.note_waiting(Problem::HistoryUnreadable);
                state.retries.put_off(handle.id());
                return Err(NotJoining::PutOff);
            }
        }
        // After a failed write, what the disk holds is anybody's guess.
        let is_trusted = was == Condition::Attached && member.has_whole_files();
        let replica = match member.record() {
            Some(own) if is_trusted && own.position >= state.published => Replica::Current,
            Some(own) if is_trusted => {
                Replica::Behind(ChecksumTree::new(BlockFormat::of(&self.pool), own.sums_root, own.page_count))
            }
            _ => Replica::Unknown,
        };
        state.members.insert(handle.id(), member);
        if !can_begin_joining(was) || !handle.advance(was, Condition::Joining) {
            return Err(NotJoining::Refused(WENT_AWAY.into()));
        }
        Ok(replica)
    }

    /// The rows are read from any member that has an intact copy, the one that wants to join included.
    fn is_written_apart(&self, state: &CommitState, theirs: &CommitRecord) -> Result<bool, MetaError> {
        let ours = &state.record;
        if !ours.follows(theirs) {
            return Ok(true);
        }
        // The rows are needed only for earlier epochs.
        let has_our_writer = theirs.position.epoch == ours.position.epoch && theirs.writer == ours.writer;
        if has_our_writer { Ok(false) } else { lineage::is_rival(&self.rows(), theirs) }
    }

    /// If catching up fails, none of `behind` is joining afterwards.
    fn catch_up_or_turn_away(&self, behind: &mut [(Arc<MemberHandle>, Replica)]) {
        let disturbances_before = self.pool.health().disturbances();
        let Err(error) = self.catch_up(behind) else { return };
        // The members that they were to copy from may have gone, which is no reason to fault these.
        let has_source = self.summary().copies.iter().any(|&seat| self.pool.readable_handle(seat).is_some());
        let may_have_lost_source = !has_source || self.pool.health().disturbances() != disturbances_before;
        for (handle, _) in behind.iter().filter(|(handle, _)| is_joining(handle)) {
            if may_have_lost_source {
                handle.postpone_joining();
            } else {
                handle.fail(Condition::Faulted, &format!("it cannot catch up: {error}"));
            }
        }
    }

    /// Brings online those of `handles` that are still joining, and returns them.
    fn finish_join(
        &self,
        mut handles: Vec<Arc<MemberHandle>>,
        behind: &[(Arc<MemberHandle>, Replica)],
    ) -> Vec<Arc<MemberHandle>> {
        // A commit that is under way has not counted on these members, and must not find them online.
        let mut state = self.commit_state.lock();
        handles.retain(|handle| handle.advance(Condition::Joining, Condition::Online));
        // Only now would a resizing ask them.
        self.reserve.forget_size();
        for (handle, replica) in behind {
            if matches!(replica, Replica::Behind(_)) {
                state.next_unverified_leaf.insert(handle.id(), 0);
            }
        }
        // Catching up has overwritten pages that their own records name, so they need the current one. A provisional
        // mount, or a staged commit, is about to write a record anyway.
        if self.is_active() && state.staged.is_none() {
            handles = state.write_record(&handles);
            self.update_summary(&state);
        }
        handles
    }
}

fn can_begin_joining(condition: Condition) -> bool {
    matches!(condition, Condition::Attached | Condition::Faulted)
}

/// Runs `task` on the I/O thread of each member that is still joining. One on which it fails stops joining.
fn run_on_joining<'a>(
    handles: impl IntoIterator<Item = &'a Arc<MemberHandle>>,
    task: impl Fn(&MemberHandle) -> io::Result<()> + Copy + Send + 'static,
) {
    let joining = handles.into_iter().filter(|handle| is_joining(handle));
    for (handle, result) in wait_all(joining.map(|handle| handle.submit_write(Priority::Foreground, task))) {
        if let Err(error) = result {
            handle.blame(&error);
        }
    }
}

/// Makes every file that a member needs, durably. Runs on the member's I/O thread.
fn prepare_files(handle: &MemberHandle, log_bytes: u64) -> io::Result<()> {
    const COMMIT_FILE_BYTES: u64 = (SLOTS * SLOT_BYTES) as u64;
    handle.confirm_present()?;
    reserve_file::spending(handle, || handle.disk()?.make_areas())?;
    let repaired_labels = reserve_file::spending(handle, || handle.restore_labels())?;
    handle.count_repairs(repaired_labels, "label");
    for name in [PAGES, SUMS] {
        handle.file(name, Access::Write)?;
    }
    let commit = handle.file(COMMIT, Access::Write)?;
    if commit.size()?.len < COMMIT_FILE_BYTES {
        commit.set_len(COMMIT_FILE_BYTES)?;
    }
    // There is nothing past the end. This finds out whether holes can be punched, which `df` has to know.
    handle.punch(&*commit, COMMIT_FILE_BYTES, BLOCK_BYTES as u64)?;
    handle.sync(&*commit)?;
    log::prepare(handle, log_bytes)?;
    reserve_file::spending(handle, || reserve_file::discard_if_hollow(handle))?;
    handle.disk()?.sync(Area::Meta)?;
    handle.disk()?.sync(Area::Top)
}

#[cfg(test)]
mod tests {
    use std::path::PathBuf;
    use std::time::Duration;

    use bytes::Bytes;

    use super::*;
    use crate::disk::sim::{Machine, World};
    use crate::meta::pages::PAGE_BYTES;
    use crate::meta::tables::Single;
    use crate::pool::{Pool, PoolOptions, Seat};
    use crate::tuning::Tuning;

    const MEMBERS: usize = 5;

    fn tuning() -> Tuning {
        Tuning { log_bytes: 64 << 10, reserve_bytes: 256 << 10, cache_bytes: 0, ..Tuning::default() }
    }

    fn paths() -> Vec<PathBuf> {
        (0..MEMBERS).map(World::path).collect()
    }

    /// A long row before those of the epochs gives them a page of their own.
    fn new_pool() -> Machine {
        let machine = Machine::new(0);
        for _ in 0..MEMBERS {
            machine.world().add_drive(4 << 20);
        }
        let pool = Pool::create(Arc::new(machine.clone()), &paths(), "xcode").unwrap();
        let long_row = Bytes::from(vec![0; PAGE_BYTES - 32]);
        Meta::create(pool, tuning(), |rows| rows.set(Single::Rebalance.key(), Some(long_row))).unwrap();
        machine
    }

    /// Ends the last mount, and starts one with only the drives that are `present`.
    fn mount(machine: &Machine, present: &[usize]) -> Result<Arc<Meta>, MetaError> {
        machine.world().kill();
        for drive in 0..MEMBERS {
            if present.contains(&drive) { machine.world().plug(drive) } else { machine.world().unplug(drive) }
        }
        Meta::open(Pool::open(Arc::new(machine.clone()), &paths(), PoolOptions::default()).unwrap(), tuning())
    }

    /// Corrupts every copy of the page, or undoes that.
    fn flip_page(machine: &Machine, page: u64) {
        for drive in &mut machine.world().drives {
            drive.corrupt(Area::Meta, "pages", page * PAGE_BYTES as u64, &[1]);
        }
    }

    /// Corrupts the page with the epochs' rows, and returns its number.
    fn hide_epochs(machine: &Machine, meta: &Meta) -> u64 {
        let hides_only_epochs = |&page: &u64| {
            flip_page(machine, page);
            let view = meta.rows().committed().reopen();
            let is_hit = view.is_ok_and(|view| {
                view.read(&Single::Health.key(), |_| ()).is_ok()
                    && view.read(&Single::Epochs.key().number(meta.epoch()), |_| ()).is_err()
            });
            if !is_hit {
                flip_page(machine, page);
            }
            is_hit
        };
        (0..meta.stored_bytes() / PAGE_BYTES as u64).find(hides_only_epochs).unwrap()
    }

    fn wait_and_take_in(machine: &Machine, meta: &Meta) {
        for _ in 0..2 {
            machine.world().clock += Duration::from_secs(61);
            meta.pool.poll();
            meta.take_in_members();
        }
    }

    fn first_member(meta: &Meta) -> Arc<MemberHandle> {
        meta.pool.readable_handle(Seat(0)).unwrap()
    }

    #[test]
    fn a_rival_is_not_overwritten_while_the_epochs_cannot_be_read() {
        let machine = new_pool();
        let copy = Machine::of(machine.world().clone());
        copy.world().rng.seed(1);
        mount(&copy, &[0, 1, 2, 3, 4]).unwrap();
        mount(&machine, &[1, 2, 3, 4]).unwrap();
        let meta = mount(&machine, &[1, 2, 3, 4]).unwrap();
        meta.commit_if(|_| true, || ()).unwrap();
        let page = hide_epochs(&machine, &meta);

        copy.world().kill();
        machine.world().drives[0] = copy.world().drives[0].clone();
        machine.world().plug(0);
        let writes = machine.world().drives[0].writes;
        wait_and_take_in(&machine, &meta);
        assert_eq!(machine.world().drives[0].writes, writes);
        assert_eq!(first_member(&meta).condition(), Condition::Attached);
        assert_eq!(first_member(&meta).problem(), Some(Problem::HistoryUnreadable));

        flip_page(&machine, page);
        wait_and_take_in(&machine, &meta);
        assert_eq!(first_member(&meta).problem_text().as_deref(), Some(WRITTEN_APART));
        assert_eq!(machine.world().drives[0].writes, writes);
    }

    #[test]
    fn a_member_of_the_mounts_own_epoch_joins_without_the_epochs() {
        let machine = new_pool();
        let meta = mount(&machine, &[0, 1, 2, 3, 4]).unwrap();
        machine.world().unplug(0);
        wait_and_take_in(&machine, &meta);
        meta.commit_if(|_| true, || ()).unwrap();
        hide_epochs(&machine, &meta);
        machine.world().plug(0);
        wait_and_take_in(&machine, &meta);
        assert!(first_member(&meta).is_online());
    }

    #[test]
    fn a_mount_opens_without_the_epochs_and_becomes_active_once_they_can_be_read() {
        let machine = new_pool();
        let earlier = mount(&machine, &[1, 2, 3, 4]).unwrap();
        let page = hide_epochs(&machine, &earlier);
        let meta = mount(&machine, &[0, 1, 2]).unwrap();
        wait_and_take_in(&machine, &meta);
        assert!(!meta.is_active());
        assert_eq!(first_member(&meta).condition(), Condition::Attached);

        flip_page(&machine, page);
        wait_and_take_in(&machine, &meta);
        assert!(meta.is_active() && first_member(&meta).is_online());
    }
}
