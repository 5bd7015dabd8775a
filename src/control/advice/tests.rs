//! One case for each piece of advice: its words, and its commands.

use super::*;
use crate::store::StoreError;

const ADD: &str = "xcodefs add /pool NEW_DIRECTORY";
const REPLACE_D0: &str = "xcodefs replace /pool /d0 NEW_DIRECTORY";

/// Five members, /d0 to /d4, all online and mounted at /pool.
fn pool(state: State) -> Report {
    let member = |n: usize| MemberReport {
        id: n.to_string(),
        path: format!("/d{n}"),
        state: MemberState::Online,
        leaving: false,
        replaces: None,
        problem: None,
        total_bytes: None,
        free_bytes: None,
        latency_seconds: None,
        slow: false,
        errors: Default::default(),
    };
    Report {
        compression: Default::default(),
        encryption: None,
        pool: "p".into(),
        mountpoint: Some("/pool".into()),
        state,
        meaning: String::new(),
        action: None,
        commands: Vec::new(),
        read_only: false,
        read_only_reason: None,
        losses_tolerated: 2,
        losses_configured: 2,
        code: "xcode".into(),
        kernel: "portable".into(),
        used_bytes: 90,
        available_bytes: 10,
        moved_bytes: 0,
        members: (0..5).map(member).collect(),
        ignored_paths: Vec::new(),
        damaged_files: Vec::new(),
        damaged_count: 0,
        metadata_damaged: false,
        activities: Vec::new(),
        last_scrub: None,
        next_scrub: None,
        scrub_paused: false,
        events: Vec::new(),
        features: Vec::new(),
        snapshots: Default::default(),
        name: None,
        spares: Vec::new(),
    }
}

/// A degraded pool whose first members are out of service.
fn lacking(absent: &[(MemberState, Option<Problem>)]) -> Report {
    let mut report = pool(State::Degraded);
    for (member, (state, problem)) in report.members.iter_mut().zip(absent) {
        member.state = *state;
        member.problem = problem.clone();
    }
    report
}

fn with_job(report: Report, job: Job, waiting_for: Option<String>) -> Report {
    let waiting_for = waiting_for.map(Into::into);
    let activity = Activity { job, done_bytes: 0, total_bytes: 1, seconds_left: None, waiting_for, is_stuck: false };
    Report { activities: vec![activity], ..report }
}

fn unmounted(report: Report) -> Report {
    Report { mountpoint: None, ..report }
}

#[track_caller]
fn assert_advice(report: &Report, words: &str, commands: &[&str]) {
    let advice = next_step(report).unwrap();
    assert_eq!(advice.words, words);
    assert_eq!(advice.commands, commands);
}

const MISSING: (MemberState, Option<Problem>) = (MemberState::Missing, None);
const TOO_FULL: (MemberState, Option<Problem>) = (MemberState::Faulted, Some(Problem::TooFull));

#[test]
fn a_healthy_pool_needs_nothing_until_less_than_a_tenth_is_free() {
    assert_eq!(next_step(&pool(State::Healthy)), None);
    assert_eq!(next_step(&with_job(pool(State::Healthy), Job::Scrub, None)), None);
    let words = "The pool is nearly full. If members were added after the data was written, \
                 `xcodefs rebalance /pool` makes room. Otherwise delete files, or run:";
    assert_advice(&Report { used_bytes: 91, ..pool(State::Healthy) }, words, &[ADD]);
}

#[test]
fn a_full_member_needs_room_unless_another_is_absent_too() {
    let words = "Every member needs room for all the metadata. Make room on the full disk, and it rejoins by itself. \
                 If it is too small, mount a larger one, then run:";
    assert_advice(&lacking(&[TOO_FULL]), words, &[REPLACE_D0]);
    let words = "Plug the disks back in: they rejoin by themselves. If one is dead, mount a new disk, then run:";
    assert_advice(&lacking(&[TOO_FULL, MISSING]), words, &[REPLACE_D0, "xcodefs replace /pool /d1 NEW_DIRECTORY"]);
}

#[test]
fn a_missing_member_is_plugged_in_or_replaced() {
    let words = "Plug the disk back in: it rejoins by itself. If one is dead, mount a new disk, then run:";
    assert_advice(&lacking(&[MISSING]), words, &[REPLACE_D0]);
    let empty = lacking(&[(MemberState::Missing, Some(Problem::Empty))]);
    assert_advice(&empty, words, &["xcodefs replace /pool /d0 /d0"]);
}

#[test]
fn a_faulted_member_is_tried_again() {
    let words = "A faulted member is tried again by itself: mend the cause that is shown beside it. \
                 If one is dead, mount a new disk, then run:";
    assert_advice(&lacking(&[(MemberState::Faulted, Some(Problem::other("cannot write")))]), words, &[REPLACE_D0]);
}

