//! An extent says where a range of a file is stored, and in what encoding.
//!
//! Its address and its encoding are private, so whoever needs the stored bytes of a file has to ask it. The way back, from
//! a stripe to the files, is an [`Owner`].

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::inode::Inode;
use crate::meta::{MetaError, Row, Rows};
use crate::store::frames::{self, MAX_UNPACKED_BYTES, UNPACKED};
use crate::store::{Address, Geometry, MAX_OFFSET, Owner, Reader, StoreError, StripeId, StripeRef, ledger};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
enum Encoding {
    /// The stored bytes are the file's, one for one.
    Plain,
    /// The unpacked bytes of one compressed stripe are. In the address, each stripe takes [`MAX_UNPACKED_BYTES`].
    Unpacked,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Extent {
    /// In the file, as is `len`.
    pub offset: u64,
    pub len: u64,
    encoding: Encoding,
    address: Address,
}

impl Extent {
    pub fn plain(offset: u64, len: u64, address: Address) -> Extent {
        Extent { offset, len, encoding: Encoding::Plain, address }
    }

    /// For bytes that have just been written to a stripe, where `owner` says.
    pub fn for_owner(owner: &Owner, geometry: &Geometry, stripe: StripeId) -> Extent {
        let Some(unpacked_offset) = owner.stripe_offset.checked_sub(UNPACKED) else {
            return Extent::plain(owner.file_offset, owner.len, geometry.address(stripe, owner.stripe_offset));
        };
        let address = Address { segment: stripe.segment, offset: stripe.index * MAX_UNPACKED_BYTES + unpacked_offset };
        Extent { offset: owner.file_offset, len: owner.len, encoding: Encoding::Unpacked, address }
    }

    pub fn range(&self) -> Range<u64> {
        self.offset..self.offset + self.len
    }

    /// `None` if it is plain. Otherwise its stripe, and its range there.
    fn in_compressed_stripe(&self) -> Option<(StripeId, Range<u64>)> {
        let start = UNPACKED + self.address.offset % MAX_UNPACKED_BYTES;
        let stripe = self.address.segment.stripe(self.address.offset / MAX_UNPACKED_BYTES);
        (self.encoding == Encoding::Unpacked).then_some((stripe, start..start + self.len))
    }

    /// The same stored bytes, at another offset of a file.
    pub fn shifted_to(&self, offset: u64) -> Extent {
        Extent { offset, ..*self }
    }

    /// The part that lies in `range` of the file.
    pub fn within(&self, range: &Range<u64>) -> Option<Extent> {
        let start = self.offset.max(range.start);
        let end = self.range().end.min(range.end);
        (start < end).then(|| Extent {
            offset: start,
            len: end - start,
            address: self.address.plus(start - self.offset),
            ..*self
        })
    }

    /// The two as one, if `next` continues this both in the file and in the segment.
    pub fn joined(&self, next: &Extent) -> Option<Extent> {
        let continues = next.offset == self.range().end && next.address == self.address.plus(self.len);
        let both = (continues && next.encoding == self.encoding).then(|| Extent { len: self.len + next.len, ..*self });
        both.filter(Extent::is_valid)
    }

    /// Whether `next` may well follow this on the disks, although they cannot be joined: a compressed stripe begins with
    /// one of them.
    pub fn runs_into(&self, next: &Extent) -> bool {
        let begins_stripe = |extent: &Extent| extent.in_compressed_stripe().is_some_and(|(_, at)| at.start == UNPACKED);
        let is_in_order = match (self.in_compressed_stripe(), next.in_compressed_stripe()) {
            (Some((stripe, _)), Some((next_stripe, _))) => stripe.next() == next_stripe && begins_stripe(next),
            (Some(_), None) => true,
            (None, _) => begins_stripe(next),
        };
        is_in_order && self.address.segment == next.address.segment && next.offset == self.range().end
    }

    /// Of its segment. Fails if it goes past the end of that, since its stripes could then be too many to go through.
    pub fn geometry(&self, rows: &Rows) -> Result<Arc<Geometry>, MetaError> {
        let segment = ledger::segment(rows, self.address.segment)?;
        let geometry = Geometry::of(&segment.layout)?;
        let stripe_bytes = if self.encoding == Encoding::Plain { geometry.stripe_bytes() } else { MAX_UNPACKED_BYTES };
        if (self.address.offset + self.len).div_ceil(stripe_bytes) > segment.end {
            return Err(MetaError::Malformed("an extent lies outside its segment"));
        }
        Ok(geometry)
    }

