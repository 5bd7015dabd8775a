//! Finds the lacking columns of a segment that cannot be decoded, on members that the segment does not name.
//!
//! A disk that was replaced keeps its files, also of the segments that have passed to its successor. If too many
//! successors then die, those files are the only copies. They need no decoding, since their checksums vouch for them.

use std::sync::Arc;

use super::hand_over::{REBUILDING, Target, hand_over};
use crate::disk::{Access, Area};
use crate::meta::Meta;
use crate::pool::{MemberHandle, Pool, Priority, Seat};
use crate::store::appender::wait_for_writes;
use crate::store::cells::CellChecker;
use crate::store::error::StoreError;
use crate::store::fetch::{self, Fetch};
use crate::store::geometry::Geometry;
use crate::store::ledger;
use crate::store::open::OpenSegments;
use crate::store::reclaim::Reclaimer;
use crate::store::rows::SegmentId;

pub struct Adopter {
    pool: Arc<Pool>,
    meta: Arc<Meta>,
    open: Arc<OpenSegments>,
    reclaimer: Arc<Reclaimer>,
}

impl Adopter {
    pub(in crate::store) fn new(
        pool: &Arc<Pool>,
        meta: &Arc<Meta>,
        open: &Arc<OpenSegments>,
        reclaimer: &Arc<Reclaimer>,
    ) -> Adopter {
        Adopter { pool: pool.clone(), meta: meta.clone(), open: open.clone(), reclaimer: reclaimer.clone() }
    }

    /// Makes the segment name each member that has one of its absent columns. Returns how many there were.
    pub fn adopt_columns(&self, id: SegmentId) -> Result<usize, StoreError> {
        let segment = self.meta.read(|rows| ledger::find_segment(rows, id))?;
        let Some(segment) = segment.filter(|_| !self.open.contains(id)) else { return Ok(0) };
        let geometry = Geometry::of(&segment.layout)?;
        let roster = self.pool.roster();
        let others: Vec<Seat> =
            roster.members.iter().map(|member| member.seat).filter(|seat| !geometry.seats.contains(seat)).collect();
        self.reclaimer.keep_strays(id, &others);
        let mut absent: Vec<usize> = (0..geometry.seats.len()).collect();
        absent.retain(|&column| self.pool.readable_handle(geometry.seats[column]).is_none());
        let mut targets = Vec::new();
        for seat in others {
            if let Some(handle) = self.pool.readable_handle(seat)
                && let Some(column) = self.find_column(&geometry, id, seat, &absent)?
            {
                absent.retain(|&other| other != column);
                targets.push(Target { column, seat, handle });
            }
        }
        if targets.is_empty() {
            return Ok(0);
        }
        // The file may be what an interrupted rebuild has left, and so not be durable. A faulted member is only read.
        let sync = move |handle: &MemberHandle| {
            handle.disk()?.sync(Area::Data)?;
            handle.sync(&*handle.file(id.file(), Access::Write)?)
        };
        let sound = targets.iter().filter(|target| target.handle.is_sound());
        wait_for_writes(sound.map(|target| target.handle.submit_write(Priority::Rebuild, sync)))?;
        if !Arc::ptr_eq(&roster, &self.pool.roster()) {
            return Err(StoreError::Interrupted);
        }
        self.meta.change(|rows| hand_over(rows, id, &geometry, &targets))?;
        Ok(targets.len())
    }

    /// Which of `columns` the member in `seat` has.
    fn find_column(
        &self,
        geometry: &Geometry,
        id: SegmentId,
        seat: Seat,
        columns: &[usize],
    ) -> Result<Option<usize>, StoreError> {
        if fetch::column_size(&self.pool, seat, id)?.is_some_and(|size| size.len > 0) {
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
        let cells = geometry.code.cells_of([column]);
        let shortages = self.pool.health().shortages();
        let mut next = id.stripe(0);
        loop {
            let _pin = self.reclaimer.pin(&self.meta.rows());
            let stripes = self.meta.read(|rows| ledger::stripes_from(rows, next, self.meta.tuning().batch_bytes))?;
            let Some(last) = stripes.last() else { return Ok(true) };
            next = last.id.next();
            for run in fetch::runs(&stripes, self.meta.tuning().transfer_bytes) {
                let mut fetch = Fetch::start(&self.pool, &geometry, run[0].id, run.len(), &cells, REBUILDING);
                if fetch.column(column, 0, None).is_none() {
                    // A member that has gone is searched again when it returns.
                    let ran_short = self.pool.health().shortages() != shortages;
                    return if ran_short { Err(StoreError::Interrupted) } else { Ok(false) };
                }
                if (0..run.len()).any(|n| {
                    !CellChecker::new(&run[n], &self.pool).mismatches(&fetch.array(n), cells.ones()).is_clear()
                }) {
                    return Ok(false);
                }
            }
        }
    }
}
