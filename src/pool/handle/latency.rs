//! How long a member's last reads have taken, and whether that makes it slow.
//!
//! A disk is slow only in comparison: under load all of them are. So twice a second each is measured against the
//! others. Readers decode around one that is much slower than those. If it is also slower than a sound spinning disk
//! would be, it is *named* as slow.

use std::collections::VecDeque;
use std::fmt;
use std::time::{Duration, Instant};

use crate::pool::io::FileName;
use crate::text;

const SAMPLES: usize = 7;
/// A single long read may only have had to spin the disk up.
const LEAST_SAMPLES: usize = 3;
/// A slow member's usual read takes this many times the others' longest.
const SLOWER: u32 = 5;
/// Below this, decoding would save nothing.
const LEAST_WORTH_AVOIDING: Duration = Duration::from_millis(1);
const LEAST_WORTH_NAMING: Duration = Duration::from_millis(50);
/// A slow member is left alone for this many times its last read. The next then shows whether it has recovered.
const REST_LENGTHS: u32 = 20;
const MAX_REST: Duration = Duration::from_secs(30);
const LEAST_LARGE_BYTES: usize = 256 << 10;

/// Reads are compared only with those of their own size.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ReadSize {
    Small,
    Large,
}

impl ReadSize {
    pub(in crate::pool) const ALL: [ReadSize; 2] = [ReadSize::Small, ReadSize::Large];

    fn of(bytes: usize) -> ReadSize {
        if bytes < LEAST_LARGE_BYTES { ReadSize::Small } else { ReadSize::Large }
    }
}

/// What a read was for, so that it can be repeated.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct FileRange {
    pub file: FileName,
    pub offset: u64,
    pub len: usize,
}

/// A member's usual time for a read, and the others' longest.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Slowness {
    pub own: Duration,
    pub others: Duration,
}

impl fmt::Display for Slowness {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "slow: a read takes {}, against at most {} on the faster members",
            text::latency(self.own),
            text::latency(self.others)
        )
    }
}

/// The reads of one size.
#[derive(Default)]
struct Reads {
    /// The latest comes last.
    lengths: VecDeque<Duration>,
    last_ended: Option<Instant>,
    /// What the last one was for, unless it has been repeated.
    repeatable: Option<FileRange>,
    /// Those that are queued or running.
    pending: usize,
    /// The longest that the faster half of the other members has lately taken.
    others: Option<Duration>,
}

pub(in crate::pool) fn median(lengths: impl IntoIterator<Item = Duration>) -> Option<Duration> {
    let mut lengths: Vec<Duration> = lengths.into_iter().collect();
    lengths.sort_unstable();
    lengths.get(lengths.len().saturating_sub(1) / 2).copied()
}

impl Reads {
    fn usual(&self) -> Option<Duration> {
        median(self.lengths.iter().copied())
    }

    fn is_too_long(&self, length: Duration, least: Duration) -> bool {
        self.others.is_some_and(|others| length > least.max(SLOWER * others))
    }

    fn was_last_too_long(&self, least: Duration) -> bool {
        self.lengths.back().is_some_and(|&last| self.is_too_long(last, least))
    }

    fn slowness(&self, least: Duration) -> Option<Slowness> {
        let own = self.usual().filter(|&own| self.lengths.len() >= LEAST_SAMPLES && self.is_too_long(own, least))?;
        Some(Slowness { own, others: self.others? })
    }

    fn is_slow(&self) -> bool {
        self.was_last_too_long(LEAST_WORTH_AVOIDING) && self.slowness(LEAST_WORTH_AVOIDING).is_some()
    }

    fn is_resting(&self, now: Instant) -> bool {
        let rest = self.lengths.back().map_or(Duration::ZERO, |&last| (REST_LENGTHS * last).min(MAX_REST));
        self.last_ended.is_some_and(|ended| now < ended + rest)
    }
}

