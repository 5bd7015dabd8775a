//! Wakes a background thread.

use std::time::Duration;

use parking_lot::{Condvar, Mutex};

#[derive(Default)]
pub struct Bell {
    is_rung: Mutex<bool>,
    rung: Condvar,
}

impl Bell {
    pub fn ring(&self) {
        if !std::mem::replace(&mut *self.is_rung.lock(), true) {
            self.rung.notify_all();
        }
    }

    /// Returns at once if the bell was rung since the last wait.
    pub fn wait(&self, timeout: Duration) {
        let mut is_rung = self.is_rung.lock();
        self.rung.wait_while_for(&mut is_rung, |is_rung| !*is_rung, timeout);
        *is_rung = false;
    }
}
