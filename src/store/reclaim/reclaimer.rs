//! Queues what has died, and frees it on the members when that is safe.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;

use parking_lot::Mutex;

use super::pins::{Pin, Pins};
use super::queue::{DeadPart, FreeQueue, Horizon, NEEDS_NO_COMMIT, Part};
use super::unpunched::Unpunched;
use crate::disk::{self, Access};
use crate::meta::{Meta, MetaError, Rows, Table};
use crate::pool::{MemberHandle, Pool, Roster, Seat, wait_all};
use crate::store::geometry::Geometry;
use crate::store::ledger;
use crate::store::open::OpenSegments;
use crate::store::rows::{Segment, SegmentId, StripeId};
use crate::store::space::FreeSpace;
use crate::tuning::Bug;

/// Few enough for one task to end well within the deadline.
const PARTS_IN_A_TASK: usize = 32;

pub struct Reclaimer {
    pool: Arc<Pool>,
    meta: Arc<Meta>,
    open: Arc<OpenSegments>,
    space: Arc<FreeSpace>,
    pins: Pins,
    queue: Mutex<FreeQueue>,
    unpunched: Mutex<Unpunched>,
    /// Held from taking parts out of the queue until the members have freed them.
    freeing: Mutex<()>,
}

impl Reclaimer {
    pub(in crate::store) fn new(
        pool: &Arc<Pool>,
        meta: &Arc<Meta>,
        open: &Arc<OpenSegments>,
        space: &Arc<FreeSpace>,
    ) -> Reclaimer {
        Reclaimer {
            pool: pool.clone(),
            meta: meta.clone(),
            open: open.clone(),
            space: space.clone(),
            pins: Pins::default(),
            queue: Mutex::default(),
            unpunched: Mutex::default(),
            freeing: Mutex::new(()),
        }
    }

