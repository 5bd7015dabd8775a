//! Random operations under random faults, from one seed.
//!
//! Faults that announce themselves strike any drive. Losses and silent faults strike at most two between one
//! full repair and the next, since that is what is promised.

use std::collections::BTreeSet;
use std::panic::{AssertUnwindSafe, catch_unwind};

use fastrand::Rng;
use xcodefs::internals::disk::Area;
use xcodefs::internals::disk::sim::{Faults, World};
use xcodefs::internals::fs::Compaction;
use xcodefs::internals::maintenance::ScrubAction;
use xcodefs::internals::tuning::{Bug, Tuning};

use crate::rig::{DRIVE_BYTES, Refused, Rig, small_tuning};
use crate::workload::Operation;

const STEPS: usize = 400;
const POOLS: [(&str, usize); 16] = [
    ("xcode", 3),
    ("xcode", 4),
    ("xcode", 4),
    ("xcode", 5),
    ("xcode", 5),
    ("xcode", 5),
    ("xcode", 6),
    ("xcode", 7),
    ("xcode", 7),
    ("xcode:4", 6),
    ("scode:2,3", 5),
    ("lexicode", 5),
    ("lexicode", 7),
    ("hexacode", 6),
    ("rm:1,3", 8),
    ("xcode:3*parity:3", 9),
];

struct Chaos {
    rig: Rig,
    rng: Rng,
    /// The drives that may hold wrong bytes, or are gone for good.
    tainted: BTreeSet<usize>,
    unplugged: BTreeSet<usize>,
    /// Whether nothing has gone wrong since the last full repair.
    is_pristine: bool,
    drives: Vec<usize>,
    active_members: usize,
    power_cuts: u64,
}

impl Chaos {
    fn new(seed: u64, planted: Option<Bug>) -> Chaos {
        let mut rng = Rng::with_seed(seed);
        let (code, members) = POOLS[seed as usize % POOLS.len()];
        let sizes: Vec<u64> = (0..members).map(|_| DRIVE_BYTES * rng.u64(1..3)).collect();
        let rig = Rig::new(seed, code, &sizes, Tuning { planted, rebuild_fewest_reads: rng.bool(), ..small_tuning() });
        let cannot_punch = rng.u8(..5) == 0;
        rig.machine.world().drives.iter_mut().for_each(|drive| drive.cannot_punch = cannot_punch);
        let (tainted, unplugged) = Default::default();
        Chaos {
            rig,
            rng,
            tainted,
            unplugged,
            is_pristine: true,
            drives: (0..members).collect(),
            active_members: members,
            power_cuts: 0,
        }
    }

    fn run(mut self) -> u64 {
        for _ in 0..STEPS {
            self.step();
            if self.rig.is_halted() {
                self.crash();
            }
        }
        self.repair();
        self.power_cuts
    }

    fn step(&mut self) {
        self.active_members = self.rig.fs().pool.roster().active().count();
        let choice = self.rng.u8(..100);
        log::debug!("step {choice}: unplugged {:?}, tainted {:?}", self.unplugged, self.tainted);
        match choice {
            0..48 => {
                let operation = Operation::random(&mut self.rng, &self.rig.tree);
                let result = self.rig.apply(&operation);
                let is_refused = matches!(result, Err(xcodefs::internals::fs::FsError::Store(_)));
                assert!(!is_refused || !self.is_pristine || self.rig.is_halted(), "{operation:?}: {result:?}");
            }
            48..58 => assert!(self.rig.sync() || !self.is_pristine || self.rig.is_halted()),
            58..72 => self.background(),
            72..74 => self.rig.check_current(),
            74..84 => self.halt_soon(),
            84..87 => self.crash(),
            87..91 => self.replug(),
            91..95 => self.inject(),
            95..98 => self.command(),
            98 => {
                self.rig.unmount();
                self.rig.machine.world().kill();
                self.restart();
            }
            _ => self.repair(),
        }
    }

    fn background(&mut self) {
        self.rig.pass_time(self.rng.f64() * 4.0);
        for _ in 0..self.rng.u8(1..6) {
            match self.rng.u8(..7) {
                0..2 => self.rig.tend_members(),
                2..4 => drop(self.rig.maintenance().flush()),
                4..6 => drop(self.rig.maintenance().keep()),
                _ if self.rig.fs().meta.is_active() => drop(self.rig.fs().compact(Compaction::THOROUGH)),
                _ => {}
            }
        }
    }

    fn halt_soon(&mut self) {
        let (mut world, most) = (self.rig.machine.world(), [8, 40, 200][self.rng.usize(..3)]);
        world.halts_at = world.halts_at.or(Some(world.changes + self.rng.u64(1..most)));
    }

    fn crash(&mut self) {
        self.stop();
        if self.is_pristine && self.rng.bool() {
            self.look_with_the_most_lost();
        }
        self.restart();
    }

