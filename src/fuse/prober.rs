//! Looks at a process's mappings without waiting long for it.
//!
//! They are locked while it waits in `munmap` or a fault, and that can be for any filesystem.

use std::collections::HashMap;
use std::sync::mpsc::{self, Receiver, Sender, TryRecvError};
use std::time::{Duration, Instant};

const PATIENCE: Duration = Duration::from_secs(1);
/// A process that has been that slow is left alone at least this long.
const RESPITE: Duration = Duration::from_secs(20);

type Job = Box<dyn FnOnce() + Send>;

#[derive(Default)]
pub(super) struct Prober {
    worker: Option<Sender<Job>>,
    /// For each process that has kept a worker waiting: what closes when that ends, and since when.
    slow: HashMap<u32, (Receiver<()>, Instant)>,
}

fn start_worker() -> Option<Sender<Job>> {
    let (jobs, queue) = mpsc::channel::<Job>();
    let work = move || queue.into_iter().for_each(|job| job());
    std::thread::Builder::new().name("prober".into()).spawn(work).ok().map(|_| jobs)
}

impl Prober {
    pub fn probe<T: Send + 'static>(&mut self, process: u32, look: impl FnOnce() -> T + Send + 'static) -> Option<T> {
        self.slow.retain(|_, (ended, since)| since.elapsed() < RESPITE || ended.try_recv() == Err(TryRecvError::Empty));
        if self.slow.contains_key(&process) {
            return None;
        }
        let worker = self.worker.take().or_else(start_worker)?;
        let ((answer, answered), (running, ended)) = (mpsc::channel(), mpsc::channel());
        worker.send(Box::new(move || drop((answer.send(look()), running)))).ok()?;
        let Ok(found) = answered.recv_timeout(PATIENCE) else {
            self.slow.insert(process, (ended, Instant::now()));
            return None;
        };
        self.worker = Some(worker);
        Some(found)
    }
}
