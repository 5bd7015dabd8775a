//! Tells the background work when to give way.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use crate::pool::Pool;

pub(super) struct Stopping {
    pool: Arc<Pool>,
    is_set: AtomicBool,
}

impl Stopping {
    pub fn new(pool: &Arc<Pool>) -> Stopping {
        Stopping { pool: pool.clone(), is_set: AtomicBool::new(false) }
    }

    /// The daemon is ending.
    pub fn set(&self) {
        self.is_set.store(true, Ordering::Release);
    }

    pub fn is_set(&self) -> bool {
        self.is_set.load(Ordering::Acquire)
    }

    /// For the long steps of jobs that can wait. The result turns false when the roster changes, since a rebuild may
    /// then be due, and when the daemon is ending.
    pub fn until_something_urgent(&self) -> impl Fn() -> bool {
        let roster = self.pool.roster();
        move || !self.is_set() && self.pool.roster() == roster
    }
}
