//! Moves inline data into stripes, in file order, while writers carry on.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use bytes::Bytes;
use parking_lot::{Mutex, MutexGuard};

use super::backlog::Backlog;
use super::framer::Framer;
use super::load::{Load, Placed, stored_room_bytes};
use super::padded::{Padded, Split, room_bytes};
use super::stripe_writer::{Payload, StripeWriter, retry_on_other_members};
use crate::codec::Level;
use crate::fs::error::Result;
use crate::fs::layers::Layers;
use crate::fs::map::{self, Holder, Piece};
use crate::fs::rows::{CompressionSetting, SnapshotId};
use crate::meta::{LEAST_PIECE_BYTES, Meta, Rows, padded_len};
use crate::pool::{Pool, Priority};
use crate::step::Step;
use crate::store::{Owner, Purpose, Store};

impl Split for Piece {
    fn bytes(&self) -> &Bytes {
        &self.bytes
    }

    fn size(&self) -> u64 {
        self.len()
    }

    fn file_offset(&self) -> u64 {
        self.offset
    }

    fn least_room_bytes(&self) -> u64 {
        LEAST_PIECE_BYTES
    }

    fn split_off(&mut self, len: u64) -> Piece {
        Piece { inode: self.inode, offset: self.offset + len, bytes: self.bytes.split_off(len as usize) }
    }
}

impl Payload for Piece {
    /// A file still has a piece where its inline row is the very same memory. The rest was overwritten meanwhile.
    fn current_owners(rows: &Rows, placed: &[Placed<'_, Piece>]) -> Result<Vec<Holder>> {
        let mut owners = Vec::new();
        for &Placed { payload: piece, stripe_offset } in placed {
            let whole = Owner { inode: piece.inode.0, file_offset: piece.offset, stripe_offset, len: piece.len() };
            let unchanged = map::pieces_in(rows, piece.inode, piece.range()).filter(|part| piece.still_has(part));
            owners.extend(unchanged.filter_map(|part| whole.within_file(&part.range())));
        }
        Ok(owners.into_iter().map(|owner| Holder { owner, version: SnapshotId::LIVE }).collect())
    }
}

/// A piece that the next one continues gets no padding, so that the two become one extent.
fn pad(pieces: Vec<Piece>) -> VecDeque<Padded<Piece>> {
    let mut queue = VecDeque::<Padded<Piece>>::new();
    for piece in pieces {
        if let Some(last) = queue.back_mut().filter(|last| last.payload.is_continued_by(&piece)) {
            last.room_bytes = last.payload.len();
        }
        queue.push_back(Padded { room_bytes: padded_len(piece.len()), payload: piece });
    }
    queue
}

/// The files that have a run of at least `least_bytes` in `queue`, and not from their start.
fn count_streams(queue: &[Padded<Piece>], least_bytes: u64) -> u64 {
    let runs = queue.chunk_by(|a, b| a.payload.is_continued_by(&b.payload));
    let mut inodes: Vec<_> = runs
        .filter(|run| run[0].payload.offset > 0 && room_bytes(*run) >= least_bytes)
        .map(|run| run[0].payload.inode)
        .collect();
    inodes.dedup();
    inodes.len() as u64
}

pub struct Packer {
    pool: Arc<Pool>,
    meta: Arc<Meta>,
    store: Arc<Store>,
    backlog: Arc<Backlog>,
    framer: Arc<Framer>,
    /// Held for a whole batch, so that no bytes are packed twice.
    packing: Mutex<()>,
    /// The large files that the last batch has continued.
    streams: AtomicU64,
}

impl Packer {
    pub(in crate::fs) fn new(layers: &Layers, backlog: &Arc<Backlog>, framer: &Arc<Framer>) -> Packer {
        Packer {
            pool: layers.pool.clone(),
            meta: layers.meta.clone(),
            store: layers.store.clone(),
            backlog: backlog.clone(),
            framer: framer.clone(),
            packing: Mutex::new(()),
            streams: AtomicU64::new(0),
        }
    }

    /// Less than this waits for the next commit. Several streams wait for more, so that each still lands in long runs.
    pub(super) fn threshold_bytes(&self) -> u64 {
        let streams = self.streams.load(Ordering::Relaxed);
        let run_bytes = self.meta.tuning().batch_bytes / if streams > 1 { 2 } else { 4 };
        (streams.max(1) * run_bytes).min(self.backlog.limit_bytes() / 8 * 7)
    }

    /// Packs one batch, if enough is buffered to be worth it.
    pub fn pack_streams(&self) -> Result<Step> {
        if self.pack_beyond(self.threshold_bytes() - 1)? == 0 {
            return Ok(Step::Done);
        }
        self.store.allocator().allocate_ahead();
        Ok(Step::More)
    }

    /// Packs all that is buffered now, but for a last, unfinished stripe. It does not keep up with writers for ever.
    pub fn pack_all(&self) -> Result<()> {
        let mut left_bytes = self.meta.rows().inline_bytes();
        while left_bytes > 0 {
            match self.pack_beyond(0)? {
                0 => break,
                packed_bytes => left_bytes = left_bytes.saturating_sub(packed_bytes),
            }
        }
        Ok(())
    }

