//! Requests that change attributes, and those for extended ones.

use std::cell::LazyCell;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

use bytes::Bytes;
use fuser::{INodeNo, ReplyAttr, RequestId};

use super::replies::send_attributes;
use super::{changes, mapped};
use crate::fs::{Changes, FsError, Inode, XattrMode};
use crate::fuse::cache::Handle;
use crate::fuse::connection::Connection;
use crate::fuse::convert::{Answer, guard};
use crate::fuse::process;

pub(super) fn set(
    connection: &Connection,
    (request, pid): (RequestId, u32),
    (node, handle): (Inode, Option<Handle>),
    asked: Changes,
    drop_set_id: bool,
    reply: ReplyAttr,
) {
    // An empty request announces a write to a privileged file. Its answer is the only way to correct the kernel's
    // mode before the contents change. Anybody's `chown(-1, -1)` looks the same, hence the test for a writer.
    let drop_set_id = drop_set_id || asked == Changes::default() && connection.writers.is_open(node);
    let drops_privileges = drop_set_id || asked.size.is_some() || asked.uid.is_some() || asked.gid.is_some();
    let set = || {
        let change = |privileges| connection.fs.set_attributes(node, &Changes { privileges, ..asked });
        let change = || {
            if drops_privileges {
                changes::dropping_privileges(
                    connection,
                    (&connection.fs.attributes(node)?, pid),
                    || drop_set_id,
                    change,
                )
            } else {
                change(asked.privileges)
            }
        };
        let syncs = handle.is_some_and(|handle| handle.syncs);
        let changed = changes::of_inode(connection, node, syncs, change)?;
        if let Some(size) = asked.size {
            connection.unstored.note_settled(node, size..u64::MAX);
        }
        guard(|| connection.describe(|| Ok(changed)))
    };
    let send = |answer| send_attributes(reply, answer);
    match (asked.size, asked.modified) {
        // During a truncation the kernel writes no page back, and so can drop no dirty one. After a failure, the pages
        // of a file that may be mapped can therefore go only once the answer has been sent.
        (Some(size), _) if connection.writers.can_map(node) => {
            connection.writers.if_mappable(node, |file| file.stores.discard());
            let answer = set();
            if answer.is_err() {
                connection.cache().forget_pages_soon(node, size..u64::MAX);
            }
            send(answer);
        }
        (Some(size), _) => changes::answer_for_bytes(connection, (node, size..u64::MAX), set(), send),
        (None, Some(_)) => send(mapped::set_time(connection, node, (request, pid), set)),
        (None, None) => send(set()),
    }
}

pub(super) fn set_xattr(
    connection: &Connection,
    node: INodeNo,
    name: &OsStr,
    value: &[u8],
    flags: i32,
    pid: u32,
) -> Answer<()> {
    let file = guard(|| connection.fs.attributes(connection.inode(node)))?;
    let mode = XattrMode {
        must_be_new: flags & libc::XATTR_CREATE != 0,
        must_exist: flags & libc::XATTR_REPLACE != 0,
        is_outsider: file.permissions & libc::S_ISGID != 0 && !process::keeps_set_gid(pid, &file),
    };
    change_xattr(connection, node, name, Some(value), mode)
}

pub(super) fn remove_xattr(connection: &Connection, node: INodeNo, name: &OsStr) -> Answer<()> {
    change_xattr(connection, node, name, None, XattrMode::default())
}

fn change_xattr(
    connection: &Connection,
    node: INodeNo,
    name: &OsStr,
    value: Option<&[u8]>,
    mode: XattrMode,
) -> Answer<()> {
    let node = connection.inode(node);
    let set = || connection.fs.set_xattr(node, name.as_bytes(), value, mode);
    changes::of_inode(connection, node, false, set).map(drop)
}

pub(super) fn xattr(connection: &Connection, node: INodeNo, name: &OsStr) -> Result<Bytes, FsError> {
    let inode = connection.inode(node);
    if connection.powers.hides_xattr(inode, name.as_bytes()) {
        return Err(FsError::NoAttribute);
    }
    connection.fs.xattr(inode, name.as_bytes())
}

/// The names that the caller may see, each followed by a zero byte.
pub(super) fn list_xattrs(connection: &Connection, node: INodeNo, pid: u32) -> Answer<Vec<u8>> {
    let inode = connection.inode(node);
    let mut names = guard(|| connection.fs.xattr_names(inode))?;
    names.retain(|name| !connection.powers.hides_xattr(inode, name));
    let sees_trusted = LazyCell::new(|| process::sees_trusted_xattrs(pid));
    let visible = names.into_iter().filter(|name| !name.starts_with(b"trusted.") || *sees_trusted);
    Ok(visible.flat_map(|name| name.into_iter().chain([0])).collect())
}
