//! Keeps the rows of stripes, segments, layouts and totals in step. It touches no column file.
//!
//! Each stripe's row has a count of its live bytes, which falls as extents let go of them. A wrong count must not
//! lose data, so counting never frees anything. A stripe whose count is zero, or cannot be kept up cheaply, goes into
//! the *recount queue*, and its row is deleted only when each of its owners has been looked up in its file.

use std::ops::Range;
use std::sync::Arc;

use super::frames::Frames;
use super::geometry::{Geometry, StripeRef};
use super::owners::{Coverage, Owner, clusters, coverage, without_repeats};
use super::rows::{Address, Checksums, Layout, MAX_STRIPES, Segment, SegmentId, Stripe, StripeHead, StripeId, Totals};
use crate::meta::{Key, LEAST_PIECE_BYTES, Meta, MetaError, Row, Rows, Single, Table};
use crate::runs;

/// Beyond this many stripes, a release leaves the counting to the background.
const MAX_COUNTED_STRIPES: u64 = 4;
/// Likewise beyond this many owners, since the whole row would be written again for each of them.
const MAX_COUNTED_OWNERS: u64 = 640;
/// Beyond this many owners, a copy gets bytes of its own.
const MAX_OWNERS: u64 = 4096;
/// An upper estimate of what letting go of one extent adds to a commit.
pub const RELEASE_BYTES: u64 = 20 << 10;

pub fn find_segment(rows: &Rows, id: SegmentId) -> Result<Option<Segment>, MetaError> {
    rows.get(&id.key(Table::Segments))
}

pub fn segment(rows: &Rows, id: SegmentId) -> Result<Segment, MetaError> {
    find_segment(rows, id)?.ok_or(MetaError::Malformed("a segment is missing"))
}

/// Of a segment that has to exist.
pub fn geometry(rows: &Rows, id: SegmentId) -> Result<Arc<Geometry>, MetaError> {
    Geometry::of(&segment(rows, id)?.layout)
}

/// The first segment that is not before `from`.
pub fn next_segment(rows: &Rows, from: SegmentId) -> Result<Option<(SegmentId, Segment)>, MetaError> {
    let found = rows.list::<Segment>(&Table::Segments.key(), &from.key(Table::Segments), 1)?.pop();
    found.map(|(key, segment)| Ok((SegmentId::from_key(&key)?, segment))).transpose()
}

pub(super) fn segments(
    meta: &Meta,
    wanted: impl Fn(SegmentId, &Segment) -> bool,
) -> Result<Vec<(SegmentId, Segment)>, MetaError> {
    let mut found = Vec::new();
    meta.walk(&Table::Segments.key(), |key, segment: Segment| {
        let id = SegmentId::from_key(key)?;
        if wanted(id, &segment) {
            found.push((id, segment));
        }
        Ok::<(), MetaError>(())
    })?;
    Ok(found)
}

pub(super) fn layouts(meta: &Meta) -> Result<Vec<Layout>, MetaError> {
    let mut layouts = Vec::new();
    meta.walk(&Table::Layouts.key(), |key, _: u64| {
        layouts.push(Layout::decode(key.fields())?);
        Ok::<(), MetaError>(())
    })?;
    Ok(layouts)
}

fn stripe<R: Row>(rows: &Rows, id: StripeId) -> Result<R, MetaError> {
    rows.get(&id.key(Table::Stripes))?.ok_or(MetaError::Malformed("a stripe is missing"))
}

pub fn totals(rows: &Rows) -> Result<Totals, MetaError> {
    rows.get_or_default(&Single::Store.key())
}

/// How much more the live bytes of all stripes would take unpacked.
pub fn saved_bytes(rows: &Rows) -> Result<u64, MetaError> {
    rows.get_or_default(&Single::Savings.key())
}

/// The stripes that hold a range of a segment, each with its part of the range.
pub fn locate(rows: &Rows, address: Address, len: u64) -> Result<Vec<(StripeRef, Range<u64>)>, MetaError> {
    let geometry = geometry(rows, address.segment)?;
    geometry.by_stripe(address, len).map(|(id, range)| locate_in(rows, &geometry, id, range)).collect()
}

/// Fails unless owners of the stripe can have `range`.
pub fn locate_in(
    rows: &Rows,
    geometry: &Arc<Geometry>,
    id: StripeId,
    range: Range<u64>,
) -> Result<(StripeRef, Range<u64>), MetaError> {
    let stripe = StripeRef::new(id, geometry.clone(), stripe(rows, id)?)?;
    let offsets = stripe.offsets();
    if range.start < offsets.start || range.end > offsets.end {
        return Err(MetaError::Malformed("an extent lies outside its stripe"));
    }
    Ok((stripe, range))
}

pub fn find_stripe(rows: &Rows, id: StripeId) -> Result<Option<StripeRef>, MetaError> {
    let Some(checksums) = rows.get(&id.key(Table::Stripes))? else { return Ok(None) };
    StripeRef::new(id, geometry(rows, id.segment)?, checksums).map(Some)
}

