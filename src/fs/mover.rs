//! Rewrites live bytes into the open segment. Compaction, rebalancing, removing a member and changing the
//! code are all this.
//!
//! It swaps by address, for whoever owns the range at that moment. So it cannot undo an overwrite, and a
//! clone that is made meanwhile moves with its original.

use std::collections::{BTreeSet, VecDeque};
use std::ops::Range;
use std::sync::atomic::Ordering;

use bytes::Bytes;
use parking_lot::MutexGuard;

use super::extents::Extent;
use super::node::Node;
use super::pack::filler;
use super::reclaim::live_parts;
use super::{Fs, FsError, Inode, Result};
use crate::meta::{Rows, Table};
use crate::pool::Lane;
use crate::store::{Examined, Geometry, Owner, Purpose, Stripe, StripeId, StripeRef, ledger};

/// Bytes that have been read from a stripe.
struct Chunk {
    /// One of its owners, by which chunks are put in file order.
    order: (u64, u64),
    source: StripeRef,
    offset: u64,
    bytes: Bytes,
}

/// Takes the first `bytes` of `queue`.
fn take_front(queue: &mut VecDeque<Chunk>, mut bytes: u64) -> Vec<Chunk> {
    let mut front = Vec::new();
    while bytes > 0
        && let Some(mut chunk) = queue.pop_front()
    {
        if chunk.bytes.len() as u64 > bytes {
            let (rest, order) = (chunk.bytes.split_off(bytes as usize), (chunk.order.0, chunk.order.1 + bytes));
            queue.push_front(Chunk { order, source: chunk.source.clone(), offset: chunk.offset + bytes, bytes: rest });
        }
        bytes -= chunk.bytes.len() as u64;
        front.push(chunk);
    }
    front
}

pub struct Mover<'a> {
    fs: &'a Fs,
    _moving: MutexGuard<'a, ()>,
    lane: Lane,
    queue: VecDeque<Chunk>,
    /// Live bytes that were left where they are, because they cannot be read.
    pub stranded_bytes: u64,
    pub moved_bytes: u64,
}

impl Fs {
    pub fn mover(&self, lane: Lane) -> Mover<'_> {
        Mover { fs: self, _moving: self.moving.lock(), lane, queue: VecDeque::new(), stranded_bytes: 0, moved_bytes: 0 }
    }
}

