//! When a member is tried again that is faulted, or whose join was put off. The wait doubles for as long as it keeps
//! failing.

use std::collections::BTreeMap;
use std::time::Duration;

use crate::pool::{Condition, MemberId};

const FIRST_WAIT: Duration = Duration::from_secs(2);
const LONGEST_WAIT: Duration = Duration::from_secs(60);

struct Timer {
    due_at: Duration,
    wait: Duration,
    is_put_off: bool,
}

/// All times are the pool's uptime.
#[derive(Default)]
pub struct RetryTimers(BTreeMap<MemberId, Timer>);

impl RetryTimers {
    pub fn is_due(&self, id: MemberId, now: Duration) -> bool {
        self.0.get(&id).is_none_or(|timer| timer.due_at <= now)
    }

    /// Whether the last attempt could not tell if the member may join.
    pub fn is_put_off(&self, id: MemberId) -> bool {
        self.0.get(&id).is_some_and(|timer| timer.is_put_off)
    }

    /// Says so of the attempt that was noted last.
    pub fn put_off(&mut self, id: MemberId) {
        self.0.entry(id).and_modify(|timer| timer.is_put_off = true);
    }

    /// Starts the wait after an attempt to join. A member that is faulted again soon after its last attempt waits twice
    /// as long, even if that attempt succeeded.
    pub fn note_attempt(&mut self, id: MemberId, condition: Condition, now: Duration) {
        let wait = match self.0.get(&id) {
            Some(last) if (condition == Condition::Faulted || last.is_put_off) && now < last.due_at + LONGEST_WAIT => {
                (2 * last.wait).min(LONGEST_WAIT)
            }
            _ => FIRST_WAIT,
        };
        self.0.insert(id, Timer { due_at: now + wait, wait, is_put_off: false });
    }
}
