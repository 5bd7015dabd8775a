//! Packs, reclaims and commits when it is time. With nothing to do it writes nothing, so disks can sleep.

use std::time::Duration;

use super::Maintenance;
use crate::fs::Result;

const RECLAIM_STEPS: usize = 256;

#[derive(Default)]
pub(super) struct Flusher {
    /// When the oldest uncommitted change was first seen.
    dirty_since: Option<Duration>,
    /// When something was last committed, unless the space ahead has been given back since.
    busy_at: Option<Duration>,
}

impl Maintenance {
    /// True if there is more to do at once.
    pub fn flush(&self) -> Result<bool> {
        let (fs, mut flusher) = (&self.fs, self.flusher.lock());
        if fs.meta.check_committable().is_err() {
            return Ok(false);
        }
        // A commit that fails for lack of room must not keep that from being made.
        fs.store.free();
        // None of these may keep the commit from being tried.
        let has_more = fs.reclaim(RECLAIM_STEPS).and_then(|has_more| {
            fs.store.close_segments()?;
            Ok(fs.pack_streams()? > 0 || has_more)
        });
        let now = fs.pool.host.uptime();
        if fs.meta.needs_commit() || fs.store.awaits_commit() {
            let is_due = now >= *flusher.dirty_since.get_or_insert(now) + fs.tuning().commit_interval;
            if is_due || fs.is_commit_large() || fs.meta.has_other_members() {
                fs.commit()?;
                // What came in during the commit is already that old.
                flusher.dirty_since = fs.has_unsynced_changes().then_some(now);
            }
            flusher.busy_at = Some(now);
        } else {
            flusher.dirty_since = None;
            if flusher.busy_at.take_if(|at| now >= *at + fs.tuning().commit_interval / 4).is_some() {
                fs.store.shorten_runway();
                fs.meta.trim_reserve();
                fs.release_memory();
            }
        }
        fs.store.free();
        has_more
    }
}
