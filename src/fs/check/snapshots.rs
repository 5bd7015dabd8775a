//! Checks what snapshots have saved. Nothing may change meanwhile.
//!
//! A snapshot differs from the next one only in what is saved under its id. So with the live tree sound, looking at
//! those rows through each snapshot covers all of them, however many there are.

use std::collections::BTreeMap;

use super::rules::{counts_its_xattrs, is_entry_sound};
use crate::fs::error::{FsError, Result};
use crate::fs::map::{SavedRange, SavedRanges, View};
use crate::fs::rows::{Body, Catalog, DirectoryEntry, Inode, InodeCounts, Named, Snapshot, SnapshotId, parents, saved};
use crate::meta::{Key, Meta, Row, Rows, Table};

const EXTENTS_AT_ONCE: usize = 1024;

pub(super) struct SnapshotChecker<'a> {
    meta: &'a Meta,
    report: &'a mut dyn FnMut(String),
}

impl<'a> SnapshotChecker<'a> {
    pub fn new(meta: &'a Meta, report: &'a mut dyn FnMut(String)) -> SnapshotChecker<'a> {
        SnapshotChecker { meta, report }
    }

    fn expect(&mut self, holds: bool, problem: impl FnOnce() -> String) {
        if !holds {
            (self.report)(problem());
        }
    }

    /// Returns the bytes of the saved extents.
    pub fn run(&mut self) -> Result<u128> {
        let snapshots = self.catalog()?;
        self.saved_rows(&snapshots)?;
        self.parents()?;
        self.saved_ranges(&snapshots)
    }

    /// Each snapshot, with the view that has what is saved under its id: its own, or else that of its heir.
    fn catalog(&mut self) -> Result<BTreeMap<SnapshotId, (Snapshot, Option<View>)>> {
        let rows = self.meta.rows();
        let Some(catalog) = Catalog::find(&rows)? else { return Ok(BTreeMap::new()) };
        let mut snapshots = BTreeMap::new();
        let mut view = None;
        let mut next_inode = 0;
        let mut is_sound = true;
        for found in Snapshot::all_from(&rows, SnapshotId::FIRST) {
            let (id, snapshot) = found?;
            if catalog.keeps(id, &snapshot) {
                is_sound &= next_inode <= snapshot.next_inode;
                next_inode = snapshot.next_inode;
                view = Some(View::of(id, &snapshot));
            }
            snapshots.insert(id, (snapshot, view));
        }
        is_sound &= catalog.next_inode == next_inode
            && next_inode <= InodeCounts::load(&rows)?.next_inode
            && catalog.newest == snapshots.keys().next_back().copied().unwrap_or_default();
        drop(rows);
        self.expect(is_sound, || "the catalog disagrees with the snapshots".into());
        Ok(snapshots)
    }

    fn saved_rows(&mut self, snapshots: &BTreeMap<SnapshotId, (Snapshot, Option<View>)>) -> Result<()> {
        let meta = self.meta;
        let mut unlisted = 0i64;
        meta.walk(&Table::SavedRows.key(), |version, ()| saved::parse_version(version).map(|_| unlisted += 1))?;
        meta.walk(&Table::SavedKeys.key(), |listed, ()| {
            let (id, key) = saved::parse_listed(listed)?;
            unlisted -= 1;
            let is_sound = match snapshots.get(&id) {
                Some((_, view)) if meta.read(|rows| saved::find(rows, &key, id))?.is_some() => {
                    view.map_or(Ok(true), |view| self.is_row_sound(view, &key))?
                }
                _ => false,
            };
            let inode = Inode::of_key(&key)?.0;
            self.expect(is_sound, || format!("snapshot number {} has a wrong row of inode {inode}", id.0));
            Ok::<(), FsError>(())
        })?;
        self.expect(unlisted == 0, || "the saved rows disagree with their list".into());
        Ok(())
    }

    fn is_row_sound(&self, view: View, key: &Key) -> Result<bool> {
        let inode = Inode::of_key(key)?;
        let entry_is_sound = |rows: &Rows, key: &Key| match view.get::<DirectoryEntry>(rows, key)? {
            Some(entry) => is_entry_sound(rows, view, key, &entry).map(Some),
            None => Ok(None),
        };
        match key.table() {
            Some(Table::Entries) => Ok(self.meta.read(|rows| entry_is_sound(rows, key))?.unwrap_or(true)),
            Some(Table::Names) => self.meta.read(|rows| {
                let Some(named) = view.get::<Named>(rows, key)? else { return Ok(true) };
                Ok(entry_is_sound(rows, &inode.key(Table::Entries).number(named.position))? == Some(true))
            }),
            Some(Table::Inodes) => self.is_inode_sound(view, inode),
            _ => Ok(true),
        }
    }

    fn is_inode_sound(&self, view: View, inode: Inode) -> Result<bool> {
        let Some(node) = self.meta.read(|rows| view.linked_node(rows, inode))? else { return Ok(true) };
        let has_right_contents = match &node.body {
            Body::Directory(directory) => {
                let entries = view.rows(self.meta, inode.key(Table::Entries));
                entries.map(|row| row.map(|_| 1)).sum::<Result<u64>>()? == directory.entries
            }
            Body::File(file) => {
                let mut rest = 0..file.size;
                let mut held_bytes = 0;
                while !rest.is_empty() {
                    let parts = self.meta.read(|rows| view.file(rows, inode)?.parts(rows, &rest, EXTENTS_AT_ONCE))?;
                    held_bytes += parts.held_ranges().iter().map(|held| held.end - held.start).sum::<u64>();
                    rest.start = parts.end;
                }
                held_bytes == file.held_bytes
            }
            _ => true,
        };
        Ok(has_right_contents && counts_its_xattrs(self.meta, view, inode, &node)?)
    }

    /// Each row of the index leads to an entry of its inode, and each entry that should have a row has one.
    fn parents(&mut self) -> Result<()> {
        let meta = self.meta;
        let mut wrong = 0u64;
        meta.walk(&Table::Parents.key(), |key, ()| {
            let (inode, entry_key, id) = parents::parse(key)?;
            let entry = meta.read(|rows| match id {
                SnapshotId::LIVE => Ok(rows.get_bytes(&entry_key)?),
                id => saved::find(rows, &entry_key, id).map(Option::flatten),
            })?;
            let entry = entry.map(|bytes| DirectoryEntry::decode(&bytes)).transpose()?;
            wrong += u64::from(entry.is_none_or(|entry| entry.inode != inode));
            Ok::<(), FsError>(())
        })?;
        let unindexed = parents::first_unindexed(&meta.rows())?;
        if !meta.rows().snapshots().is_empty() {
            meta.walk(&Table::Entries.key(), |key, entry: DirectoryEntry| {
                if unindexed.as_ref().is_none_or(|first| key < first) {
                    let row = meta.read(|rows| rows.get::<()>(&parents::key(entry.inode, key, SnapshotId::LIVE)))?;
                    wrong += u64::from(row.is_none());
                }
                Ok::<(), FsError>(())
            })?;
        }
        self.expect(wrong == 0, || format!("{wrong} entries disagree with the index of parents"));
        Ok(())
    }

    fn saved_ranges(&mut self, snapshots: &BTreeMap<SnapshotId, (Snapshot, Option<View>)>) -> Result<u128> {
        let meta = self.meta;
        let mut extent_bytes = 0;
        let mut saved_bytes = BTreeMap::<SnapshotId, u128>::new();
        let mut last: Option<(SavedRanges, u64)> = None;
        meta.walk(&Table::SavedRanges.key(), |key, range: SavedRange| {
            let own = SavedRanges::of_key(key)?;
            let is_sound = *key == own.prefix().number(range.range().end)
                && match last.filter(|(other, _)| *other == own) {
                    Some((_, end)) => end <= range.range().start,
                    None => meta.read(|rows| saved::find(rows, &own.inode.key(Table::Inodes), own.id))?.is_some(),
                };
            self.expect(is_sound, || {
                format!("snapshot number {} has a wrong range of inode {}", own.id.0, own.inode.0)
            });
            last = Some((own, range.range().end));
            *saved_bytes.entry(own.id).or_default() += u128::from(range.held_bytes());
            if let SavedRange::Extent(extent) = range {
                extent_bytes += u128::from(extent.len);
            }
            Ok::<(), FsError>(())
        })?;
        for (id, (snapshot, _)) in snapshots {
            let is_counted = saved_bytes.remove(id).unwrap_or(0) == u128::from(snapshot.saved_bytes);
            self.expect(is_counted, || format!("snapshot number {} miscounts its bytes", id.0));
        }
        Ok(extent_bytes)
    }
}
