//! The parts of column files that wait to be freed.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use crate::pool::Seat;
use crate::store::rows::SegmentId;

/// In place of a commit's number, for what no row has ever named. Commits count from 1.
pub(super) const NEEDS_NO_COMMIT: u64 = 0;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Part {
    /// The whole file of a segment that no longer exists.
    File,
    /// The whole file of a member that has no column of the segment. On any other member it may be alive.
    Stray,
    /// Bytes of the column file.
    Hole(Range<u64>),
    /// All from this offset on.
    Tail(u64),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct DeadPart {
    /// The commit from which on nothing names it.
    pub commit: u64,
    pub segment: SegmentId,
    pub seats: Vec<Seat>,
    pub part: Part,
    /// What each member is known to get back.
    pub column_bytes: u64,
}

/// What may be freed at one moment.
#[derive(Clone, Copy)]
pub(super) struct Horizon {
    pub durable_commit: u64,
    pub oldest_pin: u64,
}

impl DeadPart {
    fn is_due(&self, horizon: Horizon) -> bool {
        self.commit <= horizon.durable_commit && self.commit < horizon.oldest_pin
    }
}

#[derive(Default)]
pub(super) struct FreeQueue(Vec<DeadPart>);

impl FreeQueue {
    pub fn len(&self) -> usize {
        self.0.len()
    }

    pub fn push(&mut self, dead: DeadPart) {
        assert!(dead.part != Part::Stray || dead.seats.len() == 1, "a stray is freed only where it was found");
        self.0.push(dead);
    }

    /// Like `push`, but a hole that continues the last one is joined to it.
    pub fn push_joined(&mut self, dead: DeadPart) {
        if let Some(last) = self.0.last_mut()
            && (last.commit, last.segment, &last.seats) == (dead.commit, dead.segment, &dead.seats)
            && let (Part::Hole(before), Part::Hole(hole)) = (&mut last.part, &dead.part)
            && before.end == hole.start
        {
            before.end = hole.end;
            last.column_bytes += dead.column_bytes;
        } else {
            self.push(dead);
        }
    }

    pub fn has_any_after(&self, commit: u64) -> bool {
        self.0.iter().any(|dead| dead.commit > commit)
    }

    pub fn has_pinned_space(&self, oldest_pin: u64) -> bool {
        self.0.iter().any(|dead| dead.commit >= oldest_pin && dead.column_bytes > 0)
    }

    /// What each member is about to get back.
    pub fn bytes_by_member(&self) -> BTreeMap<Seat, u64> {
        let mut bytes = BTreeMap::new();
        for dead in self.0.iter().filter(|dead| dead.column_bytes > 0) {
            for &seat in &dead.seats {
                *bytes.entry(seat).or_default() += dead.column_bytes;
            }
        }
        bytes
    }

    pub fn remove_strays(&mut self, segment: SegmentId, seats: &[Seat]) {
        self.0.retain(|dead| !(dead.part == Part::Stray && dead.segment == segment && seats.contains(&dead.seats[0])));
    }

    pub fn has_due(&self, horizon: Horizon) -> bool {
        self.0.iter().any(|dead| dead.is_due(horizon))
    }

    /// Leaves out the parts of files that go as a whole.
    pub fn take_due(&mut self, horizon: Horizon) -> Vec<DeadPart> {
        let mut due: Vec<DeadPart> = self.0.extract_if(.., |dead| dead.is_due(horizon)).collect();
        let whole: BTreeSet<_> =
            due.iter().filter(|dead| dead.part == Part::File).map(|dead| (dead.segment, dead.seats.clone())).collect();
        due.retain(|dead| dead.part == Part::File || !whole.contains(&(dead.segment, dead.seats.clone())));
        due
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn dead(commit: u64, part: Part) -> DeadPart {
        DeadPart { commit, segment: SegmentId::default(), seats: vec![Seat(0)], part, column_bytes: 0 }
    }

    #[test]
    fn a_part_waits_for_its_commit_and_for_the_pins_from_before() {
        let mut queue = FreeQueue::default();
        queue.push(dead(5, Part::Hole(0..1)));
        assert_eq!(queue.take_due(Horizon { durable_commit: 4, oldest_pin: u64::MAX }), []);
        assert_eq!(queue.take_due(Horizon { durable_commit: 9, oldest_pin: 5 }), []);
        assert_eq!(queue.take_due(Horizon { durable_commit: 5, oldest_pin: 6 }), [dead(5, Part::Hole(0..1))]);
    }

    #[test]
    fn a_hole_is_not_joined_to_one_of_an_earlier_commit() {
        let mut queue = FreeQueue::default();
        for (commit, hole) in [(1, 0..1), (1, 1..2), (2, 2..3)] {
            queue.push_joined(dead(commit, Part::Hole(hole)));
        }
        assert_eq!(queue.take_due(Horizon { durable_commit: 1, oldest_pin: u64::MAX }), [dead(1, Part::Hole(0..2))]);
    }
}
