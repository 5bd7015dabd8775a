//! How much the members can still take.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use super::{Geometry, Store, StoreError, Totals, ledger};
use crate::code::Code;
use crate::disk::Space;
use crate::meta::MetaError;
use crate::pool::{Lane, Link, MIN_MEMBERS, Room, Roster, Seat, capacity, place, wait_all};

/// A pool holds at least about this many segments, so that moving one takes little room.
const SEGMENTS_IN_POOL: u64 = 64;
/// A stripe's row, but for its checksums, with its key and one owner.
const STRIPE_ROW_BYTES: u64 = 48;

/// The unfinished stripe is kept in the metadata, in pages that are rounded up, beside the one of the commit before.
const COPIES_OF_UNFINISHED_STRIPE: u64 = 3;

/// One member's part of the free space on its disk.
#[derive(Clone, Copy)]
pub(super) struct Share {
    pub seat: Seat,
    pub free_bytes: u64,
    pub overdrawn_bytes: u64,
    /// What it keeps for names and inodes.
    pub spare_bytes: u64,
    /// At least what its columns take.
    pub used_bytes: u64,
}

impl Store {
    /// Members on one device split its free space.
    fn shares(&self, spaces: &[(Seat, Space)]) -> Vec<Share> {
        let share = |&(seat, space): &(Seat, Space)| {
            let sharing = || spaces.iter().map(|other| other.1).filter(|other| other.device == space.device);
            let sharers = sharing().count() as u64;
            let device_bytes = sharing().map(|other| other.free_bytes).min().unwrap_or(0);
            let free_bytes = (device_bytes / sharers).saturating_sub(self.cover.unbacked_bytes(seat));
            let own_bytes = (space.total_bytes / sharers).min(free_bytes + self.stored_bytes.load(Ordering::Relaxed));
            let spare_bytes = (own_bytes / 100).max(self.tuning().reserve_bytes / 4);
            Share {
                seat,
                free_bytes,
                overdrawn_bytes: space.overdrawn_bytes / sharers,
                spare_bytes,
                used_bytes: own_bytes.saturating_sub(free_bytes),
            }
        };
        spaces.iter().map(share).collect()
    }

    /// For each active, online member of `roster`.
    pub(super) fn online_shares(&self, roster: &Roster) -> Vec<Share> {
        let links = roster.active().filter_map(|member| Some((member.seat, self.pool.link(member.id)?)));
        let usable = links.filter(|(_, link)| link.is_online() || !self.meta.is_active() && link.is_readable());
        self.shares(&usable.map(|(seat, link)| (seat, link.space())).collect::<Vec<_>>())
    }

    /// What each active, online member of `roster` can take.
    pub fn rooms(&self, roster: &Roster) -> Vec<Room> {
        let shares = self.online_shares(roster);
        rooms_after(&shares, self.rows_to_come_bytes(roster, &shares))
    }

    /// How much storing data makes the metadata grow until the whole pool is full. Every member has to keep that
    /// much free, also one that is too small to hold a column of those stripes.
    pub(super) fn rows_to_come_bytes(&self, roster: &Roster, shares: &[Share]) -> u64 {
        let mut rooms = rooms_after(shares, 0);
        let total_bytes = capacity(roster, &rooms);
        let stripe_bytes = self.next_geometry(roster, &rooms).map_or(0, |geometry| geometry.stripe_bytes());
        let unfinished_bytes = (COPIES_OF_UNFINISHED_STRIPE * stripe_bytes).saturating_sub(self.meta.stored_bytes());
        let mut data_bytes = 0;
        let mut row_bytes = 0;
        // Each layer of stripes is as high as its smallest member allows, and the next one goes without that.
        while let Ok(geometry) = self.next_geometry(roster, &rooms) {
            let is_used = |room: &Room| geometry.seats.contains(&room.seat);
            let height_bytes = rooms.iter().filter(|room| is_used(room)).map(|room| room.bytes).min().unwrap_or(0);
            let stripes = height_bytes / geometry.stride_bytes() as u64;
            data_bytes += stripes * geometry.stripe_bytes();
            // The tree's pages are about two thirds full.
            row_bytes += stripes * (STRIPE_ROW_BYTES + 4 * geometry.code.cells() as u64) * 3 / 2;
            rooms.iter_mut().filter(|room| is_used(room)).for_each(|room| room.bytes -= height_bytes);
        }
        let row_bytes = (u128::from(row_bytes) * u128::from(total_bytes)).checked_div(data_bytes.into()).unwrap_or(0);
        unfinished_bytes + row_bytes as u64
    }

