//! Gives dead stripes' space back to the members.
//!
//! Freeing too early loses data in two ways: a crash brings back the last commit, whose extents may point at the
//! stripe, and a reader may have looked the stripe up just before it died. So:
//!
//! 1. An extent lets go of a range, and the ledger puts the stripe in the recount queue.
//! 2. A [`Recounter`] looks each of the stripe's owners up in its file. If none still points there, it deletes the
//!    stripe's row, and queues its columns with the number of the commit that will hold that deletion.
//! 3. The [`Reclaimer`] waits until that commit is durable, and until no [`Pin`] is that old.
//! 4. It punches a hole in each column file, or deletes the files once the whole segment is dead.
//!
//! The queue of step 2 is only in memory. What a crash or an absent member leaves unfreed, the sweep finds again.

mod pins;
mod queue;
mod reclaimer;
mod recount;
mod unpunched;

pub use pins::Pin;
pub(super) use queue::Part;
pub use reclaimer::Reclaimer;
pub use recount::{Pace, Recounter};
