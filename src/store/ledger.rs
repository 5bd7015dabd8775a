//! Keeps the rows of stripes, segments, layouts and totals in step. No I/O happens here.
//!
//! Counting never frees anything. A stripe whose count is zero or unknown becomes a *suspect*, and its row
//! goes only when its owners have been checked against their files.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;

use super::rows::{Checksums, MAX_STRIPES};
use super::{Address, Geometry, Layout, Owner, Segment, SegmentId, Stripe, StripeHead, StripeId, StripeRef, Totals};
use crate::meta::{Key, LEAST_PIECE_BYTES, MetaError, Row, Rows, Single, Table};
use crate::runs;

/// Beyond this many stripes, a release leaves the counting to the background.
const MAX_COUNTED_STRIPES: u64 = 4;
/// Likewise beyond this many owners, since the whole row would be written again for each of them.
const MAX_COUNTED_OWNERS: u64 = 640;
/// Beyond this many owners, a copy gets bytes of its own.
const MAX_OWNERS: u64 = 4096;
/// As many as the tiniest pieces give the largest stripe.
const MAX_MOVED_OWNERS: u64 = 20_480;
/// An upper estimate of what letting go of one extent adds to a commit.
pub const RELEASE_BYTES: u64 = 20 << 10;

pub fn segment(rows: &Rows, id: SegmentId) -> Result<(Segment, Arc<Geometry>), MetaError> {
    let segment: Segment = rows.get(&id.key(Table::Segments))?.ok_or(MetaError::Malformed("a segment is missing"))?;
    Geometry::of(&segment.layout).map(|geometry| (segment, geometry))
}

fn stripe<R: Row>(rows: &Rows, id: StripeId) -> Result<R, MetaError> {
    rows.get(&id.key(Table::Stripes))?.ok_or(MetaError::Malformed("a stripe is missing"))
}

pub fn totals(rows: &Rows) -> Result<Totals, MetaError> {
    rows.get_or_default(&Single::Store.key())
}

/// The stripes that hold a range of a segment, each with its part of the range.
pub fn locate(rows: &Rows, address: Address, len: u64) -> Result<Vec<(StripeRef, Range<u64>)>, MetaError> {
    let geometry = segment(rows, address.segment)?.1;
    let part = |(id, range)| Ok((StripeRef::new(id, geometry.clone(), stripe(rows, id)?)?, range));
    geometry.by_stripe(address, len).map(part).collect()
}

pub fn find(rows: &Rows, id: StripeId) -> Result<Option<StripeRef>, MetaError> {
    let checksums = rows.get(&id.key(Table::Stripes))?;
    checksums.map(|checksums| StripeRef::new(id, segment(rows, id.segment)?.1, checksums)).transpose()
}

/// The next stripes of `from`'s segment: at most `bytes` of data, or one stripe.
pub fn stripes_from(rows: &Rows, from: StripeId, bytes: u64) -> Result<Vec<StripeRef>, MetaError> {
    let Some(segment) = rows.get::<Segment>(&from.segment.key(Table::Segments))? else { return Ok(Vec::new()) };
    let geometry = Geometry::of(&segment.layout)?;
    let limit = (bytes / geometry.stripe_bytes()).max(1) as usize;
    let page = rows.page(&from.segment.key(Table::Stripes), &from.key(Table::Stripes), limit)?;
    page.into_iter()
        .map(|(key, checksums)| StripeRef::new(StripeId::from_key(&key)?, geometry.clone(), checksums))
        .collect()
}

/// The ranges of a stripe that `owners` cover, in order and merged where they touch.
pub fn coverage(owners: &[Owner]) -> Vec<Range<u64>> {
    let mut ranges: Vec<Range<u64>> = owners.iter().map(Owner::in_stripe).collect();
    ranges.sort_unstable_by_key(|range| range.start);
    runs::join_ranges(&mut ranges);
    ranges
}

/// Bytes of a stripe that are moved as one, because their owners overlap.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Run {
    /// The first of its owners, stretched over all of it.
    pub span: Owner,
    pub owners: u64,
}

