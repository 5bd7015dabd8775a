//! Rewrites live bytes into the open segment. Compaction, rebalancing, removing a member and changing the
//! code are all this.
//!
//! It swaps by address, for whoever owns the range at that moment. So it cannot undo an overwrite, and a
//! clone that is made meanwhile moves with its original.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::ops::Range;
use std::sync::atomic::Ordering;

use bytes::Bytes;
use parking_lot::MutexGuard;

use super::extents::Extent;
use super::node::Node;
use super::reclaim::live_parts;
use super::slots::{self, Contents, Slot};
use super::{Fs, FsError, Inode, Result};
use crate::disk::Buffer;
use crate::meta::{Floor, Rows, Table};
use crate::pool::Lane;
use crate::store::ledger::{self, Run};
use crate::store::{Examined, Geometry, Lease, Owner, Purpose, SegmentId, Stripe, StripeId, StripeRef};

/// The mover holds about this many pieces at most. Even if they are tiny, they fill two stripes.
const MAX_QUEUED_PIECES: u64 = 48_000;
/// What can be read of lost stripes is a second copy of it, and is made only while this part of the pool is free.
const SALVAGE_WHILE_FREE: u64 = 3;

/// Bytes that have been read from a stripe.
struct Chunk {
    /// One of its owners, by which chunks are put in file order.
    order: (u64, u64),
    source: StripeRef,
    offset: u64,
    bytes: Bytes,
}

impl Chunk {
    fn in_source(&self) -> Range<u64> {
        self.offset..self.offset + self.bytes.len() as u64
    }
}

impl Contents for Chunk {
    fn bytes(&self) -> &Bytes {
        &self.bytes
    }

    fn split_off(&mut self, len: u64) -> Chunk {
        let order = (self.order.0, self.order.1 + len);
        Chunk {
            order,
            source: self.source.clone(),
            offset: self.offset + len,
            bytes: self.bytes.split_off(len as usize),
        }
    }
}

pub struct Mover<'a> {
    fs: &'a Fs,
    _moving: MutexGuard<'a, ()>,
    lane: Lane,
    /// Of the stripes that it expects to write.
    stripe_bytes: u64,
    queue: VecDeque<Slot<Chunk>>,
    queued_bytes: u64,
    /// The owners of what has been queued since the last flush.
    queued_pieces: u64,
    /// The segments in which live bytes were left, because they cannot be read.
    pub unreadable: BTreeSet<SegmentId>,
    /// Likewise, where a member that may have them is expected back.
    pub out_of_reach: BTreeSet<SegmentId>,
    pub moved_bytes: u64,
}

impl Fs {
    pub fn mover(&self, lane: Lane) -> Mover<'_> {
        Mover {
            fs: self,
            _moving: self.moving.lock(),
            lane,
            stripe_bytes: self.store.expected_geometry().map_or(0, |geometry| geometry.stripe_bytes()),
            queue: VecDeque::new(),
            queued_bytes: 0,
            queued_pieces: 0,
            unreadable: BTreeSet::new(),
            out_of_reach: BTreeSet::new(),
            moved_bytes: 0,
        }
    }
}

