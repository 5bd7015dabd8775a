//! Decides whether an operation may go ahead. Whatever is accepted here has its space, and its memory.

use std::sync::atomic::Ordering;
use std::time::Duration;

use super::{Compaction, Fs, FsError, Result};
use crate::disk::BLOCK_BYTES;
use crate::meta::{Floor, LEAST_PIECE_BYTES, MetaError, Rows};
use crate::pool::Lane;
use crate::store::{Admission, Reserve};

const MOMENT: Duration = Duration::from_millis(10);
/// The kernel tells us a little after `unlink` that it has let go of the file.
const MOMENTS_TO_FORGET: u32 = 5;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Need {
    /// Gives space back. A full pool allows it.
    Deletion,
    /// Gives space back too, but can make rows longer, as a hole does that splits an extent.
    Shrinking,
    /// Changes what exists, and makes no row much longer. It may use more of the reserve than additions may.
    Edit,
    Rows,
    Data(u64),
    /// Data that is held even while the pool is read-only.
    Mapped(u64),
}

impl Need {
    pub fn to_truncate(size: u64) -> Need {
        if size == 0 { Need::Deletion } else { Need::Shrinking }
    }
}

impl Fs {
    /// Runs one operation for a user.
    pub(super) fn modify<T>(&self, need: Need, operation: impl FnOnce(&mut Rows) -> Result<T>) -> Result<T> {
        let _admission = self.admit(need)?;
        let _gate = self.gate.read();
        if self.is_closed.load(Ordering::Acquire) {
            return Err(MetaError::ReadOnly.into());
        }
        let mut rows = self.meta.rows();
        let result = rows.atomically(operation)?;
        self.user_operations.store(rows.operations(), Ordering::Release);
        let has_work = rows.inline_bytes() >= self.packing_threshold_bytes() || self.exceeds_limits(&rows, 1);
        drop(rows);
        if has_work {
            self.flusher.ring();
        }
        Ok(result)
    }

