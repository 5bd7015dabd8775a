//! Keeps requests that wait from holding up those that need not.
//!
//! A few threads, the *listeners*, take requests from the kernel. Each runs its request itself, since waking another
//! thread costs more than most requests do. But any request may have to wait for a disk. So the last free listener
//! runs none: it passes each to the threads of its [`Lane`], and listens again.
//!
//! A program that makes one small request mostly makes the next at once. So the other listeners go on
//! [`Standby`], and the one that is left stays awake for a moment after it has answered.

use std::collections::VecDeque;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use parking_lot::{Condvar, Mutex, MutexGuard};

use super::standby::{Duty, Standby};
use crate::disk::Buffer;
use crate::spin::Spinner;

pub(super) const LISTENERS: usize = 8;
/// The data of the writes that have been passed on. Beyond this the last listener waits too, and so does everybody.
const MAX_HELD_BYTES: usize = 64 << 20;
const LEAST_LARGE_BYTES: usize = 64 << 10;
const AWAKE_FOR: Duration = Duration::from_micros(100);
const THREAD_LINGERS: Duration = Duration::from_secs(5);

/// Requests that wait for the same things. Each kind has its own queue and threads.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Lane {
    /// Needs metadata at most.
    Query,
    /// The `stat` of a file that may be mapped. It can wait for /proc, and for a change of that file's time.
    MappedStat,
    Read,
    Change,
    LargeWrite,
    Sync,
}

impl Lane {
    const ALL: [Lane; 6] = [Lane::Query, Lane::MappedStat, Lane::Read, Lane::Change, Lane::LargeWrite, Lane::Sync];

    /// A running read needs buffers. Large writes get nowhere sooner together, and all the waiting syncs are served by
    /// one append.
    fn max_threads(self) -> usize {
        match self {
            Lane::Query | Lane::MappedStat => 64,
            Lane::Read => 24,
            Lane::LargeWrite => 4,
            Lane::Change | Lane::Sync => 320,
        }
    }
}

type Handler = Box<dyn FnOnce() + Send>;

#[derive(Default)]
struct Queue {
    waiting: VecDeque<Handler>,
    threads: usize,
    idle_threads: usize,
}

/// The threads of one lane. They start on demand, and end when idle.
#[derive(Default)]
struct LaneThreads {
    queue: Mutex<Queue>,
    queued: Condvar,
}

impl LaneThreads {
    fn submit(self: &Arc<Self>, handler: Handler, max_threads: usize) {
        let mut queue = self.queue.lock();
        if queue.waiting.len() >= queue.idle_threads && queue.threads < max_threads {
            let own = self.clone();
            match std::thread::Builder::new().name("request".into()).spawn(move || own.serve()) {
                Ok(_) => queue.threads += 1,
                Err(_) if queue.threads == 0 => return MutexGuard::unlocked(&mut queue, handler),
                Err(_) => {}
            }
        }
        queue.waiting.push_back(handler);
        drop(queue);
        self.queued.notify_one();
    }

    fn serve(&self) {
        let mut queue = self.queue.lock();
        loop {
            queue.idle_threads += 1;
            self.queued.wait_while_for(&mut queue, |queue| queue.waiting.is_empty(), THREAD_LINGERS);
            queue.idle_threads -= 1;
            let Some(handler) = queue.waiting.pop_front() else { break };
            // A panic drops the reply, and that sends EIO.
            MutexGuard::unlocked(&mut queue, || drop(catch_unwind(AssertUnwindSafe(handler))));
        }
        queue.threads -= 1;
    }
}

#[derive(Default)]
struct HeldBytes {
    count: Mutex<usize>,
    released: Condvar,
}

/// A part of [`MAX_HELD_BYTES`], until it is dropped.
struct Held {
    all: Arc<HeldBytes>,
    bytes: usize,
}

impl HeldBytes {
    fn take(self: &Arc<Self>, bytes: usize) -> Held {
        let mut count = self.count.lock();
        self.released.wait_while(&mut count, |count| *count > 0 && *count + bytes > MAX_HELD_BYTES);
        *count += bytes;
        Held { all: self.clone(), bytes }
    }
}

