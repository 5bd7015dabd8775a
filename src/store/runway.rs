//! The open segments. Their next stripes are allocated on the members before a write is accepted, so that
//! nobody else can take the space.
//!
//! Any change of members, and any failed write, seals them all.

use std::collections::{BTreeMap, VecDeque};
use std::io::{self, ErrorKind};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, Weak};

use parking_lot::{Mutex, MutexGuard};

use super::{Geometry, Segment, SegmentId, Store, StoreError, StripeId};
use crate::disk::{self, Access};
use crate::meta::{MetaError, Table};
use crate::pool::{Lane, Link, Room, Seat, capacity, wait_all};

/// A segment is open for as long as the runway or a lease holds this.
pub(super) struct OpenSegment {
    pub id: SegmentId,
    pub geometry: Arc<Geometry>,
    /// Whether the names of its files are durable.
    pub is_named: AtomicBool,
}

/// Counted in stripes: `next <= allocated <= limit`.
struct Strip {
    segment: Arc<OpenSegment>,
    next: u64,
    allocated: u64,
    limit: u64,
}

#[derive(Default)]
pub(super) struct Runway {
    /// Only the last can grow.
    strips: VecDeque<Strip>,
    counter: u64,
    /// The leases that may not have been written yet, each with its number of stripes.
    leased: Vec<(Weak<()>, Arc<Geometry>, u64)>,
}

impl Runway {
    fn bytes(&self) -> u64 {
        self.strips.iter().map(|strip| (strip.allocated - strip.next) * strip.segment.geometry.stripe_bytes()).sum()
    }
}

/// The allocated space that stands behind buffered writes, readable without the runway's lock.
#[derive(Default)]
pub(super) struct Cover {
    ready_bytes: AtomicU64,
    leased_bytes: AtomicU64,
    /// Writes that have been admitted, and are not buffered yet.
    admitted_bytes: AtomicU64,
    /// The generation of the pool's health for which the runway was laid.
    health: AtomicU64,
    /// The members that cannot allocate ahead, each with the bytes of columns that are promised on it.
    unbacked: Arc<Mutex<BTreeMap<Seat, u64>>>,
}

impl Cover {
    /// What has to be taken off a member's free space, because it could not be allocated.
    pub fn unbacked_bytes(&self, seat: Seat) -> u64 {
        self.unbacked.lock().get(&seat).copied().unwrap_or(0)
    }
    pub fn bytes(&self) -> u64 {
        self.ready_bytes.load(Ordering::Acquire) + self.leased_bytes.load(Ordering::Acquire)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Purpose {
    /// Bytes that were accepted from users.
    Buffered,
    /// Bytes that the mover has read. With `pad`, they need not fill the last stripe.
    Moved { pad: bool },
}

/// How much of the mover's reserve an allocation may take.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reserve {
    Spare,
    TakeHalf,
    TakeAll,
}

pub struct Admission<'a> {
    cover: &'a Cover,
    bytes: u64,
}

impl Drop for Admission<'_> {
    fn drop(&mut self) {
        self.cover.admitted_bytes.fetch_sub(self.bytes, Ordering::AcqRel);
    }
}

/// Consecutive stripes that their holder is to write.
pub struct Lease<'a> {
    store: &'a Store,
    pub(super) segment: Arc<OpenSegment>,
    pub first: StripeId,
    pub stripes: u64,
    covered_bytes: u64,
    is_unwritten: Option<Arc<()>>,
}

impl Lease<'_> {
    pub fn geometry(&self) -> &Geometry {
        &self.segment.geometry
    }
}

impl Drop for Lease<'_> {
    fn drop(&mut self) {
        self.store.cover.leased_bytes.fetch_sub(self.covered_bytes, Ordering::AcqRel);
        self.is_unwritten = None;
        self.store.publish(&mut self.store.runway.lock());
    }
}

