//! What a disk holds, and how much of that it could still lose.

use std::collections::VecDeque;
use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::path::Path;

/// The physical sector, which is written whole or not at all.
const SECTOR: u64 = 4096;
/// Beyond this the oldest writes have reached the platter, flushed or not.
const CAPACITY: usize = 64 << 20;
/// The shares of the unflushed writes that a cut drops, and tears. One missing write among many finds other faults
/// than the loss of them all does.
const FATES: [(f64, f64); 3] = [(1.0, 0.0), (0.35, 0.35), (0.05, 0.05)];

/// The image always has the newest bytes. A cut takes writes back.
pub struct Cache {
    image: File,
    pub size: u64,
    is_volatile: bool,
    unflushed: VecDeque<Overwritten>,
    unflushed_bytes: usize,
}

struct Overwritten {
    offset: u64,
    bytes: Vec<u8>,
}

impl Cache {
    pub fn open(path: &Path, is_volatile: bool) -> io::Result<Self> {
        let image = File::options().read(true).write(true).open(path)?;
        Ok(Self { size: image.metadata()?.len(), image, is_volatile, unflushed: VecDeque::new(), unflushed_bytes: 0 })
    }

    pub fn read(&self, offset: u64, len: u64) -> io::Result<Vec<u8>> {
        let mut bytes = vec![0; len.min(self.size.saturating_sub(offset)) as usize];
        self.image.read_exact_at(&mut bytes, offset)?;
        Ok(bytes)
    }

    pub fn write(&mut self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        if self.is_volatile {
            let old = self.read(offset, bytes.len() as u64)?;
            self.unflushed_bytes += old.len();
            self.unflushed.push_back(Overwritten { offset, bytes: old });
            while self.unflushed_bytes > CAPACITY
                && let Some(oldest) = self.unflushed.pop_front()
            {
                self.unflushed_bytes -= oldest.bytes.len();
            }
        }
        self.image.write_all_at(bytes, offset)
    }

    pub fn flush(&mut self) {
        self.unflushed.clear();
        self.unflushed_bytes = 0;
    }

    /// Leaves each sector as it was at some moment since the last flush, whatever its neighbours do. Returns the
    /// number of writes that were dropped or torn.
    pub fn lose(&mut self, random: &mut fastrand::Rng, drops_all: bool) -> io::Result<usize> {
        let (drops, tears) = FATES[if drops_all { 0 } else { random.usize(..FATES.len()) }];
        let mut harmed = 0;
        for old in self.unflushed.iter().rev() {
            let fate = random.f64();
            if fate >= drops + tears {
                continue;
            }
            harmed += 1;
            let (mut offset, mut rest) = (old.offset, old.bytes.as_slice());
            while !rest.is_empty() {
                let (sector, after) = rest.split_at(rest.len().min((SECTOR - offset % SECTOR) as usize));
                if fate < drops || random.bool() {
                    self.image.write_all_at(sector, offset)?;
                }
                (offset, rest) = (offset + sector.len() as u64, after);
            }
        }
        self.flush();
        Ok(harmed)
    }
}
