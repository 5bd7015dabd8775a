//! Gives dead stripes' space back to the members.
//!
//! Freeing waits for the commit: until then a crash brings the old extents back.

use std::collections::{BTreeMap, BTreeSet};
use std::io::{self, ErrorKind};
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use super::{Geometry, Owner, Segment, SegmentId, Store, Stripe, StripeHead, StripeId, ledger};
use crate::disk::{self, Access};
use crate::meta::{MetaError, Rows, Table};
use crate::pool::{Link, Seat, wait_all};
use crate::tuning::Bug;

/// How many owners one operation of the reaper checks.
const OWNERS_AT_ONCE: usize = 512;
/// A stripe with more owners is checked at leisure. Otherwise each change of one of them would cost a look at all.
const FEW_OWNERS: u64 = 64;
/// About ten times what checking an owner takes.
const REST_FOR_AN_OWNER: Duration = Duration::from_micros(20);
/// How much unused rest the reaper can save up.
const MOST_SAVED_REST: Duration = Duration::from_secs(1);
/// Few enough for one job to end well within the deadline.
const PARTS_IN_A_JOB: usize = 32;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Part {
    /// Of a segment that no longer exists.
    File,
    /// The file of a member that has no column of the segment. On any other member it may be alive.
    Stray,
    /// Bytes of the column file.
    Hole(Range<u64>),
    /// All from this offset on.
    Tail(u64),
}

#[derive(Clone, Debug)]
pub(super) struct Dead {
    /// The commit from which on nothing names it.
    pub generation: u64,
    pub segment: SegmentId,
    pub seats: Vec<Seat>,
    pub part: Part,
    /// What each member is known to get back.
    pub column_bytes: u64,
}

impl Dead {
    /// A part of one member's file, whose size is not known.
    pub fn on_one(seat: Seat, segment: SegmentId, part: Part, generation: u64) -> Dead {
        Dead { generation, segment, seats: vec![seat], part, column_bytes: 0 }
    }
}

/// The dead stripes that still take space because holes cannot be punched, in bytes of data. The rows do not tell them
/// from those that were punched before such a member joined, so after a mount the sweep measures them.
#[derive(Default)]
pub(super) struct Unpunched {
    by_segment: BTreeMap<SegmentId, u64>,
    total_bytes: u64,
}

impl Unpunched {
    pub fn total_bytes(&self) -> u64 {
        self.total_bytes
    }

    fn bytes_in(&self, segment: SegmentId) -> u64 {
        self.by_segment.get(&segment).copied().unwrap_or(0)
    }

    fn add(&mut self, segment: SegmentId, bytes: u64) {
        *self.by_segment.entry(segment).or_default() += bytes;
        self.total_bytes += bytes;
    }

    /// Returns the old figure.
    pub fn replace(&mut self, segment: SegmentId, bytes: u64) -> u64 {
        let old_bytes = self.by_segment.remove(&segment).unwrap_or(0);
        self.total_bytes -= old_bytes;
        if bytes > 0 {
            self.add(segment, bytes);
        }
        old_bytes
    }
}

/// How the reaper treats stripes with many owners.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Pace {
    /// Somebody needs the space: it checks them.
    Urgent,
    /// It spends about a tenth of the time on them.
    Leisurely,
    /// It passes them over.
    Glancing,
}

/// Goes round the suspects.
#[derive(Default)]
pub struct Reaper {
    next: StripeId,
    /// Until then it passes over stripes with many owners.
    rests_until: Duration,
}

impl Reaper {
    fn passes_over(&self, head: &StripeHead, now: Option<Duration>) -> bool {
        head.owners > FEW_OWNERS && head.live_bytes > 0 && now.is_some_and(|now| now < self.rests_until)
    }

    fn note_checked(&mut self, head: &StripeHead, now: Option<Duration>) {
        if let Some(now) = now.filter(|_| head.owners > FEW_OWNERS) {
            let rest = REST_FOR_AN_OWNER.saturating_mul(head.owners.try_into().unwrap_or(u32::MAX));
            self.rests_until = self.rests_until.max(now.saturating_sub(MOST_SAVED_REST)).saturating_add(rest);
        }
    }

