//! The row that says how new data is compressed.

use serde::{Deserialize, Serialize};

use crate::codec::{Compression, Level};
use crate::meta::{Meta, MetaError, Row, Single};
use crate::pool::{Feature, Pool};
use crate::store::SegmentId;

/// The row [`Single::Compression`]. A pool that has never compressed has none.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct CompressionSetting {
    pub compression: Compression,
    /// The newest segment at the time when it was turned on. What is plain in later ones has been tried in vain.
    pub untried_until: SegmentId,
}

impl Row for CompressionSetting {
    const WHAT: &'static str = "the setting of compression";

    fn is_valid(&self) -> bool {
        self.compression.is_valid()
    }
}

impl CompressionSetting {
    pub fn load(pool: &Pool, meta: &Meta) -> Result<CompressionSetting, MetaError> {
        if !pool.has_feature(Feature::Compression) {
            return Ok(CompressionSetting::default());
        }
        meta.read(|rows| rows.get_or_default(&Single::Compression.key()))
    }

    /// For data that is about to be written. It is no reason to fail that the row cannot be read.
    pub fn level(pool: &Pool, meta: &Meta) -> Option<Level> {
        CompressionSetting::load(pool, meta).ok()?.compression.level()
    }
}
