//! The paths that the user named, as members leave them and come back.
//!
//! A path without a member is *probed* at each poll, until one is found there. A path with a member is *checked*, until
//! that hangs or has gone. Both run on other threads, so a poll only starts them and collects what has finished. Even
//! a probe could get in the way of `umount`, so the path of an offline member is left alone.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use log::Level;
use parking_lot::Mutex;

use super::handle::{MemberHandle, Task};
use super::io::{Priority, Workers};
use super::label::Label;
use super::probe::{Found, Probe};
use super::problem::Problem;
use super::roster::MemberId;
use crate::disk::{Access, Host};
use crate::text;

/// How long one poll waits for the directories. Later answers are collected by a later poll.
pub(super) const POLL_WAITS: Duration = Duration::from_millis(200);
/// A path that has just lost its member may be in the middle of being deleted or copied. It is not probed for this
/// long.
const SETTLE: Duration = Duration::from_millis(500);

/// What a poll needs of the pool. These are called with the paths locked.
pub(super) trait Members {
    /// What the members' filesystems must allow.
    fn access(&self) -> Access;
    /// Attaches the directory if it is a member, or says why not.
    fn admit(&self, found: Found) -> Result<Arc<MemberHandle>, Problem>;
    fn is_offline(&self, id: MemberId) -> bool;
    /// Forgets a handle that has no I/O left.
    fn detach(&self, handle: &Arc<MemberHandle>);
}

struct WatchedPath {
    path: PathBuf,
    /// They run the probes. An attached member has workers of its own.
    workers: Arc<Workers>,
    handle: Option<Arc<MemberHandle>>,
    /// The check that is under way. Only with a handle.
    check: Option<Task<()>>,
    /// The probe that is under way. Only without a handle.
    probe: Option<Probe>,
    /// The uptime before which no probe starts.
    probe_after: Duration,
    /// The member that was last seen here.
    last_member: Option<MemberId>,
    /// The spare that the last probe found.
    spare: Option<Label>,
    /// Why no member is attached here.
    problem: Option<Problem>,
    /// Its member was removed, so the path is forgotten as soon as its handle has been released.
    is_abandoned: bool,
}

impl WatchedPath {
    fn new(host: &dyn Host, path: PathBuf) -> WatchedPath {
        WatchedPath {
            path,
            workers: Workers::new(host.has_threads()),
            handle: None,
            check: None,
            probe: None,
            probe_after: Duration::ZERO,
            last_member: None,
            spare: None,
            problem: None,
            is_abandoned: false,
        }
    }

    /// Logs the problem too, unless it is the same as before.
    fn set_problem(&mut self, problem: Problem) {
        if self.problem.as_ref() != Some(&problem) {
            let level = if matches!(problem, Problem::Spare | Problem::Offline) { Level::Debug } else { Level::Warn };
            log::log!(level, "{}: {problem}", text::path(&self.path));
            self.problem = Some(problem);
        }
    }

    fn why_unused(&self) -> Option<Problem> {
        match &self.handle {
            Some(handle) => handle.problem().filter(|_| !handle.is_readable()),
            None => self.problem.clone(),
        }
    }

    fn start_check_or_probe(&mut self, host: &Arc<dyn Host>, members: &impl Members) {
        let access = members.access();
        let is_left_alone = || self.last_member.is_some_and(|id| members.is_offline(id));
        if let Some(handle) = &self.handle {
            if self.check.is_none() && handle.is_readable() {
                self.check = Some(handle.submit_read(Priority::Check, move |handle| handle.check(access)));
            }
        } else if self.probe.is_none() && host.uptime() >= self.probe_after && !is_left_alone() {
            self.probe = Some(Probe::start_on(&self.workers, host, &self.path));
        }
    }

    fn collect_check(&mut self, deadline: Instant) {
        if let Some(check) = &self.check
            && check.wait_until(deadline).is_some()
        {
            self.check = None;
        }
    }

    /// A timeout cancels no I/O, and a late write could undo what the member is given when it rejoins. So a handle is
    /// let go, and its member free to rejoin, only when all its I/O has returned.
    fn release_if_gone(&mut self, host: &dyn Host, members: &impl Members, deadline: Instant) {
        let Some(handle) = self.handle.take_if(|handle| !handle.is_readable() && handle.pending_tasks() == 0) else {
            return;
        };
        let _ = handle.submit_release().recv_timeout(deadline.saturating_duration_since(Instant::now()));
        members.detach(&handle);
        self.problem = handle.problem();
        self.last_member = Some(handle.id());
        self.probe_after = host.uptime() + SETTLE;
        self.check = None;
    }