impl Mover<'_> {
    /// The room that the queued bytes need.
    pub fn queued_bytes(&self) -> u64 {
        self.queued_bytes
    }

    /// Whether it has to be flushed before it takes more.
    pub fn is_full(&self) -> bool {
        self.queued_pieces >= MAX_QUEUED_PIECES
    }

    /// The stripes of the bytes that have been read and not written.
    pub fn queued_stripes(&self) -> impl Iterator<Item = &StripeRef> {
        self.queue.iter().map(|slot| &slot.contents.source)
    }

    /// Reads the live bytes of stripes, which are in disk order, until it is full. Returns how many it has finished with.
    /// Their syndromes are checked, so that a corruption that kept its checksum is corrected and not copied.
    pub fn take_stripes(&mut self, ids: &[StripeId]) -> Result<usize> {
        let fs = self.fs;
        let mut stripes = Vec::new();
        let mut live = VecDeque::new();
        let mut finished = 0;
        let mut pieces = self.queued_pieces;
        let _pin = fs.store.pin(&fs.meta.rows());
        for &id in ids {
            if pieces >= MAX_QUEUED_PIECES {
                break;
            }
            let rows = fs.meta.rows();
            if let Some(stripe) = ledger::find(&rows, id)? {
                let mut runs = ledger::runs_of(&live_in(&rows, &stripe)?);
                let is_whole = runs.len() as u64 <= MAX_QUEUED_PIECES;
                runs.truncate(MAX_QUEUED_PIECES as usize);
                pieces += runs.iter().map(|run| run.owners).sum::<u64>();
                if !runs.is_empty() {
                    stripes.push(stripe);
                    live.push_back(runs);
                }
                if !is_whole {
                    break;
                }
            }
            finished += 1;
        }
        if self.queue.is_empty() && !stripes.is_empty() {
            // What a stream has used and given back would stay in memory beside the batch.
            Buffer::release_spare();
        }
        let may_salvage = self.may_salvage()?;
        let lane = self.lane;
        fs.store.survey(&stripes, lane, |examined| {
            self.take_runs(examined, &live.pop_front().unwrap_or_default(), may_salvage)
        })?;
        let is_left = |id: &StripeId| self.unreadable.contains(&id.segment) || self.out_of_reach.contains(&id.segment);
        // Otherwise the caller would offer a stripe that can only be taken in parts for ever.
        Ok(finished.max(usize::from(ids.first().is_some_and(is_left) && !stripes.is_empty())))
    }

    fn may_salvage(&self) -> Result<bool> {
        let stored_bytes = ledger::totals(&self.fs.meta.rows())?.stored_bytes;
        Ok(self.fs.store.room_for_users()? * (SALVAGE_WHILE_FREE - 1) >= stored_bytes)
    }

    /// A stripe that is partly lost keeps its space, whatever is taken from it.
    fn take_runs(&mut self, examined: &Examined<'_>, runs: &[Run], may_salvage: bool) {
        let lost = examined.stripe.geometry.data_in(&examined.unknown);
        if runs.iter().any(|run| lost.iter().any(|lost| run.span.within(lost).is_some())) {
            let left = if examined.awaits_member { &mut self.out_of_reach } else { &mut self.unreadable };
            left.insert(examined.stripe.id.segment);
            if examined.awaits_member || !may_salvage {
                return;
            }
        }
        for run in runs {
            for span in crate::runs::gaps(&lost).filter_map(|readable| run.span.within(&readable)) {
                let mut bytes = vec![0; span.len as usize];
                if examined.copy(&span.in_stripe(), &mut bytes) {
                    self.enqueue(examined.stripe, &Run { span, owners: run.owners }, bytes);
                }
            }
        }
    }

    fn enqueue(&mut self, source: &StripeRef, run: &Run, bytes: Vec<u8>) {
        let order = (run.span.inode, run.span.file_offset);
        let contents = Chunk { order, source: source.clone(), offset: run.span.stripe_offset, bytes: bytes.into() };
        let room_bytes = run.room_bytes(self.stripe_bytes);
        self.queue.push_back(Slot { contents, room_bytes });
        self.queued_bytes += room_bytes;
        self.queued_pieces += run.owners;
    }

    /// Reads the stored parts of `range` of a file, for as long as `carry_on` and it is not full. Returns the offset that
    /// it has reached. `checked` has the stripes whose syndromes were found good.
    pub fn take_file(
        &mut self,
        inode: Inode,
        range: &Range<u64>,
        checked: &mut BTreeSet<StripeId>,
        carry_on: &dyn Fn() -> bool,
    ) -> Result<u64> {
        let rows = self.fs.meta.rows();
        let Some(mut node) = Node::find(&rows, inode)? else { return Ok(range.end) };
        let extents = node.file()?.extents_in(&rows, inode, range, MAX_QUEUED_PIECES as usize + 1)?;
        drop(rows);
        for (n, extent) in extents.iter().enumerate() {
            if n > 0 && (n as u64 == MAX_QUEUED_PIECES || !carry_on()) {
                return Ok(extent.offset);
            }
            let Ok((_, geometry)) = ledger::segment(&self.fs.meta.rows(), extent.address.segment) else { continue };
            let mut file_offset = extent.offset;
            for (id, part) in geometry.by_stripe(extent.address, extent.len) {
                let span = Owner { inode: inode.0, file_offset, stripe_offset: part.start, len: part.end - part.start };
                file_offset += span.len;
                self.take_part(id, &Run { span, owners: 1 }, checked)?;
            }
        }
        Ok(range.end)
    }

    /// The pin lasts for one read. A longer one would keep everything that dies meanwhile from being freed.
    fn take_part(&mut self, id: StripeId, run: &Run, checked: &mut BTreeSet<StripeId>) -> Result<()> {
        let fs = self.fs;
        let rows = fs.meta.rows();
        let _pin = fs.store.pin(&rows);
        let Some(source) = ledger::find(&rows, id)? else { return Ok(()) };
        drop(rows);
        let mut bytes = vec![0; run.span.len as usize];
        if checked.contains(&id) && fs.store.read(&source, run.span.in_stripe(), &mut bytes).is_ok() {
            self.enqueue(&source, run, bytes);
            return Ok(());
        }
        let survey = fs
            .store
            .survey(&[source], self.lane, |examined| self.take_runs(examined, std::slice::from_ref(run), false))?;
        if survey.findings.unrepairable == 0 && !survey.awaits_member {
            checked.insert(id);
        }
        Ok(())
    }

    /// Writes what fills whole stripes, or with `pad` everything.
    pub fn flush(&mut self, pad: bool) -> Result<()> {
        let fs = self.fs;
        let mut has_freed = false;
        let mut has_borrowed = false;
        loop {
            let written = fs.retry_on_other_members(|| self.write_batch(pad));
            self.queued_bytes = slots::room_bytes(&self.queue);
            self.queued_pieces = self.queue.len() as u64;
            match written {
                Ok(true) => has_freed = false,
                Ok(false) => return Ok(()),
                Err(FsError::FULL) if !has_freed => {
                    fs.commit_and_free()?;
                    has_freed = true;
                }
                Err(FsError::FULL) if fs.go_on_without_full_members(Floor::Moving)? => {}
                Err(FsError::FULL) if !has_borrowed => {
                    fs.meta.lend_reserve();
                    has_borrowed = true;
                }
                Err(error) => return Err(error),
            }
        }
    }

    fn write_batch(&mut self, pad: bool) -> Result<bool> {
        let fs = self.fs;
        fs.meta.check_committable()?;
        if !fs.meta.reserve_for_commit(0, Floor::Moving) {
            return Err(FsError::FULL);
        }
        let Some(lease) = fs.store.lease(slots::room_bytes(&self.queue), Purpose::Moved { pad })? else {
            return Ok(false);
        };
        let mut chunks = slots::take_front(&mut self.queue, lease.bytes());
        chunks.sort_by_key(|slot| slot.contents.order);
        // Padding only ever shrinks, so all of them fit.
        let stripes = slots::take_stripes(&mut chunks.into(), lease.stripes(), lease.geometry().stripe_bytes());
        let mut batch = fs.store.batch(self.lane);
        batch.append(lease, slots::filler(&stripes));
        let mut stripes = stripes.into_iter();
        let mut result = Ok(true);
        for (lease, checksums) in batch.finish().inspect_err(|_| self.queue.extend(stripes.by_ref().flatten()))? {
            for ((id, crcs), slots) in lease.ids().zip(checksums).zip(&mut stripes) {
                let adopted = result.clone().and_then(|_| self.adopt(&lease, id, &crcs, &slots));
                if let Err(error) = adopted {
                    lease.abandon(id);
                    self.queue.extend(slots);
                    result = Err(error);
                }
            }
        }
        result
    }

    fn adopt(&mut self, lease: &Lease<'_>, id: StripeId, crcs: &Bytes, slots: &[Slot<Chunk>]) -> Result<()> {
        let fs = self.fs;
        let attempt =
            || fs.meta.change_if_it_fits(Floor::Moving, |rows| enter(rows, lease.geometry(), id, crcs, slots));
        if fs.is_commit_large() || attempt()?.is_none() {
            fs.commit()?;
            attempt()?.ok_or(FsError::FULL)?;
        }
        self.moved_bytes += slots.iter().map(|slot| slot.contents.bytes.len() as u64).sum::<u64>();
        fs.moved_bytes.fetch_add(lease.geometry().stripe_bytes(), Ordering::Relaxed);
        Ok(())
    }
}

