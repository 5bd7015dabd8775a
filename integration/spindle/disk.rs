//! One disk: a thread that waits for as long as each request costs, and only then lets it take effect.

use std::sync::{Arc, mpsc};
use std::thread;
use std::time::{Duration, Instant};

use fuser::{Errno, ReplyData, ReplyEmpty, ReplyWrite};
use parking_lot::{Mutex, MutexGuard};
use serde::Serialize;

use crate::arm::{Arm, Cost};
use crate::cache::Cache;
use crate::power::{Boot, Power};

pub enum Request {
    Read { offset: u64, len: u64, reply: ReplyData },
    Write { offset: u64, bytes: Vec<u8>, reply: ReplyWrite },
    Flush { reply: ReplyEmpty },
}

/// Of the requests that did not fail.
#[derive(Default, Serialize)]
pub struct Counters {
    reads: u64,
    writes: u64,
    flushes: u64,
    seeks: u64,
    read_bytes: u64,
    written_bytes: u64,
    busy_seconds: f64,
}

pub struct State {
    pub cache: Cache,
    pub counters: Counters,
    pub fails: bool,
    pub delay: Duration,
    pub ignores_flushes: bool,
}

pub struct Disk {
    state: Mutex<State>,
    power: Arc<Power>,
    queue: mpsc::Sender<(Instant, Boot, Request)>,
}

impl Disk {
    pub fn spin_up(cache: Cache, mut arm: Arm, power: Arc<Power>) -> Arc<Self> {
        let (queue, requests) = mpsc::channel();
        let counters = Counters::default();
        let state = Mutex::new(State { cache, counters, fails: false, delay: Duration::ZERO, ignores_flushes: false });
        let disk = Arc::new(Self { state, power, queue });
        let own = disk.clone();
        thread::spawn(move || {
            for (asked, boot, request) in requests {
                own.serve(&mut arm, asked, boot, request);
            }
        });
        disk
    }

    pub fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock()
    }

    pub fn submit(&self, boot: Boot, request: Request) {
        self.queue.send((Instant::now(), boot, request)).expect("a disk's thread never ends");
    }

    fn serve(&self, arm: &mut Arm, asked: Instant, boot: Boot, request: Request) {
        match request {
            Request::Read { offset, len, reply } => {
                let read = self.pay(boot, || arm.read(asked, offset, len)).and_then(|mut state| {
                    state.counters.reads += 1;
                    state.counters.read_bytes += len;
                    Ok(state.cache.read(offset, len)?)
                });
                match read {
                    Ok(bytes) => reply.data(&bytes),
                    Err(errno) => reply.error(errno),
                }
            }
            Request::Write { offset, bytes, reply } => {
                let len = bytes.len() as u64;
                let written = self.pay(boot, || arm.write(asked, offset, len)).and_then(|mut state| {
                    state.counters.writes += 1;
                    state.counters.written_bytes += len;
                    Ok(state.cache.write(offset, &bytes)?)
                });
                match written {
                    Ok(()) => reply.written(len as u32),
                    Err(errno) => reply.error(errno),
                }
            }
            Request::Flush { reply } => match self.pay(boot, || arm.flush(asked)) {
                Ok(mut state) if self.power.outlasts_flush() => {
                    state.counters.flushes += 1;
                    if !state.ignores_flushes {
                        state.cache.flush();
                    }
                    reply.ok();
                }
                _ => reply.error(Errno::EIO),
            },
        }
    }

    /// Waits for a request's time. The power can fail meanwhile, and a disk that is already dead answers at once.
    fn pay(&self, boot: Boot, cost: impl FnOnce() -> Cost) -> Result<MutexGuard<'_, State>, Errno> {
        let delay = self.working(boot)?.delay;
        let cost = cost();
        thread::sleep(cost.answer_at.saturating_duration_since(Instant::now()) + delay);
        let mut state = self.working(boot)?;
        state.counters.seeks += cost.seeks;
        state.counters.busy_seconds += (cost.busy + delay).as_secs_f64();
        Ok(state)
    }

    fn working(&self, boot: Boot) -> Result<MutexGuard<'_, State>, Errno> {
        Some(self.state()).filter(|state| !state.fails && self.power.reaches(boot)).ok_or(Errno::EIO)
    }
}
