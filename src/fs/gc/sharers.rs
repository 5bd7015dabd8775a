//! Keeps the rewriting of one file from scattering its clones.
//!
//! The mover swaps by address, so whoever shares the moved bytes follows them. If a clone's extent is longer than the part
//! that moves, it is cut up, and a thousand clones of a disk image would each get a row for every change to one of them.

use crate::fs::map::live_parts;
use crate::meta::{MetaError, Rows};
use crate::store::owners::Cluster;
use crate::store::{Owner, StripeRef, ledger};

/// `part` of a stripe with all who own it. `None` if moving it would cut up another owner.
pub(super) fn with_sharers(rows: &Rows, stripe: &StripeRef, part: Owner) -> Result<Option<Cluster>, MetaError> {
    let mut cluster = Cluster { span: part, owners: 1 };
    if !ledger::is_shared(rows, stripe.id)? {
        return Ok(Some(cluster));
    }
    let range = part.in_stripe();
    let mut listed = ledger::listed_owners(rows, stripe.id)?;
    listed.retain(|owner| owner.within_stripe(&range).is_some());
    for owner in live_parts(rows, &stripe.geometry, stripe.id, &listed)? {
        match owner.within_stripe(&range) {
            Some(common) if common == part => {}
            Some(common) if common == owner => cluster.owners += 1,
            Some(_) => return Ok(None),
            None => {}
        }
    }
    Ok(Some(cluster))
}
