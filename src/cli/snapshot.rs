//! `snapshot create`, `list`, `delete`, `diff` and `restore`.

use std::ffi::OsString;
use std::path::{Component, Path, PathBuf};

use super::args::Snapshot;
use super::format::{json_name, table};
use super::{Exit, Failure, Outcome, progress, say, say_json, unexpected_answer, waiting};
use crate::control::{ListedChange, ListedSnapshot, Request, Response, SnapshotRequest, mounts};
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
        Snapshot::Restore { mountpoint, name, paths } => restore(&mountpoint, name, &paths),
    }?;
    Ok(Exit::Done)
}

fn ask(mountpoint: &Path, request: SnapshotRequest) -> Result<Response, Failure> {
    Ok(waiting::connect(mountpoint)?.ask(&Request::Snapshot(request))?)
}

/// The snapshot that a command has made. It warns if that is the pool's first.
pub(super) fn made_name(response: Response) -> Result<String, Failure> {
    let Response::Made { name, is_first, hidden_by } = response else { return Err(unexpected_answer()) };
    if is_first {
        log::warn!("{NEW_FEATURE}");
    }
    if let Some(directory) = hidden_by {
        log::warn!("the pool has a real {directory}, so snapshots do not show there: mount with -o snapdir=NAME");
    }
    Ok(name)
}

fn restore(mountpoint: &Path, name: OsString, paths: &[OsString]) -> Result<(), Failure> {
    let root = mounts::resolve(mountpoint);
    let here = std::env::current_dir().unwrap_or_default();
    let paths = paths.iter().map(|path| from_root(path.as_ref(), &root, &here)).collect::<Result<Vec<_>, _>>()?;
    let in_pool =
        |path: &Path| path.components().filter(|part| matches!(part, Component::Normal(_))).collect::<PathBuf>();
    let what = match &paths[..] {
        _ if paths.is_empty() || paths.iter().any(|path| in_pool(path).as_os_str().is_empty()) => {
            "the whole pool".into()
        }
        [path] => text::path(&root.join(in_pool(path))),
        _ => text::count(paths.len(), "path"),
    };
    let request = SnapshotRequest::Restore { name, paths: paths.into_iter().map(OsString::from).collect() };
    let before = made_name(progress::spinning("restoring", || ask(mountpoint, request))?)?;
    say(format!("Restored {what}. What was there before is in snapshot {before}."))
}

/// A path may also begin with the pool's mountpoint, `root`. `here` is the working directory.
fn from_root(path: &Path, root: &Path, here: &Path) -> Result<PathBuf, Failure> {
    if path.starts_with(".") && here.starts_with(root) && here != root {
        return Err(Failure::usage(format!(
            "paths are counted from the pool's root, and not from here. If you mean {}, write it so",
            text::path(&here.join(path).components().collect::<PathBuf>())
        )));
    }
    Ok(path.strip_prefix(root).map_or_else(|_| path.into(), |inside| Path::new("/").join(inside)))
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
