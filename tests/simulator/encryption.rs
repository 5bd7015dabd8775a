//! Encrypted pools: forgeries, changes of keys, and the use of nonces.

use std::panic::{AssertUnwindSafe, catch_unwind};

use xcodefs::internals::codec::{Algorithm, KeyError};
use xcodefs::internals::disk::Area;
use xcodefs::internals::disk::sim::World;
use xcodefs::internals::fs::FsError;
use xcodefs::internals::maintenance::{KeyChange, Refusal};
use xcodefs::internals::store::StoreError;

use crate::model::tree_of;
use crate::rig::{Codecs, DRIVE_BYTES, KEEPS_CRC, Rig, small_tuning};

const CELL: u64 = 512;

fn encrypted(code: &str, members: usize) -> Rig {
    let codecs = Codecs { cipher: Some(Algorithm::ALL[members % 2]), compresses: false };
    let mut rig = Rig::with(1, code, &vec![DRIVE_BYTES; members], small_tuning(), codecs);
    rig.write("/file", 0, 40_000).unwrap();
    rig.settle();
    rig
}

/// Changes the cells of a drive for which `is_chosen` holds, each in its own way, and keeps their CRCs.
fn forge(rig: &Rig, drive: usize, is_chosen: impl Fn(u64) -> bool) {
    let target = &mut rig.machine.world().drives[drive];
    for (name, (len, _)) in target.listing(Area::Data) {
        for cell in (0..len / CELL).filter(|&cell| is_chosen(cell)) {
            target.corrupt(Area::Data, &name, cell * CELL + (7 * cell + 31 * drive as u64) % 500, &KEEPS_CRC);
        }
    }
}

fn choices(members: usize, count: u32) -> impl Iterator<Item = Vec<usize>> {
    let chosen = (0..1u32 << members).filter(move |bits| bits.count_ones() == count);
    chosen.map(move |bits| (0..members).filter(|drive| bits >> drive & 1 == 1).collect())
}

#[test]
fn forged_cells_on_as_many_members_as_may_be_lost_are_repaired() {
    for (code, members, tolerance) in [("xcode", 3, 2), ("xcode", 5, 2), ("xicode", 6, 3), ("lexicode", 5, 2)] {
        let mut original = encrypted(code, members);
        original.unmount();
        for (n, drives) in choices(members, tolerance).enumerate() {
            let mut rig = original.copy();
            rig.cut_power();
            // Some lose only data, and some only parity, which no tag gives away.
            for (place, &drive) in drives.iter().enumerate() {
                forge(&rig, drive, |cell| [true, cell % 8 < 2, cell % 8 >= 3][(n + place) % 3]);
            }
            assert!(rig.mount(true));
            rig.unmount();
            rig.open(false).unwrap();
            let found = rig.scrub();
            assert!(found.corrupt > 0 && found.repaired == found.corrupt, "{code} {drives:?}: {found:?}");
            assert_eq!(rig.scrub().corrupt, 0);
            rig.check_healthy();
        }
    }
}

#[test]
fn a_rebuild_does_not_pass_a_forgery_on() {
    for forger in 1..5 {
        let mut rig = encrypted("xcode", 5);
        forge(&rig, forger, |_| true);
        rig.machine.world().unplug(0);
        let new = World::path(rig.machine.world().add_drive(DRIVE_BYTES));
        rig.tend_members();
        rig.maintenance().replace(&[&World::path(0)], &new, false).unwrap();
        rig.settle();
        assert_eq!(rig.scrub().corrupt, 0);
        rig.check_healthy();
    }
}

#[test]
fn forged_cells_on_all_members_are_not_served() {
    let mut rig = encrypted("xcode", 5);
    (0..5).for_each(|drive| forge(&rig, drive, |_| true));
    assert_eq!(tree_of(rig.fs()).err(), Some(FsError::Store(StoreError::Unreadable)));
    assert!(rig.scrub().unrepairable > 0);
    assert_eq!(rig.report().damaged_files, ["file"]);
}

#[test]
fn a_file_is_named_when_one_cell_is_forged_and_all_its_parity_made_to_match() {
    let mut rig = encrypted("xcode", 3);
    // The first row holds the data, and each parity cell is a copy.
    for (drive, row) in [(0, 0), (1, 1), (2, 2)] {
        forge(&rig, drive, |cell| cell == row);
    }
    assert_eq!(tree_of(rig.fs()).err(), Some(FsError::Store(StoreError::Unreadable)));
    assert_eq!(rig.scrub().unrepairable, 1);
    assert_eq!(rig.report().damaged_files, ["file"]);
}

