//! A simulated file: what is durable, what is only in the cache, and what a power cut makes of the two.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::{Arc, LazyLock};

use fastrand::Rng;

use crate::disk::{BLOCK_BYTES, Route};

const BLOCK: u64 = BLOCK_BYTES as u64;
const SECTOR_BYTES: usize = 512;

type Block = Arc<[u8; BLOCK_BYTES]>;

static ZEROS: LazyLock<Block> = LazyLock::new(|| Arc::new([0; BLOCK_BYTES]));

#[derive(Clone)]
enum Change {
    Write(u64, Block),
    Free(Range<u64>),
    Len(u64),
}

#[derive(Clone, Default)]
struct Image {
    len: u64,
    /// The blocks that take space. Some may lie past the end.
    blocks: BTreeMap<u64, Block>,
}

impl Image {
    fn apply(&mut self, change: Change) {
        match change {
            Change::Write(number, block) => drop(self.blocks.insert(number, block)),
            Change::Free(numbers) => self.blocks.extract_if(numbers, |_, _| true).for_each(drop),
            Change::Len(len) => self.len = len,
        }
    }

    fn block(&self, number: u64) -> &Block {
        self.blocks.get(&number).unwrap_or(&ZEROS)
    }
}

#[derive(Clone, Default)]
pub(super) struct SimFile {
    durable: Image,
    unsynced: Vec<Change>,
    /// `durable` with all of `unsynced`.
    current: Image,
    /// What the cache still shows after a failed sync, though the disk never got it.
    ghosts: BTreeMap<u64, Block>,
}

/// Cuts a byte range into blocks: the number, the bytes in it, and the same bytes in the range.
fn by_block(offset: u64, len: usize) -> impl Iterator<Item = (u64, Range<usize>, Range<usize>)> {
    let end = offset + len as u64;
    (offset / BLOCK..end.div_ceil(BLOCK)).filter(move |_| len > 0).map(move |number| {
        let from = offset.max(number * BLOCK);
        let to = end.min((number + 1) * BLOCK);
        (
            number,
            (from - number * BLOCK) as usize..(to - number * BLOCK) as usize,
            (from - offset) as usize..(to - offset) as usize,
        )
    })
}

impl SimFile {
    pub fn len(&self) -> u64 {
        self.current.len
    }

    pub fn allocated_bytes(&self) -> u64 {
        self.current.blocks.len() as u64 * BLOCK
    }

    /// The space that a write of this range would take.
    pub fn growth_bytes(&self, offset: u64, len: u64) -> u64 {
        let numbers = offset / BLOCK..(offset + len).div_ceil(BLOCK);
        (numbers.end - numbers.start - self.current.blocks.range(numbers).count() as u64) * BLOCK
    }

    fn change(&mut self, change: Change) {
        self.current.apply(change.clone());
        self.unsynced.push(change);
    }

    pub fn read(&self, out: &mut [u8], offset: u64, route: Route) -> usize {
        let len = out.len().min(self.len().saturating_sub(offset) as usize);
        for (number, in_block, in_range) in by_block(offset, len) {
            let ghost = if route == Route::Cached { self.ghosts.get(&number) } else { None };
            out[in_range].copy_from_slice(&ghost.unwrap_or(self.current.block(number))[in_block]);
        }
        len
    }

    pub fn write(&mut self, bytes: &[u8], offset: u64) {
        for (number, in_block, in_range) in by_block(offset, bytes.len()) {
            let mut block = self.ghosts.remove(&number).unwrap_or_else(|| self.current.block(number).clone());
            Arc::make_mut(&mut block)[in_block].copy_from_slice(&bytes[in_range]);
            self.change(Change::Write(number, block));
        }
        self.grow(offset + bytes.len() as u64);
    }

    pub fn grow(&mut self, len: u64) {
        if len > self.len() {
            self.change(Change::Len(len));
        }
    }

    pub fn set_len(&mut self, len: u64) {
        if len <= self.len() {
            self.change(Change::Free(len.div_ceil(BLOCK)..u64::MAX));
        }
        self.change(Change::Len(len));
    }

    pub fn preallocate(&mut self, offset: u64, len: u64) {
        for (number, ..) in by_block(offset, len as usize) {
            if !self.current.blocks.contains_key(&number) {
                self.change(Change::Write(number, ZEROS.clone()));
            }
        }
    }

    pub fn punch(&mut self, offset: u64, len: u64) {
        assert!((offset | len).is_multiple_of(BLOCK), "holes are whole blocks");
        let numbers = offset / BLOCK..(offset + len) / BLOCK;
        self.ghosts.retain(|number, _| !numbers.contains(number));
        self.change(Change::Free(numbers));
    }

    pub fn sync(&mut self) {
        std::mem::take(&mut self.unsynced).into_iter().for_each(|change| self.durable.apply(change));
    }

    /// As on Linux, the cached blocks are marked clean, and a second sync succeeds without writing them.
    pub fn fail_sync(&mut self, rng: &mut Rng) {
        let written = self
            .unsynced
            .iter()
            .filter_map(|change| if let Change::Write(number, _) = change { Some(*number) } else { None });
        let mut ghosts = std::mem::take(&mut self.ghosts);
        ghosts.extend(written.map(|number| (number, self.current.block(number).clone())));
        self.lose_power(rng, 0.5);
        self.ghosts = ghosts;
    }

    /// Drops, tears and reorders what was not synced. Two writes of one block keep their order.
    pub fn lose_power(&mut self, rng: &mut Rng, survival: f64) {
        self.ghosts.clear();
        if self.unsynced.is_empty() {
            return;
        }
        for mut change in std::mem::take(&mut self.unsynced) {
            if let Change::Write(number, block) = &mut change
                && rng.u8(..8) == 0
            {
                let sectors =
                    Arc::make_mut(block).chunks_mut(SECTOR_BYTES).zip(self.durable.block(*number).chunks(SECTOR_BYTES));
                sectors.filter(|_| rng.bool()).for_each(|(new, old)| new.copy_from_slice(old));
            }
            if rng.f64() < survival {
                self.durable.apply(change);
            }
        }
        // No filesystem shows what lay past the end once the file grows again.
        let end = self.durable.len.div_ceil(BLOCK);
        self.durable.blocks.range_mut(end..).for_each(|(_, block)| *block = ZEROS.clone());
        self.current = self.durable.clone();
    }

    pub fn corrupt(&mut self, offset: u64, pattern: &[u8]) {
        for image in [&mut self.durable, &mut self.current] {
            for (number, in_block, in_range) in by_block(offset, pattern.len()) {
                let Some(block) = image.blocks.get_mut(&number) else { continue };
                Arc::make_mut(block)[in_block]
                    .iter_mut()
                    .zip(&pattern[in_range])
                    .for_each(|(byte, flip)| *byte ^= flip);
            }
        }
    }
}
