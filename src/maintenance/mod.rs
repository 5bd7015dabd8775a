//! The work that goes on behind users' backs.
//!
//! | thread | its step | |
//! |---|---|---|
//! | flusher | [`Maintenance::flush`] | packs, collects and commits |
//! | watcher | [`Maintenance::watch`] | notices members that have left or come |
//! | joiner | [`Maintenance::join`] | catches up the members that have come, and has `spares` take over from those that stay away |
//! | scheduler | [`Maintenance::run_next_job`] | takes the most urgent of the `jobs` one step further |
//!
//! What is left to do follows from the metadata: the `commands` only change that, and a crash needs no more than
//! starting again. A daemon runs the steps on [`Threads`]. The simulator calls them in its own order.

mod background;
mod commands;
mod flusher;
mod jobs;
mod joiner;
mod progress;
mod retention;
mod scheduler;
mod settings;
mod spares;
mod stopping;
mod threads;
mod watcher;

pub use background::Maintenance;
pub use commands::{AddOutcome, Cancellable, KeyChange, Refusal};
pub use jobs::{DEFAULT_SCRUB_INTERVAL, LEVEL_KEPT, Pass, ScrubAction};
pub use progress::{Activity, Job, WaitReason};
pub use settings::Settings;
pub use spares::Spare;
pub use threads::Threads;
