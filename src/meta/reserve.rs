//! Space that is set aside on every member for the next commit, so that a full disk cannot stop it.
//!
//! `meta/reserve` holds nothing but allocated blocks. A commit that runs out of space takes them. It grows with the
//! changes in memory, and an operation for which it cannot grow is refused. Each kind of operation has to leave a
//! [`Floor`] untouched, so that a pool in which nothing can be added still has the room to be emptied.

use std::io::{self, ErrorKind};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

use parking_lot::Mutex;

use super::{Meta, Rows};
use crate::disk::{self, Access, Buffer, DiskFile, Route};
use crate::pool::{FileName, Lane, Link, Seat, wait_all};

const RESERVE: FileName = FileName::Meta("reserve");
const STEP_BYTES: u64 = 128 << 10;
/// On a full pool a commit of deletions takes this part of what is left. Later ones reuse the pages that it frees.
const DELETIONS_IN_RESERVE: u64 = 8;
/// Counting the pages in use reads them all. It is worth it again after one operation for this much metadata.
const RECOUNTED_BYTES_PER_OPERATION: u64 = 256 << 10;

/// How much of the reserve a kind of operation must leave.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Floor {
    /// Users add files, names or data. What they leave also covers the unfinished stripe.
    Adding,
    /// Users change what exists.
    Editing,
    /// The mover, which makes room for them, and users who cut parts out of files.
    Moving,
}

#[derive(Default)]
pub(super) struct CommitReserve {
    resizing: Mutex<()>,
    /// What every online member is known to hold.
    held_bytes: AtomicU64,
    /// Whether no member holds more than it always does.
    is_trimmed: AtomicBool,
    resizings: AtomicU64,
    /// The members on which it last failed to grow.
    lacking: Mutex<Vec<Arc<Link>>>,
    free_pages: Mutex<Option<FreePages>>,
}

/// A count of the free pages inside the metadata.
#[derive(Clone, Copy)]
struct FreePages {
    bytes: u64,
    /// At the time, [`Rows::operations`] and the bytes of all changes.
    operations: u64,
    changed_bytes: u64,
}

impl CommitReserve {
    /// Makes the next operation look at the members again.
    pub fn doubt(&self) {
        self.held_bytes.store(0, Ordering::Release);
    }

    fn held_bytes(&self) -> u64 {
        self.held_bytes.load(Ordering::Acquire)
    }
}

/// It is seldom used, and so is not kept open.
fn open(link: &Link) -> io::Result<Arc<dyn DiskFile>> {
    link.file(RESERVE, Access::Write).inspect(|_| link.close_file(RESERVE))
}

/// Runs `write`, shrinking the reserve for as long as the disk is too full for it. Runs inside a job.
pub fn spending<T>(link: &Link, mut write: impl FnMut() -> io::Result<T>) -> io::Result<T> {
    loop {
        let result = write();
        if !result.as_ref().is_err_and(disk::is_full) {
            return result;
        }
        let reserve = open(link)?;
        let left_bytes = match reserve.size()?.len {
            0 => return result,
            len => len.saturating_sub(STEP_BYTES),
        };
        reserve.set_len(left_bytes)?;
        *link.reserve_bytes.lock() = Some(left_bytes);
        link.disk.settle_space()?;
    }
}

/// A power cut can keep the reserve's length and drop its blocks. It is then made afresh. Runs inside a job.
pub fn discard_if_hollow(link: &Link) -> io::Result<()> {
    let reserve = open(link)?;
    let len = reserve.size()?.len;
    // Blocks past the end would hide those that are lacking.
    reserve.set_len(len)?;
    if reserve.size()?.allocated_bytes < len { reserve.set_len(0) } else { Ok(()) }
}

/// Returns the size that it then has, which is the old one if the disk is too full.
fn resize(link: &Link, bytes: u64) -> io::Result<u64> {
    let reserve = open(link)?;
    let len = reserve.size()?.len;
    if len == bytes {
        return Ok(bytes);
    }
    if len > bytes {
        return reserve.set_len(bytes).and_then(|()| link.disk.settle_space()).map(|()| bytes);
    }
    let grown = match disk::except(ErrorKind::Unsupported, reserve.allocate(len, bytes - len)) {
        Ok(None) => (len..bytes).step_by(STEP_BYTES as usize).try_for_each(|offset| {
            reserve.write(&Buffer::zeroed(STEP_BYTES.min(bytes - offset) as usize), offset, Route::Cached)
        }),
        other => other.map(drop),
    };
    match grown {
        Ok(()) => Ok(bytes),
        Err(error) if disk::is_full(&error) => {
            reserve.set_len(len).and_then(|()| link.note_refusal(bytes - len)).map(|()| len)
        }
        Err(error) => reserve.set_len(len).and(Err(error)),
    }
}

