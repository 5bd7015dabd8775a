//! Finds what a crash, or a member's absence, has left in `data/` that the metadata does not name,
//! and what it names that is not there.

use std::io::ErrorKind;
use std::sync::Arc;

use super::free::{Dead, Part};
use super::{Geometry, Segment, SegmentId, Store, StoreError, StripeId};
use crate::disk::{self, Access, Area, FileSize};
use crate::meta::{MetaError, Table};
use crate::pool::{FileName, Lane, Link, Seat};
use crate::tuning::Bug;

impl Store {
    /// The segments of which a member has a file.
    pub fn list_columns(&self, link: &Arc<Link>) -> Result<Vec<SegmentId>, StoreError> {
        let names =
            link.read(Lane::Prompt, |link| link.disk.list(Area::Data)).wait().map_err(|_| StoreError::Interrupted)?;
        let segment = |name: &std::ffi::OsString| match FileName::parse_column(name.to_str()?)? {
            FileName::Column { epoch, counter } => Some(SegmentId { epoch, counter }),
            FileName::Meta(_) => None,
        };
        Ok(names.iter().filter_map(segment).collect())
    }

    /// Condemns the dead parts of the file that the member in `seat` has for segment `id`.
    pub fn sweep_column(&self, seat: Seat, id: SegmentId) -> Result<(), StoreError> {
        if self.is_open(id) || self.tuning().has_planted(Bug::SkippedSweep) {
            return Ok(());
        }
        let Some(link) = self.pool.seated(seat) else { return Ok(()) };
        let (roster, segment) = (self.pool.roster(), self.meta.rows().get::<Segment>(&id.key(Table::Segments))?);
        let is_named = |segment: &Segment| {
            segment.layout.seats.iter().any(|&own| own == seat || roster.successor(own) == Some(seat))
        };
        let parts = match segment.filter(is_named) {
            None => vec![Part::File],
            Some(segment) => {
                let size = link.read(Lane::Prompt, move |link| link.file(id.file(), Access::Read)?.size()).wait();
                size.map_or(Ok(Vec::new()), |size| self.dead_parts(id, &segment, size))?
            }
        };
        let generation = self.meta.rows().generation();
        self.dead.lock().extend(parts.into_iter().map(|part| Dead {
            generation,
            segment: id,
            seats: vec![seat],
            part,
            data_bytes: 0,
        }));
        Ok(())
    }

    fn dead_parts(&self, id: SegmentId, segment: &Segment, size: FileSize) -> Result<Vec<Part>, MetaError> {
        let geometry = Geometry::of(&segment.layout)?;
        // The backing filesystem counts its own bookkeeping too.
        let exceeds = |stripes: u64| size.allocated_bytes > geometry.file_offset(stripes) + geometry.file_offset(1) / 4;
        let has_stale_holes = self.can_punch() && exceeds(segment.stripes);
        let mut parts = Vec::new();
        if size.len > geometry.file_offset(segment.end) || exceeds(segment.end) || has_stale_holes {
            parts.push(Part::Tail(geometry.file_offset(segment.end)));
        }
        if has_stale_holes {
            let mut next = 0;
            let mut gap_before = |index: u64| {
                parts.extend(
                    (next < index).then(|| Part::Hole(geometry.file_offset(next)..geometry.file_offset(index))),
                );
                next = index + 1;
            };
            self.meta.walk(&id.key(Table::Stripes), |key, ()| {
                StripeId::from_key(key).map(|stripe| gap_before(stripe.index))
            })?;
            gap_before(segment.end);
        }
        Ok(parts)
    }

    /// Notes whether the member in `seat` lacks some of its file for segment `id`, as one does that was
    /// restored from an old copy. Such a member does not count as protection.
    pub fn check_column(&self, seat: Seat, id: SegmentId) -> Result<bool, MetaError> {
        let segment = self.meta.rows().get::<Segment>(&id.key(Table::Segments))?;
        let segment = segment.filter(|segment| segment.layout.seats.contains(&seat));
        let mut is_lacking = false;
        if let (Some(segment), Some(link)) = (segment, self.pool.seated(seat)) {
            let measure = move |link: &Link| {
                let file = disk::except(ErrorKind::NotFound, link.file(id.file(), Access::Read))?;
                file.map_or(Ok(0), |file| file.size().map(|size| size.len))
            };
            let (len, geometry) =
                (link.read(Lane::Prompt, measure).wait().unwrap_or(u64::MAX), Geometry::of(&segment.layout)?);
            let first = id.stripe(
                len.saturating_add((geometry.stride_bytes() - geometry.column_bytes()) as u64)
                    / geometry.file_offset(1),
            );
            let rows = self.meta.rows();
            if let Some((key, ())) = rows.page(&id.key(Table::Stripes), &first.key(Table::Stripes), 1)?.pop() {
                // What is listed as hurt is counted already, and so is what has been written since.
                let stripe = StripeId::from_key(&key)?;
                is_lacking = stripe.index < segment.end && rows.get_bytes(&stripe.key(Table::Hurt))?.is_none();
            }
        }
        let mut lacking = self.lacking.lock();
        if is_lacking {
            lacking.insert((seat, id))
        } else {
            lacking.remove(&(seat, id))
        };
        Ok(is_lacking)
    }

    /// Whether some member still lacks a column that it was found to lack.
    pub fn lacks_columns(&self) -> Result<bool, MetaError> {
        loop {
            let Some((seat, id)) = self.lacking.lock().first().copied() else { return Ok(false) };
            if self.check_column(seat, id)? {
                return Ok(true);
            }
        }
    }

    /// Deletes the segments that an earlier mount opened and never wrote to.
    pub fn sweep_segments(&self) -> Result<(), MetaError> {
        self.meta.walk(&Table::Segments.key(), |key, segment: Segment| match segment.stripes {
            0 => self.delete_if_empty(SegmentId::from_key(key)?),
            _ => Ok(()),
        })
    }
}
