//! Finds what a crash, or a member's absence, has left in `data/` that the metadata does not name,
//! and what it names that is not there.

use std::io::ErrorKind;
use std::sync::Arc;

use super::free::{Dead, Part};
use super::{Geometry, Segment, SegmentId, Store, StoreError, StripeId};
use crate::disk::{self, Access, Area, FileSize};
use crate::meta::{MetaError, Table};
use crate::pool::{FileName, Lane, Link, Member, Seat};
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

    /// Condemns the dead parts of the file that the member in `seat` has for segment `id`, which is not open.
    /// Notes whether it lacks any of the live ones.
    pub fn sweep_column(&self, seat: Seat, id: SegmentId) -> Result<(), MetaError> {
        let (roster, segment) = (self.pool.roster(), self.meta.rows().get::<Segment>(&id.key(Table::Segments))?);
        // A member that was given up is never written to, so that it can still be gone back to.
        if !roster.by_seat(seat).is_some_and(Member::votes) && !self.tuning().has_planted(Bug::SweepFreesSuccessor) {
            return Ok(());
        }
        let is_named = |segment: &&Segment| {
            segment.layout.seats.iter().any(|&own| own == seat || roster.successor(own) == Some(seat))
        };
        let named = segment.as_ref().filter(is_named);
        if named.is_none() && segment.as_ref().is_some_and(|segment| self.needs_adoption(segment)) {
            return Ok(());
        }
        let Some(size) = self.measure_column(seat, id)? else { return Ok(()) };
        let parts = named.map_or(Ok(vec![Part::Stray]), |named| self.dead_parts(id, named, size))?;
        if !self.tuning().has_planted(Bug::SkippedSweep) {
            let generation = self.meta.rows().generation();
            // No row has ever named a tail, and its space may be what the next commit needs.
            let generation_of = |part: &Part| if matches!(part, Part::Tail(_)) { 0 } else { generation };
            let dead = |part: Part| Dead::on_one(seat, id, part.clone(), generation_of(&part));
            self.dead.lock().extend(parts.into_iter().map(dead));
        }
        if !self.pool.can_punch() {
            self.note_unpunched(seat, id, size)?;
        }
        if segment.map_or(Ok(false), |segment| self.is_lacking(seat, id, &segment, size))? {
            self.lacking.lock().insert((seat, id));
        } else {
            self.lacking.lock().remove(&(seat, id));
        }
        Ok(())
    }

    /// Only the first column is looked at. Its rows are read afresh, since stripes can have died meanwhile.
    fn note_unpunched(&self, seat: Seat, id: SegmentId, size: FileSize) -> Result<(), MetaError> {
        let rows = self.meta.rows();
        let segment = rows.get::<Segment>(&id.key(Table::Segments))?;
        if let Some(segment) = segment.filter(|segment| segment.layout.seats.first() == Some(&seat)) {
            let geometry = Geometry::of(&segment.layout)?;
            let allocated = (size.allocated_bytes / geometry.file_offset(1)).min(segment.end);
            self.unpunched.lock().replace(id, allocated.saturating_sub(segment.stripes) * geometry.stripe_bytes());
        }
        Ok(())
    }

    /// An absent file is empty. `None` if the member cannot tell.
    pub(super) fn measure_column(&self, seat: Seat, id: SegmentId) -> Result<Option<FileSize>, MetaError> {
        let measure = move |link: &Link| match disk::except(ErrorKind::NotFound, link.file(id.file(), Access::Read))? {
            Some(file) => file.size(),
            None => link.confirm_present().map(|()| FileSize::default()),
        };
        match self.pool.seated(seat).map(|link| link.read(Lane::Prompt, measure).wait()) {
            Some(Err(error)) if disk::is_shortage(&error) => Err(MetaError::Shortage),
            size => Ok(size.and_then(Result::ok)),
        }
    }

    fn dead_parts(&self, id: SegmentId, segment: &Segment, size: FileSize) -> Result<Vec<Part>, MetaError> {
        let geometry = Geometry::of(&segment.layout)?;
        // The backing filesystem counts its own bookkeeping too.
        let exceeds = |stripes: u64| size.allocated_bytes > geometry.file_offset(stripes) + geometry.file_offset(1) / 4;
        let has_stale_holes = self.pool.can_punch() && exceeds(segment.stripes);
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

    /// Whether a column file is too short for its live stripes, as on a member that was restored from an old copy.
    /// Such a member does not count as protection.
    fn is_lacking(&self, seat: Seat, id: SegmentId, segment: &Segment, size: FileSize) -> Result<bool, MetaError> {
        let (geometry, rows) = (Geometry::of(&segment.layout)?, self.meta.rows());
        let padding_bytes = (geometry.stride_bytes() - geometry.column_bytes()) as u64;
        let first_absent = id.stripe(size.len.saturating_add(padding_bytes) / geometry.file_offset(1));
        let Some((key, ())) = rows.page(&id.key(Table::Stripes), &first_absent.key(Table::Stripes), 1)?.pop() else {
            return Ok(false);
        };
        // What is listed as hurt is counted already, and so is what has been written since.
        let stripe = StripeId::from_key(&key)?;
        Ok(geometry.seats.contains(&seat)
            && stripe.index < segment.end
            && rows.get_bytes(&stripe.key(Table::Hurt))?.is_none())
    }

    /// Whether some member still lacks a column that it was found to lack.
    pub fn lacks_columns(&self) -> Result<bool, MetaError> {
        loop {
            let Some((seat, id)) = self.lacking.lock().first().copied() else { return Ok(false) };
            let segment = self.meta.rows().get::<Segment>(&id.key(Table::Segments))?;
            if let Some((segment, size)) = segment.zip(self.measure_column(seat, id)?)
                && self.is_lacking(seat, id, &segment, size)?
            {
                return Ok(true);
            }
            self.lacking.lock().remove(&(seat, id));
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
