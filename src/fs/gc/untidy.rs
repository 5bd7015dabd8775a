//! Remembers which files may be worth putting in order, and keeps that work bounded.
//!
//! A file is *due* once nothing has been written to it for a while, if
//!
//! - at least a quarter as much was written to it as it holds. So the mover writes four times that at most, however a
//!   database scatters its changes; or
//! - somebody who read it in order has found it scattered. That counts once in a mount, and finds the files that an
//!   earlier mount has left.
//!
//! Each time that a file has been rewritten, it must rest four times as long before the next.

use std::num::NonZeroUsize;
use std::sync::Arc;
use std::time::Duration;

use lru::LruCache;
use parking_lot::Mutex;

use crate::fs::layers::Layers;
use crate::fs::rows::Inode;
use crate::pool::Pool;

const MAX_FILES: NonZeroUsize = NonZeroUsize::new(4096).unwrap();
const MOST_REWRITTEN_PER_WRITTEN: u64 = 4;
const FIRST_REST: Duration = Duration::from_secs(15);
const MAX_REST: Duration = Duration::from_secs(24 * 3600);
/// The mover takes memory from the writers. So it waits for this long after a burst: [`BURST_TRANSFERS`] in that time.
const PAUSE: Duration = Duration::from_secs(1);
const BURST_TRANSFERS: u64 = 16;
/// A smaller file, in transfers, costs few seeks however it lies.
const LEAST_TRANSFERS: u64 = 4;

#[derive(Clone, Copy, Default)]
struct History {
    held_bytes: u64,
    /// What has been written to it, and not been spent on rewriting.
    credit_bytes: u64,
    touched_at: Duration,
    is_read_scattered: bool,
    /// Whether a reader's finding has been acted on.
    has_served_readers: bool,
    rewrites: u32,
}

impl History {
    fn is_due(&self, now: Duration) -> bool {
        let rest = FIRST_REST.saturating_mul(4u32.saturating_pow(self.rewrites)).min(MAX_REST);
        let is_paid_for = self.credit_bytes > 0 && self.credit_bytes >= self.held_bytes;
        (is_paid_for || self.is_read_scattered) && now >= self.touched_at + rest
    }
}

struct Files {
    histories: LruCache<Inode, History>,
    /// What has been written to them since `counted_from`.
    written_bytes: u64,
    counted_from: Duration,
    paused_until: Duration,
}

impl Files {
    fn pause_after_burst(&mut self, bytes: u64, burst_bytes: u64, now: Duration) {
        if now >= self.counted_from + PAUSE {
            self.counted_from = now;
            self.written_bytes = 0;
        }
        self.written_bytes += bytes;
        if self.written_bytes >= burst_bytes {
            self.paused_until = now + PAUSE;
        }
    }
}

pub struct UntidyFiles {
    pool: Arc<Pool>,
    least_bytes: u64,
    burst_bytes: u64,
    /// No other lock is taken under it.
    files: Mutex<Files>,
}

impl UntidyFiles {
    pub(in crate::fs) fn new(layers: &Layers) -> UntidyFiles {
        let transfer_bytes = layers.meta.tuning().transfer_bytes as u64;
        UntidyFiles {
            pool: layers.pool.clone(),
            least_bytes: LEAST_TRANSFERS * transfer_bytes,
            burst_bytes: BURST_TRANSFERS * transfer_bytes,
            files: Mutex::new(Files {
                histories: LruCache::new(MAX_FILES),
                written_bytes: 0,
                counted_from: Duration::ZERO,
                paused_until: Duration::ZERO,
            }),
        }
    }

    /// `held_bytes` is the file's size without its holes.
    pub(in crate::fs) fn note_write(&self, inode: Inode, bytes: u64, held_bytes: u64) {
        if held_bytes < self.least_bytes {
            return;
        }
        let now = self.pool.uptime();
        let mut files = self.files.lock();
        files.pause_after_burst(bytes, self.burst_bytes, now);
        // What it held before was too little to be counted.
        let new = || History { credit_bytes: self.least_bytes, ..History::default() };
        let history = files.histories.get_or_insert_mut(inode, new);
        history.credit_bytes = history.credit_bytes.saturating_add(bytes * MOST_REWRITTEN_PER_WRITTEN);
        history.held_bytes = held_bytes;
        history.touched_at = now;
    }

    pub(in crate::fs) fn note_scattered_read(&self, inode: Inode, read_bytes: u64) {
        if read_bytes >= self.least_bytes {
            let new = || History { touched_at: self.pool.uptime(), ..History::default() };
            let mut files = self.files.lock();
            let history = files.histories.get_or_insert_mut(inode, new);
            history.is_read_scattered = !history.has_served_readers;
        }
    }

    /// The one that has waited longest.
    pub fn next_due(&self) -> Option<Inode> {
        let now = self.pool.uptime();
        self.files.lock().histories.iter().rev().find(|(_, history)| history.is_due(now)).map(|(&inode, _)| inode)
    }

    pub fn is_being_written(&self, inode: Inode) -> bool {
        let now = self.pool.uptime();
        self.files.lock().histories.peek(&inode).is_some_and(|history| now < history.touched_at + FIRST_REST)
    }

    /// Whether other large files are being written fast.
    pub fn should_pause(&self) -> bool {
        self.pool.uptime() < self.files.lock().paused_until
    }

    /// Ends the work on a file. If it was cut short, only `moved_bytes` of its credit are spent.
    pub fn settle(&self, inode: Inode, moved_bytes: u64, is_finished: bool) {
        if let Some(history) = self.files.lock().histories.peek_mut(&inode) {
            history.credit_bytes = if is_finished { 0 } else { history.credit_bytes.saturating_sub(moved_bytes) };
            history.has_served_readers |= std::mem::take(&mut history.is_read_scattered);
            history.rewrites = history.rewrites.saturating_add((moved_bytes > 0).into());
        }
    }
}
