//! Keeps one full member from stopping the pool.
//!
//! Every member needs room for all the metadata, and a small one can lack it while the others have plenty: after
//! they have been added, after millions of small files, or when another program has filled its disk. Its columns are
//! then moved to the others. If that is not enough, the pool goes on without it, and still reads it.

use super::{Fs, Mover, Result};
use crate::meta::{Floor, Table};
use crate::pool::{Lane, Seat};
use crate::store::{Geometry, Segment, SegmentId, StripeId, ledger};

impl Fs {
    /// Moves one batch off the members that are short of room, in the background. False if none could be moved.
    pub fn relieve(&self) -> Result<bool> {
        self.relieve_with(&mut self.mover(Lane::Background))
    }

    pub(super) fn relieve_with(&self, mover: &mut Mover<'_>) -> Result<bool> {
        let short = self.store.short_of_room();
        let room_bytes = self.store.room_for_users()?;
        let Ok(stripe_bytes) = self.store.current_geometry().map(|geometry| geometry.stripe_bytes()) else {
            return Ok(false);
        };
        if short.is_empty() || room_bytes < 4 * stripe_bytes {
            return Ok(false);
        }
        let from = std::mem::take(&mut *self.next_to_relieve.lock());
        // Moved data takes more room than it did, so it goes in batches that are small beside the pool.
        let batch_bytes = self.tuning().batch_bytes.min(room_bytes / 32).max(2 * stripe_bytes);
        let mut ids = self.stripes_on(&short, from, batch_bytes, room_bytes)?;
        if ids.is_empty() && from != StripeId::default() {
            ids = self.stripes_on(&short, StripeId::default(), batch_bytes, room_bytes)?;
        }
        let Some(&first) = ids.first() else { return Ok(false) };
        if self.store.is_open(first.segment) {
            self.store.seal();
        }
        let moved_before = mover.moved_bytes;
        let taken = mover.take_stripes(&ids)?;
        *self.next_to_relieve.lock() = ids[..taken].last().map_or(first, |last| last.next());
        mover.flush(true)?;
        self.commit_and_free()?;
        Ok(mover.moved_bytes > moved_before)
    }

    /// About `bytes` of the stripes that have a column on one of `seats`, from one segment, and not before `from`.
    fn stripes_on(&self, seats: &[Seat], mut from: StripeId, bytes: u64, room_bytes: u64) -> Result<Vec<StripeId>> {
        loop {
            let rows = self.meta.rows();
            let found = rows.page::<Segment>(&Table::Segments.key(), &from.segment.key(Table::Segments), 1)?.pop();
            let Some((key, segment)) = found else { return Ok(Vec::new()) };
            let id = SegmentId::from_key(&key)?;
            // Without holes, nothing is won until all of it has gone.
            let can_free = self.pool.can_punch() || segment.live_bytes < room_bytes / 2;
            if can_free
                && segment.layout.seats.iter().any(|seat| seats.contains(seat))
                && self.store.is_decodable(&*Geometry::of(&segment.layout)?)
            {
                let stripes = ledger::stripes_from(&rows, from.max(id.stripe(0)), bytes)?;
                if !stripes.is_empty() {
                    return Ok(stripes.iter().map(|stripe| stripe.id).collect());
                }
            }
            let Some(counter) = id.counter.checked_add(1) else { return Ok(Vec::new()) };
            from = SegmentId { counter, ..id }.stripe(0);
        }
    }

    /// The last resort, for a member whose disk cannot hold the next commit. False if the others have no room either,
    /// or are too few.
    pub fn go_on_without_full_members(&self, floor: Floor) -> Result<bool> {
        let others_have_room = self.store.room_for_users()? > 4 * self.tuning().reserve_bytes;
        Ok(others_have_room && self.meta.leave_full_members_behind(floor))
    }
}
