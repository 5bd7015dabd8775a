//! One version of all the pages. It serves each from memory while it is staged, and then from any member whose copy
//! matches its checksum.

use std::collections::BTreeSet;
use std::io;
use std::sync::Arc;

use bytes::Bytes;
use parking_lot::Mutex;

use super::blocks::{PAGES, SUMS, read_blocks};
use super::checksum_tree::{self, Blocks, ChecksumTree, FANOUT, PAGE_BYTES};
use crate::disk::{self, Buffer, Route};
use crate::meta::error::MetaError;
use crate::pool::{FileName, MemberHandle, MemberId, Pool};

pub struct Mirror {
    pool: Arc<Pool>,
    /// Guards the checksum tree, with its cache and its staged nodes. Held while a node is read from disk, and
    /// while either lock below is taken.
    tree: Mutex<ChecksumTree>,
    /// Guards the pages that no commit record has published yet.
    staged_pages: Mutex<Blocks>,
    /// Guards the reports of bad copies. A reader does not heal what it finds, because a commit may be writing a newer
    /// page to the same place. That is left to somebody who holds the commit state's lock.
    reports: Mutex<BTreeSet<BadCopyReport>>,
}

/// A reader has met a bad copy of a page under `leaf`, or of a node on the way to it.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct BadCopyReport {
    pub leaf: u64,
    pub member: MemberId,
}

/// What a commit has to write, and what its record has to say of it.
pub struct StagedBlocks {
    pub pages: Blocks,
    pub nodes: Blocks,
    pub root: u64,
    pub page_count: u64,
}

/// One leaf of the checksum tree: all that is needed to verify the pages under it.
pub struct Leaf {
    /// The leaf and the nodes above it, each with its block's number.
    pub nodes: Vec<(u64, Bytes)>,
    /// Each page's number with its checksum, in order.
    pub pages: Vec<(u64, u64)>,
    /// Those of the pages that are staged.
    pub staged: Blocks,
}

impl Mirror {
    pub fn new(pool: Arc<Pool>, root: u64, page_count: u64) -> Arc<Mirror> {
        let tree = Mutex::new(ChecksumTree::new(root, page_count));
        Arc::new(Mirror { pool, tree, staged_pages: Mutex::default(), reports: Mutex::default() })
    }

    /// A page that was never written reads as zeros.
    pub fn read_page(&self, number: u64, out: &mut [u8]) -> Result<(), MetaError> {
        if let Some(page) = self.staged_pages.lock().get(&number) {
            out.copy_from_slice(page);
            return Ok(());
        }
        let leaf = number / FANOUT;
        let node = self.tree.lock().leaf(leaf, &self.loader(leaf))?;
        let pointer = checksum_tree::entry(&node, number);
        if pointer == 0 {
            out.fill(0);
            return Ok(());
        }
        self.read_verified(PAGES, number, pointer, leaf, out)
    }

    /// Loads nodes from any member. Bad copies are reported under `leaf`.
    fn loader(&self, leaf: u64) -> impl Fn(u64, u64) -> Result<Bytes, MetaError> {
        move |block, pointer| {
            let mut node = vec![0; PAGE_BYTES];
            self.read_verified(SUMS, block, pointer, leaf, &mut node)?;
            Ok(node.into())
        }
    }

    /// Tries one member after another, and does not wait long for any while there are more to try.
    fn read_verified(
        &self,
        file: FileName,
        block: u64,
        pointer: u64,
        leaf: u64,
        out: &mut [u8],
    ) -> Result<(), MetaError> {
        let mut handles = self.pool.readable_handles();
        handles.sort_by_cached_key(|handle| (handle.is_slow(), !handle.is_online()));
        let mut late = Vec::new();
        for handle in handles {
            if handle.read_now(file, out, block * PAGE_BYTES as u64) && checksum_tree::matches(out, pointer) {
                return Ok(());
            }
            let task = read_blocks(&handle, file, block, 1, Route::Cached);
            let Some(copy) = task.wait_until(self.pool.slow_read_deadline()) else {
                late.push(task);
                continue;
            };
            if let Some(copy) = self.verify_or_report(&handle, copy, pointer, leaf) {
                out.copy_from_slice(&copy);
                return Ok(());
            }
        }
        for task in late {
            if let Some(copy) = self.verify_or_report(&task.handle, task.wait(), pointer, leaf) {
                out.copy_from_slice(&copy);
                return Ok(());
            }
        }
        Err(MetaError::Unreadable)
    }

    /// The copy, if it matches `pointer`.
    fn verify_or_report(
        &self,
        handle: &MemberHandle,
        copy: io::Result<Buffer>,
        pointer: u64,
        leaf: u64,
    ) -> Option<Buffer> {
        match copy {
            Ok(copy) if checksum_tree::matches(&copy, pointer) => return Some(copy),
            Err(error) if disk::is_shortage(&error) => return None,
            _ => {}
        }
        // A member that is not online is allowed to be behind.
        if handle.is_online() {
            self.reports.lock().insert(BadCopyReport { leaf, member: handle.id() });
        }
        None
    }

    /// The bad copies that readers have met since the last call.
    pub fn take_reports(&self) -> BTreeSet<BadCopyReport> {
        std::mem::take(&mut *self.reports.lock())
    }

    /// Takes a transaction's pages. The file is now `end` pages long.
    pub fn stage(&self, written: &Blocks, end: u64) -> Result<(), MetaError> {
        self.tree.lock().update(written, end, &self.loader(0))?;
        *self.staged_pages.lock() = written.clone();
        Ok(())
    }

    pub fn staged(&self) -> StagedBlocks {
        let tree = self.tree.lock();
        StagedBlocks {
            pages: self.staged_pages.lock().clone(),
            nodes: tree.staged().clone(),
            root: tree.root(),
            page_count: tree.page_count(),
        }
    }

    /// The staged blocks are on the members, and are read from there from now on.
    pub fn mark_published(&self) {
        self.tree.lock().mark_published();
        self.staged_pages.lock().clear();
    }

    /// `None` past the last leaf.
    pub fn leaf_pointer(&self, index: u64) -> Result<Option<u64>, MetaError> {
        let mut tree = self.tree.lock();
        if index * FANOUT >= tree.page_count() {
            return Ok(None);
        }
        tree.leaf_pointer(index, &self.loader(index)).map(Some)
    }

    /// `None` past the last leaf.
    pub fn leaf(&self, index: u64) -> Result<Option<Leaf>, MetaError> {
        let mut tree = self.tree.lock();
        let numbers = index * FANOUT..((index + 1) * FANOUT).min(tree.page_count());
        if numbers.is_empty() {
            return Ok(None);
        }
        let load = self.loader(index);
        let node = tree.leaf(index, &load)?;
        let pointers = numbers.clone().map(|number| (number, checksum_tree::entry(&node, number)));
        let pages = pointers.filter(|&(_, pointer)| pointer != 0).collect();
        let staged = self.staged_pages.lock().range(numbers).map(|(&number, page)| (number, page.clone())).collect();
        Ok(Some(Leaf { nodes: tree.path(index, &load)?, pages, staged }))
    }
}
