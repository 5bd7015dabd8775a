//! Runs the `on_event` program. It gets its details in its environment and as JSON on standard input, never
//! through a shell. Each run has a thread of its own, so a stuck one holds up nothing.

use std::io::{self, Write};
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::{Command, Stdio};
use std::sync::Arc;
use std::sync::mpsc::{Receiver, sync_channel};
use std::time::{Duration, Instant};

use super::report::EventReport;
use crate::pool::Listener;
use crate::text;

const MAX_WAITING: usize = 256;
const MAX_RUNNING: usize = 32;
const KILLED_AFTER: Duration = Duration::from_secs(60);
/// Events reach a quick program one after another, and in order.
const NEXT_STARTS_AFTER: Duration = Duration::from_millis(500);

pub struct Hook {
    pub program: PathBuf,
    pub mountpoint: String,
}

impl Hook {
    pub fn start(self) -> io::Result<Listener> {
        let (sender, receiver) = sync_channel(MAX_WAITING);
        std::thread::Builder::new().name("hooks".into()).spawn(move || Arc::new(self).dispatch(receiver))?;
        Ok(Arc::new(move |event, path| {
            if sender.try_send(EventReport::new(event, path)).is_err() {
                log::warn!("on_event is too slow, and has missed an event");
            }
        }))
    }

    fn dispatch(self: Arc<Self>, events: Receiver<EventReport>) {
        for event in events {
            // Each run holds a clone of `self`.
            while Arc::strong_count(&self) > MAX_RUNNING {
                std::thread::sleep(NEXT_STARTS_AFTER);
            }
            let hook = self.clone();
            let (running, has_ended) = sync_channel::<()>(0);
            let _ = std::thread::Builder::new().name("hook".into()).spawn(move || {
                if let Err(error) = hook.run(&event) {
                    log::warn!("on_event={}: {error}", text::path(&hook.program));
                }
                drop(running);
            });
            let _ = has_ended.recv_timeout(NEXT_STARTS_AFTER);
        }
    }

    fn run(&self, event: &EventReport) -> io::Result<()> {
        let mut json = serde_json::to_value(event)?;
        json["mountpoint"] = self.mountpoint.clone().into();
        let mut command = Command::new(&self.program);
        for (name, value) in json.as_object().into_iter().flatten() {
            command.env(format!("XCODEFS_{}", name.to_uppercase()), value.as_str().unwrap_or_default());
        }
        command.arg(json["event"].as_str().unwrap_or_default()).current_dir("/").process_group(0);
        let mut child = command.stdin(Stdio::piped()).stdout(Stdio::null()).stderr(Stdio::null()).spawn()?;
        // This cannot block, even if the program does not read: the text is far shorter than a pipe holds.
        if let Some(mut stdin) = child.stdin.take() {
            let _ = writeln!(stdin, "{json}");
        }
        let deadline = Instant::now() + KILLED_AFTER;
        while Instant::now() < deadline {
            match child.try_wait()? {
                Some(status) if status.success() => return Ok(()),
                Some(status) => return Err(io::Error::other(status.to_string())),
                None => std::thread::sleep(Duration::from_millis(20)),
            }
        }
        rustix::process::kill_process_group(rustix::process::Pid::from_child(&child), rustix::process::Signal::KILL)?;
        child.wait().and(Err(io::Error::other(format!("killed after {}", humantime::format_duration(KILLED_AFTER)))))
    }
}
