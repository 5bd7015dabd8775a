//! Chooses what the mover compacts: the stripes with the least left alive. Where holes cannot be punched,
//! only a whole segment gives space back, so there it chooses segments.

use std::sync::Arc;

use parking_lot::Mutex;

use super::collector::Collector;
use super::mover::{Move, Mover};
use crate::fs::error::Result;
use crate::fs::layers::Layers;
use crate::meta::{Meta, MetaError, Table};
use crate::pool::{Pool, Priority};
use crate::step::Step;
use crate::store::frames::Frames;
use crate::store::owners::clusters;
use crate::store::{Geometry, LEAST_GARBAGE, Segment, SegmentId, Store, Stripe, StripeId, Totals, Usage, ledger};

/// Ranking reads every segment's row. So it is done once in as many rounds as there are this many segments.
const SEGMENTS_RANKED_IN_A_ROUND: usize = 256;
const STRIPES_AT_ONCE: usize = 16;
/// With room for one stripe at a time and the least garbage, winning a stripe takes 50 rounds.
const MAX_VAIN_ROUNDS: u32 = 500;

/// How hard to compact.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct CompactionOptions {
    /// The least share of garbage that makes something worth moving.
    pub least_garbage: f64,
    /// Whether the open segments count too.
    pub includes_open: bool,
}

impl CompactionOptions {
    /// For a writer that would otherwise get ENOSPC, and for `rebalance`.
    pub const THOROUGH: CompactionOptions = CompactionOptions { least_garbage: LEAST_GARBAGE, includes_open: true };

    /// The fuller the pool, the less garbage it puts up with.
    pub fn for_usage(usage: &Usage) -> CompactionOptions {
        let free_share = usage.available_bytes.saturating_sub(usage.winnable_bytes) as f64
            / (usage.used_bytes + usage.available_bytes).max(1) as f64;
        CompactionOptions { least_garbage: (6.0 * free_share).clamp(0.1, 1.0 / 3.0), includes_open: false }
    }
}

/// The segments that are worth a look, remembered from one round to the next.
#[derive(Default)]
struct Ranking {
    /// The most wasteful comes last.
    segments: Vec<SegmentId>,
    rounds_left: usize,
    /// The last search that found nothing. The same one would find nothing again.
    fruitless: Option<Search>,
}

/// All that the choice of victims depends on.
#[derive(Clone, Copy, PartialEq)]
struct Search {
    options: CompactionOptions,
    totals: Totals,
    members_version: u64,
}

/// Notices when rounds go in circles. What one will win is only an estimate, and a writer waits for as long as they go on.
#[derive(Default)]
struct Progress {
    live_bytes: u64,
    least_taken_bytes: u64,
    vain_rounds: u32,
}

impl Progress {
    /// `taken_bytes` is the space that the live bytes take after a round. False once it has not shrunk for too long.
    fn goes_on(&mut self, live_bytes: u64, taken_bytes: u64) -> bool {
        if live_bytes != self.live_bytes || taken_bytes < self.least_taken_bytes {
            *self = Progress { live_bytes, least_taken_bytes: taken_bytes, vain_rounds: 0 };
        }
        self.vain_rounds = self.vain_rounds.saturating_add(1);
        self.vain_rounds <= MAX_VAIN_ROUNDS
    }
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

/// Keeps the emptiest victims, until their live bytes reach `budget_bytes`.
fn keep_emptiest(victims: &mut Vec<Victim>, budget_bytes: u64) {
    victims.sort_by(|a, b| b.garbage_share().total_cmp(&a.garbage_share()));
    let mut live_bytes = 0;
    victims.retain(|victim| {
        let fits = live_bytes < budget_bytes;
        live_bytes += victim.live_bytes;
        fits
    });
}

pub struct Compactor {
    pool: Arc<Pool>,
    meta: Arc<Meta>,
    store: Arc<Store>,
    collector: Arc<Collector>,
    mover: Arc<Mover>,
    /// Taken only by the holder of a [`Move`].
    ranking: Mutex<Ranking>,
    /// Likewise.
    progress: Mutex<Progress>,
}

impl Compactor {
    pub(in crate::fs) fn new(layers: &Layers, collector: &Arc<Collector>, mover: &Arc<Mover>) -> Compactor {
        Compactor {
            pool: layers.pool.clone(),
            meta: layers.meta.clone(),
            store: layers.store.clone(),
            collector: collector.clone(),
            mover: mover.clone(),
            ranking: Mutex::default(),
            progress: Mutex::default(),
        }
    }

