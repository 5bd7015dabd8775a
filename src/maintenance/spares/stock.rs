//! The pool's spares, and whether they work. The row [`Single::Spares`] has each one's id and last path.

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use crate::disk::{self, Space};
use crate::fs::{Committer, Fs};
use crate::maintenance::commands::{Refusal, is_called};
use crate::meta::{Meta, MetaError, Row, Single};
use crate::pool::{EventKind, MAX_MEMBERS, MemberId, Pool, SpareDepth, SpareFinding, SpareTask};
use crate::text;

const LOOK_EVERY: Duration = Duration::from_secs(10);
/// A disk that has to spin up first may answer later.
const COMMAND_WAITS: Duration = Duration::from_secs(3);
/// For one that could not take a member's place.
const REST_AFTER_FAILURE: Duration = Duration::from_secs(60);

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
struct Listed(BTreeMap<MemberId, Vec<u8>>);

impl Row for Listed {
    const WHAT: &'static str = "the list of spares";

    fn is_valid(&self) -> bool {
        self.0.len() <= MAX_MEMBERS
    }
}

#[derive(Clone, Debug)]
pub struct Spare {
    pub id: MemberId,
    pub path: PathBuf,
    /// `None` until it has been checked. The error says why it does not work.
    pub verdict: Option<Result<Space, String>>,
}

/// All times are the pool's uptime.
#[derive(Default)]
struct Checks {
    /// With when it began.
    running: Option<(SpareTask<SpareFinding>, Duration)>,
    verdict: Option<Result<Space, String>>,
    looked_at: Option<Duration>,
    tried_at: Option<Duration>,
    /// Why it could not take a member's place, and when.
    failure: Option<(String, Duration)>,
    /// What the last event said.
    reported: Option<String>,
}

pub struct SpareStock {
    pool: Arc<Pool>,
    meta: Arc<Meta>,
    committer: Arc<Committer>,
    /// No row is read under it, and no disk is waited for.
    checks: Mutex<BTreeMap<MemberId, Checks>>,
}

impl SpareStock {
    pub fn new(fs: &Fs) -> SpareStock {
        SpareStock {
            pool: fs.pool().clone(),
            meta: fs.meta().clone(),
            committer: fs.committer().clone(),
            checks: Mutex::default(),
        }
    }

    /// As last checked. A list that cannot be read is empty.
    pub fn all(&self) -> Vec<Spare> {
        let Listed(listed) = self.meta.read(|rows| rows.get_or_default(&Single::Spares.key())).unwrap_or_default();
        let checks = self.checks.lock();
        let verdict = |checks: &Checks| match &checks.failure {
            Some((why, at)) if self.pool.uptime() < *at + REST_AFTER_FAILURE => Some(Err(why.clone())),
            _ => checks.verdict.clone(),
        };
        let spare = |(id, path): (MemberId, Vec<u8>)| Spare {
            id,
            path: OsStr::from_bytes(&path).into(),
            verdict: checks.get(&id).and_then(verdict),
        };
        listed.into_iter().map(spare).collect()
    }

    /// `None` takes it off the list.
    fn record(&self, id: MemberId, path: Option<&Path>) -> Result<(), MetaError> {
        self.meta.check_committable()?;
        self.meta.change(|rows| {
            let mut listed: Listed = rows.get_or_default(&Single::Spares.key())?;
            listed.0.remove(&id);
            listed.0.extend(path.map(|path| (id, path.as_os_str().as_bytes().to_vec())));
            rows.set(Single::Spares.key(), (!listed.0.is_empty()).then(|| listed.encode()));
            Ok::<(), MetaError>(())
        })?;
        self.checks.lock().remove(&id);
        Ok(())
    }

    pub fn add(&self, path: &Path) -> Result<(), Refusal> {
        self.meta.check_committable()?;
        let candidate = self.pool.look_at(path);
        let spares = self.all();
        // A new disk may have been mounted in a dead spare's place.
        let displaced =
            spares.iter().filter(|spare| spare.path == path && Some(spare.id) != candidate.spare(&self.pool));
        let displaced: Vec<MemberId> = displaced.map(|spare| spare.id).collect();
        if spares.len() - displaced.len() >= MAX_MEMBERS {
            return Err(Refusal::TooManySpares);
        }
        let id = self.pool.label_spare(candidate)?;
        displaced.into_iter().try_for_each(|id| self.record(id, None))?;
        self.record(id, Some(path))?;
        Ok(self.committer.commit()?)
    }

    pub fn find(&self, names: &[&Path]) -> Option<Spare> {
        self.all().into_iter().find(|spare| is_called(names, spare.id, Some(spare.path.as_os_str().as_bytes())))
    }

    /// False if `names` do not mean a spare.
    pub fn try_remove(&self, names: &[&Path]) -> Result<bool, Refusal> {
        let Some(spare) = self.find(names) else { return Ok(false) };
        self.record(spare.id, None)?;
        self.committer.commit()?;
        if let Err(error) = self.pool.erase_spare(spare.id, &spare.path) {
            log::warn!("{} is no longer a spare, but could not be emptied: {error}", text::path(&spare.path));
        }
        Ok(true)
    }

