//! Full pools, compaction, and members of different sizes.

use fastrand::Rng;
use xcodefs::internals::control::State;
use xcodefs::internals::disk::Area;
use xcodefs::internals::disk::sim::World;
use xcodefs::internals::fs::{
    Allocation, Changes, FsError, Inode, Kind, Privileges, ScatterSearch, Source, Template, XattrMode,
};
use xcodefs::internals::maintenance::{Job, Refusal};
use xcodefs::internals::tuning::Tuning;

use crate::model::read_all;
use crate::rig::{Rig, small_tuning};
use crate::workload::bytes;

const MIB: u64 = 1 << 20;
const BLOCK: usize = 4096;

fn pool(sizes: &[u64]) -> Rig {
    pool_with_reserve(sizes, small_tuning().reserve_bytes)
}

fn tuning() -> Tuning {
    Tuning {
        cell_bytes: BLOCK,
        segment_bytes: MIB,
        batch_bytes: MIB,
        dirty_bytes: 2 * MIB,
        dirty_rows: 2000,
        ..small_tuning()
    }
}

fn pool_with_reserve(sizes: &[u64], reserve_bytes: u64) -> Rig {
    let tuning = Tuning { reserve_bytes, ..tuning() };
    Rig::new(1, "xcode", &sizes.iter().map(|size| size * MIB).collect::<Vec<_>>(), tuning)
}

fn make(rig: &Rig, name: &str) -> Result<Inode, FsError> {
    let inode = rig.fs().make(Inode::ROOT, Some(name.as_bytes()), &Template::new(Kind::File, 0o600))?.inode;
    rig.fs().forget(inode, 1);
    Ok(inode)
}

fn write(rig: &Rig, inode: Inode, block: usize, seed: u64) -> Result<(), FsError> {
    rig.fs().write(inode, (block * BLOCK) as u64, &bytes(BLOCK, seed), Source::Call(Privileges::Keep))
}

/// Writes up to `most_bytes`, or until ENOSPC. Returns the file, and the seed of each block.
fn fill(rig: &Rig, name: &str, most_bytes: u64) -> (Inode, Vec<u64>) {
    let inode = make(rig, name).unwrap();
    (inode, fill_file(rig, inode, most_bytes))
}

fn fill_file(rig: &Rig, inode: Inode, most_bytes: u64) -> Vec<u64> {
    let fits = |&block: &u64| {
        write(rig, inode, block as usize, block).inspect_err(|error| assert_eq!(*error, FsError::FULL)).is_ok()
    };
    let seeds = (0..most_bytes / BLOCK as u64).take_while(fits).collect();
    rig.fs().sync().unwrap();
    seeds
}

fn check(rig: &Rig, (inode, seeds): &(Inode, Vec<u64>)) {
    assert!(
        read_all(rig.fs(), *inode).unwrap() == seeds.iter().flat_map(|&seed| bytes(BLOCK, seed)).collect::<Vec<u8>>()
    );
    assert_eq!(rig.fs().check_consistency(), Vec::<String>::new());
}

fn remount(rig: &mut Rig) {
    rig.cut_power();
    rig.open(false).unwrap();
}

fn available(rig: &Rig) -> u64 {
    rig.fs().usage().unwrap().available_bytes
}

#[test]
fn random_overwrites_at_eighty_percent_never_run_out_of_space() {
    for cannot_punch in [false, true] {
        let rig = pool(&[5; 5]);
        rig.machine.world().drives.iter_mut().for_each(|drive| drive.cannot_punch = cannot_punch);
        let (capacity, mut rng) = (available(&rig), Rng::with_seed(1));
        let mut file = fill(&rig, "database", capacity * 76 / 100);
        for _ in 0..2 * capacity / BLOCK as u64 {
            let (block, seed) = (rng.usize(..file.1.len()), rng.u64(..));
            write(&rig, file.0, block, seed).unwrap();
            file.1[block] = seed;
        }
        assert!(available(&rig) <= capacity / 4);
        check(&rig, &file);
    }
}

