//! How much the members can still take.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use super::{Geometry, Store, StoreError, Totals, ledger};
use crate::code::Code;
use crate::meta::MetaError;
use crate::pool::{Lane, Link, MIN_MEMBERS, Room, Roster, Seat, capacity, place, wait_all};

/// A pool holds at least about this many segments, so that moving one takes little room.
const SEGMENTS_IN_POOL: u64 = 64;

/// All in bytes of data, parity aside.
#[derive(Clone, Copy, Debug, Default)]
pub struct Usage {
    /// Files, and the metadata.
    pub used_bytes: u64,
    /// What users can still write, counting what compaction will win back.
    pub available_bytes: u64,
    /// Dead bytes in stripes that are partly live.
    pub garbage_bytes: u64,
    pub stored_bytes: u64,
}

impl Store {
    /// What each active, online member of `roster` can take. Members on one device split its free space.
    pub fn rooms(&self, roster: &Roster) -> Vec<Room> {
        let links = roster.active().filter_map(|member| Some((member.seat, self.pool.link(member.id)?)));
        let spaces: Vec<_> = links
            .filter(|(_, link)| link.is_online() || !self.meta.is_active() && link.is_readable())
            .map(|(seat, link)| (seat, link.space()))
            .collect();
        let room = |&(seat, space): &(Seat, crate::disk::Space)| {
            let sharing = || spaces.iter().map(|other| other.1).filter(|other| other.device == space.device);
            let (sharers, free_bytes) = (sharing().count() as u64, sharing().map(|other| other.free_bytes).min());
            let share_bytes = (free_bytes.unwrap_or(0) / sharers).saturating_sub(self.cover.unbacked_bytes(seat));
            // The metadata goes on growing after a small member has filled up.
            let own_bytes = (space.total_bytes / sharers).min(share_bytes + self.stored_bytes.load(Ordering::Relaxed));
            Room { seat, bytes: share_bytes.saturating_sub((own_bytes / 100).max(self.tuning().reserve_bytes / 4)) }
        };
        spaces.iter().map(room).collect()
    }

    pub(super) fn online_links(&self, seats: &[Seat]) -> Vec<Arc<Link>> {
        seats.iter().filter_map(|&seat| self.pool.seated(seat)).filter(|link| link.is_online()).collect()
    }

    pub fn measure_space(&self) {
        let links = self.pool.links().into_iter().filter(|link| link.is_online() && !link.is_slow());
        wait_all(links.map(|link| link.read(Lane::Prompt, Link::measure_space)));
    }

    /// The geometry of a segment that is opened now.
    pub(super) fn next_geometry(&self, roster: &Roster, rooms: &[Room]) -> Result<Geometry, StoreError> {
        let choose = |code: Arc<Code>, seats| Geometry::choose(code, seats, self.tuning().cell_bytes);
        match place(roster, rooms, |code| choose(code.clone(), Vec::new()).stride_bytes() as u64) {
            Some(placement) => Ok(choose(placement.code, placement.seats)),
            None if rooms.len() < MIN_MEMBERS => Err(StoreError::TooFewMembers),
            None => Err(StoreError::Full),
        }
    }

    /// The geometry that new data gets.
    pub fn current_geometry(&self) -> Result<Geometry, StoreError> {
        let roster = self.pool.roster();
        self.next_geometry(&roster, &self.rooms(&roster))
    }

    /// The data that the mover can write before it has to free some.
    pub fn room_for_mover(&self) -> u64 {
        let roster = self.pool.roster();
        (capacity(&roster, &self.rooms(&roster)) + self.cover.bytes()).saturating_sub(self.meta.rows().inline_bytes())
    }

    /// What the fullest member has free, if it has to share that with all the others.
    pub fn least_free_bytes(&self) -> u64 {
        let spaces: Vec<_> = self.pool.links().iter().map(|link| link.space()).collect();
        let sharers = |device: u64| spaces.iter().filter(|other| other.device == device).count() as u64;
        spaces.iter().map(|space| space.free_bytes / sharers(space.device)).min().unwrap_or(0)
    }

    pub fn can_punch(&self) -> bool {
        !self.cannot_punch.load(Ordering::Relaxed)
    }

    pub(super) fn totals(&self) -> Result<Totals, MetaError> {
        ledger::totals(&self.meta.rows())
            .inspect(|totals| self.stored_bytes.store(totals.stored_bytes, Ordering::Relaxed))
    }

    pub(super) fn segment_bytes(&self, free_bytes: u64, totals: &Totals) -> u64 {
        ((free_bytes + totals.stored_bytes) / SEGMENTS_IN_POOL).min(self.tuning().segment_bytes)
    }

    /// What users must leave free, so that the mover can always empty a segment, even after a commit has made
    /// the metadata grow.
    pub(super) fn mover_reserve_bytes(&self, free_bytes: u64, totals: &Totals, geometry: &Geometry) -> u64 {
        let segments = if self.can_punch() { 1 } else { 2 };
        let growth_bytes = self.tuning().reserve_bytes / 4 * (geometry.stripe_bytes() / geometry.column_bytes() as u64);
        segments * self.segment_bytes(free_bytes, totals) + 3 * geometry.stripe_bytes() + growth_bytes
    }

    /// Whether so much of the mover's reserve is gone that only compaction should have the rest.
    pub fn is_reserve_low(&self) -> Result<bool, StoreError> {
        let room_bytes = self.room_for_mover();
        Ok(room_bytes < self.mover_reserve_bytes(room_bytes, &self.totals()?, &self.current_geometry()?) / 2)
    }

    /// The data that users could add to `rooms` under `roster`.
    pub fn room_for_users(&self, roster: &Roster, rooms: &[Room]) -> Result<u64, MetaError> {
        let (free_bytes, totals) = (capacity(roster, rooms), self.totals()?);
        let geometry = self.next_geometry(roster, rooms);
        Ok(geometry
            .map_or(0, |geometry| free_bytes.saturating_sub(self.mover_reserve_bytes(free_bytes, &totals, &geometry))))
    }

    pub fn usage(&self) -> Result<Usage, MetaError> {
        let (totals, roster) = (self.totals()?, self.pool.roster());
        let inline_bytes = self.meta.rows().inline_bytes();
        let stored_bytes = if self.can_punch() { totals.stored_bytes } else { totals.spanned_bytes };
        let garbage_bytes = stored_bytes.saturating_sub(totals.live_bytes);
        let rooms = self.rooms(&roster);
        let free_bytes = self.room_for_users(&roster, &rooms)? + self.cover.bytes() + self.dying_bytes();
        let copies: Vec<Room> =
            roster.voters().map(|member| Room { seat: member.seat, bytes: self.meta.stored_bytes() }).collect();
        Ok(Usage {
            used_bytes: totals.live_bytes + inline_bytes + capacity(&roster, &copies),
            available_bytes: (free_bytes + garbage_bytes).saturating_sub(inline_bytes),
            garbage_bytes,
            stored_bytes,
        })
    }
}