#[derive(Default)]
pub(in crate::pool) struct Latency {
    /// Indexed by [`ReadSize`].
    reads: [Reads; 2],
    /// A reader has stopped waiting for a large read, and some are still pending.
    is_overtaken: bool,
    /// Whether it was named when last compared.
    is_named: bool,
    /// How many reads it has been asked for, and how many up to and with the last repeat.
    asked: u64,
    asked_at_repeat: u64,
}

impl Latency {
    fn of(&mut self, size: ReadSize) -> &mut Reads {
        &mut self.reads[size as usize]
    }

    pub fn note_asked(&mut self, range: FileRange) {
        self.of(ReadSize::of(range.len)).pending += 1;
        self.asked += 1;
    }

    /// A read that failed or never ran has no `length`.
    pub fn note_ended(&mut self, range: FileRange, length: Option<Duration>, now: Instant) {
        let reads = self.of(ReadSize::of(range.len));
        reads.pending -= 1;
        if let Some(length) = length {
            if reads.lengths.len() == SAMPLES {
                reads.lengths.pop_front();
            }
            reads.lengths.push_back(length);
            reads.last_ended = Some(now);
            reads.repeatable = Some(range);
        }
        self.is_overtaken &= self.of(ReadSize::Large).pending > 0;
    }

    pub fn note_overtaken(&mut self) {
        self.is_overtaken = self.of(ReadSize::Large).pending > 0;
    }

    pub fn is_behind(&self) -> bool {
        let large = &self.reads[ReadSize::Large as usize];
        self.is_overtaken || large.pending > 0 && large.is_slow()
    }

    /// `silence` is how long its oldest task has been running.
    pub fn is_best_avoided(&self, size: ReadSize, silence: Duration, now: Instant) -> bool {
        let own = &self.reads[size as usize];
        let is_busy_being_slow = self.reads.iter().any(|reads| reads.pending > 0 && reads.is_slow());
        // Decoding costs a stream nothing, and a small read several others.
        let is_overtaken = self.is_overtaken && (size == ReadSize::Large || silence > LEAST_WORTH_NAMING);
        is_busy_being_slow || is_overtaken || own.is_slow() && own.is_resting(now)
    }

    pub fn usual(&self, size: ReadSize) -> Option<Duration> {
        self.reads[size as usize].usual()
    }

    pub fn longest(&self, size: ReadSize) -> Option<Duration> {
        self.reads[size as usize].lengths.iter().max().copied()
    }

    /// The usual length of the reads at which it is slow, or else of its large ones, or else of its small ones.
    pub fn shown(&self) -> Option<Duration> {
        let slow = self.slowness().map(|slowness| slowness.own);
        slow.or(self.usual(ReadSize::Large)).or(self.usual(ReadSize::Small))
    }

    pub fn set_others(&mut self, size: ReadSize, longest: Option<Duration>) {
        self.of(size).others = longest;
    }

    /// `None` unless it is to be named as slow.
    pub fn slowness(&self) -> Option<Slowness> {
        self.reads.iter().find_map(|reads| reads.slowness(LEAST_WORTH_NAMING))
    }

    /// Returns its slowness once each time that it has become slow.
    pub fn take_new_slowness(&mut self) -> Option<Slowness> {
        let slowness = self.slowness();
        let was_named = std::mem::replace(&mut self.is_named, slowness.is_some());
        slowness.filter(|_| !was_named)
    }

