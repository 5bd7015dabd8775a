//! `status`, and how a report looks on a terminal.

use std::time::Duration;

use console::{Alignment, Term, measure_text_width, pad_str, style};

use super::offline::{self, Opened};
use super::paths::Sources;
use super::waiting;
use super::{Exit, Failure, Outcome, args, prometheus, say, say_json};
use crate::control::{Client, MemberReport, MemberState, Report, Request, State, mounts};
use crate::fs::Fs;
use crate::maintenance::{Activity, DEFAULT_SCRUB_INTERVAL, Maintenance};
use crate::text;
use crate::tuning::Tuning;

const MAX_FILES_SHOWN: usize = 50;
const EVENTS_SHOWN: usize = 5;

pub(super) fn run(arguments: &args::Status) -> Outcome {
    loop {
        let report = fetch(arguments)?;
        match arguments {
            args::Status { json: true, watch: true, .. } => say(serde_json::to_string(&report)?)?,
            args::Status { json: true, .. } => say_json(&report)?,
            args::Status { prometheus: true, .. } => say(prometheus::render(&report))?,
            args::Status { watch: true, .. } => {
                if Term::stdout().is_term() {
                    Term::stdout().clear_screen()?;
                }
                // Unlike `say`, this fails when the reader has gone.
                Term::stdout().write_line(&(render(&report) + "\n"))?;
            }
            _ => say(render(&report))?,
        }
        if !arguments.watch {
            // Metrics are wanted most when the pool is unwell, and must not stop the script that collects them.
            return Ok(if arguments.prometheus { Exit::Done } else { Exit::from(report.state) });
        }
        std::thread::sleep(Duration::from_secs(1));
    }
}

fn fetch(arguments: &args::Status) -> Result<Report, Failure> {
    let paths = &arguments.paths[..];
    let ask = |client: Client| {
        // What is run again and again must let the disks sleep. An older daemon does not know the request.
        if !arguments.watch && !arguments.prometheus {
            let _ = client.ask(&Request::Probe);
        }
        let report = client.status()?;
        Ok(if arguments.json { client.complete(report)? } else { report })
    };
    if let [path] = paths
        && mounts::around(path)
            .is_some_and(|mount| mount.entry.path == mounts::resolve(path) || !path.join(crate::disk::LABEL).exists())
    {
        return ask(waiting::connect(path)?);
    }
    let pool = match offline::open_pool(&Sources::parse(paths)?.expand()?, &offline::read_only()) {
        Ok(Opened::Mounted(client)) => return ask(client),
        Ok(Opened::Pool(pool)) => pool,
        Err(crate::pool::PoolError::NoMembers(_)) if paths.len() == 1 => {
            return Err(Failure::new(format!(
                "no pool is mounted at {}, and it is no member of one",
                text::path(&paths[0])
            )));
        }
        Err(error) => return Err(error.into()),
    };
    let fs = Fs::open(pool.clone(), Tuning::default())?;
    let mut report = Report::new(&Maintenance::new(fs.clone(), Some(DEFAULT_SCRUB_INTERVAL)), None);
    if arguments.json {
        report.complete(&fs);
    }
    pool.release();
    Ok(report)
}

/// The name that a value has in JSON.
pub(super) fn word(value: impl serde::Serialize) -> String {
    serde_json::to_value(value).ok().and_then(|value| value.as_str().map(str::to_owned)).unwrap_or_default()
}

pub(super) fn coloured(state: State) -> String {
    let text = style(word(state)).bold();
    match state {
        State::Healthy => text.green(),
        State::Degraded => text.yellow(),
        State::Damaged => text.red(),
    }
    .to_string()
}

/// Columns as wide as their widest cell. Those in `numeric` are set flush right.
pub(super) fn table(rows: &[Vec<String>], numeric: std::ops::Range<usize>) -> Vec<String> {
    let width = |column: usize| {
        rows.iter().filter_map(|row| row.get(column)).map(|cell| measure_text_width(cell)).max().unwrap_or(0)
    };
    let pad = |(column, cell): (usize, &String)| {
        pad_str(cell, width(column), if numeric.contains(&column) { Alignment::Right } else { Alignment::Left }, None)
            .into_owned()
    };
    rows.iter()
        .map(|row| row.iter().enumerate().map(pad).collect::<Vec<_>>().join("  ").trim_end().to_owned())
        .collect()
}

