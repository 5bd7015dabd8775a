//! Notices sequential readers, and has the store fetch ahead of them.

use std::ops::Range;
use std::sync::Arc;

use parking_lot::Mutex;

use crate::fs::error::Result;
use crate::fs::layers::Layers;
use crate::fs::map::FileMap;
use crate::fs::rows::{Inode, Node};
use crate::meta::Meta;
use crate::store::Store;

const MAX_STREAMS: usize = 32;
/// The kernel's own read-ahead arrives a little out of order.
const MAX_DISORDER_BYTES: u64 = 8 << 20;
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
}

/// The most recently used comes last.
#[derive(Default)]
struct Recent(Vec<Stream>);

impl Recent {
    /// Returns the stream that the read belongs to, unless it looks random.
    fn note(&mut self, inode: Inode, read: &Range<u64>) -> Option<Stream> {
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
        let mut stream = known.unwrap_or(Stream { inode, next: 0, run_bytes: 0, ahead: 0 });
        stream.next = stream.next.max(read.end);
        stream.run_bytes += read.end - read.start;
        self.0.push(stream);
        (known.is_some() || is_at_start).then_some(stream)
    }

    /// `stream` is a copy from before the fetch, and may have read on since.
    fn set_ahead(&mut self, stream: &Stream, ahead: u64) {
        let is_same = |other: &&mut Stream| {
            other.inode == stream.inode && other.ahead == stream.ahead && other.next >= stream.next
        };
        if let Some(current) = self.0.iter_mut().rev().find(is_same) {
            current.ahead = ahead;
        }
    }
}

pub(super) struct Streams {
    meta: Arc<Meta>,
    store: Arc<Store>,
    /// No other lock is taken under it.
    recent: Mutex<Recent>,
}

impl Streams {
    pub fn new(layers: &Layers) -> Streams {
        Streams { meta: layers.meta.clone(), store: layers.store.clone(), recent: Mutex::default() }
    }

    /// The longer a stream has been going, the further ahead of it is fetched.
    pub fn note_read(&self, inode: Inode, read: &Range<u64>, file_size: u64) {
        let tuning = self.meta.tuning();
        let least_bytes = tuning.transfer_bytes as u64 / 8;
        if file_size < 4 * least_bytes {
            return;
        }
        let stream = self.recent.lock().note(inode, read);
        let Some(stream) = stream.filter(|stream| stream.run_bytes >= least_bytes) else { return };
        let depth_bytes = (4 * stream.run_bytes).min(tuning.cache_bytes / 2);
        let wanted = stream.ahead.max(read.start)..(read.end + depth_bytes).min(file_size);
        // An error here is met again by the read that needs the bytes.
        if !wanted.is_empty()
            && let Ok(ahead) = self.fetch_ahead(inode, &wanted, depth_bytes)
        {
            self.recent.lock().set_ahead(&stream, ahead);
        }
    }

    /// Returns the offset up to which the file is on its way.
    fn fetch_ahead(&self, inode: Inode, wanted: &Range<u64>, depth_bytes: u64) -> Result<u64> {
        // The extents are listed beyond what is wanted, so that the last fetch can be a whole transfer.
        let reach = wanted.start..wanted.end + depth_bytes;
        let rows = self.meta.rows();
        let mut node = Node::load(&rows, inode)?;
        let extents = FileMap::of(inode, &mut node)?.extents_in(&rows, &reach, MAX_EXTENTS_AHEAD)?;
        drop(rows);
        let mut ahead = wanted.end;
        for extent in extents.iter().take_while(|extent| extent.offset < wanted.end) {
            let geometry = extent.geometry(&self.meta.rows())?;
            // Whole stripes are fetched, which a short extent is not worth.
            if extent.len >= geometry.stripe_bytes() / 2 {
                let wanted_bytes = (wanted.end - extent.offset).min(extent.len);
                let started_bytes = extent.read_ahead(self.store.reader(), &geometry, wanted_bytes);
                if started_bytes < wanted_bytes {
                    return Ok(extent.offset + started_bytes);
                }
                ahead = ahead.max(extent.offset + started_bytes);
            }
        }
        Ok(ahead)
    }
}