    /// One round, which ends with the space freed. [`Step::Done`] if nothing was worth moving.
    pub fn compact(&self, options: CompactionOptions) -> Result<Step> {
        self.compact_with(&mut self.mover.begin(Priority::Background), options)
    }

    pub(super) fn compact_with(&self, moving: &mut Move<'_>, options: CompactionOptions) -> Result<Step> {
        let Ok(geometry) = self.store.space().expected_geometry() else { return Ok(Step::Done) };
        let stripe_bytes = geometry.stripe_bytes();
        let batch_bytes = self.meta.tuning().batch_bytes;
        let room_bytes = self.store.allocator().room_for_mover().saturating_sub(stripe_bytes);
        let budget_bytes = room_bytes.clamp(stripe_bytes, batch_bytes.max(stripe_bytes));
        let victims = self.choose_victims(options, budget_bytes, stripe_bytes)?;
        let mut stripes: Vec<StripeId> = victims.into_iter().flat_map(|victim| victim.stripes).collect();
        if stripes.is_empty() {
            return Ok(Step::Done);
        }
        stripes.sort_unstable();
        if stripes.iter().any(|stripe| self.store.is_open(stripe.segment)) && !self.pool.can_punch() {
            self.store.allocator().seal();
        }

        let moved_before = moving.moved_bytes();
        let mut rest = &stripes[..];
        while !rest.is_empty() {
            let finished = moving.take_stripes(&rest[..rest.len().min(STRIPES_AT_ONCE)])?;
            rest = &rest[finished..];
            if moving.is_full() || moving.queued_bytes() > batch_bytes {
                moving.flush(finished == 0)?;
            }
        }
        moving.flush(false)?;
        // The last bytes fill no stripe. If they keep only one old stripe alive, padding a new one would win nothing,
        // so they stay there, and are the first victim of the next round.
        let first = moving.queued_stripes().next().map(|stripe| stripe.id);
        let keep_more_alive = moving
            .queued_stripes()
            .any(|stripe| Some(stripe.id) != first || stripe.geometry.stripe_bytes() > stripe_bytes);
        if keep_more_alive || !self.pool.can_punch() {
            moving.flush(true)?;
        }
        self.collector.commit_and_free()?;
        let totals = self.meta.read(ledger::totals)?;
        let taken_bytes = if self.pool.can_punch() { totals.stored_bytes } else { totals.spanned_bytes };
        // Unpacked, since a move changes what they take.
        let live_bytes = totals.live_bytes.saturating_add(self.meta.read(ledger::saved_bytes)?);
        Ok(Step::more_if(moving.moved_bytes() > moved_before && self.progress.lock().goes_on(live_bytes, taken_bytes)))
    }

