//! Runs schedules of XORs with the widest vectors that the processor has.
//!
//! The loops are written once, in `loops`, over a `Vector`. Each instruction set has a file that supplies
//! the vector, and compiles the loops for it.

#[cfg(target_arch = "x86_64")]
mod avx2;
#[cfg(target_arch = "x86_64")]
mod avx512;
mod loops;
mod portable;

use std::cell::Cell;
use std::sync::LazyLock;

use super::Array;

/// The tallest X-Code whose 2p syndromes fit in the registers of AVX-512.
pub(super) const MAX_DIAGONAL_ROWS: usize = 13;

/// A target cell, and the cells whose XOR it becomes.
type Step = (usize, Vec<usize>);

pub(super) enum Schedule {
    /// One step after another, for any code.
    Chains(Vec<Step>),
    /// Encodes an X-Code of prime width, loading each data vector once.
    Parities,
    /// Sums the diagonals of an X-Code over the top `known_rows` of each column, loading each vector once,
    /// and then runs `steps`, in which the numbers past the last cell are those sums.
    Syndromes { known_rows: Vec<usize>, steps: Vec<Step> },
}

/// A schedule with the addresses that it works on.
struct BoundSchedule<'a> {
    schedule: &'a Schedule,
    cells: Vec<*mut u8>,
    rows: usize,
    cell_bytes: usize,
}

/// An instruction set.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kernel {
    #[cfg(target_arch = "x86_64")]
    Avx512,
    #[cfg(target_arch = "x86_64")]
    Avx2,
    Portable,
}

thread_local! {
    static CURRENT: Cell<Kernel> = Cell::new(Kernel::available()[0]);
    static IN_ONE_PASS: Cell<bool> = Cell::new(!is_amd());
}

/// One pass loads each byte once, but from dozens of streams that share cache sets. Zen runs that at little
/// more than half the speed of chain by chain. Scratch buffers and non-temporal stores are slower there too.
fn is_amd() -> bool {
    #[cfg(target_arch = "x86_64")]
    return std::arch::x86_64::__cpuid(0).ebx.to_le_bytes() == *b"Auth";
    #[cfg(not(target_arch = "x86_64"))]
    false
}

/// The size of a core's second-level cache, or a small one where that is unknown.
fn second_cache_bytes() -> usize {
    static BYTES: LazyLock<usize> = LazyLock::new(|| {
        #[cfg(target_arch = "x86_64")]
        return (std::arch::x86_64::__cpuid(0x8000_0006).ecx as usize >> 16 << 10).clamp(256 << 10, 2 << 20);
        #[cfg(not(target_arch = "x86_64"))]
        return 256 << 10;
    });
    *BYTES
}

/// Whether an X-Code is better run in one pass over the array than chain by chain.
pub(super) fn prefers_one_pass() -> bool {
    IN_ONE_PASS.get()
}

impl Kernel {
    /// The kernels that this processor runs, fastest first.
    pub fn available() -> Vec<Kernel> {
        let kernels = [
            #[cfg(target_arch = "x86_64")]
            (Kernel::Avx512, is_x86_feature_detected!("avx512f")),
            #[cfg(target_arch = "x86_64")]
            (Kernel::Avx2, is_x86_feature_detected!("avx2")),
            (Kernel::Portable, true),
        ];
        kernels.into_iter().filter(|(_, runs)| *runs).map(|(kernel, _)| kernel).collect()
    }

    pub fn current() -> Kernel {
        CURRENT.get()
    }

    /// Makes this thread use this kernel, in one pass or chain by chain.
    #[cfg(feature = "internals")]
    pub fn select(self, in_one_pass: bool) {
        IN_ONE_PASS.set(in_one_pass);
        assert!(Kernel::available().contains(&self), "this processor cannot run {self:?}");
        CURRENT.set(self);
    }

    /// As in the JSON of `status`.
    pub fn name(self) -> &'static str {
        match self {
            #[cfg(target_arch = "x86_64")]
            Kernel::Avx512 => "avx512",
            #[cfg(target_arch = "x86_64")]
            Kernel::Avx2 => "avx2",
            Kernel::Portable => "portable",
        }
    }
}

/// Runs a schedule that was planned for the code that `array` was checked against.
pub(super) fn run(schedule: &Schedule, array: &mut Array<'_>) {
    let bound = BoundSchedule { schedule, cells: array.pointers(), rows: array.rows(), cell_bytes: array.cell_bytes() };
    // SAFETY: the pointers are the cells of `array`, which is borrowed mutably.
    unsafe { dispatch(bound) }
}

/// Sets `out` to the XOR of `cells`.
pub(super) fn sum(array: &mut Array<'_>, cells: &[usize], out: &mut [u8]) {
    assert_eq!(out.len(), array.cell_bytes());
    let mut pointers: Vec<*mut u8> = cells.iter().map(|&cell| array.cell(cell).as_ptr().cast_mut()).collect();
    pointers.push(out.as_mut_ptr());
    let schedule = Schedule::Chains(vec![(cells.len(), (0..cells.len()).collect())]);
    // SAFETY: every pointer leads to one cell's worth of bytes, and only `out` is written.
    unsafe { dispatch(BoundSchedule { schedule: &schedule, cells: pointers, rows: 1, cell_bytes: out.len() }) }
}

/// # Safety
/// Every pointer of `bound` is valid for `cell_bytes`. For the X-Code schedules, the `rows` cells of a
/// column are contiguous.
unsafe fn dispatch(bound: BoundSchedule<'_>) {
    // SAFETY: `CURRENT` only ever holds a kernel that was detected; the rest is the caller's promise.
    unsafe {
        match Kernel::current() {
            #[cfg(target_arch = "x86_64")]
            Kernel::Avx512 => avx512::run(bound),
            #[cfg(target_arch = "x86_64")]
            Kernel::Avx2 => avx2::run(bound),
            Kernel::Portable => portable::run(bound),
        }
    }
}
