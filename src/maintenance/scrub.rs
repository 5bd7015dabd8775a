//! The scrub: one pass over the metadata's copies and then over every stripe, in disk order.

use std::sync::atomic::Ordering;

use serde::{Deserialize, Serialize};

use super::{Job, Maintenance};
use crate::fs::{Fs, FsError, Inode, Result};
use crate::meta::{MetaError, Row, Single, Table};
use crate::pool::{EventKind, Lane};
use crate::store::{Findings, SegmentId, StoreError, StripeId, ledger};
use crate::text;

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
    /// The interval runs from this time.
    pub since: u64,
    pub last: Option<Pass>,
    pub running: Option<Pass>,
    pub is_paused: bool,
}

impl Row for ScrubRecord {}

impl ScrubRecord {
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
        self.scrub_interval.filter(|_| !record.is_paused).map(|interval| since.saturating_add(interval.as_secs()))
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

    pub(super) fn scrub_step(&self) -> Result<bool> {
        let (fs, record) = (&self.fs, self.scrub_record());
        let Some(before) = record.running.filter(|_| !record.is_paused) else {
            let is_due = fs.meta.is_active() && self.next_scrub().is_some_and(|next| next <= fs.pool.health.seconds());
            return if is_due { self.command_scrub(ScrubAction::StartUnlessRunning).map(|()| true) } else { Ok(false) };
        };
        let mut pass = before;
        let is_over = match self.continue_pass(&mut pass) {
            Ok(is_over) => is_over,
            Err(FsError::Store(StoreError::Meta(MetaError::Unreadable | MetaError::Malformed(_)))) => {
                pass.has_lost_metadata = true;
                true
            }
            Err(error) => return Err(error),
        };
        if self.is_stopping.load(Ordering::Acquire) && before.cursor.is_none() {
            return Ok(false);
        }
        if is_over {
            // So that whoever waits for the scrub sees the repairs counted.
            let _ = fs.store.lacks_columns();
        }
        let (time, mut has_finished) = (fs.pool.health.seconds(), false);
        self.change_scrub(|record| match &mut record.running {
            // It was started again meanwhile.
            Some(again) if *again != before => again.findings.repaired = pass.findings.repaired,
            _ if is_over => {
                *record = ScrubRecord { since: time, last: Some(Pass { time, ..pass }), running: None, ..*record };
                has_finished = true;
            }
            running => *running = Some(pass),
        })?;
        if has_finished {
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

    /// True at the end of the pass.
    fn continue_pass(&self, pass: &mut Pass) -> Result<bool> {
        let fs = &self.fs;
        let Some((from, last)) = pass.cursor else {
            if fs.meta.check_committable().is_ok() {
                let _ = fs.commit();
            }
            let audit = fs.meta.audit(&|| !self.is_stopping.load(Ordering::Acquire))?;
            let corrupt = audit.bad_copies.values().sum::<usize>() as u64;
            let (repaired, unrepairable) =
                (if fs.meta.is_active() { corrupt } else { 0 }, u64::from(audit.has_lost_pages));
            pass.findings += Findings { bytes_checked: audit.bytes_checked, corrupt, repaired, unrepairable };
            pass.has_lost_metadata = audit.has_lost_pages;
            pass.cursor = Some((
                StripeId::default(),
                fs.store.segments(|_, _| true)?.last().map(|last| last.0).unwrap_or_default(),
            ));
            self.finish(Job::Scrub);
            return Ok(false);
        };
        let rows = fs.meta.rows();
        let next = rows.page::<()>(&Table::Stripes.key(), &from.key(Table::Stripes), 1)?.pop();
        let Some(next) =
            next.map(|(key, ())| StripeId::from_key(&key)).transpose()?.filter(|next| next.segment <= last)
        else {
            return Ok(true);
        };
        let (stripes, _pin) = (ledger::stripes_from(&rows, next, 2 * fs.tuning().batch_bytes)?, fs.store.pin(&rows));
        let left_bytes = ledger::totals(&rows)?.stored_bytes.saturating_sub(pass.data_bytes);
        drop(rows);
        self.resume_at(Job::Scrub, pass.data_bytes);
        self.expect(Job::Scrub, left_bytes);
        pass.findings += fs.store.survey(&stripes, Lane::Background, |_| ())?;
        let data_bytes: u64 = stripes.iter().map(|stripe| stripe.geometry.stripe_bytes()).sum();
        pass.data_bytes = pass.data_bytes.saturating_add(data_bytes);
        pass.cursor = Some((stripes.last().map_or(next, |stripe| stripe.id).next(), last));
        self.advance(Job::Scrub, data_bytes);
        Ok(false)
    }
}
