//! One step from one tree to another. The order of fields and of variants here is the format of a stream.
//!
//! Changes name inodes and not paths. So a rename is an unlink and a link, whatever else has moved, and nothing that a
//! stream says can lead outside the pool. They come in three passes, each in the order of the inodes: all unlinks, then
//! the inodes with their contents, and then all links.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::fs::rows::{Body, Flags, Inode, Node, StreamPosition, Times};

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Shape {
    File { size: u64 },
    Directory,
    Symlink(Vec<u8>),
    Fifo,
    Socket,
    CharDevice(u32),
    BlockDevice(u32),
}

/// What of an inode does not follow from its names and contents.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Properties {
    pub permissions: u32,
    pub uid: u32,
    pub gid: u32,
    pub times: Times,
    pub shape: Shape,
}

impl From<&Node> for Properties {
    fn from(node: &Node) -> Properties {
        let shape = match &node.body {
            Body::File(file) => Shape::File { size: file.size },
            Body::Directory(_) => Shape::Directory,
            Body::Symlink(target) => Shape::Symlink(target.clone()),
            Body::Fifo => Shape::Fifo,
            Body::Socket => Shape::Socket,
            Body::CharDevice(device) => Shape::CharDevice(*device),
            Body::BlockDevice(device) => Shape::BlockDevice(*device),
        };
        Properties { permissions: node.permissions, uid: node.uid, gid: node.gid, times: node.times, shape }
    }
}

impl Shape {
    /// Without contents or entries.
    pub fn empty_body(&self) -> Body {
        match self {
            Shape::File { .. } => Body::file(),
            Shape::Directory => Body::directory(Inode::ROOT),
            Shape::Symlink(target) => Body::Symlink(target.clone()),
            Shape::Fifo => Body::Fifo,
            Shape::Socket => Body::Socket,
            Shape::CharDevice(device) => Body::CharDevice(*device),
            Shape::BlockDevice(device) => Body::BlockDevice(*device),
        }
    }
}

/// What is done to an inode.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Action {
    /// Takes a name out of this directory. A directory that loses its name keeps its entries.
    Unlink {
        name: Vec<u8>,
    },
    /// Makes the inode, with no name, contents or extended attributes.
    Make(Properties),
    /// Sets the properties of an inode that is of that kind.
    Set(Properties),
    /// `None` removes it.
    Xattr {
        name: Vec<u8>,
        value: Option<Bytes>,
    },
    Hole {
        offset: u64,
        len: u64,
    },
    Data {
        offset: u64,
        len: u64,
    },
    /// Gives `inode` a name in this directory.
    Link {
        name: Vec<u8>,
        inode: Inode,
    },
    /// It is sent only where they change, so that other streams stay open to earlier releases.
    Flags(Flags),
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Change {
    pub inode: Inode,
    pub action: Action,
}

impl Change {
    pub fn position(&self) -> StreamPosition {
        let (pass, offset) = match self.action {
            Action::Unlink { .. } => (0, 0),
            Action::Make(_) | Action::Set(_) | Action::Xattr { .. } | Action::Flags(_) => (1, 0),
            Action::Hole { offset, .. } | Action::Data { offset, .. } => (1, offset.saturating_add(1)),
            Action::Link { .. } => (2, 0),
        };
        StreamPosition { pass, inode: self.inode.0, offset }
    }

    /// Whether all of it comes before `position`. Two streams of one snapshot need not cut its files alike.
    pub fn is_before(&self, position: StreamPosition) -> bool {
        let mut last = self.position();
        if let Action::Hole { offset, len } | Action::Data { offset, len } = self.action {
            last.offset = offset.saturating_add(len);
        }
        last < position
    }
}
