//! redb, run so that it never touches a disk itself.
//!
//! A database reads through the [`Mirror`] and writes into memory. After a transaction its pages are handed
//! to the mirror, and its header and length to the commit record. So redb's in-place header writes, syncs
//! and truncations publish nothing, and a database that an error has latched is simply thrown away.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use bytes::Bytes;
use parking_lot::Mutex;
use redb::{BackendError, ReadOnlyTable, ReadableDatabase, ReadableTable, TableDefinition};
use serde::{Deserialize, Serialize};

use super::mirror::Mirror;
use super::rows::Changes;
use super::sums::{MAX_PAGES, PAGE_BYTES};
use super::{Key, MetaError, Table};

const HEADER_BYTES: usize = 320;

/// The part of a redb file that is kept in the commit record.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Head {
    pub header: Vec<u8>,
    pub len: u64,
}

impl Head {
    pub fn is_valid(&self) -> bool {
        self.header.len() == HEADER_BYTES && (1..=MAX_PAGES * PAGE_BYTES as u64).contains(&self.len)
    }
}

#[derive(Default)]
struct Volatile {
    head: Head,
    written: BTreeMap<u64, Bytes>,
    /// Pages that are struck off this list as they are read.
    unread: BTreeSet<u64>,
}

struct Backend {
    mirror: Arc<Mirror>,
    volatile: Mutex<Volatile>,
    /// Set by the first error, and before the database is dropped so that it does no work in closing.
    broken: AtomicBool,
}

impl Backend {
    fn page(&self, number: u64, out: &mut [u8]) -> io::Result<()> {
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

    fn check(&self, offset: u64, len: usize) -> io::Result<()> {
        let is_inside = offset.saturating_add(len as u64) <= self.volatile.lock().head.len;
        if is_inside && !self.broken.load(Ordering::Acquire) { Ok(()) } else { Err(io::ErrorKind::InvalidInput.into()) }
    }
}

/// Cuts a byte range into (page, offset in the page, offset in the range, length).
fn by_page(offset: u64, len: usize) -> impl Iterator<Item = (u64, usize, usize, usize)> {
    let mut done = 0;
    std::iter::from_fn(move || {
        let at = offset + done as u64;
        let within = at as usize % PAGE_BYTES;
        let count = (len - done).min(PAGE_BYTES - within);
        done += count;
        (count > 0).then_some((at / PAGE_BYTES as u64, within, done - count, count))
    })
}

struct SharedBackend(Arc<Backend>);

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
        self.0.check(offset, out.len())?;
        let mut page = [0; PAGE_BYTES];
        for (number, within, at, count) in by_page(offset, out.len()) {
            self.0.page(number, &mut page)?;
            out[at..][..count].copy_from_slice(&page[within..][..count]);
        }
        Ok(())
    }

    fn write(&self, offset: u64, data: &[u8]) -> Result<(), BackendError> {
        self.0.check(offset, data.len())?;
        for (number, within, at, count) in by_page(offset, data.len()) {
            let mut page = vec![0; PAGE_BYTES];
            if count < PAGE_BYTES {
                self.0.page(number, &mut page)?;
            }
            page[within..][..count].copy_from_slice(&data[at..][..count]);
            let mut volatile = self.0.volatile.lock();
            if number == 0 {
                assert!(page[HEADER_BYTES..].iter().all(|&byte| byte == 0), "redb's first page holds only its header");
                volatile.head.header = page[..HEADER_BYTES].to_vec();
            } else {
                volatile.written.insert(number, page.into());
            }
        }
        Ok(())
    }

    fn set_len(&self, len: u64) -> Result<(), BackendError> {
        self.0.check(0, 0)?;
        let mut volatile = self.0.volatile.lock();
        volatile.head.len = len;
        volatile.written.split_off(&len.div_ceil(PAGE_BYTES as u64));
        Ok(())
    }

    fn sync_data(&self) -> Result<(), BackendError> {
        Ok(self.0.check(0, 0)?)
    }
}

struct Database {
    redb: redb::Database,
    backend: Arc<Backend>,
    cache_bytes: usize,
}

impl Drop for Database {
    fn drop(&mut self) {
        self.backend.broken.store(true, Ordering::Release);
    }
}

/// redb trusts its pages. Checksums keep damage away from it, and this catches what they might not.
fn guarded<T>(backend: &Backend, call: impl FnOnce() -> Result<T, redb::Error>) -> Result<T, MetaError> {
    let result =
        catch_unwind(AssertUnwindSafe(call)).unwrap_or_else(|_| Err(redb::Error::Corrupted("it panicked".into())));
    result.map_err(|error| {
        log::debug!("redb: {error}");
        backend.broken.store(true, Ordering::Release);
        MetaError::Unreadable
    })
}

impl Database {
    fn open(mirror: Arc<Mirror>, volatile: Volatile, cache_bytes: usize) -> Result<Arc<Database>, MetaError> {
        let backend = Arc::new(Backend { mirror, volatile: Mutex::new(volatile), broken: AtomicBool::new(false) });
        let shared = SharedBackend(backend.clone());
        let redb =
            guarded(&backend, || Ok(redb::Builder::new().set_cache_size(cache_bytes).create_with_backend(shared)?))?;
        Ok(Arc::new(Database { redb, backend, cache_bytes }))
    }

