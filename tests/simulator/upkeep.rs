//! Offline members, spares, cancelled jobs and the pool's name, case by case.

use xcodefs::internals::control::{MemberState, SpareState, State};
use xcodefs::internals::disk::sim::World;
use xcodefs::internals::disk::{Area, Host};
use xcodefs::internals::maintenance::{Cancellable, Refusal, Settings};
use xcodefs::internals::pool::{EventKind, Sighting};

use crate::recovery::{filled, plug, replace, unplug};
use crate::rig::{DRIVE_BYTES, Rig, SPARE_AFTER};

impl Rig {
    fn offline(&self, drive: usize) -> Result<(), Refusal> {
        self.maintenance().take_offline(&[&World::path(drive)])
    }

    fn online(&mut self, drive: usize) {
        self.maintenance().take_online(&[&World::path(drive)]).unwrap();
        self.settle();
    }

    fn add_spare(&self, bytes: u64) -> usize {
        let drive = self.machine.world().add_drive(bytes);
        self.maintenance().add_spare(&World::path(drive)).unwrap();
        drive
    }

    /// Lets that many times `spare_after` pass, in small steps.
    fn wait(&mut self, times: f64) {
        for _ in 0..20 {
            self.pass_time(SPARE_AFTER.as_secs_f64() * times / 20.0);
            self.tend_members();
        }
    }

    fn count_events(&self, kind: EventKind) -> usize {
        self.report().events.iter().filter(|event| event.event == kind).count()
    }

    fn states(&self) -> Vec<MemberState> {
        self.report().members.iter().map(|member| member.state).collect()
    }

    fn take_steps(&self, steps: usize) {
        for _ in 0..steps {
            self.maintenance().run_next_job().unwrap();
        }
    }

    fn codes(&self) -> Vec<String> {
        self.fs().store().layouts().unwrap().into_iter().map(|layout| layout.code).collect()
    }

    fn crash(&mut self) {
        self.cut_power();
        assert!(self.mount(false));
    }
}

#[test]
fn any_three_can_go_after_a_sync_also_of_what_was_written_without_three_others() {
    for (code, members, away) in [("xicode", 4, 0), ("xicode", 7, 3), ("hexacode", 6, 2), ("xicode:5", 6, 2)] {
        let mut rig = Rig::new(1, code, &vec![DRIVE_BYTES; members], crate::rig::small_tuning());
        unplug(&mut rig, &(0..away).collect::<Vec<_>>());
        rig.write("/striped", 0, 50_000).unwrap();
        rig.fs().commit().unwrap();
        rig.write("/logged", 0, 300).unwrap();
        assert!(rig.sync());
        rig.cut_power();
        for survivor in away..members {
            let mut copy = rig.copy();
            (away..members).filter(|&drive| drive != survivor).for_each(|drive| copy.machine.world().unplug(drive));
            assert!(copy.mount(true));
        }
    }
}

#[test]
fn what_three_members_took_gets_its_third_parity_when_a_fourth_is_back() {
    let mut rig = filled("xicode", 5);
    unplug(&mut rig, &[0, 1]);
    rig.write("/late", 0, 50_000).unwrap();
    rig.settle();
    assert!(rig.codes().contains(&"xcode:3".into()));
    plug(&mut rig, &[0, 1]);
    rig.check_healthy();
    assert_eq!(rig.report().losses_tolerated, 3);
}

#[test]
fn a_stand_in_that_needs_a_feature_is_written_only_after_its_bit() {
    let mut rig = filled("hexacode", 6);
    assert_eq!(rig.report().features, [""; 0]);
    unplug(&mut rig, &[0]);
    rig.write("/late", 0, 50_000).unwrap();
    rig.settle();
    rig.crash();
    assert_eq!((rig.report().features, rig.codes().contains(&"xicode:5".into())), (vec!["xicode".into()], true));
}

#[test]
fn only_xicode_needs_its_feature() {
    for (code, members, count) in [("lexicode", 5, 0), ("xicode", 4, 1), ("mirror:2*xicode:4", 8, 1)] {
        let rig = Rig::new(1, code, &vec![DRIVE_BYTES; members], crate::rig::small_tuning());
        assert_eq!(rig.report().features.len(), count, "{code}");
    }
}

#[test]
fn offline_is_refused_where_writing_or_reading_would_stop() {
    let mut rig = filled("xcode", 5);
    assert!(rig.offline(0).is_ok() && rig.offline(1).is_ok());
    assert!(matches!(rig.offline(2), Err(Refusal::NeededForReading(_))));
    rig.write("/late", 0, 50_000).unwrap();
    rig.check_current();
    assert!(matches!(filled("xcode", 3).offline(0), Err(Refusal::NeededForWriting(..))));

    // Enough members are online to write, but two of them hold nothing yet.
    let mut rig = filled("xcode", 5);
    unplug(&mut rig, &[0, 1]);
    for old in [0, 1] {
        replace(&mut rig, old, false).unwrap();
    }
    assert!(matches!(rig.offline(2), Err(Refusal::NeededForReading(_))));
}

