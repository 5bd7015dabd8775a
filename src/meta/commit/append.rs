//! Serves `fsync` without a commit, by appending the changed rows to the log.

use std::sync::atomic::Ordering;

use super::log::{self, LogFormat, Logged};
use crate::disk::BLOCK_BYTES;
use crate::meta::Meta;
use crate::meta::error::MetaError;
use crate::tuning::Bug;

impl Meta {
    /// Makes the first `operations` operations durable through the log, if that can be done without a commit.
    /// `after_taking` runs once later operations can no longer get into the entry.
    pub fn log(&self, operations: u64, after_taking: impl FnOnce()) -> Result<Logged, MetaError> {
        if self.is_durable(operations) {
            return Ok(Logged::Durable);
        }
        let mut state = self.commit_state.lock();
        // Whoever had the lock may have done the work.
        if self.is_durable(operations) {
            return Ok(Logged::Durable);
        }
        self.check_writable()?;
        let Some(place) = state.log_end else { return Ok(Logged::NeedsCommit) };
        assert!(state.staged.is_none(), "only a published commit has an open log");
        if self.members_changed(&state) {
            return Ok(Logged::NeedsCommit);
        }

        let mut rows = self.rows.lock();
        let format = LogFormat::of(&self.pool, &state.record);
        let room_bytes = format.room_bytes(self.tuning.log_bytes.saturating_sub(place.offset + BLOCK_BYTES as u64));
        let Some(entry) = rows.take_for_log(room_bytes) else { return Ok(Logged::NeedsCommit) };
        let logged_operations = rows.operations();
        drop(rows);
        after_taking();

        // The rows now count as logged. Unless this append succeeds, a later one would leave them out.
        state.log_end = None;
        let holders: Option<Vec<_>> =
            state.record.holders.iter().map(|&seat| self.pool.readable_handle(seat)).collect();
        let Some(holders) = holders else { return Ok(Logged::NeedsCommit) };
        let (bytes, end) = format.encode(place, &entry);
        let sync = !self.tuning.has_planted(Bug::DroppedLogSync);
        if log::append(&holders, place.offset, bytes, sync) == Logged::NeedsCommit {
            return Ok(Logged::NeedsCommit);
        }
        state.log_end = Some(end);
        self.durable_operations.fetch_max(logged_operations, Ordering::AcqRel);
        if place.offset == 0 {
            self.update_summary(&state);
        }
        Ok(Logged::Durable)
    }
}
