//! Copies within the pool, by giving extents another owner.
//!
//! A stripe can list only so many owners. What lies in one that has too many gets bytes of its own, and the rest of
//! the file is still shared.

use std::ops::Range;
use std::sync::Arc;

use super::editor::{Edit, FileEditor, Source};
use super::reader::FileReader;
use crate::fs::admit::Need;
use crate::fs::budget::Budget;
use crate::fs::error::Result;
use crate::fs::layers::Layers;
use crate::fs::map::{self, FileMap, FileView, MAX_PIECES, Piece, span};
use crate::fs::rows::{Extent, Inode, Privileges};
use crate::fs::writeback::Packer;
use crate::meta::{Meta, Rows, padded_len};
use crate::store::ledger::{self, Sharing};

/// One call of [`Cloner::copy`] stops after this much.
const MAX_COPY_BYTES: u64 = 1 << 30;
/// Of a snapshot, one operation copies no more extents than this.
const MAX_SNAPSHOT_EXTENTS: usize = 256;

/// An offset in a file.
#[derive(Clone, Copy)]
struct Position {
    inode: Inode,
    offset: u64,
}

impl Position {
    fn plus(self, bytes: u64) -> Position {
        Position { offset: self.offset + bytes, ..self }
    }
}

/// What one operation came to.
#[derive(Default)]
struct Shared {
    bytes: u64,
    /// The bytes after those, which lie in a stripe that has too many owners.
    unshareable_bytes: u64,
}

pub struct Cloner {
    meta: Arc<Meta>,
    packer: Arc<Packer>,
    reader: Arc<FileReader>,
    editor: Arc<FileEditor>,
}

impl Cloner {
    pub fn new(layers: &Layers, packer: &Arc<Packer>, reader: &Arc<FileReader>, editor: &Arc<FileEditor>) -> Cloner {
        Cloner { meta: layers.meta.clone(), packer: packer.clone(), reader: reader.clone(), editor: editor.clone() }
    }

    pub fn copy(&self, from: (Inode, u64), to: (Inode, u64), len: u64, privileges: Privileges) -> Result<u64> {
        let from = Position { inode: from.0, offset: from.1 };
        let to = Position { inode: to.0, offset: to.1 };
        let source_size = self.meta.read(|rows| FileView::of_number(rows, from.inode))?.size();
        let len = len.min(MAX_COPY_BYTES).min(source_size.saturating_sub(from.offset));
        span(to.offset, len)?;
        span(from.offset, len)?;
        let mut done_bytes = 0;
        while done_bytes < len {
            match self.copy_some(from.plus(done_bytes), to.plus(done_bytes), len - done_bytes, privileges) {
                Err(error) if done_bytes == 0 => return Err(error),
                // The next call meets the error again.
                Err(_) | Ok(0) => break,
                Ok(bytes) => done_bytes += bytes,
            }
        }
        Ok(done_bytes)
    }

    fn copy_some(&self, from: Position, to: Position, len: u64, privileges: Privileges) -> Result<u64> {
        let tuning = self.meta.tuning();
        // Inline bytes cannot be shared, so many of them are packed first.
        if self.inline_bytes(from, len)?.0 > tuning.transfer_bytes as u64 {
            self.packer.pack_all()?;
        }
        if len > tuning.extents_in_step as u64 * tuning.cell_bytes as u64 {
            Budget::prepare(&self.meta);
        }
        let (inline_bytes, len) = self.inline_bytes(from, len)?;
        let edit = Edit::new(to.inode, Need::Data(to.inode, inline_bytes), privileges);
        let shared = self.editor.edit(edit, |rows, target| self.share_within_budget(rows, from, target, to, len))?;
        if shared.unshareable_bytes == 0 {
            return Ok(shared.bytes);
        }
        match self.copy_bytes(from.plus(shared.bytes), to.plus(shared.bytes), shared.unshareable_bytes, privileges) {
            Ok(copied_bytes) => Ok(shared.bytes + copied_bytes),
            Err(_) if shared.bytes > 0 => Ok(shared.bytes),
            Err(error) => Err(error),
        }
    }

