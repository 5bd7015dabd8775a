//! Works out each member's room, and the geometry that a new segment gets.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use super::steady::SteadySize;
use super::unbacked::Unbacked;
use crate::code::Code;
use crate::disk::Space;
use crate::meta::{Meta, MetaError};
use crate::pool::{Feature, MIN_MEMBERS, MemberHandle, Pool, Priority, Room, Roster, Seat, capacity, place, wait_all};
use crate::store::error::StoreError;
use crate::store::geometry::Geometry;
use crate::store::ledger;
use crate::store::rows::Totals;

/// A pool holds at least about this many segments, so that moving one takes little room.
const SEGMENTS_IN_POOL: u64 = 64;
/// A stripe's row, but for its checksums, with its key and one owner.
const STRIPE_ROW_BYTES: u64 = 48;
const SALT_ROW_BYTES: u64 = 20;
/// A compressed stripe has an extent of its own, and an entry for each frame.
const EXTENT_ROW_BYTES: u64 = 32;
const FRAME_ROW_BYTES: u64 = 7;
/// A cut costs text about a fortieth of a frame. This is no bound: noise that repeats itself can lose a half.
const CUT_PART_OF_FRAME: u64 = 4;
const USUAL_RATIO: u64 = 4;
/// The unfinished stripe is kept in the metadata, in pages that are rounded up, beside the one of the commit before.
const COPIES_OF_UNFINISHED_STRIPE: u64 = 3;

/// One member's part of the space on its device.
#[derive(Clone, Copy)]
pub struct MemberSpace {
    pub seat: Seat,
    pub free_bytes: u64,
    /// What root has taken beyond the point at which the device showed as full.
    pub overdrawn_bytes: u64,
    /// What it keeps for names and inodes.
    pub spare_bytes: u64,
    /// At least what its columns take.
    pub used_bytes: u64,
}

/// What is left for columns when the metadata has grown by `growth_bytes`.
pub fn rooms_after(members: &[MemberSpace], growth_bytes: u64) -> Vec<Room> {
    let room = |member: &MemberSpace| Room {
        seat: member.seat,
        bytes: member.free_bytes.saturating_sub(member.spare_bytes + growth_bytes),
    };
    members.iter().map(room).collect()
}

pub struct FreeSpace {
    pool: Arc<Pool>,
    meta: Arc<Meta>,
    unbacked: Unbacked,
    steady_size: SteadySize,
    /// [`Totals::stored_bytes`] as last read, so that working out the rooms needs no lock on the rows.
    stored_bytes: AtomicU64,
}

impl FreeSpace {
    pub(in crate::store) fn new(pool: &Arc<Pool>, meta: &Arc<Meta>) -> FreeSpace {
        FreeSpace {
            pool: pool.clone(),
            meta: meta.clone(),
            unbacked: Unbacked::default(),
            steady_size: SteadySize::default(),
            stored_bytes: AtomicU64::new(0),
        }
    }

    pub(in crate::store) fn unbacked(&self) -> &Unbacked {
        &self.unbacked
    }

    pub(in crate::store) fn steady_size(&self) -> &SteadySize {
        &self.steady_size
    }

    /// Asks the members afresh. Everything else here goes by their last answers.
    pub fn measure(&self) {
        let handles = self.pool.readable_handles().into_iter().filter(|handle| handle.can_free() && !handle.is_stuck());
        wait_all(handles.map(|handle| handle.submit_read(Priority::Check, MemberHandle::measure_space)));
    }

    pub(in crate::store) fn read_totals(&self) -> Result<Totals, MetaError> {
        let totals = self.meta.read(ledger::totals)?;
        self.note_totals(&totals);
        Ok(totals)
    }

    pub(in crate::store) fn note_totals(&self, totals: &Totals) {
        self.stored_bytes.store(totals.stored_bytes, Ordering::Relaxed);
    }

    fn split_devices(&self, spaces: &[(Seat, Space)]) -> Vec<MemberSpace> {
        let part = |&(seat, space): &(Seat, Space)| {
            let on_device = || spaces.iter().map(|(_, other)| other).filter(|other| other.device == space.device);
            let members = on_device().count() as u64;
            let device_bytes = on_device().map(|other| other.free_bytes).min().unwrap_or(0);
            let free_bytes = (device_bytes / members).saturating_sub(self.unbacked.bytes_on(seat));
            let own_bytes = (space.total_bytes / members).min(free_bytes + self.stored_bytes.load(Ordering::Relaxed));
            MemberSpace {
                seat,
                free_bytes,
                overdrawn_bytes: space.overdrawn_bytes / members,
                spare_bytes: (own_bytes / 100).max(self.meta.tuning().reserve_bytes / 4),
                used_bytes: own_bytes.saturating_sub(free_bytes),
            }
        };
        spaces.iter().map(part).collect()
    }

