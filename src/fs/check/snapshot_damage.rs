//! Finds the snapshots that have a lost range of a file, and names the file in each.

use std::collections::BTreeMap;
use std::ops::Range;

use crate::fs::error::Result;
use crate::fs::map::{Holder, SavedRanges, View};
use crate::fs::rows::{Inode, InodeSet, Snapshot, SnapshotId};
use crate::fs::tree::Paths;
use crate::meta::{Meta, Rows};

/// With three members away, every file may be damaged in each of a thousand snapshots. Beyond this many, a version is
/// named only once: in the live tree, or else in the newest snapshot that has it.
const MAX_NAMED_IN_ALL: usize = 20_000;

#[derive(Default)]
pub(super) struct SnapshotDamage {
    inodes: BTreeMap<SnapshotId, InodeSet>,
    count: usize,
}

impl SnapshotDamage {
    /// The snapshots with a name that have some of the `lost` range of the file that `holder` has.
    pub fn find(&self, rows: &Rows, holder: &Holder, lost: Range<u64>) -> Result<Vec<SnapshotId>> {
        let inode = holder.inode();
        let most =
            if self.count < MAX_NAMED_IN_ALL { usize::MAX } else { usize::from(holder.version != SnapshotId::LIVE) };
        let mut parts = vec![lost];
        let mut found = Vec::new();
        for snapshot in Snapshot::all_from(rows, SnapshotId::FIRST).rev() {
            let (id, snapshot) = snapshot?;
            if found.len() >= most || parts.is_empty() {
                break;
            }
            if id > holder.version {
                continue;
            }
            if id < holder.version {
                let unchanged = parts.iter().map(|part| SavedRanges { inode, id }.gaps(rows, part));
                parts = unchanged.collect::<std::result::Result<Vec<_>, _>>()?.concat();
            }
            if snapshot.name.is_some()
                && !parts.is_empty()
                && View::of(id, &snapshot).linked_node(rows, inode)?.is_some()
            {
                found.push(id);
            }
        }
        Ok(found)
    }

    pub fn add(&mut self, id: SnapshotId, inode: Inode) {
        self.count += usize::from(self.inodes.entry(id).or_default().insert(inode));
    }

    /// `directory` is the name under which the root has the snapshots.
    pub fn visit_paths(&self, meta: &Meta, directory: &[u8], mut visit: impl FnMut(Vec<u8>)) -> Result<()> {
        if self.inodes.is_empty() {
            return Ok(());
        }
        let mut all = InodeSet::default();
        for inode in self.inodes.values().flat_map(InodeSet::iter) {
            all.insert(inode);
        }
        let mut paths = Paths::new(meta, |inode| all.contains(inode))?;
        for (&id, inodes) in &self.inodes {
            let Some(snapshot) = Snapshot::find(&meta.rows(), id)? else { continue };
            let Some(name) = &snapshot.name else { continue };
            let view = View::of(id, &snapshot);
            let visited: Result<()> = inodes.iter().try_for_each(|inode| {
                for link in paths.links(view, inode)? {
                    let path = paths.path(view, &link)?;
                    path.into_iter().for_each(|path| visit([directory, name, &path].join(&b'/')));
                }
                Ok(())
            });
            // It may have been deleted meanwhile.
            if view.check(&meta.rows()).is_ok() {
                visited?;
            }
        }
        Ok(())
    }
}
