//! Works out the changes that turn one view into another, in time that grows with their number and not with the pool.
//!
//! Two views can differ only in what is saved under the ids from the older up to the newer, and in the inodes that are
//! too new for the older. Each batch is found under the rows' lock, since the reaper moves rows between those ids.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::ops::Range;

use super::change::{Action, Change, Properties, Shape};
use super::error::Outcome;
use crate::fs::error::{FsError, Result};
use crate::fs::map::{Parts, SavedRange, SavedRanges, View};
use crate::fs::rows::{Body, DirectoryEntry, Flags, Inode, Kind, Node, Snapshot, SnapshotId, saved};
use crate::meta::{Key, Meta, Row, Rows, Table};
use crate::runs;

const AT_ONCE: usize = 256;

pub type Visit<'v> = &'v mut dyn FnMut(Change) -> Outcome<()>;

/// An inode that may differ. It has no node in a view in which it has no name.
pub struct Versions {
    pub inode: Inode,
    pub old: Option<Node>,
    pub new: Option<Node>,
}

impl Versions {
    /// Whether both views have it, and not just two inodes of one number.
    pub fn is_in_both(&self) -> bool {
        self.old.as_ref().zip(self.new.as_ref()).is_some_and(|(old, new)| old.kind() == new.kind())
    }

    /// Whether users would see no change in its properties. Of the times, only a file's time of modification counts.
    pub fn has_same_properties(&self) -> bool {
        let visible = |node: &Node| {
            let Properties { permissions, uid, gid, times, shape } = node.into();
            (permissions, uid, gid, (shape != Shape::Directory).then_some(times.modified), shape, node.flags)
        };
        self.old.as_ref().map(visible) == self.new.as_ref().map(visible)
    }
}

#[derive(Clone, Copy)]
pub struct Delta<'a> {
    meta: &'a Meta,
    /// `None` stands for a tree with nothing in it.
    old: Option<View>,
    new: View,
}

