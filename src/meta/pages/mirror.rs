//! One version of all the pages. It serves each from memory while it is staged, and then from any member whose copy
//! matches its checksum.

use std::collections::BTreeSet;
use std::sync::Arc;

use bytes::Bytes;
use parking_lot::Mutex;

use super::checksum_tree::{Blocks, ChecksumTree};
use super::copies::{BadCopyReport, Block, Copies};
use super::format::{BlockFormat, PAGES, Place, Pointer};
use super::misses::with_lock;
use crate::meta::error::MetaError;
use crate::pool::Pool;
use crate::tuning::Tuning;

pub struct Mirror {
    format: BlockFormat,
    /// Guards the checksum tree, with its cache and its staged nodes. Held while the lock below is taken, and while
    /// staging reads a node from disk.
    tree: Mutex<ChecksumTree>,
    /// Guards the pages that no commit record has published yet, as they are to be stored.
    staged_pages: Mutex<Blocks>,
    copies: Arc<Copies>,
}

/// What a commit has to write, and what its record has to say of it.
pub struct StagedBlocks {
    pub pages: Blocks,
    pub nodes: Blocks,
    pub root: Pointer,
    pub page_count: u64,
}

/// One leaf of the checksum tree: all that is needed to verify the pages under it.
pub struct Leaf {
    /// The leaf and the nodes above it, each with its block's number.
    pub nodes: Vec<(u64, Bytes)>,
    /// Each page's number with its checksum, in order.
    pub pages: Vec<(u64, Pointer)>,
    /// Those of the pages that are staged.
    pub staged: Blocks,
}

impl Mirror {
    pub fn new(pool: Arc<Pool>, tuning: &Tuning, root: Pointer, page_count: u64) -> Arc<Mirror> {
        let format = BlockFormat::of(&pool);
        let tree = Mutex::new(ChecksumTree::new(format.clone(), root, page_count));
        Arc::new(Mirror { format, tree, staged_pages: Mutex::default(), copies: Copies::new(pool, tuning.run_pages) })
    }

    /// A page that was never written reads as zeros.
    pub fn read_page(&self, number: u64, out: &mut [u8]) -> Result<(), MetaError> {
        let leaf = number / self.format.fanout();
        let node = with_lock(|| self.tree.lock(), |tree| tree.leaf(leaf, &self.loader(leaf)))?;
        let place = Place { file: PAGES, number, pointer: self.format.entry(&node, number) };
        if place.pointer.is_null() {
            out.fill(0);
            return Ok(());
        }
        let staged = self.staged_pages.lock().get(&number).cloned();
        let stored = staged.map_or_else(|| self.copies.get(Block { place, leaf }), Ok)?;
        if self.format.try_open(&place, &stored, out) { Ok(()) } else { Err(MetaError::Unreadable) }
    }

    /// Loads nodes from any member. Bad copies are reported under `leaf`.
    fn loader(&self, leaf: u64) -> impl Fn(Place) -> Result<Bytes, MetaError> {
        // The tree caches it, and a slice would keep its whole run in memory.
        move |place| Ok(Bytes::copy_from_slice(&self.copies.get(Block { place, leaf })?))
    }

    /// Makes the next reads go to the members, and so find out whether any still has the page.
    pub fn forget_fetched(&self) {
        self.copies.forget_recent();
    }

    /// The bad copies that readers have met since the last call.
    pub fn take_reports(&self) -> BTreeSet<BadCopyReport> {
        self.copies.take_reports()
    }

    /// Takes a transaction's pages. The file is now `end` pages long.
    pub fn stage(&self, written: &Blocks, end: u64) -> Result<(), MetaError> {
        let pages = self.tree.lock().update(written, end, &self.loader(0))?;
        *self.staged_pages.lock() = pages;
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
    pub fn leaf_pointer(&self, index: u64) -> Result<Option<Pointer>, MetaError> {
        let pointer = |tree: &mut ChecksumTree| {
            (index * self.format.fanout() < tree.page_count())
                .then(|| tree.leaf_pointer(index, &self.loader(index)))
                .transpose()
        };
        with_lock(|| self.tree.lock(), |tree| pointer(tree))
    }

    /// `None` past the last leaf.
    pub fn leaf(&self, index: u64) -> Result<Option<Leaf>, MetaError> {
        with_lock(|| self.tree.lock(), |tree| self.leaf_of(tree, index))
    }

    fn leaf_of(&self, tree: &mut ChecksumTree, index: u64) -> Result<Option<Leaf>, MetaError> {
        let numbers = index * self.format.fanout()..((index + 1) * self.format.fanout()).min(tree.page_count());
        if numbers.is_empty() {
            return Ok(None);
        }
        let load = self.loader(index);
        let node = tree.leaf(index, &load)?;
        let pointers = numbers.clone().map(|number| (number, self.format.entry(&node, number)));
        let pages = pointers.filter(|&(_, pointer)| !pointer.is_null()).collect();
        let staged = self.staged_pages.lock().range(numbers).map(|(&number, page)| (number, page.clone())).collect();
        Ok(Some(Leaf { nodes: tree.path(index, &load)?, pages, staged }))
    }
}
