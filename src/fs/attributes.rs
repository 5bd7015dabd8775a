//! Mode, owner, size and times.

use super::admit::Need;
use super::node::Node;
use super::{Attributes, Fs, Inode, Kind, Result, Time};
use crate::meta::Rows;

const CAPABILITY: &[u8] = b"security.capability";

/// What a change of a file's contents or owner does to the privileges that running it confers.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Privileges {
    #[default]
    Keep,
    DropCapabilities,
    /// The set-id bits too.
    DropAll,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Changes {
    pub permissions: Option<u32>,
    pub uid: Option<u32>,
    pub gid: Option<u32>,
    pub size: Option<u64>,
    pub accessed: Option<Time>,
    pub modified: Option<Time>,
    pub privileges: Privileges,
}

impl Node {
    pub(super) fn lose_privileges(&mut self, rows: &mut Rows, inode: Inode, privileges: Privileges) -> Result<()> {
        if privileges == Privileges::Keep || self.kind() == Kind::Directory {
            return Ok(());
        }
        if privileges == Privileges::DropAll {
            // Without the group's execute bit, set-group-id confers nothing.
            self.permissions &=
                !(libc::S_ISUID | if self.permissions & libc::S_IXGRP != 0 { libc::S_ISGID } else { 0 });
        }
        self.store_xattr(rows, inode, CAPABILITY, None)
    }
}

impl Fs {
    pub fn attributes(&self, inode: Inode) -> Result<Attributes> {
        Ok(Node::load(&self.meta.rows(), inode)?.attributes(inode))
    }

    pub fn set_attributes(&self, inode: Inode, changes: &Changes) -> Result<Attributes> {
        let mut need = Need::Edit;
        if let Some(size) = changes.size {
            if size < self.attributes(inode)?.size {
                need = Need::to_truncate(size);
            }
            self.shorten_in_steps(inode, size, changes.privileges)?;
        }
        self.modify(need, |rows| {
            let (mut node, now) = (Node::load(rows, inode)?, self.now());
            if let Some(size) = changes.size {
                node.file()?.resize(rows, inode, size)?;
                node.touch(now);
            }
            node.lose_privileges(rows, inode, changes.privileges)?;
            if let Some(permissions) = changes.permissions {
                node.permissions = permissions & 0o7777;
                node.align_acl(rows, inode)?;
            }
            (node.uid, node.gid) = (changes.uid.unwrap_or(node.uid), changes.gid.unwrap_or(node.gid));
            node.times.accessed = changes.accessed.unwrap_or(node.times.accessed);
            node.times.modified = changes.modified.unwrap_or(node.times.modified);
            node.times.changed = now;
            node.save(rows, inode);
            Ok(node.attributes(inode))
        })
    }
}
