//! The second half of a commit: claim, sync; pages, sync; record, sync. Each step needs a majority before the next.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use super::log;
use super::record::Position;
use super::state::CommitState;
use crate::disk::Access;
use crate::meta::error::MetaError;
use crate::meta::pages::{self, PAGE_BYTES, PAGES, SUMS, StagedBlocks};
use crate::meta::{Meta, members};
use crate::pool::{MemberHandle, Priority, Quorum, Roster, Seat, wait_all};
use crate::tuning::Bug;

/// How one commit differs from an ordinary one.
#[derive(Clone, Copy, Default)]
pub struct CommitOptions<'a> {
    /// The roster from this record on.
    pub roster: Option<&'a Roster>,
    /// Any one member is enough.
    pub is_forced: bool,
    pub log: NextLog,
}

/// The log that a record names.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum NextLog {
    /// An empty one.
    #[default]
    New,
    /// That of the record before, which this one only restates. Its entries still apply, and it takes no more.
    Keep,
    None,
}

/// Says whether a set of members is enough for a commit. One that changes the roster needs a majority of both the old
/// and the new, so that no later mount can miss it, whichever roster that believes in.
struct QuorumRule {
    old_roster: Roster,
    new_roster: Roster,
    changes_roster: bool,
    is_forced: bool,
}

impl QuorumRule {
    fn new(roster: &Roster, options: CommitOptions<'_>) -> QuorumRule {
        QuorumRule {
            old_roster: roster.clone(),
            new_roster: options.roster.unwrap_or(roster).clone(),
            changes_roster: options.roster.is_some(),
            is_forced: options.is_forced,
        }
    }

    fn check(&self, handles: &[Arc<MemberHandle>]) -> Result<(), MetaError> {
        let old = quorum_among(&self.old_roster, handles);
        let new = quorum_among(&self.new_roster, handles);
        // All the old roster's voters may be dead, when the pool goes back to the disks that they replaced.
        let has_one = if self.changes_roster { new.present > 0 } else { !handles.is_empty() };
        if self.is_forced && has_one {
            return Ok(());
        }
        match [old, new].into_iter().find(|quorum| !quorum.is_majority()) {
            Some(lacking) => Err(lacking.into()),
            None => Ok(()),
        }
    }
}

impl Meta {
    /// Writes the staged pages, if any, and a new record. On an error they stay staged, for another attempt.
    pub(super) fn publish(&self, state: &mut CommitState, options: CommitOptions<'_>) -> Result<(), MetaError> {
        let rule = QuorumRule::new(&self.pool.roster(), options);
        self.claim_epoch(state, &rule)?;

        let blocks = Arc::new(state.mirror.staged());
        let have_pages = self.write_pages(&blocks)?;
        rule.check(&have_pages)?;

        self.advance_record(state, &blocks, &rule.new_roster, &have_pages, options.log);
        let have_record = state.write_record(&have_pages);
        rule.check(&have_record)?;

        self.mark_published(state, options, &have_record);
        if state.record.stored_bytes() < self.stored_bytes() {
            truncate_pages(&have_record, blocks.page_count);
        }
        self.update_summary(state);
        Ok(())
    }

    /// Claims a new epoch, unless this mount holds the highest that any member has heard of.
    fn claim_epoch(&self, state: &mut CommitState, rule: &QuorumRule) -> Result<(), MetaError> {
        let highest = state.highest_epoch();
        if state.epoch > 0 && state.epoch >= highest {
            return Ok(());
        }
        let mut online = self.pool.readable_handles();
        online.retain(|handle| handle.is_online());
        rule.check(&online)?;
        let have_claim = state.write_claim(highest + 1, &online);
        rule.check(&have_claim)?;
        state.epoch = highest + 1;
        Ok(())
    }

    /// Returns the online members that now have every page.
    fn write_pages(&self, blocks: &Arc<StagedBlocks>) -> Result<Vec<Arc<MemberHandle>>, MetaError> {
        let sync = !self.tuning.has_planted(Bug::DroppedPageSync);
        let handles = self.pool.readable_handles().into_iter().filter(|handle| members::takes_pages(handle));
        let tasks = handles.map(|handle| {
            let blocks = blocks.clone();
            handle.submit_write(Priority::Foreground, move |handle| {
                let mut files = vec![(PAGES, &blocks.pages), (SUMS, &blocks.nodes)];
                files.retain(|(_, blocks)| !blocks.is_empty());
                for &(name, blocks) in &files {
                    pages::write_blocks(handle, name, blocks)?;
                }
                if sync {
                    for &(name, _) in &files {
                        pages::sync_file(handle, name)?;
                    }
                }
                Ok(())
            })
        });
        members::online_after_page_write(wait_all(tasks))
    }

    /// Makes `state.record` into the next record, in memory.
    fn advance_record(
        &self,
        state: &mut CommitState,
        blocks: &StagedBlocks,
        roster: &Roster,
        have_pages: &[Arc<MemberHandle>],
        next_log: NextLog,
    ) {
        let record = &mut state.record;
        assert!(state.epoch >= record.position.epoch.max(1), "a record is written under the highest epoch");
        if record.position.epoch != state.epoch {
            record.writer = self.pool.random();
        }
        // Only what this mount has published is known to be on a majority. What it started from may be on one member.
        if state.published.epoch == state.epoch {
            record.settled = state.published.sequence;
        }
        record.position = Position { epoch: state.epoch, sequence: record.position.sequence + 1 };
        record.roster = roster.clone();
        record.page_count = blocks.page_count;
        record.sums_root = blocks.root;
        record.online = seats_among(roster, have_pages);
        if next_log == NextLog::Keep {
            return;
        }
        record.log_id = self.pool.random();
        record.time = self.pool.health().seconds();
        record.holders =
            if next_log == NextLog::New { log::choose_holders(roster, &record.online) } else { Vec::new() };
    }

    /// Lets everything that waited for the record go ahead.
    fn mark_published(&self, state: &mut CommitState, options: CommitOptions<'_>, have_record: &[Arc<MemberHandle>]) {
        state.published = state.record.position;
        state.mirror.mark_published();
        state.log_end = (options.log == NextLog::New).then(log::LogPlace::default);
        if options.roster.is_some() {
            self.pool.set_roster(state.record.roster.clone());
        }
        if let Some(staged) = state.staged.take() {
            self.last_durable_commit.fetch_max(staged.number, Ordering::AcqRel);
            // A bare majority keeps the pool in one piece, but is too few copies to promise anything.
            if quorum_among(&self.pool.roster(), have_record).allows_writes() {
                self.durable_operations.fetch_max(staged.operations, Ordering::AcqRel);
            }
        }
        // The commit may have spent some of the reserve.
        self.reserve.forget_size();
        self.rows.lock().mark_published();
    }
}

fn quorum_among(roster: &Roster, handles: &[Arc<MemberHandle>]) -> Quorum {
    roster.quorum(|id| members::includes(handles, id))
}

fn seats_among(roster: &Roster, handles: &[Arc<MemberHandle>]) -> Vec<Seat> {
    roster.voters().filter(|member| members::includes(handles, member.id)).map(|member| member.seat).collect()
}

/// Gives back the space of the pages that a published commit has dropped from the end.
fn truncate_pages(handles: &[Arc<MemberHandle>], page_count: u64) {
    let truncate =
        move |handle: &MemberHandle| handle.file(PAGES, Access::Write)?.set_len(page_count * PAGE_BYTES as u64);
    wait_all(handles.iter().map(|handle| handle.submit_write(Priority::Foreground, truncate)));
}