fn listed_owners(rows: &Rows, id: StripeId) -> Result<Vec<Owner>> {
    Ok(rows.get::<Stripe>(&id.key(Table::Stripes))?.map(|row| row.owners).unwrap_or_default())
}

/// Who owns what of a stripe now.
pub(super) fn live_in(rows: &Rows, stripe: &StripeRef) -> Result<Vec<Owner>> {
    Ok(live_parts(rows, &stripe.geometry, stripe.id, &listed_owners(rows, stripe.id)?)?)
}

/// Who owns `chunks` now, with their offsets in the new stripe. All are from one stripe, whose row is read once.
fn new_owners(rows: &Rows, mut chunks: Vec<(&Chunk, u64)>) -> Result<Vec<Owner>> {
    chunks.sort_by_key(|(chunk, _)| chunk.offset);
    // A clone can bring the same bytes twice. Whatever is left out here stays where it is.
    chunks.dedup_by(|(next, _), (kept, _)| next.offset < kept.in_source().end);
    let source = &chunks[0].0.source;
    let first_after = |offset: u64| chunks.partition_point(|(chunk, _)| chunk.in_source().end <= offset);
    let mut listed = Vec::new();
    for owner in listed_owners(rows, source.id)? {
        let later = chunks[first_after(owner.stripe_offset)..].iter();
        listed.extend(later.map_while(|(chunk, _)| owner.within(&chunk.in_source())));
    }
    let mut owners = live_parts(rows, &source.geometry, source.id, &listed)?;
    for owner in &mut owners {
        let (chunk, new_offset) = chunks[first_after(owner.stripe_offset)];
        owner.stripe_offset = new_offset + (owner.stripe_offset - chunk.offset);
    }
    Ok(owners)
}

