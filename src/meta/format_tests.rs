//! Pins the bytes of this layer's part of docs/format.md. If one of these fails, existing pools no longer open.

use std::collections::BTreeMap;

use bytes::Bytes;

use super::commit::Epoch;
use super::record::{CommitRecord, Position};
use super::tables::Head;
use super::{Single, Table, assert_stored_as, log};
use crate::pool::{Errors, Event, EventKind, HealthRecord, History, Member, MemberId, Role, Roster, Seat};

#[test]
fn tables_keep_their_numbers_and_names() {
    let pinned = [
        (Table::Singles, 0, "singles"),
        (Table::Inodes, 1, "inodes"),
        (Table::Names, 2, "names"),
        (Table::Entries, 3, "entries"),
        (Table::Xattrs, 4, "xattrs"),
        (Table::Extents, 5, "extents"),
        (Table::Inline, 6, "inline"),
        (Table::Orphans, 7, "orphans"),
        (Table::Segments, 8, "segments"),
        (Table::Layouts, 9, "layouts"),
        (Table::Stripes, 10, "stripes"),
        (Table::RecountQueue, 11, "suspects"),
        (Table::BadCells, 12, "hurt"),
        (Table::Snapshots, 13, "snapshots"),
        (Table::SavedRows, 14, "saved_rows"),
        (Table::SavedKeys, 15, "saved_keys"),
        (Table::SavedRanges, 16, "saved_ranges"),
        (Table::Parents, 17, "parents"),
    ];
    assert_eq!(Table::ALL.map(|table| (table, table as u8, table.name())), pinned);
    assert!(Table::ALL.into_iter().all(|table| table.key().table() == Some(table)));
}

#[test]
fn single_rows_keep_their_keys() {
    let singles = [Single::Health, Single::Files, Single::Store, Single::Scrub, Single::Rebalance, Single::Epochs];
    let keys = singles.map(|single| single.key().fields().to_vec());
    assert_eq!(keys, [&[0][..], &[1, 1], &[1, 2], &[1, 3], &[1, 4], &[1, 5]]);
    assert_eq!(Single::Settings.key().fields(), [1, 6]);
    let later = [Single::Name, Single::Offline, Single::Spares, Single::CodeChange, Single::Cancelled];
    assert_eq!(later.map(|single| single.key().fields()[1]), [7, 8, 9, 10, 11]);
    let codecs = [Single::Keys, Single::Compression, Single::Savings];
    assert_eq!(codecs.map(|single| single.key().fields()[1]), [12, 13, 14]);
    assert_eq!(Single::Features.key().fields()[1], 15);
    assert_stored_as(&Epoch { writer: 1, sequence: 2 }, &[1, 2]);
}

#[test]
fn a_commit_record_keeps_its_format() {
    let record = CommitRecord {
        position: Position { epoch: 2, sequence: 3 },
        lineage: 4,
        writer: 5,
        settled: 6,
        forks: vec![(7, Position { epoch: 8, sequence: 9 })],
        time: 10,
        roster: Roster {
            code: "x".into(),
            members: vec![Member { seat: Seat(11), id: MemberId(12), role: Role::Regular }],
            next_seat: 13,
        },
        online: vec![Seat(14)],
        log_id: 15,
        holders: vec![Seat(16)],
        head: Head { header: vec![17], len: 18 },
        page_count: 19,
        sums_root: 20.into(),
    };
    let bytes = [2, 3, 4, 5, 6, 1, 7, 8, 9, 10, 1, b'x', 1, 11, 12, 0, 13, 1, 14, 15, 1, 16, 1, 17, 18, 19, 20];
    assert_stored_as(&record, &bytes);
    assert_stored_as(&Role::Leaving, &[1]);
    assert_stored_as(&Role::Retired { successor: Some(Seat(3)) }, &[2, 1, 3]);
}

#[test]
fn a_log_entry_keeps_its_format() {
    let entry: log::Entry = vec![(Table::Inodes.key().number(7), Some(Bytes::from("a"))), (Table::Names.key(), None)];
    assert_stored_as(&entry, &[2, 3, 1, 1, 7, 1, 1, b'a', 1, 2, 0]);
}

#[test]
fn the_record_of_health_keeps_its_format() {
    let history = History { last_path: vec![b'/'], errors: Errors { read: 3, write: 4, checksum: 5, repaired: 6 } };
    let event = Event { time: 7, kind: EventKind::MemberLost, member: Some(MemberId(8)), message: "m".into() };
    let record = HealthRecord { members: BTreeMap::from([(MemberId(2), history)]), events: [event].into() };
    assert_stored_as(&record, &[1, 2, 1, b'/', 3, 4, 5, 6, 1, 7, 0, 1, 8, 1, b'm']);

    let kinds = [
        EventKind::MemberLost,
        EventKind::MemberBack,
        EventKind::CorruptionRepaired,
        EventKind::DataLost,
        EventKind::ScrubFinished,
        EventKind::RebuildFinished,
        EventKind::LowSpace,
        EventKind::RemoveFinished,
        EventKind::RebalanceFinished,
    ];
    assert_stored_as(&kinds, &[0, 1, 2, 3, 4, 5, 6, 7, 8]);
}

#[test]
fn later_kinds_of_event_are_kept_where_the_first_release_does_not_look() {
    use crate::meta::Row;
    let event = |kind| Event { time: 1, kind, member: None, message: String::new() };
    let record =
        |kinds: &[EventKind]| HealthRecord { events: kinds.iter().copied().map(event).collect(), ..Default::default() };
    let mixed = record(&[EventKind::SpareUsed, EventKind::MemberLost, EventKind::JobCancelled, EventKind::MemberBack]);
    let known = record(&[EventKind::MemberLost, EventKind::MemberBack]);
    assert_eq!(mixed.encode(), [&known.encode()[..], &[2, 0, 1, 11, 0, 0, 2, 1, 13, 0, 0]].concat());
    assert_eq!(postcard::from_bytes(&mixed.encode()), Ok(known));
    assert_eq!(HealthRecord::decode(&mixed.encode()), Ok(mixed));
}
