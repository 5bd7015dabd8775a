//! Column files that are deleted under a mounted pool. The scrub is paused, so only a read can have them filled in.

use std::collections::BTreeMap;

use xcodefs::internals::disk::Area;
use xcodefs::internals::maintenance::ScrubAction;
use xcodefs::internals::tuning::Tuning;

use crate::model::{read_all, resolve};
use crate::recovery::replace;
use crate::rig::{Rig, small_tuning};

/// It has one sealed segment, which takes many steps to fill in, and ends with /last.
fn paused() -> Rig {
    let tuning = Tuning { segment_bytes: 2_000_000, ..small_tuning() };
    let mut rig = Rig::new(1, "xcode", &[64 << 20; 5], tuning);
    rig.maintenance().command_scrub(ScrubAction::Pause).unwrap();
    for (path, len) in [("/first", 500_000), ("/last", 40_000)] {
        rig.write(path, 0, len).unwrap();
        assert!(rig.sync());
    }
    rig.unmount();
    assert!(rig.mount(false));
    rig.settle();
    assert_eq!(columns(&rig).len(), 1);
    rig
}

/// Of the first drive, each with the room that it takes. Its length would not show a gap.
fn columns(rig: &Rig) -> BTreeMap<String, u64> {
    let listing = rig.machine.world().drives[0].listing(Area::Data);
    listing.into_iter().map(|(name, (_, allocated_bytes))| (name, allocated_bytes)).collect()
}

fn delete_columns(rig: &Rig) {
    for name in columns(rig).keys() {
        rig.machine.world().drives[0].delete(Area::Data, name);
    }
}

fn delete_columns_and_read(rig: &Rig, path: &str) {
    delete_columns(rig);
    rig.pass_time(3.0);
    rig.maintenance().watch();
    assert_eq!(read_all(rig.fs(), resolve(rig.fs(), path).unwrap()).unwrap(), rig.tree.node(path).data);
}

fn run_jobs(rig: &Rig, steps: usize) {
    for _ in 0..steps {
        rig.maintenance().run_next_job().unwrap();
    }
}

#[test]
fn a_column_that_goes_again_at_any_step_of_its_refill_or_just_after_is_filled_in_again() {
    for steps in 0..30 {
        let rig = paused();
        let whole = columns(&rig);
        delete_columns_and_read(&rig, "/last");
        run_jobs(&rig, steps);
        delete_columns_and_read(&rig, "/last");
        run_jobs(&rig, 60);
        assert_eq!(columns(&rig), whole, "after {steps} steps");
    }
}

#[test]
fn a_refill_leaves_no_gap_behind_it_if_the_column_goes_again_unread() {
    let rig = paused();
    let whole = columns(&rig);
    delete_columns_and_read(&rig, "/last");
    run_jobs(&rig, 5);
    assert_ne!(columns(&rig), whole);
    delete_columns(&rig);
    run_jobs(&rig, 60);
    assert_eq!(columns(&rig), whole);
}

#[test]
fn a_refill_goes_on_after_a_replace_that_was_cancelled() {
    let mut rig = paused();
    let whole = columns(&rig);
    delete_columns_and_read(&rig, "/last");
    run_jobs(&rig, 3);
    assert_ne!(columns(&rig), whole);
    replace(&mut rig, 0, false).unwrap();
    run_jobs(&rig, 1);
    rig.maintenance().cancel(None).unwrap();
    rig.settle();
    assert_eq!(columns(&rig), whole);
}

#[test]
fn a_member_that_lacks_the_open_segment_does_not_count() {
    let mut rig = paused();
    rig.write("/new", 0, 200_000).unwrap();
    assert!(rig.sync());
    rig.settle();
    delete_columns_and_read(&rig, "/first");
    run_jobs(&rig, 60);
    assert_eq!(rig.report().losses_tolerated, 1);
    rig.write("/newer", 0, 200_000).unwrap();
    assert!(rig.sync());
    run_jobs(&rig, 60);
    assert_eq!(rig.report().losses_tolerated, 1, "new data has hidden the gap");
    rig.scrub();
    assert_eq!(rig.report().losses_tolerated, 2);
}
