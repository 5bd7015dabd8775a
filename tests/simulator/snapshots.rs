//! Snapshots without faults: what they show, what they hold, and what comes back from them.

use std::collections::BTreeSet;
use std::sync::Arc;

use fastrand::Rng;
use xcodefs::internals::disk::sim::World;
use xcodefs::internals::disk::{Area, Host, LABEL};
use xcodefs::internals::fs::{Difference, FsError, Inode, Kind, Origin};
use xcodefs::internals::maintenance::Settings;
use xcodefs::internals::meta::Table;
use xcodefs::internals::pool::Label;
use xcodefs::internals::step::Step;
use xcodefs::internals::store::ledger;
use xcodefs::internals::tuning::Tuning;

use crate::model::{BEFORE_RESTORE, Tree, is_under, resolve, tree_of};
use crate::rig::{Rig, small_tuning};
use crate::workload::{Operation, real_name};

impl Rig {
    pub fn snapshot(&mut self, name: &str) {
        self.apply(&Operation::Snapshot(name.into())).unwrap();
    }

    pub fn delete_snapshot(&mut self, name: &str) {
        self.apply(&Operation::DeleteSnapshot(name.into())).unwrap();
    }

    pub fn churn(&mut self, rng: &mut Rng, operations: usize) {
        for _ in 0..operations {
            let operation = Operation::random(rng, &self.tree, 14);
            assert!(!matches!(self.apply(&operation), Err(FsError::Store(_))));
        }
    }

    pub fn diff(&self, old: &str, new: Option<&str>) -> Vec<(Difference, String, Option<String>)> {
        let path = |path: Vec<u8>| format!("/{}", String::from_utf8(path).unwrap());
        let new = new.map(|new| real_name(self.fs(), new).unwrap());
        let mut changes = Vec::new();
        let old = real_name(self.fs(), old).unwrap();
        let listed = self.fs().snapshots().diff(&old, new.as_deref(), |changed| {
            changes.push((changed.difference, path(changed.path), changed.from.map(path)));
            Ok(())
        });
        listed.unwrap();
        changes.sort();
        changes
    }

    fn live_bytes(&mut self) -> u64 {
        self.settle();
        self.fs().meta().read(|rows| ledger::totals(rows).unwrap().live_bytes + rows.inline_bytes())
    }

    fn count_rows(&self, table: Table) -> usize {
        self.fs().meta().read(|rows| rows.list::<()>(&table.key(), &table.key(), usize::MAX)).unwrap().len()
    }

    fn run(&mut self, operations: &[Operation]) {
        operations.iter().for_each(|operation| self.apply(operation).unwrap());
    }
}

/// Every path of `new` must be accounted for by `changes`: as added, or as what `old` has, perhaps under another name.
fn check_diff(old: &Tree, new: &Tree, changes: &[(Difference, String, Option<String>)]) {
    let has = |difference, path: &str| changes.iter().any(|change| change.0 == difference && change.1 == path);
    let mut accounted = BTreeSet::new();
    for path in new.names.keys().filter(|path| !has(Difference::Added, path)) {
        let renames = changes.iter().filter(|change| change.0 == Difference::Renamed && is_under(path, &change.1));
        let old_path = match renames.max_by_key(|change| change.1.len()) {
            Some((_, to, from)) => format!("{}{}", from.as_ref().unwrap(), &path[to.len()..]),
            None => path.clone(),
        };
        let was = old.get(&old_path).unwrap_or_else(|| panic!("{path} is new: {changes:?}"));
        assert!(was == new.node(path) || has(Difference::Modified, path), "{path} has changed: {changes:?}");
        accounted.insert(old_path);
    }
    for path in old.names.keys() {
        assert_ne!(accounted.contains(path), has(Difference::Removed, path), "{path}: {changes:?}");
    }
}

