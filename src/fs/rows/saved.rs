//! Keeps the old values of inodes, names, entries and extended attributes, for snapshots.
//!
//! The first change of a row after a snapshot *saves* its old value under that snapshot's id. So a snapshot's value of
//! a row is the first that is saved under its id or a later one, or else the live value. [`Table::SavedRows`] has the
//! values by key, and [`Table::SavedKeys`] lists the keys by id. Files' bytes are saved by range, in `map`.

use bytes::Bytes;

use super::catalog::{Catalog, SnapshotId};
use super::inode::Inode;
use super::parents;
use crate::fs::error::Result;
use crate::meta::{Key, MetaError, Rows, SAVED_SUFFIX_BYTES, Table};

/// One [`scan`] looks at no more rows than this, however few of them are in the snapshot.
const MAX_SCANNED_ROWS: usize = 4096;

/// A row's value, or its absence.
pub type Value = Option<Bytes>;

/// What all the saved values of `key` start with. Names have no zero byte, so these lie in the order of the live keys.
fn versions_prefix(key: &Key) -> Key {
    Table::SavedRows.key().bytes(key.as_bytes()).bytes(&[0])
}

fn version_key(key: &Key, id: SnapshotId) -> Key {
    versions_prefix(key).bytes(&id.0.to_be_bytes())
}

/// Its row in [`Table::SavedKeys`]. For a part of a key, that is a prefix.
pub fn listed_key(id: SnapshotId, key: &Key) -> Key {
    id.key(Table::SavedKeys).bytes(key.as_bytes())
}

/// What a row of [`Table::SavedKeys`] lists.
pub fn parse_listed(listed: &Key) -> Result<(SnapshotId, Key)> {
    let ([number], key) = listed.parse()?;
    Ok((SnapshotId::of_number(number)?, checked(key)?))
}

/// What a row of [`Table::SavedRows`] saves.
pub fn parse_version(version: &Key) -> Result<(SnapshotId, Key)> {
    match version.fields().split_last_chunk::<SAVED_SUFFIX_BYTES>() {
        Some((key, [0, id @ ..])) => Ok((SnapshotId::of_number(u32::from_be_bytes(*id).into())?, checked(key)?)),
        _ => Err(MetaError::Malformed("a saved row's key").into()),
    }
}

fn checked(key: &[u8]) -> Result<Key> {
    let key = Key::from(key);
    match key.table() {
        Some(Table::Inodes | Table::Names | Table::Entries | Table::Xattrs) => Ok(key),
        _ => Err(MetaError::Malformed("a saved row's table").into()),
    }
}

fn decode(bytes: Bytes) -> Result<Value> {
    match bytes[..] {
        [0] => Ok(None),
        [1, ..] => Ok(Some(bytes.slice(1..))),
        _ => Err(MetaError::Malformed("a saved row").into()),
    }
}

/// What is saved under this very id.
pub fn find(rows: &Rows, key: &Key, id: SnapshotId) -> Result<Option<Value>> {
    rows.get_bytes(&version_key(key, id))?.map(decode).transpose()
}

/// The first value that is saved under `first` or a later id.
pub fn next_version(rows: &Rows, key: &Key, first: SnapshotId) -> Result<Option<(SnapshotId, Value)>> {
    if first == SnapshotId::LIVE {
        return Ok(None);
    }
    let prefix = versions_prefix(key);
    let Some((version, bytes)) = rows.scan_from(&prefix, &version_key(key, first))?.next().transpose()? else {
        return Ok(None);
    };
    Ok(Some((parse_version(&version)?.0, decode(bytes)?)))
}

/// The row as snapshot `id` has it.
pub fn value_in(rows: &Rows, key: &Key, id: SnapshotId) -> Result<Value> {
    match next_version(rows, key, id)? {
        Some((_, value)) => Ok(value),
        None => Ok(rows.get_bytes(key)?),
    }
}

/// Up to `limit` of the keys that are saved under `id` and start with `prefix`, none before `from`.
pub fn keys(rows: &Rows, id: SnapshotId, prefix: &Key, from: &Key, limit: usize) -> Result<Vec<Key>> {
    let listed = rows.list::<()>(&listed_key(id, prefix), &listed_key(id, from), limit)?;
    listed.iter().map(|(listed, ())| Ok(parse_listed(listed)?.1)).collect()
}

