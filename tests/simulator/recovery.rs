//! Particular losses and corruptions, and the way back from each.

use xcodefs::internals::control::{MemberState, State};
use xcodefs::internals::disk::Area;
use xcodefs::internals::disk::sim::World;
use xcodefs::internals::fs::{FsError, Privileges, Source};
use xcodefs::internals::maintenance::{DEFAULT_SCRUB_INTERVAL, Maintenance, Refusal};
use xcodefs::internals::meta::Table;
use xcodefs::internals::pool::{EventKind, Priority};
use xcodefs::internals::step::Step;
use xcodefs::internals::store::StripeId;
use xcodefs::internals::tuning::Tuning;

use crate::model::{read_all, resolve};
use crate::rig::{DRIVE_BYTES, Rig, small_tuning};
use crate::workload::Operation;

const KEEPS_THE_CRC: [u8; 5] = [0x41, 0x06, 0x71, 0xdb, 0x01];

pub fn filled(code: &str, members: usize) -> Rig {
    let mut rig = Rig::new(1, code, &vec![DRIVE_BYTES; members], small_tuning());
    (0..12).for_each(|n| rig.write(&format!("/f{n:02}"), 0, [700, 60_000, 3000][n % 3]).unwrap());
    rig.settle();
    assert!(rig.sync());
    rig
}

pub fn unplug(rig: &mut Rig, drives: &[usize]) {
    drives.iter().for_each(|&drive| rig.machine.world().unplug(drive));
    rig.settle();
}

pub fn plug(rig: &mut Rig, drives: &[usize]) {
    drives.iter().for_each(|&drive| rig.machine.world().plug(drive));
    rig.settle();
}

pub fn replace(rig: &mut Rig, old: usize, force: bool) -> Result<usize, Refusal> {
    let new = rig.machine.world().add_drive(DRIVE_BYTES);
    rig.maintenance().replace(&[&World::path(old)], &World::path(new), force).map(|_| new)
}

/// Corrupts the first column file of a drive.
fn corrupt(rig: &Rig, drive: usize, offset: u64, pattern: &[u8]) {
    let drive = &mut rig.machine.world().drives[drive];
    let name = drive.listing(Area::Data).pop_first().unwrap().0;
    drive.corrupt(Area::Data, &name, offset, pattern);
}

fn unreadable(rig: &Rig) -> Vec<String> {
    let is_unreadable = |path: &&String| match read_all(rig.fs(), resolve(rig.fs(), path).unwrap()) {
        Ok(data) if data == rig.tree.node(path).data => false,
        Ok(_) => panic!("{path} was misread"),
        Err(_) => true,
    };
    rig.tree.names.keys().filter(is_unreadable).map(|path| path[1..].to_owned()).collect()
}

fn stripes(rig: &Rig) -> Vec<StripeId> {
    let rows = rig.fs().meta().rows().list::<()>(&Table::Stripes.key(), &Table::Stripes.key(), usize::MAX).unwrap();
    rows.iter().map(|row| StripeId::from_key(&row.0).unwrap()).collect()
}

#[test]
fn scrub_locates_corruption_that_keeps_its_checksums_for_every_code() {
    let pools = [
        ("xcode", 7, 1),
        ("xcode", 6, 1),
        ("scode:2,5", 7, 1),
        ("lexicode", 9, 1),
        ("hexacode", 6, 1),
        ("rm:1,3", 8, 1),
    ];
    for (code, members, corrupt_members) in pools.into_iter().chain([("rm:1,4", 16, 3), ("xcode:5*parity:3", 15, 2)]) {
        let mut rig = filled(code, members);
        (0..corrupt_members).for_each(|n| corrupt(&rig, 2 + n, 9, &KEEPS_THE_CRC));
        assert_eq!(rig.scrub().repaired, corrupt_members as u64, "{code}");
        assert_eq!(rig.scrub().corrupt, 0);
        rig.check_healthy();
    }
}

#[test]
fn the_mover_does_not_make_such_corruption_permanent() {
    let mut rig = filled("xcode", 5);
    corrupt(&rig, 0, 9, &KEEPS_THE_CRC);
    rig.maintenance().start_rebalance(Some("lexicode")).unwrap();
    rig.settle();
    rig.check_healthy();
}

