//! Reads files, and finds their holes.

use std::ops::Range;
use std::sync::Arc;

use super::streams::Streams;
use crate::fs::error::{FsError, Result};
use crate::fs::layers::Layers;
use crate::fs::map::{FileMap, Piece};
use crate::fs::rows::{Inode, Node};
use crate::meta::Meta;
use crate::step::Step;
use crate::store::Store;

/// A read or a search looks at this many extents before it lets others have the rows' lock.
const EXTENTS_AT_ONCE: usize = 256;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Seek {
    Data,
    Hole,
}

pub struct FileReader {
    meta: Arc<Meta>,
    store: Arc<Store>,
    streams: Streams,
}

impl FileReader {
    pub fn new(layers: &Layers) -> FileReader {
        FileReader { meta: layers.meta.clone(), store: layers.store.clone(), streams: Streams::new(layers) }
    }

    pub fn read(&self, inode: Inode, offset: u64, out: &mut [u8]) -> Result<usize> {
        let mut len = 0;
        loop {
            let (part_len, step) = self.read_part(inode, offset + len as u64, &mut out[len..])?;
            len += part_len;
            if step == Step::Done {
                return Ok(len);
            }
        }
    }

    /// Looks the bytes up under the rows' lock, and reads them without. It stops early in a range of very many extents.
    fn read_part(&self, inode: Inode, offset: u64, out: &mut [u8]) -> Result<(usize, Step)> {
        let rows = self.meta.rows();
        let mut node = Node::load(&rows, inode)?;
        let map = FileMap::of(inode, &mut node)?;
        let mut range = offset.min(map.size())..offset.saturating_add(out.len() as u64).min(map.size());
        let mut extents = map.extents_in(&rows, &range, EXTENTS_AT_ONCE + 1)?;
        let mut step = Step::Done;
        if let Some(next) = extents.get(EXTENTS_AT_ONCE) {
            range.end = next.offset;
            extents.pop();
            step = Step::More;
        }
        let _pin = self.store.pin(&rows);
        let pieces: Vec<Piece> = map.pieces_in(&rows, &range).collect();
        let located = extents.iter().map(|extent| extent.locate(&rows)).collect::<std::result::Result<Vec<_>, _>>()?;
        drop(rows);
        self.streams.note_read(inode, &range, map.size());

        let out = &mut out[..(range.end - range.start) as usize];
        let in_out = |part: Range<u64>| (part.start - range.start) as usize..(part.end - range.start) as usize;
        let held_bytes: u64 = extents.iter().map(|extent| extent.len).chain(pieces.iter().map(Piece::len)).sum();
        if held_bytes != out.len() as u64 {
            out.fill(0);
        }
        for extent in &located {
            extent.read(self.store.reader(), &mut out[in_out(extent.range())])?;
        }
        for piece in &pieces {
            out[in_out(piece.range())].copy_from_slice(&piece.bytes);
        }
        Ok((out.len(), step))
    }

    /// The first few parts of `range` that are no holes, in order.
    fn next_held(&self, inode: Inode, range: &Range<u64>) -> Result<Vec<Range<u64>>> {
        let rows = self.meta.rows();
        let mut node = Node::load(&rows, inode)?;
        FileMap::of(inode, &mut node)?.held_ranges(&rows, range, EXTENTS_AT_ONCE)
    }

    /// Whether at least `bytes` of `range` are no holes.
    pub fn holds_at_least(&self, inode: Inode, mut range: Range<u64>, mut bytes: u64) -> Result<bool> {
        while bytes > 0 {
            let held = self.next_held(inode, &range)?;
            let Some(last) = held.last() else { return Ok(false) };
            range.start = last.end;
            bytes = bytes.saturating_sub(held.iter().map(|held| held.end - held.start).sum());
        }
        Ok(true)
    }

    pub fn seek(&self, inode: Inode, offset: u64, to: Seek) -> Result<u64> {
        let size = Node::load(&self.meta.rows(), inode)?.file()?.size;
        if offset >= size {
            return Err(FsError::PastEnd);
        }
        match to {
            Seek::Data => {
                self.next_held(inode, &(offset..size))?.first().map(|held| held.start).ok_or(FsError::PastEnd)
            }
            Seek::Hole => self.first_hole_in(inode, offset..size),
        }
    }

    pub fn first_hole_in(&self, inode: Inode, range: Range<u64>) -> Result<u64> {
        let mut at = range.start;
        loop {
            let from = at;
            for held in self.next_held(inode, &(from..range.end))? {
                if held.start == at {
                    at = held.end;
                }
            }
            if at == from {
                return Ok(at);
            }
        }
    }
}
