//! The row [`Single::Cancelled`]: the members that are departing because the replace that brought them was cancelled.
//! Their directories are emptied at the end, and their departure is not cancelled in its turn.

use crate::meta::{Meta, MetaError, Row, Single};
use crate::pool::{MemberId, Role, Roster};

pub fn cancelled_members(meta: &Meta) -> Result<Vec<MemberId>, MetaError> {
    meta.read(|rows| rows.get_or_default(&Single::Cancelled.key()))
}

/// Adds the `new` ones, which are about to depart, and drops those that no longer are departing. It comes before any
/// member begins to depart.
pub fn note_cancelled(meta: &Meta, roster: &Roster, new: &[MemberId]) -> Result<(), MetaError> {
    // Metadata that is damaged must not keep a disk from being replaced.
    let old = cancelled_members(meta).unwrap_or_default();
    let is_departing = |id: &&MemberId| roster.by_id(**id).is_some_and(|member| member.role != Role::Regular);
    let all: Vec<MemberId> = old.iter().filter(is_departing).chain(new).copied().collect();
    if all == old {
        return Ok(());
    }
    meta.change(|rows| {
        rows.set(Single::Cancelled.key(), (!all.is_empty()).then(|| all.encode()));
        Ok(())
    })
}