impl Drop for Held {
    fn drop(&mut self) {
        *self.all.count.lock() -= self.bytes;
        self.all.released.notify_all();
    }
}

/// A listener that is running a request, until it is dropped.
struct Busy<'a>(&'a AtomicUsize);

impl Drop for Busy<'_> {
    fn drop(&mut self) {
        self.0.fetch_sub(1, Ordering::Relaxed);
    }
}

pub(super) struct Dispatcher {
    busy_listeners: AtomicUsize,
    /// Indexed by [`Lane`].
    lanes: [Arc<LaneThreads>; Lane::ALL.len()],
    held: Arc<HeldBytes>,
    standby: Standby,
    spinner: Spinner,
}

impl Dispatcher {
    pub fn new() -> Dispatcher {
        Dispatcher {
            busy_listeners: AtomicUsize::new(0),
            lanes: Default::default(),
            held: Arc::default(),
            standby: Standby::new(LISTENERS),
            spinner: Spinner::default(),
        }
    }

    /// Comes after a request that has moved `bytes`. `has_request` asks the kernel whether there is another.
    pub fn after_request(&self, bytes: usize, has_request: impl Fn() -> bool) {
        let is_alone = self.busy_listeners.load(Ordering::Relaxed) == 0;
        if self.standby.after_request(is_alone, &has_request) == Duty::AwaitNext && bytes < LEAST_LARGE_BYTES {
            self.spinner.spin_until(AWAKE_FOR, has_request);
        }
    }

    pub fn run(&self, lane: Lane, handler: impl FnOnce() + Send + 'static) {
        match self.occupy_listener() {
            Some(_busy) => handler(),
            None => self.pass_on(lane, Box::new(handler)),
        }
    }

    /// For a `handler` that holds `bytes` of data.
    pub fn run_write(&self, bytes: usize, handler: impl FnOnce() + Send + 'static) {
        if let Some(_busy) = self.occupy_listener() {
            return handler();
        }
        let held = self.held.take(Buffer::footprint_bytes(bytes));
        let lane = if bytes < LEAST_LARGE_BYTES { Lane::Change } else { Lane::LargeWrite };
        let handler = move || {
            handler();
            drop(held);
        };
        self.pass_on(lane, Box::new(handler));
    }

    /// `None` for the last free one.
    fn occupy_listener(&self) -> Option<Busy<'_>> {
        let one_more = |busy: usize| (busy + 1 < LISTENERS).then_some(busy + 1);
        self.busy_listeners.try_update(Ordering::Relaxed, Ordering::Relaxed, one_more).ok()?;
        Some(Busy(&self.busy_listeners))
    }

    fn pass_on(&self, lane: Lane, handler: Handler) {
        self.lanes[lane as usize].submit(handler, lane.max_threads());
    }
}

#[cfg(test)]
mod tests {
    use std::sync::mpsc;

    use parking_lot::RwLock;

    use super::*;

    #[test]
    fn a_full_lane_holds_up_no_other_and_loses_no_request() {
        let dispatcher = Dispatcher::new();
        let _listeners: Vec<Busy<'_>> = std::iter::from_fn(|| dispatcher.occupy_listener()).collect();
        for full in Lane::ALL {
            let disk = Arc::new(RwLock::new(full));
            let hang = disk.write();
            let (done, answers) = mpsc::channel();
            for _ in 0..full.max_threads() + 10 {
                let disk = disk.clone();
                let done = done.clone();
                dispatcher.run(full, move || done.send(*disk.read()).unwrap());
            }
            for other in Lane::ALL.into_iter().filter(|&other| other != full) {
                let (done, answer) = mpsc::channel();
                dispatcher.run(other, move || done.send(other).unwrap());
                assert_eq!(answer.recv_timeout(Duration::from_secs(200)), Ok(other));
            }
            drop((hang, done));
            assert_eq!(answers.iter().count(), full.max_threads() + 10);
        }
    }
}