    fn stop(&mut self) {
        let is_kill = self.rng.u8(..6) == 0;
        log::debug!("stop: kill {is_kill}");
        if is_kill {
            self.rig.machine.world().kill();
            self.rig.mounted = None;
        } else {
            self.rig.cut_power();
            self.power_cuts += 1;
        }
    }

    /// The recovery itself can be cut short, and can find other drives than the crash left.
    fn restart(&mut self) {
        loop {
            while self.rng.u8(..4) == 0 {
                self.replug();
            }
            if self.rng.u8(..3) == 0 {
                self.halt_soon();
            }
            log::debug!("mount: unplugged {:?}", self.unplugged);
            if self.rig.mount(false) {
                return;
            }
            self.stop();
        }
    }

    /// A read-only mount of a copy, with as many members gone as the code promises.
    fn look_with_the_most_lost(&mut self) {
        let (mut copy, mut drives) = (self.rig.copy(), self.drives.clone());
        assert!(copy.mount(true));
        let tolerance = copy.fs().pool.roster().tolerance();
        copy.cut_power();
        self.rng.shuffle(&mut drives);
        drives[..tolerance].iter().for_each(|&drive| copy.machine.world().unplug(drive));
        let changes = copy.machine.world().changes;
        assert!(copy.mount(true));
        assert_eq!(copy.machine.world().changes, changes, "a read-only mount wrote");
    }

    /// A drive whose loss, with the others that are bad, is still covered.
    fn victim(&mut self) -> Option<usize> {
        let drive = *self.rng.choice(&self.drives)?;
        self.is_pristine = false;
        Some(drive).filter(|drive| self.tainted.union(&self.unplugged).filter(|&other| other != drive).count() < 2)
    }

    fn replug(&mut self) {
        if let Some(&drive) = self.rng.choice(&self.unplugged).filter(|_| self.rng.bool()) {
            self.unplugged.remove(&drive);
            self.rig.machine.world().plug(drive);
            // It is lost until the daemon has found it again.
            for _ in self.rig.mounted.iter().cycle().take(2) {
                self.rig.pass_time(1.0);
                self.rig.maintenance().watch();
            }
        } else if let Some(drive) = self.victim() {
            self.unplugged.insert(drive);
            // Of three members, one that has not caught up yet is as good as lost.
            self.tainted.extend((self.active_members <= 3).then_some(drive));
            self.rig.machine.world().unplug(drive);
        }
    }

    fn inject(&mut self) {
        let (any, victim, chance) =
            (*self.rng.choice(&self.drives).unwrap(), self.victim(), [0.02, 0.2, 1.0][self.rng.usize(..3)]);
        let mut world = self.rig.machine.world();
        let fault = self.rng.u8(..10);
        // Of three members, one that takes no writes is as good as lost.

        let any = match victim {
            _ if self.active_members > 3 => any,
            Some(victim) => victim,
            None => return,
        };
        self.tainted.extend((self.active_members == 3).then_some(any));
        log::debug!("fault {fault} on {any} or {victim:?}, chance {chance}");
        match (fault, victim) {
            (0, _) => world.drives[any].faults.write_error = chance,
            (1, _) => world.drives[any].faults.sync_error = chance,
            (2, _) => world.drives[any].foreign_bytes += world.drives[any].free_bytes(),
            (3, _) | (_, None) => {
                world.drives.iter_mut().for_each(|drive| (drive.faults, drive.foreign_bytes) = (Faults::default(), 0))
            }
            (kind, Some(victim)) => {
                self.tainted.insert(victim);
                self.rig.has_lying_drives |= matches!(kind, 5 | 6);
                let drive = &mut world.drives[victim];
                let area = [Area::Data, Area::Data, Area::Meta, Area::Meta, Area::Top][self.rng.usize(..5)];
                // A member without either label is lost for good, which `replace` covers.
                let file =
                    self.rng.choice(drive.listing(area)).filter(|(name, _)| area != Area::Meta || name != "label");
                match (kind, file) {
                    (4, _) => drive.faults.read_error = chance,
                    (5, _) => drive.faults.lost_write = chance,
                    (6, _) => drive.faults.misdirected_write = chance,
                    (7, Some((name, _))) => drive.delete(area, &name),
                    (_, Some((name, (len, _)))) => {
                        (0..4).for_each(|_| drive.corrupt(area, &name, self.rng.u64(..=len), &[1 << self.rng.u8(..8)]))
                    }
                    _ => {}
                }
            }
        }
    }

