//! How close the stored data is to being lost, with the members that are here now.
//!
//! A stripe's *margin* is how many more members it can lose.

use std::collections::BTreeSet;
use std::num::NonZeroUsize;
use std::ops::Range;
use std::sync::Arc;

use lru::LruCache;
use parking_lot::Mutex;

use crate::code::{CellSet, Code};
use crate::meta::{Meta, MetaError, Table};
use crate::pool::{Condition, Pool, Seat};
use crate::store::geometry::{Geometry, StripeRef};
use crate::store::ledger;
use crate::store::rows::{BadCells, Segment, SegmentId, StripeId};

const MAX_CACHED_MARGINS: NonZeroUsize = NonZeroUsize::new(1024).unwrap();

/// By a code's name and the cells that it has lost.
type Margins = LruCache<(String, CellSet), Option<usize>>;

pub struct Redundancy {
    pool: Arc<Pool>,
    meta: Arc<Meta>,
    /// For a product of codes, finding a margin is a search.
    margins: Mutex<Margins>,
    /// The column files that the sweep has found absent or too short.
    short_columns: Mutex<BTreeSet<(Seat, SegmentId)>>,
}

impl Redundancy {
    pub(in crate::store) fn new(pool: &Arc<Pool>, meta: &Arc<Meta>) -> Redundancy {
        Redundancy {
            pool: pool.clone(),
            meta: meta.clone(),
            margins: Mutex::new(LruCache::new(MAX_CACHED_MARGINS)),
            short_columns: Mutex::default(),
        }
    }

    pub(in crate::store) fn note_short_column(&self, seat: Seat, id: SegmentId) {
        self.short_columns.lock().insert((seat, id));
    }

    pub(in crate::store) fn forget_short_column(&self, seat: Seat, id: SegmentId) {
        self.short_columns.lock().remove(&(seat, id));
    }

    pub(in crate::store) fn first_short_column(&self) -> Option<(Seat, SegmentId)> {
        self.short_columns.lock().first().copied()
    }

    fn has_short_column(&self, seat: Seat) -> bool {
        self.short_columns.lock().range((seat, SegmentId::default())..).next().is_some_and(|first| first.0 == seat)
    }

    /// The cells on members that are away.
    pub(super) fn absent_cells(&self, geometry: &Geometry) -> CellSet {
        geometry.cells_on(|seat| self.pool.readable_handle(seat).is_none())
    }

    /// A member that is faulted or lacks files is still read, but nobody should count on it.
    fn unreliable_cells(&self, geometry: &Geometry) -> CellSet {
        let is_sound = |seat| self.pool.readable_handle(seat).is_some_and(|handle| handle.is_sound());
        geometry.cells_on(|seat| !is_sound(seat) || self.has_short_column(seat))
    }

    /// Whether the members that can be read now are enough.
    pub fn is_decodable(&self, geometry: &Geometry) -> bool {
        geometry.survives(&self.absent_cells(geometry))
    }

    pub fn is_undecodable(&self, segment: &Segment) -> bool {
        segment.stripes > 0 && Geometry::of(&segment.layout).is_ok_and(|geometry| !self.is_decodable(&geometry))
    }

    /// Whether a member that holds a column is away, and is expected back.
    pub fn awaits_member(&self, geometry: &Geometry) -> bool {
        geometry.seats.iter().any(|&seat| self.pool.readable_handle(seat).is_none() && self.pool.is_expected(seat))
    }

    /// Whether another member's file may be all that is left of a column whose own member was given up.
    pub(in crate::store) fn needs_adoption(&self, segment: &Segment) -> bool {
        let roster = self.pool.roster();
        let is_retired = |&seat: &Seat| roster.by_seat(seat).is_some_and(|member| !member.votes());
        segment.layout.seats.iter().any(is_retired) && self.is_undecodable(segment)
    }

    fn margin_without(&self, code: &Code, lost: CellSet) -> Option<usize> {
        let key = (code.name().to_owned(), lost);
        if let Some(&margin) = self.margins.lock().get(&key) {
            return margin;
        }
        let margin = code.margin(&key.1);
        self.margins.lock().put(key, margin);
        margin
    }

    /// Of a stripe of this geometry. `None` if it has lost too many members already.
    pub fn margin_of(&self, geometry: &Geometry) -> Option<usize> {
        self.margin_without(&geometry.code, self.unreliable_cells(geometry))
    }

