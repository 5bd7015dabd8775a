//! Notices sequential readers, and has the store fetch ahead of them.
//!
//! A lone stream is topped up at each read. Several would make the disks seek between them for every megabyte, so each
//! waits until it has nearly used up what it has, and then gets one long run. That takes more memory, which is
//! borrowed from the writers while they need none.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

use super::fetch_runs::FetchRun;
use crate::fs::error::Result;
use crate::fs::gc::{Mover, UntidyFiles, is_scattered};
use crate::fs::layers::Layers;
use crate::fs::map::FileView;
use crate::fs::rows::{Extent, Inode};
use crate::fs::writeback::Backlog;
use crate::meta::Meta;
use crate::pool::Pool;
use crate::store::Store;

const MAX_STREAMS: usize = 32;
/// The kernel's own read-ahead arrives a little out of order.
const MAX_DISORDER_BYTES: u64 = 8 << 20;
const IDLE_AFTER: Duration = Duration::from_secs(1);
const MAX_EXTENTS_AHEAD: usize = 256;

#[derive(Clone, Copy)]
struct Stream {
    inode: Inode,
    /// Where its next read is expected.
    next: u64,
    /// How much it has read.
    run_bytes: u64,
    /// All before this offset has been asked for.
    ahead: u64,
    /// Where its current run ends. That is beyond `ahead` if memory has run out.
    goal: u64,
    /// The bytes of the file that each fetched one has given lately.
    ratio: u64,
    /// When it last read, unless that was at the end of the file.
    read_at: Option<Duration>,
}

/// The most recently used comes last.
#[derive(Default)]
struct Recent(Vec<Stream>);

impl Recent {
    /// Returns the stream that the read belongs to, unless it looks random.
    fn note(&mut self, inode: Inode, read: &Range<u64>, read_at: Option<Duration>) -> Option<Stream> {
        let continues = |stream: &Stream| {
            stream.inode == inode && stream.next.abs_diff(read.start) < stream.run_bytes.min(MAX_DISORDER_BYTES)
        };
        let is_at_start = read.start == 0;
        let position = if is_at_start { None } else { self.0.iter().rposition(continues) };
        let known = position.map(|at| self.0.remove(at));
        if self.0.len() >= MAX_STREAMS {
            // Random reads should not push out the streams that are being fetched for.
            let older_half = &self.0[..MAX_STREAMS / 2];
            self.0.remove(older_half.iter().position(|stream| stream.ahead == 0).unwrap_or(0));
        }
        let mut stream = known.unwrap_or(Stream { inode, next: 0, run_bytes: 0, ahead: 0, goal: 0, ratio: 1, read_at });
        stream.read_at = read_at;
        stream.next = stream.next.max(read.end);
        stream.run_bytes += read.end - read.start;
        // Reads that came out of order at its start have left a twin, which would get a share of the memory.
        let is_twin = |other: &Stream| {
            let is_just_behind = stream.next.checked_sub(other.next).is_some_and(|gap| gap < MAX_DISORDER_BYTES);
            known.is_some() && other.inode == inode && other.run_bytes < stream.run_bytes && is_just_behind
        };
        self.0.retain(|other| !is_twin(other));
        self.0.push(stream);
        (known.is_some() || is_at_start).then_some(stream)
    }

    /// The streams that are being fetched for.
    fn count_active(&self, now: Duration) -> u64 {
        let is_active = |stream: &&Stream| stream.goal > 0 && stream.read_at.is_some_and(|at| now < at + IDLE_AFTER);
        self.0.iter().filter(is_active).count() as u64
    }

    /// `stream` is a copy from before the fetch, and may have read on since.
    fn set_ahead(&mut self, stream: &Stream, ahead: u64, goal: u64, ratio: u64) {
        let is_same = |other: &&mut Stream| {
            other.inode == stream.inode && other.ahead == stream.ahead && other.next >= stream.next
        };
        if let Some(current) = self.0.iter_mut().rev().find(is_same) {
            current.ahead = ahead;
            current.goal = goal;
            current.ratio = ratio;
        }
    }
}

pub struct Streams {
    pool: Arc<Pool>,
    meta: Arc<Meta>,
    store: Arc<Store>,
    backlog: Arc<Backlog>,
    mover: Arc<Mover>,
    untidy: Arc<UntidyFiles>,
    /// No other lock is taken under it.
    recent: Mutex<Recent>,
}

impl Streams {
    pub fn new(layers: &Layers, backlog: &Arc<Backlog>, mover: &Arc<Mover>, untidy: &Arc<UntidyFiles>) -> Streams {
        Streams {
            pool: layers.pool.clone(),
            meta: layers.meta.clone(),
            store: layers.store.clone(),
            backlog: backlog.clone(),
            mover: mover.clone(),
            untidy: untidy.clone(),
            recent: Mutex::default(),
        }
    }

