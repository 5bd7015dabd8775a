//! Decides when to allocate, and who gets the allocated stripes.

use std::sync::Arc;

use parking_lot::{Mutex, MutexGuard};

use super::preallocate::{Headroom, Preallocator};
use super::ranges::{OpenRanges, Purpose};
use super::reserved::{ReservedBytes, WriteReservation};
use crate::meta::{Meta, MetaError};
use crate::pool::{FloatingCode, Pool};
use crate::store::error::StoreError;
use crate::store::geometry::Geometry;
use crate::store::open::{OpenSegment, OpenSegments};
use crate::store::reclaim::Reclaimer;
use crate::store::rows::StripeId;
use crate::store::space::{FreeSpace, Transit};

pub struct Allocator {
    pool: Arc<Pool>,
    meta: Arc<Meta>,
    space: Arc<FreeSpace>,
    reclaimer: Arc<Reclaimer>,
    preallocator: Preallocator,
    reserved: Arc<ReservedBytes>,
    /// Held while space is allocated on the members, or given back.
    ranges: Mutex<OpenRanges>,
}

impl Allocator {
    pub(in crate::store) fn new(
        pool: &Arc<Pool>,
        meta: &Arc<Meta>,
        open: &Arc<OpenSegments>,
        space: &Arc<FreeSpace>,
        reclaimer: &Arc<Reclaimer>,
    ) -> Allocator {
        let reserved = Arc::new(ReservedBytes::default());
        Allocator {
            pool: pool.clone(),
            meta: meta.clone(),
            space: space.clone(),
            reclaimer: reclaimer.clone(),
            preallocator: Preallocator::new(pool, meta, open, space, reclaimer),
            ranges: Mutex::new(OpenRanges::new(reserved.clone(), space.unbacked().clone())),
            reserved,
        }
    }

