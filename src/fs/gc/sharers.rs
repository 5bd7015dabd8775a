//! Keeps the rewriting of one file from scattering its clones.
//!
//! The mover swaps by address, so whoever shares the moved bytes follows them. If a clone's extent is longer than the part
//! that moves, it is cut up, and a thousand clones of a disk image would each get a row for every change to one of them.

use crate::fs::error::Result;
use crate::fs::map::live_owners;
use crate::meta::{Meta, MetaError};
use crate::store::owners::Cluster;
use crate::store::{Owner, StripeId, ledger};

/// Remembers the live owners of the last stripe, since a file's parts in one stripe mostly come together.
#[derive(Default)]
pub(super) struct Sharers {
    last: Option<(StripeId, Vec<Owner>)>,
}

impl Sharers {
    /// `part` of a stripe with all who own it. `None` if moving it would cut up another owner.
    pub fn cluster_of(&mut self, meta: &Meta, id: StripeId, part: Owner) -> Result<Option<Cluster>> {
        let owners = match &mut self.last {
            Some((last, owners)) if *last == id => &*owners,
            last => &last.insert((id, Sharers::load(meta, id)?)).1,
        };
        let range = part.in_stripe();
        let mut count = 1;
        for owner in owners {
            match owner.within_stripe(&range) {
                Some(common) if common == part => {}
                Some(common) if common == *owner => count += 1,
                Some(_) => return Ok(None),
                None => {}
            }
        }
        Ok(Some(Cluster { span: part, owners: count }))
    }

    /// Empty unless the stripe is shared.
    fn load(meta: &Meta, id: StripeId) -> std::result::Result<Vec<Owner>, MetaError> {
        meta.read(|rows| match ledger::find_stripe(rows, id)? {
            Some(stripe) if ledger::is_shared(rows, id)? => live_owners(rows, &stripe),
            _ => Ok(Vec::new()),
        })
    }
}