    /// For each regular, online member of `roster`. None joins a mount that may not write, so that counts the readable.
    pub(in crate::store) fn online(&self, roster: &Roster) -> Vec<MemberSpace> {
        let handles = roster.regular().filter_map(|member| Some((member.seat, self.pool.handle(member.id)?)));
        let usable = handles.filter(|(_, handle)| handle.is_online() || !self.meta.may_write() && handle.is_readable());
        self.split_devices(&usable.map(|(seat, handle)| (seat, handle.space())).collect::<Vec<_>>())
    }

    /// What each regular, online member of `roster` can take.
    pub fn rooms(&self, roster: &Roster) -> Vec<Room> {
        let members = self.online(roster);
        rooms_after(&members, self.future_rows_bytes(roster, &members))
    }

    /// The data that fits in `rooms`, less the tags in an encrypted pool.
    pub(in crate::store) fn capacity(&self, roster: &Roster, rooms: &[Room]) -> u64 {
        let bytes = capacity(roster, rooms);
        // The first stripes are the widest, and so have the smallest cells.
        let first = self.pool.cipher().and_then(|_| self.next_geometry(roster, rooms).ok());
        first.map_or(bytes, |first| (u128::from(bytes) * first.data_bytes() as u128 / first.cell_bytes as u128) as u64)
    }

    /// All that the members have free, with nothing kept for the metadata.
    pub(in crate::store) fn last_resort_rooms(&self, roster: &Roster) -> Vec<Room> {
        self.online(roster).iter().map(|member| Room { seat: member.seat, bytes: member.free_bytes }).collect()
    }

