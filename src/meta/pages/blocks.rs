//! Reads and writes blocks of `meta/pages` and `meta/sums` on one member.

use std::io;
use std::sync::Arc;

use bytes::Bytes;

use super::checksum_tree::Blocks;
use super::format::{BlockFormat, PAGE_BYTES, Place};
use crate::disk::{Access, Buffer, Route};
use crate::meta::error::MetaError;
use crate::meta::reserve_file;
use crate::pool::{FileName, FileRange, MemberHandle, Priority, Task};

/// Blocks past the end of the file, or of an absent file, read as zeros.
pub fn read_blocks(handle: &Arc<MemberHandle>, name: FileName, first: u64, count: usize, route: Route) -> Task<Buffer> {
    let range = FileRange { file: name, offset: first * PAGE_BYTES as u64, len: count * PAGE_BYTES };
    handle.submit_timed_read(Priority::Foreground, range, move |handle| {
        let mut blocks = Buffer::dirty(range.len);
        let len = match handle.file_if_present(name)? {
            Some(file) => file.read(&mut blocks, range.offset, route)?,
            None => 0,
        };
        blocks[len..].fill(0);
        Ok(blocks)
    })
}

/// Loads a node of the member's own checksum tree, which may be older than the pool's.
pub fn load_own_node(handle: &Arc<MemberHandle>, format: &BlockFormat, place: Place) -> Result<Bytes, MetaError> {
    match read_blocks(handle, place.file, place.number, 1, Route::Device).wait() {
        Ok(node) if format.matches(&place, &node) => Ok(Bytes::copy_from_slice(&node)),
        _ => Err(MetaError::Unreadable),
    }
}

/// Writes neighbouring blocks together, and does not sync them. Runs on the member's I/O thread.
pub fn write_blocks(handle: &MemberHandle, name: FileName, blocks: &Blocks) -> io::Result<()> {
    const MAX_RUN_BLOCKS: usize = 256;
    let file = handle.file(name, Access::Write)?;
    let blocks: Vec<(&u64, &Bytes)> = blocks.iter().collect();
    for run in blocks.chunk_by(|a, b| a.0 + 1 == *b.0).flat_map(|run| run.chunks(MAX_RUN_BLOCKS)) {
        let mut bytes = Buffer::dirty(run.len() * PAGE_BYTES);
        for (to, (_, block)) in bytes.chunks_mut(PAGE_BYTES).zip(run) {
            to.copy_from_slice(block);
        }
        let offset = run[0].0 * PAGE_BYTES as u64;
        reserve_file::spending(handle, || file.write(&bytes, offset, Route::Cached))?;
    }
    Ok(())
}

/// Runs on the member's I/O thread.
pub fn sync_file(handle: &MemberHandle, name: FileName) -> io::Result<()> {
    handle.sync(&*handle.file(name, Access::Write)?)
}
