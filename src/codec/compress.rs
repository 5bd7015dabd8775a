//! zstd, for one frame at a time. Each is compressed by itself, so that it can be read by itself.

use std::cell::RefCell;
use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};
use zstd::zstd_safe::{self, CCtx, DCtx};

pub type Level = u8;

const LEVELS: std::ops::RangeInclusive<Level> = 1..=19;

/// The setting `compression`. The order of the variants is part of the disk format.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Compression {
    #[default]
    Off,
    /// With the level, if the user has named one.
    Zstd(Option<Level>),
}

impl Compression {
    pub const USUAL_LEVEL: Level = 1;

    pub fn level(self) -> Option<Level> {
        match self {
            Compression::Off => None,
            Compression::Zstd(level) => Some(level.unwrap_or(Compression::USUAL_LEVEL)),
        }
    }

    pub fn is_valid(self) -> bool {
        self.level().is_none_or(|level| LEVELS.contains(&level))
    }
}

impl fmt::Display for Compression {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Compression::Off => f.write_str("off"),
            Compression::Zstd(None) => f.write_str("zstd"),
            Compression::Zstd(Some(level)) => write!(f, "zstd:{level}"),
        }
    }
}

impl FromStr for Compression {
    type Err = String;

    /// It also takes the spellings of ZFS and btrfs.
    fn from_str(text: &str) -> Result<Compression, String> {
        let text = text.trim().to_lowercase();
        let parsed = match text.split_once([':', '-']).map(|(name, level)| (name.trim(), level.trim())) {
            None if ["off", "no", "none"].contains(&&*text) => Some(Compression::Off),
            None if ["zstd", "on"].contains(&&*text) => Some(Compression::Zstd(None)),
            Some(("zstd", level)) => level.parse().ok().map(|level| Compression::Zstd(Some(level))),
            _ => None,
        };
        parsed
            .filter(|parsed| parsed.is_valid())
            .ok_or_else(|| format!("expected zstd, zstd:{} to zstd:{}, or off", LEVELS.start(), LEVELS.end()))
    }
}

#[derive(Default)]
pub struct Compressor {
    context: CCtx<'static>,
    output: Vec<u8>,
}

impl Compressor {
    /// `None` unless that saves an eighth.
    pub fn compress(&mut self, plain: &[u8], level: Level) -> Option<&[u8]> {
        self.output.clear();
        self.output.reserve(zstd_safe::compress_bound(plain.len()));
        let len = self.context.compress(&mut self.output, plain, level.into()).ok()?;
        (8 * len <= 7 * plain.len()).then_some(&self.output[..len])
    }
}

/// False unless `stored` begins with a frame of exactly what fills `out`. Whatever that claims, nothing is allocated for it.
pub fn decompress(stored: &[u8], out: &mut [u8]) -> bool {
    thread_local! {
        static CONTEXT: RefCell<DCtx<'static>> = RefCell::default();
    }
    let Some(frame) = zstd_safe::find_frame_compressed_size(stored).ok().and_then(|len| stored.get(..len)) else {
        return false;
    };
    CONTEXT.with_borrow_mut(|context| context.decompress(out, frame)) == Ok(out.len())
}

/// Whether a few samples have their bytes spread as evenly as noise has. It takes a hundredth of the time that zstd needs to
/// find out, but is blind to noise that repeats.
pub fn looks_random(bytes: &[u8]) -> bool {
    const SAMPLES: usize = 8;
    const SAMPLE_BYTES: usize = 32;
    /// 256 random bytes have 162 different values, give or take 5.
    const LEAST_VALUES: usize = 144;
    if bytes.len() < 2 * SAMPLES * SAMPLE_BYTES {
        return false;
    }
    let mut is_seen = [false; 256];
    // Off the starts of blocks, where formats have their headers.
    let step = (bytes.len() - SAMPLE_BYTES) / SAMPLES;
    for sample in 0..SAMPLES {
        for &byte in &bytes[sample * step + step / 2..][..SAMPLE_BYTES] {
            is_seen[usize::from(byte)] = true;
        }
    }
    is_seen.iter().filter(|&&is_seen| is_seen).count() >= LEAST_VALUES
}

#[cfg(test)]
mod tests {
    use super::*;

    fn noise(len: usize) -> Vec<u8> {
        let mut bytes = vec![0; len];
        fastrand::Rng::with_seed(1).fill(&mut bytes);
        bytes
    }

    #[test]
    fn a_frame_gives_exactly_its_stated_size_or_nothing() {
        let plain = b"some text, ".repeat(1000);
        let mut stored = Compressor::default().compress(&plain, 1).unwrap().to_vec();
        let len = stored.len();
        stored.extend([0; 9]);
        let mut out = vec![0; plain.len() + 1];
        assert!(decompress(&stored, &mut out[..plain.len()]) && out[..plain.len()] == plain);
        assert!(!decompress(&stored, &mut out) && !decompress(&stored, &mut out[..plain.len() - 1]));
        assert!((0..len).all(|len| !decompress(&stored[..len], &mut out[..plain.len()])));
        let bomb = Compressor::default().compress(&vec![0; 64 << 20], 1).unwrap().to_vec();
        assert!(!decompress(&bomb, &mut out));
    }

    #[test]
    fn noise_is_not_worth_it_and_is_known_by_its_looks() {
        let noise = noise(1 << 20);
        assert_eq!(Compressor::default().compress(&noise, 1), None);
        assert!(noise.chunks(4096).all(looks_random));
        assert!(!looks_random(&[&noise[..30_000], &[0; 30_000]].concat()));
        assert!(!looks_random(&noise.iter().map(|byte| byte % 95 + 32).collect::<Vec<u8>>()));
    }

    #[test]
    fn the_setting_reads_back_as_it_is_shown() {
        for (typed, shown) in [("ZSTD", "zstd"), (" zstd : 19", "zstd:19"), ("zstd-3", "zstd:3"), ("none", "off")] {
            assert_eq!(typed.parse::<Compression>().unwrap().to_string(), shown);
        }
        assert!(
            ["", "lz4", "zstd:0", "zstd:20", "zstd:", "zstd:-1"]
                .iter()
                .all(|text| text.parse::<Compression>().is_err())
        );
    }
}