    /// The members that have less than half of what they should keep free for the metadata.
    pub fn short_of_room(&self) -> Vec<Seat> {
        let roster = self.pool.roster();
        let to_come_bytes = self.rows_to_come_bytes(&roster, &self.online_shares(&roster));
        let links = roster.voters().filter_map(|member| Some((member.seat, self.pool.link(member.id)?)));
        let spaces: Vec<_> =
            links.filter(|(_, link)| link.can_shrink()).map(|(seat, link)| (seat, link.space())).collect();
        let is_short = |share: &Share| {
            let link = self.pool.seated(share.seat);
            let is_crowded = link.as_ref().is_some_and(|link| link.is_crowded());
            // A reserve that has grown for a burst of changes is given back, and one that was spent is taken again.
            let usual_bytes = self.tuning().reserve_bytes;
            let reserve_bytes = link.and_then(|link| *link.reserve_bytes.lock()).unwrap_or(usual_bytes);
            let free_bytes = (share.free_bytes + reserve_bytes).saturating_sub(usual_bytes + share.overdrawn_bytes);
            let to_catch_up_bytes = if is_crowded { self.meta.stored_bytes() + self.tuning().reserve_bytes } else { 0 };
            free_bytes < (share.spare_bytes + to_come_bytes) / 2 + to_catch_up_bytes
        };
        self.shares(&spaces).iter().filter(|share| is_short(share)).map(|share| share.seat).collect()
    }

    pub(super) fn online_links(&self, seats: &[Seat]) -> Vec<Arc<Link>> {
        seats.iter().filter_map(|&seat| self.pool.seated(seat)).filter(|link| link.is_online()).collect()
    }

    pub fn measure_space(&self) {
        let links = self.pool.links().into_iter().filter(|link| link.can_shrink() && !link.is_slow());
        wait_all(links.map(|link| link.read(Lane::Check, Link::measure_space)));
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

    /// Likewise, or on a full pool the one that it would get with room on every member.
    pub fn expected_geometry(&self) -> Result<Geometry, StoreError> {
        self.current_geometry().or_else(|_| self.widest_geometry(&self.pool.roster()))
    }

    pub(super) fn widest_geometry(&self, roster: &Roster) -> Result<Geometry, StoreError> {
        let endless = |share: &Share| Room { seat: share.seat, bytes: u64::MAX };
        self.next_geometry(roster, &self.online_shares(roster).iter().map(endless).collect::<Vec<_>>())
    }

    /// All that the members have free, with nothing kept for the metadata.
    pub(super) fn last_rooms(&self, roster: &Roster) -> Vec<Room> {
        self.online_shares(roster).iter().map(|share| Room { seat: share.seat, bytes: share.free_bytes }).collect()
    }

    pub(super) fn gives_full_width(&self, roster: &Roster, rooms: &[Room]) -> bool {
        let width = |geometry: Result<Geometry, StoreError>| geometry.ok().map(|geometry| geometry.seats.len());
        width(self.next_geometry(roster, rooms)) == width(self.widest_geometry(roster))
    }

    /// The data that the mover can write before it has to free some.
    pub fn room_for_mover(&self) -> u64 {
        let roster = self.pool.roster();
        (capacity(&roster, &self.rooms(&roster)) + self.cover.bytes()).saturating_sub(self.meta.rows().inline_bytes())
    }

    /// What the fullest online member has free, if it has to share that with all the others.
    pub fn least_free_bytes(&self) -> u64 {
        let spaces: Vec<_> =
            self.pool.links().iter().filter(|link| link.is_online()).map(|link| link.space()).collect();
        let sharers = |device: u64| spaces.iter().filter(|other| other.device == device).count() as u64;
        spaces.iter().map(|space| space.free_bytes / sharers(space.device)).min().unwrap_or(0)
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
        let segments = if self.pool.can_punch() { 1 } else { 2 };
        let growth_bytes = self.tuning().reserve_bytes / 4 * geometry.data_columns();
        segments * self.segment_bytes(free_bytes, totals) + 3 * geometry.stripe_bytes() + growth_bytes
    }

    /// The data that a job can put in empty `rooms`, and still have the room to finish.
    pub fn capacity_for_files(&self, roster: &Roster, rooms: &[Room]) -> u64 {
        let bytes = capacity(roster, rooms);
        let Ok(geometry) = self.next_geometry(roster, rooms) else { return 0 };
        let reserve_bytes = self.mover_reserve_bytes(bytes, &Totals::default(), &geometry);
        // Compaction leaves some garbage alone.
        bytes.saturating_sub(reserve_bytes.max(bytes / 32))
    }

    /// Whether so much of the mover's reserve is gone that only compaction should have the rest.
    pub fn is_reserve_low(&self) -> Result<bool, StoreError> {
        let room_bytes = self.room_for_mover();
        match self.current_geometry() {
            Err(StoreError::Full) => Ok(true),
            geometry => Ok(room_bytes < self.mover_reserve_bytes(room_bytes, &self.totals()?, &geometry?) / 2),
        }
    }

    /// The data that users can add before anything is freed.
    pub fn room_for_users(&self) -> Result<u64, MetaError> {
        let Ok(geometry) = self.current_geometry() else { return Ok(0) };
        let room_bytes = self.room_for_mover();
        Ok(room_bytes.saturating_sub(self.mover_reserve_bytes(room_bytes, &self.totals()?, &geometry)))
    }
}

/// What is left for columns when the metadata has grown by `to_come_bytes`.
pub(super) fn rooms_after(shares: &[Share], to_come_bytes: u64) -> Vec<Room> {
    let room = |share: &Share| Room {
        seat: share.seat,
        bytes: share.free_bytes.saturating_sub(share.spare_bytes + to_come_bytes),
    };
    shares.iter().map(room).collect()
}
