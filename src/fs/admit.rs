//! Every operation of a user passes through here.
//!
//! An operation returns long before it is on the disks, and cannot be refused then. So it is admitted only when it has
//! all that it will need: memory, room in the commit reserve for its rows, and allocated stripes for its data. On a
//! full pool, room is made first if that can be done.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use super::error::{FsError, Result};
use super::gc::{Orphans, RoomMaker};
use super::layers::Layers;
use super::rows::{Catalog, Inode};
use super::transaction::Transactions;
use super::writeback::{Backlog, Committer, Packer, WritePermit};
use crate::disk::{BLOCK_BYTES, Buffer};
use crate::meta::{Floor, Meta, Rows, Table, padded_len};
use crate::pool::Pool;
use crate::step::Step;
use crate::store::{Headroom, Store, WriteReservation};

const PAUSE: Duration = Duration::from_millis(10);
/// The kernel tells us a little after `unlink` that it has let go of the file.
const PAUSES_FOR_THE_KERNEL: u32 = 5;

/// What an operation needs. The earlier kinds are allowed on a fuller pool, so that it can always be emptied.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Need {
    /// Gives space back. A full pool allows it.
    Deletion,
    /// Gives space back too, but can make rows longer, as a hole does that splits an extent.
    Shrinking,
    /// Changes what exists, and makes no row much longer.
    Edit,
    /// Adds rows.
    Rows,
    /// Adds rows, and this many bytes of data to a file.
    Data(Inode, u64),
    /// Likewise, for a mapped page. It may use half the mover's headroom, and is held even while the pool is read-only.
    Mapped(Inode, u64),
}

impl Need {
    pub fn to_truncate(size: u64) -> Need {
        if size == 0 { Need::Deletion } else { Need::Shrinking }
    }
}

/// Is kept until the data is in the rows.
struct RoomForData<'a> {
    _stripes: WriteReservation<'a>,
    _permit: Option<WritePermit<'a>>,
}

pub struct Admitter {
    pool: Arc<Pool>,
    meta: Arc<Meta>,
    store: Arc<Store>,
    orphans: Arc<Orphans>,
    backlog: Arc<Backlog>,
    packer: Arc<Packer>,
    committer: Arc<Committer>,
    transactions: Arc<Transactions>,
    room_maker: RoomMaker,
    /// [`Meta::reserve_resizings`] when the mover last had enough headroom.
    headroom_checked_at: AtomicU64,
}

impl Admitter {
    pub fn new(
        layers: &Layers,
        orphans: &Arc<Orphans>,
        backlog: &Arc<Backlog>,
        packer: &Arc<Packer>,
        committer: &Arc<Committer>,
        transactions: &Arc<Transactions>,
        room_maker: RoomMaker,
    ) -> Admitter {
        Admitter {
            pool: layers.pool.clone(),
            meta: layers.meta.clone(),
            store: layers.store.clone(),
            orphans: orphans.clone(),
            backlog: backlog.clone(),
            packer: packer.clone(),
            committer: committer.clone(),
            transactions: transactions.clone(),
            room_maker,
            headroom_checked_at: AtomicU64::new(0),
        }
    }

    /// Admits one operation, and runs it. A crash keeps all of its changes or none. See [`Meta::with_rows`] for
    /// what it must not do.
    pub fn modify<T>(&self, need: Need, operation: impl Fn(&mut Rows) -> Result<T>) -> Result<T> {
        let has_snapshots = || Catalog::saves_under(&self.meta.rows(), Inode::ROOT).is_ok_and(|id| id.is_some());
        let is_full = || self.meta.check_writable().is_ok() && self.reserve_for_rows(Floor::Editing).is_err();
        if need != Need::Deletion || !has_snapshots() || !is_full() {
            return self.run(need, &operation);
        }
        // Deleting what a snapshot has gives nothing back, and makes the metadata grow.
        let without_saving = |rows: &mut Rows| {
            let result = operation(rows)?;
            if rows.has_added_to(&[Table::SavedRows, Table::SavedRanges]) { Err(FsError::FULL) } else { Ok(result) }
        };
        match self.run(need, &without_saving) {
            Err(FsError::FULL) => self.run(Need::Edit, &operation),
            result => result,
        }
    }

    /// For the list of snapshots, which may change beside a transaction.
    pub fn modify_catalog<T>(&self, need: Need, operation: impl Fn(&mut Rows) -> Result<T>) -> Result<T> {
        self.admit(need)?;
        self.committer.run_for_user(operation)
    }

