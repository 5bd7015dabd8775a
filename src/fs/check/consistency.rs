//! Checks every invariant of the tables against the others. Nothing may change meanwhile.

use std::collections::BTreeMap;
use std::ops::Range;

use super::rules::{counts_its_xattrs, is_entry_sound};
use super::snapshots::SnapshotChecker;
use crate::fs::error::{FsError, Result};
use crate::fs::map::{FileMap, Piece, View, WHOLE, live_parts};
use crate::fs::rows::{Body, DirectoryEntry, Inode, InodeCounts, InodeSet, Kind, Named, Node};
use crate::meta::{Key, Meta, Row, Table};
use crate::pool::Pool;
use crate::store::owners::Coverage;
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
    /// What the stripes say that compression saves.
    saved_bytes: u64,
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
        saved_bytes: 0,
    };
    for step in
        [Checker::entries, Checker::inodes, Checker::files, Checker::strays, Checker::snapshots, Checker::segments]
    {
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

    /// The tree that users see. That is a snapshot while a transaction has the live one half changed.
    fn tree(&self) -> Result<View> {
        self.meta.read(View::current)
    }

    fn entries(&mut self) -> Result<()> {
        let meta = self.meta;
        let tree = self.tree()?;
        let mut entries = 0;
        for row in tree.rows(meta, Table::Entries.key()) {
            let (key, bytes) = row?;
            let entry = DirectoryEntry::decode(&bytes)?;
            let ([parent, position], _) = key.parse()?;
            let is_sound = meta.read(|rows| is_entry_sound(rows, tree, &key, &entry))?;
            self.expect(is_sound, || {
                format!("entry {position} of directory {parent} disagrees with inode {}", entry.inode.0)
            });
            self.names.add(entry.inode);
            entries += 1;
        }
        let mut names = 0;
        for row in tree.rows(meta, Table::Names.key()) {
            Named::decode(&row?.1)?;
            names += 1;
        }
        self.expect(names == entries, || format!("there are {names} names and {entries} entries"));
        self.entries = entries;
        Ok(())
    }

    /// Whether the counts of links and entries in an inode's row are what the directories say.
    fn has_right_counts(&mut self, tree: View, inode: Inode, node: &Node) -> Result<bool> {
        let names = self.names.of(inode);
        let Body::Directory(directory) = &node.body else { return Ok(node.links == names) };
        let mut entries = 0;
        let mut links = 2;
        for row in tree.rows(self.meta, inode.key(Table::Entries)) {
            entries += 1;
            links += u64::from(DirectoryEntry::decode(&row?.1)?.kind == Kind::Directory);
        }
        self.entries = self.entries.saturating_sub(entries);
        let is_linked = names == u32::from(inode != Inode::ROOT);
        Ok(directory.entries == entries && u64::from(node.links) == if is_linked { links } else { 0 })
    }

    fn inodes(&mut self) -> Result<()> {
        let meta = self.meta;
        let tree = self.tree()?;
        for row in tree.rows(meta, Table::Inodes.key()) {
            let (key, bytes) = row?;
            let inode = Inode::of_key(&key)?;
            let node = Node::decode(&bytes)?;
            let has_right_counts = self.has_right_counts(tree, inode, &node)?;
            let is_orphan = meta.rows().get_bytes(&inode.key(Table::Orphans))?.is_some();
            self.expect(has_right_counts, || format!("inode {} has wrong counts of links or entries", inode.0));
            self.expect(!tree.is_live() || is_orphan == (node.links == 0), || {
                format!("inode {} disagrees with the list of orphans", inode.0)
            });
            self.expect(counts_its_xattrs(meta, tree, inode, &node)?, || {
                format!("inode {} miscounts its attributes", inode.0)
            });
        }
        let strays = self.entries;
        self.expect(strays == 0, || format!("{strays} entries belong to no directory"));
        Ok(())
    }

    /// The live inodes, whether or not users see them.
    fn files(&mut self) -> Result<()> {
        let meta = self.meta;
        let mut count = 0;
        let counts = InodeCounts::load(&meta.rows())?;
        meta.walk(&Table::Inodes.key(), |key, mut node: Node| {
            let inode = Inode::of_key(key)?;
            self.expect(inode.0 < counts.next_inode, || {
                format!("inode {} has a number that is not given out yet", inode.0)
            });
            count += 1;
            let held_bytes = node.attributes(inode).held_bytes;
            FileMap::of(inode, &mut node).map_or(Ok(()), |map| self.file(&map, held_bytes))
        })?;
        self.expect(count == counts.inodes, || format!("there are {count} inodes, and {} are counted", counts.inodes));
        Ok(())
    }

    fn snapshots(&mut self) -> Result<()> {
        let meta = self.meta;
        let mut report = |problem: String| self.expect(false, || problem);
        let saved_bytes = SnapshotChecker::new(meta, &mut report).run()?;
        self.extent_bytes += saved_bytes;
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
        let saves_as_stated = ledger::saved_bytes(&meta.rows())? == self.saved_bytes;
        self.expect(stated == layouts && stated_totals == totals && saves_as_stated, || {
            "the totals disagree with the segments".into()
        });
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
            let (Coverage { live_bytes, is_shared }, saved_bytes) = ledger::count(&row.checksums, &live)?;
            let is_queued = || queued.iter().any(|range| range.contains(&stripe.index));
            let is_counted = live_bytes == row.live_bytes
                && saved_bytes == row.checksums.saved_bytes
                && live_bytes > 0
                && (row.shared || !is_shared)
                || is_queued();
            let offsets = ledger::find_stripe(&meta.rows(), stripe).ok().flatten().map(|found| found.offsets());
            let has_its_owners =
                |offsets: Range<u64>| live.iter().all(|part| part.within_stripe(&offsets) == Some(*part));
            let is_sound = stripe.index < segment.end && offsets.is_some_and(has_its_owners);
            self.saved_bytes = self.saved_bytes.saturating_add(row.checksums.saved_bytes);
            self.expect(is_counted && is_sound, || format!("{stripe} disagrees with its owners"));
            self.owned_bytes += live.iter().map(|part| u128::from(part.in_file().end - part.file_offset)).sum::<u128>();
            stripes += 1;
            stated_bytes += row.live_bytes;
            Ok::<(), FsError>(())
        })?;
        Ok((stripes, stated_bytes))
    }
}
