//! The "file" that redb is given, so that it never touches a disk itself.
//!
//! redb overwrites its header in place and decides for itself when to sync and truncate, none of which is safe on
//! several members at once. So it reads through the [`Mirror`], and writes into memory. After a transaction the pages
//! are handed to the mirror, and the header and the length to the commit record. Nothing that redb does is published
//! before that, so a database that has met an error can simply be thrown away.

use std::collections::BTreeSet;
use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use parking_lot::Mutex;
use redb::BackendError;
use serde::{Deserialize, Serialize};

use crate::meta::error::MetaError;
use crate::meta::pages::{Blocks, MAX_PAGES, Mirror, PAGE_BYTES};

const HEADER_BYTES: usize = 320;

/// The part of a redb file that is kept in the commit record.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Head {
    /// The front of page 0, whose rest is zeros.
    pub header: Vec<u8>,
    /// The file's length in bytes.
    pub len: u64,
}

impl Head {
    pub fn is_valid(&self) -> bool {
        self.header.len() == HEADER_BYTES && (1..=MAX_PAGES * PAGE_BYTES as u64).contains(&self.len)
    }
}

/// The part of the file that is only in memory.
struct Volatile {
    head: Head,
    /// The pages that redb has written since they were last staged.
    written: Blocks,
    /// Pages that are struck off this list as they are read, to find out which of them are free.
    unread: BTreeSet<u64>,
}

pub struct Backend {
    mirror: Arc<Mirror>,
    /// Guards the header, the length and the written pages. It is released for a read from the mirror, but is held
    /// while pages are staged, which can read checksums from disk.
    volatile: Mutex<Volatile>,
    /// Set by the first error, and before the database is dropped so that it does no work in closing.
    is_broken: AtomicBool,
}

impl Backend {
    /// `watched` are the pages that [`Backend::take_unread`] reports on.
    pub fn new(mirror: Arc<Mirror>, head: Head, watched: BTreeSet<u64>) -> Arc<Backend> {
        mirror.forget_fetched();
        let volatile = Volatile { head, written: Blocks::new(), unread: watched };
        Arc::new(Backend { mirror, volatile: Mutex::new(volatile), is_broken: AtomicBool::new(false) })
    }

    pub fn mirror(&self) -> Arc<Mirror> {
        self.mirror.clone()
    }

    pub fn is_broken(&self) -> bool {
        self.is_broken.load(Ordering::Acquire)
    }

    /// Makes every later read and write fail.
    pub fn mark_broken(&self) {
        self.is_broken.store(true, Ordering::Release);
    }

    pub fn has_written_pages(&self) -> bool {
        !self.volatile.lock().written.is_empty()
    }

    /// The watched pages that redb has not read.
    pub fn take_unread(&self) -> BTreeSet<u64> {
        std::mem::take(&mut self.volatile.lock().unread)
    }

    /// Hands the pages of a finished transaction to the mirror, and returns the head that goes with them.
    pub fn stage(&self) -> Result<Head, MetaError> {
        let mut volatile = self.volatile.lock();
        let file_pages = volatile.head.len.div_ceil(PAGE_BYTES as u64);
        if let Err(error) = self.mirror.stage(&volatile.written, file_pages) {
            self.mark_broken();
            return Err(error);
        }
        volatile.written.clear();
        Ok(volatile.head.clone())
    }

    fn read_page(&self, number: u64, out: &mut [u8]) -> io::Result<()> {
        let mut volatile = self.volatile.lock();
        volatile.unread.remove(&number);
        if number == 0 {
            out.fill(0);
            out[..volatile.head.header.len()].copy_from_slice(&volatile.head.header);
        } else if let Some(page) = volatile.written.get(&number) {
            out.copy_from_slice(page);
        } else {
            drop(volatile);
            self.mirror.read_page(number, out).map_err(io::Error::other)?;
        }
        Ok(())
    }

    fn write_page(&self, number: u64, page: Vec<u8>) {
        let mut volatile = self.volatile.lock();
        if number == 0 {
            assert!(page[HEADER_BYTES..].iter().all(|&byte| byte == 0), "redb's first page holds only its header");
            volatile.head.header = page[..HEADER_BYTES].to_vec();
        } else {
            volatile.written.insert(number, page.into());
        }
    }

    /// Fails if the range is not inside the file, or the backend is broken.
    fn check_access(&self, offset: u64, len: usize) -> io::Result<()> {
        let is_inside = offset.saturating_add(len as u64) <= self.volatile.lock().head.len;
        if is_inside && !self.is_broken() { Ok(()) } else { Err(io::ErrorKind::InvalidInput.into()) }
    }
}

/// Splits a byte range by page: the page's number, the bytes in it, and the same bytes in the range.
fn by_page(offset: u64, len: usize) -> impl Iterator<Item = (u64, Range<usize>, Range<usize>)> {
    let mut done = 0;
    std::iter::from_fn(move || {
        if done == len {
            return None;
        }
        let at = offset + done as u64;
        let within = at as usize % PAGE_BYTES;
        let count = (len - done).min(PAGE_BYTES - within);
        let in_range = done..done + count;
        done += count;
        Some((at / PAGE_BYTES as u64, within..within + count, in_range))
    })
}

/// redb's handle on a [`Backend`]. redb wants to own it, and we need it too.
pub struct SharedBackend(pub Arc<Backend>);

impl std::fmt::Debug for SharedBackend {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("mirrored metadata")
    }
}

impl redb::StorageBackend for SharedBackend {
    fn len(&self) -> Result<u64, BackendError> {
        Ok(self.0.volatile.lock().head.len)
    }

    fn read(&self, offset: u64, out: &mut [u8]) -> Result<(), BackendError> {
        self.0.check_access(offset, out.len())?;
        let mut page = [0; PAGE_BYTES];
        for (number, in_page, in_out) in by_page(offset, out.len()) {
            self.0.read_page(number, &mut page)?;
            out[in_out].copy_from_slice(&page[in_page]);
        }
        Ok(())
    }

    fn write(&self, offset: u64, data: &[u8]) -> Result<(), BackendError> {
        self.0.check_access(offset, data.len())?;
        for (number, in_page, in_data) in by_page(offset, data.len()) {
            let mut page = vec![0; PAGE_BYTES];
            if in_page.len() < PAGE_BYTES {
                self.0.read_page(number, &mut page)?;
            }
            page[in_page].copy_from_slice(&data[in_data]);
            self.0.write_page(number, page);
        }
        Ok(())
    }

    fn set_len(&self, len: u64) -> Result<(), BackendError> {
        self.0.check_access(0, 0)?;
        let mut volatile = self.0.volatile.lock();
        volatile.head.len = len;
        volatile.written.split_off(&len.div_ceil(PAGE_BYTES as u64));
        Ok(())
    }

    fn sync_data(&self) -> Result<(), BackendError> {
        Ok(self.0.check_access(0, 0)?)
    }
}