#[test]
fn corruption_that_is_seen_but_cannot_be_located_is_not_served() {
    let mut rig = filled("xcode", 5);
    corrupt(&rig, 0, 9, &KEEPS_THE_CRC);
    unplug(&mut rig, &[3]);
    assert_eq!(rig.scrub().unrepairable, 1);
    assert_eq!(rig.report().damaged_files, unreadable(&rig));
    plug(&mut rig, &[3]);
    rig.check_healthy();
}

#[test]
fn bad_cells_on_every_member_are_recovered_when_the_equations_allow() {
    let mut rig = filled("xcode", 7);
    (0..7).for_each(|drive| corrupt(&rig, drive, 3, &[1]));
    rig.check_current();
    assert!(rig.report().members.iter().all(|member| member.errors.repaired == 1));
    assert_eq!(rig.scrub().corrupt, 0);
}

#[test]
fn data_written_while_two_are_away_survives_two_more_losses() {
    let mut rig = Rig::xcode(7);
    unplug(&mut rig, &[0, 1]);
    rig.write("/late", 0, 50_000).unwrap();
    rig.settle();
    assert!(rig.sync());
    assert_eq!((rig.report().state, rig.report().losses_tolerated), (State::Degraded, 2));
    rig.cut_power();
    [2, 6].into_iter().for_each(|drive| rig.machine.world().unplug(drive));
    assert!(rig.mount(false) && rig.report().read_only);
}

#[test]
fn a_returning_member_does_not_bring_deleted_files_back() {
    let mut rig = filled("xcode", 5);
    unplug(&mut rig, &[0, 4]);
    (0..9).for_each(|n| rig.apply(&Operation::Remove(format!("/f{n:02}"), false)).unwrap());
    rig.unmount();
    [0, 4].into_iter().for_each(|drive| rig.machine.world().plug(drive));
    [1, 2].into_iter().for_each(|drive| rig.machine.world().unplug(drive));
    assert!(rig.mount(false));
    plug(&mut rig, &[1, 2]);
    rig.check_healthy();
}

#[test]
fn one_member_too_many_makes_it_read_only_and_loses_nothing() {
    let mut rig = filled("xcode", 5);
    rig.write("/unsynced", 0, 30_000).unwrap();
    unplug(&mut rig, &[0, 1, 2]);
    assert!(rig.report().read_only && !rig.sync());
    assert!(matches!(rig.write("/f00", 0, 1), Err(FsError::Store(_))));
    let inode = resolve(rig.fs(), "/unsynced").unwrap();
    rig.fs().write(inode, 0, b"mapped", Source::Mapping).unwrap();
    rig.tree.node_mut("/unsynced").data[..6].copy_from_slice(b"mapped");
    plug(&mut rig, &[0, 1, 2]);
    assert!(rig.sync());
    rig.check_healthy();
}

#[test]
fn past_the_tolerance_status_names_exactly_the_hurt_files_and_deleting_them_heals() {
    let mut rig = filled("xcode", 7);
    unplug(&mut rig, &[1, 3, 4]);
    let hurt = unreadable(&rig);
    assert!(!hurt.is_empty() && hurt.len() < 12);
    assert_eq!((rig.report().state, &rig.report().damaged_files), (State::Damaged, &hurt));
    for old in [1, 3, 4] {
        replace(&mut rig, old, false).unwrap();
        rig.settle();
    }
    assert_eq!((&rig.report().damaged_files, &unreadable(&rig)), (&hurt, &hurt));
    hurt.iter().for_each(|path| rig.apply(&Operation::Remove(format!("/{path}"), false)).unwrap());
    rig.settle();
    rig.check_healthy();
}

#[test]
fn a_replaced_member_still_rescues_what_nothing_else_can() {
    let mut rig = filled("xcode", 7);
    unplug(&mut rig, &[1, 3, 4]);
    [1, 3, 4].into_iter().for_each(|old| assert!(replace(&mut rig, old, false).is_ok()));
    rig.settle();
    plug(&mut rig, &[3]);
    rig.check_healthy();
}

