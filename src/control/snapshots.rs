//! The daemon's side of the commands on snapshots. Each that changes something returns only when that is durable.

use std::ffi::OsString;
use std::io::{self, BufReader, Write};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::net::UnixStream;

use super::protocol::{ListedChange, ListedSnapshot, Response, SnapshotRequest, send};
use crate::fs::{Fs, Inode, SendOptions, SnapshotError};
use crate::fuse::Connection;
use crate::pool::Feature;
use crate::text::{self, Timestamp};

const CHANGES_IN_A_RESPONSE: usize = 1000;
const SOCKET_BUFFER_BYTES: usize = 2 << 20;

pub(super) struct SnapshotCommands<'a> {
    pub fs: &'a Fs,
    pub connection: &'a Connection,
}

/// Sends what is written to it as [`Response::Bytes`].
struct Chunks<'a>(&'a UnixStream);

impl Write for Chunks<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        send(self.0, &Response::Bytes(bytes.len() as u64))?;
        self.0.write_all(bytes).map(|()| bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

fn as_bytes(names: &[OsString]) -> Vec<&[u8]> {
    names.iter().map(|name| name.as_bytes()).collect()
}

impl SnapshotCommands<'_> {
    /// `input` has been read up to the end of the request.
    pub fn answer(&self, request: SnapshotRequest, input: &mut BufReader<&UnixStream>) -> Result<Response, String> {
        // The other end may be a pager, or a slow line.
        let socket = *input.get_ref();
        socket.set_read_timeout(None).and(socket.set_write_timeout(None)).map_err(|error| error.to_string())?;
        let snapshots = self.fs.snapshots();
        let response = match request {
            SnapshotRequest::Create(name) => {
                return self.make(|| snapshots.create(name.as_ref().map(|name| name.as_bytes())));
            }
            SnapshotRequest::Restore { name, paths } => {
                return self.make(|| snapshots.restore(name.as_bytes(), &as_bytes(&paths)));
            }
            SnapshotRequest::Receive => {
                // What has arrived of a stream that was cut off is worth keeping too.
                return self.make(|| snapshots.receive(input).inspect_err(|_| drop(self.fs.sync())));
            }
            SnapshotRequest::Delete(names) => {
                snapshots.delete(&as_bytes(&names)).map_err(|error| format!("nothing is deleted: {error}"))?;
                return self.sync("the deletion").map(|()| Response::Done);
            }
            SnapshotRequest::List => self.list(),
            SnapshotRequest::WouldFree(names) => {
                // A file that has just been removed counts only once it has been deleted.
                let _ = self.fs.collector().collect_all();
                snapshots.would_free(&as_bytes(&names)).map(Response::Freed)
            }
            SnapshotRequest::Diff { old, new } => self.diff(&old, new.as_ref(), socket),
            SnapshotRequest::Send { name, from, resume } => {
                let _ = rustix::net::sockopt::set_socket_send_buffer_size(socket, SOCKET_BUFFER_BYTES);
                let from = from.as_ref().map(|from| from.as_bytes());
                let options = SendOptions { from, resume: resume.unwrap_or_default() };
                snapshots.send(name.as_bytes(), options, Chunks(socket)).map(|()| Response::Done)
            }
        };
        response.map_err(|error| error.to_string())
    }

    fn sync(&self, what: &str) -> Result<(), String> {
        self.fs.sync().map_err(|error| format!("{what} is made, but would not survive a crash yet: {error}"))
    }

    /// Runs a command that ends with a new snapshot, and returns its name.
    fn make(&self, command: impl FnOnce() -> Result<Vec<u8>, SnapshotError>) -> Result<Response, String> {
        let is_first = !self.fs.pool().features().contains(&Feature::Snapshots);
        self.connection.collect_for_snapshot();
        let name = text::bytes(&command().map_err(|error| error.to_string())?);
        self.sync(&format!("the snapshot {name}"))?;
        let directory = self.fs.snapshot_directory();
        let is_hidden = self.fs.find(Inode::ROOT, directory).is_some_and(|found| found != Inode::SNAPSHOTS);
        Ok(Response::Made { name, is_first, hidden_by: is_hidden.then(|| text::bytes(directory)) })
    }

    fn list(&self) -> Result<Response, SnapshotError> {
        // This deletes what has just been removed, so that it counts.
        let _ = self.fs.usage();
        let listed = self.fs.snapshots().list()?.into_iter().map(|snapshot| ListedSnapshot {
            name: text::bytes(&snapshot.name),
            time: Timestamp(snapshot.time),
            origin: snapshot.origin,
            held_bytes: snapshot.saved_bytes,
        });
        Ok(Response::Snapshots(listed.collect()))
    }

    fn diff(&self, old: &OsString, new: Option<&OsString>, socket: &UnixStream) -> Result<Response, SnapshotError> {
        if new.is_none() {
            self.connection.collect_for_snapshot();
        }
        let mut changes = Vec::new();
        self.fs.snapshots().diff(old.as_bytes(), new.map(|new| new.as_bytes()), |changed| {
            let from = changed.from.map(|from| text::bytes(&from));
            changes.push(ListedChange { path: text::bytes(&changed.path), change: changed.difference, from });
            if changes.len() < CHANGES_IN_A_RESPONSE {
                return Ok(());
            }
            send(socket, &Response::Changes(std::mem::take(&mut changes)))
        })?;
        send(socket, &Response::Changes(changes)).map_err(SnapshotError::Output)?;
        Ok(Response::Done)
    }
}