#[test]
fn a_member_that_was_left_out_is_added_or_named() {
    let report = lacking(&[(MemberState::Missing, Some(Problem::NotNamed))]);
    let words = "If a member was left out by mistake, `xcodefs add /pool DIR` takes it back. \
                 Or plug the disk back in: it rejoins by itself. If one is dead, mount a new disk, then run:";
    assert_advice(&report, words, &[REPLACE_D0]);
    let words = "If a member was left out by mistake, name it too. Or plug the disk back in: it rejoins by itself. \
                 If one is dead, mount a new disk, then mount the pool and run:";
    assert_advice(&unmounted(report), words, &["xcodefs replace MOUNTPOINT /d0 NEW_DIRECTORY"]);
}

#[test]
fn half_the_members_need_force_and_a_warning() {
    let mut report = lacking(&[MISSING, MISSING]);
    report.members.pop();
    let words = "Plug the disks back in: they rejoin by themselves. Replacing them takes --force, \
                 which gives up any newer changes on them. \
                 Only if they are gone for good, mount a new disk, then run:";
    let commands =
        ["xcodefs replace --force /pool /d0 NEW_DIRECTORY", "xcodefs replace --force /pool /d1 NEW_DIRECTORY"];
    assert_advice(&report, words, &commands);
}

#[test]
fn a_lost_successor_goes_back_to_the_old_disk() {
    let mut report = lacking(&[MISSING]);
    report.members[0].replaces = Some("/old disk".into());
    let words = "Plug the disk back in: it rejoins by itself. If one is dead, keep the old disk plugged in to go back \
                 to it, then run:";
    assert_advice(&report, words, &["xcodefs replace /pool /d0 '/old disk'"]);
}

#[test]
fn damaged_files_are_given_up_only_after_every_disk_has_been_tried() {
    let damaged_and_lacking = Report { state: State::Damaged, ..lacking(&[MISSING]) };
    let words = "Plug the disk back in: it rejoins by itself. A disk that was replaced or removed can help too. \
                 If one is dead, mount a new disk, then run:";
    assert_advice(&with_job(damaged_and_lacking, Job::Rebuild, None), words, &[REPLACE_D0]);
    let words = "First plug in any disk that was replaced or removed and still works: it may have what is lacking. \
                 Only if none has, restore the damaged files from a backup, or delete them. The pool then heals by itself.";
    assert_advice(&with_job(pool(State::Damaged), Job::Remove, None), words, &[]);
    let words = "Restore the damaged files from a backup, or delete them. The pool then heals by itself.";
    assert_advice(&pool(State::Damaged), words, &[]);
}

#[test]
fn damaged_metadata_is_scrubbed_and_then_extracted() {
    let words = "If members were away, a scrub may find it whole: run `xcodefs scrub /pool`. If it does not, \
                 copy out what can be read, and make a new pool. Unmount, and run:";
    let report = Report { metadata_damaged: true, ..pool(State::Damaged) };
    assert_advice(&report, words, &["xcodefs extract --to OUT DIR..."]);
}

#[test]
fn a_job_is_followed_or_given_room() {
    let words = "None: the pool is seeing to it. To follow it, run:";
    for job in [Job::Rebuild, Job::Remove, Job::Restore, Job::Rebalance] {
        assert_advice(&with_job(pool(State::Degraded), job, None), words, &["xcodefs status --watch /pool"]);
    }
    let words = "A job has no room to move data to. Delete files, or add a member: one that was given up and works \
                 again will do. For that, run:";
    assert_advice(&with_job(pool(State::Degraded), Job::Remove, Some(StoreError::Full.to_string())), words, &[ADD]);
}

#[test]
fn a_degraded_pool_catches_up_or_grows_or_is_scrubbed() {
    let catching_up = lacking(&[(MemberState::Rebuilding, None)]);
    assert_advice(&catching_up, "None: let it catch up.", &[]);
    let rebuilding = with_job(catching_up, Job::Rebuild, None);
    assert_advice(&unmounted(rebuilding), "None: mount the pool and let it catch up.", &[]);
    let narrow = Report { code: "xcode:6".into(), ..pool(State::Degraded) };
    assert_advice(&narrow, "xcode:6 needs more members. To add one, run:", &[ADD]);
    let wide_enough = Report { code: "xcode:5".into(), ..pool(State::Degraded) };
    assert_advice(&wide_enough, "To repair what can be repaired, run:", &["xcodefs scrub /pool"]);
}

#[test]
fn a_member_that_cannot_join_is_not_said_to_be_catching_up() {
    let put_off = lacking(&[(MemberState::Rebuilding, Some(Problem::HistoryUnreadable))]);
    let words =
        "A member cannot join while some of the metadata cannot be read. To find out whether that is lost, run:";
    assert_advice(&put_off, words, &["xcodefs scrub /pool"]);
}