impl Meta {
    /// An upper estimate of how much the next commit makes each member's metadata grow.
    pub fn growth_bytes(&self, rows: &Rows) -> u64 {
        rows.footprint().growth_bytes(self.stored_bytes())
    }

    fn floor_bytes(&self, floor: Floor) -> u64 {
        let quarters = match floor {
            Floor::Adding => 3,
            Floor::Editing => 2,
            Floor::Moving => 1,
        };
        self.tuning.reserve_bytes / 4 * quarters
    }

    /// Makes sure that the changes so far, one more small operation and `extra_bytes` can be committed. False if
    /// a disk is too full for that.
    pub fn reserve_for_commit(&self, extra_bytes: u64, floor: Floor) -> bool {
        let rows = self.rows.lock();
        let growth_bytes = self.growth_bytes(&rows);
        // Cutting a piece of the unfinished stripe writes the rest of it again.
        let unfinished_bytes = 2 * rows.footprint().inline_bytes();
        drop(rows);
        let floor_bytes = (self.floor_bytes(floor) + unfinished_bytes).min(self.floor_bytes(Floor::Adding));
        self.grow_reserve(growth_bytes + extra_bytes + floor_bytes)
    }

    /// Makes the reserve on members that have come without it: it is never synced, and so may not outlast a power cut.
    /// `df` would offer its space otherwise.
    pub fn restore_reserve(&self) {
        self.reserve_for_commit(0, Floor::Adding);
    }

    /// What a member's reserve has lost to a full disk, and will take back before anything else is written.
    pub fn reserve_owed_bytes(&self, seat: Seat) -> u64 {
        let held_bytes = self.pool.seated(seat).and_then(|link| *link.reserve_bytes.lock());
        held_bytes.map_or(0, |held_bytes| self.tuning.reserve_bytes.saturating_sub(held_bytes))
    }

    /// Whether one more deletion can join the changes so far. If not, those have to be committed first.
    pub fn reserve_for_deleting(&self) -> bool {
        self.has_room_for_deleting() || self.reserve_for_commit(0, Floor::Adding) || self.has_room_for_deleting()
    }

    /// Likewise, without asking the disks for more.
    pub fn has_room_for_deleting(&self) -> bool {
        let growth_bytes = self.growth_bytes(&self.rows.lock());
        let needed_bytes = (growth_bytes * DELETIONS_IN_RESERVE).min(growth_bytes + self.floor_bytes(Floor::Adding));
        needed_bytes <= self.reserve.held_bytes()
    }

    /// What can be added to the changes in `rows` before users' floor is reached.
    pub fn spare_reserve_bytes(&self, rows: &Rows) -> u64 {
        self.reserve.held_bytes().saturating_sub(self.growth_bytes(rows) + self.floor_bytes(Floor::Adding))
    }

    /// Runs an operation whose size is not known beforehand. `None` if it was taken back for lack of room.
    pub fn change_if_it_fits<T, E>(
        &self,
        floor: Floor,
        mut operation: impl FnMut(&mut Rows) -> Result<T, E>,
    ) -> Result<Option<T>, E> {
        enum Undone<E> {
            Failed(E),
            Needs(u64),
        }
        loop {
            let outcome = self.change(|rows| {
                let result = operation(rows).map_err(Undone::Failed)?;
                let needed_bytes = self.growth_bytes(rows) + self.floor_bytes(floor);
                if needed_bytes <= self.reserve.held_bytes() { Ok(result) } else { Err(Undone::Needs(needed_bytes)) }
            });
            match outcome {
                Ok(result) => return Ok(Some(result)),
                Err(Undone::Failed(error)) => return Err(error),
                Err(Undone::Needs(bytes)) if self.grow_reserve(bytes) => {}
                Err(Undone::Needs(_)) => return Ok(None),
            }
        }
    }

    fn grow_reserve(&self, needed_bytes: u64) -> bool {
        let is_enough = || needed_bytes <= self.reserve.held_bytes();
        if is_enough() {
            return true;
        }
        let _resizing = self.reserve.resizing.lock();
        let generous_bytes = (needed_bytes + needed_bytes / 2).max(self.tuning.reserve_bytes);
        let exact_bytes = needed_bytes + self.tuning.reserve_bytes / 16;
        is_enough() || [generous_bytes, exact_bytes].into_iter().any(|bytes| self.resize_reserve(bytes) >= needed_bytes)
    }

