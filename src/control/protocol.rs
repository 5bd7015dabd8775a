//! What a command and the daemon say to each other: a line of JSON for the request, and one for each response.
//!
//! The two may be of different releases, so the names here never change. `format_tests` pins them.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::io::{self, BufRead, BufReader, Read, Write};
use std::os::unix::net::UnixStream;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::report::Report;
use crate::codec::{KeyRing, Stretch};
use crate::fs::{Difference, Origin, Token};
use crate::maintenance::{Activity, AddOutcome, Cancellable, ScrubAction};
use crate::text::Timestamp;

pub(super) const MAX_REQUEST_BYTES: u64 = 1 << 20;
pub(super) const MAX_RESPONSE_BYTES: u64 = 1 << 30;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Request {
    Identify,
    Status,
    Activities,
    Scrub(ScrubAction),
    Add(OsString),
    /// `old` has each way of reading what the user typed.
    Replace {
        old: Vec<OsString>,
        new: OsString,
        force: bool,
    },
    Remove {
        old: Vec<OsString>,
        force: bool,
    },
    Rebalance(Option<String>),
    Commit,
    /// Has the kernel hand over its dirty mapped pages, for the next `Commit`.
    CollectMappedPages,
    /// Answers at once, and again when the members have been released.
    AwaitExit,
    /// Reads from each member's disk, which wakes it, to see whether it works.
    Probe,
    /// Answered with any number of `Paths`, and then `Done`.
    DamagedFiles,
    Remount {
        read_only: bool,
        syncs_changes: bool,
    },
    /// Each word is `KEY=VALUE`.
    Set(Vec<String>),
    Get,
    Snapshot(SnapshotRequest),
    AddSpare(OsString),
    /// These two have each way of reading what the user typed.
    Offline(Vec<OsString>),
    Online(Vec<OsString>),
    Cancel(Option<Cancellable>),
    Key(KeyRequest),
}

/// Each ends with `Keys`.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum KeyRequest {
    List,
    /// Answered with `Done`. The slot's key then follows as plain bytes, so that it passes through no buffer.
    Add(Stretch),
    Remove(Vec<u64>),
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum SnapshotRequest {
    Create(Option<OsString>),
    List,
    Delete(Vec<OsString>),
    WouldFree(Vec<OsString>),
    /// Answered with any number of `Changes`, and then `Done`.
    Diff {
        old: OsString,
        new: Option<OsString>,
    },
    Restore {
        name: OsString,
        paths: Vec<OsString>,
    },
    /// Answered with any number of `Bytes`, and then `Done`.
    Send {
        name: OsString,
        from: Option<OsString>,
        resume: Option<Token>,
    },
    /// The stream follows the request.
    Receive,
}

/// As `snapshot list --json` shows it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ListedSnapshot {
    pub name: String,
    pub time: Timestamp,
    pub origin: Origin,
    /// What has been overwritten or deleted between it and the next.
    pub held_bytes: u64,
}

/// As `snapshot diff --json` shows it.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct ListedChange {
    pub path: String,
    pub change: Difference,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub from: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Identity {
    pub pool: String,
    pub mountpoint: String,
    pub is_exiting: bool,
    /// As in the table of mounts.
    #[serde(default)]
    pub device: String,
    /// Whether it was told not to write.
    #[serde(default)]
    pub is_read_only: bool,
    /// The options that a remount cannot change, by name. An older daemon sends none.
    #[serde(default)]
    pub settings: BTreeMap<String, String>,
    /// Whether it was mounted as `pool=NAME`.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub finds_members: bool,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Response {
    Done,
    Failed(String),
    Identity(Identity),
    Status(Box<Report>),
    Activities(Vec<Activity>),
    Admitted(AddOutcome),
    Paths(Vec<String>),
    Settings(BTreeMap<String, String>),
    /// The snapshot that a command has made, and whether it was the pool's first use of snapshots.
    Made {
        name: String,
        is_first: bool,
        /// A real entry of the root that has the name of the snapshots' directory.
        hidden_by: Option<String>,
    },
    Snapshots(Vec<ListedSnapshot>),
    Freed(u64),
    Changes(Vec<ListedChange>),
    /// So many bytes of a stream follow this line.
    Bytes(u64),
    Cancelled(Cancellable),
    Keys(KeyRing),
}

pub(super) fn send(mut stream: &UnixStream, message: &impl Serialize) -> io::Result<()> {
    let mut line = serde_json::to_vec(message)?;
    line.push(b'\n');
    stream.write_all(&line)
}

pub fn receive<T: DeserializeOwned>(stream: &mut BufReader<impl Read>, max_bytes: u64) -> io::Result<T> {
    let mut line = Vec::new();
    if stream.take(max_bytes).read_until(b'\n', &mut line)? == 0 {
        return Err(io::ErrorKind::UnexpectedEof.into());
    }
    Ok(serde_json::from_slice(&line)?)
}
