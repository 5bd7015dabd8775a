//! What a mount knows of its commits, and of the records that each member has.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::log::LogPlace;
use super::member_state::{MemberCommitState, MemberStates};
use super::record::{self, CommitRecord, Position};
use super::retry::RetryTimers;
use crate::meta::members;
use crate::meta::pages::Mirror;
use crate::pool::{HealthRecord, MemberHandle, MemberId, wait_all};

/// A commit that redb has applied in memory, and that is not yet published.
#[derive(Clone, Copy, Default)]
pub struct StagedCommit {
    /// What `Rows::next_commit` was while its changes were made.
    pub number: u64,
    /// It holds this many operations, counted from the mount.
    pub operations: u64,
}

pub struct CommitState {
    /// The last record that was written anywhere, or that the mount started from. While a commit is staged, it is
    /// being made into that one's record, and only publishing may write it.
    pub record: CommitRecord,
    /// The last position that is known to be on a majority, or that the mount started from.
    pub(super) published: Position,
    pub(super) mirror: Arc<Mirror>,
    pub(super) staged: Option<StagedCommit>,
    /// Where the log's next entry goes. `None` while the log is closed: once an append has failed or a commit has
    /// begun, and until a commit is published.
    pub log_end: Option<LogPlace>,
    pub(super) members: MemberStates,
    /// The epoch that this mount holds on a majority, or 0.
    pub(super) epoch: u64,
    pub(super) retries: RetryTimers,
    /// For each member that caught up by difference, the next leaf to verify.
    pub(super) next_unverified_leaf: BTreeMap<MemberId, u64>,
    /// The pool's health as the rows have it.
    pub(super) saved_health: HealthRecord,
    /// The count of the pool's disturbances that a provisional mount has taken into account. If the pool's own count
    /// differs, a member has come or gone, and the state is loaded again.
    pub(super) disturbances_seen: u64,
    /// The count of shortages when loading began. One that struck meanwhile may have hidden a member.
    pub(super) shortages_before_load: u64,
}

impl CommitState {
    /// The state of a mount that starts from `record`.
    pub(super) fn new(record: CommitRecord, mirror: Arc<Mirror>, members: MemberStates) -> CommitState {
        CommitState {
            published: record.position,
            record,
            mirror,
            staged: None,
            log_end: None,
            members,
            epoch: 0,
            retries: RetryTimers::default(),
            next_unverified_leaf: BTreeMap::new(),
            saved_health: HealthRecord::default(),
            disturbances_seen: 0,
            shortages_before_load: 0,
        }
    }

    /// Whether the member has the last published record, or a later one.
    pub fn is_current(&self, id: MemberId) -> bool {
        self.members.get(&id).is_some_and(|member| member.position() >= Some(self.published))
    }

    /// The highest epoch that this mount has seen claimed or used, its own included.
    pub(super) fn highest_epoch(&self) -> u64 {
        self.members.values().map(MemberCommitState::claimed_epoch).fold(self.record.position.epoch, u64::max)
    }

    /// Writes a claim of `epoch` durably. Returns the online members that now have it.
    pub(super) fn write_claim(&mut self, epoch: u64, handles: &[Arc<MemberHandle>]) -> Vec<Arc<MemberHandle>> {
        let mut tasks = Vec::new();
        for handle in handles {
            let slot = self.members.entry(handle.id()).or_default().begin_claim(epoch);
            tasks.push(record::write_slot(handle, slot, &epoch));
        }
        members::online_after_write(wait_all(tasks))
    }

    /// Writes the record durably to members that have its pages. Returns the online members that now have it.
    pub(super) fn write_record(&mut self, handles: &[Arc<MemberHandle>]) -> Vec<Arc<MemberHandle>> {
        let mut tasks = Vec::new();
        for handle in handles {
            let slot = self.members.get(&handle.id()).map_or(0, MemberCommitState::next_record_slot);
            tasks.push(record::write_slot(handle, slot, &self.record));
        }
        let written = members::online_after_write(wait_all(tasks));
        for handle in &written {
            self.members.entry(handle.id()).or_default().note_record_written(self.record.clone());
        }
        written
    }
}