    /// The room that the inline data which one operation copies will need, and how much that operation may copy.
    fn inline_bytes(&self, from: Position, len: u64) -> Result<(u64, u64)> {
        let range = from.offset..from.offset + len;
        let room = |piece: Piece| padded_len(piece.len());
        if !from.inode.is_of_snapshots() {
            return Ok((map::pieces_in(&self.meta.rows(), from.inode, range).take(MAX_PIECES).map(room).sum(), len));
        }
        let parts =
            self.meta.read(|rows| FileView::of_number(rows, from.inode)?.parts(rows, &range, MAX_SNAPSHOT_EXTENTS))?;
        Ok((parts.pieces.into_iter().map(room).sum(), parts.end - from.offset))
    }

    fn copy_bytes(&self, from: Position, to: Position, len: u64, privileges: Privileges) -> Result<u64> {
        let mut bytes = vec![0; len as usize];
        let count = self.reader.read(from.inode, from.offset, &mut bytes)?;
        self.editor.write(to.inode, to.offset, bytes[..count].into(), Source::Call(privileges))?;
        Ok(count as u64)
    }

    fn share_within_budget(
        &self,
        rows: &mut Rows,
        from: Position,
        target: &mut FileMap<'_>,
        to: Position,
        len: u64,
    ) -> Result<Shared> {
        let budget = Budget::new(&self.meta, rows);
        // Within one file it takes one go: the source's row is out of date until this operation has stored it.
        let is_one_file = from.inode == to.inode;
        let mut total = Shared::default();
        // It starts small, since a stripe with too many owners ends the operation, and wastes the rest of the listing.
        let mut limit = 1;
        loop {
            limit = if is_one_file { usize::MAX } else { 4 * limit }.min(budget.extents_left(rows));
            let rest = from.offset + total.bytes..from.offset + len;
            let next = share(rows, from.inode, rest, target, to.offset + total.bytes, limit)?;
            total = Shared { bytes: total.bytes + next.bytes, ..next };
            let is_over = next.bytes == 0 || total.bytes == len || next.unshareable_bytes > 0 || is_one_file;
            if is_over || budget.is_spent(rows) {
                return Ok(total);
            }
        }
    }
}

/// Shares the front of `range` with `target` at `offset`: at most `limit` parts of stripes, over at most as many
/// extents of the target.
fn share(
    rows: &mut Rows,
    from: Inode,
    mut range: Range<u64>,
    target: &mut FileMap<'_>,
    offset: u64,
    limit: usize,
) -> Result<Shared> {
    let source = FileView::of_number(rows, from)?;
    let start = range.start;
    let in_target = |at: u64| at - start + offset;

    // Each of the limits cuts the range shorter.
    range.end = range.end.min(source.size()).max(start);
    range.end = target.end_of_step(rows, &(offset..in_target(range.end)), limit)? - offset + start;
    let mut found = source.parts(rows, &range, limit)?;
    range.end = found.end;

    // The stripes of a snapshot's file list that very file already.
    let is_own_version = from.is_of_snapshots() && source.inode() == target.inode() && start == offset;
    let mut unshareable_bytes = 0;
    let mut parts = 0;
    'extents: for extent in &found.extents {
        if is_own_version {
            extent.share_with_version(rows)?;
            continue;
        }
        let geometry = extent.geometry(rows)?;
        for (id, owner) in extent.shifted_to(in_target(extent.offset)).owners(target.inode(), &geometry) {
            parts += 1;
            if parts <= limit && ledger::share(rows, id, owner)? == Sharing::Shared {
                continue;
            }
            if parts <= limit {
                // A compressed stripe can hold many times its size.
                unshareable_bytes = owner.len.min(geometry.stripe_bytes());
            }
            range.end = owner.file_offset - offset + start;
            break 'extents;
        }
    }

    found.cut_at(range.end);
    let extents: Vec<Extent> = found.extents.iter().map(|extent| extent.shifted_to(in_target(extent.offset))).collect();
    let landing = offset..in_target(range.end);
    if !landing.is_empty() {
        target.replace(rows, &landing, &extents)?;
        for piece in found.pieces {
            // A slice would keep all of the source's buffer in memory.
            target.add_inline(rows, Piece::copy_of(target.inode(), in_target(piece.offset), &piece.bytes))?;
        }
    }
    Ok(Shared { bytes: landing.end - landing.start, unshareable_bytes })
}
