//! Which ranges of a file are stored where.
//!
//! A few extents fit in the inode. More go into pages, each keyed by a *fence*: its extents end at or before
//! that offset, and start at or after the fence of the page before.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use super::Inode;
use super::node::File;
use crate::meta::{MetaError, Row, Rows, Table};
use crate::runs;
use crate::store::{Address, MAX_OFFSET, ledger};

const MAX_IN_INODE: usize = 4;
const MAX_IN_PAGE: usize = 48;
const LAST_FENCE: u64 = u64::MAX;
/// Every offset of a file.
pub(super) const WHOLE: Range<u64> = 0..u64::MAX;

/// How the stored bytes relate to the file's.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) enum Encoding {
    Plain,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Extent {
    pub offset: u64,
    pub len: u64,
    pub encoding: Encoding,
    pub address: Address,
}

impl Extent {
    pub fn plain(offset: u64, len: u64, address: Address) -> Extent {
        Extent { offset, len, encoding: Encoding::Plain, address }
    }

    pub fn range(&self) -> Range<u64> {
        self.offset..self.offset + self.len
    }

    /// The part that lies in `range` of the file.
    pub fn within(&self, range: &Range<u64>) -> Option<Extent> {
        let (start, end) = (self.offset.max(range.start), self.range().end.min(range.end));
        (start < end).then(|| Extent {
            offset: start,
            len: end - start,
            address: self.address.plus(start - self.offset),
            ..*self
        })
    }

    /// The two as one, if `next` continues this both in the file and in the segment.
    pub fn joined(&self, next: &Extent) -> Option<Extent> {
        let continues = (next.offset, next.address) == (self.range().end, self.address.plus(self.len));
        continues.then(|| Extent { len: self.len + next.len, ..*self })
    }
}

pub(super) fn are_in_order(extents: &[Extent]) -> bool {
    let fits = |start: u64, len: u64| start.checked_add(len).is_some_and(|end| end <= MAX_OFFSET);
    extents
        .iter()
        .all(|extent| extent.len > 0 && fits(extent.offset, extent.len) && fits(extent.address.offset, extent.len))
        && extents.is_sorted_by(|a, b| a.range().end <= b.offset)
}

impl Row for Vec<Extent> {
    fn is_valid(&self) -> bool {
        are_in_order(self)
    }
}

/// Visits the pages from the first whose fence is at least `from`, until `visit` returns false.
fn visit_pages(
    rows: &Rows,
    inode: Inode,
    from: u64,
    mut visit: impl FnMut(u64, Vec<Extent>) -> bool,
) -> Result<(), MetaError> {
    let (prefix, mut previous_fence) = (inode.key(Table::Extents), 0);
    for row in rows.scan_from(&prefix, &prefix.clone().number(from))? {
        let (key, bytes) = row?;
        let (fence, page) = (key.parse::<2>()?.0[1], Vec::<Extent>::decode(&bytes)?);
        if page.iter().any(|extent| extent.offset < previous_fence || extent.range().end > fence) {
            return Err(MetaError::Malformed("a page of extents"));
        }
        if !visit(fence, page) {
            break;
        }
        previous_fence = fence;
    }
    Ok(())
}

/// Neighbouring pages of a file's extents, or those in its inode.
#[derive(Default)]
pub(super) struct Pages {
    fences: Vec<u64>,
    extents: Vec<Extent>,
    /// The file has no other extents in this range.
    covered: Range<u64>,
}

impl Pages {
    pub fn cover(&self, range: &Range<u64>) -> bool {
        self.covered.start <= range.start && range.end <= self.covered.end
    }

    /// The stored parts of `range`, in order.
    pub fn within(&self, range: Range<u64>) -> impl Iterator<Item = Extent> {
        let first = self.extents.partition_point(|extent| extent.range().end <= range.start);
        self.extents[first..].iter().map_while(move |extent| extent.within(&range))
    }
}

impl File {
    /// The stored parts of `range`, in order: all of them, or the first `limit`.
    pub fn extents_in(
        &self,
        rows: &Rows,
        inode: Inode,
        range: &Range<u64>,
        limit: usize,
    ) -> Result<Vec<Extent>, MetaError> {
        let mut found = Vec::new();
        match &self.extents {
            Some(extents) => found.extend(extents.iter().filter_map(|extent| extent.within(range))),
            None => visit_pages(rows, inode, range.start.saturating_add(1), |fence, page| {
                found.extend(page.iter().filter_map(|extent| extent.within(range)));
                fence < range.end && found.len() < limit
            })?,
        }
        found.truncate(limit);
        Ok(found)
    }