#[test]
fn a_full_pool_refuses_the_write_keeps_what_it_took_and_can_be_emptied() {
    for is_filled_by_another in [false, true] {
        let mut rig = pool(&[5; 4]);
        let (first, last) = (fill(&rig, "first", 3 * MIB), make(&rig, "last").unwrap());
        let accepted = (make(&rig, "accepted").unwrap(), (0..200).collect::<Vec<u64>>());
        accepted.1.iter().for_each(|&block| write(&rig, accepted.0, block as usize, block).unwrap());
        if is_filled_by_another {
            rig.machine.world().drives.iter_mut().for_each(|drive| drive.foreign_bytes = drive.free_bytes());
        }
        let last = (last, fill_file(&rig, last, u64::MAX));
        remount(&mut rig);
        [&first, &accepted, &last].into_iter().for_each(|file| check(&rig, file));
        assert_eq!(rig.report().losses_tolerated, 2);
        rig.fs().remove(Inode::ROOT, b"first", false).unwrap();
        assert!(fill(&rig, "again", u64::MAX).1.len() > first.1.len() / 2);
    }
}

#[test]
fn members_of_different_sizes_hold_their_sum_less_the_two_largest_as_df_predicts() {
    let mut rig = pool(&[16, 32, 32, 32]);
    let predicted = available(&rig);
    let file = fill(&rig, "all", u64::MAX);
    let written = (file.1.len() * BLOCK) as u64;
    assert!(written > 48 * MIB * 9 / 10 && written.abs_diff(predicted) < predicted / 20, "{written} of {predicted}");
    rig.cut_power();
    [1, 2].into_iter().for_each(|drive| rig.machine.world().unplug(drive));
    rig.open(true).unwrap();
    check(&rig, &file);
}

#[test]
fn a_full_pool_that_grows_gets_the_efficiency_of_its_new_width_and_can_shrink_again() {
    let mut rig = pool(&[6; 4]);
    let file = fill(&rig, "all", u64::MAX);
    assert!(matches!(rig.maintenance().remove(&[&World::path(0)], false), Err(Refusal::NoRoom { .. })));
    for _ in 0..3 {
        let drive = rig.machine.world().add_drive(6 * MIB);
        rig.maintenance().add(&World::path(drive)).unwrap();
    }
    rig.maintenance().start_rebalance(None).unwrap();
    rig.settle();
    assert!(rig.fs().store().layouts().unwrap().iter().all(|layout| layout.code == "xcode:7"));
    rig.maintenance().remove(&[&World::path(0)], false).unwrap();
    rig.settle();
    assert_eq!((rig.member_drives().len(), rig.machine.world().drives[0].used_bytes()), (6, 0));
    check(&rig, &file);
}

fn scatter(rig: &Rig) -> (Inode, Vec<u64>) {
    let file = (make(rig, "scattered").unwrap(), (0..1000).collect::<Vec<u64>>());
    let mut order = file.1.clone();
    Rng::with_seed(1).shuffle(&mut order);
    for blocks in order.chunks(100) {
        blocks.iter().for_each(|&block| write(rig, file.0, block as usize, block).unwrap());
        rig.fs().commit().unwrap();
    }
    assert!(is_scattered(rig, file.0));
    file
}

fn is_scattered(rig: &Rig, inode: Inode) -> bool {
    matches!(rig.fs().find_scattered(inode).unwrap(), ScatterSearch::Found { .. })
}

#[test]
fn rebalance_puts_a_scattered_file_back_in_order() {
    let mut rig = pool(&[8; 5]);
    let file = scatter(&rig);
    rig.maintenance().start_rebalance(None).unwrap();
    rig.settle();
    assert!(!is_scattered(&rig, file.0));
    check(&rig, &file);
}

#[test]
fn rebalance_skips_a_file_that_stops_fitting_half_way() {
    let mut rig = pool(&[8; 5]);
    let file = scatter(&rig);
    rig.maintenance().start_rebalance(None).unwrap();
    assert!((0..1000).any(|_| rig.maintenance().run_next_job().is_ok() && rig.fs().moved_bytes() > 0));
    fill_the_disks(&rig);
    rig.settle();
    assert!(is_scattered(&rig, file.0));
    assert!(rig.maintenance().activities().is_empty(), "{:?}", rig.maintenance().activities());
    check(&rig, &file);
}

