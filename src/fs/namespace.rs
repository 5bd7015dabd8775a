//! Making, linking, renaming and removing names.

use super::admit::Need;
use super::directory::{self, Named, Parent};
use super::node::{Body, Census, MAX_SYMLINK_BYTES, Node};
use super::{Attributes, Fs, FsError, Inode, Kind, Result, Time};
use crate::meta::{MetaError, Rows, Single, Table};
use crate::tuning::Bug;

/// Deeper than any tree, so that only a cycle in damaged metadata reaches it.
pub(super) const MAX_DEPTH: usize = 1 << 20;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Caller {
    pub uid: u32,
    pub gid: u32,
}

/// What a new inode is to be.
#[derive(Clone, Copy, Debug)]
pub struct Template<'a> {
    pub kind: Kind,
    pub permissions: u32,
    /// Applies unless the directory has a default ACL.
    pub umask: u32,
    pub owner: Caller,
    pub device: u32,
    pub target: &'a [u8],
}

impl Template<'_> {
    pub fn new(kind: Kind, permissions: u32) -> Template<'static> {
        Template { kind, permissions, umask: 0, owner: Caller::default(), device: 0, target: &[] }
    }

    fn body(&self, parent: Inode) -> Result<Body> {
        Ok(match self.kind {
            Kind::File => Body::file(),
            Kind::Directory => Body::directory(parent),
            Kind::Symlink if self.target.len() > MAX_SYMLINK_BYTES => return Err(FsError::NameTooLong),
            Kind::Symlink => Body::Symlink(self.target.to_vec()),
            Kind::Fifo => Body::Fifo,
            Kind::Socket => Body::Socket,
            Kind::CharDevice => Body::CharDevice(self.device),
            Kind::BlockDevice => Body::BlockDevice(self.device),
        })
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Rename {
    pub no_replace: bool,
    pub exchange: bool,
    /// Leaves a whiteout with this owner in the old name's place, for overlayfs.
    pub whiteout: Option<Caller>,
}

impl Fs {
    /// Makes an inode, and holds it. Without a name it is an orphan from the start.
    pub fn make(&self, parent: Inode, name: Option<&[u8]>, template: &Template<'_>) -> Result<Attributes> {
        self.modify(Need::Rows, |rows| {
            let (mut parent, now) = (Parent::load(rows, parent)?, self.now());
            if name.map(|name| directory::find(rows, parent.inode, name)).transpose()?.flatten().is_some() {
                return Err(FsError::Exists);
            }
            let (inode, mut node) = self.new_node(rows, &parent, template, now)?;
            match name {
                Some(name) => {
                    parent.insert(rows, name, inode, template.kind, None)?;
                    parent.save(rows, now);
                    node.save(rows, inode);
                }
                None => self.drop_link(rows, inode, &mut node, now),
            }
            Ok(self.hold(node.attributes(inode)))
        })
    }

    fn new_node(&self, rows: &mut Rows, parent: &Parent, template: &Template<'_>, now: Time) -> Result<(Inode, Node)> {
        let census: Census = rows.get(&Single::Files.key())?.ok_or(MetaError::Malformed("the count of files"))?;
        rows.put(Single::Files.key(), &Census { next_inode: census.next_inode + 1, inodes: census.inodes + 1 });
        let (inode, body) = (Inode(census.next_inode), template.body(parent.inode)?);
        let mut node = Node::new(template.permissions & 0o7777, template.owner, self.meta.epoch(), now, body);
        if parent.node.permissions & libc::S_ISGID != 0 {
            node.gid = parent.node.gid;
            node.permissions |= if template.kind == Kind::Directory { libc::S_ISGID } else { 0 };
        }
        if template.kind != Kind::Symlink && !node.inherit_acl(rows, inode, parent)? {
            node.permissions &= !(template.umask & 0o777);
        }
        Ok((inode, node))
    }

    /// Gives an inode another name, and holds it.
    pub fn link(&self, inode: Inode, parent: Inode, name: &[u8]) -> Result<Attributes> {
        self.modify(Need::Rows, |rows| {
            let (mut parent, mut node, now) = (Parent::load(rows, parent)?, Node::load(rows, inode)?, self.now());
            if directory::find(rows, parent.inode, name)?.is_some() {
                return Err(FsError::Exists);
            }
            match node.links {
                _ if node.kind() == Kind::Directory => return Err(FsError::NotPermitted),
                0 if !self.is_held(inode) => return Err(FsError::NotFound),
                0 => rows.delete(inode.key(Table::Orphans)),
                _ => {}
            }
            node.links = node.links.checked_add(1).ok_or(FsError::TooManyLinks)?;
            node.times.changed = now;
            node.save(rows, inode);
            parent.insert(rows, name, inode, node.kind(), None)?;
            parent.save(rows, now);
            Ok(self.hold(node.attributes(inode)))
        })
    }

    /// `rmdir` if `is_directory`, and otherwise `unlink`.
    pub fn remove(&self, parent: Inode, name: &[u8], is_directory: bool) -> Result<()> {
        self.modify(Need::Deletion, |rows| {
            let (mut parent, now) = (Parent::load(rows, parent)?, self.now());
            let named = directory::find(rows, parent.inode, name)?.ok_or(FsError::NotFound)?;
            let mut node = Node::load(rows, named.inode)?;
            check_removable(&node, is_directory)?;
            parent.remove(rows, name, named, node.kind())?;
            parent.save(rows, now);
            self.drop_link(rows, named.inode, &mut node, now);
            Ok(())
        })
    }

    fn drop_link(&self, rows: &mut Rows, inode: Inode, node: &mut Node, now: Time) {
        node.links = if node.kind() == Kind::Directory { 0 } else { node.links.saturating_sub(1) };
        node.times.changed = now;
        node.save(rows, inode);
        if node.links == 0 {
            rows.put(inode.key(Table::Orphans), &());
            self.orphans.lock().add(inode);
        }
    }

    pub fn rename(&self, from: (Inode, &[u8]), to: (Inode, &[u8]), how: Rename) -> Result<()> {
        let need = match to.1.len() > from.1.len() || how.whiteout.is_some() {
            _ if self.tuning().has_planted(Bug::UnreservedRenames) => Need::Deletion,
            true => Need::Rows,
            false => Need::Edit,
        };
        self.modify(need, |rows| {
            let now = self.now();
            let source = directory::find(rows, from.0, from.1)?.ok_or(FsError::NotFound)?;
            let target = directory::find(rows, to.0, to.1)?;
            match target {
                Some(_) if how.no_replace => return Err(FsError::Exists),
                Some(target) if target.inode == source.inode => return Ok(()),
                None if how.exchange => return Err(FsError::NotFound),
                _ => {}
            }
            if let Some(target) = target.filter(|_| !how.exchange) {
                check_removable(
                    &Node::load(rows, target.inode)?,
                    Node::load(rows, source.inode)?.kind() == Kind::Directory,
                )?;
            }
            let moved = take(rows, from, source, now)?;
            let displaced =
                target.map(|target| take(rows, to, target, now).map(|node| (target.inode, node))).transpose()?;
            // A name that never ceased to exist stays where it was in listings, and so does a renamed one.
            let keeps_position = from.0 == to.0 && how.whiteout.is_none();
            let position = target.map(|target| target.position).or(keeps_position.then_some(source.position));
            place(rows, to, source.inode, moved, position, now)?;
            match displaced {
                Some((inode, node)) if how.exchange => place(rows, from, inode, node, Some(source.position), now)?,
                Some((inode, mut node)) => self.drop_link(rows, inode, &mut node, now),
                None => {}
            }
            if let Some(owner) = how.whiteout {
                let template = Template { owner, ..Template::new(Kind::CharDevice, 0) };
                let (inode, node) = self.new_node(rows, &Parent::load(rows, from.0)?, &template, now)?;
                place(rows, from, inode, node, Some(source.position), now)?;
            }
            Ok(())
        })
    }

    pub fn read_link(&self, inode: Inode) -> Result<Vec<u8>> {
        match Node::load(&self.meta.rows(), inode)?.body {
            Body::Symlink(target) => Ok(target),
            _ => Err(FsError::Invalid),
        }
    }
}

fn check_removable(node: &Node, as_directory: bool) -> Result<()> {
    match (&node.body, as_directory) {
        (Body::Directory(directory), true) if directory.entries > 0 => Err(FsError::NotEmpty),
        (Body::Directory(_), true) => Ok(()),
        (Body::Directory(_), false) => Err(FsError::IsDirectory),
        (_, true) => Err(FsError::NotDirectory),
        (_, false) => Ok(()),
    }
}

/// Takes an entry out of its directory, and returns its inode's row.
fn take(rows: &mut Rows, (parent, name): (Inode, &[u8]), named: Named, now: Time) -> Result<Node> {
    let (mut parent, node) = (Parent::load(rows, parent)?, Node::load(rows, named.inode)?);
    parent.remove(rows, name, named, node.kind())?;
    parent.save(rows, now);
    Ok(node)
}

fn place(
    rows: &mut Rows,
    (parent, name): (Inode, &[u8]),
    inode: Inode,
    mut node: Node,
    position: Option<u64>,
    now: Time,
) -> Result<()> {
    if let Body::Directory(directory) = &mut node.body {
        check_not_inside(rows, parent, inode)?;
        directory.parent = parent;
    }
    node.times.changed = now;
    node.save(rows, inode);
    let mut parent = Parent::load(rows, parent)?;
    parent.insert(rows, name, inode, node.kind(), position)?;
    parent.save(rows, now);
    Ok(())
}

fn check_not_inside(rows: &Rows, mut directory: Inode, ancestor: Inode) -> Result<()> {
    for _ in 0..MAX_DEPTH {
        match directory {
            _ if directory == ancestor => break,
            Inode::ROOT => return Ok(()),
            _ => directory = Node::load(rows, directory)?.directory()?.parent,
        }
    }
    Err(FsError::Invalid)
}
