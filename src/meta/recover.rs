//! Creates the metadata, opens it, and takes a provisional mount to an active one.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use super::commit::{Journal, LogTerms, Terms};
use super::mirror::Mirror;
use super::record::{CommitRecord, Marks};
use super::tables::Snapshot;
use super::{Floor, Meta, MetaError, Rows, Single, lineage, log};
use crate::pool::{HealthRecord, MemberId, Pool, Roster, wait_all};
use crate::text;
use crate::tuning::Tuning;

fn new_journal(record: CommitRecord, mirror: Arc<Mirror>, marks: BTreeMap<MemberId, Marks>) -> Journal {
    let (retries, saved_health) = Default::default();
    let published = record.position;
    Journal {
        record,
        published,
        mirror,
        staged: None,
        log_offset: None,
        marks,
        epoch: 0,
        retries,
        unverified: BTreeMap::new(),
        saved_health,
        examined: 0,
        shortages_before: 0,
    }
}

/// The best state on the attached members, with its log applied in memory, and why it may be incomplete.
fn load(pool: &Arc<Pool>, tuning: &Tuning) -> Result<(Rows, Journal, Option<MetaError>), MetaError> {
    let examined = pool.health.disturbances();
    let shortages_before = pool.health.shortages();
    let marks = wait_all(pool.links().iter().map(Marks::read));
    let marks: BTreeMap<_, _> = marks.into_iter().filter_map(|(link, marks)| Some((link.id(), marks.ok()?))).collect();
    let newest = lineage::newest_record(pool, &marks)?;
    if *pool.roster() != newest.roster {
        pool.set_roster(newest.roster.clone());
    }
    // An older state is better than none, but is only shown: a member that returns may have the newest whole.
    let mut records: Vec<&CommitRecord> = marks.values().filter_map(|marks| marks.record.as_ref()).collect();
    records.sort_by_key(|record| std::cmp::Reverse(record.position));
    records.dedup();
    let open = |record: &CommitRecord| {
        let mirror = Mirror::new(pool.clone(), record.sums_root, record.page_count);
        let snapshot = Snapshot::open(mirror.clone(), record.head.clone(), tuning.cache_bytes as usize)?;
        Ok::<_, MetaError>((record.clone(), mirror, Rows::new(snapshot)?))
    };
    let (record, mirror, mut rows) =
        open(&newest).or_else(|error| records.into_iter().skip(1).find_map(|older| open(older).ok()).ok_or(error))?;
    lineage::check_one_side(pool, &marks, |_, own| !lineage::is_rival(&rows, own))?;
    let is_older = record.position != newest.position;
    pool.dismiss_strangers();

    let entries = log::replay(pool, &record);
    let no_log = entries.is_none().then(|| MetaError::NoLog(text::Timestamp(record.time).to_string()));
    let is_log_empty = entries.as_ref().is_some_and(Vec::is_empty);
    rows.atomically(|rows| {
        entries.into_iter().flatten().flatten().for_each(|(key, value)| rows.set(key, value));
        Ok::<(), MetaError>(())
    })?;
    let quorum = record.roster.quorum(|id| marks.contains_key(&id));
    let obstacle =
        is_older.then_some(MetaError::Unreadable).or(no_log).or((!quorum.is_majority()).then(|| quorum.into()));
    let journal = Journal {
        examined,
        shortages_before,
        log_offset: is_log_empty.then_some(0),
        ..new_journal(record, mirror, marks)
    };
    Ok((rows, journal, obstacle))
}

fn knows_less(loaded: &Journal, shown: &Journal) -> bool {
    loaded.published < shown.published || loaded.marks.keys().all(|id| shown.marks.contains_key(id))
}

impl Meta {
    /// Writes the first commit of a pool whose members have just been labelled. `fill` makes its rows.
    pub fn create(pool: Arc<Pool>, tuning: Tuning, fill: impl FnOnce(&mut Rows)) -> Result<(), MetaError> {
        let mirror = Mirror::new(pool.clone(), 0, 0);
        let snapshot = Snapshot::create(mirror.clone(), tuning.cache_bytes as usize)?;
        let record =
            CommitRecord { lineage: pool.host.random(), head: snapshot.head.clone(), ..CommitRecord::default() };
        let journal = Journal { staged: Some((0, 0)), ..new_journal(record, mirror, BTreeMap::new()) };
        let meta = Meta::new(pool.clone(), tuning, Rows::new(snapshot)?, journal);
        meta.change(|rows| {
            fill(rows);
            Ok::<(), MetaError>(())
        })?;
        meta.join(&pool.links());
        let check_all_online = || match pool.roster().members.iter().find(|member| !pool.is_online(member.id)) {
            Some(member) => Err(meta.cannot_join(member.id)),
            None => Ok(()),
        };
        check_all_online()?;
        if !meta.reserve_for_commit(0, Floor::Adding) {
            return Err(MetaError::CannotJoin("a member".into(), "its disk is full".into()));
        }
        meta.commit_locked(&mut meta.journal.lock(), Terms { log: LogTerms::None, ..Terms::default() }, || ())?;
        check_all_online()
    }

