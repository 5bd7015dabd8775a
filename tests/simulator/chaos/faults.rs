//! Injects faults, and keeps them within what the pool promises to survive.
//!
//! Errors that announce themselves strike any drive. At most two drives get wrong bytes, or die, between one full
//! repair and the next. Any number may be away at once, unless some drive's metadata cannot be trusted: the pool might
//! then rightly go on from what that drive says, so such drives and absent ones together stay within two.

use xcodefs::internals::disk::Area;
use xcodefs::internals::disk::sim::{Cable, Faults};

use super::Chaos;
use super::oracle::{Drives, TOLERANCE};
use super::tally::Count;

impl Chaos {
    pub(super) fn unplugged(&self) -> Drives {
        let world = self.rig.machine.world();
        (0..world.drives.len()).filter(|&drive| !world.is_plugged(drive) && !self.dead.contains(&drive)).collect()
    }

    /// Whether no fault is waiting to strike.
    pub(super) fn is_calm(&self) -> bool {
        let world = self.rig.machine.world();
        let is_failing = world.drives.iter().any(|drive| drive.faults != Faults::default());
        world.halts_at.is_none() && !world.has_schedule() && world.shortage == 0.0 && !is_failing
    }

    /// Whether `drive` can be spared along with all that are tainted or have not caught up.
    pub(super) fn can_spare(&mut self, drive: usize) -> bool {
        self.call(|_| ());
        let excused = self.oracle.excused();
        let bad = self.drives.iter().filter(|other| excused.contains(other)).chain(&self.oracle.tainted);
        bad.chain([&drive]).collect::<std::collections::BTreeSet<_>>().len() <= TOLERANCE
    }

    pub(super) fn can_taint(&self, drive: usize) -> bool {
        self.oracle.tainted.contains(&drive) || self.oracle.tainted.len() < TOLERANCE
    }

    pub(super) fn any_drive(&mut self) -> usize {
        *self.rng.choice(&self.drives).unwrap()
    }

    pub(super) fn unplug(&mut self, drive: usize) {
        if self.oracle.untrusted.is_empty() || self.can_spare(drive) {
            log::debug!("unplug {drive}");
            self.rig.machine.world().unplug(drive);
            self.tally.count(Count::Absences);
        }
    }

    pub(super) fn plug_all(&mut self) {
        log::debug!("plug all");
        self.rig.machine.world().clear_schedule();
        self.unplugged().into_iter().for_each(|drive| self.rig.machine.world().plug(drive));
    }

    /// One drive comes or goes.
    pub(super) fn replug(&mut self) {
        let unplugged = self.unplugged();
        match self.rng.choice(&unplugged).filter(|_| unplugged.len() >= TOLERANCE || self.rng.bool()) {
            Some(&drive) => {
                log::debug!("plug {drive}");
                self.rig.machine.world().plug(drive);
            }
            None => {
                let drive = self.any_drive();
                self.unplug(drive);
            }
        }
    }

    /// Several drives go together, as when they share a cable: now or within a later call, and for a few calls or
    /// until they are plugged in.
    pub(super) fn outage(&mut self) {
        if !self.oracle.untrusted.is_empty() {
            return self.replug();
        }
        let drives = self.choose_group();
        let most_calls = [1, 10, 30, 300][self.rng.usize(..4)];
        let start = self.rng.u64(..most_calls);
        let length = (self.rng.u8(..3) == 0).then(|| self.rng.u64(1..100));
        log::debug!("outage of {drives:?} in {start} calls, for {length:?}");
        if drives.len() > TOLERANCE {
            self.tally.count(Count::OutagesPastTolerance);
        }
        let mut world = self.rig.machine.world();
        for drive in drives {
            // Drives on one cable do not all fail at the very same moment.
            let start = start + self.rng.u64(..=most_calls / 10);
            world.schedule(start, Cable::Pull(drive));
            length.into_iter().for_each(|length| world.schedule(start + length, Cable::Plug(drive)));
        }
    }

