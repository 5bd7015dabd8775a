//! The holes in which the kernel may have bytes that the daemon has not seen.
//!
//! A store through a shared mapping sends no request, and the kernel does not write the page back before it asks where
//! the holes are. But it must have read the page first, if perhaps long before the file was mapped. So while a file can
//! be mapped, a hole that the kernel has read counts as data, and so does all of any page that has some.

use std::ops::Range;

use super::file_ranges::FileRanges;
use crate::fs::{FsError, Inode, Result, Seek};

pub(super) struct HiddenData {
    /// A range goes when it has become data, or when the kernel drops its pages.
    pub ranges: FileRanges,
    page_bytes: u64,
}

impl HiddenData {
    pub fn new(page_bytes: u64) -> HiddenData {
        HiddenData { ranges: FileRanges::default(), page_bytes }
    }

    fn page_of(&self, offset: u64) -> Range<u64> {
        let start = offset - offset % self.page_bytes;
        start..start.saturating_add(self.page_bytes)
    }

    /// The kernel drops the pages inside a new hole, and keeps those that reach out of it.
    pub fn punch(&self, inode: Inode, range: &Range<u64>) {
        let first_inside = range.start.checked_next_multiple_of(self.page_bytes).unwrap_or(u64::MAX);
        self.ranges.remove(inode, first_inside..self.page_of(range.end).start);
    }

    /// The kernel keeps the pages at the edges of a new hole, so they can be stored to without another read. Call this
    /// before the hole is made, which can fail half way.
    pub fn add_edges(&self, inode: Inode, range: &Range<u64>) {
        for edge in [range.start, range.end] {
            if !edge.is_multiple_of(self.page_bytes) {
                self.ranges.add(inode, self.page_of(edge));
            }
        }
    }

    /// As `lseek` does, in a file of `size` bytes for which `stored` answers from what the daemon has.
    pub fn seek(
        &self,
        (inode, size): (Inode, u64),
        offset: u64,
        to: Seek,
        stored: impl Fn(u64, Seek) -> Result<u64>,
    ) -> Result<u64> {
        if offset >= size {
            return Err(FsError::PastEnd);
        }
        let next_data = |from: u64| -> Result<Option<u64>> {
            let page = self.page_of(from).start;
            // A write-back stores its bytes, and then takes them out of the hidden ranges. Asking in the opposite order
            // finds them in at least one of the two.
            let hidden = self.ranges.first_in(inode, page..size).map(|range| range.start);
            let stored = match stored(page, Seek::Data) {
                Err(FsError::PastEnd) => None,
                other => Some(other?),
            };
            Ok(stored.into_iter().chain(hidden).min().map(|start| self.page_of(start).start.max(from)))
        };
        if to == Seek::Data {
            return next_data(offset)?.ok_or(FsError::PastEnd);
        }
        let mut at = offset;
        while at < size && next_data(at)? == Some(at) {
            let hidden = self.ranges.first_in(inode, at..size).filter(|range| range.start == at);
            let end = stored(at, Seek::Hole)?.max(hidden.map_or(at + 1, |range| range.end));
            at = self.page_of(end - 1).end;
        }
        Ok(at.min(size))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const PAGE: usize = 4;
    const FILE: Inode = Inode(2);

    fn seek_in(is_data: &[bool], offset: u64, to: Seek) -> Result<u64> {
        let rest = is_data.get(offset as usize..).filter(|rest| !rest.is_empty()).ok_or(FsError::PastEnd)?;
        let found = rest.iter().position(|&is_data| is_data == (to == Seek::Data));
        found.or((to == Seek::Hole).then_some(rest.len())).map(|at| offset + at as u64).ok_or(FsError::PastEnd)
    }

    #[test]
    fn exactly_the_pages_with_stored_or_hidden_bytes_are_data() {
        let mut rng = fastrand::Rng::with_seed(1);
        for _ in 0..2000 {
            let size = rng.usize(1..60);
            let hidden = HiddenData::new(PAGE as u64);
            let mut stored = vec![false; size];
            let mut any = stored.clone();
            for _ in 0..rng.usize(..6) {
                let start = rng.usize(..size);
                let range = start..size.min(start + rng.usize(1..10));
                any[range.clone()].fill(true);
                if rng.bool() {
                    stored[range].fill(true)
                } else {
                    hidden.ranges.add(FILE, range.start as u64..range.end as u64)
                }
            }
            let expected: Vec<bool> =
                any.chunks(PAGE).flat_map(|page| vec![page.contains(&true); page.len()]).collect();
            for (offset, to) in (0..=size as u64).flat_map(|offset| [(offset, Seek::Data), (offset, Seek::Hole)]) {
                let found = hidden.seek((FILE, size as u64), offset, to, |offset, to| seek_in(&stored, offset, to));
                assert_eq!(found, seek_in(&expected, offset, to), "{offset} {to:?} {stored:?} {any:?}");
            }
        }
    }
}
