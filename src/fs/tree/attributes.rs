//! Changes an inode's mode, owner, size and times.

use std::sync::Arc;

use crate::fs::admit::{Admitter, Need};
use crate::fs::budget::Budget;
use crate::fs::data::FileEditor;
use crate::fs::error::Result;
use crate::fs::layers::Layers;
use crate::fs::map::{FileMap, View};
use crate::fs::rows::{Attributes, Inode, Node, Privileges, Time};
use crate::meta::Meta;
use crate::pool::Pool;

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

pub struct AttributeEditor {
    pool: Arc<Pool>,
    meta: Arc<Meta>,
    admitter: Arc<Admitter>,
    editor: Arc<FileEditor>,
}

impl AttributeEditor {
    pub fn new(layers: &Layers, admitter: &Arc<Admitter>, editor: &Arc<FileEditor>) -> AttributeEditor {
        AttributeEditor {
            pool: layers.pool.clone(),
            meta: layers.meta.clone(),
            admitter: admitter.clone(),
            editor: editor.clone(),
        }
    }

    /// A truncation of too many extents is tried again with a full budget, and only then made in steps.
    pub fn set(&self, inode: Inode, changes: &Changes) -> Result<Attributes> {
        let mut need = Need::Edit;
        if let Some(size) = changes.size
            && size < self.meta.read(|rows| View::current(rows)?.node(rows, inode))?.attributes(inode).size
        {
            need = Need::to_truncate(size);
        }
        let mut has_full_budget = false;
        loop {
            if let Some(attributes) = self.set_at_once(inode, need, changes)? {
                return Ok(attributes);
            }
            match changes.size {
                Some(size) if has_full_budget => self.editor.shorten_in_steps(inode, size, changes.privileges)?,
                _ => Budget::prepare(&self.meta),
            }
            has_full_budget = true;
        }
    }

    /// `None` if the truncation is too much for one operation, and nothing has changed.
    fn set_at_once(&self, inode: Inode, need: Need, changes: &Changes) -> Result<Option<Attributes>> {
        self.admitter.modify(need, |rows| {
            let mut node = Node::load(rows, inode)?;
            let now = self.pool.now().into();
            if let Some(size) = changes.size {
                let limit = Budget::new(&self.meta, rows).extents_left(rows);
                let mut map = FileMap::of(inode, &mut node)?;
                if size < map.size() && map.end_of_step(rows, &(size..map.size()), limit)? < map.size() {
                    return Ok(None);
                }
                map.resize(rows, size)?;
                node.touch(now);
            }
            node.lose_privileges(rows, inode, changes.privileges)?;
            if let Some(permissions) = changes.permissions {
                node.permissions = permissions & 0o7777;
                node.align_acl(rows, inode)?;
            }
            node.uid = changes.uid.unwrap_or(node.uid);
            node.gid = changes.gid.unwrap_or(node.gid);
            node.times.accessed = changes.accessed.unwrap_or(node.times.accessed);
            node.times.modified = changes.modified.unwrap_or(node.times.modified);
            node.times.changed = now;
            node.store(rows, inode)?;
            Ok(Some(node.attributes(inode)))
        })
    }
}
