//! Requests that look up, list, make or remove names.

use std::ffi::OsStr;
use std::ops::ControlFlow;
use std::os::unix::ffi::OsStrExt;
use std::sync::Arc;
use std::time::Duration;

use fuser::{
    Errno, Generation, INodeNo, OpenFlags, Owner, ReplyCreate, ReplyDirectory, ReplyDirectoryPlus, ReplyEntry,
};

use super::changes;
use super::replies::send_entry;
use crate::fs::{DirectoryEntry, FsError, Inode, Kind, Rename, Template};
use crate::fuse::cache::Handle;
use crate::fuse::connection::Connection;
use crate::fuse::convert::{self, Answer, Description, caller, guard, inode};

const ENTRIES_AT_ONCE: usize = 64;

pub(super) fn lookup(connection: &Arc<Connection>, parent: INodeNo, name: &OsStr, thread: u32, reply: ReplyEntry) {
    // A snapshot comes without a request, so the absence of one is not kept.
    let may_appear = inode(parent) == Inode::SNAPSHOTS
        || inode(parent) == Inode::ROOT && name.as_bytes() == connection.fs.snapshot_directory();
    let lifetime = if may_appear { Duration::ZERO } else { connection.lifetime() };
    let found = guard(|| connection.describe(|| connection.fs.lookup(connection.inode(parent), name.as_bytes())));
    if let Ok(found) = &found {
        connection.introduce(found);
    }
    connection.note_lookup(thread, inode(parent), found.as_ref().ok().map(|found| inode(found.attr.ino)));
    match found {
        Err(Errno::ENOENT) => reply.entry(&lifetime, &convert::no_entry(), Generation(0)),
        Ok(found) => connection.tell_size(inode(found.attr.ino), move || send_entry(reply, Ok(found))),
        Err(errno) => reply.error(errno),
    }
}

pub(super) fn template(kind: Kind, mode: u32, umask: u32, owner: Owner) -> Template<'static> {
    Template { umask, owner: caller(owner), ..Template::new(kind, mode) }
}

/// Without a `name`, it is for `O_TMPFILE`.
pub(super) fn make(
    connection: &Connection,
    parent: INodeNo,
    name: Option<&OsStr>,
    template: &Template<'_>,
) -> Answer<Description> {
    let parent = connection.inode(parent);
    let names = name.map(|name| (parent, name));
    let make = || connection.fs.make(parent, name.map(OsStr::as_bytes), template).map(Some);
    changes::of_names(connection, names.as_slice(), make)?.ok_or(Errno::EIO)
}

/// Opens a file that has just been made, and answers for both.
pub(super) fn open_new(connection: &Connection, made: Answer<Description>, flags: i32, pid: u32, reply: ReplyCreate) {
    let Description { attr, generation, attributes_last, name_lasts } = match made {
        Ok(made) => made,
        Err(errno) => return reply.error(errno),
    };
    match guard(|| connection.open(inode(attr.ino), Handle::new(OpenFlags(flags)), pid)) {
        Ok((handle, flags)) => {
            reply.created_with_ttls(&attributes_last, &name_lasts, &attr, generation, handle.into(), flags)
        }
        Err(errno) => reply.error(errno),
    }
}

pub(super) fn link(connection: &Connection, node: INodeNo, parent: INodeNo, name: &OsStr) -> Answer<Description> {
    let node = connection.inode(node);
    let parent = connection.inode(parent);
    let link = || connection.fs.link(node, parent, name.as_bytes()).map(Some);
    let linked = changes::of_names(connection, &[(parent, name)], link)?.ok_or(Errno::EIO)?;
    // The kernel takes these attributes even if it was told to forget them meanwhile, so it must not keep them.
    Ok(Description { attributes_last: Duration::ZERO, ..linked })
}

pub(super) fn remove(connection: &Connection, parent: INodeNo, name: &OsStr, is_directory: bool) -> Answer<()> {
    let parent = connection.inode(parent);
    let remove = || connection.fs.remove(parent, name.as_bytes(), is_directory).map(|()| None);
    changes::of_names(connection, &[(parent, name)], remove).map(drop)
}

pub(super) fn rename(connection: &Connection, from: (Inode, &OsStr), to: (Inode, &OsStr), how: Rename) -> Answer<()> {
    let rename = || connection.fs.rename((from.0, from.1.as_bytes()), (to.0, to.1.as_bytes()), how).map(|()| None);
    changes::of_names(connection, &[from, to], rename)?;
    // The kernel moves the inode that it has looked up, and a restore may have given the name to another since.
    if connection.fs.snapshots().is_unsettled() {
        [from, to].into_iter().for_each(|(parent, name)| connection.cache().forget_name_soon(parent, name.into()));
    }
    Ok(())
}

/// Offers the entries to `add`, each with its position, until it breaks off because the reply is full. `prepare`
/// sees each batch first.
fn list(
    connection: &Connection,
    directory: INodeNo,
    mut after: u64,
    prepare: impl Fn(&[(u64, DirectoryEntry)]),
    mut add: impl FnMut(u64, &DirectoryEntry) -> Result<ControlFlow<()>, FsError>,
) -> Result<(), FsError> {
    loop {
        let entries = connection.fs.list(connection.inode(directory), after, ENTRIES_AT_ONCE)?;
        prepare(&entries);
        for (position, entry) in &entries {
            if add(*position, entry)?.is_break() {
                return Ok(());
            }
            after = *position;
        }
        if entries.len() < ENTRIES_AT_ONCE {
            return Ok(());
        }
    }
}

fn break_if(is_full: bool) -> ControlFlow<()> {
    if is_full { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
}

pub(super) fn readdir(connection: &Connection, directory: INodeNo, after: u64, mut reply: ReplyDirectory) {
    let add = |position, entry: &DirectoryEntry| {
        let name = OsStr::from_bytes(&entry.name);
        let is_full = reply.add(INodeNo(entry.inode.0), position, convert::file_type(entry.kind), name);
        Ok(break_if(is_full))
    };
    match guard(|| list(connection, directory, after, |_| (), add)) {
        Ok(()) => reply.ok(),
        Err(errno) => reply.error(errno),
    }
}

pub(super) fn readdirplus(connection: &Connection, directory: INodeNo, after: u64, mut reply: ReplyDirectoryPlus) {
    let fetch = |entries: &[(u64, DirectoryEntry)]| {
        connection.fs.fetch_inodes(entries.iter().map(|(_, entry)| entry.inode));
    };
    let mut count = 0;
    let add = |position, entry: &DirectoryEntry| {
        let name = OsStr::from_bytes(&entry.name);
        let found = connection.describe(|| connection.fs.lookup(entry.inode, b"."))?;
        let Description { attr, generation, attributes_last, name_lasts } = &found;
        let is_full = reply.add_with_ttls(attr.ino, position, name, attributes_last, name_lasts, attr, *generation);
        // The kernel counts a look-up for every entry that it gets, but for the dots.
        if is_full || name == "." || name == ".." {
            connection.fs.forget(entry.inode, 1);
        } else {
            connection.introduce(&found);
        }
        count += 1;
        Ok(break_if(is_full))
    };
    // Entries whose look-ups have been counted must reach the kernel, so a later error is not reported.
    match guard(|| list(connection, directory, after, fetch, add)) {
        Err(errno) if count == 0 => reply.error(errno),
        _ => reply.ok(),
    }
}
