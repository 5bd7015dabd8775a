//! Keeps one full member from stopping the pool.
//!
//! Every member needs room for all the metadata, and a small one can lack it while the others have plenty: after
//! they have been added, after millions of small files, or when another program has filled its disk. Its columns are
//! then moved to the others. If that is not enough, the pool goes on without it, and still reads it.

use std::sync::Arc;

use parking_lot::Mutex;

use super::collector::Collector;
use super::mover::{Move, Mover};
use crate::fs::error::Result;
use crate::fs::layers::Layers;
use crate::meta::Meta;
use crate::pool::{Pool, Priority, Seat};
use crate::step::Step;
use crate::store::{Geometry, SegmentId, Store, StripeId, ledger};

pub struct Reliever {
    pool: Arc<Pool>,
    meta: Arc<Meta>,
    store: Arc<Store>,
    collector: Arc<Collector>,
    mover: Arc<Mover>,
    /// Where the search for stripes to move goes on. No other lock is taken under it.
    next: Mutex<StripeId>,
}

impl Reliever {
    pub(in crate::fs) fn new(layers: &Layers, collector: &Arc<Collector>, mover: &Arc<Mover>) -> Reliever {
        Reliever {
            pool: layers.pool.clone(),
            meta: layers.meta.clone(),
            store: layers.store.clone(),
            collector: collector.clone(),
            mover: mover.clone(),
            next: Mutex::default(),
        }
    }

    /// Moves one batch off the members that are short of room. [`Step::Done`] if nothing could be moved.
    pub fn relieve(&self) -> Result<Step> {
        self.relieve_with(&mut self.mover.begin(Priority::Background))
    }

    pub(super) fn relieve_with(&self, moving: &mut Move<'_>) -> Result<Step> {
        let short = self.store.space().short_of_room();
        let room_bytes = self.store.allocator().room_for_users()?;
        let Ok(geometry) = self.store.space().current_geometry() else { return Ok(Step::Done) };
        let stripe_bytes = geometry.stripe_bytes();
        if short.is_empty() || room_bytes < 4 * stripe_bytes {
            return Ok(Step::Done);
        }
        let from = std::mem::take(&mut *self.next.lock());
        // Moved data takes more room than it did, so it goes in batches that are small beside the pool.
        let batch_bytes = self.meta.tuning().batch_bytes.min(room_bytes / 32).max(2 * stripe_bytes);
        let mut ids = self.stripes_on(&short, from, batch_bytes, room_bytes)?;
        if ids.is_empty() && from != StripeId::default() {
            ids = self.stripes_on(&short, StripeId::default(), batch_bytes, room_bytes)?;
        }
        let Some(&first) = ids.first() else { return Ok(Step::Done) };
        if self.store.is_open(first.segment) {
            self.store.allocator().seal();
        }
        let moved_before = moving.moved_bytes();
        let taken = moving.take_stripes(&ids)?;
        *self.next.lock() = ids[..taken].last().map_or(first, |last| last.next());
        moving.flush(true)?;
        self.collector.commit_and_free()?;
        Ok(Step::more_if(moving.moved_bytes() > moved_before))
    }

    /// About `bytes` of the stripes that have a column on one of `seats`, from one segment, and not before `from`.
    fn stripes_on(&self, seats: &[Seat], mut from: StripeId, bytes: u64, room_bytes: u64) -> Result<Vec<StripeId>> {
        loop {
            let next = self.meta.read(|rows| ledger::next_segment(rows, from.segment))?;
            let Some((id, segment)) = next else { return Ok(Vec::new()) };
            // Without holes, nothing is won until all of it has gone.
            let can_free = self.pool.can_punch() || segment.live_bytes < room_bytes / 2;
            if can_free
                && segment.layout.seats.iter().any(|seat| seats.contains(seat))
                && self.store.redundancy().is_decodable(&*Geometry::of(&segment.layout)?)
            {
                let stripes = self.meta.read(|rows| ledger::stripes_from(rows, from.max(id.stripe(0)), bytes))?;
                if !stripes.is_empty() {
                    return Ok(stripes.iter().map(|stripe| stripe.id).collect());
                }
            }
            let Some(counter) = id.counter.checked_add(1) else { return Ok(Vec::new()) };
            from = SegmentId { counter, ..id }.stripe(0);
        }
    }
}
