//! The threads that do one member's I/O, so that a disk that hangs takes only its own threads with it.
//!
//! Threads start on demand and end when idle. The queues are bounded by their callers, who either wait for
//! a task or keep a fixed number in flight.

use std::collections::VecDeque;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Arc, OnceLock, mpsc};
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex, MutexGuard};

use super::priority::Priority;
use super::turns::{CyclePosition, Turns};

const THREAD_LINGERS: Duration = Duration::from_secs(20);
/// A long job's transfer delays whoever comes just after it has started. So outside its turn it waits until the
/// member has been idle for this many times its own length, which on a fast disk is hardly at all.
const QUIET_LENGTHS: u32 = 20;
const MAX_QUIET: Duration = Duration::from_millis(300);
/// A member on which a long job has had nothing to do for this long goes on serving users during the job's turn.
const UNINVOLVED_AFTER: Duration = Duration::from_millis(100);
/// How often a request that is held back looks whether the turn is over.
const HELD_FOR: Duration = Duration::from_millis(2);

/// A task: does the work, and returns the step that hands the result over.
type Work = Box<dyn FnOnce() -> Box<dyn FnOnce()> + Send>;

#[derive(Default)]
struct Queue {
    waiting: VecDeque<Work>,
    threads: usize,
    /// When each running task began, the oldest first.
    running_since: Vec<Instant>,
    last_ended: Option<Instant>,
    /// A moving average of how long a task runs.
    usual_length: Duration,
}

impl Queue {
    fn pending_tasks(&self) -> usize {
        self.waiting.len() + self.running_since.len()
    }

    fn idle_for(&self) -> Duration {
        if self.pending_tasks() > 0 {
            return Duration::ZERO;
        }
        self.last_ended.map_or(Duration::MAX, |ended| ended.elapsed())
    }

    fn note_end(&mut self, started: Instant) {
        if let Some(at) = self.running_since.iter().position(|&other| other == started) {
            self.running_since.remove(at);
        }
        self.usual_length = (self.usual_length * 3 + started.elapsed()) / 4;
        self.last_ended = Some(Instant::now());
    }
}

/// Indexed by [`Priority`].
type Queues = [Queue; Priority::COUNT];

#[derive(Default)]
pub struct Workers {
    /// Never held while a task runs.
    queues: Mutex<Queues>,
    queued: [Condvar; Priority::COUNT],
    /// Set once the directory is a member of a pool.
    turns: OnceLock<Arc<Turns>>,
    /// For the simulator: each task runs at once, on its caller's thread.
    inline: bool,
}

impl Workers {
    pub fn new(threaded: bool) -> Arc<Workers> {
        Arc::new(Workers { inline: !threaded, ..Workers::default() })
    }

    pub fn has_threads(&self) -> bool {
        !self.inline
    }

    pub fn follow(&self, turns: &Arc<Turns>) {
        self.turns.get_or_init(|| turns.clone());
    }

    /// The receiver is disconnected if the task cannot be run for lack of threads or memory.
    pub fn submit<T: Send + 'static>(
        self: &Arc<Self>,
        priority: Priority,
        work: impl FnOnce() -> T + Send + 'static,
    ) -> mpsc::Receiver<T> {
        let (sender, receiver) = mpsc::sync_channel(1);
        if self.inline {
            let _ = sender.send(work());
            return receiver;
        }
        let transfer = match self.turns.get() {
            Some(turns) if priority.has_turns() => Some(turns.count_transfer(priority)),
            _ => None,
        };
        let mut queues = self.queues.lock();
        let queue = &mut queues[priority as usize];
        queue.waiting.push_back(Box::new(move || {
            // A buffer that cannot be allocated causes a panic. If that ended the thread, the task would count as
            // running for ever, and the disk would seem to hang.
            let result = catch_unwind(AssertUnwindSafe(work));
            drop(transfer);
            Box::new(move || {
                if let Ok(result) = result {
                    let _ = sender.send(result);
                }
            })
        }));
        let mut refused = None;
        if queue.pending_tasks() > queue.threads && queue.threads < priority.max_threads() {
            let workers = self.clone();
            match std::thread::Builder::new().name("member-io".into()).spawn(move || workers.serve(priority)) {
                Ok(_) => queue.threads += 1,
                Err(_) if queue.threads == 0 => refused = queue.waiting.pop_back(),
                Err(_) => {}
            }
        }
        debug_assert!(queue.threads <= priority.max_threads());
        drop(queues);
        drop(refused);
        self.queued[priority as usize].notify_one();
        receiver
    }

    fn serve(&self, priority: Priority) {
        let n = priority as usize;
        let mut queues = self.queues.lock();
        loop {
            if queues[n].waiting.is_empty()
                && self.queued[n].wait_for(&mut queues, THREAD_LINGERS).timed_out()
                && queues[n].waiting.is_empty()
            {
                queues[n].threads -= 1;
                return;
            }
            while !queues[n].waiting.is_empty()
                && let Some(delay) = self.delay(&queues, priority)
            {
                MutexGuard::unlocked(&mut queues, || std::thread::sleep(delay));
            }
            let Some(work) = queues[n].waiting.pop_front() else { continue };
            let start = Instant::now();
            queues[n].running_since.push(start);
            let hand_over = MutexGuard::unlocked(&mut queues, work);
            queues[n].note_end(start);
            // The task no longer counts as running by the time that its caller hears of it.
            MutexGuard::unlocked(&mut queues, hand_over);
        }
    }

    /// How long the next task of this priority has to wait before it asks again. `None` if it can start.
    fn delay(&self, queues: &Queues, priority: Priority) -> Option<Duration> {
        let turns = self.turns.get()?;
        match priority {
            Priority::Check => None,
            Priority::Foreground | Priority::Stream => {
                let has_the_member =
                    |long: Priority| queues[long as usize].idle_for() < UNINVOLVED_AFTER && turns.is_taking_turn(long);
                Priority::WITH_TURNS.into_iter().any(has_the_member).then_some(HELD_FOR)
            }
            Priority::Rebuild | Priority::Background => {
                let CyclePosition::Rest { left } = turns.position(priority) else { return None };
                let quiet = (queues[priority as usize].usual_length * QUIET_LENGTHS).clamp(HELD_FOR, MAX_QUIET);
                let idle = Priority::OF_USERS.into_iter().map(|users| queues[users as usize].idle_for()).min()?;
                (idle < quiet).then(|| (quiet - idle).min(left))
            }
        }
    }

    /// Lets a moment pass, unless nothing else can run meanwhile.
    pub fn pause(&self, time: Duration) {
        if !self.inline {
            std::thread::sleep(time);
        }
    }

    /// The tasks that are queued or running.
    pub fn pending_tasks(&self) -> usize {
        self.queues.lock().iter().map(Queue::pending_tasks).sum()
    }

    /// How long the oldest running task has been at it.
    pub fn stuck_for(&self) -> Duration {
        let oldest = self.queues.lock().iter().filter_map(|queue| queue.running_since.first().copied()).min();
        oldest.map_or(Duration::ZERO, |start| start.elapsed())
    }
}
