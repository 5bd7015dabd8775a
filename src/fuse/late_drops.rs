//! Finds the writes that a drop of pages may have cheated.
//!
//! The kernel puts a write into its page before it sends it. If that page is dropped, a read can overtake the write and
//! cache the old bytes for good. A drop that ends before a change is answered cannot meet a write, since the change holds
//! the file's lock. Any other is late. It can have met the writes that arrive while it runs, and the first one after.

use std::collections::HashMap;
use std::ops::Range;
use std::sync::Weak;

use parking_lot::Mutex;

use super::file_ranges::{FileRanges, WHOLE_FILE};
use crate::fs::Inode;

#[derive(Default)]
pub(super) struct LateDrops {
    /// Each can be upgraded while its drop runs.
    drops: Mutex<HashMap<Inode, Vec<Weak<()>>>>,
    read_since: FileRanges,
}

impl LateDrops {
    pub fn watch(&self, inode: Inode, drop: Weak<()>) {
        let mut drops = self.drops.lock();
        let own = drops.entry(inode).or_default();
        own.retain(|drop| drop.strong_count() > 0);
        own.push(drop);
    }

    /// Comes before the bytes are fetched.
    pub fn note_read(&self, inode: Inode, range: Range<u64>) {
        let drops = self.drops.lock();
        if drops.contains_key(&inode) {
            self.read_since.add(inode, range);
        }
    }

    /// Asked when the bytes of `range` have been written, and before that is answered.
    pub fn may_have_cheated(&self, inode: Inode, range: Range<u64>) -> bool {
        let mut drops = self.drops.lock();
        let Some(own) = drops.get(&inode) else { return false };
        let was_read = self.read_since.first_in(inode, range).is_some();
        if own.iter().all(|drop| drop.strong_count() == 0) {
            drops.remove(&inode);
            self.read_since.remove(inode, WHOLE_FILE);
        }
        was_read
    }

    /// For an inode that the kernel may have let go of.
    pub fn forget_if(&self, inode: Inode, condition: impl FnOnce() -> bool) {
        let is_watched = self.drops.lock().contains_key(&inode);
        if is_watched && condition() {
            self.may_have_cheated(inode, 0..0);
        }
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use super::*;

    #[test]
    fn writes_to_what_has_been_read_are_suspect_until_the_first_after_the_drop() {
        let (late, file, running) = (LateDrops::default(), Inode(2), Arc::new(()));
        late.note_read(file, 0..10);
        late.watch(file, Arc::downgrade(&running));
        late.note_read(file, 10..20);
        assert_eq!([0..10, 15..16, 15..16].map(|range| late.may_have_cheated(file, range)), [false, true, true]);
        drop(running);
        assert_eq!([15..16, 15..16].map(|range| late.may_have_cheated(file, range)), [true, false]);
    }
}
