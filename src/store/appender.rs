//! Writes to one member's column file, and syncs it.

use std::io;
use std::sync::Arc;

use parking_lot::Mutex;

use super::error::StoreError;
use super::geometry::Geometry;
use crate::disk::{self, Access, Area, Buffer, DiskFile, Route};
use crate::pool::{FileName, MemberHandle, Pool, Priority, Task, wait_all};

/// The sync goes through the descriptor that the writes did, so that it cannot vouch for another file of the same name.
pub(super) struct Appender {
    handle: Arc<MemberHandle>,
    name: FileName,
    priority: Priority,
    /// Only the member's I/O thread takes this lock. The first write opens the file.
    held: Arc<Mutex<Option<HeldFile>>>,
}

struct HeldFile {
    file: Arc<dyn DiskFile>,
    /// Whether these writes may have created it, so that its name has to be synced too.
    may_be_new: bool,
}

pub(super) enum Synced {
    Yes,
    /// No write got as far as opening the file. Their own results say why.
    NothingWasWritten,
}

impl Appender {
    pub fn new(handle: Arc<MemberHandle>, name: FileName, priority: Priority) -> Appender {
        assert!(priority != Priority::Foreground, "those tasks run at once, so the sync could overtake a write");
        Appender { handle, name, priority, held: Arc::default() }
    }

    pub fn write(&self, bytes: Buffer, offset: u64) -> Task<()> {
        let name = self.name;
        let held = self.held.clone();
        self.handle.submit_write(self.priority, move |handle| {
            let mut held = held.lock();
            let held = match &mut *held {
                Some(held) => held,
                None => {
                    let file = handle.file(name, Access::Write)?;
                    let may_be_new = file.size()?.len < offset.max(1);
                    held.insert(HeldFile { file, may_be_new })
                }
            };
            held.file.write(&bytes, offset, Route::Device)
        })
    }

    /// The caller has seen every write succeed, or checks that afterwards.
    pub fn sync(self, with_name: bool) -> Task<Synced> {
        let held = self.held.clone();
        self.handle.submit_write(self.priority, move |handle| {
            let Some(held) = held.lock().take() else { return Ok(Synced::NothingWasWritten) };
            if with_name || held.may_be_new {
                handle.disk()?.sync(Area::Data)?;
            }
            handle.sync(&*held.file)?;
            handle.measure_space()?;
            Ok(Synced::Yes)
        })
    }
}

impl Drop for Appender {
    /// Closing a file can block, so that is left to the member's I/O thread.
    fn drop(&mut self) {
        let held = std::mem::take(&mut self.held);
        drop(self.handle.submit_read(Priority::Check, move |_| {
            drop(held);
            Ok(())
        }));
    }
}

/// The member of each column. A stripe is never written with a column missing, so all have to be online.
pub(super) fn online_members(pool: &Pool, geometry: &Geometry) -> Result<Vec<Arc<MemberHandle>>, StoreError> {
    let online = |&seat| pool.readable_handle(seat).filter(|handle| handle.is_online()).ok_or(StoreError::Interrupted);
    geometry.seats.iter().map(online).collect()
}

fn store_error(error: io::Error) -> StoreError {
    if disk::is_full(&error) { StoreError::Full } else { StoreError::Interrupted }
}

/// Waits for every task, also after one has failed.
pub(super) fn wait_for_writes(tasks: impl IntoIterator<Item = Task<()>>) -> Result<(), StoreError> {
    wait_all(tasks).into_iter().try_for_each(|(_, result)| result.map_err(store_error))
}

pub(super) fn wait_for_syncs(tasks: impl IntoIterator<Item = Task<Synced>>) -> Result<(), StoreError> {
    wait_all(tasks).into_iter().try_for_each(|(_, result)| match result.map_err(store_error)? {
        Synced::Yes => Ok(()),
        Synced::NothingWasWritten => Err(StoreError::Interrupted),
    })
}
