//! What the long jobs are doing, for `status` and for the commands that wait.

use std::collections::BTreeMap;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::Maintenance;
use crate::pool::Role;

const PAUSED: &str = "it is paused";

/// The names are part of the JSON.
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
    pub fn name(self) -> String {
        format!("{self:?}").to_lowercase()
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Activity {
    pub job: Job,
    pub done_bytes: u64,
    pub total_bytes: u64,
    pub seconds_left: Option<u64>,
    /// Why it is not going on.
    pub waiting_for: Option<String>,
    /// Whether only the user can get it going again.
    pub is_stuck: bool,
}

impl Activity {
    pub fn is_paused(&self) -> bool {
        self.waiting_for.as_deref() == Some(PAUSED)
    }
}

/// Why a job is not going on.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Wait {
    pub why: String,
    /// Whether only the user can end it.
    pub is_stuck: bool,
}

impl Wait {
    pub fn passing(why: impl ToString) -> Wait {
        Wait { why: why.to_string(), is_stuck: false }
    }

    pub fn stuck(why: &str) -> Wait {
        Wait { why: why.to_owned(), is_stuck: true }
    }
}

#[derive(Default)]
struct Progress {
    done_bytes: u64,
    total_bytes: u64,
    /// When it was first reported, and how far it was then.
    start: Option<(Duration, u64)>,
    /// With the generation of the pool's health for which it holds.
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

#[derive(Default)]
pub(super) struct Board(BTreeMap<Job, Progress>);

impl Maintenance {
    /// Sets how much is left. What has been done stays.
    pub(super) fn expect(&self, job: Job, left_bytes: u64) {
        let mut board = self.board.lock();
        let progress = board.0.entry(job).or_default();
        progress.total_bytes = progress.done_bytes.saturating_add(left_bytes);
        progress.start.get_or_insert((self.fs.pool.host.uptime(), progress.done_bytes));
    }

    pub(super) fn resume_at(&self, job: Job, done_bytes: u64) {
        self.board.lock().0.entry(job).or_default().done_bytes = done_bytes;
    }

    pub(super) fn advance(&self, job: Job, bytes: u64) {
        let mut board = self.board.lock();
        let progress = board.0.entry(job).or_default();
        (progress.done_bytes, progress.wait) = (progress.done_bytes.saturating_add(bytes), None);
    }

    pub(super) fn stall(&self, job: Job, generation: u64, wait: Wait) {
        let mut board = self.board.lock();
        let progress = board.0.entry(job).or_default();
        (progress.wait, progress.start) = (Some((generation, wait)), None);
    }

    /// Returns whether the job was under way.
    pub(super) fn finish(&self, job: Job) -> bool {
        self.board.lock().0.remove(&job).is_some()
    }

    /// The jobs that are not finished, most urgent first.
    pub fn activities(&self) -> Vec<Activity> {
        let (roster, scrub) = (self.fs.pool.roster(), self.scrub_record());
        let mut jobs: Vec<Job> = roster.members.iter().filter_map(|member| job_for(member.role)).collect();
        jobs.extend(self.is_rebalancing().then_some(Job::Rebalance));
        jobs.extend(scrub.running.is_some().then_some(Job::Scrub));
        let obstacle = self.fs.meta.check_committable().err();
        let (board, now, generation) =
            (self.board.lock(), self.fs.pool.host.uptime(), self.fs.pool.health.generation());
        jobs.extend(board.0.keys());
        jobs.sort_unstable();
        jobs.dedup();
        let activity = |job: Job| {
            let idle = Progress::default();
            let progress = board.0.get(&job).unwrap_or(&idle);
            let (done_bytes, total_bytes) = (progress.done_bytes, progress.total_bytes.max(progress.done_bytes));
            let wait = match &obstacle {
                _ if job == Job::Scrub && scrub.is_paused => Some(Wait::stuck(PAUSED)),
                Some(error) if job != Job::Scrub => Some(Wait::passing(error)),
                _ => progress.wait.clone().and_then(|(valid_for, wait)| (valid_for == generation).then_some(wait)),
            };
            let seconds_left = progress.seconds_left(now).filter(|_| wait.is_none());
            let is_stuck = wait.as_ref().is_some_and(|wait| wait.is_stuck);
            Activity { job, done_bytes, total_bytes, seconds_left, waiting_for: wait.map(|wait| wait.why), is_stuck }
        };
        jobs.into_iter().map(activity).collect()
    }
}

pub(super) fn job_for(role: Role) -> Option<Job> {
    match role {
        Role::Active => None,
        Role::Retired { successor: Some(_) } => Some(Job::Rebuild),
        Role::Leaving | Role::Retired { successor: None } => Some(Job::Remove),
    }
}
