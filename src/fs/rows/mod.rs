//! What the metadata records about files. The order of fields and of variants here is the disk format.

mod catalog;
mod compression;
mod entry;
mod extent;
mod flags;
#[cfg(test)]
mod format_tests;
mod inode;
mod inode_set;
mod node;
pub(super) mod parents;
pub(super) mod saved;
mod time;
mod xattrs;

pub(super) use catalog::{Catalog, Reception, Snapshot, SnapshotId, Transaction};
pub use catalog::{Origin, StreamPosition};
pub use compression::CompressionSetting;
pub use entry::{DirectoryEntry, MAX_NAME_BYTES, check_name};
pub(super) use entry::{Named, find_name};
pub(super) use extent::{Extent, LocatedExtent};
pub use flags::{Effect, Flags};
pub(super) use inode::InodeCounts;
pub use inode::{Inode, Kind};
pub(super) use inode_set::InodeSet;
pub use node::{Attributes, Caller};
pub(super) use node::{Body, File, MAX_DEPTH, MAX_SYMLINK_BYTES, Node};
pub use time::Time;
pub(super) use time::Times;
pub(super) use xattrs::MAX_XATTR_BYTES;
pub use xattrs::{CAPABILITY, Privileges};
