//! The commands that ask the daemon for a job, and watch it. Interrupting one only ends the watching.

use std::path::Path;
use std::time::{Duration, Instant};

use serde_json::json;

use super::create::new_code_warning;
use super::members::{readings, say_where, warn_if_misplaced};
use super::progress::{progress_bar, set_progress, spinning};
use super::waiting;
use super::{Exit, Failure, Outcome, args, display, paths, say, say_json, unexpected_answer};
use crate::control::{Client, MemberState, Report, Request, Response, State};
use crate::maintenance::{Activity, AddOutcome, Cancellable, Job, LEVEL_KEPT, ScrubAction, WaitReason};
use crate::pool::{EventKind, Feature};
use crate::text;

/// A member that has faulted is usually back sooner than this.
const GIVE_UP_AFTER: Duration = Duration::from_secs(15);
/// A job can look stuck for as long as members blink.
const GIVE_UP_STUCK_AFTER: Duration = Duration::from_secs(5);
const MAX_POLL_INTERVAL: Duration = Duration::from_millis(100);

/// Waits for `job` to finish. Returns it if it has come to a halt instead.
pub(super) fn watch(client: &Client, job: Job) -> Result<Option<Activity>, Failure> {
    let bar = progress_bar(job.name(), 0);
    let start = Instant::now();
    let mut moving_at = Instant::now();
    bar.println(format!("Ctrl-C only stops this display: the {} then goes on in the background.", job.name()));
    loop {
        let response = client.ask(&Request::Activities).map_err(|error| {
            Failure::new(format!("{error}. The {} carries on when the pool is next mounted", job.name()))
        })?;
        let Response::Activities(activities) = response else {
            return Err(Failure::new("the daemon gave no progress"));
        };
        let Some(activity) = activities.into_iter().find(|activity| activity.job == job) else { return Ok(None) };
        set_progress(&bar, activity.done_bytes, activity.total_bytes);
        bar.set_message(why_waiting(&activity));
        let patience = if activity.is_stuck { GIVE_UP_STUCK_AFTER } else { GIVE_UP_AFTER };
        if activity.waiting_for.is_none() {
            moving_at = Instant::now();
        } else if activity.is_paused() || moving_at.elapsed() > patience {
            return Ok(Some(activity));
        }
        std::thread::sleep((start.elapsed() / 20).clamp(Duration::from_millis(2), MAX_POLL_INTERVAL));
    }
}

fn why_waiting(activity: &Activity) -> String {
    activity.waiting_for.as_ref().map(WaitReason::to_string).unwrap_or_default()
}

pub(super) fn halted(activity: &Activity) -> String {
    let why = why_waiting(activity);
    format!("the {} is not finished: {why}. It carries on by itself when it can", activity.job.name())
}

pub(super) fn say_verdict(report: &Report) -> Result<(), Failure> {
    say(display::summary(report))
}

pub(super) fn scrub(arguments: &args::Scrub) -> Outcome {
    let client = waiting::connect(&arguments.mountpoint)?;
    let (action, done) = match arguments {
        args::Scrub { background: true, .. } => {
            (ScrubAction::StartUnlessRunning, "The scrub is running: `xcodefs status` shows its progress.")
        }
        args::Scrub { pause: true, .. } => (ScrubAction::Pause, "Scrubbing is paused."),
        args::Scrub { resume: true, .. } => (ScrubAction::Resume, "Scrubbing is no longer paused."),
        _ => return scrub_and_wait(&client, arguments.json),
    };
    client.ask(&Request::Scrub(action))?;
    if arguments.json {
        say_json(&scrub_json(&client.complete(client.status()?)?))?
    } else {
        say(done)?
    }
    Ok(Exit::Done)
}

fn scrub_json(report: &Report) -> serde_json::Value {
    let last = report.last_scrub.clone().unwrap_or_default();
    json!({
        "state": report.state,
        "bytes_checked": last.bytes_checked,
        "corrupt": last.corrupt,
        "repaired": last.repaired,
        "unrepairable": last.unrepairable,
        "damaged_files": report.damaged_files,
        "losses_tolerated": report.losses_tolerated,
        "running": report.activities.iter().any(|activity| activity.job == Job::Scrub),
        "paused": report.scrub_paused,
    })
}

