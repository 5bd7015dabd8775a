//! Checks every invariant of the tables against the others. Nothing may change meanwhile.

use std::collections::BTreeMap;

use super::inode_set::InodeSet;
use crate::fs::error::{FsError, Result};
use crate::fs::map::{FileMap, Piece, WHOLE, live_parts};
use crate::fs::rows::{Body, DirectoryEntry, Inode, InodeCounts, Kind, Named, Node, find_name};
use crate::meta::{Key, Meta, Table};
use crate::pool::Pool;
use crate::store::owners::{Coverage, coverage};
use crate::store::{Geometry, Segment, SegmentId, Stripe, StripeId, Totals, ledger};

const MAX_PROBLEMS: usize = 100;

/// How many names each inode has. Most have one, which takes only a bit.
#[derive(Default)]
struct NameCounts {
    first: InodeSet,
    further: BTreeMap<Inode, u32>,
}

impl NameCounts {
    fn add(&mut self, inode: Inode) {
        if !self.first.insert(inode) {
            let further = self.further.entry(inode).or_default();
            *further = further.saturating_add(1);
        }
    }

    fn of(&self, inode: Inode) -> u32 {
        self.further.get(&inode).unwrap_or(&0).saturating_add(self.first.contains(inode).into())
    }
}

struct Checker<'a> {
    pool: &'a Pool,
    meta: &'a Meta,
    problems: Vec<String>,
    names: NameCounts,
    /// The entries that no directory has accounted for yet.
    entries: u64,
    /// The live bytes that the stripes' owners account for, and those that the files have.
    owned_bytes: u128,
    extent_bytes: u128,
}

pub fn check_consistency(pool: &Pool, meta: &Meta) -> Vec<String> {
    let mut checker = Checker {
        pool,
        meta,
        problems: Vec::new(),
        names: NameCounts::default(),
        entries: 0,
        owned_bytes: 0,
        extent_bytes: 0,
    };
    for step in [Checker::entries, Checker::inodes, Checker::strays, Checker::segments] {
        if let Err(error) = step(&mut checker) {
            checker.problems.push(error.to_string());
        }
    }
    checker.problems
}

