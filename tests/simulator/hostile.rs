//! Bytes from disk are input: whatever they are, nothing may panic.

use std::panic::catch_unwind;

use fastrand::Rng;

use crate::specimen::{edit_files, edit_rows, receive_bytes};

/// Random bytes, or a number near the limit of its type.
fn noise(rng: &mut Rng) -> Vec<u8> {
    match rng.u8(..3) {
        0 => [vec![0xff; rng.usize(..10)], vec![[1, 0x0f, 0x7f][rng.usize(..3)]]].concat(),
        _ => (0..rng.usize(..3)).map(|_| rng.u8(..) >> rng.u8(..8)).collect(),
    }
}

fn check_seeds(count: u64, run: fn(&mut Rng)) {
    let panics = |&seed: &u64| catch_unwind(|| run(&mut Rng::with_seed(seed))).is_err();
    assert_eq!((0..count).filter(panics).collect::<Vec<u64>>(), [0; 0]);
}

#[test]
fn rows_that_were_changed_behind_their_checksums_cause_no_panic() {
    check_seeds(3000, |rng| {
        edit_rows(
            (0..rng.u8(1..3)).map(|_| (rng.u8(..), rng.u8(..4) == 0, rng.u8(..), rng.u8(..3), noise(rng))).collect(),
        );
    });
}

#[test]
fn damaged_files_cause_no_panic() {
    check_seeds(500, |rng| {
        edit_files((0..rng.u8(1..20)).map(|_| (rng.u8(..), rng.u8(..), rng.u32(..), noise(rng))).collect())
    });
}

#[test]
fn noise_is_no_stream() {
    check_seeds(50, |rng| {
        let len = rng.u32(..) >> rng.u8(..32);
        let start = [&b"xcodefs-send\x01\0\0\0"[..], &len.to_le_bytes(), &(!len).to_le_bytes(), &noise(rng)].concat();
        receive_bytes(&start[..rng.usize(..=start.len())]);
    });
}
