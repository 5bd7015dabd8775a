//! Turns "these cells are wanted, those are lost" into a schedule of XORs.
//!
//! The planner follows chains: it takes an equation with one unknown cell for as long as there is one,
//! and falls back on elimination only to get the next chain started.

use super::kernel::{self, Schedule};
use super::{Array, CellSet, Family, Shape};

/// `target` is the XOR of `sources`, which are the other cells in the sum of `equations`.
struct Step {
    target: usize,
    sources: Vec<usize>,
    equations: Vec<usize>,
}

pub(crate) struct Plan {
    steps: Vec<Step>,
    reads: CellSet,
    unsolved: CellSet,
    chains: Schedule,
    one_pass: Option<Schedule>,
}

impl Plan {
    /// Like [`Plan::new`], but a single lost column gets the family's plan with the fewest reads.
    pub(super) fn cheapest(shape: &Shape, lost: &CellSet, wanted: &CellSet) -> Plan {
        let mut best = Plan::new(shape, lost, wanted, None);
        if let [column] = shape.columns_of(lost.ones())[..] {
            for equations in shape.family.repair_sets(shape, column) {
                let plan = Plan::new(shape, lost, wanted, Some(&equations));
                if plan.unsolved.is_clear() && plan.reads.count_ones(..) < best.reads.count_ones(..) {
                    best = plan;
                }
            }
        }
        best
    }

    /// Plans with the `allowed` equations, or with all of them.
    pub(super) fn new(shape: &Shape, lost: &CellSet, wanted: &CellSet, allowed: Option<&[usize]>) -> Plan {
        let mut usable = allowed.map_or_else(|| (0..shape.equations.len()).collect(), <[usize]>::to_vec);
        usable.sort_by_key(|&n| shape.equations[n].len());
        let (mut steps, unknown) = solve(shape, lost, &usable);

        let unsolved = wanted & &unknown;
        let mut needed = wanted.clone();
        needed.difference_with(&unsolved);
        steps.reverse();
        steps.retain(|step| {
            needed[step.target] && {
                needed.extend(step.sources.iter().copied());
                true
            }
        });
        steps.reverse();
        needed.difference_with(lost);

        let chains = Schedule::Chains(steps.iter().map(|step| (step.target, step.sources.clone())).collect());
        let one_pass = one_pass(shape, lost, &needed, &steps);
        Plan { steps, reads: needed, unsolved, chains, one_pass }
    }

    /// The cells that must be in the array before the plan runs. Wanted cells that are not lost count.
    pub(crate) fn reads(&self) -> &CellSet {
        &self.reads
    }

    /// The wanted cells that the equations do not determine.
    pub(crate) fn unsolved(&self) -> &CellSet {
        &self.unsolved
    }

    pub(super) fn xors(&self) -> usize {
        self.steps.iter().map(|step| step.sources.len().saturating_sub(1)).sum()
    }

    pub(super) fn run(&self, array: &mut Array<'_>) {
        let schedule = match &self.one_pass {
            Some(one_pass) if kernel::prefers_one_pass() => one_pass,
            _ => &self.chains,
        };
        kernel::run(schedule, array);
    }

    /// Runs on an array with one word in each cell.
    pub(super) fn run_on_words(&self, words: &mut [u32]) {
        for step in &self.steps {
            words[step.target] = step.sources.iter().fold(0, |sum, &cell| sum ^ words[cell]);
        }
    }

    /// Runs on an array with one bit in each cell.
    pub(super) fn run_on_bits(&self, bits: &mut CellSet) {
        for step in &self.steps {
            bits.set(step.target, step.sources.iter().filter(|&&cell| bits[cell]).count() % 2 == 1);
        }
    }
}