#[test]
fn a_member_that_left_full_rejoins_once_its_columns_have_died() {
    let mut rig = pool(&[8; 5]);
    fill(&rig, "large", u64::MAX);
    rig.unmount();
    rig.machine.world().unplug(0);
    rig.open(false).unwrap();
    rig.fs().remove(Inode::ROOT, b"large", false).unwrap();
    rig.settle();
    for n in 0..30 {
        let name = format!("user.{n}");
        rig.fs().set_xattr(Inode::ROOT, name.as_bytes(), Some(&[1; 60_000]), XattrMode::default()).unwrap();
        rig.fs().commit().unwrap();
    }
    rig.machine.world().plug(0);
    rig.settle();
    assert_eq!(rig.report().state, State::Healthy, "{:?}", rig.report().members[0]);
    assert_eq!(rig.scrub().corrupt, 0);
}

#[test]
fn a_pool_that_is_full_of_names_takes_new_ones_after_some_are_deleted() {
    let mut rig = pool(&[3; 4]);
    let name = |n: usize| format!("{n:0200}");
    let count = (0..).take_while(|&n| make(&rig, &name(n)).is_ok()).count();
    assert_eq!(make(&rig, &name(count)), Err(FsError::FULL));
    (0..count / 2).for_each(|n| rig.fs().remove(Inode::ROOT, name(n).as_bytes(), false).unwrap());
    rig.fs().sync().unwrap();
    remount(&mut rig);
    let again = (count..).take_while(|&n| make(&rig, &name(n)).is_ok()).count();
    assert!(again > count / 4, "{again} of {count}");
    rig.fs().sync().unwrap();
    assert_eq!(rig.report().state, State::Healthy);
}

#[test]
fn a_small_member_gives_up_its_columns_when_the_pool_outgrows_its_room_for_metadata() {
    let mut rig = pool(&[4, 8, 8, 8]);
    let file = fill(&rig, "first", 7 * MIB);
    let columns_bytes =
        |rig: &Rig| rig.machine.world().drives[0].listing(Area::Data).values().map(|size| size.1).sum::<u64>();
    let before = columns_bytes(&rig);
    for _ in 0..3 {
        let drive = rig.machine.world().add_drive(128 * MIB);
        rig.maintenance().add(&World::path(drive)).unwrap();
    }
    rig.settle();
    assert!(columns_bytes(&rig) < before, "it still holds {before} bytes");
    let promised = available(&rig);
    let second = fill(&rig, "second", u64::MAX);
    assert!((second.1.len() * BLOCK) as u64 > promised / 100 * 98, "{} blocks of {promised} bytes", second.1.len());
    assert_eq!(rig.report().state, State::Healthy);
    check(&rig, &file);
}

#[test]
fn only_the_holes_of_a_range_have_to_fit_for_fallocate() {
    let rig = pool(&[5; 5]);
    let (inode, seeds) = fill(&rig, "most", available(&rig) * 3 / 4);
    let size = (seeds.len() * BLOCK) as u64;
    assert_eq!(rig.fs().check_fits(inode, 0, size + size / 8), Ok(()));
    assert_eq!(rig.fs().check_fits(inode, size / 2, size), Err(FsError::FULL));
    assert_eq!(rig.fs().check_fits(inode, size, size / 2), Err(FsError::FULL));
}

/// Many small files, of which three in four are deleted once the disks are full, so that no stripe dies.
fn thin_out(rig: &Rig) {
    let count = 400;
    for n in 0..count {
        let inode = make(rig, &n.to_string()).unwrap();
        (0..3).for_each(|block| write(rig, inode, block, block as u64).unwrap());
    }
    rig.fs().collector().commit_and_free().unwrap();
    rig.fs().store().allocator().release_unused();
    fill_the_disks(rig);
    (0..count)
        .filter(|n| n % 4 > 0)
        .for_each(|n| rig.fs().remove(Inode::ROOT, n.to_string().as_bytes(), false).unwrap());
    rig.fs().collector().commit_and_free().unwrap();
}

#[test]
fn compaction_gets_started_on_disks_that_another_program_has_filled() {
    let rig = pool_with_reserve(&[6; 5], MIB);
    let again = make(&rig, "again").unwrap();
    thin_out(&rig);
    let file = (again, fill_file(&rig, again, u64::MAX));
    assert!(file.1.len() > 250, "{} blocks of the 900 that were deleted", file.1.len());
    check(&rig, &file);
}

