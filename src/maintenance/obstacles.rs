//! Remembers the segments that could not be moved or rebuilt, so that they are not read again and again.

use std::collections::BTreeMap;
use std::time::Duration;

use super::progress::Wait;
use crate::store::{Segment, SegmentId, StoreError};

/// A member that comes back clears the obstacles at once. This is for one that was there and did not answer.
const TRY_AGAIN_AFTER: Duration = Duration::from_secs(20);
const UNREADABLE: &str = "some files cannot be read. Bring back any old disk that still works, or else delete or \
                          restore the files that `xcodefs status` names";

#[derive(Default)]
pub(super) struct Obstacles {
    /// With the live bytes that were left. Deleting a hurt file changes those.
    unreadable: BTreeMap<SegmentId, u64>,
    /// With the time of the attempt.
    out_of_reach: BTreeMap<SegmentId, Duration>,
}

pub(super) fn too_many_missing() -> Wait {
    Wait::stuck(&StoreError::OutOfReach.to_string())
}

impl Obstacles {
    pub fn note_unreadable(&mut self, id: SegmentId, segment: &Segment) {
        self.unreadable.insert(id, segment.live_bytes);
    }

    pub fn note_out_of_reach(&mut self, id: SegmentId, now: Duration) {
        self.out_of_reach.insert(id, now);
    }

    pub fn forget_old(&mut self, now: Duration) {
        self.out_of_reach.retain(|_, &mut tried_at| now < tried_at + TRY_AGAIN_AFTER);
    }

    pub fn is_out_of_reach(&self, id: SegmentId) -> bool {
        self.out_of_reach.contains_key(&id)
    }

    pub fn has_out_of_reach(&self) -> bool {
        !self.out_of_reach.is_empty()
    }

    /// Why the mover should leave a segment alone.
    pub fn wait_for(&self, id: SegmentId, segment: &Segment) -> Option<Wait> {
        match self.unreadable.get(&id) {
            _ if self.is_out_of_reach(id) => Some(too_many_missing()),
            Some(&live_bytes) if live_bytes == segment.live_bytes => Some(Wait::stuck(UNREADABLE)),
            _ => None,
        }
    }
}
