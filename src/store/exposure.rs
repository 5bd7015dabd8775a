//! How close the stored data is to being lost, with the members that are here now.

use std::collections::HashMap;
use std::ops::Range;

use parking_lot::Mutex;

use super::{Geometry, Hurt, Layout, Segment, SegmentId, Store, StripeId, ledger};
use crate::code::{CellSet, Code};
use crate::meta::{MetaError, Row, Table};
use crate::pool::Link;

const MAX_CACHED_MARGINS: usize = 1024;

/// Margins by code and lost cells. For a product, finding one is a search.
#[derive(Default)]
pub(super) struct Margins(Mutex<HashMap<(String, CellSet), Option<usize>>>);

impl Margins {
    fn of(&self, code: &Code, lost: CellSet) -> Option<usize> {
        let key = (code.name().to_owned(), lost);
        let known = self.0.lock().get(&key).copied();
        let margin = known.unwrap_or_else(|| code.margin(&key.1));
        let mut margins = self.0.lock();
        if margins.len() >= MAX_CACHED_MARGINS {
            margins.clear();
        }
        margins.insert(key, margin);
        margin
    }
}

impl Store {
    fn cells_unless(&self, geometry: &Geometry, counts: impl Fn(&Link) -> bool) -> CellSet {
        let is_lost = |&column: &usize| !self.pool.seated(geometry.seats[column]).is_some_and(|link| counts(&link));
        geometry.code.cells_of((0..geometry.seats.len()).filter(is_lost))
    }

    /// The cells on members that are away.
    pub(super) fn absent_cells(&self, geometry: &Geometry) -> CellSet {
        self.cells_unless(geometry, |_| true)
    }

    /// A member that is faulted or lacks files is still read, but nobody should count on it.
    fn unreliable_cells(&self, geometry: &Geometry) -> CellSet {
        let mut cells = self.cells_unless(geometry, Link::is_sound);
        let lacking = self.lacking.lock();
        let lacks = |seat| lacking.range((seat, SegmentId::default())..).next().is_some_and(|first| first.0 == seat);
        cells.union_with(&geometry.code.cells_of((0..geometry.seats.len()).filter(|&n| lacks(geometry.seats[n]))));
        cells
    }

    /// How many more members a stripe of this geometry can lose. `None` if it has lost too many.
    pub fn margin_of(&self, geometry: &Geometry) -> Option<usize> {
        self.margins.of(&geometry.code, self.unreliable_cells(geometry))
    }

    pub fn layouts(&self) -> Result<Vec<Layout>, MetaError> {
        let mut layouts = Vec::new();
        self.meta.walk(&Table::Layouts.key(), |key, _: u64| {
            Layout::decode(key.fields()).map(|layout| layouts.push(layout))
        })?;
        Ok(layouts)
    }

    pub fn segments(
        &self,
        wanted: impl Fn(SegmentId, &Segment) -> bool,
    ) -> Result<Vec<(SegmentId, Segment)>, MetaError> {
        let mut found = Vec::new();
        self.meta.walk(&Table::Segments.key(), |key, segment: Segment| {
            SegmentId::from_key(key).map(|id| found.extend(wanted(id, &segment).then_some((id, segment))))
        })?;
        Ok(found)
    }

    /// How many more members the worst-off stripe can lose. `usize::MAX` if there is no stripe.
    pub fn margin(&self) -> Result<usize, MetaError> {
        let mut least = usize::MAX;
        for layout in self.layouts()? {
            least = least.min(self.margin_of(&*Geometry::of(&layout)?).unwrap_or(0));
        }
        self.meta.walk(&Table::Hurt.key(), |key, hurt: Hurt| {
            let stripe = ledger::find(&self.meta.rows(), StripeId::from_key(key)?)?;
            if let Some(stripe) = stripe.filter(|_| least > 0) {
                let lost = &hurt.cells(&stripe.geometry.code) | &self.unreliable_cells(&stripe.geometry);
                let margin = self.margins.of(&stripe.geometry.code, lost).filter(|_| !stripe.checksums.distrusted);
                least = least.min(margin.unwrap_or(0));
            }
            Ok::<(), MetaError>(())
        })?;
        Ok(least)
    }

    /// Visits each stripe that has data which can be neither read nor decoded, with the ranges of that data.
    pub fn visit_lost<E: From<MetaError>>(
        &self,
        mut visit: impl FnMut(StripeId, &[Range<u64>]) -> Result<(), E>,
    ) -> Result<(), E> {
        let lost_data =
            |geometry: &Geometry, lost: &CellSet| geometry.data_in(geometry.code.plan(lost, lost).unsolved());
        for layout in self.layouts()? {
            let geometry = Geometry::of(&layout)?;
            let ranges = lost_data(&geometry, &self.absent_cells(&geometry));
            if !ranges.is_empty() {
                for (id, _) in self.segments(|_, segment| segment.layout == layout)? {
                    self.meta.walk(&id.key(Table::Stripes), |key, ()| visit(StripeId::from_key(key)?, &ranges))?;
                }
            }
        }
        self.meta.walk(&Table::Hurt.key(), |key, hurt: Hurt| {
            let Some(stripe) = ledger::find(&self.meta.rows(), StripeId::from_key(key)?)? else { return Ok(()) };
            let mut lost = &hurt.cells(&stripe.geometry.code) | &self.absent_cells(&stripe.geometry);
            if stripe.checksums.distrusted {
                lost.insert_range(..);
            }
            visit(stripe.id, &lost_data(&stripe.geometry, &lost))
        })
    }
}