    /// Opens the metadata, and makes the mount active if it can be.
    pub fn open(pool: Arc<Pool>, tuning: Tuning) -> Result<Arc<Meta>, MetaError> {
        let (rows, mut journal, obstacle) = load(&pool, &tuning)?;
        journal.saved_health = rows.get_or_default::<HealthRecord>(&Single::Health.key()).unwrap_or_default();
        pool.health.restore(journal.saved_health.clone());
        let meta = Meta::new(pool, tuning, rows, journal);
        meta.activate_unless(obstacle);
        Ok(meta)
    }

    /// Starts over if members have come since a provisional mount last looked: they may hold a newer state.
    pub(super) fn reconsider(&self) {
        let mut journal = self.journal.lock();
        let is_new = |link: &Arc<crate::pool::Link>| !link.is_online() && self.retry_is_due(&journal, link);
        let has_changed = journal.examined != self.pool.health.disturbances()
            || journal.shortages_before != self.pool.health.shortages();
        let obstacle = self.summary.lock().obstacle.clone();
        let was_read_only = obstacle == Some(MetaError::ReadOnly);
        let has_changed = has_changed || was_read_only && !self.pool.is_read_only();
        let was_interrupted = obstacle.is_some() && !was_read_only;
        let has_faulted = self.pool.links().iter().any(|link| link.problem().is_some() && is_new(link));
        if self.is_active() || !(has_changed || was_interrupted && has_faulted) {
            return;
        }
        journal.examined = self.pool.health.disturbances();
        journal.shortages_before = self.pool.health.shortages();
        let obstacle = match load(&self.pool, &self.tuning) {
            // With fewer members than before, what is already shown is the better state.
            Ok((_, loaded, obstacle @ Some(_))) if knows_less(&loaded, &journal) => {
                self.pool.set_roster(journal.record.roster.clone());
                journal.examined = self.pool.health.disturbances();
                obstacle
            }
            Ok((rows, loaded, obstacle)) => {
                *journal = Journal { retries: std::mem::take(&mut journal.retries), ..loaded };
                *self.rows.lock() = rows;
                self.durable_operations.store(0, Ordering::Release);
                self.committed_generation.store(0, Ordering::Release);
                self.summarise(&journal);
                self.on_replaced.get().iter().for_each(|listener| listener());
                obstacle
            }
            Err(error) => Some(error),
        };
        drop(journal);
        self.activate_unless(obstacle);
    }

    fn activate_unless(&self, obstacle: Option<MetaError>) {
        let obstacle = obstacle.or(self.pool.is_read_only().then_some(MetaError::ReadOnly));
        let obstacle = obstacle.or_else(|| self.activate(Terms::default()).err());
        if obstacle.is_some() {
            self.journal.lock().examined = self.pool.health.disturbances();
        } else {
            self.restore_reserve();
        }
        self.summary.lock().obstacle = obstacle;
    }

    /// The record that the mount started from may be on one member only, and a newer one on a member that is
    /// away. So it is restated under a new epoch before any page is overwritten.
    fn activate(&self, terms: Terms<'_>) -> Result<(), MetaError> {
        self.join(&self.candidates());
        let mut journal = self.journal.lock();
        if journal.staged.is_none() {
            self.publish(&mut journal, Terms { log: LogTerms::Keep, roster: None, ..terms })?;
        }
        self.commit_locked(&mut journal, terms, || ())?;
        self.is_active.store(true, Ordering::Release);
        self.summary.lock().obstacle = None;
        Ok(())
    }

    /// Commits a new roster. With `force` it needs neither a majority nor the log, and where either is
    /// lacking it starts a new lineage.
    pub fn set_roster(&self, roster: &Roster, force: bool) -> Result<(), MetaError> {
        let lacking = match self.check_committable() {
            Err(error @ (MetaError::NoQuorum { .. } | MetaError::NoLog(_))) if !self.pool.is_read_only() => Some(error),
            other => other.map(|()| None)?,
        };
        let terms = Terms { roster: Some(roster), forced: force, log: LogTerms::New };
        match lacking {
            Some(error) if !force => return Err(error),
            Some(_) => self.journal.lock().record.fork(self.pool.host.random()),
            None => {}
        }
        if !self.is_active() {
            return self.activate(terms);
        }
        self.commit_locked(&mut self.journal.lock(), terms, || ())
    }
}
