//! What the members have free, and how much of that may go to stripes.
//!
//! A member's free space is not all for data. From the top:
//!
//! 1. Members on one device split what that has free.
//! 2. Each keeps a hundredth for new names and inodes.
//! 3. Each keeps what the rows of all future stripes will take, since every member holds all the metadata.
//! 4. The rest is its *room*. Placement turns the rooms into the data that the pool can still take.
//! 5. Of that, users leave the *headroom*: what the mover needs to compact a full pool.

mod members;
mod steady;
mod unbacked;

pub use members::FreeSpace;
pub(super) use members::{MemberSpace, rooms_after};
pub(super) use steady::{Measurement, Transit};
pub(super) use unbacked::Unbacked;
