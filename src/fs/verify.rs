//! Checks every invariant of the tables against the others. Nothing may change meanwhile.

use std::collections::BTreeMap;

use super::directory::{self, Named};
use super::extents::WHOLE;
use super::inline::{self, Piece};
use super::inode_set::InodeSet;
use super::node::{Body, Census, File, Node};
use super::reclaim::live_parts;
use super::{DirectoryEntry, Fs, FsError, Inode, Kind, Result};
use crate::meta::{Key, Single, Table};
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

struct Verifier<'a> {
    fs: &'a Fs,
    problems: Vec<String>,
    names: NameCounts,
    /// The entries that no directory has accounted for yet.
    entries: u64,
    /// The live bytes that the stripes' owners account for, and those that the files have.
    owned_bytes: u128,
    extent_bytes: u128,
}

impl Fs {
    /// Describes what is wrong. A sound pool gives nothing.
    pub fn verify(&self) -> Vec<String> {
        let mut verifier = Verifier {
            fs: self,
            problems: Vec::new(),
            names: NameCounts::default(),
            entries: 0,
            owned_bytes: 0,
            extent_bytes: 0,
        };
        for step in [Verifier::entries, Verifier::inodes, Verifier::strays, Verifier::segments] {
            if let Err(error) = step(&mut verifier) {
                verifier.problems.push(error.to_string());
            }
        }
        verifier.problems
    }
}

impl Verifier<'_> {
    fn expect(&mut self, holds: bool, problem: impl FnOnce() -> String) {
        if !holds && self.problems.len() < MAX_PROBLEMS {
            self.problems.push(problem());
        }
    }

    fn entries(&mut self) -> Result<()> {
        let (meta, mut entries, mut names) = (&self.fs.meta, 0, 0);
        meta.walk(&Table::Entries.key(), |key, entry: DirectoryEntry| {
            let ([parent, position], rows) = (key.parse()?.0, meta.rows());
            let (parent, inode) = (Inode(parent), entry.inode);
            let is_named = directory::find(&rows, parent, &entry.name)? == Some(Named { inode, position });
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
        let (mut entries, mut links) = (0, 2);
        self.fs.meta.walk(&inode.key(Table::Entries), |_, entry: DirectoryEntry| {
            (entries, links) = (entries + 1, links + u64::from(entry.kind == Kind::Directory));
            Ok::<(), FsError>(())
        })?;
        self.entries = self.entries.saturating_sub(entries);
        let is_linked = names == u32::from(inode != Inode::ROOT);
        Ok(directory.entries == entries && u64::from(node.links) == if is_linked { links } else { 0 })
    }

    fn inodes(&mut self) -> Result<()> {
        let (meta, mut count) = (&self.fs.meta, 0);
        let census: Census = meta.rows().get_or_default(&Single::Files.key())?;
        meta.walk(&Table::Inodes.key(), |key, node: Node| {
            let inode = Inode::of_key(key)?;
            let has_right_counts = self.has_right_counts(inode, &node)?;
            let is_orphan = meta.rows().get_bytes(&inode.key(Table::Orphans))?.is_some();
            let listed_bytes: usize = self.fs.xattr_names(inode)?.iter().map(|name| name.len() + 1).sum();
            self.expect(has_right_counts, || format!("inode {} has wrong counts of links or entries", inode.0));
            self.expect(is_orphan == (node.links == 0), || {
                format!("inode {} disagrees with the list of orphans", inode.0)
            });
            self.expect(listed_bytes == node.xattr_name_bytes as usize, || {
                format!("inode {} miscounts its attributes", inode.0)
            });
            self.expect(inode.0 < census.next_inode, || {
                format!("inode {} has a number that is not given out yet", inode.0)
            });
            count += 1;
            if let Body::File(file) = &node.body { self.file(inode, file) } else { Ok(()) }
        })?;
        let strays = self.entries;
        self.expect(strays == 0, || format!("{strays} entries belong to no directory"));
        self.expect(count == census.inodes, || format!("there are {count} inodes, and {} are counted", census.inodes));
        Ok(())
    }

    fn file(&mut self, inode: Inode, file: &File) -> Result<()> {
        let rows = self.fs.meta.rows();
        let extents = file.extents_in(&rows, inode, &WHOLE, usize::MAX)?;
        let mut held: Vec<_> = extents
            .iter()
            .map(|extent| extent.range())
            .chain(inline::pieces_in(&rows, inode, WHOLE).map(|piece| piece.range()))
            .collect();
        held.sort_unstable_by_key(|range| range.start);
        self.extent_bytes += extents.iter().map(|extent| u128::from(extent.len)).sum::<u128>();
        let is_sound = held.is_sorted_by(|a, b| a.end <= b.start)
            && held.last().is_none_or(|last| last.end <= file.size)
            && held.iter().map(|range| range.end - range.start).sum::<u64>() == file.held_bytes;
        self.expect(is_sound, || format!("the extents of inode {} overlap, or disagree with its size", inode.0));
        Ok(())
    }

    /// Rows of inodes that do not exist.
    fn strays(&mut self) -> Result<()> {
        let meta = &self.fs.meta;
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
                let is_paged = |node: &Node| matches!(&node.body, Body::File(file) if file.extents.is_none());
                self.expect(node.is_some_and(|node| table != Table::Extents || is_paged(&node)), || {
                    format!("a row of {} has no inode", table.name())
                });
                Ok::<(), FsError>(())
            })?;
        }
        Ok(())
    }

    fn segments(&mut self) -> Result<()> {
        let (meta, roster) = (&self.fs.meta, self.fs.pool.roster());
        let (mut totals, mut layouts) = (Totals::default(), BTreeMap::<Key, u64>::new());
        meta.walk(&Table::Segments.key(), |key, segment: Segment| {
            let (id, geometry) = (SegmentId::from_key(key)?, Geometry::of(&segment.layout)?);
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
            meta.rows().page(&Table::Layouts.key(), &Table::Layouts.key(), usize::MAX)?.into_iter().collect();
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
        let (meta, mut suspects, mut counted) = (&self.fs.meta, Vec::new(), (0, 0));
        meta.walk(&id.key(Table::Suspects), |key, end: u64| {
            StripeId::from_key(key).map(|first| suspects.push(first.index..end))
        })?;
        meta.walk(&id.key(Table::Stripes), |key, row: Stripe| {
            let stripe = StripeId::from_key(key)?;
            let live = live_parts(&meta.rows(), geometry, stripe, &row.owners)?;
            let (live_bytes, is_shared) = ledger::count(&live);
            let is_counted = live_bytes == row.live_bytes && live_bytes > 0
                || suspects.iter().any(|range| range.contains(&stripe.index));
            let is_sound =
                stripe.index < segment.end && (row.shared || !is_shared) && ledger::find(&meta.rows(), stripe).is_ok();
            self.expect(is_counted && is_sound, || format!("{stripe} disagrees with its owners"));
            self.owned_bytes += live.iter().map(|part| u128::from(part.len)).sum::<u128>();
            counted = (counted.0 + 1, counted.1 + row.live_bytes);
            Ok::<(), FsError>(())
        })?;
        Ok(counted)
    }
}
