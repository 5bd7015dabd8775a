//! Wakes a background thread before its rest is over.

use std::time::Duration;

use parking_lot::{Condvar, Mutex};

#[derive(Default)]
pub struct Wakeup {
    is_pending: Mutex<bool>,
    woken: Condvar,
}

impl Wakeup {
    pub fn wake(&self) {
        let was_pending = std::mem::replace(&mut *self.is_pending.lock(), true);
        if !was_pending {
            self.woken.notify_all();
        }
    }

    /// Returns at once if there has been a wake-up since the last wait.
    pub fn wait(&self, timeout: Duration) {
        let mut is_pending = self.is_pending.lock();
        self.woken.wait_while_for(&mut is_pending, |is_pending| !*is_pending, timeout);
        *is_pending = false;
    }
}
