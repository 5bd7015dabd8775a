//! Puts a report into words: what its state means, and what to run next. Both depend on nothing but the report.

#[cfg(test)]
mod tests;

use super::report::{MemberReport, MemberState, ReadOnlyReason, Report, SpareState, State};
use crate::maintenance::{Activity, Job};
use crate::pool::{Problem, members_needed};
use crate::text::{count, shell_word, size};

/// What to do next.
#[derive(Debug, PartialEq, Eq)]
pub(super) struct Advice {
    pub words: String,
    /// Ready to be pasted into a shell, but for the words in capitals.
    pub commands: Vec<String>,
}

impl Advice {
    fn say(words: impl Into<String>) -> Advice {
        Advice { words: words.into(), commands: Vec::new() }
    }

    fn run(words: impl Into<String>, command: impl Into<String>) -> Advice {
        Advice { words: words.into(), commands: vec![command.into()] }
    }
}

pub(super) fn meaning(report: &Report) -> String {
    let away = match absent_members(report).len() {
        0 => String::new(),
        1 => "1 member is out of service. ".into(),
        n => format!("{n} members are out of service. "),
    };
    let meanwhile = if away.is_empty() { "" } else { " for now" };
    let margin = match report.losses_tolerated {
        0 => "one more loss could destroy data".into(),
        1 => "any 1 more member can be lost".into(),
        n => format!("any {n} {}members can be lost", if report.state == State::Healthy { "" } else { "more " }),
    };
    match report.state {
        State::Damaged if report.metadata_damaged => {
            format!("{away}Some of the metadata cannot be read from any member{meanwhile}.")
        }
        State::Damaged => format!(
            "{away}{} cannot be read in full{meanwhile}. Every other file can.",
            count(report.damaged_count as usize, "file")
        ),
        State::Healthy | State::Degraded => format!("{away}Every file can be read, and {margin}."),
    }
}

/// The most urgent step, if any is needed. Absent members come first, since their return may mend all the rest.
pub(super) fn next_step(report: &Report) -> Option<Advice> {
    let adviser = Adviser::new(report);
    let absent = absent_members(report);
    let too_full: Vec<&MemberReport> =
        report.members.iter().filter(|member| member.problem == Some(Problem::TooFull)).collect();
    if !too_full.is_empty() && too_full.len() == absent.len() {
        return Some(adviser.for_full_members(&too_full));
    }
    let offline: Vec<&MemberReport> =
        absent.iter().copied().filter(|member| member.state == MemberState::Offline).collect();
    let lost: Vec<&MemberReport> =
        absent.iter().copied().filter(|member| member.state != MemberState::Offline).collect();
    if !lost.is_empty() {
        let mut advice = adviser.for_absent_members(&lost);
        if !offline.is_empty() {
            let online: Vec<String> = offline.iter().map(|member| adviser.online_command(member)).collect();
            let first =
                format!("First take back what is offline, if you can: `{}`. As to the others: ", online.join("`, `"));
            advice.words.insert_str(0, &first);
        }
        return Some(advice);
    }
    if !offline.is_empty() {
        return Some(adviser.for_offline_members(&offline));
    }
    if report.state == State::Damaged {
        return Some(adviser.for_damage());
    }
    if let Some(advice) = adviser.for_jobs() {
        return Some(advice);
    }
    if report.state == State::Degraded {
        return Some(adviser.for_lost_protection());
    }
    let is_nearly_full = report.available_bytes * 9 < report.used_bytes;
    if is_nearly_full {
        return Some(adviser.for_nearly_full_pool());
    }
    let slow: Vec<&MemberReport> = report.members.iter().filter(|member| member.slow).collect();
    (!slow.is_empty()).then(|| adviser.for_slow_members(&slow)).or_else(|| adviser.for_failed_spares())
}

fn absent_members(report: &Report) -> Vec<&MemberReport> {
    let is_absent = |member: &&MemberReport| {
        matches!(member.state, MemberState::Missing | MemberState::Faulted | MemberState::Offline)
    };
    report.members.iter().filter(is_absent).collect()
}

/// A report, with the phrases that all advice on it shares.
struct Adviser<'a> {
    report: &'a Report,
    /// The mountpoint, as a word of a command.
    at: String,
    /// What must be done before a command can change the pool. It goes before a verb.
    mount_first: &'static str,
}

