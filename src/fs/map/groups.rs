//! How a file's extents are kept in rows.
//!
//! A few fit in the inode. More go into *groups*, each a row whose key is a *fence*: the group's extents end at or
//! before that offset, and start at or after the fence before. So the first row from an offset on is the one to look in.

use std::ops::Range;

use crate::fs::rows::{Extent, File, Inode};
use crate::meta::{MetaError, Row, Rows, Table};
use crate::runs;
use crate::step::Step;

const MAX_IN_INODE: usize = 4;
const MAX_IN_GROUP: usize = 48;
const LAST_FENCE: u64 = u64::MAX;
/// Every offset of a file.
pub const WHOLE: Range<u64> = 0..u64::MAX;

/// Visits the groups from the first whose fence is at least `from`, until `visit` is done.
fn visit_groups(
    rows: &Rows,
    inode: Inode,
    from: u64,
    mut visit: impl FnMut(u64, Vec<Extent>) -> Step,
) -> Result<(), MetaError> {
    let prefix = inode.key(Table::Extents);
    let mut previous_fence = 0;
    for row in rows.scan_from(&prefix, &prefix.clone().number(from))? {
        let (key, bytes) = row?;
        let ([_, fence], _) = key.parse()?;
        let group = Vec::<Extent>::decode(&bytes)?;
        if group.iter().any(|extent| extent.offset < previous_fence || extent.range().end > fence) {
            return Err(MetaError::Malformed(Vec::<Extent>::WHAT));
        }
        if visit(fence, group) == Step::Done {
            break;
        }
        previous_fence = fence;
    }
    Ok(())
}

/// The stored parts of `range`, in order: all of them, or the first `limit`.
pub(super) fn extents_in(
    rows: &Rows,
    inode: Inode,
    file: &File,
    range: &Range<u64>,
    limit: usize,
) -> Result<Vec<Extent>, MetaError> {
    let mut found = Vec::new();
    match &file.extents {
        Some(extents) => found.extend(extents.iter().filter_map(|extent| extent.within(range))),
        None => visit_groups(rows, inode, range.start.saturating_add(1), |fence, group| {
            found.extend(group.iter().filter_map(|extent| extent.within(range)));
            Step::more_if(fence < range.end && found.len() < limit)
        })?,
    }
    found.truncate(limit);
    Ok(found)
}

/// Neighbouring groups of a file's extents, or those in its inode, loaded to be looked at or changed.
#[derive(Default)]
pub(super) struct Groups {
    fences: Vec<u64>,
    extents: Vec<Extent>,
    /// The file has no other extents in this range.
    covered: Range<u64>,
}

impl Groups {
    /// The whole groups around `range`.
    pub fn around(rows: &Rows, inode: Inode, file: &File, range: &Range<u64>) -> Result<Groups, MetaError> {
        Ok(Groups::around_few(rows, inode, file, range, usize::MAX)?.expect("there is no limit"))
    }

    /// Likewise, or `None` if the range has more than `limit` extents.
    pub fn around_few(
        rows: &Rows,
        inode: Inode,
        file: &File,
        range: &Range<u64>,
        limit: usize,
    ) -> Result<Option<Groups>, MetaError> {
        let mut extents = file.extents.clone().unwrap_or_default();
        let mut fences = Vec::new();
        let mut count = 0;
        if file.extents.is_none() {
            visit_groups(rows, inode, range.start, |fence, mut group| {
                count += group.iter().filter(|extent| extent.within(range).is_some()).count();
                fences.push(fence);
                extents.append(&mut group);
                Step::more_if(fence < range.end && count <= limit)
            })?;
        }
        let end = fences.last().copied().filter(|&fence| fence >= range.end).unwrap_or(LAST_FENCE);
        Ok((count <= limit).then_some(Groups { fences, extents, covered: range.start..end }))
    }

    pub fn cover(&self, range: &Range<u64>) -> bool {
        self.covered.start <= range.start && range.end <= self.covered.end
    }

    /// The stored parts of `range`, in order.
    pub fn within(&self, range: Range<u64>) -> impl Iterator<Item = Extent> {
        let first = self.extents.partition_point(|extent| extent.range().end <= range.start);
        self.extents[first..].iter().map_while(move |extent| extent.within(&range))
    }

    /// What the extents become with nothing but `new` in `cuts`.
    fn spliced(&self, cuts: &[Range<u64>], new: &[Extent]) -> Vec<Extent> {
        let mut extents: Vec<Extent> = runs::gaps(cuts).flat_map(|kept| self.within(kept)).collect();
        extents.extend(new);
        extents.sort_by_key(|extent| extent.offset);
        runs::join(&mut extents, Extent::joined);
        extents
    }

