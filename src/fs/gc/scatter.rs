//! Finds the files whose bytes lie in needlessly short runs.

use std::ops::Range;

use crate::fs::error::Result;
use crate::fs::map::{FileMap, WHOLE};
use crate::fs::rows::{Extent, Inode, Node};
use crate::meta::{Meta, Table};

const INODES_AT_ONCE: usize = 256;
const SAMPLE_EXTENTS: usize = 1024;

/// What a look at the next few inodes found.
#[derive(Clone, Copy, Debug)]
pub enum ScatterSearch {
    Found { inode: Inode, size: u64 },
    GoOnFrom(Inode),
    Done,
}

/// Whether the file breaks off, holes aside, more than about once in a transfer.
pub fn is_scattered(extents: &[Extent], transfer_bytes: u64) -> bool {
    let breaks =
        extents.windows(2).filter(|pair| pair[0].range().end == pair[1].offset && !pair[0].runs_into(&pair[1])).count()
            as u64;
    breaks > 2 + extents.iter().map(|extent| extent.len).sum::<u64>() / transfer_bytes
}

/// Judges by the first extents of `range`.
pub fn is_range_scattered(meta: &Meta, inode: Inode, range: &Range<u64>) -> Result<bool> {
    let extents =
        meta.read(|rows| FileMap::of(inode, &mut Node::load(rows, inode)?)?.extents_in(rows, range, SAMPLE_EXTENTS))?;
    Ok(is_scattered(&extents, meta.tuning().transfer_bytes as u64))
}

pub fn find_scattered(meta: &Meta, from: Inode) -> Result<ScatterSearch> {
    let nodes = meta.read(|rows| rows.list::<Node>(&Table::Inodes.key(), &from.key(Table::Inodes), INODES_AT_ONCE))?;
    let mut next = None;
    for (key, mut node) in nodes {
        let inode = Inode::of_key(&key)?;
        if let Ok(map) = FileMap::of(inode, &mut node) {
            let extents = meta.read(|rows| map.extents_in(rows, &WHOLE, SAMPLE_EXTENTS))?;
            if is_scattered(&extents, meta.tuning().transfer_bytes as u64) {
                return Ok(ScatterSearch::Found { inode, size: map.size() });
            }
        }
        next = inode.next();
    }
    Ok(next.map_or(ScatterSearch::Done, ScatterSearch::GoOnFrom))
}