#[test]
fn random_operations_and_snapshots_match_the_reference_tree() {
    for seed in 0..10 {
        let mut rig = Rig::xcode(3 + seed as usize % 5);
        let mut rng = Rng::with_seed(seed);
        for step in 0..120 {
            let count = rng.usize(..25);
            rig.churn(&mut rng, count);
            let operation = Operation::random_on_snapshots(&mut rng, &rig.tree, 5);
            rig.apply(&operation).unwrap();
            if let Operation::Restore(name, None) = &operation {
                assert_eq!(rig.diff(name, None), []);
            }
            match rng.u8(..8) {
                0 => rig.settle(),
                1 | 2 => drop(rig.maintenance().flush()),
                3 => rig.maintenance().start_rebalance(None).unwrap_or_default(),
                _ => {}
            }
            let [old, new] = [(); 2].map(|()| rng.choice(&rig.tree.snapshots));
            if let Some(((old_name, old), (new_name, new))) = old.zip(new) {
                check_diff(old, new, &rig.diff(old_name, Some(new_name)));
                check_diff(old, &rig.tree, &rig.diff(old_name, None));
            }
            if step % 4 == 0 {
                rig.check_current();
                assert_eq!(rig.fs().check_consistency(), Vec::<String>::new(), "seed {seed}, after {operation:?}");
            }
        }
        rig.tree.snapshots.clone().keys().for_each(|name| rig.delete_snapshot(name));
        rig.settle();
        rig.check_healthy();
        assert_eq!([Table::SavedRows, Table::SavedKeys, Table::SavedRanges].map(|table| rig.count_rows(table)), [0; 3]);
    }
}

#[test]
fn a_dry_run_says_what_deleting_frees() {
    for seed in 0..20 {
        let mut rig = Rig::xcode(5);
        let mut rng = Rng::with_seed(seed);
        for n in 0..5 {
            rig.churn(&mut rng, 40);
            rig.snapshot(&format!("s{n}"));
        }
        if rng.bool() {
            rig.apply(&Operation::Restore("s2".into(), None)).unwrap();
        }
        let held = |rig: &mut Rig| {
            rig.settle();
            let saved_inline = rig.fs().meta().read(|rows| {
                let all = rows
                    .scan_from(&Table::SavedRanges.key(), &Table::SavedRanges.key())
                    .unwrap()
                    .flatten()
                    .collect::<Vec<_>>();
                let bytes = |row: &[u8]| postcard::from_bytes::<(u8, u64, &[u8])>(row).unwrap().2.len() as u64;
                all.iter().filter(|(_, row)| row[0] == 2).map(|(_, row)| bytes(row)).sum::<u64>()
            });
            rig.fs().meta().read(ledger::totals).unwrap().live_bytes + saved_inline
        };
        let before = held(&mut rig);
        let doomed: Vec<String> = (0..5).filter(|_| rng.bool()).map(|n| format!("s{n}")).collect();
        let foreseen =
            rig.fs().snapshots().would_free(&doomed.iter().map(String::as_bytes).collect::<Vec<_>>()).unwrap();
        doomed.iter().for_each(|name| rig.delete_snapshot(name));
        assert_eq!(before - held(&mut rig), foreseen, "seed {seed}");
    }
}

#[test]
fn reshaping_keeps_snapshots_whole_and_shared() {
    let mut rig = Rig::xcode(6);
    rig.write("/file", 0, 400_000).unwrap();
    for n in 0..8 {
        rig.snapshot(&format!("s{n}"));
        rig.write("/file", n * 45_000, 9000).unwrap();
    }
    let before = rig.live_bytes();
    assert!(before < 500_000);
    rig.maintenance().start_rebalance(Some("xcode:4")).unwrap();
    rig.settle();
    rig.maintenance().remove(&[&World::path(0)], false).unwrap();
    assert_eq!(rig.live_bytes(), before);
    assert!(rig.fs().moved_bytes() > before);
    assert!(rig.fs().store().layouts().unwrap().iter().all(|layout| layout.code == "xcode:4"));
    rig.check_healthy();
}

