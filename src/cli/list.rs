//! `list`: the pools that are mounted, and those whose labels can be found.

use std::path::PathBuf;
use std::sync::mpsc;
use std::time::{Duration, Instant};

use console::style;
use serde::Serialize;
use serde_json::json;

use super::display::{coloured, size};
use super::format::table;
use super::search::{FoundPool, Place, Scanner, local_places, pools_in};
use super::unmounted::{self, Opened};
use super::{Exit, Failure, Outcome, paths, say, say_json};
use crate::control::mounts::{self, Mount};
use crate::control::{Client, MemberState, Report, State};
use crate::fs::Fs;
use crate::maintenance::Maintenance;
use crate::pool::Feature;
use crate::text;
use crate::tuning::Tuning;

/// For all the pools together.
const REPORTS_WITHIN: Duration = Duration::from_secs(15);

/// As `list --json` shows it.
#[derive(Clone, Default, Serialize)]
struct Listed {
    name: Option<String>,
    pool: Option<String>,
    /// `None` if there is a `problem`.
    state: Option<State>,
    mountpoint: Option<String>,
    code: Option<String>,
    member_count: Option<usize>,
    /// Of the members that are here.
    paths: Vec<String>,
    used_bytes: Option<u64>,
    available_bytes: Option<u64>,
    problem: Option<String>,
    /// Unless such a pool is mounted, only its name, its id and its paths are known.
    encrypted: bool,
}

impl From<Report> for Listed {
    fn from(report: Report) -> Listed {
        let here =
            report.members.iter().filter(|member| !matches!(member.state, MemberState::Missing | MemberState::Offline));
        Listed {
            paths: here.map(|member| member.path.clone()).collect(),
            name: report.name,
            pool: Some(report.pool),
            state: Some(report.state),
            mountpoint: report.mountpoint,
            code: Some(report.code),
            member_count: Some(report.members.len()),
            used_bytes: Some(report.used_bytes),
            available_bytes: Some(report.available_bytes),
            problem: None,
            encrypted: report.encryption.is_some(),
        }
    }
}

/// What is known of a pool without asking, and the way to ask. That gives `None` if it would take a key.
type Question = (Listed, Box<dyn FnOnce() -> Result<Option<Report>, Failure> + Send>);

fn about_mount(mount: Mount) -> Question {
    let known = Listed { mountpoint: Some(text::path(&mount.entry.path)), ..Listed::default() };
    (known, Box::new(move || Ok(Some(Client::of(&mount)?.status()?))))
}

fn about_labels(pool: FoundPool) -> Question {
    let paths: Vec<PathBuf> = pool.members().map(|seen| seen.path()).collect();
    let known = Listed {
        name: pool.name.text().map(str::to_owned),
        pool: Some(pool.id.to_string()),
        paths: paths.iter().map(|path| text::path(path)).collect(),
        ..Listed::default()
    };
    let ask = move || {
        if let Some(why) = pool.why_forgeable() {
            return Err(Failure::new(format!("ignored: {why}")));
        }
        pool.check_no_copies().map_err(Failure::new)?;
        match unmounted::open_pool(&paths, &unmounted::read_only())? {
            Opened::Mounted(client) => Ok(Some(client.status()?)),
            Opened::Pool(opened) if opened.has_feature(Feature::Encryption) => {
                opened.release();
                Ok(None)
            }
            Opened::Pool(opened) => {
                let fs = Fs::open(opened.clone(), Tuning::default());
                let report = fs.map(|fs| Report::new(&Maintenance::new(fs, None), None));
                opened.release();
                Ok(Some(report?))
            }
        }
    };
    (known, Box::new(ask))
}