    /// Starts the checks that are due, and takes the results that have come. It hardly waits.
    pub fn step(&self) {
        let spares = self.all();
        if spares.is_empty() {
            return;
        }
        self.follow_moves(&spares);
        let spares = self.all();
        let now = self.pool.uptime();
        let has_passed =
            |since: Option<Duration>, time: Duration| since.is_none_or(|at| now >= at.saturating_add(time));
        self.start(&spares, |checks| {
            let is_trial_due = self.pool.options().probe_interval.is_some_and(|time| has_passed(checks.tried_at, time));
            let depth = if is_trial_due { SpareDepth::Try } else { SpareDepth::Look };
            has_passed(checks.looked_at, LOOK_EVERY).then_some(depth)
        });
        self.collect(&spares);
    }

    /// Checks them all now, and waits a moment for that.
    pub fn check(&self, depth: SpareDepth) {
        let spares = self.all();
        self.collect(&spares);
        self.start(&spares, |_| Some(depth));
        let deadline = Instant::now() + if depth == SpareDepth::Try { COMMAND_WAITS } else { COMMAND_WAITS / 10 };
        while self.collect(&spares) > 0 && Instant::now() < deadline {
            std::thread::sleep(Duration::from_millis(2));
        }
    }

    fn start(&self, spares: &[Spare], due: impl Fn(&Checks) -> Option<SpareDepth>) {
        let now = self.pool.uptime();
        let mut all = self.checks.lock();
        for spare in spares {
            let checks = all.entry(spare.id).or_default();
            let Some(depth) = due(checks).filter(|_| checks.running.is_none()) else { continue };
            // Only a trial can clear it of what a trial has found.
            let depth = if matches!(checks.verdict, Some(Err(_))) { SpareDepth::Try } else { depth };
            checks.running = Some((self.pool.check_spare(spare.id, &spare.path, depth), now));
            checks.looked_at = Some(now);
            checks.tried_at = if depth == SpareDepth::Try { Some(now) } else { checks.tried_at };
        }
    }

    /// Returns how many checks are still running.
    fn collect(&self, spares: &[Spare]) -> usize {
        let mut running = 0;
        for spare in spares {
            let mut all = self.checks.lock();
            let Some(checks) = all.get_mut(&spare.id) else { continue };
            let Some((task, since)) = &checks.running else { continue };
            let is_late = self.pool.uptime() > *since + self.pool.options().io_timeout;
            let result = task.wait_until(Instant::now());
            match &result {
                Some(_) => checks.running = None,
                None => running += 1,
            }
            checks.verdict = Some(match result {
                None if is_late => Err("it does not answer".into()),
                None => continue,
                Some(Err(error)) if disk::is_shortage(&error) => continue,
                Some(Err(error)) => Err(error.to_string()),
                Some(Ok(SpareFinding::Ready(space))) => Ok(space),
                Some(Ok(SpareFinding::Enlisted)) => {
                    drop(all);
                    self.forget_enlisted(spare);
                    continue;
                }
            });
            match checks.verdict.clone() {
                Some(Err(why)) => self.report(checks, spare, format!("does not work: {why}")),
                _ if checks.failure.is_none() => checks.reported = None,
                _ => {}
            }
        }
        running
    }

    fn report(&self, checks: &mut Checks, spare: &Spare, what: String) {
        let message = format!("the spare {} {what}", text::path(&spare.path));
        if checks.reported.replace(what.clone()) != Some(what) && self.meta.is_active() {
            self.pool.health().event(EventKind::SpareFailed, None, message);
        }
    }

    /// If this fails, the next check finds it enlisted again.
    pub fn forget_enlisted(&self, spare: &Spare) {
        if self.record(spare.id, None).is_ok() && self.committer.commit().is_ok() {
            let _ = self.pool.erase_spare(spare.id, &spare.path);
        }
    }

    /// It is not used for a while.
    pub fn note_failure(&self, spare: &Spare, why: String) {
        let mut all = self.checks.lock();
        let checks = all.entry(spare.id).or_default();
        checks.failure = Some((why.clone(), self.pool.uptime()));
        self.report(checks, spare, why);
    }

    /// A spare that is not at its last path may have turned up at one that the pool watches.
    fn follow_moves(&self, spares: &[Spare]) {
        let is_lost = |id| spares.iter().any(|spare| spare.id == id && matches!(spare.verdict, Some(Err(_))));
        for (path, id) in self.pool.spares_at_watched_paths() {
            if is_lost(id) && spares.iter().all(|spare| spare.path != path) {
                let _ = self.record(id, Some(&path));
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_list_keeps_its_format() {
        crate::meta::assert_stored_as(&Listed([(MemberId(7), b"/s".to_vec())].into()), &[1, 7, 2, b'/', b's']);
    }
}
