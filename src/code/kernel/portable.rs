//! The kernel for every other processor. The compiler turns its pairs of words into NEON or SSE2.

use std::ops::BitXor;
use std::ptr::{read_unaligned, write_unaligned};

use super::BoundSchedule;
use super::loops::{self, Vector};

/// # Safety
/// As for `dispatch`.
pub(super) unsafe fn run(bound: BoundSchedule<'_>) {
    // SAFETY: the caller's promise.
    unsafe { loops::run::<[u64; 2]>(bound) }
}

#[inline(always)]
fn xor(a: [u64; 2], b: [u64; 2]) -> [u64; 2] {
    [a[0] ^ b[0], a[1] ^ b[1]]
}

loops::vector!([u64; 2], Default::default, read_unaligned, write_unaligned, xor);
// Single bytes finish a cell whose length is no multiple of the vector's.
loops::vector!(u8, Default::default, read_unaligned, write_unaligned, BitXor::bitxor);
