//! Works through the recount queue: finds out what is still alive in each stripe there, and deletes the dead ones.
//!
//! A recount looks at every owner. A stripe of 20,000 tiny files is queued again at each deletion of one of them, so
//! such stripes are recounted at a [`Pace`] that bounds the time they take.

use std::time::Duration;

use super::reclaimer::Reclaimer;
use crate::meta::{Meta, MetaError, Rows, Table};
use crate::step::Step;
use crate::store::geometry::Geometry;
use crate::store::ledger;
use crate::store::owners::Owner;
use crate::store::rows::{SegmentId, Stripe, StripeHead, StripeId};

/// How many owners one step looks up.
const OWNERS_AT_ONCE: usize = 512;
/// An owner is also looked up in each snapshot in which its file has changed. So many are counted as one more owner.
const SNAPSHOTS_LIKE_AN_OWNER: usize = 16;
/// A stripe with no more owners than this is recounted at any pace.
const FEW_OWNERS: u64 = 64;
/// About ten times what looking an owner up takes.
const REST_FOR_AN_OWNER: Duration = Duration::from_micros(20);
/// How much unused rest can be saved up.
const MOST_SAVED_REST: Duration = Duration::from_secs(1);

/// How stripes with many owners are treated.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Pace {
    /// Somebody needs the space: they are recounted.
    Urgent,
    /// They get about a tenth of the time.
    Leisurely,
    /// They are skipped.
    Quick,
}

/// Finds the parts of a stripe's listed owners that their files still use. Only the layer above knows files.
pub type LiveParts = fn(&Rows, &Geometry, StripeId, &[Owner]) -> Result<Vec<Owner>, MetaError>;

/// Goes round the queue.
#[derive(Clone)]
pub struct Recounter {
    pace: Pace,
    live_parts: LiveParts,
    next: StripeId,
    /// At a leisurely pace, stripes with many owners are skipped until then.
    rests_until: Duration,
}

/// What an entry of the queue came to.
enum Taken {
    Nothing,
    AllAlive,
    DeadIn(SegmentId),
}

impl Recounter {
    pub fn new(pace: Pace, live_parts: LiveParts) -> Recounter {
        Recounter { pace, live_parts, next: StripeId::default(), rests_until: Duration::ZERO }
    }

    /// Takes the next entry of the queue, which is a range of stripes. [`Step::Done`] at the end of a round.
    pub fn step(&mut self, meta: &Meta, reclaimer: &Reclaimer, now: Duration) -> Result<Step, MetaError> {
        let (after, result) = meta.with_rows(|rows| {
            let mut attempt = self.clone();
            let result = attempt.take_entry(rows, reclaimer, now);
            (attempt, result)
        });
        *self = after;
        match result? {
            Taken::Nothing => Ok(Step::Done),
            Taken::AllAlive => Ok(Step::More),
            Taken::DeadIn(segment) => reclaimer.delete_if_empty(segment).map(|()| Step::More),
        }
    }

    fn take_entry(&mut self, rows: &mut Rows, reclaimer: &Reclaimer, now: Duration) -> Result<Taken, MetaError> {
        let entry = rows.list::<u64>(&Table::RecountQueue.key(), &self.next.key(Table::RecountQueue), 1)?.pop();
        let Some((key, end)) = entry else {
            self.next = StripeId::default();
            return Ok(Taken::Nothing);
        };
        let first = StripeId::from_key(&key)?;
        self.next = first.next();
        let head = rows.get::<StripeHead>(&first.key(Table::Stripes))?;
        if end == first.index + 1 && head.is_some_and(|head| self.skips(&head, now)) {
            return Ok(Taken::AllAlive);
        }
        let segment = ledger::find_segment(rows, first.segment)?;
        let geometry = segment.map(|segment| Geometry::of(&segment.layout)).transpose()?;
        let dead = rows.atomically(|rows| {
            rows.delete(key);
            match &geometry {
                Some(geometry) => self.recount(rows, geometry, first, end, now),
                None => Ok(Vec::new()),
            }
        })?;
        let Some(geometry) = geometry.filter(|_| !dead.is_empty()) else { return Ok(Taken::AllAlive) };
        // Under the lock, so that `df` finds them either stored or queued.
        for run in dead.chunk_by(|a, b| a.next() == *b) {
            reclaimer.queue_deleted(rows, &geometry, run[0], run.len() as u64);
        }
        Ok(Taken::DeadIn(first.segment))
    }

    /// Recounts some of the stripes from `first` up to `end`, queues the rest again, and returns those that are dead.
    fn recount(
        &mut self,
        rows: &mut Rows,
        geometry: &Geometry,
        first: StripeId,
        end: u64,
        now: Duration,
    ) -> Result<Vec<StripeId>, MetaError> {
        let prefix = first.segment.key(Table::Stripes);
        let mut dead = Vec::new();
        let mut owners = 0;
        let mut next = first;
        while next.index < end && owners < OWNERS_AT_ONCE {
            let found = rows.list::<StripeHead>(&prefix, &next.key(Table::Stripes), 1)?.pop();
            let Some((key, head)) = found else { return Ok(dead) };
            let id = StripeId::from_key(&key)?;
            next = id.next();
            if id.index >= end {
                break;
            }
            if self.skips(&head, now) {
                ledger::queue_recount(rows, id, next.index)?;
                owners += FEW_OWNERS as usize;
                continue;
            }
            let row: Stripe = rows.get(&key)?.ok_or(MetaError::Malformed("a stripe is missing"))?;
            owners += (row.owners.len() + 1) * (1 + rows.snapshots().len() / SNAPSHOTS_LIKE_AN_OWNER);
            self.rest_after(&head, now);
            let live = (self.live_parts)(rows, geometry, id, &row.owners)?;
            ledger::record_recount(rows, id, row, &live)?;
            if live.is_empty() {
                dead.push(id);
            }
        }
        ledger::queue_recount(rows, next, end)?;
        Ok(dead)
    }

    fn skips(&self, head: &StripeHead, now: Duration) -> bool {
        let is_resting = match self.pace {
            Pace::Urgent => false,
            Pace::Leisurely => now < self.rests_until,
            Pace::Quick => true,
        };
        is_resting && head.owners > FEW_OWNERS && head.live_bytes > 0
    }

    fn rest_after(&mut self, head: &StripeHead, now: Duration) {
        if head.owners > FEW_OWNERS {
            let rest = REST_FOR_AN_OWNER.saturating_mul(head.owners.try_into().unwrap_or(u32::MAX));
            self.rests_until = self.rests_until.max(now.saturating_sub(MOST_SAVED_REST)).saturating_add(rest);
        }
    }
}
