//! Reads the tables as one commit left them.

use std::collections::BTreeSet;
use std::sync::Arc;

use bytes::Bytes;
use redb::ReadableTable;

use super::backend::{Backend, Head};
use super::database::{Changes, Database, StoredTable, guarded};
use super::key::{Key, Table};
use crate::meta::error::MetaError;
use crate::meta::pages::Mirror;

/// The cache of a database that is opened only to read every page once.
const SCAN_CACHE_BYTES: usize = 1 << 20;

/// The tables as of one commit. While it lives, redb does not reuse their pages.
pub struct CommittedView {
    /// Empty if the database broke before they could be opened.
    tables: Vec<Option<StoredTable>>,
    database: Arc<Database>,
    head: Head,
}

impl CommittedView {
    /// New, empty tables, staged in `mirror`.
    pub fn create(mirror: Arc<Mirror>, cache_bytes: usize) -> Result<Arc<CommittedView>, MetaError> {
        let database = Database::open(Backend::new(mirror, Head::default(), BTreeSet::new()), cache_bytes)?;
        let tables: Vec<Table> = Table::ALL.into_iter().filter(|table| table.is_basic()).collect();
        let head = database.apply(&Changes::new(), &tables)?;
        Ok(CommittedView::of(database, head))
    }

    pub fn open(mirror: Arc<Mirror>, head: Head, cache_bytes: usize) -> Result<Arc<CommittedView>, MetaError> {
        let database = Database::open(Backend::new(mirror, head.clone(), BTreeSet::new()), cache_bytes)?;
        // redb writes on opening only to repair itself. That is a transaction which no commit record has published,
        // so the one after it could reuse pages that the last record still needs.
        if database.backend().has_written_pages() {
            return Err(MetaError::Malformed("redb's allocator state"));
        }
        // Its rows may keep stripes alive that no known row does.
        if database.has_unknown_table()? {
            return Err(MetaError::Newer("a table"));
        }
        Ok(CommittedView::of(database, head))
    }

    fn of(database: Arc<Database>, head: Head) -> Arc<CommittedView> {
        let tables = database.open_tables().unwrap_or_default();
        Arc::new(CommittedView { tables, database, head })
    }

    #[cfg(test)]
    pub(super) fn database(&self) -> Arc<Database> {
        self.database.clone()
    }

    pub fn head(&self) -> &Head {
        &self.head
    }

    /// Whether redb has met an error, after which only [`CommittedView::reopen`] helps.
    pub fn is_broken(&self) -> bool {
        self.database.backend().is_broken()
    }

    /// The same commit, in a database of its own.
    pub fn reopen(&self) -> Result<Arc<CommittedView>, MetaError> {
        CommittedView::open(self.database.backend().mirror(), self.head.clone(), self.database.cache_bytes())
    }

    /// The next view, with its pages staged. This one's pages must have been published.
    pub fn apply(&self, changes: &Changes) -> Result<Arc<CommittedView>, MetaError> {
        let is_changed = |table: &Table| {
            let first_change = changes.range(table.key()..).next();
            first_change.is_some_and(|(key, _)| key.table() == Some(*table))
        };
        let tables: Vec<Table> = Table::ALL.into_iter().filter(is_changed).collect();
        let head = self.database.apply(changes, &tables)?;
        Ok(CommittedView::of(self.database.clone(), head))
    }

    fn table_of(&self, key: &Key) -> Result<(Table, Option<&StoredTable>), MetaError> {
        let table = key.table().ok_or(MetaError::Unreadable)?;
        let rows = self.tables.get(table as usize).ok_or(MetaError::Unreadable)?;
        Ok((table, rows.as_ref()))
    }

    /// What `take` makes of the row's value, which it sees without a copy. `None` if there is no such row.
    pub fn read<T>(&self, key: &Key, take: impl FnOnce(&[u8]) -> T) -> Result<Option<T>, MetaError> {
        let (_, Some(rows)) = self.table_of(key)? else { return Ok(None) };
        guarded(self.database.backend(), || Ok(rows.get(key.fields())?.map(|value| take(value.value()))))
    }

    /// The rows from `from` to the end of its table.
    pub fn range<'a>(
        &'a self,
        from: &Key,
    ) -> Result<impl Iterator<Item = Result<(Key, Bytes), MetaError>> + use<'a>, MetaError> {
        let (table, rows) = self.table_of(from)?;
        let mut range =
            guarded(self.database.backend(), || Ok(rows.map(|rows| rows.range(from.fields()..)).transpose()?))?;
        Ok(std::iter::from_fn(move || {
            let row = guarded(self.database.backend(), || {
                let Some(row) = range.as_mut().and_then(Iterator::next) else { return Ok(None) };
                let (key, value) = row?;
                Ok(Some((table.key().bytes(key.value()), Bytes::copy_from_slice(value.value()))))
            });
            row.transpose()
        }))
    }

    /// The size of the pages that are in use, found by reading all of them.
    pub fn occupied_bytes(&self) -> Result<u64, MetaError> {
        self.open_for_scan(BTreeSet::new())?.occupied_bytes()
    }

    /// Those of `pages` that the tables do not occupy, found by reading every row and seeing which are never read.
    pub fn free_among(&self, pages: BTreeSet<u64>) -> Result<BTreeSet<u64>, MetaError> {
        let scanned = CommittedView::of(self.open_for_scan(pages)?, self.head.clone());
        for table in Table::ALL {
            for row in scanned.range(&table.key())? {
                row?;
            }
        }
        Ok(scanned.database.backend().take_unread())
    }

    /// A second database on this commit. Its cache starts empty, so each page that it uses is seen to be read.
    fn open_for_scan(&self, watched: BTreeSet<u64>) -> Result<Arc<Database>, MetaError> {
        let backend = Backend::new(self.database.backend().mirror(), self.head.clone(), watched);
        Database::open(backend, SCAN_CACHE_BYTES)
    }
}
