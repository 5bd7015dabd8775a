//! Block-aligned buffers, recycled because fresh pages cost more than the XORs that fill them.

use std::collections::BTreeMap;
use std::ops::{Deref, DerefMut};

use parking_lot::Mutex;

use super::BLOCK_BYTES;

const MAX_SPARE_BYTES: usize = 32 << 20;

struct Spares {
    by_size: BTreeMap<usize, Vec<Vec<u8>>>,
    bytes: usize,
}

static SPARES: Mutex<Spares> = Mutex::new(Spares { by_size: BTreeMap::new(), bytes: 0 });

pub struct Buffer {
    memory: Vec<u8>,
    start: usize,
    len: usize,
}

impl Buffer {
    /// A buffer that may hold anything. Whatever is read from it must be written first.
    pub fn dirty(len: usize) -> Buffer {
        let step = (len.next_power_of_two() / 8).max(BLOCK_BYTES);
        let size = len.next_multiple_of(step) + BLOCK_BYTES;
        let spare = {
            let mut spares = SPARES.lock();
            spares.by_size.get_mut(&size).and_then(Vec::pop).inspect(|_| spares.bytes -= size)
        };
        let memory = spare.unwrap_or_else(|| vec![0; size]);
        Buffer { start: memory.as_ptr().align_offset(BLOCK_BYTES), memory, len }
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
        let memory = std::mem::take(&mut self.memory);
        let mut spares = SPARES.lock();
        // Other sizes make room, so that the spares follow the workload.
        while spares.bytes + memory.len() > MAX_SPARE_BYTES {
            let Some(size) = spares.by_size.keys().rev().copied().find(|&size| size != memory.len()) else { return };
            spares.bytes -= size * spares.by_size.remove(&size).map_or(0, |evicted| evicted.len());
        }
        spares.bytes += memory.len();
        spares.by_size.entry(memory.len()).or_default().push(memory);
    }
}

impl Deref for Buffer {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.memory[self.start..self.start + self.len]
    }
}

impl DerefMut for Buffer {
    fn deref_mut(&mut self) -> &mut [u8] {
        &mut self.memory[self.start..self.start + self.len]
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
