//! The XOR loops, for any vector type. Everything here is inlined into a function that has the vector's
//! instruction set enabled.
//!
//! # Safety
//! Every function here needs a processor that runs `V`, and pointers that are valid for the bytes named.

use std::mem::MaybeUninit;
use std::ops::Range;

use super::{BoundSchedule, MAX_DIAGONAL_ROWS, Schedule, Step};

/// How many vectors of a cell are summed at once.
const BLOCK_VECTORS: usize = 8;
/// Each chain runs at least this far before the next, which is long enough for the processor to prefetch.
const LEAST_CHAIN_BYTES: usize = 4096;

pub(super) trait Vector: Copy {
    unsafe fn zero() -> Self;
    unsafe fn load(from: *const u8) -> Self;
    unsafe fn store(self, to: *mut u8);
    unsafe fn xor(self, other: Self) -> Self;
}

macro_rules! vector {
    ($type:ty, $zero:path, $load:path, $store:path, $xor:path) => {
        #[allow(unsafe_op_in_unsafe_fn, reason = "each method is one operation with the same contract")]
        impl Vector for $type {
            #[inline(always)]
            unsafe fn zero() -> Self {
                $zero()
            }
            #[inline(always)]
            unsafe fn load(from: *const u8) -> Self {
                $load(from.cast())
            }
            #[inline(always)]
            unsafe fn store(self, to: *mut u8) {
                $store(to.cast(), self)
            }
            #[inline(always)]
            unsafe fn xor(self, other: Self) -> Self {
                $xor(self, other)
            }
        }
    };
}
pub(super) use vector;

/// A `for` loop that is certain to be unrolled, so that arrays indexed by it stay in registers.
macro_rules! unrolled {
    ($n:ident < $end:expr => $body:block) => {
        unrolled!($n, $end, $body, 0 1 2 3 4 5 6 7 8 9 10 11 12)
    };
    ($n:ident, $end:expr, $body:block, $($value:literal)*) => {
        $(if const { $value < $end } {
            let $n: usize = std::convert::identity($value);
            $body
        })*
    };
}

#[inline(always)]
pub(super) unsafe fn run<V: Vector>(mut bound: BoundSchedule<'_>) {
    let whole_bytes = bound.cell_bytes - bound.cell_bytes % (BLOCK_VECTORS * size_of::<V>());
    // SAFETY: both ranges lie inside a cell, and are whole numbers of their blocks.
    unsafe {
        run_range::<V, BLOCK_VECTORS>(&mut bound, 0, whole_bytes);
        if whole_bytes < bound.cell_bytes {
            finish(&mut bound, whole_bytes);
        }
    }
}

#[inline(never)]
unsafe fn finish(bound: &mut BoundSchedule<'_>, start: usize) {
    // SAFETY: the caller's promise.
    unsafe { run_range::<u8, 1>(bound, start, bound.cell_bytes) }
}

#[inline(always)]
unsafe fn run_range<V: Vector, const N: usize>(bound: &mut BoundSchedule<'_>, start: usize, end: usize) {
    // SAFETY: the caller's promise.
    unsafe {
        match (bound.schedule, bound.rows) {
            (Schedule::Chains(steps), _) => {
                // Most cells are in two chains, and should still be in the cache for the second.
                let fitting_bytes = super::second_cache_bytes() / bound.cells.len().max(1);
                let chain_bytes = fitting_bytes.max(LEAST_CHAIN_BYTES) / LEAST_CHAIN_BYTES * LEAST_CHAIN_BYTES;
                for chunk in (start..end).step_by(chain_bytes) {
                    for step in steps {
                        run_chain::<V, N>(step, &bound.cells, chunk..end.min(chunk + chain_bytes));
                    }
                }
            }
            (_, 3) => diagonals::<V, N, 3>(bound, start, end),
            (_, 5) => diagonals::<V, N, 5>(bound, start, end),
            (_, 7) => diagonals::<V, N, 7>(bound, start, end),
            (_, 11) => diagonals::<V, N, 11>(bound, start, end),
            (_, MAX_DIAGONAL_ROWS) => diagonals::<V, N, MAX_DIAGONAL_ROWS>(bound, start, end),
            (_, rows) => unreachable!("no X-Code schedule is planned for {rows} rows"),
        }
    }
}

/// Runs one step on `range` of each cell.
#[inline(always)]
unsafe fn run_chain<V: Vector, const N: usize>(step: &Step, cells: &[*mut u8], range: Range<usize>) {
    macro_rules! by_length {
        ($($sources:literal)*) => {
            match step.1.len() {
                $($sources => run_short_chain::<V, $sources>(step, cells, range),)*
                _ => {
                    for at in range.step_by(N * size_of::<V>()) {
                        run_steps::<V, N>(std::slice::from_ref(step), cells, at);
                    }
                }
            }
        };
    }
    // SAFETY: the caller's promise.
    unsafe { by_length!(2 3 4 5 6 7 8 9 10 11) }
}

