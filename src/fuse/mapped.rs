//! What requests do differently for a file that may be mapped.

use std::ops::Range;
use std::sync::{Arc, mpsc};
use std::time::SystemTime;

use fuser::RequestId;

use super::changes::Answer;
use super::connection::{Connection, Description};
use super::convert::guard;
use super::file_ranges::WHOLE_FILE;
use super::mappings::Reader;
use super::writers::Handle;
use crate::fs::{Changes, Inode, Result, Source};

/// Those that may have it mapped. `None` if nobody can.
fn suspects(connection: &Connection, inode: Inode, caller: u32) -> Option<Vec<u32>> {
    let mut processes = connection.writers.if_mappable(inode, |file| file.openers.clone())?;
    let caller = Some(caller).filter(|caller| !processes.contains(caller)).map(super::process::of_thread);
    processes.extend(caller.filter(|caller| !processes.contains(caller)));
    Some(processes)
}

/// If the pool cannot take the new time now, it changes when a page is written back.
fn look_for_stores(connection: &Connection, mappings: &mut Reader, inode: Inode, processes: &[u32], may_reuse: bool) {
    let (dirty, as_of) = mappings.dirty(inode, processes, may_reuse);
    if connection.writers.if_mappable(inode, |file| file.stores.notice(dirty, as_of)) == Some(true) {
        let changes = Changes { modified: Some(connection.fs.now()), ..Changes::default() };
        let _ = guard(|| connection.fs.set_attributes(inode, &changes));
    }
}

/// Comes before a sync, which must not make a store durable without its time.
pub(super) fn settle_time(connection: &Arc<Connection>, inode: Inode, caller: u32) {
    if connection.writers.if_mappable(inode, |file| file.stores.take_doubt()) == Some(true)
        && let Some(processes) = suspects(connection, inode, caller)
    {
        let (own, (running, ended)) = (connection.clone(), mpsc::channel::<()>());
        connection.mappings().run(move |mappings| {
            look_for_stores(&own, mappings, inode, &processes, false);
            drop(running);
        });
        let _ = ended.recv();
    }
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
        look_for_stores(&own, mappings, inode, &processes, true);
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
    let range = offset..offset.saturating_add(data.len() as u64);
    connection.cache().late.note_written_back(inode, range.clone());
    guard(|| connection.fs.write(inode, offset, data, source)).inspect_err(|_| connection.refused.add(inode, range))
}

/// After a file's last writer, its refused pages go, so that reads show what the pool holds.
pub(super) fn release(connection: &Arc<Connection>, inode: Inode, handle: Handle) {
    if connection.writers.release(inode, handle, || connection.refused.has_any(inode)) {
        let ending = EndOfDrop(connection.clone(), inode);
        connection.cache().forget_pages_then(inode, WHOLE_FILE, move || {
            ending.0.refused.remove(inode, WHOLE_FILE);
            drop(ending);
        });
    }
}

/// Lets writers in again, even if there was no thread for the drop.
struct EndOfDrop(Arc<Connection>, Inode);

impl Drop for EndOfDrop {
    fn drop(&mut self) {
        self.0.writers.end_drop(self.1);
    }
}
