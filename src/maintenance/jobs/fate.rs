//! Decides what is to become of a segment that has a column on a *departing* member: one that is retired or leaving.

use std::collections::BTreeSet;
use std::sync::Arc;

use crate::fs::Fs;
use crate::maintenance::progress::Wait;
use crate::pool::{Member, Pool, Role, Roster};
use crate::store::{Geometry, Segment, SegmentId, Store};

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Fate {
    /// The column is restored on the member's successor, and the rest of the segment stays.
    Rebuild,
    /// The mover rewrites what is alive in it.
    Move,
    Wait(Wait),
}

pub(super) fn departing<'a>(roster: &'a Roster, segment: &'a Segment) -> impl Iterator<Item = &'a Member> {
    roster.members.iter().filter(|member| member.role != Role::Regular && segment.layout.seats.contains(&member.seat))
}

pub(super) struct Fates {
    pool: Arc<Pool>,
    store: Arc<Store>,
    /// The segments that did not fit on their successor, or have a stripe that cannot be restored.
    not_rebuildable: BTreeSet<SegmentId>,
}

impl Fates {
    pub fn new(fs: &Fs) -> Fates {
        Fates { pool: fs.pool().clone(), store: fs.store().clone(), not_rebuildable: BTreeSet::new() }
    }

    pub fn leave_to_the_mover(&mut self, id: SegmentId) {
        self.not_rebuildable.insert(id);
    }

    pub fn forget(&mut self) {
        self.not_rebuildable.clear();
    }

    /// `None` if the segment has nothing on a departing member.
    pub fn of(&self, roster: &Roster, id: SegmentId, segment: &Segment) -> Option<Fate> {
        departing(roster, segment).next()?;
        let geometry = Geometry::of(&segment.layout).ok()?;
        let redundancy = self.store.redundancy();
        if !redundancy.is_decodable(&geometry) {
            // With no member to wait for, the mover saves what it can.
            let awaits_member = redundancy.awaits_member(&geometry);
            return Some(if awaits_member { Fate::Wait(Wait::too_many_missing()) } else { Fate::Move });
        }
        if self.not_rebuildable.contains(&id) {
            return Some(Fate::Move);
        }
        // No member may hold two columns of a stripe.
        let seats = departing(roster, segment).filter_map(|member| roster.successor(member.seat));
        let successors: Vec<&Member> =
            seats.filter(|seat| !geometry.seats.contains(seat)).filter_map(|seat| roster.by_seat(seat)).collect();
        if successors.iter().any(|member| self.pool.is_online(member.id)) {
            return Some(Fate::Rebuild);
        }
        if let Some(successor) = successors.first() {
            return Some(Fate::Wait(Wait::not_online(&self.pool, successor)));
        }
        if self.would_weaken(roster, &geometry) {
            return Some(Fate::Wait(Wait::too_few_online(roster)));
        }
        Some(Fate::Move)
    }

    /// Whether moving now would give data less protection than it has, only because members are away.
    fn would_weaken(&self, roster: &Roster, old: &Geometry) -> bool {
        roster.has_members_for_code()
            && self.store.space().current_geometry().is_ok_and(|new| {
                Some(new.code.tolerance()) < self.store.redundancy().margin_of(old) && !roster.is_configured(&new.code)
            })
    }
}
