//! Repairs hurt stripes if that has become possible, or else saves what can still be read of them.
//!
//! A stripe is examined when it is found hurt. All are examined again when the members change, and then at intervals
//! that double, since a disk can fail a read once and not again.

use std::time::Duration;

use crate::fs::{Fs, Result};
use crate::meta::{MetaError, Table};
use crate::pool::Lane;
use crate::store::{StripeId, ledger};

const STRIPES_IN_A_STEP: usize = 16;
const FIRST_REST: Duration = Duration::from_secs(60);

pub(super) struct HurtStripes {
    /// Where the pass over all of them goes on. `None` between passes.
    next: Option<StripeId>,
    rests_until: Duration,
    next_rest: Duration,
}

impl Default for HurtStripes {
    fn default() -> HurtStripes {
        HurtStripes { next: Some(StripeId::default()), rests_until: Duration::ZERO, next_rest: FIRST_REST }
    }
}

impl HurtStripes {
    /// True if it has examined any.
    pub fn tend(&mut self, fs: &Fs) -> Result<bool> {
        let mut ids = fs.store.take_newly_hurt(STRIPES_IN_A_STEP);
        if ids.is_empty() {
            ids = self.continue_pass(fs)?;
        } else if self.next_rest > 2 * FIRST_REST {
            self.next_rest = FIRST_REST;
            self.rest(fs);
        }
        let mut hopeless = Vec::new();
        for &id in &ids {
            let rows = fs.meta.rows();
            let _pin = fs.store.pin(&rows);
            let Some(stripe) = ledger::find(&rows, id)? else { continue };
            drop(rows);
            let survey = fs.store.survey(&[stripe], Lane::Background, |_| ())?;
            let is_beyond_repair =
                survey.findings.unrepairable > 0 || survey.findings.repaired < survey.findings.corrupt;
            hopeless.extend((is_beyond_repair && !survey.awaits_member && fs.pool.is_complete()).then_some(id));
        }
        if !hopeless.is_empty() && !fs.store.is_reserve_low()? {
            let mut mover = fs.mover(Lane::Background);
            mover.take_stripes(&hopeless)?;
            mover.flush(true)?;
        }
        Ok(!ids.is_empty())
    }

    fn continue_pass(&mut self, fs: &Fs) -> std::result::Result<Vec<StripeId>, MetaError> {
        let is_due = fs.pool.host.uptime() >= self.rests_until;
        let Some(from) = self.next.or(is_due.then(StripeId::default)) else { return Ok(Vec::new()) };
        let page = fs.meta.rows().page::<()>(&Table::Hurt.key(), &from.key(Table::Hurt), STRIPES_IN_A_STEP)?;
        let ids = page.iter().map(|(key, ())| StripeId::from_key(key)).collect::<std::result::Result<Vec<_>, _>>()?;
        self.next = ids.last().map(|last| last.next());
        if self.next.is_none() {
            self.rest(fs);
        }
        Ok(ids)
    }

    fn rest(&mut self, fs: &Fs) {
        self.rests_until = fs.pool.host.uptime().saturating_add(self.next_rest);
        self.next_rest = self.next_rest.saturating_mul(2);
    }
}
