//! The open segments. Their next stripes are allocated on the members before a write is accepted, so that
//! nobody else can take the space.
//!
//! Any change of members, and any failed write, seals them all.

use std::collections::{BTreeMap, VecDeque};
use std::io::ErrorKind;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use parking_lot::MutexGuard;

use super::promise::Leased;
use super::write::all_succeeded;
use super::{Geometry, Segment, SegmentId, Store, StoreError, StripeId};
use crate::disk::{self, Access};
use crate::meta::{MetaError, Table};
use crate::pool::{Lane, Link, Room, capacity, wait_all};

/// A segment is open for as long as the runway or a lease holds this.
pub(super) struct OpenSegment {
    pub id: SegmentId,
    pub geometry: Arc<Geometry>,
    /// Whether the names of its files are durable.
    pub is_named: AtomicBool,
}

/// Counted in stripes: `next <= allocated <= limit`.
pub(super) struct Strip {
    pub segment: Arc<OpenSegment>,
    pub next: u64,
    pub allocated: u64,
    pub limit: u64,
}

#[derive(Default)]
pub(super) struct Runway {
    /// Only the last can grow.
    pub strips: VecDeque<Strip>,
    counter: u64,
    /// By their first stripe.
    pub leases: BTreeMap<StripeId, Leased>,
}

impl Runway {
    pub fn bytes(&self) -> u64 {
        self.strips.iter().map(|strip| (strip.allocated - strip.next) * strip.segment.geometry.stripe_bytes()).sum()
    }
}

/// How much of the mover's reserve an allocation may take.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reserve {
    Spare,
    TakeHalf,
    /// And, if there is nothing else, the room for the metadata, as long as that gives stripes of the full width.
    TakeAll,
    /// Likewise at any width, for data that has been accepted. Until that is in stripes, there may be no commit.
    TakeAnything,
}

