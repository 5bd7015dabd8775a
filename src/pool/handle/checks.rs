//! Finds out whether a member is still there, at each poll and after a failure, and sets its condition to match.
//!
//! The daemon's own lack of descriptors or memory is never counted against a member. All of this can block, and so runs
//! only inside tasks.

use std::io::{self, ErrorKind};
use std::sync::Arc;

use super::MemberHandle;
use super::condition::Condition;
use crate::disk::{self, Access, Disk};
use crate::pool::probe;

impl MemberHandle {
    pub fn confirm_present(&self) -> io::Result<()> {
        self.directory.glance().and_then(|disk| disk.check_present()).inspect_err(|error| self.lose(error))
    }

    /// Finds out all that it can without waking the disk, and reads from that only when it is due.
    pub(in crate::pool) fn check(&self, access: Access) -> io::Result<()> {
        self.open_files.trim();
        self.let_go_if_faulted();
        self.confirm_present()?;
        let disk = self.directory.glance().inspect_err(|error| self.lose(error))?;
        match disk.check_filesystem(access) {
            Err(error) if error.kind() == ErrorKind::ReadOnlyFilesystem => self.fault(&error),
            checked => checked.inspect_err(|error| self.lose(error))?,
        }
        let signs = disk.device_signs();
        let now = self.health.uptime();
        if self.device_checks.lock().is_due(signs, now) {
            self.check_device()?;
            self.device_checks.lock().note_read(now);
        }
        self.measure_space()
    }

    /// Closes every descriptor of a faulted member, unless a task other than this one may be using them.
    fn let_go_if_faulted(&self) {
        if self.directory.release_if(|| self.condition() == Condition::Faulted && self.pending_tasks() <= 1) {
            self.close_files();
        }
    }

    /// Its directory, which a faulted member opens again for this.
    pub fn disk(&self) -> io::Result<Arc<dyn Disk>> {
        self.directory.hold().map_err(|error| {
            if disk::is_shortage(&error) || error.kind() == ErrorKind::ResourceBusy {
                return error;
            }
            self.lose(&error);
            // `NotFound` would be taken for the absence of a file.
            io::Error::new(ErrorKind::NotConnected, error)
        })
    }

    /// Reads from the disk itself, and takes the member out of service if that cannot be done at all.
    pub fn check_device(&self) -> io::Result<()> {
        self.directory.glance().and_then(|disk| probe::read_device(&*disk)).inspect_err(|error| self.lose(error))
    }

    /// A disk that has died fails every read, though what is on it may be sound. So that this is not taken for
    /// corruption, the path and the device are checked after each failed read.
    pub fn read_failed(&self, error: &io::Error) {
        if disk::is_shortage(error) {
            self.health.note_shortage();
        } else if self.confirm_present().is_ok()
            && !matches!(error.kind(), ErrorKind::NotFound | ErrorKind::ResourceBusy)
        {
            self.health.count(self.id(), |errors| &mut errors.read, 1);
            let _ = self.check_device();
        }
    }

    pub(super) fn write_failed(&self, error: &io::Error) {
        if disk::is_shortage(error) { self.health.note_shortage() } else { self.fault(error) }
    }

    pub(super) fn fault(&self, error: &io::Error) {
        let _ = self.confirm_present();
        if self.is_readable() && self.condition() != Condition::Faulted {
            self.health.count(self.id(), |errors| &mut errors.write, 1);
            self.fail(Condition::Faulted, &format!("cannot write: {error}"));
        }
    }

    fn lose(&self, error: &io::Error) {
        if disk::is_shortage(error) {
            self.health.note_shortage();
        } else if error.kind() == ErrorKind::NotFound {
            self.fail(Condition::Gone, "it was moved, emptied or unmounted");
        } else {
            self.fail(Condition::Gone, &error.to_string());
        }
    }
}
