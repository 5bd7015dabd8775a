//! Reads the tree as it is now, or as a snapshot has it.
//!
//! The kernel knows a snapshot's files by numbers of their own: the top bit, then the snapshot's id, then the inode.

use std::ops::Range;

use bytes::Bytes;

use super::groups;
use super::inline::{self, Piece};
use super::saved_ranges::{SavedRange, SavedRanges};
use crate::fs::error::{FsError, Result};
use crate::fs::rows::saved::{self, Scanned};
use crate::fs::rows::{Body, Catalog, Extent, File, Inode, Named, Node, Snapshot, SnapshotId, check_name};
use crate::meta::{Key, Meta, Row, Rows, Table};
use crate::runs;

const INODE_BITS: u32 = 41;
/// Snapshots can be shown of no more inodes than this, and with no higher id.
pub const MAX_SHOWN_INODES: u64 = 1 << INODE_BITS;
pub const MAX_SHOWN_ID: SnapshotId = SnapshotId((1 << (63 - INODE_BITS)) - 1);
/// No more inline pieces than this are looked up at once.
pub const MAX_PIECES: usize = 1024;
const ROWS_AT_ONCE: usize = 256;

impl Inode {
    /// The directory that lists the snapshots.
    pub const SNAPSHOTS: Inode = Inode(1 << 63);

    /// Whether it is that directory, or in it.
    pub fn is_of_snapshots(self) -> bool {
        self >= Inode::SNAPSHOTS
    }

    /// The number that it has in the tables.
    pub(in crate::fs) fn unshown(self) -> Inode {
        if self.is_of_snapshots() { Inode(self.0 % MAX_SHOWN_INODES) } else { self }
    }
}

/// Each use checks that it is still there: a snapshot can be deleted, and a transaction can hide the live tree.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct View {
    id: SnapshotId,
    next_inode: u64,
}

impl View {
    const LIVE: View = View { id: SnapshotId::LIVE, next_inode: u64::MAX };

    pub fn of(id: SnapshotId, snapshot: &Snapshot) -> View {
        View { id, next_inode: snapshot.next_inode }
    }

    pub fn load(rows: &Rows, id: SnapshotId) -> Result<View> {
        Ok(View::of(id, &Snapshot::find(rows, id)?.ok_or(FsError::Stale)?))
    }

    /// The tree that users see.
    pub fn current(rows: &Rows) -> Result<View> {
        Catalog::transaction(rows)?.map_or(Ok(View::LIVE), |transaction| View::load(rows, transaction.shown))
    }

    /// What the kernel means by `number`.
    pub fn resolve(rows: &Rows, number: Inode) -> Result<(View, Inode)> {
        if !number.is_of_snapshots() {
            return Ok((View::current(rows)?, number));
        }
        let id = SnapshotId(((number.0 - Inode::SNAPSHOTS.0) >> INODE_BITS) as u32);
        Ok((View::load(rows, id)?, number.unshown()))
    }

    /// The reverse of [`View::resolve`].
    pub fn number_of(&self, inode: Inode) -> Inode {
        if self.is_live() {
            return inode;
        }
        Inode(Inode::SNAPSHOTS.0 | (self.id.number() << INODE_BITS) | (inode.0 % MAX_SHOWN_INODES))
    }

    pub fn id(&self) -> SnapshotId {
        self.id
    }

    pub fn is_live(&self) -> bool {
        self.id == SnapshotId::LIVE
    }

    /// It has no inode from this number on.
    pub fn next_inode(&self) -> u64 {
        self.next_inode
    }

    pub fn check(&self, rows: &Rows) -> Result<()> {
        let is_there = match Catalog::find(rows)? {
            None => self.is_live(),
            Some(catalog) if self.is_live() => catalog.transaction.is_none(),
            Some(catalog) => Snapshot::find(rows, self.id)?.is_some_and(|snapshot| catalog.keeps(self.id, &snapshot)),
        };
        if is_there { Ok(()) } else { Err(FsError::Stale) }
    }

    /// A row of inodes, names, entries or extended attributes.
    pub fn bytes(&self, rows: &Rows, key: &Key) -> Result<Option<Bytes>> {
        self.check(rows)?;
        if Inode::of_key(key)?.0 < self.next_inode { saved::value_in(rows, key, self.id) } else { Ok(None) }
    }