    pub(in crate::store) fn pin(&self, rows: &Rows) -> Pin<'_> {
        self.pins.pin(rows.next_commit())
    }

    /// Queues stripes whose rows have just been deleted from `rows`.
    pub(super) fn queue_deleted(&self, rows: &Rows, geometry: &Geometry, first: StripeId, stripes: u64) {
        self.queue_stripes(rows.next_commit(), geometry, first, stripes);
    }

    /// Queues stripes that may have been written, and have never had a row.
    pub(in crate::store) fn queue_unrecorded(&self, geometry: &Geometry, first: StripeId, stripes: u64) {
        self.queue_stripes(NEEDS_NO_COMMIT, geometry, first, stripes);
    }

    fn queue_stripes(&self, commit: u64, geometry: &Geometry, first: StripeId, stripes: u64) {
        if !self.pool.can_punch() {
            self.unpunched.lock().add(first.segment, stripes * geometry.stripe_bytes());
            return;
        }
        let hole = geometry.file_offset(first.index)..geometry.file_offset(first.index + stripes);
        self.queue.lock().push_joined(DeadPart {
            commit,
            segment: first.segment,
            seats: geometry.seats.clone(),
            column_bytes: hole.end - hole.start,
            part: Part::Hole(hole),
        });
    }

    /// Queues parts of one member's file that the rows, as they are now, do not name.
    pub(in crate::store) fn queue_leftovers(&self, seat: Seat, segment: SegmentId, parts: Vec<Part>) {
        let next_commit = self.meta.rows().next_commit();
        let mut queue = self.queue.lock();
        for part in parts {
            // No row has ever named a tail, and its space may be what the next commit needs.
            let commit = if matches!(part, Part::Tail(_)) { NEEDS_NO_COMMIT } else { next_commit };
            queue.push(DeadPart { commit, segment, seats: vec![seat], part, column_bytes: 0 });
        }
    }

    /// Keeps the stray files of a segment on `seats`, because columns are about to be put there.
    pub(in crate::store) fn keep_strays(&self, segment: SegmentId, seats: &[Seat]) {
        let _freeing = self.freeing.lock();
        self.queue.lock().remove_strays(segment, seats);
    }

    /// Deletes a segment's row and queues its files, if it has no stripes and can get none.
    pub(super) fn delete_if_empty(&self, id: SegmentId) -> Result<(), MetaError> {
        if self.open.contains(id) {
            return Ok(());
        }
        let mut rows = self.meta.rows();
        let Some(segment) = ledger::find_segment(&rows, id)?.filter(|segment| segment.stripes == 0) else {
            return Ok(());
        };
        let geometry = Geometry::of(&segment.layout)?;
        rows.atomically(|rows| ledger::delete_segment(rows, id))?;
        let unpunched_stripes = self.unpunched.lock().replace(id, 0) / geometry.stripe_bytes();
        self.queue.lock().push(DeadPart {
            commit: rows.next_commit(),
            segment: id,
            seats: segment.layout.seats,
            part: Part::File,
            column_bytes: geometry.file_offset(unpunched_stripes),
        });
        Ok(())
    }

    /// Deletes the segments that an earlier mount opened and never wrote to.
    pub fn delete_empty_segments(&self) -> Result<(), MetaError> {
        self.meta.walk(&Table::Segments.key(), |key, segment: Segment| match segment.stripes {
            0 => self.delete_if_empty(SegmentId::from_key(key)?),
            _ => Ok(()),
        })
    }

    pub(in crate::store) fn has_segments_to_close(&self) -> bool {
        self.open.has_sealed()
    }

    /// Gives back the space that sealed segments had allocated and did not use.
    pub fn close_segments(&self) -> Result<(), MetaError> {
        if !self.has_segments_to_close() {
            return Ok(());
        }
        let _transit = self.space.steady_size().transit();
        let mut result = Ok(());
        for id in self.open.take_sealed() {
            if let Err(error) = self.close(id) {
                self.open.put_back_sealed(id);
                result = Err(error);
            }
        }
        result
    }

    fn close(&self, id: SegmentId) -> Result<(), MetaError> {
        let Some(segment) = self.meta.read(|rows| ledger::find_segment(rows, id))? else { return Ok(()) };
        self.cut_files(id, &*Geometry::of(&segment.layout)?, segment.end);
        self.delete_if_empty(id)
    }

    /// Needs no commit, because no row has ever named a stripe from `end` on.
    pub(in crate::store) fn cut_files(&self, segment: SegmentId, geometry: &Geometry, end: u64) {
        let part = Part::Tail(geometry.file_offset(end));
        let seats = geometry.seats.clone();
        self.free_on_members(&[DeadPart { commit: NEEDS_NO_COMMIT, segment, seats, part, column_bytes: 0 }]);
    }

    /// Whether something waits for a commit before it can be freed.
    pub fn awaits_commit(&self) -> bool {
        self.queue.lock().has_any_after(self.meta.last_durable_commit())
    }

    /// Whether a reader's pin keeps some space from being freed.
    pub fn awaits_reader(&self) -> bool {
        let oldest_pin = self.pins.oldest();
        self.queue.lock().has_pinned_space(oldest_pin)
    }

    pub fn queued_parts(&self) -> usize {
        self.queue.lock().len()
    }

    /// What each member is about to get back.
    pub(in crate::store) fn queued_bytes(&self) -> BTreeMap<Seat, u64> {
        self.queue.lock().bytes_by_member()
    }

    /// The data in dead stripes that could not be punched out.
    pub(in crate::store) fn unpunched_bytes(&self) -> u64 {
        self.unpunched.lock().total_bytes()
    }

    pub(in crate::store) fn set_unpunched_bytes(&self, segment: SegmentId, bytes: u64) {
        self.unpunched.lock().replace(segment, bytes);
    }

    /// What each of its members gets back when a segment is gone.
    pub fn column_bytes_of(&self, id: SegmentId, segment: &Segment) -> Result<u64, MetaError> {
        let geometry = Geometry::of(&segment.layout)?;
        let unpunched_stripes = self.unpunched.lock().bytes_in(id) / geometry.stripe_bytes();
        Ok(geometry.file_offset(segment.stripes + unpunched_stripes))
    }

    /// Frees whatever is committed and unpinned, and calls `before` first if there is any. A member that is away is
    /// swept when it returns.
    pub(in crate::store) fn free(&self, before: impl FnOnce()) {
        // When this returns, what another caller has taken must be free too.
        let _freeing = self.freeing.lock();
        let frees_early = self.meta.tuning().has_planted(Bug::EarlyFree);
        // The commit is read first. A reader that pins after that cannot have seen what the commit deleted.
        let durable_commit = if frees_early { u64::MAX } else { self.meta.last_durable_commit() };
        let horizon = Horizon { durable_commit, oldest_pin: self.pins.oldest() };
        if !self.queue.lock().has_due(horizon) {
            return;
        }
        before();
        let _transit = self.space.steady_size().transit();
        let due = self.queue.lock().take_due(horizon);
        for some in due.chunks(PARTS_IN_A_TASK) {
            self.free_on_members(some);
            self.space.steady_size().prolong(self.pool.uptime());
        }
        self.space.measure();
    }

    fn free_on_members(&self, parts: &[DeadPart]) {
        let roster = self.pool.roster();
        let mut tasks = Vec::new();
        for member in roster.voters() {
            let Some(handle) = self.pool.handle(member.id).filter(|handle| handle.can_free()) else { continue };
            let own: Vec<DeadPart> =
                parts.iter().filter(|dead| self.is_on(dead, member.seat, &roster)).cloned().collect();
            if own.is_empty() {
                continue;
            }
            tasks.push(handle.submit_free(move |handle| {
                handle.confirm_present()?;
                own.iter().try_for_each(|dead| free_part(handle, dead))?;
                handle.disk()?.settle_space()?;
                handle.measure_space()
            }));
        }
        let ran_short = wait_all(tasks).iter().any(|(_, result)| result.as_ref().is_err_and(disk::is_shortage));
        if ran_short {
            // A tail may be in use again by the next attempt, and is left to the closing of its segment or to the sweep.
            let mut queue = self.queue.lock();
            for dead in parts.iter().filter(|dead| !matches!(dead.part, Part::Tail(_))) {
                queue.push(DeadPart { column_bytes: 0, ..dead.clone() });
            }
        }
    }

    /// A member that is taking over from another may have a rebuilt copy of what dies there. But a file that was a
    /// stray on the old member can be a live column on the new one.
    fn is_on(&self, dead: &DeadPart, seat: Seat, roster: &Roster) -> bool {
        let is_taking_over = dead.seats.iter().any(|&old| roster.successor(old) == Some(seat));
        let passes_on = dead.part != Part::Stray || self.meta.tuning().has_planted(Bug::SweepFreesSuccessor);
        dead.seats.contains(&seat) || is_taking_over && passes_on
    }
}

/// Runs on the member's I/O thread.
fn free_part(handle: &MemberHandle, dead: &DeadPart) -> io::Result<()> {
    let name = dead.segment.file();
    // Opening for writing would create it.
    let open_if_there = || match handle.file_if_present(name)? {
        Some(_read_only) => handle.file(name, Access::Write).map(Some),
        None => Ok(None),
    };
    match &dead.part {
        Part::File | Part::Stray => handle.remove_file(name),
        Part::Tail(len) => open_if_there()?.map_or(Ok(()), |file| file.set_len(file.size()?.len.min(*len))),
        Part::Hole(hole) => {
            open_if_there()?.map_or(Ok(()), |file| handle.punch(&*file, hole.start, hole.end - hole.start))
        }
    }
}
