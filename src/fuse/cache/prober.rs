//! Looks at a process's mappings without waiting long for it.
//!
//! They are locked while it waits in `munmap` or a fault, and that can be for any filesystem.

use std::collections::HashMap;
use std::sync::mpsc::{self, Receiver, Sender, TryRecvError};
use std::time::{Duration, Instant};

const GIVE_UP_AFTER: Duration = Duration::from_secs(1);
/// A process that has been that slow is left alone at least this long.
const RESPITE: Duration = Duration::from_secs(20);

type Task = Box<dyn FnOnce() + Send>;

#[derive(Default)]
pub(super) struct Prober {
    worker: Option<Sender<Task>>,
    /// The processes that have kept a worker waiting. Each has a channel that closes when the wait ends, and the time
    /// at which it was given up.
    slow: HashMap<u32, (Receiver<()>, Instant)>,
}

fn start_worker() -> Option<Sender<Task>> {
    let (tasks, queue) = mpsc::channel::<Task>();
    let work = move || queue.into_iter().for_each(|task| task());
    std::thread::Builder::new().name("prober".into()).spawn(work).ok().map(|_| tasks)
}

impl Prober {
    /// `None` if `process` is slow, or was so lately. A worker that is stuck is left behind, and the next call starts
    /// another.
    pub fn probe<T: Send + 'static>(&mut self, process: u32, look: impl FnOnce() -> T + Send + 'static) -> Option<T> {
        self.slow.retain(|_, (ended, since)| since.elapsed() < RESPITE || ended.try_recv() == Err(TryRecvError::Empty));
        if self.slow.contains_key(&process) {
            return None;
        }
        let worker = self.worker.take().or_else(start_worker)?;
        let (answer, answered) = mpsc::channel();
        let (running, ended) = mpsc::channel();
        let task = move || {
            let _ = answer.send(look());
            drop(running);
        };
        worker.send(Box::new(task)).ok()?;
        let Ok(found) = answered.recv_timeout(GIVE_UP_AFTER) else {
            self.slow.insert(process, (ended, Instant::now()));
            return None;
        };
        self.worker = Some(worker);
        Some(found)
    }
}
