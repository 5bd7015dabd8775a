//! The contents of regular files.

use std::ops::Range;

use super::admit::Need;
use super::extents::{Extent, WHOLE};
use super::inline::{self, Piece};
use super::node::{File, Node};
use super::{Fs, FsError, Inode, Privileges, Result};
use crate::meta::{MetaError, Rows};
use crate::store::{MAX_OFFSET, ledger};

/// One call of [`Fs::copy`] is one operation, and so stops after this much.
const MAX_SHARED_BYTES: u64 = 1 << 30;
const MAX_SHARED_EXTENTS: usize = 2048;
const MAX_COPIED_BYTES: u64 = 1 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Source {
    /// A program that is waiting for the result.
    Call(Privileges),
    /// The kernel, writing back a mapped page. The program has long been told that it succeeded.
    Mapping,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Allocation {
    pub zero: bool,
    pub keep_size: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Seek {
    Data,
    Hole,
}

fn span(offset: u64, len: u64) -> Result<Range<u64>> {
    offset.checked_add(len).filter(|&end| end <= MAX_OFFSET).map(|end| offset..end).ok_or(FsError::TooLarge)
}

impl File {
    /// Makes `range` a hole.
    pub(super) fn punch(
        &mut self,
        rows: &mut Rows,
        inode: Inode,
        range: &Range<u64>,
    ) -> std::result::Result<(), MetaError> {
        if range.start >= self.size || range.is_empty() {
            return Ok(());
        }
        self.cut_inline(rows, inode, range, true);
        self.replace_extents(rows, inode, range, &[])
    }

    pub(super) fn resize(&mut self, rows: &mut Rows, inode: Inode, size: u64) -> Result<()> {
        self.punch(rows, inode, &(span(size, 0)?.end..WHOLE.end))?;
        self.size = size;
        Ok(())
    }
}

impl Fs {
    /// Returns the bytes read, which are fewer than asked only at the end of the file.
    pub fn read(&self, inode: Inode, offset: u64, out: &mut [u8]) -> Result<usize> {
        let rows = self.meta.rows();
        let mut node = Node::load(&rows, inode)?;
        let file = node.file()?;
        let range = offset.min(file.size)..offset.saturating_add(out.len() as u64).min(file.size);
        let (extents, _pin) = (file.extents_in(&rows, inode, &range, usize::MAX)?, self.store.pin(&rows));
        let pieces: Vec<Piece> = inline::pieces_in(&rows, inode, range.clone()).collect();
        let located = extents.iter().map(|extent| ledger::locate(&rows, extent.address, extent.len));
        let located = located.collect::<std::result::Result<Vec<_>, _>>()?;
        drop(rows);
        self.read_ahead(inode, &range, file.size);

        let len = (range.end - range.start) as usize;
        let at = |start: u64, len: u64| (start - range.start) as usize..(start - range.start + len) as usize;
        if extents.iter().map(|extent| extent.len).chain(pieces.iter().map(Piece::len)).sum::<u64>() != len as u64 {
            out[..len].fill(0);
        }
        for (extent, parts) in extents.iter().zip(located) {
            let mut next = extent.offset;
            for (stripe, part) in parts {
                let part_bytes = part.end - part.start;
                self.store.read(&stripe, part, &mut out[at(next, part_bytes)])?;
                next += part_bytes;
            }
        }
        pieces.iter().for_each(|piece| out[at(piece.offset, piece.len())].copy_from_slice(&piece.bytes));
        Ok(len)
    }

    pub fn write(&self, inode: Inode, offset: u64, data: &[u8], source: Source) -> Result<()> {
        let (range, piece) = (span(offset, data.len() as u64)?, Piece::copy_of(inode, offset, data));
        let (need, privileges) = match source {
            _ if data.is_empty() => return Ok(()),
            Source::Call(privileges) => (Need::Data(piece.len()), privileges),
            Source::Mapping => (Need::Mapped(piece.len()), Privileges::Keep),
        };
        self.edit_file(inode, need, privileges, |rows, file| {
            file.punch(rows, inode, &range)?;
            file.add_inline(rows, piece);
            file.size = file.size.max(range.end);
            Ok(())
        })
    }

    fn edit_file<T>(
        &self,
        inode: Inode,
        need: Need,
        privileges: Privileges,
        edit: impl FnOnce(&mut Rows, &mut File) -> Result<T>,
    ) -> Result<T> {
        self.modify(need, |rows| {
            let mut node = Node::load(rows, inode)?;
            let result = edit(rows, node.file()?)?;
            node.lose_privileges(rows, inode, privileges)?;
            node.touch(self.now());
            node.save(rows, inode);
            Ok(result)
        })
    }

    /// Nothing is overwritten in place, so nothing can be reserved. A range that would not fit now is refused.
    pub fn allocate(&self, inode: Inode, offset: u64, len: u64, how: Allocation, privileges: Privileges) -> Result<()> {
        let range = span(offset, len)?;
        if !how.zero && len.saturating_sub(self.attributes(inode)?.held_bytes) > self.store.usage()?.available_bytes {
            return self.meta.check_writable().map_err(FsError::from).and(Err(FsError::FULL));
        }
        self.edit_file(inode, Need::Nothing, privileges, |rows, file| {
            if how.zero {
                file.punch(rows, inode, &range)?;
            }
            file.size = file.size.max(if how.keep_size { 0 } else { range.end });
            Ok(())
        })
    }

    pub fn seek(&self, inode: Inode, offset: u64, to: Seek) -> Result<u64> {
        let rows = self.meta.rows();
        let mut node = Node::load(&rows, inode)?;
        let file = node.file()?;
        let mut at = Some(offset).filter(|&offset| offset < file.size).ok_or(FsError::PastEnd)?;
        loop {
            let stored = file.extents_in(&rows, inode, &(at..file.size), 256)?;
            let inline = inline::pieces_in(&rows, inode, at..file.size).take(256).map(|piece| piece.range());
            let mut held: Vec<Range<u64>> = stored.iter().map(Extent::range).chain(inline).collect();
            held.sort_unstable_by_key(|range| range.start);
            if to == Seek::Data {
                return held.first().map(|range| range.start).ok_or(FsError::PastEnd);
            }
            match held.iter().fold(at, |end, range| if range.start == end { range.end } else { end }) {
                end if end == at => return Ok(at),
                end => at = end,
            }
        }
    }

    /// Copies by sharing extents. Returns the bytes copied, which may be fewer than `len`.
    pub fn copy(&self, from: (Inode, u64), to: (Inode, u64), len: u64, privileges: Privileges) -> Result<u64> {
        let len = len.min(MAX_SHARED_BYTES).min(self.attributes(from.0)?.size.saturating_sub(from.1));
        let range = span(to.1, len).and(span(from.1, len))?;
        let inline_bytes =
            || inline::pieces_in(&self.meta.rows(), from.0, range.clone()).map(|piece| piece.len()).sum::<u64>();
        if len == 0 {
            return Ok(0);
        }
        if inline_bytes() > self.tuning().transfer_bytes as u64 {
            self.pack_all()?;
        }
        let shared = self
            .edit_file(to.0, Need::Data(inline_bytes()), privileges, |rows, file| share(rows, from.0, range, file, to));
        if shared != Err(FsError::TooManyLinks) {
            return shared;
        }
        let mut bytes = vec![0; len.min(MAX_COPIED_BYTES) as usize];
        let count = self.read(from.0, from.1, &mut bytes)?;
        self.write(to.0, to.1, &bytes[..count], Source::Call(privileges)).map(|()| count as u64)
    }
}

fn share(
    rows: &mut Rows,
    from: Inode,
    mut range: Range<u64>,
    target: &mut File,
    (to, offset): (Inode, u64),
) -> Result<u64> {
    let mut node = Node::load(rows, from)?;
    let source = node.file()?;
    range.end = range.end.min(source.size).max(range.start);
    let mut extents = source.extents_in(rows, from, &range, MAX_SHARED_EXTENTS + 1)?;
    if extents.len() > MAX_SHARED_EXTENTS {
        range.end = extents.pop().map_or(range.end, |next| next.offset);
    }
    let shift = |at: u64| at - range.start + offset;
    let pieces: Vec<Piece> = inline::pieces_in(rows, from, range.clone()).collect();
    for extent in &mut extents {
        extent.offset = shift(extent.offset);
        if !ledger::share(rows, extent.address, extent.len, to.0, extent.offset)? {
            return Err(FsError::TooManyLinks);
        }
    }
    let landing = offset..shift(range.end);
    if !landing.is_empty() {
        target.cut_inline(rows, to, &landing, true);
        target.replace_extents(rows, to, &landing, &extents)?;
        for piece in pieces {
            target.add_inline(rows, Piece { inode: to, offset: shift(piece.offset), ..piece });
        }
        target.size = target.size.max(landing.end);
    }
    Ok(landing.end - landing.start)
}
