//! Puts the parts together, and passes each call on to the one whose job it is.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

use super::commands::{
    AddOutcome, CancelCommand, Cancellable, KeyChange, KeyCommands, MemberCommands, OfflineCommands, RebalanceCommand,
    Refusal, TakenOnline,
};
use super::flusher::Flusher;
use super::jobs::{self, ScrubAction, ScrubRecord, ScrubSchedule, SweepQueue};
use super::joiner::Joiner;
use super::progress::{Activity, Job, JobProgress, Wait};
use super::scheduler::Scheduler;
use super::settings::Settings;
use super::spares::{Spare, SpareStock, Takeover};
use super::stopping::Stopping;
use super::watcher::Watcher;
use crate::codec::KeyRing;
use crate::fs::{Committer, Fs, Result};
use crate::meta::{Meta, MetaError};
use crate::pool::{Pool, SpareDepth};
use crate::step::Step;
use crate::wakeup::Wakeup;

pub struct Maintenance {
    fs: Arc<Fs>,
    pool: Arc<Pool>,
    meta: Arc<Meta>,
    committer: Arc<Committer>,
    progress: Arc<JobProgress>,
    scrubs: Arc<ScrubSchedule>,
    stopping: Arc<Stopping>,
    scheduler_wakeup: Arc<Wakeup>,
    /// Held for a whole command, so that each decides on the roster that the last one left.
    commanding: Mutex<()>,
    /// Held to change the members, and to reload a provisional mount. A reload lets go of every directory that its
    /// roster does not name, and so would undo a `replace --force` that is under way. `commanding` cannot serve for
    /// this: a remount holds that while it waits for the joiner.
    changing_members: Mutex<()>,
    members: Arc<MemberCommands>,
    rebalance: Arc<RebalanceCommand>,
    cancel: CancelCommand,
    offline: OfflineCommands,
    keys: KeyCommands,
    spares: Arc<SpareStock>,
    takeover: Takeover,
    /// These two are locked for one step, and by a remount that has to wait for the steps.
    scheduler: Mutex<Scheduler>,
    flusher: Mutex<Flusher>,
    watcher: Watcher,
    joiner: Joiner,
}

impl Maintenance {
    pub fn new(fs: Arc<Fs>, scrub_interval: Option<Duration>) -> Arc<Maintenance> {
        let pool = fs.pool().clone();
        let scheduler_wakeup = Arc::new(Wakeup::default());
        let progress = Arc::new(JobProgress::new(&pool));
        let stopping = Arc::new(Stopping::new(&pool));
        let scrubs = Arc::new(ScrubSchedule::new(&fs, scrub_interval, &scheduler_wakeup));
        let sweeps = Arc::new(SweepQueue::new(&pool));
        let members = Arc::new(MemberCommands::new(&fs, &sweeps, &scheduler_wakeup));
        let rebalance = Arc::new(RebalanceCommand::new(&fs, &scheduler_wakeup));
        let spares = Arc::new(SpareStock::new(&fs));
        let offline = OfflineCommands::new(&fs);
        // The joiner tries again.
        let _ = offline.keep_row_in_step();
        Arc::new(Maintenance {
            commanding: Mutex::new(()),
            changing_members: Mutex::new(()),
            cancel: CancelCommand::new(&fs, &members, &rebalance),
            takeover: Takeover::new(&fs, &spares, &members),
            members,
            rebalance,
            offline,
            keys: KeyCommands::new(&fs),
            spares,
            scheduler: Mutex::new(Scheduler::new(&fs, &progress, &stopping, &scrubs, &sweeps)),
            flusher: Mutex::new(Flusher::new(&fs)),
            watcher: Watcher::new(&fs),
            joiner: Joiner::new(&fs, &scrubs, &sweeps, &scheduler_wakeup),
            meta: fs.meta().clone(),
            committer: fs.committer().clone(),
            fs,
            pool,
            progress,
            scrubs,
            stopping,
            scheduler_wakeup,
        })
    }

    pub fn fs(&self) -> &Arc<Fs> {
        &self.fs
    }

    pub(super) fn stopping(&self) -> &Stopping {
        &self.stopping
    }

    pub(super) fn scheduler_wakeup(&self) -> &Wakeup {
        &self.scheduler_wakeup
    }

    pub(super) fn flusher_wakeup(&self) -> &Wakeup {
        self.committer.flusher_wakeup()
    }

    pub fn flush(&self) -> Result<Step> {
        self.flusher.lock().step()
    }

    pub fn run_next_job(&self) -> Result<Step> {
        self.scheduler.lock().step()
    }

    pub fn watch(&self) {
        self.watcher.step();
    }

    pub fn join(&self) {
        if self.meta.is_active() {
            self.joiner.step();
        } else if let Some(_changing) = self.changing_members.try_lock() {
            self.joiner.step();
        }
        self.spares.step();
        // A remount holds this while it waits for the joiner.
        let Some(_commanding) = self.commanding.try_lock() else { return };
        // A row that cannot be read leaves a spare unused, since its member may be offline.
        let overdue = self.offline.keep_row_in_step().map(|()| self.takeover.overdue()).unwrap_or_default();
        if !overdue.is_empty() {
            let _changing = self.changing_members.lock();
            self.takeover.replace(&overdue);
        }
    }

    pub fn add(&self, path: &Path) -> std::result::Result<AddOutcome, Refusal> {
        let _commanding = self.commanding.lock();
        let _changing = self.changing_members.lock();
        self.members.add(path).inspect(|_| self.spares.check(SpareDepth::Look))
    }

