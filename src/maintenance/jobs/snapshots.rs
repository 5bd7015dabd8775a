//! Takes and thins the scheduled snapshots, and does the snapshots' other background work.
//!
//! It decides once in each period. If nothing has changed since the last scheduled snapshot, it takes none and writes
//! nothing, so disks can sleep.

use std::sync::Arc;
use std::time::Duration;

use super::job::BackgroundJob;
use super::obstacles::Obstacles;
use crate::fs::{Fs, FsError, Origin, Result, SnapshotError, SnapshotSummary, Snapshots};
use crate::maintenance::retention::Retention;
use crate::maintenance::settings::Settings;
use crate::meta::Meta;
use crate::pool::Pool;
use crate::step::Step;

const RETRY_AFTER: Duration = Duration::from_secs(60);

pub struct SnapshotUpkeep {
    pool: Arc<Pool>,
    meta: Arc<Meta>,
    snapshots: Arc<Snapshots>,
    /// The schedule that it has last carried out, and at what time.
    done: Option<(Retention, u64)>,
    /// The uptime before which it does not try again.
    rests_until: Duration,
}

impl SnapshotUpkeep {
    pub fn new(fs: &Fs) -> SnapshotUpkeep {
        SnapshotUpkeep {
            pool: fs.pool().clone(),
            meta: fs.meta().clone(),
            snapshots: fs.snapshots().clone(),
            done: None,
            rests_until: Duration::ZERO,
        }
    }

    fn follow_schedule(&mut self) -> Result<()> {
        if self.meta.check_writable().is_err() || self.pool.uptime() < self.rests_until {
            return Ok(());
        }
        let retention = Settings::load(&self.meta)?.retention();
        let now = self.pool.health().seconds();
        if self.done.as_ref().is_some_and(|(last, then)| *last == retention && !retention.is_due(*then, now)) {
            return Ok(());
        }
        // Thinning comes first too, since it may be what makes room for the next one.
        let taken = self.thin(&retention).and_then(|()| self.take_if_due(&retention, now));
        match taken.and_then(|is_settled| self.thin(&retention).map(|()| is_settled)) {
            Ok(true) => self.done = Some((retention, now)),
            Ok(false) => {}
            Err(error) => {
                log::warn!("a scheduled snapshot has to wait: {error}");
                self.rests_until = self.pool.uptime() + RETRY_AFTER;
            }
        }
        Ok(())
    }

    fn scheduled(&self) -> std::result::Result<Vec<SnapshotSummary>, FsError> {
        Ok(self.snapshots.list()?.into_iter().filter(|snapshot| snapshot.origin == Origin::Schedule).collect())
    }

    /// False if one is due, and has to wait for a restore or a receive.
    fn take_if_due(&self, retention: &Retention, now: u64) -> std::result::Result<bool, SnapshotError> {
        let is_due = match self.scheduled()?.last() {
            Some(last) => retention.is_due(last.time, now) && self.snapshots.has_changed_since(&last.name)?,
            None => !retention.is_off(),
        };
        Ok(!is_due || self.snapshots.create_scheduled()? == Step::More)
    }

    fn thin(&self, retention: &Retention) -> std::result::Result<(), SnapshotError> {
        let scheduled = self.scheduled()?;
        let times: Vec<u64> = scheduled.iter().map(|snapshot| snapshot.time).collect();
        let names: Vec<&[u8]> = retention.surplus(&times).into_iter().map(|n| &scheduled[n].name[..]).collect();
        if names.is_empty() { Ok(()) } else { self.snapshots.delete(&names) }
    }
}

impl BackgroundJob for SnapshotUpkeep {
    fn step(&mut self, _: &mut Obstacles) -> Result<Step> {
        self.follow_schedule()?;
        self.snapshots.work_in_background()
    }

    fn forget_plans(&mut self) {
        self.rests_until = Duration::ZERO;
    }
}