    fn admit(&self, need: Need) -> Result<Option<Admission<'_>>> {
        if let Err(error) = self.meta.check_writable() {
            let can_hold = self.meta.is_active() && self.meta.rows().inline_bytes() < 2 * self.tuning().dirty_bytes;
            return if matches!(need, Need::Mapped(_)) && can_hold { Ok(None) } else { Err(error.into()) };
        }
        if need == Need::Deletion {
            // With no room for a larger commit, small ones make do with the pages that the last one freed. One that
            // fails refuses nothing, since the file that is being deleted may be what stands in its way.
            let _ = self.commit_unless_small(|| !self.has_too_many_changes() && self.meta.reserve_for_deleting());
            return Ok(None);
        }
        let mut moments = 0;
        let mut first_refusal = None;
        loop {
            let result = self.try_admit(need);
            if !matches!(result, Err(FsError::FULL)) {
                return result;
            }
            if !self.make_room(|| self.try_admit(need).is_ok())? {
                moments += 1;
                if self.may_get_room_soon(moments, *first_refusal.get_or_insert_with(|| self.pool.host.uptime())) {
                    std::thread::sleep(MOMENT);
                } else if !self.go_on_without_full_members(Floor::Adding)? {
                    return self.try_admit(need);
                }
            }
        }
    }

    /// Whether a reader's pin, or the kernel's hold on a deleted file, is still worth waiting for.
    fn may_get_room_soon(&self, moments: u32, since: Duration) -> bool {
        let is_pinned = self.store.awaits_reader() && self.pool.host.uptime() < since + self.pool.options.io_timeout;
        self.pool.host.has_threads() && (is_pinned || moments <= MOMENTS_TO_FORGET && self.orphans.lock().has_held())
    }

    /// Whether the changes are `times` as many as make a commit worth starting, in rows, in pages or in bytes.
    fn exceeds_limits(&self, rows: &Rows, times: usize) -> bool {
        let tuning = self.tuning();
        rows.changed_rows() >= times * tuning.dirty_rows
            || rows.footprint().pages() >= times * tuning.dirty_pages
            || rows.footprint().bytes() >= times as u64 * tuning.dirty_bytes / 8
    }

    pub fn is_commit_large(&self) -> bool {
        self.exceeds_limits(&self.meta.rows(), 1)
    }

    /// Whether nothing more may be changed before a commit.
    fn has_too_many_changes(&self) -> bool {
        self.exceeds_limits(&self.meta.rows(), 2)
    }

    fn commit_unless_small(&self, is_small: impl Fn() -> bool) -> Result<()> {
        if is_small() { Ok(()) } else { self.commit_unless(is_small) }
    }

    /// Buffered writes make way for the mover's batch and for a large commit, so that the sum stays bounded too.
    fn memory_for_writes(&self) -> u64 {
        let tuning = self.tuning();
        let mover_bytes = if self.moving.is_locked() { tuning.batch_bytes * 3 / 2 } else { 0 };
        let rows = self.meta.rows();
        // A row is in memory as a change, and in pages that are half full.
        let commit_bytes = 3 * rows.footprint().bytes() + (rows.footprint().pages() * BLOCK_BYTES) as u64;
        tuning.dirty_bytes.saturating_sub(mover_bytes + commit_bytes).max(tuning.dirty_bytes / 4)
    }

    /// Holds back a writer that is faster than the disks.
    fn wait_for_the_disks(&self, bytes: u64) -> Result<()> {
        let (buffered_bytes, least_bytes) = (|| self.meta.rows().inline_bytes(), self.tuning().reserve_bytes / 4);
        if buffered_bytes() > least_bytes {
            // If members are lost, what is buffered may fit in no stripe. It must then fit in each member's metadata.
            let most_bytes = (self.store.least_free_bytes() / 4).max(least_bytes).min(self.memory_for_writes());
            while buffered_bytes() > most_bytes && self.pack(most_bytes)? > 0 {}
            if !self.store.provide_for_losses(bytes) {
                self.pack_all()?;
            }
        }
        Ok(())
    }

    fn try_admit(&self, need: Need) -> Result<Option<Admission<'_>>> {
        self.commit_unless_small(|| !self.has_too_many_changes())?;
        let reserve_down_to =
            |floor| if self.meta.reserve_for_commit(0, floor) { Ok(None) } else { Err(FsError::FULL) };
        let (bytes, reserve) = match need {
            Need::Data(bytes) => (bytes, Reserve::Spare),
            Need::Mapped(bytes) => (bytes, Reserve::TakeHalf),
            Need::Rows => (0, Reserve::Spare),
            Need::Edit => return reserve_down_to(Floor::Editing),
            Need::Shrinking | Need::Deletion => return reserve_down_to(Floor::Moving),
        };
        let mut admission = None;
        if bytes > 0 {
            self.wait_for_the_disks(bytes)?;
            admission = Some(self.store.admit(bytes.max(LEAST_PIECE_BYTES), reserve)?);
        }
        reserve_down_to(Floor::Adding)?;
        // If the metadata ate the mover's reserve, the garbage could never be won back.
        let resizings = self.meta.resizings();
        if self.reserve_checked_at.load(Ordering::Acquire) != resizings {
            if !matches!(need, Need::Mapped(_)) && self.store.is_reserve_low()? {
                return if self.meta.has_free_pages() { Ok(admission) } else { Err(FsError::FULL) };
            }
            self.reserve_checked_at.store(resizings, Ordering::Release);
        }
        Ok(admission)
    }

    /// Frees what it can at once. False if that was nothing.
    fn make_room(&self, is_enough: impl Fn() -> bool) -> Result<bool> {
        let mut mover = self.mover(Lane::Stream);
        if is_enough() {
            return Ok(true);
        }
        self.store.close_segments()?;
        self.store.free();
        self.reclaim(usize::MAX)?;
        if self.store.awaits_commit() || self.meta.rows().changed_rows() > 0 {
            self.commit()?;
        }
        self.store.free();
        self.store.shorten_runway();
        self.meta.trim_reserve();
        if is_enough() {
            return Ok(true);
        }
        // The mover may lack room too, or members, and there can be other ways to make some.
        let has_moved = |result: Result<bool>| match result {
            Err(FsError::FULL) => Ok(false),
            other => other,
        };
        Ok(has_moved(self.relieve_with(&mut mover))? || has_moved(self.compact_with(&mut mover, Compaction::THOROUGH))?)
    }
}
