//! The scrub: one pass over the metadata's copies and then over every stripe, in disk order.
//!
//! A stripe that cannot be decoded because members are away is not damaged, so there the scrub waits for them. Where
//! it can decode, it goes on without them, and the pass is repeated once when all are back.

use std::sync::Arc;
use std::time::Duration;

use super::scrub_schedule::{Pass, ScrubAction, ScrubRecord, ScrubSchedule};
use crate::disk::Access;
use crate::fs::{Committer, Fs, FsError, Result};
use crate::maintenance::progress::{Job, JobProgress, Wait};
use crate::maintenance::stopping::Stopping;
use crate::meta::{Meta, MetaError};
use crate::pool::{EventKind, Pool, Priority};
use crate::step::Step;
use crate::store::{Findings, SegmentId, Store, StoreError, StripeId, ledger};
use crate::text;
use crate::tuning::Bug;

/// A scrub that waits for members looks again when they change, or after this long.
const LOOKS_AGAIN_AFTER: Duration = Duration::from_secs(60);

/// How a step of a pass ended.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Outcome {
    More,
    Over,
    /// For something more urgent. The step counts for nothing.
    GaveWay,
    /// Likewise, since too many members are away.
    OutOfReach,
}

/// A step that found too many members away.
#[derive(Clone, Copy)]
struct Waiting {
    /// The pool's, before that step.
    disturbances: u64,
    since: Duration,
}

pub struct Scrub {
    pool: Arc<Pool>,
    meta: Arc<Meta>,
    store: Arc<Store>,
    committer: Arc<Committer>,
    progress: Arc<JobProgress>,
    stopping: Arc<Stopping>,
    schedule: Arc<ScrubSchedule>,
    waiting: Option<Waiting>,
    /// Whether the running pass has gone without some member.
    has_missed_a_member: bool,
    /// Whether it makes up for such a pass. A member that keeps blinking must not keep the scrub going for ever.
    is_repeat: bool,
    has_finished_since_mount: bool,
}

impl Scrub {
    pub fn new(fs: &Fs, progress: &Arc<JobProgress>, stopping: &Arc<Stopping>, schedule: &Arc<ScrubSchedule>) -> Scrub {
        Scrub {
            pool: fs.pool().clone(),
            meta: fs.meta().clone(),
            store: fs.store().clone(),
            committer: fs.committer().clone(),
            progress: progress.clone(),
            stopping: stopping.clone(),
            schedule: schedule.clone(),
            waiting: None,
            has_missed_a_member: false,
            is_repeat: false,
            has_finished_since_mount: false,
        }
    }

    pub fn step(&mut self) -> Result<Step> {
        let record = self.schedule.record();
        let Some(before) = record.running.filter(|_| !record.is_paused) else { return self.start_if_due(&record) };
        let members_version = self.pool.health().members_version();
        let disturbances = self.pool.health().disturbances();
        let now = self.pool.uptime();
        if self.waiting.is_some_and(|then| then.disturbances == disturbances && now < then.since + LOOKS_AGAIN_AFTER) {
            return Ok(Step::Done);
        }
        self.waiting = None;
        if before.cursor.is_none() {
            self.has_missed_a_member = false;
        }

        let mut pass = before;
        let mut outcome = self.continue_pass(&mut pass)?;
        let has_all = self.pool.readable_quorum().is_complete();
        let was_disturbed = self.pool.health().disturbances() != disturbances;
        // Metadata that seems lost may be on a member that is away.
        if pass.has_lost_metadata
            && !before.has_lost_metadata
            && (!has_all || was_disturbed)
            && self.waits_for_members()
        {
            outcome = Outcome::OutOfReach;
        }
        match outcome {
            Outcome::GaveWay => {}
            Outcome::OutOfReach => {
                self.waiting = Some(Waiting { disturbances, since: now });
                self.progress.stall(Job::Scrub, members_version, Wait::too_many_missing());
                return Ok(Step::more_if(self.pool.health().members_version() != members_version));
            }
            Outcome::More => self.save(before, pass, |record| record.running = Some(pass)).map(drop)?,
            Outcome::Over => self.finish(before, pass, has_all)?,
        }
        Ok(Step::More)
    }

    fn start_if_due(&mut self, record: &ScrubRecord) -> Result<Step> {
        // A pass of an earlier release may have called the metadata lost when members were only away.
        let is_in_doubt = record.last.is_some_and(|last| last.has_lost_metadata)
            && !self.has_finished_since_mount
            && self.pool.is_complete();
        let is_due = self.meta.may_write()
            && self.schedule.next_due().is_some_and(|next| next <= self.pool.health().seconds() || is_in_doubt);
        self.is_repeat = is_due && record.has_missed_a_member();
        if is_due {
            self.schedule.command(ScrubAction::StartUnlessRunning)?;
        }
        Ok(Step::more_if(is_due))
    }

