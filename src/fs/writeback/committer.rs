//! Makes users' operations durable: `fsync`, commits, and the end of a mount.
//!
//! What is still inline at a commit is copied to every member, which costs several times what a stripe does. So a
//! commit first packs what it can, while the [`Backlog`] holds the writers. Only if too much is left after that, or
//! the roster changes, does it stop all operations at the *gate*.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

use parking_lot::{Mutex, RwLock, RwLockWriteGuard};

use super::backlog::Backlog;
use super::packer::Packer;
use crate::disk::Buffer;
use crate::fs::error::{FsError, Result};
use crate::fs::layers::Layers;
use crate::fs::map;
use crate::meta::{Committed, Floor, Logged, Meta, MetaError, Rows};
use crate::pool::{Pool, Roster};
use crate::store::Store;
use crate::wakeup::Wakeup;

/// A large commit's pages pass through the heap, which would keep tens of MiB for them beside the streams' buffers.
fn trim_heap() {
    #[cfg(target_env = "gnu")]
    // SAFETY: it only releases memory that is free.
    unsafe {
        libc::malloc_trim(0)
    };
}

pub struct Committer {
    pool: Arc<Pool>,
    meta: Arc<Meta>,
    store: Arc<Store>,
    packer: Arc<Packer>,
    backlog: Arc<Backlog>,
    /// Held for a whole `fsync`. Those that wait for it are all served by the next, and hold no writers meanwhile.
    syncing: Mutex<()>,
    /// Held for a whole commit, so that whoever has waited for it can see whether it still needs one.
    committing: Mutex<()>,
    /// Users' operations share it. A commit that needs it holds it from its last packing until it has taken the changed
    /// rows, or to its end if it changes the roster or ends writing.
    gate: RwLock<()>,
    /// The number of the last operation that a user made.
    last_user_operation: AtomicU64,
    is_closed: AtomicBool,
    flusher: Wakeup,
}

impl Committer {
    pub(in crate::fs) fn new(layers: &Layers, packer: &Arc<Packer>, backlog: &Arc<Backlog>) -> Committer {
        Committer {
            pool: layers.pool.clone(),
            meta: layers.meta.clone(),
            store: layers.store.clone(),
            packer: packer.clone(),
            backlog: backlog.clone(),
            syncing: Mutex::new(()),
            committing: Mutex::new(()),
            gate: RwLock::new(()),
            last_user_operation: AtomicU64::new(0),
            is_closed: AtomicBool::new(false),
            flusher: Wakeup::default(),
        }
    }

    /// Is woken when there is enough to pack or to commit.
    pub fn flusher_wakeup(&self) -> &Wakeup {
        &self.flusher
    }

    /// Runs an operation that has been admitted. The next `fsync` makes it durable.
    pub(in crate::fs) fn run_for_user<T>(&self, operation: impl Fn(&mut Rows) -> Result<T>) -> Result<T> {
        let _gate = self.gate.read();
        if self.is_closed.load(Ordering::Acquire) {
            return Err(MetaError::ReadOnly.into());
        }
        let (result, has_work) = self.meta.with_rows(|rows| {
            let result = rows.atomically(&operation)?;
            self.last_user_operation.store(rows.operations(), Ordering::Release);
            let has_work = rows.inline_bytes() >= self.packer.threshold_bytes() || self.exceeds_limits(rows, 1);
            Ok::<_, FsError>((result, has_work))
        })?;
        if has_work {
            self.flusher.wake();
        }
        Ok(result)
    }

    pub(in crate::fs) fn is_closed(&self) -> bool {
        self.is_closed.load(Ordering::Acquire)
    }

    /// Whether the changes are `times` as many as make a commit worth starting, in rows, in pages or in bytes.
    fn exceeds_limits(&self, rows: &Rows, times: usize) -> bool {
        let tuning = self.meta.tuning();
        rows.changed_rows() >= times * tuning.dirty_rows
            || rows.footprint().pages() >= times * tuning.dirty_pages
            || rows.footprint().bytes() >= times as u64 * tuning.dirty_bytes / 8
    }

    /// Whether a commit is worth starting without waiting for its time.
    pub fn is_commit_large(&self) -> bool {
        self.exceeds_limits(&self.meta.rows(), 1)
    }

    /// Whether nothing more may be changed before a commit.
    pub(in crate::fs) fn has_too_many_changes(&self) -> bool {
        self.exceeds_limits(&self.meta.rows(), 2)
    }

    /// Whether users have changed something that a crash would undo.
    pub fn has_unsynced_changes(&self) -> bool {
        !self.meta.is_durable(self.last_user_operation())
    }

    /// It rises whenever users change something.
    pub fn last_user_operation(&self) -> u64 {
        self.last_user_operation.load(Ordering::Acquire)
    }

    /// Makes every operation so far durable.
    pub fn sync(&self) -> Result<()> {
        let operations = self.last_user_operation();
        let is_durable = || self.meta.is_durable(operations);
        if is_durable() {
            return Ok(());
        }
        self.meta.check_writable()?;
        let _syncing = self.syncing.lock();
        // The log is closed during a commit, and that may do the work.
        drop(self.committing.lock());
        if is_durable() {
            return Ok(());
        }
        let hold = self.backlog.hold();
        self.pack_before_logging();
        if self.meta.log(operations, || drop(hold))? == Logged::NeedsCommit {
            self.commit_unless(is_durable)?;
        }
        if is_durable() { Ok(()) } else { Err(self.too_few_members()) }
    }

