//! The tree of page checksums, whose root is in the commit record. It is stored in `meta/sums`.
//!
//! A node is a block of [`Pointer`]s: to pages, in a leaf, or else to the nodes one level down.
//!
//! A commit must not overwrite a node that the last record still needs. So each node has two slots in the file, and
//! the lowest bit of the pointer to it says which one is current. A commit writes the other.
//!
//! This file does no I/O: callers pass in a [`Load`], and write out the staged nodes.

use std::collections::BTreeMap;
use std::num::NonZeroUsize;

use bytes::Bytes;
use lru::LruCache;

use super::format::{BlockFormat, PAGE_BYTES, PAGES, Place, Pointer, SUMS};
use crate::meta::error::MetaError;

const MAX_CACHED_NODES: NonZeroUsize = NonZeroUsize::new(2048).unwrap();

/// Blocks of a file, by number.
pub type Blocks = BTreeMap<u64, Bytes>;

/// Returns a copy of a node that matches its pointer, as it is stored.
pub type Load<'a> = &'a dyn Fn(Place) -> Result<Bytes, MetaError>;

/// The `index`th node of a level. Leaves are level 0.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
struct NodeId {
    level: u32,
    index: u64,
}

impl NodeId {
    fn leaf(index: u64) -> NodeId {
        NodeId { level: 0, index }
    }

    /// `None` for the root.
    fn parent(self, format: &BlockFormat) -> Option<NodeId> {
        (self.level + 1 < format.levels())
            .then(|| NodeId { level: self.level + 1, index: self.index / format.fanout() })
    }

    /// Nodes lie in preorder, so that the file grows with the tree.
    fn position(self, format: &BlockFormat) -> u64 {
        let Some(parent) = self.parent(format) else { return 0 };
        let fanout = format.fanout();
        let subtree_nodes = (fanout.pow(self.level + 1) - 1) / (fanout - 1);
        let earlier_siblings = self.index % fanout;
        parent.position(format) + 1 + earlier_siblings * subtree_nodes
    }

    fn block(self, slot: u64, format: &BlockFormat) -> u64 {
        2 * self.position(format) + slot
    }
}

/// In a plain pool the two are the same memory.
#[derive(Clone)]
struct Node {
    pointers: Bytes,
    stored: Bytes,
}

pub struct ChecksumTree {
    format: BlockFormat,
    root: Pointer,
    page_count: u64,
    /// The current content of some nodes.
    cache: LruCache<NodeId, Node>,
    /// The nodes that are not on the members yet.
    staged: Blocks,
}

impl ChecksumTree {
    pub fn new(format: BlockFormat, root: Pointer, page_count: u64) -> ChecksumTree {
        ChecksumTree { format, root, page_count, cache: LruCache::new(MAX_CACHED_NODES), staged: Blocks::new() }
    }

    pub fn root(&self) -> Pointer {
        self.root
    }

    /// One more than the last page that may have a checksum.
    pub fn page_count(&self) -> u64 {
        self.page_count
    }

    /// The nodes that the last [`ChecksumTree::update`] changed, until they are published.
    pub fn staged(&self) -> &Blocks {
        &self.staged
    }

    /// From now on a [`Load`] finds the staged nodes.
    pub fn mark_published(&mut self) {
        self.staged.clear();
    }

    fn pointer(&mut self, id: NodeId, load: Load<'_>) -> Result<Pointer, MetaError> {
        let Some(parent) = id.parent(&self.format) else { return Ok(self.root) };
        let parent = self.node(parent, load)?;
        Ok(self.format.entry(&parent.pointers, id.index))
    }

    fn node(&mut self, id: NodeId, load: Load<'_>) -> Result<Node, MetaError> {
        if let Some(node) = self.cache.get(&id) {
            return Ok(node.clone());
        }
        let pointer = self.pointer(id, load)?;
        let node = if pointer.is_null() {
            Node { pointers: Bytes::from_static(&[0; PAGE_BYTES]), stored: Bytes::new() }
        } else {
            let place = Place { file: SUMS, number: id.block(pointer.slot(), &self.format), pointer };
            let stored = self.staged.get(&place.number).cloned().map_or_else(|| load(place), Ok)?;
            Node { pointers: self.format.open(&place, &stored).ok_or(MetaError::Unreadable)?, stored }
        };
        self.cache.put(id, node.clone());
        Ok(node)
    }

    /// The pointers of the `index`th leaf.
    pub fn leaf(&mut self, index: u64, load: Load<'_>) -> Result<Bytes, MetaError> {
        Ok(self.node(NodeId::leaf(index), load)?.pointers)
    }

    pub fn leaf_pointer(&mut self, index: u64, load: Load<'_>) -> Result<Pointer, MetaError> {
        self.pointer(NodeId::leaf(index), load)
    }

