//! Works out what a stripe in memory should hold, first by its checksums and then by the code's equations.

use super::authenticate::restore_sealed;
use crate::code::CellSet;
use crate::store::cells::CellChecker;

pub(super) struct Verdict {
    /// Cells that were read and were wrong.
    pub corrupt: CellSet,
    /// Cells whose contents could not be worked out.
    pub unknown: CellSet,
    /// Parity that is known not to give the unknown data. Which of it is forged cannot be told.
    pub useless: CellSet,
    /// The equations fail though the checksums hold, and the column at fault cannot be told.
    pub distrusted: bool,
}

/// Restores `array` in place, as far as that can be done. The `absent` cells were not read.
pub(super) fn restore(checker: &CellChecker<'_>, array: &mut Vec<&mut [u8]>, absent: &CellSet) -> Verdict {
    if checker.is_sealed() {
        return restore_sealed(checker, array, absent);
    }
    let mut verdict = decode_and_correct(checker, array, absent);
    // With fewer columns to compare, a stripe can look sound that is known not to be.
    if checker.stripe.checksums.distrusted && !absent.is_clear() {
        verdict.distrusted = true;
        verdict.unknown.insert_range(..);
    }
    verdict
}

fn decode_and_correct(checker: &CellChecker<'_>, array: &mut Vec<&mut [u8]>, absent: &CellSet) -> Verdict {
    let geometry = &checker.stripe.geometry;
    let code = &geometry.code;
    let mut corrupt = checker.mismatches(array, absent.zeroes());
    let lost = &corrupt | absent;
    let (mut unknown, useless) = (code.no_cells(), code.no_cells());
    if !lost.is_clear() {
        let plan = code.plan(&lost, &lost);
        code.run(&plan, array);
        unknown = plan.unsolved().clone();
    }
    if checker.mismatches(array, lost.difference(&unknown)).is_clear() && code.is_consistent(array, &unknown) {
        return Verdict { corrupt, unknown, useless, distrusted: false };
    }
    // Some cell is wrong and still has its checksum.
    let lost_columns = geometry.columns_with(&lost);
    let before: Vec<Vec<u8>> = array.iter().map(|column| column.to_vec()).collect();
    if code.correct(array, &lost_columns).is_err() || !checker.mismatches(array, 0..code.cells()).is_clear() {
        return Verdict { corrupt, unknown: code.cells_of(0..code.columns()), useless, distrusted: true };
    }
    let has_changed = |&cell: &usize| {
        let (column, bytes) = geometry.place(cell);
        before[column][bytes.clone()] != array[column][bytes]
    };
    corrupt.extend(absent.zeroes().filter(has_changed));
    Verdict { corrupt, unknown: code.no_cells(), useless, distrusted: false }
}
