//! Finds the lacking columns of a segment that cannot be decoded, on members that the segment does not name.
//!
//! A disk that was replaced keeps its files, also of the segments that have passed to its successor. If too many
//! successors then die, those files are the only copies. They need no decoding, since their checksums vouch for them.

use std::sync::Arc;

use super::fetch::{self, Fetch};
use super::rebuild::{REBUILDING, Target};
use super::write::all_succeeded;
use super::{Geometry, Segment, SegmentId, Store, StoreError, ledger};
use crate::disk::{Access, Area};
use crate::meta::Table;
use crate::pool::{Lane, Link, Seat, wait_all};

impl Store {
    /// Makes the segment name each member that has one of its absent columns. False if there is none.
    pub fn adopt_columns(&self, id: SegmentId) -> Result<bool, StoreError> {
        let segment = self.meta.rows().get::<Segment>(&id.key(Table::Segments))?;
        let Some(segment) = segment.filter(|_| !self.is_open(id)) else { return Ok(false) };
        let (geometry, roster) = (Geometry::of(&segment.layout)?, self.pool.roster());
        let others: Vec<Seat> =
            roster.members.iter().map(|member| member.seat).filter(|seat| !geometry.seats.contains(seat)).collect();
        self.spare_strays(id, &others);
        let mut absent: Vec<usize> = (0..geometry.seats.len()).collect();
        absent.retain(|&column| self.pool.seated(geometry.seats[column]).is_none());
        let mut targets = Vec::new();
        for seat in others {
            if let Some(link) = self.pool.seated(seat)
                && let Some(column) = self.find_column(&geometry, id, seat, &absent)?
            {
                absent.retain(|&other| other != column);
                targets.push(Target { column, seat, link });
            }
        }
        if targets.is_empty() {
            return Ok(false);
        }
        // It may be what an interrupted rebuild has left. A faulted member is only read.
        let sync = move |link: &Link| {
            link.disk.sync(Area::Data)?;
            link.sync(&*link.file(id.file(), Access::Write)?)
        };
        let sound = targets.iter().filter(|target| target.link.is_sound());
        all_succeeded(wait_all(sound.map(|target| target.link.write(Lane::Rebuild, sync))))?;
        if !Arc::ptr_eq(&roster, &self.pool.roster()) {
            return Err(StoreError::Interrupted);
        }
        self.hand_over(id, &geometry, &targets).map(|()| true)
    }

    /// Which of `columns` the member in `seat` has.
    fn find_column(
        &self,
        geometry: &Geometry,
        id: SegmentId,
        seat: Seat,
        columns: &[usize],
    ) -> Result<Option<usize>, StoreError> {
        if self.measure_column(seat, id)?.is_some_and(|size| size.len > 0) {
            for &column in columns {
                if self.has_column(geometry, id, seat, column)? {
                    return Ok(Some(column));
                }
            }
        }
        Ok(None)
    }

    /// Whether every live cell of the column passes its checksum there.
    fn has_column(&self, geometry: &Geometry, id: SegmentId, seat: Seat, column: usize) -> Result<bool, StoreError> {
        let mut layout = geometry.layout();
        layout.seats[column] = seat;
        let geometry = Geometry::of(&layout)?;
        let (cells, shortages) = (geometry.code.cells_of([column]), self.pool.health.shortages());
        let mut next = id.stripe(0);
        loop {
            let rows = self.meta.rows();
            let _pin = self.pin(&rows);
            let stripes = ledger::stripes_from(&rows, next, self.tuning().batch_bytes)?;
            drop(rows);
            let Some(last) = stripes.last() else { return Ok(true) };
            next = last.id.next();
            for run in fetch::runs(&stripes, self.tuning().transfer_bytes) {
                let mut fetch = Fetch::start(&self.pool, &geometry, run[0].id, run.len(), &cells, REBUILDING);
                if fetch.column(column, 0, None).is_none() {
                    // A member that has gone is searched again when it returns.
                    let ran_short = self.pool.health.shortages() != shortages;
                    return if ran_short { Err(StoreError::Interrupted) } else { Ok(false) };
                }
                if (0..run.len()).any(|n| !run[n].mismatches(&fetch.array(n), cells.ones()).is_clear()) {
                    return Ok(false);
                }
            }
        }
    }

    /// Whether another member's file may be all that is left of a column whose own member was given up.
    pub(super) fn needs_adoption(&self, segment: &Segment) -> bool {
        let roster = self.pool.roster();
        segment.layout.seats.iter().any(|&seat| roster.by_seat(seat).is_some_and(|member| !member.votes()))
            && self.is_undecodable(segment)
    }

    pub fn is_undecodable(&self, segment: &Segment) -> bool {
        segment.stripes > 0 && Geometry::of(&segment.layout).is_ok_and(|geometry| !self.is_decodable(&geometry))
    }
}
