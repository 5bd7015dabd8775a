//! Keeps the table of the cells that are known to be bad and could not be rewritten. Their stripes are *damaged*.

use crate::code::CellSet;
use crate::meta::{MetaError, Rows, Table};
use crate::store::geometry::StripeRef;
use crate::store::rows::{BadCells, Stripe};

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Recorded {
    News,
    NoChange,
}

/// Records that `bad` are the stripe's bad cells. What was known of the `unseen` ones stays.
pub(super) fn record(
    rows: &mut Rows,
    stripe: &StripeRef,
    unseen: &CellSet,
    bad: &CellSet,
    distrusted: bool,
) -> Result<Recorded, MetaError> {
    let key = stripe.id.key(Table::BadCells);
    let old: Option<BadCells> = rows.get(&key)?;
    let mut cells = &old.clone().unwrap_or_default().cells(&stripe.geometry.code) & unseen;
    cells.union_with(bad);
    let is_damaged = distrusted || !cells.is_clear();
    let new = is_damaged.then(|| BadCells { cells: cells.ones().map(|cell| cell as u32).collect() });
    if new == old && distrusted == stripe.checksums.distrusted {
        return Ok(Recorded::NoChange);
    }
    // The stripe may have died while it was being read.
    let Some(mut row) = rows.get::<Stripe>(&stripe.id.key(Table::Stripes))? else { return Ok(Recorded::NoChange) };
    if row.checksums.distrusted != distrusted {
        row.checksums.distrusted = distrusted;
        rows.put(stripe.id.key(Table::Stripes), &row);
    }
    match new {
        Some(new) => rows.put(key, &new),
        None => rows.delete(key),
    }
    Ok(Recorded::News)
}
