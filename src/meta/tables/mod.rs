//! The metadata as its users see it: ordered tables of rows.
//!
//! An operation changes several rows, and must be atomic. But a redb transaction for each would be far too slow, and
//! operations cannot wait while a commit is written. So changes collect in memory, and a read looks through three
//! layers, newest first: the *active* changes, the *frozen* ones that a commit is applying, and the *committed* view.
//!
//! The life of a row change:
//!
//! 1. An operation makes it inside [`Rows::atomically`], which takes it back if the operation fails. It is now
//!    active. Readers see it, and its `footprint` is counted against the space for the next commit.
//! 2. If somebody calls `fsync`, a copy goes to the log. The change itself stays active.
//! 3. A commit freezes all active changes at once. Later operations start a new active layer, and do not wait.
//! 4. The commit applies the frozen changes in one redb transaction (`database`). redb writes into memory
//!    (`backend`), and the new pages go on to [`super::pages`].
//! 5. The transaction's result becomes the committed `view`, and the frozen layer is dropped. If the transaction
//!    fails, the layer stays, and the next commit adds to it.

mod backend;
mod database;
mod encoding;
mod footprint;
mod key;
mod merge;
mod rows;
mod view;

pub use backend::Head;
pub use encoding::Row;
#[cfg(test)]
pub use encoding::assert_stored_as;
pub use key::{Key, SAVED_SUFFIX_BYTES, Single, Table};
pub use rows::{LEAST_PIECE_BYTES, Rows, padded_len};
pub use view::CommittedView;
