//! What requests do differently for a file that may be mapped.

use std::time::SystemTime;

use fuser::RequestId;

use crate::fs::{Changes, Inode, Source, WrittenBytes};
use crate::fuse::connection::Connection;
use crate::fuse::convert::{Answer, Description, guard};
use crate::fuse::process;

/// The processes that may have the file mapped: its last openers, and the caller's. `None` if nobody can.
fn possible_mappers(connection: &Connection, inode: Inode, caller: u32) -> Option<Vec<u32>> {
    let mut processes = connection.writers.if_mappable(inode, |file| file.openers.clone())?;
    if !processes.contains(&caller) {
        let process = process::of_thread(caller);
        if !processes.contains(&process) {
            processes.push(process);
        }
    }
    Some(processes)
}

/// Changes the file's time if there are new stores. If the pool cannot take that now, it changes when a page is written
/// back.
fn look_for_stores(connection: &Connection, inode: Inode, caller: u32, may_reuse: bool) {
    let Some(processes) = possible_mappers(connection, inode, caller) else { return };
    let (dirty, as_of) = connection.mappings().reader().dirty(inode, &processes, may_reuse);
    if dirty.bytes == 0 {
        return;
    }
    let Some(dating) = connection.writers.if_mappable(inode, |file| file.dating.clone()) else { return };
    let _dating = dating.lock();
    if connection.writers.if_mappable(inode, |file| file.stores.notice(dirty, as_of)) == Some(true) {
        let changes = Changes { modified: Some(connection.fs.now()), ..Changes::default() };
        let _ = guard(|| connection.fs.set_attributes(inode, &changes));
    }
}

/// Comes before a sync, which must not make a store durable without its time.
pub(super) fn settle_time(connection: &Connection, inode: Inode, caller: u32) {
    if connection.writers.if_mappable(inode, |file| file.stores.take_doubt()) == Some(true) {
        look_for_stores(connection, inode, caller, false);
    }
}

/// Stores must show in the times, so they are looked for first. The answer has the time of birth too.
pub(super) fn stat(connection: &Connection, inode: Inode, caller: u32) -> Answer<(Description, SystemTime)> {
    look_for_stores(connection, inode, caller, true);
    let mut born = SystemTime::UNIX_EPOCH;
    let find = || connection.fs.attributes(inode).inspect(|found| born = found.born.into());
    guard(|| connection.describe(find)).map(|found| (found, born))
}

/// Runs `set`, which sets the time of modification. Earlier stores will not change it again.
pub(super) fn set_time(
    connection: &Connection,
    inode: Inode,
    (request, caller): (RequestId, u32),
    set: impl FnOnce() -> Answer<Description>,
) -> Answer<Description> {
    let Some(processes) = possible_mappers(connection, inode, caller) else { return set() };
    let Some(dating) = connection.writers.if_mappable(inode, |file| file.dating.clone()) else { return set() };
    let _dating = dating.lock();
    // Pages that are written back during the wait for it must not be taken off the count.
    let mut reader = connection.mappings().reader();
    let written = connection.writers.if_mappable(inode, |file| file.stores.written_bytes()).unwrap_or(0);
    let (dirty, _) = reader.dirty(inode, &processes, false);
    drop(reader);
    connection.writers.if_mappable(inode, |file| file.stores.date(request, dirty, written));
    let answer = set();
    if answer.is_err() {
        connection.writers.if_mappable(inode, |file| file.stores.discard());
    }
    answer
}

/// Takes pages that the kernel writes back. After a refusal it keeps them, and takes them for clean.
pub(super) fn write(
    connection: &Connection,
    request: RequestId,
    inode: Inode,
    offset: u64,
    data: WrittenBytes,
) -> Answer<()> {
    let bytes = data.size().next_multiple_of(rustix::param::page_size()) as u64;
    let is_dated = connection.writers.if_mappable(inode, |file| file.stores.write_back(request, bytes));
    let source = if is_dated == Some(true) { Source::DatedMapping } else { Source::Mapping };
    let range = offset..offset.saturating_add(data.size() as u64);
    let write = || guard(|| connection.fs.write_owned(inode, offset, data, source));
    let written = connection.cache().late.write_back(inode, range.clone(), write);
    match written {
        Ok(()) => connection.unstored.note_settled(inode, range),
        Err(_) => connection.unstored.note_refused(inode, range),
    }
    written
}
