//! How a report looks on a terminal.

use std::time::Duration;

use console::style;

use super::format::{json_name, table};
use crate::control::{
    CompressionReport, MemberReport, MemberState, Report, SnapshotReport, SpareReport, SpareState, State,
};
use crate::maintenance::Activity;
use crate::text;

const MAX_FILES_SHOWN: usize = 50;
const EVENTS_SHOWN: usize = 5;

pub(super) fn coloured(state: State) -> String {
    let text = style(json_name(state)).bold();
    match state {
        State::Healthy => text.green(),
        State::Degraded => text.yellow(),
        State::Damaged => text.red(),
    }
    .to_string()
}

fn field(label: &str, value: impl std::fmt::Display) -> String {
    format!("{:>9} {value}", style(if label.is_empty() { String::new() } else { format!("{label}:") }).bold())
}

fn progress(activity: &Activity) -> String {
    let done = text::size(activity.done_bytes);
    let total = text::size(activity.total_bytes);
    let percent = (100 * u128::from(activity.done_bytes)).checked_div(activity.total_bytes.into());
    let so_far = percent.map_or_else(|| "starting".into(), |percent| format!("{percent}%, {done} of {total}"));
    match (&activity.waiting_for, activity.seconds_left) {
        (Some(why), _) if percent.is_none() => format!("waiting: {why}"),
        (Some(why), _) => format!("{so_far}; waiting: {why}"),
        (None, Some(seconds)) => format!("{so_far}, {} left", humantime::format_duration(Duration::from_secs(seconds))),
        (None, None) => so_far,
    }
}

fn scrub_line(report: &Report) -> String {
    let last = match &report.last_scrub {
        None => "none finished yet".into(),
        Some(last) => {
            let time = last.finished;
            let checked = text::size(last.bytes_checked);
            format!("last {time} ({checked} checked, {} repaired, {} unrepairable)", last.repaired, last.unrepairable)
        }
    };
    if report.scrub_paused {
        return format!("{last}; paused");
    }
    match report.next_scrub {
        Some(next) => format!("{last}; next {next}"),
        None => format!("{last}; none scheduled"),
    }
}

fn snapshot_lines(snapshots: &SnapshotReport) -> Vec<String> {
    let mut lines = Vec::new();
    if snapshots.count > 0 || snapshots.held_bytes > 0 || snapshots.schedule.is_some() {
        let schedule = snapshots.schedule.as_ref().map_or(String::new(), |schedule| format!("; taking {schedule}"));
        let count = text::count(snapshots.count, "snapshot");
        lines.push(field("history", format!("{count}, holding up to {}{schedule}", text::size(snapshots.held_bytes))));
    }
    lines.extend(snapshots.receiving.iter().map(|receive| match receive.is_running {
        true => field("running", format!("receive: {}; the pool takes no changes meanwhile", receive.name)),
        false => field(
            "receive",
            format!(
                "{} is unfinished, and no snapshot is taken meanwhile: `send --resume {}` goes on",
                receive.name, receive.token
            ),
        ),
    }));
    lines
}

pub(super) fn size(bytes: Option<u64>) -> String {
    bytes.map_or_else(|| "-".into(), text::size)
}

fn spare_lines(spares: &[SpareReport]) -> Vec<String> {
    if spares.is_empty() {
        return Vec::new();
    }
    let row = |spare: &SpareReport| {
        let state = style(json_name(spare.state));
        let state = if spare.state == SpareState::Failed { state.red() } else { state.green() };
        let id = spare.id.chars().take(8).collect();
        let problem = spare.problem.clone().unwrap_or_default();
        vec![spare.path.clone(), id, state.to_string(), size(spare.total_bytes), size(spare.free_bytes), problem]
    };
    let heading = ["SPARE", "ID", "STATE", "SIZE", "FREE"].map(|name| style(name).dim().to_string());
    let rows: Vec<Vec<String>> = [heading.to_vec()].into_iter().chain(spares.iter().map(row)).collect();
    [String::new()].into_iter().chain(table(&rows, 3..5).into_iter().map(|row| format!("  {row}"))).collect()
}

