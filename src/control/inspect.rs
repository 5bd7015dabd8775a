//! Builds the status report from a pool that this process has open.

use super::advice::{self, Advice};
use super::report::{CompressionReport, ReceiveReport, SnapshotReport, SpareReport, SpareState};
use super::report::{EventReport, IgnoredPath, MemberReport, MemberState, ReadOnlyReason, Report, ScrubResult, State};
use crate::code::kernel::Kernel;
use crate::fs::{CompressionSetting, Fs, FsError};
use crate::maintenance::{Job, Maintenance, Pass, Settings, Spare};
use crate::meta::MetaError;
use crate::pool::{Condition, Event, HealthRecord, Member, MemberHandle, Pool, Problem, Role};
use crate::store::ledger;
use crate::text::{self, Timestamp};

impl Report {
    /// `mountpoint` is `None` for a pool that was opened only to look at it.
    pub fn new(maintenance: &Maintenance, mountpoint: Option<String>) -> Report {
        let fs = maintenance.fs();
        let pool = fs.pool();
        let roster = pool.roster();
        let activities = maintenance.activities();
        let scrub = maintenance.scrub_record();
        let is_rebuilding = activities.iter().any(|activity| activity.job == Job::Rebuild && !activity.is_stuck);
        let health = pool.health().record();
        let members: Vec<MemberReport> =
            roster.voters().map(|member| member_report(fs, member, &health, is_rebuilding)).collect();
        let damage = fs.damage();
        let losses = fs.losses_tolerated();
        let usage = fs.usage().unwrap_or_default();
        let metadata_damaged =
            damage.is_err() || losses.is_err() || scrub.last.is_some_and(|pass| pass.has_lost_metadata);
        let damage = damage.unwrap_or_default();
        let losses_tolerated = losses.unwrap_or(0);
        let state = if metadata_damaged || damage.count > 0 {
            State::Damaged
        } else if losses_tolerated < roster.tolerance()
            || members.iter().any(|member| member.state != MemberState::Online)
            || !(pool.is_read_only() || fs.is_active())
        {
            State::Degraded
        } else {
            State::Healthy
        };
        let ignored_paths = ignored_paths(pool, &members);
        let read_only_reason = why_read_only(fs, mountpoint.is_some());
        let event = |event: &Event| EventReport::new(event, event.member.map(|id| pool.health().name(id)));
        let mut report = Report {
            pool: pool.id().to_string(),
            state,
            meaning: String::new(),
            action: None,
            commands: Vec::new(),
            read_only: read_only_reason.is_some(),
            read_only_reason,
            losses_tolerated,
            losses_configured: roster.tolerance(),
            code: roster.code.clone(),
            kernel: Kernel::current().name().into(),
            used_bytes: usage.used_bytes,
            available_bytes: usage.available_bytes,
            moved_bytes: fs.moved_bytes(),
            ignored_paths,
            members,
            damaged_files: damage.paths.iter().map(|path| text::bytes(path)).collect(),
            damaged_count: damage.count,
            metadata_damaged,
            activities,
            last_scrub: scrub.last.map(scrub_result),
            next_scrub: maintenance.next_scrub().map(Timestamp),
            scrub_paused: scrub.is_paused,
            events: pool.health().events().iter().map(event).collect(),
            features: pool.features().into_iter().map(|feature| feature.name().into()).collect(),
            snapshots: snapshot_report(fs, usage.used_bytes).unwrap_or_default(),
            name: pool.name().text().map(str::to_owned),
            spares: maintenance.spares().into_iter().map(spare_report).collect(),
            compression: compression_report(fs).unwrap_or_default(),
            encryption: pool.cipher().map(|cipher| cipher.algorithm().name().into()),
            mountpoint,
        };
        report.advise();
        report
    }

    /// Lists all the damaged files, where the report only counts some.
    pub fn complete(&mut self, fs: &Fs) {
        let mut paths = Vec::new();
        if self.lacks_damaged_files() && fs.visit_damaged_files(|path| paths.push(text::bytes(&path))).is_ok() {
            self.set_damaged_files(paths);
        }
    }

    /// Makes `meaning`, `action` and `commands` agree with the other fields.
    pub fn advise(&mut self) {
        self.meaning = advice::meaning(self);
        self.action = None;
        self.commands.clear();
        if let Some(Advice { words, commands }) = advice::next_step(self) {
            self.action = Some(words);
            self.commands = commands;
        }
    }
}

fn compression_report(fs: &Fs) -> Result<CompressionReport, MetaError> {
    let setting = CompressionSetting::load(fs.pool(), fs.meta())?.compression.to_string();
    let count = |rows: &_| Ok::<_, MetaError>((ledger::totals(rows)?.live_bytes, ledger::saved_bytes(rows)?));
    let (live_bytes, saved_bytes) = fs.meta().read(count)?;
    Ok(CompressionReport { setting, ratio: 1.0 + saved_bytes as f64 / live_bytes.max(1) as f64, saved_bytes })
}

fn snapshot_report(fs: &Fs, used_bytes: u64) -> Result<SnapshotReport, FsError> {
    let held = fs.snapshots().held_space()?;
    let retention = Settings::load(fs.meta()).unwrap_or_default().retention();
    let receiving = fs.snapshots().unfinished_receive()?.map(|receive| ReceiveReport {
        name: text::bytes(&receive.name),
        is_running: receive.is_running,
        token: receive.token.to_string(),
    });
    Ok(SnapshotReport {
        count: fs.snapshots().list()?.len() as u64,
        held_bytes: held.bytes.min(used_bytes),
        largest: held.largest.iter().map(|name| text::bytes(name)).collect(),
        largest_bytes: held.largest_bytes.min(used_bytes),
        schedule: (!retention.is_off()).then(|| retention.to_string()),
        receiving,
    })
}

