//! The product of two codes: `inner` runs inside each group of columns, and `outer` across the groups.
//!
//! Column `group * inner.columns() + c` holds `inner.rows() * outer.rows()` cells, and its row
//! `outer_row * inner.rows() + inner_row` pairs one row of each factor.

use super::{CellSet, Code, Family, Shape, locate};

/// The product's cell that pairs a cell of each factor.
fn cell(inner: &Code, outer: &Code, inner_cell: usize, outer_cell: usize) -> usize {
    let column = outer_cell / outer.rows() * inner.columns() + inner_cell / inner.rows();
    (column * outer.rows() + outer_cell % outer.rows()) * inner.rows() + inner_cell % inner.rows()
}

/// Its distance is the product of the factors' checked distances.
pub(super) fn product(inner: Code, outer: Code) -> Shape {
    let mut equations: Vec<Vec<usize>> = Vec::new();
    for (o, equation) in (0..outer.cells()).flat_map(|o| inner.equations().iter().map(move |e| (o, e))) {
        equations.push(equation.iter().map(|&i| cell(&inner, &outer, i, o)).collect());
    }
    for (i, equation) in (0..inner.cells()).flat_map(|i| outer.equations().iter().map(move |e| (i, e))) {
        equations.push(equation.iter().map(|&o| cell(&inner, &outer, i, o)).collect());
    }
    Shape {
        name: format!("{}*{}", inner.name(), outer.name()),
        columns: inner.columns() * outer.columns(),
        rows: inner.rows() * outer.rows(),
        tolerance: (inner.tolerance() + 1) * (outer.tolerance() + 1) - 1,
        equations,
        family: Family::Product(Box::new((inner, outer))),
    }
}

/// A cell holds data when it does in both factors.
pub(super) fn parity_cells(inner: &Code, outer: &Code) -> Vec<usize> {
    let pairs = (0..inner.cells()).flat_map(|i| (0..outer.cells()).map(move |o| (i, o)));
    let is_data = |code: &Code, cell: usize| code.data_cells().binary_search(&cell).is_ok();
    pairs.filter(|&(i, o)| !is_data(inner, i) || !is_data(outer, o)).map(|(i, o)| cell(inner, outer, i, o)).collect()
}

/// Repairs inside the group, or across the groups, each in the ways that its factor knows.
pub(super) fn repair_sets(inner: &Code, outer: &Code, column: usize) -> Vec<Vec<usize>> {
    let lift = |factor: &Code, column: usize, copies: usize, first: usize| -> Vec<Vec<usize>> {
        let count = factor.equations().len();
        let sets = factor.shape.family.repair_sets(&factor.shape, column).into_iter().chain([(0..count).collect()]);
        sets.map(|set: Vec<usize>| (0..copies).flat_map(|n| set.iter().map(move |e| first + n * count + e)).collect())
            .collect()
    };
    let inside = lift(inner, column % inner.columns(), outer.cells(), 0);
    let across = lift(outer, column / inner.columns(), inner.cells(), outer.cells() * inner.equations().len());
    [inside, across].concat()
}

/// Decodes one word of `factor` that lies at the cells `place` of `word`. Returns how many columns changed.
fn decode_line(factor: &Code, word: &mut CellSet, place: impl Fn(usize) -> usize, erased: &[usize]) -> Option<usize> {
    let mut line = factor.no_cells();
    line.extend((0..factor.cells()).filter(|&n| word[place(n)]));
    let nearest = factor.shape.family.nearest(factor, &line, erased)?;
    (0..factor.cells()).for_each(|n| word.set(place(n), nearest[n]));
    Some(locate::changed_columns(factor, &line, &nearest, erased).len())
}

/// Two-step decoding with reliabilities (generalised minimum distance).
///
/// The first step decodes each group, and notes how far it had to go. The second decodes across groups,
/// erasing ever more of the least reliable ones, until the result lies close enough to `word` to be the
/// only such codeword.
pub(super) fn two_step_decode(
    code: &Code,
    inner: &Code,
    outer: &Code,
    word: &CellSet,
    erased: &[usize],
) -> Option<CellSet> {
    let mut first_step = word.clone();
    // For each group: twice the columns that were corrected, plus those that were erased.
    let mut unreliability = vec![0; outer.columns()];
    for o in 0..outer.cells() {
        let group = o / outer.rows();
        let in_group = erased.iter().filter(|&&column| column / inner.columns() == group);
        let erased: Vec<usize> = in_group.map(|column| column % inner.columns()).collect();
        let changed = decode_line(inner, &mut first_step, |i| cell(inner, outer, i, o), &erased);
        unreliability[group] =
            unreliability[group].max(changed.map_or(usize::MAX, |changed| 2 * changed + erased.len()));
    }
    let mut groups: Vec<usize> = (0..outer.columns()).collect();
    groups.sort_by_key(|&group| std::cmp::Reverse(unreliability[group]));
    (0..=outer.tolerance()).find_map(|count| {
        let mut candidate = first_step.clone();
        for i in 0..inner.cells() {
            decode_line(outer, &mut candidate, |o| cell(inner, outer, i, o), &groups[..count])?;
        }
        let distance = 2 * locate::changed_columns(code, word, &candidate, erased).len() + erased.len();
        (distance <= code.tolerance() && code.shape.syndrome(&candidate).is_clear()).then_some(candidate)
    })
}
