//! Copies within the pool, by giving extents another owner.
//!
//! A stripe can list only so many owners. What lies in one that is full gets bytes of its own, and the rest of the
//! file is still shared.

use std::ops::Range;

use super::admit::Need;
use super::extents::Extent;
use super::file::span;
use super::inline::{self, Piece};
use super::node::{File, Node};
use super::steps::Budget;
use super::{Fs, Inode, Privileges, Result, Source};
use crate::meta::{LEAST_PIECE_BYTES, Rows};
use crate::store::{Owner, ledger};

/// One call of [`Fs::copy`] stops after this much.
const MAX_COPY_BYTES: u64 = 1 << 30;
/// One operation shares no more pieces of inline data than this.
const MAX_SHARED_PIECES: usize = 1024;

/// What one operation came to.
struct Shared {
    bytes: u64,
    /// The bytes after those, which lie in a stripe that has too many owners.
    crowded_bytes: u64,
}

impl Fs {
    /// Returns the bytes copied, which may be fewer than `len`.
    pub fn copy(&self, from: (Inode, u64), to: (Inode, u64), len: u64, privileges: Privileges) -> Result<u64> {
        let len = len.min(MAX_COPY_BYTES).min(self.attributes(from.0)?.size.saturating_sub(from.1));
        span(to.1, len).and(span(from.1, len))?;
        let mut done_bytes = 0;
        while done_bytes < len {
            match self.copy_some((from.0, from.1 + done_bytes), (to.0, to.1 + done_bytes), len - done_bytes, privileges)
            {
                Err(error) if done_bytes == 0 => return Err(error),
                // The next call meets the error again.
                Err(_) | Ok(0) => break,
                Ok(bytes) => done_bytes += bytes,
            }
        }
        Ok(done_bytes)
    }

    fn copy_some(&self, from: (Inode, u64), to: (Inode, u64), len: u64, privileges: Privileges) -> Result<u64> {
        let range = from.1..from.1 + len;
        let inline_bytes = || {
            let rows = self.meta.rows();
            let pieces = inline::pieces_in(&rows, from.0, range.clone()).take(MAX_SHARED_PIECES);
            pieces.map(|piece| piece.len().max(LEAST_PIECE_BYTES)).sum::<u64>()
        };
        if inline_bytes() > self.tuning().transfer_bytes as u64 {
            self.pack_all()?;
        }
        if len > self.tuning().extents_in_step as u64 * self.tuning().cell_bytes as u64 {
            self.reserve_for_a_step();
        }
        let shared = self.edit_file(to.0, Need::Data(inline_bytes()), privileges, |rows, target| {
            let budget = Budget::new(self, rows);
            let mut total = Shared { bytes: 0, crowded_bytes: 0 };
            // It starts small, since in a crowded stripe every piece ends the operation.
            let mut limit = 1;
            loop {
                let rest = range.start + total.bytes..range.end;
                limit = if from.0 == to.0 { usize::MAX } else { 4 * limit }.min(budget.extents_left(rows));
                let next = share(rows, from.0, rest, target, (to.0, to.1 + total.bytes), limit)?;
                total = Shared { bytes: total.bytes + next.bytes, ..next };
                // Within one file, the source's row is out of date until this operation has saved it.
                let is_over = next.bytes == 0 || total.bytes == len || next.crowded_bytes > 0 || from.0 == to.0;
                if is_over || budget.is_spent(rows) {
                    return Ok(total);
                }
            }
        })?;
        if shared.crowded_bytes == 0 {
            return Ok(shared.bytes);
        }
        let mut bytes = vec![0; shared.crowded_bytes as usize];
        let copied = self.read(from.0, from.1 + shared.bytes, &mut bytes).and_then(|count| {
            self.write(to.0, to.1 + shared.bytes, &bytes[..count], Source::Call(privileges)).map(|()| count as u64)
        });
        match copied {
            Err(_) if shared.bytes > 0 => Ok(shared.bytes),
            copied => copied.map(|count| shared.bytes + count),
        }
    }
}

/// Shares the front of `range`: at most `limit` parts of stripes, over at most as many extents of the target.
fn share(
    rows: &mut Rows,
    from: Inode,
    mut range: Range<u64>,
    target: &mut File,
    (to, offset): (Inode, u64),
    limit: usize,
) -> Result<Shared> {
    let mut node = Node::load(rows, from)?;
    let source = node.file()?;
    let start = range.start;
    let shift = |at: u64| at - start + offset;
    range.end = range.end.min(source.size).max(start);
    range.end = target.end_of_extents(rows, to, &(offset..shift(range.end)), limit)? - offset + start;
    range.end = source.end_of_extents(rows, from, &range, limit)?;
    range.end =
        inline::pieces_in(rows, from, range.clone()).nth(MAX_SHARED_PIECES).map_or(range.end, |next| next.offset);

    let mut extents = source.extents_in(rows, from, &range, limit)?;
    let mut crowded_bytes = 0;
    let mut parts = 0;
    'extents: for extent in &extents {
        let mut at = extent.offset;
        for (id, part) in ledger::segment(rows, extent.address.segment)?.1.by_stripe(extent.address, extent.len) {
            let owner =
                Owner { inode: to.0, file_offset: shift(at), stripe_offset: part.start, len: part.end - part.start };
            parts += 1;
            if parts > limit || !ledger::share(rows, id, owner)? {
                crowded_bytes = if parts > limit { 0 } else { owner.len };
                range.end = at;
                break 'extents;
            }
            at += owner.len;
        }
    }
    let land = |extent: &Extent| extent.within(&range).map(|extent| Extent { offset: shift(extent.offset), ..extent });
    extents = extents.iter().filter_map(land).collect();
    let pieces: Vec<Piece> = inline::pieces_in(rows, from, range.clone()).collect();
    let landing = offset..shift(range.end);
    if !landing.is_empty() {
        target.cut_inline(rows, to, &landing, true);
        target.replace_extents(rows, to, &landing, &extents)?;
        for piece in pieces {
            // A slice would keep all of the source's buffer in memory.
            target.add_inline(rows, Piece::copy_of(to, shift(piece.offset), &piece.bytes));
        }
        target.size = target.size.max(landing.end);
    }
    Ok(Shared { bytes: landing.end - landing.start, crowded_bytes })
}
