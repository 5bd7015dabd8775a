//! Sets extended attributes for users.

use std::sync::Arc;

use bytes::Bytes;

use super::acl;
use crate::fs::admit::{Admitter, Need};
use crate::fs::error::{FsError, Result};
use crate::fs::layers::Layers;
use crate::fs::rows::{Effect, Inode, MAX_NAME_BYTES, MAX_XATTR_BYTES, Node};
use crate::pool::Pool;

const NAMESPACES: [&[u8]; 3] = [b"user.", b"trusted.", b"security."];

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct XattrMode {
    pub must_be_new: bool,
    pub must_exist: bool,
    /// The caller is not in the file's group, so setting an ACL clears set-group-id.
    pub is_outsider: bool,
}

pub(in crate::fs) fn check_xattr_name(name: &[u8]) -> Result<()> {
    if name.len() > MAX_NAME_BYTES {
        return Err(FsError::NameTooLong);
    }
    match NAMESPACES.iter().find_map(|namespace| name.strip_prefix(*namespace)) {
        Some(rest) if rest.is_empty() || rest.contains(&0) => Err(FsError::Invalid),
        None if !acl::is_acl(name) => Err(FsError::Unsupported),
        _ => Ok(()),
    }
}

/// For a value that no kernel has looked at.
pub(in crate::fs) fn check_xattr_value(name: &[u8], value: &[u8]) -> Result<()> {
    if value.len() > MAX_XATTR_BYTES {
        return Err(FsError::TooManyAttributes);
    }
    if acl::is_acl(name) { acl::check(value) } else { Ok(()) }
}

pub struct Xattrs {
    pool: Arc<Pool>,
    admitter: Arc<Admitter>,
}

impl Xattrs {
    pub fn new(layers: &Layers, admitter: &Arc<Admitter>) -> Xattrs {
        Xattrs { pool: layers.pool.clone(), admitter: admitter.clone() }
    }

    pub fn set(&self, inode: Inode, name: &[u8], value: Option<&[u8]>, mode: XattrMode) -> Result<()> {
        check_xattr_name(name)?;
        let need = if value.is_some() { Need::Rows } else { Need::Deletion };
        // Linux lets an ACL be removed that is not there.
        let must_exist = mode.must_exist || value.is_none() && !acl::is_acl(name);
        self.admitter.modify(need, |rows| {
            let mut node = Node::load(rows, inode)?;
            node.flags.check(rows, Effect::Alters)?;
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
            node.store(rows, inode)?;
            Ok(())
        })
    }
}
