//! Finds the writes that a drop of pages may have *cheated*: left with the old bytes in the cache.
//!
//! The kernel puts a write into its page before it sends it. If that page is dropped, a read can overtake the write and
//! cache the old bytes for good. A drop that ends before a change is answered cannot meet a write, since the change
//! holds the file's lock. Any other is late. It can have met the writes that arrive while it runs, and the first one
//! after.
//!
//! Dropping such a write's pages again mends that, unless the old bytes have been stored to, and so written back.

use std::collections::HashMap;
use std::ops::Range;
use std::sync::Weak;

use parking_lot::Mutex;

use super::file_ranges::{FileRanges, WHOLE_FILE};
use crate::fs::Inode;

#[derive(Default)]
pub struct LateDrops {
    /// The watched files, each with its late drops. A drop is running while its `Weak` can be upgraded. This lock comes
    /// before those of the ranges below, which are noted only for watched files.
    drops: Mutex<HashMap<Inode, Vec<Weak<()>>>>,
    read_since: FileRanges,
    written_back_since: FileRanges,
}

impl LateDrops {
    pub fn watch(&self, inode: Inode, drop: Weak<()>) {
        let mut drops = self.drops.lock();
        let own = drops.entry(inode).or_default();
        own.retain(|drop| drop.strong_count() > 0);
        own.push(drop);
    }

    fn note(&self, ranges: &FileRanges, inode: Inode, range: Range<u64>) {
        let drops = self.drops.lock();
        if drops.contains_key(&inode) {
            ranges.add(inode, range);
        }
    }

    /// Comes before the bytes are fetched.
    pub fn note_read(&self, inode: Inode, range: Range<u64>) {
        self.note(&self.read_since, inode, range);
    }

    /// Comes before the bytes are written.
    pub fn note_written_back(&self, inode: Inode, range: Range<u64>) {
        self.note(&self.written_back_since, inode, range);
    }

    /// Asked when the bytes of `range` have been written.
    pub fn may_have_cheated(&self, inode: Inode, range: Range<u64>) -> bool {
        self.read_since.first_in(inode, range).is_some()
    }

    /// Asked when the pages of a write that may have been cheated have been dropped again.
    pub fn may_have_undone(&self, inode: Inode, range: Range<u64>) -> bool {
        self.written_back_since.first_in(inode, range).is_some()
    }

    /// Ends the watch if the drops have ended. That is for just before a write is answered, or an inode that has gone.
    pub fn settle_if(&self, inode: Inode, condition: impl FnOnce() -> bool) {
        let mut drops = self.drops.lock();
        if drops.get(&inode).is_some_and(|own| own.iter().all(|drop| drop.strong_count() == 0)) && condition() {
            drops.remove(&inode);
            self.read_since.remove(inode, WHOLE_FILE);
            self.written_back_since.remove(inode, WHOLE_FILE);
        }
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use super::*;

    #[test]
    fn writes_to_what_has_been_read_are_suspect_until_the_first_after_the_drop() {
        let late = LateDrops::default();
        let file = Inode(2);
        let running = Arc::new(());
        late.note_read(file, 0..10);
        late.watch(file, Arc::downgrade(&running));
        late.note_read(file, 10..20);
        late.note_written_back(file, 15..20);
        let write = |range: Range<u64>| {
            let fate = (late.may_have_cheated(file, range.clone()), late.may_have_undone(file, range));
            late.settle_if(file, || true);
            fate
        };
        assert_eq!([0..10, 10..11, 15..16].map(write), [(false, false), (true, false), (true, true)]);
        drop(running);
        assert_eq!([15..16, 15..16].map(write), [(true, true), (false, false)]);
    }
}
