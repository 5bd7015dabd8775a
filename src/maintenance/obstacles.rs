//! Remembers the segments that could not be moved or rebuilt, so that they are not read again and again.

use std::collections::BTreeMap;
use std::time::Duration;

use super::progress::Wait;
use crate::fs::Fs;
use crate::store::{Segment, SegmentId, StoreError, ledger};

/// A member that comes back clears the obstacles at once. This is for one that was there and did not answer.
const TRY_AGAIN_AFTER: Duration = Duration::from_secs(20);
const LEAST_REST_WHEN_FULL: Duration = Duration::from_secs(1);
const REST_WHEN_ROOM_CAME: Duration = Duration::from_secs(4);
const UNREADABLE: &str = "some files cannot be read. Bring back any old disk that still works, or else delete or \
                          restore the files that `xcodefs status` names";

#[derive(Default)]
pub(super) struct Obstacles {
    /// With the live bytes that were left. Deleting a hurt file changes those.
    unreadable: BTreeMap<SegmentId, u64>,
    /// With the time of the attempt.
    out_of_reach: BTreeMap<SegmentId, Duration>,
    full: Option<Full>,
}

/// The last time that the mover ran out of room.
struct Full {
    at: Duration,
    live_bytes: u64,
    room_bytes: u64,
    /// How long to wait if neither of those changes.
    rest: Duration,
}

pub(super) fn too_many_missing() -> Wait {
    Wait::stuck(&StoreError::OutOfReach.to_string())
}

fn live_bytes(fs: &Fs) -> u64 {
    ledger::totals(&fs.meta.rows()).map_or(0, |totals| totals.live_bytes)
}

impl Obstacles {
    pub fn note_unreadable(&mut self, id: SegmentId, segment: &Segment) {
        self.unreadable.insert(id, segment.live_bytes);
    }

    pub fn note_out_of_reach(&mut self, id: SegmentId, now: Duration) {
        self.out_of_reach.insert(id, now);
    }

    pub fn note_full(&mut self, fs: &Fs) {
        let rest = self.full.as_ref().map_or(LEAST_REST_WHEN_FULL, |last| last.rest.saturating_mul(8));
        let room_bytes = fs.store.room_for_mover();
        self.full = Some(Full { at: fs.pool.host.uptime(), live_bytes: live_bytes(fs), room_bytes, rest });
    }

    /// Whether it is too soon to try again. That would keep the disks busy for as long as the job is stuck.
    pub fn is_still_full(&self, fs: &Fs) -> bool {
        self.full.as_ref().is_some_and(|last| {
            let has_more_room = fs.store.room_for_mover() > last.room_bytes + fs.tuning().reserve_bytes / 4;
            let has_changed = has_more_room || live_bytes(fs) < last.live_bytes;
            let rest = if has_changed { last.rest.min(REST_WHEN_ROOM_CAME) } else { last.rest };
            fs.pool.host.uptime() < last.at.saturating_add(rest)
        })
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
