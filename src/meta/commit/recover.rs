//! Starts a mount, and takes it from provisional to active.
//!
//! Members can appear in any order, and one that comes late may hold a newer state than those that came first. So:
//!
//! 1. The mount loads the best state that is there, and shows it. It is *provisional*, and writes nothing.
//! 2. An *obstacle* keeps it so: there is no majority, no holder of the log or no readable copy of the newest commit,
//!    or the mount is read-only. Whenever that may have changed, it loads again, and shows the better state.
//! 3. Once there is no obstacle, the members join, and the mount claims an epoch and commits. It is *active* for good.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use super::labels::record_features;
use super::load::{Loaded, load};
use super::member_state::MemberStates;
use super::publish::{CommitOptions, NextLog};
use super::record::CommitRecord;
use super::reserve::Floor;
use super::state::{CommitState, StagedCommit};
use crate::meta::Meta;
use crate::meta::error::MetaError;
use crate::meta::pages::{Mirror, Pointer};
use crate::meta::tables::{CommittedView, Rows, Single};
use crate::pool::{HealthRecord, MemberHandle, Pool, Roster};
use crate::tuning::Tuning;

impl Meta {
    /// Writes the first commit of a pool whose members have just been labelled. `fill` makes its rows.
    pub fn create(pool: Arc<Pool>, tuning: Tuning, fill: impl FnOnce(&mut Rows)) -> Result<(), MetaError> {
        let mirror = Mirror::new(pool.clone(), &tuning, Pointer::default(), 0);
        let empty = CommittedView::create(mirror.clone(), tuning.cache_bytes as usize)?;
        let record = CommitRecord { lineage: pool.random(), head: empty.head().clone(), ..CommitRecord::default() };
        let mut state = CommitState::new(record, mirror, MemberStates::new());
        // Making the empty tables was a transaction, whose pages are still to be published.
        state.staged = Some(StagedCommit::default());
        let rows = Rows::new(empty, &tuning)?;
        let meta = Meta::new(pool.clone(), tuning, rows, state);
        meta.rows().atomically(|rows| {
            fill(rows);
            if pool.name().text().is_some() {
                rows.put(Single::Name.key(), &pool.name());
            }
            pool.key_ring().iter().for_each(|ring| rows.put(Single::Keys.key(), ring));
            record_features(rows, &pool)
        })?;
        meta.join(&pool.readable_handles());
        meta.check_all_online()?;
        if !meta.reserve_for_commit(0, Floor::Adding) {
            return Err(MetaError::CannotJoin("a member".into(), "its disk is full".into()));
        }
        let options = CommitOptions { log: NextLog::None, ..CommitOptions::default() };
        meta.commit_locked(&mut meta.commit_state.lock(), options)?;
        meta.check_all_online()
    }

    fn check_all_online(&self) -> Result<(), MetaError> {
        match self.pool.roster().members.iter().find(|member| !self.pool.is_online(member.id)) {
            Some(member) => Err(self.cannot_join(member.id)),
            None => Ok(()),
        }
    }

    /// Opens the metadata, and makes the mount active if it can be.
    pub fn open(pool: Arc<Pool>, tuning: Tuning) -> Result<Arc<Meta>, MetaError> {
        pool.check_unlocked()?;
        let Loaded { mut rows, mut state, obstacle } = load(&pool, &tuning)?;
        take_labels_from(&mut rows, &pool);
        pool.check_key()?;
        state.saved_health = rows.get_or_default::<HealthRecord>(&Single::Health.key()).unwrap_or_default();
        pool.health().restore(state.saved_health.clone());
        let meta = Meta::new(pool, tuning, rows, state);
        meta.activate_unless(obstacle);
        Ok(meta)
    }

    /// Loads a provisional mount's state again if the outcome may differ, and makes the mount active if it can be.
    pub(super) fn reload_if_due(&self) {
        let mut state = self.commit_state.lock();
        if !self.is_reload_due(&state) || self.is_active() {
            return;
        }
        state.disturbances_seen = self.pool.health().disturbances();
        state.shortages_before_load = self.pool.health().shortages();
        let obstacle = match load(&self.pool, &self.tuning) {
            Ok(loaded) if is_no_better(&loaded, &state) => {
                // Loading has set the roster, and setting it back counts as a disturbance.
                self.pool.set_roster(state.record.roster.clone());
                state.disturbances_seen = self.pool.health().disturbances();
                loaded.obstacle
            }
            Ok(loaded) => {
                self.replace_state(&mut state, loaded.rows, loaded.state);
                loaded.obstacle
            }
            Err(error) => Some(error),
        };
        drop(state);
        self.activate_unless(obstacle);
    }