#[test]
fn an_offline_member_is_left_alone_also_by_later_mounts_unless_they_need_it() {
    let mut rig = filled("xcode", 4);
    rig.offline(3).unwrap();
    rig.crash();
    let touches = |rig: &Rig| {
        let drive = &rig.machine.world().drives[3];
        (drive.writes, drive.read_bytes, drive.is_locked())
    };
    rig.settle();
    let before = touches(&rig);
    rig.write("/late", 0, 50_000).unwrap();
    rig.scrub();
    assert_eq!((touches(&rig), before.2, rig.states()[3]), (before, false, MemberState::Offline));

    let mut needed = rig.copy();
    needed.machine.world().unplug(0);
    needed.crash();
    needed.write("/later", 0, 100).unwrap();

    rig.online(3);
    rig.crash();
    rig.settle();
    rig.check_healthy();
}

#[test]
fn a_faulted_member_is_let_go_of_and_still_read_when_nothing_else_will_do() {
    let mut rig = filled("xcode", 5);
    rig.machine.world().drives[0].faults.write_error = 1.0;
    rig.write("/late", 0, 50_000).unwrap();
    rig.settle();
    rig.maintenance().watch();
    rig.check_current();
    assert_eq!((rig.states()[0], rig.machine.world().drives[0].is_locked()), (MemberState::Faulted, false));
    unplug(&mut rig, &[1, 2]);
    rig.check_current();
}

#[test]
fn a_spare_takes_over_from_a_member_that_stays_missing_or_faulted() {
    for is_faulted in [false, true] {
        let mut rig = filled("xcode", 5);
        let spare = rig.add_spare(DRIVE_BYTES);
        rig.crash();
        if is_faulted {
            rig.machine.world().drives[1].faults.write_error = 1.0;
            rig.write("/late", 0, 50_000).unwrap();
            assert!(rig.sync());
        } else {
            rig.machine.world().unplug(1);
        }
        rig.wait(0.9);
        assert_eq!(rig.count_events(EventKind::SpareUsed), 0);
        rig.wait(0.3);
        rig.settle();
        rig.crash();
        rig.settle();
        assert_eq!((rig.member_drives(), rig.count_events(EventKind::SpareUsed)), (vec![0, spare, 2, 3, 4], 1));
        assert!(rig.report().spares.is_empty());
        rig.check_healthy();
    }
}

#[test]
fn a_spare_takes_over_from_a_member_that_rejoins_and_fails_again_and_again() {
    let mut rig = filled("xcode", 5);
    rig.add_spare(DRIVE_BYTES);
    let mut rejoins = 0;
    while rig.count_events(EventKind::SpareUsed) == 0 {
        assert!(rejoins < 5 && rig.states()[1] == MemberState::Online);
        rig.machine.world().drives[1].faults.write_error = 1.0;
        rig.write("/late", 0, 50_000).unwrap();
        assert!(rig.sync());
        rig.wait(0.3);
        rig.machine.world().drives[1].faults.write_error = 0.0;
        rig.wait(0.7);
        rejoins += 1;
    }
    assert!(rejoins > 1);
}

#[test]
fn a_spare_takes_over_at_any_write_that_the_power_fails_at() {
    let mut start = filled("xcode", 4);
    let spare = start.add_spare(DRIVE_BYTES);
    start.unmount();
    start.machine.world().unplug(1);
    for cut in 0..40 {
        let mut rig = start.copy();
        assert!(rig.mount(false));
        rig.wait(0.95);
        let changes = rig.machine.world().changes;
        rig.machine.world().halts_at = Some(changes + cut);
        rig.wait(0.2);
        rig.crash();
        rig.wait(1.3);
        assert_eq!(rig.member_drives(), [0, spare, 2, 3], "cut at {cut}: {:?}", rig.report().spares);
    }
}

#[test]
fn a_spare_that_is_too_small_for_one_member_takes_over_from_another() {
    let mut rig = filled("xcode", 5);
    rig.write("/large", 0, 3_000_000).unwrap();
    rig.settle();
    let empty = rig.machine.world().add_drive(DRIVE_BYTES);
    rig.maintenance().add(&World::path(empty)).unwrap();
    let spare = rig.add_spare(1_000_000);
    unplug(&mut rig, &[1, empty]);
    rig.wait(1.3);
    assert_eq!(rig.member_drives(), [0, 1, 2, 3, 4, spare]);
}

