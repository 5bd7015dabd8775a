//! Chooses what the mover compacts: the stripes with the least left alive. Where holes cannot be punched,
//! only a whole segment gives space back, so there it chooses segments.

use super::{Fs, Mover, Result};
use crate::meta::{MetaError, Table};
use crate::pool::Lane;
use crate::store::{Geometry, LEAST_GARBAGE, Segment, SegmentId, Stripe, StripeId, Usage, ledger};

/// Ranking reads every segment's row. So it is done once in as many rounds as there are this many segments.
const SEGMENTS_RANKED_IN_A_ROUND: usize = 256;
const STRIPES_AT_ONCE: usize = 16;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Compaction {
    /// The least share of garbage that makes something worth moving.
    pub least_garbage: f64,
    /// Whether the open segments count too.
    pub seal: bool,
}

impl Compaction {
    /// For a writer that would otherwise get ENOSPC, and for `rebalance`.
    pub const THOROUGH: Compaction = Compaction { least_garbage: LEAST_GARBAGE, seal: true };

    /// The fuller the pool, the less garbage it puts up with.
    pub fn for_usage(usage: &Usage) -> Compaction {
        let free_share = usage.available_bytes.saturating_sub(usage.winnable_bytes) as f64
            / (usage.used_bytes + usage.available_bytes).max(1) as f64;
        Compaction { least_garbage: (6.0 * free_share).clamp(0.1, 1.0 / 3.0), seal: false }
    }
}

/// The segments that are worth a look, remembered from one round to the next.
#[derive(Default)]
pub(super) struct Ranking {
    /// The most wasteful comes last.
    segments: Vec<SegmentId>,
    rounds_left: usize,
    /// The last search that found nothing, with the totals and the generation of the pool's health at the time.
    fruitless: Option<(Compaction, crate::store::Totals, u64)>,
}

/// Stripes that are moved together or not at all.
struct Victim {
    stripes: Vec<StripeId>,
    /// The room that their live bytes would need.
    live_bytes: u64,
    size_bytes: u64,
}

impl Victim {
    fn garbage_share(&self) -> f64 {
        garbage_share(self.live_bytes, self.size_bytes)
    }
}

fn garbage_share(live_bytes: u64, size_bytes: u64) -> f64 {
    size_bytes.saturating_sub(live_bytes) as f64 / size_bytes.max(1) as f64
}

fn gain_bytes(victims: &[Victim]) -> u64 {
    victims.iter().map(|victim| victim.size_bytes.saturating_sub(victim.live_bytes)).sum()
}

impl Fs {
    /// One round, in the background. False if nothing is worth moving.
    pub fn compact(&self, compaction: Compaction) -> Result<bool> {
        self.compact_with(&mut self.mover(Lane::Background), compaction)
    }

    pub(super) fn compact_with(&self, mover: &mut Mover<'_>, compaction: Compaction) -> Result<bool> {
        let Ok(stripe_bytes) = self.store.expected_geometry().map(|geometry| geometry.stripe_bytes()) else {
            return Ok(false);
        };
        let room_bytes = self.store.room_for_mover().saturating_sub(stripe_bytes);
        let budget_bytes = room_bytes.clamp(stripe_bytes, self.tuning().batch_bytes.max(stripe_bytes));
        let victims = self.choose_victims(compaction, budget_bytes, stripe_bytes)?;
        let mut stripes: Vec<StripeId> = victims.into_iter().flat_map(|victim| victim.stripes).collect();
        if stripes.is_empty() {
            return Ok(false);
        }
        stripes.sort_unstable();
        if stripes.iter().any(|stripe| self.store.is_open(stripe.segment)) && !self.pool.can_punch() {
            self.store.seal();
        }
        let moved_before = mover.moved_bytes;
        let mut rest = &stripes[..];
        while !rest.is_empty() {
            let finished = mover.take_stripes(&rest[..rest.len().min(STRIPES_AT_ONCE)])?;
            rest = &rest[finished..];
            if mover.is_full() || mover.queued_bytes() > self.tuning().batch_bytes {
                mover.flush(finished == 0)?;
            }
        }
        mover.flush(false)?;
        // A remainder that pins only one stripe stays there, and is the first victim of the next round.
        let first = mover.queued_stripes().next().map(|stripe| stripe.id);
        let pins_more = mover
            .queued_stripes()
            .any(|stripe| Some(stripe.id) != first || stripe.geometry.stripe_bytes() > stripe_bytes);
        if pins_more || !self.pool.can_punch() {
            mover.flush(true)?;
        }
        self.commit_and_free()?;
        Ok(mover.moved_bytes > moved_before)
    }

