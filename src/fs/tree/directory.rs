//! Lists a directory's entries, and keeps their two tables and its own row in step.

use crate::fs::error::{FsError, Result};
use crate::fs::rows::{Body, DirectoryEntry, Inode, Kind, Named, Node, Time, find_name};
use crate::meta::{Rows, Table};

/// A directory that an operation is changing.
pub(super) struct Parent {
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
        self.node.links =
            self.node.links.checked_add(u32::from(kind == Kind::Directory)).ok_or(FsError::TooManyLinks)?;
        let directory = self.node.directory()?;
        let position = position.unwrap_or(directory.next_position);
        directory.next_position = directory.next_position.max(position.saturating_add(1));
        directory.entries += 1;
        rows.put(self.inode.key(Table::Names).bytes(name), &Named { inode, position });
        rows.put(self.inode.key(Table::Entries).number(position), &DirectoryEntry { inode, kind, name: name.to_vec() });
        Ok(())
    }

    pub fn remove(&mut self, rows: &mut Rows, name: &[u8], named: Named, kind: Kind) -> Result<()> {
        self.node.links = self.node.links.saturating_sub(u32::from(kind == Kind::Directory));
        let directory = self.node.directory()?;
        directory.entries = directory.entries.saturating_sub(1);
        rows.delete(self.inode.key(Table::Names).bytes(name));
        rows.delete(self.inode.key(Table::Entries).number(named.position));
        Ok(())
    }

    pub fn save(mut self, rows: &mut Rows, now: Time) {
        self.node.touch(now);
        self.node.save(rows, self.inode);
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

pub fn list(rows: &Rows, inode: Inode, after: u64, limit: usize) -> Result<Vec<(u64, DirectoryEntry)>> {
    let parent = Node::load(rows, inode)?.directory()?.parent;
    let dot = |inode, name: &[u8]| DirectoryEntry { inode, kind: Kind::Directory, name: name.to_vec() };
    let mut entries = vec![(1, dot(inode, b".")), (2, dot(parent, b".."))];
    entries.retain(|(position, _)| *position > after);
    let prefix = inode.key(Table::Entries);
    for (key, entry) in rows.list(&prefix, &prefix.clone().number(after.saturating_add(1)), limit)? {
        let ([_inode, position], _) = key.parse()?;
        entries.push((position, entry));
    }
    Ok(entries)
}
