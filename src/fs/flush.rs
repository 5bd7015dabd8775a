//! `fsync`, commits, and the end of a mount.

use std::sync::atomic::Ordering;

use parking_lot::RwLockWriteGuard;

use super::{Fs, FsError, Result, inline};
use crate::disk::Buffer;
use crate::meta::{Floor, MetaError};
use crate::pool::Roster;

/// A large commit's pages pass through the heap, which would keep tens of MiB for them beside the streams' buffers.
fn trim_heap() {
    #[cfg(target_env = "gnu")]
    // SAFETY: it only releases memory that is free.
    unsafe {
        libc::malloc_trim(0)
    };
}

impl Fs {
    /// Makes every operation so far durable.
    pub fn sync(&self) -> Result<()> {
        let operations = self.user_operations.load(Ordering::Acquire);
        let is_durable = || self.meta.is_durable(operations);
        if is_durable() {
            return Ok(());
        }
        self.meta.check_writable()?;
        // Much data is cheaper to write once as stripes than to the log first. And after a crash, what is in the log has
        // to be committed from the reserve, in pages of up to twice its size. If packing fails, the log may still do.
        let most_bytes = (self.tuning().log_bytes / 2).min(self.tuning().reserve_bytes * 3 / 8);
        if self.meta.rows().inline_bytes() > most_bytes && self.pack_all().is_err() {
            let inline_bytes = self.meta.rows().inline_bytes().min(self.tuning().log_bytes);
            self.meta.reserve_for_commit(2 * inline_bytes, Floor::Moving);
        }
        if !self.meta.log(operations)? {
            self.commit_unless(is_durable)?;
        }
        if is_durable() { Ok(()) } else { Err(MetaError::from(self.pool.quorum()).into()) }
    }

    /// Whether users have changed something that a crash would undo.
    pub fn has_unsynced_changes(&self) -> bool {
        !self.meta.is_durable(self.user_operations.load(Ordering::Acquire))
    }

    pub fn commit(&self) -> Result<()> {
        self.commit_unless(|| false)
    }

    /// `is_needless` is asked after the wait for any commit that is under way.
    pub(super) fn commit_unless(&self, is_needless: impl Fn() -> bool) -> Result<()> {
        let _committing = self.committing.lock();
        if is_needless() {
            return Ok(());
        }
        self.meta.check_committable()?;
        let gate = self.drain()?;
        let is_large = self.is_commit_large();
        if is_large {
            Buffer::release_spare();
        }
        self.meta.commit(|| drop(gate))?;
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

    /// Stops the writers with their buffers empty: what stays inline is copied to every member.
    fn drain(&self) -> Result<RwLockWriteGuard<'_, ()>> {
        let _ = self.pack_all();
        let gate = self.gate.write();
        if self.pack_all().is_err() {
            let inline_bytes = self.meta.rows().inline_bytes();
            if inline_bytes > self.tuning().reserve_bytes / 2
                && !self.meta.reserve_for_commit(2 * inline_bytes, Floor::Moving)
            {
                return Err(FsError::FULL);
            }
        }
        self.meta.change(|rows| {
            inline::cut_for_commit(rows);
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

    /// Commits, and frees what that allows.
    pub fn commit_and_free(&self) -> Result<()> {
        self.store.close_segments()?;
        self.reclaim(usize::MAX)?;
        self.commit()?;
        self.store.free();
        self.meta.trim_reserve();
        Ok(())
    }

    /// Commits as the end of a mount does, and stops writing. Fails only if something that users wrote is not durable.
    pub fn make_read_only(&self) -> Result<()> {
        let _committing = self.committing.lock();
        let gate = self.meta.check_committable().map_err(FsError::from).and_then(|()| self.drain());
        let committed = gate.as_ref().map_err(FsError::clone).and_then(|_| Ok(self.meta.commit_and_close()?));
        if self.has_unsynced_changes() {
            committed?;
            return Err(MetaError::from(self.pool.quorum()).into());
        }
        self.pool.set_read_only(true);
        Ok(())
    }

    /// Ends a mount. Fails only if something that users wrote is not durable.
    pub fn close(&self) -> Result<()> {
        self.is_closed.store(true, Ordering::Release);
        drop(self.gate.write());
        self.orphans.lock().forget_all();
        let tidy_up = || -> Result<()> {
            self.reclaim(usize::MAX)?;
            self.pack_all()?;
            self.store.seal();
            self.store.close_segments()?;
            self.reclaim(usize::MAX).map(drop)
        };
        let result = self.meta.check_committable().map_err(FsError::from).and_then(|()| {
            // Whatever this leaves undone, the next mount does.
            let _ = tidy_up().inspect_err(|error| log::warn!("cannot tidy up: {error}"));
            let _gate = self.drain()?;
            self.meta.commit_and_close()?;
            self.store.free();
            self.meta.trim_reserve();
            Ok(())
        });
        self.pool.release();
        result.or_else(|error| if self.has_unsynced_changes() { Err(error) } else { Ok(()) })
    }
}
