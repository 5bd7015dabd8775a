//! The first half of a commit: freezes the changed rows, and has redb apply them in memory.

use parking_lot::MutexGuard;

use super::lineage;
use super::publish::{CommitOptions, NextLog};
use super::state::{CommitState, StagedCommit};
use crate::meta::Meta;
use crate::meta::error::MetaError;
use crate::meta::tables::{Rows, Single};

/// Whether a commit has been made.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Committed {
    Yes,
    No,
}

impl Meta {
    /// Commits every change, if `is_ready` agrees. That is the commit's last operation, and must read no committed row.
    /// `after_freeze` runs once later operations can no longer get into this commit.
    pub fn commit_if(
        &self,
        is_ready: impl FnOnce(&mut Rows) -> bool,
        after_freeze: impl FnOnce(),
    ) -> Result<Committed, MetaError> {
        let mut state = self.commit_state.lock();
        self.check_committable()?;
        let options = CommitOptions::default();
        self.publish_staged(&mut state, options)?;
        let mut rows = self.rows();
        if !rows.atomically(|rows| Ok::<bool, MetaError>(is_ready(rows)))? {
            return Ok(Committed::No);
        }
        self.stage(&mut state, rows, after_freeze)?;
        self.publish(&mut state, options).map(|()| Committed::Yes)
    }

    /// The last commit of a mount. It says that there is no log, so the next mount needs no holder.
    pub fn commit_and_close(&self) -> Result<(), MetaError> {
        let mut state = self.commit_state.lock();
        self.check_committable()?;
        let options = CommitOptions { log: NextLog::None, ..CommitOptions::default() };
        self.commit_locked(&mut state, options)?;
        // Only a later record can say that this one reached a majority. Without that, a copy of the pool from just
        // before it could take it for an interrupted commit, and overwrite it.
        let _ = self.publish(&mut state, options);
        Ok(())
    }

    /// Whether a commit would record anything.
    pub fn needs_commit(&self) -> bool {
        let state = self.commit_state.lock();
        state.staged.is_some()
            || self.members_changed(&state)
            || state.saved_health != self.pool.health().record()
            || self.rows.lock().changed_rows() > 0
    }

    /// Whether the last commit counts on a member that has gone, or lacks one that has come.
    pub fn members_changed_since_commit(&self) -> bool {
        self.members_changed(&self.commit_state.lock())
    }

    pub(super) fn members_changed(&self, state: &CommitState) -> bool {
        let roster = self.pool.roster();
        let online = roster.voters().filter(|member| self.pool.is_online(member.id)).map(|member| member.seat);
        !online.eq(state.record.online.iter().copied())
    }

    pub(super) fn commit_locked(&self, state: &mut CommitState, options: CommitOptions<'_>) -> Result<(), MetaError> {
        self.publish_staged(state, options)?;
        self.stage(state, self.rows(), || ())?;
        self.publish(state, options)
    }

    /// Finishes a commit that has failed, if there is one.
    fn publish_staged(&self, state: &mut CommitState, options: CommitOptions<'_>) -> Result<(), MetaError> {
        if state.staged.is_some() { self.publish(state, options) } else { Ok(()) }
    }

    fn stage(
        &self,
        state: &mut CommitState,
        mut rows: MutexGuard<'_, Rows>,
        after_freeze: impl FnOnce(),
    ) -> Result<(), MetaError> {
        state.log_end = None;
        // redb would reuse the pages that the staged commit has freed, and the last published record still needs them.
        assert!(state.staged.is_none(), "one commit is published before the next is staged");
        let health = self.pool.health().record();
        rows.atomically(|rows| {
            lineage::note_epoch(rows, &state.record);
            if health != state.saved_health {
                rows.put(Single::Health.key(), &health);
            }
            Ok::<(), MetaError>(())
        })?;
        state.saved_health = health;
        let staged = StagedCommit { number: rows.next_commit(), operations: rows.operations() };
        let changes = rows.freeze();
        let previous = rows.committed();
        drop(rows);
        after_freeze();

        if !changes.is_empty() {
            let next = previous.apply(&changes)?;
            state.record.head = next.head().clone();
            self.rows.lock().install(next);
        }
        state.staged = Some(staged);
        Ok(())
    }
}