    pub fn get<R: Row>(&self, rows: &Rows, key: &Key) -> Result<Option<R>> {
        if self.is_live() {
            self.check(rows)?;
            return Ok(rows.get(key)?);
        }
        Ok(self.bytes(rows, key)?.map(|bytes| R::decode(&bytes)).transpose()?)
    }

    /// A file's extents are not to be taken from this: see [`View::file`].
    pub fn node(&self, rows: &Rows, inode: Inode) -> Result<Node> {
        self.get(rows, &inode.key(Table::Inodes))?.ok_or(FsError::Stale)
    }

    /// `None` unless the inode has a name in this view.
    pub fn linked_node(&self, rows: &Rows, inode: Inode) -> Result<Option<Node>> {
        Ok(self.get::<Node>(rows, &inode.key(Table::Inodes))?.filter(|node| node.links > 0))
    }

    pub fn find_name(&self, rows: &Rows, directory: Inode, name: &[u8]) -> Result<Option<Inode>> {
        check_name(name)?;
        Ok(self.get::<Named>(rows, &directory.key(Table::Names).bytes(name))?.map(|named| named.inode))
    }

    /// See [`saved::scan`].
    pub fn scan(&self, rows: &Rows, prefix: &Key, from: &Key, limit: usize) -> Result<Scanned> {
        self.check(rows)?;
        let mut scanned = saved::scan(rows, self.id, prefix, from, limit)?;
        let is_later = |key: &Key| Inode::of_key(key).is_ok_and(|inode| inode.0 >= self.next_inode);
        scanned.rows.retain(|(key, _)| !is_later(key));
        scanned.next.take_if(|next| is_later(next));
        Ok(scanned)
    }

    /// The rows that start with `prefix`, none before `from`. It takes the rows' lock only to fetch a few at a time.
    pub fn rows_from<'a>(
        self,
        meta: &'a Meta,
        prefix: Key,
        from: Key,
    ) -> impl Iterator<Item = Result<(Key, Bytes)>> + use<'a> {
        let mut next = Some(from);
        let mut fetched = Vec::new().into_iter();
        // Most callers want only the first few.
        let mut limit = 16;
        std::iter::from_fn(move || {
            loop {
                if let Some(row) = fetched.next() {
                    return Some(Ok(row));
                }
                let from = next.take()?;
                limit = (4 * limit).min(ROWS_AT_ONCE);
                match meta.read(|rows| self.scan(rows, &prefix, &from, limit)) {
                    Ok(scanned) => {
                        next = scanned.next;
                        fetched = scanned.rows.into_iter();
                    }
                    Err(error) => return Some(Err(error)),
                }
            }
        })
    }

    pub fn rows<'a>(self, meta: &'a Meta, prefix: Key) -> impl Iterator<Item = Result<(Key, Bytes)>> + use<'a> {
        self.rows_from(meta, prefix.clone(), prefix)
    }

    /// It is good for as long as the rows' lock is held.
    pub fn file(&self, rows: &Rows, inode: Inode) -> Result<FileView> {
        let mut node = self.node(rows, inode)?;
        let size = node.file()?.size;
        let live = if self.is_live() { Some(node) } else { Node::find(rows, inode)? };
        let live = match live {
            Some(Node { body: Body::File(file), .. }) => Some(file),
            _ => None,
        };
        Ok(FileView { id: self.id, inode, size, live })
    }
}

/// Where the bytes of the front of a range are. What neither list has is a hole.
#[derive(Default)]
pub struct Parts {
    pub extents: Vec<Extent>,
    pub pieces: Vec<Piece>,
    /// How far that front goes.
    pub end: u64,
}

impl Parts {
    /// In order, and joined where they touch.
    pub fn held_ranges(&self) -> Vec<Range<u64>> {
        let extents = self.extents.iter().map(Extent::range);
        let mut held: Vec<Range<u64>> = extents.chain(self.pieces.iter().map(Piece::range)).collect();
        held.sort_unstable_by_key(|range| range.start);
        runs::join_ranges(&mut held);
        held
    }

    pub fn cut_at(&mut self, end: u64) {
        if end < self.end {
            self.end = end;
            self.extents = self.extents.iter().filter_map(|extent| extent.within(&(0..end))).collect();
            self.pieces = self.pieces.iter().filter_map(|piece| piece.within(&(0..end))).collect();
        }
    }

