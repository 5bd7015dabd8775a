//! Where each byte of a file is.
//!
//! Every byte is in exactly one of three places: an *inline* row, which holds the bytes themselves; an *extent*, which
//! points into a segment; or a hole. [`FileMap`] is the one way to look that up or to change it.

mod file_map;
mod groups;
mod inline;
mod live;

pub use file_map::{FileMap, span};
pub use groups::WHOLE;
pub use inline::WrittenBytes;
pub use inline::{Piece, cut_for_commit, pieces_after, pieces_in};
pub use live::{live_owners, live_parts};
