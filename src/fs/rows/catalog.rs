//! The list of snapshots, and the one row that says what changes have to do about them. All of it is in memory.

use serde::{Deserialize, Serialize};

use super::entry::check_name;
use super::inode::Inode;
use crate::meta::{Key, MetaError, Row, Rows, Table};
use crate::store::MAX_OFFSET;

/// They are given out in order, from 1, and never twice.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct SnapshotId(pub u32);

impl SnapshotId {
    pub const FIRST: SnapshotId = SnapshotId(1);
    /// It stands for the live tree, which is later than every snapshot.
    pub const LIVE: SnapshotId = SnapshotId(u32::MAX);

    pub fn of_number(number: u64) -> Result<SnapshotId, MetaError> {
        let id = u32::try_from(number).ok().map(SnapshotId).filter(|&id| id < SnapshotId::LIVE);
        id.ok_or(MetaError::Malformed("a snapshot's number"))
    }

    pub fn number(self) -> u64 {
        self.0.into()
    }

    pub fn next(self) -> SnapshotId {
        SnapshotId(self.0.saturating_add(1))
    }

    pub(in crate::fs) fn key(self, table: Table) -> Key {
        table.key().number(self.number())
    }
}

/// Who made a snapshot. The names are part of the JSON.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Origin {
    User,
    /// Only these are ever deleted by themselves.
    Schedule,
    Restore,
    Receive,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Snapshot {
    /// `None` once it is deleted, and for the one that a transaction shows.
    pub name: Option<Vec<u8>>,
    /// In seconds since 1970.
    pub time: u64,
    /// Random, and the same in every pool that has received it.
    pub identity: u128,
    pub origin: Origin,
    /// As an inode's.
    pub generation: u64,
    /// Inodes from this number on are not in it.
    pub next_inode: u64,
    /// The files' bytes that are saved under its id.
    pub saved_bytes: u64,
    /// No file with a lower number has any of those.
    pub oldest_saved_inode: u64,
}

impl Row for Snapshot {
    const WHAT: &'static str = "a snapshot";

    fn is_valid(&self) -> bool {
        self.name.as_deref().is_none_or(|name| check_name(name).is_ok()) && self.next_inode < MAX_OFFSET
    }
}

impl Snapshot {
    pub fn find(rows: &Rows, id: SnapshotId) -> Result<Option<Snapshot>, MetaError> {
        let row = rows.snapshots().get(&id.key(Table::Snapshots)).filter(|_| id >= SnapshotId::FIRST);
        row.map(|bytes| Snapshot::decode(bytes)).transpose()
    }

    /// From `first` on, the oldest first, and also those without a name.
    pub fn all_from(
        rows: &Rows,
        first: SnapshotId,
    ) -> impl DoubleEndedIterator<Item = Result<(SnapshotId, Snapshot), MetaError>> {
        rows.snapshots().range(first.max(SnapshotId::FIRST).key(Table::Snapshots)..).map(decode)
    }

    /// Those that users see, the oldest first.
    pub fn all_named(rows: &Rows) -> Result<Vec<(SnapshotId, Snapshot)>, MetaError> {
        let all = Snapshot::all_from(rows, SnapshotId::FIRST);
        all.filter(|found| !matches!(found, Ok((_, Snapshot { name: None, .. })))).collect()
    }

    pub fn named(rows: &Rows, name: &[u8]) -> Result<Option<(SnapshotId, Snapshot)>, MetaError> {
        let mut newest_first = Snapshot::all_from(rows, SnapshotId::FIRST).rev();
        let ends_search = |found: &Result<(SnapshotId, Snapshot), MetaError>| {
            found.as_ref().map_or(true, |(_, snapshot)| snapshot.name.as_deref() == Some(name))
        };
        newest_first.find(ends_search).transpose()
    }

    /// The one before `id`, with or without a name.
    pub fn before(rows: &Rows, id: SnapshotId) -> Result<Option<(SnapshotId, Snapshot)>, MetaError> {
        let earlier = rows.snapshots().range(..id.key(Table::Snapshots));
        earlier.rev().take_while(|(key, _)| **key > Catalog::key()).map(decode).next().transpose()
    }

    /// Notes that `bytes` of `inode` have been saved under `id`, or if negative, no longer are.
    pub fn count_saved(rows: &mut Rows, id: SnapshotId, inode: Inode, bytes: i64) -> Result<(), MetaError> {
        if bytes != 0 {
            let mut snapshot = Snapshot::find(rows, id)?.ok_or(MetaError::Malformed("a snapshot is missing"))?;
            if bytes > 0 && (snapshot.saved_bytes == 0 || inode.0 < snapshot.oldest_saved_inode) {
                snapshot.oldest_saved_inode = inode.0;
            }
            snapshot.saved_bytes = snapshot.saved_bytes.saturating_add_signed(bytes);
            rows.put(id.key(Table::Snapshots), &snapshot);
        }
        Ok(())
    }
}

