//! Attaches members as they appear at the watched paths, and lets go of them.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::Pool;
use super::handle::{Condition, MemberHandle, Task};
use super::health::EventKind;
use super::io::{Priority, columns_allowed};
use super::label::{Feature, Label};
use super::probe::Found;
use super::problem::Problem;
use super::roster::{Member, MemberId};
use super::watched_paths::{Members, POLL_WAITS};
use crate::disk::Access;

/// How long [`Pool::check_devices`] waits. A disk that has to spin up first may answer later.
const DEVICE_WAITS: Duration = Duration::from_secs(3);
/// How often [`Pool::attach_now`] polls.
const POLLS_TO_ATTACH: usize = 10;

impl Pool {
    /// Adds `path` to those that are watched.
    pub fn watch(&self, path: PathBuf) {
        self.watched.add(path);
    }

    /// Stops watching `path`, where no member is attached.
    pub fn unwatch(&self, path: &Path) {
        self.watched.remove_unused(path);
    }

    /// Watches `path`, where a member has been seen, even if an offline one was there before.
    pub fn look_again(&self, path: &Path) {
        self.watch(path.to_owned());
        self.watched.probe_at_next_poll(path);
    }

    /// Stops using the member, and leaves its path alone. The polls close its descriptors once its I/O has returned.
    pub fn take_offline(&self, id: MemberId) {
        self.offline.lock().insert(id);
        self.health().members_changed();
        // A poll that is under way may be attaching it.
        self.watched.await_poll();
        if let Some(handle) = self.handle(id) {
            handle.dismiss(Problem::Offline);
        }
    }

    /// It is attached when it is found. False if it was not offline.
    pub fn take_online(&self, id: MemberId) -> bool {
        let was_offline = self.offline.lock().remove(&id);
        if was_offline {
            self.health().members_changed();
        }
        was_offline
    }

    pub fn is_offline(&self, id: MemberId) -> bool {
        self.offline.lock().contains(&id)
    }

    pub fn offline_members(&self) -> Vec<MemberId> {
        self.offline.lock().iter().copied().collect()
    }

    /// `name` is a path as `text::path` shows it.
    pub fn is_watched(&self, name: &str) -> bool {
        self.watched.contains(name)
    }

    /// The watched paths that hold no member, each with the reason.
    pub fn unused_paths(&self) -> Vec<(PathBuf, Problem)> {
        self.watched.unused()
    }

    /// Checks that each member is still at its path, and attaches those that have appeared. Returns soon,
    /// even if some hang.
    pub fn poll(&self) {
        self.share_descriptors();
        // A caller that waits for a task notices when it hangs. This is for the tasks that nobody waits for.
        self.readable_handles().iter().for_each(|handle| handle.check_deadline());
        self.name_slow_members();
        self.watched.poll(self);
    }

    fn name_slow_members(&self) {
        let handles = self.readable_handles();
        for handle in &handles {
            if let Some(slowness) = handle.compare_with(&handles) {
                self.health().event(
                    EventKind::MemberSlow,
                    Some(handle.id()),
                    format!("{} is {slowness}", handle.name()),
                );
            }
        }
    }

    /// Watches `path`, where `member` has been found, and waits a moment for it to be attached.
    pub fn attach_now(&self, member: &Member, path: &Path) -> Option<Arc<MemberHandle>> {
        self.take_online(member.id);
        for _ in 0..POLLS_TO_ATTACH {
            self.look_again(path);
            self.poll();
            if let Some(handle) = self.readable_handle(member.seat) {
                return Some(handle);
            }
        }
        None
    }

    /// Reads a block from each member's disk, which wakes it, and takes those that are dead out of service.
    pub fn check_devices(&self) {
        let deadline = Instant::now() + DEVICE_WAITS;
        let answering = self.readable_handles().into_iter().filter(|handle| !handle.is_stuck());
        let tasks: Vec<Task<()>> =
            answering.map(|handle| handle.submit_read(Priority::Check, MemberHandle::check_device)).collect();
        tasks.iter().for_each(|task| drop(task.wait_until(deadline)));
    }

    /// Attaches a directory that is locked already, and watches its path from now on.
    pub(super) fn attach_at_new_path(&self, found: Found, label: Label) -> Arc<MemberHandle> {
        self.watched.add_attached(found.path.clone(), || self.attach(found, label))
    }

    fn attach(&self, found: Found, label: Label) -> Arc<MemberHandle> {
        let handle = MemberHandle::new(self.host.clone(), found, label, &self.shared, &self.options);
        self.health().seen_at(label.member, &handle.path);
        self.handles.write().insert(label.member, handle.clone());
        self.share_descriptors();
        self.health().members_changed();
        handle
    }

    /// Divides the limit on descriptors among the members. It is read afresh, since `prlimit` can change it at any
    /// time.
    fn share_descriptors(&self) {
        let handles = self.readable_handles();
        let columns = columns_allowed(self.host.descriptor_limit(), handles.len());
        handles.iter().for_each(|handle| handle.open_files.allow_columns(columns));
    }

    /// Closes and unlocks every member that answers.
    pub fn release(&self) {
        self.watched.clear();
        let handles = std::mem::take(&mut *self.handles.write());
        let deadline = Instant::now() + 10 * POLL_WAITS;
        let answering: Vec<_> = handles.values().filter(|handle| handle.condition() != Condition::Hung).collect();
        handles.values().for_each(|handle| handle.dismiss(Problem::other("the pool was unmounted")));
        for handle in answering {
            while handle.pending_tasks() > 0 && Instant::now() < deadline {
                std::thread::sleep(Duration::from_millis(1));
            }
            if handle.pending_tasks() == 0 {
                let _ = handle.submit_release().recv_timeout(POLL_WAITS);
            }
        }
        // Whoever drops a handle last closes its files, which blocks if the member hangs. So those handles are leaked.
        handles.into_values().filter(|handle| handle.pending_tasks() > 0).for_each(std::mem::forget);
    }
}

impl Members for Pool {
    fn access(&self) -> Access {
        if self.is_read_only() { Access::Read } else { Access::Write }
    }

    fn admit(&self, found: Found) -> Result<Arc<MemberHandle>, Problem> {
        found.check_trusted(&self.options)?;
        let label = found.label.ok_or(found.why_no_member())?;
        // Its bit would spread to the other members, and lock everybody out.
        let needs_absent_key = label.has(Feature::Encryption) && self.cipher().is_none();
        if label.pool != self.id || !label.is_understood() || needs_absent_key {
            return Err(Problem::Foreign);
        }
        if self.roster().by_id(label.member).is_none() {
            return Err(Problem::Former);
        }
        if self.is_offline(label.member) {
            return Err(Problem::Offline);
        }
        if let Some(other) = self.handle(label.member) {
            return Err(Problem::Other(format!("this member is already attached as {}", other.name())));
        }
        if !found.disk.try_lock(self.options.lock).map_err(Problem::other)? {
            return Err(Problem::Busy);
        }
        Ok(self.attach(found, label))
    }

    fn is_offline(&self, id: MemberId) -> bool {
        Pool::is_offline(self, id)
    }

    fn detach(&self, handle: &Arc<MemberHandle>) {
        self.handles.write().retain(|_, other| !Arc::ptr_eq(other, handle));
    }
}
