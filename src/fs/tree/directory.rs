//! Keeps the two tables of a directory's entries and its own row in step.

use crate::fs::error::{FsError, Result};
use crate::fs::rows::{Body, DirectoryEntry, Effect, Inode, Kind, Named, Node, Time, find_name, saved};
use crate::meta::{Row, Rows, Table};

/// A directory that an operation is changing.
pub(in crate::fs) struct Parent {
    pub inode: Inode,
    pub node: Node,
}

impl Parent {
    pub fn load(rows: &Rows, inode: Inode) -> Result<Parent> {
        let mut node = Node::load(rows, inode)?;
        node.directory()?;
        if node.links == 0 { Err(FsError::NotFound) } else { Ok(Parent { inode, node }) }
    }

    pub fn check_unused(&self, rows: &Rows, name: &[u8]) -> Result<()> {
        if find_name(rows, self.inode, name)?.is_some() { Err(FsError::Exists) } else { Ok(()) }
    }

    /// Enters a name that is not in use, at a `position` that has just been vacated or else at the end.
    pub fn insert(
        &mut self,
        rows: &mut Rows,
        name: &[u8],
        inode: Inode,
        kind: Kind,
        position: Option<u64>,
    ) -> Result<()> {
        self.node.flags.check(rows, Effect::Adds)?;
        self.node.links =
            self.node.links.checked_add(u32::from(kind == Kind::Directory)).ok_or(FsError::TooManyLinks)?;
        let directory = self.node.directory()?;
        let position = position.unwrap_or(directory.next_position);
        directory.next_position = directory.next_position.max(position.saturating_add(1));
        directory.entries += 1;
        saved::set(rows, self.inode.key(Table::Names).bytes(name), Some(Named { inode, position }.encode()))?;
        let entry = DirectoryEntry { inode, kind, name: name.to_vec() };
        saved::set(rows, self.inode.key(Table::Entries).number(position), Some(entry.encode()))
    }

    /// `node` is the one that the name leads to.
    pub fn remove(&mut self, rows: &mut Rows, name: &[u8], named: Named, node: &Node) -> Result<()> {
        self.node.flags.check(rows, Effect::Alters)?;
        node.flags.check(rows, Effect::Alters)?;
        self.node.links = self.node.links.saturating_sub(u32::from(node.kind() == Kind::Directory));
        let directory = self.node.directory()?;
        directory.entries = directory.entries.saturating_sub(1);
        saved::set(rows, self.inode.key(Table::Names).bytes(name), None)?;
        saved::set(rows, self.inode.key(Table::Entries).number(named.position), None)
    }

    pub fn store(mut self, rows: &mut Rows, now: Time) -> Result<()> {
        self.node.touch(now);
        self.node.store(rows, self.inode)
    }
}

pub(super) fn check_removable(node: &Node, as_directory: bool) -> Result<()> {
    match (&node.body, as_directory) {
        (Body::Directory(directory), true) if directory.entries > 0 => Err(FsError::NotEmpty),
        (Body::Directory(_), true) => Ok(()),
        (Body::Directory(_), false) => Err(FsError::IsDirectory),
        (_, true) => Err(FsError::NotDirectory),
        (_, false) => Ok(()),
    }
}
