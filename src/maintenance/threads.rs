//! The daemon's background threads. Each kind of step has its own, so that a slow one delays no other kind.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::Duration;

use super::background::Maintenance;
use crate::fs::Result;
use crate::step::Step;
use crate::wakeup::Wakeup;

const TICK: Duration = Duration::from_millis(250);

#[derive(Default)]
struct Wakeups {
    watcher: Wakeup,
    joiner: Wakeup,
}

pub struct Threads {
    maintenance: Arc<Maintenance>,
    wakeups: Arc<Wakeups>,
    handles: Vec<JoinHandle<()>>,
}

impl Threads {
    pub fn start(maintenance: &Arc<Maintenance>) -> std::io::Result<Threads> {
        let mut threads = Threads { maintenance: maintenance.clone(), wakeups: Arc::default(), handles: Vec::new() };
        threads.spawn("flusher", Maintenance::flush, |maintenance, _| maintenance.flusher_wakeup().wait(TICK))?;
        threads.spawn("scheduler", Maintenance::run_next_job, |maintenance, _| {
            maintenance.scheduler_wakeup().wait(2 * TICK);
        })?;
        let watch = |maintenance: &Maintenance| {
            maintenance.watch();
            Ok(Step::Done)
        };
        threads.spawn("watcher", watch, |_, wakeups| {
            wakeups.joiner.wake();
            wakeups.watcher.wait(2 * TICK);
        })?;
        let join = |maintenance: &Maintenance| {
            maintenance.join();
            Ok(Step::Done)
        };
        threads.spawn("joiner", join, |_, wakeups| wakeups.joiner.wait(4 * TICK))?;
        Ok(threads)
    }

    /// Repeats `step`, with a `rest` whenever it is done. An error is logged once, however often it recurs.
    fn spawn(
        &mut self,
        name: &'static str,
        step: fn(&Maintenance) -> Result<Step>,
        rest: fn(&Maintenance, &Wakeups),
    ) -> std::io::Result<()> {
        let maintenance = self.maintenance.clone();
        let wakeups = self.wakeups.clone();
        let run = move || {
            let mut last_error = None;
            while !maintenance.stopping().is_set() {
                let result = catch_unwind(AssertUnwindSafe(|| step(&maintenance))).unwrap_or(Ok(Step::Done));
                match &result {
                    Ok(Step::More) => {}
                    Ok(Step::Done) => rest(&maintenance, &wakeups),
                    Err(error) => {
                        if last_error.as_ref() != Some(error) {
                            log::warn!("the {name} has to wait: {error}");
                        }
                        std::thread::sleep(TICK);
                    }
                }
                last_error = result.err();
            }
        };
        self.handles.push(std::thread::Builder::new().name(name.into()).spawn(run)?);
        Ok(())
    }
}

impl Drop for Threads {
    /// Waits for the steps that are under way.
    fn drop(&mut self) {
        self.maintenance.stopping().set();
        self.wakeups.watcher.wake();
        self.wakeups.joiner.wake();
        self.maintenance.scheduler_wakeup().wake();
        self.maintenance.flusher_wakeup().wake();
        self.handles.drain(..).for_each(|handle| drop(handle.join()));
    }
}
