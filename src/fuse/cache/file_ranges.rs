//! Byte ranges of any number of files, in bounded memory. When there are too many, it errs by holding more bytes.

use std::ops::Range;

use parking_lot::Mutex;
use rangemap::RangeSet;

use crate::fs::Inode;

pub const WHOLE_FILE: Range<u64> = 0..u64::MAX;
/// They take about 2 MiB.
const MAX_RANGES: usize = 1 << 16;

/// The files lie one after another, in the order of their numbers.
#[derive(Default)]
pub(super) struct FileRanges(Mutex<RangeSet<u128>>);

fn place(inode: Inode, range: &Range<u64>) -> Range<u128> {
    let file = u128::from(inode.0) << u64::BITS;
    file + u128::from(range.start)..file + u128::from(range.end)
}

/// The offsets of what lies in both.
fn offsets(found: &Range<u128>, wanted: &Range<u128>) -> Range<u64> {
    found.start.max(wanted.start) as u64..found.end.min(wanted.end) as u64
}

/// Fills the smallest gaps once there are too many ranges.
fn keep_small(ranges: &mut RangeSet<u128>) {
    if ranges.len() > MAX_RANGES {
        let mut gaps: Vec<Range<u128>> =
            ranges.iter().zip(ranges.iter().skip(1)).map(|(a, b)| a.end..b.start).collect();
        gaps.sort_by_key(|gap| gap.end - gap.start);
        ranges.extend(gaps.into_iter().take(MAX_RANGES / 2));
    }
}

impl FileRanges {
    fn change(&self, inode: Inode, range: Range<u64>, change: fn(&mut RangeSet<u128>, Range<u128>)) {
        if !range.is_empty() {
            let mut ranges = self.0.lock();
            change(&mut ranges, place(inode, &range));
            keep_small(&mut ranges);
        }
    }

    pub fn add(&self, inode: Inode, range: Range<u64>) {
        self.change(inode, range, RangeSet::insert);
    }

    pub fn remove(&self, inode: Inode, range: Range<u64>) {
        self.change(inode, range, RangeSet::remove);
    }

    /// Nothing can be added between the question and the removal.
    pub fn clear_if(&self, inode: Inode, condition: impl FnOnce() -> bool) {
        let mut ranges = self.0.lock();
        let file = place(inode, &WHOLE_FILE);
        if ranges.overlaps(&file) && condition() {
            ranges.remove(file);
            keep_small(&mut ranges);
        }
    }

    pub fn first_in(&self, inode: Inode, range: Range<u64>) -> Option<Range<u64>> {
        if range.is_empty() {
            return None;
        }
        let wanted = place(inode, &range);
        self.0.lock().overlapping(&wanted).next().map(|found| offsets(found, &wanted))
    }

    pub fn has_any(&self, inode: Inode) -> bool {
        self.first_in(inode, WHOLE_FILE).is_some()
    }

    pub fn bytes(&self, inode: Inode) -> u64 {
        let file = place(inode, &WHOLE_FILE);
        self.0.lock().overlapping(&file).map(|found| offsets(found, &file)).map(|part| part.end - part.start).sum()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn too_many_ranges_are_joined_where_they_are_nearest_and_none_is_dropped() {
        let ranges = FileRanges::default();
        let count = 3 * MAX_RANGES as u64;
        let start = |n: u64| ((n / 100) << 30) + n % 100 * 10;
        (0..count).for_each(|n| ranges.add(Inode(5), start(n)..start(n) + 1));
        assert!(ranges.0.lock().len() <= MAX_RANGES && ranges.bytes(Inode(5)) <= 10 * count);
        assert!((0..count).all(|n| ranges.first_in(Inode(5), start(n)..start(n) + 1).is_some()));
        assert!(!ranges.has_any(Inode(4)) && !ranges.has_any(Inode(6)));
    }

    #[test]
    fn too_many_files_run_into_each_other_and_can_still_be_cleared() {
        let ranges = FileRanges::default();
        let files = (1..3 * MAX_RANGES as u64).map(Inode);
        files.clone().for_each(|file| ranges.add(file, 7..9));
        assert!(ranges.0.lock().len() <= MAX_RANGES);
        assert!(files.clone().all(|file| ranges.first_in(file, 7..9) == Some(7..9)));
        ranges.clear_if(Inode(9), || true);
        assert_eq!([8, 9, 10].map(|n| ranges.has_any(Inode(n))), [true, false, true]);
    }
}