#[test]
fn two_halves_are_never_both_written_short_of_force_and_never_merged() {
    let mut rig = filled("xcode", 4);
    rig.unmount();
    let mut forced = Vec::new();
    for (away, here) in [([0, 1], [2, 3]), ([2, 3], [0, 1])] {
        away.iter().chain(&forced).for_each(|&drive| rig.machine.world().unplug(drive));
        here.iter().for_each(|&drive| rig.machine.world().plug(drive));
        assert!(rig.mount(false) && rig.report().read_only);
        assert!(matches!(replace(&mut rig, away[0], false), Err(Refusal::NeedsForce(_))));
        forced.push(replace(&mut rig, away[0], true).unwrap());
        assert!(!rig.report().read_only);
        rig.unmount();
    }
    (0..4).for_each(|drive| rig.machine.world().plug(drive));
    assert!(rig.open(false).unwrap_err().contains("cannot be merged"));
}

#[test]
fn without_any_holder_of_the_log_a_crashed_pool_is_read_only() {
    let mut rig = Rig::new(1, "xcode:3", &[DRIVE_BYTES; 7], small_tuning());
    rig.write("/logged", 0, 100).unwrap();
    assert!(rig.sync());
    rig.cut_power();
    (0..3).for_each(|drive| rig.machine.world().unplug(drive));
    rig.open(false).unwrap();
    assert!(rig.report().read_only_reason.unwrap().to_string().contains("changes after 2027"));
    plug(&mut rig, &[1]);
    assert_eq!(rig.tree.node("/logged").data.len(), 100);
}

#[test]
fn a_rebuild_takes_the_most_exposed_segments_first() {
    let mut rig = Rig::xcode(6);
    unplug(&mut rig, &[1]);
    rig.write("/without-1", 0, 90_000).unwrap();
    rig.settle();
    plug(&mut rig, &[1]);
    rig.write("/on-all", 0, 90_000).unwrap();
    rig.settle();
    unplug(&mut rig, &[0, 1]);
    replace(&mut rig, 0, false).unwrap();
    let exposed = |rig: &Rig, width| {
        rig.fs()
            .store()
            .segments(|_, segment| segment.layout.seats.len() == width && segment.layout.seats[0].0 == 0)
            .unwrap()
            .len()
    };
    let narrow = exposed(&rig, 5);
    assert!(narrow > 0 && exposed(&rig, 6) > 0 && rig.report().members[0].state == MemberState::Rebuilding);
    while exposed(&rig, 6) > 0 {
        assert_eq!((rig.maintenance().run_next_job(), exposed(&rig, 5)), (Ok(Step::More), narrow));
    }
}

#[test]
fn a_rebuild_reads_what_its_plan_needs() {
    // Cells read for each stripe: the minimal plan, whole columns, and one row of the product.
    for (code, members, fewest, cells) in
        [("xcode", 7, true, 26), ("xcode", 7, false, 42), ("xcode:5*parity:3", 15, false, 10)]
    {
        let mut rig = filled(code, members);
        rig.unmount();
        rig.tuning = Tuning { rebuild_fewest_reads: fewest, ..small_tuning() };
        rig.machine.world().unplug(0);
        assert!(rig.mount(false));
        let (id, segment) = rig.fs().store().segments(|_, _| true).unwrap().remove(0);
        replace(&mut rig, 0, false).unwrap();
        let read_bytes = || rig.machine.world().drives.iter().map(|drive| drive.read_bytes).sum::<u64>();
        let mut rebuild = rig.fs().store().rebuilder().begin(id).unwrap().unwrap();
        let before = read_bytes();
        assert_eq!(rig.fs().store().rebuilder().step(&mut rebuild), Ok(Step::More));
        // A whole column is read with its padding.
        let cell_bytes = match (fewest, members) {
            (true, _) => 512.0,
            (_, 7) => 4096.0 / 7.0,
            _ => 4096.0 / 5.0,
        };
        assert_eq!(
            ((read_bytes() - before) as f64 / segment.stripes as f64 / cell_bytes).round() as u64,
            cells,
            "{code}"
        );
    }
}

