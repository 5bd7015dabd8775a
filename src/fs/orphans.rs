//! Knows which files without a name can be deleted. An orphan lives for as long as the kernel holds it.
//!
//! Their table is read once, for what an earlier mount has left. After that each is passed on here as it comes, so
//! those that stay open cost nothing.

use std::collections::BTreeSet;

use super::Inode;
use super::holds::Holds;

pub(super) struct Orphans {
    holds: Holds,
    held: BTreeSet<Inode>,
    /// To be deleted, if they still are orphans by then.
    released: BTreeSet<Inode>,
    /// Where the reading of the table goes on. `None` once it has ended.
    pub unread_from: Option<Inode>,
}

impl Default for Orphans {
    fn default() -> Orphans {
        Orphans {
            holds: Holds::default(),
            held: BTreeSet::new(),
            released: BTreeSet::new(),
            unread_from: Some(Inode(0)),
        }
    }
}

impl Orphans {
    pub fn hold(&mut self, inode: Inode) {
        self.holds.set(inode, self.holds.count(inode) + 1);
    }

    pub fn is_held(&self, inode: Inode) -> bool {
        self.holds.count(inode) > 0
    }

    pub fn all_held(&self) -> Vec<Inode> {
        self.holds.inodes().collect()
    }

    pub fn forget(&mut self, inode: Inode, count: u64) {
        let left = self.holds.count(inode).saturating_sub(count);
        self.holds.set(inode, left);
        if left == 0 && self.held.remove(&inode) {
            self.released.insert(inode);
        }
    }

    pub fn forget_all(&mut self) {
        self.holds = Holds::default();
        self.released.append(&mut self.held);
    }

    /// Notes that an inode has lost its last name.
    pub fn add(&mut self, inode: Inode) {
        if self.is_held(inode) { &mut self.held } else { &mut self.released }.insert(inode);
    }

    pub fn has_held(&self) -> bool {
        !self.held.is_empty()
    }

    /// Up to `limit` that nobody holds. They stay listed until [`Orphans::remove`].
    pub fn next_to_delete(&mut self, limit: usize) -> Vec<Inode> {
        let mut found = Vec::new();
        while found.len() < limit
            && let Some(inode) = self.released.pop_first()
        {
            if self.is_held(inode) {
                self.held.insert(inode);
            } else {
                found.push(inode);
            }
        }
        self.released.extend(&found);
        found
    }

    pub fn remove(&mut self, inode: Inode) {
        self.released.remove(&inode);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_orphan_is_offered_only_while_nobody_holds_it() {
        let mut orphans = Orphans::default();
        orphans.hold(Inode(2));
        orphans.hold(Inode(2));
        orphans.add(Inode(2));
        orphans.add(Inode(3));
        // A file is made and then held, in one operation.
        orphans.hold(Inode(3));
        orphans.forget(Inode(2), 1);
        assert_eq!(orphans.next_to_delete(9), []);
        orphans.forget(Inode(2), 1);
        assert_eq!(orphans.next_to_delete(9), [Inode(2)]);
        orphans.forget_all();
        orphans.remove(Inode(2));
        assert_eq!(orphans.next_to_delete(9), [Inode(3)]);
    }
}