impl Mover<'_> {
    pub fn queued_bytes(&self) -> u64 {
        self.queue.iter().map(|chunk| chunk.bytes.len() as u64).sum()
    }

    /// The stripe of the oldest bytes that have been read and not written.
    pub fn first_queued(&self) -> Option<StripeId> {
        self.queue.front().map(|chunk| chunk.source.id)
    }

    /// Reads the live bytes of stripes, which are in disk order. Their syndromes are checked, so that a
    /// corruption that kept its checksum is corrected and not copied.
    pub fn take_stripes(&mut self, ids: &[StripeId]) -> Result<()> {
        let (fs, mut stripes, mut live) = (self.fs, Vec::new(), VecDeque::new());
        let _pin = fs.store.pin(&fs.meta.rows());
        for &id in ids {
            let rows = fs.meta.rows();
            let Some(stripe) = ledger::find(&rows, id)? else { continue };
            let parts = live_in(&rows, &stripe, &(0..u64::MAX))?;
            if !parts.is_empty() {
                stripes.push(stripe);
                live.push_back(parts);
            }
        }
        fs.store
            .survey(&stripes, self.lane, |examined| self.take_parts(examined, live.pop_front().unwrap_or_default()))?;
        Ok(())
    }

    fn take_parts(&mut self, examined: &Examined<'_>, mut parts: Vec<Owner>) {
        parts.sort_unstable_by_key(|part| (part.stripe_offset, std::cmp::Reverse(part.len)));
        let (lost, mut taken) = (examined.stripe.geometry.data_in(&examined.unknown), 0);
        let starts = [0].into_iter().chain(lost.iter().map(|lost| lost.end));
        let readable: Vec<Range<u64>> =
            starts.zip(lost.iter().map(|lost| lost.start).chain([u64::MAX])).map(|(a, b)| a..b).collect();
        for part in parts {
            let Some(part) = part.within(&(taken..u64::MAX)) else { continue };
            taken = part.in_stripe().end;
            self.stranded_bytes += part.len;
            for part in readable.iter().filter_map(|range| part.within(range)) {
                let mut bytes = vec![0; part.len as usize];
                if examined.copy(&part.in_stripe(), &mut bytes) {
                    self.stranded_bytes -= part.len;
                    let (order, source) = ((part.inode, part.file_offset), examined.stripe.clone());
                    self.queue.push_back(Chunk { order, source, offset: part.stripe_offset, bytes: bytes.into() });
                }
            }
        }
    }

    /// Reads the stored parts of `range` of a file. `checked` has the stripes whose syndromes were found good.
    pub fn take_file(&mut self, inode: Inode, range: &Range<u64>, checked: &mut BTreeSet<StripeId>) -> Result<()> {
        let (fs, rows) = (self.fs, self.fs.meta.rows());
        let Some(mut node) = Node::find(&rows, inode)? else { return Ok(()) };
        let (extents, _pin) = (node.file()?.extents_in(&rows, inode, range, usize::MAX)?, fs.store.pin(&rows));
        drop(rows);
        for extent in extents {
            let (mut file_offset, geometry) = (extent.offset, ledger::segment(&fs.meta.rows(), extent.address.segment));
            for (id, range) in geometry.iter().flat_map(|(_, geometry)| geometry.by_stripe(extent.address, extent.len))
            {
                let part =
                    Owner { inode: inode.0, file_offset, stripe_offset: range.start, len: range.end - range.start };
                file_offset += part.len;
                let Some(source) = ledger::find(&fs.meta.rows(), id)? else { continue };
                let mut bytes = vec![0; part.len as usize];
                if checked.contains(&id) && fs.store.read(&source, range, &mut bytes).is_ok() {
                    let order = (inode.0, part.file_offset);
                    self.queue.push_back(Chunk { order, source, offset: part.stripe_offset, bytes: bytes.into() });
                    continue;
                }
                let findings =
                    fs.store.survey(&[source], self.lane, |examined| self.take_parts(examined, vec![part]))?;
                if findings.unrepairable == 0 {
                    checked.insert(id);
                }
            }
        }
        Ok(())
    }

    /// The size of the stripes that the queued bytes came from.
    pub(super) fn source_bytes(&self) -> u64 {
        let sources: BTreeSet<_> =
            self.queue.iter().map(|chunk| (chunk.source.id, chunk.source.geometry.stripe_bytes())).collect();
        sources.iter().map(|source| source.1).sum()
    }

    /// Writes what fills whole stripes, or with `pad` everything.
    pub fn flush(&mut self, pad: bool) -> Result<()> {
        let (fs, mut has_freed) = (self.fs, false);
        loop {
            match fs.retry_on_other_members(|| self.write_batch(pad)) {
                Ok(true) => has_freed = false,
                Ok(false) => return Ok(()),
                Err(FsError::FULL) if !has_freed => {
                    fs.commit_and_free()?;
                    has_freed = true;
                }
                Err(error) => return Err(error),
            }
        }
    }

    fn write_batch(&mut self, pad: bool) -> Result<bool> {
        let fs = self.fs;
        fs.meta.check_committable()?;
        if !fs.meta.reserve_for_commit(0) {
            return Err(FsError::FULL);
        }
        let Some(lease) = fs.store.lease(self.queued_bytes(), Purpose::Moved { pad })? else { return Ok(false) };
        let (mut chunks, mut batch) = (take_front(&mut self.queue, lease.bytes()), fs.store.batch());
        chunks.sort_by_key(|chunk| chunk.order);
        batch.append(lease, filler(chunks.iter().map(|chunk| chunk.bytes.clone())));
        let mut chunks = VecDeque::from(chunks);
        for (lease, checksums) in batch.finish().inspect_err(|_| self.queue.extend(chunks.drain(..)))? {
            for (id, crcs) in lease.ids().zip(checksums) {
                let chunks = take_front(&mut chunks, lease.geometry().stripe_bytes());
                fs.meta.change(|rows| adopt(rows, lease.geometry(), id, crcs, &chunks))?;
                self.moved_bytes += chunks.iter().map(|chunk| chunk.bytes.len() as u64).sum::<u64>();
            }
            fs.moved_bytes.fetch_add(lease.bytes(), Ordering::Relaxed);
        }
        Ok(true)
    }
}

/// Who owns `range` of a stripe now.
pub(super) fn live_in(rows: &Rows, stripe: &StripeRef, range: &Range<u64>) -> Result<Vec<Owner>> {
    let owners = rows.get::<Stripe>(&stripe.id.key(Table::Stripes))?.map(|row| row.owners).unwrap_or_default();
    let owners: Vec<Owner> = owners.iter().filter_map(|owner| owner.within(range)).collect();
    Ok(live_parts(rows, &stripe.geometry, stripe.id, &owners)?)
}

/// Enters a stripe that holds `chunks`, and points their owners at it.
fn adopt(rows: &mut Rows, geometry: &Geometry, id: StripeId, crcs: Bytes, chunks: &[Chunk]) -> Result<()> {
    let (mut owners, mut chunk_offset) = (Vec::new(), 0);
    for chunk in chunks {
        for part in live_in(rows, &chunk.source, &(chunk.offset..chunk.offset + chunk.bytes.len() as u64))? {
            let (inode, stripe_offset) = (Inode(part.inode), chunk_offset + (part.stripe_offset - chunk.offset));
            let extent = Extent::plain(part.file_offset, part.len, geometry.address(id, stripe_offset));
            let mut node = Node::load(rows, inode)?;
            node.file()?.replace_extents(rows, inode, &extent.range(), &[extent])?;
            node.save(rows, inode);
            owners.push(Owner { stripe_offset, ..part });
        }
        chunk_offset += chunk.bytes.len() as u64;
    }
    owners.sort_unstable_by_key(|owner| (owner.inode, owner.file_offset));
    Ok(ledger::add_stripe(rows, id, crcs, owners)?)
}
