//! Chooses what the mover compacts: the stripes with the least left alive. Where holes cannot be punched,
//! only a whole segment gives space back, so there it chooses segments.

use super::{Fs, Mover, Result};
use crate::meta::{MetaError, Table};
use crate::pool::Lane;
use crate::store::{Geometry, Segment, SegmentId, Stripe, StripeId, Usage};

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Compaction {
    /// The least share of garbage that makes something worth moving.
    pub least_garbage: f64,
    /// Whether the open segments count too.
    pub seal: bool,
}

impl Compaction {
    /// For a writer that would otherwise get ENOSPC, and for `rebalance`.
    pub const THOROUGH: Compaction = Compaction { least_garbage: 0.02, seal: true };

    /// The fuller the pool, the less garbage it puts up with.
    pub fn for_usage(usage: &Usage) -> Compaction {
        let free_share = usage.available_bytes.saturating_sub(usage.garbage_bytes) as f64
            / (usage.used_bytes + usage.available_bytes).max(1) as f64;
        Compaction { least_garbage: (6.0 * free_share).clamp(0.1, 1.0 / 3.0), seal: false }
    }
}

/// Stripes that are moved together or not at all.
struct Victim {
    stripes: Vec<StripeId>,
    live_bytes: u64,
    size_bytes: u64,
}

fn garbage_share(live_bytes: u64, size_bytes: u64) -> f64 {
    size_bytes.saturating_sub(live_bytes) as f64 / size_bytes.max(1) as f64
}

impl Fs {
    /// One round, in the background. False if nothing is worth moving.
    pub fn compact(&self, compaction: Compaction) -> Result<bool> {
        self.compact_with(&mut self.mover(Lane::Background), compaction)
    }

    pub(super) fn compact_with(&self, mover: &mut Mover<'_>, compaction: Compaction) -> Result<bool> {
        let Ok(stripe_bytes) = self.store.current_geometry().map(|geometry| geometry.stripe_bytes()) else {
            return Ok(false);
        };
        let budget_bytes = self
            .store
            .room_for_mover()
            .saturating_sub(stripe_bytes)
            .clamp(stripe_bytes, self.tuning().batch_bytes.max(stripe_bytes));
        let victims = self.choose_victims(compaction, budget_bytes, stripe_bytes)?;
        let mut stripes: Vec<StripeId> = victims.into_iter().flat_map(|victim| victim.stripes).collect();
        if stripes.is_empty() {
            return Ok(false);
        }
        stripes.sort_unstable();
        if stripes.iter().any(|stripe| self.store.is_open(stripe.segment)) && !self.store.can_punch() {
            self.store.seal();
        }
        for some in stripes.chunks(16) {
            mover.take_stripes(some)?;
            if mover.queued_bytes() > self.tuning().batch_bytes {
                mover.flush(false)?;
            }
        }
        mover.flush(false)?;
        // A remainder that pins only one stripe stays there, and is the first victim of the next round.
        if mover.source_bytes() > stripe_bytes || !self.store.can_punch() {
            mover.flush(true)?;
        }
        self.commit_and_free()?;
        Ok(mover.moved_bytes > 0)
    }

    fn choose_victims(&self, compaction: Compaction, budget_bytes: u64, stripe_bytes: u64) -> Result<Vec<Victim>> {
        let mut candidates = Vec::new();
        for (id, segment, geometry) in self.wasteful_segments(compaction)? {
            candidates.extend(
                self.candidates_in(id, &segment, &geometry)?
                    .into_iter()
                    .filter(|victim| garbage_share(victim.live_bytes, victim.size_bytes) >= compaction.least_garbage),
            );
            if candidates.iter().map(|victim| victim.live_bytes).sum::<u64>() > 4 * budget_bytes {
                break;
            }
        }
        let gain = |victims: &[Victim]| {
            victims.iter().map(|victim| victim.size_bytes.saturating_sub(victim.live_bytes)).sum::<u64>()
        };
        if gain(&candidates) < stripe_bytes {
            return Ok(Vec::new());
        }
        candidates.sort_by(|a, b| {
            garbage_share(b.live_bytes, b.size_bytes).total_cmp(&garbage_share(a.live_bytes, a.size_bytes))
        });
        let mut live_bytes = 0;
        candidates.retain(|victim| {
            let fits = live_bytes < budget_bytes;
            live_bytes += victim.live_bytes;
            fits
        });
        Ok(if self.store.can_punch() || gain(&candidates) >= stripe_bytes { candidates } else { Vec::new() })
    }

    /// The most wasteful first.
    fn wasteful_segments(&self, compaction: Compaction) -> Result<Vec<(SegmentId, Segment, std::sync::Arc<Geometry>)>> {
        let can_punch = self.store.can_punch();
        let share = |segment: &Segment, geometry: &Geometry| {
            garbage_share(
                segment.live_bytes,
                if can_punch { segment.stripes } else { segment.end } * geometry.stripe_bytes(),
            )
        };
        let mut found = Vec::new();
        self.meta.walk(&Table::Segments.key(), |key, segment: Segment| {
            let (id, geometry) = (SegmentId::from_key(key)?, Geometry::of(&segment.layout)?);
            let is_eligible =
                (can_punch || compaction.seal || !self.store.is_open(id)) && self.store.margin_of(&geometry).is_some();
            // Its garbage may be gathered in a few stripes.
            if is_eligible && share(&segment, &geometry) >= compaction.least_garbage / 8.0 {
                found.push((id, segment, geometry));
            }
            Ok::<(), MetaError>(())
        })?;
        found.sort_by(|a, b| share(&b.1, &b.2).total_cmp(&share(&a.1, &a.2)));
        Ok(found)
    }

    fn candidates_in(&self, id: SegmentId, segment: &Segment, geometry: &Geometry) -> Result<Vec<Victim>> {
        let (mut victims, mut hurt) = (Vec::new(), Vec::new());
        self.meta.walk(&id.key(Table::Hurt), |key, ()| StripeId::from_key(key).map(|stripe| hurt.push(stripe)))?;
        self.meta.walk(&id.key(Table::Stripes), |key, row: Stripe| {
            let stripe = StripeId::from_key(key)?;
            if hurt.binary_search(&stripe).is_err() {
                victims.push(Victim {
                    stripes: vec![stripe],
                    live_bytes: row.live_bytes,
                    size_bytes: geometry.stripe_bytes(),
                });
            }
            Ok::<(), MetaError>(())
        })?;
        if self.store.can_punch() {
            return Ok(victims);
        }
        let stripes = victims.into_iter().flat_map(|victim| victim.stripes).collect();
        let whole =
            Victim { stripes, live_bytes: segment.live_bytes, size_bytes: segment.end * geometry.stripe_bytes() };
        Ok(hurt.is_empty().then_some(whole).into_iter().collect())
    }
}
