//! Decides which stores to one file's mappings change its time of modification.
//!
//! A store should change it when it is made. The daemon learns of it later: from /proc, or when its page is written
//! back. Pages are only counted, so where that leaves a doubt, the time changes.

use std::time::Instant;

use fuser::RequestId;

use super::mappings::Dirty;

#[derive(Default)]
pub struct Stores {
    /// All that has been written back, in whole pages.
    written_bytes: u64,
    /// The dirty bytes that the time already accounts for.
    noticed_bytes: u64,
    /// Those that were dirty when a program set the time, which they must not change again.
    dated_bytes: u64,
    /// See [`Stores::take_doubt`].
    is_in_doubt: bool,
    /// The request that last set the time.
    dated_by: Option<RequestId>,
    /// A count of dirty pages from before this says nothing.
    last_event: Option<Instant>,
}

impl Stores {
    pub fn written_bytes(&self) -> u64 {
        self.written_bytes
    }

    /// True if there has been a store that the time does not show.
    pub fn notice(&mut self, dirty: Dirty, as_of: Instant) -> bool {
        let is_news = self.last_event.is_none_or(|event| event < as_of) && dirty.bytes > self.noticed_bytes;
        if is_news {
            self.noticed_bytes = dirty.bytes;
            self.dated_bytes = 0;
        }
        is_news
    }

    /// `request` sets the time. `dirty` was counted after [`Self::written_bytes`] had given `written_before`.
    pub fn date(&mut self, request: RequestId, dirty: Dirty, written_before: u64) {
        let written_since = self.written_bytes.saturating_sub(written_before);
        self.noticed_bytes = dirty.bytes.saturating_sub(written_since);
        self.dated_bytes = dirty.least_bytes.saturating_sub(written_since);
        debug_assert!(self.dated_bytes <= self.noticed_bytes);
        self.dated_by = Some(request);
        self.last_event = Some(Instant::now());
    }

    /// True if these pages are older than the time that was set.
    pub fn write_back(&mut self, request: RequestId, bytes: u64) -> bool {
        self.last_event = Some(Instant::now());
        if self.dated_by.is_some_and(|dating| request < dating) {
            return true;
        }
        let is_dated = bytes <= self.dated_bytes;
        self.is_in_doubt |= is_dated;
        self.written_bytes += bytes;
        self.noticed_bytes = self.noticed_bytes.saturating_sub(bytes);
        self.dated_bytes = self.dated_bytes.saturating_sub(bytes);
        is_dated
    }

    /// Pages are only counted, so those that were written back as dated may really have been newer stores. Then the
    /// dated ones are still dirty, and a fresh count shows it. True, once, if such a count is called for.
    pub fn take_doubt(&mut self) -> bool {
        std::mem::take(&mut self.is_in_doubt)
    }

    /// For a truncation, in which dirty pages go without being written.
    pub fn discard(&mut self) {
        self.noticed_bytes = 0;
        self.dated_bytes = 0;
    }
}
