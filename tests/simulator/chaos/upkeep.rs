//! What an owner does besides reshaping: takes members offline, keeps spares, cancels jobs and renames the pool.

use xcodefs::internals::disk::sim::World;
use xcodefs::internals::maintenance::{Cancellable, Refusal, Settings};

use super::Chaos;
use super::tally::Count;

impl Chaos {
    pub(super) fn look_after(&mut self) {
        let drive = self.any_drive();
        let choice = self.rng.u8(..10);
        log::debug!("upkeep {choice} on {drive}");
        let result = match choice {
            0..3 => self.take_offline(drive),
            3..5 => self.take_all_online(),
            5..7 => self.add_spare(),
            7..9 => self.cancel(),
            _ => {
                let word = format!("name=n{}", self.rng.u8(..3));
                self.call(|rig| rig.maintenance().set(&Settings::parse([&*word]).unwrap())).map_err(Refusal::from)
            }
        };
        self.judge(result);
    }

    /// Unless a fault strikes meanwhile, the pool stays as readable and as writable as it was, and lets go of the drive.
    fn take_offline(&mut self, drive: usize) -> Result<(), Refusal> {
        if !self.oracle.untrusted.is_empty() && !self.can_spare(drive) {
            return Ok(());
        }
        let was_calm = self.is_calm();
        self.tend_members();
        let is_undisturbed = was_calm && self.oracle.tainted.is_empty() && self.can_operate();
        let state = |chaos: &mut Chaos| {
            chaos.call(|rig| (rig.fs().check_writable().is_ok(), rig.fs().store().redundancy().is_all_decodable()))
        };
        let before = is_undisturbed.then(|| state(self));
        self.oracle.offlined.insert(drive);
        self.call(|rig| rig.maintenance().take_offline(&[&World::path(drive)]))?;
        if let Some(before) = before.filter(|_| self.oracle.recent.is_empty()) {
            assert!(!self.rig.machine.world().drives[drive].is_locked());
            assert_eq!(state(self), before, "{}", self.oracle);
        }
        self.tally.count(Count::MembersTakenOffline);
        Ok(())
    }

    pub(super) fn take_all_online(&mut self) -> Result<(), Refusal> {
        for id in self.rig.fs().pool().offline_members() {
            let name = id.to_string();
            self.call(|rig| rig.maintenance().take_online(&[name.as_ref()]))?;
            self.has_news_for_jobs = true;
        }
        Ok(())
    }

    fn add_spare(&mut self) -> Result<(), Refusal> {
        if self.drives.len() >= self.shape.most_drives {
            return Ok(());
        }
        let new = self.new_drive();
        self.call(|rig| rig.maintenance().add_spare(&new))
    }

    pub(super) fn cancel(&mut self) -> Result<(), Refusal> {
        // What it goes back to may be a drive that has died since it was given up.
        if !self.dead.is_empty() {
            return Ok(());
        }
        self.oracle.may_be_narrow = true;
        let only = self.rng.choice(Cancellable::ALL).filter(|_| self.rng.u8(..4) == 0);
        self.call(|rig| rig.maintenance().cancel(only))?;
        self.tally.count(Count::JobsCancelled);
        Ok(())
    }
}
