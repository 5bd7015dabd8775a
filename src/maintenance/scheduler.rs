//! Takes the most urgent of the jobs one step further.

use std::sync::Arc;

use super::jobs::{
    BackgroundJob, CodeRestoration, Compaction, DamageRepair, Evacuation, Obstacles, Rebalance, Refill, Relief, Scrub,
    ScrubSchedule, SnapshotUpkeep, Sweep, SweepQueue, Tidying, has_retired_members,
};
use super::progress::JobProgress;
use super::stopping::Stopping;
use crate::fs::{Fs, Result};
use crate::meta::Meta;
use crate::pool::Pool;
use crate::step::Step;

pub(super) struct Scheduler {
    pool: Arc<Pool>,
    meta: Arc<Meta>,
    sweeps: Arc<SweepQueue>,
    obstacles: Obstacles,
    /// It has a step in every round, since a rebuild can take days.
    snapshots: SnapshotUpkeep,
    /// It comes before all the others.
    evacuation: Evacuation,
    /// The most urgent first.
    jobs: Vec<Box<dyn BackgroundJob>>,
    /// It takes turns with the others, since it can take days. It alone runs on a pool that cannot be written to.
    scrub: Scrub,
}

impl Scheduler {
    pub fn new(
        fs: &Arc<Fs>,
        progress: &Arc<JobProgress>,
        stopping: &Arc<Stopping>,
        scrubs: &Arc<ScrubSchedule>,
        sweeps: &Arc<SweepQueue>,
    ) -> Scheduler {
        Scheduler {
            pool: fs.pool().clone(),
            meta: fs.meta().clone(),
            sweeps: sweeps.clone(),
            obstacles: Obstacles::new(0),
            snapshots: SnapshotUpkeep::new(fs),
            evacuation: Evacuation::new(fs, progress, sweeps),
            jobs: vec![
                Box::new(Sweep::new(fs, sweeps, scrubs)),
                Box::new(DamageRepair::new(fs)),
                Box::new(Refill::new(fs, sweeps)),
                Box::new(CodeRestoration::new(fs, progress)),
                Box::new(Relief::new(fs)),
                Box::new(Rebalance::new(fs, progress, stopping)),
                Box::new(Tidying::new(fs, stopping)),
                Box::new(Compaction::new(fs)),
            ],
            scrub: Scrub::new(fs, progress, stopping, scrubs),
        }
    }

    /// A job that cannot go on holds up none of the others. Its error is returned only if none did anything.
    pub fn step(&mut self) -> Result<Step> {
        self.follow_members();
        self.obstacles.forget_old(self.pool.uptime());
        let mut failure = None;
        let mut makes_progress = |job: &mut dyn BackgroundJob| {
            if self.meta.check_committable().is_err() {
                return false;
            }
            match job.step(&mut self.obstacles) {
                Ok(step) => step == Step::More,
                Err(error) => {
                    failure = Some(error);
                    false
                }
            }
        };
        let has_kept_up = makes_progress(&mut self.snapshots);
        let has_evacuated = makes_progress(&mut self.evacuation);
        let has_worked = has_evacuated || self.jobs.iter_mut().any(|job| makes_progress(job.as_mut()));
        // Bringing lost protection back is the one job that the scrub waits for.
        let is_restoring_protection = has_evacuated && has_retired_members(&self.pool);
        let has_scrubbed = !is_restoring_protection && self.scrub.step()? == Step::More;
        if has_kept_up || has_worked || has_scrubbed {
            return Ok(Step::More);
        }
        failure.map_or(Ok(Step::Done), Err)
    }

    /// With other members, what could not be done may be possible, and what was planned may be wrong.
    fn follow_members(&mut self) {
        let members_version = self.pool.health().members_version();
        if self.obstacles.members_version() == members_version {
            return;
        }
        self.obstacles = Obstacles::new(members_version);
        self.snapshots.forget_plans();
        self.evacuation.forget_plans();
        self.jobs.iter_mut().for_each(|job| job.forget_plans());
        // Such a member can join only once its dead columns are gone.
        let handles = self.pool.readable_handles();
        self.sweeps.add(handles.iter().filter(|handle| handle.is_too_full()).map(|handle| handle.id()));
    }
}