/// With its pointers in registers, each source has a load instruction of its own. The processor prefetches by
/// instruction, so this is nearly twice as fast as a loop over the sources.
#[inline(always)]
unsafe fn run_short_chain<V: Vector, const SOURCES: usize>(
    (target, sources): &Step,
    cells: &[*mut u8],
    range: Range<usize>,
) {
    let from: [*mut u8; SOURCES] = std::array::from_fn(|n| cells[sources[n]]);
    let to = cells[*target];
    let mut at = range.start;
    while at < range.end {
        // SAFETY: the caller's promise.
        unsafe {
            let mut sum = V::zero();
            unrolled!(n < SOURCES => { sum = sum.xor(V::load(from[n].add(at))); });
            sum.store(to.add(at));
        }
        at += size_of::<V>();
    }
}

/// Runs `steps` on `N` vectors at offset `at` of each cell.
#[inline(always)]
unsafe fn run_steps<V: Vector, const N: usize>(steps: &[Step], cells: &[*mut u8], at: usize) {
    for (target, sources) in steps {
        // SAFETY: the caller's promise.
        unsafe {
            let mut sums = [V::zero(); N];
            for &source in sources {
                let from = cells[source].wrapping_add(at);
                unrolled!(n < N => { sums[n] = sums[n].xor(V::load(from.add(n * size_of::<V>()))); });
            }
            let to = cells[*target].add(at);
            unrolled!(n < N => { sums[n].store(to.add(n * size_of::<V>())); });
        }
    }
}

#[inline(always)]
unsafe fn diagonals<V: Vector, const N: usize, const P: usize>(
    bound: &mut BoundSchedule<'_>,
    start: usize,
    end: usize,
) {
    let cells = bound.cells.len();
    let stride = bound.cell_bytes;
    let mut tops = [std::ptr::null_mut(); P];
    tops.iter_mut().zip(bound.cells.iter().step_by(P)).for_each(|(top, cell)| *top = *cell);
    let Schedule::Syndromes { known_rows, steps } = bound.schedule else {
        assert_eq!(cells, P * P);
        for at in (start..end).step_by(size_of::<V>()) {
            // SAFETY: there are P columns of P cells.
            unsafe {
                let [rising, falling] = sum_diagonals::<V, P>(&tops, &[P - 2; P], stride, at);
                unrolled!(column < P => {
                    rising[column].store(tops[column].add((P - 2) * stride + at));
                    falling[column].store(tops[column].add((P - 1) * stride + at));
                });
            }
        }
        return;
    };

    assert_eq!(cells, known_rows.len() * P);
    let mut known = [0; P];
    known[..known_rows.len()].copy_from_slice(known_rows);
    let mut scratch = MaybeUninit::<[[[V; N]; P]; 2]>::uninit();
    let scratch = scratch.as_mut_ptr().cast::<u8>();
    let block_bytes = N * size_of::<V>();
    bound.cells.resize(cells + 2 * P, scratch);
    for block in (start..end).step_by(block_bytes) {
        // `run_steps` adds the block's offset to every pointer, and the scratch holds this block alone.
        for (n, pointer) in bound.cells[cells..].iter_mut().enumerate() {
            *pointer = scratch.wrapping_add(n * block_bytes).wrapping_sub(block);
        }
        // SAFETY: absent columns have no known rows, and the scratch is filled before the steps read it.
        unsafe {
            for within in (0..block_bytes).step_by(size_of::<V>()) {
                let [rising, falling] = sum_diagonals::<V, P>(&tops, &known, stride, block + within);
                unrolled!(n < P => {
                    rising[n].store(scratch.add(n * block_bytes + within));
                    falling[n].store(scratch.add((P + n) * block_bytes + within));
                });
            }
            run_steps::<V, N>(steps, &bound.cells, block);
        }
    }
    bound.cells.truncate(cells);
}

/// The XOR along each of the 2P equations, over the known cells, of one vector at offset `at`.
#[inline(always)]
unsafe fn sum_diagonals<V: Vector, const P: usize>(
    tops: &[*mut u8; P],
    known_rows: &[usize; P],
    stride: usize,
    at: usize,
) -> [[V; P]; 2] {
    // SAFETY: only the known rows of a column are loaded.
    unsafe {
        let mut rising = [V::zero(); P];
        let mut falling = [V::zero(); P];
        unrolled!(column < P => {
            'column: {
                let mut from = tops[column].wrapping_add(at);
                unrolled!(row < P => {
                    if row >= known_rows[column] {
                        break 'column;
                    }
                    let vector = V::load(from);
                    from = from.wrapping_add(stride);
                    let shift = if row < P - 2 { row + 2 } else { 0 };
                    if row != P - 1 {
                        rising[(column + P - shift) % P] = rising[(column + P - shift) % P].xor(vector);
                    }
                    if row != P - 2 {
                        falling[(column + shift) % P] = falling[(column + shift) % P].xor(vector);
                    }
                });
                let _ = from;
            }
        });
        [rising, falling]
    }
}