    /// The longer a stream has been going, the further ahead of it is fetched.
    pub(super) fn note_read(&self, inode: Inode, read: &Range<u64>, file_size: u64) {
        let tuning = self.meta.tuning();
        let least_bytes = tuning.transfer_bytes as u64 / 8;
        if file_size < 4 * least_bytes {
            return;
        }
        let now = self.pool.uptime();
        let mut recent = self.recent.lock();
        let stream = recent.note(inode, read, (read.end < file_size).then_some(now));
        let streams = recent.count_active(now).max(1);
        drop(recent);
        let Some(stream) = stream.filter(|stream| stream.run_bytes >= least_bytes) else { return };

        let memory_bytes = self.memory_bytes(streams);
        // The rest of its share is for parity, and for the windows that it is in the middle of.
        let depth_bytes = (4 * stream.run_bytes).min(memory_bytes / streams / 2 * stream.ratio);
        let margin_bytes = match streams {
            1 => depth_bytes,
            2 => depth_bytes / 4,
            _ => 2 * least_bytes * stream.ratio,
        };
        let begins_run = read.end + margin_bytes >= stream.ahead && (streams == 1 || stream.ahead >= stream.goal);
        let start = stream.ahead.max(read.start);
        let goal = if begins_run { read.end + depth_bytes } else { stream.goal.max(read.end) }.min(file_size);
        if start >= goal {
            return;
        }
        // An error here is met again by the read that needs the bytes.
        let _ = self.list_extents(&stream, start..goal + depth_bytes).and_then(|extents| {
            let goal = if begins_run && streams > 1 { end_of_run(&extents, start..goal).max(read.end) } else { goal };
            let (ahead, ratio) = self.fetch_ahead(&extents, goal, memory_bytes)?;
            self.recent.lock().set_ahead(&stream, ahead, goal, ratio);
            Ok(())
        });
    }

    fn memory_bytes(&self, streams: u64) -> u64 {
        let tuning = self.meta.tuning();
        let may_borrow = streams > 1 && !self.mover.is_busy() && !self.backlog.is_in_use();
        if may_borrow {
            (streams * tuning.cache_bytes).min(tuning.cache_bytes + tuning.dirty_bytes)
        } else {
            tuning.cache_bytes
        }
    }

    /// `range` goes beyond what is wanted, so that the last fetch can be a whole transfer.
    fn list_extents(&self, stream: &Stream, range: Range<u64>) -> Result<Vec<Extent>> {
        let inode = stream.inode;
        let extents =
            self.meta.read(|rows| FileView::of_number(rows, inode)?.parts(rows, &range, MAX_EXTENTS_AHEAD))?.extents;
        if !inode.is_of_snapshots() && is_scattered(&extents, self.meta.tuning().transfer_bytes as u64) {
            self.untidy.note_scattered_read(inode, stream.run_bytes);
        }
        Ok(extents)
    }

    /// Returns the offset up to which the file is on its way, and how well it is compressed there.
    fn fetch_ahead(&self, mut extents: &[Extent], goal: u64, memory_bytes: u64) -> Result<(u64, u64)> {
        let mut ahead = goal;
        let mut ratio = 1;
        while extents.first().is_some_and(|extent| extent.offset < goal)
            && let Some(run) = FetchRun::take(&self.meta, &mut extents, goal)?
        {
            ratio = run.ratio();
            // Whole stripes are fetched, which a short run is not worth.
            if run.stored_bytes() >= run.geometry.stripe_bytes() / 2 {
                let wanted_bytes = run.stored_before(goal);
                let windows = self.store.reader().ahead();
                let started_bytes =
                    windows.start(&run.geometry, run.address, run.stored_bytes(), wanted_bytes, memory_bytes);
                if started_bytes < wanted_bytes {
                    return Ok((run.file_offset_after(started_bytes), ratio));
                }
                ahead = ahead.max(run.file_offset_after(started_bytes));
            }
        }
        Ok((ahead, ratio))
    }
}

/// The next extent costs a seek anyway. So a run ends with an extent, if one ends near the end of `run`.
fn end_of_run(extents: &[Extent], run: Range<u64>) -> u64 {
    let slack_bytes = (run.end - run.start) / 2;
    let ends = extents.iter().map(|extent| extent.range().end);
    ends.filter(|end| end.abs_diff(run.end) < slack_bytes).min_by_key(|end| end.abs_diff(run.end)).unwrap_or(run.end)
}

#[cfg(test)]
mod tests {
    use super::*;

    const MIB: u64 = 1 << 20;

    fn streams_after(reads: impl IntoIterator<Item = u64>) -> usize {
        let mut recent = Recent::default();
        for at in reads {
            if let Some(stream) = recent.note(Inode(2), &(at * MIB..(at + 1) * MIB), Some(Duration::ZERO)) {
                recent.set_ahead(&stream, stream.next, stream.next, 1);
            }
        }
        recent.count_active(Duration::ZERO) as usize
    }

    #[test]
    fn one_reader_is_one_stream_in_whatever_order_its_first_reads_come() {
        for first in [[0, 1, 2, 3], [1, 0, 2, 3], [0, 2, 1, 3], [2, 3, 0, 1], [0, 3, 2, 1]] {
            assert_eq!(streams_after(first.into_iter().chain(4..12)), 1, "{first:?}");
        }
    }

    #[test]
    fn readers_in_different_parts_of_a_file_are_different_streams() {
        assert_eq!(streams_after((0..20).flat_map(|at| [at, 100 + at])), 2);
    }
}
