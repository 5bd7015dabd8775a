//! The status report. Its field names are those of `status --json`, and so never change.

use serde::{Deserialize, Serialize};

use crate::code::kernel::Kernel;
use crate::fs::{Fs, FsError};
use crate::maintenance::{Activity, Job, Maintenance, Pass};
use crate::pool::{Condition, Errors, Event, EventKind, FOREIGN, FORMER, Link, Member, Role, Seat};
use crate::text::{self, Timestamp};

pub(super) const NOT_NAMED: &str = "its last path was not among those given";

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum State {
    Healthy,
    Degraded,
    Damaged,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum MemberState {
    Online,
    Missing,
    Faulted,
    Rebuilding,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct MemberReport {
    pub id: String,
    /// Where it is, or was last seen.
    pub path: String,
    pub state: MemberState,
    pub leaving: bool,
    /// The path of the member that it is taking over from, as long as the pool could go back to that.
    #[serde(default)]
    pub replaces: Option<String>,
    pub problem: Option<String>,
    pub total_bytes: Option<u64>,
    pub free_bytes: Option<u64>,
    pub errors: Errors,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct EventReport {
    pub time: Timestamp,
    pub event: EventKind,
    pub member: Option<String>,
    pub path: Option<String>,
    pub message: String,
}

impl EventReport {
    pub fn new(event: &Event, path: Option<String>) -> EventReport {
        let (time, member) = (Timestamp(event.time), event.member.map(|id| id.to_string()));
        EventReport { time, event: event.kind, member, path, message: event.message.replace(char::is_control, " ") }
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct ScrubResult {
    pub finished: Timestamp,
    pub bytes_checked: u64,
    /// Cells and metadata blocks.
    pub corrupt: u64,
    pub repaired: u64,
    /// Stripes.
    pub unrepairable: u64,
}

impl From<Pass> for ScrubResult {
    fn from(Pass { time, findings, .. }: Pass) -> ScrubResult {
        let crate::store::Findings { bytes_checked, corrupt, repaired, unrepairable } = findings;
        ScrubResult { finished: Timestamp(time), bytes_checked, corrupt, repaired, unrepairable }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct IgnoredPath {
    pub path: String,
    pub reason: String,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Report {
    pub pool: String,
    pub mountpoint: Option<String>,
    pub state: State,
    pub meaning: String,
    /// What to do next, in words, and then as commands.
    pub action: Option<String>,
    pub commands: Vec<String>,
    pub read_only: bool,
    pub read_only_reason: Option<String>,
    pub losses_tolerated: usize,
    pub losses_configured: usize,
    pub code: String,
    pub kernel: String,
    pub used_bytes: u64,
    pub available_bytes: u64,
    /// What the mover has rewritten since the mount.
    pub moved_bytes: u64,
    pub members: Vec<MemberReport>,
    pub ignored_paths: Vec<IgnoredPath>,
    /// A daemon sends only some if there are very many. [`super::Client::complete`] fetches the rest.
    pub damaged_files: Vec<String>,
    #[serde(default)]
    pub damaged_count: u64,
    pub metadata_damaged: bool,
    pub activities: Vec<Activity>,
    pub last_scrub: Option<ScrubResult>,
    pub next_scrub: Option<Timestamp>,
    pub scrub_paused: bool,
    pub events: Vec<EventReport>,
}

/// The data, the metadata's copies and the log's must each survive.
fn losses_tolerated(fs: &Fs) -> Result<usize, FsError> {
    let summary = fs.meta.summary();
    let is_sound = |seat: &&Seat| fs.pool.seated(**seat).is_some_and(|link| link.condition() != Condition::Faulted);
    let spare = |seats: &[Seat]| {
        if seats.is_empty() { usize::MAX } else { seats.iter().filter(is_sound).count().saturating_sub(1) }
    };
    let limits =
        [fs.store.margin()?, spare(&summary.copies), spare(&summary.log_holders), fs.pool.roster().tolerance()];
    Ok(limits.into_iter().min().unwrap_or(0))
}

/// A disk that is spinning up looks the same as one that hangs, until `io_timeout` has passed.
fn silence(link: &Link) -> Option<String> {
    let seconds = link.silent_for().as_secs_f64().round() as u64;
    (seconds >= 3).then(|| format!("no answer for {seconds}s so far"))
}

fn member_report(fs: &Fs, member: &Member, is_rebuilding: bool) -> MemberReport {
    let (link, roster) = (fs.pool.link(member.id), fs.pool.roster());
    let predecessors = || roster.members.iter().filter(|other| roster.successor(other.seat) == Some(member.seat));
    let is_successor = predecessors().next().is_some();
    let state = match link.as_ref().map(|link| link.condition()) {
        None | Some(Condition::Gone) => MemberState::Missing,
        Some(Condition::Faulted | Condition::Hung) => MemberState::Faulted,
        Some(Condition::Attached | Condition::Joining) if fs.meta.may_write() => MemberState::Rebuilding,
        _ if is_successor && is_rebuilding => MemberState::Rebuilding,
        _ => MemberState::Online,
    };
    let space = link.as_ref().filter(|link| link.is_readable()).map(|link| link.space());
    let path = fs.pool.health.name(member.id);
    let at_path =
        || fs.pool.unused_paths().into_iter().find(|unused| text::path(&unused.0) == path).map(|unused| unused.1);
    MemberReport {
        id: member.id.to_string(),
        state,
        leaving: member.role == Role::Leaving,
        replaces: predecessors()
            .find_map(|old| fs.pool.seated(old.seat).filter(|old| old.is_sound()))
            .map(|old| old.name()),
        problem: link.map_or_else(
            || if fs.pool.is_watched(&path) { at_path() } else { Some(NOT_NAMED.into()) },
            |link| link.problem().or_else(|| silence(&link)),
        ),
        total_bytes: space.map(|space| space.total_bytes),
        free_bytes: space.map(|space| space.free_bytes),
        errors: fs.pool.health.record().members.get(&member.id).map(|history| history.errors).unwrap_or_default(),
        path,
    }
}

impl Report {
    pub fn lacks_damaged_files(&self) -> bool {
        self.damaged_count > self.damaged_files.len() as u64
    }

    pub(super) fn set_damaged_files(&mut self, mut paths: Vec<String>) {
        paths.sort_unstable();
        self.damaged_count = paths.len() as u64;
        self.damaged_files = paths;
    }

    /// Lists all the damaged files, for a pool that this process has opened.
    pub fn complete(&mut self, fs: &Fs) {
        let mut paths = Vec::new();
        if self.lacks_damaged_files() && fs.visit_damaged_files(|path| paths.push(text::bytes(&path))).is_ok() {
            self.set_damaged_files(paths);
        }
    }

    /// `mountpoint` is `None` for a pool that was opened only to look at it.
    pub fn new(maintenance: &Maintenance, mountpoint: Option<String>) -> Report {
        let (fs, pool) = (&maintenance.fs, &maintenance.fs.pool);
        let (roster, activities, scrub) = (pool.roster(), maintenance.activities(), maintenance.scrub_record());
        let is_rebuilding = activities.iter().any(|activity| activity.job == Job::Rebuild && !activity.is_stuck);
        let members: Vec<MemberReport> =
            roster.voters().map(|member| member_report(fs, member, is_rebuilding)).collect();
        let (damage, losses, usage) = (fs.damage(), losses_tolerated(fs), fs.usage().unwrap_or_default());
        let metadata_damaged =
            damage.is_err() || losses.is_err() || scrub.last.is_some_and(|pass| pass.has_lost_metadata);
        let (damage, losses_tolerated) = (damage.unwrap_or_default(), losses.unwrap_or(0));
        let state = if metadata_damaged || damage.count > 0 {
            State::Damaged
        } else if losses_tolerated < roster.tolerance()
            || members.iter().any(|member| member.state != MemberState::Online)
            || !(pool.is_read_only() || fs.meta.is_active())
        {
            State::Degraded
        } else {
            State::Healthy
        };
        let ignored =
            pool.unused_paths().into_iter().map(|(path, reason)| IgnoredPath { path: text::path(&path), reason });
        // A path that holds nothing is of interest only while a member is missing.
        let is_whole = members.iter().all(|member| member.state != MemberState::Missing);
        let ignored = ignored.filter(|ignored| !is_whole || [FOREIGN, FORMER].contains(&&*ignored.reason));
        let read_only_reason = super::advice::why_read_only(fs, mountpoint.is_some());
        let event = |event: &Event| EventReport::new(event, event.member.map(|id| pool.health.name(id)));
        let mut report = Report {
            pool: pool.id.to_string(),
            state,
            meaning: String::new(),
            action: None,
            commands: Vec::new(),
            read_only: read_only_reason.is_some(),
            read_only_reason,
            losses_tolerated,
            losses_configured: roster.tolerance(),
            code: roster.code.clone(),
            kernel: Kernel::current().name(),
            used_bytes: usage.used_bytes,
            available_bytes: usage.available_bytes,
            moved_bytes: fs.moved_bytes.load(std::sync::atomic::Ordering::Relaxed),
            ignored_paths: ignored
                .filter(|ignored| members.iter().all(|member| member.path != ignored.path || member.problem.is_none()))
                .collect(),
            members,
            damaged_files: damage.paths.iter().map(|path| text::bytes(path)).collect(),
            damaged_count: damage.count,
            metadata_damaged,
            activities,
            last_scrub: scrub.last.map(ScrubResult::from),
            next_scrub: maintenance.next_scrub().map(Timestamp),
            scrub_paused: scrub.is_paused,
            events: pool.health.record().events.iter().map(event).collect(),
            mountpoint,
        };
        report.advise();
        report
    }
}
