//! When to scrub, and how far the scrub has got. Commands and `status` use this while a step of the scrub runs.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use crate::fs::{Fs, Inode, Result};
use crate::meta::{Meta, MetaError, Row, Single};
use crate::pool::Pool;
use crate::store::{Findings, SegmentId, StripeId};
use crate::wakeup::Wakeup;

pub const DEFAULT_SCRUB_INTERVAL: Duration = Duration::from_secs(30 * DAY_SECONDS);
const DAY_SECONDS: u64 = 24 * 3600;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum ScrubAction {
    /// Checks everything from now on, even if a pass is under way.
    Start,
    StartUnlessRunning,
    Pause,
    Resume,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Pass {
    /// Seconds since 1970, at the start or else at the end.
    pub time: u64,
    /// The next stripe, and the last segment. `None` until the metadata has been checked.
    pub cursor: Option<(StripeId, SegmentId)>,
    pub data_bytes: u64,
    pub findings: Findings,
    pub has_lost_metadata: bool,
}

/// The row [`Single::Scrub`].
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct ScrubRecord {
    /// The interval runs from this time. It is the end of `last`, or a second less if that went without some member.
    pub since: u64,
    pub last: Option<Pass>,
    pub running: Option<Pass>,
    pub is_paused: bool,
}

impl Row for ScrubRecord {
    const WHAT: &'static str = "the progress of the scrub";
}

impl ScrubRecord {
    /// Whether the last pass went on without some member, and so is to be repeated when all are back.
    pub(super) fn has_missed_a_member(&self) -> bool {
        self.last.is_some_and(|last| last.time != self.since)
    }

    /// Ends the running pass. `pass.time` is its end.
    pub(super) fn finish(&mut self, pass: Pass, has_missed_a_member: bool) {
        self.since = pass.time.saturating_sub(u64::from(has_missed_a_member));
        self.last = Some(pass);
        self.running = None;
    }

    /// A pool that has never been scrubbed counts from its creation.
    fn load(fs: &Fs) -> ScrubRecord {
        let saved = fs.meta().rows().get(&Single::Scrub.key());
        if let Ok(Some(record)) = saved {
            return record;
        }
        let (born, _) = fs.attributes(Inode::ROOT).map_or((0, 0), |root| root.born.split());
        ScrubRecord { since: born.max(0) as u64, ..ScrubRecord::default() }
    }
}

pub struct ScrubSchedule {
    fs: Arc<Fs>,
    pool: Arc<Pool>,
    meta: Arc<Meta>,
    interval: Option<Duration>,
    scheduler: Arc<Wakeup>,
    /// A copy of the row, which can be read when the rows cannot. It is changed under the rows' lock, with the row.
    record: Mutex<ScrubRecord>,
}

impl ScrubSchedule {
    pub fn new(fs: &Arc<Fs>, interval: Option<Duration>, scheduler: &Arc<Wakeup>) -> ScrubSchedule {
        ScrubSchedule {
            fs: fs.clone(),
            pool: fs.pool().clone(),
            meta: fs.meta().clone(),
            interval,
            scheduler: scheduler.clone(),
            record: Mutex::new(ScrubRecord::load(fs)),
        }
    }

    pub fn record(&self) -> ScrubRecord {
        *self.record.lock()
    }

    /// In seconds since 1970. `None` if scrubs are paused or turned off.
    pub fn next_due(&self) -> Option<u64> {
        let record = self.record();
        let interval = self.interval.filter(|_| !record.is_paused)?;
        // A clock that was once far ahead must not put the next one off for ever.
        let is_in_the_future = record.since > self.pool.health().seconds().saturating_add(DAY_SECONDS);
        let since = if is_in_the_future { 0 } else { record.since };
        let is_owed = record.has_missed_a_member() && self.pool.is_complete();
        Some(if is_owed { since } else { since.saturating_add(interval.as_secs()) })
    }

    /// For when the rows have been replaced. A pass that this mount has started goes on.
    pub fn reload(&self) {
        let saved = ScrubRecord::load(&self.fs);
        let mut record = self.record.lock();
        *record = ScrubRecord { running: record.running.or(saved.running), ..saved };
    }

    pub(super) fn change<T>(&self, change: impl FnOnce(&mut ScrubRecord) -> T) -> Result<T> {
        Ok(self.meta.rows().atomically(|rows| {
            let mut record = self.record.lock();
            let result = change(&mut record);
            rows.put(Single::Scrub.key(), &*record);
            Ok::<T, MetaError>(result)
        })?)
    }

    pub fn restart(&self) -> Result<()> {
        self.change(|record| record.running = None)?;
        self.command(ScrubAction::Start)
    }

    pub fn command(&self, action: ScrubAction) -> Result<()> {
        let time = self.pool.health().seconds();
        self.change(|record| {
            record.is_paused = action == ScrubAction::Pause;
            if action == ScrubAction::Start || action == ScrubAction::StartUnlessRunning && record.running.is_none() {
                // What an interrupted pass has repaired will not be found again, and so is carried over.
                let Findings { corrupt, repaired, .. } = record.running.unwrap_or_default().findings;
                let findings = Findings { corrupt, repaired, ..Findings::default() };
                record.running = Some(Pass { time, findings, ..Pass::default() });
            }
        })?;
        self.scheduler.wake();
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::meta::assert_stored_as;

    #[test]
    fn the_record_keeps_its_format() {
        let cursor = (SegmentId { epoch: 3, counter: 4 }.stripe(5), SegmentId { epoch: 6, counter: 7 });
        let findings = Findings { bytes_checked: 9, corrupt: 10, repaired: 11, unrepairable: 12 };
        let pass = Pass { time: 2, cursor: Some(cursor), data_bytes: 8, findings, has_lost_metadata: false };
        let record = ScrubRecord { since: 13, last: Some(pass), running: None, is_paused: true };
        assert_stored_as(&record, &[13, 1, 2, 1, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 0, 0, 1]);
    }
}
