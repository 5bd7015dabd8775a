//! Pins the bytes of this layer's part of docs/format.md. If one of these fails, existing pools no longer open.

use bytes::Bytes;

use super::frames::Frames;
use super::owners::Owner;
use super::rows::{BadCells, Checksums, Layout, Segment, SegmentId, Stripe, StripeHead, Totals};
use crate::meta::{Table, assert_stored_as};
use crate::pool::Seat;

#[test]
fn segments_keep_their_format() {
    let layout = Layout { code: "x".into(), cell_bytes: 2, seats: vec![Seat(3)] };
    assert_stored_as(&Segment { layout, end: 4, stripes: 5, live_bytes: 6 }, &[1, b'x', 2, 1, 3, 4, 5, 6]);
    assert_stored_as(&Totals { spanned_bytes: 1, stored_bytes: 2, live_bytes: 3 }, &[1, 2, 3]);
}

#[test]
fn stripes_keep_their_format() {
    let id = SegmentId { epoch: 2, counter: 3 }.stripe(4);
    assert_eq!(id.key(Table::Stripes).fields(), [1, 2, 1, 3, 1, 4]);

    let checksums = Checksums { crcs: Bytes::from_static(&[2]), ..Checksums::default() };
    let owners = vec![Owner { inode: 4, file_offset: 5, stripe_offset: 6, len: 7 }];
    let stripe = Stripe { checksums: checksums.clone(), live_bytes: 3, shared: true, owners };
    assert_stored_as(&stripe, &[1, 2, 0, 3, 1, 1, 4, 5, 6, 7]);
    assert_stored_as(&StripeHead { checksums, live_bytes: 3, shared: true, owners: 9 }, &[1, 2, 0, 3, 1, 9]);
    let plain = Checksums { crcs: Bytes::from_static(&[2]), distrusted: true, ..Checksums::default() };
    assert_stored_as(&plain, &[1, 2, 1]);
    let compressed = Checksums { frames: Frames::encode(&[(3, 4, 5)]), saved_bytes: 6, ..plain.clone() };
    assert_stored_as(&compressed, &[1, 2, 2, 1, 0, 3, 3, 4, 5, 6]);
    assert_stored_as(&Checksums { salt: Some([7; 16]), ..plain }, &[&[1, 2, 2, 1, 1][..], &[7; 16], &[0, 0]].concat());
    assert_stored_as(&BadCells { cells: vec![3, 4] }, &[2, 3, 4]);
}
