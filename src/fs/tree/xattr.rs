//! Gets and sets extended attributes for users.

use std::sync::Arc;

use bytes::Bytes;

use super::acl;
use crate::fs::admit::{Admitter, Need};
use crate::fs::error::{FsError, Result};
use crate::fs::layers::Layers;
use crate::fs::rows::{Inode, MAX_NAME_BYTES, MAX_XATTR_BYTES, Node};
use crate::meta::Meta;
use crate::pool::Pool;

const NAMESPACES: [&[u8]; 3] = [b"user.", b"trusted.", b"security."];

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct XattrMode {
    pub must_be_new: bool,
    pub must_exist: bool,
    /// The caller is not in the file's group, so setting an ACL clears set-group-id.
    pub is_outsider: bool,
}

fn check_name(name: &[u8]) -> Result<()> {
    if name.len() > MAX_NAME_BYTES {
        return Err(FsError::NameTooLong);
    }
    match NAMESPACES.iter().find_map(|namespace| name.strip_prefix(*namespace)) {
        Some([]) => Err(FsError::Invalid),
        None if !acl::is_acl(name) => Err(FsError::Unsupported),
        _ => Ok(()),
    }
}

pub struct Xattrs {
    pool: Arc<Pool>,
    meta: Arc<Meta>,
    admitter: Arc<Admitter>,
}

impl Xattrs {
    pub fn new(layers: &Layers, admitter: &Arc<Admitter>) -> Xattrs {
        Xattrs { pool: layers.pool.clone(), meta: layers.meta.clone(), admitter: admitter.clone() }
    }

    pub fn get(&self, inode: Inode, name: &[u8]) -> Result<Bytes> {
        check_name(name)?;
        self.meta.read(|rows| Node::load(rows, inode)?.xattr(rows, inode, name)?.ok_or(FsError::NoAttribute))
    }

    pub fn names(&self, inode: Inode) -> Result<Vec<Vec<u8>>> {
        self.meta.read(|rows| Node::load(rows, inode)?.xattr_names(rows, inode))
    }

    pub fn set(&self, inode: Inode, name: &[u8], value: Option<&[u8]>, mode: XattrMode) -> Result<()> {
        check_name(name)?;
        let need = if value.is_some() { Need::Rows } else { Need::Deletion };
        // Linux lets an ACL be removed that is not there.
        let must_exist = mode.must_exist || value.is_none() && !acl::is_acl(name);
        self.admitter.modify(need, |rows| {
            let mut node = Node::load(rows, inode)?;
            let exists = node.xattr(rows, inode, name)?.is_some();
            if value.is_some_and(|value| value.len() > MAX_XATTR_BYTES) {
                return Err(FsError::TooManyAttributes);
            }
            if exists && mode.must_be_new {
                return Err(FsError::Exists);
            }
            if !exists && must_exist {
                return Err(FsError::NoAttribute);
            }
            match value {
                Some(value) if acl::is_acl(name) => node.set_acl(rows, inode, name, value, mode.is_outsider)?,
                _ => node.store_xattr(rows, inode, name, value.map(Bytes::copy_from_slice))?,
            }
            node.times.changed = self.pool.now().into();
            node.save(rows, inode);
            Ok(())
        })
    }
}
