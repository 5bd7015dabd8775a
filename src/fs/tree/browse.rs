//! Looks up names and attributes, and lists directories: in the live tree, in snapshots, and in the directory that
//! leads from one to the others. Inodes here are numbered as the kernel knows them. See [`View::resolve`].

use std::sync::{Arc, OnceLock};

use bytes::Bytes;

use super::xattr::check_xattr_name;
use crate::fs::error::{FsError, Result};
use crate::fs::gc::Orphans;
use crate::fs::layers::Layers;
use crate::fs::map::View;
use crate::fs::rows::{Attributes, Body, Caller, DirectoryEntry, Inode, Kind, Node, Snapshot, SnapshotId, Time};
use crate::meta::{Meta, Row, Rows, Table};

pub const DEFAULT_SNAPSHOT_DIRECTORY: &[u8] = b".snapshots";
/// In a listing, `.` and `..` are at 1 and 2.
const LAST_DOT_POSITION: u64 = 2;

pub struct Browser {
    meta: Arc<Meta>,
    orphans: Arc<Orphans>,
    snapshot_directory: OnceLock<Vec<u8>>,
}

/// The number of another inode of the same tree as `known`.
fn beside(known: Inode, view: &View, inode: Inode) -> Inode {
    if known.is_of_snapshots() { view.number_of(inode) } else { inode }
}

fn newest_named(rows: &Rows) -> Result<Option<Snapshot>> {
    let mut newest_first = Snapshot::all_from(rows, SnapshotId::FIRST).rev().map(|found| Ok(found?.1));
    newest_first.find(|found| !matches!(found, Ok(Snapshot { name: None, .. }))).transpose()
}

fn attributes(rows: &Rows, number: Inode) -> Result<Attributes> {
    if number == Inode::SNAPSHOTS {
        let root = View::current(rows)?.node(rows, Inode::ROOT)?;
        let time = Time::of_seconds(newest_named(rows)?.map_or(0, |snapshot| snapshot.time));
        let node = Node::new(0o555, Caller { uid: root.uid, gid: root.gid }, 0, time, Body::directory(Inode::ROOT));
        // Programs take one link to mean that subdirectories are not counted.
        return Ok(Node { links: 1, ..node }.attributes(number));
    }
    let (view, inode) = View::resolve(rows, number)?;
    let mut node = view.node(rows, inode)?;
    if number.is_of_snapshots() {
        let snapshot = Snapshot::find(rows, view.id())?.filter(|_| node.links > 0).ok_or(FsError::Stale)?;
        node.generation = snapshot.generation;
    }
    Ok(node.attributes(number))
}

fn parent_of(rows: &Rows, number: Inode) -> Result<Inode> {
    if number == Inode::SNAPSHOTS {
        return Ok(Inode::ROOT);
    }
    let (view, inode) = View::resolve(rows, number)?;
    let parent = view.node(rows, inode)?.directory()?.parent;
    Ok(if number.is_of_snapshots() && inode == Inode::ROOT { Inode::SNAPSHOTS } else { beside(number, &view, parent) })
}

fn directory_entry(inode: Inode, name: &[u8]) -> DirectoryEntry {
    DirectoryEntry { inode, kind: Kind::Directory, name: name.to_vec() }
}

fn list_snapshots(rows: &Rows, after: u64, limit: usize) -> Result<Vec<(u64, DirectoryEntry)>> {
    let Ok(last) = SnapshotId::of_number(after.saturating_sub(LAST_DOT_POSITION)) else { return Ok(Vec::new()) };
    let entries = Snapshot::all_from(rows, last.next()).map(|found| {
        let (id, snapshot) = found?;
        let root = View::of(id, &snapshot).number_of(Inode::ROOT);
        Ok(snapshot.name.map(|name| (LAST_DOT_POSITION + id.number(), directory_entry(root, &name))))
    });
    entries.filter_map(Result::transpose).take(limit).collect()
}

impl Browser {
    pub fn new(layers: &Layers, orphans: &Arc<Orphans>) -> Browser {
        Browser { meta: layers.meta.clone(), orphans: orphans.clone(), snapshot_directory: OnceLock::new() }
    }

    /// Only the first call counts.
    pub fn name_snapshot_directory(&self, name: &[u8]) {
        let _ = self.snapshot_directory.set(name.to_vec());
    }

    pub fn snapshot_directory(&self) -> &[u8] {
        self.snapshot_directory.get().map_or(DEFAULT_SNAPSHOT_DIRECTORY, Vec::as_slice)
    }