    /// Tries the ranking that it remembers, and then a fresh one. A round has to win at least one stripe.
    fn choose_victims(&self, options: CompactionOptions, budget_bytes: u64, stripe_bytes: u64) -> Result<Vec<Victim>> {
        let mut ranking = self.ranking.lock();
        let totals = self.meta.read(ledger::totals)?;
        let search = Search { options, totals, members_version: self.pool.health().members_version() };
        if ranking.fruitless == Some(search) {
            return Ok(Vec::new());
        }
        loop {
            let is_fresh = ranking.rounds_left == 0;
            if is_fresh {
                *ranking = self.rank(options)?;
            }
            ranking.rounds_left -= 1;
            let mut victims = self.candidates(&mut ranking.segments, options, 4 * budget_bytes, stripe_bytes)?;
            let is_worth_it = gain_bytes(&victims) >= stripe_bytes;
            keep_emptiest(&mut victims, budget_bytes);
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
    fn waste(&self, id: SegmentId, segment: &Segment, geometry: &Geometry, options: CompactionOptions) -> Option<f64> {
        let can_punch = self.pool.can_punch();
        let size_bytes = if can_punch { segment.stripes } else { segment.end } * geometry.stripe_bytes();
        let share = garbage_share(segment.live_bytes, size_bytes);
        // Its garbage may be gathered in a few stripes.
        let is_eligible = share >= options.least_garbage / 8.0
            && (can_punch || options.includes_open || !self.store.is_open(id))
            && self.store.redundancy().margin_of(geometry).is_some();
        is_eligible.then_some(share)
    }

    fn rank(&self, options: CompactionOptions) -> Result<Ranking> {
        let mut found = Vec::new();
        let mut count = 0;
        self.meta.walk(&Table::Segments.key(), |key, segment: Segment| {
            let id = SegmentId::from_key(key)?;
            if let Some(share) = self.waste(id, &segment, &*Geometry::of(&segment.layout)?, options) {
                found.push((share, id));
            }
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
        options: CompactionOptions,
        wanted_bytes: u64,
        stripe_bytes: u64,
    ) -> Result<Vec<Victim>> {
        let mut candidates = Vec::new();
        let mut fruitful = Vec::new();
        let mut found_bytes = 0;
        while found_bytes <= wanted_bytes
            && let Some(id) = segments.pop()
        {
            let mut victims = self.victims_in(id, options, stripe_bytes)?;
            victims.retain(|victim| victim.garbage_share() >= options.least_garbage);
            if !victims.is_empty() {
                fruitful.push(id);
            }
            // Stripes that are nearly dead have to be read all the same.
            found_bytes += victims.iter().map(|victim| victim.live_bytes.max(victim.size_bytes / 16)).sum::<u64>();
            candidates.append(&mut victims);
        }
        segments.extend(fruitful.into_iter().rev());
        Ok(candidates)
    }

    /// `stripe_bytes` is the size of the new stripes.
    fn victims_in(&self, id: SegmentId, options: CompactionOptions, stripe_bytes: u64) -> Result<Vec<Victim>> {
        let Some(segment) = self.meta.read(|rows| ledger::find_segment(rows, id))? else { return Ok(Vec::new()) };
        let geometry = Geometry::of(&segment.layout)?;
        if self.waste(id, &segment, &geometry, options).is_none() {
            return Ok(Vec::new());
        }
        let mut damaged = Vec::new();
        self.meta
            .walk(&id.key(Table::BadCells), |key, ()| StripeId::from_key(key).map(|stripe| damaged.push(stripe)))?;
        let mut victims = Vec::new();
        self.meta.walk(&id.key(Table::Stripes), |key, row: Stripe| {
            let stripe = StripeId::from_key(key)?;
            let frames = Frames::decode(&row.checksums.frames)?;
            let listed = clusters(&row.owners);
            let padding_bytes = frames.room_bytes(&listed, stripe_bytes) - frames.live_bytes(&listed);
            if damaged.binary_search(&stripe).is_err() {
                let live_bytes = row.live_bytes + padding_bytes;
                victims.push(Victim { stripes: vec![stripe], live_bytes, size_bytes: geometry.stripe_bytes() });
            }
            Ok::<(), MetaError>(())
        })?;
        if self.pool.can_punch() {
            return Ok(victims);
        }
        // A damaged stripe cannot be emptied, and would keep the whole segment. Moving does nothing for an empty one.
        if !damaged.is_empty() || victims.is_empty() {
            return Ok(Vec::new());
        }
        let live_bytes = victims.iter().map(|victim| victim.live_bytes).sum();
        let stripes = victims.into_iter().flat_map(|victim| victim.stripes).collect();
        Ok(vec![Victim { stripes, live_bytes, size_bytes: segment.end * geometry.stripe_bytes() }])
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn rounds_that_win_nothing_end_until_something_changes() {
        let mut progress = Progress::default();
        let mut rounds =
            |live, least: u64| (0..9999).take_while(|n| progress.goes_on(live, least + n % 2)).count() as u32;
        assert_eq!([rounds(5, 9), rounds(5, 9), rounds(5, 8), rounds(6, 8)], [1, 0, 1, 1].map(|n| n * MAX_VAIN_ROUNDS));
    }
}