fn spare_report(Spare { id, path, verdict }: Spare) -> SpareReport {
    let (state, space, problem) = match verdict {
        None => (SpareState::Unchecked, None, None),
        Some(Ok(space)) => (SpareState::Ready, Some(space), None),
        Some(Err(why)) => (SpareState::Failed, None, Some(why)),
    };
    SpareReport {
        id: id.to_string(),
        path: text::path(&path),
        state,
        problem,
        total_bytes: space.map(|space| space.total_bytes),
        free_bytes: space.map(|space| space.free_bytes),
    }
}

/// `is_rebuilding` says whether a rebuild is making progress anywhere in the pool.
fn member_report(fs: &Fs, member: &Member, health: &HealthRecord, is_rebuilding: bool) -> MemberReport {
    let pool = fs.pool();
    let handle = pool.handle(member.id);
    let roster = pool.roster();
    let predecessors = || roster.predecessors(member.seat);
    let is_being_filled = is_rebuilding && predecessors().next().is_some();
    let state = match handle.as_ref().map(|handle| handle.condition()) {
        _ if pool.is_offline(member.id) => MemberState::Offline,
        None | Some(Condition::Gone) => MemberState::Missing,
        Some(Condition::Faulted | Condition::Hung) => MemberState::Faulted,
        Some(condition) => {
            let is_catching_up = condition != Condition::Online && fs.may_write();
            if is_catching_up || is_being_filled { MemberState::Rebuilding } else { MemberState::Online }
        }
    };
    let readable = handle.as_ref().filter(|handle| handle.is_readable());
    let space = readable.map(|handle| handle.space());
    let path = pool.health().name(member.id);
    let sound_predecessor = predecessors().filter_map(|old| pool.readable_handle(old.seat)).find(|old| old.is_sound());
    let replaces = sound_predecessor.map(|old| old.name());
    let slowness = readable.and_then(|handle| handle.slowness());
    let problem = match &handle {
        _ if state == MemberState::Offline => Some(Problem::Offline),
        Some(handle) => handle.problem().or_else(|| silence(handle)).or(slowness.map(Problem::other)),
        None => why_missing(pool, &path),
    };
    MemberReport {
        id: member.id.to_string(),
        state,
        leaving: member.role == Role::Leaving,
        replaces,
        problem,
        total_bytes: space.map(|space| space.total_bytes),
        free_bytes: space.map(|space| space.free_bytes),
        errors: health.members.get(&member.id).map(|history| history.errors).unwrap_or_default(),
        latency_seconds: readable.and_then(|handle| handle.latency()).map(|latency| latency.as_secs_f64()),
        slow: slowness.is_some(),
        path,
    }
}

/// A disk that is spinning up looks the same as one that hangs, until `io_timeout` has passed.
fn silence(handle: &MemberHandle) -> Option<Problem> {
    let seconds = handle.silent_for().as_secs_f64().round() as u64;
    (seconds >= 3).then(|| Problem::Other(format!("no answer for {seconds}s so far")))
}

/// For a member that is not attached, and was last seen at `last_path`.
fn why_missing(pool: &Pool, last_path: &str) -> Option<Problem> {
    if !pool.is_watched(last_path) {
        return Some(if pool.options().finds_members { Problem::NotFound } else { Problem::NotNamed });
    }
    let (_, problem) = pool.unused_paths().into_iter().find(|(path, _)| text::path(path) == last_path)?;
    Some(problem)
}

fn ignored_paths(pool: &Pool, members: &[MemberReport]) -> Vec<IgnoredPath> {
    let is_any_missing = members.iter().any(|member| member.state == MemberState::Missing);
    let mut ignored = Vec::new();
    for (path, reason) in pool.unused_paths() {
        let path = text::path(&path);
        // A path that holds nothing is of interest only while a member is missing.
        let is_of_interest = is_any_missing || matches!(reason, Problem::Foreign | Problem::Former);
        let is_shown_as_member = members.iter().any(|member| member.path == path && member.problem.is_some());
        if is_of_interest && !matches!(reason, Problem::Spare | Problem::Offline) && !is_shown_as_member {
            ignored.push(IgnoredPath { path, reason });
        }
    }
    ignored
}

/// A pool that is not mounted is always opened read-only. For that, it says why a mount of these members would be.
fn why_read_only(fs: &Fs, is_mounted: bool) -> Option<ReadOnlyReason> {
    let quorum = fs.readable_quorum();
    match fs.check_writable() {
        Ok(()) => None,
        Err(MetaError::ReadOnly) if is_mounted => Some(ReadOnlyReason::Requested),
        Err(MetaError::ReadOnly) if quorum.allows_writes() => None,
        Err(MetaError::ReadOnly) => Some(ReadOnlyReason::Other(MetaError::from(quorum).to_string())),
        Err(error) => Some(ReadOnlyReason::Other(error.to_string())),
    }
}

fn scrub_result(Pass { time, findings, .. }: Pass) -> ScrubResult {
    let crate::store::Findings { bytes_checked, corrupt, repaired, unrepairable } = findings;
    ScrubResult { finished: Timestamp(time), bytes_checked, corrupt, repaired, unrepairable }
}
