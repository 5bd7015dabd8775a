//! A reader looks a stripe up under the rows' lock, and reads it without. A pin keeps it from being freed meanwhile.

use std::collections::BTreeMap;

use parking_lot::Mutex;

/// How many pins were taken while each commit was the next.
#[derive(Default)]
pub(super) struct Pins(Mutex<BTreeMap<u64, usize>>);

/// Holds back whatever dies in its commit or a later one.
pub struct Pin<'a> {
    pins: &'a Pins,
    commit: u64,
}

impl Pins {
    pub fn pin(&self, next_commit: u64) -> Pin<'_> {
        *self.0.lock().entry(next_commit).or_default() += 1;
        Pin { pins: self, commit: next_commit }
    }

    /// The first commit whose dead stripes some reader may still need. `u64::MAX` if there is no pin.
    pub fn oldest(&self) -> u64 {
        self.0.lock().keys().next().copied().unwrap_or(u64::MAX)
    }
}

impl Drop for Pin<'_> {
    fn drop(&mut self) {
        let mut pins = self.pins.0.lock();
        let count = pins.get_mut(&self.commit).expect("a pin is counted until it is dropped");
        *count -= 1;
        if *count == 0 {
            pins.remove(&self.commit);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_commit_is_pinned_until_its_last_pin_has_gone() {
        let pins = Pins::default();
        let mut held = vec![pins.pin(7), pins.pin(3), pins.pin(3)];
        for oldest in [3, 3, 7, u64::MAX] {
            assert_eq!(pins.oldest(), oldest);
            held.pop();
        }
    }
}