    /// The blocks of leaf `index` and of the nodes above it, with what they hold.
    pub fn path(&mut self, index: u64, load: Load<'_>) -> Result<Vec<(u64, Bytes)>, MetaError> {
        let format = self.format.clone();
        let mut path = Vec::new();
        for id in std::iter::successors(Some(NodeId::leaf(index)), |id| id.parent(&format)) {
            let pointer = self.pointer(id, load)?;
            if !pointer.is_null() {
                path.push((id.block(pointer.slot(), &format), self.node(id, load)?.stored));
            }
        }
        Ok(path)
    }

    /// Stages the nodes for the `written` pages, and forgets the pages from `end` on. Returns the pages as they are to be
    /// stored. On an error nothing changes.
    pub fn update(&mut self, written: &Blocks, end: u64, load: Load<'_>) -> Result<Blocks, MetaError> {
        // A second update would go back to the slots that the last record names.
        assert!(self.staged.is_empty(), "the previous tree has been published");
        let written_end = written.last_key_value().map_or(0, |(page, _)| page + 1);
        assert!(written_end <= end, "pages are written inside the file");
        let format = self.format.clone();
        let fanout = format.fanout();

        // The new pointers to the children of one level, sorted by the child's index.
        let mut pointers: Vec<(u64, Pointer)> = Vec::with_capacity(written.len());
        let store = |(&number, page)| {
            let (pointer, stored) = format.store(PAGES, number, page);
            pointers.push((number, pointer));
            (number, stored)
        };
        let pages: Blocks = written.iter().map(store).collect();
        pointers.extend((end..self.page_count).map(|number| (number, Pointer::default())));

        let mut changed = Vec::new();
        for level in 0..format.levels() {
            let mut pointers_above = Vec::new();
            for siblings in pointers.chunk_by(|a, b| a.0 / fanout == b.0 / fanout) {
                let id = NodeId { level, index: siblings[0].0 / fanout };
                let mut node = self.node(id, load)?.pointers.to_vec();
                for &(index, pointer) in siblings {
                    format.set_entry(&mut node, index, pointer);
                }
                let node = Bytes::from(node);
                let block = id.block(1 - self.pointer(id, load)?.slot(), &format);
                let (pointer, stored) = format.store(SUMS, block, &node);
                pointers_above.push((id.index, pointer));
                changed.push((id, block, Node { pointers: node, stored }));
            }
            pointers = pointers_above;
        }

        // Nothing can fail from here on.
        for (id, block, node) in changed {
            self.staged.insert(block, node.stored.clone());
            self.cache.put(id, node);
        }
        if let Some(&(_, root)) = pointers.first() {
            self.root = root;
        }
        self.page_count = self.page_count.min(end).max(written_end);
        Ok(pages)
    }
}

#[cfg(test)]
mod tests {
    use std::cell::Cell;

    use fastrand::Rng;

    use super::*;

    /// Stands for `meta/sums`, and has every version of the pages, as it was stored.
    struct File {
        format: BlockFormat,
        nodes: Blocks,
        stored: BTreeMap<Bytes, Bytes>,
    }

    impl File {
        fn of_each_format() -> [File; 2] {
            BlockFormat::both().map(|format| File { format, nodes: Blocks::new(), stored: BTreeMap::new() })
        }

        fn end(&self) -> u64 {
            self.format.fanout().pow(self.format.levels())
        }

        /// Pages at the edges of nodes, on every level.
        fn numbers(&self) -> [u64; 8] {
            let fanout = self.format.fanout();
            [1, 2, fanout - 1, fanout, 3 * fanout + 7, fanout.pow(2), fanout.pow(3), self.end() - 1]
        }

        fn empty_tree(&self) -> ChecksumTree {
            ChecksumTree::new(self.format.clone(), Pointer::default(), 0)
        }

        fn load(&self) -> impl Fn(Place) -> Result<Bytes, MetaError> {
            |place| match self.nodes.get(&place.number) {
                Some(node) if self.format.matches(&place, node) => Ok(node.clone()),
                _ => Err(MetaError::Unreadable),
            }
        }

        fn stage(&mut self, tree: &mut ChecksumTree, written: &Blocks, end: u64) {
            let stored = tree.update(written, end, &self.load()).unwrap();
            self.stored.extend(written.values().cloned().zip(stored.into_values()));
        }

        fn commit(&mut self, tree: &mut ChecksumTree, written: &Blocks, end: u64) {
            self.stage(tree, written, end);
            self.nodes.extend(tree.staged().clone());
            tree.mark_published();
        }

