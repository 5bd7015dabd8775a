//! Looks up and changes one file's inline rows and extents, and keeps its size and its count of held bytes in step.
//! What a change replaces is saved, if a snapshot has it.

use std::ops::Range;

use super::groups::{self, Groups, WHOLE};
use super::inline::{self, Piece};
use super::saved_ranges::{SavedRange, SavedRanges};
use crate::fs::error::{FsError, Result};
use crate::fs::rows::{Catalog, Extent, File, Inode, Node, SnapshotId};
use crate::meta::Rows;
use crate::runs;
use crate::step::Step;
use crate::store::MAX_OFFSET;
use crate::tuning::Bug;

/// A small write is joined to the rows beside it while the two together are no longer than this.
const MAX_JOINED_BYTES: usize = 2048;

/// The range of `len` bytes at `offset`, if a file can be that large.
pub fn span(offset: u64, len: u64) -> Result<Range<u64>> {
    let end = offset.checked_add(len).filter(|&end| end <= MAX_OFFSET).ok_or(FsError::TooLarge)?;
    Ok(offset..end)
}

/// What becomes of the rest of an inline row that is cut.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Remainder {
    /// It stays the very same memory, which is how the packer knows that it has not been overwritten.
    Shares,
    /// A small one is copied, so that it does not keep a large buffer in memory.
    MayBeCopied,
}

/// Under which id a change saves what it replaces.
#[derive(Clone, Copy)]
pub enum Saving {
    /// That of the newest snapshot, if the file can be in one.
    AsUsual,
    Under(SnapshotId),
    Never,
}

/// It changes the file's [`Node`] in memory. After a change the caller stores that, in the same operation.
pub struct FileMap<'a> {
    inode: Inode,
    file: &'a mut File,
    saving: Saving,
    /// The last range that was changed, if it had no hole.
    was_held: Range<u64>,
}

impl<'a> FileMap<'a> {
    /// Fails unless `node` is a regular file.
    pub fn of(inode: Inode, node: &'a mut Node) -> Result<FileMap<'a>> {
        Ok(FileMap { inode, file: node.file()?, saving: Saving::AsUsual, was_held: 0..0 })
    }

    pub fn saving(self, saving: Saving) -> FileMap<'a> {
        FileMap { saving, ..self }
    }

    fn saved_ranges(&self, rows: &Rows) -> Result<Option<SavedRanges>> {
        let id = match self.saving {
            Saving::AsUsual => Catalog::saves_under(rows, self.inode)?,
            Saving::Under(id) => Some(id),
            Saving::Never => None,
        };
        Ok(id.map(|id| SavedRanges { inode: self.inode, id }))
    }

    pub fn inode(&self) -> Inode {
        self.inode
    }

    pub fn size(&self) -> u64 {
        self.file.size
    }

    /// Its size without the holes.
    pub fn held_bytes(&self) -> u64 {
        self.file.held_bytes
    }

    /// The stored parts of `range`, in order: all of them, or the first `limit`.
    pub fn extents_in(&self, rows: &Rows, range: &Range<u64>, limit: usize) -> Result<Vec<Extent>> {
        Ok(groups::extents_in(rows, self.inode, self.file, range, limit)?)
    }

