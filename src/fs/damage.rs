//! Names the files that have bytes which can be neither read nor decoded.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use super::mover::live_in;
use super::namespace::MAX_DEPTH;
use super::node::{Body, Node};
use super::{DirectoryEntry, Fs, FsError, Inode, Result};
use crate::meta::Table;
use crate::store::ledger;

/// The last answer, with the generation of the pool's health and the number of operations at the time.
pub(super) type Cache = Option<((u64, u64), Arc<Vec<Vec<u8>>>)>;

impl Fs {
    /// Paths from the pool's root, in order. A file with several names is listed under each.
    pub fn damaged_files(&self) -> Result<Arc<Vec<Vec<u8>>>> {
        let moment = (self.pool.health.generation(), self.meta.rows().operations());
        if let Some((_, paths)) = self.damage.lock().clone().filter(|cached| cached.0 == moment) {
            return Ok(paths);
        }
        let mut inodes = BTreeSet::new();
        self.store.visit_lost(|id, ranges| {
            let rows = self.meta.rows();
            let live = ledger::find(&rows, id)?.map(|stripe| live_in(&rows, &stripe)).transpose()?;
            let hurt = live.iter().flatten().filter(|part| ranges.iter().any(|range| part.within(range).is_some()));
            inodes.extend(hurt.map(|part| Inode(part.inode)));
            Ok::<(), FsError>(())
        })?;
        let paths = Arc::new(self.paths_of(&inodes)?);
        *self.damage.lock() = Some((moment, paths.clone()));
        Ok(paths)
    }

    /// Visits every entry of every directory.
    fn walk_entries(&self, mut visit: impl FnMut(Inode, DirectoryEntry)) -> Result<()> {
        Ok(self
            .meta
            .walk(&Table::Entries.key(), |key, entry| key.parse().map(|([parent], _)| visit(Inode(parent), entry)))?)
    }

    /// No table leads from an inode to its names, so this reads every entry: for the files, and again for the
    /// directories above them.
    fn paths_of(&self, inodes: &BTreeSet<Inode>) -> Result<Vec<Vec<u8>>> {
        if inodes.is_empty() {
            return Ok(Vec::new());
        }
        let (mut files, mut ancestors, mut directories) = (Vec::new(), BTreeSet::from([Inode::ROOT]), BTreeMap::new());
        self.walk_entries(|parent, entry| files.extend(inodes.contains(&entry.inode).then_some((parent, entry.name))))?;
        for &(mut directory, _) in &files {
            while ancestors.insert(directory)
                && let Some(Node { body: Body::Directory(found), .. }) = Node::find(&self.meta.rows(), directory)?
            {
                directory = found.parent;
            }
        }
        self.walk_entries(|parent, entry| {
            directories.extend(ancestors.contains(&entry.inode).then_some((entry.inode, (parent, entry.name))))
        })?;
        let path = |file: &(Inode, Vec<u8>)| {
            let steps = std::iter::successors(Some(file), |step| directories.get(&step.0))
                .take(MAX_DEPTH.min(directories.len() + 1));
            let mut names: Vec<&[u8]> = steps.map(|step| &step.1[..]).collect();
            names.reverse();
            names.join(&b'/')
        };
        let mut paths: Vec<Vec<u8>> = files.iter().map(path).collect();
        paths.sort_unstable();
        Ok(paths)
    }
}