        /// `tree` has the pointers of `pages`, and none for the rest of [`File::numbers`].
        #[track_caller]
        fn assert_describes(&self, tree: &mut ChecksumTree, pages: &Blocks) {
            for number in self.numbers() {
                let leaf = tree.leaf(number / self.format.fanout(), &self.load()).unwrap();
                let place = Place { file: PAGES, number, pointer: self.format.entry(&leaf, number) };
                let Some(page) = pages.get(&number) else {
                    assert!(place.pointer.is_null(), "page {number}");
                    continue;
                };
                assert!(self.format.matches(&place, &self.stored[page]), "page {number}");
                assert_eq!(self.format.open(&place, &self.stored[page]).as_ref(), Some(page));
            }
        }
    }

    /// The same tree with nothing cached, as after a mount.
    fn reloaded(tree: &ChecksumTree) -> ChecksumTree {
        ChecksumTree::new(tree.format.clone(), tree.root(), tree.page_count())
    }

    fn random_pages(rng: &mut Rng, numbers: &[u64]) -> Blocks {
        numbers.iter().map(|&number| (number, Bytes::from(rng.u64(..).to_le_bytes().repeat(PAGE_BYTES / 8)))).collect()
    }

    #[test]
    fn each_commit_reloads_and_leaves_the_one_before_whole() {
        for mut file in File::of_each_format() {
            let mut rng = Rng::with_seed(1);
            let mut tree = file.empty_tree();
            let mut pages = Blocks::new();
            for _ in 0..200 {
                let mut previous = reloaded(&tree);
                let numbers: Vec<u64> = file.numbers().into_iter().filter(|_| rng.u8(..3) == 0).collect();
                let written = random_pages(&mut rng, &numbers);
                file.commit(&mut tree, &written, file.end());
                file.assert_describes(&mut previous, &pages);
                pages.extend(written);
                assert_eq!(tree.page_count(), pages.keys().last().map_or(0, |last| last + 1));
                file.assert_describes(&mut tree, &pages);
                file.assert_describes(&mut reloaded(&tree), &pages);
            }
        }
    }

    #[test]
    fn staged_nodes_need_no_disk_even_if_they_overflow_the_cache() {
        for mut file in File::of_each_format() {
            let leaves = 0..MAX_CACHED_NODES.get() as u64 + 10;
            let numbers: Vec<u64> = leaves.map(|leaf| leaf * file.format.fanout() + 1).collect();
            let pages = random_pages(&mut Rng::with_seed(2), &numbers);
            let mut tree = file.empty_tree();
            file.stage(&mut tree, &pages, file.end());
            file.assert_describes(&mut tree, &pages);
        }
    }

    #[test]
    fn truncation_forgets_the_pages_past_the_end() {
        for mut file in File::of_each_format() {
            let end = file.format.fanout() - 1;
            let mut tree = file.empty_tree();
            let mut pages = random_pages(&mut Rng::with_seed(3), &file.numbers()[..5]);
            file.commit(&mut tree, &pages, file.end());
            file.commit(&mut tree, &Blocks::new(), end);
            pages.retain(|&number, _| number < end);
            assert_eq!(tree.page_count(), end);
            file.assert_describes(&mut reloaded(&tree), &pages);
        }
    }

    #[test]
    fn an_update_whose_load_fails_changes_nothing() {
        for mut file in File::of_each_format() {
            let mut rng = Rng::with_seed(4);
            let mut tree = file.empty_tree();
            let pages = random_pages(&mut rng, &file.numbers()[..7]);
            file.commit(&mut tree, &pages, file.end());
            let written = random_pages(&mut rng, &file.numbers());
            for good_loads in 0..file.nodes.len() {
                let loads = Cell::new(0);
                let load = |place| {
                    loads.set(loads.get() + 1);
                    if loads.get() > good_loads { Err(MetaError::Unreadable) } else { file.load()(place) }
                };
                let mut failed = reloaded(&tree);
                assert_eq!(failed.update(&written, file.end(), &load), Err(MetaError::Unreadable));
                assert_eq!((failed.root(), failed.page_count()), (tree.root(), tree.page_count()));
                assert!(failed.staged().is_empty());
                file.assert_describes(&mut failed, &pages);
            }
        }
    }

    #[test]
    fn nodes_lie_where_the_format_says() {
        let [plain, encrypted] = BlockFormat::both();
        let position = |level, index| NodeId { level, index }.position(&plain);
        assert_eq!([position(3, 0), position(2, 0), position(1, 0), position(0, 0)], [0, 1, 2, 3]);
        assert_eq!([position(2, 1), position(1, 1), position(0, 1)], [1 + 262_657, 2 + 513, 3 + 1]);
        let second = [3, 2, 1, 0].map(|level| NodeId { level, index: 1 }.position(&encrypted));
        assert_eq!(second, [1 + 2_113_665, 2 + 16_513, 3 + 129, 4 + 1]);
    }
}
