//! The status report, as plain data. Its field names are those of `status --json`, and so never change.
//!
//! `inspect` fills it in from a pool, and `advice` puts it into words.

use std::fmt;

use serde::{Deserialize, Serialize};

use crate::codec::Compression;
use crate::maintenance::Activity;
use crate::meta::MetaError;
use crate::pool::{Errors, Event, EventKind, Problem};
use crate::text::Timestamp;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum State {
    Healthy,
    Degraded,
    Damaged,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum MemberState {
    Online,
    Missing,
    Faulted,
    Rebuilding,
    Offline,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum SpareState {
    Ready,
    Failed,
    Unchecked,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct SpareReport {
    pub id: String,
    pub path: String,
    pub state: SpareState,
    pub problem: Option<String>,
    pub total_bytes: Option<u64>,
    pub free_bytes: Option<u64>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct MemberReport {
    pub id: String,
    /// Where it is, or was last seen.
    pub path: String,
    pub state: MemberState,
    pub leaving: bool,
    /// The path of the member that it is taking over from, as long as the pool could go back to that.
    #[serde(default)]
    pub replaces: Option<String>,
    pub problem: Option<Problem>,
    pub total_bytes: Option<u64>,
    pub free_bytes: Option<u64>,
    pub errors: Errors,
    /// The median of its last few reads. `None` until it has been read.
    #[serde(default)]
    pub latency_seconds: Option<f64>,
    /// Whether it is so much slower than the others that it may be failing.
    #[serde(default)]
    pub slow: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct EventReport {
    pub time: Timestamp,
    pub event: EventKind,
    pub member: Option<String>,
    pub path: Option<String>,
    pub message: String,
}

impl EventReport {
    pub fn new(event: &Event, path: Option<String>) -> EventReport {
        EventReport {
            time: Timestamp(event.time),
            event: event.kind,
            member: event.member.map(|id| id.to_string()),
            path,
            message: event.message.replace(char::is_control, " "),
        }
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct ScrubResult {
    pub finished: Timestamp,
    pub bytes_checked: u64,
    /// Cells and metadata blocks.
    pub corrupt: u64,
    pub repaired: u64,
    /// Stripes.
    pub unrepairable: u64,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct IgnoredPath {
    pub path: String,
    pub reason: Problem,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct SnapshotReport {
    pub count: u64,
    /// At most so much of `used_bytes` is there only for snapshots.
    pub held_bytes: u64,
    /// Those whose deletion would free most, and about how much.
    pub largest: Vec<String>,
    pub largest_bytes: u64,
    /// The setting `snapshots`, unless it is off.
    pub schedule: Option<String>,
    pub receiving: Option<ReceiveReport>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct CompressionReport {
    /// For new data.
    pub setting: String,
    /// What the data in stripes would take unpacked, over what it takes.
    pub ratio: f64,
    pub saved_bytes: u64,
}

impl Default for CompressionReport {
    fn default() -> CompressionReport {
        CompressionReport { setting: Compression::Off.to_string(), ratio: 1.0, saved_bytes: 0 }
    }
}

/// A receive that is under way, or was cut off.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ReceiveReport {
    pub name: String,
    pub is_running: bool,
    /// For `send --resume`.
    pub token: String,
}

/// In JSON it is its text.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(into = "String", from = "String")]
pub enum ReadOnlyReason {
    /// The user asked for it, with `-o ro`.
    Requested,
    /// One that is only shown. No code depends on its text.
    Other(String),
}

impl fmt::Display for ReadOnlyReason {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            ReadOnlyReason::Requested => MetaError::ReadOnly.fmt(f),
            ReadOnlyReason::Other(text) => f.write_str(text),
        }
    }
}

impl From<ReadOnlyReason> for String {
    fn from(reason: ReadOnlyReason) -> String {
        reason.to_string()
    }
}

/// For reading JSON.
impl From<String> for ReadOnlyReason {
    fn from(text: String) -> ReadOnlyReason {
        if text == ReadOnlyReason::Requested.to_string() {
            ReadOnlyReason::Requested
        } else {
            ReadOnlyReason::Other(text)
        }
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Report {
    pub pool: String,
    pub mountpoint: Option<String>,
    pub state: State,
    pub meaning: String,
    /// What to do next, in words, and then as commands.
    pub action: Option<String>,
    pub commands: Vec<String>,
    pub read_only: bool,
    pub read_only_reason: Option<ReadOnlyReason>,
    pub losses_tolerated: usize,
    pub losses_configured: usize,
    pub code: String,
    pub kernel: String,
    pub used_bytes: u64,
    pub available_bytes: u64,
    /// What the mover has rewritten since the mount.
    pub moved_bytes: u64,
    pub members: Vec<MemberReport>,
    pub ignored_paths: Vec<IgnoredPath>,
    /// A daemon sends only some if there are very many. [`super::Client::complete`] fetches the rest.
    pub damaged_files: Vec<String>,
    #[serde(default)]
    pub damaged_count: u64,
    pub metadata_damaged: bool,
    pub activities: Vec<Activity>,
    pub last_scrub: Option<ScrubResult>,
    pub next_scrub: Option<Timestamp>,
    pub scrub_paused: bool,
    pub events: Vec<EventReport>,
    /// Those in use, each of which earlier releases refuse.
    #[serde(default)]
    pub features: Vec<String>,
    #[serde(default)]
    pub snapshots: SnapshotReport,
    #[serde(default)]
    pub name: Option<String>,
    #[serde(default)]
    pub spares: Vec<SpareReport>,
    #[serde(default)]
    pub compression: CompressionReport,
    /// The cipher, if the pool is encrypted.
    #[serde(default)]
    pub encryption: Option<String>,
}

impl Report {
    pub fn lacks_damaged_files(&self) -> bool {
        self.damaged_count > self.damaged_files.len() as u64
    }

    pub(super) fn set_damaged_files(&mut self, mut paths: Vec<String>) {
        paths.sort_unstable();
        self.damaged_count = paths.len() as u64;
        self.damaged_files = paths;
    }
}
