//! Finds corrupt columns from the syndromes alone.
//!
//! Each bit position of the cells is a codeword of its own. One position with a non-zero syndrome goes
//! to the family's decoder; the columns that it blames are then decoded as erasures, at full speed.

use super::{Array, CellSet, Code, CodeError};

pub(super) fn correct(code: &Code, array: &mut [impl AsMut<[u8]>], lost: &[usize]) -> Result<Vec<usize>, CodeError> {
    // The work is done on a copy, so that a failure leaves the evidence as it was.
    let mut copy: Vec<Vec<u8>> = array.iter_mut().map(|column| column.as_mut().to_vec()).collect();
    let mut erased = lost.to_vec();
    loop {
        code.decode(&mut copy, &erased)?;
        let Some(bit) = Array::new(&code.shape, &mut copy).first_violation(&code.shape, &code.no_cells()) else {
            break;
        };
        let word = Array::new(&code.shape, array).plane(bit);
        let nearest = code.shape.family.nearest(code, &word, lost).ok_or(CodeError::Unrecoverable)?;
        let blamed = changed_columns(code, &word, &nearest, &erased);
        erased.extend(&blamed);
        if blamed.is_empty() || 2 * erased.len() - lost.len() > code.tolerance() {
            return Err(CodeError::Unrecoverable);
        }
    }
    for &column in &erased {
        array[column].as_mut().copy_from_slice(&copy[column]);
    }
    let mut corrupt = erased.split_off(lost.len());
    corrupt.sort_unstable();
    Ok(corrupt)
}

/// The columns in which two words differ, leaving out the `erased` ones.
pub(super) fn changed_columns(code: &Code, word: &CellSet, other: &CellSet, erased: &[usize]) -> Vec<usize> {
    let mut columns = code.shape.columns_of((word ^ other).ones());
    columns.retain(|column| !erased.contains(column));
    columns
}

/// The syndrome decoder for small codes: tries ever larger sets of columns as the corrupt ones.
pub(super) fn search(code: &Code, word: &CellSet, erased: &[usize]) -> Option<CellSet> {
    let most = code.tolerance().checked_sub(erased.len())? / 2;
    (0..=most).find_map(|count| search_from(code, word, &mut erased.to_vec(), 0, count))
}

fn search_from(code: &Code, word: &CellSet, erased: &mut Vec<usize>, first: usize, count: usize) -> Option<CellSet> {
    if count == 0 {
        let lost = code.cells_of(erased.iter().copied());
        let mut candidate = word.clone();
        code.plan(&lost, &lost).run_on_bits(&mut candidate);
        return code.shape.syndrome(&candidate).is_clear().then_some(candidate);
    }
    (first..code.columns()).find_map(|column| {
        erased.push(column);
        let found = search_from(code, word, erased, column + 1, count - 1);
        erased.pop();
        found
    })
}