impl<'a> Delta<'a> {
    /// Either may be the earlier.
    pub fn new(meta: &'a Meta, old: Option<View>, new: View) -> Delta<'a> {
        Delta { meta, old, new }
    }

    /// The ids under which the differences are saved.
    fn ids(&self) -> Range<SnapshotId> {
        let old = self.old.unwrap_or(self.new).id();
        old.min(self.new.id())..old.max(self.new.id())
    }

    /// Every change, in the order of a stream.
    pub fn visit_all(&self, visit: Visit<'_>) -> Outcome<()> {
        if self.old.is_some() {
            self.visit_inodes(|versions| self.visit_unlinks(versions, visit))?;
        }
        self.visit_inodes(|versions| self.visit_contents(versions, visit))?;
        self.visit_inodes(|versions| self.visit_links(versions, visit))
    }

    /// The next few keys that start with `prefix` and may have other values in the two views, in order.
    fn changed_keys(&self, rows: &Rows, prefix: &Key, from: &Key) -> Result<Vec<Key>> {
        let next = |id, from: &Key| {
            Ok::<_, FsError>(saved::keys(rows, id, prefix, from, 1)?.pop().map(|key| Reverse((key, id))))
        };
        let mut heads = BinaryHeap::new();
        for found in Snapshot::all_from(rows, self.ids().start) {
            let (id, _) = found?;
            if id >= self.ids().end {
                break;
            }
            heads.extend(next(id, from)?);
        }
        let mut keys: Vec<Key> = Vec::new();
        let mut seen = 0;
        while seen < 4 * AT_ONCE
            && keys.len() < AT_ONCE
            && let Some(Reverse((key, id))) = heads.pop()
        {
            heads.extend(next(id, &key.clone().successor())?);
            if keys.last() != Some(&key) {
                keys.push(key);
            }
            seen += 1;
        }
        Ok(keys)
    }

    /// Shows `visit` what `look` makes of each of those keys.
    fn visit_changed<T>(
        &self,
        prefix: &Key,
        look: impl Fn(&Rows, &Key) -> Result<Option<T>>,
        mut visit: impl FnMut(T) -> Outcome<()>,
    ) -> Outcome<()> {
        let mut from = prefix.clone();
        loop {
            let (last, found) = self.meta.read(|rows| -> Result<(Option<Key>, Vec<T>)> {
                self.old.into_iter().chain([self.new]).try_for_each(|view| view.check(rows))?;
                let mut keys = self.changed_keys(rows, prefix, &from)?;
                let found = keys.iter().filter_map(|key| look(rows, key).transpose()).collect::<Result<_>>()?;
                Ok((keys.pop(), found))
            })?;
            found.into_iter().try_for_each(&mut visit)?;
            let Some(last) = last else { return Ok(()) };
            from = last.successor();
        }
    }

    pub fn versions(&self, rows: &Rows, inode: Inode) -> Result<Versions> {
        let old = self.old.map(|old| old.linked_node(rows, inode)).transpose()?.flatten();
        Ok(Versions { inode, old, new: self.new.linked_node(rows, inode)? })
    }

    /// The inodes that may differ, in order.
    pub fn visit_inodes(&self, mut visit: impl FnMut(&Versions) -> Outcome<()>) -> Outcome<()> {
        let first_new = self.old.map_or(0, |old| old.next_inode().min(self.new.next_inode()));
        let look = |rows: &Rows, key: &Key| {
            let inode = Some(Inode::of_key(key)?).filter(|inode| inode.0 < first_new);
            inode.map(|inode| self.versions(rows, inode)).transpose()
        };
        self.visit_changed(&Table::Inodes.key(), look, |versions| visit(&versions))?;
        if self.old == Some(self.new) {
            return Ok(());
        }
        let later = self.old.filter(|old| old.id() > self.new.id());
        let from = Inode(first_new).key(Table::Inodes);
        for row in later.unwrap_or(self.new).rows_from(self.meta, Table::Inodes.key(), from) {
            let (key, bytes) = row?;
            let node = Some(Node::decode(&bytes)?).filter(|node| node.links > 0);
            let (old, new) = if later.is_some() { (node, None) } else { (None, node) };
            visit(&Versions { inode: Inode::of_key(&key)?, old, new })?;
        }
        Ok(())
    }

    /// The names in a directory that lead to an inode in `view`, and not to that inode in `other`.
    fn visit_own_names(
        &self,
        versions: &Versions,
        (view, other): (View, Option<View>),
        mut visit: impl FnMut(Vec<u8>, Inode) -> Outcome<()>,
    ) -> Outcome<()> {
        let directory = versions.inode;
        let Some(other) = other.filter(|_| versions.is_in_both()) else {
            return view.rows(self.meta, directory.key(Table::Entries)).try_for_each(|row| {
                let entry = DirectoryEntry::decode(&row?.1)?;
                visit(entry.name, entry.inode)
            });
        };
        let look = |rows: &Rows, key: &Key| {
            let (_, name) = key.parse::<1>()?;
            let Some(inode) = view.find_name(rows, directory, name)? else { return Ok(None) };
            let is_same =
                other.find_name(rows, directory, name)? == Some(inode) && self.versions(rows, inode)?.is_in_both();
            Ok((!is_same).then(|| (name.to_vec(), inode)))
        };
        self.visit_changed(&directory.key(Table::Names), look, |(name, inode)| visit(name, inode))
    }

    pub fn visit_unlinks(&self, versions: &Versions, visit: Visit<'_>) -> Outcome<()> {
        let Some(old) = self.old.filter(|_| is_directory(&versions.old)) else { return Ok(()) };
        self.visit_own_names(versions, (old, Some(self.new)), |name, _| {
            visit(Change { inode: versions.inode, action: Action::Unlink { name } })
        })
    }

    pub fn visit_links(&self, versions: &Versions, visit: Visit<'_>) -> Outcome<()> {
        if !is_directory(&versions.new) {
            return Ok(());
        }
        self.visit_own_names(versions, (self.new, self.old), |name, inode| {
            visit(Change { inode: versions.inode, action: Action::Link { name, inode } })
        })
    }

    /// The changes of one inode's properties, extended attributes and bytes.
    pub fn visit_contents(&self, versions: &Versions, visit: Visit<'_>) -> Outcome<()> {
        let Some(node) = &versions.new else { return Ok(()) };
        let inode = versions.inode;
        let old = self.old.filter(|_| versions.is_in_both());
        let mut emit = |action| visit(Change { inode, action });
        emit(if old.is_some() { Action::Set(node.into()) } else { Action::Make(node.into()) })?;
        if node.flags != old.and(versions.old.as_ref()).map_or(Flags::default(), |old| old.flags) {
            emit(Action::Flags(node.flags))?;
        }
        let prefix = inode.key(Table::Xattrs);
        let xattr = |key: &Key, value| Ok::<_, FsError>(Action::Xattr { name: key.parse::<1>()?.1.to_vec(), value });
        match old.zip(versions.old.as_ref()) {
            None if node.xattr_name_bytes > 0 => {
                for row in self.new.rows(self.meta, prefix) {
                    let (key, value) = row?;
                    emit(xattr(&key, Some(value))?)?;
                }
            }
            Some((old, old_node)) if node.xattr_name_bytes > 0 || old_node.xattr_name_bytes > 0 => {
                // Removals go first, since the list of names has a limit.
                for is_removal in [true, false] {
                    let look = |rows: &Rows, key: &Key| {
                        let value = self.new.bytes(rows, key)?;
                        let is_due = value.is_none() == is_removal && value != old.bytes(rows, key)?;
                        is_due.then(|| xattr(key, value)).transpose()
                    };
                    self.visit_changed(&prefix, look, &mut emit)?;
                }
            }
            _ => {}
        }
        let Body::File(file) = &node.body else { return Ok(()) };
        let mut offset = 0;
        while offset < file.size {
            let (actions, end) = self.meta.read(|rows| self.differing_bytes(rows, inode, old, offset..file.size))?;
            actions.into_iter().try_for_each(&mut emit)?;
            offset = end;
        }
        Ok(())
    }

    /// The first few parts of `range` that have something saved between the views, and how far that search went.
    fn saved_between(&self, rows: &Rows, inode: Inode, range: &Range<u64>) -> Result<(Vec<Range<u64>>, u64)> {
        let mut end = range.end;
        let mut found = Vec::new();
        for saved in SavedRanges::all_from(rows, inode, self.ids().start) {
            let saved = saved?;
            if saved.id >= self.ids().end {
                break;
            }
            let ranges = saved.overlapping(rows, &(range.start..end), AT_ONCE + 1)?;
            end = ranges.get(AT_ONCE).map_or(end, |next| next.range().start);
            found.extend(ranges.iter().map(SavedRange::range));
            found.sort_unstable_by_key(|range| range.start);
            runs::join_ranges(&mut found);
            end = found.get(AT_ONCE).map_or(end, |next| next.start.min(end));
            found = runs::subtract(&found, &[0..range.start, end..u64::MAX]);
        }
        Ok((found, end))
    }

    /// The holes and data that make the front of `range` as the new view has it, and where that front ends.
    fn differing_bytes(
        &self,
        rows: &Rows,
        inode: Inode,
        old: Option<View>,
        range: Range<u64>,
    ) -> Result<(Vec<Action>, u64)> {
        let new = self.new.file(rows, inode)?;
        let old = old.map(|old| old.file(rows, inode)).transpose()?;
        let (candidates, mut end) =
            if old.is_some() { self.saved_between(rows, inode, &range)? } else { (vec![range.clone()], range.end) };
        let mut actions = Vec::new();
        for candidate in candidates {
            let mut after = new.parts(rows, &candidate, AT_ONCE)?;
            let before = old.as_ref().map(|old| old.parts(rows, &(candidate.start..after.end), AT_ONCE)).transpose()?;
            let before = before.unwrap_or(Parts { end: after.end, ..Parts::default() });
            after.cut_at(before.end);
            actions.extend(differences(&before, &after));
            if after.end < candidate.end || actions.len() >= AT_ONCE {
                end = after.end;
                break;
            }
        }
        Ok((actions, end))
    }
}

fn is_directory(node: &Option<Node>) -> bool {
    node.as_ref().is_some_and(|node| node.kind() == Kind::Directory)
}

/// What has the same address in both is the same, as it is after a restore.
fn differences(before: &Parts, after: &Parts) -> Vec<Action> {
    let mut same = Vec::new();
    for new in &after.extents {
        let first = before.extents.partition_point(|old| old.range().end <= new.offset);
        let common = before.extents[first..].iter().map_while(|old| old.within(&new.range()));
        same.extend(common.filter(|old| new.within(&old.range()) == Some(*old)).map(|old| old.range()));
    }
    let held = after.held_ranges();
    let data = runs::subtract(&held, &same).into_iter().map(|range| (range, true));
    let holes = runs::subtract(&before.held_ranges(), &held).into_iter().map(|range| (range, false));
    let mut ranges: Vec<(Range<u64>, bool)> = data.chain(holes).collect();
    ranges.sort_unstable_by_key(|(range, _)| range.start);
    let action = |(Range { start: offset, end }, is_data)| match is_data {
        true => Action::Data { offset, len: end - offset },
        false => Action::Hole { offset, len: end - offset },
    };
    ranges.into_iter().map(action).collect()
}
