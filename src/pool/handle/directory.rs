//! A member's directory. It is held open and locked, except while the member is faulted or has gone.
//!
//! An open descriptor keeps a disk from being unmounted, and a disk that has failed a write often has to be. But it may
//! also have the only copy of a cell. So a faulted member's directory is let go of at each poll, and is opened again by
//! whatever needs it. All of this can block, and so runs only inside tasks.

use std::io::{self, ErrorKind};
use std::path::PathBuf;
use std::sync::Arc;

use parking_lot::Mutex;

use crate::disk::{Access, Disk, Host};
use crate::pool::label::Label;

pub(in crate::pool) struct MemberDirectory {
    host: Arc<dyn Host>,
    path: PathBuf,
    identity: (u64, u64),
    label: Label,
    lock: Access,
    /// It is locked while the directory is opened again, or let go of.
    held: Mutex<Option<Arc<dyn Disk>>>,
}

fn taken_place() -> io::Error {
    io::Error::new(ErrorKind::NotFound, "another directory has taken its place")
}

impl MemberDirectory {
    /// `disk` is at `path`, has `label`, and is locked with `lock`.
    pub fn new(host: Arc<dyn Host>, path: PathBuf, disk: Arc<dyn Disk>, label: Label, lock: Access) -> MemberDirectory {
        MemberDirectory { host, path, identity: disk.identity(), label, lock, held: Mutex::new(Some(disk)) }
    }

    /// For looking only. It is not kept open for that, and the disk is not woken to read its label.
    pub fn glance(&self) -> io::Result<Arc<dyn Disk>> {
        if let Some(disk) = self.held.lock().clone() {
            return Ok(disk);
        }
        let disk = self.host.open(&self.path)?;
        if disk.identity() == self.identity { Ok(disk) } else { Err(taken_place()) }
    }

    /// Another disk can get the same device number, so the label has to tell. It is neither locked nor kept.
    pub fn open_again(&self) -> io::Result<Arc<dyn Disk>> {
        let disk = self.host.open(&self.path)?;
        let is_own = |label: Label| (label.pool, label.member) == (self.label.pool, self.label.member);
        let is_same = disk.identity() == self.identity && Label::read(&*disk)?.is_some_and(is_own);
        if is_same { Ok(disk) } else { Err(taken_place()) }
    }

    /// Fails with `ResourceBusy` if another process has taken the lock meanwhile.
    pub fn hold(&self) -> io::Result<Arc<dyn Disk>> {
        let mut held = self.held.lock();
        if let Some(disk) = &*held {
            return Ok(disk.clone());
        }
        let disk = self.open_again()?;
        if !disk.try_lock(self.lock)? {
            return Err(ErrorKind::ResourceBusy.into());
        }
        Ok(held.insert(disk).clone())
    }

    /// It does not block.
    pub fn is_held(&self) -> bool {
        self.held.try_lock().is_none_or(|held| held.is_some())
    }

    /// Nobody can take hold of it between the question and the release.
    pub fn release_if(&self, is_unused: impl FnOnce() -> bool) -> bool {
        let mut held = self.held.lock();
        let is_released = is_unused();
        if let Some(disk) = held.take_if(|_| is_released) {
            disk.unlock();
        }
        is_released
    }
}
