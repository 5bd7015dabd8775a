//! Tells members that share one history from those that were written apart: after a `--force`, or as copies of
//! a pool that were mounted separately. Mixing those would silently undo one side's changes.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::record::{CommitRecord, Marks};
use super::{Key, MetaError, Row, Rows, Single};
use crate::pool::{MemberId, Pool};

type MarksByMember = BTreeMap<MemberId, Marks>;

/// A row of [`Single::Epochs`].
#[derive(Serialize, Deserialize)]
struct Epoch {
    writer: u64,
    /// Of one of its first records.
    sequence: u64,
}

impl Row for Epoch {}

fn epoch_key(epoch: u64) -> Key {
    Single::Epochs.key().number(epoch)
}

/// Records `record`'s epoch, unless that is known.
pub(super) fn note_epoch(rows: &mut Rows, record: &CommitRecord) {
    let key = epoch_key(record.position.epoch);
    if rows.get_bytes(&key) == Ok(None) {
        rows.put(key, &Epoch { writer: record.writer, sequence: record.position.sequence });
    }
}

/// Whether `record` is foreign to the history that `rows` hold: its epoch belonged to another mount, or it
/// went on, with a majority, beyond the point at which this history left it.
pub(super) fn is_rival(rows: &Rows, record: &CommitRecord) -> bool {
    let own_key = epoch_key(record.position.epoch);
    let this_and_next = rows.page::<Epoch>(&Single::Epochs.key(), &own_key, 2).unwrap_or_default();
    this_and_next.iter().any(|(key, epoch)| match *key == own_key {
        true => epoch.writer != record.writer,
        false => epoch.sequence <= record.settled,
    })
}

/// Names the two sides, unless every member that has a record `belongs`.
pub(super) fn check_one_side(
    pool: &Pool,
    marks: &MarksByMember,
    belongs: impl Fn(MemberId, &CommitRecord) -> bool,
) -> Result<(), MetaError> {
    let (mut ours, mut theirs) = (Vec::new(), Vec::new());
    for (id, record) in marks.iter().filter_map(|(&id, marks)| Some((id, marks.record.as_ref()?))) {
        if belongs(id, record) { &mut ours } else { &mut theirs }.push(pool.health.name(id));
    }
    if theirs.is_empty() { Ok(()) } else { Err(MetaError::Diverged(ours.join(" "), theirs.join(" "))) }
}

/// The newest record on the attached members, provided that all the others lead up to it.
pub(super) fn newest_record(pool: &Pool, marks: &MarksByMember) -> Result<CommitRecord, MetaError> {
    let records = marks.values().filter_map(|marks| marks.record.as_ref());
    let newest = records.max_by_key(|record| record.position).ok_or(MetaError::NoCommit)?;
    // Its epoch was claimed on a majority. If a majority never heard of it, it comes from a copy of the pool.
    // Two members alone prove nothing: they may have lost the write.
    let is_unaware = |id: MemberId| {
        marks.get(&id).is_some_and(|marks| {
            marks.claim < newest.position.epoch
                && marks.record.as_ref().is_some_and(|own| own.lineage == newest.lineage)
        })
    };
    let unaware = newest.roster.quorum(is_unaware);
    let is_from_a_copy = unaware.is_majority() && unaware.present > 2;
    check_one_side(pool, marks, |id, record| newest.follows(record) && !(is_from_a_copy && is_unaware(id)))?;
    Ok(newest.clone())
}