impl Store {
    fn lock_runway(&self) -> MutexGuard<'_, Runway> {
        let mut runway = self.runway.lock();
        let health = self.pool.health.generation();
        if self.cover.health.load(Ordering::Acquire) != health {
            runway.strips.clear();
            self.publish(&mut runway);
            self.cover.health.store(health, Ordering::Release);
        }
        runway
    }

    fn publish(&self, runway: &mut Runway) {
        runway.strips.retain(|strip| strip.next < strip.limit);
        self.cover.ready_bytes.store(runway.bytes(), Ordering::Release);
        runway.leased.retain(|lease| lease.0.strong_count() > 0);
        let ready = runway.strips.iter().map(|strip| (&strip.segment.geometry, strip.allocated - strip.next));
        let promised = ready.chain(runway.leased.iter().map(|lease| (&lease.1, lease.2)));
        for (seat, bytes) in self.cover.unbacked.lock().iter_mut() {
            let own = promised.clone().filter(|(geometry, _)| geometry.seats.contains(seat));
            *bytes = own.map(|(geometry, stripes)| geometry.file_offset(stripes)).sum();
        }
    }

    /// All that users have been promised room for.
    fn promised_bytes(&self) -> u64 {
        // In this order, a write that passes from the one to the other is not missed.
        let admitted_bytes = self.cover.admitted_bytes.load(Ordering::Acquire);
        admitted_bytes + self.meta.rows().inline_bytes()
    }

    /// Makes sure that `bytes` more have somewhere to go. The caller buffers them, and then drops the result.
    pub fn admit(&self, bytes: u64, reserve: Reserve) -> Result<Admission<'_>, StoreError> {
        self.cover.admitted_bytes.fetch_add(bytes, Ordering::AcqRel);
        let admission = Admission { cover: &self.cover, bytes };
        self.cover(self.promised_bytes(), reserve).map(|()| admission)
    }

    fn cover(&self, bytes: u64, reserve: Reserve) -> Result<(), StoreError> {
        if bytes <= self.cover.bytes() && self.cover.health.load(Ordering::Acquire) == self.pool.health.generation() {
            return Ok(());
        }
        let mut runway = self.lock_runway();
        while let lacking @ 1.. = bytes.saturating_sub(self.cover.bytes()) {
            self.extend(&mut runway, lacking.max(bytes.min(self.tuning().batch_bytes)), reserve)?;
        }
        Ok(())
    }

    /// Takes stripes for up to `bytes`. `None` if those do not fill one.
    pub fn lease(&self, bytes: u64, purpose: Purpose) -> Result<Option<Lease<'_>>, StoreError> {
        let mut runway = self.lock_runway();
        let least_bytes = match runway.strips.front() {
            _ if bytes == 0 => return Ok(None),
            _ if purpose == (Purpose::Moved { pad: true }) => 1,
            Some(strip) => strip.segment.geometry.stripe_bytes(),
            None => self.current_geometry()?.stripe_bytes(),
        };
        if bytes < least_bytes {
            return Ok(None);
        }
        // The mover leaves alone what has been promised to users.
        let promised_bytes = match purpose {
            Purpose::Buffered => 0,
            _ => self.promised_bytes().saturating_sub(self.cover.leased_bytes.load(Ordering::Acquire)),
        };
        let mut extended = Ok(());
        while extended.is_ok() && runway.bytes() < promised_bytes + bytes {
            let lacking = promised_bytes + bytes - runway.bytes();
            extended = self.extend(&mut runway, lacking, Reserve::TakeAll);
        }
        let spare_bytes = runway.bytes().saturating_sub(promised_bytes);
        let Some(strip) = runway.strips.front_mut().filter(|_| spare_bytes > 0) else { return extended.map(|()| None) };
        let size = strip.segment.geometry.stripe_bytes();
        let wanted = if least_bytes == 1 { bytes.div_ceil(size) } else { bytes / size };
        let stripes = wanted.min(strip.allocated - strip.next).min(spare_bytes.div_ceil(size));
        if stripes == 0 {
            return extended.map(|()| None);
        }
        let covered_bytes = if purpose == Purpose::Buffered { stripes * size } else { 0 };
        let lease = Lease {
            store: self,
            segment: strip.segment.clone(),
            first: strip.segment.id.stripe(strip.next),
            stripes,
            covered_bytes,
            is_unwritten: Some(Arc::default()),
        };
        strip.next += stripes;
        runway.leased.extend(
            lease.is_unwritten.iter().map(|token| (Arc::downgrade(token), lease.segment.geometry.clone(), stripes)),
        );
        self.cover.leased_bytes.fetch_add(covered_bytes, Ordering::AcqRel);
        self.publish(&mut runway);
        Ok(Some(lease))
    }

    /// Allocates at least one stripe, and at most what holds `bytes`.
    fn extend(&self, runway: &mut Runway, bytes: u64, reserve: Reserve) -> Result<(), StoreError> {
        self.meta.check_committable()?;
        let mut result = self.try_extend(runway, bytes, reserve);
        for _ in 0..self.pool.quorum().members {
            if !matches!(result, Err(StoreError::Full | StoreError::Interrupted)) {
                break;
            }
            let was_full = result == Err(StoreError::Full);
            self.publish(runway);
            self.close_segments()?;
            self.measure_space();
            result = self.try_extend(runway, if was_full { 1 } else { bytes }, reserve);
            if was_full && result == Err(StoreError::Full) {
                break;
            }
        }
        self.publish(runway);
        result
    }

    fn try_extend(&self, runway: &mut Runway, bytes: u64, reserve: Reserve) -> Result<(), StoreError> {
        let (roster, totals) = (self.pool.roster(), self.totals()?);
        let rooms = self.rooms(&roster);
        let (geometry, free_bytes) = (self.next_geometry(&roster, &rooms)?, capacity(&roster, &rooms));
        let reserve_bytes = self.mover_reserve_bytes(free_bytes, &totals, &geometry);
        let budget_bytes = free_bytes.saturating_sub(match reserve {
            Reserve::Spare => reserve_bytes,
            Reserve::TakeHalf => reserve_bytes / 2,
            Reserve::TakeAll => 0,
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
            let (cannot_punch, unbacked) = (self.cannot_punch.clone(), self.cover.unbacked.clone());
            link.write(Lane::Prompt, move |link| {
                let file = link.file(name, Access::Write)?;
                if first == 0 && disk::except(ErrorKind::Unsupported, file.punch(0, len))?.is_none() {
                    cannot_punch.store(true, Ordering::Relaxed);
                }
                if disk::except(ErrorKind::Unsupported, file.preallocate(offset, len))?.is_none() {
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
        self.publish(&mut runway);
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
        runway.strips.truncate(1);
        let is_unused = |strip: &&mut Strip| strip.allocated > strip.next && Arc::strong_count(&strip.segment) == 1;
        if let Some(strip) = runway.strips.front_mut().filter(is_unused) {
            strip.allocated = strip.next;
            self.cut_files(strip.segment.id, &strip.segment.geometry, strip.next);
        }
        self.publish(&mut runway);
    }

    pub fn is_open(&self, id: SegmentId) -> bool {
        self.opened.lock().get(&id).is_some_and(|segment| segment.strong_count() > 0)
    }
}

fn stripes_that_fit(geometry: &Geometry, rooms: &[Room]) -> u64 {
    let room_bytes = |seat: &_| rooms.iter().find(|room| room.seat == *seat).map_or(0, |room| room.bytes);
    geometry.seats.iter().map(room_bytes).min().unwrap_or(0) / geometry.stride_bytes() as u64
}

pub(super) fn all_succeeded(results: Vec<(Arc<Link>, io::Result<()>)>) -> Result<(), StoreError> {
    results.into_iter().try_for_each(|(_, result)| {
        result.map_err(|error| if disk::is_full(&error) { StoreError::Full } else { StoreError::Interrupted })
    })
}