    fn is_reload_due(&self, state: &CommitState) -> bool {
        let health = self.pool.health();
        if state.disturbances_seen != health.disturbances() || state.shortages_before_load != health.shortages() {
            return true;
        }
        let can_be_retried = |handle: &Arc<MemberHandle>| {
            let has_failed_to_join = handle.problem().is_some() || state.retries.is_put_off(handle.id());
            has_failed_to_join && !handle.is_online() && self.is_due_to_join(state, handle)
        };
        let obstacle = self.summary.lock().obstacle.clone();
        match obstacle {
            None => false,
            Some(MetaError::ReadOnly) => !self.pool.is_read_only(),
            // A member that faulted or was put off may be what stopped the last attempt.
            Some(_) => self.pool.readable_handles().iter().any(can_be_retried),
        }
    }

    /// Shows another state in place of the provisional one.
    fn replace_state(&self, state: &mut CommitState, mut rows: Rows, mut loaded: CommitState) {
        if let Ok(saved_health) = rows.get_or_default::<HealthRecord>(&Single::Health.key()) {
            // An unchanged row may be from this mount's own attempt to commit, and then has its counts in it already.
            if saved_health != state.saved_health {
                self.pool.health().restore(saved_health.clone());
            }
            loaded.saved_health = saved_health;
        }
        take_labels_from(&mut rows, &self.pool);
        *state = CommitState { retries: std::mem::take(&mut state.retries), ..loaded };
        self.is_being_replaced.store(true, Ordering::Release);
        *self.rows.lock() = rows;
        self.durable_operations.store(0, Ordering::Release);
        self.last_durable_commit.store(0, Ordering::Release);
        self.update_summary(state);
        if let Some(listener) = self.on_replaced.get() {
            listener();
        }
        self.is_being_replaced.store(false, Ordering::Release);
    }

    /// Makes the mount active, or else notes what keeps it provisional.
    fn activate_unless(&self, obstacle: Option<MetaError>) {
        let outcome = if let Some(obstacle) = obstacle {
            Err(obstacle)
        } else if self.pool.is_read_only() {
            Err(MetaError::ReadOnly)
        } else {
            self.activate(CommitOptions::default())
        };
        if outcome.is_ok() {
            self.restore_reserve();
        } else {
            // The attempt has changed the members' conditions itself, which is no reason for another.
            self.commit_state.lock().disturbances_seen = self.pool.health().disturbances();
        }
        self.summary.lock().obstacle = outcome.err();
    }

    /// Commits what was loaded, the log included.
    ///
    /// A crash can leave a record on a minority only. So a later mount might miss the one that was loaded and choose an
    /// older one, or find a newer one on a member that is now away. A commit can overwrite the pages of either. So the
    /// loaded record is first restated, with no new pages, on a majority and under a new epoch. After that, no mount
    /// with a majority chooses those others.
    fn activate(&self, options: CommitOptions<'_>) -> Result<(), MetaError> {
        self.join(&self.candidates_to_join());
        let mut state = self.commit_state.lock();
        // If a commit is staged, an earlier attempt has got past this.
        if state.staged.is_none() {
            self.publish(&mut state, CommitOptions { log: NextLog::Keep, roster: None, ..options })?;
        }
        self.commit_locked(&mut state, options)?;
        self.is_active.store(true, Ordering::Release);
        self.summary.lock().obstacle = None;
        Ok(())
    }

    /// Commits a new roster. With `force` it needs neither a majority nor the log, and where either is
    /// lacking it starts a new lineage.
    pub fn set_roster(&self, roster: &Roster, force: bool) -> Result<(), MetaError> {
        if let Err(error) = self.check_committable() {
            let can_be_forced = matches!(error, MetaError::NoQuorum { .. } | MetaError::NoLog(_));
            if !force || !can_be_forced || self.pool.is_read_only() {
                return Err(error);
            }
            self.commit_state.lock().record.fork(self.pool.random());
        }
        let options = CommitOptions { roster: Some(roster), is_forced: force, log: NextLog::New };
        if !self.is_active() {
            return self.activate(options);
        }
        self.commit_locked(&mut self.commit_state.lock(), options)
    }
}

/// What each member has a copy of beside its label.
fn take_labels_from(rows: &mut Rows, pool: &Pool) {
    pool.set_name(rows.get_or_default(&Single::Name.key()).unwrap_or_default());
    if pool.cipher().is_some()
        && let Ok(Some(ring)) = rows.get(&Single::Keys.key())
        && let Some(extended) = pool.adopt_key_ring(ring)
    {
        ::log::warn!("this key was added after the state that the members have, and is added to that");
        let _ = rows.atomically(|rows| {
            rows.put(Single::Keys.key(), &extended);
            Ok::<(), MetaError>(())
        });
    }
}

/// Whether what is shown should stay. Members may have left since it was loaded, and taken the newest record or the log
/// with them. So a state that cannot become active replaces it only if it is no older, and has heard a new member.
fn is_no_better(loaded: &Loaded, shown: &CommitState) -> bool {
    let is_older = loaded.state.published < shown.published;
    let has_new_member = loaded.state.members.keys().any(|id| !shown.members.contains_key(id));
    loaded.obstacle.is_some() && (is_older || !has_new_member)
}
