//! The contents of regular files: reading, editing and cloning.

mod clone;
mod editor;
mod fetch_runs;
mod loans;
mod reader;
mod streams;

pub(super) use clone::Cloner;
pub(super) use editor::FileEditor;
pub use editor::{Allocation, Source};
pub use loans::Loans;
pub(super) use reader::FileReader;
pub use reader::Seek;
pub(super) use streams::Streams;
