//! Which stripes of the open segments are allocated, and which are leased. This is what the allocator's lock guards.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use super::reserved::ReservedBytes;
use crate::store::geometry::Geometry;
use crate::store::open::OpenSegment;
use crate::store::rows::StripeId;
use crate::store::space::Unbacked;

/// What leased stripes are for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Purpose {
    /// Bytes that were accepted from users.
    Buffered,
    /// Bytes that the mover has read. With `pad`, they need not fill the last stripe.
    Moved { pad: bool },
}

/// The unused end of an open segment, counted in stripes.
///
/// ```text
/// | leased or written | allocated, and ready | not allocated yet |
/// 0                  next                allocated              limit
/// ```
pub(super) struct OpenRange {
    pub segment: Arc<OpenSegment>,
    pub next: u64,
    pub allocated: u64,
    pub limit: u64,
}

impl OpenRange {
    pub fn geometry(&self) -> &Arc<Geometry> {
        &self.segment.geometry
    }

    pub fn ready_stripes(&self) -> u64 {
        self.allocated - self.next
    }

    pub fn stop_growing(&mut self) {
        self.limit = self.allocated;
    }
}

struct Leased {
    geometry: Arc<Geometry>,
    stripes: u64,
    purpose: Purpose,
}

pub(super) struct OpenRanges {
    /// Leases come from the first. Only the last can grow.
    ranges: VecDeque<OpenRange>,
    /// By their first stripe.
    leases: BTreeMap<StripeId, Leased>,
    segments_opened: u64,
    reserved: Arc<ReservedBytes>,
    unbacked: Unbacked,
}

impl OpenRanges {
    pub fn new(reserved: Arc<ReservedBytes>, unbacked: Unbacked) -> OpenRanges {
        OpenRanges { ranges: VecDeque::new(), leases: BTreeMap::new(), segments_opened: 0, reserved, unbacked }
    }

    pub fn iter(&self) -> impl Iterator<Item = &OpenRange> {
        self.ranges.iter()
    }

    pub fn first(&mut self) -> Option<&mut OpenRange> {
        self.ranges.front_mut()
    }

    pub fn last(&mut self) -> Option<&mut OpenRange> {
        self.ranges.back_mut()
    }

    /// The data that fits in the stripes which are allocated and not leased.
    pub fn ready_bytes(&self) -> u64 {
        self.iter().map(|range| range.ready_stripes() * range.geometry().stripe_bytes()).sum()
    }

    /// The data that fits in the stripes which are leased for buffered bytes.
    pub fn packing_bytes(&self) -> u64 {
        let buffered = self.leases.values().filter(|leased| leased.purpose == Purpose::Buffered);
        buffered.map(|leased| leased.stripes * leased.geometry.stripe_bytes()).sum()
    }

    /// With the epoch, this makes an id that no segment has had.
    pub fn next_segment_counter(&mut self) -> u64 {
        self.segments_opened += 1;
        self.segments_opened
    }

    /// Adds a new segment, which may grow to `limit` stripes.
    pub fn push(&mut self, segment: Arc<OpenSegment>, limit: u64) {
        self.ranges.iter_mut().for_each(OpenRange::stop_growing);
        self.ranges.push_back(OpenRange { segment, next: 0, allocated: 0, limit });
    }

    /// Leases the next `stripes` of the first range.
    pub fn lease(&mut self, stripes: u64, purpose: Purpose) -> (Arc<OpenSegment>, StripeId) {
        let range = self.first().filter(|range| stripes <= range.ready_stripes()).expect("they are allocated");
        let segment = range.segment.clone();
        let first = segment.id.stripe(range.next);
        range.next += stripes;
        self.leases.insert(first, Leased { geometry: segment.geometry.clone(), stripes, purpose });
        self.publish();
        (segment, first)
    }

    pub fn end_lease(&mut self, first: StripeId) {
        let ended = self.leases.remove(&first);
        debug_assert!(ended.is_some(), "sealing keeps the leases");
        self.publish();
    }

    /// The caller publishes the change.
    pub fn seal_all_but_first(&mut self) {
        self.ranges.truncate(1);
    }

    pub fn seal(&mut self) {
        self.ranges.clear();
        self.publish();
    }

    /// Drops the ranges that are used up, and updates the figures that are read without the lock.
    pub fn publish(&mut self) {
        debug_assert!(self.iter().all(|range| range.next <= range.allocated && range.allocated <= range.limit));
        self.ranges.retain(|range| range.next < range.limit);
        self.reserved.set_allocated(self.ready_bytes() + self.packing_bytes());
        self.unbacked.update(|seat| {
            let ready = self.iter().map(|range| (range.geometry(), range.ready_stripes()));
            let leased = self.leases.values().map(|leased| (&leased.geometry, leased.stripes));
            let own = ready.chain(leased).filter(|(geometry, _)| geometry.seats.contains(&seat));
            own.map(|(geometry, stripes)| geometry.file_offset(stripes)).sum()
        });
    }
}
