//! Feeds whole segments to the mover.

use std::collections::BTreeSet;

use super::obstacles::Obstacles;
use super::{Job, Maintenance};
use crate::fs::{Compaction, FsError, Mover, Result};
use crate::meta::Table;
use crate::pool::Lane;
use crate::store::{Geometry, Segment, SegmentId, StripeId, ledger};

const MOST_READ_BATCHES: u64 = 16;

pub(super) type Wanted<'a> = &'a dyn Fn(SegmentId, &Segment) -> bool;

/// One pass over a list of segments.
pub(super) struct Migration {
    segments: Vec<SegmentId>,
    /// An index into `segments`, and a stripe of that segment.
    next: (usize, u64),
    has_moved: bool,
    /// The segments in which bytes have been left that cannot be read.
    unreadable: BTreeSet<SegmentId>,
}

impl Maintenance {
    /// Moves some more of the `wanted` segments, the most exposed first. False if none is left that can be moved now.
    pub(super) fn migrate(
        &self,
        job: Job,
        lane: Lane,
        pass: &mut Option<Migration>,
        obstacles: &mut Obstacles,
        wanted: Wanted<'_>,
    ) -> Result<bool> {
        if pass.is_some() && obstacles.is_still_full(&self.fs) {
            return Err(FsError::FULL);
        }
        let result = self.migrate_batch(job, lane, pass, obstacles, wanted);
        if result == Err(FsError::FULL) {
            // So that what the attempt has taken is not seen as new room when it comes back.
            let _ = self.fs.commit_and_free();
            self.fs.store.shorten_runway();
            obstacles.note_full(&self.fs);
        }
        result
    }

    fn migrate_batch(
        &self,
        job: Job,
        lane: Lane,
        pass: &mut Option<Migration>,
        obstacles: &mut Obstacles,
        wanted: Wanted<'_>,
    ) -> Result<bool> {
        let (fs, store) = (&self.fs, &self.fs.store);
        let migration = match pass {
            Some(migration) => migration,
            None => {
                let is_due = |id, segment: &Segment| {
                    segment.stripes > 0 && obstacles.wait_for(id, segment).is_none() && wanted(id, segment)
                };
                let mut found = store.segments(is_due)?;
                if found.is_empty() {
                    return Ok(false);
                }
                store.seal();
                found.sort_by_cached_key(|(_, segment)| {
                    Geometry::of(&segment.layout).map(|geometry| store.margin_of(&geometry)).ok()
                });
                self.expect(job, found.iter().map(|(_, segment)| segment.live_bytes).sum());
                let segments = found.into_iter().map(|found| found.0).collect();
                pass.insert(Migration { segments, next: (0, 0), has_moved: false, unreadable: BTreeSet::new() })
            }
        };
        if store.is_reserve_low()? {
            fs.commit_and_free()?;
            if store.is_reserve_low()? {
                return if fs.compact(Compaction::THOROUGH)? { Ok(true) } else { Err(FsError::FULL) };
            }
        }
        let mut mover = fs.mover(lane);
        let next = self.take_batch(migration, &mut mover, wanted)?;
        // Tiny pieces may fill no stripe, and would be read again for ever.
        mover.flush(next.is_none() || mover.is_full())?;
        self.advance(job, mover.moved_bytes);
        migration.has_moved |= mover.moved_bytes > 0;
        migration.unreadable.append(&mut mover.unreadable);
        mover.out_of_reach.iter().for_each(|&id| obstacles.note_out_of_reach(id, fs.pool.host.uptime()));
        // What did not fill a stripe is read again.
        let left: BTreeSet<StripeId> = mover.queued_stripes().map(|stripe| stripe.id).collect();
        let place = |id: &StripeId| {
            let later = migration.segments[migration.next.0..].iter().position(|&own| own == id.segment)?;
            Some((migration.next.0 + later, id.index))
        };
        match left.iter().filter_map(place).min().filter(|_| next.is_some()).or(next) {
            Some(next) => migration.next = next,
            None => {
                fs.commit_and_free()?;
                let is_stuck = |id: &&SegmentId| !migration.has_moved || migration.unreadable.contains(id);
                for &id in migration.segments.iter().filter(is_stuck).filter(|&&id| !store.is_open(id)) {
                    let segment = fs.meta.rows().get::<Segment>(&id.key(Table::Segments))?;
                    if let Some(segment) = segment.filter(|_| !obstacles.is_out_of_reach(id)) {
                        obstacles.note_unreadable(id, &segment);
                    }
                }
                *pass = None;
            }
        }
        Ok(true)
    }

    /// Returns where the next batch starts, unless this is the last.
    fn take_batch(
        &self,
        migration: &Migration,
        mover: &mut Mover<'_>,
        wanted: Wanted<'_>,
    ) -> Result<Option<(usize, u64)>> {
        let (fs, (mut at, mut index)) = (&self.fs, migration.next);
        let least_bytes = 2 * fs.store.current_geometry()?.stripe_bytes();
        let batch_bytes = fs.tuning().batch_bytes.min(fs.store.room_for_mover() / 2).max(least_bytes);
        let mut read_bytes = 0;
        while let Some(&id) = migration.segments.get(at) {
            // Stripes that are nearly dead, or lost, fill no batch, and must not make one step last for hours.
            let has_read_enough = read_bytes > MOST_READ_BATCHES * batch_bytes;
            if mover.queued_bytes() >= batch_bytes || mover.is_full() || has_read_enough {
                if has_read_enough {
                    mover.flush(true)?;
                }
                return Ok(Some((at, index)));
            }
            let segment = fs.meta.rows().get::<Segment>(&id.key(Table::Segments))?;
            let stripes = match segment.is_some_and(|segment| index > 0 || wanted(id, &segment)) {
                true => ledger::stripes_from(&fs.meta.rows(), id.stripe(index), batch_bytes - mover.queued_bytes())?,
                false => Vec::new(),
            };
            let ids: Vec<StripeId> = stripes.iter().map(|stripe| stripe.id).collect();
            let finished = mover.take_stripes(&ids)?;
            read_bytes += stripes[..finished].iter().map(|stripe| stripe.geometry.stripe_bytes()).sum::<u64>();
            (at, index) = match (ids.get(finished), ids.last()) {
                (Some(unfinished), _) => (at, unfinished.index),
                (None, Some(last)) => (at, last.index + 1),
                (None, None) => (at + 1, 0),
            };
        }
        Ok(None)
    }
}
