//! A stripe's list of owners, which leads from stored bytes back to the files that use them.

use std::cmp::Reverse;
use std::ops::Range;

use serde::{Deserialize, Serialize};

use crate::meta::{LEAST_PIECE_BYTES, Row};
use crate::runs;

/// The most owners that the mover gives a stripe: as many as the tiniest pieces give the largest one.
const MAX_MOVED_OWNERS: u64 = 20_480;

/// A range of a file that was stored at a range of a stripe. The file may have moved on since. Owners overlap in the
/// stripe where a clone shares bytes.
///
/// The two ranges have one length, since in a compressed stripe the offsets are those of its unpacked bytes.
/// Whatever relies on that is a method here.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Owner {
    pub inode: u64,
    pub file_offset: u64,
    pub stripe_offset: u64,
    pub len: u64,
}

impl Row for Owner {
    const WHAT: &'static str = "a stripe's owner";
}

impl Owner {
    pub fn in_file(&self) -> Range<u64> {
        self.file_offset..self.file_offset + self.len
    }

    pub fn in_stripe(&self) -> Range<u64> {
        self.stripe_offset..self.stripe_offset + self.len
    }

    /// The part that lies in `range` of the file.
    pub fn within_file(&self, range: &Range<u64>) -> Option<Owner> {
        self.part(self.file_offset, range)
    }

    /// The part that lies in `range` of the stripe.
    pub fn within_stripe(&self, range: &Range<u64>) -> Option<Owner> {
        self.part(self.stripe_offset, range)
    }

    /// `range` is counted so that this owner begins at `origin`.
    fn part(&self, origin: u64, range: &Range<u64>) -> Option<Owner> {
        let start = range.start.saturating_sub(origin);
        let end = range.end.saturating_sub(origin).min(self.len);
        (start < end).then(|| Owner {
            inode: self.inode,
            file_offset: self.file_offset + start,
            stripe_offset: self.stripe_offset + start,
            len: end - start,
        })
    }

    /// The two as one, if `next` continues this both in the file and in the stripe.
    pub fn joined(&self, next: &Owner) -> Option<Owner> {
        let continues = next.inode == self.inode
            && next.file_offset == self.in_file().end
            && next.stripe_offset == self.in_stripe().end;
        continues.then(|| Owner { len: self.len + next.len, ..*self })
    }

    /// The two as one, if `next` begins inside this one's range of the same file. Both must be live, and in one
    /// version of the file: two versions of a range can lie in one stripe.
    pub fn merged(&self, next: &Owner) -> Option<Owner> {
        let overlaps = next.inode == self.inode && self.in_file().contains(&next.file_offset);
        overlaps.then(|| Owner { len: self.len.max(next.in_file().end - self.file_offset), ..*self })
    }
}

/// The shortest list that covers `owners`, by file and offset. A file and its snapshots can use the same bytes, and need
/// only one entry for them.
pub fn without_repeats(mut owners: Vec<Owner>) -> Vec<Owner> {
    let shift = |owner: &Owner| owner.stripe_offset.wrapping_sub(owner.file_offset);
    owners.sort_unstable_by_key(|owner| (owner.inode, shift(owner), owner.file_offset));
    runs::join(&mut owners, |first, next| first.merged(next).filter(|_| shift(first) == shift(next)));
    owners.sort_by_key(|owner| (owner.inode, owner.file_offset));
    owners
}

/// How much of a stripe is in use.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Coverage {
    /// A byte counts once, however many own it.
    pub live_bytes: u64,
    /// Whether some byte has several owners.
    pub is_shared: bool,
}

pub fn coverage(owners: &[Owner]) -> Coverage {
    let mut ranges: Vec<Range<u64>> = owners.iter().map(Owner::in_stripe).collect();
    ranges.sort_unstable_by_key(|range| range.start);
    runs::join_ranges(&mut ranges);
    let live_bytes: u64 = ranges.iter().map(|range| range.end - range.start).sum();
    let owned_bytes: u64 = owners.iter().map(|owner| owner.len).sum();
    Coverage { live_bytes, is_shared: owned_bytes > live_bytes }
}

/// Bytes of a stripe whose owners overlap. They are moved as one, so that clones stay shared.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Cluster {
    /// The first of its owners, stretched over all of it.
    pub span: Owner,
    pub owners: u64,
}

impl Cluster {
    /// The least that `part` of it takes in a new stripe of `stripe_bytes`. One that is tiny or has many owners is padded, to
    /// bound that stripe's row.
    pub fn least_room_bytes(&self, part: &Owner, stripe_bytes: u64) -> u64 {
        let of_whole = LEAST_PIECE_BYTES.max(self.owners * stripe_bytes / MAX_MOVED_OWNERS);
        (u128::from(of_whole) * u128::from(part.len)).div_ceil(self.span.len.max(1).into()) as u64
    }
}

/// In the stripe's order.
pub fn clusters(owners: &[Owner]) -> Vec<Cluster> {
    let mut found: Vec<Cluster> = owners.iter().map(|&span| Cluster { span, owners: 1 }).collect();
    found.sort_unstable_by_key(|Cluster { span, .. }| (span.stripe_offset, Reverse(span.len), span.inode));
    runs::join(&mut found, |first, next| {
        let len = first.span.len.max(next.span.in_stripe().end - first.span.stripe_offset);
        let overlaps = next.span.stripe_offset < first.span.in_stripe().end;
        overlaps.then(|| Cluster { span: Owner { len, ..first.span }, owners: first.owners + next.owners })
    });
    found
}

#[cfg(test)]
mod tests {
    use super::*;

    fn owner(inode: u64, in_stripe: Range<u64>) -> Owner {
        Owner { inode, file_offset: 0, stripe_offset: in_stripe.start, len: in_stripe.end - in_stripe.start }
    }

    #[test]
    fn a_part_is_the_same_whether_it_is_cut_by_the_file_or_by_the_stripe() {
        let whole = Owner { inode: 2, file_offset: 100, stripe_offset: 10, len: 50 };
        let part = Owner { inode: 2, file_offset: 140, stripe_offset: 50, len: 10 };
        assert_eq!(whole.within_file(&(140..u64::MAX)), Some(part));
        assert_eq!(whole.within_stripe(&(50..99)), Some(part));
        assert_eq!(whole.within_stripe(&(0..50)).unwrap().joined(&part), Some(whole));
        assert_eq!(whole.merged(&part), Some(whole));
        assert_eq!(whole.within_file(&(0..100)), None);
        assert_eq!(whole.within_stripe(&(60..99)), None);
    }

    #[test]
    fn a_shared_byte_is_counted_once() {
        assert_eq!(coverage(&[owner(2, 10..20), owner(3, 0..10)]), Coverage { live_bytes: 20, is_shared: false });
        assert_eq!(coverage(&[owner(2, 9..20), owner(3, 0..10)]), Coverage { live_bytes: 20, is_shared: true });
    }

    #[test]
    fn owners_that_overlap_are_one_cluster_and_those_that_only_touch_are_not() {
        let found = clusters(&[owner(4, 30..40), owner(3, 5..30), owner(2, 0..10), owner(5, 6..7)]);
        assert_eq!(
            found,
            [Cluster { span: owner(2, 0..30), owners: 3 }, Cluster { span: owner(4, 30..40), owners: 1 }]
        );
    }
}
