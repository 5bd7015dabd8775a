//! The last step of a rebuild or an adoption: the segment's row names the members that now have its columns.

use std::sync::Arc;

use super::bad_cells;
use crate::code::CellSet;
use crate::disk::Route;
use crate::meta::{MetaError, Rows, Table};
use crate::pool::{MemberHandle, Priority, Seat};
use crate::store::fetch::FetchOptions;
use crate::store::geometry::Geometry;
use crate::store::ledger;
use crate::store::rows::{SegmentId, StripeId};

pub(super) const REBUILDING: FetchOptions =
    FetchOptions { priority: Priority::Rebuild, route: Route::Device, reopen: false, reports_gaps: false };

/// A member that is to have a column.
pub(super) struct Target {
    pub column: usize,
    pub seat: Seat,
    pub handle: Arc<MemberHandle>,
}

pub(super) fn cells_of(geometry: &Geometry, targets: &[Target]) -> CellSet {
    geometry.code.cells_of(targets.iter().map(|target| target.column))
}

/// The targets' columns are whole and durable, so none of their cells is bad any more.
pub(super) fn hand_over(
    rows: &mut Rows,
    id: SegmentId,
    geometry: &Geometry,
    targets: &[Target],
) -> Result<(), MetaError> {
    if ledger::find_segment(rows, id)?.is_none() {
        return Ok(());
    }
    let mut others = cells_of(geometry, targets);
    others.toggle_range(..);
    let prefix = id.key(Table::BadCells);
    for (key, ()) in rows.list::<()>(&prefix, &prefix, usize::MAX)? {
        if let Some(stripe) = ledger::find_stripe(rows, StripeId::from_key(&key)?)? {
            bad_cells::record(rows, &stripe, &others, &geometry.code.no_cells(), stripe.checksums.distrusted)?;
        }
    }
    ledger::change_segment(rows, id, |segment| {
        for target in targets {
            segment.layout.seats[target.column] = target.seat;
        }
    })
}
