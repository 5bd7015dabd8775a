//! Scattered files are put in order by themselves, and that work is bounded.

use xcodefs::internals::pool::EventKind;
use xcodefs::internals::step::Step;

use crate::model::resolve;
use crate::rig::{Rig, small_tuning};
use crate::workload::Operation;

const PIECE_BYTES: usize = 3000;
const PIECES: usize = 120;
const FILE_BYTES: u64 = (PIECES * PIECE_BYTES) as u64;

fn roomy_pool() -> Rig {
    Rig::new(1, "xcode", &[8 << 20; 5], small_tuning())
}

/// Writes `count` of the file's pieces, in a random order.
fn download(rig: &mut Rig, path: &str, count: usize) {
    let mut pieces: Vec<usize> = (0..PIECES).collect();
    rig.machine.world().rng.shuffle(&mut pieces);
    for piece in &pieces[..count] {
        rig.write(path, piece * PIECE_BYTES, PIECE_BYTES).unwrap();
        rig.fs().commit().unwrap();
    }
}

fn is_scattered(rig: &Rig, path: &str) -> bool {
    rig.fs().is_scattered(resolve(rig.fs(), path).unwrap(), &(0..FILE_BYTES)).unwrap()
}

fn read_in_order(rig: &Rig, path: &str) {
    let inode = resolve(rig.fs(), path).unwrap();
    for offset in (0..FILE_BYTES).step_by(8000) {
        rig.fs().read(inode, offset, &mut [0; 8000]).unwrap();
    }
}

fn run_for(rig: &Rig, seconds: f64) {
    rig.pass_time(seconds);
    while [rig.maintenance().flush(), rig.maintenance().run_next_job()].contains(&Ok(Step::More)) {}
}

#[test]
fn a_download_is_put_in_order_once_it_is_quiet_and_the_pool_then_falls_silent() {
    let mut rig = roomy_pool();
    download(&mut rig, "/film", PIECES);
    run_for(&rig, 5.0);
    assert!(is_scattered(&rig, "/film"));
    rig.settle();
    assert!(!is_scattered(&rig, "/film"));
    assert!(rig.fs().moved_bytes() < FILE_BYTES * 11 / 10);

    let changes = rig.machine.world().changes;
    read_in_order(&rig, "/film");
    rig.settle();
    assert_eq!(rig.machine.world().changes, changes);
    rig.check_healthy();
}

#[test]
fn a_copy_holds_up_the_tidying_of_other_files_and_a_log_does_not() {
    let mut rig = roomy_pool();
    download(&mut rig, "/film", PIECES);
    let transfer_bytes = small_tuning().transfer_bytes;
    let mut size = 0;
    for (bytes, stays_scattered) in [(24 * transfer_bytes, true), (80, false)] {
        rig.pass_time(20.0);
        for _ in 0..5 {
            rig.write("/other", size, bytes).unwrap();
            size += bytes;
            run_for(&rig, 0.5);
        }
        assert_eq!(is_scattered(&rig, "/film"), stays_scattered);
    }
}

#[test]
fn a_file_that_an_earlier_mount_left_is_put_in_order_after_it_has_been_read() {
    let mut rig = roomy_pool();
    download(&mut rig, "/film", PIECES);
    rig.unmount();
    rig.open(false).unwrap();
    rig.settle();
    assert!(is_scattered(&rig, "/film"));
    read_in_order(&rig, "/film");
    rig.settle();
    assert!(!is_scattered(&rig, "/film"));
    rig.check_healthy();
}

#[test]
fn a_file_that_was_written_in_order_is_left_alone() {
    let mut rig = roomy_pool();
    (0..PIECES).for_each(|piece| rig.write("/film", piece * PIECE_BYTES, PIECE_BYTES).unwrap());
    read_in_order(&rig, "/film");
    rig.settle();
    assert_eq!(rig.fs().moved_bytes(), 0);
}