    /// Much data is cheaper to write once as stripes than to the log first. And after a crash, what is in the log has
    /// to be committed from the commit reserve, in pages of up to twice its size.
    fn pack_before_logging(&self) {
        let tuning = self.meta.tuning();
        let most_bytes = (tuning.log_bytes / 2).min(tuning.reserve_bytes * 3 / 8);
        let is_much = self.meta.rows().inline_bytes() > most_bytes;
        // If packing fails, the log may still do.
        if is_much && self.packer.pack_all().is_err() {
            let inline_bytes = self.meta.rows().inline_bytes().min(tuning.log_bytes);
            self.meta.reserve_for_commit(2 * inline_bytes, Floor::Moving);
        }
    }

    /// A bare majority can commit, but is too few copies for that to count as durable.
    fn too_few_members(&self) -> FsError {
        MetaError::from(self.pool.quorum()).into()
    }

    pub fn commit(&self) -> Result<()> {
        self.commit_unless(|| false)
    }

    /// `is_needless` is asked after the wait for any commit that is under way.
    pub(in crate::fs) fn commit_unless(&self, is_needless: impl Fn() -> bool) -> Result<()> {
        let _committing = self.committing.lock();
        if is_needless() {
            return Ok(());
        }
        self.meta.check_committable()?;
        let mut hold = Some(self.backlog.hold());
        let is_packed = self.packer.pack_all().is_ok();
        let is_large = self.is_commit_large();
        if is_large {
            Buffer::release_spare();
        }
        let stripe_bytes = self.store.space().expected_geometry().map_or(0, |geometry| geometry.stripe_bytes());
        let is_ready = |rows: &mut Rows| self.cut_if_it_fits(rows, stripe_bytes);
        if !is_packed || self.meta.commit_if(is_ready, || hold = None)? == Committed::No {
            let gate = self.shut_gate()?;
            self.meta.commit_if(|_| true, || drop((gate, hold)))?;
        }
        if is_large {
            trim_heap();
        }
        Ok(())
    }

    /// Gives back the memory that a busy time has needed.
    pub fn release_memory(&self) {
        Buffer::release_spare();
        trim_heap();
    }

    /// Readies the inline rows for a commit, unless the writes that passed the hold have left too many.
    fn cut_if_it_fits(&self, rows: &mut Rows, stripe_bytes: u64) -> bool {
        let fits = rows.inline_bytes() < stripe_bytes || self.meta.has_reserve_for_inline(rows);
        if fits {
            map::cut_for_commit(rows);
        }
        fits
    }

    fn drain(&self) -> Result<RwLockWriteGuard<'_, ()>> {
        // Most of it is packed while small changes go on.
        let _hold = self.backlog.hold();
        let _ = self.packer.pack_all();
        self.shut_gate()
    }

    /// Shuts the gate, with no more left inline than fills a stripe, or than the commit reserve can take.
    fn shut_gate(&self) -> Result<RwLockWriteGuard<'_, ()>> {
        let gate = self.gate.write();
        if self.packer.pack_all().is_err() {
            let inline_bytes = self.meta.rows().inline_bytes();
            if inline_bytes > self.meta.tuning().reserve_bytes / 2
                && !self.meta.reserve_for_commit(2 * inline_bytes, Floor::Moving)
            {
                return Err(FsError::FULL);
            }
        }
        self.meta.rows().atomically(|rows| {
            map::cut_for_commit(rows);
            Ok(gate)
        })
    }

    /// Commits a change of the roster, which `change` makes from the one that is current then.
    pub fn change_roster<E: From<FsError>>(
        &self,
        force: bool,
        change: impl FnOnce(&mut Roster) -> std::result::Result<(), E>,
    ) -> std::result::Result<(), E> {
        let _committing = self.committing.lock();
        let mut roster = Roster::clone(&self.pool.roster());
        change(&mut roster)?;
        let _gate = self.drain()?;
        Ok(self.meta.set_roster(&roster, force).map_err(FsError::from)?)
    }

    /// The last resort, for members whose disks cannot hold the next commit: the pool goes on without them. False if
    /// there are none, or if the others have no room either, or are too few.
    pub(in crate::fs) fn try_leave_full_members_behind(&self, floor: Floor) -> Result<bool> {
        let others_have_room = self.store.allocator().room_for_users()? > 4 * self.meta.tuning().reserve_bytes;
        Ok(others_have_room && self.meta.leave_full_members_behind(floor))
    }

    /// Commits as the end of a mount does, and stops writing. Fails only if something that users wrote is not durable.
    pub fn make_read_only(&self) -> Result<()> {
        let _committing = self.committing.lock();
        // The gate stays shut until the pool is read-only, also if the commit fails.
        let gate = self.meta.check_committable().map_err(FsError::from).and_then(|()| self.drain());
        let committed = match &gate {
            Ok(_) => self.meta.commit_and_close().map_err(FsError::from),
            Err(error) => Err(error.clone()),
        };
        if self.has_unsynced_changes() {
            return Err(committed.err().unwrap_or_else(|| self.too_few_members()));
        }
        self.pool.set_read_only(true);
        Ok(())
    }

    /// Refuses users' operations from now on, and waits for those that are running.
    pub(in crate::fs) fn stop_users(&self) {
        self.is_closed.store(true, Ordering::Release);
        drop(self.gate.write());
    }

    /// The last commit of a mount.
    pub(in crate::fs) fn commit_and_close(&self) -> Result<()> {
        assert!(self.is_closed.load(Ordering::Acquire), "a later operation would be lost");
        let _gate = self.drain()?;
        Ok(self.meta.commit_and_close()?)
    }
}
