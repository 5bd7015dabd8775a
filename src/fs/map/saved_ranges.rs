//! Keeps what files held before they were changed, for snapshots.
//!
//! It goes by byte range and not by row, because the mover cuts extents anew. The first change of a byte after a
//! snapshot *saves* what was there under that snapshot's id: an extent, inline bytes, or a hole. The ranges of one file
//! under one id never overlap. Their keys have their ends, so the first row from an offset on is the one to look in.

use std::ops::Range;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::inline::{MAX_COMMITTED_BYTES, Piece};
use crate::fs::rows::{Extent, Inode, Snapshot, SnapshotId};
use crate::meta::{Key, MetaError, Row, Rows, Table};
use crate::runs;
use crate::store::MAX_OFFSET;

/// A write of 1 MiB over saved pages is still one operation.
const RANGES_LIKE_AN_EXTENT: usize = 16;
/// So short a range is not worth a search.
const MAX_UNCOUNTED_BYTES: u64 = 16 << 10;

type Result<T> = std::result::Result<T, MetaError>;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum SavedRange {
    Hole { offset: u64, len: u64 },
    Extent(Extent),
    Bytes { offset: u64, bytes: Bytes },
}

impl Row for SavedRange {
    const WHAT: &'static str = "a saved range of a file";

    fn is_valid(&self) -> bool {
        let fits = |offset: u64, len: u64| len > 0 && offset.checked_add(len).is_some_and(|end| end <= MAX_OFFSET);
        match self {
            SavedRange::Hole { offset, len } => fits(*offset, *len),
            SavedRange::Extent(extent) => extent.is_valid(),
            SavedRange::Bytes { offset, bytes } => fits(*offset, bytes.len() as u64),
        }
    }
}

impl From<Piece> for SavedRange {
    fn from(piece: Piece) -> SavedRange {
        SavedRange::Bytes { offset: piece.offset, bytes: piece.bytes }
    }
}

impl SavedRange {
    pub fn hole(range: &Range<u64>) -> SavedRange {
        SavedRange::Hole { offset: range.start, len: range.end - range.start }
    }

    pub fn range(&self) -> Range<u64> {
        match self {
            SavedRange::Hole { offset, len } => *offset..offset + len,
            SavedRange::Extent(extent) => extent.range(),
            SavedRange::Bytes { offset, bytes } => *offset..offset + bytes.len() as u64,
        }
    }

    /// Zero for a hole.
    pub fn held_bytes(&self) -> u64 {
        if matches!(self, SavedRange::Hole { .. }) { 0 } else { self.range().end - self.range().start }
    }

    pub fn within(&self, range: &Range<u64>) -> Option<SavedRange> {
        let own = self.range();
        let part = Some(own.start.max(range.start)..own.end.min(range.end)).filter(|part| !part.is_empty())?;
        match self {
            SavedRange::Hole { .. } => Some(SavedRange::hole(&part)),
            SavedRange::Extent(extent) => extent.within(&part).map(SavedRange::Extent),
            SavedRange::Bytes { bytes, .. } => {
                let bytes = bytes.slice((part.start - own.start) as usize..(part.end - own.start) as usize);
                Some(SavedRange::Bytes { offset: part.start, bytes })
            }
        }
    }

    /// `next` begins where this ends.
    fn joined(&self, next: &SavedRange) -> Option<SavedRange> {
        match (self, next) {
            (SavedRange::Hole { offset, .. }, SavedRange::Hole { .. }) => {
                Some(SavedRange::hole(&(*offset..next.range().end)))
            }
            (SavedRange::Extent(own), SavedRange::Extent(next)) => own.joined(next).map(SavedRange::Extent),
            _ => None,
        }
    }

    /// Lets go of its stripes.
    pub fn release(&self, rows: &mut Rows) -> Result<()> {
        if let SavedRange::Extent(extent) = self { extent.release(rows) } else { Ok(()) }
    }
}

/// The ranges of one file that are saved under one id.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SavedRanges {
    pub inode: Inode,
    pub id: SnapshotId,
}

impl SavedRanges {
    /// Those that the row with this key belongs to.
    pub fn of_key(key: &Key) -> Result<SavedRanges> {
        let ([inode, id], _) = key.parse()?;
        Ok(SavedRanges { inode: Inode(inode), id: SnapshotId::of_number(id)? })
    }

    /// One for each id from `first` on under which the file has something saved, in order.
    pub fn all_from(rows: &Rows, inode: Inode, first: SnapshotId) -> impl Iterator<Item = Result<SavedRanges>> {
        let mut next = Some(first).filter(|&first| first != SnapshotId::LIVE && !rows.snapshots().is_empty());
        std::iter::from_fn(move || {
            let from = SavedRanges { inode, id: next.take()? }.prefix();
            let row = rows.list::<()>(&inode.key(Table::SavedRanges), &from, 1).map(|mut found| found.pop());
            let found = row.transpose()?.and_then(|(key, ())| SavedRanges::of_key(&key));
            next = found
                .as_ref()
                .ok()
                .map(|found| found.id.next())
                .filter(|id| from < SavedRanges { inode, id: *id }.prefix());
            Some(found)
        })
    }

    pub fn prefix(&self) -> Key {
        self.inode.key(Table::SavedRanges).number(self.id.number())
    }

    fn key(&self, end: u64) -> Key {
        self.prefix().number(end)
    }