/// Asks all at once, so that one which hangs hides no other.
fn ask_all(questions: Vec<Question>) -> Vec<Listed> {
    let deadline = Instant::now() + REPORTS_WITHIN;
    let start = |(known, ask): Question| {
        let (sender, answer) = mpsc::channel();
        let _ = std::thread::Builder::new().spawn(move || sender.send(ask()).is_ok());
        (known, answer)
    };
    let started: Vec<_> = questions.into_iter().map(start).collect();
    let finish = |(known, answer): (Listed, mpsc::Receiver<Result<Option<Report>, Failure>>)| match answer
        .recv_timeout(deadline.saturating_duration_since(Instant::now()))
    {
        Ok(Ok(Some(report))) => report.into(),
        Ok(Ok(None)) => Listed { encrypted: true, problem: Some("it is encrypted".into()), ..known },
        Ok(Err(failure)) => Listed { problem: Some(failure.message.replace('\n', " ")), ..known },
        Err(_) => Listed { problem: Some("it does not answer".into()), ..known },
    };
    started.into_iter().map(finish).collect()
}

fn places(directories: &[PathBuf]) -> Result<Vec<Place>, Failure> {
    let mut places = if directories.is_empty() { local_places(&[]) } else { Vec::new() };
    for directory in directories {
        let own = directory.clone();
        if let Some(Err(error)) = paths::within_time(move || own.read_dir().map(drop)) {
            return Err(Failure::new(format!("cannot look in {}: {error}", text::path(directory))));
        }
        places.extend(Place::named(&paths::absolute(directory)?));
    }
    Ok(places)
}

pub(super) fn run(directories: &[PathBuf], json: bool) -> Outcome {
    let scan = Scanner::default().scan(places(directories)?)?;
    let mounts = if directories.is_empty() { mounts::all() } else { Vec::new() };
    let mut listed = ask_all(mounts.into_iter().map(about_mount).collect());
    let is_listed = |pool: &FoundPool| listed.iter().any(|other| other.pool == Some(pool.id.to_string()));
    let found = pools_in(&scan.seen).into_iter().filter(|pool| pool.members().next().is_some());
    // Copies are worth a line also beside the mounted pool, since they stand in the way of its next mount.
    let others = found.filter(|pool| !is_listed(pool) || pool.is_trusted() && pool.check_no_copies().is_err());
    let others = ask_all(others.map(about_labels).collect());
    listed.extend(others);
    listed.sort_by(|a, b| (a.name.is_none(), &a.name).cmp(&(b.name.is_none(), &b.name)));
    scan.warn_of_silent();
    if scan.was_denied {
        log::warn!("some labels can be read only by their owner, or by root");
    }
    if json {
        say_json(&json!({"pools": listed}))?
    } else {
        say(render(&listed))?
    }
    Ok(Exit::Done)
}

fn render(listed: &[Listed]) -> String {
    if listed.is_empty() {
        return "Found no pool.".into();
    }
    let or_dash = |text: &Option<String>| text.clone().unwrap_or_else(|| "-".into());
    let row = |pool: &Listed| {
        let count = pool.member_count.map_or_else(|| "?".into(), |count| count.to_string());
        vec![
            or_dash(&pool.name),
            or_dash(&pool.pool.as_ref().map(|id| id.chars().take(12).collect())),
            pool.state.map_or_else(|| if pool.encrypted { "locked" } else { "unknown" }.into(), coloured),
            or_dash(&pool.code),
            format!("{}/{count}", pool.paths.len()),
            size(pool.used_bytes),
            size(pool.available_bytes),
            pool.mountpoint
                .clone()
                .unwrap_or_else(|| if pool.problem.is_some() && !pool.encrypted { "-" } else { "not mounted" }.into()),
            pool.problem.clone().unwrap_or_default(),
        ]
    };
    let heading = ["NAME", "ID", "STATE", "CODE", "MEMBERS", "USED", "AVAILABLE", "MOUNTPOINT"];
    let heading = heading.map(|name| style(name).dim().to_string()).to_vec();
    table(&[heading].into_iter().chain(listed.iter().map(row)).collect::<Vec<_>>(), 4..7).join("\n")
}
