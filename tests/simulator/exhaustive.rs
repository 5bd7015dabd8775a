//! Short workloads, with the power cut at every single I/O, and then with every pair of members lost.

use xcodefs::internals::disk::sim::World;
use xcodefs::internals::fs::CompactionOptions;

use crate::rig::{DRIVE_BYTES, Rig};
use crate::workload::Operation;

fn cut_everywhere(members: usize, prepare: impl Fn(&mut Rig), workload: impl Fn(&mut Rig)) {
    let mut start = Rig::xcode(members);
    for (n, len) in [30_000, 900, 12_000].into_iter().enumerate() {
        start.write(&format!("/old{n}"), 0, len).unwrap();
    }
    prepare(&mut start);
    start.unmount();
    for cut in 0.. {
        let mut rig = start.copy();
        {
            let mut world = rig.machine.world();
            world.halts_at = Some(world.changes + cut);
            world.rng.seed(cut);
        }
        if rig.mount(false) {
            workload(&mut rig);
        }
        let was_cut_short = rig.is_halted();
        rig.cut_power();
        let present: Vec<usize> = {
            let world = rig.machine.world();
            (0..world.drives.len()).filter(|&drive| world.is_plugged(drive)).collect()
        };
        let spare = 2 - (rig.machine.world().drives.len() - present.len());
        for (a, b) in present
            .iter()
            .flat_map(|&b| present.iter().map(move |&a| (a, b)))
            .filter(|(a, b)| if spare == 2 { a < b } else { a == b })
        {
            let mut copy = rig.copy();
            [a, b].into_iter().for_each(|drive| copy.machine.world().unplug(drive));
            assert!(copy.mount(false));
        }
        assert!(rig.mount(false));
        rig.settle();
        assert_eq!(rig.fs().check_consistency(), Vec::<String>::new());
        if !was_cut_short {
            assert!(cut > 50, "the workload did hardly anything");
            return println!("{cut} power cuts");
        }
    }
}

/// Goes on only while the machine does.
fn steps(rig: &mut Rig, steps: &[&dyn Fn(&mut Rig)]) {
    for step in steps {
        if !rig.is_halted() {
            step(rig);
        }
    }
}

#[test]
fn replacing_a_file_by_rename() {
    cut_everywhere(
        5,
        |_| (),
        |rig| {
            steps(
                rig,
                &[
                    &|rig| drop(rig.write("/new", 0, 40_000)),
                    &|rig| assert!(rig.sync() || rig.is_halted()),
                    &|rig| drop(rig.apply(&Operation::Rename("/new".into(), "/old0".into(), false))),
                    &|rig| assert!(rig.sync() || rig.is_halted()),
                    &|rig| drop(rig.fs().collector().commit_and_free()),
                    &Rig::unmount,
                ],
            );
        },
    );
}

#[test]
fn overwriting_cloning_and_compacting() {
    cut_everywhere(
        4,
        |_| (),
        |rig| {
            steps(
                rig,
                &[
                    &|rig| {
                        drop(rig.apply(&Operation::Copy {
                            from: ("/old0".into(), 100),
                            to: ("/old1".into(), 500),
                            len: 9000,
                        }))
                    },
                    &|rig| (0..5).for_each(|n| drop(rig.write("/old0", n * 6000, 3000))),
                    &|rig| assert!(rig.sync() || rig.is_halted()),
                    &|rig| drop(rig.fs().compactor().compact(CompactionOptions::THOROUGH)),
                ],
            );
        },
    );
}

#[test]
fn rebuilding_a_member() {
    cut_everywhere(
        4,
        |rig| rig.machine.world().unplug(1),
        |rig| {
            let new = World::path(rig.machine.world().add_drive(DRIVE_BYTES));
            steps(rig, &[&|rig| drop(rig.maintenance().replace(&[&World::path(1)], &new, false)), &Rig::settle]);
        },
    );
}

/// Takes a snapshot, and then changes names, bytes and sizes.
fn change_after_a_snapshot(rig: &mut Rig) {
    rig.snapshot("s");
    rig.write("/old0", 5000, 9000).unwrap();
    rig.write("/new", 0, 9000).unwrap();
    rig.apply(&Operation::Remove("/old1".into(), false)).unwrap();
    rig.apply(&Operation::Rename("/old2".into(), "/moved".into(), false)).unwrap();
}

/// Commits after every few rows, so that a cut can fall between any two steps.
fn commit_often(rig: &mut Rig) {
    rig.tuning.dirty_rows = 8;
}

#[test]
fn a_restore_is_finished_or_not_begun() {
    let prepare = |rig: &mut Rig| {
        change_after_a_snapshot(rig);
        commit_often(rig);
    };
    cut_everywhere(3, prepare, |rig| {
        steps(rig, &[&|rig| drop(rig.apply(&Operation::Restore("s".into(), None))), &|rig| _ = rig.sync()]);
    });
}

#[test]
fn the_first_snapshot_and_its_deletion() {
    let apply = |rig: &mut Rig, operation: fn(String) -> Operation| drop(rig.apply(&operation("s".into())));
    cut_everywhere(
        3,
        |_| {},
        |rig| {
            steps(
                rig,
                &[
                    &|rig| apply(rig, Operation::Snapshot),
                    &|rig| drop(rig.write("/old0", 0, 20_000)),
                    &|rig| _ = rig.sync(),
                    &|rig| apply(rig, Operation::DeleteSnapshot),
                    &|rig| rig.settle(),
                ],
            );
        },
    );
}

#[test]
fn a_receive_is_finished_or_not_begun() {
    let mut sender = Rig::new(9, "xcode", &[DRIVE_BYTES; 3], crate::rig::small_tuning());
    sender.write("/sent", 0, 20_000).unwrap();
    sender.snapshot("sent");
    let stream = sender.send("sent", None);
    let prepare = |rig: &mut Rig| {
        (0..3).for_each(|n| rig.apply(&Operation::Remove(format!("/old{n}"), false)).unwrap());
        commit_often(rig);
    };
    cut_everywhere(3, prepare, |rig| {
        rig.history.go_on_from(rig.expect_received(&sender.tree, "sent"));
        assert!(rig.fs().snapshots().receive(&stream[..]).is_ok() && rig.fs().sync().is_ok() || rig.is_halted());
    });
}
