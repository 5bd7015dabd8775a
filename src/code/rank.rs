//! Linear algebra over GF(2): which losses the equations survive, and which cells can be parity.
//!
//! A cell's *signature* is the set of equations that it appears in. Lost cells can be solved exactly when
//! their signatures are linearly independent.

use super::{CellSet, Code, CodeError, Shape};

/// The most loss patterns that are ever checked one by one.
const MAX_PATTERNS: u64 = 2_000_000;
/// The same for [`margin`], which `status` waits for.
const MAX_MARGIN_PATTERNS: u64 = 5_000;
/// The most data cells for which every codeword is weighed instead.
const MAX_ENUMERATED_BITS: usize = 22;

/// Independent vectors, each with a bit that is clear in all later ones.
#[derive(Default)]
struct Basis(Vec<(usize, CellSet)>);

impl Basis {
    /// Adds `vector` if that raises the rank.
    fn insert(&mut self, vector: &CellSet) -> bool {
        let mut vector = vector.clone();
        for (pivot, other) in &self.0 {
            if vector[*pivot] {
                vector ^= other;
            }
        }
        let Some(pivot) = vector.minimum() else { return false };
        self.0.push((pivot, vector));
        true
    }
}

fn signatures(shape: &Shape) -> Vec<CellSet> {
    let mut signatures = vec![CellSet::with_capacity(shape.equations.len()); shape.cells()];
    for (n, equation) in shape.equations.iter().enumerate() {
        equation.iter().for_each(|&cell| signatures[cell].insert(n));
    }
    signatures
}

/// Takes as parity each cell that raises the rank, in the family's order.
pub(super) fn choose_parity(shape: &Shape) -> CellSet {
    let signatures = signatures(shape);
    let mut basis = Basis::default();
    let mut parity = shape.cells_of([]);
    parity.extend(shape.family.parity_order(shape).into_iter().filter(|&cell| basis.insert(&signatures[cell])));
    parity
}

/// At most `count` columns whose loss, on top of the `lost` cells, is fatal.
pub(super) fn fatal_loss(shape: &Shape, lost: &CellSet, count: usize) -> Option<Vec<usize>> {
    let mut search = Search { shape, lost, signatures: signatures(shape), basis: Basis::default() };
    if !lost.ones().all(|cell| search.basis.insert(&search.signatures[cell])) {
        return Some(Vec::new());
    }
    search.extend(0, count).map(|columns| columns.into_iter().rev().collect())
}

struct Search<'a> {
    shape: &'a Shape,
    lost: &'a CellSet,
    signatures: Vec<CellSet>,
    basis: Basis,
}

impl Search<'_> {
    fn extend(&mut self, first: usize, count: usize) -> Option<Vec<usize>> {
        if count == 0 {
            return None;
        }
        let rank = self.basis.0.len();
        let rows = self.shape.rows;
        for column in first..self.shape.columns {
            let mut cells = (column * rows..(column + 1) * rows).filter(|&cell| !self.lost[cell]);
            if !cells.all(|cell| self.basis.insert(&self.signatures[cell])) {
                return Some(vec![column]);
            }
            if let Some(mut columns) = self.extend(column + 1, count - 1) {
                columns.push(column);
                return Some(columns);
            }
            self.basis.0.truncate(rank);
        }
        None
    }
}

/// The number of ways to lose up to `count` of `columns`.
pub(super) fn patterns(columns: usize, count: usize) -> u64 {
    let mut ways = 1u64;
    let mut total = 1u64;
    for n in 0..count.min(columns) as u64 {
        ways = ways.saturating_mul(columns as u64 - n) / (n + 1);
        total = total.saturating_add(ways);
    }
    total
}

/// Establishes the tolerance that `code` states.
pub(super) fn check(code: &Code) -> Result<(), CodeError> {
    let shape = &code.shape;
    let fatal = if patterns(shape.columns, shape.tolerance) <= MAX_PATTERNS {
        fatal_loss(shape, &code.no_cells(), shape.tolerance)
    } else if shape.rows == 1 && code.data.len() <= MAX_ENUMERATED_BITS {
        too_light_codeword(code)
    } else {
        return Err(CodeError::Geometry(format!(
            "{} has too many loss patterns to check them all: choose a smaller code, or a product of two",
            shape.name
        )));
    };
    match fatal {
        Some(fatal) => Err(CodeError::Unsafe { name: shape.name.clone(), fatal }),
        None => Ok(()),
    }
}

/// A loss is fatal exactly when it covers a codeword. This walks all of them in Gray-code order.
fn too_light_codeword(code: &Code) -> Option<Vec<usize>> {
    let generator = |&cell: &usize| code.dependents(cell).iter().fold(1u64 << cell, |word, n| word | 1 << n);
    let generators: Vec<u64> = code.data.iter().map(generator).collect();
    let mut word = 0;
    for step in 1u64..1 << generators.len() {
        word ^= generators[step.trailing_zeros() as usize];
        if word.count_ones() as usize <= code.tolerance() {
            return Some((0..code.columns()).filter(|n| word >> n & 1 == 1).collect());
        }
    }
    None
}

pub(super) fn margin(shape: &Shape, lost: &CellSet) -> Option<usize> {
    if lost.is_clear() {
        return Some(shape.tolerance);
    }
    let touched = shape.columns_of(lost.ones()).len();
    if touched > shape.tolerance && fatal_loss(shape, lost, 0).is_some() {
        return None;
    }
    let mut safe = shape.tolerance.saturating_sub(touched);
    while safe < shape.tolerance
        && patterns(shape.columns, safe + 1) <= MAX_MARGIN_PATTERNS
        && fatal_loss(shape, lost, safe + 1).is_none()
    {
        safe += 1;
    }
    Some(safe)
}
