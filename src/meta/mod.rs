//! The metadata: ordered tables of rows, mirrored on every member, with an intent log for `fsync`.
//!
//! A mount starts *provisional*: it shows the best state that the attached members hold, and writes nothing.
//! It becomes *active* when it has claimed an epoch on a majority and committed what it recovered.
//!
//! Lock order, from `Fs` down: `Fs::moving`, `Fs::committing`, `Fs::gate`, `Fs::packing`, `Store::runway`,
//! `Store::freeing`, `Meta::journal`, `CommitReserve::resizing`, `Meta::rows`, and then the small locks. `Fs::reaper`,
//! `Fs::ranking` and `Fs::damage` are held while rows are read, and so come before `Meta::rows`.

mod commit;
mod footprint;
mod heal;
mod join;
mod key;
mod lineage;
pub mod log;
mod mirror;
pub mod record;
mod recover;
mod reserve;
mod rows;
mod sums;
mod tables;

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, OnceLock};

use parking_lot::{Mutex, MutexGuard};

use crate::pool::{Link, Pool, Seat};
use crate::tuning::Tuning;
use commit::Journal;
pub use heal::Audit;
pub use key::{Key, Row, Single, Table};
pub use reserve::Floor;
pub use rows::{LEAST_PIECE_BYTES, Rows};

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum MetaError {
    #[error("no member that is present has an intact copy of some metadata")]
    Unreadable,
    #[error("the metadata is malformed: {0}")]
    Malformed(&'static str),
    #[error("no member that is present has an intact commit record: was `xcodefs create` interrupted?")]
    NoCommit,
    #[error(
        "these members were written apart, as copies or after a --force, and cannot be merged. One side is {0}; the other is {1}. \
         Name only the side to keep"
    )]
    Diverged(String, String),
    #[error("it is mounted with -o ro")]
    ReadOnly,
    #[error("it needs {needed} of its {members} members online, and has {present}")]
    NoQuorum { present: usize, members: usize, needed: usize },
    #[error("every member that holds the log is away, so changes after {0} are unknown")]
    NoLog(String),
    #[error("the daemon is short of open files or memory")]
    Shortage,
    #[error("cannot write the metadata to {0}: {1}")]
    CannotJoin(String, String),
}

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
    pub pool: Arc<Pool>,
    pub tuning: Tuning,
    rows: Mutex<Rows>,
    journal: Mutex<Journal>,
    summary: Mutex<Summary>,
    is_active: AtomicBool,
    durable_operations: AtomicU64,
    committed_generation: AtomicU64,
    stored_bytes: AtomicU64,
    reserve: reserve::CommitReserve,
    on_replaced: OnceLock<Box<dyn Fn() + Send + Sync>>,
}

impl Meta {
    fn new(pool: Arc<Pool>, tuning: Tuning, rows: Rows, journal: Journal) -> Arc<Meta> {
        let meta = Meta {
            pool,
            tuning,
            rows: Mutex::new(rows),
            journal: Mutex::new(journal),
            summary: Mutex::default(),
            is_active: AtomicBool::new(false),
            durable_operations: AtomicU64::new(0),
            committed_generation: AtomicU64::new(0),
            stored_bytes: AtomicU64::new(0),
            reserve: reserve::CommitReserve::default(),
            on_replaced: OnceLock::new(),
        };
        meta.summarise(&meta.journal.lock());
        Arc::new(meta)
    }

    /// The rows, for reading.
    pub fn rows(&self) -> MutexGuard<'_, Rows> {
        let mut rows = self.rows.lock();
        if rows.snapshot.is_broken()
            && let Ok(snapshot) = rows.snapshot.reopen()
        {
            rows.snapshot = snapshot;
        }
        rows
    }

    /// Runs one operation. A crash keeps all of its changes or none.
    pub fn change<T, E>(&self, operation: impl FnOnce(&mut Rows) -> Result<T, E>) -> Result<T, E> {
        self.rows().atomically(operation)
    }

    /// Visits the rows that start with `prefix`, holding the lock only to fetch a few at a time.
    pub fn walk<R: Row, E: From<MetaError>>(
        &self,
        prefix: &Key,
        mut visit: impl FnMut(&Key, R) -> Result<(), E>,
    ) -> Result<(), E> {
        const ROWS_AT_ONCE: usize = 256;
        const BYTES_AT_ONCE: usize = 1 << 20;
        let mut from = prefix.clone();
        loop {
            let mut page = Vec::new();
            let mut page_bytes = 0;
            for row in self.rows().scan_from(prefix, &from)?.take(ROWS_AT_ONCE) {
                let (key, bytes) = row?;
                page_bytes += bytes.len();
                page.push((key, bytes));
                if page_bytes >= BYTES_AT_ONCE {
                    break;
                }
            }
            let Some((last, _)) = page.last() else { return Ok(()) };
            from = last.clone().successor();
            page.into_iter().try_for_each(|(key, bytes)| visit(&key, R::decode(&bytes)?))?;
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

    /// The last [`Rows::generation`] that is durable.
    pub fn committed_generation(&self) -> u64 {
        self.committed_generation.load(Ordering::Acquire)
    }

    /// The size of one member's copy.
    pub fn stored_bytes(&self) -> u64 {
        self.stored_bytes.load(Ordering::Relaxed)
    }

    /// The voting members that are online, in the roster's order.
    fn online(&self) -> Vec<Arc<Link>> {
        let roster = self.pool.roster();
        roster.voters().filter_map(|member| self.pool.link(member.id)).filter(|link| link.is_online()).collect()
    }
}

impl From<crate::pool::Quorum> for MetaError {
    fn from(quorum: crate::pool::Quorum) -> MetaError {
        MetaError::NoQuorum { present: quorum.present, members: quorum.members, needed: quorum.needed() }
    }
}