#[test]
fn a_restore_shares_what_it_brings_back() {
    let mut rig = Rig::xcode(5);
    rig.write("/file", 0, 400_000).unwrap();
    rig.write("/moved", 0, 400_000).unwrap();
    rig.snapshot("s");
    rig.run(&[Operation::Remove("/file".into(), false), Operation::Rename("/moved".into(), "/away".into(), false)]);
    let before = rig.live_bytes();
    for path in ["/file", "/moved"] {
        rig.run(&[Operation::Restore("s".into(), Some(path.into())), Operation::DeleteSnapshot(BEFORE_RESTORE.into())]);
    }
    assert!(rig.live_bytes() < before + 20_000);
    rig.delete_snapshot("s");
    assert!(rig.live_bytes() < before + 20_000);
    rig.check_healthy();
}

#[test]
fn restoring_a_path_keeps_its_hard_links_and_leaves_changed_files_outside_it_alone() {
    let mut rig = Rig::xcode(5);
    rig.run(&[Operation::Make("/d".into(), Kind::Directory)]);
    for name in ["same", "changed"] {
        rig.write(&format!("/{name}"), 0, 5000).unwrap();
        rig.run(&[1, 2].map(|n| Operation::Link(format!("/{name}"), format!("/d/{name}{n}"))));
    }
    rig.snapshot("s");
    rig.run(&["same1", "same2", "changed1", "changed2"].map(|name| Operation::Remove(format!("/d/{name}"), false)));
    rig.write("/changed", 0, 10).unwrap();
    rig.fs().snapshots().restore(b"s", &[b"d"]).unwrap();

    let found = tree_of(rig.fs()).unwrap();
    let inode = |path| resolve(rig.fs(), path).unwrap();
    assert_eq!([inode("/d/same1"), inode("/d/same2")], [inode("/same"); 2]);
    assert_eq!(inode("/d/changed1"), inode("/d/changed2"));
    assert_eq!(found.node("/d/changed1"), rig.tree.snapshots["s"].node("/changed"));
    assert_eq!(found.node("/changed"), rig.tree.node("/changed"));
    assert_eq!(rig.fs().check_consistency(), Vec::<String>::new());
}

#[test]
fn temporary_files_and_files_deleted_just_before_leave_nothing_in_a_snapshot() {
    let mut rig = Rig::xcode(5);
    rig.write("/big", 0, 400_000).unwrap();
    rig.run(&[Operation::Remove("/big".into(), false)]);
    rig.snapshot("first");
    for n in 0..50 {
        rig.write(&format!("/temporary{n}"), 0, 10).unwrap();
        if n % 2 == 0 {
            rig.snapshot("short-lived");
        }
        rig.run(&[Operation::Remove(format!("/temporary{n}"), false)]);
        if n % 2 == 0 {
            rig.delete_snapshot("short-lived");
        }
    }
    assert_eq!(rig.live_bytes(), 0);
    assert!(rig.count_rows(Table::SavedRows) <= 2, "only the root and the orphan");
}

#[test]
fn a_full_pool_can_always_delete_a_snapshot_and_says_which() {
    let mut rig = Rig::xcode(5);
    rig.snapshot("innocent");
    rig.write("/small", 0, 10).unwrap();
    (0..60).for_each(|n| rig.write("/big", n * 50_000, 50_000).unwrap());
    rig.snapshot("first");
    rig.snapshot("second");
    rig.run(&[Operation::Remove("/big".into(), false)]);
    rig.snapshot("later");
    assert!((0..).any(|n| rig.write(&format!("/filler{n}"), 0, 20_000) == Err(FsError::FULL)));
    let report = rig.report();
    assert_eq!(report.commands[0], "xcodefs snapshot delete /pool first second");
    assert_eq!(report.snapshots.held_bytes, 3_000_000);
    rig.delete_snapshot("first");
    rig.delete_snapshot("second");
    (0..50).for_each(|n| rig.write("/again", n * 50_000, 50_000).unwrap());
    rig.check_current();
}

