//! Works out what an encrypted stripe should hold, where somebody may have changed cells and kept their CRCs.
//!
//! A tag proves a data cell right, whether it was read or decoded. Parity has no tags, and so proves nothing:
//!
//! 1. Lost data is decoded. If the result fails its tag, some parity was forged.
//! 2. It is then decoded again, without the parity of each set of members that the code can spare.
//! 3. All parity is computed afresh from the data that has passed. What differs from that is corrupt.

use super::restore::Verdict;
use crate::code::CellSet;
use crate::store::cells::CellChecker;

/// Enough for any three of 64 members, since one of them is known.
const MOST_ATTEMPTS: usize = 4096;

/// `known`, and with it each choice of others among `columns`, up to `most` in all. The smallest sets come first.
fn suspects(known: Vec<usize>, columns: usize, most: usize) -> impl Iterator<Item = Vec<usize>> {
    let mut queue = std::collections::VecDeque::from([(known, 0)]);
    std::iter::from_fn(move || {
        let (set, from) = queue.pop_front()?;
        if set.len() < most && queue.len() < MOST_ATTEMPTS {
            let others = (from..columns).filter(|column| !set.contains(column));
            queue.extend(others.map(|column| ([&set[..], &[column]].concat(), column + 1)));
        }
        Some(set)
    })
    .take(MOST_ATTEMPTS)
}

/// Restores `array` in place, as far as that can be done. The `absent` cells were not read.
pub(super) fn restore_sealed(checker: &CellChecker<'_>, array: &mut Vec<&mut [u8]>, absent: &CellSet) -> Verdict {
    let geometry = &checker.stripe.geometry;
    let code = &geometry.code;
    let mut corrupt = checker.mismatches(array, absent.zeroes());
    let lost = &corrupt | absent;
    if lost.is_clear() && code.is_consistent(array, &lost) {
        return Verdict { corrupt, unknown: lost, useless: code.no_cells(), distrusted: false };
    }
    let data = geometry.data_cells();
    let mut parity = data.clone();
    parity.toggle_range(..);
    let read: Vec<(usize, Vec<u8>)> =
        parity.difference(&lost).map(|cell| (cell, geometry.cell(array, cell).to_vec())).collect();
    let put_back = |array: &mut Vec<&mut [u8]>, cells: &CellSet| {
        for (cell, bytes) in read.iter().filter(|(cell, _)| cells[*cell]) {
            let (column, place) = geometry.place(*cell);
            array[column][place].copy_from_slice(bytes);
        }
    };

    let lost_columns = geometry.columns_with(&lost);
    let mut unknown = &lost & &data;
    let mut misdecoded = code.no_cells();
    for suspects in [Vec::new()].into_iter().chain(suspects(lost_columns, code.columns(), code.tolerance())) {
        let spared = &(&code.cells_of(suspects.iter().copied()) | &lost) & &parity;
        let plan = code.plan(&(&unknown | &spared), &unknown);
        code.run(&plan, array);
        let forged = checker.mismatches(array, unknown.difference(plan.unsolved()));
        put_back(array, &spared);
        misdecoded.union_with(&forged);
        unknown = &(&unknown & plan.unsolved()) | &forged;
        if unknown.is_clear() || suspects.is_empty() && forged.is_clear() {
            break;
        }
    }

    let plan = code.plan(&(&unknown | &parity), &parity);
    code.run(&plan, array);
    let mut underivable = checker.mismatches(array, parity.difference(plan.unsolved()));
    underivable.union_with(&(&parity & plan.unsolved()));
    put_back(array, &underivable);
    corrupt.extend(read.iter().filter(|(cell, bytes)| geometry.cell(array, *cell) != bytes).map(|(cell, _)| *cell));
    let useless = if unknown.is_disjoint(&misdecoded) { code.no_cells() } else { underivable.clone() };
    unknown.union_with(&(&underivable & &lost));
    Verdict { corrupt, unknown, useless, distrusted: false }
}

#[cfg(test)]
mod tests {
    #[test]
    fn every_set_around_the_known_columns_is_suspected_once() {
        let sets: Vec<Vec<usize>> = super::suspects(vec![1], 4, 3).collect();
        assert_eq!(sets, [&[1][..], &[1, 0], &[1, 2], &[1, 3], &[1, 0, 2], &[1, 0, 3], &[1, 2, 3]]);
        assert_eq!(super::suspects(vec![9], 64, 3).count(), 1 + 63 + 63 * 62 / 2);
    }
}