    /// Checks some of the suspects from `first` up to `end`, and returns those that are dead.
    fn check(
        &mut self,
        rows: &mut Rows,
        geometry: &Geometry,
        (first, end): (StripeId, u64),
        now: Option<Duration>,
        live_parts: Liveness<'_>,
    ) -> Result<Vec<StripeId>, MetaError> {
        let prefix = first.segment.key(Table::Stripes);
        let mut dead = Vec::new();
        let mut checked = 0;
        let mut next = first;
        while next.index < end && checked < OWNERS_AT_ONCE {
            let found = rows.page::<StripeHead>(&prefix, &next.key(Table::Stripes), 1)?.pop();
            let Some((key, head)) = found else { return Ok(dead) };
            let id = StripeId::from_key(&key)?;
            next = id.next();
            if id.index >= end {
                break;
            }
            if self.passes_over(&head, now) {
                ledger::suspect(rows, id, next.index)?;
                checked += FEW_OWNERS as usize;
                continue;
            }
            let row: Stripe = rows.get(&key)?.ok_or(MetaError::Malformed("a stripe is missing"))?;
            checked += row.owners.len() + 1;
            self.note_checked(&head, now);
            let live = live_parts(rows, geometry, id, &row.owners)?;
            dead.extend(ledger::settle(rows, id, row, &live)?.then_some(id));
        }
        ledger::suspect(rows, next, end)?;
        Ok(dead)
    }
}

/// The parts of a stripe that files still use.
pub type Liveness<'a> = &'a dyn Fn(&Rows, &Geometry, StripeId, &[Owner]) -> Result<Vec<Owner>, MetaError>;

impl Store {
    /// Checks the next few suspects, and deletes the rows of those that are dead. False at the end of a round.
    pub fn reap(&self, reaper: &mut Reaper, pace: Pace, live_parts: Liveness<'_>) -> Result<bool, MetaError> {
        let now = (pace != Pace::Urgent).then(|| self.pool.host.uptime());
        if pace == Pace::Glancing {
            reaper.rests_until = Duration::MAX;
        }
        let mut rows = self.meta.rows();
        let Some((key, end)) = rows.page::<u64>(&Table::Suspects.key(), &reaper.next.key(Table::Suspects), 1)?.pop()
        else {
            reaper.next = StripeId::default();
            return Ok(false);
        };
        let first = StripeId::from_key(&key)?;
        reaper.next = first.next();
        let head = rows.get::<StripeHead>(&first.key(Table::Stripes))?;
        if end == first.index + 1 && head.is_some_and(|head| reaper.passes_over(&head, now)) {
            return Ok(true);
        }
        let segment = rows.get::<Segment>(&first.segment.key(Table::Segments))?;
        let geometry = segment.map(|segment| Geometry::of(&segment.layout)).transpose()?;
        let dead = rows.atomically(|rows| {
            rows.delete(key);
            geometry
                .as_ref()
                .map_or(Ok(Vec::new()), |geometry| reaper.check(rows, geometry, (first, end), now, live_parts))
        })?;
        let Some(geometry) = geometry.filter(|_| !dead.is_empty()) else { return Ok(true) };
        // Under the lock, so that `df` finds them either stored or dying.
        for run in dead.chunk_by(|a, b| a.next() == *b) {
            self.condemn_stripes(rows.generation(), &geometry, run[0], run.len() as u64);
        }
        drop(rows);
        self.delete_if_empty(first.segment).map(|()| true)
    }

