//! Waits for a daemon or a disk. A command that has waited for long says what for.

use std::io::Write;
use std::path::Path;
use std::sync::mpsc;
use std::time::{Duration, Instant};

use super::paths;
use crate::control::mounts::Mount;
use crate::control::{Client, ClientError};
use crate::text;

const SILENCE: Duration = Duration::from_secs(3);

fn say(what_for: &str) {
    let _ = writeln!(std::io::stderr(), "xcodefs: waiting for {what_for}");
}

pub(super) fn connect(mountpoint: &Path) -> Result<Client, ClientError> {
    saying(&format!("the daemon of {} to answer", text::path(mountpoint)), || Client::connect(mountpoint))
}

pub(super) fn connect_to(mount: &Mount) -> Result<Client, ClientError> {
    saying(&format!("the daemon of {} to answer", text::path(&mount.entry.path)), || Client::of(mount))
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
        if self.due.is_some_and(|due| Instant::now() >= due) {
            self.due = None;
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

/// Whether the mount's daemon has died. Asking can hang: the kernel's connection outlasts a daemon that was killed
/// along with its watchdog.
pub(super) fn is_dead(mount: &Mount) -> Result<bool, ClientError> {
    let own = mount.clone();
    paths::within_time(move || own.is_dead()).ok_or_else(|| ClientError::Silent(text::path(&mount.entry.path)))
}
