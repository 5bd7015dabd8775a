//! While too few members are online for the configured code, new data gets an X-Code instead. This converts that data
//! once they are back.

use std::sync::Arc;

use super::job::BackgroundJob;
use super::migrate::Migration;
use super::obstacles::Obstacles;
use super::phase::is_rebalancing;
use crate::fs::{Fs, Result};
use crate::maintenance::progress::{Job, JobProgress, Wait};
use crate::meta::Meta;
use crate::pool::{Pool, Priority};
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

    fn is_due(&self, code: &str) -> Result<bool> {
        Ok(!is_rebalancing(&self.meta)
            && self.store.space().current_geometry().is_ok_and(|geometry| geometry.code.name() == code)
            && self.store.layouts()?.iter().any(|layout| layout.code != code))
    }
}

impl BackgroundJob for CodeRestoration {
    fn step(&mut self, obstacles: &mut Obstacles) -> Result<Step> {
        let code = self.pool.roster().code.clone();
        if self.is_due(&code)? {
            let has_other_code = |_, segment: &Segment| segment.layout.code != code;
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
