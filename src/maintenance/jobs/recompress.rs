//! Says which segments a rebalance has to rewrite, so that they are compressed as new data is.

use std::sync::Arc;

use crate::codec::Level;
use crate::fs::{CompressionSetting, Fs, Mover};
use crate::meta::{Meta, MetaError, Table};
use crate::pool::{Feature, Pool};
use crate::store::frames::{self, Frames};
use crate::store::{SegmentId, Store, StripeHead};

/// In the event at the end of a rebalance.
pub const LEVEL_KEPT: &str = "some data keeps its old level of compression: run it again when there is room";
/// Dead bytes in a frame are no garbage to `df`, so compaction leaves them. It is worth it from this part on.
const WORTHWHILE_DEAD_PART: u64 = 4;

pub(super) struct Recompression {
    pool: Arc<Pool>,
    meta: Arc<Meta>,
    store: Arc<Store>,
    mover: Arc<Mover>,
}

impl Recompression {
    pub fn new(fs: &Fs) -> Recompression {
        Recompression {
            pool: fs.pool().clone(),
            meta: fs.meta().clone(),
            store: fs.store().clone(),
            mover: fs.mover().clone(),
        }
    }

    /// It may read the row of each of the segment's stripes. What cannot be read is left as it is.
    pub fn is_due(&self, id: SegmentId) -> bool {
        if !self.pool.has_feature(Feature::Compression) {
            return false;
        }
        let Ok(setting) = CompressionSetting::load(&self.pool, &self.meta) else { return false };
        let level = setting.compression.level();
        // Plain data cannot grow.
        level.is_some() && id <= setting.untried_until
            || matches!(self.mover.room_to_recompress(), Ok(Some(_)))
                && self.survey(id, level).is_ok_and(|found| found.has_other_level || found.has_much_dead())
    }

    /// Whether any data is compressed otherwise than the setting says.
    pub fn has_left_some(&self) -> bool {
        let level = CompressionSetting::level(&self.pool, &self.meta);
        let is_left = |(id, _): &(SegmentId, _)| self.survey(*id, level).is_ok_and(|found| found.has_other_level);
        self.pool.has_feature(Feature::Compression)
            && self.store.segments(|_, _| true).is_ok_and(|segments| segments.iter().any(is_left))
    }

    fn survey(&self, id: SegmentId, level: Option<Level>) -> Result<Survey, MetaError> {
        let mut found = Survey::default();
        self.meta.walk(&id.key(Table::Stripes), |_, head: StripeHead| {
            let frames = Frames::decode(&head.checksums.frames)?;
            found.has_other_level |= frames.all().iter().any(|frame| frame.level.is_some() && frame.level != level);
            if !frames.is_empty() {
                found.unpacked_bytes += frames.all().iter().map(|frame| frames::len(&frame.unpacked)).sum::<u64>();
                let live_bytes = head.live_bytes.saturating_add(head.checksums.saved_bytes);
                found.live_bytes = found.live_bytes.saturating_add(live_bytes);
            }
            Ok::<(), MetaError>(())
        })?;
        Ok(found)
    }
}

/// Of the compressed stripes in one segment.
#[derive(Default)]
struct Survey {
    has_other_level: bool,
    unpacked_bytes: u64,
    live_bytes: u64,
}

impl Survey {
    fn has_much_dead(&self) -> bool {
        self.unpacked_bytes.saturating_sub(self.live_bytes) > self.unpacked_bytes / WORTHWHILE_DEAD_PART
    }
}
