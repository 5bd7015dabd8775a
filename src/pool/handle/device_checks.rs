//! Decides when to read from a member's disk to see whether it works, which must not keep it from sleeping.

use std::time::Duration;

use crate::disk::DeviceSigns;

pub(super) struct DeviceChecks {
    /// Without one, the disk is read only when the kernel has lost it.
    interval: Option<Duration>,
    read_at: Duration,
    /// At the last read.
    signs_then: DeviceSigns,
    /// At the last question.
    latest_signs: DeviceSigns,
}

impl DeviceChecks {
    pub fn new(interval: Option<Duration>, now: Duration) -> DeviceChecks {
        DeviceChecks {
            interval,
            read_at: now,
            signs_then: DeviceSigns::default(),
            latest_signs: DeviceSigns::default(),
        }
    }

    /// To be asked at every poll.
    pub fn is_due(&mut self, signs: DeviceSigns, now: Duration) -> bool {
        // A filesystem on several devices may do without this one, so only a read can tell.
        let has_gone = signs.is_gone && !self.signs_then.is_gone;
        // When a write to its journal fails, ext4 shows nothing until the next change, which an idle pool never makes.
        // A disk that has just been written to is awake. Reads do not count, or two pools would keep each other
        // reading.
        let have_writes_ended = signs.writes != self.signs_then.writes && signs.writes == self.latest_signs.writes;
        self.latest_signs = signs;
        has_gone
            || self.interval.is_some_and(|interval| have_writes_ended || now >= self.read_at.saturating_add(interval))
    }

    /// The read that was due has succeeded.
    pub fn note_read(&mut self, now: Duration) {
        self.read_at = now;
        self.signs_then = self.latest_signs;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The polls, one a second, at which the disk is read.
    fn reads(interval_seconds: Option<u64>, signs: impl IntoIterator<Item = DeviceSigns>) -> Vec<u64> {
        let mut checks = DeviceChecks::new(interval_seconds.map(Duration::from_secs), Duration::ZERO);
        let mut reads = Vec::new();
        for (second, signs) in (0..).zip(signs) {
            if checks.is_due(signs, Duration::from_secs(second)) {
                checks.note_read(Duration::from_secs(second));
                reads.push(second);
            }
        }
        reads
    }

    fn written<const N: usize>(counts: [u64; N]) -> [DeviceSigns; N] {
        counts.map(|writes| DeviceSigns { writes, is_gone: false })
    }

    #[test]
    fn a_disk_is_read_once_after_a_run_of_writes_and_then_left_for_the_interval() {
        assert_eq!(reads(Some(5), written([0, 3, 4, 4, 4, 4, 4, 4, 4, 4])), [3, 8]);
        assert_eq!(reads(Some(3), written([1, 2, 3, 4, 5, 6, 7])), [3, 6]);
    }

    #[test]
    fn without_an_interval_it_is_read_only_when_the_device_goes() {
        let gone = DeviceSigns { writes: 4, is_gone: true };
        assert_eq!(reads(None, written([0, 4, 4]).into_iter().chain([gone; 3])), [3]);
    }

    #[test]
    fn a_read_that_could_not_be_made_stays_due() {
        let mut checks = DeviceChecks::new(Some(Duration::MAX), Duration::from_secs(1));
        assert_eq!(written([7; 3]).map(|signs| checks.is_due(signs, Duration::from_secs(2))), [false, true, true]);
    }
}
