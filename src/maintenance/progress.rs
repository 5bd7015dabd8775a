//! What the long jobs are doing, for `status` and for the commands that wait.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use crate::fs::FsError;
use crate::pool::{Member, Pool, Role, Roster};
use crate::store::StoreError;

/// The jobs that users are told of, the most urgent first. The names are part of the JSON.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Job {
    Rebuild,
    Remove,
    /// Data that was written with a stand-in gets the configured code.
    Restore,
    Rebalance,
    Scrub,
}

impl Job {
    /// The one that a member with this role is waiting for.
    pub(super) fn for_role(role: Role) -> Option<Job> {
        match role {
            Role::Regular => None,
            Role::Retired { successor: Some(_) } => Some(Job::Rebuild),
            Role::Leaving | Role::Retired { successor: None } => Some(Job::Remove),
        }
    }

    /// Those that the retired and leaving members are waiting for.
    pub(super) fn for_roster(roster: &Roster) -> BTreeSet<Job> {
        roster.members.iter().filter_map(|member| Job::for_role(member.role)).collect()
    }

    /// As in the JSON and the metrics.
    pub fn name(self) -> &'static str {
        match self {
            Job::Rebuild => "rebuild",
            Job::Remove => "remove",
            Job::Restore => "restore",
            Job::Rebalance => "rebalance",
            Job::Scrub => "scrub",
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Activity {
    pub job: Job,
    pub done_bytes: u64,
    pub total_bytes: u64,
    pub seconds_left: Option<u64>,
    pub waiting_for: Option<WaitReason>,
    /// Whether only the user can get it going again.
    pub is_stuck: bool,
}

impl Activity {
    pub fn waits_for_room(&self) -> bool {
        self.waiting_for == Some(WaitReason::NoRoom)
    }

    pub fn is_paused(&self) -> bool {
        self.waiting_for == Some(WaitReason::Paused)
    }
}

/// Why a job is not going on. In JSON it is its text, and is known again by that.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(from = "String", into = "String")]
pub enum WaitReason {
    Paused,
    NoRoom,
    Other(String),
}

impl fmt::Display for WaitReason {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            WaitReason::Paused => "it is paused",
            WaitReason::NoRoom => "the pool is full",
            WaitReason::Other(text) => text,
        })
    }
}

impl From<WaitReason> for String {
    fn from(reason: WaitReason) -> String {
        reason.to_string()
    }
}

