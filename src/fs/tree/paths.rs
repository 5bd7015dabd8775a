//! Finds the paths of an inode in a view, through the index of parents.

use std::collections::BTreeSet;
use std::num::NonZeroUsize;

use lru::LruCache;

use crate::fs::error::{FsError, Result};
use crate::fs::map::View;
use crate::fs::rows::{DirectoryEntry, Inode, Kind, MAX_DEPTH, SnapshotId, parents};
use crate::meta::{Key, Meta, MetaError, Table};

const CACHED_DIRECTORIES: NonZeroUsize = NonZeroUsize::new(1024).unwrap();

/// A directory, and a name in it.
pub type Link = (Inode, Vec<u8>);

pub struct Paths<'a> {
    meta: &'a Meta,
    /// The wanted entries that the index lacks, as inode, directory and position.
    unindexed: BTreeSet<(Inode, Inode, u64)>,
    directories: LruCache<(SnapshotId, Inode), Vec<u8>>,
}

impl<'a> Paths<'a> {
    pub fn is_index_complete(meta: &Meta) -> Result<bool> {
        Ok(parents::first_unindexed(&meta.rows())?.is_none())
    }

    /// It can be asked for directories, and for the inodes that are `wanted`. While the index is still being made, this
    /// reads the entries that it lacks.
    pub fn new(meta: &'a Meta, wanted: impl Fn(Inode) -> bool) -> Result<Paths<'a>> {
        let mut unindexed = BTreeSet::new();
        let first = parents::first_unindexed(&meta.rows())?;
        if let Some(first) = first {
            meta.walk_from(&Table::Entries.key(), first, |key, entry: DirectoryEntry| {
                if entry.kind == Kind::Directory || wanted(entry.inode) {
                    let ([directory, position], _) = key.parse()?;
                    unindexed.insert((entry.inode, Inode(directory), position));
                }
                Ok::<(), FsError>(())
            })?;
        }
        Ok(Paths { meta, unindexed, directories: LruCache::new(CACHED_DIRECTORIES) })
    }

    /// In order.
    pub fn links(&self, view: View, inode: Inode) -> Result<Vec<Link>> {
        let own = self.unindexed.range((inode, Inode(0), 0)..).take_while(|(own, ..)| *own == inode);
        let mut entries: Vec<Key> = own.map(|&(_, directory, at)| directory.key(Table::Entries).number(at)).collect();
        self.meta
            .walk(&inode.key(Table::Parents), |key, ()| parents::parse(key).map(|(_, entry, _)| entries.push(entry)))?;
        entries.sort_unstable();
        entries.dedup();
        let mut links = Vec::new();
        for key in entries {
            let entry = self.meta.read(|rows| view.get::<DirectoryEntry>(rows, &key))?;
            if let Some(entry) = entry.filter(|entry| entry.inode == inode) {
                links.push((Inode::of_key(&key)?, entry.name));
            }
        }
        links.sort_unstable();
        Ok(links)
    }

    /// From the root, with no slash in front. `None` if the live tree has lost the directory meanwhile.
    pub fn path(&mut self, view: View, (directory, name): &Link) -> Result<Option<Vec<u8>>> {
        let mut names = Vec::new();
        let mut at = *directory;
        let mut prefix = loop {
            if at == Inode::ROOT {
                break Vec::new();
            }
            if let Some(known) = self.directories.get(&(view.id(), at)) {
                break known.clone();
            }
            let Some((parent, name)) = self.links(view, at)?.pop() else { return Ok(None) };
            if names.len() >= MAX_DEPTH {
                return Err(MetaError::Malformed("a directory lies inside itself").into());
            }
            names.push(name);
            at = parent;
        };
        prefix.extend(names.iter().rev().flat_map(|name| name.iter().chain(b"/")));
        self.directories.put((view.id(), *directory), prefix.clone());
        Ok(Some([&prefix[..], name].concat()))
    }
}