    /// Seals the segments first if the members have changed since they were opened.
    fn current_ranges(&self) -> MutexGuard<'_, OpenRanges> {
        let mut ranges = self.ranges.lock();
        let members_version = self.pool.health().members_version();
        if !self.reserved.is_for(members_version) {
            ranges.seal();
            self.reserved.set_members_version(members_version);
        }
        ranges
    }

    /// All that users have been promised room for.
    fn promised_bytes(&self) -> u64 {
        // In this order, a write that passes from the one to the other is not missed.
        let pending_bytes = self.reserved.pending();
        pending_bytes + self.meta.rows().inline_bytes()
    }

    /// The data that fits in the stripes which are allocated for buffered writes, on the members that are here now.
    pub(in crate::store) fn allocated_bytes(&self) -> u64 {
        if self.reserved.is_for(self.pool.health().members_version()) { self.reserved.allocated() } else { 0 }
    }

    /// Makes sure that `bytes` more have somewhere to go. The caller buffers them, and then drops the result.
    pub fn reserve(&self, bytes: u64, headroom: Headroom) -> Result<WriteReservation<'_>, StoreError> {
        let reservation = self.reserved.add_pending(bytes);
        self.allocate_up_to(self.promised_bytes(), headroom)?;
        Ok(reservation)
    }

    /// Allocates so much that the buffered data and `bytes` more would still fit in the narrower stripes of a pool
    /// that has lost all the members it may. Another program could take any space that is not allocated.
    pub fn allocate_for_losses(&self, bytes: u64) -> Result<(), StoreError> {
        self.allocate_up_to(self.with_room_for_losses(self.promised_bytes() + bytes), Headroom::Leave)
    }

    fn with_room_for_losses(&self, bytes: u64) -> u64 {
        let quorum = self.pool.quorum();
        let data_columns =
            |members: usize| FloatingCode::nearest(quorum.tolerance, members).data_columns(members) as u64;
        (bytes * data_columns(quorum.present) / data_columns(quorum.needed())).max(bytes)
    }

    /// Allocates well ahead of a stream, where there is plenty of room. A writer that had to do this itself would
    /// wait behind the transfers to the same files.
    pub fn allocate_ahead(&self) {
        let ahead_bytes = self.meta.tuning().dirty_bytes;
        let wanted_bytes = self.with_room_for_losses(self.promised_bytes() + ahead_bytes);
        if self.reserved.allocated() < wanted_bytes && self.space.least_free_bytes() > 16 * ahead_bytes {
            // The writer meets any error again.
            let _ = self.allocate_up_to(wanted_bytes + ahead_bytes, Headroom::Leave);
        }
    }

    fn allocate_up_to(&self, bytes: u64, headroom: Headroom) -> Result<(), StoreError> {
        if bytes <= self.reserved.allocated() && self.reserved.is_for(self.pool.health().members_version()) {
            return Ok(());
        }
        let mut ranges = self.current_ranges();
        // It doubles what there is, up to a batch, so that a stream does not allocate at every write.
        let least_bytes = bytes.min(self.meta.tuning().batch_bytes);
        while self.reserved.allocated() < bytes {
            let lacking_bytes = bytes - self.reserved.allocated();
            self.preallocator.extend(&mut ranges, lacking_bytes.max(least_bytes), headroom)?;
        }
        Ok(())
    }

    /// Takes stripes for up to `bytes`. `None` if those do not fill one.
    pub fn lease(&self, bytes: u64, purpose: Purpose) -> Result<Option<Lease<'_>>, StoreError> {
        self.lease_at_most(u64::MAX, bytes, purpose)
    }

    pub fn lease_at_most(
        &self,
        most_stripes: u64,
        bytes: u64,
        purpose: Purpose,
    ) -> Result<Option<Lease<'_>>, StoreError> {
        let mut ranges = self.current_ranges();
        let pads = purpose == Purpose::Moved { pad: true };
        if bytes == 0 || !pads && bytes < self.next_stripe_bytes(&mut ranges)? {
            return Ok(None);
        }
        // The mover leaves alone what has been promised to users.
        let (promised_bytes, headroom) = match purpose {
            Purpose::Buffered => (0, Headroom::TakeAnything),
            Purpose::Moved { .. } => (self.promised_bytes().saturating_sub(ranges.packing_bytes()), Headroom::TakeAll),
        };
        let mut extended = Ok(());
        while extended.is_ok() && ranges.ready_bytes() < promised_bytes + bytes {
            let lacking_bytes = promised_bytes + bytes - ranges.ready_bytes();
            extended = self.preallocator.extend(&mut ranges, lacking_bytes, headroom);
        }

        // Fewer stripes than were asked for will do, so a failed allocation counts only if there is none.
        let spare_bytes = ranges.ready_bytes().saturating_sub(promised_bytes);
        let stripes = ranges.first().map_or(0, |range| {
            let stripe_bytes = range.geometry().stripe_bytes();
            let wanted = if pads { bytes.div_ceil(stripe_bytes) } else { bytes / stripe_bytes };
            wanted.min(most_stripes).min(range.ready_stripes()).min(spare_bytes.div_ceil(stripe_bytes))
        });
        if stripes == 0 {
            return extended.map(|()| None);
        }
        let transit = self.space.steady_size().transit();
        let (segment, first) = ranges.lease(stripes, purpose);
        Ok(Some(Lease { allocator: self, segment, first, stripes, _transit: transit }))
    }

    fn next_stripe_bytes(&self, ranges: &mut OpenRanges) -> Result<u64, StoreError> {
        match ranges.first() {
            Some(range) => Ok(range.geometry().stripe_bytes()),
            None => Ok(self.space.expected_geometry()?.stripe_bytes()),
        }
    }

    /// Ends the open segments. [`Reclaimer::close_segments`] gives back what they did not use.
    pub fn seal(&self) {
        self.ranges.lock().seal();
    }

    /// Ends the segments that were opened before the members last changed.
    pub fn seal_if_stale(&self) {
        drop(self.current_ranges());
    }

    /// Gives back the space that is allocated ahead, unless buffered data needs it. The first segment stays open.
    pub fn release_unused(&self) {
        let mut ranges = self.current_ranges();
        let promised_bytes = self.promised_bytes();
        if ranges.iter().any(|range| range.geometry().stripe_bytes() <= promised_bytes) {
            return;
        }
        let _transit = self.space.steady_size().transit();
        ranges.seal_all_but_first();
        // A filesystem that cannot punch may keep a short tail's space, and then allocate it a second time.
        let least_bytes = if self.pool.can_punch() { 0 } else { self.meta.tuning().transfer_bytes as u64 };
        if let Some(range) = ranges.first() {
            let is_being_written = Arc::strong_count(&range.segment) > 1;
            if range.geometry().file_offset(range.ready_stripes()) > least_bytes && !is_being_written {
                range.allocated = range.next;
                self.reclaimer.cut_files(range.segment.id, range.geometry(), range.next);
            }
        }
        ranges.publish();
    }

    /// The data that the mover can write before it has to free some.
    pub fn room_for_mover(&self) -> u64 {
        let roster = self.pool.roster();
        let room_bytes = self.space.capacity(&roster, &self.space.rooms(&roster)) + self.reserved.allocated();
        room_bytes.saturating_sub(self.meta.rows().inline_bytes())
    }

    /// The data that users can add before anything is freed.
    pub fn room_for_users(&self) -> Result<u64, MetaError> {
        let Ok(geometry) = self.space.current_geometry() else { return Ok(0) };
        let room_bytes = self.room_for_mover();
        Ok(room_bytes.saturating_sub(self.space.headroom_bytes(room_bytes, &self.space.read_totals()?, &geometry)))
    }

    /// Whether so much of the mover's headroom is gone that only compaction should have the rest.
    pub fn is_headroom_low(&self) -> Result<bool, StoreError> {
        let room_bytes = self.room_for_mover();
        let geometry = self.space.current_geometry();
        if matches!(geometry, Err(StoreError::Full)) {
            return Ok(true);
        }
        let totals = self.space.read_totals()?;
        Ok(room_bytes < self.space.headroom_bytes(room_bytes, &totals, &geometry?) / 2)
    }
}