#[test]
fn the_mover_neither_undoes_an_overwrite_nor_misses_a_clone() {
    let mut rig = filled("xcode", 5);
    let (old, maintenance) = (stripes(&rig), rig.mounted.clone().unwrap());
    let mut mover = maintenance.fs().mover().begin(Priority::Background);
    mover.take_stripes(&old).unwrap();
    rig.write("/f01", 1000, 20_000).unwrap();
    rig.apply(&Operation::Copy { from: ("/f04".into(), 0), to: ("/f00".into(), 0), len: 60_000 }).unwrap();
    let live_bytes = |rig: &Rig| rig.fs().usage().map(|usage| usage.stored_bytes - usage.garbage_bytes).unwrap();
    let before = live_bytes(&rig);
    mover.flush(true).unwrap();
    drop(mover);
    assert_eq!(live_bytes(&rig), before, "the clone is no longer shared");
    rig.settle();
    assert!(stripes(&rig).iter().all(|stripe| !old.contains(stripe)));
    rig.check_healthy();
}

#[test]
fn a_pin_keeps_a_dead_stripe_on_the_disks() {
    let mut rig = filled("xcode", 5);
    let maintenance = rig.mounted.clone().unwrap();
    let pin = maintenance.fs().store().pin(&maintenance.fs().meta().rows());
    (0..12).for_each(|n| rig.apply(&Operation::Remove(format!("/f{n:02}"), false)).unwrap());
    let before = rig.machine.world().drives[0].listing(Area::Data);
    rig.settle();
    assert_eq!(rig.machine.world().drives[0].listing(Area::Data), before);
    drop(pin);
    rig.settle();
    rig.check_no_leak();
}

#[test]
fn unsynced_changes_become_durable_within_five_seconds_and_an_idle_pool_writes_nothing() {
    let mut rig = filled("xcode", 5);
    rig.write("/late", 0, 100).unwrap();
    for _ in 0..20 {
        rig.maintenance().flush().unwrap();
        rig.pass_time(0.25);
    }
    assert!(!rig.fs().has_unsynced_changes());
    rig.settle();
    let changes = rig.machine.world().changes;
    rig.check_current();
    rig.settle();
    assert_eq!(rig.machine.world().changes, changes);
}

#[test]
fn a_copy_of_a_much_copied_range_gets_bytes_of_its_own() {
    let rig = filled("xcode", 5);
    let (from, to) = (resolve(rig.fs(), "/f01").unwrap(), resolve(rig.fs(), "/f00").unwrap());
    (0..4200).for_each(|n| assert_eq!(rig.fs().copy((from, 0), (to, 3 * n), 3, Privileges::Keep), Ok(3)));
    assert!(read_all(rig.fs(), to).unwrap() == rig.tree.node("/f01").data[..3].repeat(4200));
    assert_eq!(rig.fs().check_consistency(), Vec::<String>::new());
}

#[test]
fn the_pool_goes_back_to_three_old_disks_when_all_the_new_ones_die_in_mid_rebuild() {
    let mut rig = filled("xcode", 7);
    let new = [0, 1, 2].map(|old| replace(&mut rig, old, false).unwrap());
    let on_new_disks =
        |rig: &Rig| rig.fs().store().segments(|_, segment| segment.layout.seats[0].0 >= 7).unwrap().len();
    while on_new_disks(&rig) < 2 {
        rig.maintenance().run_next_job().unwrap();
    }
    rig.fs().commit().unwrap();
    unplug(&mut rig, &new);
    assert_eq!(rig.report().commands[0], "xcodefs replace /pool /d7 /d0");
    for (old, new) in new.into_iter().enumerate() {
        rig.maintenance().replace(&[&World::path(new)], &World::path(old), false).unwrap();
    }
    rig.settle();
    rig.check_healthy();
    assert_eq!((rig.member_drives(), rig.scrub().corrupt), ((0..7).collect(), 0));
}

