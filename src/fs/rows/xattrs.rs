//! The rows of an inode's extended attributes, and the privileges that live in them and in its mode.

use bytes::Bytes;

use super::inode::{Inode, Kind};
use super::node::Node;
use super::saved;
use crate::fs::error::{FsError, Result};
use crate::meta::{Rows, Table};
use crate::step::Step;

/// Linux's limit on one value, and on the list of names.
pub const MAX_XATTR_BYTES: usize = 64 << 10;
pub const CAPABILITY: &[u8] = b"security.capability";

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

impl Node {
    pub fn xattr(&self, rows: &Rows, inode: Inode, name: &[u8]) -> Result<Option<Bytes>> {
        if self.xattr_name_bytes == 0 { Ok(None) } else { Ok(rows.get_bytes(&inode.key(Table::Xattrs).bytes(name))?) }
    }

    /// `None` removes it, if it exists.
    pub fn store_xattr(&mut self, rows: &mut Rows, inode: Inode, name: &[u8], value: Option<Bytes>) -> Result<()> {
        let listed_bytes = name.len() as u32 + 1;
        self.xattr_name_bytes = match (self.xattr(rows, inode, name)?, &value) {
            (None, None) => return Ok(()),
            (None, Some(_)) => self.xattr_name_bytes.saturating_add(listed_bytes),
            (Some(_), None) => self.xattr_name_bytes.saturating_sub(listed_bytes),
            (Some(_), Some(_)) => self.xattr_name_bytes,
        };
        if self.xattr_name_bytes as usize > MAX_XATTR_BYTES {
            return Err(FsError::TooManyAttributes);
        }
        saved::set(rows, inode.key(Table::Xattrs).bytes(name), value)
    }

    /// Removes the first of them, and says whether there was one. They can take hundreds of MiB, all to be saved.
    pub fn remove_one_xattr(&mut self, rows: &mut Rows, inode: Inode) -> Result<Step> {
        if self.xattr_name_bytes == 0 {
            return Ok(Step::Done);
        }
        let prefix = inode.key(Table::Xattrs);
        let Some((key, ())) = rows.list::<()>(&prefix, &prefix, 1)?.pop() else { return Ok(Step::Done) };
        self.store_xattr(rows, inode, key.parse::<1>()?.1, None)?;
        Ok(Step::More)
    }

    pub fn lose_privileges(&mut self, rows: &mut Rows, inode: Inode, privileges: Privileges) -> Result<()> {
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
