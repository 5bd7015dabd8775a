//! What the metadata records about files. The order of fields and of variants here is the disk format.

mod entry;
mod extent;
#[cfg(test)]
mod format_tests;
mod inode;
mod node;
mod time;
mod xattrs;

pub use entry::{DirectoryEntry, MAX_NAME_BYTES};
pub(super) use entry::{Named, find_name};
pub(super) use extent::{Extent, LocatedExtent};
pub(super) use inode::InodeCounts;
pub use inode::{Inode, Kind};
pub use node::{Attributes, Caller};
pub(super) use node::{Body, File, MAX_DEPTH, MAX_SYMLINK_BYTES, Node};
pub use time::Time;
pub(super) use xattrs::MAX_XATTR_BYTES;
pub use xattrs::Privileges;