    /// A read to repeat, where the verdict on its size is in doubt: the last one disagrees with it, or the member is named
    /// and has rested, since nobody may read that size any more. Without other reads this ends, so an idle disk can sleep.
    pub fn take_read_to_repeat(&mut self, now: Instant) -> Option<FileRange> {
        let is_in_use = self.asked > self.asked_at_repeat;
        let is_in_doubt = |reads: &&mut Reads| {
            let is_named = reads.slowness(LEAST_WORTH_NAMING).is_some();
            let is_outdated = is_named && is_in_use && !reads.is_resting(now);
            reads.pending == 0 && (is_outdated || reads.was_last_too_long(LEAST_WORTH_NAMING) != is_named)
        };
        let range = self.reads.iter_mut().filter(is_in_doubt).find_map(|reads| reads.repeatable.take())?;
        self.asked_at_repeat = self.asked + 1;
        Some(range)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SMALL: FileRange = FileRange { file: FileName::Meta("pages"), offset: 0, len: 4096 };
    const LARGE: FileRange = FileRange { len: 1 << 20, ..SMALL };

    fn after(range: FileRange, own_ms: &[u64], others_ms: u64, now: Instant) -> Latency {
        let mut latency = Latency::default();
        latency.set_others(ReadSize::of(range.len), Some(Duration::from_millis(others_ms)));
        for &length in own_ms {
            latency.note_asked(range);
            latency.note_ended(range, Some(Duration::from_millis(length)), now);
        }
        latency
    }

    #[test]
    fn a_member_is_named_only_if_it_is_usually_far_slower_than_the_others_and_than_a_sound_disk() {
        let now = Instant::now();
        let cases: [(&[u64], u64, bool, bool); 6] = [
            (&[250, 250, 250], 14, true, true),
            (&[8000, 9, 9], 9, false, false),
            (&[250, 250], 14, false, false),
            (&[300, 300, 300], 200, false, false),
            (&[9, 9, 9], 1, true, false),
            (&[250, 250, 250, 9], 14, false, true),
        ];
        for (own_ms, others_ms, is_avoided, is_named) in cases {
            let mut latency = after(SMALL, own_ms, others_ms, now);
            assert_eq!(latency.is_best_avoided(ReadSize::Small, Duration::ZERO, now), is_avoided, "{own_ms:?}");
            assert_eq!(latency.take_new_slowness().is_some(), is_named, "{own_ms:?}");
            assert_eq!(latency.take_new_slowness(), None);
        }
    }

    #[test]
    fn a_slow_member_gets_one_read_after_each_rest() {
        let now = Instant::now();
        let mut latency = after(SMALL, &[100, 100, 100], 1, now);
        assert!(latency.is_best_avoided(ReadSize::Small, Duration::ZERO, now + Duration::from_secs(1)));
        let later = now + Duration::from_secs(3);
        assert!(!latency.is_best_avoided(ReadSize::Small, Duration::ZERO, later));
        latency.note_asked(SMALL);
        assert!(latency.is_best_avoided(ReadSize::Small, Duration::ZERO, later));
    }

    #[test]
    fn an_overtaken_member_gets_no_more_until_it_has_caught_up() {
        let now = Instant::now();
        let mut latency = Latency::default();
        latency.note_asked(LARGE);
        latency.note_overtaken();
        assert!(
            latency.is_best_avoided(ReadSize::Large, Duration::ZERO, now)
                && !latency.is_best_avoided(ReadSize::Small, Duration::ZERO, now)
        );
        latency.note_ended(LARGE, None, now);
        assert!(!latency.is_best_avoided(ReadSize::Large, Duration::ZERO, now));
    }

    #[test]
    fn a_read_is_repeated_only_while_the_verdict_is_in_doubt() {
        let now = Instant::now();
        for (own_ms, is_repeated) in
            [(&[250][..], true), (&[250, 250, 250], false), (&[250, 250, 5], true), (&[5], false)]
        {
            let mut latency = after(LARGE, own_ms, 5, now);
            assert_eq!(latency.take_read_to_repeat(now).is_some(), is_repeated, "{own_ms:?}");
            assert_eq!(latency.take_read_to_repeat(now), None);
        }
    }

    #[test]
    fn a_member_that_is_slow_at_both_sizes_is_left_to_sleep() {
        let mut now = Instant::now();
        let mut latency = after(LARGE, &[250, 250, 250], 5, now);
        latency.set_others(ReadSize::Small, Some(Duration::from_millis(1)));
        let mut next = Some(SMALL);
        let mut reads = 0;
        while let Some(range) = next.filter(|_| reads < 100) {
            now += MAX_REST;
            latency.note_asked(range);
            latency.note_ended(range, Some(Duration::from_millis(250)), now);
            next = latency.take_read_to_repeat(now + MAX_REST);
            reads += 1;
        }
        assert!((3..10).contains(&reads), "{reads}");
    }
}
