//! Bounds what one operation adds to the next commit, so that this fits in memory and in the commit reserve.
//!
//! Deleting or truncating a scattered file can touch millions of extents. Such work asks a [`Budget`] how many it may
//! touch now, and goes on in another operation.

use crate::meta::{Floor, Meta, Rows};
use crate::store::ledger::RELEASE_BYTES;

pub struct Budget {
    start_bytes: u64,
    bytes: u64,
    least_extents: usize,
}

/// Unlike the growth of the metadata, this is not limited by its size, and so stands for memory and time too.
fn cost_bytes(rows: &Rows) -> u64 {
    rows.footprint().growth_bytes(u64::MAX)
}

impl Budget {
    /// Grows the commit reserve, so that the next budget is a full one. On a full pool it is smaller.
    pub fn prepare(meta: &Meta) {
        if !meta.may_write() {
            return;
        }
        for part in [1, 4, 16] {
            if meta.reserve_for_commit(meta.tuning().step_bytes / part, Floor::Adding) {
                return;
            }
        }
    }

    pub fn new(meta: &Meta, rows: &Rows) -> Budget {
        let bytes = meta.spare_reserve_bytes(rows).min(meta.tuning().step_bytes);
        Budget { start_bytes: cost_bytes(rows), bytes, least_extents: meta.tuning().extents_in_step }
    }

    fn left_bytes(&self, rows: &Rows) -> u64 {
        (self.start_bytes + self.bytes).saturating_sub(cost_bytes(rows))
    }

    pub fn is_spent(&self, rows: &Rows) -> bool {
        self.left_bytes(rows) == 0
    }

    /// How many extents may be let go of next.
    pub fn extents_left(&self, rows: &Rows) -> usize {
        ((self.left_bytes(rows) / RELEASE_BYTES) as usize).max(self.least_extents)
    }
}
