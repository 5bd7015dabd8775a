//! The scrub: one pass over the metadata's copies and then over every stripe, in disk order.
//!
//! It judges only what it has seen. Where too many members are away to tell, it waits for them. A pass that went on
//! without some member is repeated once, when all are back.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::obstacles::too_many_missing;
use super::{Job, Maintenance};
use crate::disk::Access;
use crate::fs::{Fs, FsError, Inode, Result};
use crate::meta::{MetaError, Row, Single, Table};
use crate::pool::{EventKind, Lane};
use crate::store::{Findings, SegmentId, StoreError, StripeId, ledger};
use crate::text;
use crate::tuning::Bug;

/// A scrub that waits for members looks again when they change, or after this long.
const LOOKS_AGAIN_AFTER: Duration = Duration::from_secs(60);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum ScrubAction {
    /// Checks everything from now on, even if a pass is under way.
    Start,
    StartUnlessRunning,
    Pause,
    Resume,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Pass {
    /// Seconds since 1970, at the start or else at the end.
    pub time: u64,
    /// The next stripe, and the last segment. `None` until the metadata has been checked.
    pub cursor: Option<(StripeId, SegmentId)>,
    pub data_bytes: u64,
    pub findings: Findings,
    pub has_lost_metadata: bool,
}

/// The row [`Single::Scrub`].
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct ScrubRecord {
    /// The interval runs from this time. It is the end of `last`, or a second less if that went without some member.
    pub since: u64,
    pub last: Option<Pass>,
    pub running: Option<Pass>,
    pub is_paused: bool,
}

impl Row for ScrubRecord {}

/// What the daemon remembers about scrubbing, beside the record.
#[derive(Default)]
pub(super) struct Scrubber {
    /// While it waits for members: the pool's disturbances before the step that failed, and the time.
    waiting: Option<(u64, Duration)>,
    /// Whether the running pass has gone without some member.
    has_missed: bool,
    /// Whether it makes up for such a pass. A member that keeps blinking must not keep the scrub going for ever.
    is_repeat: bool,
    /// Whether a pass has ended since the mount. One that an earlier release called damaged may have seen no member.
    has_finished: bool,
}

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

impl ScrubRecord {
    fn has_missed_a_member(&self) -> bool {
        self.last.is_some_and(|last| last.time != self.since)
    }

    pub(super) fn load(fs: &Fs) -> ScrubRecord {
        let saved = fs.meta.rows().get(&Single::Scrub.key()).ok().flatten();
        let born = || fs.attributes(Inode::ROOT).map_or(0, |root| root.born.split().0.max(0) as u64);
        saved.unwrap_or_else(|| ScrubRecord { since: born(), ..ScrubRecord::default() })
    }
}

impl Maintenance {
    pub fn scrub_record(&self) -> ScrubRecord {
        *self.scrub.lock()
    }

    /// In seconds since 1970.
    pub fn next_scrub(&self) -> Option<u64> {
        let record = self.scrub_record();
        // A clock that was once far ahead must not put the next one off for ever.
        let since =
            if record.since > self.fs.pool.health.seconds().saturating_add(24 * 3600) { 0 } else { record.since };
        let is_owed = record.has_missed_a_member() && self.fs.pool.is_complete();
        let interval = self.scrub_interval.filter(|_| !record.is_paused)?;
        Some(since.saturating_add(if is_owed { 0 } else { interval.as_secs() }))
    }

    pub(super) fn reload_scrub(&self) {
        let saved = ScrubRecord::load(&self.fs);
        let mut record = self.scrub.lock();
        *record = ScrubRecord { running: record.running.or(saved.running), ..saved };
    }

    fn change_scrub(&self, change: impl FnOnce(&mut ScrubRecord)) -> Result<()> {
        Ok(self.fs.meta.change(|rows| {
            let mut record = self.scrub.lock();
            change(&mut record);
            rows.put(Single::Scrub.key(), &*record);
            Ok::<(), MetaError>(())
        })?)
    }

    /// Starts a pass that counts nothing which an interrupted one has found.
    pub fn restart_scrub(&self) -> Result<()> {
        self.change_scrub(|record| record.running = None)?;
        self.command_scrub(ScrubAction::Start)
    }

    pub fn command_scrub(&self, action: ScrubAction) -> Result<()> {
        let time = self.fs.pool.health.seconds();
        self.change_scrub(|record| {
            record.is_paused = action == ScrubAction::Pause;
            if action == ScrubAction::Start || action == ScrubAction::StartUnlessRunning && record.running.is_none() {
                let Findings { corrupt, repaired, .. } = record.running.unwrap_or_default().findings;
                record.running = Some(Pass {
                    time,
                    findings: Findings { corrupt, repaired, ..Findings::default() },
                    ..Pass::default()
                });
            }
        })?;
        self.bell.ring();
        Ok(())
    }

    fn is_scrub_due(&self, scrubber: &Scrubber, record: &ScrubRecord) -> bool {
        let pool = &self.fs.pool;
        let is_in_doubt =
            record.last.is_some_and(|last| last.has_lost_metadata) && !scrubber.has_finished && pool.is_complete();
        self.fs.meta.may_write() && self.next_scrub().is_some_and(|next| next <= pool.health.seconds() || is_in_doubt)
    }

    /// `check` reports on the members that it was given.
    fn waits_for_members(&self) -> bool {
        self.fs.pool.options.lock == Access::Write && !self.fs.tuning().has_planted(Bug::ScrubEndsUnseen)
    }

    pub(super) fn scrub_step(&self, scrubber: &mut Scrubber) -> Result<bool> {
        let (fs, record) = (&self.fs, self.scrub_record());
        let Some(before) = record.running.filter(|_| !record.is_paused) else {
            let is_due = self.is_scrub_due(scrubber, &record);
            scrubber.is_repeat = is_due && record.has_missed_a_member();
            return if is_due { self.command_scrub(ScrubAction::StartUnlessRunning).map(|()| true) } else { Ok(false) };
        };
        let generation = fs.pool.health.generation();
        let disturbances = fs.pool.health.disturbances();
        let now = fs.pool.host.uptime();
        if scrubber.waiting.is_some_and(|(then, since)| then == disturbances && now < since + LOOKS_AGAIN_AFTER) {
            return Ok(false);
        }
        scrubber.waiting = None;
        scrubber.has_missed &= before.cursor.is_some();
        let mut pass = before;
        let mut outcome = match self.continue_pass(&mut pass, scrubber) {
            Err(FsError::Store(StoreError::Meta(MetaError::Unreadable | MetaError::Malformed(_)))) => {
                pass.has_lost_metadata = true;
                Outcome::Over
            }
            outcome => outcome?,
        };
        let quorum = fs.pool.readable_quorum();
        let has_seen_all = quorum.present == quorum.members && fs.pool.health.disturbances() == disturbances;
        if pass.has_lost_metadata && !before.has_lost_metadata && !has_seen_all && self.waits_for_members() {
            outcome = Outcome::OutOfReach;
        }
        let is_over = match outcome {
            Outcome::GaveWay => return Ok(true),
            Outcome::OutOfReach => {
                scrubber.waiting = Some((disturbances, now));
                self.stall(Job::Scrub, generation, too_many_missing());
                return Ok(fs.pool.health.disturbances() != disturbances && fs.pool.health.generation() != generation);
            }
            outcome => outcome == Outcome::Over,
        };
        if is_over {
            // So that whoever waits for the scrub sees the repairs counted.
            let _ = fs.store.lacks_columns();
        }
        let (time, mut has_finished) = (fs.pool.health.seconds(), false);
        let has_missed = scrubber.has_missed || quorum.present < quorum.members;
        let since = time.saturating_sub(u64::from(has_missed && !scrubber.is_repeat));
        self.change_scrub(|record| match &mut record.running {
            // It was started again meanwhile.
            Some(again) if *again != before => again.findings.repaired = pass.findings.repaired,
            _ if is_over => {
                *record = ScrubRecord { since, last: Some(Pass { time, ..pass }), running: None, ..*record };
                has_finished = true;
            }
            running => *running = Some(pass),
        })?;
        if has_finished {
            *scrubber = Scrubber { has_finished: true, ..Scrubber::default() };
            let Findings { bytes_checked, repaired, unrepairable, .. } = pass.findings;
            let message = format!(
                "scrub checked {}: {repaired} repaired, {unrepairable} unrepairable",
                text::size(bytes_checked)
            );
            fs.pool.health.event(EventKind::ScrubFinished, None, message);
            self.finish(Job::Scrub);
        }
        Ok(true)
    }

    fn continue_pass(&self, pass: &mut Pass, scrubber: &mut Scrubber) -> Result<Outcome> {
        let fs = &self.fs;
        let Some((from, last)) = pass.cursor else {
            if fs.meta.check_committable().is_ok() {
                let _ = fs.commit();
            }
            let carry_on = self.until_something_urgent();
            let audit = fs.meta.audit(&carry_on)?;
            if !carry_on() {
                return Ok(Outcome::GaveWay);
            }
            let corrupt = audit.bad_copies.values().sum::<usize>() as u64;
            let (repaired, unrepairable) =
                (if fs.meta.may_write() { corrupt } else { 0 }, u64::from(audit.has_lost_pages));
            pass.findings += Findings { bytes_checked: audit.bytes_checked, corrupt, repaired, unrepairable };
            pass.has_lost_metadata = audit.has_lost_pages;
            pass.cursor = Some((
                StripeId::default(),
                fs.store.segments(|_, _| true)?.last().map(|last| last.0).unwrap_or_default(),
            ));
            self.finish(Job::Scrub);
            return Ok(Outcome::More);
        };
        let rows = fs.meta.rows();
        let next = rows.page::<()>(&Table::Stripes.key(), &from.key(Table::Stripes), 1)?.pop();
        let Some(next) =
            next.map(|(key, ())| StripeId::from_key(&key)).transpose()?.filter(|next| next.segment <= last)
        else {
            return Ok(Outcome::Over);
        };
        let (stripes, _pin) = (ledger::stripes_from(&rows, next, 2 * fs.tuning().batch_bytes)?, fs.store.pin(&rows));
        let left_bytes = ledger::totals(&rows)?.stored_bytes.saturating_sub(pass.data_bytes);
        drop(rows);
        self.resume_at(Job::Scrub, pass.data_bytes);
        self.expect(Job::Scrub, left_bytes);
        let disturbances = fs.pool.health.disturbances();
        let survey = fs.store.survey(&stripes, Lane::Background, |_| ())?;
        let is_in_doubt = survey.findings.unrepairable > 0 && fs.pool.health.disturbances() != disturbances;
        if (survey.is_out_of_reach || is_in_doubt) && self.waits_for_members() {
            return Ok(Outcome::OutOfReach);
        }
        scrubber.has_missed |= survey.awaits_member;
        pass.findings += survey.findings;
        let data_bytes: u64 = stripes.iter().map(|stripe| stripe.geometry.stripe_bytes()).sum();
        pass.data_bytes = pass.data_bytes.saturating_add(data_bytes);
        pass.cursor = Some((stripes.last().map_or(next, |stripe| stripe.id).next(), last));
        self.advance(Job::Scrub, data_bytes);
        Ok(Outcome::More)
    }
}
