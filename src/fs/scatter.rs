//! Finds the files whose bytes lie in needlessly short runs, for `rebalance` to put in order.

use super::extents::{Extent, WHOLE};
use super::node::Node;
use super::{Fs, Inode, Result};
use crate::meta::Table;

const INODES_AT_ONCE: usize = 256;
const SAMPLE_EXTENTS: usize = 1024;

/// What a look at the next few inodes found.
#[derive(Clone, Copy, Debug)]
pub enum Search {
    Scattered { inode: Inode, size: u64 },
    GoOnFrom(Inode),
    Done,
}

/// Whether the file breaks off, holes aside, more than about once in a transfer.
fn is_scattered(extents: &[Extent], transfer_bytes: u64) -> bool {
    let breaks = extents.windows(2).filter(|pair| pair[0].range().end == pair[1].offset).count() as u64;
    breaks > 2 + extents.iter().map(|extent| extent.len).sum::<u64>() / transfer_bytes
}

impl Fs {
    pub fn find_scattered(&self, from: Inode) -> Result<Search> {
        let (rows, mut next) = (self.meta.rows(), None);
        for (key, mut node) in rows.page::<Node>(&Table::Inodes.key(), &from.key(Table::Inodes), INODES_AT_ONCE)? {
            let inode = Inode::of_key(&key)?;
            if let Ok(file) = node.file() {
                let extents = file.extents_in(&rows, inode, &WHOLE, SAMPLE_EXTENTS)?;
                if is_scattered(&extents, self.tuning().transfer_bytes as u64) {
                    return Ok(Search::Scattered { inode, size: file.size });
                }
            }
            next = inode.next();
        }
        Ok(next.map_or(Search::Done, Search::GoOnFrom))
    }
}
