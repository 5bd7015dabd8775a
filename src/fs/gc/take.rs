//! Turns the live bytes of an old stripe into loads for a new one.
//!
//! Copying a frame as it is takes no time, and cannot make it larger. Unpacking it lets go of its dead bytes, and gives the
//! rest the pool's present level of compression.

use std::ops::Range;

use bytes::Bytes;

use super::chunk::Chunk;
use crate::codec::Level;
use crate::fs::writeback::{Load, Packed, Padded, Split, room_bytes};
use crate::store::frames::{Frame, len};
use crate::store::owners::Cluster;
use crate::store::{Owner, StripeRef};

/// Which compressed frames are copied as they are.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Keeping {
    /// All, unless their live bytes take less room unpacked. The data then grows only where frames are cut.
    IfSmaller,
    /// Those that are wholly alive, and have this level.
    IfLike(Option<Level>),
}

pub(super) struct Taker<'a> {
    pub source: &'a StripeRef,
    pub keeping: Keeping,
    /// Of the new stripes.
    pub stripe_bytes: u64,
}

/// Fills the buffer with a range of the stripe's stored bytes, if it can.
pub(super) type ReadStored<'a> = &'a dyn Fn(Range<u64>, &mut [u8]) -> bool;

fn read(read_stored: ReadStored<'_>, range: Range<u64>) -> Option<Bytes> {
    let mut bytes = vec![0; len(&range) as usize];
    read_stored(range, &mut bytes).then(|| bytes.into())
}

impl Taker<'_> {
    /// `clusters` are in order. `None` stands for some that could not be read.
    pub fn take(&self, clusters: &[Cluster], read_stored: ReadStored<'_>) -> Vec<Option<Load<Chunk>>> {
        let plain = |cluster: &Cluster, part: Owner, stored: Range<u64>| {
            Some(Load::Plain(self.piece(cluster, part, read(read_stored, stored)?)))
        };
        let offsets = self.source.offsets();
        let is_inside = |span: Range<u64>| offsets.start <= span.start && span.end <= offsets.end;
        if !clusters.iter().all(|cluster| is_inside(cluster.span.in_stripe())) {
            return vec![None];
        }
        if self.source.frames.is_empty() {
            return clusters.iter().map(|cluster| plain(cluster, cluster.span, cluster.span.in_stripe())).collect();
        }
        let mut loads = Vec::new();
        for frame in self.source.frames.all() {
            let parts = frame.parts_of(clusters);
            let Some(level) = frame.level else {
                loads.extend(parts.map(|(cluster, part)| plain(cluster, part, frame.stored_for(&part.in_stripe()))));
                continue;
            };
            let pieces: Vec<_> = parts.map(|(cluster, part)| self.piece(cluster, part, Bytes::new())).collect();
            if !pieces.is_empty() {
                let taken =
                    read(read_stored, frame.stored.clone()).map(|bytes| self.take_frame(frame, level, bytes, pieces));
                match taken.filter(|taken| !taken.is_empty()) {
                    Some(taken) => loads.extend(taken.into_iter().map(Some)),
                    None => loads.push(None),
                }
            }
        }
        loads
    }

    fn piece(&self, cluster: &Cluster, part: Owner, bytes: Bytes) -> Padded<Chunk> {
        let least_room_bytes = cluster.least_room_bytes(&part, self.stripe_bytes);
        let payload = Chunk::new(self.source, part, least_room_bytes, bytes);
        Padded { payload, room_bytes: part.len.max(least_room_bytes) }
    }

    fn take_frame(&self, frame: &Frame, level: Level, bytes: Bytes, pieces: Vec<Padded<Chunk>>) -> Vec<Load<Chunk>> {
        let least_bytes: u64 = pieces.iter().map(|piece| piece.payload.least_room_bytes()).sum();
        let live_bytes: u64 = pieces.iter().map(|piece| piece.payload.size()).sum();
        let is_kept = match self.keeping {
            Keeping::IfSmaller => len(&frame.stored) <= room_bytes(&pieces),
            Keeping::IfLike(wanted) => wanted == Some(level) && live_bytes == len(&frame.unpacked),
        };
        let packed = Load::Frame(Box::new(Packed {
            level,
            bytes,
            room_bytes: len(&frame.stored).max(least_bytes),
            unpacked_bytes: len(&frame.unpacked),
            parts: pieces
                .into_iter()
                .map(|piece| (piece.payload.source_offset - frame.unpacked.start, piece))
                .collect(),
        }));
        if is_kept {
            return vec![packed];
        }
        // A slice would keep the dead bytes in memory too.
        let own_copy = |mut piece: Padded<Chunk>| {
            piece.payload.set_bytes(Bytes::copy_from_slice(piece.payload.bytes()));
            Load::Plain(piece)
        };
        packed.into_pieces().into_iter().map(own_copy).collect()
    }
}
