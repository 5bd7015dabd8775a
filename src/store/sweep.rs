//! Compares a member's column files with the metadata.
//!
//! A crash leaves stripes that never got a row, and a member that was away has missed what was freed meanwhile. The
//! sweep queues those to be freed. It also notices files that are too short, as on a member that was restored from an
//! old copy. Such a member does not count as protection until a scrub has filled it in.

use std::ffi::OsString;
use std::sync::Arc;

use super::error::StoreError;
use super::fetch::{column_size, reopened_column_size};
use super::geometry::Geometry;
use super::ledger;
use super::reclaim::{Part, Reclaimer};
use super::repair::Redundancy;
use super::rows::{Segment, SegmentId, StripeId};
use crate::disk::{Area, FileSize};
use crate::meta::{Meta, MetaError, Table};
use crate::pool::{FileName, Member, MemberHandle, Pool, Priority, Seat};
use crate::tuning::Bug;

pub struct ColumnSweeper {
    pool: Arc<Pool>,
    meta: Arc<Meta>,
    reclaimer: Arc<Reclaimer>,
    redundancy: Arc<Redundancy>,
}

impl ColumnSweeper {
    pub(super) fn new(
        pool: &Arc<Pool>,
        meta: &Arc<Meta>,
        reclaimer: &Arc<Reclaimer>,
        redundancy: &Arc<Redundancy>,
    ) -> ColumnSweeper {
        ColumnSweeper {
            pool: pool.clone(),
            meta: meta.clone(),
            reclaimer: reclaimer.clone(),
            redundancy: redundancy.clone(),
        }
    }

    /// The segments of which a member has a file.
    pub fn list_columns(&self, handle: &Arc<MemberHandle>) -> Result<Vec<SegmentId>, StoreError> {
        let listing = handle.submit_read(Priority::Foreground, |handle| handle.disk()?.list(Area::Data));
        let names = listing.wait().map_err(|_| StoreError::Interrupted)?;
        let segment = |name: &OsString| SegmentId::of_file(FileName::parse_column(name.to_str()?)?);
        Ok(names.iter().filter_map(segment).collect())
    }

    /// What the column files of the member in `seat` take on its disk, whether or not the metadata names them.
    pub fn allocated_bytes(&self, handle: &Arc<MemberHandle>, seat: Seat) -> Result<u64, StoreError> {
        let allocated = |id| Ok(column_size(&self.pool, seat, id)?.ok_or(StoreError::Interrupted)?.allocated_bytes);
        self.list_columns(handle)?.into_iter().map(allocated).sum()
    }

    /// Sweeps the file that the member in `seat` has, or should have, for segment `id`, which is not open.
    pub fn sweep(&self, seat: Seat, id: SegmentId) -> Result<(), MetaError> {
        let tuning = self.meta.tuning();
        let roster = self.pool.roster();
        let segment = self.meta.read(|rows| ledger::find_segment(rows, id))?;
        // A member that was given up is never written to, so that it can still be gone back to.
        if !roster.by_seat(seat).is_some_and(Member::votes) && !tuning.has_planted(Bug::SweepFreesSuccessor) {
            return Ok(());
        }
        let has_column_here = |segment: &&Segment| {
            segment.layout.seats.iter().any(|&own| own == seat || roster.successor(own) == Some(seat))
        };
        let named = segment.as_ref().filter(has_column_here);
        if named.is_none() && segment.as_ref().is_some_and(|segment| self.redundancy.needs_adoption(segment)) {
            return Ok(());
        }
        let Some(size) = column_size(&self.pool, seat, id)? else { return Ok(()) };

        let parts = match named {
            Some(segment) => self.dead_parts(id, segment, size)?,
            None => vec![Part::Stray],
        };
        if !tuning.has_planted(Bug::SkippedSweep) {
            self.reclaimer.queue_leftovers(seat, id, parts);
        }
        if !self.pool.can_punch() {
            self.measure_unpunched(seat, id, size)?;
        }
        self.note_if_short(seat, id, segment.map(|segment| (segment, size))).map(drop)
    }