    /// All, any number, or those that a job is reading from or writing to.
    fn choose_group(&mut self) -> Vec<usize> {
        let roster = self.rig.fs().pool().roster();
        let successors = roster.members.iter().filter_map(|member| roster.by_seat(roster.successor(member.seat)?));
        let targets = self.oracle.drives(successors);
        let mut drives = self.drives.clone();
        self.rng.shuffle(&mut drives);
        match self.rng.u8(..6) {
            0 => {}
            1 | 2 if !targets.is_empty() => drives.retain(|drive| targets.contains(drive)),
            3 | 4 if !targets.is_empty() => {
                drives.retain(|drive| !targets.contains(drive));
                drives.truncate(TOLERANCE + self.rng.usize(1..=drives.len().max(1)));
            }
            _ => drives.truncate(self.rng.usize(1..=drives.len())),
        }
        drives.retain(|drive| !self.dead.contains(drive));
        drives
    }

    pub(super) fn inject(&mut self) {
        let drive = self.any_drive();
        let chance = [0.02, 0.2, 1.0][self.rng.usize(..3)];
        let fault = self.rng.u8(..12);
        log::debug!("fault {fault} on {drive}, chance {chance}");
        // A drive that takes no writes falls behind, and cannot then outvote one that is not to be trusted.
        let may_fail = self.oracle.untrusted.is_empty() || self.can_spare(drive);
        match fault {
            0 if may_fail => self.rig.machine.world().drives[drive].faults.write_error = chance,
            1 if may_fail => self.rig.machine.world().drives[drive].faults.sync_error = chance,
            2 if may_fail => {
                let drive = &mut self.rig.machine.world().drives[drive];
                drive.foreign_bytes += drive.free_bytes();
            }
            3 if self.oracle.untrusted.is_empty() => self.rig.machine.world().shortage = chance,
            5.. if self.shape.has_silent_faults && self.can_taint(drive) => self.inject_silently(drive, chance),
            _ => self.end_errors(),
        }
    }

    fn inject_silently(&mut self, victim: usize, chance: f64) {
        let kind = self.rng.u8(..7);
        let area = [Area::Data, Area::Data, Area::Meta, Area::Meta, Area::Top][self.rng.usize(..5)];
        if kind < 3 || area != Area::Data {
            if !self.can_distrust(victim) {
                return;
            }
            self.oracle.untrusted.insert(victim);
        }
        log::debug!("silent fault {kind} in {area:?}");
        self.oracle.tainted.insert(victim);
        self.tally.count(Count::SilentFaults);
        let drive = &mut self.rig.machine.world().drives[victim];
        // A member without either label is lost for good, which `replace` covers.
        let file = self.rng.choice(drive.listing(area)).filter(|(name, _)| area != Area::Meta || name != "label");
        match (kind, file) {
            (0, _) => drive.faults.read_error = chance,
            (1, _) => drive.faults.lost_write = chance,
            (2, _) => drive.faults.misdirected_write = chance,
            (3, Some((name, _))) => drive.delete(area, &name),
            (_, Some((name, (len, _)))) => {
                (0..4).for_each(|_| drive.corrupt(area, &name, self.rng.u64(..=len), &[1 << self.rng.u8(..8)]))
            }
            _ => {}
        }
    }

    /// Errors that are set to strike other drives end here, since they too would count against the two.
    fn can_distrust(&mut self, victim: usize) -> bool {
        if !self.can_spare(victim) {
            return false;
        }
        let mut world = self.rig.machine.world();
        world.clear_schedule();
        world.shortage = 0.0;
        for (_, drive) in world.drives.iter_mut().enumerate().filter(|(n, _)| !self.oracle.tainted.contains(n)) {
            drive.faults = Faults::default();
            drive.foreign_bytes = 0;
        }
        true
    }

    pub(super) fn end_errors(&mut self) {
        let mut world = self.rig.machine.world();
        world.shortage = 0.0;
        for drive in &mut world.drives {
            drive.faults = Faults::default();
            drive.foreign_bytes = 0;
        }
    }

    /// Wrong bytes stay where they are.
    pub(super) fn end_faults(&mut self) {
        self.rig.machine.world().halts_at = None;
        self.end_errors();
        self.plug_all();
    }
}
