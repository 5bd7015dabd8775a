//! Knows which of the kernel's inodes stem from a provisional state, which late members can replace.
//!
//! That state may be from a history that was never completed, and the next one may have given the same number to
//! another file. Requests carry no generation, so the one that the kernel was told of is kept here.

use std::collections::{BTreeMap, BTreeSet};

use parking_lot::Mutex;
use rangemap::RangeInclusiveMap;

use crate::fs::Inode;

#[derive(Default)]
pub struct Outdated {
    /// The generation that was shown, by inode number. Neighbours mostly have the same, so a whole tree takes few
    /// entries.
    generations: Mutex<RangeInclusiveMap<u64, u64>>,
    /// The kernel has not asked for their attributes since the state was replaced.
    unrefreshed: Mutex<BTreeSet<Inode>>,
    /// How many handles each file has. The kernel keeps the size of an open file even when told to forget it.
    handles: Mutex<BTreeMap<Inode, usize>>,
}

impl Outdated {
    pub fn show_provisionally(&self, inode: Inode, generation: u64) {
        self.generations.lock().insert(inode.0..=inode.0, generation);
    }

    /// Forgets the generation that was shown. That is right once the kernel has let go of the inode, or is told its
    /// lasting generation: if that differs, the kernel gives up its old inode by itself.
    pub fn settle_if(&self, inode: Inode, condition: impl FnOnce() -> bool) {
        let mut generations = self.generations.lock();
        if generations.contains_key(&inode.0) && condition() {
            generations.remove(inode.0..=inode.0);
        }
    }

    pub fn provisional_generation(&self, inode: Inode) -> Option<u64> {
        self.generations.lock().get(&inode.0).copied()
    }

    pub fn open(&self, inode: Inode) {
        *self.handles.lock().entry(inode).or_default() += 1;
    }

    pub fn release(&self, inode: Inode) {
        let mut handles = self.handles.lock();
        if let Some(count @ 2..) = handles.remove(&inode) {
            handles.insert(inode, count - 1);
        }
    }

    pub fn is_open(&self, inode: Inode) -> bool {
        self.handles.lock().contains_key(&inode)
    }

    pub fn open_files(&self) -> Vec<Inode> {
        self.handles.lock().keys().copied().collect()
    }

    pub fn await_refresh(&self, inodes: &[Inode]) {
        self.unrefreshed.lock().extend(inodes);
    }

    pub fn refresh(&self, inode: Inode) {
        self.unrefreshed.lock().remove(&inode);
    }

    pub fn awaits_refresh(&self, inode: Inode) -> bool {
        self.unrefreshed.lock().contains(&inode)
    }
}
