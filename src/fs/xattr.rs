//! Extended attributes.

use bytes::Bytes;

use super::admit::Need;
use super::node::Node;
use super::{Fs, FsError, Inode, Result, acl};
use crate::meta::{Rows, Table};

/// Linux's limit on one value, and on the list of names.
const MAX_BYTES: usize = 64 << 10;
const NAMESPACES: [&[u8]; 3] = [b"user.", b"trusted.", b"security."];

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct XattrMode {
    pub must_be_new: bool,
    pub must_exist: bool,
    /// The caller is not in the file's group, so setting an ACL clears set-group-id.
    pub is_outsider: bool,
}

fn check_name(name: &[u8]) -> Result<()> {
    match NAMESPACES.iter().find_map(|namespace| name.strip_prefix(*namespace)) {
        _ if name.len() > super::MAX_NAME_BYTES => Err(FsError::NameTooLong),
        Some([]) => Err(FsError::Invalid),
        None if !acl::is_acl(name) => Err(FsError::Unsupported),
        _ => Ok(()),
    }
}

impl Node {
    pub(super) fn xattr(&self, rows: &Rows, inode: Inode, name: &[u8]) -> Result<Option<Bytes>> {
        if self.xattr_name_bytes == 0 { Ok(None) } else { Ok(rows.get_bytes(&inode.key(Table::Xattrs).bytes(name))?) }
    }

    /// `None` removes it, if it exists.
    pub(super) fn store_xattr(
        &mut self,
        rows: &mut Rows,
        inode: Inode,
        name: &[u8],
        value: Option<Bytes>,
    ) -> Result<()> {
        let listed_bytes = name.len() as u32 + 1;
        self.xattr_name_bytes = match (self.xattr(rows, inode, name)?, &value) {
            (None, None) => return Ok(()),
            (None, Some(_)) => self.xattr_name_bytes.saturating_add(listed_bytes),
            (Some(_), None) => self.xattr_name_bytes.saturating_sub(listed_bytes),
            (Some(_), Some(_)) => self.xattr_name_bytes,
        };
        if self.xattr_name_bytes as usize > MAX_BYTES {
            return Err(FsError::TooManyAttributes);
        }
        rows.set(inode.key(Table::Xattrs).bytes(name), value);
        Ok(())
    }
}

impl Fs {
    pub fn xattr(&self, inode: Inode, name: &[u8]) -> Result<Bytes> {
        check_name(name)?;
        let rows = self.meta.rows();
        Node::load(&rows, inode)?.xattr(&rows, inode, name)?.ok_or(FsError::NoAttribute)
    }

    pub fn xattr_names(&self, inode: Inode) -> Result<Vec<Vec<u8>>> {
        let (rows, prefix) = (self.meta.rows(), inode.key(Table::Xattrs));
        if Node::load(&rows, inode)?.xattr_name_bytes == 0 {
            return Ok(Vec::new());
        }
        rows.scan_from(&prefix, &prefix)?.map(|row| Ok(row?.0.parse::<1>()?.1.to_vec())).collect()
    }

    /// `None` removes the attribute.
    pub fn set_xattr(&self, inode: Inode, name: &[u8], value: Option<&[u8]>, mode: XattrMode) -> Result<()> {
        check_name(name)?;
        self.modify(if value.is_some() { Need::Rows } else { Need::Deletion }, |rows| {
            let mut node = Node::load(rows, inode)?;
            match node.xattr(rows, inode, name)? {
                _ if value.is_some_and(|value| value.len() > MAX_BYTES) => return Err(FsError::TooManyAttributes),
                Some(_) if mode.must_be_new => return Err(FsError::Exists),
                None if mode.must_exist || value.is_none() && !acl::is_acl(name) => return Err(FsError::NoAttribute),
                _ => {}
            }
            match value {
                Some(value) if acl::is_acl(name) => node.set_acl(rows, inode, name, value, mode.is_outsider)?,
                _ => node.store_xattr(rows, inode, name, value.map(Bytes::copy_from_slice))?,
            }
            node.times.changed = self.now();
            node.save(rows, inode);
            Ok(())
        })
    }
}
