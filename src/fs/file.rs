//! The contents of regular files.

use std::ops::Range;

use super::admit::Need;
use super::extents::{Extent, WHOLE};
use super::inline::{self, Piece};
use super::node::{File, Node};
use super::steps::Step;
use super::{Fs, FsError, Inode, Privileges, Result};
use crate::meta::{MetaError, Rows};
use crate::store::{MAX_OFFSET, ledger};

/// A hole can split an extent in two. One that is this long frees far more than that takes.
const DELETING_HOLE_BYTES: u64 = 64 << 10;
/// A read or a search looks at this many extents before it lets others have the rows' lock.
const EXTENTS_AT_ONCE: usize = 256;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Source {
    /// A program that is waiting for the result.
    Call(Privileges),
    /// The kernel, writing back a mapped page. The program has long been told that it succeeded.
    Mapping,
    /// The same, for stores that are older than a time of modification that has been set.
    DatedMapping,
}

/// What an edit of a file's contents does to its attributes.
#[derive(Clone, Copy)]
pub(super) struct SideEffects {
    privileges: Privileges,
    keeps_time: bool,
}

impl From<Privileges> for SideEffects {
    fn from(privileges: Privileges) -> SideEffects {
        SideEffects { privileges, keeps_time: false }
    }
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

pub(super) fn span(offset: u64, len: u64) -> Result<Range<u64>> {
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
        self.punch_at_most(rows, inode, range, usize::MAX).map(drop)
    }

    /// False if `range` has more than `limit` extents, and nothing has changed.
    fn punch_at_most(
        &mut self,
        rows: &mut Rows,
        inode: Inode,
        range: &Range<u64>,
        limit: usize,
    ) -> std::result::Result<bool, MetaError> {
        if range.start >= self.size || range.is_empty() {
            return Ok(true);
        }
        let Some(pages) = self.pages_around(rows, inode, range, limit)? else { return Ok(false) };
        self.cut_inline(rows, inode, range, true);
        self.splice(rows, inode, pages, std::slice::from_ref(range), &[]).map(|()| true)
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
        let mut len = 0;
        loop {
            let (part_len, step) = self.read_part(inode, offset + len as u64, &mut out[len..])?;
            len += part_len;
            if step == Step::Done {
                return Ok(len);
            }
        }
    }

    /// Stops early in a range of very many extents.
    fn read_part(&self, inode: Inode, offset: u64, out: &mut [u8]) -> Result<(usize, Step)> {
        let rows = self.meta.rows();
        let mut node = Node::load(&rows, inode)?;
        let file = node.file()?;
        let mut range = offset.min(file.size)..offset.saturating_add(out.len() as u64).min(file.size);
        let mut extents = file.extents_in(&rows, inode, &range, EXTENTS_AT_ONCE + 1)?;
        let mut step = Step::Done;
        if let Some(next) = extents.get(EXTENTS_AT_ONCE) {
            range.end = next.offset;
            extents.pop();
            step = Step::More;
        }
        let _pin = self.store.pin(&rows);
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
        Ok((len, step))
    }

    pub fn write(&self, inode: Inode, offset: u64, data: &[u8], source: Source) -> Result<()> {
        let (range, piece) = (span(offset, data.len() as u64)?, Piece::copy_of(inode, offset, data));
        let (need, privileges) = match source {
            _ if data.is_empty() => return Ok(()),
            Source::Call(privileges) => (Need::Data(piece.len()), privileges),
            Source::Mapping | Source::DatedMapping => (Need::Mapped(piece.len()), Privileges::Keep),
        };
        let effects = SideEffects { privileges, keeps_time: source == Source::DatedMapping };
        self.replace_range(inode, need, effects, range, |rows, file, part| {
            piece.within(part).into_iter().for_each(|piece| file.add_inline(rows, piece));
            file.size = file.size.max(part.end);
        })
    }