    fn choose_victims(&self, compaction: Compaction, budget_bytes: u64, stripe_bytes: u64) -> Result<Vec<Victim>> {
        let mut ranking = self.ranking.lock();
        let search = (compaction, ledger::totals(&self.meta.rows())?, self.pool.health.generation());
        if ranking.fruitless == Some(search) {
            return Ok(Vec::new());
        }
        loop {
            let is_fresh = ranking.rounds_left == 0;
            if is_fresh {
                *ranking = self.rank(compaction)?;
            }
            ranking.rounds_left -= 1;
            let mut victims = self.candidates(&mut ranking.segments, compaction, 4 * budget_bytes, stripe_bytes)?;
            let is_worth_it = gain_bytes(&victims) >= stripe_bytes;
            victims.sort_by(|a, b| b.garbage_share().total_cmp(&a.garbage_share()));
            let mut live_bytes = 0;
            victims.retain(|victim| {
                let fits = live_bytes < budget_bytes;
                live_bytes += victim.live_bytes;
                fits
            });
            if is_worth_it && (self.pool.can_punch() || gain_bytes(&victims) >= stripe_bytes) {
                return Ok(victims);
            }
            ranking.rounds_left = 0;
            if is_fresh {
                ranking.fruitless = Some(search);
                return Ok(Vec::new());
            }
        }
    }

    /// The garbage in a segment, as a share, unless it cannot be compacted now.
    fn waste(&self, id: SegmentId, segment: &Segment, geometry: &Geometry, compaction: Compaction) -> Option<f64> {
        let can_punch = self.pool.can_punch();
        let size_bytes = if can_punch { segment.stripes } else { segment.end } * geometry.stripe_bytes();
        let share = garbage_share(segment.live_bytes, size_bytes);
        // Its garbage may be gathered in a few stripes.
        let is_eligible = share >= compaction.least_garbage / 8.0
            && (can_punch || compaction.seal || !self.store.is_open(id))
            && self.store.margin_of(geometry).is_some();
        is_eligible.then_some(share)
    }

    fn rank(&self, compaction: Compaction) -> Result<Ranking> {
        let mut found = Vec::new();
        let mut count = 0;
        self.meta.walk(&Table::Segments.key(), |key, segment: Segment| {
            let id = SegmentId::from_key(key)?;
            found.extend(
                self.waste(id, &segment, &*Geometry::of(&segment.layout)?, compaction).map(|share| (share, id)),
            );
            count += 1;
            Ok::<(), MetaError>(())
        })?;
        found.sort_by(|a, b| a.0.total_cmp(&b.0).then(b.1.cmp(&a.1)));
        let segments = found.into_iter().map(|(_, id)| id).collect();
        Ok(Ranking { segments, rounds_left: 1 + count / SEGMENTS_RANKED_IN_A_ROUND, fruitless: None })
    }

    /// Looks into the last of `segments` until it has found `wanted_bytes` to move, and drops those that offer nothing.
    fn candidates(
        &self,
        segments: &mut Vec<SegmentId>,
        compaction: Compaction,
        wanted_bytes: u64,
        stripe_bytes: u64,
    ) -> Result<Vec<Victim>> {
        let mut candidates = Vec::new();
        let mut fruitful = Vec::new();
        let mut found_bytes = 0;
        while found_bytes <= wanted_bytes
            && let Some(id) = segments.pop()
        {
            let mut victims = self.victims_in(id, compaction, stripe_bytes)?;
            victims.retain(|victim| victim.garbage_share() >= compaction.least_garbage);
            fruitful.extend(victims.first().map(|_| id));
            // Stripes that are nearly dead have to be read all the same.
            found_bytes += victims.iter().map(|victim| victim.live_bytes.max(victim.size_bytes / 16)).sum::<u64>();
            candidates.append(&mut victims);
        }
        segments.extend(fruitful.into_iter().rev());
        Ok(candidates)
    }

    /// `stripe_bytes` is the size of the new stripes.
    fn victims_in(&self, id: SegmentId, compaction: Compaction, stripe_bytes: u64) -> Result<Vec<Victim>> {
        let Some(segment) = self.meta.rows().get::<Segment>(&id.key(Table::Segments))? else { return Ok(Vec::new()) };
        let geometry = Geometry::of(&segment.layout)?;
        if self.waste(id, &segment, &geometry, compaction).is_none() {
            return Ok(Vec::new());
        }
        let mut hurt = Vec::new();
        self.meta.walk(&id.key(Table::Hurt), |key, ()| StripeId::from_key(key).map(|stripe| hurt.push(stripe)))?;
        let mut victims = Vec::new();
        self.meta.walk(&id.key(Table::Stripes), |key, row: Stripe| {
            let stripe = StripeId::from_key(key)?;
            let padding_bytes: u64 =
                ledger::runs_of(&row.owners).iter().map(|run| run.room_bytes(stripe_bytes) - run.span.len).sum();
            if hurt.binary_search(&stripe).is_err() {
                let live_bytes = row.live_bytes + padding_bytes;
                victims.push(Victim { stripes: vec![stripe], live_bytes, size_bytes: geometry.stripe_bytes() });
            }
            Ok::<(), MetaError>(())
        })?;
        if self.pool.can_punch() {
            return Ok(victims);
        }
        let live_bytes = victims.iter().map(|victim| victim.live_bytes).sum();
        let stripes = victims.into_iter().flat_map(|victim| victim.stripes).collect();
        let whole = Victim { stripes, live_bytes, size_bytes: segment.end * geometry.stripe_bytes() };
        Ok(hurt.is_empty().then_some(whole).into_iter().collect())
    }
}