#[test]
fn no_spare_is_used_for_a_blink_a_loose_cable_or_an_offline_member() {
    let mut rig = filled("xicode", 7);
    rig.add_spare(DRIVE_BYTES);
    for (drives, times) in [(&[1][..], 0.7), (&[1], 0.7), (&[0, 1, 2], 5.0)] {
        drives.iter().for_each(|&drive| rig.machine.world().unplug(drive));
        rig.wait(times);
        // The last one on the cable comes a little later.
        drives[1..].iter().for_each(|&drive| rig.machine.world().plug(drive));
        rig.wait(0.1);
        plug(&mut rig, &drives[..1]);
    }
    rig.offline(4).unwrap();
    rig.machine.world().unplug(4);
    rig.wait(5.0);
    rig.crash();
    rig.wait(5.0);
    assert_eq!((rig.count_events(EventKind::SpareUsed), rig.report().spares[0].state), (0, SpareState::Ready));
}

#[test]
fn a_spare_that_is_dead_small_or_swapped_for_an_empty_disk_is_reported_and_not_used() {
    let mut rig = filled("xcode", 5);
    let [dead, _small, swapped] = [DRIVE_BYTES, 16 << 10, DRIVE_BYTES].map(|bytes| rig.add_spare(bytes));
    rig.machine.world().drives[dead].faults.write_error = 1.0;
    rig.machine.world().unplug(swapped);
    let empty = rig.machine.world().add_drive(DRIVE_BYTES);
    rig.machine.world().plug_at(empty, World::path(swapped));
    rig.machine.world().unplug(1);
    rig.wait(1.3);
    assert!(rig.report().spares.iter().all(|spare| spare.state == SpareState::Failed), "{:#?}", rig.report());
    assert_eq!([EventKind::SpareUsed, EventKind::SpareFailed].map(|kind| rig.count_events(kind)), [0, 3]);
    assert_eq!(rig.machine.world().drives[empty].writes, 0);
}

#[test]
fn a_replace_that_is_cancelled_at_any_step_leaves_what_was_there_and_an_empty_directory() {
    for (is_old_there, steps) in [true, false].into_iter().flat_map(|there| [0, 2, 5, 9].map(|steps| (there, steps))) {
        let mut rig = filled("xcode", 5);
        unplug(&mut rig, if is_old_there { &[] } else { &[1] });
        let before = rig.report().losses_tolerated;
        let new = replace(&mut rig, 1, false).unwrap();
        rig.take_steps(steps);
        rig.write("/late", 0, 50_000).unwrap();
        for _ in 0..2 {
            assert_eq!(rig.maintenance().cancel(None).unwrap(), Cancellable::Replace);
            assert!(rig.report().losses_tolerated >= before && rig.sync());
            rig.crash();
        }
        rig.settle();
        assert_eq!((rig.member_drives(), rig.report().activities), (vec![0, 1, 2, 3, 4], vec![]));
        assert!(
            rig.report().losses_tolerated >= before && rig.machine.world().drives[new].listing(Area::Top).is_empty()
        );
        plug(&mut rig, if is_old_there { &[] } else { &[1] });
        rig.check_healthy();
    }
}

#[test]
fn a_cancel_that_would_leave_too_few_members_is_refused() {
    let mut rig = filled("xcode", 3);
    unplug(&mut rig, &[1]);
    replace(&mut rig, 1, false).unwrap();
    assert!(matches!(rig.maintenance().cancel(None), Err(Refusal::CannotGoBack(..))));
    rig.settle();
    rig.check_healthy();
    assert!(matches!(rig.maintenance().cancel(None), Err(Refusal::NothingToCancel(_))));
}

#[test]
fn a_cancel_is_refused_if_the_data_would_not_fit_or_be_less_protected() {
    for foreign_bytes in [0, 4 << 20] {
        let sizes = [(1 << 20) + foreign_bytes, DRIVE_BYTES, DRIVE_BYTES];
        let mut rig = Rig::new(1, "xcode", &sizes, crate::rig::small_tuning());
        rig.machine.world().drives[0].foreign_bytes = foreign_bytes;
        replace(&mut rig, 0, false).unwrap();
        rig.write("/large", 0, 1_100_000).unwrap();
        assert!(matches!(rig.maintenance().cancel(None), Err(Refusal::NoRoom { .. })), "beside {foreign_bytes}");
    }

    let mut rig = filled("xcode:3*parity:2", 6);
    unplug(&mut rig, &[1]);
    replace(&mut rig, 1, false).unwrap();
    assert!(matches!(rig.maintenance().cancel(None), Err(Refusal::CannotGoBack(..))));
}

