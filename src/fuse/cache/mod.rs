//! Keeps the kernel's caches true.
//!
//! The kernel keeps pages, attributes and names for a day, and corrects them only for a request that succeeds. So it
//! can come to disagree with the pool, in either direction.
//!
//! **The kernel is behind** when
//!
//! - a change fails: Linux 7.3 goes on serving the bytes of a refused write, an edit in steps can be partly done, and
//!   a change that could not be synced is done all the same;
//! - the daemon changes more than it was asked to, as when a write takes a set-id bit away;
//! - a direct write has been made, and is not yet answered;
//! - a snapshot is restored, received or deleted;
//! - another state of the whole pool takes the place of the one that was shown.
//!
//! **The kernel is ahead** when a program stores to a shared mapping, which sends no request until the page is written
//! back. Holes, block counts and times must show such stores all the same.
//!
//! **The rule: no page is dropped while its file can be written, except under the kernel's lock on the inode.** The
//! kernel puts a write into its page before it sends it. If the page goes, a read can overtake the write and cache the
//! old bytes for good. A drop also takes a page away from under a direct read into a mapping. A change holds that lock
//! until it is answered, so a failed one has its pages dropped first. Where a drop outlasts the answer, [`LateDrops`]
//! takes over.
//!
//! | part | what it knows or does |
//! |---|---|
//! | [`KernelCache`], `side_thread`, `write_back` | has the kernel drop things or write them back, on threads that may wait |
//! | [`LateDrops`] | the writes that a drop may have met |
//! | [`DirectAppends`] | the sizes that must not be told before a page has been dropped |
//! | [`Outdated`] | the inodes that were shown from a provisional state |
//! | [`SentBack`] | the requests that have had to look their paths up again after a restore |
//! | [`Writers`] | the files that are open for writing, and so may be mapped |
//! | [`UnstoredBytes`], `hidden`, `file_ranges` | where the kernel may have bytes that the pool lacks |
//! | `stores` | which stores to a mapping change the file's time |
//! | [`Mappings`], `prober`, `map_query` | how many pages a process has made dirty, from /proc |
//!
//! [`LateDrops`]: late_drops::LateDrops

mod appends;
mod file_ranges;
mod hidden;
mod late_drops;
mod map_query;
mod mappings;
mod notify;
mod outdated;
mod prober;
mod sent_back;
mod side_thread;
mod stores;
mod unstored;
mod write_back;
mod writers;

pub(super) use appends::DirectAppends;
pub(super) use file_ranges::WHOLE_FILE;
pub(super) use mappings::Mappings;
pub(super) use notify::KernelCache;
pub(super) use outdated::Outdated;
pub(super) use sent_back::SentBack;
pub(super) use unstored::UnstoredBytes;
pub(super) use writers::{Handle, Released, Writers};