fn scrub_and_wait(client: &Client, json: bool) -> Outcome {
    client.ask(&Request::Scrub(ScrubAction::Start))?;
    let unfinished = watch(client, Job::Scrub)?;
    if unfinished.as_ref().is_some_and(Activity::is_paused) {
        return Err(Failure::new("the scrub was paused: `xcodefs scrub --resume` carries on"));
    }
    let mut report = client.status()?;
    if json {
        report = client.complete(report)?;
    }
    if let Some(activity) = unfinished {
        log::warn!("{}", halted(&activity));
        // The last pass says nothing about this one.
        report.last_scrub = None;
        report.state = report.state.max(State::Degraded);
        if json {
            say_json(&scrub_json(&report))?
        } else {
            say_verdict(&report)?
        }
        return Ok(report.state.into());
    }
    let last = report.last_scrub.clone().unwrap_or_default();
    if report.read_only && last.corrupt > last.repaired {
        report.state = report.state.max(State::Degraded);
    }
    if json {
        say_json(&scrub_json(&report))?;
    } else {
        say(format!(
            "Checked {}: {} corrupt, {} repaired, {} unrepairable.",
            text::size(last.bytes_checked),
            last.corrupt,
            last.repaired,
            last.unrepairable
        ))?;
        say_verdict(&report)?;
    }
    Ok(report.state.into())
}

fn warn_if_forced(report: &Report, force: bool) {
    let present =
        report.members.iter().filter(|member| matches!(member.state, MemberState::Online | MemberState::Rebuilding));
    if force && report.read_only && 2 * present.count() <= report.members.len() {
        log::warn!(
            "there is no majority: the members that are left may be stale, and those that went on without them can never rejoin"
        );
    }
}

fn say_rejoins(client: &Client, new: &Path) -> Outcome {
    say(format!("{} is a member that was away. It rejoins, with no rebuild.", text::path(new)))?;
    say_where(client, new).map(|()| Exit::Done)
}

fn is_staying_at(report: &Report, path: &Path) -> bool {
    report.members.iter().any(|member| member.path == text::path(path) && !member.leaving)
}

pub(super) fn replace(mountpoint: &Path, old: &Path, new: &Path, force: bool) -> Outcome {
    let client = waiting::connect(mountpoint)?;
    let new = paths::absolute(new)?;
    warn_if_forced(&client.status()?, force);
    let request = Request::Replace { old: readings(&client, old)?, new: new.clone().into(), force };
    let response = spinning("copying the metadata", || client.ask(&request))?;
    let goes_back = response == Response::Admitted(AddOutcome::Reinstated);
    match response {
        Response::Admitted(AddOutcome::Reinstated) => say(format!("{} is a member again.", text::path(&new)))?,
        Response::Admitted(AddOutcome::Rejoins) => return say_rejoins(&client, &new),
        Response::Admitted(AddOutcome::InPlace) => {
            say(format!("{} is still this member, so it is repaired in place.", text::path(&new)))?;
            return scrub_and_wait(&client, false).map(|_| Exit::Done);
        }
        _ => warn_if_misplaced(&client.status()?, &new),
    }
    let unfinished = watch(&client, Job::Rebuild)?;
    if !is_staying_at(&client.status()?, &new) {
        return Err(Failure::new(format!(
            "another command has cancelled this, or taken {} out of the pool",
            text::path(&new)
        )));
    }
    match unfinished {
        // Going back from several disks takes several commands, and the rebuild waits for the last.
        Some(activity) if activity.is_stuck || goes_back => {
            log::warn!("{} has joined the pool, but {}", text::path(&new), halted(&activity))
        }
        Some(activity) => return Err(Failure::new(halted(&activity))),
        None => say(format!("Rebuilt onto {}.", text::path(&new)))?,
    }
    if paths::absolute(old)? != new {
        say_where(&client, &new)?;
    }
    say_verdict(&client.status()?).map(|()| Exit::Done)
}

