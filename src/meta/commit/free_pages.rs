//! How much room there is inside the metadata, in pages that deletions have freed.
//!
//! Counting them means reading every page in use. So the last count is kept, and is trusted less as rows change.

use parking_lot::Mutex;

/// A new count is worth its cost after one operation for this much metadata.
const RECOUNTED_BYTES_PER_OPERATION: u64 = 256 << 10;

/// How much has been changed since the mount.
#[derive(Clone, Copy)]
pub struct Progress {
    pub operations: u64,
    pub changed_bytes: u64,
}

#[derive(Clone, Copy)]
struct Count {
    free_bytes: u64,
    made_at: Progress,
}

impl Count {
    /// Each byte that has changed since the count may have taken two of the free ones.
    fn covers(&self, needed_bytes: u64, now: Progress) -> bool {
        self.free_bytes >= needed_bytes + 2 * now.changed_bytes.saturating_sub(self.made_at.changed_bytes)
    }

    fn is_recent(&self, stored_bytes: u64, now: Progress) -> bool {
        now.operations <= self.made_at.operations + stored_bytes / RECOUNTED_BYTES_PER_OPERATION
    }
}

#[derive(Default)]
pub struct FreePages {
    /// Guards the last count. It is held across the disk I/O of a new one, so that only one is made at a time.
    last_count: Mutex<Option<Count>>,
}

impl FreePages {
    /// Whether `needed_bytes` are free, in metadata of `stored_bytes`. It calls `count_free_bytes` only if the last
    /// count is both too low and old.
    pub fn has_at_least(
        &self,
        needed_bytes: u64,
        stored_bytes: u64,
        now: Progress,
        count_free_bytes: impl FnOnce() -> u64,
    ) -> bool {
        let mut last_count = self.last_count.lock();
        if let Some(count) = *last_count {
            if count.covers(needed_bytes, now) {
                return true;
            }
            if count.is_recent(stored_bytes, now) {
                return false;
            }
        }
        let count = Count { free_bytes: count_free_bytes(), made_at: now };
        *last_count = Some(count);
        count.covers(needed_bytes, now)
    }
}
