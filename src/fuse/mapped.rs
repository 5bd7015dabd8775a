//! What requests do differently for a file that may be mapped.
//!
//! The daemon can make the kernel hand over a dirty page only by having it dropped. It is dropped even if its write
//! is refused, and the store is then gone from the mapping too. So only a request for durability may risk that.

use std::ops::Range;
use std::sync::Arc;
use std::time::SystemTime;

use fuser::RequestId;

use super::changes::Answer;
use super::connection::{Connection, Description};
use super::convert::guard;
use crate::fs::{Changes, Inode, Result, Source};

/// Whether the pool would take all that can be dirty in `range`, and has taken every page so far.
pub(super) fn can_collect(connection: &Connection, inode: Inode, range: &Range<u64>) -> bool {
    let Connection { fs, writers, .. } = connection;
    let known = writers.if_mappable(inode, |file| (file.has_refused_page, file.hidden.bytes()));
    let (has_refused_page, hidden_bytes) = known.unwrap_or_default();
    let fits = || {
        fs.meta.check_writable()?;
        let file = fs.attributes(inode)?;
        // A hole that has not been read cannot be dirty, so a sparse file may be larger than the pool.
        let cached_at_most = file.held_bytes.saturating_add(hidden_bytes);
        let bytes = range.end.min(file.size).saturating_sub(range.start).min(cached_at_most);
        Ok(bytes <= fs.store.usage()?.available_bytes)
    };
    !has_refused_page && guard(fits) == Ok(true)
}

/// Calls `answer` when the kernel has handed over the pages of `range`, or at once if that is not safe.
pub(super) fn collect_then(
    connection: &Connection,
    inode: Inode,
    range: Range<u64>,
    answer: impl FnOnce() + Send + 'static,
) {
    if can_collect(connection, inode, &range) {
        connection.cache().forget_pages_then(inode, range, answer)
    } else {
        answer()
    }
}

/// Stores must show in the times, so they are collected first. The answer has the time of birth too.
pub(super) fn stat(
    connection: &Arc<Connection>,
    inode: Inode,
    caller: u32,
    send: impl FnOnce(Answer<(Description, SystemTime)>) + Send + 'static,
) {
    let own = connection.clone();
    let answer = move || {
        let mut born = SystemTime::UNIX_EPOCH;
        let find = || own.fs.attributes(inode).inspect(|found| born = found.born.into());
        send(guard(|| own.describe(find)).map(|found| (found, born)));
    };
    let Some(mut processes) = connection.writers.if_mappable(inode, |file| file.openers.clone()) else {
        return answer();
    };
    processes.extend(Some(caller).filter(|caller| !processes.contains(caller)));
    let own = connection.clone();
    connection.mappings().find(inode, processes, move |mapped| match mapped {
        Some(range) => collect_then(&own, inode, range, answer),
        None => answer(),
    });
}

/// The kernel has cached these bytes, and any hole among them can now be stored to.
pub(super) fn note_cached(connection: &Connection, inode: Inode, offset: u64, len: u64) -> Result<()> {
    if len > 0 && connection.writers.can_map(inode) {
        let hole = connection.fs.first_hole_in(inode, offset..offset + len)?;
        connection.writers.if_mappable(inode, |file| file.hidden.add(hole..offset + len));
    }
    Ok(())
}

/// Takes pages that the kernel writes back.
pub(super) fn write(connection: &Connection, request: RequestId, inode: Inode, offset: u64, data: &[u8]) -> Result<()> {
    let Connection { fs, writers, .. } = connection;
    if let Err(error) = fs.write(inode, offset, data, Source::Mapping) {
        writers.if_mappable(inode, |file| file.has_refused_page = true);
        return Err(error);
    }
    // An old kernel goes on before its pages are written, so a later request can have overtaken this one.
    if !connection.kernel_awaits_writeback()
        && let Some((later, time)) = writers.if_mappable(inode, |file| file.time_set).flatten()
        && request < later
    {
        let _ = fs.set_attributes(inode, &Changes { modified: Some(time), ..Changes::default() });
    }
    Ok(())
}
