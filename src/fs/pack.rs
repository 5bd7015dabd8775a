//! Moves inline data into stripes, in file order, while writers carry on.
//!
//! The bytes are written without the rows' lock. Afterwards only those that are still the very same memory
//! get their address; the others were overwritten meanwhile, and are garbage in the new stripe.

use std::collections::VecDeque;

use bytes::{Buf, Bytes};
use parking_lot::MutexGuard;

use super::extents::Extent;
use super::inline::{self, Piece};
use super::node::Node;
use super::{Fs, FsError, Result};
use crate::meta::Rows;
use crate::runs;
use crate::store::{Geometry, Owner, Purpose, StoreError, StripeId, ledger};

/// Supplies the bytes of `parts` one after another, and then zeros.
pub(super) fn filler(parts: impl IntoIterator<Item = Bytes>) -> impl FnMut(&mut [u8]) {
    let (mut parts, mut part) = (parts.into_iter(), Bytes::new());
    move |mut out| {
        while out.len() > part.len() {
            let (front, rest) = out.split_at_mut(part.len());
            front.copy_from_slice(&part);
            out = rest;
            let Some(next) = parts.next() else {
                part = Bytes::new();
                return out.fill(0);
            };
            part = next;
        }
        part.copy_to_slice(out);
    }
}

/// Takes the first `bytes` of `queue`.
fn take_front(queue: &mut VecDeque<Piece>, mut bytes: u64) -> Vec<Piece> {
    let mut front = Vec::new();
    while bytes > 0
        && let Some(piece) = queue.pop_front()
    {
        let cut = piece.offset + bytes.min(piece.len());
        bytes -= cut - piece.offset;
        front.extend(piece.within(&(0..cut)));
        if let Some(rest) = piece.within(&(cut..u64::MAX)) {
            queue.push_front(rest);
        }
    }
    front
}

impl Fs {
    /// Less than this waits for the next commit, so that concurrent streams each land in long runs.
    pub(super) fn packing_threshold_bytes(&self) -> u64 {
        self.tuning().batch_bytes / 4
    }

    /// Packs one batch, if enough is buffered to be worth it. Returns its size.
    pub fn pack_streams(&self) -> Result<u64> {
        let packed_bytes = self.pack(self.packing_threshold_bytes() - 1)?;
        if packed_bytes > 0 {
            self.store.provide_ahead();
        }
        Ok(packed_bytes)
    }

    /// Packs all that is buffered now, but for a last, unfinished stripe.
    pub fn pack_all(&self) -> Result<()> {
        let mut left_bytes = self.meta.rows().inline_bytes();
        while left_bytes > 0
            && let packed_bytes @ 1.. = self.pack(0)?
        {
            left_bytes = left_bytes.saturating_sub(packed_bytes);
        }
        Ok(())
    }

    /// Packs one batch if more than `threshold_bytes` is buffered. Returns its size.
    pub fn pack(&self, threshold_bytes: u64) -> Result<u64> {
        let packing = self.packing.lock();
        let packed_bytes = self.retry_on_other_members(|| {
            self.meta.check_committable()?;
            if self.meta.rows().inline_bytes() <= threshold_bytes { Ok(0) } else { self.pack_batch() }
        });
        // A writer that was held back must get going before the next batch does, or that one runs dry.
        MutexGuard::unlock_fair(packing);
        packed_bytes
    }

    /// A sync costs a spinning disk two seeks. So a batch takes in what arrives while it is being written, until
    /// it holds nearly all that may be buffered. The rest gets the next one started.
    fn pack_batch(&self) -> Result<u64> {
        let most_bytes = self.tuning().dirty_bytes.saturating_sub(self.packing_threshold_bytes());
        let (mut batch, mut taken, mut taken_bytes) = (self.store.batch(), VecDeque::<Piece>::new(), 0);
        while taken_bytes < most_bytes && !batch.has_failed() {
            let mut next = inline::pieces_after(&self.meta.rows(), taken.back(), most_bytes - taken_bytes);
            let lease = match self.store.lease(next.iter().map(Piece::len).sum(), Purpose::Buffered) {
                Ok(Some(lease)) => lease,
                Err(error) if taken.is_empty() => return Err(error.into()),
                _ => break,
            };
            let pieces = take_front(&mut next, lease.bytes());
            taken_bytes += lease.bytes();
            batch.append(lease, filler(pieces.iter().map(|piece| piece.bytes.clone())));
            taken.extend(pieces);
        }
        for (lease, checksums) in batch.finish()? {
            for (id, crcs) in lease.ids().zip(checksums) {
                let pieces = take_front(&mut taken, lease.geometry().stripe_bytes());
                self.meta.change(|rows| adopt(rows, lease.geometry(), id, crcs, &pieces))?;
            }
        }
        Ok(taken_bytes)
    }

    /// Each failed attempt takes a member out of service, or finds it full, and the next goes without it.
    pub(super) fn retry_on_other_members<T>(&self, mut attempt: impl FnMut() -> Result<T>) -> Result<T> {
        for _ in 0..self.pool.quorum().members {
            match attempt() {
                Err(FsError::Store(StoreError::Interrupted)) => {}
                result => return result,
            }
        }
        attempt()
    }
}

/// Enters a stripe that holds `pieces`, and points their files at it.
fn adopt(rows: &mut Rows, geometry: &Geometry, id: StripeId, crcs: Bytes, pieces: &[Piece]) -> Result<()> {
    let (mut owners, mut stripe_offset) = (Vec::new(), 0);
    for pieces in pieces.chunk_by(|a, b| a.inode == b.inode) {
        let (inode, mut extents) = (pieces[0].inode, Vec::<Extent>::new());
        for piece in pieces {
            for part in inline::pieces_in(rows, inode, piece.range()).filter(|part| piece.still_has(part)) {
                let at = stripe_offset + (part.offset - piece.offset);
                owners.push(Owner { inode: inode.0, file_offset: part.offset, stripe_offset: at, len: part.len() });
                extents.push(Extent::plain(part.offset, part.len(), geometry.address(id, at)));
            }
            stripe_offset += piece.len();
        }
        runs::join(&mut extents, Extent::joined);
        if !extents.is_empty() {
            let mut node = Node::load(rows, inode)?;
            for extent in extents {
                node.file()?.cut_inline(rows, inode, &extent.range(), false);
                node.file()?.replace_extents(rows, inode, &extent.range(), &[extent])?;
            }
            node.save(rows, inode);
        }
    }
    Ok(ledger::add_stripe(rows, id, crcs, owners)?)
}