    /// The whole pages around `range`. `None` if the range has more than `limit` extents.
    pub fn pages_around(
        &self,
        rows: &Rows,
        inode: Inode,
        range: &Range<u64>,
        limit: usize,
    ) -> Result<Option<Pages>, MetaError> {
        let extents = self.extents.clone().unwrap_or_default();
        let mut pages = Pages { fences: Vec::new(), extents, covered: range.start..LAST_FENCE };
        let mut count = 0;
        if self.extents.is_none() {
            visit_pages(rows, inode, range.start, |fence, mut page| {
                count += page.iter().filter(|extent| extent.within(range).is_some()).count();
                pages.fences.push(fence);
                pages.extents.append(&mut page);
                fence < range.end && count <= limit
            })?;
        }
        pages.covered.end = pages.fences.last().copied().filter(|&fence| fence >= range.end).unwrap_or(LAST_FENCE);
        Ok((count <= limit).then_some(pages))
    }

    /// Makes `new`, which lie inside `range`, the only extents there, and releases the old ones.
    pub fn replace_extents(
        &mut self,
        rows: &mut Rows,
        inode: Inode,
        range: &Range<u64>,
        new: &[Extent],
    ) -> Result<(), MetaError> {
        let pages = self.pages_around(rows, inode, range, usize::MAX)?.unwrap_or_default();
        self.splice(rows, inode, pages, std::slice::from_ref(range), new)
    }

    /// Puts each of `new`, which are in order, in place of what is at its range. Neighbours share the work on a page.
    pub fn overlay_extents(&mut self, rows: &mut Rows, inode: Inode, mut new: &[Extent]) -> Result<(), MetaError> {
        while let Some(first) = new.first() {
            let pages = self.pages_around(rows, inode, &first.range(), usize::MAX)?.unwrap_or_default();
            let (near, rest) =
                new.split_at(new.partition_point(|extent| extent.range().end <= pages.covered.end).max(1));
            self.splice(rows, inode, pages, &near.iter().map(Extent::range).collect::<Vec<_>>(), near)?;
            new = rest;
        }
        Ok(())
    }

    /// Releases what lies in `cuts`, and enters `new` there. The cuts are in order, and `pages` cover them.
    pub fn splice(
        &mut self,
        rows: &mut Rows,
        inode: Inode,
        pages: Pages,
        cuts: &[Range<u64>],
        new: &[Extent],
    ) -> Result<(), MetaError> {
        let released: Vec<Extent> = cuts.iter().flat_map(|cut| pages.within(cut.clone())).collect();
        if released.is_empty() && new.is_empty() {
            return Ok(());
        }
        for extent in &released {
            ledger::release(rows, extent.address, extent.len)?;
        }
        let bytes = |extents: &[Extent]| extents.iter().map(|extent| extent.len).sum::<u64>();
        self.held_bytes = (self.held_bytes + bytes(new)).saturating_sub(bytes(&released));

        let mut extents: Vec<Extent> = runs::gaps(cuts).flat_map(|kept| pages.within(kept)).collect();
        extents.extend(new);
        extents.sort_by_key(|extent| extent.offset);
        runs::join(&mut extents, Extent::joined);
        let fits_in_inode = extents.len() <= MAX_IN_INODE && (self.extents.is_some() || cuts == [WHOLE]);
        let is_written_again = |fence: u64| fence == pages.covered.end && !fits_in_inode && !extents.is_empty();
        for &fence in pages.fences.iter().filter(|&&fence| !is_written_again(fence)) {
            rows.delete(inode.key(Table::Extents).number(fence));
        }
        if fits_in_inode {
            self.extents = Some(extents);
        } else {
            self.extents = None;
            save_pages(rows, inode, &extents, pages.covered.end);
        }
        Ok(())
    }
}

fn save_pages(rows: &mut Rows, inode: Inode, extents: &[Extent], last_fence: u64) {
    let pages = extents.len().div_ceil(MAX_IN_PAGE);
    for page in extents.chunks(extents.len().div_ceil(pages.max(1)).max(1)) {
        let fence =
            page.last().filter(|&last| Some(last) != extents.last()).map_or(last_fence, |last| last.range().end);
        rows.put(inode.key(Table::Extents).number(fence), &page.to_vec());
    }
}
