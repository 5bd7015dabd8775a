//! Knows which files without a name can be deleted. An orphan lives for as long as the kernel holds it.
//!
//! Their table is read once, for what an earlier mount has left. After that each is passed on here as it comes, so
//! those that stay open cost nothing.

use std::collections::BTreeSet;

use parking_lot::Mutex;

use super::lookups::LookupCounts;
use crate::fs::rows::Inode;

#[derive(Default)]
struct State {
    lookups: LookupCounts,
    /// The orphans that the kernel holds.
    held: BTreeSet<Inode>,
    /// To be deleted, if they still are orphans by then.
    released: BTreeSet<Inode>,
    /// Where the reading of the table goes on. `None` once it has ended.
    unread_from: Option<Inode>,
}

impl State {
    fn is_held(&self, inode: Inode) -> bool {
        self.lookups.count(inode) > 0
    }

    fn add(&mut self, inode: Inode) {
        let set = if self.is_held(inode) { &mut self.held } else { &mut self.released };
        set.insert(inode);
    }
}

/// No other lock is taken under this one.
pub struct Orphans(Mutex<State>);

impl Default for Orphans {
    fn default() -> Orphans {
        Orphans(Mutex::new(State { unread_from: Some(Inode(0)), ..State::default() }))
    }
}

impl Orphans {
    /// Notes that the kernel is told of an inode. The caller has the rows' lock, so that it cannot be deleted first.
    pub fn hold(&self, inode: Inode) {
        let lookups = &mut self.0.lock().lookups;
        lookups.set(inode, lookups.count(inode) + 1);
    }

    pub fn is_held(&self, inode: Inode) -> bool {
        self.0.lock().is_held(inode)
    }

    /// Orphans or not.
    pub fn all_held(&self) -> Vec<Inode> {
        self.0.lock().lookups.inodes().collect()
    }

    pub fn forget(&self, inode: Inode, count: u64) {
        let mut state = self.0.lock();
        let left = state.lookups.count(inode).saturating_sub(count);
        state.lookups.set(inode, left);
        if left == 0 && state.held.remove(&inode) {
            state.released.insert(inode);
        }
    }

    pub fn forget_all(&self) {
        let state = &mut *self.0.lock();
        state.lookups = LookupCounts::default();
        state.released.append(&mut state.held);
    }

    /// Notes that an inode has lost its last name.
    pub fn add(&self, inode: Inode) {
        self.0.lock().add(inode);
    }

    /// For orphans that were not passed on here as they came, or had to be left.
    pub fn read_table_again(&self) {
        self.0.lock().unread_from = Some(Inode(0));
    }

    /// Where the reading of the table goes on, unless it has ended.
    pub fn unread_from(&self) -> Option<Inode> {
        self.0.lock().unread_from
    }

    /// Takes the next inodes of the table. None means that it has ended.
    pub fn add_from_table(&self, inodes: &[Inode]) {
        let mut state = self.0.lock();
        inodes.iter().for_each(|&inode| state.add(inode));
        state.unread_from = inodes.last().and_then(|last| last.next());
    }

    /// Whether some may be ready to be deleted.
    pub fn has_work(&self) -> bool {
        let state = self.0.lock();
        state.unread_from.is_some() || !state.released.is_empty()
    }

    /// Whether the kernel holds some orphan.
    pub fn has_held(&self) -> bool {
        !self.0.lock().held.is_empty()
    }

    /// Up to `limit` that nobody holds. They stay listed until [`Orphans::remove`].
    pub fn next_to_delete(&self, limit: usize) -> Vec<Inode> {
        let mut state = self.0.lock();
        let mut found = Vec::new();
        while found.len() < limit
            && let Some(inode) = state.released.pop_first()
        {
            if state.is_held(inode) {
                state.held.insert(inode);
            } else {
                found.push(inode);
            }
        }
        state.released.extend(&found);
        found
    }

    pub fn remove(&self, inode: Inode) {
        self.0.lock().released.remove(&inode);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_orphan_is_offered_only_while_nobody_holds_it() {
        let orphans = Orphans::default();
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
