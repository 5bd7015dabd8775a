//! Makes [`Change`]s in the live tables, inside a transaction.
//!
//! A change may come from a stream, so nothing of it is trusted: counts of links and entries are kept here, and what
//! would not leave a tree is refused. A change that has been made can be made again, for a stream that is resumed.
//!
//! An inode without a name is listed as an orphan at once. But such a directory may still have entries, and get a name
//! again. So it keeps its count of links until [`Applier::finish`].

use std::sync::Arc;

use bytes::Bytes;

use super::change::{Action, Change, Properties, Shape};
use super::error::{Outcome, SnapshotError};
use crate::fs::admit::{Admitter, Need};
use crate::fs::data::{Allocation, Cloner, FileEditor, Source};
use crate::fs::error::{FsError, Result};
use crate::fs::gc::Orphans;
use crate::fs::layers::Layers;
use crate::fs::map::FileMap;
use crate::fs::rows::{
    Body, Caller, Catalog, Flags, Inode, InodeCounts, Kind, MAX_DEPTH, Node, Privileges, find_name, saved,
};
use crate::fs::tree::{Parent, check_xattr_name, check_xattr_value};
use crate::meta::{Meta, Row, Rows, Table};
use crate::pool::{Feature, Pool};
use crate::step::Step;

const ORPHANS_AT_ONCE: usize = 256;

/// Where the bytes of an [`Action::Data`] come from.
#[derive(Clone, Copy)]
pub enum Contents<'a> {
    Given(&'a [u8]),
    /// The same range of this file of a snapshot, whose extents are shared.
    SharedWith(Inode),
}

pub struct Applier {
    pool: Arc<Pool>,
    meta: Arc<Meta>,
    orphans: Arc<Orphans>,
    admitter: Arc<Admitter>,
    editor: Arc<FileEditor>,
    cloner: Arc<Cloner>,
}

/// Whether an inode is absent, or has no name.
pub fn is_nameless(rows: &Rows, inode: Inode) -> Result<bool> {
    Ok(rows.get::<()>(&inode.key(Table::Inodes))?.is_none() || rows.get::<()>(&inode.key(Table::Orphans))?.is_some())
}

impl Applier {
    pub fn new(
        layers: &Layers,
        orphans: &Arc<Orphans>,
        admitter: &Arc<Admitter>,
        editor: &Arc<FileEditor>,
        cloner: &Arc<Cloner>,
    ) -> Applier {
        Applier {
            pool: layers.pool.clone(),
            meta: layers.meta.clone(),
            orphans: orphans.clone(),
            admitter: admitter.clone(),
            editor: editor.clone(),
            cloner: cloner.clone(),
        }
    }

    pub fn apply(&self, Change { inode, action }: &Change, contents: Contents<'_>) -> Outcome<()> {
        let inode = *inode;
        match action {
            Action::Unlink { name } => self.admitter.modify(Need::Rows, |rows| unlink(rows, inode, name))?,
            Action::Make(properties) => self.make(inode, properties)?,
            Action::Set(properties) => self.set(inode, properties)?,
            Action::Xattr { name, value } => self.set_xattr(inode, name, value)?,
            Action::Flags(flags) => self.set_flags(inode, *flags)?,
            Action::Hole { offset, len } => {
                let how = Allocation { zero: true, keep_size: true };
                self.editor.allocate(inode, *offset, *len, how, Privileges::Keep)?;
            }
            Action::Data { offset, len } => self.fill(inode, *offset, *len, contents)?,
            Action::Link { name, inode: child } => {
                self.admitter.modify(Need::Rows, |rows| link(rows, inode, name, *child))?;
            }
        }
        Ok(())
    }

    /// Inodes below `next_inode` can be made from now on.
    pub fn allow_inodes_below(&self, next_inode: u64) -> Result<()> {
        self.admitter.modify(Need::Rows, |rows| {
            InodeCounts::change(rows, |counts| counts.next_inode = counts.next_inode.max(next_inode))
        })
    }

    /// A number that no inode has had.
    pub fn new_number(&self) -> Result<Inode> {
        let number = self.meta.read(InodeCounts::load)?.next_inode;
        self.allow_inodes_below(number + 1)?;
        Ok(Inode(number))
    }

    /// Gives a directory the time of a change to its entries.
    pub fn touch(&self, directory: Inode) -> Result<()> {
        self.admitter.modify(Need::Rows, |rows| Parent::load(rows, directory)?.store(rows, self.pool.now().into()))
    }