impl Adviser<'_> {
    fn new(report: &Report) -> Adviser<'_> {
        let Some(mountpoint) = &report.mountpoint else {
            return Adviser { report, at: "MOUNTPOINT".into(), mount_first: "mount the pool and " };
        };
        let mount_first = match report.read_only_reason {
            Some(ReadOnlyReason::Requested) => "mount without -o ro and ",
            _ => "",
        };
        Adviser { report, at: shell_word(mountpoint), mount_first }
    }

    /// Whether some data still lies on members that were replaced or removed.
    fn has_old_disks(&self) -> bool {
        self.report.activities.iter().any(|activity| matches!(activity.job, Job::Rebuild | Job::Remove))
    }

    fn for_slow_members(&self, slow: &[&MemberReport]) -> Advice {
        let paths: Vec<&str> = slow.iter().map(|member| member.path.as_str()).collect();
        let who_waits = if slow.len() <= self.report.losses_tolerated { "Writes" } else { "Reads and writes" };
        let words = format!(
            "Much slower than the other members: {}. {who_waits} wait for that. Check cables, SMART data and what else \
             uses the disks. Then read a large file from the pool, to time them again. If one is still slow, {}replace it:",
            paths.join(", "),
            self.mount_first
        );
        let replace = |path: &&str| format!("xcodefs replace {} {} NEW_DIRECTORY", self.at, shell_word(path));
        Advice { words, commands: paths.iter().map(replace).collect() }
    }

    fn for_offline_members(&self, offline: &[&MemberReport]) -> Advice {
        let words = "A member that was taken offline stays so until it is taken back or replaced. When its disk is mounted \
                     again, or a new one is, run one of these for it:";
        let commands = |member: &&MemberReport| {
            [
                self.online_command(member),
                format!("xcodefs replace {} {} NEW_DIRECTORY", self.at, shell_word(&member.path)),
            ]
        };
        Advice { words: words.into(), commands: offline.iter().flat_map(commands).collect() }
    }

    fn for_failed_spares(&self) -> Option<Advice> {
        let failed = self.report.spares.iter().filter(|spare| spare.state == SpareState::Failed);
        let commands: Vec<String> =
            failed.map(|spare| format!("xcodefs remove {} {}", self.at, shell_word(&spare.path))).collect();
        let words =
            format!("A spare does not work. Mend the cause that is shown beside it, or {}run:", self.mount_first);
        (!commands.is_empty()).then_some(Advice { words, commands })
    }

    fn online_command(&self, member: &MemberReport) -> String {
        format!("xcodefs online {} {}", self.at, shell_word(&member.path))
    }

    fn add_command(&self) -> String {
        format!("xcodefs add {} NEW_DIRECTORY", self.at)
    }

    fn for_full_members(&self, too_full: &[&MemberReport]) -> Advice {
        let Adviser { at, mount_first, .. } = self;
        let words = format!(
            "Every member needs room for all the metadata. Make room on the full disk, and it rejoins by \
             itself. If it is too small, mount a larger one, then {mount_first}run:"
        );
        let replace = |old: &&MemberReport| format!("xcodefs replace {at} {} NEW_DIRECTORY", shell_word(&old.path));
        Advice { words, commands: too_full.iter().map(replace).collect() }
    }

    fn for_absent_members(&self, absent: &[&MemberReport]) -> Advice {
        let mut bring_back = self.how_to_bring_back(absent);
        if self.report.state == State::Damaged && self.has_old_disks() {
            bring_back.push_str(". A disk that was replaced or removed can help too");
        }
        let lacks_majority = 2 * absent.len() >= self.report.members.len();
        let when = if lacks_majority {
            "Replacing them takes --force, which gives up any newer changes on them. Only if they are gone for good"
        } else {
            "If one is dead"
        };
        let mut spares = self.usable_spares();
        let step = if absent.iter().all(|member| member.replaces.is_some()) {
            "keep the old disk plugged in to go back to it, then"
        } else if spares.len() >= absent.len() && lacks_majority {
            "spares can take their places. For that,"
        } else if spares.len() >= absent.len() {
            "a spare can take its place. To start that now,"
        } else {
            "mount a new disk, then"
        };
        let force = if lacks_majority { "--force " } else { "" };
        let replace = |member: &&MemberReport| {
            let old = shell_word(&member.path);
            let new = match &member.replaces {
                Some(predecessor) => shell_word(predecessor),
                None if let Some(spare) = spares.pop() => shell_word(spare),
                // A new disk may be mounted in the old one's place already.
                None if member.problem == Some(Problem::Empty) => old.clone(),
                None => "NEW_DIRECTORY".into(),
            };
            format!("xcodefs replace {force}{} {old} {new}", self.at)
        };
        Advice {
            words: format!("{bring_back}. {when}, {step} {}run:", self.mount_first),
            commands: absent.iter().map(replace).collect(),
        }
    }

    /// The paths of those that work and can hold an average member's share, the roomiest last.
    fn usable_spares(&self) -> Vec<&str> {
        let Report { spares, used_bytes, members, losses_configured, .. } = self.report;
        let share_bytes = used_bytes / members.len().saturating_sub(*losses_configured).max(1) as u64;
        let mut usable: Vec<_> = spares.iter().filter(|spare| spare.state == SpareState::Ready).collect();
        usable.retain(|spare| spare.free_bytes >= Some(share_bytes));
        usable.sort_by_key(|spare| spare.free_bytes);
        usable.into_iter().map(|spare| spare.path.as_str()).collect()
    }

    fn how_to_bring_back(&self, absent: &[&MemberReport]) -> String {
        if absent.iter().all(|member| member.state == MemberState::Faulted) {
            return "A faulted member is tried again by itself: mend the cause that is shown beside it".into();
        }
        let disks = match absent.len() {
            1 => "the disk back in: it rejoins by itself",
            _ => "the disks back in: they rejoin by themselves",
        };
        if absent.iter().all(|member| member.problem != Some(Problem::NotNamed)) {
            return format!("Plug {disks}");
        }
        let remedy = match self.report.mountpoint {
            Some(_) => format!("`xcodefs add {} DIR` takes it back", self.at),
            None => "name it too".into(),
        };
        format!("If a member was left out by mistake, {remedy}. Or plug {disks}")
    }

    fn for_damage(&self) -> Advice {
        let Adviser { at, mount_first, .. } = self;
        if self.report.metadata_damaged {
            let words = format!(
                "If members were away, a scrub may find it whole: {mount_first}run `xcodefs scrub {at}`. If it \
                 does not, copy out what can be read, and make a new pool. Unmount, and run:"
            );
            return Advice::run(words, "xcodefs extract --to OUT DIR...");
        }
        if self.has_old_disks() {
            return Advice::say(
                "First plug in any disk that was replaced or removed and still works: it may have what is lacking. \
                 Only if none has, restore the damaged files from a backup, or delete them. The pool then heals by itself.",
            );
        }
        if self.report.snapshots.count > 0 {
            return Advice::say(
                "Restore the damaged files from a backup, or delete them, and delete the snapshots that are named with \
                 them. The pool then heals by itself.",
            );
        }
        Advice::say("Restore the damaged files from a backup, or delete them. The pool then heals by itself.")
    }

    /// `None` unless a job that moves data is at work, or lacks room.
    fn for_jobs(&self) -> Option<Advice> {
        let Adviser { report, at, mount_first } = self;
        if report.activities.iter().any(Activity::waits_for_room) {
            let words = format!(
                "A job has no room to move data to. Delete files, or add a member: one that was given up and \
                 works again will do. For that, {mount_first}run:"
            );
            return Some(Advice::run(words, self.add_command()));
        }
        let is_moving_data = |activity: &Activity| {
            matches!(activity.job, Job::Rebuild | Job::Remove | Job::Restore | Job::Rebalance)
                && activity.waiting_for.is_none()
        };
        if report.mountpoint.is_some() && report.activities.iter().any(is_moving_data) {
            let words = "None: the pool is seeing to it. To follow it, run:";
            return Some(Advice::run(words, format!("xcodefs status --watch {at}")));
        }
        None
    }

    /// For a pool that is degraded though no member is absent.
    fn for_lost_protection(&self) -> Advice {
        let Adviser { report, at, mount_first } = self;
        if report.members.iter().any(|member| member.problem == Some(Problem::HistoryUnreadable)) {
            let words = format!(
                "A member cannot join while some of the metadata cannot be read. To find out whether that is lost, \
                 {mount_first}run:"
            );
            return Advice::run(words, format!("xcodefs scrub {at}"));
        }
        if report.members.iter().any(|member| member.state == MemberState::Rebuilding) {
            return Advice::say(format!("None: {mount_first}let it catch up."));
        }
        if report.members.len() < members_needed(&report.code) {
            let words = format!("{} needs more members. To add one, {mount_first}run:", report.code);
            return Advice::run(words, self.add_command());
        }
        Advice::run(format!("To repair what can be repaired, {mount_first}run:"), format!("xcodefs scrub {at}"))
    }

    fn for_nearly_full_pool(&self) -> Advice {
        let Adviser { report, at, mount_first } = self;
        let snapshots = &report.snapshots;
        let delete = |names: &[String]| {
            let words: Vec<String> = names.iter().map(|name| shell_word(name)).collect();
            let end_of_options = if names.iter().any(|name| name.starts_with('-')) { "-- " } else { "" };
            format!("xcodefs snapshot delete {at} {end_of_options}{}", words.join(" "))
        };
        if let Some(receive) = snapshots.receiving.as_ref().filter(|receive| !receive.is_running) {
            let words = format!(
                "The pool is nearly full, and holds a part of a stream. Add a member and send it again, or give it up: \
                 {mount_first}run one of:"
            );
            return Advice { words, commands: vec![self.add_command(), delete(std::slice::from_ref(&receive.name))] };
        }
        if snapshots.largest_bytes > report.used_bytes / 1000 {
            let words = format!(
                "The pool is nearly full, and snapshots hold up to {}. Deleting {} frees about {}; with --dry-run it \
                 says exactly. To do that, or to add a member, {mount_first}run one of:",
                size(snapshots.held_bytes),
                count(snapshots.largest.len(), "snapshot"),
                size(snapshots.largest_bytes),
            );
            return Advice { words, commands: vec![delete(&snapshots.largest), self.add_command()] };
        }
        let files = if snapshots.count > 0 { "files and the snapshots that have them" } else { "files" };
        let words = format!(
            "The pool is nearly full. If members were added after the data was written, \
             `xcodefs rebalance {at}` makes room. Otherwise delete {files}, or {mount_first}run:"
        );
        Advice::run(words, self.add_command())
    }
}
