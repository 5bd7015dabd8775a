//! The row of an inode. Field order is part of the disk format.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use serde::{Deserialize, Serialize};

use super::extents::{self, Extent};
use super::{Caller, FsError, Result};
use crate::meta::{Key, MetaError, Row, Rows, Table};
use crate::store::MAX_OFFSET;

pub(super) const MAX_SYMLINK_BYTES: usize = 4095;
const NANOS: i128 = 1_000_000_000;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Inode(pub u64);

impl Inode {
    pub const ROOT: Inode = Inode(1);

    pub(super) fn key(self, table: Table) -> Key {
        table.key().number(self.0)
    }

    /// The inode that a row belongs to.
    pub(super) fn of_key(key: &Key) -> Result<Inode> {
        let ([number], _) = key.parse()?;
        Ok(Inode(number))
    }

    pub fn next(self) -> Option<Inode> {
        self.0.checked_add(1).map(Inode)
    }
}

/// Nanoseconds since 1970.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Time(pub i128);

impl Time {
    /// Seconds, and the nanoseconds that follow them.
    pub fn split(self) -> (i64, u32) {
        (self.0.div_euclid(NANOS).clamp(i64::MIN.into(), i64::MAX.into()) as i64, self.0.rem_euclid(NANOS) as u32)
    }
}

impl From<SystemTime> for Time {
    fn from(time: SystemTime) -> Time {
        Time(
            time.duration_since(UNIX_EPOCH)
                .map_or_else(|before| -(before.duration().as_nanos() as i128), |after| after.as_nanos() as i128),
        )
    }
}

impl From<Time> for SystemTime {
    fn from(time: Time) -> SystemTime {
        let (seconds, nanos) = time.split();
        let whole = Duration::from_secs(seconds.unsigned_abs());
        let whole = if seconds < 0 { UNIX_EPOCH.checked_sub(whole) } else { UNIX_EPOCH.checked_add(whole) };
        whole.and_then(|whole| whole.checked_add(Duration::from_nanos(nanos.into()))).unwrap_or(UNIX_EPOCH)
    }
}

/// Stored as the time of the last change and three differences, which are mostly small.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(from = "[i128; 4]", into = "[i128; 4]")]
pub(super) struct Times {
    pub changed: Time,
    pub modified: Time,
    pub born: Time,
    pub accessed: Time,
}

impl From<Times> for [i128; 4] {
    fn from(Times { changed, modified, born, accessed }: Times) -> [i128; 4] {
        [changed.0, changed.0.wrapping_sub(modified.0), changed.0.wrapping_sub(born.0), born.0.wrapping_sub(accessed.0)]
    }
}

impl From<[i128; 4]> for Times {
    fn from([changed, modified, born, accessed]: [i128; 4]) -> Times {
        let (modified, born) = (Time(changed.wrapping_sub(modified)), Time(changed.wrapping_sub(born)));
        Times { changed: Time(changed), modified, born, accessed: Time(born.0.wrapping_sub(accessed)) }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Kind {
    File,
    Directory,
    Symlink,
    Fifo,
    Socket,
    CharDevice,
    BlockDevice,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct File {
    pub size: u64,
    /// The bytes that are not in holes.
    pub held_bytes: u64,
    /// `None` when they have outgrown the inode, and are in [`Table::Extents`].
    pub extents: Option<Vec<Extent>>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Directory {
    pub parent: Inode,
    pub entries: u64,
    /// The position in listings that the next new entry gets.
    pub next_position: u64,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) enum Body {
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
        Body::Directory(Directory { parent, entries: 0, next_position: super::directory::FIRST_POSITION })
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Node {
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
}

impl Row for Node {
    fn is_valid(&self) -> bool {
        self.permissions <= 0o7777
            && match &self.body {
                Body::File(file) => {
                    file.size.max(file.held_bytes) <= MAX_OFFSET
                        && file.extents.as_deref().is_none_or(extents::are_in_order)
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
}

impl Node {
    pub fn new(permissions: u32, owner: Caller, generation: u64, now: Time, body: Body) -> Node {
        let times = Times { changed: now, modified: now, born: now, accessed: now };
        let links = if matches!(body, Body::Directory(_)) { 2 } else { 1 };
        Node { permissions, uid: owner.uid, gid: owner.gid, links, generation, times, xattr_name_bytes: 0, body }
    }

    pub fn find(rows: &Rows, inode: Inode) -> std::result::Result<Option<Node>, MetaError> {
        rows.get(&inode.key(Table::Inodes))
    }

    pub fn load(rows: &Rows, inode: Inode) -> Result<Node> {
        Node::find(rows, inode)?.ok_or(FsError::Stale)
    }

    pub fn save(&self, rows: &mut Rows, inode: Inode) {
        rows.put(inode.key(Table::Inodes), self);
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

    /// Notes a change of contents.
    pub fn touch(&mut self, now: Time) {
        (self.times.modified, self.times.changed) = (now, now);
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
        }
    }
}

/// The row [`crate::meta::Single::Files`].
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub(super) struct Census {
    pub next_inode: u64,
    pub inodes: u64,
}

impl Row for Census {
    fn is_valid(&self) -> bool {
        self.next_inode.max(self.inodes) < MAX_OFFSET
    }
}
