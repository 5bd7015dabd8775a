//! Finds which parts of a stripe are still in use.
//!
//! A stripe's row lists who has stored what there. That list is not updated at an overwrite, so each owner has to be
//! looked up in its file, and in what snapshots have saved of that.

use super::groups::Groups;
use super::saved_ranges::{SavedRange, SavedRanges};
use crate::fs::rows::{Body, Inode, Node, SnapshotId};
use crate::meta::{MetaError, Rows};
use crate::runs;
use crate::store::frames::UNPACKED;
use crate::store::{Geometry, Owner, StripeId, StripeRef, ledger};
use crate::tuning::Bug;

/// A part of an owner that one version of its file points at.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Holder {
    pub owner: Owner,
    /// The id under which that is saved, or [`SnapshotId::LIVE`].
    pub version: SnapshotId,
}

impl Holder {
    pub fn inode(&self) -> Inode {
        Inode(self.owner.inode)
    }

    /// By file, version and offset.
    pub fn order(&self) -> (u64, SnapshotId, u64) {
        (self.owner.inode, self.version, self.owner.file_offset)
    }

    pub fn is_in_same_version(&self, other: &Holder) -> bool {
        self.owner.inode == other.owner.inode && self.version == other.version
    }
}

/// Who holds what of a stripe now.
pub fn live_holders(rows: &Rows, stripe: &StripeRef) -> Result<Vec<Holder>, MetaError> {
    holders(rows, &stripe.geometry, stripe.id, &ledger::listed_owners(rows, stripe.id)?)
}

/// Who owns what of a stripe now.
pub fn live_owners(rows: &Rows, stripe: &StripeRef) -> Result<Vec<Owner>, MetaError> {
    live_parts(rows, &stripe.geometry, stripe.id, &ledger::listed_owners(rows, stripe.id)?)
}

/// The parts of `owners` that are in use, once for each version of a file that points at them.
pub fn live_parts(rows: &Rows, geometry: &Geometry, id: StripeId, owners: &[Owner]) -> Result<Vec<Owner>, MetaError> {
    let mut live: Vec<Owner> = holders(rows, geometry, id, owners)?.iter().map(|holder| holder.owner).collect();
    if rows.has_planted(Bug::OwnersJoinedByOffset) {
        live.sort_unstable_by_key(|part| (part.inode, part.file_offset));
        runs::join(&mut live, Owner::merged);
    }
    Ok(live)
}

/// The parts of `owners` whose files point at stripe `id`, in [`Holder::order`], with none twice.
pub fn holders(rows: &Rows, geometry: &Geometry, id: StripeId, owners: &[Owner]) -> Result<Vec<Holder>, MetaError> {
    if owners.iter().any(|owner| owner.stripe_offset < UNPACKED && owner.in_stripe().end > geometry.stripe_bytes()) {
        return Err(MetaError::Malformed("a stripe's owners"));
    }
    let mut found = Vec::new();
    for owners in owners.chunk_by(|a, b| a.inode == b.inode) {
        let inode = Inode(owners[0].inode);
        if let Some(Node { body: Body::File(file), .. }) = Node::find(rows, inode)? {
            let mut groups = Groups::default();
            for owner in owners {
                let range = owner.in_file();
                if !groups.cover(&range) {
                    groups = Groups::around(rows, inode, &file, &range)?;
                }
                let parts = groups.within(range).filter_map(|extent| extent.live_part(owner, geometry, id));
                found.extend(parts.map(|owner| Holder { owner, version: SnapshotId::LIVE }));
            }
        }
        for saved in SavedRanges::all_from(rows, inode, SnapshotId::FIRST) {
            add_saved_holders(rows, saved?, (geometry, id), owners, &mut found)?;
        }
    }
    // A range that was cloned onto itself, by way of another file, is listed twice.
    found.sort_unstable_by_key(Holder::order);
    runs::join(&mut found, |first, next| {
        let owner = first.is_in_same_version(next).then(|| first.owner.merged(&next.owner))??;
        Some(Holder { owner, ..*first })
    });
    Ok(found)
}

fn add_saved_holders(
    rows: &Rows,
    saved: SavedRanges,
    (geometry, id): (&Geometry, StripeId),
    owners: &[Owner],
    found: &mut Vec<Holder>,
) -> Result<(), MetaError> {
    // A file can have hundreds of owners here, and hundreds of ids that each saved a little. So what is known to be empty
    // is not searched again.
    let mut empty = 0..0;
    for owner in owners {
        let range = owner.in_file();
        if empty.start <= range.start && range.end <= empty.end {
            continue;
        }
        let next = saved.overlapping(rows, &(range.start..u64::MAX), 1)?;
        empty = range.start..next.first().map_or(u64::MAX, |next| next.range().start);
        if empty.end >= range.end {
            continue;
        }
        for part in saved.overlapping(rows, &range, usize::MAX)? {
            if let Some(SavedRange::Extent(extent)) = part.within(&range) {
                found.extend(extent.live_part(owner, geometry, id).map(|owner| Holder { owner, version: saved.id }));
            }
        }
    }
    Ok(())
}