/// Nothing is saved for `key` under `id` yet.
pub fn add(rows: &mut Rows, key: &Key, id: SnapshotId, value: &Value) -> Result<()> {
    parents::follow(rows, key, id, &None, value)?;
    let bytes = value.as_ref().map_or_else(|| vec![0], |value| [&[1], &value[..]].concat());
    rows.set(version_key(key, id), Some(bytes.into()));
    rows.set(listed_key(id, key), Some(Bytes::new()));
    Ok(())
}

/// Removes what is saved for `key` under `id`, and returns it.
pub fn take(rows: &mut Rows, key: &Key, id: SnapshotId) -> Result<Value> {
    let value = find(rows, key, id)?.ok_or(MetaError::Malformed("a saved row is missing"))?;
    parents::follow(rows, key, id, &value, &None)?;
    rows.delete(version_key(key, id));
    rows.delete(listed_key(id, key));
    Ok(value)
}

/// Changes a name, an entry or an extended attribute, and saves its old value if a snapshot needs that.
pub fn set(rows: &mut Rows, key: Key, value: Value) -> Result<()> {
    if let Some(id) = Catalog::saves_under(rows, Inode::of_key(&key)?)? {
        match find(rows, &key, id)? {
            None => {
                let old = rows.get_bytes(&key)?;
                add(rows, &key, id, &old)?;
            }
            // A temporary file leaves nothing behind.
            Some(saved) if saved == value => drop(take(rows, &key, id)?),
            Some(_) => {}
        }
    }
    set_unsaved(rows, key, value)
}

pub fn set_unsaved(rows: &mut Rows, key: Key, value: Value) -> Result<()> {
    if key.table() == Some(Table::Entries) && !rows.snapshots().is_empty() {
        let old = rows.get_bytes(&key)?;
        parents::follow(rows, &key, SnapshotId::LIVE, &old, &value)?;
    }
    rows.set(key, value);
    Ok(())
}

/// Some rows of a snapshot, in order.
#[derive(Default)]
pub struct Scanned {
    pub rows: Vec<(Key, Bytes)>,
    /// Where to go on, unless these were the last.
    pub next: Option<Key>,
}

/// Up to `limit` rows of snapshot `id` that start with `prefix`, none before `from`. There can be more after fewer.
pub fn scan(rows: &Rows, id: SnapshotId, prefix: &Key, from: &Key, limit: usize) -> Result<Scanned> {
    let in_saved = |key: &Key| Table::SavedRows.key().bytes(key.as_bytes());
    let saved_prefix = in_saved(prefix);
    let saved_rows = (id != SnapshotId::LIVE).then(|| rows.scan_from(&saved_prefix, &in_saved(from))).transpose()?;
    let mut versions = saved_rows.into_iter().flatten().map(|row| -> Result<(SnapshotId, Key, Bytes)> {
        let (version, bytes) = row?;
        let (under, key) = parse_version(&version)?;
        Ok((under, key, bytes))
    });
    let mut live_rows = rows.scan_from(prefix, from)?;
    let mut version = versions.next().transpose()?;
    let mut live = live_rows.next().transpose()?;
    let mut scanned = Scanned::default();
    let mut seen = 0;
    loop {
        let heads = [version.as_ref().map(|(_, key, _)| key), live.as_ref().map(|(key, _)| key)];
        let Some(key) = heads.into_iter().flatten().min().cloned() else { return Ok(scanned) };
        if scanned.rows.len() >= limit || seen >= MAX_SCANNED_ROWS {
            scanned.next = Some(key).filter(|key| key > from);
            return Ok(scanned);
        }
        let mut value = None;
        while let Some((under, _, bytes)) = version.take_if(|(_, other, _)| *other == key) {
            if under >= id && value.is_none() {
                value = Some(decode(bytes)?);
            }
            version = versions.next().transpose()?;
            seen += 1;
        }
        if let Some((_, bytes)) = live.take_if(|(other, _)| *other == key) {
            value.get_or_insert(Some(bytes));
            live = live_rows.next().transpose()?;
            seen += 1;
        }
        scanned.rows.extend(value.flatten().map(|bytes| (key, bytes)));
    }
}
