//! Keeps the kernel's page cache true when a change fails.
//!
//! The kernel copies a write into its pages before it asks us, and Linux 7.3 goes on serving them if we refuse. And an
//! edit in steps can fail when it is partly done, while the kernel takes an error to mean that nothing has changed.

use std::ops::Range;
use std::sync::{Arc, OnceLock, mpsc};
use std::thread;
use std::time::Duration;

use fuser::{INodeNo, Notifier};

/// Pages wait only for other requests, except dirty ones during a truncation, which wait for our answer.
const WAIT_FOR_PAGES: Duration = Duration::from_secs(10);
/// A write that covers only a part of its last page keeps that locked until it is answered, unless it was cached. We
/// cannot tell which. But one that stays locked holds nothing that the kernel would serve.
const WAIT_FOR_PART_OF_A_PAGE: Duration = Duration::from_millis(100);

#[derive(Clone, Default)]
pub(super) struct PageCache(Arc<OnceLock<Notifier>>);

impl PageCache {
    pub fn connect(&self, notifier: Notifier) {
        let _ = self.0.set(notifier);
    }

    /// Makes the kernel forget `len` bytes of a file, and then sends the `refusal`. Neither happens on the caller's
    /// thread, since the pages may be waiting for requests that need it.
    pub fn forget_and_refuse(&self, node: INodeNo, offset: u64, len: u64, refusal: impl FnOnce() + Send + 'static) {
        let range = offset..offset.saturating_add(len).min(i64::MAX as u64);
        let partial = start_of_partial_last_page(&range, rustix::param::page_size() as u64);
        let (progress, heard) = mpsc::channel();
        // Without a thread, the reply is dropped, and that sends EIO.
        let _ = thread::Builder::new().name("refusal".into()).spawn(move || {
            let _ = (heard.recv_timeout(WAIT_FOR_PAGES), heard.recv_timeout(WAIT_FOR_PART_OF_A_PAGE));
            refusal();
        });
        let (cache, whole) = (self.clone(), range.clone());
        let forgetting = thread::Builder::new().name("forget".into()).spawn(move || {
            cache.forget(node, range.start..partial);
            let _ = progress.send(());
            cache.forget(node, partial..range.end);
        });
        if forgetting.is_err() {
            self.forget(node, whole);
        }
    }

    fn forget(&self, node: INodeNo, range: Range<u64>) {
        if let Some(notifier) = self.0.get().filter(|_| !range.is_empty())
            && let Err(error) = notifier.inval_inode(node, range.start as i64, (range.end - range.start) as i64)
        {
            log::warn!("the kernel may still have the bytes of a change that failed: {error}");
        }
    }
}

/// The end of `range` if it covers all of its last page.
fn start_of_partial_last_page(range: &Range<u64>, page_bytes: u64) -> u64 {
    let is_short = range.end.saturating_sub(range.start) < page_bytes;
    if is_short && range.end.is_multiple_of(page_bytes) {
        range.start
    } else {
        (range.end - range.end % page_bytes).max(range.start)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_page_that_may_be_locked_is_not_waited_for_long() {
        for (range, start) in [(0..20, 20), (5..20, 20), (0..25, 20), (15..20, 15), (12..15, 12), (8..12, 10)] {
            assert_eq!(start_of_partial_last_page(&range, 10), start, "{range:?}");
        }
    }
}
