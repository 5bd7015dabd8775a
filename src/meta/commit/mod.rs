//! Makes changes durable on several members at once, and finds them again at the next mount.
//!
//! The power can fail, and members can leave, between any two writes. Whatever is left must hold one whole version of
//! the metadata, and the next mount must be able to tell which is the newest. So a version is named by a single small
//! `record`, which is written only after all that it points to, and counts only once a majority has it.
//!
//! The life of a commit, which holds the lock on the `state` from step 2 to step 7:
//!
//! 1. As rows change, the `reserve` grows on every member, so that a full disk cannot stop the commit (`room`).
//!    Meanwhile `fsync` is served by an `append` to the last commit's `log`.
//! 2. The log is closed, and the changed rows are frozen. Later operations belong to the next commit (`stage`).
//! 3. redb applies them in memory. The commit is now *staged*.
//! 4. If this mount holds no epoch yet, it claims one on a majority (`publish`, as are the next three steps).
//! 5. The pages and their checksums are written and synced. They go only where the last commit has none.
//! 6. If a majority has them, the record is written and synced there, in the slot that the last record is not in.
//! 7. If a majority has that, the commit is *published*, and a new, empty log begins. If not, it stays staged, and
//!    must be published before another is staged. So a crash leaves this commit or the last one whole.
//! 8. A member that missed it gets it later, in order to `join`, when a `poll` finds that it is back. A `scrub`
//!    repairs copies that have gone bad.
//! 9. The next mount will `load` the newest record, unless its `lineage` shows that the members were written apart,
//!    and replay its log. To `recover` is to commit that state again under a new epoch.

mod append;
mod catch_up;
mod free_pages;
mod join;
mod labels;
mod lineage;
mod load;
pub mod log;
mod member_state;
mod poll;
mod publish;
pub mod record;
mod recover;
mod reserve;
mod retry;
mod room;
mod scrub;
mod stage;
mod state;

pub use free_pages::FreePages;
#[cfg(test)]
pub use lineage::Epoch;
pub use log::Logged;
pub use reserve::{CommitReserve, Floor};
pub use stage::Committed;
pub use state::CommitState;