fn member_row(member: &MemberReport) -> Vec<String> {
    let state = match member.state {
        MemberState::Online => style(json_name(member.state)).green(),
        MemberState::Rebuilding | MemberState::Offline => style(json_name(member.state)).yellow(),
        MemberState::Missing | MemberState::Faulted => style(json_name(member.state)).red(),
    };
    let mut row = vec![
        member.path.clone(),
        member.id.chars().take(8).collect(),
        state.to_string(),
        size(member.total_bytes),
        size(member.free_bytes),
    ];
    row.extend(
        [member.errors.read, member.errors.write, member.errors.checksum, member.errors.repaired]
            .map(|count| count.to_string()),
    );
    let latency = member.latency_seconds.and_then(|seconds| Duration::try_from_secs_f64(seconds).ok());
    row.push(latency.map_or_else(|| "-".into(), text::latency));
    row.push(match &member.problem {
        Some(problem) => problem.to_string(),
        None if member.leaving => "being removed".into(),
        None => member.replaces.as_ref().map_or_else(String::new, |old| format!("taking over from {old}")),
    });
    row
}

/// The state, its meaning and the next step.
fn verdict(report: &Report) -> Vec<String> {
    let mut lines = vec![field("state", coloured(report.state)), field("meaning", &report.meaning)];
    if let Some(why) = &report.read_only_reason {
        lines.push(field("", format!("The pool is {}: {why}.", style("read-only").yellow())));
    }
    let sentences = report.action.iter().flat_map(|action| action.split_inclusive(". ")).enumerate();
    lines.extend(sentences.map(|(n, sentence)| field(if n == 0 { "action" } else { "" }, sentence.trim_end())));
    lines.extend(report.commands.iter().map(|command| field("", format!("  {}", style(command).cyan()))));
    lines
}

fn damaged_files(report: &Report) -> Vec<String> {
    let shown = report.damaged_files.iter().take(MAX_FILES_SHOWN).enumerate();
    let mut lines: Vec<String> = shown.map(|(n, path)| field(if n == 0 { "damaged" } else { "" }, path)).collect();
    if let more @ 1.. = report.damaged_count.saturating_sub(lines.len() as u64) {
        lines.push(field("", format!("and {more} more: --json lists them all")));
    }
    lines
}

pub(super) fn render(report: &Report) -> String {
    let place = report.mountpoint.as_deref().unwrap_or("not mounted");
    let name = report.name.as_ref().map_or(String::new(), |name| format!("{name}, "));
    let mut lines = vec![field(
        "pool",
        format!("{name}{place} ({}, {} members, {} kernel)", report.code, report.members.len(), report.kernel),
    )];
    lines.extend(verdict(report));
    lines.push(field(
        "survives",
        format!("{} of the {} configured", text::count(report.losses_tolerated, "more loss"), report.losses_configured),
    ));
    lines.push(field(
        "space",
        format!("{} used, {} available", text::size(report.used_bytes), text::size(report.available_bytes)),
    ));
    if report.compression != CompressionReport::default() {
        let CompressionReport { setting, ratio, saved_bytes } = &report.compression;
        lines.push(field("compress", format!("{setting}; ratio {ratio:.2}, which saves {}", text::size(*saved_bytes))));
    }
    lines.extend(report.encryption.iter().map(|cipher| field("cipher", cipher)));
    lines.extend(snapshot_lines(&report.snapshots));
    if !report.features.is_empty() {
        lines.push(field("features", report.features.join(", ")));
    }
    lines.push(field("scrub", scrub_line(report)));
    lines.extend(
        report
            .activities
            .iter()
            .map(|activity| field("running", format!("{}: {}", activity.job.name(), progress(activity)))),
    );
    lines.extend(damaged_files(report));
    let heading = ["MEMBER", "ID", "STATE", "SIZE", "FREE", "READ ERR", "WRITE ERR", "CORRUPT", "REPAIRED", "LATENCY"]
        .map(|name| style(name).dim().to_string());
    let rows: Vec<Vec<String>> = [heading.to_vec()].into_iter().chain(report.members.iter().map(member_row)).collect();
    lines.push(String::new());
    lines.extend(table(&rows, 3..10).into_iter().map(|row| format!("  {row}")));
    lines.extend(report.ignored_paths.iter().map(|ignored| format!("  {}: {}", ignored.path, ignored.reason)));
    lines.extend(spare_lines(&report.spares));
    let recent = &report.events[report.events.len().saturating_sub(EVENTS_SHOWN)..];
    if !recent.is_empty() {
        lines.push(String::new());
    }
    lines.extend(recent.iter().map(|event| format!("  {}  {}", style(&event.time).dim(), event.message)));
    lines.join("\n")
}

/// The short form, with which other commands end.
pub(super) fn summary(report: &Report) -> String {
    [verdict(report), damaged_files(report)].concat().join("\n")
}
