//! The metadata's pages, of which every member has a copy.
//!
//! Any copy can be stale, because its member was away, or corrupt, and no member is trusted more than another. So a
//! tree of checksums, whose root is in the commit record, says what each page must hold, and any copy that matches
//! will do. A *page* is 4 KiB of `meta/pages`. A *node* is 4 KiB of the tree, in `meta/sums`. A *block* is either.
//!
//! The life of a page:
//!
//! 1. A redb transaction writes it, at a number that the last commit does not use.
//! 2. It is *staged* in the `mirror`: kept in memory in its `format`, and read from there. Its checksum goes into a leaf of the
//!    `checksum_tree`, and the nodes from there to the root are staged too.
//! 3. A commit writes the staged `blocks` to the members, and then a record with the new root. The page is now
//!    *published*, and leaves memory.
//! 4. A read takes it from the first member whose copy matches, and reports the bad `copies` that it met. Whoever
//!    `misses` it in memory lets go of their locks first.
//! 5. `heal` overwrites bad copies with a good one: after such a report, in a scrub, and when a member catches up.
//! 6. A later transaction frees it. It keeps its checksum until its number is used again, but an interrupted commit
//!    may overwrite it before that. So a copy that does not match is a fault only if the page is in use.

mod blocks;
mod checksum_tree;
mod copies;
mod findings;
mod format;
mod heal;
mod mirror;
pub mod misses;

pub use blocks::{load_own_node, sync_file, write_blocks};
pub use checksum_tree::{Blocks, ChecksumTree};
pub use findings::MetadataFindings;
pub use format::{BlockFormat, MAX_PAGES, PAGE_BYTES, PAGES, Pointer, SUMS};
pub use heal::{HealMode, LeafHealer};
pub use mirror::{Mirror, StagedBlocks};
