//! Notices members that have left or come, and space that is running out.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use crate::fs::Fs;
use crate::meta::Meta;
use crate::pool::{EventKind, Pool};
use crate::store::{Store, Usage};
use crate::text;

pub(super) struct Watcher {
    pool: Arc<Pool>,
    meta: Arc<Meta>,
    store: Arc<Store>,
    is_low_on_space: AtomicBool,
}

impl Watcher {
    pub fn new(fs: &Fs) -> Watcher {
        Watcher {
            pool: fs.pool().clone(),
            meta: fs.meta().clone(),
            store: fs.store().clone(),
            is_low_on_space: AtomicBool::new(false),
        }
    }

    pub fn step(&self) {
        self.pool.poll();
        self.store.reader().ahead().drop_stale_windows();
        if self.meta.check_writable().is_ok()
            && let Ok(usage) = self.store.usage()
        {
            self.warn_if_low(&usage);
        }
    }

    /// The alarm goes on at a tenth free and off at an eighth, so that a pool which hovers does not keep raising it.
    fn warn_if_low(&self, usage: &Usage) {
        let was_low = self.is_low_on_space.load(Ordering::Relaxed);
        let used_per_free = if was_low { 7 } else { 9 };
        let is_low = usage.available_bytes * used_per_free <= usage.used_bytes;
        self.is_low_on_space.store(is_low, Ordering::Relaxed);
        if is_low && !was_low {
            let message = format!("the pool is low on space: {} left", text::size(usage.available_bytes));
            self.pool.health().event(EventKind::LowSpace, None, message);
        }
    }
}
