//! Watches the paths that the user named, as members leave them and come back.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::probe::{Found, Probe};
use super::workers::Workers;
use super::{Condition, Label, Lane, Link, Member, Pool, Task, open_files};
use crate::disk::Access;
use crate::text;

pub(super) const BUSY: &str = "another process holds its lock";
pub const FOREIGN: &str = "ignored: it belongs to another pool";
pub const FORMER: &str = "ignored: it was replaced or removed, and is no longer a member of this pool";
/// How long one poll waits for the directories. Later answers are collected by a later poll.
const POLL_WAITS: Duration = Duration::from_millis(200);
/// A directory that is being deleted or copied is left alone until it has been still for this long.
const SETTLE: Duration = Duration::from_millis(500);

/// How long [`Pool::check_devices`] waits. A disk that has to spin up first may answer later.
const DEVICE_WAITS: Duration = Duration::from_secs(3);

/// A watched path.
pub(super) struct Port {
    path: PathBuf,
    workers: Arc<Workers>,
    link: Option<Arc<Link>>,
    check: Option<Task<()>>,
    probe: Option<Probe>,
    probe_after: Duration,
    /// Why no member is attached here.
    note: Option<String>,
    /// Its member was removed, so the path is of no more interest.
    is_abandoned: bool,
}

impl Port {
    pub fn new(pool: &Pool, path: PathBuf) -> Port {
        let workers = Workers::new(pool.host.has_threads());
        Port {
            path,
            workers,
            link: None,
            check: None,
            probe: None,
            probe_after: Duration::ZERO,
            note: None,
            is_abandoned: false,
        }
    }

    pub fn abandon(&mut self, link: &Link) {
        self.is_abandoned |= self.path == link.path;
    }

    pub fn note(&mut self, why: String) {
        if self.note.as_ref() != Some(&why) {
            log::warn!("{}: {why}", text::path(&self.path));
            self.note = Some(why);
        }
    }
}

impl Pool {
    /// Adds `path` to those that are watched.
    pub fn watch(&self, path: PathBuf) {
        let mut ports = self.ports.lock();
        if ports.iter().all(|port| port.path != path) {
            ports.push(Port::new(self, path));
        }
    }

    /// The member of the roster whose directory is at `path`.
    pub fn member_at(&self, path: &Path) -> Option<Member> {
        let found = Probe::start(&self.host, path).wait_until(Instant::now() + self.options.io_timeout);
        let label = found?.ok()?.label.filter(|label| label.pool == self.id)?;
        self.roster().by_id(label.member).copied()
    }

    /// Watches `path`, where `member` has been found, and waits a moment for it to be attached.
    pub fn attach_now(&self, member: &Member, path: &Path) -> Option<Arc<Link>> {
        self.watch(path.to_owned());
        for _ in 0..10 {
            self.ports
                .lock()
                .iter_mut()
                .filter(|port| port.path == path)
                .for_each(|port| port.probe_after = Duration::ZERO);
            self.poll();
            if let Some(link) = self.seated(member.seat) {
                return Some(link);
            }
        }
        None
    }

    pub fn is_watched(&self, name: &str) -> bool {
        self.ports.lock().iter().any(|port| text::path(&port.path) == name)
    }

    /// The watched paths that hold no member, each with the reason.
    pub fn unused_paths(&self) -> Vec<(PathBuf, String)> {
        let why = |port: &Port| match &port.link {
            Some(link) => link.problem().filter(|_| !link.is_readable()),
            None => port.note.clone(),
        };
        self.ports.lock().iter().filter_map(|port| Some((port.path.clone(), why(port)?))).collect()
    }

    fn attach(&self, port: &mut Port, found: Found, label: Label) -> Arc<Link> {
        let link = Link::new(found, label, self);
        self.health.seen_at(label.member, &link.path);
        self.links.write().insert(label.member, link.clone());
        self.share_descriptors();
        self.health.changed();
        (port.link, port.note) = (Some(link.clone()), None);
        link
    }

    /// The limit can be changed from outside at any time.
    fn share_descriptors(&self) {
        let links = self.links();
        let columns = open_files::columns_allowed(self.host.descriptor_limit(), links.len());
        links.iter().for_each(|link| link.open_files.allow_columns(columns));
    }

