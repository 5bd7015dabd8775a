//! POSIX ACLs. The kernel enforces them. It leaves inheritance, and keeping them in step with the mode, to us.
//!
//! They are stored as Linux passes them: a version, and then entries of tag, permissions and id.

use bytes::Bytes;

use super::directory::Parent;
use crate::fs::error::{FsError, Result};
use crate::fs::rows::{Inode, Kind, Node};
use crate::meta::Rows;

const ACCESS: &[u8] = b"system.posix_acl_access";
const DEFAULT: &[u8] = b"system.posix_acl_default";
const VERSION: [u8; 4] = 2u32.to_le_bytes();
const OWNER: u8 = 0x01;
const GROUP: u8 = 0x04;
const MASK: u8 = 0x10;
const OTHERS: u8 = 0x20;
const PERMISSIONS_AT: usize = 2;

pub(super) fn is_acl(name: &[u8]) -> bool {
    name == ACCESS || name == DEFAULT
}

pub(super) fn check(value: &[u8]) -> Result<()> {
    Acl::parse(value).map(drop)
}

struct Acl {
    entries: Vec<[u8; 8]>,
    /// The entries that the mode's three groups of bits stand for, the lowest first.
    mirrored: [usize; 3],
}

impl Acl {
    fn parse(bytes: &[u8]) -> Result<Acl> {
        let Some((entries, [])) = bytes.strip_prefix(&VERSION).map(<[u8]>::as_chunks::<8>) else {
            return Err(FsError::Invalid);
        };
        let find = |tag: u8| entries.iter().position(|entry| entry[..2] == [tag, 0]).ok_or(FsError::Invalid);
        Ok(Acl { mirrored: [find(OTHERS)?, find(MASK).or(find(GROUP))?, find(OWNER)?], entries: entries.to_vec() })
    }

    fn mode(&self) -> u32 {
        self.mirrored.iter().rev().fold(0, |mode, &at| mode << 3 | u32::from(self.entries[at][PERMISSIONS_AT] & 7))
    }

    fn set_mode(&mut self, mode: u32) {
        for (n, at) in self.mirrored.into_iter().enumerate() {
            self.entries[at][PERMISSIONS_AT] = (mode >> (3 * n) & 7) as u8;
        }
    }

    /// `None` if it says no more than the mode does.
    fn as_access_acl(&self) -> Option<Bytes> {
        (self.entries.len() > self.mirrored.len()).then(|| [&VERSION, self.entries.as_flattened()].concat().into())
    }
}

impl Node {
    pub(super) fn set_acl(
        &mut self,
        rows: &mut Rows,
        inode: Inode,
        name: &[u8],
        value: &[u8],
        is_outsider: bool,
    ) -> Result<()> {
        if value.is_empty() || value == VERSION {
            return self.store_xattr(rows, inode, name, None);
        }
        let acl = Acl::parse(value)?;
        match name {
            DEFAULT if self.kind() != Kind::Directory => Err(FsError::NotPermitted),
            DEFAULT => self.store_xattr(rows, inode, name, Some(Bytes::copy_from_slice(value))),
            _ => {
                self.permissions = self.permissions & !0o777 | acl.mode();
                if is_outsider {
                    self.permissions &= !libc::S_ISGID;
                }
                self.store_xattr(rows, inode, name, acl.as_access_acl())
            }
        }
    }

    /// Follows a `chmod`.
    pub(super) fn align_acl(&mut self, rows: &mut Rows, inode: Inode) -> Result<()> {
        let Some(mut acl) = self.xattr(rows, inode, ACCESS)?.map(|bytes| Acl::parse(&bytes)).transpose()? else {
            return Ok(());
        };
        acl.set_mode(self.permissions);
        self.store_xattr(rows, inode, ACCESS, acl.as_access_acl())
    }

    /// For a new inode. `umask` applies only if the directory has no default ACL.
    pub(super) fn inherit_acl(&mut self, rows: &mut Rows, inode: Inode, parent: &Parent, umask: u32) -> Result<()> {
        let Some(default) = parent.node.xattr(rows, parent.inode, DEFAULT)? else {
            self.permissions &= !(umask & 0o777);
            return Ok(());
        };
        let mut acl = Acl::parse(&default)?;
        self.permissions &= !0o777 | acl.mode();
        acl.set_mode(self.permissions);
        self.store_xattr(rows, inode, ACCESS, acl.as_access_acl())?;
        if self.kind() == Kind::Directory {
            self.store_xattr(rows, inode, DEFAULT, Some(default))?;
        }
        Ok(())
    }
}
