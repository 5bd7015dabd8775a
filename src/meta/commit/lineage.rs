//! Tells members that share one history from those that were *written apart*.
//!
//! A member that is merely behind is overwritten with the newest state. That is wrong for one that has changes of its
//! own: it would silently lose them. Such members come from `--force`, which goes on without a majority, and from
//! copies of a pool that were mounted separately. Positions cannot tell, since both sides count up from the same place.
//! So there are four rules, and a member that breaks any is refused:
//!
//! 1. `--force` starts a new *lineage*, and its records say at which position they left the old one. A member that
//!    went further in the old one was written apart. See [`CommitRecord::follows`].
//! 2. Each mount draws a random `writer` for its epoch. Two copies can both reach epoch 5, but with different writers.
//!    `follows` compares them for the current epoch, and [`is_rival`] for older ones, which each have a row.
//! 3. That row also has the sequence at which its epoch began. Say that our epoch 6 began at 20, and a member has a
//!    record of epoch 5 with sequence 20. That is just a commit that a crash interrupted. But if its record says that
//!    20 was `settled` on a majority, our mount would have found it, unless that was the majority of a copy.
//! 4. An epoch is claimed on a majority before it is used. If a majority has never heard of the newest record's epoch,
//!    it was claimed on a copy. See [`newest_record`].

use serde::{Deserialize, Serialize};

use super::member_state::{MemberCommitState, MemberStates};
use super::record::CommitRecord;
use crate::meta::error::MetaError;
use crate::meta::tables::{Key, Row, Rows, Single};
use crate::pool::MemberId;

/// Up to this many members may do anything at all, such as lose a claim that they had synced.
const MOST_FAULTY_MEMBERS: usize = 2;

/// A row of [`Single::Epochs`]: what this history knows of one of its epochs.
#[derive(Serialize, Deserialize)]
pub struct Epoch {
    pub writer: u64,
    /// Of one of its first records.
    pub sequence: u64,
}

impl Row for Epoch {
    const WHAT: &'static str = "an epoch";
}

fn epoch_key(epoch: u64) -> Key {
    Single::Epochs.key().number(epoch)
}

/// Adds a row for `record`'s epoch, unless there is one.
pub fn note_epoch(rows: &mut Rows, record: &CommitRecord) {
    let key = epoch_key(record.position.epoch);
    if rows.get_bytes(&key) == Ok(None) {
        rows.put(key, &Epoch { writer: record.writer, sequence: record.position.sequence });
    }
}

/// Whether `record` is foreign to the history that `rows` hold, by rule 2 or 3.
pub fn is_rival(rows: &Rows, record: &CommitRecord) -> Result<bool, MetaError> {
    let own_key = epoch_key(record.position.epoch);
    let own_and_next = rows.list::<Epoch>(&Single::Epochs.key(), &own_key, 2)?;
    Ok(own_and_next.iter().any(|(key, epoch)| {
        let is_own = *key == own_key;
        if is_own { epoch.writer != record.writer } else { epoch.sequence <= record.settled }
    }))
}

/// Fails, and names the two sides, unless every member that has a record `belongs`.
pub fn check_one_side(
    members: &MemberStates,
    name_of: impl Fn(MemberId) -> String,
    belongs: impl Fn(MemberId, &CommitRecord) -> bool,
) -> Result<(), MetaError> {
    let mut ours = Vec::new();
    let mut theirs = Vec::new();
    for (&id, member) in members {
        let Some(record) = member.record() else { continue };
        let side = if belongs(id, record) { &mut ours } else { &mut theirs };
        side.push(name_of(id));
    }
    if theirs.is_empty() { Ok(()) } else { Err(MetaError::Diverged(ours.join(" "), theirs.join(" "))) }
}

