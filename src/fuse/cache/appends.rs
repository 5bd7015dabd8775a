//! Keeps a file's new size from the kernel while a direct write goes on where its last page ended.
//!
//! A reader can cache that page, padded with zeros, just before the write is made. The kernel drops it only after the
//! answer. If it heard of the new size sooner, it would serve the padding as data, and could write it back.

use std::collections::HashMap;
use std::ops::Range;
use std::sync::Arc;

use parking_lot::Mutex;

use crate::fs::Inode;

/// A file that has had such a write. It has one at a time, since the kernel locks it for a write that extends it.
struct Appended {
    size_before: Option<u64>,
    /// Whether the kernel may have read any of it into its cache since the last one.
    was_read: bool,
}

#[derive(Clone, Default)]
pub struct DirectAppends(Arc<Mutex<HashMap<Inode, Appended>>>);

/// Is kept from before the write until its page has been dropped.
pub struct DirectAppend {
    all: DirectAppends,
    inode: Inode,
    page: Range<u64>,
}

impl DirectAppend {
    /// Ask once, after the write. The kernel has dropped the page before it, so only a read can have brought it back.
    pub fn page_to_drop(&self) -> Option<Range<u64>> {
        let was_read = self.all.0.lock().get_mut(&self.inode).is_none_or(|file| std::mem::take(&mut file.was_read));
        was_read.then(|| self.page.clone())
    }
}

impl Drop for DirectAppend {
    fn drop(&mut self) {
        self.all.0.lock().entry(self.inode).and_modify(|file| file.size_before = None);
    }
}

impl DirectAppends {
    /// `None` unless writing `range` to a file of `size` puts bytes in the padding of its last page.
    pub fn begin(&self, inode: Inode, size: u64, range: &Range<u64>) -> Option<DirectAppend> {
        let page_bytes = rustix::param::page_size() as u64;
        let page = size - size % page_bytes..size.checked_next_multiple_of(page_bytes)?;
        if range.start.max(size) >= range.end.min(page.end) {
            return None;
        }
        self.0.lock().entry(inode).or_insert(Appended { size_before: None, was_read: true }).size_before = Some(size);
        Some(DirectAppend { all: self.clone(), inode, page })
    }

    /// Comes before the bytes are fetched.
    pub fn note_cached_read(&self, inode: Inode) {
        self.0.lock().entry(inode).and_modify(|file| file.was_read = true);
    }

    /// Ask after the file's size has been read.
    pub fn size_before(&self, inode: Inode) -> Option<u64> {
        self.0.lock().get(&inode)?.size_before
    }

    pub fn forget_if(&self, inode: Inode, is_gone: impl Fn() -> bool) {
        let mut files = self.0.lock();
        if files.contains_key(&inode) && is_gone() {
            files.remove(&inode);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_write_into_the_padding_holds_the_size_back() {
        let (appends, inode, page) = (DirectAppends::default(), Inode(2), rustix::param::page_size() as u64);
        for (size, range, is_held) in [
            (page + 10, page + 10..page + 11, true),
            (page + 10, 0..3 * page, true),
            (page + 10, 2 * page - 1..2 * page, true),
            (page + 10, 0..page + 10, false),
            (page + 10, 2 * page..3 * page, false),
            (page, page..page + 10, false),
            (0, 0..10, false),
        ] {
            let append = appends.begin(inode, size, &range);
            assert_eq!(appends.size_before(inode), is_held.then_some(size), "{range:?} of {size}");
            assert_eq!(append.map(|append| append.page.clone()), is_held.then_some(page..2 * page));
            assert_eq!(appends.size_before(inode), None);
        }
    }

    #[test]
    fn the_page_is_dropped_the_first_time_and_after_each_read() {
        let (appends, inode) = (DirectAppends::default(), Inode(2));
        for (is_read, drops) in [(false, true), (false, false), (true, true), (false, false)] {
            if is_read {
                appends.note_cached_read(inode);
            }
            assert_eq!(appends.begin(inode, 1, &(1..2)).unwrap().page_to_drop().is_some(), drops);
        }
    }
}
