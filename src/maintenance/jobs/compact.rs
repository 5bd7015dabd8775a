//! Decides when compacting in the background is worth it.

use std::sync::Arc;

use super::job::BackgroundJob;
use super::obstacles::Obstacles;
use crate::fs::{Committer, CompactionOptions, Compactor, Fs, Result};
use crate::pool::Pool;
use crate::step::Step;
use crate::store::Store;

pub struct Compaction {
    pool: Arc<Pool>,
    store: Arc<Store>,
    committer: Arc<Committer>,
    compactor: Arc<Compactor>,
    /// The garbage at which it last moved nothing, and how hard it tried.
    fruitless: Option<(u64, CompactionOptions)>,
}

impl Compaction {
    pub fn new(fs: &Fs) -> Compaction {
        Compaction {
            pool: fs.pool().clone(),
            store: fs.store().clone(),
            committer: fs.committer().clone(),
            compactor: fs.compactor().clone(),
            fruitless: None,
        }
    }
}

impl BackgroundJob for Compaction {
    fn step(&mut self, _: &mut Obstacles) -> Result<Step> {
        let usage = self.store.usage()?;
        let options = CompactionOptions::for_usage(&usage);
        let is_in_vain = self.fruitless.is_some_and(|(garbage_bytes, then)| {
            garbage_bytes.abs_diff(usage.garbage_bytes) <= garbage_bytes / 32
                && options.least_garbage > 0.9 * then.least_garbage
        });
        // While a member is away, moved data would take more room than it does.
        if is_in_vain || usage.garbage_bytes == 0 || !self.pool.is_complete() {
            return Ok(Step::Done);
        }
        // With room to spare it waits for a pause, by when more of the old data will have died by itself.
        if usage.available_bytes > 4 * usage.garbage_bytes && self.committer.has_unsynced_changes() {
            return Ok(Step::Done);
        }
        // Noted first, so that a failure counts as fruitless too.
        self.fruitless = Some((usage.garbage_bytes, options));
        let step = self.compactor.compact(options)?;
        if step == Step::More {
            self.fruitless = None;
        }
        Ok(step)
    }

    fn forget_plans(&mut self) {
        self.fruitless = None;
    }
}