    /// Shows `visit` the ranges that end after `offset`, in order, for as long as it returns true.
    fn visit_from(&self, rows: &Rows, offset: u64, mut visit: impl FnMut(SavedRange) -> bool) -> Result<()> {
        let prefix = self.prefix();
        let mut previous_end = 0;
        for row in rows.scan_from(&prefix, &self.key(offset.saturating_add(1)))? {
            let (key, bytes) = row?;
            let saved = SavedRange::decode(&bytes)?;
            if key != self.key(saved.range().end) || saved.range().start < previous_end {
                return Err(MetaError::Malformed(SavedRange::WHAT));
            }
            previous_end = saved.range().end;
            if !visit(saved) {
                break;
            }
        }
        Ok(())
    }

    /// The first `limit` that overlap `range`, whole.
    pub fn overlapping(&self, rows: &Rows, range: &Range<u64>, limit: usize) -> Result<Vec<SavedRange>> {
        let mut found = Vec::new();
        self.visit_from(rows, range.start, |saved| {
            let end = saved.range().end;
            if saved.range().start < range.end {
                found.push(saved);
            }
            end < range.end && found.len() < limit
        })?;
        Ok(found)
    }

    /// How much of `range` one operation may save, if it may let go of `limit` extents. Each range that is saved here
    /// already can cut that into another row. The result is after the start of `range`, unless that is empty.
    pub fn end_of_step(&self, rows: &Rows, range: &Range<u64>, limit: usize) -> Result<u64> {
        if range.end.saturating_sub(range.start) <= MAX_UNCOUNTED_BYTES {
            return Ok(range.end);
        }
        let mut left = limit.saturating_mul(RANGES_LIKE_AN_EXTENT);
        let mut end = range.end;
        self.visit_from(rows, range.start, |saved| {
            left = left.saturating_sub(1);
            if left == 0 {
                end = end.min(saved.range().end);
            }
            saved.range().end < end
        })?;
        Ok(end)
    }

    /// The parts of `range` for which nothing is saved. The last is not cut off at the end of `range`.
    fn open_ended_gaps(&self, rows: &Rows, range: &Range<u64>) -> Result<Vec<Range<u64>>> {
        let mut gaps = Vec::new();
        let mut at = range.start;
        self.visit_from(rows, range.start, |saved| {
            gaps.extend(Some(at..saved.range().start).filter(|gap| !gap.is_empty()));
            at = saved.range().end;
            at < range.end
        })?;
        gaps.extend((at < range.end).then_some(at..MAX_OFFSET));
        Ok(gaps)
    }

    /// The parts of `range` for which nothing is saved.
    pub fn gaps(&self, rows: &Rows, range: &Range<u64>) -> Result<Vec<Range<u64>>> {
        Ok(self.open_ended_gaps(rows, range)?.into_iter().map(|gap| gap.start..gap.end.min(range.end)).collect())
    }

    /// Takes what a file has just let go of. It is saved where nothing is yet, and the rest is released.
    pub fn keep(&self, rows: &mut Rows, old: &SavedRange) -> Result<()> {
        let gaps = self.gaps(rows, &old.range())?;
        for part in gaps.iter().filter_map(|gap| old.within(gap)) {
            self.add(rows, part)?;
        }
        runs::gaps(&gaps).filter_map(|rest| old.within(&rest)).try_for_each(|part| part.release(rows))
    }

    /// Comes before the hole at `range` is filled. At the end of the file it goes on as far as it can, so that a run of
    /// appends saves one row.
    pub fn keep_hole(&self, rows: &mut Rows, range: &Range<u64>, file_size: u64) -> Result<()> {
        let gaps = if range.end >= file_size { self.open_ended_gaps(rows, range)? } else { self.gaps(rows, range)? };
        gaps.iter().try_for_each(|gap| self.add(rows, SavedRange::hole(gap)))
    }

    /// Nothing is saved in its range yet.
    pub fn add(&self, rows: &mut Rows, mut new: SavedRange) -> Result<()> {
        Snapshot::count_saved(rows, self.id, self.inode, new.held_bytes() as i64)?;
        let Range { start, end } = new.range();
        if let SavedRange::Bytes { .. } = new {
            let starts = (start..end).step_by(MAX_COMMITTED_BYTES as usize);
            for part in starts.filter_map(|start| new.within(&(start..start + MAX_COMMITTED_BYTES))) {
                rows.put(self.key(part.range().end), &part);
            }
            return Ok(());
        }
        if start > 0
            && let Some(both) = rows.get::<SavedRange>(&self.key(start))?.and_then(|before| before.joined(&new))
        {
            rows.delete(self.key(start));
            new = both;
        }
        rows.put(self.key(end), &new);
        Ok(())
    }

    /// Deletes the row of `saved`. The caller sees to its stripes.
    pub fn remove(&self, rows: &mut Rows, saved: &SavedRange) -> Result<()> {
        rows.delete(self.key(saved.range().end));
        Snapshot::count_saved(rows, self.id, self.inode, -(saved.held_bytes() as i64))
    }

    /// For the mover: points at a new copy of stored bytes that are saved here.
    pub fn point_at(&self, rows: &mut Rows, new: &Extent) -> Result<()> {
        let range = new.range();
        for old in self.overlapping(rows, &range, usize::MAX)? {
            self.remove(rows, &old)?;
            old.within(&range).map_or(Ok(()), |moved| moved.release(rows))?;
            for rest in [0..range.start, range.end..MAX_OFFSET].iter().filter_map(|side| old.within(side)) {
                self.add(rows, rest)?;
            }
        }
        self.add(rows, SavedRange::Extent(*new))
    }
}
