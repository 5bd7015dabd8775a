//! The commands, and the steps of the background work.

use std::path::PathBuf;

use fastrand::Rng;
use xcodefs::internals::disk::Area;
use xcodefs::internals::disk::sim::World;
use xcodefs::internals::fs::{CompactionOptions, FsError};
use xcodefs::internals::maintenance::{Refusal, ScrubAction};
use xcodefs::internals::meta::MetaError;
use xcodefs::internals::pool::PoolError;
use xcodefs::internals::step::Step;
use xcodefs::internals::store::StoreError;

use super::Chaos;
use super::tally::Count;

#[derive(Clone, Copy, Debug)]
enum Command {
    Add,
    Replace,
    UndoReplace,
    Remove,
    Rebalance,
    Recode,
    Scrub,
}

impl Command {
    fn random(rng: &mut Rng) -> Command {
        match rng.u8(..12) {
            0 => Command::Add,
            1..6 => Command::Replace,
            6 => Command::UndoReplace,
            7 => Command::Remove,
            8 => Command::Rebalance,
            9 => Command::Recode,
            _ => Command::Scrub,
        }
    }
}

impl Chaos {
    pub(super) fn tend_members(&mut self) {
        self.call(|rig| rig.maintenance().watch());
        let seats = |chaos: &Chaos| (chaos.rig.fs().is_active(), chaos.rig.fs().pool().roster().next_seat);
        let before = seats(self);
        self.call(|rig| rig.maintenance().join());
        if before.0 && seats(self) != before {
            assert!(
                self.shape.has_upkeep && !self.oracle.excused().is_empty(),
                "a spare has no reason: {}",
                self.oracle
            );
            self.has_news_for_jobs = true;
            self.tally.count(Count::SparesUsed);
        }
        self.learn_tree();
    }

    /// True if it has more to do.
    pub(super) fn flush(&mut self) -> bool {
        let result = self.call(|rig| rig.maintenance().flush());
        self.explain_job("flushing", result) == Some(Step::More)
    }

    /// True if it did something.
    pub(super) fn run_next_job(&mut self) -> bool {
        let may_run = self.rig.fs().meta().check_committable().is_ok();
        let had_news = self.has_news_for_jobs;
        self.has_news_for_jobs &= !may_run;
        match self.call(|rig| rig.maintenance().run_next_job()) {
            // A rebuild takes many steps, and begins a segment again if its members changed between two.
            Err(FsError::Store(StoreError::Interrupted)) if had_news => false,
            result => self.explain_job("a job's step", result) == Some(Step::More),
        }
    }

    /// A job does not leave a full member behind, as a writer would, and so may have to wait for room on any.
    fn explain_job<T>(&mut self, what: &str, result: Result<T, FsError>) -> Option<T> {
        match result {
            Err(FsError::FULL) if self.oracle.has_full_drive(&self.rig) => None,
            result => self.explain(what, result),
        }
    }

    pub(super) fn background(&mut self) {
        self.rig.pass_time(self.rng.f64() * 4.0);
        for _ in 0..self.rng.u8(1..6) {
            match self.rng.u8(..7) {
                0..2 => self.tend_members(),
                2..4 => drop(self.flush()),
                4..6 => drop(self.run_next_job()),
                _ if self.rig.fs().meta().is_active() => {
                    let result = self.call(|rig| rig.fs().compactor().compact(CompactionOptions::THOROUGH));
                    self.explain_job("compacting", result);
                }
                _ => {}
            }
        }
    }

    /// Runs the background work until there is none.
    pub(super) fn settle(&mut self) {
        let mut quiet_rounds = 0;
        for _ in 0..5000 {
            self.rig.pass_time(if quiet_rounds > 0 { 61.0 } else { 0.01 });
            self.tend_members();
            let has_worked = self.flush() | self.run_next_job();
            quiet_rounds = if has_worked { 0 } else { quiet_rounds + 1 };
            if quiet_rounds > 4 {
                return;
            }
        }
        panic!("the background work never ends: {:?}", self.rig.maintenance().activities());
    }

    /// Follows one to three commands step by step, while drives come and go. Single random steps would seldom get
    /// this far into a job between two crashes.
    pub(super) fn job_under_outages(&mut self) {
        self.bring_all_back();
        self.add_segments();
        let drive = self.any_drive();
        let mut first = Command::random(&mut self.rng);
        match self.rng.u8(..6) {
            0 | 1 => {}
            2 => self.begin_sweep_after_mount(),
            3 => self.begin_sweep_after_absence(drive),
            // A drive that drops out is the one that gets replaced.
            _ => {
                self.begin_sweep_after_absence(drive);
                first = Command::Replace;
            }
        }
        self.give_command(first, drive);
        while self.rng.u8(..4) == 0 {
            let command = if self.rng.bool() { Command::random(&mut self.rng) } else { first };
            let other = self.any_drive();
            self.give_command(command, other);
        }
        // A rebuild takes about three steps for each segment.
        let steps = 3 * self.segments();
        for _ in 0..self.rng.usize(..=steps) {
            self.run_next_job();
        }
        for _ in 0..self.rng.u8(1..6) {
            self.work();
            self.outage();
            for _ in 0..self.rng.u8(1..8) {
                self.run_next_job();
            }
            if self.rng.u8(..3) == 0 {
                self.work();
            }
            self.plug_all();
            self.rejoin();
            if self.rng.u8(..8) == 0 && self.rig.fs().pool().roster().members.iter().any(|member| !member.votes()) {
                self.give_command(Command::UndoReplace, drive);
            } else if self.shape.has_upkeep && self.rng.u8(..4) == 0 {
                let result = self.cancel();
                self.judge(result);
            }
        }
        if self.rng.bool() {
            self.repair();
        }
    }

