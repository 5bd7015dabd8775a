//! Puts a report into words: what its state means, and what to run next.

use super::{MemberReport, MemberState, Report, State};
use crate::fs::Fs;
use crate::maintenance::Job;
use crate::meta::MetaError;
use crate::text::{count, shell_word};

/// For a pool that is not mounted, why a mount of these members would be read-only.
pub(super) fn why_read_only(fs: &Fs, is_mounted: bool) -> Option<String> {
    let quorum = fs.pool.roster().quorum(|id| fs.pool.link(id).is_some_and(|link| link.is_readable()));
    match fs.meta.check_writable() {
        Err(MetaError::ReadOnly) if !is_mounted => {
            (!quorum.allows_writes()).then(|| MetaError::from(quorum).to_string())
        }
        other => other.err().map(|error| error.to_string()),
    }
}

impl Report {
    fn absent(&self) -> Vec<&MemberReport> {
        self.members
            .iter()
            .filter(|member| matches!(member.state, MemberState::Missing | MemberState::Faulted))
            .collect()
    }

    pub fn advise(&mut self) {
        self.meaning = self.explain();
        let (action, commands) = self.next_step().unzip();
        (self.action, self.commands) = (action, commands.unwrap_or_default());
    }

    fn explain(&self) -> String {
        let away = match self.absent().len() {
            0 => String::new(),
            1 => "1 member is out of service. ".into(),
            n => format!("{n} members are out of service. "),
        };
        let margin = match self.losses_tolerated {
            0 => "one more loss could destroy data".into(),
            1 => "any 1 more member can be lost".into(),
            n => format!("any {n} {}members can be lost", if self.state == State::Healthy { "" } else { "more " }),
        };
        match self.state {
            State::Damaged if self.metadata_damaged => {
                format!("{away}Some of the metadata cannot be read from any member.")
            }
            State::Damaged => format!(
                "{away}{} cannot be read in full. Every other file can.",
                count(self.damaged_files.len(), "file")
            ),
            _ => format!("{away}Every file can be read, and {margin}."),
        }
    }

    fn next_step(&self) -> Option<(String, Vec<String>)> {
        let (absent, at) = (self.absent(), self.mountpoint.as_deref().map_or_else(|| "MOUNTPOINT".into(), shell_word));
        let mount_first = if self.mountpoint.is_some() { "" } else { "mount the pool and " };
        let is_at_work =
            |job| self.activities.iter().any(|activity| activity.job == job && activity.waiting_for.is_none());
        let (words, commands) = match self.state {
            _ if !absent.is_empty() => {
                let force = if 2 * absent.len() >= self.members.len() { "--force " } else { "" };
                let replace = |member: &&MemberReport| {
                    let is_empty = member.problem.as_deref() == Some(crate::pool::EMPTY);
                    let (old, new) = (
                        shell_word(&member.path),
                        if is_empty { shell_word(&member.path) } else { "NEW_DIRECTORY".into() },
                    );
                    format!("xcodefs replace {force}{at} {old} {new}")
                };
                let which = if absent.len() == 1 {
                    "the disk back in: it rejoins by itself"
                } else {
                    "the disks back in: they rejoin by themselves"
                };
                let is_unnamed = |member: &&MemberReport| member.problem.as_deref() == Some(super::report::NOT_NAMED);
                let first = if absent.iter().any(is_unnamed) {
                    "If a member was left out by mistake, mount again with it. Or plug"
                } else {
                    "Plug"
                };
                (
                    format!("{first} {which}. For one that is dead, {mount_first}run:"),
                    absent.iter().map(replace).collect(),
                )
            }
            State::Damaged if self.metadata_damaged => (
                "Copy out what can be read, and make a new pool. Unmount, and run:".into(),
                vec!["xcodefs extract --to OUT DIR...".into()],
            ),
            State::Damaged => (
                "Restore the damaged files from a backup, or delete them. The pool then heals by itself.".into(),
                Vec::new(),
            ),
            _ if [Job::Rebuild, Job::Remove, Job::Restore, Job::Rebalance].into_iter().any(is_at_work)
                && self.mountpoint.is_some() =>
            {
                (
                    "None: the pool is seeing to it. To follow it, run:".into(),
                    vec![format!("xcodefs status --watch {at}")],
                )
            }
            State::Degraded if self.members.iter().any(|member| member.state == MemberState::Rebuilding) => {
                (format!("None: {mount_first}let it catch up."), Vec::new())
            }
            State::Degraded
                if self.members.len() < crate::pool::shared_code(&self.code).map_or(0, |code| code.columns()) =>
            {
                (
                    format!("{} needs more members. To add one, {mount_first}run:", self.code),
                    vec![format!("xcodefs add {at} NEW_DIRECTORY")],
                )
            }
            State::Degraded => {
                (format!("To repair what can be repaired, {mount_first}run:"), vec![format!("xcodefs scrub {at}")])
            }
            State::Healthy if self.available_bytes * 9 < self.used_bytes => (
                format!("The pool is nearly full. Delete files, or {mount_first}run:"),
                vec![format!("xcodefs add {at} NEW_DIRECTORY")],
            ),
            State::Healthy => return None,
        };
        Some((words, commands))
    }
}
