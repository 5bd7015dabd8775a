//! The socket between a command and the daemon, and the status report.
//!
//! A connection carries one line of JSON each way. Both ends check who is at the other: only the mount's
//! owner and root can command a daemon, and a command believes only a daemon of theirs.

mod advice;
mod client;
pub mod holders;
mod hook;
pub mod mounts;
mod report;
mod server;
mod sockets;

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::io::{self, BufRead, BufReader, Read, Write};
use std::os::fd::AsRawFd;
use std::os::unix::net::UnixStream;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::maintenance::{Activity, Admission, ScrubAction};
pub use client::{Client, ClientError};
pub use hook::Hook;
pub use report::{EventReport, MemberReport, MemberState, Report, State};
pub use server::Server;

const MAX_REQUEST_BYTES: u64 = 1 << 20;
const MAX_RESPONSE_BYTES: u64 = 1 << 30;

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
    Admitted(Admission),
    Paths(Vec<String>),
}

fn send(mut stream: &UnixStream, message: &impl Serialize) -> io::Result<()> {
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

/// rustix's own call fails for a peer in an outer pid namespace.
fn peer_uid(stream: &UnixStream) -> io::Result<u32> {
    let mut peer = libc::ucred { pid: 0, uid: u32::MAX, gid: u32::MAX };
    let mut len = size_of_val(&peer) as libc::socklen_t;
    // SAFETY: it writes at most `len` bytes to `peer`.
    let result = unsafe {
        libc::getsockopt(stream.as_raw_fd(), libc::SOL_SOCKET, libc::SO_PEERCRED, (&raw mut peer).cast(), &raw mut len)
    };
    if result == 0 { Ok(peer.uid) } else { Err(io::Error::last_os_error()) }
}
