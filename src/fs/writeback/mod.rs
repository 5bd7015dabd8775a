//! Takes written bytes from memory to the disks.
//!
//! 1. A write is an inline row, in memory. The [`Backlog`] limits how much of those there is.
//! 2. The [`Packer`] takes whole stripes' worth of those, in file order, and hands them to a [`StripeWriter`].
//!    If the pool compresses, they go through the [`Framer`] first.
//! 3. That writes and syncs the stripes. Only then does it swap the inline rows for extents.
//! 4. The [`Committer`] makes the rows durable: through the log for `fsync`, and by a commit every few seconds.
//!    Bytes that fill no stripe are still inline then, and become durable as rows.

mod backlog;
mod committer;
mod framer;
mod load;
mod packer;
mod padded;
mod stripe_writer;

pub(super) use backlog::{Backlog, WritePermit};
pub use committer::Committer;
pub(super) use framer::Framer;
pub(super) use load::{Load, Packed, Placed, stored_room_bytes, take_front};
pub use packer::Packer;
pub(super) use padded::{Padded, Split, room_bytes};
pub(super) use stripe_writer::{Payload, StripeWriter, WrittenStripe, retry_on_other_members};
