//! A member's files. Unless it says otherwise, each call can block, even in closing a file, and so runs only inside
//! tasks.

use std::collections::BTreeSet;
use std::io::{self, ErrorKind};
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use super::MemberHandle;
use crate::disk::{self, Access, DiskFile};
use crate::pool::io::FileName;

/// Descriptors that have run out mostly come back as other tasks end.
const SHORTAGE_RETRIES: usize = 4;
const SHORTAGE_PAUSE: Duration = Duration::from_millis(25);
/// The sweep finds any others.
const MAX_SHORT_READS: usize = 64;

impl MemberHandle {
    /// Reads from the page cache without leaving the calling thread, if the bytes are there. It does not block.
    pub fn read_now(&self, name: FileName, out: &mut [u8], offset: u64) -> bool {
        self.open_files.read_now(name, out, offset)
    }

    pub fn file(&self, name: FileName, access: Access) -> io::Result<Arc<dyn DiskFile>> {
        if let Some(file) = self.open_files.get(name, access) {
            return Ok(file);
        }
        let (area, text) = name.location();
        let open = || self.disk()?.open(area, &text, access);
        let mut opened = open();
        for _ in 0..SHORTAGE_RETRIES {
            if opened.as_ref().is_err_and(disk::is_shortage) {
                self.open_files.keep_columns(0);
                self.workers.pause(SHORTAGE_PAUSE);
                opened = open();
            }
        }
        opened.inspect(|file| self.open_files.insert(name, access, file.clone()))
    }

    /// For reading. `None` if there is no such file.
    pub fn file_if_present(&self, name: FileName) -> io::Result<Option<Arc<dyn DiskFile>>> {
        disk::except(ErrorKind::NotFound, self.file(name, Access::Read))
    }

    /// That is no proof of damage: read-ahead also reads what has just been freed. It does not block.
    pub fn note_short_read(&self, name: FileName) {
        let mut short_reads = self.short_reads.lock();
        if short_reads.len() < MAX_SHORT_READS {
            short_reads.insert(name);
        }
    }

    /// It does not block.
    pub fn take_short_reads(&self) -> BTreeSet<FileName> {
        std::mem::take(&mut self.short_reads.lock())
    }

    /// Makes the next use open the file by name again, and so notice if it was deleted or swapped.
    pub fn close_file(&self, name: FileName) {
        self.open_files.close(name);
    }

    pub fn close_files(&self) {
        self.open_files.close_all();
    }

    /// Whether the daemon has no descriptor on the member's disk. It does not block.
    pub fn is_closed(&self) -> bool {
        !self.directory.is_held() && !self.open_files.is_any_open() && self.pending_tasks() == 0
    }

    /// Gives a range's space back, unless some member of the pool cannot. Space is then counted in whole files on all.
    pub fn punch(&self, file: &dyn DiskFile, offset: u64, len: u64) -> io::Result<()> {
        if !self.cannot_punch.load(Ordering::Relaxed)
            && disk::except(ErrorKind::Unsupported, file.punch(offset, len))?.is_none()
        {
            self.cannot_punch.store(true, Ordering::Relaxed);
        }
        Ok(())
    }

    pub fn remove_file(&self, name: FileName) -> io::Result<()> {
        self.close_file(name);
        let (area, text) = name.location();
        disk::except(ErrorKind::NotFound, self.disk()?.remove(area, &text)).map(drop)
    }

    /// Makes `file` durable, and confirms that it is still where a later mount will look for it.
    pub fn sync(&self, file: &dyn DiskFile) -> io::Result<()> {
        // After a failed sync the cache may show bytes that the disk lacks, even if the cause was space or memory.
        file.sync().inspect_err(|error| self.fault(error))?;
        self.confirm_present()
    }
}
