//! The kernel for AVX2.

use std::arch::x86_64::{__m256i, _mm256_loadu_si256, _mm256_setzero_si256, _mm256_storeu_si256, _mm256_xor_si256};

use super::BoundSchedule;
use super::loops::{self, Vector};

/// # Safety
/// As for `dispatch`, on a processor with AVX2.
#[target_feature(enable = "avx2")]
pub(super) unsafe fn run(bound: BoundSchedule<'_>) {
    // SAFETY: the caller's promise.
    unsafe { loops::run::<__m256i>(bound) }
}

loops::vector!(__m256i, _mm256_setzero_si256, _mm256_loadu_si256, _mm256_storeu_si256, _mm256_xor_si256);
