//! Makes the live tree, or some paths of it, as a snapshot has them. It runs inside a transaction, and shares extents.
//!
//! The whole tree takes the [`Delta`] between the two. For paths, the rest of the tree must stay as it is. So first
//! every name under them goes that does not lead to the same inode in the snapshot. Then each of the snapshot's inodes
//! is put back under its own number, or, if that has since been moved outside those paths, copied under a new one.

use std::collections::BTreeMap;

use super::apply::{Applier, Contents, is_nameless};
use super::change::{Action, Change};
use super::delta::{Delta, Versions};
use super::error::{Outcome, SnapshotError};
use crate::fs::error::{FsError, Result};
use crate::fs::map::View;
use crate::fs::rows::{DirectoryEntry, Inode, Kind, MAX_DEPTH, find_name};
use crate::meta::{Meta, MetaError, Row, Table};

/// The names that lead from the root to something in a snapshot, each with its inode there.
pub type Trail = Vec<DirectoryEntry>;

/// Finds `paths` in `source`, and leaves out those that lie under another. An empty trail is the root's.
pub fn find_paths(meta: &Meta, (source, name): (View, &[u8]), paths: &[&[u8]]) -> Outcome<Vec<Trail>> {
    let mut trails = Vec::new();
    for &path in paths {
        let missing = || SnapshotError::NoSuchPath(path.into(), name.into());
        let mut trail = Trail::new();
        for part in path.split(|&byte| byte == b'/').filter(|part| !matches!(*part, b"" | b".")) {
            let directory = trail.last().map_or(Inode::ROOT, |entry| entry.inode);
            match entry_in(meta, source, directory, part) {
                Ok(Some(entry)) => trail.push(entry),
                Ok(None) | Err(FsError::Invalid | FsError::NameTooLong) => return Err(missing()),
                Err(error) => return Err(error.into()),
            }
        }
        // A variable that was not set must not mean the whole pool.
        if path.is_empty() {
            return Err(missing());
        }
        trails.push(trail);
    }
    trails.sort_by(|a, b| a.iter().map(|entry| &entry.name).cmp(b.iter().map(|entry| &entry.name)));
    trails.dedup_by(|next, kept| next.starts_with(kept));
    Ok(trails)
}

fn entry_in(meta: &Meta, view: View, directory: Inode, name: &[u8]) -> Result<Option<DirectoryEntry>> {
    meta.read(|rows| {
        let Some(inode) = view.find_name(rows, directory, name)? else { return Ok(None) };
        Ok(Some(DirectoryEntry { inode, kind: view.node(rows, inode)?.kind(), name: name.to_vec() }))
    })
}

pub struct Restore<'a> {
    meta: &'a Meta,
    applier: &'a Applier,
    /// The live tree, as it was when the transaction began.
    before: View,
    source: View,
    /// For the snapshot's inodes that have several names: the live inode that each has become.
    linked: BTreeMap<Inode, Inode>,
}

