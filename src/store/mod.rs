//! Stores bytes in stripes, and knows nothing of files. The life of a stripe:
//!
//! 1. **Allocated** (`alloc`): its space is taken on every member before the write that needs it is accepted.
//! 2. **Written** (`write`): once and whole. Its address is never used again.
//! 3. **Recorded** (`ledger`): it gets its row, with a checksum for each cell, only after every column is durable.
//! 4. **Read** (`read`) under a [`Pin`], and **repaired** (`repair`) where a checksum fails or a member has been lost.
//! 5. **Dead** (`reclaim`): when no file uses any of it, its row is deleted.
//! 6. **Freed** (`reclaim`): after the commit that deleted the row is durable, and every older pin has gone.
//!
//! A stripe's bytes may be compressed `frames`, and its `cells` may be encrypted.
//! `space` and `usage` say how much more fits. `sweep` frees what a crash has left between these steps.

mod alloc;
mod appender;
mod cells;
mod error;
mod fetch;
#[cfg(test)]
mod format_tests;
pub mod frames;
mod geometry;
pub mod ledger;
mod open;
pub mod owners;
mod read;
mod reclaim;
mod repair;
mod rows;
mod space;
mod sweep;
mod usage;
mod write;

use std::sync::Arc;

use crate::meta::{Meta, MetaError, Rows};
use crate::pool::{Pool, Priority};
pub use alloc::{Allocator, Headroom, Lease, Purpose, WriteReservation};
pub use error::StoreError;
pub use geometry::{Geometry, StripeRef};
use open::OpenSegments;
pub use owners::Owner;
pub use read::Reader;
pub use reclaim::{Pace, Pin, Reclaimer, Recounter};
pub use repair::{Adopter, Findings, Rebuild, Rebuilder, Rebuilt, Redundancy, Repairer, RestoredStripe};
pub use rows::{Address, Checksums, Layout, MAX_OFFSET, Segment, SegmentId, Stripe, StripeHead, StripeId, Totals};
pub use space::FreeSpace;
pub use sweep::ColumnSweeper;
use usage::UsageMeter;
pub use usage::{LEAST_GARBAGE, Usage};
pub use write::Batch;

/// Puts the parts together. It has no state of its own.
pub struct Store {
    pool: Arc<Pool>,
    meta: Arc<Meta>,
    open: Arc<OpenSegments>,
    space: Arc<FreeSpace>,
    reclaimer: Arc<Reclaimer>,
    allocator: Arc<Allocator>,
    meter: UsageMeter,
    redundancy: Arc<Redundancy>,
    repairer: Arc<Repairer>,
    reader: Reader,
    rebuilder: Rebuilder,
    adopter: Adopter,
    sweeper: ColumnSweeper,
}

impl Store {
    /// Each part is given those above it here, and so knows no other.
    pub fn new(pool: &Arc<Pool>, meta: &Arc<Meta>) -> Store {
        let open = Arc::new(OpenSegments::default());
        let space = Arc::new(FreeSpace::new(pool, meta));
        let reclaimer = Arc::new(Reclaimer::new(pool, meta, &open, &space));
        let allocator = Arc::new(Allocator::new(pool, meta, &open, &space, &reclaimer));
        let redundancy = Arc::new(Redundancy::new(pool, meta));
        let repairer = Arc::new(Repairer::new(pool, meta));
        Store {
            meter: UsageMeter::new(pool, meta, &space, &reclaimer, &allocator),
            reader: Reader::new(pool, meta.tuning(), &repairer),
            rebuilder: Rebuilder::new(pool, meta, &open, &reclaimer, &redundancy, &repairer),
            adopter: Adopter::new(pool, meta, &open, &reclaimer),
            sweeper: ColumnSweeper::new(pool, meta, &reclaimer, &redundancy),
            pool: pool.clone(),
            meta: meta.clone(),
            open,
            space,
            reclaimer,
            allocator,
            redundancy,
            repairer,
        }
    }

    pub fn space(&self) -> &FreeSpace {
        &self.space
    }

    pub fn allocator(&self) -> &Allocator {
        &self.allocator
    }

    pub fn reclaimer(&self) -> &Reclaimer {
        &self.reclaimer
    }

    pub fn reader(&self) -> &Reader {
        &self.reader
    }

    pub fn repairer(&self) -> &Repairer {
        &self.repairer
    }

    pub fn redundancy(&self) -> &Redundancy {
        &self.redundancy
    }

    pub fn rebuilder(&self) -> &Rebuilder {
        &self.rebuilder
    }

    pub fn adopter(&self) -> &Adopter {
        &self.adopter
    }

    pub fn sweeper(&self) -> &ColumnSweeper {
        &self.sweeper
    }

    /// Starts a batch of stripes that are made durable together.
    pub fn batch(&self, priority: Priority) -> Batch<'_> {
        Batch::new(&self.pool, self.meta.tuning(), &self.allocator, priority)
    }

    /// Keeps the columns of every stripe that `rows` has now from being freed.
    pub fn pin(&self, rows: &Rows) -> Pin<'_> {
        self.reclaimer.pin(rows)
    }

    /// Frees whatever is dead, committed and unpinned.
    pub fn free(&self) {
        // While space is being freed, `df` goes by the size that it last measured, so that should be a recent one.
        self.reclaimer.free(|| drop(self.usage()));
    }

    pub fn usage(&self) -> Result<Usage, MetaError> {
        self.meter.measure()
    }

    /// Whether stripes may still be added to a segment.
    pub fn is_open(&self, id: SegmentId) -> bool {
        self.open.contains(id)
    }

    /// The segments that are `wanted`, oldest first. This reads the row of every segment.
    pub fn segments(
        &self,
        wanted: impl Fn(SegmentId, &Segment) -> bool,
    ) -> Result<Vec<(SegmentId, Segment)>, MetaError> {
        ledger::segments(&self.meta, wanted)
    }

    /// The id of the newest segment, or the least id if there is none.
    pub fn newest_segment(&self) -> Result<SegmentId, MetaError> {
        let all = self.segments(|_, _| true)?;
        Ok(all.last().map(|(id, _)| *id).unwrap_or_default())
    }

    /// The layouts that some stripe has.
    pub fn layouts(&self) -> Result<Vec<Layout>, MetaError> {
        ledger::layouts(&self.meta)
    }
}
