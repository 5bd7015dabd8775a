//! Keeps the pool's size in `df` from flickering.
//!
//! Space passes between the members' free space, the open segments, the stripes' rows and the queue of what is to be
//! freed. These cannot all be read at one instant, so space that is *in transit* from one to another would be counted
//! twice or not at all. While any is, the size is taken to be what it was last measured to be at rest.

use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use parking_lot::Mutex;

/// If space is always in transit, the size is measured all the same after this long.
const STEADY_FOR: Duration = Duration::from_secs(5);

#[derive(Clone, Copy)]
pub struct Measurement {
    /// What the files hold, and what they could still take.
    pub size_bytes: u64,
    /// What they hold.
    pub live_bytes: u64,
    pub at: Duration,
    pub members_version: u64,
}

#[derive(Default)]
pub struct SteadySize {
    transits_begun: AtomicU64,
    transits_ended: AtomicU64,
    last: Mutex<Option<Measurement>>,
}

/// Held by whoever is passing space from one place to another.
pub struct Transit<'a>(&'a SteadySize);

impl Drop for Transit<'_> {
    fn drop(&mut self) {
        self.0.transits_ended.fetch_add(1, Ordering::SeqCst);
    }
}

/// Taken before a measurement, to tell afterwards whether any transit overlapped it.
pub struct MeasurementStart(u64);

impl SteadySize {
    pub fn transit(&self) -> Transit<'_> {
        self.transits_begun.fetch_add(1, Ordering::SeqCst);
        Transit(self)
    }

    /// Keeps the last measurement good through a long transit that is making progress.
    pub fn prolong(&self, now: Duration) {
        if let Some(last) = &mut *self.last.lock() {
            last.at = now;
        }
    }

    pub fn begin_measurement(&self) -> MeasurementStart {
        MeasurementStart(self.transits_ended.load(Ordering::SeqCst))
    }

    /// The measurement to go by. `is_settled` is false if the caller knows of space that is in nobody's count.
    pub fn end_measurement(&self, start: MeasurementStart, measured: Measurement, is_settled: bool) -> Measurement {
        let is_at_rest = is_settled && self.transits_begun.load(Ordering::SeqCst) == start.0;
        let is_still_good =
            |last: &Measurement| last.members_version == measured.members_version && measured.at < last.at + STEADY_FOR;
        let mut last = self.last.lock();
        let steady = last.filter(|last| !is_at_rest && is_still_good(last)).unwrap_or(measured);
        *last = Some(steady);
        steady
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn measure(steady: &SteadySize, size_bytes: u64, seconds: u64, members_version: u64) -> u64 {
        let measured = Measurement { size_bytes, live_bytes: 0, at: Duration::from_secs(seconds), members_version };
        steady.end_measurement(steady.begin_measurement(), measured, true).size_bytes
    }

    #[test]
    fn the_size_holds_during_a_transit_but_not_for_ever_or_for_other_members() {
        let steady = SteadySize::default();
        assert_eq!(measure(&steady, 100, 0, 1), 100);
        let transit = steady.transit();
        assert_eq!(measure(&steady, 90, 1, 1), 100);
        assert_eq!(measure(&steady, 80, 5, 1), 80);
        assert_eq!(measure(&steady, 70, 6, 2), 70);
        drop(transit);
        assert_eq!(measure(&steady, 60, 6, 2), 60);
    }
}
