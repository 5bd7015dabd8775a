//! Packs, collects and commits when it is time. With nothing to do it writes nothing, so disks can sleep.

use std::sync::Arc;
use std::time::Duration;

use crate::fs::{Collector, Committer, Fs, Packer, Result};
use crate::meta::Meta;
use crate::pool::Pool;
use crate::step::Step;
use crate::store::Store;

/// Packing and committing get their turn after this many.
const COLLECTING_STEPS: usize = 256;

pub(super) struct Flusher {
    pool: Arc<Pool>,
    meta: Arc<Meta>,
    store: Arc<Store>,
    packer: Arc<Packer>,
    committer: Arc<Committer>,
    collector: Arc<Collector>,
    /// When the oldest uncommitted change was first seen.
    dirty_since: Option<Duration>,
    /// When there was last something to commit, unless what a busy time needs has been given back since.
    busy_at: Option<Duration>,
}

impl Flusher {
    pub fn new(fs: &Fs) -> Flusher {
        Flusher {
            pool: fs.pool().clone(),
            meta: fs.meta().clone(),
            store: fs.store().clone(),
            packer: fs.packer().clone(),
            committer: fs.committer().clone(),
            collector: fs.collector().clone(),
            dirty_since: None,
            busy_at: None,
        }
    }

    pub fn step(&mut self) -> Result<Step> {
        if self.meta.check_committable().is_err() {
            return Ok(Step::Done);
        }
        // This comes first, since the commit may fail for lack of that room.
        self.store.free();
        // An error here is returned only afterwards: it must not keep the commit from being tried.
        let step = self.collect_and_pack();
        let now = self.pool.uptime();
        if self.meta.needs_commit() || self.store.reclaimer().awaits_commit() {
            self.commit_if_due(now)?;
        } else {
            self.rest(now);
        }
        self.store.free();
        step
    }

    fn collect_and_pack(&self) -> Result<Step> {
        let collected = self.collector.collect_some(COLLECTING_STEPS)?;
        self.store.reclaimer().close_segments()?;
        let packed = self.packer.pack_streams()?;
        Ok(Step::more_if(collected == Step::More || packed == Step::More))
    }

    fn commit_if_due(&mut self, now: Duration) -> Result<()> {
        let dirty_since = *self.dirty_since.get_or_insert(now);
        let is_time = now >= dirty_since + self.meta.tuning().commit_interval;
        if is_time || self.committer.is_commit_large() || self.meta.members_changed_since_commit() {
            self.committer.commit()?;
            // Otherwise the next operation would ask every member for its reserve, and wait if one of them hangs.
            if self.store.space().least_free_bytes() > 4 * self.meta.tuning().reserve_bytes {
                self.meta.restore_reserve();
            }
            // What came in during the commit is already that old.
            self.dirty_since = self.committer.has_unsynced_changes().then_some(now);
        }
        self.busy_at = Some(now);
        Ok(())
    }

    /// A little after the last commit, gives back the space and the memory that were taken ahead.
    fn rest(&mut self, now: Duration) {
        self.dirty_since = None;
        if self.busy_at.is_some_and(|at| now >= at + self.meta.tuning().commit_interval / 4) {
            self.busy_at = None;
            self.store.allocator().release_unused();
            self.meta.trim_reserve();
            self.committer.release_memory();
        }
    }
}