/// Solves all that can be solved, and returns the cells that stay unknown.
fn solve(shape: &Shape, lost: &CellSet, usable: &[usize]) -> (Vec<Step>, CellSet) {
    let mut unknown = lost.clone();
    let mut steps = Vec::new();
    while !unknown.is_clear() {
        let before = steps.len();
        for &n in usable {
            let mut open = shape.equations[n].iter().filter(|&&cell| unknown[cell]);
            if let (Some(&target), None) = (open.next(), open.next()) {
                unknown.remove(target);
                steps.push(step(shape, target, vec![n]));
            }
        }
        if steps.len() == before {
            let Some((target, equations)) = eliminate(shape, &unknown, usable) else { break };
            unknown.remove(target);
            steps.push(step(shape, target, equations));
        }
    }
    (steps, unknown)
}

fn step(shape: &Shape, target: usize, equations: Vec<usize>) -> Step {
    let mut sum = shape.cells_of([]);
    equations.iter().flat_map(|&n| &shape.equations[n]).for_each(|&cell| sum.toggle(cell));
    Step { target, sources: sum.ones().filter(|&cell| cell != target).collect(), equations }
}

/// Gauss-Jordan elimination. Finds an unknown cell that a short sum of equations isolates.
fn eliminate(shape: &Shape, unknown: &CellSet, usable: &[usize]) -> Option<(usize, Vec<usize>)> {
    struct Row {
        pivot: usize,
        cells: CellSet,
        equations: CellSet,
    }
    let mut rows: Vec<Row> = Vec::new();
    for &n in usable {
        let mut cells = shape.cells_of([]);
        cells.extend(shape.equations[n].iter().copied().filter(|&cell| unknown[cell]));
        let mut equations = CellSet::with_capacity(shape.equations.len());
        equations.insert(n);
        for row in &rows {
            if cells[row.pivot] {
                cells ^= &row.cells;
                equations ^= &row.equations;
            }
        }
        let Some(pivot) = cells.minimum() else { continue };
        for row in rows.iter_mut().filter(|row| row.cells[pivot]) {
            row.cells ^= &cells;
            row.equations ^= &equations;
        }
        rows.push(Row { pivot, cells, equations });
    }
    let isolated = rows.iter().filter(|row| row.cells.count_ones(..) == 1);
    isolated.min_by_key(|row| row.equations.count_ones(..)).map(|row| (row.pivot, row.equations.ones().collect()))
}

/// The steps as one pass over an X-Code, where that can pay.
fn one_pass(shape: &Shape, lost: &CellSet, reads: &CellSet, steps: &[Step]) -> Option<Schedule> {
    let known = shape.cells() - lost.count_ones(..);
    let known_rows = known_rows(shape, lost);
    match known_rows {
        // One pass over the array only pays when most of the array is needed anyway.
        Some(known_rows)
            if matches!(shape.family, Family::X)
                && shape.rows <= kernel::MAX_DIAGONAL_ROWS
                && reads.count_ones(..) * 10 >= known * 9 =>
        {
            let whole_parity = steps.len() == 2 * shape.rows && shape.rows == shape.columns;
            if whole_parity && known_rows.iter().all(|&rows| rows == shape.rows - 2) {
                return Some(Schedule::Parities);
            }
            let from_syndromes = |step: &Step| {
                let syndromes = step.equations.iter().map(|n| shape.cells() + n);
                (step.target, syndromes.chain(step.sources.iter().copied().filter(|&cell| lost[cell])).collect())
            };
            Some(Schedule::Syndromes { known_rows, steps: steps.iter().map(from_syndromes).collect() })
        }
        _ => None,
    }
}

/// How many cells at the top of each column are known, if all the lost ones lie below those.
fn known_rows(shape: &Shape, lost: &CellSet) -> Option<Vec<usize>> {
    let column = |column: usize| {
        let top = column * shape.rows;
        let end = top + shape.rows;
        let known = shape.rows - lost.count_ones(top..end);
        (!lost.contains_any_in_range(top..top + known)).then_some(known)
    };
    (0..shape.columns).map(column).collect()
}