/// Whether some byte of a stripe may have several owners.
pub fn is_shared(rows: &Rows, id: StripeId) -> Result<bool, MetaError> {
    Ok(rows.get::<StripeHead>(&id.key(Table::Stripes))?.is_some_and(|head| head.shared))
}

/// Likewise, for a stripe that may have got another owner since it was last counted.
pub fn may_be_shared(rows: &Rows, id: StripeId) -> Result<bool, MetaError> {
    let queue = id.segment.key(Table::RecountQueue);
    Ok(is_shared(rows, id)? || !rows.list::<()>(&queue, &queue, 1)?.is_empty())
}

/// Whoever has stored something in a stripe since it was last recounted. Their files may have moved on.
pub fn listed_owners(rows: &Rows, id: StripeId) -> Result<Vec<Owner>, MetaError> {
    Ok(rows.get::<Stripe>(&id.key(Table::Stripes))?.map(|row| row.owners).unwrap_or_default())
}

fn ids_from(rows: &Rows, table: Table, from: StripeId, limit: usize) -> Result<Vec<StripeId>, MetaError> {
    let found = rows.list::<()>(&table.key(), &from.key(table), limit)?;
    found.iter().map(|(key, ())| StripeId::from_key(key)).collect()
}

/// The first stripe, of any segment, that is not before `from`.
pub fn next_stripe(rows: &Rows, from: StripeId) -> Result<Option<StripeId>, MetaError> {
    Ok(ids_from(rows, Table::Stripes, from, 1)?.pop())
}

/// Up to `limit` of the stripes that have bad cells, none before `from`.
pub fn damaged_stripes(rows: &Rows, from: StripeId, limit: usize) -> Result<Vec<StripeId>, MetaError> {
    ids_from(rows, Table::BadCells, from, limit)
}

/// The next stripes of `from`'s segment: at most `bytes` of data, or one stripe.
pub fn stripes_from(rows: &Rows, from: StripeId, bytes: u64) -> Result<Vec<StripeRef>, MetaError> {
    let Some(segment) = find_segment(rows, from.segment)? else { return Ok(Vec::new()) };
    let geometry = Geometry::of(&segment.layout)?;
    let limit = (bytes / geometry.stripe_bytes()).max(1) as usize;
    let found = rows.list(&from.segment.key(Table::Stripes), &from.key(Table::Stripes), limit)?;
    found
        .into_iter()
        .map(|(key, checksums)| StripeRef::new(StripeId::from_key(&key)?, geometry.clone(), checksums))
        .collect()
}

/// Enters a segment that has no stripes yet.
pub(super) fn add_segment(rows: &mut Rows, id: SegmentId, layout: Layout) -> Result<(), MetaError> {
    if rows.get_bytes(&id.key(Table::Segments))?.is_some() {
        return Err(MetaError::Malformed("a segment from a later epoch"));
    }
    rows.put(id.key(Table::Segments), &Segment { layout, end: 0, stripes: 0, live_bytes: 0 });
    Ok(())
}

/// How much of a stripe with these `checksums` is in use, and how much more that would be unpacked.
pub fn count(checksums: &Checksums, live: &[Owner]) -> Result<(Coverage, u64), MetaError> {
    let unpacked = coverage(live);
    if checksums.frames.is_empty() {
        return Ok((unpacked, 0));
    }
    let live_bytes = Frames::decode(&checksums.frames)?.live_bytes(&clusters(live));
    Ok((Coverage { live_bytes, ..unpacked }, unpacked.live_bytes - live_bytes))
}

fn set_saved_bytes(rows: &mut Rows, checksums: &mut Checksums, bytes: u64) -> Result<(), MetaError> {
    let old_bytes = std::mem::replace(&mut checksums.saved_bytes, bytes);
    if old_bytes != bytes {
        rows.put(Single::Savings.key(), &saved_bytes(rows)?.saturating_add(bytes).saturating_sub(old_bytes));
    }
    Ok(())
}

/// Enters a stripe whose columns are durable, for the extents that are entered in the same operation.
pub fn add_stripe(
    rows: &mut Rows,
    id: StripeId,
    mut checksums: Checksums,
    mut owners: Vec<Owner>,
) -> Result<(), MetaError> {
    runs::join(&mut owners, Owner::joined);
    let (Coverage { live_bytes, is_shared }, saved_bytes) = count(&checksums, &owners)?;
    set_saved_bytes(rows, &mut checksums, saved_bytes)?;
    if is_shared {
        owners = without_repeats(owners);
    }
    rows.put(id.key(Table::Stripes), &Stripe { checksums, live_bytes, shared: is_shared, owners });
    if live_bytes == 0 {
        queue_recount(rows, id, id.index + 1)?;
    }
    change_segment(rows, id.segment, |segment| {
        segment.end = segment.end.max(id.index + 1);
        segment.stripes += 1;
        segment.live_bytes += live_bytes;
    })
}

