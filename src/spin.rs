//! Waits without sleeping, for something that is about to happen.
//!
//! Waking a thread on an idle core takes up to 30 µs, which is more than most requests do, and about as much processor
//! time. So a wait of that order is better spent awake. But only one thread spins for one thing at a time, never on a
//! lone core, and hardly at all once spinning has stopped paying.

use std::sync::LazyLock;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

const MAX_CREDIT: u32 = 16;
/// A spin that succeeds earns one. So spinning goes on while about four in five do.
const COST_OF_FAILURE: u32 = 4;
/// Without credit, one wait in this many finds out whether times have changed.
const TRIAL_EVERY: u32 = 64;

static HAS_OTHER_CORES: LazyLock<bool> =
    LazyLock::new(|| std::thread::available_parallelism().is_ok_and(|cores| cores.get() > 1));

#[derive(Default)]
struct Record {
    credit: u32,
    skipped: u32,
}

impl Record {
    fn is_worth_trying(&mut self) -> bool {
        self.skipped = (self.skipped + 1) % TRIAL_EVERY;
        self.credit > 0 || self.skipped == 0
    }

    fn note(&mut self, has_succeeded: bool) {
        self.credit =
            if has_succeeded { (self.credit + 1).min(MAX_CREDIT) } else { self.credit.saturating_sub(COST_OF_FAILURE) };
    }
}

/// Its lock is held by the one thread that spins, and nobody waits for it.
#[derive(Default)]
pub struct Spinner(Mutex<Record>);

impl Spinner {
    /// Asks `has_happened` again and again, for up to `time`. False if it has not, or if spinning is not worth it.
    pub fn spin_until(&self, time: Duration, mut has_happened: impl FnMut() -> bool) -> bool {
        let Some(mut record) = self.0.try_lock() else { return false };
        if !*HAS_OTHER_CORES || !record.is_worth_trying() {
            return false;
        }
        let end = Instant::now() + time;
        let mut has_succeeded = false;
        while !has_succeeded && Instant::now() < end {
            has_succeeded = has_happened();
        }
        record.note(has_succeeded);
        has_succeeded
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn spinning_goes_on_only_while_it_mostly_succeeds() {
        let spins = |fails_every: u32| {
            let mut record = Record::default();
            let mut spins = 0;
            for _ in 0..100 * TRIAL_EVERY {
                if record.is_worth_trying() {
                    spins += 1;
                    record.note(spins % fails_every != 0);
                }
            }
            spins
        };
        assert_eq!(spins(1), 100);
        assert!(spins(2) <= 200);
        assert!(spins(10) >= 99 * TRIAL_EVERY);
    }
}