#[test]
fn only_a_mount_that_was_told_not_to_write_must_be_mounted_again() {
    let read_only = |reason| Report { read_only_reason: Some(reason), ..pool(State::Degraded) };
    let words = "To repair what can be repaired, mount without -o ro and run:";
    assert_advice(&read_only(ReadOnlyReason::Requested), words, &["xcodefs scrub /pool"]);
    let words = "To repair what can be repaired, run:";
    assert_advice(&read_only(ReadOnlyReason::Other("why".into())), words, &["xcodefs scrub /pool"]);
}

#[test]
fn the_meaning_says_what_can_be_read_and_what_can_be_lost() {
    let damaged = |report| Report { state: State::Damaged, damaged_count: 2, ..report };
    for (report, expected) in [
        (pool(State::Healthy), "Every file can be read, and any 2 members can be lost."),
        (pool(State::Degraded), "Every file can be read, and any 2 more members can be lost."),
        (
            Report { losses_tolerated: 1, ..lacking(&[MISSING]) },
            "1 member is out of service. Every file can be read, and any 1 more member can be lost.",
        ),
        (
            Report { losses_tolerated: 0, ..lacking(&[MISSING, MISSING]) },
            "2 members are out of service. Every file can be read, and one more loss could destroy data.",
        ),
        (damaged(pool(State::Healthy)), "2 files cannot be read in full. Every other file can."),
        (
            damaged(lacking(&[MISSING])),
            "1 member is out of service. 2 files cannot be read in full for now. Every other file can.",
        ),
        (
            Report { metadata_damaged: true, ..pool(State::Damaged) },
            "Some of the metadata cannot be read from any member.",
        ),
    ] {
        assert_eq!(meaning(&report), expected);
    }
}

#[test]
fn every_slow_member_is_named_and_reads_wait_only_for_more_than_can_be_lost() {
    let mut report = pool(State::Healthy);
    for (n, who_waits) in ["Writes wait", "Writes wait", "Reads and writes wait"].into_iter().enumerate() {
        report.members[n].slow = true;
        let advice = next_step(&report).unwrap();
        assert!(advice.words.contains(who_waits) && advice.words.contains(&format!("/d{n}")), "{advice:?}");
        assert_eq!((advice.commands.len(), advice.commands[0].as_str()), (n + 1, REPLACE_D0));
    }
}

#[test]
fn an_offline_member_is_to_be_taken_back_or_replaced() {
    let words = "A member that was taken offline stays so until it is taken back or replaced. When its disk is mounted again, \
                 or a new one is, run one of these for it:";
    assert_advice(&lacking(&[(MemberState::Offline, None)]), words, &["xcodefs online /pool /d0", REPLACE_D0]);
    let beside_a_loss = next_step(&lacking(&[MISSING, (MemberState::Offline, None)])).unwrap();
    assert!(
        beside_a_loss.words.starts_with("First take back what is offline, if you can: `xcodefs online /pool /d1`.")
    );
    assert_eq!(beside_a_loss.commands, [REPLACE_D0]);
}

fn spare(path: &str, state: SpareState, free_bytes: u64) -> crate::control::SpareReport {
    let (id, path, free_bytes) = (path.into(), path.into(), Some(free_bytes));
    crate::control::SpareReport { id, path, state, problem: None, total_bytes: free_bytes, free_bytes }
}

#[test]
fn the_roomiest_spare_is_offered_and_none_that_is_too_small() {
    let commands = |sizes: &[u64]| {
        let spares = sizes.iter().map(|&bytes| spare(&format!("/s{bytes}"), SpareState::Ready, bytes)).collect();
        next_step(&Report { spares, ..lacking(&[MISSING]) }).unwrap().commands
    };
    assert_eq!(commands(&[40, 90, 30]), ["xcodefs replace /pool /d0 /s90"]);
    assert_eq!(commands(&[30]), ["xcodefs replace /pool /d0 /s30"]);
    assert_eq!(commands(&[29]), [REPLACE_D0]);
}

#[test]
fn a_spare_is_offered_if_it_works_and_pointed_out_if_not() {
    let spare = |state| vec![spare("/s", state, 100)];
    let words = "Plug the disk back in: it rejoins by itself. If one is dead, a spare can take its place. To start that now, run:";
    assert_advice(
        &Report { spares: spare(SpareState::Ready), ..lacking(&[MISSING]) },
        words,
        &["xcodefs replace /pool /d0 /s"],
    );
    let words = "A spare does not work. Mend the cause that is shown beside it, or run:";
    assert_advice(
        &Report { spares: spare(SpareState::Failed), used_bytes: 0, ..pool(State::Healthy) },
        words,
        &["xcodefs remove /pool /s"],
    );
}
