//! The tests that run many seeds.

use std::ops::Range;
use std::panic::{AssertUnwindSafe, catch_unwind};

use fastrand::Rng;
use xcodefs::internals::disk::Area;
use xcodefs::internals::fs::FsError;
use xcodefs::internals::tuning::Bug;

use super::Chaos;
use super::mounts::Refused;
use super::shape::{FIRST_WITH_CODECS, Load, Shape};
use super::tally::{Count, Tally};
use crate::rig::Rig;
use crate::workload::Operation;

/// Those from 80 on use snapshots.
const USUAL_SEEDS: Range<u64> = 0..112;
const USUAL_SEEDS_WITH_CODECS: Range<u64> = FIRST_WITH_CODECS + 50..FIRST_WITH_CODECS + 110;

/// `SEEDS=FIRST..END` runs others than the usual ones.
fn seeds() -> Range<u64> {
    std::env::var("SEEDS").map_or(USUAL_SEEDS, |seeds| {
        let (first, end) = seeds.split_once("..").expect("SEEDS is FIRST..END");
        first.parse().unwrap()..end.parse().unwrap()
    })
}

/// `None` if a check failed.
fn run(seed: u64, planted: Option<Bug>) -> Option<Tally> {
    let mut chaos = Chaos::new(seed, planted);
    match catch_unwind(AssertUnwindSafe(|| chaos.run())) {
        Ok(()) => {}
        Err(panic) if panic.is::<Refused>() => chaos.tally.count(Count::RefusedMounts),
        Err(_) => {
            eprintln!("seed {seed} failed: {:?}, {} on {}", chaos.shape.load, chaos.shape.code, chaos.shape.members);
            for (n, drive) in chaos.rig.machine.world().drives.iter().enumerate() {
                log::info!("drive {n} has {} free, and {:?}", drive.free_bytes(), drive.listing(Area::Meta));
            }
            return None;
        }
    }
    Some(chaos.tally)
}

/// `RUST_LOG=debug` tells each step.
#[test]
fn random_faults_lose_nothing() {
    check_seeds(seeds());
}

#[test]
fn encrypted_and_compressed_pools_lose_nothing_either() {
    let total = check_seeds(USUAL_SEEDS_WITH_CODECS);
    let counts = [Count::CompressionChanged, Count::KeysChanged, Count::CopiesWritten, Count::Forgeries];
    assert!(counts.into_iter().all(|count| total.get(count) > 5), "{total}");
}

fn check_seeds(seeds: Range<u64>) -> Tally {
    let _ = env_logger::Builder::from_env(env_logger::Env::new().default_filter_or("off")).try_init();
    let mut total = Tally::default();
    let mut failed = Vec::new();
    for seed in seeds.clone() {
        match run(seed, None) {
            Some(tally) => total.add(&tally),
            None => failed.push(seed),
        }
    }
    println!("seeds {seeds:?}:\n{total}");
    assert_eq!(failed, [0; 0]);
    assert!(total.get(Count::RefusedMounts) <= 1 + total.get(Count::Runs) / 100, "mounts are refused too readily");
    total
}

#[test]
fn one_seed_gives_one_run() {
    let outcome = || {
        let mut chaos = Chaos::new(7, None);
        chaos.run();
        let world = chaos.rig.machine.world();
        (world.changes, world.rng.get_seed(), chaos.tally.clone())
    };
    assert_eq!(outcome(), outcome());
}

/// These seeds pass without the bug. To save time, only those with the `load` that can show it are run.
fn check_caught(bug: Bug, load: Load) {
    check_caught_by(bug, |shape| shape.load == load);
}

fn check_caught_by(bug: Bug, can_show_it: impl Fn(&Shape) -> bool) {
    let is_run = |&seed: &u64| can_show_it(&Shape::new(seed, &mut Rng::with_seed(seed), None));
    let caught = seeds().filter(is_run).enumerate().find(|&(_, seed)| run(seed, Some(bug)).is_none());
    let (passed, seed) = caught.unwrap_or_else(|| panic!("{bug:?} went unnoticed"));
    println!("{bug:?} is caught by seed {seed}, after {passed} that missed it");
}

#[test]
fn planted_bugs_in_writing_and_freeing_are_caught() {
    use Bug::*;
    for bug in [DroppedStripeSync, DroppedPageSync, DroppedLogSync, EarlyFree, SkippedChecksum, SkippedSweep] {
        check_caught(bug, Load::FewFiles);
    }
}

#[test]
fn planted_bugs_in_jobs_are_caught() {
    for bug in [Bug::RebuildsAroundAbsence, Bug::SweepFreesSuccessor, Bug::ScrubEndsUnseen] {
        check_caught(bug, Load::ManySegments);
    }
}

#[test]
fn planted_bugs_in_snapshots_are_caught() {
    for bug in [Bug::OwnersJoinedByOffset, Bug::HoleBeyondSizeNotSaved, Bug::MoverSaves] {
        check_caught_by(bug, |shape| shape.has_snapshots && shape.load == Load::FewFiles);
    }
}

#[test]
fn a_planted_bug_on_full_pools_is_caught() {
    check_caught(Bug::UnreservedRenames, Load::Full);
}

#[test]
fn random_operations_match_the_reference_tree() {
    for seed in 0..8 {
        let mut rig = Rig::xcode(3 + seed as usize % 5);
        let mut rng = Rng::with_seed(seed);
        for step in 0..2000 {
            let operation = Operation::random(&mut rng, &rig.tree, 14);
            assert!(!matches!(rig.apply(&operation), Err(FsError::Store(_))));
            if step % 50 == 0 {
                rig.check_current();
                assert!(rig.sync());
                assert_eq!(rig.fs().check_consistency(), Vec::<String>::new());
            }
        }
        rig.settle();
        rig.check_healthy();
    }
}
