//! The supply that all the disks share.

use parking_lot::Mutex;

/// The time between two cuts. Whatever was opened in one has no power in another, so a filesystem that something
/// still holds from before a cut cannot write over its successor.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct Boot(pub u64);

#[derive(Default)]
pub struct Power(Mutex<Supply>);

#[derive(Default)]
struct Supply {
    boot: Boot,
    is_cut: bool,
    flushes_until_cut: Option<u64>,
}

impl Power {
    pub fn boot(&self) -> Boot {
        self.0.lock().boot
    }

    pub fn is_on(&self) -> bool {
        !self.0.lock().is_cut
    }

    pub fn reaches(&self, boot: Boot) -> bool {
        let supply = self.0.lock();
        !supply.is_cut && supply.boot == boot
    }

    pub fn cut(&self) {
        self.0.lock().is_cut = true;
    }

    pub fn cut_after(&self, flushes: u64) {
        self.0.lock().flushes_until_cut = Some(flushes);
    }

    /// Counts a flush, and says whether the power outlasts it.
    pub fn outlasts_flush(&self) -> bool {
        let mut supply = self.0.lock();
        match &mut supply.flushes_until_cut {
            Some(0) => supply.is_cut = true,
            Some(left) => *left -= 1,
            None => {}
        }
        !supply.is_cut
    }

    pub fn restore(&self) {
        let mut supply = self.0.lock();
        *supply = Supply { boot: Boot(supply.boot.0 + 1), ..Supply::default() };
    }
}
