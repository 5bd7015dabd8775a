//! Block-aligned buffers, cut from huge pages and recycled.
//!
//! Fresh memory costs more than the XORs that fill it, and direct I/O on scattered memory runs at half speed.

use std::ops::{Deref, DerefMut};
use std::ptr::NonNull;

use parking_lot::Mutex;

use super::BLOCK_BYTES;

const HUGE_PAGE_BYTES: usize = 2 << 20;
const UNIT_BYTES: usize = HUGE_PAGE_BYTES / u128::BITS as usize;
/// Enough for one batch of a stream to reuse the memory of the last.
const MAX_EMPTY_SLABS: usize = 56;
const IDLE_EMPTY_SLABS: usize = 4;

/// Zeroed memory that starts on a huge page.
struct Mapping {
    base: NonNull<u8>,
    len: usize,
}

// SAFETY: it owns its memory, which no thread has a special claim to.
unsafe impl Send for Mapping {}

impl Mapping {
    fn new(bytes: usize) -> Mapping {
        let len = bytes + HUGE_PAGE_BYTES;
        let access = libc::PROT_READ | libc::PROT_WRITE;
        // SAFETY: a new anonymous mapping touches nothing that exists.
        let base =
            unsafe { libc::mmap(std::ptr::null_mut(), len, access, libc::MAP_PRIVATE | libc::MAP_ANONYMOUS, -1, 0) };
        assert!(base != libc::MAP_FAILED, "out of memory");
        let base = NonNull::new(base.cast()).expect("out of memory");
        let mapping = Mapping { base, len };
        // SAFETY: the range lies inside the mapping, and this is only advice.
        unsafe { libc::madvise(mapping.at(0).as_ptr().cast(), bytes, libc::MADV_HUGEPAGE) };
        mapping
    }

    fn at(&self, offset: usize) -> NonNull<u8> {
        self.base.map_addr(|base| base.saturating_add(base.get().wrapping_neg() % HUGE_PAGE_BYTES + offset))
    }
}

impl Drop for Mapping {
    fn drop(&mut self) {
        // SAFETY: it is dropped only when no buffer lies in it.
        unsafe { libc::munmap(self.base.as_ptr().cast(), self.len) };
    }
}

/// One huge page, with a bit for each unit that is free.
struct Slab {
    mapping: Mapping,
    free: u128,
}

/// Guards the list of slabs, and which of their units are free. No other lock is taken under it.
static SLABS: Mutex<Vec<Slab>> = Mutex::new(Vec::new());

/// The lowest `count` neighbouring bits of `free`.
fn find_run(free: u128, count: u32) -> Option<u128> {
    // Each bit of `starts` begins a run of `covered` free bits.
    let mut starts = free;
    let mut covered = 1;
    while covered < count && starts != 0 {
        let step = covered.min(count - covered);
        starts &= starts >> step;
        covered += step;
    }
    (starts != 0).then(|| u128::MAX >> (u128::BITS - count) << starts.trailing_zeros())
}

enum Origin {
    Units(u128),
    Own(#[expect(dead_code, reason = "it is held to be dropped")] Mapping),
}

pub struct Buffer {
    start: NonNull<u8>,
    len: usize,
    origin: Origin,
}

// SAFETY: a buffer is the only way to its bytes, as a `Vec` is.
unsafe impl Send for Buffer {}
// SAFETY: likewise.
unsafe impl Sync for Buffer {}

impl Buffer {
    /// A buffer that may hold anything. Whatever is read from it must be written first.
    pub fn dirty(len: usize) -> Buffer {
        if len > HUGE_PAGE_BYTES {
            let mapping = Mapping::new(len);
            return Buffer { start: mapping.at(0), len, origin: Origin::Own(mapping) };
        }
        let count = len.div_ceil(UNIT_BYTES).max(1) as u32;
        let mut slabs = SLABS.lock();
        loop {
            if let Some((units, slab)) = slabs.iter_mut().find_map(|slab| Some((find_run(slab.free, count)?, slab))) {
                slab.free &= !units;
                let start = slab.mapping.at(units.trailing_zeros() as usize * UNIT_BYTES);
                return Buffer { start, len, origin: Origin::Units(units) };
            }
            slabs.push(Slab { mapping: Mapping::new(HUGE_PAGE_BYTES), free: u128::MAX });
        }
    }