impl Store {
    pub(super) fn lock_runway(&self) -> MutexGuard<'_, Runway> {
        let mut runway = self.runway.lock();
        let health = self.pool.health.generation();
        if self.cover.health.load(Ordering::Acquire) != health {
            runway.strips.clear();
            self.cover.update(&mut runway);
            self.cover.health.store(health, Ordering::Release);
        }
        runway
    }

    /// Allocates at least one stripe, and at most what holds `bytes`.
    pub(super) fn extend(&self, runway: &mut Runway, bytes: u64, reserve: Reserve) -> Result<(), StoreError> {
        self.meta.check_committable()?;
        let _shift = self.steady_size.shift();
        let mut result = self.try_extend(runway, bytes, reserve);
        for attempt in 0..self.pool.quorum().members {
            if !matches!(result, Err(StoreError::Full | StoreError::Interrupted)) {
                break;
            }
            let was_full = result == Err(StoreError::Full);
            self.cover.update(runway);
            self.close_segments()?;
            self.measure_space();
            result = self.try_extend(runway, if was_full { 1 } else { bytes }, reserve);
            // A member that has less room than it says is left out by the third attempt.
            if attempt > 0 && was_full && result == Err(StoreError::Full) {
                break;
            }
        }
        self.cover.update(runway);
        result
    }

    fn try_extend(&self, runway: &mut Runway, bytes: u64, reserve: Reserve) -> Result<(), StoreError> {
        let (roster, totals) = (self.pool.roster(), self.totals()?);
        let mut rooms = self.rooms(&roster);
        if matches!(reserve, Reserve::TakeAll | Reserve::TakeAnything) && self.next_geometry(&roster, &rooms).is_err() {
            let last_rooms = self.last_rooms(&roster);
            // Narrower stripes could take more than compaction wins.
            if reserve == Reserve::TakeAnything || self.gives_full_width(&roster, &last_rooms) {
                rooms = last_rooms;
            }
        }
        let (geometry, free_bytes) = (self.next_geometry(&roster, &rooms)?, capacity(&roster, &rooms));
        let reserve_bytes = self.mover_reserve_bytes(free_bytes, &totals, &geometry);
        let budget_bytes = free_bytes.saturating_sub(match reserve {
            Reserve::Spare => reserve_bytes,
            Reserve::TakeHalf => reserve_bytes / 2,
            Reserve::TakeAll | Reserve::TakeAnything => 0,
        });
        if budget_bytes < geometry.stripe_bytes() {
            return Err(StoreError::Full);
        }
        let can_grow = |strip: &Strip| {
            strip.allocated < strip.limit
                && strip.segment.geometry.seats.len() >= geometry.seats.len()
                && stripes_that_fit(&strip.segment.geometry, &rooms) > 0
        };
        if !runway.strips.back().is_some_and(can_grow) {
            let limit = (self.segment_bytes(free_bytes, &totals) / geometry.stripe_bytes()).max(1);
            self.open_segment(runway, geometry, limit)?;
        }
        let Some(strip) = runway.strips.back_mut() else { return Err(StoreError::Interrupted) };
        let size = strip.segment.geometry.stripe_bytes();
        let most =
            [strip.limit - strip.allocated, stripes_that_fit(&strip.segment.geometry, &rooms), budget_bytes / size];
        let stripes = most.into_iter().fold(bytes.div_ceil(size), u64::min).max(1);
        self.allocate(&strip.segment, strip.allocated, stripes).inspect_err(|_| strip.limit = strip.allocated)?;
        strip.allocated += stripes;
        Ok(())
    }

    /// The row comes before the files, so that the sweep does not take them for leftovers.
    fn open_segment(&self, runway: &mut Runway, geometry: Geometry, limit: u64) -> Result<(), MetaError> {
        runway.counter += 1;
        let id = SegmentId { epoch: self.meta.epoch(), counter: runway.counter };
        let row = Segment { layout: geometry.layout(), end: 0, stripes: 0, live_bytes: 0 };
        let segment = Arc::new(OpenSegment { id, geometry: Arc::new(geometry), is_named: AtomicBool::new(false) });
        self.opened.lock().insert(id, Arc::downgrade(&segment));
        self.meta.change(|rows| match rows.get_bytes(&id.key(Table::Segments))? {
            None => {
                rows.put(id.key(Table::Segments), &row);
                Ok(())
            }
            Some(_) => Err(MetaError::Malformed("a segment from a later epoch")),
        })?;
        runway.strips.iter_mut().for_each(|strip| strip.limit = strip.allocated);
        runway.strips.push_back(Strip { segment, next: 0, allocated: 0, limit });
        Ok(())
    }

    fn allocate(&self, segment: &OpenSegment, first: u64, stripes: u64) -> Result<(), StoreError> {
        let links = self.column_links(&segment.geometry)?;
        let (name, offset, len) =
            (segment.id.file(), segment.geometry.file_offset(first), segment.geometry.file_offset(stripes));
        let tasks = links.iter().zip(segment.geometry.seats.clone()).map(|(link, seat)| {
            let unbacked = self.cover.unbacked.clone();
            link.write(Lane::Prompt, move |link| {
                let file = link.file(name, Access::Write)?;
                if first == 0 {
                    link.punch(&*file, 0, len)?;
                }
                let allocated = disk::except(ErrorKind::Unsupported, file.preallocate(offset, len));
                if allocated.as_ref().is_err_and(disk::is_full) {
                    link.note_refusal(len)?;
                }
                if allocated?.is_none() {
                    unbacked.lock().entry(seat).or_default();
                }
                link.measure_space()
            })
        });
        all_succeeded(wait_all(tasks))
    }

    pub(super) fn column_links(&self, geometry: &Geometry) -> Result<Vec<Arc<Link>>, StoreError> {
        Some(self.online_links(&geometry.seats))
            .filter(|links| links.len() == geometry.seats.len())
            .ok_or(StoreError::Interrupted)
    }

    /// Ends the open segments. [`Store::close_segments`] gives back what they did not use.
    pub fn seal(&self) {
        let mut runway = self.runway.lock();
        runway.strips.clear();
        self.cover.update(&mut runway);
    }

    /// Ends the segments that were opened before the members last changed.
    pub fn seal_if_stale(&self) {
        drop(self.lock_runway());
    }

    /// Gives back the space ahead, unless buffered data needs it, and keeps the first segment open.
    pub fn shorten_runway(&self) {
        let mut runway = self.lock_runway();
        let promised_bytes = self.promised_bytes();
        if runway.strips.iter().any(|strip| strip.segment.geometry.stripe_bytes() <= promised_bytes) {
            return;
        }
        let _shift = self.steady_size.shift();
        runway.strips.truncate(1);
        // A filesystem that cannot punch may keep a short tail's space, and then allocate it a second time.
        let least_bytes = if self.pool.can_punch() { 0 } else { self.tuning().transfer_bytes as u64 };
        let is_unused = |strip: &&mut Strip| {
            strip.segment.geometry.file_offset(strip.allocated - strip.next) > least_bytes
                && Arc::strong_count(&strip.segment) == 1
        };
        if let Some(strip) = runway.strips.front_mut().filter(is_unused) {
            strip.allocated = strip.next;
            self.cut_files(strip.segment.id, &strip.segment.geometry, strip.next);
        }
        self.cover.update(&mut runway);
    }

    pub fn is_open(&self, id: SegmentId) -> bool {
        self.opened.lock().get(&id).is_some_and(|segment| segment.strong_count() > 0)
    }
}

fn stripes_that_fit(geometry: &Geometry, rooms: &[Room]) -> u64 {
    let room_bytes = |seat: &_| rooms.iter().find(|room| room.seat == *seat).map_or(0, |room| room.bytes);
    geometry.seats.iter().map(room_bytes).min().unwrap_or(0) / geometry.stride_bytes() as u64
}
