//! The figures that every write looks at. They are atomic, so that it need not wait for an allocation.

use std::sync::atomic::{AtomicU64, Ordering};

#[derive(Default)]
pub(super) struct ReservedBytes {
    /// The data that fits in the stripes which are allocated for buffered writes, leased to the packer or not.
    allocated: AtomicU64,
    /// The members' version for which those were allocated. Under any other they count for nothing.
    members_version: AtomicU64,
    /// The writes that have a reservation, and are not buffered yet.
    pending: AtomicU64,
}

/// Counts a write until its bytes are buffered.
pub struct WriteReservation<'a> {
    reserved: &'a ReservedBytes,
    bytes: u64,
}

impl Drop for WriteReservation<'_> {
    fn drop(&mut self) {
        let before = self.reserved.pending.fetch_sub(self.bytes, Ordering::AcqRel);
        debug_assert!(before >= self.bytes, "a reservation is counted until it is dropped");
    }
}

impl ReservedBytes {
    pub fn allocated(&self) -> u64 {
        self.allocated.load(Ordering::Acquire)
    }

    pub fn set_allocated(&self, bytes: u64) {
        self.allocated.store(bytes, Ordering::Release);
    }

    pub fn is_for(&self, members_version: u64) -> bool {
        self.members_version.load(Ordering::Acquire) == members_version
    }

    pub fn set_members_version(&self, members_version: u64) {
        self.members_version.store(members_version, Ordering::Release);
    }

    pub fn pending(&self) -> u64 {
        self.pending.load(Ordering::Acquire)
    }

    pub fn add_pending(&self, bytes: u64) -> WriteReservation<'_> {
        self.pending.fetch_add(bytes, Ordering::AcqRel);
        WriteReservation { reserved: self, bytes }
    }
}
