//! The metadata: ordered tables of rows, mirrored on every member, with an intent log for `fsync`.
//!
//! | folder | what it does |
//! |---|---|
//! | `commit` | makes changes durable on a majority, recovers them, and brings members online |
//! | `tables` | keeps the rows, in memory over a redb database |
//! | `pages` | keeps that database's pages on every member, under a tree of checksums |
//!
//! Each uses only those below it. [`Meta`] is the way in. Its methods for committing are in `commit`.
//!
//! A mount starts *provisional*: it shows the best state that the attached members hold, and writes nothing.
//! It becomes *active* when it has claimed an epoch on a majority and committed what it recovered.

mod commit;
mod error;
#[cfg(test)]
mod format_tests;
mod members;
mod pages;
mod reserve_file;
mod tables;

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, OnceLock};

use bytes::Bytes;
use parking_lot::{Mutex, MutexGuard};

use crate::pool::{Pool, Seat};
use crate::tuning::Tuning;
use commit::{CommitReserve, CommitState, FreePages};
pub use commit::{Committed, Floor, Logged};
#[cfg(feature = "internals")]
pub use commit::{log, record};
pub use error::MetaError;
use pages::misses;
#[cfg(test)]
pub use tables::assert_stored_as;
pub use tables::{Key, LEAST_PIECE_BYTES, Row, Rows, SAVED_SUFFIX_BYTES, Single, Table, padded_len};

/// What `status` needs to know, without waiting for a commit to finish.
#[derive(Clone, Debug, Default)]
pub struct Summary {
    pub epoch: u64,
    /// Of the last commit, in seconds since 1970.
    pub time: u64,
    /// The members that have the last commit.
    pub copies: Vec<Seat>,
    /// Empty while the log is.
    pub log_holders: Vec<Seat>,
    /// Why the mount is still provisional.
    pub obstacle: Option<MetaError>,
}

pub struct Meta {
    pool: Arc<Pool>,
    tuning: Tuning,
    /// Guards all that is known of the commits, and is thereby the right to write metadata to the members. It is held
    /// across the disk I/O of a commit, of a log append, and of healing one leaf.
    commit_state: Mutex<CommitState>,
    /// Guards the rows. It is held for a whole operation, which starts again if it has to wait for a page. A commit or
    /// a log append takes it only for moments.
    rows: Mutex<Rows>,
    /// Guards a copy of a few facts from `commit_state`. No other lock is taken under it.
    summary: Mutex<Summary>,
    is_active: AtomicBool,
    /// The last [`Rows::operations`] that is durable.
    durable_operations: AtomicU64,
    last_durable_commit: AtomicU64,
    stored_bytes: AtomicU64,
    /// The bits of the features that this mount has seen onto the labels of all members in service.
    labelled_features: AtomicU64,
    reserve: CommitReserve,
    free_pages: FreePages,
    on_replaced: OnceLock<Box<dyn Fn() + Send + Sync>>,
    is_being_replaced: AtomicBool,
}

impl Meta {
    fn new(pool: Arc<Pool>, tuning: Tuning, rows: Rows, state: CommitState) -> Arc<Meta> {
        let reserve = CommitReserve::new(pool.clone(), tuning.reserve_bytes);
        let meta = Meta {
            pool,
            tuning,
            commit_state: Mutex::new(state),
            rows: Mutex::new(rows),
            summary: Mutex::default(),
            is_active: AtomicBool::new(false),
            durable_operations: AtomicU64::new(0),
            last_durable_commit: AtomicU64::new(0),
            stored_bytes: AtomicU64::new(0),
            labelled_features: AtomicU64::new(0),
            reserve,
            free_pages: FreePages::default(),
            on_replaced: OnceLock::new(),
            is_being_replaced: AtomicBool::new(false),
        };
        meta.update_summary(&meta.commit_state.lock());
        Arc::new(meta)
    }

    pub fn tuning(&self) -> &Tuning {
        &self.tuning
    }

