//! What a new inode is to be, and what it takes from its directory.

use super::directory::Parent;
use crate::fs::error::{FsError, Result};
use crate::fs::rows::{Body, Caller, Inode, InodeCounts, Kind, MAX_SYMLINK_BYTES, Node, Time};
use crate::meta::Rows;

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

    /// Gives out a number, and returns the row for it. The caller stores that.
    pub(super) fn instantiate(&self, rows: &mut Rows, parent: &Parent, epoch: u64, now: Time) -> Result<(Inode, Node)> {
        let inode = InodeCounts::add_inode(rows)?;
        let mut node = Node::new(self.permissions & 0o7777, self.owner, epoch, now, self.body(parent.inode)?);
        if parent.node.permissions & libc::S_ISGID != 0 {
            node.gid = parent.node.gid;
            if self.kind == Kind::Directory {
                node.permissions |= libc::S_ISGID;
            }
        }
        if self.kind != Kind::Symlink {
            node.inherit_acl(rows, inode, parent, self.umask)?;
        }
        Ok((inode, node))
    }
}