#[test]
fn the_schedule_takes_thins_and_skips_and_spares_users_snapshots() {
    let mut rig = Rig::xcode(5);
    rig.snapshot("auto-by-a-user");
    rig.maintenance().set(&Settings::parse(["snapshots=hourly:3"]).unwrap()).unwrap();
    let hour = |rig: &Rig| {
        rig.pass_time(3600.0);
        for _ in 0..20 {
            rig.pass_time(1.0);
            drop((rig.maintenance().run_next_job(), rig.maintenance().flush()));
        }
        rig.fs().snapshots().list().unwrap()
    };
    let mut seen = BTreeSet::new();
    for n in 0..6 {
        rig.write("/file", n, 10).unwrap();
        let all = hour(&rig);
        assert_eq!((all[0].origin, all.len()), (Origin::User, 1 + 3.min(n + 1)));
        seen.extend(all.into_iter().map(|snapshot| snapshot.name));
    }
    assert_eq!(seen.len(), 7);
    let all = hour(&rig);
    let changes = rig.machine.world().changes;
    assert_eq!([hour(&rig), hour(&rig)], [all.clone(), all]);
    assert_eq!(rig.machine.world().changes, changes, "an idle pool is written to");
}

#[test]
fn status_names_a_damaged_file_in_each_snapshot_that_has_it() {
    let mut rig = Rig::xcode(5);
    rig.snapshot("before");
    rig.run(&[Operation::Make("/d".into(), Kind::Directory)]);
    rig.write("/d/gone", 0, 50_000).unwrap();
    rig.snapshot("one");
    rig.write("/stays", 0, 50_000).unwrap();
    rig.run(&[Operation::Rename("/d".into(), "/e".into(), false)]);
    rig.snapshot("two");
    rig.run(&[Operation::Remove("/e/gone".into(), false)]);
    rig.settle();
    rig.unmount();
    (0..3).for_each(|drive| rig.machine.world().unplug(drive));
    rig.open(true).unwrap();
    let expected = [".snapshots/one/d/gone", ".snapshots/two/e/gone", ".snapshots/two/stays", "stays"];
    assert_eq!(rig.report().damaged_files, expected);
}

#[test]
fn a_member_that_was_away_gets_the_feature_before_it_rejoins_and_is_not_called_corrupt() {
    let mut rig = Rig::xcode(5);
    let features = |rig: &Rig, drive| {
        let disk = Arc::new(rig.machine.clone()).open(&World::path(drive)).unwrap();
        assert!(rig.machine.world().drives[drive].listing(Area::Meta).contains_key(LABEL));
        Label::read(&*disk).unwrap().unwrap().features
    };
    rig.write("/file", 0, 50_000).unwrap();
    assert!(rig.sync() && rig.report().features.is_empty());
    assert_eq!(features(&rig, 0), 0);
    rig.machine.world().unplug(4);
    rig.tend_members();
    rig.snapshot("s");
    let mut cut = rig.copy();
    cut.cut_power();
    assert_eq!([0, 1, 2, 3].map(|drive| features(&cut, drive)), [1; 4]);
    rig.machine.world().plug(4);
    assert_eq!(features(&rig, 4), 0);
    rig.settle();
    assert_eq!((features(&rig, 4), rig.scrub().corrupt), (1, 0));
    assert!(rig.report().members.iter().all(|member| member.errors.repaired == 0));
}

