//! Names the files that have bytes which can be neither read nor decoded.
//!
//! With three members away that can be every file in the pool, so their paths are never all in memory.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::inode_set::InodeSet;
use super::mover::live_in;
use super::namespace::MAX_DEPTH;
use super::node::{Body, Node};
use super::{DirectoryEntry, Fs, FsError, Inode, Result};
use crate::meta::Table;
use crate::store::ledger;

/// A summary has paths of this many bytes, and one more.
const SUMMARY_BYTES: usize = 1 << 20;

#[derive(Debug, Default)]
pub struct Damage {
    /// A file with several names counts for each.
    pub count: u64,
    /// From the pool's root, in order. All of them, unless there are very many.
    pub paths: Vec<Vec<u8>>,
}

/// The last answer, with the generation of the pool's health and the number of operations at the time.
pub(super) type Cache = Option<((u64, u64), Arc<Damage>)>;

impl Fs {
    pub fn damage(&self) -> Result<Arc<Damage>> {
        // Whoever comes second waits for the first one's answer.
        let mut cache = self.damage.lock();
        let moment = (self.pool.health.disturbances(), self.meta.rows().operations());
        if let Some((_, damage)) = cache.clone().filter(|cached| cached.0 == moment) {
            return Ok(damage);
        }
        let mut damage = Damage::default();
        let mut bytes = 0;
        self.visit_damaged_files(|path| {
            damage.count += 1;
            if bytes < SUMMARY_BYTES {
                bytes += path.len() + size_of::<Vec<u8>>();
                damage.paths.push(path);
            }
        })?;
        damage.paths.sort_unstable();
        Ok(cache.insert((moment, Arc::new(damage))).1.clone())
    }

    /// Gives every path, in no particular order. No table leads from an inode to its names, so this reads every
    /// entry: for the directories that have such files, for the places of those, and for the files' names.
    pub fn visit_damaged_files(&self, mut visit: impl FnMut(Vec<u8>)) -> Result<()> {
        let files = self.damaged_inodes()?;
        if files.is_empty() {
            return Ok(());
        }
        let mut ancestors = InodeSet::default();
        ancestors.insert(Inode::ROOT);
        self.walk_entries(&files, |mut directory, _, _| {
            while ancestors.insert(directory)
                && let Some(Node { body: Body::Directory(found), .. }) = Node::find(&self.meta.rows(), directory)?
            {
                directory = found.parent;
            }
            Ok(())
        })?;
        let mut places = BTreeMap::new();
        self.walk_entries(&ancestors, |parent, position, entry| {
            places.insert(entry.inode, (parent, position));
            Ok(())
        })?;
        let mut prefix = (Inode::ROOT, Vec::new());
        self.walk_entries(&files, |directory, _, entry| {
            if prefix.0 != directory {
                prefix = (directory, self.prefix_of(directory, &places)?);
            }
            visit([&prefix.1[..], &entry.name].concat());
            Ok(())
        })
    }

    fn damaged_inodes(&self) -> Result<InodeSet> {
        let mut inodes = InodeSet::default();
        self.store.visit_lost(|id, ranges| {
            let rows = self.meta.rows();
            let live = ledger::find(&rows, id)?.map(|stripe| live_in(&rows, &stripe)).transpose()?;
            for part in live.iter().flatten().filter(|part| ranges.iter().any(|range| part.within(range).is_some())) {
                inodes.insert(Inode(part.inode));
            }
            Ok::<(), FsError>(())
        })?;
        Ok(inodes)
    }

    /// Visits the entries that lead to `inodes`, each with its directory and its position there.
    fn walk_entries(
        &self,
        inodes: &InodeSet,
        mut visit: impl FnMut(Inode, u64, DirectoryEntry) -> Result<()>,
    ) -> Result<()> {
        self.meta.walk(&Table::Entries.key(), |key, entry: DirectoryEntry| {
            let ([parent, position], _) = key.parse()?;
            if inodes.contains(entry.inode) { visit(Inode(parent), position, entry) } else { Ok(()) }
        })
    }

    /// A directory's path, with a slash after each name. `places` has each directory's parent, and its position there.
    fn prefix_of(&self, directory: Inode, places: &BTreeMap<Inode, (Inode, u64)>) -> Result<Vec<u8>> {
        let mut names = Vec::new();
        let upwards = std::iter::successors(places.get(&directory), |(parent, _)| places.get(parent));
        for &(parent, position) in upwards.take(MAX_DEPTH.min(places.len())) {
            let entry: Option<DirectoryEntry> = self.meta.rows().get(&parent.key(Table::Entries).number(position))?;
            names.extend(entry.map(|entry| entry.name));
        }
        Ok(names.iter().rev().flat_map(|name| name.iter().chain(b"/")).copied().collect())
    }
}