/// The newest of the members' records, provided that all the others lead up to it.
pub fn newest_record(members: &MemberStates, name_of: impl Fn(MemberId) -> String) -> Result<CommitRecord, MetaError> {
    let records = members.values().filter_map(MemberCommitState::record);
    let newest = records.max_by_key(|record| record.position).ok_or(MetaError::NoCommit)?;
    // Members of another lineage do not count, since `--force` claims its epoch without them.
    let never_saw_its_epoch = |id: MemberId| {
        let Some(member) = members.get(&id) else { return false };
        let Some(own) = member.record() else { return false };
        own.lineage == newest.lineage && member.claimed_epoch() < newest.position.epoch
    };
    let unaware = newest.roster.quorum(never_saw_its_epoch);
    let is_from_a_copy = unaware.is_majority() && unaware.present > MOST_FAULTY_MEMBERS;
    let belongs = |id, record: &CommitRecord| newest.follows(record) && !(is_from_a_copy && never_saw_its_epoch(id));
    check_one_side(members, name_of, belongs)?;
    Ok(newest.clone())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::meta::commit::record::{MAX_FORKS, Position};
    use crate::pool::Roster;

    /// A record of lineage 0, whose writer follows from its epoch.
    fn record(epoch: u64, sequence: u64) -> CommitRecord {
        CommitRecord { position: Position { epoch, sequence }, writer: 100 + epoch, ..CommitRecord::default() }
    }

    /// The first record after a `--force` at `from`.
    fn forced_from(from: &CommitRecord) -> CommitRecord {
        let mut forked = from.clone();
        forked.fork(from.lineage + 1);
        let next = record(from.position.epoch + 1, from.position.sequence + 1);
        CommitRecord { lineage: forked.lineage, forks: forked.forks, ..next }
    }

    /// The newest position in a pool whose members 0, 1, ... have these records and have seen these epochs claimed.
    fn choose(records_and_claims: &[(&CommitRecord, u64)]) -> Result<Position, MetaError> {
        let mut roster = Roster { code: "xcode".into(), ..Roster::default() };
        for n in 0..records_and_claims.len() {
            roster.insert(n, MemberId(n as u64));
        }
        let mut members = MemberStates::new();
        for (n, &(record, claimed_epoch)) in records_and_claims.iter().enumerate() {
            let member = members.entry(MemberId(n as u64)).or_default();
            member.begin_claim(claimed_epoch);
            member.note_record_written(CommitRecord { roster: roster.clone(), ..record.clone() });
        }
        Ok(newest_record(&members, |id| id.0.to_string())?.position)
    }

    fn diverged(ours: &str, theirs: &str) -> Result<Position, MetaError> {
        Err(MetaError::Diverged(ours.into(), theirs.into()))
    }

    #[test]
    fn a_record_follows_itself_and_its_past() {
        let ours = record(2, 10);
        assert!(ours.follows(&ours));
        assert!(ours.follows(&record(2, 9)));
        assert!(ours.follows(&record(1, 11)), "a commit that a crash interrupted");
        assert!(!ours.follows(&record(2, 11)));
        assert!(!ours.follows(&record(3, 1)));
        assert!(!ours.follows(&CommitRecord { writer: 0, ..record(2, 9) }));
        assert!(!ours.follows(&CommitRecord { lineage: 1, ..record(1, 1) }));
    }

    #[test]
    fn a_fork_follows_the_old_lineage_only_as_far_as_it_went_with_it() {
        let forced = forced_from(&record(2, 10));
        assert!(forced.follows(&record(2, 10)));
        assert!(!forced.follows(&record(2, 11)));
        assert!(!record(9, 99).follows(&forced));
        assert!(forced_from(&forced).follows(&record(2, 10)));
    }

    #[test]
    fn an_unused_fork_is_used_again_and_only_the_last_forks_are_kept() {
        let mut ours = record(1, 1);
        ours.fork(1);
        ours.fork(2);
        assert_eq!((ours.lineage, ours.forks.len()), (1, 1));

        ours = record(1, 1);
        for _ in 0..=MAX_FORKS {
            assert!(ours.follows(&record(1, 1)));
            ours = forced_from(&ours);
        }
        assert_eq!(ours.forks.len(), MAX_FORKS);
        assert!(!ours.follows(&record(1, 1)));
    }

    #[test]
    fn a_rival_has_another_writer_or_settled_past_our_next_epoch() {
        let mut rows = Rows::empty();
        let note_history = |rows: &mut Rows| {
            for ours in [record(3, 10), record(6, 20), record(6, 21)] {
                note_epoch(rows, &ours);
            }
            Ok::<(), ()>(())
        };
        rows.atomically(note_history).unwrap();

        assert_eq!(is_rival(&rows, &record(3, 15)), Ok(false));
        assert_eq!(is_rival(&rows, &CommitRecord { writer: 0, ..record(3, 15) }), Ok(true));
        // Epoch 5 has no row: its mount crashed before it had committed one.
        for epoch in [3, 5] {
            assert_eq!(is_rival(&rows, &CommitRecord { settled: 19, ..record(epoch, 20) }), Ok(false));
            assert_eq!(is_rival(&rows, &CommitRecord { settled: 20, ..record(epoch, 21) }), Ok(true));
        }
        assert_eq!(is_rival(&rows, &CommitRecord { settled: 29, ..record(6, 30) }), Ok(false));
    }

    #[test]
    fn the_newest_record_is_chosen_by_epoch_and_then_by_sequence() {
        let newest = record(2, 6);
        assert_eq!(choose(&[(&record(1, 7), 2), (&newest, 2), (&record(2, 5), 2)]), Ok(newest.position));
        let blank = MemberStates::from([(MemberId(0), MemberCommitState::default())]);
        assert_eq!(newest_record(&blank, |_| String::new()), Err(MetaError::NoCommit));
    }

    #[test]
    fn members_that_went_on_after_a_fork_are_named() {
        let old = record(1, 5);
        let forced = forced_from(&old);
        assert_eq!(choose(&[(&forced, 2), (&old, 1), (&old, 1), (&old, 1)]), Ok(forced.position));
        assert_eq!(choose(&[(&forced, 2), (&old, 1), (&record(1, 6), 1)]), diverged("0 1", "2"));
    }

    #[test]
    fn an_epoch_that_a_majority_never_heard_of_is_from_a_copy() {
        let old = record(1, 5);
        let new = record(2, 6);
        assert_eq!(choose(&[(&new, 2), (&old, 1), (&old, 1), (&old, 1)]), diverged("0", "1 2 3"));
        // They saw the claim, and a crash kept the record from them.
        assert_eq!(choose(&[(&new, 2), (&old, 2), (&old, 2), (&old, 2)]), Ok(new.position));
        // Two members may have lost the claim.
        assert_eq!(choose(&[(&new, 2), (&old, 1), (&old, 1)]), Ok(new.position));
        // Three of seven were away.
        assert_eq!(choose(&[[(&new, 2); 4].as_slice(), &[(&old, 1); 3]].concat()), Ok(new.position));
    }
}