    fn make(&self, inode: Inode, properties: &Properties) -> Outcome<()> {
        let find = |rows: &Rows| Ok::<_, FsError>((Node::find(rows, inode)?, is_nameless(rows, inode)?));
        let (old, is_nameless) = self.meta.read(find)?;
        let is_root = inode == Inode::ROOT && properties.shape == Shape::Directory;
        if !is_nameless && !is_root {
            return Err(FsError::Exists.into());
        }
        let is_same_file = |old: &Node| old.times.born == properties.times.born;
        let was_orphan = old.as_ref().is_some_and(|old| old.links == 0 && !is_same_file(old));
        if was_orphan && self.orphans.is_held(inode) && !self.meta.read(|rows| has_changed(rows, inode))? {
            return Err(SnapshotError::InodeInUse(inode.0));
        }
        if old.as_ref().is_some_and(|old| old.kind() == Kind::File) {
            self.editor.shorten_in_steps(inode, 0, Privileges::Keep)?;
        }
        while old.as_ref().is_some_and(|old| old.xattr_name_bytes > 0) && self.remove_one_xattr(inode)? == Step::More {}
        // The kernel never revives a directory that it has seen removed. Another generation has it start afresh.
        let generation = match old {
            Some(old) if is_root || is_same_file(&old) && old.kind() != Kind::Directory => old.generation,
            Some(old) => self.meta.epoch().max(old.generation.saturating_add(1)),
            None => self.meta.epoch(),
        };
        Ok(self.admitter.modify(Need::Rows, |rows| {
            match Node::find(rows, inode)? {
                Some(Node { body: Body::Directory(directory), .. }) if directory.entries > 0 => {
                    return Err(FsError::NotEmpty);
                }
                Some(_) => {}
                None if !(1..InodeCounts::load(rows)?.next_inode).contains(&inode.0) => return Err(FsError::Invalid),
                None => InodeCounts::change(rows, |counts| counts.inodes += 1)?,
            }
            let body = properties.shape.empty_body();
            let mut node = Node::new(0, Caller::default(), generation, properties.times.born, body);
            if node.kind() != Kind::Directory {
                node.links = 0;
            }
            if !is_root {
                rows.put(inode.key(Table::Orphans), &());
            }
            set_properties(rows, inode, node, properties)
        })?)
    }

    fn remove_one_xattr(&self, inode: Inode) -> Result<Step> {
        self.admitter.modify(Need::Rows, |rows| {
            let mut node = Node::load(rows, inode)?;
            let step = node.remove_one_xattr(rows, inode)?;
            node.store(rows, inode).map(|()| step)
        })
    }

    fn set(&self, inode: Inode, properties: &Properties) -> Result<()> {
        if let Shape::File { size } = properties.shape
            && self.meta.read(|rows| Node::load(rows, inode))?.file()?.size > size
        {
            self.editor.shorten_in_steps(inode, size, Privileges::Keep)?;
        }
        self.admitter.modify(Need::Rows, |rows| set_properties(rows, inode, Node::load(rows, inode)?, properties))
    }

    fn set_flags(&self, inode: Inode, flags: Flags) -> Result<()> {
        if !flags.is_valid() {
            return Err(FsError::Invalid);
        }
        self.meta.enable(Feature::InodeFlags)?;
        self.admitter.modify(Need::Rows, |rows| match Node::load(rows, inode)? {
            // Nobody could take them off again.
            node if !matches!(node.kind(), Kind::File | Kind::Directory) => Err(FsError::Invalid),
            node => Node { flags, ..node }.store(rows, inode),
        })
    }

    fn set_xattr(&self, inode: Inode, name: &[u8], value: &Option<Bytes>) -> Result<()> {
        check_xattr_name(name)?;
        value.as_ref().map_or(Ok(()), |value| check_xattr_value(name, value))?;
        self.admitter.modify(Need::Rows, |rows| {
            let mut node = Node::load(rows, inode)?;
            node.store_xattr(rows, inode, name, value.clone())?;
            node.store(rows, inode)
        })
    }

    fn fill(&self, inode: Inode, offset: u64, len: u64, contents: Contents<'_>) -> Result<()> {
        let source = match contents {
            Contents::Given(data) => {
                return self.editor.write(inode, offset, data.into(), Source::Call(Privileges::Keep));
            }
            Contents::SharedWith(source) => source,
        };
        let mut at = offset;
        while at < offset + len {
            match self.cloner.copy((source, at), (inode, at), offset + len - at, Privileges::Keep)? {
                0 => return Err(FsError::Stale),
                copied => at += copied,
            }
        }
        Ok(())
    }