    /// Or none, if the metadata cannot be read.
    pub(super) fn segments(&mut self) -> usize {
        self.attempt("listing", |rig| Ok(rig.fs().store().segments(|_, _| true)?.len())).unwrap_or(0)
    }

    fn begin_sweep_after_mount(&mut self) {
        self.unmount();
        assert!(self.mount());
        self.run_next_job();
    }

    fn begin_sweep_after_absence(&mut self, drive: usize) {
        self.settle();
        self.unplug(drive);
        self.tend_members();
        self.plug_all();
        self.rejoin();
        self.run_next_job();
    }

    fn work(&mut self) {
        let most_steps = [3, 3, 20][self.rng.usize(..3)];
        for _ in 0..self.rng.u8(..most_steps) {
            self.rig.pass_time(self.rng.f64() / 2.0);
            match self.rng.u8(..16) {
                0..2 => self.tend_members(),
                2..4 => drop(self.flush()),
                4 => self.random_operation(),
                _ => drop(self.run_next_job()),
            }
        }
    }

    /// Gives the pool the time to notice who has gone, and to take back who has come.
    pub(super) fn rejoin(&mut self) {
        for seconds in [1.0, 1.0, 61.0, 61.0] {
            self.rig.pass_time(seconds);
            self.tend_members();
        }
    }

    pub(super) fn command(&mut self) {
        let command = Command::random(&mut self.rng);
        let drive = self.any_drive();
        self.give_command(command, drive);
    }

    /// Commands may be refused or cut short. Whatever they began, the pool must finish.
    fn give_command(&mut self, command: Command, drive: usize) {
        let may_grow = self.drives.len() < self.shape.most_drives;
        log::debug!("command {command:?}");
        self.oracle.may_be_narrow |= matches!(command, Command::Remove | Command::Recode);
        let result = match command {
            Command::Add if may_grow && self.drives.len() < self.shape.most_members => {
                let new = self.new_drive();
                self.call(|rig| rig.maintenance().add(&new)).map(drop)
            }
            Command::Replace if may_grow => self.replace(drive),
            Command::UndoReplace => self.undo_replace(),
            Command::Remove => {
                let old = World::path(drive);
                self.call(|rig| rig.maintenance().remove(&[&old], false))
            }
            Command::Rebalance => self.call(|rig| rig.maintenance().start_rebalance(None)),
            Command::Recode => {
                let code = self.rng.choice(["xcode", "xicode", "xcode:3", "lexicode:4", "hexacode"]);
                self.call(|rig| rig.maintenance().start_rebalance(code))
            }
            Command::Scrub | Command::Add | Command::Replace => {
                self.call(|rig| rig.maintenance().command_scrub(ScrubAction::Start)).map_err(Refusal::from)
            }
        };
        self.judge(result);
    }

    /// Fails the run if a command was refused without a reason.
    pub(super) fn judge(&mut self, result: Result<(), Refusal>) {
        self.has_news_for_jobs = true;
        match result {
            Ok(()) => self.tally.count(Count::Jobs),
            Err(refusal) => {
                log::debug!("refused: {refusal}");
                assert!(self.has_reason(&refusal), "no reason for {refusal:?}: {}", self.oracle);
                self.tally.count(Count::ErrorsExplained);
            }
        }
    }

    pub(super) fn new_drive(&mut self) -> PathBuf {
        let mut world = self.rig.machine.world();
        let drive = world.add_drive(self.shape.drive_bytes(&mut self.rng));
        world.drives[drive].cannot_punch = self.shape.cannot_punch;
        self.drives.push(drive);
        World::path(drive)
    }

    /// Replaces a drive that is away, or else `any`.
    fn replace(&mut self, any: usize) -> Result<(), Refusal> {
        let unplugged = self.unplugged();
        let old = self.rng.choice(self.drives.iter().filter(|drive| unplugged.contains(drive)).collect::<Vec<_>>());
        let old = old.copied().unwrap_or(any);
        let new = self.new_drive();
        log::debug!("replace {old} with {new:?}");
        self.call(|rig| rig.maintenance().replace(&[&World::path(old)], &new, false))?;
        self.maybe_die(old);
        Ok(())
    }