impl Checker<'_> {
    fn expect(&mut self, holds: bool, problem: impl FnOnce() -> String) {
        if !holds && self.problems.len() < MAX_PROBLEMS {
            self.problems.push(problem());
        }
    }

    fn entries(&mut self) -> Result<()> {
        let meta = self.meta;
        let mut entries = 0;
        let mut names = 0;
        meta.walk(&Table::Entries.key(), |key, entry: DirectoryEntry| {
            let ([parent, position], _) = key.parse()?;
            let parent = Inode(parent);
            let inode = entry.inode;
            let rows = meta.rows();
            let is_named = find_name(&rows, parent, &entry.name)? == Some(Named { inode, position });
            let is_right = Node::find(&rows, inode)?.is_some_and(|node| {
                node.kind() == entry.kind
                    && !matches!(node.body, Body::Directory(directory) if directory.parent != parent)
            });
            self.expect(is_named && is_right, || {
                format!("entry {position} of directory {} disagrees with inode {}", parent.0, inode.0)
            });
            self.names.add(inode);
            entries += 1;
            Ok::<(), FsError>(())
        })?;
        meta.walk(&Table::Names.key(), |_, _: Named| {
            names += 1;
            Ok::<(), FsError>(())
        })?;
        self.expect(names == entries, || format!("there are {names} names and {entries} entries"));
        self.entries = entries;
        Ok(())
    }

    /// Whether the counts of links and entries in an inode's row are what the directories say.
    fn has_right_counts(&mut self, inode: Inode, node: &Node) -> Result<bool> {
        let names = self.names.of(inode);
        let Body::Directory(directory) = &node.body else { return Ok(node.links == names) };
        let mut entries = 0;
        let mut links = 2;
        self.meta.walk(&inode.key(Table::Entries), |_, entry: DirectoryEntry| {
            entries += 1;
            links += u64::from(entry.kind == Kind::Directory);
            Ok::<(), FsError>(())
        })?;
        self.entries = self.entries.saturating_sub(entries);
        let is_linked = names == u32::from(inode != Inode::ROOT);
        Ok(directory.entries == entries && u64::from(node.links) == if is_linked { links } else { 0 })
    }

    fn inodes(&mut self) -> Result<()> {
        let meta = self.meta;
        let mut count = 0;
        let counts = InodeCounts::load(&meta.rows())?;
        meta.walk(&Table::Inodes.key(), |key, mut node: Node| {
            let inode = Inode::of_key(key)?;
            let has_right_counts = self.has_right_counts(inode, &node)?;
            let is_orphan = meta.rows().get_bytes(&inode.key(Table::Orphans))?.is_some();
            let listed_bytes: usize = node.xattr_names(&meta.rows(), inode)?.iter().map(|name| name.len() + 1).sum();
            self.expect(has_right_counts, || format!("inode {} has wrong counts of links or entries", inode.0));
            self.expect(is_orphan == (node.links == 0), || {
                format!("inode {} disagrees with the list of orphans", inode.0)
            });
            self.expect(listed_bytes == node.xattr_name_bytes as usize, || {
                format!("inode {} miscounts its attributes", inode.0)
            });
            self.expect(inode.0 < counts.next_inode, || {
                format!("inode {} has a number that is not given out yet", inode.0)
            });
            count += 1;
            let held_bytes = node.attributes(inode).held_bytes;
            FileMap::of(inode, &mut node).map_or(Ok(()), |map| self.file(&map, held_bytes))
        })?;
        let strays = self.entries;
        self.expect(strays == 0, || format!("{strays} entries belong to no directory"));
        self.expect(count == counts.inodes, || format!("there are {count} inodes, and {} are counted", counts.inodes));
        Ok(())
    }

    fn file(&mut self, map: &FileMap<'_>, held_bytes: u64) -> Result<()> {
        let rows = self.meta.rows();
        let extents = map.extents_in(&rows, &WHOLE, usize::MAX)?;
        let mut held: Vec<_> = extents.iter().map(|extent| extent.range()).collect();
        held.extend(map.pieces_in(&rows, &WHOLE).map(|piece| piece.range()));
        held.sort_unstable_by_key(|range| range.start);
        self.extent_bytes += extents.iter().map(|extent| u128::from(extent.len)).sum::<u128>();
        let is_sound = held.is_sorted_by(|a, b| a.end <= b.start)
            && held.last().is_none_or(|last| last.end <= map.size())
            && held.iter().map(|range| range.end - range.start).sum::<u64>() == held_bytes;
        self.expect(is_sound, || format!("the extents of inode {} overlap, or disagree with its size", map.inode().0));
        Ok(())
    }

    /// Rows of inodes that do not exist.
    fn strays(&mut self) -> Result<()> {
        let meta = self.meta;
        let pieces: Vec<Option<Piece>> = meta.rows().inline().iter().map(Piece::of_row).collect();
        for piece in pieces {
            let node = piece.map(|piece| Node::find(&meta.rows(), piece.inode)).transpose()?.flatten();
            self.expect(node.is_some_and(|node| node.kind() == Kind::File), || {
                "some inline data belongs to no file".into()
            });
        }
        for table in [Table::Extents, Table::Xattrs, Table::Orphans] {
            meta.walk(&table.key(), |key, ()| {
                let node = Node::find(&meta.rows(), Inode::of_key(key)?)?;
                let has_groups = |node: &Node| matches!(&node.body, Body::File(file) if file.extents.is_none());
                self.expect(node.is_some_and(|node| table != Table::Extents || has_groups(&node)), || {
                    format!("a row of {} has no inode", table.name())
                });
                Ok::<(), FsError>(())
            })?;
        }
        Ok(())
    }

    fn segments(&mut self) -> Result<()> {
        let meta = self.meta;
        let roster = self.pool.roster();
        let mut totals = Totals::default();
        let mut layouts = BTreeMap::<Key, u64>::new();
        meta.walk(&Table::Segments.key(), |key, segment: Segment| {
            let id = SegmentId::from_key(key)?;
            let geometry = Geometry::of(&segment.layout)?;
            let counted = self.stripes(id, &segment, &geometry)?;
            self.expect(counted == (segment.stripes, segment.live_bytes), || {
                format!("segment {id} miscounts its stripes")
            });
            if segment.stripes > 0 {
                let seats = &segment.layout.seats;
                let are_members = seats
                    .iter()
                    .enumerate()
                    .all(|(n, seat)| roster.by_seat(*seat).is_some() && !seats[..n].contains(seat));
                self.expect(are_members, || format!("segment {id} is not on distinct members"));
                *layouts.entry(ledger::layout_key(&segment.layout)).or_default() += 1;
            }
            totals.spanned_bytes = totals.spanned_bytes.saturating_add(segment.end * geometry.stripe_bytes());
            totals.stored_bytes = totals.stored_bytes.saturating_add(segment.stripes * geometry.stripe_bytes());
            totals.live_bytes = totals.live_bytes.saturating_add(segment.live_bytes);
            Ok::<(), FsError>(())
        })?;
        let stated: BTreeMap<Key, u64> =
            meta.rows().list(&Table::Layouts.key(), &Table::Layouts.key(), usize::MAX)?.into_iter().collect();
        let stated_totals = ledger::totals(&meta.rows())?;
        self.expect(stated == layouts && stated_totals == totals, || "the totals disagree with the segments".into());
        // Owners are checked against extents, so equal sums mean that every extent has its owner.
        let unowned_bytes = self.extent_bytes.abs_diff(self.owned_bytes);
        self.expect(unowned_bytes == 0, || {
            format!("{unowned_bytes} bytes of extents are in no stripe that knows of them")
        });
        Ok(())
    }

    /// Returns the number of stripes, and the live bytes that they state.
    fn stripes(&mut self, id: SegmentId, segment: &Segment, geometry: &Geometry) -> Result<(u64, u64)> {
        let meta = self.meta;
        let mut queued = Vec::new();
        let mut stripes = 0;
        let mut stated_bytes = 0;
        meta.walk(&id.key(Table::RecountQueue), |key, end: u64| {
            StripeId::from_key(key).map(|first| queued.push(first.index..end))
        })?;
        meta.walk(&id.key(Table::Stripes), |key, row: Stripe| {
            let stripe = StripeId::from_key(key)?;
            let live = live_parts(&meta.rows(), geometry, stripe, &row.owners)?;
            let Coverage { live_bytes, is_shared } = coverage(&live);
            let is_counted = live_bytes == row.live_bytes && live_bytes > 0
                || queued.iter().any(|range| range.contains(&stripe.index));
            let is_sound = stripe.index < segment.end
                && (row.shared || !is_shared)
                && ledger::find_stripe(&meta.rows(), stripe).is_ok();
            self.expect(is_counted && is_sound, || format!("{stripe} disagrees with its owners"));
            self.owned_bytes += live.iter().map(|part| u128::from(part.in_file().end - part.file_offset)).sum::<u128>();
            stripes += 1;
            stated_bytes += row.live_bytes;
            Ok::<(), FsError>(())
        })?;
        Ok((stripes, stated_bytes))
    }
}
