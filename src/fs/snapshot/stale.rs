//! Tells whoever caches the tree what has changed without a request: by a restore, a receive or a deleted snapshot.

use std::sync::{Arc, OnceLock};

use crate::fs::error::Result;
use crate::fs::gc::Orphans;
use crate::fs::layers::Layers;
use crate::fs::map::{SavedRanges, WHOLE};
use crate::fs::rows::{Body, Inode, Node, SnapshotId, saved};
use crate::meta::{Key, Meta, Row, Rows, Table};

const KEYS_AT_ONCE: usize = 1024;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Stale {
    /// In this directory.
    Name(Inode, Vec<u8>),
    /// Its name in the root.
    SnapshotDirectory,
    Attributes(Inode),
    /// And its attributes.
    Contents(Inode),
}

type Listener = Box<dyn Fn(Vec<Stale>) + Send + Sync>;

pub struct StaleCaches {
    meta: Arc<Meta>,
    orphans: Arc<Orphans>,
    listener: OnceLock<Listener>,
}

impl StaleCaches {
    pub fn new(layers: &Layers, orphans: &Arc<Orphans>) -> StaleCaches {
        StaleCaches { meta: layers.meta.clone(), orphans: orphans.clone(), listener: OnceLock::new() }
    }

    pub fn listen(&self, listener: Listener) {
        let _ = self.listener.set(listener);
    }

    /// The listener may wait for users' requests, so the caller holds no lock that those need.
    pub fn forget(&self, stale: Vec<Stale>) {
        if let Some(listener) = self.listener.get().filter(|_| !stale.is_empty()) {
            listener(stale);
        }
    }

    /// All that is saved under `id`, as far as the kernel holds it.
    pub fn forget_changes_since(&self, id: SnapshotId) {
        if self.listener.get().is_some()
            && let Err(error) = self.try_forget_changes_since(id)
        {
            log::error!("the kernel may show old names until the next mount: {error}");
            self.forget(self.orphans.all_held().into_iter().chain([Inode::ROOT]).map(Stale::Contents).collect());
        }
    }

    fn try_forget_changes_since(&self, id: SnapshotId) -> Result<()> {
        for table in [Table::Inodes, Table::Names] {
            let mut next = Some(table.key());
            while let Some(from) = next {
                let (last, stale) = self.meta.read(|rows| -> Result<(Option<Key>, Vec<Stale>)> {
                    let mut keys = saved::keys(rows, id, &table.key(), &from, KEYS_AT_ONCE)?;
                    let stale = keys.iter().filter_map(|key| self.stale(rows, id, key).transpose());
                    let stale = stale.collect::<Result<_>>()?;
                    Ok((keys.pop(), stale))
                })?;
                self.forget(stale);
                next = last.map(Key::successor);
            }
        }
        Ok(())
    }

    fn stale(&self, rows: &Rows, id: SnapshotId, key: &Key) -> Result<Option<Stale>> {
        let ([number], name) = key.parse()?;
        let inode = Inode(number);
        if inode != Inode::ROOT && !self.orphans.is_held(inode) {
            return Ok(None);
        }
        if key.table() == Some(Table::Names) {
            return Ok(Some(Stale::Name(inode, name.to_vec())));
        }
        let old = saved::find(rows, key, id)?.flatten().map(|bytes| Node::decode(&bytes)).transpose()?;
        let has_same_contents = match old.zip(Node::find(rows, inode)?).map(|(old, new)| (old.body, new.body)) {
            Some((Body::File(old), Body::File(new))) => {
                old.size == new.size && SavedRanges { inode, id }.overlapping(rows, &WHOLE, 1)?.is_empty()
            }
            Some((Body::Directory(_), Body::Directory(_))) => true,
            Some((old, new)) => old == new,
            None => false,
        };
        Ok(Some(if has_same_contents { Stale::Attributes(inode) } else { Stale::Contents(inode) }))
    }
}
