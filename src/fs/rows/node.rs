//! The row of an inode.

use serde::{Deserialize, Serialize};

use super::catalog::Catalog;
use super::extent::Extent;
use super::flags::Flags;
use super::inode::{Inode, Kind};
use super::saved;
use super::time::{Time, Times};
use crate::fs::error::{FsError, Result};
use crate::meta::{MetaError, Row, Rows, Table};
use crate::store::MAX_OFFSET;

pub const MAX_SYMLINK_BYTES: usize = 4095;
/// Deeper than any tree, so that only a cycle in damaged metadata reaches it.
pub const MAX_DEPTH: usize = 1 << 20;
/// In a listing, `.` and `..` come before it.
const FIRST_POSITION: u64 = 3;

/// Who makes an inode, and so owns it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Caller {
    pub uid: u32,
    pub gid: u32,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct File {
    pub size: u64,
    /// The bytes that are not in holes.
    pub held_bytes: u64,
    /// `None` when they have outgrown the inode, and are in [`Table::Extents`].
    pub extents: Option<Vec<Extent>>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Directory {
    pub parent: Inode,
    pub entries: u64,
    /// The position in listings that the next new entry gets.
    pub next_position: u64,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Body {
    File(File),
    Directory(Directory),
    Symlink(Vec<u8>),
    Fifo,
    Socket,
    CharDevice(u32),
    BlockDevice(u32),
}

impl Body {
    pub fn file() -> Body {
        Body::File(File { size: 0, held_bytes: 0, extents: Some(Vec::new()) })
    }

    pub fn directory(parent: Inode) -> Body {
        Body::Directory(Directory { parent, entries: 0, next_position: FIRST_POSITION })
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Node {
    /// The low twelve bits of the mode.
    pub permissions: u32,
    pub uid: u32,
    pub gid: u32,
    pub links: u32,
    /// The epoch of its creation. A crash can give a number out again, but not in the same epoch.
    pub generation: u64,
    pub times: Times,
    /// What the names of its extended attributes take in a listing.
    pub xattr_name_bytes: u32,
    pub body: Body,
    #[serde(skip_serializing_if = "Flags::is_empty", deserialize_with = "Flags::or_none")]
    pub flags: Flags,
}

impl Row for Node {
    const WHAT: &'static str = "an inode";

    fn is_valid(&self) -> bool {
        self.permissions <= 0o7777
            && self.flags.is_valid()
            && match &self.body {
                Body::File(file) => {
                    file.size.max(file.held_bytes) <= MAX_OFFSET && file.extents.as_ref().is_none_or(Row::is_valid)
                }
                Body::Directory(directory) => directory.entries.max(directory.next_position) < MAX_OFFSET,
                Body::Symlink(target) => target.len() <= MAX_SYMLINK_BYTES,
                _ => true,
            }
    }
}

/// What `stat` shows.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Attributes {
    pub inode: Inode,
    pub generation: u64,
    pub kind: Kind,
    pub permissions: u32,
    pub uid: u32,
    pub gid: u32,
    pub links: u32,
    pub size: u64,
    pub held_bytes: u64,
    pub device: u32,
    pub accessed: Time,
    pub modified: Time,
    pub changed: Time,
    pub born: Time,
    pub flags: Flags,
}

impl Node {
    pub fn new(permissions: u32, owner: Caller, generation: u64, now: Time, body: Body) -> Node {
        let times = Times { changed: now, modified: now, born: now, accessed: now };
        let links = if matches!(body, Body::Directory(_)) { 2 } else { 1 };
        Node {
            permissions,
            uid: owner.uid,
            gid: owner.gid,
            links,
            generation,
            times,
            xattr_name_bytes: 0,
            body,
            flags: Flags::default(),
        }
    }

    pub fn find(rows: &Rows, inode: Inode) -> std::result::Result<Option<Node>, MetaError> {
        rows.get(&inode.key(Table::Inodes))
    }

    pub fn load(rows: &Rows, inode: Inode) -> Result<Node> {
        Node::find(rows, inode)?.ok_or(FsError::Stale)
    }

    /// The old row is saved if a snapshot needs it. So it is for every inode of which anything is saved.
    pub fn store(&self, rows: &mut Rows, inode: Inode) -> Result<()> {
        Node::save_old(rows, inode)?;
        self.store_unsaved(rows, inode);
        Ok(())
    }

    /// For a change that no user can see.
    pub fn store_unsaved(&self, rows: &mut Rows, inode: Inode) {
        rows.put(inode.key(Table::Inodes), self);
    }

    pub fn delete(rows: &mut Rows, inode: Inode) -> Result<()> {
        Node::save_old(rows, inode)?;
        rows.delete(inode.key(Table::Inodes));
        Ok(())
    }

    fn save_old(rows: &mut Rows, inode: Inode) -> Result<()> {
        let Some(id) = Catalog::saves_under(rows, inode)? else { return Ok(()) };
        let key = inode.key(Table::Inodes);
        if saved::find(rows, &key, id)?.is_some() {
            return Ok(());
        }
        let mut old = Node::find(rows, inode)?;
        // The mover would not keep them up to date.
        if let Some(Node { body: Body::File(file), .. }) = &mut old {
            file.extents = Some(Vec::new());
        }
        saved::add(rows, &key, id, &old.map(|old| old.encode()))
    }

    pub fn kind(&self) -> Kind {
        match self.body {
            Body::File(_) => Kind::File,
            Body::Directory(_) => Kind::Directory,
            Body::Symlink(_) => Kind::Symlink,
            Body::Fifo => Kind::Fifo,
            Body::Socket => Kind::Socket,
            Body::CharDevice(_) => Kind::CharDevice,
            Body::BlockDevice(_) => Kind::BlockDevice,
        }
    }

    pub fn file(&mut self) -> Result<&mut File> {
        match &mut self.body {
            Body::File(file) => Ok(file),
            Body::Directory(_) => Err(FsError::IsDirectory),
            _ => Err(FsError::Invalid),
        }
    }

    pub fn directory(&mut self) -> Result<&mut Directory> {
        match &mut self.body {
            Body::Directory(directory) => Ok(directory),
            _ => Err(FsError::NotDirectory),
        }
    }

    pub fn into_link_target(self) -> Result<Vec<u8>> {
        match self.body {
            Body::Symlink(target) => Ok(target),
            _ => Err(FsError::Invalid),
        }
    }

    /// Notes a change of contents.
    pub fn touch(&mut self, now: Time) {
        self.times.modified = now;
        self.times.changed = now;
    }

    pub fn attributes(&self, inode: Inode) -> Attributes {
        let (size, held_bytes, device) = match &self.body {
            Body::File(file) => (file.size, file.held_bytes, 0),
            Body::Directory(_) => (crate::disk::BLOCK_BYTES as u64, 0, 0),
            Body::Symlink(target) => (target.len() as u64, 0, 0),
            Body::CharDevice(device) | Body::BlockDevice(device) => (0, 0, *device),
            Body::Fifo | Body::Socket => (0, 0, 0),
        };
        let Node {
            permissions, uid, gid, links, generation, times: Times { changed, modified, born, accessed }, ..
        } = *self;
        let kind = self.kind();
        Attributes {
            inode,
            generation,
            kind,
            permissions,
            uid,
            gid,
            links,
            size,
            held_bytes,
            device,
            accessed,
            modified,
            changed,
            born,
            flags: self.flags,
        }
    }
}
