//! Says which segments a rebalance has to rewrite, so that they are compressed as new data is.

use std::sync::Arc;

use crate::fs::{CompressionSetting, Fs};
use crate::meta::{Meta, MetaError, Table};
use crate::pool::{Feature, Pool};
use crate::store::frames::{self, Frames};
use crate::store::{SegmentId, StripeHead};

/// Dead bytes in a frame are no garbage to `df`, so compaction leaves them. It is worth it from this part on.
const WORTHWHILE_DEAD_PART: u64 = 4;

pub(super) struct Recompression {
    pool: Arc<Pool>,
    meta: Arc<Meta>,
}

impl Recompression {
    pub fn new(fs: &Fs) -> Recompression {
        Recompression { pool: fs.pool().clone(), meta: fs.meta().clone() }
    }

    /// It may read the row of each of the segment's stripes. What cannot be read is left as it is.
    pub fn is_due(&self, id: SegmentId) -> bool {
        self.pool.has_feature(Feature::Compression) && self.look_at(id) == Ok(true)
    }

    fn look_at(&self, id: SegmentId) -> Result<bool, MetaError> {
        let setting = CompressionSetting::load(&self.pool, &self.meta)?;
        let level = setting.compression.level();
        if level.is_some() && id <= setting.untried_until {
            return Ok(true);
        }
        let mut has_other_level = false;
        let mut unpacked_bytes = 0;
        let mut live_bytes = 0u64;
        self.meta.walk(&id.key(Table::Stripes), |_, head: StripeHead| {
            let frames = Frames::decode(&head.checksums.frames)?;
            has_other_level |= frames.all().iter().any(|frame| frame.level.is_some() && frame.level != level);
            if !frames.is_empty() {
                unpacked_bytes += frames.all().iter().map(|frame| frames::len(&frame.unpacked)).sum::<u64>();
                live_bytes = live_bytes.saturating_add(head.live_bytes).saturating_add(head.checksums.saved_bytes);
            }
            Ok::<(), MetaError>(())
        })?;
        Ok(has_other_level || unpacked_bytes.saturating_sub(live_bytes) > unpacked_bytes / WORTHWHILE_DEAD_PART)
    }
}
