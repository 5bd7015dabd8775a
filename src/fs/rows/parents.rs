//! Leads from an inode back to its directory entries, live and saved, so that a changed file's path takes no search.
//!
//! Only a pool that has had a snapshot keeps this index. The entries from before that are added in the background.

use bytes::Bytes;

use super::catalog::{Catalog, SnapshotId};
use super::entry::DirectoryEntry;
use super::inode::Inode;
use crate::fs::error::Result;
use crate::meta::{Key, Row, Rows, Table};
use crate::step::Step;

/// The row that leads from `inode` to the entry with `entry_key`, as that is live or saved under `id`.
pub fn key(inode: Inode, entry_key: &Key, id: SnapshotId) -> Key {
    inode.key(Table::Parents).bytes(entry_key.fields()).number(if id == SnapshotId::LIVE { 0 } else { id.number() })
}

/// What a row of the index leads to: an inode, its entry's key, and the id under which that is.
pub fn parse(key: &Key) -> Result<(Inode, Key, SnapshotId)> {
    let ([inode, directory, position, id], _) = key.parse()?;
    let id = if id == 0 { SnapshotId::LIVE } else { SnapshotId::of_number(id)? };
    Ok((Inode(inode), Inode(directory).key(Table::Entries).number(position), id))
}

/// Follows the change of a row from `old` to `new`, if that is an entry.
pub(super) fn follow(
    rows: &mut Rows,
    row: &Key,
    id: SnapshotId,
    old: &Option<Bytes>,
    new: &Option<Bytes>,
) -> Result<()> {
    if row.table() == Some(Table::Entries) {
        for (entry, value) in [(old, None), (new, Some(Bytes::new()))] {
            if let Some(entry) = entry {
                rows.set(key(DirectoryEntry::decode(entry)?.inode, row, id), value);
            }
        }
    }
    Ok(())
}

/// The first entry that may not be in the index yet.
pub fn first_unindexed(rows: &Rows) -> Result<Option<Key>> {
    let from = Catalog::load(rows)?.unindexed_from;
    Ok(from.map(|(directory, position)| Inode(directory).key(Table::Entries).number(position)))
}

/// Adds up to `limit` of the entries from before the first snapshot.
pub fn index_some(rows: &mut Rows, limit: usize) -> Result<Step> {
    let Some(from) = first_unindexed(rows)?.filter(|_| !rows.snapshots().is_empty()) else { return Ok(Step::Done) };
    let mut entries = rows.list::<DirectoryEntry>(&Table::Entries.key(), &from, limit + 1)?;
    let next = entries.split_off(limit.min(entries.len())).pop();
    let next = next.map(|(key, _)| key.parse().map(|([directory, position], _)| (directory, position))).transpose()?;
    for (entry_key, entry) in entries {
        rows.set(key(entry.inode, &entry_key, SnapshotId::LIVE), Some(Bytes::new()));
    }
    Catalog::update(rows, |_, catalog| {
        // Damaged keys could lead back.
        catalog.unindexed_from = next.filter(|&next| Some(next) > catalog.unindexed_from);
        Ok(Step::more_if(next.is_some()))
    })
}
