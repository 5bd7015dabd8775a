//! The first half of a commit: freezes the changed rows, and has redb apply them in memory.

use super::lineage;
use super::publish::{CommitOptions, NextLog};
use super::state::{CommitState, StagedCommit};
use crate::meta::Meta;
use crate::meta::error::MetaError;
use crate::meta::tables::Single;

impl Meta {
    /// Commits every change. `after_freeze` runs once later operations can no longer get into this commit.
    pub fn commit(&self, after_freeze: impl FnOnce()) -> Result<(), MetaError> {
        let mut state = self.commit_state.lock();
        self.check_committable()?;
        self.commit_locked(&mut state, CommitOptions::default(), after_freeze)
    }

    /// The last commit of a mount. It says that there is no log, so the next mount needs no holder.
    pub fn commit_and_close(&self) -> Result<(), MetaError> {
        let mut state = self.commit_state.lock();
        self.check_committable()?;
        let options = CommitOptions { log: NextLog::None, ..CommitOptions::default() };
        self.commit_locked(&mut state, options, || ())?;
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

    pub(super) fn commit_locked(
        &self,
        state: &mut CommitState,
        options: CommitOptions<'_>,
        after_freeze: impl FnOnce(),
    ) -> Result<(), MetaError> {
        state.log_offset = None;
        if state.staged.is_some() {
            self.publish(state, options)?;
            state.log_offset = None;
        }
        self.stage(state, after_freeze)?;
        self.publish(state, options)
    }

    fn stage(&self, state: &mut CommitState, after_freeze: impl FnOnce()) -> Result<(), MetaError> {
        // redb would reuse the pages that the staged commit has freed, and the last published record still needs them.
        assert!(state.staged.is_none(), "one commit is published before the next is staged");
        let health = self.pool.health().record();
        let mut rows = self.rows();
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
