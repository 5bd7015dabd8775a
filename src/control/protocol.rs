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
use crate::maintenance::{Activity, AddOutcome, ScrubAction};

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
