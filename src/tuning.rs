//! The sizes that the layers work with. None of them is fixed by the disk format, so the simulator can
//! shrink them all and still run the real code.

use std::time::Duration;

#[derive(Clone, Debug)]
pub struct Tuning {
    /// The cell size for new segments. Wide codes use less.
    pub cell_bytes: usize,
    /// The most bytes of files that are compressed together.
    pub frame_bytes: u64,
    /// The most data in one segment.
    pub segment_bytes: u64,
    /// What the mover takes at once, and what is allocated ahead of writers.
    pub batch_bytes: u64,
    /// Writers wait while this much is buffered. A stream syncs the column files about once in this much.
    pub dirty_bytes: u64,
    /// A commit starts when this many rows have changed.
    pub dirty_rows: usize,
    /// Or when the changes are scattered over about this many pages of the metadata.
    pub dirty_pages: usize,
    pub commit_interval: Duration,
    pub log_bytes: u64,
    /// What every member keeps allocated for the next commit, however little has changed.
    pub reserve_bytes: u64,
    /// About how much one step of a long operation, such as truncating a scattered file, adds to a commit.
    pub step_bytes: u64,
    /// An operation on no more extents than this is never cut into steps.
    pub extents_in_step: usize,
    /// For metadata pages. Read-ahead gets as much again.
    pub cache_bytes: u64,
    /// How many neighbouring pages of the metadata are fetched at once.
    pub run_pages: u64,
    /// What one transfer of scrub, rebuild or read-ahead takes from a member.
    pub transfer_bytes: usize,
    /// Whether a rebuild skips single cells, which saves bytes and costs seeks.
    pub rebuild_fewest_reads: bool,
    #[cfg(feature = "internals")]
    pub planted: Option<Bug>,
}

impl Default for Tuning {
    fn default() -> Tuning {
        Tuning {
            cell_bytes: 16 << 10,
            frame_bytes: 64 << 10,
            segment_bytes: 1 << 30,
            batch_bytes: 40 << 20,
            dirty_bytes: 88 << 20,
            dirty_rows: 16_000,
            dirty_pages: 5_000,
            commit_interval: Duration::from_secs(4),
            log_bytes: 4 << 20,
            reserve_bytes: 3 << 20,
            step_bytes: 8 << 20,
            extents_in_step: 32,
            cache_bytes: 32 << 20,
            run_pages: 32,
            transfer_bytes: 1 << 20,
            rebuild_fewest_reads: false,
            #[cfg(feature = "internals")]
            planted: None,
        }
    }
}

/// Faults that the tests plant on purpose, to prove that the simulator would catch them.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Bug {
    DroppedStripeSync,
    DroppedPageSync,
    DroppedLogSync,
    EarlyFree,
    SkippedChecksum,
    SkippedSweep,
    RebuildsAroundAbsence,
    SweepFreesSuccessor,
    ScrubEndsUnseen,
    UnreservedRenames,
    OwnersJoinedByOffset,
    HoleBeyondSizeNotSaved,
    MoverSaves,
}

impl Tuning {
    /// Always false in a build without the `internals` feature.
    pub fn has_planted(&self, _bug: Bug) -> bool {
        #[cfg(feature = "internals")]
        return self.planted == Some(_bug);
        #[cfg(not(feature = "internals"))]
        false
    }
}
