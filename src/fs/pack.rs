//! Moves inline data into stripes, in file order, while writers carry on.
//!
//! The bytes are written without the rows' lock. Afterwards only those that are still the very same memory
//! get their address; the others were overwritten meanwhile, and are garbage in the new stripe.

use std::collections::VecDeque;

use bytes::Bytes;
use parking_lot::MutexGuard;

use super::extents::Extent;
use super::inline::{self, Piece};
use super::node::Node;
use super::slots::{self, Contents, Slot};
use super::{Fs, FsError, Result};
use crate::meta::{LEAST_PIECE_BYTES, Rows};
use crate::pool::Lane;
use crate::runs;
use crate::store::{Geometry, Owner, Purpose, StoreError, StripeId, ledger};

impl Contents for Piece {
    fn bytes(&self) -> &Bytes {
        &self.bytes
    }

    fn split_off(&mut self, len: u64) -> Piece {
        Piece { inode: self.inode, offset: self.offset + len, bytes: self.bytes.split_off(len as usize) }
    }
}

/// A piece that the next one continues gets no padding, so that the two become one extent.
fn slots_for(pieces: Vec<Piece>) -> VecDeque<Slot<Piece>> {
    let mut slots = VecDeque::<Slot<Piece>>::new();
    for piece in pieces {
        if let Some(last) = slots.back_mut().filter(|last| last.contents.is_continued_by(&piece)) {
            last.room_bytes = last.contents.len();
        }
        slots.push_back(Slot { room_bytes: piece.len().max(LEAST_PIECE_BYTES), contents: piece });
    }
    slots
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
        let mut batch = self.store.batch(Lane::Stream);
        let mut taken = Vec::<Vec<Slot<Piece>>>::new();
        let mut taken_bytes = 0;
        while taken_bytes < most_bytes && !batch.has_failed() {
            let last = taken.last().and_then(|stripe| stripe.last()).map(|slot| &slot.contents);
            let mut next = slots_for(inline::pieces_after(&self.meta.rows(), last, most_bytes - taken_bytes));
            let lease = match self.store.lease(slots::room_bytes(&next), Purpose::Buffered) {
                Ok(Some(lease)) => lease,
                Err(error) if taken.is_empty() => return Err(error.into()),
                _ => break,
            };
            let stripes = slots::take_stripes(&mut next, lease.stripes(), lease.geometry().stripe_bytes());
            taken_bytes += lease.bytes();
            batch.append(lease, slots::filler(&stripes));
            taken.extend(stripes);
        }
        let mut taken = taken.into_iter();
        let mut result = Ok(taken_bytes);
        for (lease, checksums) in batch.finish()? {
            for ((id, crcs), slots) in lease.ids().zip(checksums).zip(&mut taken) {
                let adopted = self.meta.change(|rows| adopt(rows, lease.geometry(), id, crcs, &slots));
                result = adopted.inspect_err(|_| lease.abandon(id)).and(result);
            }
        }
        result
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

/// Enters a stripe that holds `slots`, and points their files at it.
fn adopt(rows: &mut Rows, geometry: &Geometry, id: StripeId, crcs: Bytes, slots: &[Slot<Piece>]) -> Result<()> {
    let (mut owners, mut stripe_offset) = (Vec::new(), 0);
    for slots in slots.chunk_by(|a, b| a.contents.inode == b.contents.inode) {
        let (inode, mut extents) = (slots[0].contents.inode, Vec::<Extent>::new());
        for Slot { contents: piece, room_bytes } in slots {
            for part in inline::pieces_in(rows, inode, piece.range()).filter(|part| piece.still_has(part)) {
                let at = stripe_offset + (part.offset - piece.offset);
                owners.push(Owner { inode: inode.0, file_offset: part.offset, stripe_offset: at, len: part.len() });
                extents.push(Extent::plain(part.offset, part.len(), geometry.address(id, at)));
            }
            stripe_offset += room_bytes;
        }
        runs::join(&mut extents, Extent::joined);
        if !extents.is_empty() {
            let mut node = Node::load(rows, inode)?;
            let file = node.file()?;
            extents.iter().for_each(|extent| file.cut_inline(rows, inode, &extent.range(), false));
            file.overlay_extents(rows, inode, &extents)?;
            node.save(rows, inode);
        }
    }
    Ok(ledger::add_stripe(rows, id, crcs, owners)?)
}