/// Most of its stripes were punched out before its last member joined, which cannot punch.
fn pool_with_old_holes() -> Rig {
    let mut rig = pool(&[8; 4]);
    let (inode, seeds) = fill(&rig, "first", 12 * MIB);
    let hole = Allocation { zero: true, keep_size: true };
    for block in (0..seeds.len()).step_by(64) {
        rig.fs().allocate(inode, (block * BLOCK) as u64, 48 * BLOCK as u64, hole, Privileges::Keep).unwrap();
    }
    rig.fs().collector().commit_and_free().unwrap();
    let drive = rig.machine.world().add_drive(8 * MIB);
    rig.machine.world().drives[drive].cannot_punch = true;
    rig.maintenance().add(&World::path(drive)).unwrap();
    rig.tend_members();
    rig
}

#[test]
fn old_holes_are_no_room_for_a_remove_that_cannot_finish() {
    let rig = pool_with_old_holes();
    fill(&rig, "second", 13 * MIB);
    let refusal = rig.maintenance().remove(&[&World::path(4)], false);
    assert!(matches!(refusal, Err(Refusal::NoRoom { .. })), "{refusal:?}");
}

#[test]
fn holes_are_not_counted_twice_when_a_member_joins_that_cannot_punch() {
    let rig = pool_with_old_holes();
    let promised = available(&rig);
    let written = (fill(&rig, "second", u64::MAX).1.len() * BLOCK) as u64;
    assert!(written > promised / 100 * 97, "{written} of {promised}");
}

#[test]
fn a_job_that_has_no_room_leaves_the_disks_alone_until_something_is_deleted() {
    let mut rig = pool(&[5; 5]);
    fill(&rig, "first", 8 * MIB);
    let file = fill(&rig, "second", u64::MAX);
    rig.machine.world().unplug(0);
    rig.settle();
    rig.maintenance().remove(&[&World::path(0)], true).unwrap();
    rig.settle();
    assert!(rig.report().action.unwrap().contains("Delete files"));
    rig.pass_time(600.0);
    rig.settle();
    let changes = rig.machine.world().changes;
    rig.settle();
    assert_eq!(rig.machine.world().changes, changes);
    rig.fs().remove(Inode::ROOT, b"first", false).unwrap();
    rig.settle();
    assert_eq!(rig.report().state, State::Healthy);
    check(&rig, &file);
}

#[test]
fn a_conversion_that_has_no_room_waits_for_some_and_does_not_finish() {
    for (from, to) in [("xcode", "xicode"), ("xicode", "xcode")] {
        let mut rig = Rig::new(1, from, &[8 * MIB; 5], tuning());
        let file = fill(&rig, "kept", 6 * MIB);
        rig.maintenance().start_rebalance(Some(to)).unwrap();
        rig.fs().collector().commit_and_free().unwrap();
        fill_the_disks(&rig);
        rig.fs().store().space().measure();
        rig.settle();
        let activities = rig.report().activities;
        assert!(activities.iter().any(|job| job.job == Job::Rebalance && job.waits_for_room()), "{to}: {activities:?}");
        rig.machine.world().drives.iter_mut().for_each(|drive| drive.foreign_bytes = 0);
        rig.settle();
        assert!(rig.fs().store().layouts().unwrap().iter().all(|layout| layout.code == format!("{to}:5")), "{to}");
        check(&rig, &file);
    }
}

fn fill_the_disks(rig: &Rig) {
    rig.machine.world().drives.iter_mut().for_each(|drive| drive.foreign_bytes += drive.free_bytes());
}

#[test]
fn df_offers_allocated_stripes_only_while_the_commit_reserve_is_whole() {
    for is_whole in [true, false] {
        let rig = pool(&[8; 5]);
        fill(&rig, "small", BLOCK as u64);
        if !is_whole {
            rig.fs().meta().lend_reserve();
        }
        fill_the_disks(&rig);
        rig.fs().store().space().measure();
        assert_eq!(available(&rig) > 0, is_whole);
    }
}