    /// Makes `range` a hole and lets `fill` put something there. That goes part by part if it has many extents.
    fn replace_range(
        &self,
        inode: Inode,
        need: Need,
        effects: SideEffects,
        mut range: Range<u64>,
        fill: impl Fn(&mut Rows, &mut File, &Range<u64>),
    ) -> Result<()> {
        let is_done = self.modify(need, |rows| {
            let mut node = Node::load(rows, inode)?;
            if !node.file()?.punch_at_most(rows, inode, &range, self.tuning().extents_in_step)? {
                return Ok(false);
            }
            fill(rows, node.file()?, &range);
            self.save_edited(rows, inode, node, effects).map(|()| true)
        })?;
        if is_done {
            return Ok(());
        }
        self.edit_in_steps(inode, need, effects, |rows, file, limit| {
            let part = range.start..file.end_of_extents(rows, inode, &range, limit)?;
            file.punch(rows, inode, &part)?;
            fill(rows, file, &part);
            range.start = part.end;
            Ok(if range.is_empty() { Step::Done } else { Step::More })
        })
    }

    pub(super) fn edit_file<T>(
        &self,
        inode: Inode,
        need: Need,
        effects: impl Into<SideEffects>,
        edit: impl FnOnce(&mut Rows, &mut File) -> Result<T>,
    ) -> Result<T> {
        self.modify(need, |rows| {
            let mut node = Node::load(rows, inode)?;
            let result = edit(rows, node.file()?)?;
            self.save_edited(rows, inode, node, effects.into()).map(|()| result)
        })
    }

    fn save_edited(&self, rows: &mut Rows, inode: Inode, mut node: Node, effects: SideEffects) -> Result<()> {
        node.lose_privileges(rows, inode, effects.privileges)?;
        if effects.keeps_time {
            node.times.changed = self.now();
        } else {
            node.touch(self.now());
        }
        node.save(rows, inode);
        Ok(())
    }

    /// Nothing is overwritten in place, so nothing can be reserved. But a range whose holes would not fit now is refused.
    pub fn check_fits(&self, inode: Inode, offset: u64, len: u64) -> Result<()> {
        let mut range = span(offset, len)?;
        self.meta.check_writable()?;
        let mut excess_bytes = len.saturating_sub(self.usage()?.available_bytes);
        while excess_bytes > 0 {
            let held = self.next_held(inode, &range)?;
            range.start = held.last().ok_or(FsError::FULL)?.end;
            excess_bytes = excess_bytes.saturating_sub(held.iter().map(|held| held.end - held.start).sum());
        }
        Ok(())
    }

    pub fn allocate(&self, inode: Inode, offset: u64, len: u64, how: Allocation, privileges: Privileges) -> Result<()> {
        let range = span(offset, len)?;
        let grow = |file: &mut File, end: u64| file.size = file.size.max(if how.keep_size { 0 } else { end });
        if !how.zero {
            return self.edit_file(inode, Need::Edit, privileges, |_, file| {
                grow(file, range.end);
                Ok(())
            });
        }
        let need = if len >= DELETING_HOLE_BYTES { Need::Shrinking } else { Need::Rows };
        self.replace_range(inode, need, privileges.into(), range, |_, file, part| grow(file, part.end))
    }

    /// The first few parts of `range` that are no holes, in order.
    fn next_held(&self, inode: Inode, range: &Range<u64>) -> Result<Vec<Range<u64>>> {
        let rows = self.meta.rows();
        let stored = Node::load(&rows, inode)?.file()?.extents_in(&rows, inode, range, EXTENTS_AT_ONCE)?;
        let inline = inline::pieces_in(&rows, inode, range.clone()).take(EXTENTS_AT_ONCE).map(|piece| piece.range());
        let mut held: Vec<Range<u64>> = stored.iter().map(Extent::range).chain(inline).collect();
        held.sort_unstable_by_key(|range| range.start);
        // Beyond this, one of the two lists may have been cut short.
        held.truncate(EXTENTS_AT_ONCE);
        Ok(held)
    }

    pub fn seek(&self, inode: Inode, offset: u64, to: Seek) -> Result<u64> {
        let size = Node::load(&self.meta.rows(), inode)?.file()?.size;
        match to {
            _ if offset >= size => Err(FsError::PastEnd),
            Seek::Data => {
                self.next_held(inode, &(offset..size))?.first().map(|held| held.start).ok_or(FsError::PastEnd)
            }
            Seek::Hole => self.first_hole_in(inode, offset..size),
        }
    }

    /// The end of `range` if it has none.
    pub fn first_hole_in(&self, inode: Inode, range: Range<u64>) -> Result<u64> {
        let mut at = range.start;
        loop {
            let held = self.next_held(inode, &(at..range.end))?;
            match held.iter().fold(at, |end, range| if range.start == end { range.end } else { end }) {
                end if end == at => return Ok(at),
                end => at = end,
            }
        }
    }
}
