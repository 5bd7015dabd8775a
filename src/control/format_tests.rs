//! Pins the names in JSON. serde takes them from Rust's, and scripts and daemons of earlier releases rely on them.

use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};

use super::report::ReadOnlyReason;
use super::{MemberReport, MemberState, Report, Request, Response, State};
use crate::code::kernel::Kernel;
use crate::maintenance::Job;
use crate::pool::{EventKind, Problem};

/// Each item of the array must be understood, and be written again as it was.
#[track_caller]
fn assert_round_trip<T: Serialize + DeserializeOwned>(array: Value) -> Vec<T> {
    let values: Vec<T> = serde_json::from_value(array.clone()).unwrap();
    assert_eq!(serde_json::to_value(&values).unwrap(), array);
    values
}

fn activity() -> Value {
    json!({
        "job": "scrub", "done_bytes": 1, "total_bytes": 2, "seconds_left": 3, "waiting_for": "it is paused",
        "is_stuck": true,
    })
}

#[test]
fn requests_keep_their_names() {
    let path = json!({"Unix": [47]});
    assert_round_trip::<Request>(json!([
        "Identify", "Status", "Activities", "Commit", "CollectMappedPages", "AwaitExit", "Probe", "DamagedFiles",
        {"Scrub": "Start"}, {"Scrub": "StartUnlessRunning"}, {"Scrub": "Pause"}, {"Scrub": "Resume"},
        {"Add": path},
        {"Replace": {"old": [path], "new": path, "force": true}},
        {"Remove": {"old": [path], "force": true}},
        {"Rebalance": "xcode"},
        {"Remount": {"read_only": true, "syncs_changes": true}},
    ]));
}

#[test]
fn responses_keep_their_names() {
    let identity = json!({
        "pool": "p", "mountpoint": "/m", "is_exiting": true, "device": "0:1", "is_read_only": true,
        "settings": {"cache": "1"},
    });
    assert_round_trip::<Response>(json!([
        "Done", {"Failed": "why"}, {"Identity": identity}, {"Activities": [activity()]}, {"Paths": ["a"]},
        {"Admitted": "Started"}, {"Admitted": "InPlace"}, {"Admitted": "Rejoins"}, {"Admitted": "Reinstated"},
    ]));
}

#[test]
fn the_report_keeps_its_names() {
    let time = "2026-01-02T03:04:05Z";
    let member = json!({
        "id": "1", "path": "/a", "state": "online", "leaving": true, "replaces": "/b", "problem": "why",
        "total_bytes": 1, "free_bytes": 2, "errors": {"read": 1, "write": 2, "checksum": 3, "repaired": 4},
        "latency_seconds": 0.25, "slow": true,
    });
    let report = json!({
        "pool": "p", "mountpoint": "/m", "state": "healthy", "meaning": "m", "action": "a", "commands": ["c"],
        "read_only": true, "read_only_reason": "why", "losses_tolerated": 1, "losses_configured": 2, "code": "xcode",
        "kernel": "portable", "used_bytes": 3, "available_bytes": 4, "moved_bytes": 5, "members": [member],
        "ignored_paths": [{"path": "/c", "reason": "why"}], "damaged_files": ["f"], "damaged_count": 6,
        "metadata_damaged": true, "activities": [activity()], "next_scrub": time, "scrub_paused": true,
        "last_scrub": {"finished": time, "bytes_checked": 1, "corrupt": 2, "repaired": 3, "unrepairable": 4},
        "events": [{"time": time, "event": "low_space", "member": "1", "path": "/a", "message": "m"}],
        "features": ["snapshots"],
        "compression": {"setting": "zstd", "ratio": 1.5, "saved_bytes": 7}, "encryption": "aes-256-gcm",
        "name": "n",
        "spares": [{"id": "1", "path": "/s", "state": "failed", "problem": "why", "total_bytes": 1, "free_bytes": 2}],
        "snapshots": {
            "count": 1, "held_bytes": 2, "largest": ["s"], "largest_bytes": 3, "schedule": "daily:1",
            "receiving": {"name": "r", "is_running": true, "token": "1.2.3"},
        },
    });
    assert_round_trip::<Report>(json!([report]));
    assert_round_trip::<Response>(json!([{"Status": report}]));
}