impl Run {
    /// What it takes in a new stripe of `stripe_bytes`, so that this does not get too many owners.
    pub fn room_bytes(&self, stripe_bytes: u64) -> u64 {
        self.span.len.max(LEAST_PIECE_BYTES).max(self.owners * stripe_bytes / MAX_MOVED_OWNERS)
    }
}

/// In the stripe's order.
pub fn runs_of(owners: &[Owner]) -> Vec<Run> {
    let mut found: Vec<Run> = owners.iter().map(|&span| Run { span, owners: 1 }).collect();
    found.sort_unstable_by_key(|run| (run.span.stripe_offset, std::cmp::Reverse(run.span.len), run.span.inode));
    runs::join(&mut found, |first, next| {
        let len = first.span.len.max(next.span.in_stripe().end - first.span.stripe_offset);
        let overlaps = next.span.stripe_offset < first.span.in_stripe().end;
        overlaps.then(|| Run { span: Owner { len, ..first.span }, owners: first.owners + next.owners })
    });
    found
}

/// The bytes that `live` covers, and whether it covers any of them twice.
pub fn count(live: &[Owner]) -> (u64, bool) {
    let bytes: u64 = coverage(live).iter().map(|range| range.end - range.start).sum();
    (bytes, live.iter().map(|owner| owner.len).sum::<u64>() > bytes)
}

/// Enters a stripe whose columns are durable, for the extents that are entered in the same operation.
pub fn add_stripe(rows: &mut Rows, id: StripeId, crcs: Bytes, mut owners: Vec<Owner>) -> Result<(), MetaError> {
    runs::join(&mut owners, |first, next| {
        let continues = (next.inode, next.file_offset, next.stripe_offset)
            == (first.inode, first.file_offset + first.len, first.in_stripe().end);
        continues.then(|| Owner { len: first.len + next.len, ..*first })
    });
    let (live_bytes, shared) = count(&owners);
    rows.put(
        id.key(Table::Stripes),
        &Stripe { checksums: Checksums { crcs, distrusted: false }, live_bytes, shared, owners },
    );
    if live_bytes == 0 {
        suspect(rows, id, id.index + 1)?;
    }
    change_segment(rows, id.segment, |segment| {
        segment.end = segment.end.max(id.index + 1);
        segment.stripes += 1;
        segment.live_bytes += live_bytes;
    })
}

/// Notes that an extent has let go of a range.
pub fn release(rows: &mut Rows, address: Address, len: u64) -> Result<(), MetaError> {
    let geometry = segment(rows, address.segment)?.1;
    let size = geometry.stripe_bytes();
    if len > MAX_COUNTED_STRIPES * size {
        return suspect(rows, address.segment.stripe(address.offset / size), (address.offset + len).div_ceil(size));
    }
    let mut released = 0;
    for (id, range) in geometry.by_stripe(address, len) {
        let mut head: StripeHead = stripe(rows, id)?;
        let is_counted = !head.shared && head.owners <= MAX_COUNTED_OWNERS;
        if is_counted {
            let bytes = head.live_bytes.min(range.end - range.start);
            head.live_bytes -= bytes;
            released += bytes;
            put_head(rows, id, &head, &[])?;
        }
        // Compaction takes the padding of a tiny piece for alive as long as its owner is listed.
        if !is_counted || head.live_bytes == 0 || len < LEAST_PIECE_BYTES {
            suspect(rows, id, id.index + 1)?;
        }
    }
    if released == 0 {
        return Ok(());
    }
    change_segment(rows, address.segment, |segment| segment.live_bytes = segment.live_bytes.saturating_sub(released))
}

/// Replaces the front of a stripe's row, and adds `more_owners` to its end, without decoding the owners in between.
fn put_head(rows: &mut Rows, id: StripeId, head: &StripeHead, more_owners: &[u8]) -> Result<(), MetaError> {
    let key = id.key(Table::Stripes);
    let old = rows.get_bytes(&key)?.unwrap_or_default();
    let (_, owners) = postcard::take_from_bytes::<StripeHead>(&old).map_err(|_| MetaError::Malformed("a stripe"))?;
    rows.set(key, Some([&head.encode(), owners, more_owners].concat().into()));
    Ok(())
}

