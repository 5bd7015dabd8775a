//! Estimates what the changes in memory will cost when they are committed: in pages that are copied, and in bytes.
//!
//! Sixteen thousand new files fill a few hundred neighbouring pages. As many changes to files all over a large pool
//! each copy a page of their own, and a commit holds all its pages in memory. So rows alone are no measure.

use std::collections::HashSet;

use xxhash_rust::xxh3::xxh3_64;

use super::key::{Key, SAVED_SUFFIX_BYTES, Table};
use crate::meta::pages::PAGE_BYTES;

/// What a piece of inline data turns into when it is packed: an extent, and an owner of a stripe.
const BYTES_OF_A_PIECE: u64 = 48;
/// What the tree keeps for each row beside its key and value.
const FRAMING_BYTES: u64 = 8;
/// Rows whose keys differ only in these bits of the last byte are neighbours in the tree.
const NEIGHBOUR_BITS: u8 = 0x0f;
const MOST_PAGES_OF_NEIGHBOURS: u64 = 3;

#[derive(Clone, Copy, Default)]
struct Counts {
    rows: u64,
    inline_rows: u64,
    inline_bytes: u64,
    bytes: u64,
    neighbourhoods: u64,
}

impl Counts {
    fn plus(self, other: Counts) -> Counts {
        Counts {
            rows: self.rows + other.rows,
            inline_rows: self.inline_rows + other.inline_rows,
            inline_bytes: self.inline_bytes + other.inline_bytes,
            bytes: self.bytes + other.bytes,
            neighbourhoods: self.neighbourhoods + other.neighbourhoods,
        }
    }
}

#[derive(Default)]
pub struct Footprint {
    /// The changes that no commit has frozen yet.
    active: Counts,
    /// Hashes of the neighbourhoods that `active` has touched.
    touched: HashSet<u64>,
    /// The changes that a commit has frozen, and has not yet published.
    frozen: Counts,
    /// The bytes of all changes that were published since the mount.
    published_bytes: u64,
}

fn is_inline(key: &Key) -> bool {
    key.table() == Some(Table::Inline)
}

fn bytes_of(key: &Key, value: Option<&[u8]>) -> u64 {
    match value {
        None => 0,
        Some(_) if is_inline(key) => BYTES_OF_A_PIECE,
        Some(value) => (key.fields().len() + value.len()) as u64 + FRAMING_BYTES,
    }
}

/// A hash that is equal for rows that probably share a page.
fn neighbourhood(key: &Key) -> u64 {
    let table = key.table().map_or(0, |table| table as u64);
    match key.table() {
        // They lie in the order of the rows that they save.
        Some(Table::SavedRows) => {
            let saved = &key.fields()[..key.fields().len().saturating_sub(SAVED_SUFFIX_BYTES)];
            return if saved.first() == Some(&(table as u8)) { table } else { !neighbourhood(&saved.into()) };
        }
        // Most inodes have one or two of these.
        Some(Table::SavedRanges | Table::Parents) => {
            let ([inode, _, place], _) = key.parse().unwrap_or_default();
            return xxh3_64([table, inode >> 4, place >> 18].map(u64::to_le_bytes).as_flattened());
        }
        _ => {}
    }
    match key.fields().split_last() {
        // Names that are almost the same can have any number of others between them.
        Some((last, front)) if !matches!(key.table(), Some(Table::Names | Table::Xattrs)) => {
            xxh3_64(front) ^ (table << 8 | u64::from(last & !NEIGHBOUR_BITS))
        }
        _ => xxh3_64(key.fields()) ^ table << 8,
    }
}

impl Footprint {
    pub(super) fn add(&mut self, key: &Key, value: Option<&[u8]>) {
        self.active.rows += 1;
        self.active.bytes += bytes_of(key, value);
        if is_inline(key) {
            self.active.inline_rows += 1;
            self.active.inline_bytes += value.map_or(0, <[u8]>::len) as u64;
        } else if self.touched.insert(neighbourhood(key)) {
            self.active.neighbourhoods += 1;
        }
    }

    /// Takes back an [`Footprint::add`]. Its neighbourhood stays counted.
    pub(super) fn remove(&mut self, key: &Key, value: Option<&[u8]>) {
        self.active.rows -= 1;
        self.active.bytes -= bytes_of(key, value);
        if is_inline(key) {
            self.active.inline_rows -= 1;
            self.active.inline_bytes -= value.map_or(0, <[u8]>::len) as u64;
        }
    }

    pub(super) fn freeze(&mut self) {
        self.frozen = self.frozen.plus(std::mem::take(&mut self.active));
        self.touched = HashSet::new();
    }

    pub(super) fn mark_published(&mut self) {
        self.published_bytes += std::mem::take(&mut self.frozen).bytes;
    }

    fn total(&self) -> Counts {
        self.active.plus(self.frozen)
    }

    /// The size of the changed rows, inline data aside.
    pub fn bytes(&self) -> u64 {
        self.total().bytes
    }

    /// Likewise, for all changes since the mount.
    pub fn bytes_since_mount(&self) -> u64 {
        self.published_bytes + self.bytes()
    }

    /// The changed inline data. All but an unfinished stripe of it is packed before the commit.
    pub fn inline_bytes(&self) -> u64 {
        self.total().inline_bytes
    }

    /// About how many pages the changes touch.
    pub fn pages(&self) -> usize {
        self.total().neighbourhoods as usize
    }

    /// An upper estimate of how much the changes make metadata of `stored_bytes` grow.
    pub fn growth_bytes(&self, stored_bytes: u64) -> u64 {
        let total = self.total();
        let copied_pages = total.rows.min(MOST_PAGES_OF_NEIGHBOURS * total.neighbourhoods + total.inline_rows);
        2 * total.bytes + (copied_pages * PAGE_BYTES as u64).min(stored_bytes)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn of_inodes(numbers: impl Iterator<Item = u64>) -> Footprint {
        let mut footprint = Footprint::default();
        numbers.for_each(|number| footprint.add(&Table::Inodes.key().number(number), Some(&[0; 50])));
        footprint
    }

    #[test]
    fn neighbours_share_pages_and_scattered_rows_do_not() {
        assert_eq!(of_inodes(1024..1024 + 1600).pages(), 100);
        let scattered = of_inodes((1..=1600).map(|n| n * 1000));
        assert_eq!(scattered.pages(), 1600);
        assert!(scattered.growth_bytes(u64::MAX) > 1600 * PAGE_BYTES as u64);
        assert_eq!(scattered.growth_bytes(1 << 20), (1 << 20) + 2 * scattered.bytes());
    }

    #[test]
    fn a_commit_counts_until_it_is_published() {
        let mut footprint = of_inodes(1..100);
        let growth_bytes = footprint.growth_bytes(u64::MAX);
        footprint.freeze();
        assert_eq!(footprint.growth_bytes(u64::MAX), growth_bytes);
        footprint.mark_published();
        assert_eq!(footprint.growth_bytes(u64::MAX), 0);
    }
}
