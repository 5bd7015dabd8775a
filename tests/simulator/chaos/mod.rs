//! Random operations under random faults, from one seed.
//!
//! Every call into the pool goes through [`Chaos::call`], so that the oracle sees what happened during it, and every
//! error goes through [`Chaos::explain`].

mod claims;
mod codecs;
mod faults;
mod jobs;
mod mounts;
mod oracle;
mod seeds;
mod shape;
mod tally;
mod upkeep;
mod users;

use std::fmt::Debug;

use fastrand::Rng;
use xcodefs::internals::disk::sim::Incident;
use xcodefs::internals::fs::FsError;
use xcodefs::internals::tuning::Bug;

use crate::rig::Rig;
use crate::workload::Operation;
use oracle::{Drives, Oracle};
use shape::Shape;
use tally::{Count, Tally};

struct Chaos {
    rig: Rig,
    rng: Rng,
    shape: Shape,
    oracle: Oracle,
    tally: Tally,
    /// The drives that faults strike: the members, and those that may have become one.
    drives: Vec<usize>,
    /// Were replaced, and never come back.
    dead: Drives,
    /// False from a mount until its files have been read, and the mount can no longer change its mind.
    is_tree_known: bool,
    /// An edit in steps that was refused on the way, and whose effect has yet to be read.
    unfinished: Option<Operation>,
    /// Whether drives or the roster have changed since the jobs last had the chance to notice.
    has_news_for_jobs: bool,
    /// Numbers the files that are made in bulk.
    next_name: usize,
}

impl Chaos {
    fn new(seed: u64, planted: Option<Bug>) -> Chaos {
        let mut rng = Rng::with_seed(seed);
        let shape = Shape::new(seed, &mut rng, planted);
        let sizes: Vec<u64> = (0..shape.members).map(|_| shape.drive_bytes(&mut rng)).collect();
        log::debug!("{shape:?} on {sizes:?}");
        let mut rig = Rig::with(seed, shape.code, &sizes, shape.tuning.clone(), shape.codecs);
        rig.unmount();
        rig.machine.world().drives.iter_mut().for_each(|drive| drive.cannot_punch = shape.cannot_punch);
        assert!(rig.mount(false));
        Chaos {
            rig,
            rng,
            drives: (0..shape.members).collect(),
            shape,
            oracle: Oracle::default(),
            tally: Tally::default(),
            dead: Drives::new(),
            is_tree_known: true,
            unfinished: None,
            has_news_for_jobs: false,
            next_name: 0,
        }
    }

    fn run(&mut self) {
        self.tally.count(Count::Runs);
        self.populate();
        if self.shape.has_snapshots {
            self.use_snapshots();
        }
        for _ in 0..self.shape.steps {
            self.step();
            if self.rig.is_halted() {
                self.crash();
            }
        }
        self.repair();
    }

    fn step(&mut self) {
        if self.shape.has_snapshots && self.rng.usize(..self.shape.steps) < 30 {
            return self.use_snapshots();
        }
        if self.shape.has_upkeep && self.rng.u8(..20) == 0 {
            return self.look_after();
        }
        if self.shape.has_flags() && self.rng.u8(..20) == 0 {
            return self.use_flags();
        }
        if (self.shape.codecs.compresses || self.shape.codecs.cipher.is_some())
            && self.rng.usize(..self.shape.steps) < 12
        {
            return self.use_codecs();
        }
        let choice = self.rng.u8(..100);
        log::debug!("step {choice}: {}", self.oracle);
        match choice {
            0..4 if self.shape.fills_up() => self.test_space_claim(),
            4..8 if self.shape.fills_up() => self.change_a_full_pool(),
            8..10 if self.shape.tiny_files > 0 => self.change_many_files(),
            0..8 if self.shape.segments > 0 => self.job_under_outages(),
            0..43 => self.random_operation(),
            43..52 => self.sync(),
            52..65 => self.background(),
            65..67 => self.read_everything(),
            67..69 => self.test_loss_claim(),
            69..77 => self.halt_soon(),
            77..80 => self.crash(),
            80..84 => self.replug(),
            84..86 => self.outage(),
            86..88 => self.bring_all_back(),
            88..93 => self.inject(),
            93..95 => self.command(),
            95..97 => self.job_under_outages(),
            97 => self.remount(),
            _ => self.repair(),
        }
    }

    fn call<T>(&mut self, call: impl FnOnce(&mut Rig) -> T) -> T {
        self.oracle.before_call(&self.rig);
        let result = call(&mut self.rig);
        self.oracle.after_call(&self.rig);
        self.has_news_for_jobs |= self.oracle.was_disturbed(&self.rig);
        for incident in &self.oracle.recent {
            self.tally.count(match incident {
                Incident::Unplugged(_) => Count::AbsencesWithinCalls,
                Incident::Failed(_) => Count::FailedCalls,
                Incident::Shortage => Count::Shortages,
            });
        }
        result
    }

    /// Fails the run unless the last call succeeded, or had a reason not to.
    fn explain<T>(&mut self, what: impl Debug, result: Result<T, FsError>) -> Option<T> {
        if let Err(error) = &result {
            log::debug!("{what:?}: {error:?}");
            assert!(self.oracle.explains(&self.rig, error), "{what:?} has no reason for {error:?}: {}", self.oracle);
            self.tally.count(Count::ErrorsExplained);
        }
        result.ok()
    }

    fn attempt<T>(&mut self, what: &str, call: impl FnOnce(&mut Rig) -> Result<T, FsError>) -> Option<T> {
        let result = self.call(call);
        self.explain(what, result)
    }
}
