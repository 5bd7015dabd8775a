//! Crashes, unmounts and mounts, and what each must leave.

use std::panic::resume_unwind;

use super::Chaos;
use super::oracle::TOLERANCE;
use super::tally::Count;
use crate::model::tree_of;

/// Ends a run. A drive that drops writes, while others fail theirs, can leave an epoch that a majority never
/// heard of. That looks just like a member of a copy, and the mount rightly asks the user to choose.
pub struct Refused;

impl Chaos {
    pub(super) fn halt_soon(&mut self) {
        let most = [8, 40, 200][self.rng.usize(..3)];
        let mut world = self.rig.machine.world();
        world.halts_at = world.halts_at.or(Some(world.changes + self.rng.u64(1..most)));
    }

    pub(super) fn crash(&mut self) {
        let tolerance = self.oracle.tolerance(&self.rig);
        self.stop();
        if self.rng.u8(..3) == 0 {
            self.test_promise_after_crash(tolerance);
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
        }
        self.tally.count(if is_kill { Count::Kills } else { Count::PowerCuts });
    }

    pub(super) fn remount(&mut self) {
        self.unmount();
        self.restart();
    }

    pub(super) fn unmount(&mut self) {
        let has_changes = self.rig.fs().has_unsynced_changes();
        // Closing lets go of every member, which needs no reason.
        self.oracle.before_call(&self.rig);
        let result = self.rig.fs().close();
        let mounted = self.rig.mounted.take();
        self.oracle.after_call(&self.rig);
        self.rig.mounted = mounted;
        if self.explain("unmount", result).is_some() && has_changes && self.unfinished.is_none() {
            self.rig.acknowledge();
        }
        self.rig.mounted = None;
        self.rig.machine.world().kill();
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
            let is_mounted = self.mount();
            if self.rig.is_halted() {
                self.stop();
            } else if is_mounted {
                return;
            } else {
                self.rig.machine.world().kill();
                self.end_faults();
            }
        }
    }

    pub(super) fn mount(&mut self) -> bool {
        log::debug!("mount: {}", self.oracle);
        self.is_tree_known = false;
        self.unfinished = None;
        let Err(error) = self.call(|rig| rig.open(false)) else {
            self.learn_tree();
            return true;
        };
        if !self.oracle.untrusted.is_empty() && error.contains("written apart") {
            resume_unwind(Box::new(Refused));
        }
        let is_out_of_reach = (&self.oracle.excused() | &self.oracle.untrusted).len() > TOLERANCE;
        let has_reason = (is_out_of_reach || self.oracle.had_shortage()) && !error.contains("written apart");
        assert!(has_reason || self.rig.is_halted(), "the pool does not mount: {error}. {}", self.oracle);
        false
    }

    /// Finds out which state a mount has recovered, unless that is known or has a reason not to show.
    pub(super) fn learn_tree(&mut self) {
        // Without the members that have the newest state, a mount shows an older one and writes nothing.
        let is_active = self.rig.fs().meta().is_active();
        if self.is_tree_known || !is_active && self.oracle.may_lack_metadata(&self.rig) {
            return;
        }
        if let Some(found) = self.attempt("reading", |rig| tree_of(rig.fs())).filter(|_| !self.rig.is_halted()) {
            self.rig.adopt(found);
            self.is_tree_known = is_active;
        }
    }
}
