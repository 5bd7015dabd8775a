//! A set of inodes that takes a bit for each, where they are neighbours, so that a hundred million fit in memory.

use std::collections::BTreeMap;

use super::inode::Inode;

#[derive(Default)]
pub struct InodeSet(BTreeMap<u64, u64>);

impl InodeSet {
    /// False if it was there already.
    pub fn insert(&mut self, inode: Inode) -> bool {
        let is_new = !self.contains(inode);
        *self.0.entry(inode.0 / 64).or_default() |= 1 << (inode.0 % 64);
        is_new
    }

    pub fn contains(&self, inode: Inode) -> bool {
        self.0.get(&(inode.0 / 64)).is_some_and(|word| word >> (inode.0 % 64) & 1 == 1)
    }

    /// In order.
    pub fn iter(&self) -> impl Iterator<Item = Inode> {
        let all = self.0.keys().flat_map(|word| (0..64).map(move |bit| Inode(word * 64 + bit)));
        all.filter(|&inode| self.contains(inode))
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }
}
