//! Runs a task on the member's threads, and waits for it with a deadline.
//!
//! Each way of submitting one says in which conditions it runs, and what its failure does to the member.

use std::io::{self, ErrorKind};
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::sync::mpsc::{Receiver, RecvTimeoutError};
use std::time::{Duration, Instant};

use super::MemberHandle;
use super::condition::Condition;
use crate::disk;
use crate::pool::io::Priority;
use crate::pool::probe;

/// After this long, a reader looks for another way to its bytes.
pub const SLOW_READ_AFTER: Duration = Duration::from_millis(500);

impl MemberHandle {
    /// Whether a read would probably wait behind I/O that is already late.
    pub fn is_stuck(&self) -> bool {
        self.workers.stuck_for() > SLOW_READ_AFTER
    }

    /// How long it has kept some request waiting.
    pub fn silent_for(&self) -> Duration {
        self.workers.stuck_for()
    }

    /// The tasks that are queued or running.
    pub fn pending_tasks(&self) -> usize {
        self.workers.pending_tasks()
    }

    /// Runs `work`, which changes nothing on the member. If it fails, the member is checked for being still there.
    pub fn submit_read<T: Send + 'static>(
        self: &Arc<Self>,
        priority: Priority,
        work: impl FnOnce(&MemberHandle) -> io::Result<T> + Send + 'static,
    ) -> Task<T> {
        self.submit(priority, move |handle| work(handle).inspect_err(|error| handle.read_failed(error)))
    }

    /// Like `submit_read`, but `work` is left out if the task has been dropped before its turn. Readers that give up on
    /// a busy member would otherwise fill its queue without end.
    pub(super) fn submit_read_while_wanted<T: Send + 'static>(
        self: &Arc<Self>,
        priority: Priority,
        work: impl FnOnce(&MemberHandle) -> io::Result<T> + Send + 'static,
    ) -> Task<T> {
        let wanted = Arc::new(());
        let interest = Arc::downgrade(&wanted);
        let task = self.submit(priority, move |handle| {
            if interest.strong_count() == 0 {
                return Err(ErrorKind::Interrupted.into());
            }
            work(handle).inspect_err(|error| handle.read_failed(error))
        });
        Task { _wanted: Some(wanted), ..task }
    }

    /// Runs `work` unless the member is faulted. A failure faults it, unless its disk is merely full.
    pub fn submit_write<T: Send + 'static>(
        self: &Arc<Self>,
        priority: Priority,
        work: impl FnOnce(&MemberHandle) -> io::Result<T> + Send + 'static,
    ) -> Task<T> {
        self.submit(priority, move |handle| handle.write_unless(handle.condition() == Condition::Faulted, work))
    }

    /// Like `submit_write`, for work that only gives space back. It also runs on a member that is too full.
    pub fn submit_free(
        self: &Arc<Self>,
        work: impl FnOnce(&MemberHandle) -> io::Result<()> + Send + 'static,
    ) -> Task<()> {
        self.submit(Priority::Foreground, move |handle| handle.write_unless(!handle.can_free(), work))
    }

    /// Empties a directory that did not become a member after all. It runs even if that is faulted, and a failure does
    /// not fault it: as after a failed read, it is only checked for being still there.
    pub(in crate::pool) fn submit_wipe(self: &Arc<Self>) -> Task<()> {
        self.submit(Priority::Foreground, |handle| {
            handle.close_files();
            probe::wipe(&*handle.disk()?).inspect_err(|error| handle.read_failed(error))
        })
    }

    /// Closes its files and its directory, and gives up its lock, in any condition.
    pub(in crate::pool) fn submit_release(self: &Arc<Self>) -> Receiver<()> {
        let handle = self.clone();
        self.workers.submit(Priority::Check, move || {
            handle.directory.release_if(|| true);
            handle.close_files();
        })
    }

    fn write_unless<T>(&self, is_unfit: bool, work: impl FnOnce(&MemberHandle) -> io::Result<T>) -> io::Result<T> {
        if is_unfit {
            return Err(io::Error::other("the member is faulted"));
        }
        work(self).inspect_err(|error| {
            if disk::is_full(error) {
                self.has_run_full.store(true, Ordering::Release);
            } else {
                self.write_failed(error);
            }
        })
    }

    fn submit<T: Send + 'static>(
        self: &Arc<Self>,
        priority: Priority,
        work: impl FnOnce(&MemberHandle) -> io::Result<T> + Send + 'static,
    ) -> Task<T> {
        let handle = self.clone();
        let result =
            self.workers.submit(priority, move || if handle.is_readable() { work(&handle) } else { Err(away()) });
        Task { handle: self.clone(), result, _wanted: None }
    }

    /// Gives the member up if a task has been running for longer than `io_timeout`.
    pub(in crate::pool) fn check_deadline(&self) {
        if self.workers.stuck_for() > self.io_timeout {
            self.fail(Condition::Hung, &format!("no answer for {}", humantime::format_duration(self.io_timeout)));
        }
    }
}

fn away() -> io::Error {
    io::Error::new(ErrorKind::NotConnected, "the member is away")
}

/// A task whose result is on its way. Dropping it cancels only a timed read that has not begun.
pub struct Task<T> {
    pub handle: Arc<MemberHandle>,
    result: Receiver<io::Result<T>>,
    _wanted: Option<Arc<()>>,
}

impl<T> Task<T> {
    /// Waits until the task ends or the member is given up.
    pub fn wait(&self) -> io::Result<T> {
        loop {
            if let Some(result) = self.wait_until(Instant::now() + SLOW_READ_AFTER / 4) {
                return result;
            }
        }
    }

    /// `None` means that the task is still running at `deadline`.
    pub fn wait_until(&self, deadline: Instant) -> Option<io::Result<T>> {
        match self.result.recv_timeout(deadline.saturating_duration_since(Instant::now())) {
            Ok(result) => Some(result),
            Err(RecvTimeoutError::Disconnected) => {
                self.handle.health.note_shortage();
                Some(Err(ErrorKind::OutOfMemory.into()))
            }
            Err(RecvTimeoutError::Timeout) => {
                self.handle.check_deadline();
                (!self.handle.is_readable()).then(|| Err(away()))
            }
        }
    }
}

/// Starts all the tasks, and then waits for each.
pub fn wait_all<T>(tasks: impl IntoIterator<Item = Task<T>>) -> Vec<(Arc<MemberHandle>, io::Result<T>)> {
    let tasks: Vec<Task<T>> = tasks.into_iter().collect();
    tasks.into_iter().map(|task| (task.handle.clone(), task.wait())).collect()
}
