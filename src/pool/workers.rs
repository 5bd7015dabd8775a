//! The threads that do one member's I/O, so that a disk that hangs takes only its own threads with it.
//!
//! Threads start on demand and end when idle. The queues are bounded by their callers, who either wait for
//! a job or keep a fixed number in flight.

use std::collections::VecDeque;
use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex, MutexGuard};

const THREAD_LINGERS: Duration = Duration::from_secs(20);
/// A background job delays whoever comes just after it has started. So it waits until the member has been idle
/// for this many times its own length, which on a fast disk is hardly at all.
const QUIET_LENGTHS: u32 = 20;
const MAX_QUIET: Duration = Duration::from_millis(300);
/// On a member that is never idle, it gets a turn after this many times its own length.
const YIELD_LENGTHS: u32 = 100;
const MAX_YIELD: Duration = Duration::from_secs(2);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Lane {
    /// Somebody is waiting for it. Several run at once.
    Prompt,
    /// Long sequential transfers. One at a time and in order, so that a spinning disk does not seek.
    Stream,
    /// Like `Stream`, but waits until the other lanes are idle.
    Background,
}

impl Lane {
    fn max_threads(self) -> usize {
        if self == Lane::Prompt { 8 } else { 1 }
    }
}

/// Does the work, and returns the step that hands the result over.
type Job = Box<dyn FnOnce() -> Box<dyn FnOnce()> + Send>;

#[derive(Default)]
struct LaneState {
    queue: VecDeque<Job>,
    threads: usize,
    running_since: Vec<Instant>,
    last_ended: Option<Instant>,
    /// A moving average.
    usual_length: Duration,
}

impl LaneState {
    fn jobs(&self) -> usize {
        self.queue.len() + self.running_since.len()
    }
}

#[derive(Default)]
pub struct Workers {
    lanes: Mutex<[LaneState; 3]>,
    queued: [Condvar; 3],
    /// Runs each job in its caller.
    inline: bool,
}

impl Workers {
    pub fn new(threaded: bool) -> Arc<Workers> {
        Arc::new(Workers { inline: !threaded, ..Workers::default() })
    }

    pub fn submit<T: Send + 'static>(
        self: &Arc<Self>,
        lane: Lane,
        job: impl FnOnce() -> T + Send + 'static,
    ) -> mpsc::Receiver<T> {
        let (sender, receiver) = mpsc::sync_channel(1);
        if self.inline {
            let _ = sender.send(job());
            return receiver;
        }
        let mut lanes = self.lanes.lock();
        let state = &mut lanes[lane as usize];
        state.queue.push_back(Box::new(move || {
            let result = job();
            Box::new(move || drop(sender.send(result)))
        }));
        if state.jobs() > state.threads && state.threads < lane.max_threads() {
            let workers = self.clone();
            match std::thread::Builder::new().name("member-io".into()).spawn(move || workers.serve(lane)) {
                Ok(_) => state.threads += 1,
                // Dropping the job fails it.
                Err(_) if state.threads == 0 => state.queue.clear(),
                Err(_) => {}
            }
        }
        drop(lanes);
        self.queued[lane as usize].notify_one();
        receiver
    }

    fn serve(&self, lane: Lane) {
        let n = lane as usize;
        let mut lanes = self.lanes.lock();
        loop {
            if lanes[n].queue.is_empty()
                && self.queued[n].wait_for(&mut lanes, THREAD_LINGERS).timed_out()
                && lanes[n].queue.is_empty()
            {
                lanes[n].threads -= 1;
                return;
            }
            if lane == Lane::Background {
                self.yield_to_foreground(&mut lanes);
            }
            let Some(job) = lanes[n].queue.pop_front() else { continue };
            let start = Instant::now();
            lanes[n].running_since.push(start);
            let hand_over = MutexGuard::unlocked(&mut lanes, job);
            if let Some(at) = lanes[n].running_since.iter().position(|&other| other == start) {
                lanes[n].running_since.remove(at);
            }
            lanes[n].usual_length = (lanes[n].usual_length * 3 + start.elapsed()) / 4;
            // The checks that a member is still there never reach its disk, and must not count as use.
            if start.elapsed() > lanes[Lane::Background as usize].usual_length / 8 {
                lanes[n].last_ended = Some(Instant::now());
            }
            // The job no longer counts as running by the time that its caller hears of it.
            MutexGuard::unlocked(&mut lanes, hand_over);
        }
    }

    fn yield_to_foreground(&self, lanes: &mut MutexGuard<'_, [LaneState; 3]>) {
        let length = lanes[Lane::Background as usize].usual_length;
        let quiet = (length * QUIET_LENGTHS).min(MAX_QUIET);
        let deadline = Instant::now() + (length * YIELD_LENGTHS).min(MAX_YIELD);
        loop {
            let (now, foreground) = (Instant::now(), [&lanes[Lane::Prompt as usize], &lanes[Lane::Stream as usize]]);
            let busy_at =
                foreground.iter().filter_map(|lane| if lane.jobs() > 0 { Some(now) } else { lane.last_ended }).max();
            match busy_at.map(|at| (at + quiet).min(deadline)).filter(|&until| until > now) {
                Some(until) => MutexGuard::unlocked(lanes, || std::thread::sleep(until - now)),
                None => return,
            }
        }
    }

    /// The jobs that are queued or running.
    pub fn jobs(&self) -> usize {
        self.lanes.lock().iter().map(LaneState::jobs).sum()
    }

    /// How long the oldest running job has been at it.
    pub fn stuck_for(&self) -> Duration {
        let oldest = self.lanes.lock().iter().filter_map(|lane| lane.running_since.first().copied()).min();
        oldest.map_or(Duration::ZERO, |start| start.elapsed())
    }
}
