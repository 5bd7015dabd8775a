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
use std::sync::{Arc, Weak};
use std::time::Duration;

use parking_lot::Mutex;

use super::file_ranges::{FileRanges, WHOLE_FILE};
use crate::fs::Inode;

/// Each is running while its `Weak` can be upgraded.
#[derive(Clone, Default)]
struct Tasks(Vec<Weak<()>>);

impl Tasks {
    fn add(&mut self, task: Weak<()>) {
        self.0.retain(|task| task.strong_count() > 0);
        self.0.push(task);
    }

    fn have_ended(&self) -> bool {
        self.0.iter().all(|task| task.strong_count() == 0)
    }
}

#[derive(Default)]
struct Watch {
    drops: Tasks,
    write_backs: Tasks,
}

#[derive(Default)]
pub struct LateDrops {
    /// This lock comes before those of the ranges below, which are noted only for watched files, since their last write.
    watched: Mutex<HashMap<Inode, Watch>>,
    read_since: FileRanges,
    written_back_since: FileRanges,
}

impl LateDrops {
    pub fn watch(&self, inode: Inode, drop: Weak<()>) {
        self.watched.lock().entry(inode).or_default().drops.add(drop);
    }

    /// Comes before the bytes are fetched.
    pub fn note_read(&self, inode: Inode, range: Range<u64>) {
        let watched = self.watched.lock();
        if watched.contains_key(&inode) {
            self.read_since.add(inode, range);
        }
    }

    /// Runs `write_back`, which stores the kernel's pages of `range`.
    pub fn write_back<T>(&self, inode: Inode, range: Range<u64>, write_back: impl FnOnce() -> T) -> T {
        let _running = self.watched.lock().get_mut(&inode).map(|watch| {
            let running = Arc::new(());
            watch.write_backs.add(Arc::downgrade(&running));
            self.written_back_since.add(inode, range);
            running
        });
        write_back()
    }

    /// Asked when the bytes of `range` have been written.
    pub fn may_have_cheated(&self, inode: Inode, range: Range<u64>) -> bool {
        self.read_since.first_in(inode, range).is_some()
    }

    /// Asked when the pages of a write that may have been cheated have been dropped again. It waits for the write-backs
    /// that are under way, so that the pool then shows whether one has.
    pub fn may_have_undone(&self, inode: Inode, range: Range<u64>) -> bool {
        if self.written_back_since.first_in(inode, range).is_none() {
            return false;
        }
        let write_backs = self.watched.lock().get(&inode).map(|watch| watch.write_backs.clone()).unwrap_or_default();
        while !write_backs.have_ended() {
            std::thread::sleep(Duration::from_millis(1));
        }
        true
    }

    /// For just before a write is answered, or a file without writers. The next write has not begun then, so nothing that
    /// has happened so far can cheat it. The watch ends if the drops have.
    pub fn settle_if(&self, inode: Inode, condition: impl FnOnce() -> bool) {
        let mut watched = self.watched.lock();
        if let Some(watch) = watched.get(&inode).filter(|_| condition()) {
            if watch.drops.have_ended() {
                watched.remove(&inode);
            }
            self.read_since.remove(inode, WHOLE_FILE);
            self.written_back_since.remove(inode, WHOLE_FILE);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn writes_to_what_has_just_been_read_are_suspect_until_the_first_after_the_drop() {
        let late = LateDrops::default();
        let file = Inode(2);
        let running = Arc::new(());
        late.note_read(file, 0..10);
        late.watch(file, Arc::downgrade(&running));
        let write = |range: Range<u64>| {
            let fate = (late.may_have_cheated(file, range.clone()), late.may_have_undone(file, range));
            late.settle_if(file, || true);
            fate
        };
        let overtaken_write = |range| {
            late.note_read(file, 10..20);
            late.write_back(file, 15..20, || ());
            write(range)
        };
        assert_eq!([0..10, 10..11, 15..16].map(overtaken_write), [(false, false), (true, false), (true, true)]);
        assert_eq!(write(15..16), (false, false));
        drop(running);
        assert_eq!([15..16, 15..16].map(overtaken_write), [(true, true), (false, false)]);
    }
}
