//! A member's condition, and what changes it.
//!
//! | condition | is read | gets new data | is reached |
//! |---|---|---|---|
//! | `Attached` | yes | no | when its directory is found |
//! | `Joining` | yes | metadata only | from `Attached` or `Faulted`, when it begins to catch up |
//! | `Online` | yes | yes | from `Joining`, when it has caught up |
//! | `Faulted` | if need be | no | when a write, a sync or a join fails, or the metadata does not fit |
//! | `Hung` | no | no | when a task outlasts `io_timeout` |
//! | `Gone` | no | no | when its path, filesystem or device has gone, or the pool lets go of it |
//!
//! A join that fails through no fault of the member is postponed: it goes back to `Attached` or `Faulted`.
//!
//! A handle only ever gets worse by itself. Only the metadata layer makes it better, with [`MemberHandle::advance`].
//! It never recovers from `Hung` or `Gone`: once all its I/O has returned it is dropped, and a member that comes back
//! gets a new one. A member that is faulted for being too full can still have space freed on it.

use std::io;
use std::sync::atomic::Ordering;

use super::MemberHandle;
use crate::disk;
use crate::pool::health::EventKind;
use crate::pool::problem::Problem;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Condition {
    /// Can be read. Its metadata may be behind.
    Attached,
    /// Is catching up, and gets every new metadata page meanwhile.
    Joining,
    Online,
    /// A write failed. Can still be read.
    Faulted,
    /// Hangs. Nothing more is asked of it.
    Hung,
    /// Was unplugged or released.
    Gone,
}

impl Condition {
    fn is_readable(self) -> bool {
        !matches!(self, Condition::Hung | Condition::Gone)
    }
}

/// A condition with its reason. They change together.
pub(super) struct Standing {
    condition: Condition,
    /// The latest failure. It is kept while the member is joining, and cleared when it is online.
    problem: Option<Problem>,
}

impl Standing {
    pub const ATTACHED: Standing = Standing { condition: Condition::Attached, problem: None };
}

impl MemberHandle {
    pub fn condition(&self) -> Condition {
        self.standing.lock().condition
    }

    /// Why it is out of service.
    pub fn problem(&self) -> Option<Problem> {
        self.standing.lock().problem.clone()
    }

    /// [`MemberHandle::problem`] in words.
    pub fn problem_text(&self) -> Option<String> {
        self.problem().map(String::from)
    }

    pub fn is_online(&self) -> bool {
        self.condition() == Condition::Online
    }

    pub fn is_readable(&self) -> bool {
        self.condition().is_readable()
    }

    /// Whether it is faulted, and has run out of room since it last tried to join. It was being written to, so it
    /// shares this mount's history, and it is safe to free dead data on it.
    pub fn is_too_full(&self) -> bool {
        self.condition() == Condition::Faulted && self.has_run_full.load(Ordering::Acquire)
    }

    /// Whether what is dead can be freed on it.
    pub fn can_free(&self) -> bool {
        self.is_online() || self.is_too_full()
    }

    /// Whether its columns count as protection. Those of a member that only lacks room do.
    pub fn is_sound(&self) -> bool {
        let standing = self.standing.lock();
        match standing.condition {
            Condition::Attached | Condition::Joining | Condition::Online => true,
            Condition::Faulted => standing.problem == Some(Problem::TooFull),
            Condition::Hung | Condition::Gone => false,
        }
    }

    pub fn forget_running_full(&self) {
        self.has_run_full.store(false, Ordering::Release);
    }

    /// Says why an attached member does not begin to join. It is shown until it does.
    pub fn note_waiting(&self, why: Problem) {
        let mut standing = self.standing.lock();
        if standing.condition == Condition::Attached {
            standing.problem = Some(why);
        }
    }

    /// Moves from condition `from` to `to`, unless something has happened to the handle meanwhile.
    pub fn advance(&self, from: Condition, to: Condition) -> bool {
        debug_assert!(
            matches!(
                (from, to),
                (Condition::Attached | Condition::Faulted, Condition::Joining)
                    | (Condition::Joining, Condition::Online | Condition::Attached | Condition::Faulted)
            ),
            "{from:?} to {to:?} is no step of a join"
        );
        let mut standing = self.standing.lock();
        if standing.condition != from {
            return false;
        }
        standing.condition = to;
        if to == Condition::Online || from == Condition::Attached {
            standing.problem = None;
        }
        self.health.members_changed();
        true
    }

    /// Takes the member out of service, as `Faulted`, `Hung` or `Gone`.
    pub fn fail(&self, to: Condition, why: &str) {
        self.fail_with(to, Problem::other(why));
    }

    fn fail_with(&self, to: Condition, why: Problem) {
        debug_assert!(matches!(to, Condition::Faulted | Condition::Hung | Condition::Gone), "{to:?} is no failure");
        let mut standing = self.standing.lock();
        let was = standing.condition;
        if !was.is_readable() {
            return;
        }
        *standing = Standing { condition: to, problem: Some(why.clone()) };
        self.health.members_changed();
        drop(standing);
        if !self.is_readable() {
            self.health.note_departure(self.id());
        }
        if was == Condition::Online {
            self.health.event(
                EventKind::MemberLost,
                Some(self.id()),
                format!("{} is out of service: {why}", self.name()),
            );
        }
    }

    /// Faults the member for a write to its metadata that failed, unless the daemon's own shortage was the cause.
    pub fn blame(&self, error: &io::Error) {
        if disk::is_shortage(error) {
            self.postpone_joining();
        } else if self.condition() != Condition::Faulted {
            if disk::is_full(error) {
                self.leave_behind();
            } else {
                self.fail(Condition::Faulted, &format!("cannot write: {error}"));
            }
        }
    }

    /// Puts a member that is joining back as it was, to be tried again.
    pub fn postpone_joining(&self) {
        let before = if self.problem().is_some() { Condition::Faulted } else { Condition::Attached };
        self.advance(Condition::Joining, before);
    }

    /// Takes the member out of service until it has room for the metadata.
    pub fn leave_behind(&self) {
        self.has_run_full.store(true, Ordering::Release);
        self.fail_with(Condition::Faulted, Problem::TooFull);
    }

    /// Lets go of the member for good, with no alarm.
    pub(in crate::pool) fn dismiss(&self, why: Problem) {
        *self.standing.lock() = Standing { condition: Condition::Gone, problem: Some(why) };
        self.health.members_changed();
    }
}