fn field(label: &str, value: impl std::fmt::Display) -> String {
    format!("{:>9} {value}", style(if label.is_empty() { String::new() } else { format!("{label}:") }).bold())
}

pub(super) fn progress(activity: &Activity) -> String {
    let (done, total) = (text::size(activity.done_bytes), text::size(activity.total_bytes));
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
    let last = report.last_scrub.as_ref().map_or_else(
        || "none finished yet".into(),
        |last| {
            let (time, checked) = (last.finished, text::size(last.bytes_checked));
            format!("last {time} ({checked} checked, {} repaired, {} unrepairable)", last.repaired, last.unrepairable)
        },
    );
    match report.next_scrub {
        _ if report.scrub_paused => format!("{last}; paused"),
        Some(next) => format!("{last}; next {next}"),
        None => format!("{last}; none scheduled"),
    }
}

fn member_row(member: &MemberReport) -> Vec<String> {
    let state = match member.state {
        MemberState::Online => style(word(member.state)).green(),
        MemberState::Rebuilding => style(word(member.state)).yellow(),
        MemberState::Missing | MemberState::Faulted => style(word(member.state)).red(),
    };
    let size = |bytes: Option<u64>| bytes.map_or_else(|| "-".into(), text::size);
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
    row.push(
        member.problem.clone().unwrap_or_else(|| if member.leaving { "being removed".into() } else { String::new() }),
    );
    row
}

/// The state, its meaning and the next step.
pub(super) fn verdict(report: &Report) -> Vec<String> {
    let mut lines = vec![field("state", coloured(report.state)), field("meaning", &report.meaning)];
    lines.extend(
        report
            .read_only_reason
            .iter()
            .map(|why| field("", format!("The pool is {}: {why}.", style("read-only").yellow()))),
    );
    let sentences = report.action.iter().flat_map(|action| action.split_inclusive(". ")).enumerate();
    lines.extend(sentences.map(|(n, sentence)| field(if n == 0 { "action" } else { "" }, sentence.trim_end())));
    lines.extend(report.commands.iter().map(|command| field("", format!("  {}", style(command).cyan()))));
    lines
}

pub(super) fn damaged_files(report: &Report) -> Vec<String> {
    let shown = report.damaged_files.iter().take(MAX_FILES_SHOWN).enumerate();
    let mut lines: Vec<String> = shown.map(|(n, path)| field(if n == 0 { "damaged" } else { "" }, path)).collect();
    if let more @ 1.. = report.damaged_count.saturating_sub(lines.len() as u64) {
        lines.push(field("", format!("and {more} more: --json lists them all")));
    }
    lines
}

fn render(report: &Report) -> String {
    let place = report.mountpoint.as_deref().unwrap_or("not mounted");
    let mut lines = vec![field(
        "pool",
        format!("{place} ({}, {} members, {} kernel)", report.code, report.members.len(), report.kernel),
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
    lines.push(field("scrub", scrub_line(report)));
    lines.extend(
        report
            .activities
            .iter()
            .map(|activity| field("running", format!("{}: {}", activity.job.name(), progress(activity)))),
    );
    lines.extend(damaged_files(report));
    let heading = ["MEMBER", "ID", "STATE", "SIZE", "FREE", "READ ERR", "WRITE ERR", "CORRUPT", "REPAIRED"]
        .map(|name| style(name).dim().to_string());
    let rows: Vec<Vec<String>> = [heading.to_vec()].into_iter().chain(report.members.iter().map(member_row)).collect();
    lines.push(String::new());
    lines.extend(table(&rows, 3..9).into_iter().map(|row| format!("  {row}")));
    lines.extend(report.ignored_paths.iter().map(|ignored| format!("  {}: {}", ignored.path, ignored.reason)));
    let recent = &report.events[report.events.len().saturating_sub(EVENTS_SHOWN)..];
    lines.extend(recent.first().map(|_| String::new()));
    lines.extend(recent.iter().map(|event| format!("  {}  {}", style(&event.time).dim(), event.message)));
    lines.join("\n")
}