    /// The inline parts of `range`, in order.
    pub fn pieces_in<'r>(&self, rows: &'r Rows, range: &Range<u64>) -> impl Iterator<Item = Piece> + use<'r> {
        inline::pieces_in(rows, self.inode, range.clone())
    }

    /// How much of `range` one operation may change: up to the extent after the first `limit`, and not over too many
    /// saved ranges. The mover can have joined a million changed and unchanged blocks into one extent.
    pub fn end_of_step(&self, rows: &Rows, range: &Range<u64>, limit: usize) -> Result<u64> {
        let end = self.end_of_saving(rows, range, limit)?;
        if range.start >= self.file.size || self.file.extents.as_ref().is_some_and(|few| few.len() <= limit) {
            return Ok(end);
        }
        Ok(self.extents_in(rows, &(range.start..end), limit + 1)?.get(limit).map_or(end, |next| next.offset))
    }

    fn end_of_saving(&self, rows: &Rows, range: &Range<u64>, limit: usize) -> Result<u64> {
        Ok(self.saved_ranges(rows)?.map_or(Ok(range.end), |saved| saved.end_of_step(rows, range, limit))?)
    }

    pub fn grow_to(&mut self, size: u64) {
        self.file.size = self.file.size.max(size);
    }

    pub fn resize(&mut self, rows: &mut Rows, size: u64) -> Result<()> {
        self.punch(rows, &(span(size, 0)?.end..WHOLE.end))?;
        self.file.size = size;
        Ok(())
    }

    /// One step of a truncation to `size`, which drops at most `limit` extents from the end.
    ///
    /// Extents can only be listed forwards. `window` is a guess at how long the last `limit` are, and is halved or
    /// doubled until it fits.
    pub fn shorten(&mut self, rows: &mut Rows, size: u64, limit: usize, window: &mut u64) -> Result<Step> {
        if self.file.size <= size {
            return Ok(Step::Done);
        }
        loop {
            let from = self.file.size.saturating_sub(*window).max(size);
            let extents = self.extents_in(rows, &(from..self.file.size), limit + 1)?.len();
            if extents > limit || self.end_of_saving(rows, &(from..self.file.size), limit)? < self.file.size {
                *window = (self.file.size - from) / 2;
                continue;
            }
            if extents <= limit / 2 {
                *window = window.saturating_mul(2);
            }
            self.resize(rows, from)?;
            return Ok(Step::more_if(from > size));
        }
    }

    /// Makes `range` a hole.
    pub fn punch(&mut self, rows: &mut Rows, range: &Range<u64>) -> Result<()> {
        if range.start >= self.file.size || range.is_empty() {
            return Ok(());
        }
        let groups = Groups::around(rows, self.inode, self.file, range)?;
        self.splice(rows, groups, range, &[])
    }

    /// Likewise, unless that is more than [`FileMap::end_of_step`] allows. Nothing has changed then.
    pub fn try_punch(&mut self, rows: &mut Rows, range: &Range<u64>, limit: usize) -> Result<bool> {
        if self.end_of_saving(rows, range, limit)? < range.end {
            return Ok(false);
        }
        if range.start < self.file.size && !range.is_empty() {
            let Some(groups) = Groups::around_few(rows, self.inode, self.file, range, limit)? else { return Ok(false) };
            self.splice(rows, groups, range, &[])?;
        }
        Ok(true)
    }

    /// Makes `extents`, which lie inside `range`, all that is there, and the file at least that long. Their
    /// stripes already list this file as an owner.
    pub fn replace(&mut self, rows: &mut Rows, range: &Range<u64>, extents: &[Extent]) -> Result<()> {
        let groups = Groups::around(rows, self.inode, self.file, range)?;
        self.splice(rows, groups, range, extents)?;
        let mut filled: Vec<Range<u64>> = extents.iter().map(Extent::range).collect();
        runs::join_ranges(&mut filled);
        self.grow_to(range.end);
        filled.iter().try_for_each(|range| self.save_hole(rows, range))
    }

    /// Every change of the file's bytes that takes something away comes through here.
    fn splice(&mut self, rows: &mut Rows, groups: Groups, range: &Range<u64>, new: &[Extent]) -> Result<()> {
        let saved = self.saved_ranges(rows)?;
        let held_bytes = self.file.held_bytes + new.iter().map(|extent| extent.len).sum::<u64>();
        if let Some(saved) = saved {
            for piece in self.pieces_in(rows, range).collect::<Vec<_>>() {
                saved.keep(rows, &piece.into())?;
            }
        }
        self.cut_inline(rows, range, Remainder::MayBeCopied);
        let old = groups.splice(rows, self.inode, self.file, std::slice::from_ref(range), new)?;
        if held_bytes.saturating_sub(self.file.held_bytes) == range.end - range.start {
            self.was_held = range.clone();
        }
        let_go(rows, saved, &old)
    }

    /// For a range that is being filled, once all that it held has been saved. A hole beyond the end of the file counts
    /// too, since the file may be longer in an older snapshot.
    fn save_hole(&self, rows: &mut Rows, range: &Range<u64>) -> Result<()> {
        if self.was_held.start <= range.start && range.end <= self.was_held.end {
            return Ok(());
        }
        let Some(saved) = self.saved_ranges(rows)? else { return Ok(()) };
        if rows.has_planted(Bug::HoleBeyondSizeNotSaved) && range.start >= self.file.size {
            return Ok(());
        }
        Ok(saved.keep_hole(rows, range, self.file.size)?)
    }

    /// Points the file at a new copy of bytes that it has: inline ones for the packer, stored ones for the mover.
    /// `extents` are in order. The bytes stay the same, so nothing is saved.
    pub fn point_at(&mut self, rows: &mut Rows, mut extents: &[Extent]) -> Result<()> {
        for extent in extents {
            self.cut_inline(rows, &extent.range(), Remainder::Shares);
        }
        // Those that fall in the same groups are entered together.
        while let Some(first) = extents.first() {
            let groups = Groups::around(rows, self.inode, self.file, &first.range())?;
            let count = extents.iter().take_while(|extent| groups.cover(&extent.range())).count();
            let (near, rest) = extents.split_at(count.max(1));
            let cuts: Vec<Range<u64>> = near.iter().map(Extent::range).collect();
            let old = groups.splice(rows, self.inode, self.file, &cuts, near)?;
            let saved = if rows.has_planted(Bug::MoverSaves) { self.saved_ranges(rows)? } else { None };
            let_go(rows, saved, &old)?;
            extents = rest;
        }
        Ok(())
    }

    /// Fills a hole with inline bytes. A small piece is joined to its neighbours, so that appends do not make a row each.
    pub fn add_inline(&mut self, rows: &mut Rows, mut piece: Piece) -> Result<()> {
        assert_eq!(piece.inode, self.inode);
        self.save_hole(rows, &piece.range())?;
        self.grow_to(piece.range().end);
        let is_small = piece.bytes.len() < MAX_JOINED_BYTES / 2;
        if is_small
            && piece.offset > 0
            && let Some(before) = self.row_at(rows, piece.offset - 1)
            && before.bytes.len() + piece.bytes.len() <= MAX_JOINED_BYTES
        {
            // The joined row has the same key, and so replaces it.
            self.file.held_bytes = self.file.held_bytes.saturating_sub(before.len());
            piece = Piece { bytes: [before.bytes, piece.bytes].concat().into(), ..before };
        }
        if is_small
            && piece.range().end < self.file.size
            && let Some(after) = self.row_at(rows, piece.range().end)
            && piece.bytes.len() + after.bytes.len() <= MAX_JOINED_BYTES
        {
            self.delete_row(rows, &after);
            piece.bytes = [piece.bytes, after.bytes].concat().into();
        }
        self.put_row(rows, piece);
        Ok(())
    }

    /// Leaves no inline byte in `range`.
    fn cut_inline(&mut self, rows: &mut Rows, range: &Range<u64>, remainder: Remainder) {
        for piece in inline::rows_in(rows, self.inode, range.clone()).collect::<Vec<_>>() {
            self.delete_row(rows, &piece);
            for rest in [0..range.start, range.end..u64::MAX].iter().filter_map(|side| piece.within(side)) {
                // Each time that it has halved, so that no byte is copied often, and none holds on to much.
                let is_copied = remainder == Remainder::MayBeCopied && rest.len().ilog2() < piece.len().ilog2();
                self.put_row(rows, if is_copied { Piece::copy_of(self.inode, rest.offset, &rest.bytes) } else { rest });
            }
        }
    }

    fn row_at(&self, rows: &Rows, offset: u64) -> Option<Piece> {
        inline::rows_in(rows, self.inode, offset..offset + 1).next()
    }

    fn put_row(&mut self, rows: &mut Rows, piece: Piece) {
        self.file.held_bytes += piece.len();
        rows.set(piece.key(), Some(piece.bytes));
    }

    fn delete_row(&mut self, rows: &mut Rows, piece: &Piece) {
        self.file.held_bytes = self.file.held_bytes.saturating_sub(piece.len());
        rows.delete(piece.key());
    }
}

fn let_go(rows: &mut Rows, saved: Option<SavedRanges>, extents: &[Extent]) -> Result<()> {
    for &extent in extents {
        match saved {
            Some(saved) => saved.keep(rows, &SavedRange::Extent(extent))?,
            None => extent.release(rows)?,
        }
    }
    Ok(())
}
