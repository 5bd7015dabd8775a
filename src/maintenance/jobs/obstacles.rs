//! Remembers why segments could not be moved or rebuilt, so that they are not read again and again. All of it is
//! forgotten when the members change.

use std::collections::BTreeMap;
use std::time::Duration;

use crate::maintenance::progress::Wait;
use crate::store::{Segment, SegmentId};

/// For a member that was there and did not answer. One that comes back clears the obstacles at once.
const TRY_AGAIN_AFTER: Duration = Duration::from_secs(20);
const LEAST_REST_WHEN_FULL: Duration = Duration::from_secs(1);
const REST_WHEN_ROOM_CAME: Duration = Duration::from_secs(4);

pub struct Obstacles {
    members_version: u64,
    /// The segments with bytes that cannot be read, each with its live bytes then. Deleting a damaged file changes those.
    unreadable: BTreeMap<SegmentId, u64>,
    /// The segments that need a member which is expected back, each with the time of the attempt.
    out_of_reach: BTreeMap<SegmentId, Duration>,
    /// How it was when the mover last ran out of room, and how long to wait if nothing changes.
    full: Option<(Fullness, Duration)>,
}

#[derive(Clone, Copy)]
pub(super) struct Fullness {
    pub at: Duration,
    pub live_bytes: u64,
    pub room_bytes: u64,
}

impl Obstacles {
    pub fn new(members_version: u64) -> Obstacles {
        Obstacles { members_version, unreadable: BTreeMap::new(), out_of_reach: BTreeMap::new(), full: None }
    }

    /// The members for which these hold.
    pub fn members_version(&self) -> u64 {
        self.members_version
    }

    pub(super) fn note_unreadable(&mut self, id: SegmentId, segment: &Segment) {
        self.unreadable.insert(id, segment.live_bytes);
    }

    pub(super) fn note_out_of_reach(&mut self, id: SegmentId, now: Duration) {
        self.out_of_reach.insert(id, now);
    }

    pub(super) fn note_full(&mut self, fullness: Fullness) {
        let rest = self.full.map_or(LEAST_REST_WHEN_FULL, |(_, rest)| rest.saturating_mul(8));
        self.full = Some((fullness, rest));
    }

    /// Whether it is too soon to try again. That would keep the disks busy for as long as the job is stuck. The wait
    /// is cut short if data has been deleted, or more than `noise_bytes` of room has come.
    pub(super) fn is_still_full(&self, measure: impl FnOnce() -> Fullness, noise_bytes: u64) -> bool {
        let Some((then, rest)) = self.full else { return false };
        let now = measure();
        let has_changed = now.room_bytes > then.room_bytes + noise_bytes || now.live_bytes < then.live_bytes;
        let rest = if has_changed { rest.min(REST_WHEN_ROOM_CAME) } else { rest };
        now.at < then.at.saturating_add(rest)
    }

    pub fn forget_old(&mut self, now: Duration) {
        self.out_of_reach.retain(|_, &mut tried_at| now < tried_at + TRY_AGAIN_AFTER);
    }

    pub(super) fn is_out_of_reach(&self, id: SegmentId) -> bool {
        self.out_of_reach.contains_key(&id)
    }

    pub(super) fn has_out_of_reach(&self) -> bool {
        !self.out_of_reach.is_empty()
    }

    /// Why the mover should leave a segment alone.
    pub(super) fn wait_for(&self, id: SegmentId, segment: &Segment) -> Option<Wait> {
        if self.is_out_of_reach(id) {
            return Some(Wait::too_many_missing());
        }
        (self.unreadable.get(&id) == Some(&segment.live_bytes)).then(Wait::unreadable)
    }
}
