//! Feeds whole segments to the mover.

use std::collections::BTreeSet;

use super::{Job, Maintenance};
use crate::fs::{FsError, Mover, Result};
use crate::meta::Table;
use crate::pool::Lane;
use crate::store::{Geometry, Segment, SegmentId, StripeId, ledger};

pub(super) type Wanted<'a> = &'a dyn Fn(SegmentId, &Segment) -> bool;

/// One pass over a list of segments.
pub(super) struct Migration {
    segments: Vec<SegmentId>,
    /// An index into `segments`, and a stripe of that segment.
    next: (usize, u64),
    moved_bytes: u64,
    stranded_bytes: u64,
}

impl Maintenance {
    /// Moves some more of the `wanted` segments, the most exposed first. False if none is left.
    pub(super) fn migrate(
        &self,
        job: Job,
        pass: &mut Option<Migration>,
        stuck: &mut BTreeSet<SegmentId>,
        wanted: Wanted<'_>,
    ) -> Result<bool> {
        let (fs, store) = (&self.fs, &self.fs.store);
        let migration = match pass {
            Some(migration) => migration,
            None => {
                let mut found =
                    store.segments(|id, segment| segment.stripes > 0 && !stuck.contains(&id) && wanted(id, segment))?;
                if found.is_empty() {
                    return Ok(false);
                }
                store.seal();
                found.sort_by_cached_key(|(_, segment)| {
                    Geometry::of(&segment.layout).map(|geometry| store.margin_of(&geometry)).ok()
                });
                self.expect(job, found.iter().map(|(_, segment)| segment.live_bytes).sum());
                pass.insert(Migration {
                    segments: found.into_iter().map(|found| found.0).collect(),
                    next: (0, 0),
                    moved_bytes: 0,
                    stranded_bytes: 0,
                })
            }
        };
        if store.is_reserve_low()? {
            fs.commit_and_free()?;
            if store.is_reserve_low()? {
                return Err(FsError::FULL);
            }
        }
        let mut mover = fs.mover(Lane::Background);
        let next = self.take_batch(migration, &mut mover, wanted)?;
        mover.flush(next.is_none())?;
        self.advance(job, mover.moved_bytes);
        migration.moved_bytes += mover.moved_bytes;
        migration.stranded_bytes += mover.stranded_bytes;
        // What did not fill a stripe is read again.
        let left_at = mover
            .first_queued()
            .and_then(|id| Some((migration.segments.iter().position(|&own| own == id.segment)?, id.index)));
        match left_at.filter(|_| next.is_some()).or(next) {
            Some(next) => migration.next = next,
            None => {
                fs.commit_and_free()?;
                if migration.moved_bytes == 0 || migration.stranded_bytes > 0 {
                    stuck.extend(migration.segments.iter().filter(|&&id| !store.is_open(id)));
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
        while let Some(&id) = migration.segments.get(at) {
            if mover.queued_bytes() >= batch_bytes {
                return Ok(Some((at, index)));
            }
            let segment = fs.meta.rows().get::<Segment>(&id.key(Table::Segments))?;
            let stripes = match segment.is_some_and(|segment| index > 0 || wanted(id, &segment)) {
                true => ledger::stripes_from(&fs.meta.rows(), id.stripe(index), batch_bytes - mover.queued_bytes())?,
                false => Vec::new(),
            };
            let ids: Vec<StripeId> = stripes.iter().map(|stripe| stripe.id).collect();
            mover.take_stripes(&ids)?;
            (at, index) = ids.last().map_or((at + 1, 0), |last| (at, last.index + 1));
        }
        Ok(None)
    }
}
