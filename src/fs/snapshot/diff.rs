//! Says by path what differs between two views, as a user would put it.
//!
//! A directory is modified only if its mode, owner or extended attributes are. One that is renamed is named alone.

use serde::{Deserialize, Serialize};

use super::change::{Action, Change};
use super::delta::{Delta, Versions};
use super::error::Outcome;
use crate::fs::data::FileReader;
use crate::fs::error::Result;
use crate::fs::map::View;
use crate::fs::rows::{Inode, InodeSet, Kind};
use crate::fs::tree::{Link, Paths};
use crate::meta::Meta;

const COMPARED_BYTES: u64 = 256 << 10;

/// The names are part of the JSON.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Difference {
    Removed,
    Added,
    Renamed,
    Modified,
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct ChangedPath {
    pub path: Vec<u8>,
    pub difference: Difference,
    /// Where something that was renamed was before.
    pub from: Option<Vec<u8>>,
}

pub struct Diff<'a> {
    meta: &'a Meta,
    reader: &'a FileReader,
    old: View,
    new: View,
}

impl<'a> Diff<'a> {
    pub fn new(meta: &'a Meta, reader: &'a FileReader, old: View, new: View) -> Diff<'a> {
        Diff { meta, reader, old, new }
    }

    fn delta(&self) -> Delta<'a> {
        Delta::new(self.meta, Some(self.old), self.new)
    }

    /// Whether [`Diff::visit`] would find nothing.
    pub fn is_empty(&self) -> Outcome<bool> {
        let mut is_empty = true;
        self.delta().visit_inodes(|versions| {
            if is_empty && (versions.old.is_some() || versions.new.is_some()) {
                is_empty = versions.is_in_both() && !self.is_modified(versions)?;
                let mut note = |_| {
                    is_empty = false;
                    Ok(())
                };
                self.delta().visit_unlinks(versions, &mut note)?;
                self.delta().visit_links(versions, &mut note)?;
            }
            Ok(())
        })?;
        Ok(is_empty)
    }

    /// In the order of the inodes.
    pub fn visit(&self, mut visit: impl FnMut(ChangedPath) -> Outcome<()>) -> Outcome<()> {
        let mut changed = InodeSet::default();
        if !Paths::is_index_complete(self.meta)? {
            self.delta().visit_inodes(|versions| {
                changed.insert(versions.inode);
                Ok(())
            })?;
        }
        let mut paths = Paths::new(self.meta, |inode| changed.contains(inode))?;
        self.delta().visit_inodes(|versions| self.describe(&mut paths, versions)?.into_iter().try_for_each(&mut visit))
    }

    fn describe(&self, paths: &mut Paths<'_>, versions: &Versions) -> Outcome<Vec<ChangedPath>> {
        let is_in_both = versions.is_in_both();
        let is_modified = is_in_both && self.is_modified(versions)?;
        if versions.inode == Inode::ROOT {
            let root = ChangedPath { path: b".".to_vec(), difference: Difference::Modified, from: None };
            return Ok(is_modified.then_some(root).into_iter().collect());
        }
        let links = |view, is_there: bool| if is_there { paths.links(view, versions.inode) } else { Ok(Vec::new()) };
        let old = links(self.old, versions.old.is_some())?;
        let new = links(self.new, versions.new.is_some())?;
        let is_in = |links: &[Link], link: &Link| is_in_both && links.binary_search(link).is_ok();
        let mut gone = old.iter().filter(|link| !is_in(&new, link));
        let mut found = Vec::new();
        for link in &new {
            let Some(path) = paths.path(self.new, link)? else { continue };
            let mut note = |difference, from| found.push(ChangedPath { path: path.clone(), difference, from });
            if is_in(&old, link) {
                // It has kept this name.
            } else if let Some(from) = is_in_both.then(|| gone.next()).flatten() {
                note(Difference::Renamed, paths.path(self.old, from)?);
            } else if self.is_replaced(link)? {
                note(Difference::Modified, None);
            } else {
                note(Difference::Added, None);
                continue;
            }
            if is_modified {
                note(Difference::Modified, None);
            }
        }
        for link in gone {
            if let Some(path) = paths.path(self.old, link)?
                && !self.is_replaced(link)?
            {
                found.push(ChangedPath { path, difference: Difference::Removed, from: None });
            }
        }
        Ok(found)
    }

    /// Whether a new file has taken the name of one that has gone, which is how editors save.
    fn is_replaced(&self, (directory, name): &Link) -> Result<bool> {
        self.meta.read(|rows| {
            let Some(old) = self.old.find_name(rows, *directory, name)? else { return Ok(false) };
            let Some(new) = self.new.find_name(rows, *directory, name)? else { return Ok(false) };
            let old = self.delta().versions(rows, old)?;
            let new = self.delta().versions(rows, new)?;
            let kinds = [&old.old, &new.new].map(|node| node.as_ref().map(|node| node.kind()));
            Ok(!old.is_in_both() && !new.is_in_both() && !kinds.contains(&Some(Kind::Directory)))
        })
    }

    fn is_modified(&self, versions: &Versions) -> Outcome<bool> {
        let mut is_modified = !versions.has_same_properties();
        if !is_modified {
            self.delta().visit_contents(versions, &mut |Change { inode, action }| {
                is_modified = is_modified
                    || match action {
                        Action::Set(_) => false,
                        // Inline bytes that were restored have another place, and are the same.
                        Action::Data { offset, len } => !self.has_same_bytes(inode, offset, len)?,
                        _ => true,
                    };
                Ok(())
            })?;
        }
        Ok(is_modified)
    }

    fn has_same_bytes(&self, inode: Inode, offset: u64, len: u64) -> Result<bool> {
        for at in (offset..offset + len).step_by(COMPARED_BYTES as usize) {
            let read = |view: View| {
                let mut bytes = vec![0; COMPARED_BYTES.min(offset + len - at) as usize];
                self.reader.read(view.number_of(inode), at, &mut bytes).map(|_| bytes)
            };
            if read(self.old)? != read(self.new)? {
                return Ok(false);
            }
        }
        Ok(true)
    }
}