    /// Packs one batch if more than `threshold_bytes` is buffered. Returns its size.
    pub fn pack_beyond(&self, threshold_bytes: u64) -> Result<u64> {
        let packing = self.packing.lock();
        let packed_bytes = retry_on_other_members(&self.pool, || {
            self.meta.check_committable()?;
            let is_due = self.meta.rows().inline_bytes() > threshold_bytes;
            if is_due { self.pack_batch(threshold_bytes == 0) } else { Ok(0) }
        });
        // A writer that was held back must get going before the next batch does, or that one runs dry.
        MutexGuard::unlock_fair(packing);
        packed_bytes
    }

    /// A sync costs a spinning disk two seeks. So a batch takes in what arrives while it is being written, until
    /// it holds nearly all that may be buffered. The rest gets the next one started.
    fn pack_batch(&self, drains: bool) -> Result<u64> {
        let began_at = self.pool.uptime();
        // Under a low limit, it still takes all that is there.
        let buffered_bytes = self.meta.rows().inline_bytes();
        let most_bytes = self.backlog.limit_bytes().max(buffered_bytes).min(self.most_batch_bytes());
        let mut writer = StripeWriter::new(&self.store, &self.framer, Priority::Stream);
        let mut pieces = self.pieces_after(None, most_bytes);
        let streams = count_streams(pieces.make_contiguous(), self.meta.tuning().transfer_bytes as u64);
        let taken_bytes = match CompressionSetting::level(&self.pool, &self.meta) {
            None => self.append_plain(&mut writer, pieces, most_bytes)?,
            Some(level) => self.append_compressed(&mut writer, level, most_bytes, drains)?,
        };
        // What is not entered is still inline, and is packed again.
        writer.finish(|stripe| self.meta.change(|rows| stripe.enter(rows))).map_err(|unentered| unentered.error)?;
        if taken_bytes > 0 {
            self.streams.store(streams, Ordering::Relaxed);
            self.backlog.note_batch(taken_bytes, began_at);
        }
        Ok(taken_bytes)
    }

    fn pieces_after(&self, last: Option<&Piece>, bytes: u64) -> VecDeque<Padded<Piece>> {
        pad(map::pieces_after(&self.meta.rows(), last, bytes))
    }

    /// Returns the room that the appended pieces took.
    fn append_plain<'a>(
        &'a self,
        writer: &mut StripeWriter<'a, Piece>,
        mut pieces: VecDeque<Padded<Piece>>,
        most_bytes: u64,
    ) -> Result<u64> {
        let mut taken_bytes = 0;
        loop {
            let lease = match self.store.allocator().lease(room_bytes(&pieces), Purpose::Buffered) {
                Ok(Some(lease)) => lease,
                Err(error) if taken_bytes == 0 => return Err(error.into()),
                Ok(None) | Err(_) => return Ok(taken_bytes),
            };
            taken_bytes += lease.bytes();
            writer.append(lease, &mut pieces.into_iter().map(Load::Plain).collect());
            if taken_bytes >= most_bytes || writer.has_failed() {
                return Ok(taken_bytes);
            }
            pieces = self.pieces_after(writer.last(), most_bytes - taken_bytes);
        }
    }

    /// Compresses a part while the disks write the one before. Returns the room that the appended pieces took unpacked.
    ///
    /// What fills no stripe then may still be too much to stay inline. If the batch `drains`, or has nothing else, that
    /// gets a stripe to itself. It has been promised more than that.
    fn append_compressed<'a>(
        &'a self,
        writer: &mut StripeWriter<'a, Piece>,
        level: Level,
        most_bytes: u64,
        drains: bool,
    ) -> Result<u64> {
        let allocator = self.store.allocator();
        let unpacked_bytes = |queue: &VecDeque<Load<Piece>>| room_bytes(queue.iter().flat_map(Load::pieces));
        let mut queue = VecDeque::new();
        let mut last = None;
        let mut framed_bytes = 0;
        let mut is_all_framed = false;
        while !writer.has_failed() {
            let is_first = framed_bytes == unpacked_bytes(&queue);
            let mut lease = allocator.lease(stored_room_bytes(&queue), Purpose::Buffered);
            if is_all_framed && (drains || is_first) && matches!(lease, Ok(None)) {
                lease = allocator.lease_at_most(1, unpacked_bytes(&queue), Purpose::Buffered);
            }
            match lease {
                Ok(Some(lease)) => {
                    writer.append(lease, &mut queue);
                    writer.forget_frames();
                }
                Ok(None) if !is_all_framed => {
                    let part_bytes = most_bytes.saturating_sub(framed_bytes).min(self.meta.tuning().batch_bytes / 4);
                    let pieces = self.pieces_after(last.as_ref(), part_bytes);
                    last = pieces.back().map(|piece| piece.payload.clone());
                    is_all_framed = last.is_none();
                    framed_bytes += room_bytes(&pieces);
                    queue.extend(self.framer.frame(pieces, level));
                }
                Err(error) if is_first => return Err(error.into()),
                Ok(None) | Err(_) => break,
            }
        }
        Ok(framed_bytes - unpacked_bytes(&queue))
    }

    fn most_batch_bytes(&self) -> u64 {
        self.meta.tuning().dirty_bytes - self.meta.tuning().batch_bytes / 4
    }
}