/// With `lost` away, tries each key by itself.
fn keys_that_open(rig: &Rig, lost: &[usize]) -> Vec<bool> {
    let opens = |key: &String| {
        let mut copy = rig.copy();
        copy.cut_power();
        lost.iter().for_each(|&drive| copy.machine.world().unplug(drive));
        copy.keys = vec![key.clone()];
        let changes = copy.machine.world().changes;
        let opened = copy.open(false);
        match &opened {
            Ok(()) => copy.check_recovered(),
            Err(why) => assert!(why.starts_with("wrong key") && copy.machine.world().changes == changes, "{why}"),
        }
        opened.is_ok()
    };
    rig.keys.iter().map(opens).collect()
}

#[test]
fn a_change_of_keys_survives_a_crash_at_any_call_and_two_losses() {
    let mut original = encrypted("xcode", 5);
    original.unmount();
    for calls in 0.. {
        let mut rig = original.copy();
        rig.cut_power();
        rig.machine.world().rng.seed(calls);
        assert!(rig.mount(false));
        let changes = rig.machine.world().changes;
        rig.machine.world().halts_at = Some(changes + calls);
        let is_added = rig.add_key().is_ok();
        let is_removed = is_added && rig.remove_older_keys().is_ok();
        rig.cut_power();
        for lost in [&[][..], &[0, 1], &[3, 4], &[calls as usize % 5]] {
            let opens = keys_that_open(&rig, lost);
            let is_right = match (is_added, is_removed) {
                (false, _) => opens[0],
                (true, false) => opens[1],
                (true, true) => opens == [false, true],
            };
            assert!(is_right, "after {calls} calls, without {lost:?}: {opens:?}");
        }
        if is_removed {
            assert!(calls > 50);
            return;
        }
    }
}

#[test]
fn a_member_that_was_away_does_not_bring_a_removed_key_back_and_gets_the_new_one() {
    let mut rig = encrypted("xcode", 5);
    rig.machine.world().unplug(0);
    rig.tend_members();
    rig.add_key().unwrap();
    rig.remove_older_keys().unwrap();
    rig.unmount();
    rig.machine.world().plug(0);
    assert_eq!(keys_that_open(&rig, &[]), [false, true]);

    rig.machine.world().kill();
    assert!(rig.mount(false));
    let last = rig.fs().pool().key_ring().unwrap().slots()[0].number;
    assert!(matches!(rig.maintenance().change_keys(KeyChange::Remove(vec![last])), Err(Refusal::Key(KeyError::Last))));
    rig.unmount();
    let mut alone = rig.copy();
    alone.cut_power();
    (1..5).for_each(|drive| alone.machine.world().unplug(drive));
    alone.keys.truncate(1);
    assert_eq!(alone.open(true), Err(KeyError::Wrong.to_string()));
    alone.keys = rig.keys[1..].to_vec();
    alone.machine.world().kill();
    assert_eq!(alone.open(true), Ok(()));
}

#[test]
fn one_copy_of_the_slots_is_enough_and_the_others_are_repaired() {
    let mut rig = encrypted("xcode", 5);
    rig.unmount();
    let damage = |rig: &Rig, drive: usize, copy: u64| {
        rig.machine.world().drives[drive].corrupt(Area::Meta, "keys", copy * 4096 + 50, &KEEPS_CRC);
    };
    rig.machine.world().drives[0].delete(Area::Meta, "keys");
    [(1, 0), (1, 1), (2, 0), (2, 1), (3, 0), (3, 1), (4, 0)].into_iter().for_each(|(n, copy)| damage(&rig, n, copy));
    rig.machine.world().kill();
    assert!(rig.mount(false));
    assert_eq!(rig.fs().pool().key_rings_on_members().unwrap().len(), 1);
    damage(&rig, 2, 1);
    assert_eq!(rig.scrub().repaired, 1);
    assert_eq!(rig.scrub().corrupt, 0);
    assert_eq!(rig.report().members.iter().map(|member| member.errors.repaired).collect::<Vec<_>>(), [2, 2, 3, 2, 1]);
}

#[test]
fn copies_of_a_pool_share_no_key_unless_the_kernel_repeats_itself() {
    let mut original = encrypted("xcode", 5);
    original.unmount();
    let write_to_copies = |repeats: bool| {
        for name in [b"one", b"two"] {
            let mut copy = original.copy();
            copy.cut_power();
            if repeats {
                copy.machine.world().entropy.seed(1);
            }
            copy.open(false).unwrap();
            copy.write_unchecked(name, 60_000).unwrap();
        }
    };
    let sealings = original.machine.world().entropy.sealings();
    write_to_copies(false);
    assert!(original.machine.world().entropy.sealings() > sealings + 200);
    assert!(catch_unwind(AssertUnwindSafe(|| write_to_copies(true))).is_err(), "the witness sees nothing");
}