    /// `check` does not: it reports on the members that it was given.
    fn waits_for_members(&self) -> bool {
        self.pool.options().lock == Access::Write && !self.meta.tuning().has_planted(Bug::ScrubEndsUnseen)
    }

    /// Records a step that took the pass from `before` to `pass`. If a command has started the scrub again meanwhile,
    /// only the step's repairs count, and the result is `None`.
    fn save<T>(&self, before: Pass, pass: Pass, change: impl FnOnce(&mut ScrubRecord) -> T) -> Result<Option<T>> {
        self.schedule.change(|record| match &mut record.running {
            Some(restarted) if *restarted != before => {
                restarted.findings.repaired = pass.findings.repaired;
                None
            }
            _ => Some(change(record)),
        })
    }

    fn finish(&mut self, before: Pass, pass: Pass, has_all_members: bool) -> Result<()> {
        // This forgets the columns that the pass has filled in, so that whoever waits for it sees them count again.
        let _ = self.store.sweeper().has_short_columns();
        let ended = Pass { time: self.pool.health().seconds(), ..pass };
        let is_to_repeat = (self.has_missed_a_member || !has_all_members) && !self.is_repeat;
        if self.save(before, pass, |record| record.finish(ended, is_to_repeat))?.is_none() {
            return Ok(());
        }
        self.has_missed_a_member = false;
        self.is_repeat = false;
        self.has_finished_since_mount = true;
        let Findings { bytes_checked, repaired, unrepairable, .. } = pass.findings;
        let message =
            format!("scrub checked {}: {repaired} repaired, {unrepairable} unrepairable", text::size(bytes_checked));
        self.pool.health().event(EventKind::ScrubFinished, None, message);
        self.progress.finish(Job::Scrub);
        Ok(())
    }

    /// Without its rows the pass cannot go on, so that ends it.
    fn continue_pass(&mut self, pass: &mut Pass) -> Result<Outcome> {
        let outcome = match pass.cursor {
            None => self.scrub_metadata(pass),
            Some((from, last)) => self.scrub_stripes(pass, from, last),
        };
        if let Err(FsError::Store(StoreError::Meta(MetaError::Unreadable | MetaError::Malformed(_)))) = outcome {
            pass.has_lost_metadata = true;
            return Ok(Outcome::Over);
        }
        outcome
    }

    fn scrub_metadata(&self, pass: &mut Pass) -> Result<Outcome> {
        if self.meta.check_committable().is_ok() {
            let _ = self.committer.commit();
        }
        let carry_on = self.stopping.until_something_urgent();
        let found = self.meta.check_and_repair(&carry_on)?;
        if !carry_on() {
            return Ok(Outcome::GaveWay);
        }
        let corrupt = found.bad_copies.values().sum::<usize>() as u64;
        pass.findings += Findings {
            bytes_checked: found.bytes_checked,
            corrupt,
            repaired: if self.meta.may_write() { corrupt } else { 0 },
            unrepairable: u64::from(found.has_lost_pages),
        };
        pass.has_lost_metadata = found.has_lost_pages;
        // Later segments are left to the next pass, or a busy pool's would never end.
        pass.cursor = Some((StripeId::default(), self.store.newest_segment()?));
        // The progress of an earlier pass is dropped.
        self.progress.finish(Job::Scrub);
        Ok(Outcome::More)
    }

    fn scrub_stripes(&mut self, pass: &mut Pass, from: StripeId, last: SegmentId) -> Result<Outcome> {
        let _pin = self.store.pin(&self.meta.rows());
        let stripes = self.meta.read(|rows| match ledger::next_stripe(rows, from)? {
            Some(next) if next.segment <= last => ledger::stripes_from(rows, next, 2 * self.meta.tuning().batch_bytes),
            _ => Ok(Vec::new()),
        })?;
        let Some(end) = stripes.last().map(|stripe| stripe.id.next()) else { return Ok(Outcome::Over) };
        let left_bytes = self.meta.read(ledger::totals)?.stored_bytes.saturating_sub(pass.data_bytes);
        self.progress.resume_at(Job::Scrub, pass.data_bytes);
        self.progress.expect(Job::Scrub, left_bytes);

        let disturbances = self.pool.health().disturbances();
        let outcome = self.store.repairer().check_and_repair(&stripes, Priority::Background, |_| ())?;
        let is_in_doubt = outcome.findings.unrepairable > 0 && self.pool.health().disturbances() != disturbances;
        if (outcome.is_out_of_reach || is_in_doubt) && self.waits_for_members() {
            return Ok(Outcome::OutOfReach);
        }
        self.has_missed_a_member |= outcome.awaits_member;
        pass.findings += outcome.findings;
        let data_bytes: u64 = stripes.iter().map(|stripe| stripe.geometry.stripe_bytes()).sum();
        pass.data_bytes = pass.data_bytes.saturating_add(data_bytes);
        pass.cursor = Some((end, last));
        self.progress.advance(Job::Scrub, data_bytes);
        Ok(Outcome::More)
    }
}
