//! Changes an inode's mode, owner, size, times and flags.

use std::sync::Arc;

use crate::fs::admit::{Admitter, Need};
use crate::fs::budget::Budget;
use crate::fs::data::FileEditor;
use crate::fs::error::{FsError, Result};
use crate::fs::layers::Layers;
use crate::fs::map::{FileMap, View};
use crate::fs::rows::{Attributes, Effect, Flags, Inode, Kind, Node, Privileges, Time};
use crate::meta::Meta;
use crate::pool::{Feature, Pool};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Changes {
    pub permissions: Option<u32>,
    pub uid: Option<u32>,
    pub gid: Option<u32>,
    pub size: Option<u64>,
    pub accessed: Option<Time>,
    pub modified: Option<Time>,
    /// Both times are to be the present, as by a plain `touch`.
    pub is_touch: bool,
    pub privileges: Privileges,
}

impl Changes {
    fn effect(&self) -> Effect {
        let sets_times = !self.is_touch && (self.accessed.is_some() || self.modified.is_some());
        let sets_others = self.permissions.is_some() || self.uid.is_some() || self.gid.is_some() || self.size.is_some();
        if sets_times || sets_others { Effect::Alters } else { Effect::Adds }
    }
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

    pub fn set_flags(&self, inode: Inode, flags: Flags) -> Result<()> {
        self.meta.check_writable()?;
        if !flags.is_empty() {
            self.meta.enable(Feature::InodeFlags)?;
        }
        // A pool that is too full for anything else must still let its files be deleted.
        let need = if flags.is_empty() { Need::Deletion } else { Need::Edit };
        self.admitter.modify(need, |rows| {
            let mut node = Node::load(rows, inode)?;
            if !matches!(node.kind(), Kind::File | Kind::Directory) {
                return Err(FsError::Unsupported);
            }
            node.flags = flags;
            node.times.changed = self.pool.now().into();
            node.store(rows, inode)
        })
    }

    /// `None` if the truncation is too much for one operation, and nothing has changed.
    fn set_at_once(&self, inode: Inode, need: Need, changes: &Changes) -> Result<Option<Attributes>> {
        self.admitter.modify(need, |rows| {
            let mut node = Node::load(rows, inode)?;
            node.flags.check(rows, changes.effect())?;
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
