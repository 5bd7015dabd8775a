//! What one member's `meta/commit` holds, and which of its slots may be written next.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;

use super::record::{
    COMMIT, CommitRecord, FIRST_CLAIM_SLOT, MAX_COUNTER, Position, SLOT_BYTES, SLOTS, decrypt, names_unknown_code,
    unseal,
};
use crate::disk::{Buffer, Route};
use crate::meta::pages::{PAGES, SUMS};
use crate::pool::{FileName, MemberHandle, MemberId, PoolId, Priority, Task};

/// For every member whose slots have been read or written.
pub type MemberStates = BTreeMap<MemberId, MemberCommitState>;

#[derive(Clone, Debug, Default)]
pub struct MemberCommitState {
    record: Option<CommitRecord>,
    claimed_epoch: u64,
    /// 0 or 1: the slot that `record` is not in.
    next_record_slot: usize,
    /// 0 or 1, counted from [`FIRST_CLAIM_SLOT`].
    next_claim_slot: usize,
    has_whole_files: bool,
    has_unknown_code: bool,
}

impl MemberCommitState {
    /// Reads it from the device. A member without `meta/commit` has no record and no claim.
    pub fn read(handle: &Arc<MemberHandle>) -> Task<MemberCommitState> {
        handle.submit_read(Priority::Foreground, |handle| {
            // The files may have been deleted or swapped since they were opened.
            handle.close_files();
            let mut slots = Buffer::zeroed(SLOTS * SLOT_BYTES);
            if let Some(file) = handle.file_if_present(COMMIT)? {
                file.read(&mut slots, 0, Route::Device)?;
            }
            decrypt(handle, &mut slots);
            let mut state = MemberCommitState::from_slots(handle.label.pool, &slots);
            let needed_bytes = state.record().map_or(u64::MAX, CommitRecord::stored_bytes);
            state.has_whole_files = file_len(handle, PAGES)? >= needed_bytes && file_len(handle, SUMS)? > 0;
            Ok(state)
        })
    }

    fn from_slots(pool: PoolId, slots: &[u8]) -> MemberCommitState {
        let slot = |n: usize| &slots[n * SLOT_BYTES..][..SLOT_BYTES];
        let read_record = |n: usize| unseal::<CommitRecord>(pool, n, slot(n));
        let read_claim = |n: usize| unseal::<u64>(pool, n, slot(n)).filter(|&epoch| epoch < MAX_COUNTER);
        let mut records = [0, 1].map(read_record);
        let claims = [FIRST_CLAIM_SLOT, FIRST_CLAIM_SLOT + 1].map(read_claim);

        // `None`, for a slot that is not intact, is less than anything else.
        let position = |n: usize| records[n].as_ref().map(|record| record.position);
        let newer_slot = usize::from(position(1) >= position(0));
        let record = records[newer_slot].take();
        let record_epoch = record.as_ref().map_or(0, |record| record.position.epoch);
        MemberCommitState {
            record,
            claimed_epoch: claims.into_iter().flatten().fold(record_epoch, u64::max),
            next_record_slot: 1 - newer_slot,
            next_claim_slot: usize::from(claims[1] < claims[0]),
            has_whole_files: false,
            has_unknown_code: [0, 1].into_iter().any(|n| names_unknown_code(pool, n, slot(n))),
        }
    }

    pub fn has_unknown_code(&self) -> bool {
        self.has_unknown_code
    }

    /// The newer of its intact records.
    pub fn record(&self) -> Option<&CommitRecord> {
        self.record.as_ref()
    }

    pub fn position(&self) -> Option<Position> {
        self.record().map(|record| record.position)
    }

    /// The highest epoch that anybody has claimed on it.
    pub fn claimed_epoch(&self) -> u64 {
        self.claimed_epoch
    }

    /// Whether, when it was read, its files were as long as its record needs.
    pub fn has_whole_files(&self) -> bool {
        self.has_whole_files
    }

    pub fn next_record_slot(&self) -> usize {
        self.next_record_slot
    }

    /// `record` is durable in the next slot.
    pub fn note_record_written(&mut self, record: CommitRecord) {
        self.record = Some(record);
        self.next_record_slot = 1 - self.next_record_slot;
    }

    /// Returns the slot to write the claim to. It counts from now on, since even a write that fails may land.
    pub fn begin_claim(&mut self, epoch: u64) -> usize {
        assert!(epoch > self.claimed_epoch, "no epoch is claimed twice");
        let slot = FIRST_CLAIM_SLOT + self.next_claim_slot;
        self.claimed_epoch = epoch;
        self.next_claim_slot = 1 - self.next_claim_slot;
        slot
    }
}

/// 0 for a file that is absent.
fn file_len(handle: &MemberHandle, name: FileName) -> io::Result<u64> {
    match handle.file_if_present(name)? {
        Some(file) => Ok(file.size()?.len),
        None => Ok(0),
    }
}
