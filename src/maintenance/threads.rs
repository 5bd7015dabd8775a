//! The daemon's background threads. Each has its own, so that a slow job delays no other kind.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::thread::JoinHandle;
use std::time::Duration;

use super::Maintenance;
use crate::fs::{Bell, Result};

const TICK: Duration = Duration::from_millis(250);

#[derive(Default)]
struct Bells {
    watcher: Bell,
    joiner: Bell,
}

pub struct Threads {
    maintenance: Arc<Maintenance>,
    bells: Arc<Bells>,
    handles: Vec<JoinHandle<()>>,
}

impl Threads {
    pub fn start(maintenance: &Arc<Maintenance>) -> std::io::Result<Threads> {
        let mut threads = Threads { maintenance: maintenance.clone(), bells: Arc::default(), handles: Vec::new() };
        let (bells, same_bells) = (threads.bells.clone(), threads.bells.clone());
        threads.spawn("flusher", Maintenance::flush, |maintenance| maintenance.fs.flusher.wait(TICK))?;
        threads.spawn("keeper", Maintenance::keep, |maintenance| maintenance.bell.wait(2 * TICK))?;
        let watch = |maintenance: &Maintenance| {
            maintenance.watch();
            Ok(false)
        };
        threads.spawn("watcher", watch, move |_| {
            bells.joiner.ring();
            bells.watcher.wait(2 * TICK);
        })?;
        let join = |maintenance: &Maintenance| {
            maintenance.join();
            Ok(false)
        };
        threads.spawn("joiner", join, move |_| same_bells.joiner.wait(4 * TICK))?;
        Ok(threads)
    }

    fn spawn(
        &mut self,
        name: &'static str,
        step: fn(&Maintenance) -> Result<bool>,
        rest: impl Fn(&Maintenance) + Send + 'static,
    ) -> std::io::Result<()> {
        let maintenance = self.maintenance.clone();
        let run = move || {
            let mut last_error = None;
            while !maintenance.is_stopping.load(Ordering::Acquire) {
                let result = catch_unwind(AssertUnwindSafe(|| step(&maintenance))).unwrap_or(Ok(false));
                if let Some(error) = result.as_ref().err().filter(|&error| Some(error) != last_error.as_ref()) {
                    log::warn!("the {name} has to wait: {error}");
                }
                match &result {
                    Ok(true) => {}
                    Ok(false) => rest(&maintenance),
                    Err(_) => std::thread::sleep(TICK),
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
        self.maintenance.is_stopping.store(true, Ordering::Release);
        for bell in [&self.bells.watcher, &self.bells.joiner, &self.maintenance.bell, &self.maintenance.fs.flusher] {
            bell.ring();
        }
        self.handles.drain(..).for_each(|handle| drop(handle.join()));
    }
}
