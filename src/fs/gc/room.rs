//! Makes room at once, for a writer who would otherwise get ENOSPC. `df` has offered that room.

use std::sync::Arc;

use super::collector::Collector;
use super::compactor::{CompactionOptions, Compactor};
use super::mover::Mover;
use super::reliever::Reliever;
use crate::fs::error::{FsError, Result};
use crate::fs::layers::Layers;
use crate::fs::writeback::Committer;
use crate::meta::Meta;
use crate::pool::Priority;
use crate::step::Step;
use crate::store::Store;

pub struct RoomMaker {
    meta: Arc<Meta>,
    store: Arc<Store>,
    committer: Arc<Committer>,
    collector: Arc<Collector>,
    mover: Arc<Mover>,
    compactor: Arc<Compactor>,
    reliever: Arc<Reliever>,
}

impl RoomMaker {
    pub fn new(
        layers: &Layers,
        committer: &Arc<Committer>,
        collector: &Arc<Collector>,
        mover: &Arc<Mover>,
        compactor: &Arc<Compactor>,
        reliever: &Arc<Reliever>,
    ) -> RoomMaker {
        RoomMaker {
            meta: layers.meta.clone(),
            store: layers.store.clone(),
            committer: committer.clone(),
            collector: collector.clone(),
            mover: mover.clone(),
            compactor: compactor.clone(),
            reliever: reliever.clone(),
        }
    }

    pub fn is_mover_busy(&self) -> bool {
        self.mover.is_busy()
    }

    /// Tries the cheapest way first. [`Step::More`] if the writer should try again, since there may be room now.
    pub fn make_room(&self, is_enough: impl Fn() -> bool) -> Result<Step> {
        let mut moving = self.mover.begin(Priority::Stream);
        // Whoever had the mover may have made some.
        if is_enough() {
            return Ok(Step::More);
        }
        self.free_what_is_dead()?;
        if is_enough() {
            return Ok(Step::More);
        }
        // The mover may lack room too, and there can be other ways to make some.
        let unless_full = |result: Result<Step>| match result {
            Err(FsError::FULL) => Ok(Step::Done),
            other => other,
        };
        match unless_full(self.reliever.relieve_with(&mut moving))? {
            Step::More => Ok(Step::More),
            Step::Done => unless_full(self.compactor.compact_with(&mut moving, CompactionOptions::THOROUGH)),
        }
    }

    fn free_what_is_dead(&self) -> Result<()> {
        self.store.reclaimer().close_segments()?;
        self.store.free();
        self.collector.collect_all()?;
        if self.store.reclaimer().awaits_commit() || self.meta.rows().changed_rows() > 0 {
            self.committer.commit()?;
        }
        self.store.free();
        self.store.allocator().release_unused();
        self.meta.trim_reserve();
        Ok(())
    }
}