    /// Commands may be refused or cut short. Whatever they began, the pool must finish.
    fn command(&mut self) {
        let maintenance = self.rig.mounted.clone().unwrap();
        let (old, may_grow) = (*self.rng.choice(&self.drives).unwrap(), self.drives.len() < 12);
        let new_drive = |chaos: &mut Chaos| {
            let mut world = chaos.rig.machine.world();
            let drive = world.add_drive(2 * DRIVE_BYTES);
            world.drives[drive].cannot_punch = world.drives[0].cannot_punch;
            chaos.drives.push(drive);
            World::path(drive)
        };
        let was_pristine = std::mem::take(&mut self.is_pristine);
        let command = self.rng.u8(..8);
        log::debug!("command {command} on {old}");
        match command {
            0 if may_grow => drop(maintenance.add(&new_drive(self))),
            1..3 if may_grow => {
                let old = self.rng.choice(&self.unplugged).copied().unwrap_or(old);
                drop(maintenance.replace(&[&World::path(old)], &new_drive(self), false));
            }
            3 if was_pristine || self.active_members > 4 => drop(maintenance.remove(&[&World::path(old)], false)),
            4 => drop(maintenance.start_rebalance(None)),
            5 => drop(maintenance.start_rebalance(self.rng.choice(["xcode", "xcode:3", "lexicode:4", "hexacode"]))),
            _ => drop(maintenance.command_scrub(ScrubAction::Start)),
        }
    }

    /// Ends every fault, and checks that the pool heals in full and has leaked nothing.
    fn repair(&mut self) {
        if self.rig.is_halted() {
            self.crash();
        }
        let mut world = self.rig.machine.world();
        world.halts_at = None;
        world.drives.iter_mut().for_each(|drive| (drive.faults, drive.foreign_bytes) = (Faults::default(), 0));
        std::mem::take(&mut self.unplugged).into_iter().for_each(|drive| world.plug(drive));
        drop(world);
        self.rig.settle();
        assert_eq!(self.rig.scrub().unrepairable, 0);
        // Space that a silent fault has taken is found by the sweep of the next mount.
        if !std::mem::take(&mut self.tainted).is_empty() {
            self.rig.unmount();
            assert!(self.rig.mount(false));
            self.rig.settle();
        }
        assert_eq!(self.rig.scrub().corrupt, 0, "the first scrub left something");
        self.rig.check_healthy();
        assert!(self.rig.sync());
        (self.is_pristine, self.drives) = (true, self.rig.member_drives());
        self.rig.has_lying_drives = false;
    }
}

/// Returns the number of power cuts, 0 if a mount was rightly refused, or `None` if a check failed.
fn survives(seed: u64, planted: Option<Bug>) -> Option<u64> {
    let run = catch_unwind(AssertUnwindSafe(|| Chaos::new(seed, planted).run()));
    run.map_or_else(|panic| panic.is::<Refused>().then_some(0), Some)
}

/// `SEEDS=FIRST..END` runs others than the usual ones, and `RUST_LOG=debug` tells each step.
#[test]
fn random_faults_lose_nothing() {
    let _ = env_logger::Builder::from_env(env_logger::Env::new().default_filter_or("off")).try_init();
    let seeds = std::env::var("SEEDS").unwrap_or_else(|_| "0..400".into());
    let (first, end) = seeds.split_once("..").expect("SEEDS is FIRST..END");
    let (mut power_cuts, mut refused, mut failed) = (0, 0, Vec::new());
    for seed in first.parse::<u64>().unwrap()..end.parse().unwrap() {
        match survives(seed, None) {
            Some(0) => refused += 1,
            Some(cuts) => power_cuts += cuts,
            None => {
                eprintln!("seed {seed} failed");
                failed.push(seed);
            }
        }
    }
    println!("seeds {seeds}: {power_cuts} power cuts, and {refused} runs ended by a refused mount");
    assert!(refused <= 1 + power_cuts / 2000, "mounts are refused too readily");
    assert_eq!(failed, [0; 0]);
}

#[test]
fn one_seed_gives_one_run() {
    let changes = || {
        let chaos = Chaos::new(7, None);
        let machine = chaos.rig.machine.clone();
        chaos.run();
        let world = machine.world();
        (world.changes, world.rng.get_seed())
    };
    let (first, second) = (changes(), changes());
    assert_eq!(first, second);
}

#[test]
fn every_planted_bug_is_caught() {
    use Bug::*;
    for bug in [DroppedStripeSync, DroppedPageSync, DroppedLogSync, EarlyFree, SkippedChecksum, SkippedSweep] {
        assert!((0..100).any(|seed| survives(seed, Some(bug)).is_none()), "{bug:?} went unnoticed");
    }
}

#[test]
fn random_operations_match_the_reference_tree() {
    for seed in 0..8 {
        let (mut rig, mut rng) = (Rig::xcode(3 + seed as usize % 5), Rng::with_seed(seed));
        for step in 0..2000 {
            let operation = Operation::random(&mut rng, &rig.tree);
            assert!(!matches!(rig.apply(&operation), Err(xcodefs::internals::fs::FsError::Store(_))));
            if step % 50 == 0 {
                rig.check_current();
                assert!(rig.sync());
                assert_eq!(rig.fs().verify(), Vec::<String>::new());
            }
        }
        rig.settle();
        rig.check_healthy();
    }
}
