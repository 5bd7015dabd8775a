//! The machinery under one member's I/O. It knows nothing of the member's condition, or of the pool.
//!
//! - [`Workers`] are the member's threads, with one queue for each [`Priority`].
//! - [`Turns`] tells all members' workers when a long job has the disks, and when users have them.
//! - [`OpenFiles`] keeps the member's files open, by [`FileName`].

mod file_name;
mod open_files;
mod priority;
mod turns;
mod workers;

pub use file_name::FileName;
pub(super) use open_files::{OpenFiles, columns_allowed, descriptors_needed};
pub use priority::Priority;
pub use turns::TimeShares;
pub(super) use turns::Turns;
pub(super) use workers::Workers;