    /// The rows, for what they keep in memory. Reading a committed one through this can keep everybody waiting.
    pub fn rows(&self) -> MutexGuard<'_, Rows> {
        let mut rows = self.rows.lock();
        rows.reopen_if_broken();
        rows
    }

    /// Runs `work` under the rows' lock, but does not hold that while a page is read from disk: `work` is abandoned
    /// then, and run again. So until it has read its last row, it must change nothing but rows.
    pub fn with_rows<T>(&self, work: impl Fn(&mut Rows) -> T) -> T {
        misses::with_lock(|| self.rows(), |rows| work(rows))
    }

    /// [`Meta::with_rows`], for reading.
    pub fn read<T>(&self, work: impl Fn(&Rows) -> T) -> T {
        self.with_rows(|rows| work(rows))
    }

    /// [`Meta::with_rows`], for one operation. A crash keeps all of its changes or none.
    pub fn change<T, E>(&self, operation: impl Fn(&mut Rows) -> Result<T, E>) -> Result<T, E> {
        self.with_rows(|rows| rows.atomically(&operation))
    }

    /// Gets rows into memory that are about to be read one by one. Their pages come from all the members at once.
    pub fn fetch_ahead(&self, keys: impl IntoIterator<Item = Key>) {
        /// Each gets every row one page or one checksum further.
        const MAX_ROUNDS: usize = 8;
        let mut keys: Vec<Key> = keys.into_iter().collect();
        for _ in 0..MAX_ROUNDS {
            let rows = self.rows();
            let mut missed = Vec::new();
            keys.retain(|key| misses::attempt(|| rows.get::<()>(key)).map_err(|miss| missed.push(miss)).is_err());
            drop(rows);
            if missed.is_empty() {
                return;
            }
            misses::fetch_all(&missed);
        }
    }

    /// Visits the rows that start with `prefix`, holding the lock only to fetch a few at a time.
    pub fn walk<R: Row, E: From<MetaError>>(
        &self,
        prefix: &Key,
        visit: impl FnMut(&Key, R) -> Result<(), E>,
    ) -> Result<(), E> {
        self.walk_from(prefix, prefix.clone(), visit)
    }

    /// Likewise, with none before `from`.
    pub fn walk_from<R: Row, E: From<MetaError>>(
        &self,
        prefix: &Key,
        mut from: Key,
        mut visit: impl FnMut(&Key, R) -> Result<(), E>,
    ) -> Result<(), E> {
        loop {
            let batch = self.read(|rows| next_batch(rows, prefix, &from))?;
            let Some((last, _)) = batch.last() else { return Ok(()) };
            from = last.clone().successor();
            for (key, bytes) in batch {
                visit(&key, R::decode(&bytes)?)?;
            }
        }
    }

    pub fn is_active(&self) -> bool {
        self.is_active.load(Ordering::Acquire)
    }

    /// Even repairs wait while an active mount is remounted read-only.
    pub fn may_write(&self) -> bool {
        self.is_active() && !self.pool.is_read_only()
    }

    /// `listener` is called whenever a provisional state has given way to another. The mount becomes active only after
    /// it has returned. It may read rows.
    pub fn call_when_replaced(&self, listener: impl Fn() + Send + Sync + 'static) {
        let _ = self.on_replaced.set(Box::new(listener));
    }

    /// True from before the rows show another state until that listener has returned.
    pub fn is_being_replaced(&self) -> bool {
        self.is_being_replaced.load(Ordering::Acquire)
    }

    /// No other mount has written, or will write, under this number.
    pub fn epoch(&self) -> u64 {
        self.summary.lock().epoch
    }

    pub fn summary(&self) -> Summary {
        self.summary.lock().clone()
    }

    /// Fails unless a commit could be made now.
    pub fn check_committable(&self) -> Result<(), MetaError> {
        if !self.is_active() {
            return Err(self.summary.lock().obstacle.clone().unwrap_or(MetaError::ReadOnly));
        }
        if self.pool.is_read_only() {
            return Err(MetaError::ReadOnly);
        }
        let quorum = self.pool.quorum();
        if quorum.is_majority() { Ok(()) } else { Err(quorum.into()) }
    }

    /// Fails unless there are enough members to protect what users write.
    pub fn check_writable(&self) -> Result<(), MetaError> {
        self.check_committable()?;
        let quorum = self.pool.quorum();
        if quorum.allows_writes() { Ok(()) } else { Err(quorum.into()) }
    }

    /// Whether the first `operations` operations would survive a crash.
    pub fn is_durable(&self, operations: u64) -> bool {
        self.durable_operations.load(Ordering::Acquire) >= operations
    }

    /// The last [`Rows::next_commit`] that is durable.
    pub fn last_durable_commit(&self) -> u64 {
        self.last_durable_commit.load(Ordering::Acquire)
    }

    /// The size of one member's copy.
    pub fn stored_bytes(&self) -> u64 {
        self.stored_bytes.load(Ordering::Relaxed)
    }

    /// Copies out what others need to know without waiting for `commit_state`.
    fn update_summary(&self, state: &CommitState) {
        let record = &state.record;
        self.stored_bytes.store(record.stored_bytes(), Ordering::Relaxed);
        let current_voters = record.roster.voters().filter(|member| state.is_current(member.id));
        let mut summary = self.summary.lock();
        summary.epoch = record.position.epoch;
        summary.time = record.time;
        summary.copies = current_voters.map(|member| member.seat).collect();
        summary.log_holders =
            if state.log_end.is_some_and(|end| end.offset == 0) { Vec::new() } else { record.holders.clone() };
    }
}

/// The next few rows of a walk.
fn next_batch(rows: &Rows, prefix: &Key, from: &Key) -> Result<Vec<(Key, Bytes)>, MetaError> {
    const ROWS_AT_ONCE: usize = 256;
    const BYTES_AT_ONCE: usize = 1 << 20;
    let mut batch = Vec::new();
    let mut batch_bytes = 0;
    for row in rows.scan_from(prefix, from)?.take(ROWS_AT_ONCE) {
        let (key, bytes) = row?;
        batch_bytes += bytes.len();
        batch.push((key, bytes));
        if batch_bytes >= BYTES_AT_ONCE {
            break;
        }
    }
    Ok(batch)
}
