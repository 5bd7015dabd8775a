//! The tree of page checksums, whose root is in the commit record. It is stored in `meta/sums`.
//!
//! A node is a block of 512 little-endian *pointers*. A pointer is the checksum of a page, in a leaf, or else of a
//! node one level down. Zero means that nothing was ever written there.
//!
//! A commit must not overwrite a node that the last record still needs. So each node has two slots in the file, and
//! the lowest bit of the pointer to it says which one is current. A commit writes the other.
//!
//! This file does no I/O: callers pass in a [`Load`], and write out the staged nodes.

use std::collections::BTreeMap;
use std::num::NonZeroUsize;

use bytes::Bytes;
use lru::LruCache;

use crate::meta::error::MetaError;

pub const PAGE_BYTES: usize = crate::disk::BLOCK_BYTES;
/// The pointers in a node.
pub const FANOUT: u64 = PAGE_BYTES as u64 / 8;
const LEVELS: u32 = 4;
pub const MAX_PAGES: u64 = FANOUT.pow(LEVELS);
const MAX_CACHED_NODES: NonZeroUsize = NonZeroUsize::new(2048).unwrap();
const SLOT_BIT: u64 = 1;

/// Blocks of a file, by number.
pub type Blocks = BTreeMap<u64, Bytes>;

/// Given a block's number in `meta/sums` and the pointer to it, returns a copy that matches the pointer.
pub type Load<'a> = &'a dyn Fn(u64, u64) -> Result<Bytes, MetaError>;

/// It is never zero, and leaves the slot's bit clear.
fn checksum(block: &[u8]) -> u64 {
    (xxhash_rust::xxh3::xxh3_64(block) & !SLOT_BIT).max(2)
}

pub fn matches(block: &[u8], pointer: u64) -> bool {
    checksum(block) == pointer & !SLOT_BIT
}

/// The pointer that `node` has for its child, which is the `index`th page, or node of its level, in the whole tree.
pub fn entry(node: &[u8], index: u64) -> u64 {
    u64::from_le_bytes(node.as_chunks().0[(index % FANOUT) as usize])
}

fn set_entry(node: &mut [u8], index: u64, pointer: u64) {
    node.as_chunks_mut().0[(index % FANOUT) as usize] = pointer.to_le_bytes();
}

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
    fn parent(self) -> Option<NodeId> {
        (self.level + 1 < LEVELS).then_some(NodeId { level: self.level + 1, index: self.index / FANOUT })
    }

    /// Nodes lie in preorder, so that the file grows with the tree.
    fn position(self) -> u64 {
        let Some(parent) = self.parent() else { return 0 };
        let subtree_nodes = (FANOUT.pow(self.level + 1) - 1) / (FANOUT - 1);
        let earlier_siblings = self.index % FANOUT;
        parent.position() + 1 + earlier_siblings * subtree_nodes
    }

    /// The block of the slot that `pointer` names.
    fn block(self, pointer: u64) -> u64 {
        2 * self.position() + (pointer & SLOT_BIT)
    }
}

pub struct ChecksumTree {
    root: u64,
    page_count: u64,
    /// The current content of some nodes.
    cache: LruCache<NodeId, Bytes>,
    /// The nodes that are not on the members yet.
    staged: Blocks,
}

impl ChecksumTree {
    pub fn new(root: u64, page_count: u64) -> ChecksumTree {
        ChecksumTree { root, page_count, cache: LruCache::new(MAX_CACHED_NODES), staged: Blocks::new() }
    }