pub(super) fn add(mountpoint: &Path, directory: &Path) -> Outcome {
    let client = waiting::connect(mountpoint)?;
    let new = paths::absolute(directory)?;
    let request = Request::Add(new.clone().into());
    match spinning("copying the metadata", || client.ask(&request))? {
        Response::Admitted(AddOutcome::Rejoins) => return say_rejoins(&client, &new),
        Response::Admitted(AddOutcome::Reinstated) => {
            say(format!("{} is a member again, with the data that had not yet been moved off it.", text::path(&new)))?;
            return say_where(&client, &new).map(|()| Exit::Done);
        }
        _ => {}
    }
    let report = client.status()?;
    warn_if_misplaced(&report, &new);
    let at = text::shell_word(&client.identity.mountpoint);
    if report.code.contains('*') {
        log::warn!(
            "{} keeps to its groups. To make use of more members, run: xcodefs rebalance --code CODE {at}",
            report.code
        );
    }
    say(format!("Added {}. To spread the old data over it too, run: xcodefs rebalance {at}", text::path(&new)))?;
    say_where(&client, &new).map(|()| Exit::Done)
}

pub(super) fn remove(mountpoint: &Path, directory: &Path, force: bool) -> Outcome {
    let client = waiting::connect(mountpoint)?;
    let before = client.status()?;
    warn_if_forced(&before, force);
    client.ask(&Request::Remove { old: readings(&client, directory)?, force })?;
    let spares = client.status()?.spares;
    if before.spares.iter().any(|spare| !spares.iter().any(|other| other.id == spare.id)) {
        return say(format!("{} is no longer a spare.", text::path(directory))).map(|()| Exit::Done);
    }
    let is_staying = |report: &Report, id: &str| report.members.iter().any(|member| member.id == id && !member.leaving);
    let begun = client.status()?;
    let unfinished = watch(&client, Job::Remove)?;
    let after = client.status()?;
    if before.members.iter().any(|member| !is_staying(&begun, &member.id) && is_staying(&after, &member.id)) {
        return Err(Failure::new(format!(
            "another command has cancelled this, or taken {} back",
            text::path(directory)
        )));
    }
    match unfinished {
        Some(activity) if activity.is_stuck && force => {
            log::warn!("{} is given up, but {}", text::path(directory), halted(&activity))
        }
        Some(activity) => return Err(Failure::new(halted(&activity))),
        None => say(format!("Removed {}.", text::path(directory)))?,
    }
    say_verdict(&client.status()?).map(|()| Exit::Done)
}

pub(super) fn rebalance(mountpoint: &Path, code: Option<String>) -> Outcome {
    let client = waiting::connect(mountpoint)?;
    let before = client.status()?;
    client.ask(&Request::Rebalance(code))?;
    let begun = client.status()?;
    if Feature::of_code(&begun.code).is_some_and(|feature| !before.features.iter().any(|name| name == feature.name())) {
        log::warn!("{}", new_code_warning(&begun.code));
    }
    if let Some(activity) = watch(&client, Job::Rebalance)? {
        return Err(Failure::new(halted(&activity)));
    }
    let report = client.status()?;
    let mut ends = report.events.iter().filter(|event| event.member.is_none());
    match ends.rfind(|end| matches!(end.event, EventKind::RebalanceFinished | EventKind::JobCancelled)) {
        Some(end) if end.event == EventKind::JobCancelled => {
            return Err(Failure::new("another command has cancelled the rebalance"));
        }
        Some(end) if end.message.ends_with(LEVEL_KEPT) => log::warn!("{}", end.message),
        _ => {}
    }
    say(format!(
        "Rebalanced: moved {}. {} is available.",
        text::size(report.moved_bytes.saturating_sub(before.moved_bytes)),
        text::size(report.available_bytes)
    ))?;
    say_verdict(&report).map(|()| Exit::Done)
}

pub(super) fn cancel(mountpoint: &Path, only: Option<Cancellable>) -> Outcome {
    let client = waiting::connect(mountpoint)?;
    let Response::Cancelled(kind) = spinning("cancelling", || client.ask(&Request::Cancel(only)))? else {
        return Err(unexpected_answer());
    };
    say(format!("The {} is cancelled.", kind.name()))?;
    let undoing: &[Job] = match kind {
        Cancellable::Replace => &[Job::Rebuild, Job::Remove],
        Cancellable::Remove => &[],
        Cancellable::Rebalance => &[Job::Restore, Job::Rebalance],
    };
    for &job in undoing {
        if let Some(activity) = watch(&client, job)? {
            log::warn!("to undo it, {}", halted(&activity));
        }
    }
    say_verdict(&client.status()?).map(|()| Exit::Done)
}