    /// The stripes that it lies in, each with the entry that it has in that stripe's list of owners.
    pub fn owners(&self, inode: Inode, geometry: &Geometry) -> impl Iterator<Item = (StripeId, Owner)> + use<> {
        let mut file_offset = self.offset;
        let compressed = self.in_compressed_stripe();
        let plain = compressed.is_none().then(|| geometry.by_stripe(self.address, self.len));
        compressed.into_iter().chain(plain.into_iter().flatten()).map(move |(stripe, part)| {
            let owner = Owner { inode: inode.0, file_offset, stripe_offset: part.start, len: part.end - part.start };
            file_offset += owner.len;
            (stripe, owner)
        })
    }

    /// This extent is in the range of the file that `owner` lists. Returns its part of `owner`, if it still points there.
    pub fn live_part(&self, owner: &Owner, geometry: &Geometry, stripe: StripeId) -> Option<Owner> {
        let part = owner.within_file(&self.range())?;
        let listed = Extent::for_owner(&part, geometry, stripe);
        (self.address == listed.address && self.encoding == listed.encoding).then_some(part)
    }

    /// Tells its stripes that the file has let go of it.
    pub fn release(&self, rows: &mut Rows) -> Result<(), MetaError> {
        match self.in_compressed_stripe() {
            // Only a recount can tell what is left of each frame.
            Some((stripe, _)) => ledger::queue_recount(rows, stripe, stripe.index + 1),
            None => ledger::release(rows, self.address, self.len),
        }
    }

    /// Tells its stripes that another version of the same file uses it too, at the same offset.
    pub fn share_with_version(&self, rows: &mut Rows) -> Result<(), MetaError> {
        match self.in_compressed_stripe() {
            Some((stripe, _)) => ledger::queue_recount(rows, stripe, stripe.index + 1),
            None => ledger::recount_later(rows, self.address, self.len),
        }
    }

    /// Looks up all that reading it takes, so that the rows' lock is not held meanwhile. The caller takes a pin.
    pub fn locate(&self, rows: &Rows) -> Result<LocatedExtent, MetaError> {
        let parts = match self.in_compressed_stripe() {
            Some((stripe, range)) => vec![ledger::locate_in(rows, &self.geometry(rows)?, stripe, range)?],
            None => ledger::locate(rows, self.address, self.len)?,
        };
        Ok(LocatedExtent { extent: *self, parts })
    }

    /// Where the stored bytes begin that reading it takes, and how many they are.
    pub fn stored(&self, rows: &Rows) -> Result<(Arc<Geometry>, Address, u64), MetaError> {
        let geometry = self.geometry(rows)?;
        let Some((id, range)) = self.in_compressed_stripe() else { return Ok((geometry, self.address, self.len)) };
        let (stripe, range) = ledger::locate_in(rows, &geometry, id, range)?;
        let stored = stripe.frames.stored_for(&range).expect("the frames cover it");
        let address = geometry.address(id, stored.start);
        Ok((geometry, address, frames::len(&stored)))
    }

    /// Whether an extent from disk is within the bounds that the arithmetic here relies on.
    pub fn is_valid(&self) -> bool {
        let fits = |start: u64, len: u64| start.checked_add(len).is_some_and(|end| end <= MAX_OFFSET);
        self.len > 0
            && fits(self.offset, self.len)
            && fits(self.address.offset, self.len)
            && self.in_compressed_stripe().is_none_or(|(_, range)| range.end <= UNPACKED + MAX_UNPACKED_BYTES)
    }
}

/// An extent, with the range of each stripe that it takes.
pub struct LocatedExtent {
    extent: Extent,
    parts: Vec<(StripeRef, Range<u64>)>,
}

impl LocatedExtent {
    pub fn range(&self) -> Range<u64> {
        self.extent.range()
    }

    /// Fills `out` with the file's bytes. Long runs that are in memory go to `lend` instead, in order, each with its
    /// offset in `out`.
    pub fn read(&self, reader: &Reader, out: &mut [u8], mut lend: impl FnMut(usize, Bytes)) -> Result<(), StoreError> {
        let mut at = 0;
        for (stripe, part) in &self.parts {
            let len = (part.end - part.start) as usize;
            reader.read(stripe, part.clone(), &mut out[at..at + len], |within, bytes| lend(at + within, bytes))?;
            at += len;
        }
        assert_eq!(at, out.len(), "the parts make up the extent");
        Ok(())
    }
}

/// In an inode, or as a row of the table of extents.
impl Row for Vec<Extent> {
    const WHAT: &'static str = "a group of extents";

