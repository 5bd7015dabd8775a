//! Where each byte of a file is.
//!
//! Every byte is in exactly one of three places: an *inline* row, which holds the bytes themselves; an *extent*, which
//! points into a segment; or a hole. [`FileMap`] is the one way to change that, and saves what snapshots need.
//! A [`View`] reads the live tree or a snapshot.

mod file_map;
mod groups;
mod inline;
mod live;
mod saved_ranges;
mod view;

pub use file_map::{FileMap, Saving, span};
pub use groups::WHOLE;
pub use inline::WrittenBytes;
pub use inline::{Piece, cut_for_commit, pieces_after, pieces_in};
pub use live::{Holder, holders, live_holders, live_owners, live_parts};
pub use saved_ranges::{SavedRange, SavedRanges};
pub use view::{FileView, MAX_PIECES, MAX_SHOWN_ID, MAX_SHOWN_INODES, Parts, View};