    /// Reads a block from each member's disk, which wakes it, and takes those that are dead out of service.
    pub fn check_devices(&self) {
        let deadline = Instant::now() + DEVICE_WAITS;
        let answering = self.links().into_iter().filter(|link| !link.is_slow());
        let tasks: Vec<Task<()>> = answering.map(|link| link.read(Lane::Check, Link::check_device)).collect();
        tasks.iter().for_each(|task| drop(task.wait_until(deadline)));
    }

    pub(super) fn attach_at_new_port(&self, found: Found, label: Label) -> Arc<Link> {
        let mut ports = self.ports.lock();
        // A port whose old link still hangs stays, so that the link is released one day.
        ports.retain(|port| port.path != found.path || port.link.is_some());
        let mut port = Port::new(self, found.path.clone());
        let link = self.attach(&mut port, found, label);
        ports.push(port);
        link
    }

    /// Checks that each member is still at its path, and attaches those that have appeared. Returns soon,
    /// even if some hang.
    pub fn poll(&self) {
        self.share_descriptors();
        // Nobody may be waiting for the I/O that hangs.
        self.links().iter().for_each(|link| link.check_deadline());
        let mut ports = self.ports.lock();
        let deadline = Instant::now() + POLL_WAITS;
        let access = if self.is_read_only() { Access::Read } else { Access::Write };
        for port in ports.iter_mut() {
            match &port.link {
                Some(link) if port.check.is_none() && link.is_readable() => {
                    port.check = Some(link.read(Lane::Check, move |link| link.check(access)));
                }
                None if port.probe.is_none() && self.host.uptime() >= port.probe_after => {
                    port.probe = Some(Probe::start_on(&port.workers, &self.host, &port.path));
                }
                _ => {}
            }
        }
        for port in ports.iter_mut() {
            port.check.take_if(|check| check.wait_until(deadline).is_some());
            self.release_if_gone(port, deadline);
        }
        ports.retain(|port| !port.is_abandoned || port.link.is_some());
        for port in ports.iter_mut() {
            let Some(result) = port.probe.as_ref().and_then(|probe| probe.wait_until(deadline)) else { continue };
            port.probe = None;
            if let Err(why) = result.map_err(|error| error.to_string()).and_then(|found| self.welcome(port, found)) {
                port.note(why);
            }
        }
    }

    /// A deadline cancels nothing, so a link is only let go, and its member free to rejoin, when all its
    /// I/O has returned.
    fn release_if_gone(&self, port: &mut Port, deadline: Instant) {
        let Some(link) = port.link.take_if(|link| !link.is_readable() && link.pending_jobs() == 0) else { return };
        let _ = release(&link).recv_timeout(deadline.saturating_duration_since(Instant::now()));
        self.links.write().retain(|_, other| !Arc::ptr_eq(other, &link));
        (port.note, port.check, port.probe_after) = (link.problem(), None, self.host.uptime() + SETTLE);
    }

    fn welcome(&self, port: &mut Port, found: Found) -> Result<(), String> {
        let label = found.label.ok_or(found.why_no_member())?;
        if label.pool != self.id || !label.is_understood() {
            return Err(FOREIGN.into());
        }
        if self.roster().by_id(label.member).is_none() {
            return Err(FORMER.into());
        }
        if let Some(other) = self.link(label.member) {
            return Err(format!("this member is already attached as {}", other.name()));
        }
        if !found.disk.try_lock(self.options.lock).map_err(|error| error.to_string())? {
            return Err(BUSY.into());
        }
        self.attach(port, found, label);
        Ok(())
    }

    /// Closes and unlocks every member that answers.
    pub fn release(&self) {
        self.ports.lock().clear();
        let links = std::mem::take(&mut *self.links.write());
        let deadline = Instant::now() + 10 * POLL_WAITS;
        let answering: Vec<_> = links.values().filter(|link| link.condition() != Condition::Hung).collect();
        links.values().for_each(|link| link.dismiss("the pool was unmounted"));
        for link in answering {
            while link.pending_jobs() > 0 && Instant::now() < deadline {
                std::thread::sleep(Duration::from_millis(1));
            }
            if link.pending_jobs() == 0 {
                let _ = release(link).recv_timeout(POLL_WAITS);
            }
        }
        // Whoever drops a link last closes its files, and for a hung one that must not be the caller.
        links.into_values().filter(|link| link.pending_jobs() > 0).for_each(std::mem::forget);
    }
}

fn release(link: &Arc<Link>) -> std::sync::mpsc::Receiver<()> {
    let released = link.clone();
    link.workers.submit(Lane::Check, move || {
        released.disk.unlock();
        released.close_files();
    })
}
