//! What kind of pool, files and faults a seed gets.

use fastrand::Rng;
use xcodefs::internals::codec::Algorithm;
use xcodefs::internals::disk::BLOCK_BYTES;
use xcodefs::internals::tuning::{Bug, Tuning};

use crate::rig::{Codecs, DRIVE_BYTES, small_tuning};

const KIB: u64 = 1 << 10;
const MIB: u64 = 1 << 20;
/// From this seed on, pools are compressed, encrypted, or both.
pub const FIRST_WITH_CODECS: u64 = 1_000_000;
const NARROW: usize = 6;
const POOLS: [(&str, usize); 16] = [
    ("xcode", 3),
    ("xcode", 4),
    ("xicode", 4),
    ("xcode", 5),
    ("xcode", 5),
    ("xicode", 5),
    ("xcode", 6),
    ("xcode", 7),
    ("xicode", 7),
    ("xcode:4", 6),
    ("scode:2,3", 5),
    ("lexicode", 5),
    ("lexicode", 7),
    ("hexacode", 6),
    ("rm:1,3", 8),
    ("xcode:3*parity:3", 9),
];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Load {
    /// A few files, which are changed again and again.
    FewFiles,
    /// Enough segments that every job takes many steps.
    ManySegments,
    TinyFiles,
    /// Many names, on a pool that is filled to the brim again and again.
    Full,
    /// The largest member has up to eight times the room of the smallest.
    Unequal,
}

#[derive(Clone, Debug)]
pub struct Shape {
    pub load: Load,
    pub code: &'static str,
    pub members: usize,
    pub most_members: usize,
    /// Those that are being replaced count too.
    pub most_drives: usize,
    pub tuning: Tuning,
    pub cannot_punch: bool,
    /// The files of a few bytes that the pool starts with.
    pub tiny_files: usize,
    /// What it starts with in larger files.
    pub filler_bytes: u64,
    /// How many segments, of one stripe each, it has before a job is followed.
    pub segments: usize,
    pub most_names: usize,
    pub steps: usize,
    /// Without them, whatever is found corrupt is the pool's own doing.
    pub has_silent_faults: bool,
    pub has_snapshots: bool,
    /// Whether members are taken offline, spares added and jobs cancelled.
    pub has_upkeep: bool,
    pub codecs: Codecs,
}

impl Shape {
    pub fn new(seed: u64, rng: &mut Rng, planted: Option<Bug>) -> Shape {
        let (code, members) = POOLS[seed as usize % POOLS.len()];
        let load = match rng.u8(..16) {
            0..6 => Load::FewFiles,
            6..11 => Load::ManySegments,
            11 => Load::TinyFiles,
            12..14 => Load::Full,
            _ => Load::Unequal,
        };
        let tuning = Tuning {
            planted,
            rebuild_fewest_reads: rng.bool(),
            cache_bytes: [32 * KIB, MIB][rng.usize(..2)],
            // Every operation is then atomic, unless the steps are made tiny.
            extents_in_step: if rng.u8(..4) == 0 { 2 } else { 1 << 20 },
            step_bytes: [KIB, 64 * KIB][rng.usize(..2)],
            ..small_tuning()
        };
        // Smaller cells leave padding in each column, which no real pool has and `df` does not count.
        // As in a real pool, half the reserve must hold the widest stripe.
        let reserve_bytes = if members > NARROW { 768 * KIB } else { 256 * KIB };
        let whole_blocks = Tuning {
            cell_bytes: BLOCK_BYTES,
            reserve_bytes,
            batch_bytes: 300 * KIB,
            dirty_bytes: 600 * KIB,
            ..tuning.clone()
        };
        let shape = Shape {
            load,
            code,
            members,
            most_members: 12,
            most_drives: 12,
            tuning,
            cannot_punch: rng.u8(..5) == 0,
            tiny_files: 0,
            filler_bytes: 0,
            segments: 0,
            most_names: 14,
            steps: 300,
            has_silent_faults: rng.bool(),
            has_snapshots: seed % 160 >= 80,
            has_upkeep: !seed.is_multiple_of(3),
            codecs: Codecs {
                cipher: (seed >= FIRST_WITH_CODECS && seed % 5 < 3).then(|| Algorithm::ALL[seed as usize / 5 % 2]),
                compresses: seed >= FIRST_WITH_CODECS && !seed.is_multiple_of(5),
            },
        };
        match load {
            Load::FewFiles => shape,
            Load::ManySegments => Shape {
                tuning: Tuning { segment_bytes: KIB, batch_bytes: 8 * KIB, ..shape.tuning },
                segments: rng.usize(100..160),
                most_names: 60,
                steps: 50,
                ..shape
            },
            Load::TinyFiles => Shape { tiny_files: rng.usize(1000..3000), most_names: 4000, steps: 100, ..shape },
            Load::Full => Shape {
                tuning: whole_blocks,
                most_members: members.max(NARROW),
                most_drives: members + 3,
                tiny_files: rng.usize(500..1500),
                most_names: 2000,
                steps: 80,
                ..shape
            },
            Load::Unequal => Shape {
                tuning: whole_blocks,
                most_members: members.max(NARROW),
                most_drives: members + 3,
                filler_bytes: MIB,
                most_names: 200,
                steps: 120,
                ..shape
            },
        }
    }

    pub fn drive_bytes(&self, rng: &mut Rng) -> u64 {
        match self.load {
            Load::FewFiles | Load::ManySegments => DRIVE_BYTES * rng.u64(1..3),
            Load::TinyFiles => 3 * DRIVE_BYTES,
            Load::Full => 2 * MIB + 4 * self.tuning.reserve_bytes,
            Load::Unequal => (MIB << rng.u8(..4)) + 2 * self.tuning.reserve_bytes - 512 * KIB,
        }
    }

    pub fn edits_in_steps(&self) -> bool {
        self.tuning.extents_in_step < Tuning::default().extents_in_step
    }

    /// The other loads count on every change being allowed.
    pub fn has_flags(&self) -> bool {
        self.has_upkeep && self.load == Load::FewFiles && !self.edits_in_steps()
    }

    /// Whether the pool is ever filled, and `df` put to the test.
    pub fn fills_up(&self) -> bool {
        matches!(self.load, Load::Full | Load::Unequal)
    }
}