/// Gives a live range of one stripe another owner. False if the stripe has too many, and nothing has changed.
pub fn share(rows: &mut Rows, id: StripeId, owner: Owner) -> Result<bool, MetaError> {
    let head: StripeHead = stripe(rows, id)?;
    if head.owners >= MAX_OWNERS {
        return Ok(false);
    }
    put_head(rows, id, &StripeHead { shared: true, owners: head.owners + 1, ..head }, &owner.encode()).map(|()| true)
}

/// Makes suspects of the stripes from `first` up to `end`.
pub fn suspect(rows: &mut Rows, first: StripeId, end: u64) -> Result<(), MetaError> {
    let key = first.key(Table::Suspects);
    if first.index < end && rows.get_or_default::<u64>(&key)? < end {
        rows.put(key, &end.min(MAX_STRIPES));
    }
    Ok(())
}

/// Records which parts of a stripe turned out to be `live`. True if none is, and its row has gone.
pub(super) fn settle(rows: &mut Rows, id: StripeId, mut row: Stripe, live: &[Owner]) -> Result<bool, MetaError> {
    let counted_bytes = row.live_bytes;
    let was_shared = row.shared;
    (row.live_bytes, row.shared) = count(live);
    let has_new_owners = live.len() <= row.owners.len() && live != row.owners;
    if has_new_owners {
        row.owners = live.to_vec();
    }
    if live.is_empty() {
        rows.delete(id.key(Table::Stripes));
        if rows.get_bytes(&id.key(Table::Hurt))?.is_some() {
            rows.delete(id.key(Table::Hurt));
        }
    } else if has_new_owners || (row.live_bytes, row.shared) != (counted_bytes, was_shared) {
        rows.put(id.key(Table::Stripes), &row);
    }
    change_segment(rows, id.segment, |segment| {
        segment.live_bytes = (segment.live_bytes + row.live_bytes).saturating_sub(counted_bytes);
        segment.stripes = segment.stripes.saturating_sub(u64::from(live.is_empty()));
    })?;
    Ok(live.is_empty())
}

pub fn layout_key(layout: &Layout) -> Key {
    Table::Layouts.key().bytes(&layout.encode())
}

pub(super) fn change_segment(
    rows: &mut Rows,
    id: SegmentId,
    change: impl FnOnce(&mut Segment),
) -> Result<(), MetaError> {
    let (old, geometry) = segment(rows, id)?;
    let mut new = old.clone();
    change(&mut new);
    if new == old {
        return Ok(());
    }
    rows.put(id.key(Table::Segments), &new);
    if (old.stripes > 0) != (new.stripes > 0) || old.layout != new.layout {
        count_layout(rows, &old, -1)?;
        count_layout(rows, &new, 1)?;
    }
    let (mut totals, size) = (totals(rows)?, geometry.stripe_bytes());
    totals.spanned_bytes = (totals.spanned_bytes + new.end * size).saturating_sub(old.end * size);
    totals.stored_bytes = (totals.stored_bytes + new.stripes * size).saturating_sub(old.stripes * size);
    totals.live_bytes = (totals.live_bytes + new.live_bytes).saturating_sub(old.live_bytes);
    rows.put(Single::Store.key(), &totals);
    Ok(())
}

/// A layout's row counts its segments that have stripes, so that `status` need not visit them all.
fn count_layout(rows: &mut Rows, segment: &Segment, change: i64) -> Result<(), MetaError> {
    if segment.stripes > 0 {
        let key = layout_key(&segment.layout);
        match rows.get_or_default::<u64>(&key)?.saturating_add_signed(change) {
            0 => rows.delete(key),
            count => rows.put(key, &count),
        }
    }
    Ok(())
}

/// Deletes a segment that has no stripes.
pub(super) fn delete_segment(rows: &mut Rows, id: SegmentId) -> Result<(), MetaError> {
    let stripes = id.key(Table::Stripes);
    if rows.scan_from(&stripes, &stripes)?.next().transpose()?.is_some() {
        return Err(MetaError::Malformed("a segment's count of stripes"));
    }
    change_segment(rows, id, |segment| (segment.end, segment.live_bytes) = (0, 0))?;
    rows.delete(id.key(Table::Segments));
    Ok(())
}
