//! Wins back the space of what has been deleted or overwritten.
//!
//! Nothing is overwritten in place, so every change leaves *garbage*: dead bytes in stripes.
//!
//! 1. A file that has lost its last name is an *orphan*. It lives for as long as the kernel holds it.
//! 2. The [`Collector`] then deletes it, and has the store find the stripes that are wholly dead. It also has the
//!    `reaper` take deleted snapshots apart.
//! 3. A stripe that is partly alive keeps all its space. The [`Compactor`] picks the emptiest of those.
//! 4. The [`Mover`] copies their live bytes into new stripes, which leaves the old ones wholly dead.
//!
//! The mover also serves the [`Reliever`], and the jobs that take data off a member or give it another code, or put
//! [`UntidyFiles`] in order. A writer who finds the pool full runs steps 2 to 4 itself, through the [`RoomMaker`].

mod chunk;
mod collector;
mod compactor;
mod lookups;
mod mover;
mod orphans;
mod reaper;
mod reliever;
mod rollback;
mod room;
mod scatter;
mod sharers;
mod take;
mod untidy;

pub use collector::Collector;
pub use compactor::{CompactionOptions, Compactor};
pub use mover::{Move, Mover};
pub(super) use orphans::Orphans;
pub use reliever::Reliever;
pub(super) use rollback::roll_back_some;
pub(super) use room::RoomMaker;
pub use scatter::ScatterSearch;
pub(super) use scatter::{find_scattered, is_range_scattered, is_scattered};
pub use untidy::UntidyFiles;
