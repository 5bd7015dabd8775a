//! `snapshot create`, `list`, `delete`, `diff` and `restore`.

use std::ffi::OsString;
use std::path::Path;

use super::args::Snapshot;
use super::format::{json_name, table};
use super::{Exit, Failure, Outcome, progress, say, say_json, unexpected_answer, waiting};
use crate::control::{ListedChange, ListedSnapshot, Request, Response, SnapshotRequest};
use crate::text;

pub(super) const NEW_FEATURE: &str = "this pool now uses snapshots: releases of xcodefs without them will refuse it";

pub(super) fn run(command: Snapshot) -> Outcome {
    match command {
        Snapshot::Create { mountpoint, name } => {
            let name = made_name(ask(&mountpoint, SnapshotRequest::Create(name))?)?;
            say(format!("Created snapshot {name}."))
        }
        Snapshot::List { json, mountpoint } => list(&mountpoint, json),
        Snapshot::Delete { dry_run, mountpoint, names } => delete(&mountpoint, names, dry_run),
        Snapshot::Diff { json, mountpoint, old, new } => diff(&mountpoint, SnapshotRequest::Diff { old, new }, json),
        Snapshot::Restore { mountpoint, name, paths } => {
            let what = if paths.is_empty() { "the whole pool".into() } else { text::count(paths.len(), "path") };
            let restored =
                progress::spinning("restoring", || ask(&mountpoint, SnapshotRequest::Restore { name, paths }));
            say(format!("Restored {what}. What was there before is in snapshot {}.", made_name(restored?)?))
        }
    }?;
    Ok(Exit::Done)
}

fn ask(mountpoint: &Path, request: SnapshotRequest) -> Result<Response, Failure> {
    Ok(waiting::connect(mountpoint)?.ask(&Request::Snapshot(request))?)
}

/// The snapshot that a command has made. It warns if that is the pool's first.
pub(super) fn made_name(response: Response) -> Result<String, Failure> {
    let Response::Made { name, is_first } = response else { return Err(unexpected_answer()) };
    if is_first {
        log::warn!("{NEW_FEATURE}");
    }
    Ok(name)
}

fn list(mountpoint: &Path, json: bool) -> Result<(), Failure> {
    let Response::Snapshots(snapshots) = ask(mountpoint, SnapshotRequest::List)? else {
        return Err(unexpected_answer());
    };
    if json {
        return say_json(&serde_json::json!({ "snapshots": snapshots }));
    }
    if snapshots.is_empty() {
        return say("No snapshots.");
    }
    let row = |ListedSnapshot { name, time, origin, held_bytes }| {
        vec![name, format!("{time}"), json_name(origin), text::size(held_bytes)]
    };
    let heading = ["NAME", "TIME", "MADE BY", "HOLDS"].map(String::from).to_vec();
    let rows: Vec<Vec<String>> = [heading].into_iter().chain(snapshots.into_iter().map(row)).collect();
    say(table(&rows, 3..4).join("\n"))
}

fn delete(mountpoint: &Path, mut names: Vec<OsString>, is_dry_run: bool) -> Result<(), Failure> {
    names.sort_unstable();
    names.dedup();
    let count = text::count(names.len(), "snapshot");
    if !is_dry_run {
        ask(mountpoint, SnapshotRequest::Delete(names))?;
        return say(format!("Deleted {count}. The space comes back in the background."));
    }
    match progress::spinning("counting", || ask(mountpoint, SnapshotRequest::WouldFree(names)))? {
        Response::Freed(bytes) => say(format!("Deleting {count} would free {} ({bytes} bytes).", text::size(bytes))),
        _ => Err(unexpected_answer()),
    }
}

fn diff(mountpoint: &Path, request: SnapshotRequest, json: bool) -> Result<(), Failure> {
    #[derive(serde::Serialize)]
    struct Listing {
        changes: Vec<ListedChange>,
    }
    let mut next_response = waiting::connect(mountpoint)?.start(&Request::Snapshot(request))?;
    let mut changes = Vec::new();
    while let Response::Changes(mut more) = next_response()? {
        changes.append(&mut more);
    }
    changes.sort_unstable();
    if json {
        return say_json(&Listing { changes });
    }
    let line = |ListedChange { path, change, from }: &ListedChange| match from {
        Some(from) => format!("{:8} {from} -> {path}", json_name(change)),
        None => format!("{:8} {path}", json_name(change)),
    };
    changes.chunks(1000).try_for_each(|some| say(some.iter().map(line).collect::<Vec<_>>().join("\n")))
}
