//! Works through the segments that can be rebuilt on a successor, those that are nearest to being lost first.

use std::cmp::Reverse;
use std::sync::Arc;

use super::fate::{Fate, Fates};
use super::obstacles::Obstacles;
use crate::fs::{Fs, Result};
use crate::maintenance::progress::{Job, JobProgress};
use crate::pool::{Pool, Roster};
use crate::step::Step;
use crate::store::{Geometry, Rebuild, Rebuilt, SegmentId, Store, StoreError};

pub(super) struct Rebuilds {
    pool: Arc<Pool>,
    store: Arc<Store>,
    progress: Arc<JobProgress>,
    /// The segments that are still to come, the next one last. `None` if they have to be listed.
    plan: Option<Vec<SegmentId>>,
    current: Option<Rebuild>,
    total: Rebuilt,
}

impl Rebuilds {
    pub fn new(fs: &Fs, progress: &Arc<JobProgress>) -> Rebuilds {
        Rebuilds {
            pool: fs.pool().clone(),
            store: fs.store().clone(),
            progress: progress.clone(),
            plan: None,
            current: None,
            total: Rebuilt::default(),
        }
    }

    /// The segment that is being rebuilt goes on. It finds out for itself if it no longer can.
    pub fn forget_plan(&mut self) {
        self.plan = None;
    }

    /// For when no member is departing any more.
    pub fn drop_current(&mut self) {
        self.current = None;
    }

    /// What has been done since this was last asked.
    pub fn take_total(&mut self) -> Rebuilt {
        std::mem::take(&mut self.total)
    }

    /// [`Step::Done`] if the plan has nothing more.
    pub fn step(&mut self, roster: &Roster, fates: &mut Fates, obstacles: &mut Obstacles) -> Result<Step> {
        if let Some(rebuild) = self.current.take() {
            self.go_on(rebuild, fates, obstacles)?;
            return Ok(Step::More);
        }
        let plan = match &mut self.plan {
            Some(plan) => plan,
            None => self.plan.insert(self.make_plan(roster, fates, obstacles)?),
        };
        let Some(id) = plan.pop() else { return Ok(Step::Done) };
        self.current = self.store.rebuilder().begin(id)?;
        Ok(Step::more_if(self.current.is_some() || !plan.is_empty()))
    }

    fn make_plan(&self, roster: &Roster, fates: &Fates, obstacles: &Obstacles) -> Result<Vec<SegmentId>> {
        self.store.allocator().seal_if_stale();
        self.store.reclaimer().close_segments()?;
        let found = self.store.segments(|id, segment| {
            !obstacles.is_out_of_reach(id) && fates.of(roster, id, segment) == Some(Fate::Rebuild)
        })?;
        let mut by_margin = Vec::new();
        let mut total_bytes = 0;
        for (id, segment) in found {
            let geometry = Geometry::of(&segment.layout)?;
            total_bytes += segment.stripes * geometry.stripe_bytes();
            by_margin.push((self.store.redundancy().margin_of(&geometry), id));
        }
        if !by_margin.is_empty() {
            self.progress.expect(Job::Rebuild, total_bytes);
        }
        by_margin.sort_unstable_by_key(|&entry| Reverse(entry));
        Ok(by_margin.into_iter().map(|(_, id)| id).collect())
    }

    fn go_on(&mut self, mut rebuild: Rebuild, fates: &mut Fates, obstacles: &mut Obstacles) -> Result<()> {
        let result = self.store.rebuilder().step(&mut rebuild);
        let Rebuilt { restored_bytes, read_bytes } = rebuild.take_progress();
        self.total.restored_bytes += restored_bytes;
        self.total.read_bytes += read_bytes;
        self.progress.advance(Job::Rebuild, restored_bytes);
        match result {
            Ok(Step::More) => self.current = Some(rebuild),
            Ok(Step::Done) => {}
            Err(StoreError::OutOfReach) => obstacles.note_out_of_reach(rebuild.segment(), self.pool.uptime()),
            Err(StoreError::Unreadable) => fates.leave_to_the_mover(rebuild.segment()),
            Err(StoreError::Full) => {
                fates.leave_to_the_mover(rebuild.segment());
                self.store.rebuilder().abandon(rebuild);
            }
            Err(error) => {
                self.plan = None;
                return Err(error.into());
            }
        }
        Ok(())
    }
}
