//! What the metadata records about segments and stripes. Field order is part of the disk format.

use std::fmt;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::frames::{MAX_UNPACKED_BYTES, UNPACKED};
use super::owners::Owner;
use crate::code::{CellSet, Code};
use crate::codec::Salt;
use crate::meta::{Key, MetaError, Row, Table};
use crate::pool::{FileName, Seat};

/// The end of the largest file, and of the largest segment. The sum of two offsets cannot overflow.
pub const MAX_OFFSET: u64 = i64::MAX as u64;
pub(super) const MAX_STRIPES: u64 = 1 << 32;
pub(super) const MAX_STRIPE_BYTES: u64 = 64 << 20;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct SegmentId {
    pub epoch: u64,
    pub counter: u64,
}

impl SegmentId {
    pub fn key(self, table: Table) -> Key {
        table.key().number(self.epoch).number(self.counter)
    }

    pub fn from_key(key: &Key) -> Result<SegmentId, MetaError> {
        key.parse().map(|([epoch, counter], _)| SegmentId { epoch, counter })
    }

    pub fn stripe(self, index: u64) -> StripeId {
        StripeId { segment: self, index }
    }

    pub fn of_file(name: FileName) -> Option<SegmentId> {
        match name {
            FileName::Column { epoch, counter } => Some(SegmentId { epoch, counter }),
            FileName::Meta(_) => None,
        }
    }

    pub(super) fn file(self) -> FileName {
        FileName::Column { epoch: self.epoch, counter: self.counter }
    }
}

impl fmt::Display for SegmentId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:08x}-{:08x}", self.epoch, self.counter)
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct StripeId {
    pub segment: SegmentId,
    pub index: u64,
}

impl StripeId {
    pub fn key(self, table: Table) -> Key {
        self.segment.key(table).number(self.index)
    }

    pub fn from_key(key: &Key) -> Result<StripeId, MetaError> {
        match key.parse()? {
            ([epoch, counter, index], _) if index < MAX_STRIPES => Ok(SegmentId { epoch, counter }.stripe(index)),
            _ => Err(MetaError::Malformed("a stripe's number")),
        }
    }

    pub fn next(self) -> StripeId {
        self.segment.stripe(self.index.saturating_add(1))
    }
}

impl fmt::Display for StripeId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "stripe {} of segment {}", self.index, self.segment)
    }
}

/// A byte of a segment's data, which is its stripes' data cells laid end to end.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Address {
    pub segment: SegmentId,
    pub offset: u64,
}

impl Address {
    pub fn plus(self, bytes: u64) -> Address {
        Address { offset: self.offset + bytes, ..self }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Layout {
    pub code: String,
    /// The data in a cell. Where that is less than a power of two, a tag makes up the rest.
    pub cell_bytes: u32,
    /// The member that holds each column.
    pub seats: Vec<Seat>,
}

impl Row for Layout {
    const WHAT: &'static str = "a layout";
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Segment {
    pub layout: Layout,
    /// One more than the last stripe that ever had a row.
    pub end: u64,
    /// The stripes that have a row now.
    pub stripes: u64,
    pub live_bytes: u64,
}

impl Segment {
    /// Whether the member in `seat` must have a file for it.
    pub fn has_stripes_on(&self, seat: Seat) -> bool {
        self.stripes > 0 && self.layout.seats.contains(&seat)
    }
}

impl Row for Segment {
    const WHAT: &'static str = "a segment";

    fn is_valid(&self) -> bool {
        self.stripes <= self.end && self.end <= MAX_STRIPES && self.live_bytes <= MAX_OFFSET
    }
}

/// The front of a [`Stripe`], which is all that a reader needs to decode.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(from = "(Bytes, Marks)", into = "(Bytes, Marks)")]
pub struct Checksums {
    /// A little-endian CRC-32 for each cell.
    pub crcs: Bytes,
    /// The equations fail though the CRCs hold, and the corrupt column could not be located.
    pub distrusted: bool,
    /// Of the stripe's key, in an encrypted pool.
    pub salt: Option<Salt>,
    /// As [`Frames`](super::frames::Frames) encodes them. Empty unless the stripe is compressed.
    pub frames: Bytes,
    /// How much more its live bytes would take unpacked.
    pub saved_bytes: u64,
}

/// How all but the CRCs are stored. A stripe that is neither encrypted nor compressed has one byte.
#[derive(Serialize, Deserialize)]
enum Marks {
    Trusted,
    Distrusted,
    More { distrusted: bool, salt: Option<Salt>, frames: Bytes, saved_bytes: u64 },
}

impl From<Checksums> for (Bytes, Marks) {
    fn from(Checksums { crcs, distrusted, salt, frames, saved_bytes }: Checksums) -> (Bytes, Marks) {
        let marks = match distrusted {
            _ if salt.is_some() || !frames.is_empty() => Marks::More { distrusted, salt, frames, saved_bytes },
            false => Marks::Trusted,
            true => Marks::Distrusted,
        };
        (crcs, marks)
    }
}

impl From<(Bytes, Marks)> for Checksums {
    fn from((crcs, marks): (Bytes, Marks)) -> Checksums {
        match marks {
            Marks::Trusted => Checksums { crcs, ..Checksums::default() },
            Marks::Distrusted => Checksums { crcs, distrusted: true, ..Checksums::default() },
            Marks::More { distrusted, salt, frames, saved_bytes } => {
                Checksums { crcs, distrusted, salt, frames, saved_bytes }
            }
        }
    }
}

impl Row for Checksums {
    const WHAT: &'static str = "a stripe's checksums";
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Stripe {
    pub checksums: Checksums,
    /// Exact, unless the stripe is in the recount queue.
    pub live_bytes: u64,
    /// Whether some byte may have several owners.
    pub shared: bool,
    /// Every extent that points into the stripe lies inside one of these.
    pub owners: Vec<Owner>,
}

impl Row for Stripe {
    const WHAT: &'static str = "a stripe";

    fn is_valid(&self) -> bool {
        let is_valid = |owner: &Owner| {
            owner.stripe_offset.max(owner.len) <= UNPACKED + MAX_UNPACKED_BYTES && owner.file_offset <= MAX_OFFSET
        };
        self.live_bytes <= MAX_STRIPE_BYTES && self.owners.iter().all(is_valid)
    }
}

/// A [`Stripe`] up to the length of its list of owners, which is all that counting needs.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct StripeHead {
    pub checksums: Checksums,
    pub live_bytes: u64,
    pub shared: bool,
    pub owners: u64,
}

impl Row for StripeHead {
    const WHAT: &'static str = "a stripe";

    fn is_valid(&self) -> bool {
        self.live_bytes <= MAX_STRIPE_BYTES
    }
}

/// The cells of a stripe that are known to be bad, and could not be repaired yet.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct BadCells {
    pub cells: Vec<u32>,
}

impl BadCells {
    pub fn cells(&self, code: &Code) -> CellSet {
        let mut cells = code.no_cells();
        cells.extend(self.cells.iter().map(|&cell| cell as usize).filter(|&cell| cell < code.cells()));
        cells
    }
}

impl Row for BadCells {
    const WHAT: &'static str = "a list of bad cells";
}

/// Sums over all segments, in bytes of data.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Totals {
    /// Counting the holes that freed stripes have left.
    pub spanned_bytes: u64,
    pub stored_bytes: u64,
    pub live_bytes: u64,
}

impl Row for Totals {
    const WHAT: &'static str = "the totals";

    fn is_valid(&self) -> bool {
        self.spanned_bytes.max(self.stored_bytes).max(self.live_bytes) <= MAX_OFFSET / 4
    }
}
