//! Repairs damaged stripes if that has become possible, or else saves what can still be read of them.
//!
//! A stripe is tried when it is found damaged. All are tried again when the members change, and then at intervals
//! that double, since a disk can fail a read once and not again.

use std::sync::Arc;
use std::time::Duration;

use super::job::BackgroundJob;
use super::obstacles::Obstacles;
use crate::fs::{Fs, Mover, Result};
use crate::meta::Meta;
use crate::pool::{Pool, Priority};
use crate::step::Step;
use crate::store::{Store, StripeId, ledger};

const STRIPES_IN_A_STEP: usize = 16;
const FIRST_REST: Duration = Duration::from_secs(60);

/// The passes over all damaged stripes.
struct Passes {
    /// Where the present one goes on. `None` between passes.
    next: Option<StripeId>,
    rests_until: Duration,
    next_rest: Duration,
}

impl Default for Passes {
    fn default() -> Passes {
        Passes { next: Some(StripeId::default()), rests_until: Duration::ZERO, next_rest: FIRST_REST }
    }
}

impl Passes {
    fn rest(&mut self, now: Duration) {
        self.rests_until = now.saturating_add(self.next_rest);
        self.next_rest = self.next_rest.saturating_mul(2);
    }
}

pub struct DamageRepair {
    pool: Arc<Pool>,
    meta: Arc<Meta>,
    store: Arc<Store>,
    mover: Arc<Mover>,
    passes: Passes,
}

impl DamageRepair {
    pub fn new(fs: &Fs) -> DamageRepair {
        DamageRepair {
            pool: fs.pool().clone(),
            meta: fs.meta().clone(),
            store: fs.store().clone(),
            mover: fs.mover().clone(),
            passes: Passes::default(),
        }
    }

    /// Those that have just been found damaged, or else the next of the pass.
    fn next_stripes(&mut self) -> Result<Vec<StripeId>> {
        let passes = &mut self.passes;
        let newly_damaged = self.store.repairer().take_newly_damaged(STRIPES_IN_A_STEP);
        if !newly_damaged.is_empty() {
            if passes.next_rest > 2 * FIRST_REST {
                passes.next_rest = FIRST_REST;
                passes.rest(self.pool.uptime());
            }
            return Ok(newly_damaged);
        }
        if passes.next.is_none() && self.pool.uptime() < passes.rests_until {
            return Ok(Vec::new());
        }
        let ids =
            self.meta.read(|rows| ledger::damaged_stripes(rows, passes.next.unwrap_or_default(), STRIPES_IN_A_STEP))?;
        passes.next = ids.last().map(|last| last.next());
        if passes.next.is_none() {
            passes.rest(self.pool.uptime());
        }
        Ok(ids)
    }
}

impl BackgroundJob for DamageRepair {
    fn step(&mut self, _: &mut Obstacles) -> Result<Step> {
        let ids = self.next_stripes()?;
        let mut beyond_repair = Vec::new();
        for &id in &ids {
            let _pin = self.store.pin(&self.meta.rows());
            let Some(stripe) = self.meta.read(|rows| ledger::find_stripe(rows, id))? else { continue };
            let outcome = self.store.repairer().check_and_repair(&[stripe], Priority::Background, |_| ())?;
            let is_still_damaged =
                outcome.findings.unrepairable > 0 || outcome.findings.repaired < outcome.findings.corrupt;
            if is_still_damaged && !outcome.awaits_member && self.pool.is_complete() {
                beyond_repair.push(id);
            }
        }
        if !beyond_repair.is_empty() && !self.store.allocator().is_headroom_low()? {
            let mut moving = self.mover.begin(Priority::Background);
            moving.take_stripes(&beyond_repair)?;
            moving.flush(true)?;
        }
        Ok(Step::more_if(!ids.is_empty()))
    }

    fn forget_plans(&mut self) {
        self.passes = Passes::default();
    }
}