    pub(super) fn condemn_stripes(&self, generation: u64, geometry: &Geometry, first: StripeId, stripes: u64) {
        if !self.pool.can_punch() {
            return self.unpunched.lock().add(first.segment, stripes * geometry.stripe_bytes());
        }
        let hole = geometry.file_offset(first.index)..geometry.file_offset(first.index + stripes);
        let column_bytes = hole.end - hole.start;
        let mut dead = self.dead.lock();
        if let Some(last) =
            dead.last_mut().filter(|last| (last.generation, last.segment) == (generation, first.segment))
            && let Part::Hole(before) = &mut last.part
            && before.end == hole.start
            && last.seats == geometry.seats
        {
            before.end = hole.end;
            last.column_bytes += column_bytes;
            return;
        }
        let seats = geometry.seats.clone();
        dead.push(Dead { generation, segment: first.segment, seats, part: Part::Hole(hole), column_bytes });
    }

    /// What each of its members gets back when a segment is gone.
    pub fn column_bytes_of(&self, id: SegmentId, segment: &Segment) -> Result<u64, MetaError> {
        let geometry = Geometry::of(&segment.layout)?;
        Ok(geometry.file_offset(segment.stripes + self.unpunched.lock().bytes_in(id) / geometry.stripe_bytes()))
    }

    pub(super) fn delete_if_empty(&self, id: SegmentId) -> Result<(), MetaError> {
        if self.is_open(id) {
            return Ok(());
        }
        let mut rows = self.meta.rows();
        let Some(segment) = rows.get::<Segment>(&id.key(Table::Segments))?.filter(|segment| segment.stripes == 0)
        else {
            return Ok(());
        };
        let geometry = Geometry::of(&segment.layout)?;
        rows.atomically(|rows| ledger::delete_segment(rows, id))?;
        let column_bytes = geometry.file_offset(self.unpunched.lock().replace(id, 0) / geometry.stripe_bytes());
        let seats = segment.layout.seats;
        self.dead.lock().push(Dead {
            generation: rows.generation(),
            segment: id,
            seats,
            part: Part::File,
            column_bytes,
        });
        Ok(())
    }

    /// Trims the segments that were open and no longer are.
    pub fn close_segments(&self) -> Result<(), MetaError> {
        if !self.has_segments_to_close() {
            return Ok(());
        }
        let _shift = self.steady_size.shift();
        let closed: Vec<_> = self.opened.lock().extract_if(.., |_, segment| segment.strong_count() == 0).collect();
        let close = |id: SegmentId| {
            let Some(segment) = self.meta.rows().get::<Segment>(&id.key(Table::Segments))? else { return Ok(()) };
            self.cut_files(id, &*Geometry::of(&segment.layout)?, segment.end);
            self.delete_if_empty(id)
        };
        let mut result = Ok(());
        for (id, segment) in closed {
            if let Err(error) = close(id) {
                self.opened.lock().insert(id, segment);
                result = Err(error);
            }
        }
        result
    }

    pub(super) fn has_segments_to_close(&self) -> bool {
        self.opened.lock().values().any(|segment| segment.strong_count() == 0)
    }

    /// Needs no commit, because no row has ever named a stripe from `end` on.
    pub(super) fn cut_files(&self, segment: SegmentId, geometry: &Geometry, end: u64) {
        let part = Part::Tail(geometry.file_offset(end));
        self.free_now(&[Dead { generation: 0, segment, seats: geometry.seats.clone(), part, column_bytes: 0 }]);
    }

    /// Whether something waits for a commit before it can be freed.
    pub fn awaits_commit(&self) -> bool {
        self.dead.lock().iter().any(|dead| dead.generation > self.meta.committed_generation())
    }

    /// The parts of files that wait to be freed.
    pub fn dead_parts_waiting(&self) -> usize {
        self.dead.lock().len()
    }

    /// Whether something would be freed, but for a reader's pin.
    pub fn awaits_reader(&self) -> bool {
        let oldest_pin = self.oldest_pin();
        self.dead.lock().iter().any(|dead| dead.generation >= oldest_pin && dead.column_bytes > 0)
    }

    fn oldest_pin(&self) -> u64 {
        self.pins.lock().keys().next().copied().unwrap_or(u64::MAX)
    }