    /// How much storing data makes the metadata grow until the whole pool is full. Every member has to keep that
    /// much free, also one that is too small to hold a column of those stripes.
    pub(in crate::store) fn future_rows_bytes(&self, roster: &Roster, members: &[MemberSpace]) -> u64 {
        let mut rooms = rooms_after(members, 0);
        let total_bytes = self.capacity(roster, &rooms);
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
            row_bytes += stripes * self.stripe_rows_bytes(&geometry) * 3 / 2;
            rooms.iter_mut().filter(|room| is_used(room)).for_each(|room| room.bytes -= height_bytes);
        }
        let row_bytes = (u128::from(row_bytes) * u128::from(total_bytes)).checked_div(data_bytes.into()).unwrap_or(0);
        unfinished_bytes + row_bytes as u64
    }

    fn stripe_rows_bytes(&self, geometry: &Geometry) -> u64 {
        let mut bytes = STRIPE_ROW_BYTES + 4 * geometry.code.cells() as u64;
        if self.pool.cipher().is_some() {
            bytes += SALT_ROW_BYTES;
        }
        if self.pool.has_feature(Feature::Compression) {
            let frames = (USUAL_RATIO * geometry.stripe_bytes()).div_ceil(self.meta.tuning().frame_bytes);
            bytes += EXTENT_ROW_BYTES + frames * FRAME_ROW_BYTES;
        }
        bytes
    }

    /// How much more room `bytes` of live data may need once they are moved into stripes of `stripe_bytes`, if
    /// compression saves `saved_bytes` of them. A frame is cut at the end of each, and its halves compress worse.
    pub fn growth_bytes(&self, bytes: u64, saved_bytes: u64, stripe_bytes: u64) -> u64 {
        let cut_bytes = self.meta.tuning().frame_bytes / CUT_PART_OF_FRAME;
        bytes.div_ceil(stripe_bytes.max(1)).saturating_mul(cut_bytes).min(saved_bytes)
    }

    /// The members that have less than half of what they should keep free for the metadata.
    pub fn short_of_room(&self) -> Vec<Seat> {
        let roster = self.pool.roster();
        let future_bytes = self.future_rows_bytes(&roster, &self.online(&roster));
        let handles = roster.voters().filter_map(|member| Some((member.seat, self.pool.handle(member.id)?)));
        let spaces: Vec<_> =
            handles.filter(|(_, handle)| handle.can_free()).map(|(seat, handle)| (seat, handle.space())).collect();
        let members = self.split_devices(&spaces);
        members.iter().filter(|member| self.is_short(member, future_bytes)).map(|member| member.seat).collect()
    }

    fn is_short(&self, member: &MemberSpace, future_bytes: u64) -> bool {
        let handle = self.pool.readable_handle(member.seat);
        let is_too_full = handle.as_ref().is_some_and(|handle| handle.is_too_full());
        // A commit reserve that has grown for a burst of changes is given back, and one that was spent is taken again.
        let usual_bytes = self.meta.tuning().reserve_bytes;
        let reserve_bytes = handle.and_then(|handle| handle.reserve_bytes()).unwrap_or(usual_bytes);
        let free_bytes = (member.free_bytes + reserve_bytes).saturating_sub(usual_bytes + member.overdrawn_bytes);
        let to_catch_up_bytes = if is_too_full { self.meta.stored_bytes() + usual_bytes } else { 0 };
        free_bytes < (member.spare_bytes + future_bytes) / 2 + to_catch_up_bytes
    }

    /// What the fullest online member has free. It is asked at every write, and so skips the rest of the arithmetic.
    pub fn least_free_bytes(&self) -> u64 {
        let handles = self.pool.readable_handles();
        let spaces: Vec<Space> =
            handles.iter().filter(|handle| handle.is_online()).map(|handle| handle.space()).collect();
        let members_on = |device: u64| spaces.iter().filter(|other| other.device == device).count() as u64;
        spaces.iter().map(|space| space.free_bytes / members_on(space.device)).min().unwrap_or(0)
    }

    /// The geometry that a segment would get in `rooms`.
    pub fn next_geometry(&self, roster: &Roster, rooms: &[Room]) -> Result<Geometry, StoreError> {
        let choose = |code: Arc<Code>, seats| {
            Geometry::choose(code, seats, self.meta.tuning().cell_bytes, self.pool.cipher().is_some())
        };
        match place(roster, rooms, |code| choose(code.clone(), Vec::new()).stride_bytes() as u64) {
            Some(placement) => Ok(choose(placement.code, placement.seats)),
            None if rooms.len() < MIN_MEMBERS => Err(StoreError::TooFewMembers),
            None => Err(StoreError::Full),
        }
    }

    /// The geometry that new data gets.
    pub fn current_geometry(&self) -> Result<Geometry, StoreError> {
        self.geometry_under(&self.pool.roster())
    }

    /// The one that it would get under `roster`.
    pub fn geometry_under(&self, roster: &Roster) -> Result<Geometry, StoreError> {
        self.next_geometry(roster, &self.rooms(roster))
    }

    /// Likewise, or on a full pool the one that it would get with room on every member.
    pub fn expected_geometry(&self) -> Result<Geometry, StoreError> {
        self.current_geometry().or_else(|_| self.widest_geometry(&self.pool.roster()))
    }

    pub(in crate::store) fn widest_geometry(&self, roster: &Roster) -> Result<Geometry, StoreError> {
        let endless = |member: &MemberSpace| Room { seat: member.seat, bytes: u64::MAX };
        self.next_geometry(roster, &self.online(roster).iter().map(endless).collect::<Vec<_>>())
    }

    pub(in crate::store) fn gives_full_width(&self, roster: &Roster, rooms: &[Room]) -> bool {
        let width = |geometry: Result<Geometry, StoreError>| geometry.ok().map(|geometry| geometry.seats.len());
        width(self.next_geometry(roster, rooms)) == width(self.widest_geometry(roster))
    }

    /// The most data that a new segment takes, in a pool that has `free_bytes` left.
    pub(in crate::store) fn segment_bytes(&self, free_bytes: u64, totals: &Totals) -> u64 {
        ((free_bytes + totals.stored_bytes) / SEGMENTS_IN_POOL).min(self.meta.tuning().segment_bytes)
    }

    /// What users must leave free, so that the mover can always empty a segment, even after a commit has made
    /// the metadata grow.
    pub(in crate::store) fn headroom_bytes(&self, free_bytes: u64, totals: &Totals, geometry: &Geometry) -> u64 {
        let segments = if self.pool.can_punch() { 1 } else { 2 };
        let growth_bytes = self.meta.tuning().reserve_bytes / 4 * geometry.data_columns();
        segments * self.segment_bytes(free_bytes, totals) + 3 * geometry.stripe_bytes() + growth_bytes
    }

    /// The data that a job can put in empty `rooms`, and still have the room to finish.
    pub fn capacity_for_files(&self, roster: &Roster, rooms: &[Room]) -> u64 {
        let bytes = self.capacity(roster, rooms);
        let Ok(geometry) = self.next_geometry(roster, rooms) else { return 0 };
        let headroom_bytes = self.headroom_bytes(bytes, &Totals::default(), &geometry);
        // Compaction leaves some garbage alone.
        bytes.saturating_sub(headroom_bytes.max(bytes / 32))
    }
}
