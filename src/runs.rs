//! Joins neighbouring ranges and finds the gaps between them, wherever a layer keeps a sorted list.

use std::ops::Range;

/// Merges each item into the one before it, wherever `joined` gives the two as one.
pub fn join<T>(items: &mut Vec<T>, joined: impl Fn(&T, &T) -> Option<T>) {
    items.dedup_by(|next, kept| joined(kept, next).map(|both| *kept = both).is_some());
}

/// Merges the ranges that touch or overlap. They are sorted by their starts.
pub fn join_ranges<T: Copy + Ord>(ranges: &mut Vec<Range<T>>) {
    join(ranges, |first, next| (next.start <= first.end).then(|| first.start..first.end.max(next.end)));
}

/// All that lies before, between and after `ranges`, which are sorted and do not overlap.
pub fn gaps(ranges: &[Range<u64>]) -> impl Iterator<Item = Range<u64>> {
    let starts = [0].into_iter().chain(ranges.iter().map(|range| range.end));
    let ends = ranges.iter().map(|range| range.start).chain([u64::MAX]);
    starts.zip(ends).map(|(start, end)| start..end).filter(|gap| !gap.is_empty())
}

/// The parts of `ranges` that none of `cuts` covers. Each list is sorted, and has no overlaps.
pub fn subtract(ranges: &[Range<u64>], cuts: &[Range<u64>]) -> Vec<Range<u64>> {
    let outside = |range: &Range<u64>| {
        let near = &cuts[cuts.partition_point(|cut| cut.end <= range.start)..];
        let near = &near[..near.partition_point(|cut| cut.start < range.end)];
        let Range { start, end } = *range;
        gaps(near).map(move |gap| gap.start.max(start)..gap.end.min(end))
    };
    ranges.iter().flat_map(outside).filter(|part| !part.is_empty()).collect()
}

#[cfg(test)]
mod tests {
    #[test]
    fn gaps_are_never_empty_and_reach_to_both_ends() {
        assert!(super::gaps(&[2..3, 3..5, 7..9]).eq([0..2, 5..7, 9..u64::MAX]));
        assert_eq!(super::gaps(&[0..1, 1..u64::MAX]).next(), None);
    }

    #[test]
    fn subtracting_leaves_what_no_cut_covers() {
        assert_eq!(super::subtract(&[0..10, 12..14, 20..30], &[2..3, 9..21, 30..40]), [0..2, 3..9, 21..30]);
    }

    #[test]
    fn ranges_that_touch_or_overlap_become_one() {
        let mut ranges = vec![0..2, 2..9, 3..4, 8..10, 11..12];
        super::join_ranges(&mut ranges);
        assert_eq!(ranges, [0..10, 11..12]);
    }
}