#[test]
fn nothing_in_a_snapshot_can_be_changed() {
    let mut rig = Rig::xcode(3);
    rig.write("/file", 0, 100).unwrap();
    rig.snapshot("s");
    let inside = || String::from("/.snapshots/s/file");
    let live = || String::from("/file");
    for operation in [
        Operation::Make("/.snapshots/s/new".into(), Kind::File),
        Operation::Make("/.snapshots/new".into(), Kind::Directory),
        Operation::Link(inside(), "/new".into()),
        Operation::Remove(inside(), false),
        Operation::Remove("/.snapshots/s".into(), true),
        Operation::Remove("/.snapshots".into(), true),
        Operation::Rename(inside(), "/new".into(), false),
        Operation::Rename(live(), inside(), false),
        Operation::Rename(live(), "/.snapshots".into(), false),
        Operation::Write { path: inside(), offset: 0, len: 1, seed: 0 },
        Operation::Truncate(inside(), 0),
        Operation::Punch(inside(), 0, 1),
        Operation::Copy { from: (live(), 0), to: (inside(), 0), len: 1 },
        Operation::Chmod(inside(), 0),
        Operation::Xattr(inside(), 0, Some(1)),
    ] {
        assert_eq!(operation.apply(rig.fs()), Err(FsError::InSnapshot), "{operation:?}");
    }
    assert_eq!(rig.fs().list(Inode::ROOT, 2, 10).unwrap().len(), 1);
    rig.check_current();
}

/// The most that one step of the collector adds to a commit, until it has nothing left to do.
fn largest_collecting_step(rig: &Rig) -> u64 {
    let changed_bytes = || rig.fs().meta().rows().footprint().bytes_since_mount();
    let mut largest = 0;
    loop {
        let before = changed_bytes();
        let step = rig.fs().collector().collect_some(1).unwrap();
        largest = largest.max(changed_bytes().saturating_sub(before));
        if step == Step::Done {
            return largest;
        }
    }
}

fn with_small_steps(tuning: Tuning) -> Tuning {
    Tuning { extents_in_step: 2, step_bytes: 1 << 10, ..tuning }
}

fn rig_with_small_steps() -> Rig {
    Rig::new(1, "xcode", &[8 << 20; 3], with_small_steps(small_tuning()))
}

#[test]
fn deleting_a_file_saves_its_attributes_a_few_at_a_time() {
    let mut rig = rig_with_small_steps();
    rig.write("/file", 0, 10).unwrap();
    (0..40).for_each(|n| rig.apply(&Operation::Xattr("/file".into(), n, Some(5000))).unwrap());
    rig.snapshot("s");
    rig.run(&[Operation::Remove("/file".into(), false)]);
    assert!(largest_collecting_step(&rig) < 20_000);
    rig.settle();
    rig.check_healthy();
}

#[test]
fn a_hole_that_spans_many_saved_ranges_is_handed_on_a_few_at_a_time() {
    let mut rig = rig_with_small_steps();
    rig.write("/file", 3_000_000, 1).unwrap();
    rig.snapshot("first");
    (0..2000).for_each(|n| rig.write("/file", n * 1000, 1).unwrap());
    rig.run(&[Operation::Truncate("/file".into(), 0)]);
    rig.snapshot("second");
    rig.write("/file", 0, 1).unwrap();
    rig.settle();
    rig.delete_snapshot("second");
    assert!(largest_collecting_step(&rig) < 10_000);
    rig.settle();
    rig.check_healthy();
}

#[test]
fn an_extent_of_changed_and_unchanged_blocks_is_saved_a_few_at_a_time() {
    let mut rig = Rig::new(1, "xcode", &[64 << 20; 5], with_small_steps(Tuning::default()));
    // It fills no stripe until the last write, so that the packer makes one extent of it all.
    rig.write("/file", 0, 200_000).unwrap();
    rig.snapshot("s");
    (0..2000).for_each(|n| rig.write("/file", n * 100, 10).unwrap());
    rig.write("/file", 200_000, 15 * rig.tuning.cell_bytes - 200_000).unwrap();
    rig.settle();
    rig.run(&[Operation::Remove("/file".into(), false)]);
    assert!(largest_collecting_step(&rig) < 10_000);
    rig.settle();
    rig.check_healthy();
}
