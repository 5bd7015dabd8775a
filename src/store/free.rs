//! Gives dead stripes' space back to the members.
//!
//! Freeing waits for the commit: until then a crash brings the old extents back.

use std::io::{self, ErrorKind};
use std::ops::Range;
use std::sync::atomic::{AtomicBool, Ordering};

use super::{Geometry, Owner, Segment, SegmentId, Store, Stripe, StripeId, ledger};
use crate::disk::{self, Access};
use crate::meta::{MetaError, Rows, Table};
use crate::pool::{Link, Seat, wait_all};
use crate::tuning::Bug;

/// How many owners one operation of the reaper checks.
const OWNERS_AT_ONCE: usize = 512;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Part {
    File,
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
    pub data_bytes: u64,
}

/// The parts of a stripe that files still use.
pub type Liveness<'a> = &'a dyn Fn(&Rows, &Geometry, StripeId, &[Owner]) -> Result<Vec<Owner>, MetaError>;

impl Store {
    /// Checks the next few suspects, and deletes the rows of those that are dead. False if there were none.
    pub fn reap(&self, cursor: &mut StripeId, live_parts: Liveness<'_>) -> Result<bool, MetaError> {
        let reaped = self.meta.change(|rows| {
            let next = rows.page::<u64>(&Table::Suspects.key(), &cursor.key(Table::Suspects), 1)?.pop();
            let Some((key, end)) = next else { return Ok(None) };
            let first = StripeId::from_key(&key)?;
            *cursor = first;
            rows.delete(key);
            Ok::<_, MetaError>(Some((rows.generation(), reap_range(rows, first, end, live_parts)?)))
        })?;
        let Some((generation, dead)) = reaped else { return Ok(false) };
        if let Some((geometry, stripes)) = dead.filter(|dead| !dead.1.is_empty()) {
            for run in stripes.chunk_by(|a, b| a.next() == *b) {
                self.condemn_stripes(generation, &geometry, run[0], run.len() as u64);
            }
            self.delete_if_empty(stripes[0].segment)?;
        }
        Ok(true)
    }

    pub(super) fn condemn_stripes(&self, generation: u64, geometry: &Geometry, first: StripeId, stripes: u64) {
        let hole = geometry.file_offset(first.index)..geometry.file_offset(first.index + stripes);
        let data_bytes = stripes * geometry.stripe_bytes();
        let mut dead = self.dead.lock();
        if let Some(last) =
            dead.last_mut().filter(|last| (last.generation, last.segment) == (generation, first.segment))
            && let Part::Hole(before) = &mut last.part
            && before.end == hole.start
            && last.seats == geometry.seats
        {
            (before.end, last.data_bytes) = (hole.end, last.data_bytes + data_bytes);
            return;
        }
        dead.push(Dead {
            generation,
            segment: first.segment,
            seats: geometry.seats.clone(),
            part: Part::Hole(hole),
            data_bytes,
        });
    }

    pub(super) fn delete_if_empty(&self, id: SegmentId) -> Result<(), MetaError> {
        if self.is_open(id) {
            return Ok(());
        }
        let deleted = self.meta.change(|rows| {
            let empty = rows.get::<Segment>(&id.key(Table::Segments))?.filter(|segment| segment.stripes == 0);
            empty
                .map(|segment| ledger::delete_segment(rows, id).map(|()| (rows.generation(), segment.layout.seats)))
                .transpose()
        })?;
        if let Some((generation, seats)) = deleted {
            self.dead.lock().push(Dead { generation, segment: id, seats, part: Part::File, data_bytes: 0 });
        }
        Ok(())
    }

    /// Trims the segments that were open and no longer are.
    pub fn close_segments(&self) -> Result<(), MetaError> {
        let closed: Vec<_> = self.opened.lock().extract_if(.., |_, segment| segment.strong_count() == 0).collect();
        for (id, _) in closed {
            let segment = self.meta.rows().get::<Segment>(&id.key(Table::Segments))?;
            if let Some(segment) = segment {
                self.cut_files(id, &*Geometry::of(&segment.layout)?, segment.end);
                self.delete_if_empty(id)?;
            }
        }
        Ok(())
    }

    /// Needs no commit, because no row has ever named a stripe from `end` on.
    pub(super) fn cut_files(&self, segment: SegmentId, geometry: &Geometry, end: u64) {
        let part = Part::Tail(geometry.file_offset(end));
        self.free_now(vec![Dead { generation: 0, segment, seats: geometry.seats.clone(), part, data_bytes: 0 }]);
    }

