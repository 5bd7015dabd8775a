//! No command waits in silence.

use std::io::Write;
use std::sync::mpsc;
use std::time::{Duration, Instant};

const SILENCE: Duration = Duration::from_secs(3);

fn say(what_for: &str) {
    let _ = writeln!(std::io::stderr(), "xcodefs: waiting for {what_for}");
}

/// For a loop that tries again and again.
pub(super) struct Notice {
    what_for: &'static str,
    due: Option<Instant>,
}

impl Notice {
    pub fn new(what_for: &'static str) -> Notice {
        Notice { what_for, due: Some(Instant::now() + SILENCE) }
    }

    pub fn give_if_due(&mut self) {
        if self.due.take_if(|due| Instant::now() >= *due).is_some() {
            say(self.what_for);
        }
    }
}

/// Runs `wait`, and says what for if that takes long.
pub(super) fn saying<T>(what_for: &str, wait: impl FnOnce() -> T) -> T {
    let (running, ended) = mpsc::channel::<()>();
    std::thread::scope(|scope| {
        let _ = std::thread::Builder::new().spawn_scoped(scope, move || {
            if ended.recv_timeout(SILENCE) == Err(mpsc::RecvTimeoutError::Timeout) {
                say(what_for);
            }
        });
        let _running = running;
        wait()
    })
}
