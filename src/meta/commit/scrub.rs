//! Finds and heals bad copies of the metadata. Each step holds the commit state's lock, so that it cannot overwrite
//! what a commit has just written, and commits go on between the steps.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::member_state::MemberCommitState;
use crate::meta::error::MetaError;
use crate::meta::pages::{HealMode, LeafHealer, MetadataFindings};
use crate::meta::{Meta, members};
use crate::pool::{MemberHandle, MemberId, Priority, Task, wait_all};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LeafOutcome {
    Verified,
    /// The checksum tree has no such leaf.
    PastTheEnd,
}

impl Meta {
    /// Verifies pages, checksums, labels and commit records on the members that should have them. An
    /// active mount also repairs them. `carry_on` is asked between steps.
    pub fn check_and_repair(&self, carry_on: &dyn Fn() -> bool) -> Result<MetadataFindings, MetaError> {
        let mode = if self.may_write() { HealMode::Heal } else { HealMode::CheckOnly };
        let handles = match mode {
            HealMode::Heal => members::online_voters(&self.pool),
            HealMode::CheckOnly => {
                let copies = self.summary().copies;
                copies.iter().filter_map(|&seat| self.pool.readable_handle(seat)).collect()
            }
        };
        let mut findings = MetadataFindings::default();
        self.verify_and_heal_labels_and_records(&handles, mode, &mut findings);
        let mut leaf = 0;
        while carry_on() && self.verify_and_heal_leaf(leaf, &handles, mode, &mut findings)? == LeafOutcome::Verified {
            leaf += 1;
        }
        self.discount_free_pages(&mut findings);
        self.add_to_error_counts(&findings, mode);
        Ok(findings)
    }

    /// Reads every table, if some page failed its checksum, to learn whether that page is in use.
    fn discount_free_pages(&self, findings: &mut MetadataFindings) {
        let mismatched = findings.mismatched_pages();
        if !findings.has_lost_pages && mismatched.is_empty() {
            return;
        }
        let committed = self.rows().committed();
        let free = committed.free_among(mismatched);
        findings.has_lost_pages = free.is_err();
        let free = free.unwrap_or_default();
        findings.count_mismatches(|_, page| !free.contains(&page));
    }

    /// Heals the leaves under which readers have met a bad copy.
    pub(super) fn heal_reported(&self) {
        let mirror = self.commit_state.lock().mirror.clone();
        let reports = mirror.take_reports();
        let leaves: BTreeSet<u64> = reports.iter().map(|report| report.leaf).collect();
        let reported_members: BTreeSet<MemberId> = reports.iter().map(|report| report.member).collect();
        let mut findings = MetadataFindings::default();
        for leaf in leaves {
            let _ = self.verify_and_heal_leaf(leaf, &members::online_voters(&self.pool), HealMode::Heal, &mut findings);
        }
        // What differs on the others may be free pages, and finding that out would mean reading every table.
        findings.count_mismatches(|id, _| reported_members.contains(&id));
        self.add_to_error_counts(&findings, HealMode::Heal);
    }

    fn add_to_error_counts(&self, findings: &MetadataFindings, mode: HealMode) {
        for (&id, &count) in &findings.bad_copies {
            let Some(handle) = self.pool.handle(id) else { continue };
            handle.count_bad_checksums(count);
            if mode == HealMode::Heal && handle.is_online() {
                handle.count_repairs(count, "metadata");
            }
        }
    }

    fn verify_and_heal_labels_and_records(
        &self,
        handles: &[Arc<MemberHandle>],
        mode: HealMode,
        findings: &mut MetadataFindings,
    ) {
        let mut state = self.commit_state.lock();
        for (handle, bad_labels) in wait_all(handles.iter().map(|handle| verify_and_heal_labels(handle, mode))) {
            findings.count_bad(handle.id(), bad_labels.unwrap_or(0));
        }
        // A record that has gone bad leaves the member with an older one than it is known to have had, or with none.
        let mut stale = Vec::new();
        for (handle, on_disk) in wait_all(handles.iter().map(MemberCommitState::read)) {
            let Ok(on_disk) = on_disk else { continue };
            let Some(known) = state.members.get_mut(&handle.id()) else { continue };
            if on_disk.position() < known.position() {
                findings.count_bad(handle.id(), 1);
                *known = on_disk;
                stale.push(handle);
            }
        }
        if mode == HealMode::Heal && state.staged.is_none() {
            state.write_record(&stale);
        }
    }

    /// Deals with one leaf of the checksum tree on `handles`: the pages under it, and the nodes above it.
    pub(super) fn verify_and_heal_leaf(
        &self,
        index: u64,
        handles: &[Arc<MemberHandle>],
        mode: HealMode,
        findings: &mut MetadataFindings,
    ) -> Result<LeafOutcome, MetaError> {
        let state = self.commit_state.lock();
        let Some(leaf) = state.mirror.leaf(index)? else { return Ok(LeafOutcome::PastTheEnd) };
        let healer = LeafHealer {
            pool: &self.pool,
            leaf: &leaf,
            is_current: &|id| state.is_current(id),
            has_staged_commit: state.staged.is_some(),
        };
        healer.verify_and_heal(handles, mode, findings)?;
        Ok(LeafOutcome::Verified)
    }
}

/// The task returns how many of the member's labels were bad.
fn verify_and_heal_labels(handle: &Arc<MemberHandle>, mode: HealMode) -> Task<usize> {
    match mode {
        HealMode::Heal => handle.submit_write(Priority::Foreground, MemberHandle::restore_labels),
        HealMode::CheckOnly => handle.submit_read(Priority::Foreground, |handle| {
            let bad_copies = handle.count_bad_labels()?;
            // A disk that has just been unplugged has no readable label either.
            if bad_copies > 0 {
                handle.confirm_present()?;
            }
            Ok(bad_copies)
        }),
    }
}