    /// Likewise, at a moment when next to nothing is inline. What a snapshot finds inline would have to be saved in the
    /// metadata, if it were overwritten before it is packed.
    pub fn add_snapshot<T>(&self, operation: impl Fn(&mut Rows) -> Result<T>) -> Result<T> {
        self.admit(Need::Edit)?;
        let _hold = self.backlog.hold();
        match self.packer.pack_all() {
            Err(error) if self.buffered_bytes() > 2 * self.least_limit_bytes() => Err(error),
            _ => self.committer.run_for_user(operation),
        }
    }

    /// Whether a user could add rows now, without any room being made.
    pub fn has_room_for_rows(&self) -> bool {
        self.try_admit(Need::Rows).is_ok()
    }

    fn run<T>(&self, need: Need, operation: &impl Fn(&mut Rows) -> Result<T>) -> Result<T> {
        loop {
            // Admission can take long, and would make room for an operation that is then refused.
            if self.transactions.is_in_the_way(&self.meta.rows())? {
                self.meta.check_writable()?;
                self.transactions.clear()?;
            }
            let _reservation = self.admit(need)?;
            let unless_in_the_way = |rows: &mut Rows| {
                if self.transactions.is_in_the_way(rows)? { Ok(None) } else { operation(rows).map(Some) }
            };
            if let Some(result) = self.committer.run_for_user(unless_in_the_way)? {
                return Ok(result);
            }
        }
    }

