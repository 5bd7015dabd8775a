//! The tables, and how their keys become bytes.

use std::cmp::Ordering;

use serde::{Deserialize, Serialize};
use smallvec::{SmallVec, smallvec};

use crate::meta::error::MetaError;

/// A key of [`Table::SavedRows`] is another table's key, and then this many bytes that name a snapshot.
pub const SAVED_SUFFIX_BYTES: usize = 5;

/// The numbers, and the names in [`Table::name`], are part of the disk format.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Table {
    Singles = 0,
    Inodes = 1,
    Names = 2,
    Entries = 3,
    Xattrs = 4,
    Extents = 5,
    Inline = 6,
    Orphans = 7,
    Segments = 8,
    Layouts = 9,
    Stripes = 10,
    RecountQueue = 11,
    BadCells = 12,
    Snapshots = 13,
    SavedRows = 14,
    SavedKeys = 15,
    SavedRanges = 16,
    Parents = 17,
}

impl Table {
    pub const ALL: [Table; 18] = {
        use Table::*;
        [
            Singles,
            Inodes,
            Names,
            Entries,
            Xattrs,
            Extents,
            Inline,
            Orphans,
            Segments,
            Layouts,
            Stripes,
            RecountQueue,
            BadCells,
            Snapshots,
            SavedRows,
            SavedKeys,
            SavedRanges,
            Parents,
        ]
    };

    /// Whether every pool has it. The others come with a feature, and exist only from their first row on.
    pub fn is_basic(self) -> bool {
        self as u8 <= Table::BadCells as u8
    }

    /// What redb calls it.
    pub fn name(self) -> &'static str {
        match self {
            Table::Singles => "singles",
            Table::Inodes => "inodes",
            Table::Names => "names",
            Table::Entries => "entries",
            Table::Xattrs => "xattrs",
            Table::Extents => "extents",
            Table::Inline => "inline",
            Table::Orphans => "orphans",
            Table::Segments => "segments",
            Table::Layouts => "layouts",
            Table::Stripes => "stripes",
            Table::RecountQueue => "suspects",
            Table::BadCells => "hurt",
            Table::Snapshots => "snapshots",
            Table::SavedRows => "saved_rows",
            Table::SavedKeys => "saved_keys",
            Table::SavedRanges => "saved_ranges",
            Table::Parents => "parents",
        }
    }

    pub fn key(self) -> Key {
        Key(smallvec![self as u8])
    }
}

/// The rows of [`Table::Singles`].
#[derive(Clone, Copy, Debug)]
pub enum Single {
    Health = 0,
    Files = 1,
    Store = 2,
    Scrub = 3,
    Rebalance = 4,
    /// Followed by an epoch.
    Epochs = 5,
    Settings = 6,
    Name = 7,
    /// The members that were taken offline.
    Offline = 8,
    Spares = 9,
    /// What the rebalance that is under way has done to the pool's code.
    CodeChange = 10,
    /// The new members of the replaces that were cancelled, until they have left.
    Cancelled = 11,
    /// The key ring of an encrypted pool.
    Keys = 12,
    Compression = 13,
    /// How many bytes compression saves.
    Savings = 14,
    /// The labels' feature bits once more, in an encrypted pool, where nobody can change them.
    Features = 15,
}

impl Single {
    pub fn key(self) -> Key {
        Table::Singles.key().number(self as u64)
    }
}

/// A table's number, and then fields whose byte order is their order.
#[derive(Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(from = "Vec<u8>")]
pub struct Key(SmallVec<[u8; 24]>);

impl From<Vec<u8>> for Key {
    fn from(bytes: Vec<u8>) -> Key {
        Key::from(&bytes[..])
    }
}

impl From<&[u8]> for Key {
    fn from(bytes: &[u8]) -> Key {
        Key(SmallVec::from_slice(bytes))
    }
}

/// The derived one would go byte by byte.
impl Clone for Key {
    fn clone(&self) -> Key {
        Key(SmallVec::from_slice(&self.0))
    }
}

impl Ord for Key {
    /// The order of the bytes. Most keys differ within a few, which is not worth a call to `memcmp`.
    fn cmp(&self, other: &Key) -> Ordering {
        self.0.iter().cmp(&other.0)
    }
}

impl PartialOrd for Key {
    fn partial_cmp(&self, other: &Key) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl Key {
    /// Appends the count of significant bytes, and then those bytes, most significant first.
    pub fn number(mut self, number: u64) -> Key {
        let skipped = number.leading_zeros() as usize / 8;
        self.0.push(8 - skipped as u8);
        self.0.extend_from_slice(&number.to_be_bytes()[skipped..]);
        self
    }

    /// Appends the last field.
    pub fn bytes(mut self, bytes: &[u8]) -> Key {
        self.0.extend_from_slice(bytes);
        self
    }

    /// The first key after this one.
    pub fn successor(self) -> Key {
        self.bytes(&[0])
    }

    pub fn table(&self) -> Option<Table> {
        Table::ALL.get(usize::from(*self.0.first()?)).copied()
    }

    pub fn starts_with(&self, prefix: &Key) -> bool {
        self.0.starts_with(&prefix.0)
    }

    pub fn as_bytes(&self) -> &[u8] {
        &self.0
    }

    /// All but the table's number.
    pub fn fields(&self) -> &[u8] {
        self.0.get(1..).unwrap_or_default()
    }

    /// The first `N` fields, which are numbers, and the bytes after them.
    pub fn parse<const N: usize>(&self) -> Result<([u64; N], &[u8]), MetaError> {
        const MALFORMED: MetaError = MetaError::Malformed("a key");
        let mut numbers = [0; N];
        let mut rest = self.fields();
        for number in &mut numbers {
            let Some((&len, after_len)) = rest.split_first() else { return Err(MALFORMED) };
            if len > 8 {
                return Err(MALFORMED);
            }
            let Some((digits, after)) = after_len.split_at_checked(usize::from(len)) else { return Err(MALFORMED) };
            *number = digits.iter().fold(0, |number, &digit| number << 8 | u64::from(digit));
            rest = after;
        }
        Ok((numbers, rest))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn keys_sort_like_their_numbers_and_parse_back() {
        let numbers = [0, 1, 255, 256, 65_535, 1 << 32, u64::MAX];
        let keys = numbers.map(|n| Table::Names.key().number(n).bytes(b"\xff"));
        assert!(keys.is_sorted());
        for (key, n) in keys.iter().zip(numbers) {
            assert_eq!(key.parse().unwrap(), ([n], &b"\xff"[..]));
        }
        assert!(Table::Names.key().bytes(&[9; 10]).parse::<1>().is_err());
    }
}