    /// Puts them in order, and ends them before the first that is too many.
    fn keep_first(&mut self, limit: usize) {
        self.extents.sort_unstable_by_key(|extent| extent.offset);
        self.pieces.sort_unstable_by_key(|piece| piece.offset);
        let extent = self.extents.get(limit).map(|extent| extent.offset);
        let piece = self.pieces.get(MAX_PIECES).map(|piece| piece.offset);
        self.cut_at(extent.into_iter().chain(piece).min().unwrap_or(u64::MAX));
    }
}

/// The contents of one file in one view.
pub struct FileView {
    id: SnapshotId,
    inode: Inode,
    size: u64,
    live: Option<File>,
}

impl FileView {
    /// What the kernel means by `number`.
    pub fn of_number(rows: &Rows, number: Inode) -> Result<FileView> {
        let (view, inode) = View::resolve(rows, number)?;
        view.file(rows, inode)
    }

    pub fn inode(&self) -> Inode {
        self.inode
    }

    pub fn size(&self) -> u64 {
        self.size
    }

    /// At most `limit` extents, which is not zero. Unless `range` is empty, they end after its start.
    pub fn parts(&self, rows: &Rows, range: &Range<u64>, limit: usize) -> Result<Parts> {
        let mut parts = Parts { end: range.end, ..Parts::default() };
        let range = range.start..range.end.min(self.size);
        if range.is_empty() {
            return Ok(parts);
        }
        if self.id == SnapshotId::LIVE {
            return self.live_parts(rows, range, parts.end, limit);
        }
        let mut open = vec![range];
        for saved in SavedRanges::all_from(rows, self.inode, self.id) {
            let Some(span) = span_before(&open, parts.end) else { break };
            let mut found = saved?.overlapping(rows, &span, limit + 1)?;
            if let Some(next) = found.split_off(limit.min(found.len())).first() {
                parts.cut_at(next.range().start);
            }
            for part in
                found.iter().flat_map(|saved| overlaps(&open, saved.range()).filter_map(|gap| saved.within(gap)))
            {
                match part {
                    SavedRange::Hole { .. } => {}
                    SavedRange::Extent(extent) => parts.extents.push(extent),
                    SavedRange::Bytes { offset, bytes } => {
                        parts.pieces.push(Piece { inode: self.inode, offset, bytes })
                    }
                }
            }
            parts.keep_first(limit);
            open = runs::subtract(&open, &found.iter().map(SavedRange::range).collect::<Vec<_>>());
            parts.cut_at(open.get(limit).map_or(u64::MAX, |gap| gap.start));
            open = runs::subtract(&open, std::slice::from_ref(&(parts.end..u64::MAX)));
        }
        if let Some(span) = span_before(&open, parts.end) {
            let live = self.live_parts(rows, span, parts.end, limit)?;
            parts.cut_at(live.end);
            for extent in &live.extents {
                parts.extents.extend(overlaps(&open, extent.range()).filter_map(|gap| extent.within(gap)));
            }
            for piece in &live.pieces {
                parts.pieces.extend(overlaps(&open, piece.range()).filter_map(|gap| piece.within(gap)));
            }
            parts.keep_first(limit);
        }
        Ok(parts)
    }

    /// Those of the live file in `range`. If they are not too many, they go up to `end`.
    fn live_parts(&self, rows: &Rows, range: Range<u64>, end: u64, limit: usize) -> Result<Parts> {
        let mut parts = Parts { end, ..Parts::default() };
        if let Some(file) = &self.live {
            parts.extents = groups::extents_in(rows, self.inode, file, &range, limit + 1)?;
            parts.pieces = inline::pieces_in(rows, self.inode, range).take(MAX_PIECES + 1).collect();
            parts.keep_first(limit);
        }
        Ok(parts)
    }
}

/// From the first of `ranges` to the last, as far as that is before `end`.
fn span_before(ranges: &[Range<u64>], end: u64) -> Option<Range<u64>> {
    Some(ranges.first()?.start..ranges.last()?.end.min(end)).filter(|span| !span.is_empty())
}

fn overlaps(ranges: &[Range<u64>], other: Range<u64>) -> impl Iterator<Item = &Range<u64>> {
    let first = ranges.partition_point(|range| range.end <= other.start);
    ranges[first..].iter().take_while(move |range| range.start < other.end)
}
