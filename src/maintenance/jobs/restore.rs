//! While too few members are online for the configured code, new data gets a stand-in. This converts that data
//! once they are back, and what a cancelled change of the code has left.

use std::sync::Arc;

use super::job::BackgroundJob;
use super::migrate::Migration;
use super::obstacles::Obstacles;
use super::phase::is_rebalancing;
use crate::fs::{Fs, Result};
use crate::maintenance::progress::{Job, JobProgress, Wait};
use crate::meta::Meta;
use crate::pool::{Pool, Priority, Roster, shared_code};
use crate::step::Step;
use crate::store::{Segment, Store};

pub struct CodeRestoration {
    pool: Arc<Pool>,
    meta: Arc<Meta>,
    store: Arc<Store>,
    progress: Arc<JobProgress>,
    migration: Migration,
}

impl CodeRestoration {
    pub fn new(fs: &Fs, progress: &Arc<JobProgress>) -> CodeRestoration {
        CodeRestoration {
            pool: fs.pool().clone(),
            meta: fs.meta().clone(),
            store: fs.store().clone(),
            progress: progress.clone(),
            migration: Migration::new(fs, progress),
        }
    }
}

pub fn is_restoration_due(pool: &Pool, meta: &Meta, store: &Store) -> Result<bool> {
    let roster = pool.roster();
    Ok(!is_rebalancing(meta)
        && store.space().expected_geometry().is_ok_and(|geometry| roster.is_configured(&geometry.code))
        && store.layouts()?.iter().any(|layout| needs_converting(&roster, &layout.code)))
}

/// A pool with a floating code is a mixture in any case, and leaves alone what is protected well enough.
fn needs_converting(roster: &Roster, code: &str) -> bool {
    match roster.floating_code() {
        Some(floating) => shared_code(code).is_ok_and(|code| code.tolerance() < floating.tolerance()),
        None => code != roster.code,
    }
}

impl BackgroundJob for CodeRestoration {
    fn step(&mut self, obstacles: &mut Obstacles) -> Result<Step> {
        let roster = self.pool.roster();
        if is_restoration_due(&self.pool, &self.meta, &self.store)? {
            let has_other_code = |_, segment: &Segment| needs_converting(&roster, &segment.layout.code);
            match self.migration.step(Job::Restore, Priority::Rebuild, obstacles, &has_other_code) {
                Ok(Step::More) => return Ok(Step::More),
                Ok(Step::Done) => {}
                Err(error) => {
                    self.progress.stall(Job::Restore, obstacles.members_version(), Wait::after(&error));
                    return Err(error);
                }
            }
        }
        self.progress.finish(Job::Restore);
        Ok(Step::Done)
    }

    fn forget_plans(&mut self) {
        self.migration.forget_plan();
    }
}
