//! The holes of one file in which the kernel may have bytes that the daemon has not seen.
//!
//! A store through a shared mapping sends no request, and the kernel does not write the page back before it asks where
//! the holes are. But it must have read the page first. So while a file can be mapped, a hole that the kernel has read
//! counts as data, and so does all of any page that has some.

use std::ops::Range;

use rangemap::RangeSet;

use crate::fs::{FsError, Result, Seek};

/// Beyond this, the gaps between them are filled.
const MAX_RANGES: usize = 1024;

#[derive(Clone)]
pub(super) struct HiddenData {
    ranges: RangeSet<u64>,
    page_bytes: u64,
}

impl HiddenData {
    pub fn new(page_bytes: u64) -> HiddenData {
        HiddenData { ranges: RangeSet::new(), page_bytes }
    }

    fn page_of(&self, offset: u64) -> Range<u64> {
        let start = offset - offset % self.page_bytes;
        start..start.saturating_add(self.page_bytes)
    }

    pub fn add(&mut self, range: Range<u64>) {
        if !range.is_empty() {
            self.ranges.insert(range);
            self.keep_small();
        }
    }

    /// For a range that has become data, or whose pages the kernel is about to drop.
    pub fn remove(&mut self, range: Range<u64>) {
        if !range.is_empty() {
            self.ranges.remove(range);
            self.keep_small();
        }
    }

    /// The kernel drops the pages inside a new hole, and keeps those that reach out of it.
    pub fn punch(&mut self, range: Range<u64>) {
        self.remove(range.clone());
        self.add_edges(&range);
    }

    /// Comes before the hole is made, which can fail half way.
    pub fn add_edges(&mut self, range: &Range<u64>) {
        for edge in [range.start, range.end] {
            if !edge.is_multiple_of(self.page_bytes) {
                self.add(self.page_of(edge));
            }
        }
    }

    fn keep_small(&mut self) {
        if self.ranges.len() > MAX_RANGES
            && let (Some(first), Some(last)) = (self.ranges.first(), self.ranges.last())
        {
            self.ranges.insert(first.start..last.end);
        }
    }

    pub fn bytes(&self) -> u64 {
        self.ranges.iter().map(|range| range.end - range.start).sum()
    }

    /// As `lseek` does, in a file of `size` bytes for which `stored` answers from what the daemon has.
    pub fn seek(&self, offset: u64, to: Seek, size: u64, stored: impl Fn(u64, Seek) -> Result<u64>) -> Result<u64> {
        if offset >= size {
            return Err(FsError::PastEnd);
        }
        let next_data = |from: u64| -> Result<Option<u64>> {
            let page = self.page_of(from).start;
            let stored = match stored(page, Seek::Data) {
                Err(FsError::PastEnd) => None,
                other => Some(other?),
            };
            let hidden = self.ranges.overlapping(&(page..size)).next().map(|range| range.start);
            Ok(stored.into_iter().chain(hidden).min().map(|start| self.page_of(start).start.max(from)))
        };
        if to == Seek::Data {
            return next_data(offset)?.ok_or(FsError::PastEnd);
        }
        let mut at = offset;
        while at < size && next_data(at)? == Some(at) {
            let hidden_end = self.ranges.get(&at).map_or(at, |range| range.end);
            at = self.page_of(stored(at, Seek::Hole)?.max(hidden_end).max(at + 1) - 1).end;
        }
        Ok(at.min(size))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const PAGE: usize = 4;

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
            let mut hidden = HiddenData::new(PAGE as u64);
            let mut stored = vec![false; size];
            let mut any = stored.clone();
            for _ in 0..rng.usize(..6) {
                let start = rng.usize(..size);
                let range = start..size.min(start + rng.usize(1..10));
                any[range.clone()].fill(true);
                if rng.bool() { stored[range].fill(true) } else { hidden.add(range.start as u64..range.end as u64) }
            }
            let expected: Vec<bool> =
                any.chunks(PAGE).flat_map(|page| vec![page.contains(&true); page.len()]).collect();
            for (offset, to) in (0..=size as u64).flat_map(|offset| [(offset, Seek::Data), (offset, Seek::Hole)]) {
                let found = hidden.seek(offset, to, size as u64, |offset, to| seek_in(&stored, offset, to));
                assert_eq!(found, seek_in(&expected, offset, to), "{offset} {to:?} {stored:?} {:?}", hidden.ranges);
            }
        }
    }

    #[test]
    fn many_ranges_are_joined_and_none_is_dropped() {
        let mut hidden = HiddenData::new(1);
        (0..5000).for_each(|n| hidden.add(10 * n..10 * n + 1));
        assert!(hidden.ranges.len() <= MAX_RANGES && (0..5000).all(|n| hidden.ranges.contains(&(10 * n))));
    }
}
