//! The tree of page checksums, whose root is in the commit record.
//!
//! A node is a page of 512 little-endian pointers. A pointer is a checksum whose lowest bit, for a node,
//! says which of that node's two slots is current; zero means that nothing was ever written there. A commit
//! writes the other slot, so the previous tree stays whole.

use std::collections::BTreeMap;

use bytes::Bytes;

use super::MetaError;

pub const PAGE_BYTES: usize = crate::disk::BLOCK_BYTES;
pub const FANOUT: u64 = PAGE_BYTES as u64 / 8;
const LEVELS: u32 = 4;
pub const MAX_PAGES: u64 = FANOUT.pow(LEVELS);
const MAX_CACHED_NODES: usize = 2048;

pub fn checksum(page: &[u8]) -> u64 {
    (xxhash_rust::xxh3::xxh3_64(page) & !1).max(2)
}

pub fn matches(page: &[u8], pointer: u64) -> bool {
    checksum(page) == pointer & !1
}

/// The `index`th node of a level. Leaves are level 0.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
struct NodeId {
    level: u32,
    index: u64,
}

impl NodeId {
    fn parent(self) -> Option<NodeId> {
        (self.level + 1 < LEVELS).then_some(NodeId { level: self.level + 1, index: self.index / FANOUT })
    }

    /// Nodes lie in preorder, so that the file grows with the tree.
    fn position(self) -> u64 {
        let subtree_nodes = (FANOUT.pow(self.level + 1) - 1) / (FANOUT - 1);
        self.parent().map_or(0, |parent| parent.position() + 1 + self.index % FANOUT * subtree_nodes)
    }

    fn block(self, pointer: u64) -> u64 {
        2 * self.position() + (pointer & 1)
    }
}

pub fn entry(node: &[u8], index: u64) -> u64 {
    u64::from_le_bytes(node.as_chunks().0[(index % FANOUT) as usize])
}

fn set_entry(node: &mut [u8], index: u64, pointer: u64) {
    node.as_chunks_mut().0[(index % FANOUT) as usize] = pointer.to_le_bytes();
}

/// Reads the block of the sums file that has this pointer.
pub type Load<'a> = &'a dyn Fn(u64, u64) -> Result<Bytes, MetaError>;

#[derive(Default)]
pub struct Sums {
    pub root: u64,
    /// One more than the last page that has a checksum.
    pub pages: u64,
    cache: BTreeMap<NodeId, Bytes>,
    /// The nodes that are not on the members yet, by block.
    pub staged: BTreeMap<u64, Bytes>,
}

impl Sums {
    pub fn new(root: u64, pages: u64) -> Sums {
        Sums { root, pages, ..Sums::default() }
    }

    fn pointer(&mut self, id: NodeId, load: Load<'_>) -> Result<u64, MetaError> {
        id.parent().map_or(Ok(self.root), |parent| Ok(entry(&self.node(parent, load)?, id.index)))
    }

    fn node(&mut self, id: NodeId, load: Load<'_>) -> Result<Bytes, MetaError> {
        if let Some(node) = self.cache.get(&id) {
            return Ok(node.clone());
        }
        let node = match self.pointer(id, load)? {
            0 => Bytes::from_static(&[0; PAGE_BYTES]),
            pointer => {
                self.staged.get(&id.block(pointer)).cloned().map_or_else(|| load(id.block(pointer), pointer), Ok)?
            }
        };
        if self.cache.len() >= MAX_CACHED_NODES {
            self.cache.clear();
        }
        self.cache.insert(id, node.clone());
        Ok(node)
    }

    pub fn leaf(&mut self, index: u64, load: Load<'_>) -> Result<Bytes, MetaError> {
        self.node(NodeId { level: 0, index }, load)
    }

    pub fn leaf_pointer(&mut self, index: u64, load: Load<'_>) -> Result<u64, MetaError> {
        self.pointer(NodeId { level: 0, index }, load)
    }

    /// The blocks of leaf `index` and of the nodes above it, with what they hold.
    pub fn path(&mut self, index: u64, load: Load<'_>) -> Result<Vec<(u64, Bytes)>, MetaError> {
        let mut path = Vec::new();
        for id in std::iter::successors(Some(NodeId { level: 0, index }), |id| id.parent()) {
            match self.pointer(id, load)? {
                0 => {}
                pointer => path.push((id.block(pointer), self.node(id, load)?)),
            }
        }
        Ok(path)
    }

    /// Stages the nodes for `written`, and forgets the pages from `end` on. On an error nothing changes.
    pub fn update(&mut self, written: &BTreeMap<u64, Bytes>, end: u64, load: Load<'_>) -> Result<(), MetaError> {
        assert!(self.staged.is_empty(), "the previous tree has been published");
        let cut_off = (end..self.pages).map(|page| (page, 0));
        let mut pointers: Vec<(u64, u64)> =
            written.iter().map(|(&n, page)| (n, checksum(page))).chain(cut_off).collect();
        let mut changed = Vec::new();
        for level in 0..LEVELS {
            let mut above = Vec::new();
            for siblings in pointers.chunk_by(|a, b| a.0 / FANOUT == b.0 / FANOUT) {
                let id = NodeId { level, index: siblings[0].0 / FANOUT };
                let mut node = self.node(id, load)?.to_vec();
                siblings.iter().for_each(|&(index, pointer)| set_entry(&mut node, index, pointer));
                let pointer = checksum(&node) | !self.pointer(id, load)? & 1;
                above.push((id.index, pointer));
                changed.push((id, pointer, Bytes::from(node)));
            }
            pointers = above;
        }
        for (id, pointer, node) in changed {
            self.staged.insert(id.block(pointer), node.clone());
            self.cache.insert(id, node);
        }
        self.root = pointers.first().map_or(self.root, |root| root.1);
        self.pages = self.pages.min(end).max(written.last_key_value().map_or(0, |(page, _)| page + 1));
        Ok(())
    }
}
