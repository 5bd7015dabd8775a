//! The label, which says whose member a directory is. It never changes, and is stored twice: as `label`
//! and as `meta/label`.

use std::io::{self, ErrorKind};

use super::roster::{MemberId, PoolId};
use crate::disk::{Access, Area, Disk, LABEL, Route};

pub const FORMAT_VERSION: u32 = 1;
/// Features that a reader must understand. Version 1 defines none.
const KNOWN_FEATURES: u64 = 0;
const MAGIC: &[u8; 8] = b"xcodefs\n";
const LABEL_BYTES: usize = 48;
const COPIES: [Area; 2] = [Area::Top, Area::Meta];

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

    pub fn is_understood(&self) -> bool {
        self.version == FORMAT_VERSION && self.features & !KNOWN_FEATURES == 0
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
        let mut failure = None;
        for area in COPIES {
            match read_copy(disk, area) {
                Ok(Some(label)) => return Ok(Some(label)),
                Err(error) if !matches!(error.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory) => {
                    failure = Some(error)
                }
                _ => {}
            }
        }
        failure.map_or(Ok(None), Err)
    }

    /// The copies that are not this label.
    pub fn bad_copies(&self, disk: &dyn Disk) -> io::Result<Vec<Area>> {
        let mut bad = Vec::new();
        for area in COPIES {
            match read_copy(disk, area) {
                Ok(Some(copy)) if copy == *self => {}
                Err(error) if crate::disk::is_shortage(&error) => return Err(error),
                _ => bad.push(area),
            }
        }
        Ok(bad)
    }

    /// Writes the copies that are absent or damaged, one after the other, and returns their number.
    pub fn restore(&self, disk: &dyn Disk) -> io::Result<usize> {
        let bad = self.bad_copies(disk)?;
        for &area in &bad {
            let file = disk.open(area, LABEL, Access::Write)?;
            file.write(&self.encode(), 0, Route::Cached)?;
            file.set_len(LABEL_BYTES as u64)?;
            file.sync()?;
            disk.sync(area)?;
        }
        Ok(bad.len())
    }
}

fn read_copy(disk: &dyn Disk, area: Area) -> io::Result<Option<Label>> {
    let mut bytes = crate::disk::Buffer::dirty(crate::disk::BLOCK_BYTES);
    let len = disk.open(area, LABEL, Access::Read)?.read(&mut bytes, 0, Route::Device)?;
    Ok(Label::decode(&bytes[..len]))
}