    /// Makes the directories that are left without a name into orphans like any other. Fails if one is not empty.
    pub fn finish(&self) -> Result<()> {
        let mut next = Some(Table::Orphans.key());
        while let Some(from) = next {
            next = self.admitter.modify(Need::Rows, |rows| {
                let mut listed = rows.list::<()>(&Table::Orphans.key(), &from, ORPHANS_AT_ONCE)?;
                for (key, ()) in &listed {
                    let inode = Inode::of_key(key)?;
                    match Node::load(rows, inode)? {
                        Node { body: Body::Directory(directory), .. } if directory.entries > 0 => {
                            return Err(FsError::NotEmpty);
                        }
                        node if node.links > 0 => Node { links: 0, ..node }.store(rows, inode)?,
                        _ => {}
                    }
                }
                Ok(listed.pop().map(|(last, ())| last.successor()))
            })?;
        }
        Ok(())
    }
}

/// Whether the transaction has changed an inode.
fn has_changed(rows: &Rows, inode: Inode) -> Result<bool> {
    let Some(id) = Catalog::saves_under(rows, inode)? else { return Ok(true) };
    Ok(saved::find(rows, &inode.key(Table::Inodes), id)?.is_some())
}

/// A file is no longer than its new size already.
fn set_properties(rows: &mut Rows, inode: Inode, mut node: Node, properties: &Properties) -> Result<()> {
    let Properties { permissions, uid, gid, times, ref shape } = *properties;
    let body = shape.empty_body();
    if std::mem::discriminant(&body) != std::mem::discriminant(&node.body) {
        return Err(FsError::Invalid);
    }
    match shape {
        Shape::File { size } => FileMap::of(inode, &mut node)?.resize(rows, *size)?,
        Shape::Directory => {}
        Shape::Symlink(target) if target.contains(&0) => return Err(FsError::Invalid),
        _ => node.body = body,
    }
    let node = Node { permissions, uid, gid, times, ..node };
    if node.is_valid() { node.store(rows, inode) } else { Err(FsError::Invalid) }
}

fn unlink(rows: &mut Rows, directory: Inode, name: &[u8]) -> Result<()> {
    let mut parent = Parent::load(rows, directory)?;
    let Some(named) = find_name(rows, directory, name)? else { return Ok(()) };
    let mut node = Node::load(rows, named.inode)?;
    parent.remove(rows, name, named, &node)?;
    parent.node.store(rows, directory)?;
    if node.kind() != Kind::Directory {
        node.links = node.links.saturating_sub(1);
    }
    if node.kind() == Kind::Directory || node.links == 0 {
        rows.put(named.inode.key(Table::Orphans), &());
    }
    node.store(rows, named.inode)
}

fn link(rows: &mut Rows, directory: Inode, name: &[u8], inode: Inode) -> Result<()> {
    let mut parent = Parent::load(rows, directory)?;
    match find_name(rows, directory, name)? {
        Some(named) if named.inode == inode => return Ok(()),
        Some(_) => return Err(FsError::Exists),
        None => {}
    }
    let mut node = Node::load(rows, inode)?;
    let was_nameless = is_nameless(rows, inode)?;
    match &mut node.body {
        Body::Directory(own) if was_nameless && node.links > 0 && !is_inside(rows, directory, inode)? => {
            own.parent = directory;
        }
        Body::Directory(_) => return Err(FsError::Invalid),
        _ => node.links = node.links.checked_add(1).ok_or(FsError::TooManyLinks)?,
    }
    if was_nameless {
        rows.delete(inode.key(Table::Orphans));
    }
    node.store(rows, inode)?;
    parent.insert(rows, name, inode, node.kind(), None)?;
    parent.node.store(rows, directory)
}

/// Whether `directory` is `top`, which has no name, or lies under it.
fn is_inside(rows: &Rows, mut directory: Inode, top: Inode) -> Result<bool> {
    for _ in 0..MAX_DEPTH {
        if directory == Inode::ROOT || is_nameless(rows, directory)? {
            return Ok(directory == top);
        }
        directory = Node::load(rows, directory)?.directory()?.parent;
    }
    Ok(true)
}
