//! An inode's times.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use serde::{Deserialize, Serialize};

const NANOS: i128 = 1_000_000_000;

/// Nanoseconds since 1970.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Time(pub i128);

impl Time {
    pub fn of_seconds(seconds: u64) -> Time {
        Time(i128::from(seconds) * NANOS)
    }

    /// Seconds, and the nanoseconds that follow them.
    pub fn split(self) -> (i64, u32) {
        (self.0.div_euclid(NANOS).clamp(i64::MIN.into(), i64::MAX.into()) as i64, self.0.rem_euclid(NANOS) as u32)
    }
}

impl From<SystemTime> for Time {
    fn from(time: SystemTime) -> Time {
        Time(
            time.duration_since(UNIX_EPOCH)
                .map_or_else(|before| -(before.duration().as_nanos() as i128), |after| after.as_nanos() as i128),
        )
    }
}

impl From<Time> for SystemTime {
    fn from(time: Time) -> SystemTime {
        let (seconds, nanos) = time.split();
        let whole = Duration::from_secs(seconds.unsigned_abs());
        let whole = if seconds < 0 { UNIX_EPOCH.checked_sub(whole) } else { UNIX_EPOCH.checked_add(whole) };
        whole.and_then(|whole| whole.checked_add(Duration::from_nanos(nanos.into()))).unwrap_or(UNIX_EPOCH)
    }
}

/// Stored as the time of the last change and three differences, which are mostly small.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(from = "[i128; 4]", into = "[i128; 4]")]
pub struct Times {
    pub changed: Time,
    pub modified: Time,
    pub born: Time,
    pub accessed: Time,
}

impl From<Times> for [i128; 4] {
    fn from(Times { changed, modified, born, accessed }: Times) -> [i128; 4] {
        [changed.0, changed.0.wrapping_sub(modified.0), changed.0.wrapping_sub(born.0), born.0.wrapping_sub(accessed.0)]
    }
}

impl From<[i128; 4]> for Times {
    fn from([changed, modified, born, accessed]: [i128; 4]) -> Times {
        let modified = Time(changed.wrapping_sub(modified));
        let born = Time(changed.wrapping_sub(born));
        Times { changed: Time(changed), modified, born, accessed: Time(born.0.wrapping_sub(accessed)) }
    }
}
