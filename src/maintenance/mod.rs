//! The work that goes on behind users' backs: flushing, watching the members, sweeping, rebuilding, moving
//! and scrubbing.
//!
//! Every job advances in short steps, and what is left to do follows from the metadata, so a crash needs no
//! more than starting again. A daemon runs the steps on threads; the simulator calls them in its own order.

mod evacuate;
mod flusher;
mod hurt;
mod keeper;
mod members;
mod migrate;
mod obstacles;
mod progress;
mod rebalance;
mod scrub;
mod sweeper;
mod threads;

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use parking_lot::Mutex;

use crate::fs::{Bell, Fs, FsError};
use crate::meta::MetaError;
use crate::pool::{EventKind, MemberId, PoolError};
use crate::store::StoreError;
use crate::text;
pub use members::Admission;
pub use progress::{Activity, Job};
pub use scrub::{Pass, ScrubAction, ScrubRecord};
pub use threads::Threads;

pub const DEFAULT_SCRUB_INTERVAL: Duration = Duration::from_secs(30 * 24 * 3600);

/// Why a command was refused, or failed.
#[derive(Debug, thiserror::Error)]
pub enum Refusal {
    #[error(transparent)]
    Pool(#[from] PoolError),
    #[error(transparent)]
    Fs(#[from] FsError),
    #[error("{0} is not a member of this pool: `xcodefs status` lists the members' paths and ids")]
    NotAMember(String),
    #[error(
        "{0}. The members that are left may be stale. If the others are gone for good, repeat this with --force; \
         any that have newer changes can then never rejoin"
    )]
    NeedsForce(MetaError),
    #[error("{0} is not online, so it cannot be drained. To give it up for good, repeat this with --force")]
    NotOnline(String),
    #[error("{what} can hold {}, and {} is needed: {advice}", text::size(*.room_bytes), text::size(*.needed_bytes))]
    NoRoom { what: String, room_bytes: u64, needed_bytes: u64, advice: &'static str },
    #[error("{0} needs {1} members: first convert the pool with `xcodefs rebalance --code`, or add a member")]
    CodeNeedsMembers(String, usize),
    #[error("the pool is mounted with -o ro: run `mount -o remount,rw` on it, or mount it without that")]
    ReadOnly,
    #[error("{0} is being replaced by {1}, and can only take that one's place again: name it as the old member")]
    BeingReplaced(String, String),
    #[error("{0} was given up, and has no place to take over: `xcodefs add` takes it back")]
    GivenUp(String),
    #[error("the pool's members changed meanwhile: try again")]
    Changed,
    #[error("a pool needs at least 3 members: use `xcodefs replace`, or `xcodefs add` another first")]
    TooFewLeft,
}

impl From<MetaError> for Refusal {
    fn from(error: MetaError) -> Refusal {
        if error == MetaError::ReadOnly { Refusal::ReadOnly } else { Refusal::Fs(error.into()) }
    }
}

impl From<StoreError> for Refusal {
    fn from(error: StoreError) -> Refusal {
        Refusal::Fs(error.into())
    }
}

pub struct Maintenance {
    pub fs: Arc<Fs>,
    pub scrub_interval: Option<Duration>,
    flusher: Mutex<flusher::Flusher>,
    keeper: Mutex<keeper::Keeper>,
    /// Wakes the keeper.
    bell: Bell,
    /// One change of the roster at a time.
    commanding: Mutex<()>,
    to_sweep: Mutex<BTreeSet<MemberId>>,
    board: Mutex<progress::Board>,
    scrub: Mutex<ScrubRecord>,
    is_low_on_space: AtomicBool,
    is_stopping: AtomicBool,
}

impl Maintenance {
    pub fn new(fs: Arc<Fs>, scrub_interval: Option<Duration>) -> Arc<Maintenance> {
        Arc::new(Maintenance {
            scrub: Mutex::new(ScrubRecord::load(&fs)),
            to_sweep: Mutex::new(fs.pool.links().iter().map(|link| link.id()).collect()),
            fs,
            scrub_interval,
            flusher: Mutex::default(),
            keeper: Mutex::default(),
            bell: Bell::default(),
            commanding: Mutex::new(()),
            board: Mutex::default(),
            is_low_on_space: AtomicBool::new(false),
            is_stopping: AtomicBool::new(false),
        })
    }

    /// For a remount. It returns when the steps that were under way have ended, or when writing has been tried.
    pub fn set_read_only(&self, read_only: bool) -> Result<(), Refusal> {
        let _commanding = self.commanding.lock();
        if read_only {
            let _idle = (self.keeper.lock(), self.flusher.lock());
            return Ok(self.fs.make_read_only()?);
        }
        self.fs.pool.set_read_only(false);
        // Only the thread that takes members in may make a mount active.
        while self.fs.meta.check_committable() == Err(MetaError::ReadOnly) && !self.is_stopping.load(Ordering::Acquire)
        {
            std::thread::sleep(Duration::from_millis(20));
        }
        Ok(())
    }

    /// Notices members that have left or come, and space that is running out.
    pub fn watch(&self) {
        self.fs.pool.poll();
        self.fs.store.drop_stale_windows();
        if self.fs.meta.check_writable().is_ok()
            && let Ok(usage) = self.fs.store.usage()
        {
            // The two thresholds keep a pool that hovers from raising the alarm again and again.
            let was_low = self.is_low_on_space.load(Ordering::Relaxed);
            let is_low = usage.available_bytes * if was_low { 7 } else { 9 } <= usage.used_bytes;
            self.is_low_on_space.store(is_low, Ordering::Relaxed);
            if is_low && !was_low {
                let message = format!("the pool is low on space: {} left", text::size(usage.available_bytes));
                self.fs.pool.health.event(EventKind::LowSpace, None, message);
            }
        }
    }

    /// Catches up the members that have come.
    pub fn join(&self) {
        let was_active = self.fs.meta.is_active();
        let joined = self.fs.meta.tend_members();
        if !was_active && self.fs.meta.is_active() {
            self.reload_scrub();
        }
        if !joined.is_empty() {
            self.to_sweep.lock().extend(joined.iter().map(|link| link.id()));
            self.fs.flusher.ring();
            self.bell.ring();
        }
    }
}