/// Notes that an extent has let go of a range.
pub fn release(rows: &mut Rows, address: Address, len: u64) -> Result<(), MetaError> {
    let geometry = geometry(rows, address.segment)?;
    let size = geometry.stripe_bytes();
    if len > MAX_COUNTED_STRIPES * size {
        return recount_later(rows, address, len);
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
        // A tiny piece is recounted too: its padding counts as in use for as long as its owner is listed.
        if !is_counted || head.live_bytes == 0 || len < LEAST_PIECE_BYTES {
            queue_recount(rows, id, id.index + 1)?;
        }
    }
    if released == 0 {
        return Ok(());
    }
    change_segment(rows, address.segment, |segment| segment.live_bytes = segment.live_bytes.saturating_sub(released))
}

/// Has the stripes of a range counted again. That also finds out whether they are shared.
pub fn recount_later(rows: &mut Rows, address: Address, len: u64) -> Result<(), MetaError> {
    let size = geometry(rows, address.segment)?.stripe_bytes();
    queue_recount(rows, address.segment.stripe(address.offset / size), (address.offset + len).div_ceil(size))
}

/// Replaces the front of a stripe's row, and adds `more_owners` to its end, without decoding the owners in between.
fn put_head(rows: &mut Rows, id: StripeId, head: &StripeHead, more_owners: &[u8]) -> Result<(), MetaError> {
    let key = id.key(Table::Stripes);
    let old = rows.get_bytes(&key)?.unwrap_or_default();
    let (_, owners) = postcard::take_from_bytes::<StripeHead>(&old).map_err(|_| MetaError::Malformed("a stripe"))?;
    rows.set(key, Some([&head.encode(), owners, more_owners].concat().into()));
    Ok(())
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Sharing {
    Shared,
    /// Nothing has changed.
    TooManyOwners,
}

/// Gives a live range of one stripe another owner.
pub fn share(rows: &mut Rows, id: StripeId, owner: Owner) -> Result<Sharing, MetaError> {
    let head: StripeHead = stripe(rows, id)?;
    if head.owners >= MAX_OWNERS {
        return Ok(Sharing::TooManyOwners);
    }
    put_head(rows, id, &StripeHead { shared: true, owners: head.owners + 1, ..head }, &owner.encode())?;
    Ok(Sharing::Shared)
}

/// Queues the stripes from `first` up to `end` for a recount.
pub fn queue_recount(rows: &mut Rows, first: StripeId, end: u64) -> Result<(), MetaError> {
    let key = first.key(Table::RecountQueue);
    if first.index < end && rows.get_or_default::<u64>(&key)? < end {
        rows.put(key, &end.min(MAX_STRIPES));
    }
    Ok(())
}

/// Records which parts of a stripe turned out to be `live`. If none did, its row is deleted.
pub(super) fn record_recount(rows: &mut Rows, id: StripeId, mut row: Stripe, live: &[Owner]) -> Result<(), MetaError> {
    let old = Coverage { live_bytes: row.live_bytes, is_shared: row.shared };
    let (new, saved_bytes) = count(&row.checksums, live)?;
    let saves_the_same = row.checksums.saved_bytes == saved_bytes;
    set_saved_bytes(rows, &mut row.checksums, saved_bytes)?;
    row.live_bytes = new.live_bytes;
    row.shared = new.is_shared;
    let live = if new.is_shared { without_repeats(live.to_vec()) } else { live.to_vec() };
    // An overwrite in the middle of an owner leaves two live parts. The list is never made longer for that.
    let has_new_owners = live.len() <= row.owners.len() && live != row.owners;
    if has_new_owners {
        row.owners.clone_from(&live);
    }
    if live.is_empty() {
        rows.delete(id.key(Table::Stripes));
        if rows.get_bytes(&id.key(Table::BadCells))?.is_some() {
            rows.delete(id.key(Table::BadCells));
        }
    } else if has_new_owners || new != old || !saves_the_same {
        rows.put(id.key(Table::Stripes), &row);
    }
    change_segment(rows, id.segment, |segment| {
        segment.live_bytes = (segment.live_bytes + new.live_bytes).saturating_sub(old.live_bytes);
        segment.stripes = segment.stripes.saturating_sub(u64::from(live.is_empty()));
    })
}

pub fn layout_key(layout: &Layout) -> Key {
    Table::Layouts.key().bytes(&layout.encode())
}

pub(super) fn change_segment(
    rows: &mut Rows,
    id: SegmentId,
    change: impl FnOnce(&mut Segment),
) -> Result<(), MetaError> {
    let old = segment(rows, id)?;
    let size = Geometry::of(&old.layout)?.stripe_bytes();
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
    let mut totals = totals(rows)?;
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
    change_segment(rows, id, |segment| {
        segment.end = 0;
        segment.live_bytes = 0;
    })?;
    rows.delete(id.key(Table::Segments));
    Ok(())
}