    /// Notes whether a file is too short, and returns that. It frees nothing, so the segment may be open.
    pub fn measure(&self, seat: Seat, id: SegmentId) -> Result<bool, MetaError> {
        let segment = self.meta.read(|rows| ledger::find_segment(rows, id))?;
        self.note_if_short(seat, id, segment.zip(column_size(&self.pool, seat, id)?))
    }

    fn note_if_short(&self, seat: Seat, id: SegmentId, found: Option<(Segment, FileSize)>) -> Result<bool, MetaError> {
        let is_short = found.map_or(Ok(false), |(segment, size)| self.is_short(seat, id, &segment, size))?;
        if is_short {
            self.redundancy.note_short_column(seat, id);
        } else {
            self.redundancy.forget_short_column(seat, id);
        }
        Ok(is_short)
    }

    /// Only the first column is looked at. Its rows are read afresh, since stripes can have died meanwhile.
    fn measure_unpunched(&self, seat: Seat, id: SegmentId, size: FileSize) -> Result<(), MetaError> {
        let rows = self.meta.rows();
        let segment = ledger::find_segment(&rows, id)?;
        if let Some(segment) = segment.filter(|segment| segment.layout.seats.first() == Some(&seat)) {
            let geometry = Geometry::of(&segment.layout)?;
            let allocated_stripes = (size.allocated_bytes / geometry.file_offset(1)).min(segment.end);
            let dead_stripes = allocated_stripes.saturating_sub(segment.stripes);
            self.reclaimer.set_unpunched_bytes(id, dead_stripes * geometry.stripe_bytes());
        }
        Ok(())
    }

    fn dead_parts(&self, id: SegmentId, segment: &Segment, size: FileSize) -> Result<Vec<Part>, MetaError> {
        let geometry = Geometry::of(&segment.layout)?;
        // The backing filesystem counts its own bookkeeping too.
        let exceeds = |stripes: u64| size.allocated_bytes > geometry.file_offset(stripes) + geometry.file_offset(1) / 4;
        let has_missed_holes = self.pool.can_punch() && exceeds(segment.stripes);
        let mut parts = Vec::new();
        if size.len > geometry.file_offset(segment.end) || exceeds(segment.end) || has_missed_holes {
            parts.push(Part::Tail(geometry.file_offset(segment.end)));
        }
        if has_missed_holes {
            let mut next = 0;
            let mut add_gap_before = |index: u64| {
                if next < index {
                    parts.push(Part::Hole(geometry.file_offset(next)..geometry.file_offset(index)));
                }
                next = index + 1;
            };
            self.meta.walk(&id.key(Table::Stripes), |key, ()| {
                add_gap_before(StripeId::from_key(key)?.index);
                Ok::<(), MetaError>(())
            })?;
            add_gap_before(segment.end);
        }
        Ok(parts)
    }

    /// Whether a column file ends before one of its live stripes.
    fn is_short(&self, seat: Seat, id: SegmentId, segment: &Segment, size: FileSize) -> Result<bool, MetaError> {
        let geometry = Geometry::of(&segment.layout)?;
        if !geometry.seats.contains(&seat) {
            return Ok(false);
        }
        let size = if size.is_deleted { reopened_column_size(&self.pool, seat, id)? } else { Some(size) };
        let Some(size) = size else { return Ok(false) };
        let padding_bytes = geometry.padding_bytes() as u64;
        let first_absent = id.stripe(size.len.saturating_add(padding_bytes) / geometry.file_offset(1));
        let mut later =
            self.meta.read(|rows| rows.list(&id.key(Table::Stripes), &first_absent.key(Table::Stripes), 1))?;
        let Some((key, ())) = later.pop() else { return Ok(false) };
        let stripe = StripeId::from_key(&key)?;
        // It may have been written since the file was measured. If it is listed as damaged, it is counted already.
        Ok(stripe.index < segment.end && self.meta.read(|rows| rows.get_bytes(&stripe.key(Table::BadCells)))?.is_none())
    }

    /// Whether some column file that was found short still is. Those that have been filled in are forgotten.
    pub fn has_short_columns(&self) -> Result<bool, MetaError> {
        while let Some((seat, id)) = self.redundancy.first_short_column() {
            if self.measure(seat, id)? {
                return Ok(true);
            }
        }
        Ok(false)
    }
}