    fn admit(&self, need: Need) -> Result<Option<RoomForData<'_>>> {
        if let Err(error) = self.meta.check_writable() {
            let can_hold =
                self.meta.is_active() && self.meta.rows().inline_bytes() < 2 * self.meta.tuning().dirty_bytes;
            return if matches!(need, Need::Mapped(..)) && can_hold { Ok(None) } else { Err(error.into()) };
        }
        if need == Need::Deletion {
            // With no room for a larger commit, small ones make do with the pages that the last one freed. One that
            // fails refuses nothing, since the file that is being deleted may be what stands in its way.
            let _ = self.commit_unless(|| !self.committer.has_too_many_changes() && self.meta.reserve_for_deleting());
            return Ok(None);
        }
        let mut vain_attempts = 0;
        let mut first_vain_attempt = None;
        loop {
            let result = self.try_admit(need);
            if !matches!(result, Err(FsError::FULL)) {
                return result;
            }
            if self.room_maker.make_room(|| self.try_admit(need).is_ok())? == Step::More {
                continue;
            }
            vain_attempts += 1;
            let since = *first_vain_attempt.get_or_insert_with(|| self.pool.uptime());
            if self.may_get_room_soon(vain_attempts, since) {
                std::thread::sleep(PAUSE);
            } else if !self.committer.try_leave_full_members_behind(Floor::Adding)? {
                // Another program may have just given space back.
                self.store.space().measure();
                return self.try_admit(need);
            }
        }
    }

    /// Whether a reader's pin, or the kernel's hold on a deleted file, is still worth waiting for.
    fn may_get_room_soon(&self, attempts: u32, since: Duration) -> bool {
        let awaits_reader =
            self.store.reclaimer().awaits_reader() && self.pool.uptime() < since + self.pool.options().io_timeout;
        let awaits_kernel = attempts <= PAUSES_FOR_THE_KERNEL && self.orphans.has_held();
        self.pool.has_threads() && (awaits_reader || awaits_kernel)
    }

    /// Waits for a commit that is under way only if it would otherwise need one.
    fn commit_unless(&self, is_needless: impl Fn() -> bool) -> Result<()> {
        if is_needless() { Ok(()) } else { self.committer.commit_unless(is_needless) }
    }

    fn try_admit(&self, need: Need) -> Result<Option<RoomForData<'_>>> {
        self.commit_unless(|| !self.committer.has_too_many_changes())?;
        let reservation = match need {
            Need::Deletion | Need::Shrinking => return self.reserve_for_rows(Floor::Moving).map(|()| None),
            Need::Edit => return self.reserve_for_rows(Floor::Editing).map(|()| None),
            Need::Rows => None,
            Need::Data(inode, bytes) => self.reserve_for_data(inode, bytes, Headroom::Leave)?,
            Need::Mapped(inode, bytes) => self.reserve_for_data(inode, bytes, Headroom::TakeHalf)?,
        };
        self.reserve_for_rows(Floor::Adding)?;
        self.check_headroom(need)?;
        Ok(reservation)
    }

    fn reserve_for_rows(&self, floor: Floor) -> Result<()> {
        if self.meta.reserve_for_commit(0, floor) { Ok(()) } else { Err(FsError::FULL) }
    }

    fn reserve_for_data(&self, inode: Inode, bytes: u64, headroom: Headroom) -> Result<Option<RoomForData<'_>>> {
        if bytes == 0 {
            return Ok(None);
        }
        let permit = self.wait_for_the_disks(inode, bytes)?;
        if self.buffered_bytes() > self.least_limit_bytes()
            && self.store.allocator().allocate_for_losses(bytes).is_err()
        {
            self.packer.pack_all()?;
        }
        Ok(Some(RoomForData {
            _stripes: self.store.allocator().reserve(padded_len(bytes), headroom)?,
            _permit: permit,
        }))
    }

    /// If the metadata grew into the mover's headroom, the garbage could never be won back. So once that is low, rows
    /// are added only where the metadata has free pages for them.
    fn check_headroom(&self, need: Need) -> Result<()> {
        let resizings = self.meta.reserve_resizings();
        if self.headroom_checked_at.load(Ordering::Acquire) == resizings {
            return Ok(());
        }
        if !matches!(need, Need::Mapped(..)) && self.store.allocator().is_headroom_low()? {
            return if self.meta.has_free_pages() { Ok(()) } else { Err(FsError::FULL) };
        }
        self.headroom_checked_at.store(resizings, Ordering::Release);
        Ok(())
    }

    /// Holds back a writer that is faster than the disks, by having it pack. `None` for a write that may pass.
    fn wait_for_the_disks(&self, inode: Inode, bytes: u64) -> Result<Option<WritePermit<'_>>> {
        let mut permit = self.backlog.try_permit();
        let mut has_packed = false;
        loop {
            let exceeded = self.exceeded_limit_bytes(|| has_packed || self.backlog.is_like_a_transaction(inode, bytes));
            if permit.is_some() && exceeded.is_none() {
                return Ok(permit);
            }
            drop(permit);
            if self.backlog.try_pass(inode, bytes) {
                return Ok(None);
            }
            self.store.reader().ahead().shrink_to(self.meta.tuning().cache_bytes);
            let packed_bytes = exceeded.map(|limit_bytes| self.packer.pack_beyond(limit_bytes)).transpose()?;
            has_packed |= packed_bytes.is_some();
            permit = Some(self.backlog.permit());
            // If nothing can be packed, what is buffered is less than a stripe. Or somebody else has packed it.
            if packed_bytes == Some(0) {
                return Ok(permit);
            }
        }
    }

    fn buffered_bytes(&self) -> u64 {
        self.meta.rows().inline_bytes()
    }

    fn least_limit_bytes(&self) -> u64 {
        self.meta.tuning().reserve_bytes / 4
    }

    /// The limit on buffered writes for one writer, if there are more.
    fn exceeded_limit_bytes(&self, gets_extra: impl FnOnce() -> bool) -> Option<u64> {
        let buffered_bytes = self.buffered_bytes();
        if buffered_bytes <= self.least_limit_bytes() {
            return None;
        }
        // If members are lost, what is buffered may fit in no stripe. It must then fit in each member's metadata.
        let on_disks_bytes = (self.store.space().least_free_bytes() / 4).max(self.least_limit_bytes());
        let mut limit_bytes = self.memory_for_writes().min(self.backlog.limit_bytes());
        if buffered_bytes > limit_bytes && gets_extra() {
            limit_bytes += self.backlog.extra_bytes();
        }
        let limit_bytes = limit_bytes.min(on_disks_bytes);
        (buffered_bytes > limit_bytes).then_some(limit_bytes)
    }

    /// What buffers take beyond the buffered writes themselves and the usual transfers: writes that wait, what read-ahead
    /// has borrowed, and gaps.
    fn other_buffers_bytes(&self) -> u64 {
        let tuning = self.meta.tuning();
        let usual_bytes = self.buffered_bytes() + tuning.cache_bytes + tuning.dirty_bytes / 4;
        // The simulator's runs share a process, and must not depend on each other.
        if self.pool.has_threads() { Buffer::occupied_bytes().saturating_sub(usual_bytes) } else { 0 }
    }

    /// Buffered writes make way for the mover's batch, a large commit and other buffers, so that the sum stays bounded too.
    fn memory_for_writes(&self) -> u64 {
        let tuning = self.meta.tuning();
        let mover_bytes = if self.room_maker.is_mover_busy() { tuning.batch_bytes * 3 / 2 } else { 0 };
        let other_bytes = self.other_buffers_bytes();
        let rows = self.meta.rows();
        // A row is in memory as a change, and in pages that are half full.
        let commit_bytes = 3 * rows.footprint().bytes() + (rows.footprint().pages() * BLOCK_BYTES) as u64;
        tuning.dirty_bytes.saturating_sub(mover_bytes + commit_bytes + other_bytes).max(tuning.dirty_bytes / 4)
    }
}
