//! What requests do differently for a file that may be mapped.

use std::ops::Range;
use std::sync::Arc;
use std::time::SystemTime;

use fuser::RequestId;

use super::changes::Answer;
use super::connection::{Connection, Description};
use super::convert::guard;
use crate::fs::{Changes, Inode, Result, Source};

/// Those that may have it mapped. `None` if nobody can.
fn suspects(connection: &Connection, inode: Inode, caller: u32) -> Option<Vec<u32>> {
    let mut processes = connection.writers.if_mappable(inode, |file| file.openers.clone())?;
    let caller = Some(caller).filter(|caller| !processes.contains(caller)).map(super::process::of_thread);
    processes.extend(caller.filter(|caller| !processes.contains(caller)));
    Some(processes)
}

/// Stores must show in the times, so they are looked for first. The answer has the time of birth too.
pub(super) fn stat(
    connection: &Arc<Connection>,
    inode: Inode,
    caller: u32,
    send: impl FnOnce(Answer<(Description, SystemTime)>) + Send + 'static,
) {
    let answer = move |connection: &Connection| {
        let mut born = SystemTime::UNIX_EPOCH;
        let find = || connection.fs.attributes(inode).inspect(|found| born = found.born.into());
        send(guard(|| connection.describe(find)).map(|found| (found, born)));
    };
    let Some(processes) = suspects(connection, inode, caller) else { return answer(connection) };
    let own = connection.clone();
    connection.mappings().run(move |mappings| {
        let (dirty, as_of) = mappings.dirty(inode, &processes, true);
        if own.writers.if_mappable(inode, |file| file.stores.notice(dirty, as_of)) == Some(true) {
            // If the pool cannot take it now, the time changes when the page is written back.
            let touch = Changes { modified: Some(own.fs.now()), ..Changes::default() };
            let _ = guard(|| own.fs.set_attributes(inode, &touch));
        }
        answer(&own);
    });
}

/// Runs `set`, which sets the time of modification. Earlier stores will not change it again.
pub(super) fn set_time(
    connection: &Arc<Connection>,
    inode: Inode,
    (request, caller): (RequestId, u32),
    set: impl FnOnce() -> Answer<Description> + Send + 'static,
    send: impl FnOnce(Answer<Description>) + Send + 'static,
) {
    let Some(processes) = suspects(connection, inode, caller) else { return send(set()) };
    let own = connection.clone();
    connection.mappings().run(move |mappings| {
        let written = own.writers.if_mappable(inode, |file| file.stores.written_bytes()).unwrap_or(0);
        let (dirty, _) = mappings.dirty(inode, &processes, false);
        own.writers.if_mappable(inode, |file| file.stores.date(request, dirty, written));
        let answer = set();
        if answer.is_err() {
            own.writers.if_mappable(inode, |file| file.stores.discard());
        }
        send(answer);
    });
}

/// The kernel has cached these bytes, and any hole among them can now be stored to.
pub(super) fn note_cached(connection: &Connection, inode: Inode, range: Range<u64>) -> Result<()> {
    let file = connection.fs.attributes(inode)?;
    if !range.is_empty() && file.held_bytes < file.size.max(range.end) {
        let hole = connection.fs.first_hole_in(inode, range.clone())?;
        connection.hidden.ranges.add(inode, hole..range.end);
    }
    Ok(())
}

/// These bytes are in the pool as the kernel has them, or else the kernel has given them up.
pub(super) fn note_settled(connection: &Connection, inode: Inode, range: Range<u64>) {
    connection.hidden.ranges.remove(inode, range.clone());
    connection.refused.remove(inode, range);
}

/// Takes pages that the kernel writes back. After a refusal it keeps them, and takes them for clean.
pub(super) fn write(connection: &Connection, request: RequestId, inode: Inode, offset: u64, data: &[u8]) -> Answer<()> {
    let bytes = data.len().next_multiple_of(rustix::param::page_size()) as u64;
    let is_dated = connection.writers.if_mappable(inode, |file| file.stores.write_back(request, bytes));
    let source = if is_dated == Some(true) { Source::DatedMapping } else { Source::Mapping };
    guard(|| connection.fs.write(inode, offset, data, source))
        .inspect_err(|_| connection.refused.add(inode, offset..offset.saturating_add(data.len() as u64)))
}

/// When nobody can write a file any more, its refused pages go, so that reads show what the pool holds.
pub(super) fn drop_refused_pages(connection: &Arc<Connection>, inode: Inode) {
    if connection.refused.has_any(inode) && !connection.writers.is_open(inode) {
        let own = connection.clone();
        connection.cache().forget_pages_soon(inode, super::file_ranges::WHOLE_FILE, move || {
            own.refused.clear_if(inode, || !own.writers.is_open(inode));
        });
    }
}