    /// Whether something waits for a commit before it can be freed.
    pub fn awaits_commit(&self) -> bool {
        self.dead.lock().iter().any(|dead| dead.generation > self.meta.committed_generation())
    }

    pub fn has_dead(&self) -> bool {
        !self.dead.lock().is_empty()
    }

    pub(super) fn dying_bytes(&self) -> u64 {
        if self.can_punch() { self.dead.lock().iter().map(|dead| dead.data_bytes).sum() } else { 0 }
    }

    /// Frees whatever is committed and unpinned. A member that is away is swept when it returns.
    pub fn free(&self) {
        // When this returns, what another caller has taken must be free too.
        let _freeing = self.freeing.lock();
        let committed =
            if self.tuning().has_planted(Bug::EarlyFree) { u64::MAX } else { self.meta.committed_generation() };
        let oldest_pin = self.pins.lock().keys().next().copied().unwrap_or(u64::MAX);
        let is_due = |dead: &mut Dead| dead.generation <= committed && dead.generation < oldest_pin;
        let mut due: Vec<Dead> = self.dead.lock().extract_if(.., is_due).collect();
        let whole: std::collections::BTreeMap<_, _> =
            due.iter().filter(|dead| dead.part == Part::File).map(|dead| (dead.segment, dead.seats.clone())).collect();
        due.retain(|dead| dead.part == Part::File || whole.get(&dead.segment) != Some(&dead.seats));
        // Few enough for one job to end well within the deadline.
        due.chunks(32).for_each(|some| self.free_now(some.to_vec()));
        if !due.is_empty() {
            self.measure_space();
        }
    }

    fn free_now(&self, dead: Vec<Dead>) {
        let roster = self.pool.roster();
        let tasks = roster.voters().filter_map(|member| {
            let link = self.pool.link(member.id).filter(|link| link.is_online() || link.is_crowded())?;
            let holds = |seat: &Seat| *seat == member.seat || roster.successor(*seat) == Some(member.seat);
            let own: Vec<Dead> = dead.iter().filter(|dead| dead.seats.iter().any(holds)).cloned().collect();
            let cannot_punch = self.cannot_punch.clone();
            (!own.is_empty()).then(|| {
                link.shrink(move |link| {
                    link.confirm_present()?;
                    own.iter().try_for_each(|dead| free_part(link, dead, &cannot_punch))?;
                    link.measure_space()
                })
            })
        });
        wait_all(tasks);
    }
}

type Reaped = Option<(std::sync::Arc<Geometry>, Vec<StripeId>)>;

fn reap_range(rows: &mut Rows, first: StripeId, end: u64, live_parts: Liveness<'_>) -> Result<Reaped, MetaError> {
    let Some(segment) = rows.get::<Segment>(&first.segment.key(Table::Segments))? else { return Ok(None) };
    let (geometry, prefix) = (Geometry::of(&segment.layout)?, first.segment.key(Table::Stripes));
    let (mut next, mut checked, mut dead) = (first, 0, Vec::new());
    while next.index < end && checked < OWNERS_AT_ONCE {
        let Some((key, row)) = rows.page::<Stripe>(&prefix, &next.key(Table::Stripes), 1)?.pop() else {
            return Ok(Some((geometry, dead)));
        };
        let id = StripeId::from_key(&key)?;
        if id.index < end {
            checked += row.owners.len() + 1;
            let live = live_parts(rows, &geometry, id, &row.owners)?;
            dead.extend(ledger::settle(rows, id, row, &live)?.then_some(id));
        }
        next = id.next();
    }
    ledger::suspect(rows, next, end)?;
    Ok(Some((geometry, dead)))
}

fn free_part(link: &Link, dead: &Dead, cannot_punch: &AtomicBool) -> io::Result<()> {
    let name = dead.segment.file();
    // Opening for writing would create it.
    let open = || {
        disk::except(ErrorKind::NotFound, link.file(name, Access::Read))?
            .map(|_| link.file(name, Access::Write))
            .transpose()
    };
    match &dead.part {
        Part::File => link.remove_file(name),
        Part::Tail(len) => open()?.map_or(Ok(()), |file| file.set_len(file.size()?.len.min(*len))),
        Part::Hole(hole) => {
            let punched = open()?.map_or(Ok(()), |file| file.punch(hole.start, hole.end - hole.start));
            cannot_punch.fetch_or(disk::except(ErrorKind::Unsupported, punched)?.is_none(), Ordering::Relaxed);
            Ok(())
        }
    }
}
