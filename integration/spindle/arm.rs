//! What a request costs. The arm does one thing at a time, in the order of arrival.
//!
//! | request | takes |
//! |---|---|
//! | a little way ahead of the head | the time for the platter to bring it and pass it |
//! | a read elsewhere | a seek, and the transfer |
//! | a write elsewhere | half a seek, since a drive sorts its cache, and the transfer |
//! | a flush | until all writes are done. The next write has then missed its sector, and counts as elsewhere |

use std::time::{Duration, Instant};

/// How far an idle drive reads on by itself.
const READ_AHEAD: u64 = 2 << 20;
/// A write is acknowledged once the arm has no more than this left to do.
const WRITE_BACKLOG: Duration = Duration::from_millis(100);

pub struct Arm {
    seek: Duration,
    bytes_per_second: f64,
    head: Head,
    idle_from: Instant,
}

#[derive(Clone, Copy)]
enum Head {
    Reading(u64),
    Writing(u64),
    Adrift,
}

pub struct Cost {
    pub answer_at: Instant,
    pub busy: Duration,
    pub seeks: u64,
}

impl Arm {
    pub fn new(seek: Duration, bytes_per_second: f64) -> Self {
        Self { seek, bytes_per_second, head: Head::Adrift, idle_from: Instant::now() }
    }

    pub fn read(&mut self, asked: Instant, offset: u64, len: u64) -> Cost {
        let glide = self.glide_to(offset, self.seek);
        let has_read_on = glide.is_some() && matches!(self.head, Head::Reading(_));
        let start = if has_read_on { asked - self.passing(READ_AHEAD) } else { asked };
        self.head = Head::Reading(offset + len);
        self.work(start, glide.unwrap_or(self.seek) + self.passing(len), glide.is_none())
    }

    pub fn write(&mut self, asked: Instant, offset: u64, len: u64) -> Cost {
        let seek = self.seek / 2;
        let glide = self.glide_to(offset, seek);
        self.head = Head::Writing(offset + len);
        let cost = self.work(asked, glide.unwrap_or(seek) + self.passing(len), glide.is_none());
        Cost { answer_at: cost.answer_at - WRITE_BACKLOG, ..cost }
    }

    pub fn flush(&mut self, asked: Instant) -> Cost {
        if let Head::Writing(_) = self.head {
            self.head = Head::Adrift;
        }
        self.work(asked, Duration::ZERO, false)
    }

    fn passing(&self, bytes: u64) -> Duration {
        Duration::from_secs_f64(bytes as f64 / self.bytes_per_second)
    }

    /// The wait for `offset` to come under the head, unless a seek is quicker.
    fn glide_to(&self, offset: u64, seek: Duration) -> Option<Duration> {
        let (Head::Reading(at) | Head::Writing(at)) = self.head else { return None };
        let gap = offset.checked_sub(at)?;
        Some(self.passing(gap)).filter(|&wait| gap == 0 || wait < seek)
    }

    fn work(&mut self, start: Instant, busy: Duration, is_seek: bool) -> Cost {
        self.idle_from = self.idle_from.max(start) + busy;
        Cost { answer_at: self.idle_from, busy, seeks: is_seek.into() }
    }
}
