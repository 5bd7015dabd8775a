//! Opens segments, and allocates their stripes on the members.

use std::io::ErrorKind;
use std::sync::Arc;

use super::ranges::{OpenRange, OpenRanges};
use crate::disk::{self, Access};
use crate::meta::{Meta, MetaError};
use crate::pool::{Pool, Priority, Room, Roster};
use crate::store::appender::{online_members, wait_for_writes};
use crate::store::error::StoreError;
use crate::store::geometry::Geometry;
use crate::store::ledger;
use crate::store::open::{OpenSegment, OpenSegments};
use crate::store::reclaim::Reclaimer;
use crate::store::rows::SegmentId;
use crate::store::space::FreeSpace;

/// How much of the mover's headroom an allocation may take.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Headroom {
    /// None of it: for a write that can be refused.
    Leave,
    /// For a mapped page, whose program cannot be told any more.
    TakeHalf,
    /// For the mover. If there is nothing else, it may have the room for the metadata too, as long as that gives
    /// stripes of the full width.
    TakeAll,
    /// Likewise at any width, for data that has been accepted. Until that is in stripes, there may be no commit.
    TakeAnything,
}

pub(super) struct Preallocator {
    pool: Arc<Pool>,
    meta: Arc<Meta>,
    open: Arc<OpenSegments>,
    space: Arc<FreeSpace>,
    reclaimer: Arc<Reclaimer>,
}

impl Preallocator {
    pub fn new(
        pool: &Arc<Pool>,
        meta: &Arc<Meta>,
        open: &Arc<OpenSegments>,
        space: &Arc<FreeSpace>,
        reclaimer: &Arc<Reclaimer>,
    ) -> Preallocator {
        Preallocator {
            pool: pool.clone(),
            meta: meta.clone(),
            open: open.clone(),
            space: space.clone(),
            reclaimer: reclaimer.clone(),
        }
    }

    /// Allocates at least one stripe, and at most what holds `bytes`. Where a member fails or is full, it measures
    /// afresh and tries the others.
    pub fn extend(&self, ranges: &mut OpenRanges, bytes: u64, headroom: Headroom) -> Result<(), StoreError> {
        self.meta.check_committable()?;
        let _transit = self.space.steady_size().transit();
        let mut result = self.try_extend(ranges, bytes, headroom);
        for attempt in 0..self.pool.quorum().members {
            if !matches!(result, Err(StoreError::Full | StoreError::Interrupted)) {
                break;
            }
            let was_full = result == Err(StoreError::Full);
            ranges.publish();
            self.reclaimer.close_segments()?;
            self.space.measure();
            result = self.try_extend(ranges, if was_full { 1 } else { bytes }, headroom);
            // A member that has less room than it says is left out by the third attempt.
            if attempt > 0 && was_full && result == Err(StoreError::Full) {
                break;
            }
        }
        ranges.publish();
        result
    }

    fn try_extend(&self, ranges: &mut OpenRanges, bytes: u64, headroom: Headroom) -> Result<(), StoreError> {
        let roster = self.pool.roster();
        let totals = self.space.read_totals()?;
        let rooms = self.usable_rooms(&roster, headroom);
        let geometry = self.space.next_geometry(&roster, &rooms)?;
        let free_bytes = self.space.capacity(&roster, &rooms);
        let headroom_bytes = self.space.headroom_bytes(free_bytes, &totals, &geometry);
        let budget_bytes = free_bytes.saturating_sub(match headroom {
            Headroom::Leave => headroom_bytes,
            Headroom::TakeHalf => headroom_bytes / 2,
            Headroom::TakeAll | Headroom::TakeAnything => 0,
        });
        if budget_bytes < geometry.stripe_bytes() {
            return Err(StoreError::Full);
        }

        let can_grow = |range: &OpenRange| {
            range.allocated < range.limit
                && range.geometry().seats.len() >= geometry.seats.len()
                && stripes_that_fit(range.geometry(), &rooms) > 0
        };
        if !ranges.last().is_some_and(|range| can_grow(range)) {
            let limit = (self.space.segment_bytes(free_bytes, &totals) / geometry.stripe_bytes()).max(1);
            self.open_segment(ranges, geometry, limit)?;
        }

        let range = ranges.last().expect("one can grow, or has just been opened");
        let stripe_bytes = range.geometry().stripe_bytes();
        let stripes = bytes
            .div_ceil(stripe_bytes)
            .min(range.limit - range.allocated)
            .min(stripes_that_fit(range.geometry(), &rooms))
            .min(budget_bytes / stripe_bytes)
            .max(1);
        if let Err(error) = self.allocate(&range.segment, range.allocated, stripes) {
            range.stop_growing();
            return Err(error);
        }
        range.allocated += stripes;
        Ok(())
    }

    fn usable_rooms(&self, roster: &Roster, headroom: Headroom) -> Vec<Room> {
        let rooms = self.space.rooms(roster);
        if matches!(headroom, Headroom::Leave | Headroom::TakeHalf) || self.space.next_geometry(roster, &rooms).is_ok()
        {
            return rooms;
        }
        let last_resort = self.space.last_resort_rooms(roster);
        // Narrower stripes could take more than compaction wins.
        let is_usable = headroom == Headroom::TakeAnything || self.space.gives_full_width(roster, &last_resort);
        if is_usable { last_resort } else { rooms }
    }

    /// The row comes before the files, so that the sweep does not take them for leftovers.
    fn open_segment(&self, ranges: &mut OpenRanges, geometry: Geometry, limit: u64) -> Result<(), MetaError> {
        self.meta.enable_code(geometry.code.name())?;
        let id = SegmentId { epoch: self.meta.epoch(), counter: ranges.next_segment_counter() };
        let segment = self.open.open(id, geometry);
        self.meta.change(|rows| ledger::add_segment(rows, id, segment.geometry.layout()))?;
        ranges.push(segment, limit);
        Ok(())
    }

    fn allocate(&self, segment: &OpenSegment, first: u64, stripes: u64) -> Result<(), StoreError> {
        let handles = online_members(&self.pool, &segment.geometry)?;
        let name = segment.id.file();
        let offset = segment.geometry.file_offset(first);
        let len = segment.geometry.file_offset(stripes);
        wait_for_writes(handles.iter().zip(&segment.geometry.seats).map(|(handle, &seat)| {
            let unbacked = self.space.unbacked().clone();
            handle.submit_write(Priority::Foreground, move |handle| {
                let file = handle.file(name, Access::Write)?;
                if first == 0 {
                    // The file is empty. This finds out whether the member can punch holes.
                    handle.punch(&*file, 0, len)?;
                }
                let allocated = disk::except(ErrorKind::Unsupported, file.preallocate(offset, len));
                if allocated.as_ref().is_err_and(disk::is_full) {
                    handle.note_refusal(len)?;
                }
                if allocated?.is_none() {
                    unbacked.note_cannot_allocate(seat);
                }
                handle.measure_space()
            })
        }))
    }
}

fn stripes_that_fit(geometry: &Geometry, rooms: &[Room]) -> u64 {
    let room_bytes = |seat: &_| rooms.iter().find(|room| room.seat == *seat).map_or(0, |room| room.bytes);
    geometry.seats.iter().map(room_bytes).min().unwrap_or(0) / geometry.stride_bytes() as u64
}