/// Consecutive stripes that their holder is to write. Each then gets a row, or is abandoned.
pub struct Lease<'a> {
    allocator: &'a Allocator,
    segment: Arc<OpenSegment>,
    first: StripeId,
    stripes: u64,
    _transit: Transit<'a>,
}

impl Lease<'_> {
    pub(in crate::store) fn segment(&self) -> &Arc<OpenSegment> {
        &self.segment
    }

    pub fn geometry(&self) -> &Geometry {
        &self.segment.geometry
    }

    pub(in crate::store) fn first(&self) -> StripeId {
        self.first
    }

    pub fn stripes(&self) -> u64 {
        self.stripes
    }

    /// The data that the stripes hold.
    pub fn bytes(&self) -> u64 {
        self.stripes * self.geometry().stripe_bytes()
    }

    pub fn ids(&self) -> impl Iterator<Item = StripeId> {
        (0..self.stripes).map(|n| self.first.segment.stripe(self.first.index + n))
    }

    /// Gives back a stripe that may have been written, and will get no row.
    pub fn abandon(&self, id: StripeId) {
        assert!(self.ids().any(|own| own == id), "any other stripe may be live");
        self.allocator.reclaimer.queue_unrecorded(self.geometry(), id, 1);
    }

    pub(in crate::store) fn abandon_all(&self) {
        self.allocator.reclaimer.queue_unrecorded(self.geometry(), self.first, self.stripes);
    }
}

impl Drop for Lease<'_> {
    fn drop(&mut self) {
        self.allocator.ranges.lock().end_lease(self.first);
    }
}