    /// What each member is about to get back.
    pub(super) fn dying_bytes(&self) -> BTreeMap<Seat, u64> {
        let mut bytes = BTreeMap::new();
        for dead in self.dead.lock().iter().filter(|dead| dead.column_bytes > 0) {
            dead.seats.iter().for_each(|&seat| *bytes.entry(seat).or_default() += dead.column_bytes);
        }
        bytes
    }

    /// Keeps the files of a segment that the sweep has found on `seats`, because columns are about to be put there.
    pub(super) fn spare_strays(&self, segment: SegmentId, seats: &[Seat]) {
        let _freeing = self.freeing.lock();
        let is_spared =
            |dead: &Dead| dead.part == Part::Stray && dead.segment == segment && seats.contains(&dead.seats[0]);
        self.dead.lock().retain(|dead| !is_spared(dead));
    }

    /// Frees whatever is committed and unpinned. A member that is away is swept when it returns.
    pub fn free(&self) {
        // When this returns, what another caller has taken must be free too.
        let _freeing = self.freeing.lock();
        let committed =
            if self.tuning().has_planted(Bug::EarlyFree) { u64::MAX } else { self.meta.committed_generation() };
        let oldest_pin = self.oldest_pin();
        let is_due = |dead: &Dead| dead.generation <= committed && dead.generation < oldest_pin;
        if !self.dead.lock().iter().any(is_due) {
            return;
        }
        let _shift = self.begin_long_shift();
        let mut due: Vec<Dead> = self.dead.lock().extract_if(.., |dead| is_due(dead)).collect();
        let whole: BTreeSet<_> =
            due.iter().filter(|dead| dead.part == Part::File).map(|dead| (dead.segment, dead.seats.clone())).collect();
        due.retain(|dead| dead.part == Part::File || !whole.contains(&(dead.segment, dead.seats.clone())));
        for some in due.chunks(PARTS_IN_A_JOB) {
            self.free_now(some);
            self.steady_size.prolong(self.pool.host.uptime());
        }
        self.measure_space();
    }

    fn free_now(&self, dead: &[Dead]) {
        let roster = self.pool.roster();
        let frees_successor = self.tuning().has_planted(Bug::SweepFreesSuccessor);
        let tasks = roster.voters().filter_map(|member| {
            let link = self.pool.link(member.id).filter(|link| link.can_shrink())?;
            let is_own = |dead: &&Dead| {
                let is_taking_over = dead.seats.iter().any(|&seat| roster.successor(seat) == Some(member.seat));
                dead.seats.contains(&member.seat) || is_taking_over && (dead.part != Part::Stray || frees_successor)
            };
            let own: Vec<Dead> = dead.iter().filter(is_own).cloned().collect();
            (!own.is_empty()).then(|| {
                link.shrink(move |link| {
                    link.confirm_present()?;
                    own.iter().try_for_each(|dead| free_part(link, dead))?;
                    link.disk.settle_space()?;
                    link.measure_space()
                })
            })
        });
        let ran_short = |(_, result): &(Arc<Link>, io::Result<()>)| result.as_ref().is_err_and(disk::is_shortage);
        if wait_all(tasks).iter().any(ran_short) {
            // A tail may be in use again by the next attempt, and is left to the closing of its segment or to the sweep.
            let again = dead.iter().filter(|dead| !matches!(dead.part, Part::Tail(_)));
            self.dead.lock().extend(again.map(|dead| Dead { column_bytes: 0, ..dead.clone() }));
        }
    }
}

fn free_part(link: &Link, dead: &Dead) -> io::Result<()> {
    let name = dead.segment.file();
    // Opening for writing would create it.
    let open = || {
        disk::except(ErrorKind::NotFound, link.file(name, Access::Read))?
            .map(|_| link.file(name, Access::Write))
            .transpose()
    };
    match &dead.part {
        Part::File | Part::Stray => link.remove_file(name),
        Part::Tail(len) => open()?.map_or(Ok(()), |file| file.set_len(file.size()?.len.min(*len))),
        Part::Hole(hole) => open()?.map_or(Ok(()), |file| link.punch(&*file, hole.start, hole.end - hole.start)),
    }
}
