//! Lets one listener serve a program that makes one request after another.
//!
//! The kernel wakes the listener that has slept longest, whose caches are cold. And it wakes one even if another is
//! about to ask. So while requests come singly, all listeners but one wait here, on *standby*, and not in the kernel:
//!
//! 1. After a streak of requests that did not overlap, each listener that ends one stands by, but for the last.
//! 2. They all go back when requests queue up behind that last one.
//! 3. One of them looks at the clock. They also go back when no request has ended for a moment, whether that is because
//!    one waits for a disk or because there is none. So nobody waits for more than two looks, and an idle daemon sleeps.

use std::time::Duration;

use parking_lot::{Condvar, Mutex};

const LEAST_STREAK: u32 = 32;
/// A lone program has a few requests that it does not wait for, such as RELEASE.
const MOST_QUEUED_IN_A_ROW: u32 = 3;
const LOOK_EVERY: Duration = Duration::from_millis(1);

/// What a listener is to do after a request.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Duty {
    /// Others listen too, or a request is waiting.
    Listen,
    /// The next request will be its own, and has not come yet.
    AwaitNext,
}

#[derive(Default)]
struct State {
    standing_by: usize,
    ended_requests: u64,
    streak: u32,
    queued_in_a_row: u32,
    recalls: u64,
}

pub(super) struct Standby {
    listeners: usize,
    /// No other lock is taken under it.
    state: Mutex<State>,
    recalled: Condvar,
}

impl Standby {
    pub fn new(listeners: usize) -> Standby {
        Standby { listeners, state: Mutex::default(), recalled: Condvar::new() }
    }

    /// Returns when the calling listener is needed. `is_alone` says that no other is running a request, and
    /// `has_request` asks the kernel whether one is waiting.
    pub fn after_request(&self, is_alone: bool, has_request: impl Fn() -> bool) -> Duty {
        let mut state = self.state.lock();
        state.ended_requests += 1;
        if !is_alone {
            self.recall(&mut state);
            return Duty::Listen;
        }
        state.streak = state.streak.saturating_add(1);
        if state.standing_by + 1 == self.listeners {
            let is_queued = has_request();
            state.queued_in_a_row = if is_queued { state.queued_in_a_row + 1 } else { 0 };
            if state.queued_in_a_row > MOST_QUEUED_IN_A_ROW {
                self.recall(&mut state);
            }
            return if is_queued { Duty::Listen } else { Duty::AwaitNext };
        }
        if state.streak >= LEAST_STREAK {
            let recalls = state.recalls;
            let keeps_watch = state.standing_by == 0;
            state.standing_by += 1;
            while state.recalls == recalls {
                let ended_requests = state.ended_requests;
                if !keeps_watch {
                    self.recalled.wait(&mut state);
                } else if self.recalled.wait_for(&mut state, LOOK_EVERY).timed_out()
                    && state.ended_requests == ended_requests
                {
                    self.recall(&mut state);
                }
            }
        }
        Duty::Listen
    }

    fn recall(&self, state: &mut State) {
        *state = State { ended_requests: state.ended_requests, recalls: state.recalls + 1, ..State::default() };
        self.recalled.notify_all();
    }
}

#[cfg(test)]
mod tests {
    use std::sync::{Arc, mpsc};

    use super::*;

    /// Two of three listeners stand by, and neither looks at the clock.
    fn with_one_left() -> Standby {
        let standby = Standby::new(3);
        standby.state.lock().standing_by = 2;
        standby
    }

    #[test]
    fn those_who_stand_by_come_back_when_no_request_ends() {
        let standby = Arc::new(Standby::new(8));
        let (back, returns) = mpsc::channel();
        for _ in 0..7 {
            let standby = standby.clone();
            let back = back.clone();
            let stand_by_often = move || {
                (0..20 * LEAST_STREAK).for_each(|_| assert_eq!(standby.after_request(true, || false), Duty::Listen));
                back.send(()).unwrap();
            };
            std::thread::spawn(stand_by_often);
        }
        (0..7).for_each(|_| returns.recv_timeout(Duration::from_secs(200)).unwrap());
        assert!(standby.state.lock().recalls >= 10);
    }

    #[test]
    fn the_last_listener_stays_and_recalls_the_others_when_requests_queue_up() {
        let standby = with_one_left();
        for _ in 0..100 {
            (0..MOST_QUEUED_IN_A_ROW).for_each(|_| assert_eq!(standby.after_request(true, || true), Duty::Listen));
            assert_eq!(standby.after_request(true, || false), Duty::AwaitNext);
        }
        assert_eq!(standby.state.lock().recalls, 0);
        (0..=MOST_QUEUED_IN_A_ROW).for_each(|_| assert_eq!(standby.after_request(true, || true), Duty::Listen));
        assert_eq!(standby.state.lock().recalls, 1);
    }

    #[test]
    fn requests_that_overlap_recall_everybody() {
        let standby = with_one_left();
        assert_eq!(standby.after_request(false, || false), Duty::Listen);
        assert_eq!(standby.state.lock().standing_by, 0);
    }
}
