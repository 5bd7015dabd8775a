//! Notices sequential readers, and has the store fetch ahead of them.

use std::ops::Range;

use super::node::Node;
use super::{Fs, Inode, Result};
use crate::store::ledger;

const MAX_STREAMS: usize = 32;
/// The kernel's own read-ahead arrives a little out of order.
const MAX_DISORDER_BYTES: u64 = 8 << 20;
const MAX_EXTENTS_AHEAD: usize = 256;

#[derive(Clone, Copy)]
struct Stream {
    inode: Inode,
    next: u64,
    run_bytes: u64,
    /// All before this offset has been asked for.
    ahead: u64,
}

/// The most recently used comes last.
#[derive(Default)]
pub(super) struct Streams(Vec<Stream>);

impl Streams {
    /// Returns the stream that the read belongs to, unless it looks random.
    fn note(&mut self, inode: Inode, read: &Range<u64>) -> Option<Stream> {
        let continues = |stream: &Stream| {
            stream.inode == inode && stream.next.abs_diff(read.start) < stream.run_bytes.min(MAX_DISORDER_BYTES)
        };
        let known = self.0.iter().rposition(continues).filter(|_| read.start > 0).map(|at| self.0.remove(at));
        if self.0.len() >= MAX_STREAMS {
            let older_half = &self.0[..MAX_STREAMS / 2];
            self.0.remove(older_half.iter().position(|stream| stream.ahead == 0).unwrap_or(0));
        }
        let mut stream = known.unwrap_or(Stream { inode, next: 0, run_bytes: 0, ahead: 0 });
        (stream.next, stream.run_bytes) = (stream.next.max(read.end), stream.run_bytes + (read.end - read.start));
        self.0.push(stream);
        (known.is_some() || read.start == 0).then_some(stream)
    }
}

impl Fs {
    pub(super) fn read_ahead(&self, inode: Inode, read: &Range<u64>, file_size: u64) {
        let least_bytes = self.tuning().transfer_bytes as u64 / 8;
        if file_size < 4 * least_bytes {
            return;
        }
        let Some(stream) = self.streams.lock().note(inode, read).filter(|stream| stream.run_bytes >= least_bytes)
        else {
            return;
        };
        let depth_bytes = (4 * stream.run_bytes).min(self.tuning().cache_bytes / 2);
        let wanted = stream.ahead.max(read.start)..(read.end + depth_bytes).min(file_size);
        // An error here is met again by the read that needs the bytes.
        if !wanted.is_empty()
            && let Ok(ahead) = self.fetch_ahead(inode, &wanted, depth_bytes)
        {
            let mut streams = self.streams.lock();
            let is_same =
                |other: &&mut Stream| other.inode == inode && other.ahead == stream.ahead && other.next >= stream.next;
            if let Some(stream) = streams.0.iter_mut().rev().find(is_same) {
                stream.ahead = ahead;
            }
        }
    }

    /// Returns the offset up to which the file is on its way.
    fn fetch_ahead(&self, inode: Inode, wanted: &Range<u64>, depth_bytes: u64) -> Result<u64> {
        let reach = wanted.start..wanted.end + depth_bytes;
        let extents = {
            let rows = self.meta.rows();
            Node::load(&rows, inode)?.file()?.extents_in(&rows, inode, &reach, MAX_EXTENTS_AHEAD)?
        };
        let mut ahead = wanted.end;
        for extent in extents.iter().take_while(|extent| extent.offset < wanted.end) {
            let geometry = ledger::segment(&self.meta.rows(), extent.address.segment)?.1;
            if extent.len >= geometry.stripe_bytes() / 2 {
                let wanted_bytes = (wanted.end - extent.offset).min(extent.len);
                let started_bytes = self.store.read_ahead(&geometry, extent.address, extent.len, wanted_bytes);
                if started_bytes < wanted_bytes {
                    return Ok(extent.offset + started_bytes);
                }
                ahead = ahead.max(extent.offset + started_bytes);
            }
        }
        Ok(ahead)
    }
}