    /// The memory that each of many buffers of this length takes, since no buffer spans two huge pages.
    pub fn footprint_bytes(len: usize) -> usize {
        let rounded = len.max(1).next_multiple_of(UNIT_BYTES);
        HUGE_PAGE_BYTES.checked_div(HUGE_PAGE_BYTES / rounded).unwrap_or(rounded)
    }

    /// The huge pages that hold any buffer, in the whole process.
    pub fn occupied_bytes() -> u64 {
        (SLABS.lock().iter().filter(|slab| slab.free != u128::MAX).count() * HUGE_PAGE_BYTES) as u64
    }

    /// Gives back most of the memory that is kept for recycling.
    pub fn release_spare() {
        let mut kept = 0;
        let is_spare = |slab: &mut Slab| {
            kept += usize::from(slab.free == u128::MAX);
            slab.free == u128::MAX && kept > IDLE_EMPTY_SLABS
        };
        let spare: Vec<Slab> = SLABS.lock().extract_if(.., is_spare).collect();
        drop(spare);
    }

    pub fn zeroed(len: usize) -> Buffer {
        let mut buffer = Buffer::dirty(len);
        buffer.fill(0);
        buffer
    }

    /// `bytes`, and zeros up to a whole number of blocks.
    pub fn padded(bytes: &[u8]) -> Buffer {
        let mut buffer = Buffer::dirty(bytes.len().next_multiple_of(BLOCK_BYTES));
        buffer[..bytes.len()].copy_from_slice(bytes);
        buffer[bytes.len()..].fill(0);
        buffer
    }
}

impl Drop for Buffer {
    fn drop(&mut self) {
        let Origin::Units(units) = self.origin else { return };
        let offset = units.trailing_zeros() as usize * UNIT_BYTES;
        let mut slabs = SLABS.lock();
        let Some(at) = slabs.iter().position(|slab| slab.mapping.at(offset) == self.start) else { return };
        slabs[at].free |= units;
        let is_empty = |slab: &&Slab| slab.free == u128::MAX;
        if is_empty(&&slabs[at]) && slabs.iter().filter(is_empty).count() > MAX_EMPTY_SLABS {
            slabs.remove(at);
        }
    }
}

impl Deref for Buffer {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        // SAFETY: the bytes are mapped, initialised, and this buffer's alone until it is dropped.
        unsafe { std::slice::from_raw_parts(self.start.as_ptr(), self.len) }
    }
}

impl DerefMut for Buffer {
    fn deref_mut(&mut self) -> &mut [u8] {
        // SAFETY: as in `deref`.
        unsafe { std::slice::from_raw_parts_mut(self.start.as_ptr(), self.len) }
    }
}

impl AsRef<[u8]> for Buffer {
    fn as_ref(&self) -> &[u8] {
        self
    }
}

impl AsMut<[u8]> for Buffer {
    fn as_mut(&mut self) -> &mut [u8] {
        self
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_footprint_includes_what_is_left_of_a_huge_page() {
        let lengths = [0, 256 << 10, (256 << 10) + 1, 700 << 10, 1 << 20, 3 << 20];
        let expected = [UNIT_BYTES, 256 << 10, HUGE_PAGE_BYTES / 7, 1 << 20, 1 << 20, 3 << 20];
        assert_eq!(lengths.map(Buffer::footprint_bytes), expected);
    }

    #[test]
    fn live_buffers_are_aligned_and_never_overlap() {
        let mut rng = fastrand::Rng::with_seed(1);
        let mut live = Vec::<(u8, Buffer)>::new();
        for n in 0..2000 {
            let len = [0, rng.usize(..40_000), rng.usize(..3 << 20), HUGE_PAGE_BYTES][rng.usize(..4)];
            let mut buffer = Buffer::dirty(len);
            assert!(buffer.len() == len && buffer.as_ptr().addr().is_multiple_of(BLOCK_BYTES));
            buffer.fill(n as u8);
            live.push((n as u8, buffer));
            if live.len() > 40 {
                let (mark, buffer) = live.swap_remove(rng.usize(..40));
                assert!(buffer.iter().step_by(BLOCK_BYTES).all(|&byte| byte == mark));
            }
        }
    }
}
