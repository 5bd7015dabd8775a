//! The threads that do one member's I/O, so that a disk that hangs takes only its own threads with it.
//!
//! Threads start on demand and end when idle. The queues are bounded by their callers, who either wait for
//! a job or keep a fixed number in flight.

use std::collections::VecDeque;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Arc, OnceLock, mpsc};
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex, MutexGuard};

use super::turns::{Phase, Turns};

const THREAD_LINGERS: Duration = Duration::from_secs(20);
/// A long job's transfer delays whoever comes just after it has started. So outside its turn it waits until the
/// member has been idle for this many times its own length, which on a fast disk is hardly at all.
const QUIET_LENGTHS: u32 = 20;
const MAX_QUIET: Duration = Duration::from_millis(300);
/// A member on which a long job has had nothing to do for this long goes on serving users during the job's turn.
const UNINVOLVED_AFTER: Duration = Duration::from_millis(100);
/// How often a request that is held back looks whether the turn is over.
const HELD_FOR: Duration = Duration::from_millis(2);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Lane {
    /// Somebody is waiting for it. Several run at once.
    Prompt,
    /// Long sequential transfers. One at a time and in order, so that a spinning disk does not seek.
    Stream,
    /// Asks how the member is. It is never held back, and does not count as use.
    Check,
    /// Like `Stream`, for a job that brings lost protection back. It runs in its turns, and on an idle member.
    Rebuild,
    /// Likewise, with a smaller share, for the scrub and the mover.
    Background,
}

const LANES: usize = Lane::Background as usize + 1;

impl Lane {
    const OF_USERS: [Lane; 2] = [Lane::Prompt, Lane::Stream];
    pub(super) const WITH_TURNS: [Lane; 2] = [Lane::Rebuild, Lane::Background];

    fn max_threads(self) -> usize {
        match self {
            Lane::Prompt => 8,
            Lane::Check => 2,
            Lane::Stream | Lane::Rebuild | Lane::Background => 1,
        }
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

    fn idle_for(&self) -> Duration {
        if self.jobs() > 0 { Duration::ZERO } else { self.last_ended.map_or(Duration::MAX, |ended| ended.elapsed()) }
    }
}

type Lanes = [LaneState; LANES];

#[derive(Default)]
pub struct Workers {
    lanes: Mutex<Lanes>,
    queued: [Condvar; LANES],
    /// Once the directory is a member of a pool.
    turns: OnceLock<Arc<Turns>>,
    /// Runs each job in its caller.
    inline: bool,
}

impl Workers {
    pub fn new(threaded: bool) -> Arc<Workers> {
        Arc::new(Workers { inline: !threaded, ..Workers::default() })
    }

    pub(super) fn follow(&self, turns: &Arc<Turns>) {
        self.turns.get_or_init(|| turns.clone());
    }

    /// The receiver is disconnected if the job cannot be run for lack of threads or memory.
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
        let turns = self.turns.get().filter(|_| Lane::WITH_TURNS.contains(&lane));
        let transfer = turns.map(|turns| turns.count_transfer(lane));
        let mut lanes = self.lanes.lock();
        let state = &mut lanes[lane as usize];
        state.queue.push_back(Box::new(move || {
            // A buffer that cannot be had is a panic, which must not look like a disk that hangs.
            let result = catch_unwind(AssertUnwindSafe(job));
            drop(transfer);
            Box::new(move || drop(result.map(|result| sender.send(result))))
        }));
        let mut refused = None;
        if state.jobs() > state.threads && state.threads < lane.max_threads() {
            let workers = self.clone();
            match std::thread::Builder::new().name("member-io".into()).spawn(move || workers.serve(lane)) {
                Ok(_) => state.threads += 1,
                Err(_) if state.threads == 0 => refused = state.queue.pop_back(),
                Err(_) => {}
            }
        }
        drop(lanes);
        drop(refused);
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
            while !lanes[n].queue.is_empty()
                && let Some(delay) = self.delay(&lanes, lane)
            {
                MutexGuard::unlocked(&mut lanes, || std::thread::sleep(delay));
            }
            let Some(job) = lanes[n].queue.pop_front() else { continue };
            let start = Instant::now();
            lanes[n].running_since.push(start);
            let hand_over = MutexGuard::unlocked(&mut lanes, job);
            if let Some(at) = lanes[n].running_since.iter().position(|&other| other == start) {
                lanes[n].running_since.remove(at);
            }
            lanes[n].usual_length = (lanes[n].usual_length * 3 + start.elapsed()) / 4;
            lanes[n].last_ended = Some(Instant::now());
            // The job no longer counts as running by the time that its caller hears of it.
            MutexGuard::unlocked(&mut lanes, hand_over);
        }
    }

    /// How long the lane's next job has to wait before it asks again. `None` if it can start.
    fn delay(&self, lanes: &Lanes, lane: Lane) -> Option<Duration> {
        let turns = self.turns.get()?;
        match lane {
            Lane::Check => None,
            Lane::Prompt | Lane::Stream => {
                let has_the_member =
                    |job: Lane| lanes[job as usize].idle_for() < UNINVOLVED_AFTER && turns.is_taking_turn(job);
                Lane::WITH_TURNS.into_iter().any(has_the_member).then_some(HELD_FOR)
            }
            Lane::Rebuild | Lane::Background => {
                let Phase::Rest { left } = turns.phase(lane) else { return None };
                let quiet = (lanes[lane as usize].usual_length * QUIET_LENGTHS).clamp(HELD_FOR, MAX_QUIET);
                let idle = Lane::OF_USERS.into_iter().map(|users| lanes[users as usize].idle_for()).min()?;
                (idle < quiet).then(|| (quiet - idle).min(left))
            }
        }
    }

    /// Lets a moment pass, unless nothing else can run meanwhile.
    pub(super) fn pause(&self, time: Duration) {
        if !self.inline {
            std::thread::sleep(time);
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
