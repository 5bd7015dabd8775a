//! Where the kernel's cache may have bytes that the pool lacks. There are two kinds:
//!
//! - *Hidden*: a hole that the kernel has read, and that a program may have stored to since. See [`HiddenData`].
//! - *Refused*: a mapped page that the kernel wrote back and the pool could not take. The kernel takes it for clean and
//!   never offers it again, so it may have the only copy.
//!
//! Each method is one thing that can happen to a file's bytes. The two kinds have a lock each, never held together.

use std::collections::HashMap;
use std::ops::Range;

use parking_lot::Mutex;

use super::file_ranges::{FileRanges, WHOLE_FILE};
use super::hidden::HiddenData;
use crate::fs::{Inode, Seek};

pub struct UnstoredBytes {
    hidden: HiddenData,
    refused: FileRanges,
    /// How often each file has had pages refused. This lock is taken last.
    refusals: Mutex<HashMap<Inode, u64>>,
}

impl UnstoredBytes {
    pub fn new(page_bytes: u64) -> UnstoredBytes {
        UnstoredBytes {
            hidden: HiddenData::new(page_bytes),
            refused: FileRanges::default(),
            refusals: Mutex::default(),
        }
    }

    /// The kernel has read `range`, which begins with a hole.
    pub fn note_cached_hole(&self, inode: Inode, range: Range<u64>) {
        self.hidden.ranges.add(inode, range);
    }

    /// The pool could not take these pages.
    pub fn note_refused(&self, inode: Inode, range: Range<u64>) {
        *self.refusals.lock().entry(inode).or_default() += 1;
        self.refused.add(inode, range);
    }

    /// After a write or a truncation: the pool has these bytes as the kernel has them, or the kernel has given them up.
    pub fn note_settled(&self, inode: Inode, range: Range<u64>) {
        self.hidden.ranges.remove(inode, range.clone());
        self.refused.remove(inode, range);
    }

    /// A copy has replaced all of `range`. What was hidden stays so, since holes may have been copied.
    pub fn note_copied(&self, inode: Inode, range: Range<u64>) {
        self.refused.remove(inode, range);
    }

    /// Runs `drop_pages` on files that may be mapped. A page can be refused behind the drop, and then they stay refused.
    pub fn drop_pages(&self, files: &[Inode], drop_pages: impl FnOnce()) {
        let refusals = |inode: &Inode| self.refusals.lock().get(inode).copied();
        let before: Vec<Option<u64>> = files.iter().map(refusals).collect();
        drop_pages();
        for (inode, before) in files.iter().zip(before) {
            self.refused.clear_if(*inode, || refusals(inode) == before);
        }
    }

    /// The kernel has been made to drop all the pages of a file that has no writer.
    pub fn note_pages_dropped(&self, inode: Inode) {
        self.refused.remove(inode, WHOLE_FILE);
    }

    /// Runs `punch`, which makes `range` a hole, and which can fail half way.
    pub fn punch<T, E>(&self, inode: Inode, range: &Range<u64>, punch: impl FnOnce() -> Result<T, E>) -> Result<T, E> {
        self.hidden.add_edges(inode, range);
        let punched = punch()?;
        self.hidden.punch(inode, range);
        self.refused.remove(inode, range.clone());
        Ok(punched)
    }

    /// Forgets a file that the kernel has let go of. `is_gone` is asked under the lock, so that nothing can be added
    /// between the answer and the removal.
    pub fn forget_if(&self, inode: Inode, is_gone: impl Fn() -> bool) {
        self.hidden.ranges.clear_if(inode, &is_gone);
        self.refused.clear_if(inode, &is_gone);
        let mut refusals = self.refusals.lock();
        if refusals.contains_key(&inode) && is_gone() {
            refusals.remove(&inode);
        }
    }

    pub fn has_refused(&self, inode: Inode) -> bool {
        self.refused.has_any(inode)
    }

    pub fn hidden_bytes(&self, inode: Inode) -> u64 {
        self.hidden.ranges.bytes(inode)
    }

    /// See [`HiddenData::seek`].
    pub fn seek(
        &self,
        (inode, size): (Inode, u64),
        offset: u64,
        to: Seek,
        stored: impl Fn(u64, Seek) -> crate::fs::Result<u64>,
    ) -> crate::fs::Result<u64> {
        self.hidden.seek((inode, size), offset, to, stored)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_page_that_is_refused_during_a_drop_stays_refused() {
        let (unstored, inode) = (UnstoredBytes::new(4096), Inode(2));
        unstored.note_refused(inode, 0..1);
        unstored.drop_pages(&[inode], || unstored.note_refused(inode, 0..1));
        assert!(unstored.has_refused(inode));
        unstored.drop_pages(&[inode], || unstored.note_refused(Inode(3), 0..1));
        assert!(!unstored.has_refused(inode));
    }
}
