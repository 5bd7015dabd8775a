//! Pins the bytes of this layer's part of docs/format.md. If one of these fails, existing pools no longer open.

use super::entry::{DirectoryEntry, Named};
use super::extent::Extent;
use super::flags::Flags;
use super::inode::{Inode, InodeCounts, Kind};
use super::node::{Body, Directory, File, Node};
use super::time::{Time, Times};
use crate::meta::assert_stored_as;
use crate::store::{Address, SegmentId};

#[test]
fn an_inode_keeps_its_format() {
    let times = Times { changed: Time(20), modified: Time(15), born: Time(14), accessed: Time(7) };
    let node = Node {
        permissions: 1,
        uid: 2,
        gid: 3,
        links: 4,
        generation: 5,
        times,
        xattr_name_bytes: 6,
        body: Body::Fifo,
        flags: Flags::default(),
    };
    assert_stored_as(&node, &[1, 2, 3, 4, 5, 40, 10, 12, 14, 6, 3]);
    assert_stored_as(&Node { flags: Flags::new(true, false), ..node }, &[1, 2, 3, 4, 5, 40, 10, 12, 14, 6, 3, 1]);
    assert_stored_as(&Flags::new(false, true), &[2]);
    assert_stored_as(&InodeCounts { next_inode: 1, inodes: 2 }, &[1, 2]);
}

#[test]
fn every_kind_of_inode_keeps_its_format() {
    let extent = Extent::plain(4, 5, Address { segment: SegmentId { epoch: 6, counter: 7 }, offset: 8 });
    let file = File { size: 2, held_bytes: 3, extents: Some(vec![extent]) };
    assert_stored_as(&Body::File(file), &[0, 2, 3, 1, 1, 4, 5, 0, 6, 7, 8]);
    assert_stored_as(&Body::Directory(Directory { parent: Inode(2), entries: 3, next_position: 4 }), &[1, 2, 3, 4]);
    assert_stored_as(&Body::Symlink(vec![b'a']), &[2, 1, b'a']);
    assert_stored_as(&[Body::Fifo, Body::Socket, Body::CharDevice(8), Body::BlockDevice(9)], &[3, 4, 5, 8, 6, 9]);
}

#[test]
fn compression_keeps_its_format() {
    use crate::codec::Compression;
    let setting = super::CompressionSetting {
        compression: Compression::Zstd(Some(3)),
        untried_until: SegmentId { epoch: 4, counter: 5 },
    };
    assert_stored_as(&setting, &[1, 1, 3, 4, 5]);
    assert_stored_as(&[Compression::Off, Compression::Zstd(None)], &[0, 1, 0]);
}

#[test]
fn directory_entries_keep_their_format() {
    assert_stored_as(&Named { inode: Inode(1), position: 2 }, &[1, 2]);
    assert_stored_as(&DirectoryEntry { inode: Inode(3), kind: Kind::Symlink, name: vec![b'a'] }, &[3, 2, 1, b'a']);
    let kinds =
        [Kind::File, Kind::Directory, Kind::Symlink, Kind::Fifo, Kind::Socket, Kind::CharDevice, Kind::BlockDevice];
    assert_stored_as(&kinds, &[0, 1, 2, 3, 4, 5, 6]);
}

#[test]
fn snapshots_keep_their_format() {
    use super::catalog::{Catalog, Origin, Reception, Snapshot, SnapshotId, StreamPosition, Transaction};
    use crate::fs::map::SavedRange;

    let snapshot = Snapshot {
        name: Some(vec![b'a']),
        time: 2,
        identity: 3,
        origin: Origin::Schedule,
        generation: 4,
        next_inode: 5,
        saved_bytes: 6,
        oldest_saved_inode: 7,
    };
    assert_stored_as(&snapshot, &[1, 1, b'a', 2, 3, 1, 4, 5, 6, 7]);
    assert_stored_as(&[Origin::User, Origin::Schedule, Origin::Restore, Origin::Receive], &[0, 1, 2, 3]);
    let position = StreamPosition { pass: 11, inode: 12, offset: 13 };
    let reception = Reception { name: vec![b'a'], identity: 9, base: Some(10), position };
    let catalog = Catalog {
        last_id: SnapshotId(2),
        newest: SnapshotId(3),
        next_inode: 4,
        oldest_deleted: Some(SnapshotId(5)),
        unindexed_from: Some((6, 7)),
        transaction: Some(Transaction { shown: SnapshotId(8), reception: Some(reception) }),
    };
    assert_stored_as(&catalog, &[2, 3, 4, 1, 5, 1, 6, 7, 1, 8, 1, 1, b'a', 9, 1, 10, 11, 12, 13]);
    let extent = Extent::plain(4, 5, Address { segment: SegmentId { epoch: 6, counter: 7 }, offset: 8 });
    assert_stored_as(&SavedRange::Hole { offset: 2, len: 3 }, &[0, 2, 3]);
    assert_stored_as(&SavedRange::Extent(extent), &[1, 4, 5, 0, 6, 7, 8]);
    assert_stored_as(&SavedRange::Bytes { offset: 3, bytes: "a".into() }, &[2, 3, 1, b'a']);
}
