//! The kernel for AVX-512.

use std::arch::x86_64::{__m512i, _mm512_loadu_si512, _mm512_setzero_si512, _mm512_storeu_si512, _mm512_xor_si512};

use super::BoundSchedule;
use super::loops::{self, Vector};

/// # Safety
/// As for `dispatch`, on a processor with AVX-512.
#[target_feature(enable = "avx512f")]
pub(super) unsafe fn run(bound: BoundSchedule<'_>) {
    // SAFETY: the caller's promise.
    unsafe { loops::run::<__m512i>(bound) }
}

loops::vector!(__m512i, _mm512_setzero_si512, _mm512_loadu_si512, _mm512_storeu_si512, _mm512_xor_si512);
