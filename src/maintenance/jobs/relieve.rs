//! Decides when to move columns off a member that is short of room for the metadata.

use std::sync::Arc;
use std::time::Duration;

use super::job::BackgroundJob;
use super::obstacles::Obstacles;
use crate::fs::{Fs, Reliever, Result};
use crate::pool::{Member, Pool};
use crate::step::Step;
use crate::store::Store;

/// After an attempt that moved nothing.
const TRY_AGAIN_AFTER: Duration = Duration::from_secs(10);

pub struct Relief {
    pool: Arc<Pool>,
    store: Arc<Store>,
    reliever: Arc<Reliever>,
    rests_until: Duration,
}

impl Relief {
    pub fn new(fs: &Fs) -> Relief {
        Relief {
            pool: fs.pool().clone(),
            store: fs.store().clone(),
            reliever: fs.reliever().clone(),
            rests_until: Duration::ZERO,
        }
    }
}

impl BackgroundJob for Relief {
    fn step(&mut self, _: &mut Obstacles) -> Result<Step> {
        let now = self.pool.uptime();
        // While a member is away, moved data would take more room than it does.
        let is_here = |member: &Member| self.pool.handle(member.id).is_some_and(|handle| handle.can_free());
        if now < self.rests_until
            || !self.pool.roster().voters().all(is_here)
            || self.store.space().short_of_room().is_empty()
        {
            return Ok(Step::Done);
        }
        self.rests_until = now + TRY_AGAIN_AFTER;
        let step = self.reliever.relieve()?;
        if step == Step::More {
            self.rests_until = now;
        }
        Ok(step)
    }

    fn forget_plans(&mut self) {
        self.rests_until = Duration::ZERO;
    }
}
