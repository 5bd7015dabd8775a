//! Reads a process's files in /proc without waiting long for it.
//!
//! Its list of mappings is locked while it waits in `munmap` or a fault, and that can be for any filesystem.

use std::collections::HashMap;
use std::sync::mpsc::{self, Receiver, Sender, TryRecvError};
use std::time::{Duration, Instant};

const PATIENCE: Duration = Duration::from_secs(1);
/// A process that has been that slow is left alone at least this long.
const RESPITE: Duration = Duration::from_secs(20);

type Texts = Receiver<Option<Vec<u8>>>;

#[derive(Default)]
pub(super) struct ProcFiles {
    /// A thread that is sent paths.
    worker: Option<(Sender<String>, Texts)>,
    /// For each process, the worker that it has kept waiting, and since when.
    slow: HashMap<u32, (Texts, Instant)>,
}

fn start_worker() -> Option<(Sender<String>, Texts)> {
    let ((ask, paths), (answer, texts)) = (mpsc::channel::<String>(), mpsc::channel());
    let work = move || paths.into_iter().try_for_each(|path| answer.send(std::fs::read(path).ok()));
    std::thread::Builder::new().name("proc".into()).spawn(work).ok().map(|_| (ask, texts))
}

impl ProcFiles {
    pub fn read(&mut self, process: u32, name: &str) -> Option<Vec<u8>> {
        self.slow.retain(|_, (texts, since)| since.elapsed() < RESPITE || texts.try_recv() == Err(TryRecvError::Empty));
        if self.slow.contains_key(&process) {
            return None;
        }
        let (ask, texts) = self.worker.take().or_else(start_worker)?;
        ask.send(format!("/proc/{process}/{name}")).ok()?;
        let Ok(text) = texts.recv_timeout(PATIENCE) else {
            self.slow.insert(process, (texts, Instant::now()));
            return None;
        };
        self.worker = Some((ask, texts));
        text
    }
}
