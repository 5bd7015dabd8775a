//! Copies bytes that will not be needed for a while.
//!
//! An ordinary store first reads the line that it changes. These stores go straight to memory, which takes half the time
//! and leaves the processor's caches to other work.

/// Like `to.copy_from_slice(from)`.
pub fn copy_cold(to: &mut [u8], from: &[u8]) {
    assert_eq!(to.len(), from.len());
    #[cfg(target_arch = "x86_64")]
    if is_x86_feature_detected!("avx") {
        // SAFETY: the processor has AVX, and the lengths are equal.
        return unsafe { copy_with_avx(to, from) };
    }
    to.copy_from_slice(from);
}

/// # Safety
/// The processor has AVX, and the two are equally long.
#[cfg(target_arch = "x86_64")]
#[target_feature(enable = "avx")]
unsafe fn copy_with_avx(to: &mut [u8], from: &[u8]) {
    use std::arch::x86_64::{__m256i, _mm_sfence, _mm256_loadu_si256, _mm256_stream_si256};

    const VECTOR_BYTES: usize = size_of::<__m256i>();
    let mut at = (to.as_ptr().addr().wrapping_neg() % VECTOR_BYTES).min(to.len());
    to[..at].copy_from_slice(&from[..at]);
    let end = to.len() - (to.len() - at) % VECTOR_BYTES;
    to[end..].copy_from_slice(&from[end..]);
    let target = to.as_mut_ptr();
    while at < end {
        // SAFETY: both have a vector's bytes at `at`, the target's are aligned, and nothing reads them before the fence.
        unsafe { _mm256_stream_si256(target.add(at).cast(), _mm256_loadu_si256(from.as_ptr().add(at).cast())) };
        at += VECTOR_BYTES;
    }
    _mm_sfence();
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_length_is_copied_at_every_alignment_and_nothing_beside_it() {
        let source: Vec<u8> = (1..=255).collect();
        for start in 0..40 {
            for len in 0..200 {
                let from = &source[start / 3..][..len];
                let mut copy = [0; 256];
                let mut expected = copy;
                copy_cold(&mut copy[start..][..len], from);
                expected[start..][..len].copy_from_slice(from);
                assert_eq!(copy, expected);
            }
        }
    }
}