    /// Of the stripe that is worst off. `usize::MAX` if there is no stripe.
    fn least_margin(&self) -> Result<usize, MetaError> {
        let mut least = usize::MAX;
        for layout in ledger::layouts(&self.meta)? {
            least = least.min(self.margin_of(&*Geometry::of(&layout)?).unwrap_or(0));
        }
        self.visit_damaged(|stripe, bad| {
            if least > 0 {
                let lost = &bad | &self.unreliable_cells(&stripe.geometry);
                least = least.min(self.margin_without(&stripe.geometry.code, lost).unwrap_or(0));
            }
            Ok::<(), MetaError>(())
        })?;
        Ok(least)
    }

    /// Visits each damaged stripe, with its bad cells. Of a distrusted one, that is all.
    fn visit_damaged<E: From<MetaError>>(
        &self,
        mut visit: impl FnMut(&StripeRef, CellSet) -> Result<(), E>,
    ) -> Result<(), E> {
        self.meta.walk(&Table::BadCells.key(), |key, bad: BadCells| {
            let Some(stripe) = self.meta.read(|rows| ledger::find_stripe(rows, StripeId::from_key(key)?))? else {
                return Ok(());
            };
            let mut cells = bad.cells(&stripe.geometry.code);
            if stripe.checksums.distrusted {
                cells.insert_range(..);
            }
            visit(&stripe, cells)
        })
    }

    /// Whether every stripe with a column in `seat` can be decoded without that, from members that can be counted on.
    pub fn can_do_without(&self, seat: Seat) -> Result<bool, MetaError> {
        let survives = |geometry: &Geometry, bad: CellSet| {
            let lost = &(&bad | &self.unreliable_cells(geometry)) | &geometry.cells_on(|other| other == seat);
            !geometry.seats.contains(&seat) || geometry.survives(&lost)
        };
        let mut can = true;
        for layout in ledger::layouts(&self.meta)? {
            let geometry = Geometry::of(&layout)?;
            can &= survives(&geometry, geometry.code.no_cells());
        }
        self.visit_damaged(|stripe, bad| {
            can = can && survives(&stripe.geometry, bad);
            Ok::<(), MetaError>(())
        })?;
        Ok(can)
    }

    /// Whether the members that can be read now are enough for every stripe.
    pub fn is_all_decodable(&self) -> Result<bool, MetaError> {
        let layouts = ledger::layouts(&self.meta)?;
        Ok(layouts.iter().all(|layout| Geometry::of(layout).is_ok_and(|geometry| self.is_decodable(&geometry))))
    }

    /// How many more members the pool can lose. The data, the metadata's copies and the log's must each survive.
    pub fn losses_tolerated(&self) -> Result<usize, MetaError> {
        let summary = self.meta.summary();
        let counts = |seat: &&Seat| {
            self.pool.readable_handle(**seat).is_some_and(|handle| handle.condition() != Condition::Faulted)
        };
        let spare_copies = |seats: &[Seat]| {
            if seats.is_empty() { usize::MAX } else { seats.iter().filter(counts).count().saturating_sub(1) }
        };
        let of_data = self.least_margin()?;
        let of_metadata = spare_copies(&summary.copies).min(spare_copies(&summary.log_holders));
        Ok(of_data.min(of_metadata).min(self.pool.roster().tolerance()))
    }

    /// Visits each stripe that has data which can be neither read nor decoded, with the ranges of that data.
    pub fn visit_lost<E: From<MetaError>>(
        &self,
        mut visit: impl FnMut(StripeId, &[Range<u64>]) -> Result<(), E>,
    ) -> Result<(), E> {
        let lost_data =
            |geometry: &Geometry, lost: &CellSet| geometry.data_in(geometry.code.plan(lost, lost).unsolved());
        for layout in ledger::layouts(&self.meta)? {
            let geometry = Geometry::of(&layout)?;
            let ranges = lost_data(&geometry, &self.absent_cells(&geometry));
            if ranges.is_empty() {
                continue;
            }
            for (id, _) in ledger::segments(&self.meta, |_, segment| segment.layout == layout)? {
                self.meta.walk(&id.key(Table::Stripes), |key, ()| visit(StripeId::from_key(key)?, &ranges))?;
            }
        }
        self.visit_damaged(|stripe, bad| {
            visit(stripe.id, &lost_data(&stripe.geometry, &(&bad | &self.absent_cells(&stripe.geometry))))
        })
    }
}