impl From<String> for WaitReason {
    fn from(text: String) -> WaitReason {
        let known = [WaitReason::Paused, WaitReason::NoRoom].into_iter().find(|reason| reason.to_string() == text);
        known.unwrap_or(WaitReason::Other(text))
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Wait {
    reason: WaitReason,
    /// Whether only the user can end it.
    is_stuck: bool,
}

impl Wait {
    /// One that can end by itself.
    pub fn passing(why: impl ToString) -> Wait {
        Wait { reason: WaitReason::Other(why.to_string()), is_stuck: false }
    }

    fn stuck(why: impl ToString) -> Wait {
        Wait { is_stuck: true, ..Wait::passing(why) }
    }

    /// For a step that has failed, and will be tried again.
    pub fn after(error: &FsError) -> Wait {
        if *error == FsError::FULL {
            Wait { reason: WaitReason::NoRoom, is_stuck: false }
        } else {
            Wait::passing(error)
        }
    }

    pub fn paused() -> Wait {
        Wait { reason: WaitReason::Paused, is_stuck: true }
    }

    pub fn not_online(pool: &Pool, member: &Member) -> Wait {
        Wait::passing(format!("{} is not online", pool.health().name(member.id)))
    }

    pub fn too_few_online(roster: &Roster) -> Wait {
        Wait::passing(format!("too few members are online for {}", roster.code))
    }

    pub fn too_many_missing() -> Wait {
        Wait::stuck(StoreError::OutOfReach)
    }

    pub fn unreadable() -> Wait {
        Wait::stuck(
            "some files cannot be read. Bring back any old disk that still works, or else delete or restore the \
             files that `xcodefs status` names",
        )
    }
}

#[derive(Default)]
struct Progress {
    done_bytes: u64,
    total_bytes: u64,
    /// When it was first reported, and how far it was then.
    start: Option<(Duration, u64)>,
    /// With the members' version for which it holds.
    wait: Option<(u64, Wait)>,
}

impl Progress {
    /// At the speed so far.
    fn seconds_left(&self, now: Duration) -> Option<u64> {
        let (started_at, done_then) = self.start.filter(|&(_, done_then)| self.done_bytes > done_then)?;
        let seconds_per_byte = now.saturating_sub(started_at).as_secs_f64() / (self.done_bytes - done_then) as f64;
        Some((seconds_per_byte * self.total_bytes.saturating_sub(self.done_bytes) as f64).ceil() as u64)
    }
}

pub struct JobProgress {
    pool: Arc<Pool>,
    /// A job is here from its first report until it has finished. No other lock is taken under this one.
    jobs: Mutex<BTreeMap<Job, Progress>>,
}

impl JobProgress {
    pub fn new(pool: &Arc<Pool>) -> JobProgress {
        JobProgress { pool: pool.clone(), jobs: Mutex::default() }
    }

    fn update(&self, job: Job, change: impl FnOnce(&mut Progress)) {
        change(self.jobs.lock().entry(job).or_default());
    }

    /// Sets how much is left. What has been done stays.
    pub fn expect(&self, job: Job, left_bytes: u64) {
        let now = self.pool.uptime();
        self.update(job, |progress| {
            progress.total_bytes = progress.done_bytes.saturating_add(left_bytes);
            progress.start.get_or_insert((now, progress.done_bytes));
        });
    }

    pub fn resume_at(&self, job: Job, done_bytes: u64) {
        self.update(job, |progress| progress.done_bytes = done_bytes);
    }

    /// This also ends a wait.
    pub fn advance(&self, job: Job, bytes: u64) {
        self.update(job, |progress| {
            progress.done_bytes = progress.done_bytes.saturating_add(bytes);
            progress.wait = None;
        });
    }

    /// The wait is shown until the members change, so that nobody is told of a cause that has just been mended.
    pub fn stall(&self, job: Job, members_version: u64, wait: Wait) {
        self.update(job, |progress| {
            progress.wait = Some((members_version, wait));
            progress.start = None;
        });
    }

    pub fn finish(&self, job: Job) {
        self.jobs.lock().remove(&job);
    }

    /// The jobs that have reported, and those that are `due`. `held_up` gives any wait that the job cannot know of.
    pub fn activities(&self, mut due: BTreeSet<Job>, held_up: impl Fn(Job) -> Option<Wait>) -> Vec<Activity> {
        let jobs = self.jobs.lock();
        let now = self.pool.uptime();
        let members_version = self.pool.health().members_version();
        due.extend(jobs.keys());
        let not_begun = Progress::default();
        let activity = |job: Job| {
            let progress = jobs.get(&job).unwrap_or(&not_begun);
            let own_wait = progress.wait.clone().filter(|(version, _)| *version == members_version);
            let wait = held_up(job).or(own_wait.map(|(_, wait)| wait));
            Activity {
                job,
                done_bytes: progress.done_bytes,
                total_bytes: progress.total_bytes.max(progress.done_bytes),
                seconds_left: progress.seconds_left(now).filter(|_| wait.is_none()),
                is_stuck: wait.as_ref().is_some_and(|wait| wait.is_stuck),
                waiting_for: wait.map(|wait| wait.reason),
            }
        };
        due.into_iter().map(activity).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A daemon of an earlier release sends these very words.
    #[test]
    fn a_reason_is_known_again_from_its_text() {
        assert_eq!(WaitReason::from("it is paused".to_owned()), WaitReason::Paused);
        assert_eq!(WaitReason::from("the pool is full".to_owned()), WaitReason::NoRoom);
        assert_eq!(WaitReason::from("other".to_owned()), WaitReason::Other("other".into()));
    }
}
