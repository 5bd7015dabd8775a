//! Joins neighbouring ranges, wherever a layer keeps a sorted list of them.

use std::ops::Range;

/// Merges each item into the one before it, wherever `joined` gives the two as one.
pub fn join<T>(items: &mut Vec<T>, joined: impl Fn(&T, &T) -> Option<T>) {
    items.dedup_by(|next, kept| joined(kept, next).map(|both| *kept = both).is_some());
}

/// Merges the ranges that touch or overlap. They are sorted by their starts.
pub fn join_ranges<T: Copy + Ord>(ranges: &mut Vec<Range<T>>) {
    join(ranges, |first, next| (next.start <= first.end).then(|| first.start..first.end.max(next.end)));
}

#[cfg(test)]
mod tests {
    #[test]
    fn ranges_that_touch_or_overlap_become_one() {
        let mut ranges = vec![0..2, 2..9, 3..4, 8..10, 11..12];
        super::join_ranges(&mut ranges);
        assert_eq!(ranges, [0..10, 11..12]);
    }
}
