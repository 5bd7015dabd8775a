//! Some backing filesystems cannot allocate ahead. What is promised there still shows as free, and has to be taken off.

use std::collections::BTreeMap;
use std::sync::Arc;

use parking_lot::Mutex;

use crate::pool::Seat;

/// For each such member, the bytes of columns that are promised on it. Clones share the figures.
#[derive(Clone, Default)]
pub struct Unbacked(Arc<Mutex<BTreeMap<Seat, u64>>>);

impl Unbacked {
    pub fn note_cannot_allocate(&self, seat: Seat) {
        self.0.lock().entry(seat).or_default();
    }

    pub fn bytes_on(&self, seat: Seat) -> u64 {
        self.0.lock().get(&seat).copied().unwrap_or(0)
    }

    pub fn update(&self, promised_bytes: impl Fn(Seat) -> u64) {
        for (&seat, bytes) in self.0.lock().iter_mut() {
            *bytes = promised_bytes(seat);
        }
    }
}
