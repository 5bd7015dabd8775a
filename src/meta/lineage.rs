//! Tells members that share one history from those that were written apart: after a `--force`, or as copies of
//! a pool that were mounted separately. Mixing those would silently undo one side's changes.

use std::collections::BTreeMap;

use super::record::{CommitRecord, Marks};
use super::{Key, MetaError, Rows, Single};
use crate::pool::{MemberId, Pool};

type MarksByMember = BTreeMap<MemberId, Marks>;

fn writer_key(record: &CommitRecord) -> Key {
    Single::Writers.key().number(record.position.epoch)
}

/// Records who wrote in `record`'s epoch, unless that is known.
pub(super) fn note_writer(rows: &mut Rows, record: &CommitRecord) {
    if rows.get_bytes(&writer_key(record)) == Ok(None) {
        rows.put(writer_key(record), &record.writer);
    }
}

/// Whether, in the history that `rows` hold, the epoch of `record` belonged to another mount.
pub(super) fn is_rival(rows: &Rows, record: &CommitRecord) -> bool {
    matches!(rows.get::<u64>(&writer_key(record)), Ok(Some(writer)) if writer != record.writer)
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
