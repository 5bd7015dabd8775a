//! Counts the dead stripes that still take space, because some member cannot punch holes. They go with their segment.
//!
//! The rows do not tell them from those that were punched before such a member joined. So after a mount the sweep
//! measures them.

use std::collections::BTreeMap;

use crate::store::rows::SegmentId;

/// All in bytes of data.
#[derive(Default)]
pub(super) struct Unpunched {
    by_segment: BTreeMap<SegmentId, u64>,
    total_bytes: u64,
}

impl Unpunched {
    pub fn total_bytes(&self) -> u64 {
        self.total_bytes
    }

    pub fn bytes_in(&self, segment: SegmentId) -> u64 {
        self.by_segment.get(&segment).copied().unwrap_or(0)
    }

    pub fn add(&mut self, segment: SegmentId, bytes: u64) {
        *self.by_segment.entry(segment).or_default() += bytes;
        self.total_bytes += bytes;
    }

    /// Returns the old figure.
    pub fn replace(&mut self, segment: SegmentId, bytes: u64) -> u64 {
        let old_bytes = self.by_segment.remove(&segment).unwrap_or(0);
        self.total_bytes -= old_bytes;
        if bytes > 0 {
            self.add(segment, bytes);
        }
        old_bytes
    }
}
