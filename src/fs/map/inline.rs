//! Bytes that have no address yet. They are rows like any other, keyed by inode and offset, so the log and
//! the commits make them durable without a stripe.

use std::ops::Range;

use bytes::Bytes;

use crate::disk::{Buffer, copy_cold};
use crate::fs::rows::Inode;
use crate::meta::{Key, Rows, Table, padded_len};
use crate::store::MAX_OFFSET;

/// A committed row takes a page whose size is a power of two, and any change to it takes another. This just fits one.
pub(super) const MAX_COMMITTED_BYTES: u64 = (32 << 10) - 256;
/// From this size on, fresh memory would come from the kernel each time.
const RECYCLED_FROM_BYTES: usize = 64 << 10;

/// Bytes of a file that are held inline.
#[derive(Clone)]
pub struct Piece {
    pub inode: Inode,
    pub offset: u64,
    pub bytes: Bytes,
}

/// A copy of what a program has written, in memory that nothing else points to. See [`Piece::still_has`].
pub struct WrittenBytes(Bytes);

impl From<&[u8]> for WrittenBytes {
    fn from(data: &[u8]) -> WrittenBytes {
        if data.len() < RECYCLED_FROM_BYTES {
            return WrittenBytes(Bytes::copy_from_slice(data));
        }
        let mut buffer = Buffer::dirty(data.len());
        copy_cold(&mut buffer, data);
        WrittenBytes(Bytes::from_owner(buffer))
    }
}

impl WrittenBytes {
    pub fn size(&self) -> usize {
        self.0.len()
    }

    /// For comparing, after they have been handed on.
    pub fn view(&self) -> Bytes {
        self.0.clone()
    }

    pub(in crate::fs) fn at(self, inode: Inode, offset: u64) -> Piece {
        Piece { inode, offset, bytes: self.0 }
    }
}

impl Piece {
    pub fn copy_of(inode: Inode, offset: u64, data: &[u8]) -> Piece {
        WrittenBytes::from(data).at(inode, offset)
    }

    /// `None` for a row that no file could have.
    pub fn of_row((key, bytes): (&Key, &Bytes)) -> Option<Piece> {
        let [inode, offset] = key.parse().ok()?.0;
        (offset <= MAX_OFFSET - bytes.len() as u64).then(|| Piece { inode: Inode(inode), offset, bytes: bytes.clone() })
    }

    pub fn len(&self) -> u64 {
        self.bytes.len() as u64
    }

    /// Whether `next` goes on where this ends.
    pub fn is_continued_by(&self, next: &Piece) -> bool {
        (next.inode, next.offset) == (self.inode, self.range().end)
    }

    pub fn range(&self) -> Range<u64> {
        self.offset..self.offset + self.len()
    }

    pub(super) fn key(&self) -> Key {
        self.inode.key(Table::Inline).number(self.offset)
    }

    /// The part that lies in `range` of the file.
    pub fn within(&self, range: &Range<u64>) -> Option<Piece> {
        let start = self.offset.max(range.start);
        let end = self.range().end.min(range.end);
        if start >= end {
            return None;
        }
        let bytes = self.bytes.slice((start - self.offset) as usize..(end - self.offset) as usize);
        Some(Piece { inode: self.inode, offset: start, bytes })
    }

    /// Whether `part` is the very memory that this piece has at that offset, and so has not been overwritten.
    pub fn still_has(&self, part: &Piece) -> bool {
        self.bytes.as_ptr().wrapping_add((part.offset - self.offset) as usize) == part.bytes.as_ptr()
    }
}

/// The whole rows that overlap `range`, in order.
pub(super) fn rows_in(rows: &Rows, inode: Inode, range: Range<u64>) -> impl Iterator<Item = Piece> {
    let from = inode.key(Table::Inline).number(range.start);
    let before = rows.inline().range(..&from).next_back().and_then(Piece::of_row);
    let before = before.filter(|piece| piece.inode == inode && piece.range().end > range.start);
    let pieces = before.into_iter().chain(rows.inline().range(from..).filter_map(Piece::of_row));
    pieces.take_while(move |piece| piece.inode == inode && piece.offset < range.end)
}

/// The inline parts of `range`, in order.
pub fn pieces_in(rows: &Rows, inode: Inode, range: Range<u64>) -> impl Iterator<Item = Piece> {
    rows_in(rows, inode, range.clone()).filter_map(move |piece| piece.within(&range))
}

/// The inline data of all files that comes after `last`: what takes `bytes` of room, rounded up to a row.
pub fn pieces_after(rows: &Rows, last: Option<&Piece>, bytes: u64) -> Vec<Piece> {
    let (inode, offset) = last.map_or((Inode(0), 0), |last| (last.inode, last.range().end));
    let later_files = rows.inline().range(inode.key(Table::Inline).number(u64::MAX)..).filter_map(Piece::of_row);
    let mut pieces = Vec::new();
    let mut found_bytes = 0;
    for piece in pieces_in(rows, inode, offset..u64::MAX).chain(later_files) {
        if found_bytes >= bytes {
            break;
        }
        found_bytes += padded_len(piece.len());
        pieces.push(piece);
    }
    pieces
}

/// Cuts up the long rows that are about to be committed, so that a later change to a part rewrites only that.
pub fn cut_for_commit(rows: &mut Rows) {
    let is_long = |(key, bytes): &(&Key, &Bytes)| bytes.len() as u64 > MAX_COMMITTED_BYTES && rows.is_changed(key);
    for piece in rows.inline().iter().filter(is_long).filter_map(Piece::of_row).collect::<Vec<_>>() {
        let starts = piece.range().step_by(MAX_COMMITTED_BYTES as usize);
        for part in starts.filter_map(|start| piece.within(&(start..start + MAX_COMMITTED_BYTES))) {
            rows.set(part.key(), Some(part.bytes));
        }
    }
}
