//! Pins the bytes of a stream. If one of these fails, other releases no longer understand it.

use super::change::{Action, Change, Properties, Shape};
use super::stream::{Header, Record};
use crate::fs::rows::{Flags, Inode, StreamPosition, Time, Times};
use crate::meta::assert_stored_as;

#[test]
fn records_keep_their_format() {
    let resumes_at = StreamPosition { pass: 6, inode: 7, offset: 8 };
    let header =
        Header { name: vec![b'a'], identity: 2, time: 3, next_inode: 4, base: Some((5, vec![b'b'])), resumes_at };
    assert_stored_as(&Record::Header(header), &[0, 1, b'a', 2, 3, 4, 1, 5, 1, b'b', 6, 7, 8]);
    let action = Action::Unlink { name: vec![b'a'] };
    assert_stored_as(&Record::Change(Change { inode: Inode(9), action }), &[1, 9, 0, 1, b'a']);
    assert_stored_as(&Record::End, &[2]);
}

#[test]
fn actions_keep_their_format() {
    let times = Times { changed: Time(20), modified: Time(15), born: Time(14), accessed: Time(7) };
    let properties = Properties { permissions: 3, uid: 4, gid: 5, times, shape: Shape::File { size: 6 } };
    assert_stored_as(&Action::Make(properties.clone()), &[1, 3, 4, 5, 40, 10, 12, 14, 0, 6]);
    assert_stored_as(&Action::Set(properties), &[2, 3, 4, 5, 40, 10, 12, 14, 0, 6]);
    assert_stored_as(&Action::Xattr { name: vec![b'a'], value: Some("b".into()) }, &[3, 1, b'a', 1, 1, b'b']);
    assert_stored_as(&[Action::Hole { offset: 1, len: 2 }, Action::Data { offset: 1, len: 2 }], &[4, 1, 2, 5, 1, 2]);
    assert_stored_as(&Action::Link { name: vec![b'a'], inode: Inode(2) }, &[6, 1, b'a', 2]);
    assert_stored_as(&Action::Flags(Flags::new(true, true)), &[7, 3]);
    assert_stored_as(
        &[Shape::Directory, Shape::Symlink(vec![b'a']), Shape::Fifo, Shape::Socket],
        &[1, 2, 1, b'a', 3, 4],
    );
    assert_stored_as(&[Shape::CharDevice(8), Shape::BlockDevice(9)], &[5, 8, 6, 9]);
}