    /// Gives back what a burst of changes needed, as far as they are committed.
    pub fn trim_reserve(&self) {
        let _resizing = self.reserve.resizing.lock();
        if !self.reserve.is_trimmed.load(Ordering::Acquire) {
            self.reserve.doubt();
            let growth_bytes = self.growth_bytes(&self.rows.lock());
            self.resize_reserve((growth_bytes + self.floor_bytes(Floor::Adding)).max(self.tuning.reserve_bytes));
        }
    }

    /// Gives up half of what it always holds, so that compaction can get started on disks that another program has
    /// filled. It grows again with the next operation that needs it.
    pub fn lend_reserve(&self) {
        let _resizing = self.reserve.resizing.lock();
        self.reserve.doubt();
        let growth_bytes = self.growth_bytes(&self.rows.lock());
        self.resize_reserve(growth_bytes + self.floor_bytes(Floor::Editing));
    }

    /// Rises whenever the metadata may have taken more of the members' space.
    pub fn resizings(&self) -> u64 {
        self.reserve.resizings.load(Ordering::Acquire)
    }

    /// Returns what every online member then holds.
    fn resize_reserve(&self, bytes: u64) -> u64 {
        self.reserve.is_trimmed.store(bytes <= self.tuning.reserve_bytes, Ordering::Release);
        let job = move |link: &Link| resize(link, bytes).and_then(|held| link.measure_space().map(|()| held));
        let mut least_bytes = bytes;
        let mut lacking = Vec::new();
        for (link, held) in wait_all(self.online().into_iter().map(|link| link.write(Lane::Prompt, job))) {
            let held_bytes = match held {
                Err(error) if disk::is_full(&error) => 0,
                // It is out of service now, or the daemon is short of descriptors, and it is asked again after the commit.
                Err(_) => bytes,
                Ok(held_bytes) => held_bytes,
            };
            least_bytes = least_bytes.min(held_bytes);
            *link.reserve_bytes.lock() = Some(held_bytes);
            lacking.extend((held_bytes < bytes).then_some(link));
        }
        *self.reserve.lacking.lock() = lacking;
        self.reserve.resizings.fetch_add(1, Ordering::AcqRel);
        self.reserve.held_bytes.store(least_bytes, Ordering::Release);
        least_bytes
    }

    /// Takes the members whose disks are too full for the reserve out of service, if the pool stays writable without
    /// them. False if it does not, or if there are none.
    pub fn leave_full_members_behind(&self, floor: Floor) -> bool {
        if self.reserve_for_commit(0, floor) {
            return false;
        }
        let _resizing = self.reserve.resizing.lock();
        let mut lacking = std::mem::take(&mut *self.reserve.lacking.lock());
        lacking.retain(|link| link.is_online());
        let rest =
            self.pool.roster().quorum(|id| self.pool.is_online(id) && lacking.iter().all(|link| link.id() != id));
        if lacking.is_empty() || !rest.allows_writes() {
            return false;
        }
        lacking.iter().for_each(|link| link.leave_behind());
        true
    }

    /// Whether deletions have left so many free pages inside the metadata that new rows do not make it grow.
    pub fn has_free_pages(&self) -> bool {
        let rows = self.rows();
        let operations = rows.operations();
        let changed_bytes = rows.footprint().bytes_since_mount();
        let needed_bytes = self.growth_bytes(&rows) + self.tuning.reserve_bytes / 4;
        let snapshot = rows.snapshot.clone();
        drop(rows);
        let is_enough = |counted: &FreePages| {
            counted.bytes >= needed_bytes + 2 * changed_bytes.saturating_sub(counted.changed_bytes)
        };
        let mut free_pages = self.reserve.free_pages.lock();
        let is_recent = |counted: &FreePages| {
            operations <= counted.operations + self.stored_bytes() / RECOUNTED_BYTES_PER_OPERATION
        };
        if !free_pages.as_ref().is_some_and(|counted| is_enough(counted) || is_recent(counted)) {
            let bytes = snapshot.occupied_bytes().map_or(0, |occupied| self.stored_bytes().saturating_sub(occupied));
            *free_pages = Some(FreePages { bytes, operations, changed_bytes });
        }
        free_pages.as_ref().is_some_and(is_enough)
    }
}
