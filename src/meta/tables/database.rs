//! One open redb database: its transactions, and the guard that turns any failure of redb into one error.

use std::collections::BTreeMap;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;

use bytes::Bytes;
use redb::{ReadOnlyTable, ReadableDatabase, TableDefinition, TableError, TableHandle};

use super::backend::{Backend, Head, SharedBackend};
use super::key::{Key, Table};
use crate::meta::error::MetaError;
use crate::meta::pages::{PAGE_BYTES, misses};

/// What one transaction writes. `None` deletes the row.
pub type Changes = BTreeMap<Key, Option<Bytes>>;

pub type StoredTable = ReadOnlyTable<&'static [u8], &'static [u8]>;

pub struct Database {
    redb: redb::Database,
    backend: Arc<Backend>,
    cache_bytes: usize,
}

impl Drop for Database {
    fn drop(&mut self) {
        self.backend.mark_broken();
    }
}

/// redb trusts its pages. Checksums keep corruption away from it, and this catches what they might not. After any
/// error redb refuses all further work, so the backend is marked as broken, and the database has to be opened again.
pub fn guarded<T>(backend: &Backend, call: impl FnOnce() -> Result<T, redb::Error>) -> Result<T, MetaError> {
    let error = match catch_unwind(AssertUnwindSafe(call)) {
        Ok(Ok(value)) => return Ok(value),
        Ok(Err(error)) => error,
        Err(panic) => {
            misses::pass_on_miss(panic);
            redb::Error::Corrupted("it panicked".into())
        }
    };
    log::debug!("redb: {error}");
    backend.mark_broken();
    Err(MetaError::Unreadable)
}

fn definition(table: Table) -> TableDefinition<'static, &'static [u8], &'static [u8]> {
    TableDefinition::new(table.name())
}

impl Database {
    /// Creates the database if the backend's file is empty.
    pub fn open(backend: Arc<Backend>, cache_bytes: usize) -> Result<Arc<Database>, MetaError> {
        let shared = SharedBackend(backend.clone());
        let redb =
            guarded(&backend, || Ok(redb::Builder::new().set_cache_size(cache_bytes).create_with_backend(shared)?))?;
        Ok(Arc::new(Database { redb, backend, cache_bytes }))
    }

    pub fn backend(&self) -> &Backend {
        &self.backend
    }

    pub fn cache_bytes(&self) -> usize {
        self.cache_bytes
    }

    /// Every table as of the last transaction, in the order of [`Table::ALL`]. `None` for one that never had a row.
    pub fn open_tables(&self) -> Result<Vec<Option<StoredTable>>, MetaError> {
        guarded(&self.backend, || {
            let transaction = self.redb.begin_read()?;
            let open = |table: Table| match transaction.open_table(definition(table)) {
                Err(TableError::TableDoesNotExist(_)) if !table.is_basic() => Ok(None),
                opened => Ok(Some(opened?)),
            };
            Table::ALL.into_iter().map(open).collect()
        })
    }

    pub fn has_unknown_table(&self) -> Result<bool, MetaError> {
        guarded(&self.backend, || {
            let transaction = self.redb.begin_read()?;
            let mut stored = transaction.list_tables()?;
            Ok(stored.any(|stored| Table::ALL.iter().all(|table| table.name() != stored.name())))
        })
    }

    /// Runs one transaction on `tables`, which it creates if need be, and stages its pages in the mirror.
    pub fn apply(&self, changes: &Changes, tables: &[Table]) -> Result<Head, MetaError> {
        guarded(&self.backend, || {
            let mut transaction = self.redb.begin_write()?;
            // This saves the allocator's state, so that opening the database needs no repair.
            transaction.set_quick_repair(true);
            for &table in tables {
                let prefix = table.key();
                let mut rows = transaction.open_table(definition(table))?;
                for (key, value) in changes.range(&prefix..).take_while(|(key, _)| key.starts_with(&prefix)) {
                    match value {
                        Some(value) => drop(rows.insert(key.fields(), &value[..])?),
                        None => drop(rows.remove(key.fields())?),
                    }
                }
            }
            Ok(transaction.commit()?)
        })?;
        self.backend.stage()
    }

    /// The size of the pages that are in use, found by reading all of them.
    pub fn occupied_bytes(&self) -> Result<u64, MetaError> {
        guarded(&self.backend, || Ok(self.redb.begin_write()?.stats()?.allocated_pages() * PAGE_BYTES as u64))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::meta::Rows;
    use crate::meta::tables::CommittedView;

    #[test]
    fn a_new_pool_has_only_the_basic_tables_and_one_with_an_unknown_table_is_refused() {
        let database = Rows::empty().committed().database();
        let are_there: Vec<bool> = database.open_tables().unwrap().iter().map(Option::is_some).collect();
        assert_eq!(are_there, Table::ALL.map(Table::is_basic));

        database.backend.mirror().mark_published();
        let mut transaction = database.redb.begin_write().unwrap();
        transaction.set_quick_repair(true);
        transaction.open_table(TableDefinition::<&[u8], &[u8]>::new("future")).unwrap();
        transaction.commit().unwrap();
        let head = database.backend.stage().unwrap();
        let opened = CommittedView::open(database.backend.mirror(), head, 1 << 20);
        assert_eq!(opened.err(), Some(MetaError::Newer("a table")));
    }
}
