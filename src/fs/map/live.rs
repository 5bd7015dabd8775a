//! Finds which parts of a stripe are still in use.
//!
//! A stripe's row lists who has stored what there. That list is not updated at an overwrite, so each owner has to be
//! looked up in its file.

use super::groups::Groups;
use crate::fs::rows::{Body, Inode, Node};
use crate::meta::{MetaError, Rows};
use crate::runs;
use crate::store::{Geometry, Owner, StripeId, StripeRef, ledger};

/// Who owns what of a stripe now.
pub fn live_owners(rows: &Rows, stripe: &StripeRef) -> Result<Vec<Owner>, MetaError> {
    live_parts(rows, &stripe.geometry, stripe.id, &ledger::listed_owners(rows, stripe.id)?)
}

/// The parts of `owners` whose files still point at stripe `id`, by file and offset, with none twice.
pub fn live_parts(rows: &Rows, geometry: &Geometry, id: StripeId, owners: &[Owner]) -> Result<Vec<Owner>, MetaError> {
    if owners.iter().any(|owner| owner.in_stripe().end > geometry.stripe_bytes()) {
        return Err(MetaError::Malformed("a stripe's owners"));
    }
    let mut live = Vec::new();
    for owners in owners.chunk_by(|a, b| a.inode == b.inode) {
        let inode = Inode(owners[0].inode);
        let Some(Node { body: Body::File(file), .. }) = Node::find(rows, inode)? else { continue };
        let mut groups = Groups::default();
        for owner in owners {
            let range = owner.in_file();
            if !groups.cover(&range) {
                groups = Groups::around(rows, inode, &file, &range)?;
            }
            live.extend(groups.within(range).filter_map(|extent| extent.live_part(owner, geometry, id)));
        }
    }
    // A range that was cloned onto itself, by way of another file, is listed twice.
    live.sort_unstable_by_key(|part| (part.inode, part.file_offset));
    runs::join(&mut live, Owner::merged);
    Ok(live)
}
