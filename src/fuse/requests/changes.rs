//! Runs a change: syncs it if that was asked for, and leaves the kernel's cache true whether or not it succeeds.

use std::ffi::OsStr;
use std::ops::Range;
use std::os::unix::ffi::OsStrExt;

use bytes::Bytes;
use fuser::Errno;

use crate::fs::{Attributes, FsError, Inode, Privileges, Source};
use crate::fuse::connection::Connection;
use crate::fuse::convert::{Answer, Description, guard};
use crate::fuse::process;

const SET_ID: u32 = libc::S_ISUID | libc::S_ISGID;

pub(super) fn sync(connection: &Connection) -> Answer<()> {
    // Programs take EROFS from fsync to mean that the file needs none.
    guard(|| connection.fs.sync()).map_err(|errno| if errno == Errno::EROFS { Errno::EIO } else { errno })
}

/// Changes `names`, each in its directory. `change` gives the inode that it has made or linked.
pub(super) fn of_names(
    connection: &Connection,
    names: &[(Inode, &OsStr)],
    change: impl FnOnce() -> Result<Option<Attributes>, FsError>,
) -> Answer<Option<Description>> {
    let fs = &connection.fs;
    let must_sync = connection.syncs_changes();
    let mut touched: Vec<Inode> = Vec::new();
    if must_sync {
        for &(parent, name) in names {
            touched.push(parent);
            touched.extend(fs.find(parent, name.as_bytes()));
        }
    }
    let made = guard(change)?;
    if must_sync && let Err(errno) = sync(connection) {
        // The change stays, in memory, and the kernel will take the error to mean that there was none.
        if let Some(made) = made {
            fs.forget(made.inode, 1);
            touched.push(made.inode);
        }
        touched.into_iter().for_each(|inode| connection.cache().forget_attributes(inode));
        names.iter().for_each(|&(parent, name)| connection.cache().forget_name_soon(parent, name.into()));
        return Err(errno);
    }
    let Some(made) = made else { return Ok(None) };
    let description = guard(|| connection.describe(|| Ok(made)))?;
    connection.introduce(&description);
    Ok(Some(description))
}

/// Changes an inode. `handle_syncs` is for a file that was opened with `O_SYNC` or `O_DSYNC`.
pub(super) fn of_inode<T>(
    connection: &Connection,
    inode: Inode,
    handle_syncs: bool,
    change: impl FnOnce() -> Result<T, FsError>,
) -> Answer<T> {
    let size = || connection.writers.is_open(inode).then(|| guard(|| Ok(connection.fs.attributes(inode)?.size)));
    let size_before = size();
    let mut answer = guard(change);
    if answer.is_ok()
        && (handle_syncs || connection.syncs_changes())
        && let Err(errno) = sync(connection)
    {
        answer = Err(errno);
    }
    if answer.is_err() {
        // The change may have been made all the same, or a part of it.
        connection.cache().forget_attributes(inode);
        if size() != size_before {
            connection.writers.set_size_in_doubt(inode, true);
        }
    }
    answer
}

/// What a write to a file that was opened with `O_APPEND` is. One at the wrong offset is refused, where a failed change
/// or a restore may have altered the size. Otherwise that is `RWF_NOAPPEND`, of which the request does not tell.
///
/// The kernel appends at the size that it last heard of, even if it has been told to forget that. It asks again only
/// when the file is next opened, or at `stat`.
pub(super) fn source_of_append(
    connection: &Connection,
    file: &Attributes,
    offset: u64,
    privileges: Privileges,
) -> Result<Source, FsError> {
    let (inode, is_at_end) = (file.inode, file.size == offset);
    // A restore may yet give the kernel a size that is out of date. It is settled only when it has cast its doubts.
    let is_settled = !connection.fs.snapshots().is_being_forgotten(inode);
    let is_in_doubt = !is_settled || connection.writers.is_size_in_doubt(inode);
    // The size is read again, since `file` may be from before that restore.
    if is_in_doubt && is_settled && is_at_end && connection.fs.attributes(inode)?.size == offset {
        connection.writers.set_size_in_doubt(inode, false);
    }
    Ok(if is_at_end || is_in_doubt { Source::Append(privileges) } else { Source::Call(privileges) })
}

/// Sends the answer to a change of the bytes in `range`. After a failure, the kernel forgets those first.
pub(super) fn answer_for_bytes<T: Send + 'static>(
    connection: &Connection,
    (inode, range): (Inode, Range<u64>),
    answer: Answer<T>,
    send: impl FnOnce(Answer<T>) + Send + 'static,
) {
    match answer {
        Ok(_) => send(answer),
        Err(_) => connection.cache().forget_pages_then(inode, range, move || send(answer)),
    }
}

/// [`answer_for_bytes`] for a write of `data`, which is not acknowledged if a late drop of pages has undone it.
pub(super) fn answer_for_write(
    connection: &Connection,
    (inode, range): (Inode, Range<u64>),
    data: Bytes,
    answer: Answer<u64>,
    send: impl FnOnce(Answer<u64>) + Send + 'static,
) {
    let late = &connection.cache().late;
    if answer.is_ok() && !late.may_have_cheated(inode, range.clone()) {
        late.settle_if(inode, || true);
        return send(answer);
    }
    let (late, fs) = (late.clone(), connection.fs.clone());
    connection.cache().forget_pages_then(inode, range.clone(), move || {
        let is_in_pool = || {
            let mut stored = vec![0; data.len()];
            guard(|| fs.read(inode, range.start, &mut stored)) == Ok(data.len()) && stored == data
        };
        let is_undone = answer.is_ok() && late.may_have_undone(inode, range.clone()) && !is_in_pool();
        late.settle_if(inode, || true);
        send(if is_undone { Err(Errno::EIO) } else { answer });
    });
}

/// Runs a change that takes a file's capabilities away, and if `must_drop_set_id` says so, its set-id bits too.
///
/// The kernel leaves those to us, and would go on running the program with the mode that it has cached.
pub(super) fn dropping_privileges<T>(
    connection: &Connection,
    (file, pid): (&Attributes, u32),
    must_drop_set_id: impl FnOnce() -> bool,
    change: impl FnOnce(Privileges) -> Result<T, FsError>,
) -> Result<T, FsError> {
    if file.permissions & SET_ID == 0 || !must_drop_set_id() {
        return change(Privileges::DropCapabilities);
    }
    let privileges = if process::keeps_set_gid(pid, file) { Privileges::DropAll } else { Privileges::DropAsOutsider };
    let result = change(privileges);
    connection.cache().forget_attributes(file.inode);
    result
}