fn decode((key, bytes): (&Key, &bytes::Bytes)) -> Result<(SnapshotId, Snapshot), MetaError> {
    let ([number], _) = key.parse()?;
    Ok((SnapshotId::of_number(number)?, Snapshot::decode(bytes)?))
}

/// A place in the order in which a stream makes its changes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct StreamPosition {
    pub pass: u64,
    pub inode: u64,
    pub offset: u64,
}

/// A stream that has been taken in up to some point.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Reception {
    pub name: Vec<u8>,
    pub identity: u128,
    /// The identity of the snapshot that it starts from.
    pub base: Option<u128>,
    /// Every change before this has been made.
    pub position: StreamPosition,
}

/// A restore or a receive that is under way, or was cut off. The live tables are half changed, and nobody sees them.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Transaction {
    /// The tree as it was before. It is the newest snapshot, and is shown in place of the live tree.
    pub shown: SnapshotId,
    /// Without one, a transaction that nobody is working on can only be rolled back.
    pub reception: Option<Reception>,
}

/// The first row of [`Table::Snapshots`]. A pool has it from its first snapshot on.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Catalog {
    pub last_id: SnapshotId,
    /// Old values are saved under this id. It may be that of a deleted snapshot, which passes them on.
    pub newest: SnapshotId,
    /// Inodes from this number on are in no snapshot that is kept, so nothing of them is saved.
    pub next_inode: u64,
    pub oldest_deleted: Option<SnapshotId>,
    /// The directory and the position from which entries may still lack their row in [`Table::Parents`].
    pub unindexed_from: Option<(u64, u64)>,
    pub transaction: Option<Transaction>,
}

impl Row for Catalog {
    const WHAT: &'static str = "the catalog of snapshots";

    fn is_valid(&self) -> bool {
        self.newest <= self.last_id && self.last_id < SnapshotId::LIVE
    }
}

impl Catalog {
    fn key() -> Key {
        SnapshotId(0).key(Table::Snapshots)
    }

    pub fn find(rows: &Rows) -> Result<Option<Catalog>, MetaError> {
        if rows.snapshots().is_empty() {
            return Ok(None);
        }
        let bytes = rows.snapshots().get(&Catalog::key()).ok_or(MetaError::Malformed(Catalog::WHAT))?;
        Catalog::decode(bytes).map(Some)
    }

    pub fn load(rows: &Rows) -> Result<Catalog, MetaError> {
        Ok(Catalog::find(rows)?.unwrap_or(Catalog { unindexed_from: Some((0, 0)), ..Catalog::default() }))
    }

    pub fn transaction(rows: &Rows) -> Result<Option<Transaction>, MetaError> {
        Ok(Catalog::find(rows)?.and_then(|catalog| catalog.transaction))
    }

    pub fn set_reception(rows: &mut Rows, reception: Option<Reception>) -> Result<(), MetaError> {
        let mut catalog = Catalog::load(rows)?;
        catalog.transaction = catalog.transaction.map(|transaction| Transaction { reception, ..transaction });
        rows.put(Catalog::key(), &catalog);
        Ok(())
    }

    /// The id under which a change of `inode` has to save what it replaces, if it has to.
    pub fn saves_under(rows: &Rows, inode: Inode) -> Result<Option<SnapshotId>, MetaError> {
        Ok(Catalog::find(rows)?.filter(|catalog| inode.0 < catalog.next_inode).map(|catalog| catalog.newest))
    }

    /// Whether somebody can still look at the snapshot.
    pub fn keeps(&self, id: SnapshotId, snapshot: &Snapshot) -> bool {
        snapshot.name.is_some() || self.transaction.as_ref().is_some_and(|transaction| transaction.shown == id)
    }

    /// Runs `change`, which may add, delete or rename snapshots too, and then brings the catalog in step with them.
    pub fn update<T, E: From<MetaError>>(
        rows: &mut Rows,
        change: impl FnOnce(&mut Rows, &mut Catalog) -> Result<T, E>,
    ) -> Result<T, E> {
        let mut catalog = Catalog::load(rows)?;
        let result = change(rows, &mut catalog)?;
        catalog.newest = SnapshotId(0);
        catalog.next_inode = 0;
        catalog.oldest_deleted = None;
        for found in Snapshot::all_from(rows, SnapshotId::FIRST) {
            let (id, snapshot) = found?;
            catalog.newest = id;
            if catalog.keeps(id, &snapshot) {
                catalog.next_inode = snapshot.next_inode;
            } else {
                catalog.oldest_deleted.get_or_insert(id);
            }
        }
        rows.put(Catalog::key(), &catalog);
        Ok(result)
    }
}
