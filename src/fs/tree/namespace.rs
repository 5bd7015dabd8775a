//! Making, linking, renaming and removing names.
//!
//! Whatever returns an inode's attributes here also *holds* it: the kernel now knows the inode, and it lives until the
//! kernel has forgotten it as often.

use std::sync::Arc;

use super::directory::{Parent, check_removable};
use super::rename::{self, Location, Rename, Renamed};
use super::template::Template;
use crate::fs::admit::{Admitter, Need};
use crate::fs::error::{FsError, Result};
use crate::fs::gc::Orphans;
use crate::fs::layers::Layers;
use crate::fs::rows::{Attributes, Effect, Inode, Kind, Node, Time, find_name};
use crate::meta::{Meta, Rows, Table};
use crate::pool::Pool;
use crate::tuning::Bug;

pub struct Namespace {
    pool: Arc<Pool>,
    meta: Arc<Meta>,
    admitter: Arc<Admitter>,
    orphans: Arc<Orphans>,
}

impl Namespace {
    pub fn new(layers: &Layers, admitter: &Arc<Admitter>, orphans: &Arc<Orphans>) -> Namespace {
        Namespace {
            pool: layers.pool.clone(),
            meta: layers.meta.clone(),
            admitter: admitter.clone(),
            orphans: orphans.clone(),
        }
    }

    /// The rows' lock is what keeps the inode from being deleted first, so this asks to see it. It comes last, since an
    /// operation that reads another row may be run again.
    fn hold(&self, _locked: &Rows, inode: Inode, node: &Node) -> Attributes {
        self.orphans.hold(inode);
        node.attributes(inode)
    }

    pub fn make(&self, parent: Inode, name: Option<&[u8]>, template: &Template<'_>) -> Result<Attributes> {
        self.admitter.modify(Need::Rows, |rows| {
            let mut parent = Parent::load(rows, parent)?;
            let now = self.pool.now().into();
            if let Some(name) = name {
                parent.check_unused(rows, name)?;
            }
            parent.node.flags.check(rows, Effect::Adds)?;
            let (inode, mut node) = template.instantiate(rows, &parent, self.meta.epoch(), now)?;
            match name {
                Some(name) => {
                    parent.insert(rows, name, inode, template.kind, None)?;
                    parent.store(rows, now)?;
                    node.store(rows, inode)?;
                }
                None => self.drop_link(rows, inode, &mut node, now)?,
            }
            Ok(self.hold(rows, inode, &node))
        })
    }

    pub fn link(&self, inode: Inode, parent: Inode, name: &[u8]) -> Result<Attributes> {
        self.admitter.modify(Need::Rows, |rows| {
            let mut parent = Parent::load(rows, parent)?;
            let mut node = Node::load(rows, inode)?;
            let now = self.pool.now().into();
            parent.check_unused(rows, name)?;
            if node.kind() == Kind::Directory {
                return Err(FsError::NotPermitted);
            }
            node.flags.check(rows, Effect::Alters)?;
            if node.links == 0 {
                // An orphan that nobody holds may be partly deleted already.
                if !self.orphans.is_held(inode) {
                    return Err(FsError::NotFound);
                }
                rows.delete(inode.key(Table::Orphans));
            }
            node.links = node.links.checked_add(1).ok_or(FsError::TooManyLinks)?;
            node.times.changed = now;
            node.store(rows, inode)?;
            parent.insert(rows, name, inode, node.kind(), None)?;
            parent.store(rows, now)?;
            Ok(self.hold(rows, inode, &node))
        })
    }

    pub fn remove(&self, parent: Inode, name: &[u8], is_directory: bool) -> Result<()> {
        self.admitter.modify(Need::Deletion, |rows| {
            let mut parent = Parent::load(rows, parent)?;
            let now = self.pool.now().into();
            let named = find_name(rows, parent.inode, name)?.ok_or(FsError::NotFound)?;
            let mut node = Node::load(rows, named.inode)?;
            check_removable(&node, is_directory)?;
            parent.remove(rows, name, named, &node)?;
            parent.store(rows, now)?;
            self.drop_link(rows, named.inode, &mut node, now)
        })
    }

    fn drop_link(&self, rows: &mut Rows, inode: Inode, node: &mut Node, now: Time) -> Result<()> {
        node.links = if node.kind() == Kind::Directory { 0 } else { node.links.saturating_sub(1) };
        node.times.changed = now;
        node.store(rows, inode)?;
        if node.links == 0 {
            rows.put(inode.key(Table::Orphans), &());
            self.orphans.add(inode);
        }
        Ok(())
    }

    pub fn rename(&self, from: Location<'_>, to: Location<'_>, how: Rename) -> Result<()> {
        let need = if self.meta.tuning().has_planted(Bug::UnreservedRenames) {
            Need::Deletion
        } else if to.1.len() > from.1.len() || how.whiteout.is_some() {
            Need::Rows
        } else {
            Need::Edit
        };
        self.admitter.modify(need, |rows| {
            let now = self.pool.now().into();
            let Some(Renamed { replaced, old_position }) = rename::rename(rows, from, to, how, now)? else {
                return Ok(());
            };
            if let Some(owner) = how.whiteout {
                let template = Template { owner, ..Template::new(Kind::CharDevice, 0) };
                let (inode, node) = template.instantiate(rows, &Parent::load(rows, from.0)?, self.meta.epoch(), now)?;
                rename::place(rows, from, inode, node, Some(old_position), now)?;
            }
            if let Some((inode, mut node)) = replaced {
                self.drop_link(rows, inode, &mut node, now)?;
            }
            Ok(())
        })
    }
}