impl<'a> Restore<'a> {
    pub fn new(meta: &'a Meta, applier: &'a Applier, before: View, source: View) -> Restore<'a> {
        Restore { meta, applier, before, source, linked: BTreeMap::new() }
    }

    fn delta(&self) -> Delta<'a> {
        Delta::new(self.meta, Some(self.before), self.source)
    }

    /// Makes a change of the snapshot's inode to the live inode `target`.
    fn apply_to(&self, target: Inode, change: Change) -> Outcome<()> {
        let contents = Contents::SharedWith(self.source.number_of(change.inode));
        self.applier.apply(&Change { inode: target, ..change }, contents)
    }

    fn apply(&self, inode: Inode, action: Action) -> Outcome<()> {
        self.apply_to(inode, Change { inode, action })
    }

    pub fn whole(&self) -> Outcome<()> {
        self.delta().visit_all(&mut |change| self.apply_to(change.inode, change))
    }

    pub fn paths(&mut self, trails: &[Trail]) -> Outcome<()> {
        for trail in trails {
            self.prune(trail)?;
        }
        trails.iter().try_for_each(|trail| self.put_back(trail))
    }

    /// Shows `visit` all that is under `top` in `view`, each with what `visit` has made of its directory.
    fn walk<T: Copy>(
        meta: &Meta,
        view: View,
        (top, state): (Inode, T),
        mut visit: impl FnMut(T, &DirectoryEntry) -> Outcome<T>,
    ) -> Outcome<()> {
        let mut levels = vec![(view.rows(meta, top.key(Table::Entries)), state)];
        while let Some((entries, state)) = levels.last_mut() {
            let Some(row) = entries.next() else {
                levels.pop();
                continue;
            };
            let entry = DirectoryEntry::decode(&row?.1)?;
            let state = visit(*state, &entry)?;
            if entry.kind == Kind::Directory {
                levels.push((view.rows(meta, entry.inode.key(Table::Entries)), state));
            }
            if levels.len() > MAX_DEPTH {
                return Err(MetaError::Malformed("a directory lies inside itself").into());
            }
        }
        Ok(())
    }

    /// Unlinks what is in the way of a path, and what is under it and is not the snapshot's.
    fn prune(&mut self, trail: &Trail) -> Outcome<()> {
        let mut directory = Inode::ROOT;
        for (depth, wanted) in trail.iter().enumerate() {
            let Some(found) = entry_in(self.meta, self.before, directory, &wanted.name)? else { return Ok(()) };
            let is_last = depth + 1 == trail.len();
            if !is_last && found.kind == Kind::Directory {
                directory = found.inode;
                continue;
            }
            let stays = is_last && found == *wanted;
            self.keep_or_unlink(directory, &found, stays)?;
            if found.kind != Kind::Directory {
                return Ok(());
            }
            return Restore::walk(
                self.meta,
                self.before,
                (found.inode, (found.inode, stays)),
                |(parent, stays), entry| {
                    let stays = stays && entry_in(self.meta, self.source, parent, &entry.name)?.as_ref() == Some(entry);
                    self.keep_or_unlink(parent, entry, stays)?;
                    Ok((entry.inode, stays))
                },
            );
        }
        Ok(())
    }

    fn keep_or_unlink(&mut self, directory: Inode, entry: &DirectoryEntry, stays: bool) -> Outcome<()> {
        if !stays {
            return self.apply(directory, Action::Unlink { name: entry.name.clone() });
        }
        if entry.kind != Kind::Directory && self.meta.read(|rows| self.source.node(rows, entry.inode))?.links > 1 {
            self.linked.insert(entry.inode, entry.inode);
        }
        Ok(())
    }

    fn live_inode(&self, directory: Inode, name: &[u8]) -> Result<Option<Inode>> {
        Ok(self.meta.read(|rows| find_name(rows, directory, name))?.map(|named| named.inode))
    }

    /// Makes the directories that lead to a path, as far as they are missing, and then all that is under it.
    fn put_back(&mut self, trail: &Trail) -> Outcome<()> {
        let mut directory = Inode::ROOT;
        let mut is_restored = false;
        for (depth, entry) in trail.iter().enumerate() {
            let found = self.live_inode(directory, &entry.name)?;
            if found.is_none() && !is_restored {
                self.applier.touch(directory)?;
            }
            is_restored = found.is_none();
            directory = match found.filter(|_| depth + 1 < trail.len()) {
                Some(found) => found,
                None => self.put_back_entry(directory, entry)?,
            };
        }
        match trail.last().filter(|entry| entry.kind == Kind::Directory) {
            Some(top) => Restore::walk(self.meta, self.source, (top.inode, directory), |parent, entry| {
                self.put_back_entry(parent, entry)
            }),
            None => Ok(()),
        }
    }

    /// Gives the live `directory` the snapshot's `entry`, without what is under it. Returns the live inode.
    fn put_back_entry(&mut self, directory: Inode, entry: &DirectoryEntry) -> Outcome<Inode> {
        let inode = entry.inode;
        let versions = self.meta.read(|rows| self.delta().versions(rows, inode))?;
        if self.live_inode(directory, &entry.name)?.is_some() {
            self.revert(&versions)?;
            return Ok(inode);
        }
        let has_links = entry.kind != Kind::Directory && versions.new.as_ref().is_some_and(|node| node.links > 1);
        let target = if let Some(&target) = self.linked.get(&inode) {
            target
        } else if self.meta.read(|rows| is_nameless(rows, inode))? {
            self.revert(&versions)?;
            inode
        } else if has_links && versions.is_in_both() && self.changes_nothing(&versions)? {
            inode
        } else {
            let copy = self.applier.new_number()?;
            let whole = Versions { old: None, ..versions };
            self.delta().visit_contents(&whole, &mut |change| self.apply_to(copy, change))?;
            copy
        };
        if has_links {
            self.linked.insert(inode, target);
        }
        self.apply(directory, Action::Link { name: entry.name.clone(), inode: target })?;
        Ok(target)
    }

    /// Leaves an inode alone that is as the snapshot has it, so that nothing of it is saved.
    fn revert(&self, versions: &Versions) -> Outcome<()> {
        let has_same_times =
            versions.old.as_ref().zip(versions.new.as_ref()).is_some_and(|(old, new)| old.times == new.times);
        if has_same_times && versions.is_in_both() && self.changes_nothing(versions)? {
            return Ok(());
        }
        self.delta().visit_contents(versions, &mut |change| self.apply_to(versions.inode, change))
    }

    fn changes_nothing(&self, versions: &Versions) -> Outcome<bool> {
        let mut changes = 0;
        self.delta().visit_contents(versions, &mut |_| {
            changes += 1;
            Ok(())
        })?;
        // The first only sets the properties.
        Ok(changes == 1 && versions.has_same_properties())
    }
}