    fn collect_probe(&mut self, members: &impl Members, deadline: Instant) {
        let Some(probe) = &self.probe else { return };
        debug_assert!(self.handle.is_none() && self.check.is_none());
        let Some(result) = probe.wait_until(deadline) else { return };
        self.probe = None;
        self.spare = result.as_ref().ok().and_then(|found| found.spare.filter(|_| found.label.is_none()));
        let admitted = match result {
            Ok(found) => {
                self.last_member = found.label.map(|label| label.member).or(self.last_member);
                members.admit(found)
            }
            Err(error) => Err(Problem::other(error)),
        };
        match admitted {
            Ok(handle) => {
                self.handle = Some(handle);
                self.problem = None;
            }
            Err(problem) => self.set_problem(problem),
        }
    }
}

pub(super) struct WatchedPaths {
    host: Arc<dyn Host>,
    /// It is held for a whole poll, and so comes before every other lock of the pool.
    paths: Mutex<Vec<WatchedPath>>,
}

impl WatchedPaths {
    pub fn new(host: Arc<dyn Host>) -> WatchedPaths {
        WatchedPaths { host, paths: Mutex::default() }
    }

    /// Does nothing if `path` is watched already.
    pub fn add(&self, path: PathBuf) {
        let mut paths = self.paths.lock();
        if paths.iter().all(|watched| watched.path != path) {
            paths.push(WatchedPath::new(&*self.host, path));
        }
    }

    /// Adds a path that has been probed, and holds no member.
    pub fn add_unused(&self, path: PathBuf, why: Problem) {
        let mut watched = WatchedPath::new(&*self.host, path);
        watched.set_problem(why);
        self.paths.lock().push(watched);
    }

    /// Adds a path with the member that `attach` gives. No poll runs meanwhile.
    pub fn add_attached(&self, path: PathBuf, attach: impl FnOnce() -> Arc<MemberHandle>) -> Arc<MemberHandle> {
        let mut paths = self.paths.lock();
        // An older entry for this path stays if its handle still hangs, so that the handle is released one day.
        paths.retain(|watched| watched.path != path || watched.handle.is_some());
        let mut watched = WatchedPath::new(&*self.host, path);
        let handle = attach();
        watched.handle = Some(handle.clone());
        paths.push(watched);
        handle
    }

    /// Stops watching `path`, once its handle has been released.
    pub fn abandon(&self, path: &Path) {
        for watched in self.paths.lock().iter_mut().filter(|watched| watched.path == path) {
            watched.is_abandoned = true;
        }
    }

    pub fn probe_at_next_poll(&self, path: &Path) {
        for watched in self.paths.lock().iter_mut().filter(|watched| watched.path == path) {
            watched.probe_after = Duration::ZERO;
            watched.last_member = None;
        }
    }

    pub fn remove_unused(&self, path: &Path) {
        self.paths.lock().retain(|watched| watched.path != path || watched.handle.is_some());
    }

    /// Returns when the poll that is under way has ended.
    pub fn await_poll(&self) {
        drop(self.paths.lock());
    }

    pub fn clear(&self) {
        self.paths.lock().clear();
    }

    pub fn contains(&self, name: &str) -> bool {
        self.paths.lock().iter().any(|watched| text::path(&watched.path) == name)
    }

    pub fn unused(&self) -> Vec<(PathBuf, Problem)> {
        self.paths.lock().iter().filter_map(|watched| Some((watched.path.clone(), watched.why_unused()?))).collect()
    }

    /// Only those whose problem is nothing else.
    pub fn spares(&self) -> Vec<(PathBuf, Label)> {
        let paths = self.paths.lock();
        let of_spares = paths.iter().filter(|watched| watched.problem == Some(Problem::Spare));
        of_spares.filter_map(|watched| Some((watched.path.clone(), watched.spare?))).collect()
    }

    /// Members that have gone are released before any is admitted, since one may have moved to another watched path.
    pub fn poll(&self, members: &impl Members) {
        let mut paths = self.paths.lock();
        let deadline = Instant::now() + POLL_WAITS;
        for watched in paths.iter_mut() {
            watched.start_check_or_probe(&self.host, members);
        }
        for watched in paths.iter_mut() {
            watched.collect_check(deadline);
            watched.release_if_gone(&*self.host, members, deadline);
        }
        paths.retain(|watched| !watched.is_abandoned || watched.handle.is_some());
        for watched in paths.iter_mut() {
            watched.collect_probe(members, deadline);
        }
    }
}
