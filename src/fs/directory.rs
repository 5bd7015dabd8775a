//! Directory entries. Each is stored twice: by name for look-ups, and by position for listings.
//!
//! An entry keeps its position for as long as it exists, so a listing that is under way neither skips nor
//! repeats it, whatever else changes.

use serde::{Deserialize, Serialize};

use super::node::Node;
use super::{Attributes, Fs, FsError, Inode, Kind, Result};
use crate::meta::{Row, Rows, Table};

pub const MAX_NAME_BYTES: usize = 255;
/// `.` and `..` come before it.
pub(super) const FIRST_POSITION: u64 = 3;

/// A row of [`Table::Names`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Named {
    pub inode: Inode,
    pub position: u64,
}

impl Row for Named {}

/// A row of [`Table::Entries`].
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct DirectoryEntry {
    pub inode: Inode,
    pub kind: Kind,
    pub name: Vec<u8>,
}

impl Row for DirectoryEntry {
    fn is_valid(&self) -> bool {
        check_name(&self.name).is_ok()
    }
}

fn check_name(name: &[u8]) -> Result<()> {
    match name {
        _ if name.len() > MAX_NAME_BYTES => Err(FsError::NameTooLong),
        b"" | b"." | b".." => Err(FsError::Invalid),
        _ if name.contains(&b'/') || name.contains(&0) => Err(FsError::Invalid),
        _ => Ok(()),
    }
}

pub(super) fn find(rows: &Rows, parent: Inode, name: &[u8]) -> Result<Option<Named>> {
    check_name(name)?;
    Ok(rows.get(&parent.key(Table::Names).bytes(name))?)
}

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

    pub fn save(mut self, rows: &mut Rows, now: super::Time) {
        self.node.touch(now);
        self.node.save(rows, self.inode);
    }
}

impl Fs {
    /// Finds a name, and holds its inode. `.` finds any inode by its number, for file handles.
    pub fn lookup(&self, parent: Inode, name: &[u8]) -> Result<Attributes> {
        let rows = self.meta.rows();
        let inode = match name {
            b"." => parent,
            b".." => Node::load(&rows, parent)?.directory()?.parent,
            _ => find(&rows, parent, name)?.ok_or(FsError::NotFound)?.inode,
        };
        let node = Node::load(&rows, inode)?;
        if node.links == 0 && !self.is_held(inode) {
            return Err(FsError::Stale);
        }
        Ok(self.hold(node.attributes(inode)))
    }

    /// What a name leads to, without holding it.
    pub fn find(&self, parent: Inode, name: &[u8]) -> Option<Inode> {
        Some(find(&self.meta.rows(), parent, name).ok()??.inode)
    }

    /// Up to `limit` entries after position `after`, each with its own. `.` and `..` are the first two.
    pub fn list(&self, inode: Inode, after: u64, limit: usize) -> Result<Vec<(u64, DirectoryEntry)>> {
        let rows = self.meta.rows();
        let parent = Node::load(&rows, inode)?.directory()?.parent;
        let dot = |position, inode, name: &[u8]| {
            (position, DirectoryEntry { inode, kind: Kind::Directory, name: name.to_vec() })
        };
        let mut entries = vec![dot(1, inode, b"."), dot(2, parent, b"..")];
        entries.retain(|entry| entry.0 > after);
        let prefix = inode.key(Table::Entries);
        for (key, entry) in rows.page(&prefix, &prefix.clone().number(after.saturating_add(1)), limit)? {
            entries.push((key.parse::<2>()?.0[1], entry));
        }
        Ok(entries)
    }
}