#[test]
fn the_messages_on_snapshots_and_settings_keep_their_names() {
    let name = json!({"Unix": [97]});
    let requests = json!([
        {"Create": name}, "List", {"Delete": [name]}, {"WouldFree": [name]}, {"Diff": {"old": name, "new": name}},
        {"Restore": {"name": name, "paths": [name]}}, "Receive",
        {"Send": {"name": name, "from": name, "resume": {"pass": 1, "inode": 2, "offset": 3}}},
    ]);
    let requests = requests.as_array().unwrap().iter().map(|request| json!({"Snapshot": request}));
    assert_round_trip::<Request>(requests.chain([json!({"Set": ["a=b"]}), json!("Get")]).collect());
    assert_round_trip::<Response>(json!([
        {"Settings": {"a": "b"}}, {"Made": {"name": "n", "is_first": true, "hidden_by": "h"}}, {"Freed": 1}, {"Bytes": 1},
        {"Snapshots": [{"name": "n", "time": "2026-01-02T03:04:05Z", "origin": "user", "held_bytes": 1}]},
        {"Changes": [{"path": "p", "change": "renamed", "from": "f"}, {"path": "p", "change": "added"}]},
    ]));
    assert_round_trip::<crate::fs::Origin>(json!(["user", "schedule", "restore", "receive"]));
    assert_round_trip::<crate::fs::Difference>(json!(["added", "removed", "modified", "renamed"]));
}

#[test]
fn the_messages_on_offline_members_spares_and_cancelling_keep_their_names() {
    let path = json!({"Unix": [47]});
    assert_round_trip::<Request>(json!([
        {"AddSpare": path}, {"Offline": [path]}, {"Online": [path]},
        {"Cancel": null}, {"Cancel": "replace"}, {"Cancel": "remove"}, {"Cancel": "rebalance"},
    ]));
    assert_round_trip::<Response>(json!([{"Cancelled": "remove"}]));
    assert_round_trip::<MemberState>(json!(["offline"]));
    assert_round_trip::<super::SpareState>(json!(["ready", "failed", "unchecked"]));
    assert_round_trip::<EventKind>(json!(["member_offline", "spare_used", "spare_failed", "job_cancelled"]));
    let texts = json!(["it was not found on any mounted disk", "it was taken offline", "it is a spare"]);
    assert_eq!(assert_round_trip::<Problem>(texts), [Problem::NotFound, Problem::Offline, Problem::Spare]);
}

#[test]
fn the_messages_on_keys_keep_their_names() {
    let stretch = json!({"cost": {"memory_kib": 8, "passes": 1, "lanes": 1}, "salt": vec![1; 16]});
    assert_round_trip::<Request>(json!([{"Key": "List"}, {"Key": {"Add": stretch}}, {"Key": {"Remove": [1]}}]));
    let slots = json!([{"number": 1, "time": 2, "stretch": stretch, "sealed": [3]}]);
    let ring = |name| json!({"pool": vec![1; 16], "algorithm": name, "serial": 1, "slots": slots, "seal": vec![2; 32]});
    assert_round_trip::<Response>(json!([{"Keys": ring("Aes256Gcm")}, {"Keys": ring("ChaCha20Poly1305")}]));
}

#[test]
fn a_member_in_the_words_of_the_first_release_is_understood() {
    let errors = json!({"read": 0, "write": 0, "checksum": 0, "repaired": 0});
    let member = json!({"id": "1", "path": "/a", "state": "online", "leaving": false, "errors": errors});
    let member: MemberReport = serde_json::from_value(member).unwrap();
    assert_eq!((member.latency_seconds, member.slow), (None, false));
}

#[test]
fn states_events_jobs_and_kernels_keep_their_names() {
    assert_round_trip::<State>(json!(["healthy", "degraded", "damaged"]));
    assert_round_trip::<MemberState>(json!(["online", "missing", "faulted", "rebuilding"]));
    assert_round_trip::<EventKind>(json!([
        "member_lost",
        "member_back",
        "corruption_repaired",
        "data_lost",
        "scrub_finished",
        "rebuild_finished",
        "low_space",
        "remove_finished",
        "rebalance_finished",
        "member_slow",
    ]));
    let names = ["rebuild", "remove", "restore", "rebalance", "scrub"];
    assert!(assert_round_trip::<Job>(json!(names)).into_iter().map(Job::name).eq(names));
    assert!(Kernel::available().into_iter().all(|kernel| ["avx512", "avx2", "portable"].contains(&kernel.name())));
}

/// Advice depends on these, so a command must know them again in the words of any daemon.
#[test]
fn problems_and_reasons_keep_their_texts() {
    let problems = assert_round_trip::<Problem>(json!([
        "its disk is too full for the metadata",
        "it is empty: is its disk mounted?",
        "it has no xcodefs label: is the member a directory inside it?",
        "ignored: it belongs to another pool",
        "ignored: it was replaced or removed, and is no longer a member of this pool",
        "another process holds its lock",
        "its last path was not among those given",
        "why",
    ]));
    use Problem::*;
    assert_eq!(problems, [TooFull, Empty, Unlabelled, Foreign, Former, Busy, NotNamed, Other("why".into())]);
    let problems = assert_round_trip::<Problem>(json!(["it waits to join until the pool's history can be read"]));
    assert_eq!(problems, [HistoryUnreadable]);
    let reasons = assert_round_trip::<ReadOnlyReason>(json!(["it is mounted with -o ro", "why"]));
    assert_eq!(reasons, [ReadOnlyReason::Requested, ReadOnlyReason::Other("why".into())]);
}
