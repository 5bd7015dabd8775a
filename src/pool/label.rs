//! The label, which says whose member a directory is. It changes only to gain a feature's bit, and is stored twice: as
//! `label` and as `meta/label`.

use std::io::{self, ErrorKind};

use super::codes::FloatingCode;
use super::roster::{MemberId, PoolId};
use crate::disk::{Access, Area, Disk, LABEL, Route, SPARE, except};

pub const FORMAT_VERSION: u32 = 1;
const MAGIC: &[u8; 8] = b"xcodefs\n";
const LABEL_BYTES: usize = 48;
const COPIES: [Area; 2] = [Area::Top, Area::Meta];

/// Something that a release must understand to open the pool. Its number is that of its bit in the label.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Feature {
    Snapshots = 0,
    Xicode = 1,
    /// Immutable and append-only inodes.
    InodeFlags = 2,
    Compression = 3,
    Encryption = 4,
}

impl Feature {
    pub const ALL: [Feature; 5] =
        [Feature::Snapshots, Feature::Xicode, Feature::InodeFlags, Feature::Compression, Feature::Encryption];

    /// What it takes to read a code with this name, from the roster or from a layout.
    pub fn of_code(name: &str) -> Option<Feature> {
        name.split('*').any(|factor| factor.starts_with(FloatingCode::Xi.name())).then_some(Feature::Xicode)
    }

    pub fn bit(self) -> u64 {
        1 << self as u32
    }

    pub fn bits(features: impl IntoIterator<Item = Feature>) -> u64 {
        features.into_iter().map(Feature::bit).sum()
    }

    /// As `status` shows it.
    pub fn name(self) -> &'static str {
        match self {
            Feature::Snapshots => "snapshots",
            Feature::Xicode => "xicode",
            Feature::InodeFlags => "chattr",
            Feature::Compression => "compression",
            Feature::Encryption => "encryption",
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Label {
    pub version: u32,
    pub features: u64,
    pub pool: PoolId,
    pub member: MemberId,
}

impl Label {
    pub fn new(pool: PoolId, member: MemberId) -> Label {
        Label { version: FORMAT_VERSION, features: 0, pool, member }
    }

    pub fn has(&self, feature: Feature) -> bool {
        self.features & feature.bit() != 0
    }

    pub fn is_understood(&self) -> bool {
        self.version == FORMAT_VERSION && self.features & !Feature::bits(Feature::ALL) == 0
    }

    pub fn encode(&self) -> Vec<u8> {
        let version = self.version.to_le_bytes();
        let features = self.features.to_le_bytes();
        let mut bytes =
            [&MAGIC[..], &version, &features, &self.pool.0.to_le_bytes(), &self.member.0.to_le_bytes()].concat();
        bytes.extend(crc32fast::hash(&bytes).to_le_bytes());
        bytes
    }

    pub fn decode(bytes: &[u8]) -> Option<Label> {
        let (body, checksum) = bytes.first_chunk::<LABEL_BYTES>()?.split_last_chunk::<4>()?;
        let fields = body.strip_prefix(MAGIC)?;
        if crc32fast::hash(body) != u32::from_le_bytes(*checksum) {
            return None;
        }
        Some(Label {
            version: u32::from_le_bytes(*fields.first_chunk()?),
            features: u64::from_le_bytes(*fields[4..].first_chunk()?),
            pool: PoolId(u128::from_le_bytes(*fields[12..].first_chunk()?)),
            member: MemberId(u64::from_le_bytes(*fields[28..].first_chunk()?)),
        })
    }

    /// The first intact copy. `None` if the directory can be read and has none.
    pub fn read(disk: &dyn Disk) -> io::Result<Option<Label>> {
        Label::read_by(disk, Route::Device)
    }

    /// `None` if the directory can be read, and is no spare.
    pub(super) fn read_spare(disk: &dyn Disk, route: Route) -> io::Result<Option<Label>> {
        match read_file(disk, Area::Top, SPARE, route) {
            Err(error) if error.kind() == ErrorKind::InvalidData => Ok(None),
            other => Ok(except(ErrorKind::NotFound, other)?.flatten()),
        }
    }

    pub(super) fn read_by(disk: &dyn Disk, route: Route) -> io::Result<Option<Label>> {
        let mut failure = None;
        for area in COPIES {
            match read_file(disk, area, LABEL, route) {
                Ok(Some(label)) => return Ok(Some(label)),
                Err(error) if !matches!(error.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory) => {
                    failure = Some(error)
                }
                _ => {}
            }
        }
        failure.map_or(Ok(None), Err)
    }

    /// The features that each copy has. `None` for one that is not this member's label.
    fn features_of_copies(&self, disk: &dyn Disk) -> io::Result<Vec<Option<u64>>> {
        let features = |area| match read_file(disk, area, LABEL, Route::Device) {
            Ok(Some(copy)) if copy == Label { features: copy.features, ..*self } => Ok(Some(copy.features)),
            Err(error) if crate::disk::is_shortage(&error) => Err(error),
            _ => Ok(None),
        };
        COPIES.into_iter().map(features).collect()
    }

    /// How many copies are absent or damaged. One that only lacks a feature is neither.
    pub fn count_bad_copies(&self, disk: &dyn Disk) -> io::Result<usize> {
        Ok(self.features_of_copies(disk)?.iter().filter(|features| features.is_none()).count())
    }

    /// Writes the copies that are bad or lack a feature, one after the other. Returns how many were bad.
    pub fn restore(&self, disk: &dyn Disk) -> io::Result<usize> {
        let found = self.features_of_copies(disk)?;
        let label = Label { features: found.iter().flatten().fold(self.features, |all, own| all | own), ..*self };
        let mut copies: Vec<(Area, Option<u64>)> = COPIES.into_iter().zip(found).collect();
        // The bad one goes first, so that a torn write always leaves one.
        copies.sort_by_key(|(_, features)| features.is_some());
        for &(area, features) in &copies {
            // A feature's bit is synced in any case: a daemon that was killed may have left it in the page cache.
            if features == Some(0) && label.features == 0 {
                continue;
            }
            let file = disk.open(area, LABEL, Access::Write)?;
            if features != Some(label.features) {
                file.write(&label.encode(), 0, Route::Cached)?;
                file.set_len(LABEL_BYTES as u64)?;
            }
            file.sync()?;
            disk.sync(area)?;
        }
        Ok(copies.iter().filter(|(_, features)| features.is_none()).count())
    }
}

fn read_file(disk: &dyn Disk, area: Area, name: &str, route: Route) -> io::Result<Option<Label>> {
    let mut bytes = crate::disk::Buffer::dirty(crate::disk::BLOCK_BYTES);
    let len = disk.open(area, name, Access::Read)?.read(&mut bytes, 0, route)?;
    Ok(Label::decode(&bytes[..len]))
}
