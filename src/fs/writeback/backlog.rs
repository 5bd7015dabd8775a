//! Limits how far writers get ahead of the disks, since `fsync` has to wait for all that they have buffered.
//!
//! 1. The limit is what the disks take in about a second, as the packer's last batch has shown.
//! 2. A sync or a commit *holds* the writers while it packs. It would otherwise chase them for ever.
//! 3. A small write to a file that has little buffered *passes* both the limit and a hold, up to an allowance for all
//!    such writes together. So a database does not queue behind a copy. Changes without data are never held.
//! 4. A transaction is many small writes, and copies would take all the room that each batch frees. So small writes
//!    have some room above the limit, until their file has a few megabytes buffered. A writer that has packed a batch
//!    may use that too, or a flood of small files would keep it out.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use parking_lot::{Mutex, RwLock, RwLockReadGuard, RwLockWriteGuard};

use crate::fs::layers::Layers;
use crate::fs::map;
use crate::fs::rows::Inode;
use crate::meta::{Meta, padded_len};
use crate::pool::Pool;

/// With the commit or the log append that follows, that makes about a second.
const TIME_TO_PACK: Duration = Duration::from_millis(750);
/// A file with more inline rows than this has not little buffered, whatever their size.
const MOST_PASSING_PIECES: usize = 256;
const MOST_EXTRA_PIECES: usize = 2048;

/// A writer's permission to add data. No hold begins until it is dropped.
pub type WritePermit<'a> = RwLockReadGuard<'a, ()>;

/// Lets the writers go on when it is dropped.
pub struct Hold<'a> {
    backlog: &'a Backlog,
    writers: Option<RwLockWriteGuard<'a, ()>>,
}

impl Drop for Hold<'_> {
    fn drop(&mut self) {
        self.backlog.passed_bytes.store(0, Ordering::Relaxed);
        // Those who have waited go before the next hold.
        if let Some(writers) = self.writers.take() {
            RwLockWriteGuard::unlock_fair(writers);
        }
    }
}

pub struct Backlog {
    pool: Arc<Pool>,
    meta: Arc<Meta>,
    limit_bytes: AtomicU64,
    /// Shared by the writers that add data, from their admission to the end of their operation.
    writers: RwLock<()>,
    /// Of the allowance, since the last batch or hold.
    passed_bytes: AtomicU64,
    /// When the last batch ended.
    packed_at: Mutex<Option<Duration>>,
}

/// A short batch spends most of its time in the sync, and so cannot show that the disks have become slower.
fn next_limit_bytes(limit_bytes: u64, packed_bytes: u64, took: Duration) -> u64 {
    let measured_bytes = (packed_bytes as f64 * TIME_TO_PACK.div_duration_f64(took)) as u64;
    let is_telling = packed_bytes >= limit_bytes / 4 || took > TIME_TO_PACK;
    if is_telling { measured_bytes } else { measured_bytes.max(limit_bytes) }
}

impl Backlog {
    pub(in crate::fs) fn new(layers: &Layers) -> Backlog {
        Backlog {
            pool: layers.pool.clone(),
            meta: layers.meta.clone(),
            limit_bytes: AtomicU64::new(layers.meta.tuning().dirty_bytes / 8),
            writers: RwLock::new(()),
            passed_bytes: AtomicU64::new(0),
            packed_at: Mutex::default(),
        }
    }

    pub fn limit_bytes(&self) -> u64 {
        self.limit_bytes.load(Ordering::Relaxed)
    }

    pub(super) fn note_batch(&self, packed_bytes: u64, began_at: Duration) {
        let now = self.pool.uptime();
        let most_bytes = self.meta.tuning().dirty_bytes;
        let limit_bytes = next_limit_bytes(self.limit_bytes(), packed_bytes, now - began_at);
        self.limit_bytes.store(limit_bytes.clamp(most_bytes / 32, most_bytes), Ordering::Relaxed);
        self.passed_bytes.store(0, Ordering::Relaxed);
        *self.packed_at.lock() = Some(now);
    }

    /// Whether writers have lately needed memory.
    pub fn is_in_use(&self) -> bool {
        let is_recent = |at: Duration| self.pool.uptime() < at + 2 * TIME_TO_PACK;
        self.packed_at.lock().is_some_and(is_recent) || self.meta.rows().inline_bytes() > self.limit_bytes() / 8
    }

    /// Waits for the writers that have a permit.
    pub fn hold(&self) -> Hold<'_> {
        Hold { backlog: self, writers: Some(self.writers.write()) }
    }

    /// `None` during a hold.
    pub fn try_permit(&self) -> Option<WritePermit<'_>> {
        self.writers.try_read()
    }

    pub fn permit(&self) -> WritePermit<'_> {
        self.writers.read()
    }

    /// Whether `inode`, with `bytes` more, has no more buffered than that.
    fn has_at_most(&self, inode: Inode, bytes: u64, most_bytes: u64, most_pieces: usize) -> bool {
        let rows = self.meta.rows();
        let mut pieces = map::pieces_in(&rows, inode, map::WHOLE);
        let own_bytes: u64 = pieces.by_ref().take(most_pieces).map(|piece| padded_len(piece.len())).sum();
        own_bytes + bytes <= most_bytes && pieces.next().is_none()
    }

    fn transaction_bytes(&self) -> u64 {
        (self.limit_bytes() / 2).min(2 * self.meta.tuning().transfer_bytes as u64)
    }

    /// Whether `bytes` for `inode` may use the room above the limit.
    pub fn is_like_a_transaction(&self, inode: Inode, bytes: u64) -> bool {
        bytes < self.meta.tuning().transfer_bytes as u64 / 16
            && self.has_at_most(inode, bytes, self.transaction_bytes(), MOST_EXTRA_PIECES)
    }

    /// The room above the limit. The copies' last writes have overshot the limit too.
    pub fn extra_bytes(&self) -> u64 {
        self.limit_bytes().min(self.meta.tuning().dirty_bytes / 8) + self.transaction_bytes()
    }

    /// Whether `bytes` for `inode` may be added without a permit. They then count against the allowance.
    pub fn try_pass(&self, inode: Inode, bytes: u64) -> bool {
        // With an unfinished stripe, that still fits in the log and in the commit reserve.
        let allowance_bytes = self.meta.tuning().reserve_bytes / 8;
        let is_light = self.has_at_most(inode, bytes, allowance_bytes / 3, MOST_PASSING_PIECES);
        let add = |passed: u64| Some(passed + padded_len(bytes)).filter(|&sum| sum <= allowance_bytes);
        is_light && self.passed_bytes.try_update(Ordering::Relaxed, Ordering::Relaxed, add).is_ok()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_limit_follows_the_speed_of_long_batches_and_is_only_raised_by_short_ones() {
        let after = |packed_bytes, took: Duration| next_limit_bytes(1000, packed_bytes, took);
        assert_eq!(after(1000, 4 * TIME_TO_PACK), 250);
        assert_eq!(after(300, TIME_TO_PACK / 2), 600);
        assert_eq!(after(10, TIME_TO_PACK / 2), 1000);
        assert_eq!(after(100, TIME_TO_PACK / 50), 5000);
        assert_eq!(after(10, 2 * TIME_TO_PACK), 5);
        assert_eq!(after(10, Duration::ZERO), u64::MAX);
    }
}
