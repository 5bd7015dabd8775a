//! Puts a report into words: what its state means, and what to run next.

use super::{MemberReport, MemberState, Report, State};
use crate::fs::Fs;
use crate::maintenance::Job;
use crate::meta::MetaError;
use crate::store::StoreError;
use crate::text::{count, shell_word};

/// For a pool that is not mounted, why a mount of these members would be read-only.
pub(super) fn why_read_only(fs: &Fs, is_mounted: bool) -> Option<String> {
    let quorum = fs.pool.readable_quorum();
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

    /// Whether some data still lies on members that were replaced or removed.
    fn has_old_disks(&self) -> bool {
        self.activities.iter().any(|activity| matches!(activity.job, Job::Rebuild | Job::Remove))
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
        let meanwhile = if away.is_empty() { "" } else { " for now" };
        let margin = match self.losses_tolerated {
            0 => "one more loss could destroy data".into(),
            1 => "any 1 more member can be lost".into(),
            n => format!("any {n} {}members can be lost", if self.state == State::Healthy { "" } else { "more " }),
        };
        match self.state {
            State::Damaged if self.metadata_damaged => {
                format!("{away}Some of the metadata cannot be read from any member{meanwhile}.")
            }
            State::Damaged => format!(
                "{away}{} cannot be read in full{meanwhile}. Every other file can.",
                count(self.damaged_count as usize, "file")
            ),
            _ => format!("{away}Every file can be read, and {margin}."),
        }
    }

    fn bring_back_or_replace(&self, at: &str, mount_first: &str) -> (String, Vec<String>) {
        let absent = self.absent();
        let has_problem = |member: &MemberReport, problem: &str| member.problem.as_deref() == Some(problem);
        let first = match (absent.iter().any(|member| has_problem(member, super::report::NOT_NAMED)), &self.mountpoint)
        {
            (true, Some(_)) => {
                format!("If a member was left out by mistake, `xcodefs add {at} DIR` takes it back. Or plug")
            }
            (true, None) => "If a member was left out by mistake, name it too. Or plug".into(),
            (false, _) => "Plug".into(),
        };
        let which = match absent.len() {
            1 => "the disk back in: it rejoins by itself",
            _ => "the disks back in: they rejoin by themselves",
        };
        let first = match absent.iter().all(|member| member.state == MemberState::Faulted) {
            true => "A faulted member is tried again by itself: mend the cause that is shown beside it".into(),
            false => format!("{first} {which}"),
        };
        let (force, condition, risk) = match 2 * absent.len() >= self.members.len() {
            true => {
                ("--force ", "Only if they are gone for good", " With --force, any newer changes on them are lost.")
            }
            false => ("", "If one is dead", ""),
        };
        let replace = |member: &&MemberReport| {
            let old = shell_word(&member.path);
            let new = match &member.replaces {
                Some(predecessor) => shell_word(predecessor),
                None if has_problem(member, crate::pool::EMPTY) => old.clone(),
                None => "NEW_DIRECTORY".into(),
            };
            format!("xcodefs replace {force}{at} {old} {new}")
        };
        let first = match self.state == State::Damaged && self.has_old_disks() {
            true => format!("{first}. A disk that was replaced or removed can help too"),
            false => first,
        };
        let step = match absent.iter().all(|member| member.replaces.is_some()) {
            true => "keep the old disk plugged in to go back to it",
            false => "mount a new disk",
        };
        let words = format!("{first}.{risk} {condition}, {step}, then {mount_first}run:");
        (words, absent.iter().map(replace).collect())
    }

    fn next_step(&self) -> Option<(String, Vec<String>)> {
        let at = self.mountpoint.as_deref().map_or_else(|| "MOUNTPOINT".into(), shell_word);
        let mount_first = match &self.mountpoint {
            None => "mount the pool and ",
            Some(_) if self.read_only_reason == Some(MetaError::ReadOnly.to_string()) => "mount without -o ro and ",
            Some(_) => "",
        };
        let is_at_work =
            |job| self.activities.iter().any(|activity| activity.job == job && activity.waiting_for.is_none());
        let is_too_full = |member: &&MemberReport| member.problem.as_deref() == Some(crate::pool::TOO_FULL);
        let too_full: Vec<&MemberReport> = self.members.iter().filter(is_too_full).collect();
        let (words, commands) = match self.state {
            _ if !too_full.is_empty() && too_full.len() == self.absent().len() => (
                format!(
                    "Every member needs room for all the metadata. Make room on the full disk, and it rejoins by \
                     itself. If it is too small, mount a larger one, then {mount_first}run:"
                ),
                too_full.iter().map(|old| format!("xcodefs replace {at} {} NEW_DIRECTORY", shell_word(&old.path))).collect(),
            ),
            _ if !self.absent().is_empty() => self.bring_back_or_replace(&at, mount_first),
            State::Damaged if self.metadata_damaged => (
                format!(
                    "If members were away, a scrub may find it whole: {mount_first}run `xcodefs scrub {at}`. If it \
                     does not, copy out what can be read, and make a new pool. Unmount, and run:"
                ),
                vec!["xcodefs extract --to OUT DIR...".into()],
            ),
            State::Damaged if self.has_old_disks() => (
                "First plug in any disk that was replaced or removed and still works: it may have what is lacking. \
                 Only if none has, restore the damaged files from a backup, or delete them. The pool then heals by itself."
                    .into(),
                Vec::new(),
            ),
            State::Damaged => (
                "Restore the damaged files from a backup, or delete them. The pool then heals by itself.".into(),
                Vec::new(),
            ),
            _ if self.activities.iter().any(|activity| activity.waiting_for == Some(StoreError::Full.to_string())) => (
                format!(
                    "A job has no room to move data to. Delete files, or add a member: one that was given up and \
                     works again will do. For that, {mount_first}run:"
                ),
                vec![format!("xcodefs add {at} NEW_DIRECTORY")],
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
                format!(
                    "The pool is nearly full. If members were added after the data was written, \
                     `xcodefs rebalance {at}` makes room. Otherwise delete files, or {mount_first}run:"
                ),
                vec![format!("xcodefs add {at} NEW_DIRECTORY")],
            ),
            State::Healthy => return None,
        };
        Some((words, commands))
    }
}
