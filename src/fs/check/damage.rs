//! Names the files that have bytes which can be neither read nor decoded.
//!
//! With three members away that can be every file in the pool, so their paths are never all in memory.

use std::collections::BTreeMap;
use std::sync::Arc;

use parking_lot::Mutex;

use super::snapshot_damage::SnapshotDamage;
use crate::fs::error::{FsError, Result};
use crate::fs::layers::Layers;
use crate::fs::map::{View, live_holders};
use crate::fs::rows::{Body, DirectoryEntry, Inode, InodeSet, MAX_DEPTH, Node, SnapshotId};
use crate::fs::tree::Browser;
use crate::meta::{Meta, Row, Table};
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
    browser: Arc<Browser>,
    /// The last summary. It is held during a search, so that whoever comes second waits for the first one's answer.
    last: Mutex<Option<(Moment, Arc<Damage>)>>,
}

impl DamageFinder {
    pub fn new(layers: &Layers, browser: &Arc<Browser>) -> DamageFinder {
        DamageFinder {
            pool: layers.pool.clone(),
            meta: layers.meta.clone(),
            store: layers.store.clone(),
            browser: browser.clone(),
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

    pub fn visit_paths(&self, mut visit: impl FnMut(Vec<u8>)) -> Result<()> {
        let (files, in_snapshots) = self.damaged_inodes()?;
        in_snapshots.visit_paths(&self.meta, self.browser.snapshot_directory(), &mut visit)?;
        let tree = self.meta.read(View::current)?;
        match self.visit_paths_in(tree, &files, visit) {
            // A transaction has begun or ended. The next search sees that.
            Err(FsError::Stale) => Ok(()),
            visited => visited,
        }
    }

    /// A pool without snapshots has no table from an inode to its names. So this reads every directory entry three
    /// times: to find the directories that have damaged files, then the names of those, and then the files' own.
    fn visit_paths_in(&self, tree: View, files: &InodeSet, mut visit: impl FnMut(Vec<u8>)) -> Result<()> {
        if files.is_empty() {
            return Ok(());
        }
        let mut ancestors = InodeSet::default();
        ancestors.insert(Inode::ROOT);
        self.walk_entries(tree, files, |mut directory, _, _| {
            while ancestors.insert(directory)
                && let Some(Node { body: Body::Directory(found), .. }) =
                    self.meta.read(|rows| tree.linked_node(rows, directory))?
            {
                directory = found.parent;
            }
            Ok(())
        })?;
        let mut places = BTreeMap::new();
        self.walk_entries(tree, &ancestors, |parent, position, entry| {
            places.insert(entry.inode, (parent, position));
            Ok(())
        })?;
        let mut last_directory = Inode::ROOT;
        let mut prefix = Vec::new();
        self.walk_entries(tree, files, |directory, _, entry| {
            if directory != last_directory {
                prefix = self.prefix_of(tree, directory, &places)?;
                last_directory = directory;
            }
            visit([&prefix[..], &entry.name].concat());
            Ok(())
        })
    }

    /// In the tree that users see, and in snapshots.
    fn damaged_inodes(&self) -> Result<(InodeSet, SnapshotDamage)> {
        let mut inodes = InodeSet::default();
        let mut in_snapshots = SnapshotDamage::default();
        self.store.redundancy().visit_lost(|id, ranges| {
            let (holders, ranges) = self.meta.read(|rows| match ledger::find_stripe(rows, id)? {
                Some(stripe) => live_holders(rows, &stripe).map(|holders| (holders, stripe.frames.lost_with(ranges))),
                None => Ok(Default::default()),
            })?;
            for holder in &holders {
                for lost in ranges.iter().filter_map(|range| holder.owner.within_stripe(range)) {
                    let (tree, snapshots) = self.meta.read(|rows| {
                        Ok::<_, FsError>((View::current(rows)?, in_snapshots.find(rows, holder, lost.in_file())?))
                    })?;
                    if holder.version == SnapshotId::LIVE || holder.version == tree.id() {
                        inodes.insert(holder.inode());
                    }
                    snapshots.into_iter().for_each(|id| in_snapshots.add(id, holder.inode()));
                }
            }
            Ok::<(), FsError>(())
        })?;
        Ok((inodes, in_snapshots))
    }

    /// Visits the entries that lead to `inodes`, each with its directory and its position there.
    fn walk_entries(
        &self,
        tree: View,
        inodes: &InodeSet,
        mut visit: impl FnMut(Inode, u64, DirectoryEntry) -> Result<()>,
    ) -> Result<()> {
        tree.rows(&self.meta, Table::Entries.key()).try_for_each(|row| {
            let (key, bytes) = row?;
            let entry = DirectoryEntry::decode(&bytes)?;
            let ([parent, position], _) = key.parse()?;
            if inodes.contains(entry.inode) { visit(Inode(parent), position, entry) } else { Ok(()) }
        })
    }

    /// A directory's path, with a slash after each name. `places` has each directory's parent, and its position there.
    fn prefix_of(&self, tree: View, directory: Inode, places: &BTreeMap<Inode, (Inode, u64)>) -> Result<Vec<u8>> {
        let mut names = Vec::new();
        let upwards = std::iter::successors(places.get(&directory), |(parent, _)| places.get(parent));
        for &(parent, position) in upwards.take(MAX_DEPTH.min(places.len())) {
            let entry: Option<DirectoryEntry> =
                self.meta.read(|rows| tree.get(rows, &parent.key(Table::Entries).number(position)))?;
            names.extend(entry.map(|entry| entry.name));
        }
        Ok(names.iter().rev().flat_map(|name| name.iter().chain(b"/")).copied().collect())
    }
}