    /// The pointer to the root.
    pub fn root(&self) -> u64 {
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

    fn pointer(&mut self, id: NodeId, load: Load<'_>) -> Result<u64, MetaError> {
        match id.parent() {
            Some(parent) => Ok(entry(&self.node(parent, load)?, id.index)),
            None => Ok(self.root),
        }
    }

    fn node(&mut self, id: NodeId, load: Load<'_>) -> Result<Bytes, MetaError> {
        if let Some(node) = self.cache.get(&id) {
            return Ok(node.clone());
        }
        let pointer = self.pointer(id, load)?;
        let node = if pointer == 0 {
            Bytes::from_static(&[0; PAGE_BYTES])
        } else if let Some(node) = self.staged.get(&id.block(pointer)) {
            node.clone()
        } else {
            load(id.block(pointer), pointer)?
        };
        self.cache.put(id, node.clone());
        Ok(node)
    }

    /// The node with the checksums of the pages from `index * FANOUT` on.
    pub fn leaf(&mut self, index: u64, load: Load<'_>) -> Result<Bytes, MetaError> {
        self.node(NodeId::leaf(index), load)
    }

    pub fn leaf_pointer(&mut self, index: u64, load: Load<'_>) -> Result<u64, MetaError> {
        self.pointer(NodeId::leaf(index), load)
    }

    /// The blocks of leaf `index` and of the nodes above it, with what they hold.
    pub fn path(&mut self, index: u64, load: Load<'_>) -> Result<Vec<(u64, Bytes)>, MetaError> {
        let mut path = Vec::new();
        for id in std::iter::successors(Some(NodeId::leaf(index)), |id| id.parent()) {
            let pointer = self.pointer(id, load)?;
            if pointer != 0 {
                path.push((id.block(pointer), self.node(id, load)?));
            }
        }
        Ok(path)
    }

    /// Stages the nodes for the `written` pages, and forgets the pages from `end` on. On an error nothing changes.
    pub fn update(&mut self, written: &Blocks, end: u64, load: Load<'_>) -> Result<(), MetaError> {
        // A second update would go back to the slots that the last record names.
        assert!(self.staged.is_empty(), "the previous tree has been published");
        let written_end = written.last_key_value().map_or(0, |(page, _)| page + 1);
        assert!(written_end <= end, "pages are written inside the file");

        // The new pointers to the children of one level, sorted by the child's index.
        let mut pointers: Vec<(u64, u64)> = written.iter().map(|(&number, page)| (number, checksum(page))).collect();
        pointers.extend((end..self.page_count).map(|number| (number, 0)));
        let mut changed = Vec::new();
        for level in 0..LEVELS {
            let mut pointers_above = Vec::new();
            for siblings in pointers.chunk_by(|a, b| a.0 / FANOUT == b.0 / FANOUT) {
                let id = NodeId { level, index: siblings[0].0 / FANOUT };
                let mut node = self.node(id, load)?.to_vec();
                for &(index, pointer) in siblings {
                    set_entry(&mut node, index, pointer);
                }
                let other_slot = !self.pointer(id, load)? & SLOT_BIT;
                let pointer = checksum(&node) | other_slot;
                pointers_above.push((id.index, pointer));
                changed.push((id, pointer, Bytes::from(node)));
            }
            pointers = pointers_above;
        }

        // Nothing can fail from here on.
        for (id, pointer, node) in changed {
            self.staged.insert(id.block(pointer), node.clone());
            self.cache.put(id, node);
        }
        if let Some(&(_, root)) = pointers.first() {
            self.root = root;
        }
        self.page_count = self.page_count.min(end).max(written_end);
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use std::cell::Cell;

    use fastrand::Rng;

    use super::*;

    /// Pages at the edges of nodes, on every level.
    const NUMBERS: [u64; 8] = [1, 2, FANOUT - 1, FANOUT, 3 * FANOUT + 7, FANOUT.pow(2), FANOUT.pow(3), MAX_PAGES - 1];

    /// Stands for `meta/sums`.
    #[derive(Default)]
    struct File(Blocks);

    impl File {
        fn load(&self) -> impl Fn(u64, u64) -> Result<Bytes, MetaError> {
            |block, pointer| match self.0.get(&block) {
                Some(node) if matches(node, pointer) => Ok(node.clone()),
                _ => Err(MetaError::Unreadable),
            }
        }

        fn commit(&mut self, tree: &mut ChecksumTree, written: &Blocks, end: u64) {
            tree.update(written, end, &self.load()).unwrap();
            self.0.extend(tree.staged().clone());
            tree.mark_published();
        }

        /// `tree` has the checksums of `pages`, and none for the rest of [`NUMBERS`].
        #[track_caller]
        fn assert_describes(&self, tree: &mut ChecksumTree, pages: &Blocks) {
            for number in NUMBERS {
                let leaf = tree.leaf(number / FANOUT, &self.load()).unwrap();
                assert_eq!(entry(&leaf, number), pages.get(&number).map_or(0, |page| checksum(page)), "page {number}");
            }
        }
    }

    /// The same tree with nothing cached, as after a mount.
    fn reloaded(tree: &ChecksumTree) -> ChecksumTree {
        ChecksumTree::new(tree.root(), tree.page_count())
    }

    fn random_pages(rng: &mut Rng, numbers: &[u64]) -> Blocks {
        numbers.iter().map(|&number| (number, Bytes::from(rng.u64(..).to_le_bytes().to_vec()))).collect()
    }

    #[test]
    fn each_commit_reloads_and_leaves_the_one_before_whole() {
        let mut rng = Rng::with_seed(1);
        let mut file = File::default();
        let mut tree = ChecksumTree::new(0, 0);
        let mut pages = Blocks::new();
        for _ in 0..200 {
            let mut previous = reloaded(&tree);
            let numbers: Vec<u64> = NUMBERS.into_iter().filter(|_| rng.u8(..3) == 0).collect();
            let written = random_pages(&mut rng, &numbers);
            file.commit(&mut tree, &written, MAX_PAGES);
            file.assert_describes(&mut previous, &pages);

            pages.extend(written);
            assert_eq!(tree.page_count(), pages.keys().last().map_or(0, |last| last + 1));
            file.assert_describes(&mut tree, &pages);
            file.assert_describes(&mut reloaded(&tree), &pages);
        }
    }

    #[test]
    fn staged_nodes_need_no_disk_even_if_they_overflow_the_cache() {
        let numbers: Vec<u64> = (0..MAX_CACHED_NODES.get() as u64 + 10).map(|leaf| leaf * FANOUT + 1).collect();
        let pages = random_pages(&mut Rng::with_seed(2), &numbers);
        let empty = File::default();
        let mut tree = ChecksumTree::new(0, 0);
        tree.update(&pages, MAX_PAGES, &empty.load()).unwrap();
        empty.assert_describes(&mut tree, &pages);
    }

    #[test]
    fn truncation_forgets_the_pages_past_the_end() {
        let mut file = File::default();
        let mut tree = ChecksumTree::new(0, 0);
        let mut pages = random_pages(&mut Rng::with_seed(3), &NUMBERS[..5]);
        file.commit(&mut tree, &pages, MAX_PAGES);
        file.commit(&mut tree, &Blocks::new(), FANOUT - 1);
        pages.retain(|&number, _| number < FANOUT - 1);
        assert_eq!(tree.page_count(), FANOUT - 1);
        file.assert_describes(&mut reloaded(&tree), &pages);
    }

    #[test]
    fn an_update_whose_load_fails_changes_nothing() {
        let mut rng = Rng::with_seed(4);
        let mut file = File::default();
        let mut tree = ChecksumTree::new(0, 0);
        let pages = random_pages(&mut rng, &NUMBERS[..7]);
        file.commit(&mut tree, &pages, MAX_PAGES);
        let written = random_pages(&mut rng, &NUMBERS);

        for good_loads in 0..file.0.len() {
            let loads = Cell::new(0);
            let load = |block, pointer| {
                loads.set(loads.get() + 1);
                if loads.get() > good_loads { Err(MetaError::Unreadable) } else { file.load()(block, pointer) }
            };
            let mut failed = reloaded(&tree);
            assert_eq!(failed.update(&written, MAX_PAGES, &load), Err(MetaError::Unreadable));
            assert_eq!((failed.root(), failed.page_count()), (tree.root(), tree.page_count()));
            assert!(failed.staged().is_empty());
            file.assert_describes(&mut failed, &pages);
        }
    }

    #[test]
    fn nodes_lie_where_the_format_says() {
        let position = |level, index| NodeId { level, index }.position();
        assert_eq!([position(3, 0), position(2, 0), position(1, 0), position(0, 0)], [0, 1, 2, 3]);
        assert_eq!([position(2, 1), position(1, 1), position(0, 1)], [1 + 262_657, 2 + 513, 3 + 1]);
    }
}
