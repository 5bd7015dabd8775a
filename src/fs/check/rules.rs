//! What must hold of one entry or inode, in the live tree and in every snapshot.

use crate::fs::error::Result;
use crate::fs::map::View;
use crate::fs::rows::{Body, DirectoryEntry, Inode, Named, Node};
use crate::meta::{Key, Meta, Rows, Table};

/// Whether the entry with this key has its row of names, and leads to an inode that agrees with it.
pub(super) fn is_entry_sound(rows: &Rows, view: View, key: &Key, entry: &DirectoryEntry) -> Result<bool> {
    let ([parent, position], _) = key.parse()?;
    let parent = Inode(parent);
    let named = view.get(rows, &parent.key(Table::Names).bytes(&entry.name))?;
    let is_right = view.linked_node(rows, entry.inode)?.is_some_and(|node| {
        node.kind() == entry.kind && !matches!(node.body, Body::Directory(directory) if directory.parent != parent)
    });
    Ok(is_right && named == Some(Named { inode: entry.inode, position }))
}

pub(super) fn counts_its_xattrs(meta: &Meta, view: View, inode: Inode, node: &Node) -> Result<bool> {
    let mut listed_bytes = 0;
    for row in view.rows(meta, inode.key(Table::Xattrs)) {
        listed_bytes += row?.0.parse::<1>()?.1.len() + 1;
    }
    Ok(listed_bytes == node.xattr_name_bytes as usize)
}