    fn find_in(&self, rows: &Rows, parent: Inode, name: &[u8]) -> Result<Option<Inode>> {
        if parent == Inode::SNAPSHOTS {
            return Ok(Snapshot::named(rows, name)?.map(|(id, found)| View::of(id, &found).number_of(Inode::ROOT)));
        }
        let (view, directory) = View::resolve(rows, parent)?;
        match view.find_name(rows, directory, name)? {
            Some(inode) => Ok(Some(beside(parent, &view, inode))),
            None if parent == Inode::ROOT && name == self.snapshot_directory() => {
                Ok(newest_named(rows)?.map(|_| Inode::SNAPSHOTS))
            }
            None => Ok(None),
        }
    }

    pub fn find(&self, parent: Inode, name: &[u8]) -> Result<Option<Inode>> {
        self.meta.read(|rows| self.find_in(rows, parent, name))
    }

    /// It holds the inode under the rows' lock, so that it cannot be deleted first.
    pub fn lookup(&self, parent: Inode, name: &[u8]) -> Result<Attributes> {
        self.meta.read(|rows| {
            let number = match name {
                b"." => parent,
                b".." => parent_of(rows, parent)?,
                _ => self.find_in(rows, parent, name)?.ok_or(FsError::NotFound)?,
            };
            let found = attributes(rows, number)?;
            if found.links == 0 && !self.orphans.is_held(number) {
                return Err(FsError::Stale);
            }
            self.orphans.hold(number);
            Ok(found)
        })
    }

    pub fn attributes(&self, number: Inode) -> Result<Attributes> {
        self.meta.read(|rows| attributes(rows, number))
    }

    pub fn list(&self, number: Inode, after: u64, limit: usize) -> Result<Vec<(u64, DirectoryEntry)>> {
        let parent = self.meta.read(|rows| parent_of(rows, number))?;
        let mut entries = vec![(1, directory_entry(number, b".")), (2, directory_entry(parent, b".."))];
        entries.retain(|(position, _)| *position > after);
        if number == Inode::SNAPSHOTS {
            entries.extend(self.meta.read(|rows| list_snapshots(rows, after, limit))?);
            return Ok(entries);
        }
        let dots = entries.len();
        let mut next = Some(after.saturating_add(1));
        while let Some(position) = next.filter(|_| entries.len() - dots < limit) {
            // The view is found anew each time, since a transaction may have begun or ended.
            let (view, scanned) = self.meta.read(|rows| {
                let (view, directory) = View::resolve(rows, number)?;
                let prefix = directory.key(Table::Entries);
                let wanted = limit - (entries.len() - dots);
                Ok::<_, FsError>((view, view.scan(rows, &prefix, &prefix.clone().number(position), wanted)?))
            })?;
            for (key, bytes) in scanned.rows {
                let ([_directory, position], _) = key.parse()?;
                let entry = DirectoryEntry::decode(&bytes)?;
                entries.push((position, DirectoryEntry { inode: beside(number, &view, entry.inode), ..entry }));
            }
            let following = scanned.next.map(|key| key.parse().map(|([_directory, position], _)| position));
            next = following.transpose()?.filter(|&following| following > position);
        }
        Ok(entries)
    }

    pub fn read_link(&self, number: Inode) -> Result<Vec<u8>> {
        let node = self.meta.read(|rows| View::resolve(rows, number).and_then(|(view, inode)| view.node(rows, inode)));
        node?.into_link_target()
    }

    pub fn xattr(&self, number: Inode, name: &[u8]) -> Result<Bytes> {
        check_xattr_name(name)?;
        let value = self.meta.read(|rows| match with_xattrs(rows, number)? {
            Some((view, inode)) => view.bytes(rows, &inode.key(Table::Xattrs).bytes(name)),
            None => Ok(None),
        });
        value?.ok_or(FsError::NoAttribute)
    }

    pub fn xattr_names(&self, number: Inode) -> Result<Vec<Vec<u8>>> {
        self.meta.read(|rows| {
            let Some((view, inode)) = with_xattrs(rows, number)? else { return Ok(Vec::new()) };
            let prefix = inode.key(Table::Xattrs);
            let mut names = Vec::new();
            let mut next = Some(prefix.clone());
            while let Some(from) = next {
                // Each value can have 64 KiB.
                let scanned = view.scan(rows, &prefix, &from, 16)?;
                for (key, _) in scanned.rows {
                    names.push(key.parse::<1>()?.1.to_vec());
                }
                next = scanned.next;
            }
            Ok(names)
        })
    }
}

/// `None` if the inode has no extended attributes.
fn with_xattrs(rows: &Rows, number: Inode) -> Result<Option<(View, Inode)>> {
    if number == Inode::SNAPSHOTS {
        return Ok(None);
    }
    let (view, inode) = View::resolve(rows, number)?;
    Ok((view.node(rows, inode)?.xattr_name_bytes > 0).then_some((view, inode)))
}