#[test]
fn a_cancel_goes_back_to_any_code_that_the_pool_had_beside_an_added_member() {
    for (code, members) in [("xcode:3*parity:2", 6), ("hexacode", 6), ("xicode", 4), ("xcode:4", 4), ("lexicode:5", 5)]
    {
        let mut rig = filled(code, members);
        let added = rig.machine.world().add_drive(DRIVE_BYTES);
        rig.maintenance().add(&World::path(added)).unwrap();
        let before = rig.report().code;
        rig.maintenance().start_rebalance(Some("xcode")).unwrap();
        rig.take_steps(3);
        rig.maintenance().cancel(None).unwrap();
        rig.settle();
        assert_eq!(rig.report().code, before);
        rig.check_healthy();
    }
}

#[test]
fn a_cancel_goes_back_to_the_first_disk_of_a_chain() {
    let mut rig = filled("xcode", 4);
    let second = replace(&mut rig, 1, false).unwrap();
    let third = replace(&mut rig, second, false).unwrap();
    rig.maintenance().replace(&[&World::path(third)], &World::path(second), false).unwrap();
    rig.maintenance().cancel(None).unwrap();
    rig.settle();
    assert_eq!(rig.member_drives(), [0, 1, 2, 3]);
    rig.check_healthy();
}

#[test]
fn the_old_disk_rejoins_at_the_path_of_a_replace_that_was_cancelled() {
    let mut rig = filled("xcode", 5);
    unplug(&mut rig, &[1]);
    let new = rig.machine.world().add_drive(DRIVE_BYTES);
    rig.machine.world().unplug(new);
    rig.machine.world().plug_at(new, World::path(1));
    rig.maintenance().replace(&[&World::path(1)], &World::path(1), false).unwrap();
    rig.maintenance().cancel(None).unwrap();
    rig.settle();
    rig.machine.world().unplug(new);
    plug(&mut rig, &[1]);
    assert_eq!(rig.states(), [MemberState::Online; 5]);
}

#[test]
fn a_remove_and_a_rebalance_are_cancelled_one_by_one() {
    for force in [false, true] {
        let mut rig = filled("xcode", 6);
        rig.maintenance().start_rebalance(None).unwrap();
        rig.maintenance().remove(&[&World::path(2)], force).unwrap();
        rig.take_steps(2);
        assert!(matches!(rig.maintenance().cancel(None), Err(Refusal::SeveralToCancel(_))));
        rig.maintenance().cancel(Some(Cancellable::Remove)).unwrap();
        assert_eq!(rig.maintenance().cancel(None).unwrap(), Cancellable::Rebalance);
        rig.crash();
        rig.settle();
        assert_eq!((rig.member_drives().len(), rig.count_events(EventKind::RebalanceFinished)), (6, 0));
        rig.check_healthy();
    }
}

#[test]
fn a_cancelled_change_of_code_is_undone_as_far_as_it_took_protection_away() {
    for (before, after) in [("xicode", "xcode"), ("xcode", "xicode"), ("hexacode", "xcode")] {
        let mut rig = filled(before, 6);
        rig.maintenance().start_rebalance(Some("xcode:4")).unwrap();
        rig.maintenance().start_rebalance(Some(after)).unwrap();
        rig.take_steps(3);
        rig.fs().commit().unwrap();
        rig.crash();
        assert!(rig.codes().contains(&format!("{after}:6")));
        rig.maintenance().cancel(None).unwrap();
        rig.settle();
        assert_eq!((&*rig.report().code, rig.report().state), (before, State::Healthy));
        rig.check_healthy();
    }
}

#[test]
fn every_member_gets_the_name_also_after_an_absence_or_a_power_cut_at_any_write() {
    let rename = |rig: &Rig, name: &str| rig.maintenance().set(&Settings::parse([&*format!("name={name}")]).unwrap());
    let mut start = filled("xcode", 4);
    rename(&start, "older").unwrap();
    start.unmount();
    for cut in 0.. {
        let mut rig = start.copy();
        rig.machine.world().unplug(0);
        assert!(rig.mount(false));
        let changes = rig.machine.world().changes;
        rig.machine.world().halts_at = Some(changes + cut);
        let is_renamed = rename(&rig, "new").is_ok() && !rig.is_halted();
        rig.cut_power();
        let names = |rig: &Rig, drives: std::ops::Range<usize>| -> Vec<Option<String>> {
            let seen =
                drives.map(|drive| Sighting::of(&*rig.machine.open(&World::path(drive)).unwrap()).unwrap().unwrap());
            seen.map(|seen| seen.name.text().map(str::to_owned)).collect()
        };
        assert!(!is_renamed || names(&rig, 1..4) == vec![Some("new".into()); 3]);
        rig.machine.world().plug(0);
        assert!(rig.mount(false));
        assert_eq!(names(&rig, 0..4), vec![rig.report().name; 4]);
        if is_renamed {
            return assert!(cut > 10);
        }
    }
}