    fn is_valid(&self) -> bool {
        self.iter().all(Extent::is_valid) && self.is_sorted_by(|a, b| a.range().end <= b.offset)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::pool::Seat;
    use crate::store::{Layout, SegmentId};

    const SEGMENT: SegmentId = SegmentId { epoch: 1, counter: 1 };

    fn extent(offset: u64, len: u64, stored_at: u64) -> Extent {
        Extent::plain(offset, len, Address { segment: SEGMENT, offset: stored_at })
    }

    /// Its stripes hold 1,536 bytes.
    fn geometry() -> Arc<Geometry> {
        Geometry::of(&Layout { code: "xcode:3".into(), cell_bytes: 512, seats: (0..3).map(Seat).collect() }).unwrap()
    }

    #[test]
    fn a_part_keeps_its_bytes_address() {
        assert_eq!(extent(10, 10, 100).within(&(13..15)), Some(extent(13, 2, 103)));
        assert_eq!(extent(10, 10, 100).within(&(0..99)), Some(extent(10, 10, 100)));
        assert_eq!(extent(10, 10, 100).within(&(0..10)), None);
        assert_eq!(extent(10, 10, 100).within(&(20..30)), None);
    }

    #[test]
    fn only_neighbours_in_both_the_file_and_the_segment_are_joined() {
        let first = extent(10, 10, 100);
        assert_eq!(first.joined(&extent(20, 5, 110)), Some(extent(10, 15, 100)));
        assert_eq!(first.joined(&extent(21, 5, 110)), None);
        assert_eq!(first.joined(&extent(20, 5, 111)), None);
        let elsewhere = Address { segment: SegmentId { epoch: 2, counter: 1 }, offset: 110 };
        assert_eq!(first.joined(&Extent::plain(20, 5, elsewhere)), None);
    }

    #[test]
    fn an_extent_has_an_owner_in_each_stripe_and_those_give_it_back() {
        let geometry = geometry();
        let whole = extent(7, 2000, 1500);
        let owners: Vec<(StripeId, Owner)> = whole.owners(Inode(2), &geometry).collect();
        let places: Vec<_> =
            owners.iter().map(|(id, owner)| (id.index, owner.file_offset, owner.in_stripe())).collect();
        assert_eq!(places, [(0, 7, 1500..1536), (1, 43, 0..1536), (2, 1579, 0..428)]);
        let parts = owners.iter().map(|(id, owner)| Extent::for_owner(owner, &geometry, *id));
        assert_eq!(parts.reduce(|first, next| first.joined(&next).unwrap()), Some(whole));
    }

    #[test]
    fn a_part_is_live_only_at_the_very_address_that_its_owner_lists() {
        let geometry = geometry();
        let owner = Owner { inode: 2, file_offset: 100, stripe_offset: 10, len: 50 };
        let live_part = |extent: Extent| extent.live_part(&owner, &geometry, SEGMENT.stripe(1));
        assert_eq!(
            live_part(extent(120, 5, 1536 + 30)),
            Some(Owner { file_offset: 120, stripe_offset: 30, len: 5, ..owner })
        );
        assert_eq!(live_part(extent(120, 5, 1536 + 31)), None);
        assert_eq!(live_part(extent(120, 5, 30)), None);
    }

    #[test]
    fn an_unpacked_extent_is_never_taken_for_a_plain_one_with_the_same_number() {
        let geometry = geometry();
        let owner = Owner { inode: 2, file_offset: 100, stripe_offset: UNPACKED + 10, len: 5000 };
        let unpacked = Extent::for_owner(&owner, &geometry, SEGMENT.stripe(0));
        assert_eq!(unpacked.owners(Inode(2), &geometry).collect::<Vec<_>>(), [(SEGMENT.stripe(0), owner)]);
        assert_eq!(unpacked.live_part(&owner, &geometry, SEGMENT.stripe(0)), Some(owner));
        assert_eq!(extent(100, 5000, 10).live_part(&owner, &geometry, SEGMENT.stripe(0)), None);
        assert_eq!(unpacked.joined(&extent(5100, 5, 5010)), None);
    }

    #[test]
    fn extents_from_disk_must_be_in_order_and_within_bounds() {
        assert!(vec![extent(0, 5, 0), extent(5, 5, 0)].is_valid());
        assert!(!vec![extent(0, 6, 0), extent(5, 5, 0)].is_valid());
        assert!(!vec![extent(0, 0, 0)].is_valid());
        assert!(!vec![extent(MAX_OFFSET, 1, 0)].is_valid());
        assert!(!vec![extent(0, 1, u64::MAX)].is_valid());
    }
}
