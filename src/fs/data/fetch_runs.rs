//! Turns the extents ahead of a stream into runs of stored bytes.
//!
//! A compressed file has an extent in each of its stripes. Fetching those one by one would make the transfers short.

use std::ops::Range;
use std::sync::Arc;

use crate::fs::rows::Extent;
use crate::meta::{Meta, MetaError};
use crate::store::frames::len;
use crate::store::{Address, Geometry};

/// Stored bytes that follow each other in a segment.
pub(super) struct FetchRun {
    pub geometry: Arc<Geometry>,
    pub address: Address,
    /// Each extent's range of the file, and of the run.
    parts: Vec<(Range<u64>, Range<u64>)>,
}

/// The offset in `to` that is as far through it as `at` is through `from`.
fn scaled(at: u64, from: &Range<u64>, to: &Range<u64>) -> u64 {
    let done = at.clamp(from.start, from.end) - from.start;
    to.start + (u128::from(done) * u128::from(len(to)) / u128::from(len(from).max(1))) as u64
}

impl FetchRun {
    /// The run that `extents` begin with, which it takes off them. It ends about a transfer after the offset `goal`.
    pub fn take(meta: &Meta, extents: &mut &[Extent], goal: u64) -> Result<Option<FetchRun>, MetaError> {
        let mut run: Option<FetchRun> = None;
        let mut beyond = 0;
        while let Some(extent) = extents.first() {
            let (geometry, address, stored_bytes) = meta.read(|rows| extent.stored(rows))?;
            let run = run.get_or_insert(FetchRun { geometry, address, parts: Vec::new() });
            let start = run.stored_bytes();
            let follows = run.parts.last().is_none_or(|(last, _)| last.end == extent.offset);
            if address != run.address.plus(start) || !follows {
                break;
            }
            run.parts.push((extent.range(), start..start + stored_bytes));
            *extents = &extents[1..];
            beyond += usize::from(extent.offset >= goal);
            let may_go_on = extents.first().is_some_and(|next| extent.runs_into(next));
            if !may_go_on || beyond >= run.geometry.stripes_in_transfer(meta.tuning().transfer_bytes) {
                break;
            }
        }
        Ok(run)
    }

    pub fn stored_bytes(&self) -> u64 {
        self.parts.last().map_or(0, |(_, stored)| stored.end)
    }

    /// How much of it holds the file up to `offset`.
    pub fn stored_before(&self, offset: u64) -> u64 {
        let part = self.parts.iter().rfind(|(in_file, _)| in_file.start < offset);
        part.map_or(0, |(in_file, stored)| scaled(offset, in_file, stored).max(stored.start + 1))
    }

    /// How far its first `stored_bytes` go in the file.
    pub fn file_offset_after(&self, stored_bytes: u64) -> u64 {
        let part = self.parts.iter().rfind(|(_, stored)| stored.start <= stored_bytes);
        part.map_or(0, |(in_file, stored)| scaled(stored_bytes, stored, in_file))
    }

    /// The bytes of the file for each stored one.
    pub fn ratio(&self) -> u64 {
        (self.parts.iter().map(|(in_file, _)| len(in_file)).sum::<u64>() / self.stored_bytes().max(1)).max(1)
    }
}
