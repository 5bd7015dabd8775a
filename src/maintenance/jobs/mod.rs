//! The long jobs, from the most urgent to the least:
//!
//! | | |
//! |---|---|
//! | [`SnapshotUpkeep`] | takes and thins scheduled snapshots. It runs beside the others |
//! | [`Evacuation`] | gets the columns off members that were replaced or removed |
//! | [`Sweep`] | frees what a crash or an absence has left on a member |
//! | [`DamageRepair`] | tries again to repair damaged stripes |
//! | [`Refill`] | repairs a column file that a read has found absent or too short |
//! | [`CodeRestoration`] | gives the configured code to data that was written while too few members were online |
//! | [`Relief`] | moves columns off a member that lacks room for the metadata |
//! | [`Rebalance`] | carries out `xcodefs rebalance` |
//! | [`Tidying`] | puts scattered files in order, once they are no longer being written |
//! | [`Compaction`] | wins back the garbage in stripes that are partly alive |
//! | [`Scrub`] | reads everything, and repairs what is corrupt |

mod cancelled;
mod compact;
mod defragment;
mod evacuate;
mod fate;
mod job;
mod migrate;
mod obstacles;
mod phase;
mod rebalance;
mod rebuild;
mod recompress;
mod refill;
mod relieve;
mod repair;
mod restore;
mod rewrite;
mod scrub;
mod scrub_schedule;
mod snapshots;
mod sweep;
mod tidy;

pub(super) use cancelled::{cancelled_members, note_cancelled};
pub(super) use compact::Compaction;
pub(super) use evacuate::{Evacuation, has_retired_members};
pub(super) use job::BackgroundJob;
pub(super) use obstacles::Obstacles;
pub(super) use phase::{CodeChange, end_rebalance, is_rebalancing, restart_rebalance};
pub(super) use rebalance::Rebalance;
pub use recompress::LEVEL_KEPT;
pub(super) use refill::Refill;
pub(super) use relieve::Relief;
pub(super) use repair::DamageRepair;
pub(super) use restore::{CodeRestoration, is_restoration_due};
pub(super) use scrub::Scrub;
pub(super) use scrub_schedule::ScrubSchedule;
pub use scrub_schedule::{DEFAULT_SCRUB_INTERVAL, Pass, ScrubAction, ScrubRecord};
pub(super) use snapshots::SnapshotUpkeep;
pub(super) use sweep::{Sweep, SweepQueue};
pub(super) use tidy::Tidying;