    /// Runs one transaction, and stages its pages in the mirror.
    fn apply(&self, changes: &Changes, tables: &[Table]) -> Result<Head, MetaError> {
        guarded(&self.backend, || {
            let mut transaction = self.redb.begin_write()?;
            transaction.set_quick_repair(true);
            for &table in tables {
                let (name, prefix) = (table.name(), table.key());
                let mut rows = transaction.open_table(definition(&name))?;
                for (key, value) in changes.range(&prefix..).take_while(|(key, _)| key.starts_with(&prefix)) {
                    match value {
                        Some(value) => drop(rows.insert(key.fields(), &value[..])?),
                        None => drop(rows.remove(key.fields())?),
                    }
                }
            }
            Ok(transaction.commit()?)
        })?;
        let mut volatile = self.backend.volatile.lock();
        let staged = self.backend.mirror.stage(&volatile.written, volatile.head.len.div_ceil(PAGE_BYTES as u64));
        staged.inspect_err(|_| self.backend.broken.store(true, Ordering::Release))?;
        volatile.written.clear();
        Ok(volatile.head.clone())
    }
}

fn definition(name: &str) -> TableDefinition<'_, &'static [u8], &'static [u8]> {
    TableDefinition::new(name)
}

type StoredTable = ReadOnlyTable<&'static [u8], &'static [u8]>;

/// The tables as of one commit. While it lives, redb does not reuse their pages.
pub struct Snapshot {
    /// Empty if the database broke before they could be opened.
    tables: Vec<StoredTable>,
    database: Arc<Database>,
    pub head: Head,
}

impl Snapshot {
    /// New, empty tables, staged in `mirror`.
    pub fn create(mirror: Arc<Mirror>, cache_bytes: usize) -> Result<Arc<Snapshot>, MetaError> {
        let database = Database::open(mirror, Volatile::default(), cache_bytes)?;
        let head = database.apply(&Changes::new(), &Table::ALL)?;
        Ok(Snapshot::of(database, head))
    }

    pub fn open(mirror: Arc<Mirror>, head: Head, cache_bytes: usize) -> Result<Arc<Snapshot>, MetaError> {
        let database = Database::open(mirror, Volatile { head: head.clone(), ..Volatile::default() }, cache_bytes)?;
        // A repair would be a transaction of its own, and the one after it could reuse live pages.
        if !database.backend.volatile.lock().written.is_empty() {
            return Err(MetaError::Malformed("redb's allocator state"));
        }
        Ok(Snapshot::of(database, head))
    }

    fn of(database: Arc<Database>, head: Head) -> Arc<Snapshot> {
        let tables = guarded(&database.backend, || {
            let transaction = database.redb.begin_read()?;
            Table::ALL.iter().map(|table| Ok(transaction.open_table(definition(&table.name()))?)).collect()
        });
        Arc::new(Snapshot { tables: tables.unwrap_or_default(), database, head })
    }

    pub fn is_broken(&self) -> bool {
        self.database.backend.broken.load(Ordering::Acquire)
    }

    pub fn mirror(&self) -> Arc<Mirror> {
        self.database.backend.mirror.clone()
    }

    pub fn reopen(&self) -> Result<Arc<Snapshot>, MetaError> {
        Snapshot::open(self.mirror(), self.head.clone(), self.database.cache_bytes)
    }

    /// The next snapshot, with its pages staged. This one's pages must have been published.
    pub fn apply(&self, changes: &Changes) -> Result<Arc<Snapshot>, MetaError> {
        let is_changed =
            |table: &Table| changes.range(table.key()..).next().is_some_and(|row| row.0.table() == Some(*table));
        let tables: Vec<Table> = Table::ALL.into_iter().filter(is_changed).collect();
        let head = self.database.apply(changes, &tables)?;
        Ok(Snapshot::of(self.database.clone(), head))
    }

    fn table(&self, key: &Key) -> Result<(Table, &StoredTable), MetaError> {
        key.table().and_then(|table| Some((table, self.tables.get(table as usize)?))).ok_or(MetaError::Unreadable)
    }

    pub fn read<T>(&self, key: &Key, take: impl FnOnce(&[u8]) -> T) -> Result<Option<T>, MetaError> {
        let rows = self.table(key)?.1;
        guarded(&self.database.backend, || Ok(rows.get(key.fields())?.map(|value| take(value.value()))))
    }

    /// The rows from `from` to the end of its table.
    pub fn range<'a>(
        &'a self,
        from: &Key,
    ) -> Result<impl Iterator<Item = Result<(Key, Bytes), MetaError>> + use<'a>, MetaError> {
        let (table, rows) = self.table(from)?;
        let mut range = guarded(&self.database.backend, || Ok(rows.range(from.fields()..)?))?;
        Ok(std::iter::from_fn(move || {
            let row = guarded(&self.database.backend, || {
                let row = range.next().transpose()?;
                Ok(row.map(|(key, value)| (table.key().bytes(key.value()), Bytes::copy_from_slice(value.value()))))
            });
            row.transpose()
        }))
    }

    /// The size of the pages that are in use, found by reading all of them.
    pub fn occupied_bytes(&self) -> Result<u64, MetaError> {
        let volatile = Volatile { head: self.head.clone(), ..Volatile::default() };
        let database = Database::open(self.mirror(), volatile, 1 << 20)?;
        guarded(&database.backend, || Ok(database.redb.begin_write()?.stats()?.allocated_pages() * PAGE_BYTES as u64))
    }

    /// Those of `pages` that the tables do not occupy, found by reading all of them.
    pub fn free_among(&self, pages: BTreeSet<u64>) -> Result<BTreeSet<u64>, MetaError> {
        let volatile = Volatile { head: self.head.clone(), unread: pages, ..Volatile::default() };
        let traced = Snapshot::of(Database::open(self.mirror(), volatile, 1 << 20)?, self.head.clone());
        for table in Table::ALL {
            traced.range(&table.key())?.try_for_each(|row| row.map(drop))?;
        }
        Ok(std::mem::take(&mut traced.database.backend.volatile.lock().unread))
    }
}
