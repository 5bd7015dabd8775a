//! Reads files, and finds their holes.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;

use super::loans::Loans;
use super::streams::Streams;
use crate::fs::error::{FsError, Result};
use crate::fs::layers::Layers;
use crate::fs::map::{FileView, Parts, Piece};
use crate::fs::rows::{Inode, LocatedExtent};
use crate::meta::{Meta, Rows};
use crate::step::Step;
use crate::store::{Pin, Store};

/// A read or a search looks at this many extents before it lets others have the rows' lock.
const EXTENTS_AT_ONCE: usize = 256;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Seek {
    Data,
    Hole,
}

/// Where the front of what a read wants is.
struct Located<'a> {
    range: Range<u64>,
    extents: Vec<LocatedExtent>,
    pieces: Vec<Piece>,
    _pin: Pin<'a>,
    file_size: u64,
    /// Whether the read goes on after `range`.
    step: Step,
}

pub struct FileReader {
    meta: Arc<Meta>,
    store: Arc<Store>,
    streams: Streams,
}

impl FileReader {
    pub fn new(layers: &Layers, streams: Streams) -> FileReader {
        FileReader { meta: layers.meta.clone(), store: layers.store.clone(), streams }
    }

    pub fn read(&self, inode: Inode, offset: u64, out: &mut [u8]) -> Result<usize> {
        let (len, loans) = self.read_with_loans(inode, offset, out)?;
        loans.copy_into(out);
        Ok(len)
    }

    pub fn read_with_loans(&self, inode: Inode, offset: u64, out: &mut [u8]) -> Result<(usize, Loans)> {
        let mut loans = Loans::default();
        let mut len = 0;
        loop {
            let lend = |at, bytes| loans.add(len + at, bytes);
            let (part_len, step) = self.read_part(inode, offset + len as u64, &mut out[len..], lend)?;
            len += part_len;
            if step == Step::Done {
                return Ok((len, loans));
            }
        }
    }

    /// It stops early in a range of very many extents.
    fn locate(&self, rows: &Rows, inode: Inode, wanted: Range<u64>) -> Result<Located<'_>> {
        let file = FileView::of_number(rows, inode)?;
        let range = wanted.start.min(file.size())..wanted.end.min(file.size());
        let Parts { extents, pieces, end } = file.parts(rows, &range, EXTENTS_AT_ONCE)?;
        Ok(Located {
            pieces,
            extents: extents.iter().map(|extent| extent.locate(rows)).collect::<std::result::Result<_, _>>()?,
            _pin: self.store.pin(rows),
            file_size: file.size(),
            range: range.start..end,
            step: Step::more_if(end < range.end),
        })
    }

    /// Looks the bytes up under the rows' lock, and reads them without. `lend` is as for [`LocatedExtent::read`].
    fn read_part(
        &self,
        inode: Inode,
        offset: u64,
        out: &mut [u8],
        mut lend: impl FnMut(usize, Bytes),
    ) -> Result<(usize, Step)> {
        let wanted = offset..offset.saturating_add(out.len() as u64);
        let located = self.meta.read(|rows| self.locate(rows, inode, wanted.clone()))?;
        let Located { range, extents, pieces, .. } = &located;
        self.streams.note_read(inode, range, located.file_size);

        let out = &mut out[..(range.end - range.start) as usize];
        let in_out = |part: Range<u64>| (part.start - range.start) as usize..(part.end - range.start) as usize;
        let held = extents.iter().map(LocatedExtent::range).chain(pieces.iter().map(Piece::range));
        let held_bytes: u64 = held.map(|part| part.end - part.start).sum();
        if held_bytes != out.len() as u64 {
            out.fill(0);
        }
        for extent in extents {
            let place = in_out(extent.range());
            extent.read(self.store.reader(), &mut out[place.clone()], |at, bytes| lend(place.start + at, bytes))?;
        }
        for piece in pieces {
            out[in_out(piece.range())].copy_from_slice(&piece.bytes);
        }
        Ok((out.len(), located.step))
    }

    /// The first few parts of `range` that are no holes, in order. None only if it has none.
    fn next_held(&self, inode: Inode, range: &Range<u64>) -> Result<Vec<Range<u64>>> {
        let mut rest = range.clone();
        loop {
            let parts = self.meta.read(|rows| FileView::of_number(rows, inode)?.parts(rows, &rest, EXTENTS_AT_ONCE))?;
            let held = parts.held_ranges();
            if !held.is_empty() || parts.end >= rest.end {
                return Ok(held);
            }
            rest.start = parts.end;
        }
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
        let size = self.meta.read(|rows| FileView::of_number(rows, inode))?.size();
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
