//! Mode, owner, size and times.

use super::admit::Need;
use super::node::Node;
use super::steps::Budget;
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
    /// Set-group-id even where it confers nothing, since the caller is not in the file's group.
    DropAsOutsider,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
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
        self.permissions &= !match privileges {
            // Without the group's execute bit, set-group-id confers nothing.
            Privileges::DropAll if self.permissions & libc::S_IXGRP == 0 => libc::S_ISUID,
            Privileges::DropAll | Privileges::DropAsOutsider => libc::S_ISUID | libc::S_ISGID,
            Privileges::Keep | Privileges::DropCapabilities => 0,
        };
        self.store_xattr(rows, inode, CAPABILITY, None)
    }
}

impl Fs {
    pub fn attributes(&self, inode: Inode) -> Result<Attributes> {
        Ok(Node::load(&self.meta.rows(), inode)?.attributes(inode))
    }

    pub fn set_attributes(&self, inode: Inode, changes: &Changes) -> Result<Attributes> {
        let need = match changes.size {
            Some(size) if size < self.attributes(inode)?.size => Need::to_truncate(size),
            _ => Need::Edit,
        };
        let mut has_reserved = false;
        loop {
            if let Some(attributes) = self.set_attributes_at_once(inode, need, changes)? {
                return Ok(attributes);
            }
            match changes.size {
                Some(size) if has_reserved => self.shorten_in_steps(inode, size, changes.privileges)?,
                _ => self.reserve_for_a_step(),
            }
            has_reserved = true;
        }
    }

    /// `None` if the truncation is too much for one operation, and nothing has changed.
    fn set_attributes_at_once(&self, inode: Inode, need: Need, changes: &Changes) -> Result<Option<Attributes>> {
        self.modify(need, |rows| {
            let (mut node, now) = (Node::load(rows, inode)?, self.now());
            if let Some(size) = changes.size {
                let limit = Budget::new(self, rows).extents_left(rows);
                if node.file()?.end_of_extents(rows, inode, &(size..u64::MAX), limit)? < u64::MAX {
                    return Ok(None);
                }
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
            Ok(Some(node.attributes(inode)))
        })
    }
}
