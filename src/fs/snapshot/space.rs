//! How much space snapshots hold, and what deleting some would give back.

use std::collections::BTreeSet;
use std::ops::Range;

use rangemap::RangeSet;

use crate::fs::error::{FsError, Result};
use crate::fs::map::{Holder, SavedRange, SavedRanges, live_holders};
use crate::fs::rows::{Catalog, Extent, Inode, Snapshot, SnapshotId, saved};
use crate::meta::{Meta, Rows, Table};
use crate::runs;
use crate::store::frames::UNPACKED;
use crate::store::owners::clusters;
use crate::store::{Owner, StripeId, ledger};

/// From the catalog's counts, which take no reading. Bytes that clones share count for each.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct HeldSpace {
    pub bytes: u64,
    /// The snapshots whose deletion frees most, the oldest first, and about how much.
    pub largest: Vec<Vec<u8>>,
    pub largest_bytes: u64,
}

/// What is saved under an id is freed by deleting that snapshot, and the earlier ones that have the same files.
pub fn held(rows: &Rows) -> Result<HeldSpace> {
    let all: Vec<(SnapshotId, Snapshot)> =
        Snapshot::all_from(rows, SnapshotId::FIRST).collect::<std::result::Result<_, _>>()?;
    let bytes = all.iter().fold(0, |sum: u64, (_, snapshot)| sum.saturating_add(snapshot.saved_bytes));
    let mut held = HeldSpace { bytes, ..HeldSpace::default() };
    let named = all.iter().filter(|(_, snapshot)| snapshot.name.is_some());
    let most = named.clone().rev().filter(|(_, own)| own.saved_bytes > 0).max_by_key(|(_, own)| own.saved_bytes);
    if let Some((last, most)) = most {
        let sharers = named.filter(|(id, own)| id <= last && own.next_inode > most.oldest_saved_inode);
        held.largest = sharers.filter_map(|(_, own)| own.name.clone()).collect();
        held.largest_bytes = most.saved_bytes;
    }
    Ok(held)
}

/// Works out what the reaper would drop.
pub struct DryRun<'a> {
    meta: &'a Meta,
    doomed: BTreeSet<SnapshotId>,
    /// Those that stay, each with its first inode that is too new for it.
    kept: Vec<(SnapshotId, u64)>,
}

impl<'a> DryRun<'a> {
    pub fn new(meta: &'a Meta, doomed: BTreeSet<SnapshotId>) -> Result<DryRun<'a>> {
        let rows = meta.rows();
        let catalog = Catalog::load(&rows)?;
        let mut kept = Vec::new();
        for found in Snapshot::all_from(&rows, SnapshotId::FIRST) {
            let (id, snapshot) = found?;
            kept.extend((catalog.keeps(id, &snapshot) && !doomed.contains(&id)).then_some((id, snapshot.next_inode)));
        }
        Ok(DryRun { meta, doomed, kept })
    }

    pub fn freed_bytes(&self) -> Result<u64> {
        let mut bytes = 0u64;
        let mut counted = RangeSet::new();
        for &id in &self.doomed {
            self.meta.walk(&saved::listed_key(id, &Table::Inodes.key()), |listed, ()| {
                let own = SavedRanges { inode: Inode::of_key(&saved::parse_listed(listed)?.1)?, id };
                self.meta.walk(&own.prefix(), |key, _: ()| {
                    // It is read again under the lock, since the mover may have been at it.
                    let (freed, stripes) = self.meta.read(|rows| match rows.get::<SavedRange>(key)? {
                        Some(range) => self.freed_of(rows, own, &range),
                        None => Ok((0, Vec::new())),
                    })?;
                    bytes = bytes.saturating_add(freed);
                    for stripe in stripes {
                        if !counted.contains(&stripe) {
                            counted.insert(stripe..stripe.next());
                            bytes = bytes.saturating_add(self.meta.read(|rows| self.freed_in(rows, stripe))?);
                        }
                    }
                    Ok::<(), FsError>(())
                })
            })?;
        }
        Ok(bytes)
    }

    /// The parts of `range`, which is saved in `own`, that the snapshot before the doomed ones would inherit.
    fn inherited(&self, rows: &Rows, own: SavedRanges, range: Range<u64>) -> Result<Vec<Range<u64>>> {
        let heir = self.kept[..self.kept.partition_point(|&(id, _)| id < own.id)].last();
        let Some(&(heir, _)) = heir.filter(|&&(_, next_inode)| own.inode.0 < next_inode) else { return Ok(Vec::new()) };
        let mut parts = vec![range];
        for earlier in SavedRanges::all_from(rows, own.inode, heir) {
            let earlier = earlier?;
            if earlier.id >= own.id || parts.is_empty() {
                break;
            }
            parts =
                parts.iter().map(|part| earlier.gaps(rows, part)).collect::<std::result::Result<Vec<_>, _>>()?.concat();
        }
        Ok(parts)
    }

    /// What is freed of one saved range, but for the stripes that are shared or compressed. Those are returned.
    fn freed_of(&self, rows: &Rows, own: SavedRanges, range: &SavedRange) -> Result<(u64, Vec<StripeId>)> {
        let mut bytes = 0;
        let mut shared = Vec::new();
        let inherited = self.inherited(rows, own, range.range())?;
        for part in runs::gaps(&inherited).filter_map(|dropped| range.within(&dropped)) {
            let SavedRange::Extent(extent) = part else {
                bytes += part.held_bytes();
                continue;
            };
            for (stripe, owner) in owners(rows, own.inode, &extent)? {
                if owner.stripe_offset >= UNPACKED || ledger::may_be_shared(rows, stripe)? {
                    shared.push(stripe);
                } else {
                    bytes += owner.len;
                }
            }
        }
        Ok((bytes, shared))
    }

    fn freed_in(&self, rows: &Rows, id: StripeId) -> Result<u64> {
        let Some(stripe) = ledger::find_stripe(rows, id)? else { return Ok(0) };
        let holders = live_holders(rows, &stripe)?;
        let mut staying = Vec::new();
        for holder @ Holder { owner, version } in &holders {
            if self.doomed.contains(version) {
                let parts =
                    self.inherited(rows, SavedRanges { inode: holder.inode(), id: *version }, owner.in_file())?;
                staying.extend(parts.iter().filter_map(|part| owner.within_file(part)));
            } else {
                staying.push(*owner);
            }
        }
        let all: Vec<Owner> = holders.iter().map(|holder| holder.owner).collect();
        Ok(stripe.frames.live_bytes(&clusters(&all)) - stripe.frames.live_bytes(&clusters(&staying)))
    }
}

fn owners(rows: &Rows, inode: Inode, extent: &Extent) -> Result<impl Iterator<Item = (StripeId, Owner)> + use<>> {
    Ok(extent.owners(inode, &*extent.geometry(rows)?))
}
