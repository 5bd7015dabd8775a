//! Requests that read, change or sync the bytes of a file.

use std::sync::Arc;

use fuser::{Errno, FileHandle, INodeNo, ReplyEmpty, ReplyWrite};

use super::replies::{send_done, send_written};
use super::{changes, mapped};
use crate::fs::{Allocation, Inode, Loans, Privileges, Result, Seek, Source, WrittenBytes};
use crate::fuse::cache::Handle;
use crate::fuse::connection::Connection;
use crate::fuse::convert::{Answer, guard};
use crate::fuse::process;

/// An offset in an open file.
#[derive(Clone, Copy)]
pub(super) struct Position {
    pub inode: Inode,
    pub handle: Handle,
    pub offset: u64,
}

impl Position {
    pub fn new(connection: &Connection, node: INodeNo, handle: FileHandle, offset: u64) -> Position {
        Position { inode: connection.inode(node), handle: handle.into(), offset }
    }
}

/// `is_cached` says that the bytes are for the kernel's cache, and not for a direct read.
pub(super) fn read(
    connection: &Connection,
    at: Position,
    buffer: &mut [u8],
    is_cached: bool,
) -> Result<(usize, Loans)> {
    let Position { inode, handle, offset } = at;
    if is_cached {
        connection.begin_cached_read(inode, offset..offset.saturating_add(buffer.len() as u64))?;
    }
    let (len, loans) = connection.fs.read_with_loans(inode, offset, buffer)?;
    connection.check_handle(inode, handle)?;
    if is_cached {
        connection.note_cached(inode, offset..offset + len as u64)?;
    }
    Ok((len, loans))
}

/// What the kernel says of a write.
#[derive(Clone, Copy)]
pub(super) struct Manner {
    pub appends: bool,
    /// The bytes have not passed through its cache.
    pub is_direct: bool,
    pub drops_set_id: bool,
}

/// A program's own write. Pages that the kernel writes back go to [`mapped::write`].
pub(super) fn write(
    connection: &Arc<Connection>,
    Position { inode, offset, .. }: Position,
    data: WrittenBytes,
    manner: Manner,
    pid: u32,
    reply: ReplyWrite,
) {
    let len = data.size() as u64;
    let range = offset..offset.saturating_add(len);
    let bytes = data.view();
    let mut append = None;
    let written = guard(|| {
        let file = connection.fs.attributes(inode)?;
        if manner.is_direct {
            append = connection.direct_appends.begin(inode, file.size, &range);
        }
        let write = |privileges| {
            let source = if manner.appends {
                changes::source_of_append(connection, &file, offset, privileges)?
            } else {
                Source::Call(privileges)
            };
            connection.fs.write_owned(inode, offset, data, source)
        };
        changes::dropping_privileges(connection, (&file, pid), || manner.drops_set_id, write)
    });
    if written.is_ok() {
        connection.unstored.note_settled(inode, range.clone());
    }
    let written = written.map(|()| len);
    let append = append.and_then(|append| Some((append.page_to_drop()?, append, connection.clone())));
    changes::answer_for_write(connection, (inode, range), bytes, written, move |written| match append {
        None => send_written(reply, written),
        Some((page, append, connection)) => connection.cache().forget_pages_then(inode, page, move || {
            drop(append);
            send_written(reply, written);
        }),
    });
}

/// The kernel reports a refused page only once, and never offers it again. So this fails as long as the file has one.
pub(super) fn fsync(connection: &Connection, inode: Inode, pid: u32) -> Answer<()> {
    mapped::settle_time(connection, inode, pid);
    let has_refused = connection.unstored.has_refused(inode);
    changes::sync(connection)?;
    if has_refused { Err(Errno::EIO) } else { Ok(()) }
}

/// Collecting mapped pages waits for other requests, so this answers from a thread of its own.
pub(super) fn syncfs(connection: Arc<Connection>, reply: ReplyEmpty) {
    // Without a thread, the reply is dropped, and that sends EIO.
    let _ = std::thread::Builder::new().name("syncfs".into()).spawn(move || {
        let collected = connection.collect_for_sync().map_err(|_| Errno::EIO);
        send_done(reply, changes::sync(&connection).and(collected));
    });
}

pub(super) fn fallocate(
    connection: &Connection,
    (node, handle): (INodeNo, Handle),
    offset: u64,
    len: u64,
    mode: i32,
    pid: u32,
    reply: ReplyEmpty,
) {
    const ZEROING: i32 = libc::FALLOC_FL_PUNCH_HOLE | libc::FALLOC_FL_ZERO_RANGE;
    if mode & !(ZEROING | libc::FALLOC_FL_KEEP_SIZE) != 0 {
        return reply.error(Errno::EOPNOTSUPP);
    }
    let how = Allocation { zero: mode & ZEROING != 0, keep_size: mode & libc::FALLOC_FL_KEEP_SIZE != 0 };
    let inode = connection.inode(node);
    let change = |privileges| {
        if mode & libc::FALLOC_FL_PUNCH_HOLE == 0 {
            connection.fs.check_fits(inode, offset, len)?;
        }
        connection.fs.allocate(inode, offset, len, how, privileges)
    };
    let allocate = || change_contents(connection, (inode, handle), pid, change);
    if !how.zero {
        return send_done(reply, allocate());
    }
    let range = offset..offset.saturating_add(len);
    let punched = connection.unstored.punch(inode, &range, allocate);
    changes::answer_for_bytes(connection, (inode, range), punched, |punched| send_done(reply, punched));
}

pub(super) fn seek(connection: &Connection, at: Position, to: Seek) -> Result<u64> {
    let Position { inode, handle, offset } = at;
    connection.check_handle(inode, handle)?;
    let stored = |offset, to| connection.fs.seek(inode, offset, to);
    if !connection.may_hide_data(inode) {
        return stored(offset, to);
    }
    let size = connection.fs.attributes(inode)?.size;
    connection.unstored.seek((inode, size), offset, to, stored)
}

pub(super) fn copy(connection: &Connection, from: Position, to: Position, len: u64, pid: u32, reply: ReplyWrite) {
    if connection.unstored.has_refused(from.inode) {
        // The kernel then copies what its cache has.
        return reply.error(Errno::EOPNOTSUPP);
    }
    let copied = change_contents(connection, (to.inode, to.handle), pid, |privileges| {
        connection.check_handle(from.inode, from.handle)?;
        connection.fs.copy((from.inode, from.offset), (to.inode, to.offset), len, privileges)
    });
    let range = to.offset..to.offset.saturating_add(len);
    if copied == Ok(len) {
        connection.unstored.note_copied(to.inode, range);
        return send_written(reply, copied);
    }
    // The step that failed can have changed more than is reported.
    connection.cache().forget_pages_then(to.inode, range, move || send_written(reply, copied));
}

/// For a change whose request does not say whether the set-id bits must go. That then depends on the caller.
fn change_contents<T>(
    connection: &Connection,
    (inode, handle): (Inode, Handle),
    pid: u32,
    change: impl FnOnce(Privileges) -> Result<T>,
) -> Answer<T> {
    let must_drop_set_id = || !process::keeps_set_id(pid);
    changes::of_inode(connection, inode, handle.syncs, || {
        changes::dropping_privileges(connection, (&connection.fs.attributes(inode)?, pid), must_drop_set_id, change)
    })
}