/// Enters a stripe that holds `slots`, and points their owners at it.
fn enter(rows: &mut Rows, geometry: &Geometry, id: StripeId, crcs: &Bytes, slots: &[Slot<Chunk>]) -> Result<()> {
    let mut by_source = BTreeMap::<StripeId, Vec<(&Chunk, u64)>>::new();
    let mut offset = 0;
    for slot in slots {
        by_source.entry(slot.contents.source.id).or_default().push((&slot.contents, offset));
        offset += slot.room_bytes;
    }
    let mut owners = Vec::new();
    for chunks in by_source.into_values() {
        owners.append(&mut new_owners(rows, chunks)?);
    }
    owners.sort_unstable_by_key(|owner| (owner.inode, owner.file_offset));
    for owners in owners.chunk_by(|a, b| a.inode == b.inode) {
        let inode = Inode(owners[0].inode);
        let mut node = Node::load(rows, inode)?;
        let extent =
            |owner: &Owner| Extent::plain(owner.file_offset, owner.len, geometry.address(id, owner.stripe_offset));
        node.file()?.overlay_extents(rows, inode, &owners.iter().map(extent).collect::<Vec<_>>())?;
        node.save(rows, inode);
    }
    Ok(ledger::add_stripe(rows, id, crcs.clone(), owners)?)
}