#[test]
fn an_old_disk_can_take_only_its_successors_place() {
    let mut rig = filled("xcode", 5);
    replace(&mut rig, 0, false).unwrap();
    let elsewhere = rig.maintenance().replace(&[&World::path(1)], &World::path(0), false);
    assert!(matches!(elsewhere, Err(Refusal::BeingReplaced(..))), "{elsewhere:?}");
    assert!(matches!(rig.maintenance().add(&World::path(0)), Err(Refusal::BeingReplaced(..))));
    rig.settle();
    rig.check_healthy();
}

#[test]
fn a_scrub_that_went_without_a_member_is_repeated_when_that_is_back() {
    let mut rig = filled("xcode", 5);
    let fs = rig.mounted.take().unwrap().fs().clone();
    rig.mounted = Some(Maintenance::new(fs, Some(DEFAULT_SCRUB_INTERVAL)));
    corrupt(&rig, 2, 3, &[1]);
    unplug(&mut rig, &[2]);
    assert_eq!(rig.scrub().corrupt, 0);
    plug(&mut rig, &[2]);
    let last = rig.maintenance().scrub_record().last.unwrap();
    assert_eq!(last.findings.repaired, 1);
    assert_eq!(rig.maintenance().next_scrub(), Some(last.time + DEFAULT_SCRUB_INTERVAL.as_secs()));
}

#[test]
fn a_newer_state_that_comes_late_brings_its_error_counts_and_events() {
    let mut rig = filled("xcode", 5);
    let id = rig.fs().pool().roster().members[4].id;
    let note = |rig: &Rig, errors, message: &str| {
        let health = rig.fs().pool().health();
        health.count(id, |errors| &mut errors.checksum, errors);
        health.event(EventKind::LowSpace, None, message.into());
    };
    note(&rig, 1, "old");
    rig.fs().commit().unwrap();
    unplug(&mut rig, &[0, 1]);
    note(&rig, 10, "new");
    rig.unmount();

    [0, 1].into_iter().for_each(|drive| rig.machine.world().plug(drive));
    [2, 3, 4].into_iter().for_each(|drive| rig.machine.world().unplug(drive));
    rig.open(false).unwrap();
    note(&rig, 100, "own");
    plug(&mut rig, &[2]);
    plug(&mut rig, &[3, 4]);
    rig.unmount();

    assert!(rig.mount(false));
    let record = rig.fs().pool().health().record();
    assert_eq!(record.members[&id].errors.checksum, 111);
    let noted = record.events.iter().filter(|event| event.kind == EventKind::LowSpace);
    assert_eq!(noted.map(|event| &*event.message).collect::<Vec<_>>(), ["old", "new", "own"]);
}

/// Going on without what it does not know would lose that. A later release also sets a feature, so this is a second guard.
#[test]
fn a_log_entry_for_an_unknown_table_is_refused_and_not_skipped() {
    let mut rig = filled("xcode", 3);
    let unknown = xcodefs::internals::meta::Key::from(&[Table::ALL.len() as u8][..]);
    let put = |rows: &mut xcodefs::internals::meta::Rows| {
        rows.put(unknown.clone(), &());
        Ok::<(), FsError>(())
    };
    rig.fs().meta().change(put).unwrap();
    rig.write("/later", 0, 1).unwrap();
    assert!(rig.sync());
    rig.cut_power();
    assert!(rig.open(false).unwrap_err().contains("a table in its log that this release does not know"));
}

#[test]
fn a_record_with_an_unknown_code_is_refused_and_not_taken_for_torn() {
    use xcodefs::internals::disk::{Access, Host, Route};
    use xcodefs::internals::meta::record::{CommitRecord, seal, unseal};

    let mut rig = filled("xcode", 3);
    let pool = rig.fs().pool().id();
    rig.unmount();
    let file = rig.machine.open(&World::path(0)).unwrap().open(Area::Meta, "commit", Access::Write).unwrap();
    let mut slot = xcodefs::internals::disk::Buffer::zeroed(4096);
    file.read(&mut slot, 0, Route::Device).unwrap();
    let mut record: CommitRecord = unseal(pool, 0, &slot).unwrap();
    record.roster.code = "future:9".into();
    file.write(&seal(pool, 0, &record), 0, Route::Device).unwrap();
    assert!(rig.open(false).unwrap_err().contains("a code that this release does not know"));
}