    /// A drive that is away, and that the pool has given up, may stay away.
    fn maybe_die(&mut self, drive: usize) {
        let is_voter = self.oracle.drives(self.rig.fs().pool().roster().voters()).contains(&drive);
        let is_away = self.unplugged().contains(&drive) && !self.rig.machine.world().has_schedule();
        if is_away && !is_voter && self.can_taint(drive) && self.rng.bool() {
            log::debug!("{drive} is dead");
            self.oracle.tainted.insert(drive);
            self.dead.insert(drive);
        }
    }

    /// Puts a member that is being replaced back in service, perhaps because the new drive has failed.
    fn undo_replace(&mut self) -> Result<(), Refusal> {
        let roster = self.rig.fs().pool().roster();
        let pairs = roster.members.iter().filter_map(|old| {
            let new = roster.by_seat(roster.successor(old.seat)?)?;
            Some((self.oracle.drive(old)?, self.oracle.drive(new)?))
        });
        let excused = self.oracle.excused();
        let Some((old, new)) = pairs.into_iter().find(|(old, _)| !excused.contains(old)) else {
            return self.call(|rig| rig.maintenance().start_rebalance(None));
        };
        if self.rng.bool() {
            self.unplug(new);
        }
        log::debug!("go back from {new} to {old}");
        self.call(|rig| rig.maintenance().replace(&[&World::path(new)], &World::path(old), false))?;
        let voters = self.oracle.drives(self.rig.fs().pool().roster().voters());
        assert!(voters.contains(&old) && !voters.contains(&new) || self.oracle.was_disturbed(&self.rig));
        self.tally.count(Count::ReplacesUndone);
        self.maybe_die(new);
        Ok(())
    }

    /// Whether the drive at `path` cannot hold `bytes`, and some drive really has that much in columns.
    fn is_smaller_than_a_member(&self, path: &str, bytes: u64) -> bool {
        let world = self.rig.machine.world();
        let named = (0..world.drives.len()).find(|&drive| World::path(drive).to_str() == Some(path));
        let mut held_bytes =
            world.drives.iter().map(|drive| drive.listing(Area::Data).values().map(|size| size.1).sum::<u64>());
        named.is_some_and(|drive| world.drives[drive].capacity_bytes < bytes) && held_bytes.any(|held| held >= bytes)
    }

    fn has_reason(&self, refusal: &Refusal) -> bool {
        let rig = &self.rig;
        let oracle = &self.oracle;
        let roster = rig.fs().pool().roster();
        let is_in = |name: &str, drives: &super::Drives| drives.iter().any(|drive| name == format!("/d{drive}"));
        // A new roster needs a majority of its own, in which the new member may be lacking.
        let lacks_quorum = (-1..=1).any(|more| oracle.lacks_quorum(rig, more));
        let cannot_join = oracle.was_disturbed(rig) || oracle.may_lack_metadata(rig) || !oracle.untrusted.is_empty();
        match refusal {
            _ if rig.is_halted() || oracle.had_shortage() => true,
            Refusal::Fs(FsError::Store(StoreError::Meta(MetaError::NoQuorum { .. }))) => lacks_quorum,
            Refusal::Fs(FsError::Store(StoreError::Meta(MetaError::CannotJoin(..)))) => {
                cannot_join || self.shape.fills_up()
            }
            Refusal::Fs(FsError::FULL) => oracle.has_full_drive(rig),
            Refusal::Fs(error) => oracle.explains(rig, error),
            Refusal::NeedsForce(error) => oracle.explains(rig, &error.clone().into()),
            Refusal::NotOnline(name) => is_in(name, &oracle.excused()),
            Refusal::NotAMember(name) => {
                !is_in(name, &oracle.drives(&roster.members)) || is_in(name, &oracle.excused())
            }
            Refusal::IsSpare(name) => rig.maintenance().spares().iter().any(|spare| spare.path.as_os_str() == &**name),
            Refusal::NoRoom { what, needed_bytes, .. } if self.is_smaller_than_a_member(what, *needed_bytes) => true,
            Refusal::NoRoom { .. } => {
                self.shape.fills_up() || oracle.has_full_drive(rig) || !oracle.excused().is_empty()
            }
            Refusal::TooFewLeft => roster.regular().count() <= 3,
            Refusal::CodeNeedsMembers(_, needed) => roster.regular().count() <= *needed,
            Refusal::Pool(PoolError::CodeWidth { .. } | PoolError::Code(_)) => roster.regular().count() < 6,
            Refusal::Pool(PoolError::Unusable { .. }) | Refusal::Changed => oracle.was_disturbed(rig),
            Refusal::NeededForReading(_) => {
                !oracle.excused().is_empty()
                    || oracle.expects_corruption()
                    || roster.regular().count() < roster.members.len()
            }
            Refusal::NeededForWriting(..) => {
                !oracle.excused().is_empty() || roster.regular().count() <= 3 || oracle.has_full_drive(rig)
            }
            Refusal::CannotGoBack(name, _) => is_in(name, &oracle.excused()),
            Refusal::CodeBeforeUnusable(_, why) => self.has_reason(why),
            Refusal::NothingToCancel(_) | Refusal::SeveralToCancel(_) => true,
            _ => false,
        }
    }
}