    pub fn add_spare(&self, path: &Path) -> std::result::Result<(), Refusal> {
        let _commanding = self.commanding.lock();
        self.members.check_not_awaited_at(path, None)?;
        self.spares.add(path)
    }

    /// As last checked.
    pub fn spares(&self) -> Vec<Spare> {
        self.spares.all()
    }

    pub fn check_spares(&self, depth: SpareDepth) {
        self.spares.check(depth);
    }

    pub fn take_offline(&self, names: &[&Path]) -> std::result::Result<(), Refusal> {
        let _commanding = self.commanding.lock();
        match self.offline.take_offline(names) {
            Err(Refusal::NotAMember(name)) if self.spares.find(names).is_some() => Err(Refusal::IsSpare(name)),
            outcome => outcome,
        }
    }

    pub fn take_online(&self, names: &[&Path]) -> std::result::Result<TakenOnline, Refusal> {
        let _commanding = self.commanding.lock();
        self.offline.take_online(names)
    }

    pub fn cancel(&self, only: Option<Cancellable>) -> std::result::Result<Cancellable, Refusal> {
        let _commanding = self.commanding.lock();
        let _changing = self.changing_members.lock();
        self.cancel.cancel(only).inspect(|_| self.announce_restoration())
    }

    /// Waits for a member that has been taken online. It holds up no other command.
    pub fn await_joining(&self, taken: TakenOnline) -> std::result::Result<(), Refusal> {
        self.offline.await_joining(taken.id, &self.stopping).inspect(|()| self.announce_restoration()).inspect_err(
            |_| {
                let _commanding = self.commanding.lock();
                self.offline.leave_offline(taken);
            },
        )
    }

    /// Lists that job before its first step, for a command that is to wait for it.
    fn announce_restoration(&self) {
        if jobs::is_restoration_due(&self.pool, &self.meta, self.fs.store()) == Ok(true) {
            self.progress.advance(Job::Restore, 0);
            self.scheduler_wakeup.wake();
        }
    }

    /// `old` has each way of reading what the user typed: as it is, and as a path.
    pub fn replace(&self, old: &[&Path], new: &Path, force: bool) -> std::result::Result<AddOutcome, Refusal> {
        let _commanding = self.commanding.lock();
        let _changing = self.changing_members.lock();
        self.members.replace(old, new, force).inspect(|_| self.spares.check(SpareDepth::Look))
    }

    /// A member, or else a spare.
    pub fn remove(&self, old: &[&Path], force: bool) -> std::result::Result<(), Refusal> {
        let _commanding = self.commanding.lock();
        let _changing = self.changing_members.lock();
        match self.members.remove(old, force) {
            Err(Refusal::NotAMember(_)) if self.spares.try_remove(old)? => Ok(()),
            outcome => outcome,
        }
    }

    pub fn start_rebalance(&self, code: Option<&str>) -> std::result::Result<(), Refusal> {
        let _commanding = self.commanding.lock();
        self.rebalance.start(code)
    }

    /// For a remount. It returns when the steps that were under way have ended, or when writing has been tried.
    pub fn set_read_only(&self, read_only: bool) -> std::result::Result<(), Refusal> {
        let _commanding = self.commanding.lock();
        if read_only {
            let _scheduler = self.scheduler.lock();
            let _flusher = self.flusher.lock();
            return Ok(self.committer.make_read_only()?);
        }
        self.pool.set_read_only(false);
        // Only the joiner may make a mount active.
        while self.meta.check_committable() == Err(MetaError::ReadOnly) && !self.stopping.is_set() {
            std::thread::sleep(Duration::from_millis(20));
        }
        self.offline.make_durable();
        Ok(())
    }

    /// Returns when they are durable.
    pub fn set(&self, settings: &Settings) -> Result<()> {
        let _commanding = self.commanding.lock();
        self.meta.check_writable()?;
        let name = settings.store(&self.fs)?;
        self.committer.commit()?;
        name.map_or(Ok(()), |name| self.meta.publish_name(name))?;
        self.scheduler_wakeup.wake();
        Ok(())
    }

    pub fn change_keys(&self, change: KeyChange) -> std::result::Result<KeyRing, Refusal> {
        let _commanding = self.commanding.lock();
        self.keys.change(change)
    }

    pub fn command_scrub(&self, action: ScrubAction) -> Result<()> {
        self.scrubs.command(action)
    }

    /// Starts a pass that counts nothing which an interrupted one has found.
    pub fn restart_scrub(&self) -> Result<()> {
        self.scrubs.restart()
    }

    pub fn scrub_record(&self) -> ScrubRecord {
        self.scrubs.record()
    }

    /// In seconds since 1970.
    pub fn next_scrub(&self) -> Option<u64> {
        self.scrubs.next_due()
    }

    /// The jobs that are not finished, most urgent first. It waits for no step.
    pub fn activities(&self) -> Vec<Activity> {
        let mut due = Job::for_roster(&self.pool.roster());
        let scrub = self.scrubs.record();
        if jobs::is_rebalancing(&self.meta) {
            due.insert(Job::Rebalance);
        }
        if scrub.running.is_some() {
            due.insert(Job::Scrub);
        }
        let cannot_commit = self.meta.check_committable().err();
        self.progress.activities(due, |job| match job {
            Job::Scrub => scrub.is_paused.then(Wait::paused),
            _ => cannot_commit.as_ref().map(Wait::passing),
        })
    }
}