    /// Takes out what lies in `cuts`, and enters `new` there. The cuts are in order. The caller stores the inode, and
    /// releases or saves the extents that this returns.
    pub fn splice(
        self,
        rows: &mut Rows,
        inode: Inode,
        file: &mut File,
        cuts: &[Range<u64>],
        new: &[Extent],
    ) -> Result<Vec<Extent>, MetaError> {
        assert!(cuts.iter().all(|cut| self.cover(cut)), "an extent outside these groups would be left in the cut");
        let released: Vec<Extent> = cuts.iter().flat_map(|cut| self.within(cut.clone())).collect();
        if released.is_empty() && new.is_empty() {
            return Ok(released);
        }
        let bytes = |extents: &[Extent]| extents.iter().map(|extent| extent.len).sum::<u64>();
        file.held_bytes = (file.held_bytes + bytes(new)).saturating_sub(bytes(&released));

        let extents = self.spliced(cuts, new);
        // Inline rows from disk can overlap, and would give extents that do.
        if !extents.is_valid() {
            return Err(MetaError::Malformed("a file's pieces overlap"));
        }
        // These are known to be all of the file's extents only if they came from the inode, or if all others are cut.
        let fits_in_inode = extents.len() <= MAX_IN_INODE && (file.extents.is_some() || cuts == [WHOLE]);
        let is_written_again = |fence: u64| fence == self.covered.end && !fits_in_inode && !extents.is_empty();
        for &fence in self.fences.iter().filter(|&&fence| !is_written_again(fence)) {
            rows.delete(inode.key(Table::Extents).number(fence));
        }
        if fits_in_inode {
            file.extents = Some(extents);
        } else {
            file.extents = None;
            for (fence, group) in into_groups(&extents, self.covered.end) {
                rows.put(inode.key(Table::Extents).number(fence), &group.to_vec());
            }
        }
        Ok(released)
    }
}

/// Cuts `extents` into groups of about equal size, each with its fence.
fn into_groups(extents: &[Extent], last_fence: u64) -> impl Iterator<Item = (u64, &[Extent])> {
    let count = extents.len().div_ceil(MAX_IN_GROUP).max(1);
    extents.chunks(extents.len().div_ceil(count).max(1)).map(move |group| {
        let last = group.last().filter(|&last| Some(last) != extents.last());
        (last.map_or(last_fence, |last| last.range().end), group)
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::store::{Address, SegmentId};

    fn extent(range: Range<u64>, stored_at: u64) -> Extent {
        Extent::plain(
            range.start,
            range.end - range.start,
            Address { segment: SegmentId::default(), offset: stored_at },
        )
    }

    #[test]
    fn splicing_gives_each_byte_the_address_that_a_plain_array_does() {
        let mut rng = fastrand::Rng::with_seed(1);
        let mut groups = Groups { covered: WHOLE, ..Groups::default() };
        let mut addresses = [None; 60];
        for _ in 0..2000 {
            let start = rng.u64(..60);
            let cut = start..rng.u64(start + 1..=60.min(start + 9));
            // Few places, so that neighbours can often be joined.
            let stored_at = rng.bool().then(|| 100 * rng.u64(..3) + start);
            let new: Vec<Extent> = stored_at.map(|at| extent(cut.clone(), at)).into_iter().collect();
            groups.extents = groups.spliced(std::slice::from_ref(&cut), &new);
            cut.for_each(|at| addresses[at as usize] = stored_at.map(|first| first + at - start));

            for (at, address) in (0..).zip(addresses) {
                assert_eq!(groups.within(at..at + 1).next(), address.map(|address| extent(at..at + 1, address)));
            }
            assert!(groups.extents.is_valid());
            assert!(groups.extents.windows(2).all(|pair| pair[0].joined(&pair[1]).is_none()));
        }
    }

    #[test]
    fn extents_that_overlap_are_not_saved() {
        let mut file = File { size: 8, held_bytes: 0, extents: Some(Vec::new()) };
        let groups = Groups { covered: WHOLE, ..Groups::default() };
        let new = [extent(0..5, 0), extent(3..8, 100)];
        let result = groups.splice(&mut Rows::empty(), Inode(2), &mut file, &[WHOLE], &new);
        assert_eq!(result, Err(MetaError::Malformed("a file's pieces overlap")));
        assert_eq!(file.extents, Some(Vec::new()));
    }

    #[test]
    fn groups_are_bounded_and_lie_between_their_fences() {
        for count in [0, 1, 48, 49, 96, 97, 500] {
            let extents: Vec<Extent> = (0..count).map(|n| extent(3 * n..3 * n + 2, 0)).collect();
            let groups: Vec<(u64, &[Extent])> = into_groups(&extents, 9999).collect();
            assert!(groups.iter().flat_map(|(_, group)| *group).eq(&extents));
            let mut previous_fence = 0;
            for (fence, group) in groups {
                assert!(group.len() <= MAX_IN_GROUP && group.len() >= (count as usize).min(MAX_IN_GROUP / 2));
                assert!(group.iter().all(|extent| previous_fence <= extent.offset && extent.range().end <= fence));
                previous_fence = fence;
            }
            assert_eq!(previous_fence, if count == 0 { 0 } else { 9999 });
        }
    }
}
