//! `send` and `receive`. The daemon makes and reads the stream, and these only carry it.

use std::fs::File;
use std::io::{self, BufReader, IsTerminal, Read, Write};
use std::net::Shutdown;
use std::os::fd::AsFd;
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::sync::mpsc;

use rustix::pipe::{SpliceFlags, splice};

use super::snapshot::made_name;
use super::{Exit, Failure, Outcome, args, say, waiting};
use crate::control::{ClientError, Request, Response, SnapshotRequest};
use crate::text;

const BUFFER_BYTES: usize = 256 << 10;
const PIPE_BYTES: usize = 1 << 20;

enum CopyError {
    Input(io::Error),
    Output(io::Error),
}

/// Returns how much there was.
fn copy(mut input: impl Read, mut output: impl Write, buffer: &mut [u8]) -> Result<u64, CopyError> {
    let mut total = 0;
    loop {
        match input.read(buffer) {
            Ok(0) => return Ok(total),
            Ok(len) => total += output.write_all(&buffer[..len]).map(|()| len as u64).map_err(CopyError::Output)?,
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            Err(error) => return Err(CopyError::Input(error)),
        }
    }
}

/// Passes `len` bytes on, without copying them if `output` is a pipe.
fn pass_on(socket: &mut BufReader<UnixStream>, len: u64, output: &File, buffer: &mut [u8]) -> Result<(), CopyError> {
    let buffered = len.min(socket.buffer().len() as u64);
    let mut left = len - copy(socket.take(buffered), output, buffer)?;
    while left > 0
        && let Ok(moved @ 1..) = splice(socket.get_ref(), None, output, None, left as usize, SpliceFlags::empty())
    {
        left -= moved as u64;
    }
    // After an error, this finds out which side has it.
    copy(socket.take(left), output, buffer).map(drop)
}

/// Without the standard library's buffer, and with a larger one in the kernel if it is a pipe.
fn unbuffered(stream: impl AsFd) -> io::Result<File> {
    let _ = rustix::pipe::fcntl_setpipe_size(&stream, PIPE_BYTES);
    Ok(stream.as_fd().try_clone_to_owned()?.into())
}

fn why_unwritten(error: &io::Error) -> String {
    match error.kind() {
        io::ErrorKind::BrokenPipe => "the receiver has stopped reading: see what it says".into(),
        _ => format!("cannot write the stream: {error}"),
    }
}

/// The two ends of a pipe share a terminal, so an error says which it is from.
fn said_of(what: &str, mountpoint: &Path, failure: Failure) -> Failure {
    Failure { message: format!("cannot {what} {}: {}", text::path(mountpoint), failure.message), ..failure }
}

pub(super) fn send(arguments: args::Send) -> Outcome {
    let mountpoint = arguments.mountpoint.clone();
    write_stream(arguments).map_err(|failure| said_of("send from", &mountpoint, failure))
}

pub(super) fn receive(mountpoint: &Path) -> Outcome {
    read_stream(mountpoint).map_err(|failure| said_of("receive into", mountpoint, failure))
}

fn write_stream(args::Send { from, resume, mountpoint, name }: args::Send) -> Outcome {
    if io::stdout().is_terminal() {
        return Err(Failure::usage("a stream is not for a terminal: pipe it to `xcodefs receive`, or into a file"));
    }
    let output = unbuffered(io::stdout())?;
    let request = Request::Snapshot(SnapshotRequest::Send { name, from, resume });
    let mut exchange = waiting::connect(&mountpoint)?.open(&request)?;
    let mut buffer = vec![0; BUFFER_BYTES];
    while let Response::Bytes(len) = exchange.response()? {
        match pass_on(&mut exchange.socket, len, &output, &mut buffer) {
            // If the daemon has ended early, the next response says so.
            Ok(()) => {}
            Err(CopyError::Input(error)) => return Err(ClientError::Contact(error).into()),
            Err(CopyError::Output(error)) => return Err(Failure::new(why_unwritten(&error))),
        }
    }
    Ok(Exit::Done)
}

fn read_stream(mountpoint: &Path) -> Outcome {
    if io::stdin().is_terminal() {
        return Err(Failure::usage("this reads a stream from standard input: pipe `xcodefs send` to it"));
    }
    let input = unbuffered(io::stdin())?;
    let mut exchange = waiting::connect(mountpoint)?.open(&Request::Snapshot(SnapshotRequest::Receive))?;
    let socket = exchange.socket.get_ref().try_clone()?;
    let _ = rustix::net::sockopt::set_socket_send_buffer_size(&socket, PIPE_BYTES);
    let (report, input_error) = mpsc::channel();
    // The daemon can refuse the stream while this waits for the sender, so it is not waited for.
    std::thread::Builder::new().spawn(move || {
        if let Err(CopyError::Input(error)) = copy(input, &socket, &mut vec![0; BUFFER_BYTES]) {
            let _ = report.send(error);
        }
        let _ = socket.shutdown(Shutdown::Write);
    })?;
    let response = exchange.response().inspect_err(|_| {
        input_error.try_iter().for_each(|error| log::error!("cannot read the stream: {error}"));
    });
    say(format!("Received snapshot {}.", made_name(response?)?))?;
    Ok(Exit::Done)
}