#[test]
fn a_database_is_rewritten_only_in_proportion_to_its_changes() {
    let mut rig = roomy_pool();
    (0..PIECES).for_each(|piece| rig.write("/database", piece * PIECE_BYTES, PIECE_BYTES).unwrap());
    rig.settle();
    let mut written_bytes = 0;
    for _ in 0..30 {
        for _ in 0..40 {
            let offset = rig.machine.world().rng.usize(..PIECES * PIECE_BYTES - 200);
            rig.write("/database", offset, 200).unwrap();
            written_bytes += 200;
        }
        run_for(&rig, 5.0);
        read_in_order(&rig, "/database");
        run_for(&rig, 100_000.0);
    }
    // The reader's finding counts once.
    let moved_bytes = rig.fs().moved_bytes();
    assert!((FILE_BYTES..4 * written_bytes + FILE_BYTES * 3 / 2).contains(&moved_bytes), "{moved_bytes}");
    rig.check_current();
}

#[test]
fn clones_stay_shared_and_do_not_keep_scattering_each_other() {
    let mut rig = roomy_pool();
    download(&mut rig, "/film", PIECES);
    rig.write("/backwards", 0, 1).unwrap();
    for piece in 0..PIECES {
        let from = ("/film".into(), piece * PIECE_BYTES);
        let to = ("/backwards".into(), (PIECES - 1 - piece) * PIECE_BYTES);
        rig.apply(&Operation::Copy { from, to, len: PIECE_BYTES }).unwrap();
    }
    for path in ["/film", "/backwards"].repeat(4) {
        read_in_order(&rig, path);
        run_for(&rig, 100_000.0);
    }
    rig.settle();
    assert!((FILE_BYTES..4 * FILE_BYTES).contains(&rig.fs().moved_bytes()), "{}", rig.fs().moved_bytes());
    let stored = rig.fs().store().segments(|_, _| true).unwrap();
    let stripe_bytes = rig.fs().store().space().current_geometry().unwrap().stripe_bytes();
    let stored_bytes: u64 = stored.iter().map(|(_, segment)| segment.stripes * stripe_bytes).sum();
    assert!(stored_bytes < FILE_BYTES * 5 / 4, "{stored_bytes}");
    rig.check_healthy();
}

#[test]
fn tidying_a_changed_clone_does_not_scatter_the_original() {
    let mut rig = roomy_pool();
    rig.write("/image", 0, PIECES * PIECE_BYTES).unwrap();
    rig.settle();
    rig.write("/clone", 0, 1).unwrap();
    let copy = Operation::Copy { from: ("/image".into(), 0), to: ("/clone".into(), 0), len: PIECES * PIECE_BYTES };
    rig.apply(&copy).unwrap();
    download(&mut rig, "/clone", PIECES / 3);
    rig.settle();
    assert!((1..FILE_BYTES / 2).contains(&rig.fs().moved_bytes()), "{}", rig.fs().moved_bytes());
    assert!(!is_scattered(&rig, "/image"));
    rig.check_healthy();
}

#[test]
fn a_file_stays_as_it_is_while_a_member_is_away() {
    let mut rig = roomy_pool();
    download(&mut rig, "/film", PIECES);
    rig.machine.world().unplug(2);
    rig.settle();
    assert_eq!(rig.fs().moved_bytes(), 0);
    rig.machine.world().plug(2);
    rig.settle();
    assert!(!is_scattered(&rig, "/film"));
    rig.check_healthy();
}

#[test]
fn a_rebalance_ends_though_a_writer_makes_garbage_before_each_of_its_steps() {
    for syncs in [false, true] {
        let mut rig = Rig::xcode(5);
        let mut rng = fastrand::Rng::with_seed(1);
        rig.write("/file", 0, 150_000).unwrap();
        assert!(rig.sync());
        rig.maintenance().start_rebalance(None).unwrap();
        let has_ended = (0..200).any(|_| {
            (0..20).for_each(|_| rig.write("/file", rng.usize(..145_000), 5000).unwrap());
            assert!(!syncs || rig.sync());
            rig.maintenance().run_next_job().unwrap();
            rig.report().events.iter().any(|event| event.event == EventKind::RebalanceFinished)
        });
        assert!(has_ended, "syncs: {syncs}");
        rig.check_current();
    }
}
