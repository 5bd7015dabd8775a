//! Counts what the runs went through, so that a soak can say what it covered.

use std::collections::BTreeMap;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Count {
    Runs,
    RefusedMounts,
    Operations,
    PowerCuts,
    Kills,
    Absences,
    AbsencesWithinCalls,
    OutagesPastTolerance,
    FailedCalls,
    Shortages,
    SilentFaults,
    Jobs,
    ReplacesUndone,
    ErrorsExplained,
    LossClaimsTested,
    SpaceClaimsTested,
    ChangesOnFullPools,
    Repairs,
    SnapshotsTakenOrDeleted,
    Restores,
    MembersTakenOffline,
    SparesUsed,
    JobsCancelled,
    FlagsChanged,
    CompressionChanged,
    KeysChanged,
    CopiesWritten,
    Forgeries,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Tally(BTreeMap<Count, u64>);

impl Tally {
    pub fn count(&mut self, what: Count) {
        *self.0.entry(what).or_default() += 1;
    }

    pub fn get(&self, what: Count) -> u64 {
        self.0.get(&what).copied().unwrap_or(0)
    }

    pub fn add(&mut self, other: &Tally) {
        other.0.iter().for_each(|(&what, count)| *self.0.entry(what).or_default() += count);
    }
}

impl std::fmt::Display for Tally {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.0.iter().try_for_each(|(what, count)| writeln!(f, "{count:>12} {what:?}"))
    }
}
