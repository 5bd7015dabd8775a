//! Makes a change of any size look like one operation: a restore, or the receiving of a stream.
//!
//! 1. It begins with a snapshot that has no name. From then on users see that in place of the live tree.
//! 2. Its thread changes the live tables by ordinary operations. Other threads' changes wait, or are refused.
//! 3. One operation ends it, and users see all its changes.
//!
//! If it fails or the daemon dies, users go on seeing the snapshot. The transaction is rolled back when somebody next
//! wants to change the pool. Until then a receive can take it up again.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use parking_lot::{ReentrantMutex, ReentrantMutexGuard};

use super::budget::Budget;
use super::error::{FsError, Result};
use super::gc::{self, Collector, Orphans};
use super::layers::Layers;
use super::rows::Catalog;
use crate::meta::{Meta, Rows};
use crate::step::Step;

const LOOK_AGAIN: Duration = Duration::from_millis(50);

pub struct Transactions {
    meta: Arc<Meta>,
    orphans: Arc<Orphans>,
    collector: Arc<Collector>,
    /// Held by the thread that runs a transaction, or rolls one back.
    running: ReentrantMutex<()>,
    /// A receive can take days, so nobody waits for it.
    is_receiving: AtomicBool,
}

/// The right to run a transaction.
pub struct Turn<'a> {
    transactions: &'a Transactions,
    _running: ReentrantMutexGuard<'a, ()>,
}

impl Transactions {
    pub fn new(layers: &Layers, orphans: &Arc<Orphans>, collector: &Arc<Collector>) -> Transactions {
        Transactions {
            meta: layers.meta.clone(),
            orphans: orphans.clone(),
            collector: collector.clone(),
            running: ReentrantMutex::new(()),
            is_receiving: AtomicBool::new(false),
        }
    }

    /// Whether an operation of this thread has to [`Transactions::clear`] the way first.
    pub fn is_in_the_way(&self, rows: &Rows) -> Result<bool> {
        Ok(Catalog::transaction(rows)?.is_some() && !self.running.is_owned_by_current_thread())
    }

    /// Waits for a restore to end, and rolls back a transaction that nobody is working on.
    pub fn clear(&self) -> Result<()> {
        self.wait_for_turn()?.roll_back()
    }

    pub fn wait_for_turn(&self) -> Result<Turn<'_>> {
        loop {
            if self.is_receiving() {
                return Err(FsError::Receiving);
            }
            if let Some(running) = self.running.try_lock_for(LOOK_AGAIN) {
                return Ok(Turn { transactions: self, _running: running });
            }
        }
    }

    pub fn try_turn(&self) -> Option<Turn<'_>> {
        Some(Turn { transactions: self, _running: self.running.try_lock()? })
    }

    /// Whether some thread has the turn. It takes no lock.
    pub fn is_busy(&self) -> bool {
        self.running.is_locked()
    }

    pub fn is_receiving(&self) -> bool {
        self.is_receiving.load(Ordering::Acquire)
    }
}

impl Turn<'_> {
    /// Other threads' changes are refused from now on, instead of waiting.
    pub fn refuse_others(&self) {
        self.transactions.is_receiving.store(true, Ordering::Release);
    }

    pub fn roll_back(&self) -> Result<()> {
        while self.roll_back_some()? == Step::More {}
        Ok(())
    }

    pub fn roll_back_some(&self) -> Result<Step> {
        let Transactions { meta, orphans, collector, .. } = self.transactions;
        if Catalog::transaction(&meta.rows())?.is_none() {
            return Ok(Step::Done);
        }
        meta.check_writable()?;
        collector.commit_if_needed()?;
        let step = meta.change(|rows| gc::roll_back_some(rows, &Budget::new(meta, rows)))?;
        if step == Step::Done {
            orphans.read_table_again();
        }
        Ok(step)
    }
}

impl Drop for Turn<'_> {
    fn drop(&mut self) {
        self.transactions.is_receiving.store(false, Ordering::Release);
    }
}
