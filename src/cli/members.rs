//! `offline`, `online` and `add --spare`, and what all commands on members share.

use std::ffi::OsString;
use std::path::Path;

use super::jobs::{halted, say_verdict, watch};
use super::progress::spinning;
use super::{Exit, Failure, Outcome, paths, say, search, waiting};
use crate::control::{Client, MemberState, ReadOnlyReason, Report, Request};
use crate::maintenance::Job;
use crate::text;

/// A member can be named by its id, by its path as it was given, or by where that path leads.
pub(super) fn readings(client: &Client, typed: &Path) -> Result<Vec<OsString>, Failure> {
    let absolute = paths::absolute(typed)?;
    let members = client.status()?.members;
    let mut readings = vec![typed.into(), absolute.clone().into()];
    if members.iter().all(|member| member.path != text::path(&absolute)) {
        let resolved = paths::resolve(&absolute);
        let same = members.into_iter().filter(|member| paths::resolve(Path::new(&member.path)) == resolved);
        readings.extend(same.map(|member| member.id.into()));
    }
    Ok(readings)
}

/// A mount that is given directories looks at those alone, so a new one must be named at every mount.
pub(super) fn say_where(client: &Client, new: &Path) -> Result<(), Failure> {
    if !client.identity.finds_members {
        return say(format!("Later mounts must name or match {}, in fstab too, or use pool=NAME.", text::path(new)));
    }
    if !search::would_find(new) {
        log::warn!("{}", search::out_of_reach(new));
    }
    Ok(())
}

/// If the new disk was never mounted, its mountpoint is an empty directory too, and is accepted. This catches that
/// mistake.
pub(super) fn warn_if_misplaced(report: &Report, new: &Path) {
    let device =
        |path: &Path| std::fs::File::open(path).and_then(|directory| crate::disk::filesystem_number(&directory)).ok();
    let name = text::path(new);
    let own = device(new);
    let mut others = report.members.iter().filter(|member| member.state == MemberState::Online && member.path != name);
    if let Some(other) = others.find(|member| device(Path::new(&member.path)) == own) {
        log::warn!("{name} and {} share one device, and would be lost together", other.path);
    } else if own == device(Path::new("/")) {
        let is_spare = report.spares.iter().any(|spare| spare.path == name);
        let step = if is_spare {
            "remove this spare, mount it, and add it again"
        } else {
            "mount it elsewhere, and replace this member with it"
        };
        log::warn!("{name} is on the root filesystem. If its disk was not mounted, {step}");
    }
}

pub(super) fn add_spare(mountpoint: &Path, directory: &Path) -> Outcome {
    let client = waiting::connect(mountpoint)?;
    let new = paths::absolute(directory)?;
    let name = text::path(&new);
    spinning("trying the spare", || client.ask(&Request::AddSpare(new.clone().into())))?;
    let report = client.status()?;
    warn_if_misplaced(&report, &new);
    let own_bytes = report.spares.iter().find(|spare| spare.path == name).and_then(|spare| spare.total_bytes);
    if let Some(larger) = report.members.iter().find(|member| own_bytes.is_some() && member.total_bytes > own_bytes) {
        log::warn!("{name} is smaller than {}, and can take over only while that one's data fits", larger.path);
    }
    say(format!("{name} is a spare."))?;
    say_where(&client, &new).map(|()| Exit::Done)
}

pub(super) fn offline(mountpoint: &Path, directory: &Path) -> Outcome {
    let client = waiting::connect(mountpoint)?;
    let request = Request::Offline(readings(&client, directory)?);
    waiting::saying("the disks", || client.ask(&request))?;
    say(format!("{} is offline, and its disk can be unmounted.", text::path(directory)))?;
    say_verdict(&client.status()?).map(|()| Exit::Done)
}

pub(super) fn online(mountpoint: &Path, directory: &Path) -> Outcome {
    let client = waiting::connect(mountpoint)?;
    let request = Request::Online(readings(&client, directory)?);
    spinning("catching up", || client.ask(&request))?;
    if let Some(activity) = watch(&client, Job::Restore)? {
        log::warn!("{}", halted(&activity));
    }
    let report = client.status()?;
    say(match report.read_only_reason {
        Some(ReadOnlyReason::Requested) => "The member is back, and catches up when the pool is remounted rw.",
        _ => "The member is online.",
    })?;
    say_verdict(&report).map(|()| Exit::Done)
}