#[test]
fn df_does_not_offer_deleted_data_that_gives_the_fullest_member_of_a_fixed_code_no_room() {
    let mut rig = Rig::new(1, "xcode:5", &[3, 8, 8, 8, 8].map(|size| size * MIB), tuning());
    rig.unmount();
    rig.machine.world().unplug(0);
    rig.open(false).unwrap();
    fill(&rig, "elsewhere", 4 * MIB);
    rig.unmount();
    rig.machine.world().plug(0);
    rig.open(false).unwrap();
    fill(&rig, "small", 16 * BLOCK as u64);
    available(&rig);

    // A segment that waits to be closed keeps `df` at the last size that it measured.
    rig.fs().remove(Inode::ROOT, b"elsewhere", false).unwrap();
    rig.fs().collector().collect_all().unwrap();
    rig.fs().store().allocator().seal();
    let offered_bytes = available(&rig);
    let written_bytes = (fill(&rig, "all", u64::MAX).1.len() * BLOCK) as u64;
    assert!(offered_bytes > 0 && offered_bytes < written_bytes + MIB / 2, "{written_bytes} of {offered_bytes} fit");
}

#[test]
fn buffered_data_outlasts_a_blink_on_disks_that_another_program_has_filled() {
    let mut rig = pool(&[16; 5]);
    fill(&rig, "large", 8 * MIB);
    rig.settle();
    let buffered = (make(&rig, "buffered").unwrap(), (0..400).collect::<Vec<u64>>());
    buffered.1.iter().for_each(|&block| write(&rig, buffered.0, block as usize, block).unwrap());
    fill_the_disks(&rig);
    rig.machine.world().unplug(0);
    rig.tend_members();
    let _ = rig.maintenance().flush();
    rig.machine.world().plug(0);
    rig.settle();
    rig.fs().remove(Inode::ROOT, b"large", false).unwrap();
    rig.settle();
    assert!(!rig.fs().has_unsynced_changes(), "{:#?}", rig.report());
    let again = fill(&rig, "again", u64::MAX).1.len();
    assert!(again > 1000, "{again} blocks: {:#?}", rig.report());
    check(&rig, &buffered);
}

#[test]
fn what_was_logged_can_be_committed_after_a_crash_even_if_the_disks_are_full_by_then() {
    let tuning = Tuning { cell_bytes: 512, log_bytes: MIB, dirty_bytes: 2 * MIB, ..small_tuning() };
    let mut rig = Rig::new(1, "xcode", &[16 * MIB; 5], tuning);
    (0..14).for_each(|n| rig.write(&format!("/{n}"), 0, 33 << 10).unwrap());
    assert!(rig.sync());
    rig.machine.world().kill();
    rig.mounted = None;
    fill_the_disks(&rig);
    assert!(rig.mount(false));
    assert_eq!(rig.report().read_only_reason, None);
}

#[test]
fn with_the_reserve_nearly_spent_a_hole_is_refused_and_a_deletion_is_not() {
    let mut rig = pool_with_reserve(&[12; 5], MIB);
    let (inode, _) = fill(&rig, "file", 16 * MIB);
    rig.unmount();
    rig.machine.world().drives.iter_mut().for_each(|drive| drive.delete(Area::Meta, "reserve"));
    fill_the_disks(&rig);
    let left_bytes = rig.tuning.reserve_bytes / 5;
    rig.machine.world().drives.iter_mut().for_each(|drive| drive.foreign_bytes -= left_bytes);
    rig.open(false).unwrap();
    let hole = Allocation { zero: true, keep_size: true };
    assert_eq!(rig.fs().allocate(inode, 4096, 64 << 10, hole, Privileges::Keep), Err(FsError::FULL));
    rig.fs().remove(Inode::ROOT, b"file", false).unwrap();
    rig.settle();
    assert_eq!(rig.report().state, State::Healthy);
    assert!(available(&rig) > MIB);
}

#[test]
fn trimming_the_unfinished_stripe_on_full_disks_faults_nobody() {
    let mut rig = Rig::new(1, "xcode", &[32 * MIB; 13], Tuning::default());
    let inode = make(&rig, "file").unwrap();
    rig.fs().write(inode, 0, &bytes(MIB as usize, 1), Source::Call(Privileges::Keep)).unwrap();
    rig.settle();
    fill_the_disks(&rig);
    for size in (MIB - 5..MIB).rev() {
        rig.fs().set_attributes(inode, &Changes { size: Some(size), ..Changes::default() }).unwrap();
        rig.fs().commit().unwrap();
    }
    assert_eq!(rig.report().state, State::Healthy);
}
