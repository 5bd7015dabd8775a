//! The socket between a command and the daemon, and the status report.
//!
//! Both ends of a connection check who is at the other: only the mount's owner and root can command a daemon, and a
//! command believes only a daemon of theirs.
//!
//! | part | subject |
//! |---|---|
//! | `protocol`, `sockets`, `client`, `server` | the messages, where they travel, and the two ends |
//! | `snapshots` | the daemon's side of the commands on snapshots |
//! | `report`, `inspect`, `advice` | the status report: its fields, their values, and what to do about them |
//! | `mounts`, `holders` | finds a pool's mounts, and what would keep its daemon running |
//! | `hook` | runs the `on_event` program |

mod advice;
mod client;
#[cfg(test)]
mod format_tests;
pub mod holders;
mod hook;
mod inspect;
pub mod mounts;
mod protocol;
mod report;
mod server;
mod snapshots;
mod sockets;

pub use client::{Client, ClientError};
pub use hook::Hook;
#[cfg(feature = "internals")]
pub use protocol::receive;
pub use protocol::{KeyRequest, ListedChange, ListedSnapshot, Request, Response, SnapshotRequest};
pub use report::{
    CompressionReport, MemberReport, MemberState, ReadOnlyReason, Report, SnapshotReport, SpareReport, SpareState,
    State,
};
pub use server::Server;
