//! Names the files that have bytes which can be neither read nor decoded.
//!
//! With three members away that can be every file in the pool, so their paths are never all in memory.

use std::collections::BTreeMap;
use std::sync::Arc;

use parking_lot::Mutex;

use super::inode_set::InodeSet;
use crate::fs::error::{FsError, Result};
use crate::fs::layers::Layers;
use crate::fs::map::live_owners;
use crate::fs::rows::{Body, DirectoryEntry, Inode, MAX_DEPTH, Node};
use crate::meta::{Meta, Table};
use crate::pool::Pool;
use crate::store::{Store, ledger};

/// A summary has paths of this many bytes, and one more.
const SUMMARY_BYTES: usize = 1 << 20;

#[derive(Debug, Default)]
pub struct Damage {
    /// A file with several names counts for each.
    pub count: u64,
    /// From the pool's root, in order. All of them, unless there are very many.
    pub paths: Vec<Vec<u8>>,
}

/// While neither of these has risen, the damage is the same.
#[derive(Clone, Copy, PartialEq, Eq)]
struct Moment {
    disturbances: u64,
    operations: u64,
}

pub struct DamageFinder {
    pool: Arc<Pool>,
    meta: Arc<Meta>,
    store: Arc<Store>,
    /// The last summary. It is held during a search, so that whoever comes second waits for the first one's answer.
    last: Mutex<Option<(Moment, Arc<Damage>)>>,
}

impl DamageFinder {
    pub fn new(layers: &Layers) -> DamageFinder {
        DamageFinder {
            pool: layers.pool.clone(),
            meta: layers.meta.clone(),
            store: layers.store.clone(),
            last: Mutex::default(),
        }
    }

    pub fn summary(&self) -> Result<Arc<Damage>> {
        let mut last = self.last.lock();
        let disturbances = self.pool.health().disturbances();
        let moment = Moment { disturbances, operations: self.meta.rows().operations() };
        if let Some((then, damage)) = &*last
            && *then == moment
        {
            return Ok(damage.clone());
        }
        let mut damage = Damage::default();
        let mut bytes = 0;
        self.visit_paths(|path| {
            damage.count += 1;
            if bytes < SUMMARY_BYTES {
                bytes += path.len() + size_of::<Vec<u8>>();
                damage.paths.push(path);
            }
        })?;
        damage.paths.sort_unstable();
        let damage = Arc::new(damage);
        *last = Some((moment, damage.clone()));
        Ok(damage)
    }

    /// No table leads from an inode to its names, so this reads every directory entry three times: to find the
    /// directories that have damaged files, then the names of those directories, and then the files' own.
    pub fn visit_paths(&self, mut visit: impl FnMut(Vec<u8>)) -> Result<()> {
        let files = self.damaged_inodes()?;
        if files.is_empty() {
            return Ok(());
        }
        let mut ancestors = InodeSet::default();
        ancestors.insert(Inode::ROOT);
        self.walk_entries(&files, |mut directory, _, _| {
            while ancestors.insert(directory)
                && let Some(Node { body: Body::Directory(found), .. }) =
                    self.meta.read(|rows| Node::find(rows, directory))?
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
        let mut last_directory = Inode::ROOT;
        let mut prefix = Vec::new();
        self.walk_entries(&files, |directory, _, entry| {
            if directory != last_directory {
                prefix = self.prefix_of(directory, &places)?;
                last_directory = directory;
            }
            visit([&prefix[..], &entry.name].concat());
            Ok(())
        })
    }

    fn damaged_inodes(&self) -> Result<InodeSet> {
        let mut inodes = InodeSet::default();
        self.store.redundancy().visit_lost(|id, ranges| {
            let live = self.meta.read(|rows| match ledger::find_stripe(rows, id)? {
                Some(stripe) => live_owners(rows, &stripe),
                None => Ok(Vec::new()),
            })?;
            for part in live.iter().filter(|part| ranges.iter().any(|range| part.within_stripe(range).is_some())) {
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
            let entry: Option<DirectoryEntry> =
                self.meta.read(|rows| rows.get(&parent.key(Table::Entries).number(position)))?;
            names.extend(entry.map(|entry| entry.name));
        }
        Ok(names.iter().rev().flat_map(|name| name.iter().chain(b"/")).copied().collect())
    }
}
