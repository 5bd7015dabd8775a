//! Finds space for new stripes.
//!
//! A write is acknowledged long before it is in a stripe, and meanwhile another program could fill a member's disk.
//! So the space is taken first:
//!
//! 1. A writer asks for a [`WriteReservation`]. If the stripes that are allocated do not cover all the buffered bytes
//!    and its own, more are allocated on the members, at the end of an open segment or in a new one.
//! 2. It buffers its bytes, and drops the reservation. The buffered bytes now count in its place.
//! 3. The packer or the mover takes a [`Lease`] on the next allocated stripes, and writes them. The mover gets only
//!    stripes that buffered bytes do not need.
//! 4. It gives the stripes their rows, and drops the lease.
//!
//! A change of the members, or a failed write, *seals* the open segments: they get no more stripes, and the next
//! allocation opens a segment on the members that are online then.

mod allocator;
mod preallocate;
mod ranges;
mod reserved;

pub use allocator::{Allocator, Lease};
pub use preallocate::Headroom;
pub use ranges::Purpose;
pub use reserved::WriteReservation;
