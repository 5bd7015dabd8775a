//! Examines whole stripes as they are on the devices, by checksums and by syndromes, and repairs them.
//!
//! Nothing is written back unless the checksums and the equations agree on it.

use std::collections::BTreeMap;
use std::ops::Range;

use super::fetch::{self, Fetch, Manner};
use super::{Hurt, Store, StoreError, Stripe, StripeId, StripeRef};
use crate::code::CellSet;
use crate::disk::{Access, Area, Buffer, Route};
use crate::meta::{MetaError, Rows, Table};
use crate::pool::{EventKind, Lane, wait_all};

/// A stripe, restored as far as it can be.
pub struct Examined<'a> {
    pub stripe: &'a StripeRef,
    pub(super) array: Vec<&'a mut [u8]>,
    /// The cells whose contents are not known.
    pub unknown: CellSet,
    /// Whether a column was not read whose member is expected back. What is unknown may then be intact.
    pub awaits_member: bool,
}

impl Examined<'_> {
    /// Copies `range` of the data, unless some of it is unknown.
    pub fn copy(&self, range: &Range<u64>, out: &mut [u8]) -> bool {
        let geometry = &self.stripe.geometry;
        geometry.by_cell(range).all(|part| {
            out[part.in_range].copy_from_slice(&geometry.cell(&self.array, part.cell)[part.in_cell]);
            !self.unknown[part.cell]
        })
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub struct Findings {
    pub bytes_checked: u64,
    /// Cells that were read and were wrong.
    pub corrupt: u64,
    pub repaired: u64,
    /// Stripes that could not be restored in full.
    pub unrepairable: u64,
}

impl std::ops::AddAssign for Findings {
    fn add_assign(&mut self, other: Findings) {
        self.bytes_checked = self.bytes_checked.saturating_add(other.bytes_checked);
        self.corrupt = self.corrupt.saturating_add(other.corrupt);
        self.repaired = self.repaired.saturating_add(other.repaired);
        self.unrepairable = self.unrepairable.saturating_add(other.unrepairable);
    }
}

/// What examining some stripes came to.
#[derive(Clone, Copy, Debug, Default)]
pub struct Survey {
    pub findings: Findings,
    /// Whether a column was not read whose member is expected back.
    pub awaits_member: bool,
    /// Whether that alone kept some stripe from being decoded.
    pub is_out_of_reach: bool,
}

/// More wait for the keeper's next pass over all hurt stripes.
const MAX_NEWLY_HURT: usize = 4096;

struct Verdict {
    /// Cells that were read and were wrong.
    corrupt: CellSet,
    unknown: CellSet,
    distrusted: bool,
}

/// Restores `array` in place.
fn judge(stripe: &StripeRef, array: &mut Vec<&mut [u8]>, absent: &CellSet) -> Verdict {
    let (geometry, code) = (&stripe.geometry, &stripe.geometry.code);
    let mut corrupt = stripe.mismatches(array, absent.zeroes());
    let lost = &corrupt | absent;
    let mut unknown = code.no_cells();
    if !lost.is_clear() {
        let plan = code.plan(&lost, &lost);
        code.run(&plan, array);
        unknown = plan.unsolved().clone();
    }
    if stripe.mismatches(array, lost.difference(&unknown)).is_clear() && code.is_consistent(array, &unknown) {
        return Verdict { corrupt, unknown, distrusted: false };
    }
    // Some cell is wrong and still has its checksum.
    let mut lost_columns: Vec<usize> = lost.ones().map(|cell| geometry.place(cell).0).collect();
    lost_columns.dedup();
    let before: Vec<Vec<u8>> = array.iter().map(|column| column.to_vec()).collect();
    if code.correct(array, &lost_columns).is_err() || !stripe.mismatches(array, 0..code.cells()).is_clear() {
        return Verdict { corrupt, unknown: code.cells_of(0..code.columns()), distrusted: true };
    }
    let has_changed = |&cell: &usize| {
        let (column, bytes) = geometry.place(cell);
        before[column][bytes.clone()] != array[column][bytes]
    };
    corrupt.extend(absent.zeroes().filter(has_changed));
    Verdict { corrupt, unknown: code.no_cells(), distrusted: false }
}

/// For each column: offsets in its file, and the cells that belong there.
type Repairs = BTreeMap<usize, Vec<(u64, Buffer)>>;

impl Store {
    /// Examines `stripes`, which are in disk order, and shows each to `visit`. The caller holds a pin.
    pub fn survey(
        &self,
        stripes: &[StripeRef],
        lane: Lane,
        mut visit: impl FnMut(&Examined<'_>),
    ) -> Result<Survey, StoreError> {
        let manner = Manner { lane, route: Route::Device, reopen: true };
        let fetches = fetch::runs(stripes, self.tuning().transfer_bytes).map(|run| {
            let (geometry, cells) = (&run[0].geometry, run[0].geometry.code.cells_of(0..run[0].geometry.seats.len()));
            (run, Fetch::start(&self.pool, geometry, run[0].id, run.len(), &cells, manner))
        });
        let mut survey = Survey::default();
        for (run, fetch) in fetch::one_ahead(fetches) {
            self.survey_run(run, fetch, &mut visit, &mut survey)?;
        }
        Ok(survey)
    }

    /// Takes up to `limit` of the stripes that have been found hurt.
    pub fn take_newly_hurt(&self, limit: usize) -> Vec<StripeId> {
        let mut newly_hurt = self.newly_hurt.lock();
        std::iter::from_fn(|| newly_hurt.pop_first()).take(limit).collect()
    }

    fn survey_run(
        &self,
        run: &[StripeRef],
        mut fetch: Fetch,
        visit: &mut impl FnMut(&Examined<'_>),
        survey: &mut Survey,
    ) -> Result<(), StoreError> {
        let (geometry, absent) = (fetch.geometry.clone(), fetch.absent_cells(None));
        let absent_seats =
            || absent.ones().step_by(geometry.code.rows()).map(|cell| geometry.seats[geometry.place(cell).0]);
        let awaits_member = absent_seats().any(|seat| self.pool.is_expected(seat));
        let is_passing = absent_seats().any(|seat| self.pool.may_be_blinking(seat));
        survey.awaits_member |= awaits_member;
        survey.is_out_of_reach |= awaits_member && !geometry.code.plan(&absent, &absent).unsolved().is_clear();
        let (mut verdicts, mut repairs) = (Vec::new(), Repairs::new());
        for (n, stripe) in run.iter().enumerate() {
            let mut array = fetch.array(n);
            let mut verdict = judge(stripe, &mut array, &absent);
            // With fewer columns to compare, a stripe can look sound that is known not to be.
            if stripe.checksums.distrusted && !absent.is_clear() {
                verdict.distrusted = true;
                verdict.unknown.insert_range(..);
            }
            for (column, bytes) in verdict.corrupt.difference(&verdict.unknown).map(|cell| geometry.place(cell)) {
                let (offset, mut cell) =
                    (geometry.file_offset(stripe.id.index) + bytes.start as u64, Buffer::dirty(bytes.len()));
                cell.copy_from_slice(&array[column][bytes]);
                repairs.entry(column).or_default().push((offset, cell));
            }
            visit(&Examined { stripe, array, unknown: verdict.unknown.clone(), awaits_member });
            verdicts.push(verdict);
        }
        let mut findings = Findings {
            bytes_checked: (absent.count_zeroes(..) * geometry.cell_bytes * run.len()) as u64,
            ..Findings::default()
        };
        let repaired = self.write_back(&run[0], repairs);
        for (stripe, verdict) in run.iter().zip(verdicts) {
            let mut still_bad = verdict.corrupt.clone();
            still_bad.difference_with(&repaired.difference(&verdict.unknown).collect());
            self.count_errors(stripe, &verdict.corrupt);
            findings.corrupt += verdict.corrupt.count_ones(..) as u64;
            findings.repaired += verdict.corrupt.difference_count(&still_bad) as u64;
            findings.unrepairable += u64::from(!verdict.unknown.is_clear());
            let is_news = self.meta.change(|rows| record(rows, stripe, &absent, &still_bad, verdict.distrusted))?;
            if is_news && (verdict.distrusted || !still_bad.is_clear()) {
                let mut newly_hurt = self.newly_hurt.lock();
                if newly_hurt.len() < MAX_NEWLY_HURT {
                    newly_hurt.insert(stripe.id);
                }
            }
            if is_news && !verdict.unknown.is_clear() && !is_passing {
                let message = format!("{} cannot be restored: `xcodefs status` names the files", stripe.id);
                self.pool.health.event(EventKind::DataLost, None, message);
            }
        }
        survey.findings += findings;
        Ok(())
    }

    fn count_errors(&self, stripe: &StripeRef, corrupt: &CellSet) {
        for cell in corrupt.ones() {
            let (column, _) = stripe.geometry.place(cell);
            if let Some(link) = self.pool.seated(stripe.geometry.seats[column]) {
                link.count_bad_checksums(1);
            }
        }
    }

    /// Returns the cells of the columns whose repairs are durable.
    fn write_back(&self, stripe: &StripeRef, repairs: Repairs) -> CellSet {
        let name = stripe.id.segment.file();
        let tasks = repairs.into_iter().filter(|_| self.meta.may_write()).filter_map(|(column, cells)| {
            let link = self.pool.seated(stripe.geometry.seats[column]).filter(|link| link.is_online())?;
            Some(link.write(Lane::Prompt, move |link| {
                link.confirm_present()?;
                let file = link.file(name, Access::Write)?;
                cells.iter().try_for_each(|(offset, cell)| file.write(cell, *offset, Route::Device))?;
                link.disk.sync(Area::Data)?;
                link.sync(&*file)?;
                link.count_repairs(cells.len(), "data");
                Ok(column)
            }))
        });
        stripe.geometry.code.cells_of(wait_all(tasks).into_iter().filter_map(|(_, column)| column.ok()))
    }
}

/// Updates what is known to be bad in a stripe, for all but the `unseen` cells. True if that changed anything.
pub(super) fn record(
    rows: &mut Rows,
    stripe: &StripeRef,
    unseen: &CellSet,
    bad: &CellSet,
    distrusted: bool,
) -> Result<bool, MetaError> {
    let key = stripe.id.key(Table::Hurt);
    let old: Option<Hurt> = rows.get(&key)?;
    let mut cells = &old.clone().unwrap_or_default().cells(&stripe.geometry.code) & unseen;
    cells.union_with(bad);
    let new = (distrusted || !cells.is_clear()).then(|| Hurt { cells: cells.ones().map(|cell| cell as u32).collect() });
    if new == old && distrusted == stripe.checksums.distrusted {
        return Ok(false);
    }
    set_hurt(rows, stripe.id, new, distrusted)
}

fn set_hurt(rows: &mut Rows, id: StripeId, hurt: Option<Hurt>, distrusted: bool) -> Result<bool, MetaError> {
    // The stripe may have died while it was being examined.
    let Some(mut row) = rows.get::<Stripe>(&id.key(Table::Stripes))? else { return Ok(false) };
    if std::mem::replace(&mut row.checksums.distrusted, distrusted) != distrusted {
        rows.put(id.key(Table::Stripes), &row);
    }
    match hurt {
        Some(hurt) => rows.put(id.key(Table::Hurt), &hurt),
        None => rows.delete(id.key(Table::Hurt)),
    }
    Ok(true)
}
