//! Divides the members' time between users and the long jobs.
//!
//! A long job that only waited for idle members would never finish on a busy pool. One that simply queued with
//! the users would pay a seek for each transfer. So it gets *turns*: runs of some hundred milliseconds, during which
//! users' I/O is held back. A job reads from all members in step, so the turns come at the same moment on all.
//!
//! ```text
//! |<--- turn --->|<--------- rest --------->|<--- turn --->|
//!  the job alone   users; the job if idle     the job alone
//! ```

use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::priority::Priority;

/// When a turn starts, the disk first finishes the users' requests that it already has. That takes about this long,
/// and does not count towards the job's share.
const DRAINING: Duration = Duration::from_millis(50);
/// A job keeps its turn while it computes for this long between two transfers.
const PAUSE: Duration = Duration::from_millis(2);

/// The percentage of a busy member's time that a kind of job gets. From 1 to 99.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct TimeShares {
    /// For [`Priority::Rebuild`].
    pub rebuild: u32,
    /// For [`Priority::Background`].
    pub background: u32,
}

impl Default for TimeShares {
    fn default() -> TimeShares {
        TimeShares { rebuild: 50, background: 15 }
    }
}

/// Where a moment lies in the cycle of turns.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum CyclePosition {
    Turn { left: Duration },
    Rest { left: Duration },
}

/// A smaller share has shorter turns, so that users wait less for a job that is less urgent.
fn turn_length(percent: u32) -> Duration {
    Duration::from_millis(100 + 6 * u64::from(percent))
}

fn position(percent: u32, elapsed: Duration) -> CyclePosition {
    let turn = turn_length(percent);
    let cycle = turn + (turn - DRAINING) * (100 - percent) / percent;
    let into_cycle = Duration::from_nanos((elapsed.as_nanos() % cycle.as_nanos()) as u64);
    if into_cycle < turn {
        CyclePosition::Turn { left: turn - into_cycle }
    } else {
        CyclePosition::Rest { left: cycle - into_cycle }
    }
}

/// The transfers of one priority, on all members together.
#[derive(Default)]
struct Demand {
    transfers: usize,
    last_ended: Option<Instant>,
}

/// One for the whole pool.
pub struct Turns {
    shares: TimeShares,
    start: Instant,
    rebuild: Mutex<Demand>,
    background: Mutex<Demand>,
}

/// Counts a transfer for as long as it is queued or running.
pub struct Transfer {
    turns: Arc<Turns>,
    priority: Priority,
}

impl Drop for Transfer {
    fn drop(&mut self) {
        let mut demand = self.turns.demand(self.priority).lock();
        demand.transfers -= 1;
        demand.last_ended = Some(Instant::now());
    }
}

impl Turns {
    pub fn new(shares: TimeShares) -> Arc<Turns> {
        debug_assert!([shares.rebuild, shares.background].iter().all(|percent| (1..100).contains(percent)));
        Arc::new(Turns { shares, start: Instant::now(), rebuild: Mutex::default(), background: Mutex::default() })
    }

    fn demand(&self, priority: Priority) -> &Mutex<Demand> {
        debug_assert!(priority.has_turns());
        if priority == Priority::Rebuild { &self.rebuild } else { &self.background }
    }

    fn percent(&self, priority: Priority) -> u32 {
        debug_assert!(priority.has_turns());
        if priority == Priority::Rebuild { self.shares.rebuild } else { self.shares.background }
    }

    pub fn count_transfer(self: &Arc<Self>, priority: Priority) -> Transfer {
        self.demand(priority).lock().transfers += 1;
        Transfer { turns: self.clone(), priority }
    }

    pub fn position(&self, priority: Priority) -> CyclePosition {
        position(self.percent(priority), self.start.elapsed())
    }

    fn has_worked_within(&self, priority: Priority, time: Duration) -> bool {
        let demand = self.demand(priority).lock();
        demand.transfers > 0 || demand.last_ended.is_some_and(|ended| ended.elapsed() < time)
    }

    /// Whether it is this priority's turn, and a job is using that on some member.
    pub fn is_taking_turn(&self, priority: Priority) -> bool {
        matches!(self.position(priority), CyclePosition::Turn { .. }) && self.has_worked_within(priority, PAUSE)
    }

    /// How long a user's request may be held back, if it is made now.
    pub fn longest_hold(&self) -> Duration {
        let at_work = Priority::WITH_TURNS
            .into_iter()
            .filter(|&priority| self.has_worked_within(priority, Duration::from_secs(1)));
        at_work.map(|priority| turn_length(self.percent(priority))).max().unwrap_or_default()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_share_gets_its_time_and_leaves_users_some() {
        for percent in 1..100 {
            let moments = (0..200_000).map(|n| position(percent, Duration::from_micros(n * 997)));
            let useful = moments.clone().filter(
                |&position| matches!(position, CyclePosition::Turn { left } if left + DRAINING <= turn_length(percent)),
            );
            let useful = useful.count() as f64;
            let resting = moments.filter(|position| matches!(position, CyclePosition::Rest { .. })).count() as f64;
            let share = 100.0 * useful / (useful + resting);
            assert!(resting > 0.0 && (share - f64::from(percent)).abs() < 0.5, "{percent}% gives {share}%");
        }
    }

    #[test]
    fn a_job_without_transfers_holds_nobody_back() {
        let turns = Turns::new(TimeShares::default());
        assert!(!turns.is_taking_turn(Priority::Rebuild) && turns.longest_hold().is_zero());
        let _transfer = turns.count_transfer(Priority::Background);
        assert_eq!(turns.longest_hold(), turn_length(15));
        assert!(!turns.is_taking_turn(Priority::Rebuild));
    }
}
