//! Stored bytes that the mover has read. It knows them by their old address, and not by their file.
//!
//! Whoever points at that address when the new stripe is entered gets the new one. So a move cannot undo an
//! overwrite, and a clone that is made meanwhile moves with its original. So does a snapshot.

use std::collections::BTreeMap;
use std::ops::Range;

use bytes::Bytes;

use crate::fs::error::Result;
use crate::fs::map::{Holder, holders};
use crate::fs::writeback::{Payload, Placed, Split};
use crate::meta::Rows;
use crate::runs;
use crate::store::{Owner, StripeId, StripeRef, frames, ledger};

pub(super) struct Chunk {
    /// The inode and the offset of one of its owners, by which chunks are put in file order.
    pub order: (u64, u64),
    pub source: StripeRef,
    pub source_offset: u64,
    len: u64,
    least_room_bytes: u64,
    /// Empty while it is in a frame.
    bytes: Bytes,
}

impl Chunk {
    pub fn new(source: &StripeRef, span: Owner, least_room_bytes: u64, bytes: Bytes) -> Chunk {
        let Owner { inode, file_offset, stripe_offset, len } = span;
        Chunk {
            order: (inode, file_offset),
            source: source.clone(),
            source_offset: stripe_offset,
            len,
            least_room_bytes,
            bytes,
        }
    }

    fn in_source(&self) -> Range<u64> {
        self.source_offset..self.source_offset + self.len
    }

    /// Its share of what its old stripe has stored.
    pub fn stored_bytes(&self) -> u64 {
        let frame = self.source.frames.overlapping(&self.in_source()).first();
        frame.map_or(self.len, |frame| (self.len * frames::len(&frame.stored)).div_ceil(frames::len(&frame.unpacked)))
    }
}

impl Split for Chunk {
    fn bytes(&self) -> &Bytes {
        &self.bytes
    }

    fn set_bytes(&mut self, bytes: Bytes) {
        self.bytes = bytes;
    }

    fn size(&self) -> u64 {
        self.len
    }

    fn file_offset(&self) -> u64 {
        self.order.1
    }

    fn least_room_bytes(&self) -> u64 {
        self.least_room_bytes
    }

    fn split_off(&mut self, len: u64) -> Chunk {
        let rest = Chunk {
            order: (self.order.0, self.order.1 + len),
            source: self.source.clone(),
            source_offset: self.source_offset + len,
            len: self.len - len,
            least_room_bytes: (u128::from(self.least_room_bytes) * u128::from(self.len - len) / u128::from(self.len))
                as u64,
            bytes: self.bytes.split_off(len as usize),
        };
        self.len = len;
        self.least_room_bytes -= rest.least_room_bytes;
        rest
    }
}

impl Payload for Chunk {
    fn current_owners(rows: &Rows, placed: &[Placed<'_, Chunk>]) -> Result<Vec<Holder>> {
        let mut by_source = BTreeMap::<StripeId, Vec<&Placed<'_, Chunk>>>::new();
        for chunk in placed {
            by_source.entry(chunk.payload.source.id).or_default().push(chunk);
        }
        let mut owners = Vec::new();
        for chunks in by_source.into_values() {
            owners.append(&mut owners_of_one_source(rows, chunks)?);
        }
        Ok(owners)
    }
}

/// All the `chunks` are from one stripe, whose row is read once.
fn owners_of_one_source(rows: &Rows, mut chunks: Vec<&Placed<'_, Chunk>>) -> Result<Vec<Holder>> {
    chunks.sort_by_key(|chunk| chunk.payload.source_offset);
    // A clone can bring the same bytes twice. Whatever is left out here stays where it is.
    chunks.dedup_by(|next, kept| next.payload.source_offset < kept.payload.in_source().end);
    let source = &chunks[0].payload.source;
    // Each frame is a chunk, and a thousand clones would be listed for every one of them.
    let mut runs: Vec<_> = chunks.iter().map(|chunk| (chunk.payload.in_source(), chunk.stripe_offset)).collect();
    runs::join(&mut runs, |(first, at), (next, next_at)| {
        (first.end == next.start && at + frames::len(first) == *next_at).then_some((first.start..next.end, *at))
    });
    let first_after = |offset: u64| runs.partition_point(|(range, _)| range.end <= offset);
    let mut listed = Vec::new();
    for owner in ledger::listed_owners(rows, source.id)? {
        let later = runs[first_after(owner.stripe_offset)..].iter();
        listed.extend(later.map_while(|(range, _)| owner.within_stripe(range)));
    }
    let mut owners = holders(rows, &source.geometry, source.id, &listed)?;
    for Holder { owner, .. } in &mut owners {
        let (range, stripe_offset) = &runs[first_after(owner.stripe_offset)];
        owner.stripe_offset = stripe_offset + (owner.stripe_offset - range.start);
    }
    Ok(owners)
}
