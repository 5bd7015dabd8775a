//! Brings lost protection back.
//!
//! - The [`Repairer`] reads whole stripes from the devices, and rewrites the cells that are corrupt.
//! - The [`Rebuilder`] restores the columns of a replaced member on its successor.
//! - The [`Adopter`] is for a segment that has lost too many columns for that. It looks for them on other members.
//! - [`Redundancy`] says how many more members each stripe can lose.
//!
//! None of them writes a cell unless its checksum and the code's equations agree on it.

mod adopt;
mod authenticate;
mod bad_cells;
mod hand_over;
mod rebuild;
mod redundancy;
mod repairer;
mod restore;

pub use adopt::Adopter;
pub use rebuild::{Rebuild, Rebuilder, Rebuilt};
pub use redundancy::Redundancy;
pub use repairer::{Findings, Repairer, RestoredStripe};
