//! Makes changes durable, by a log append or by a commit.
//!
//! A commit is: pages, sync; records, sync. The pages go only where the last published commit has none, and
//! the next transaction waits until this one is published, so a crash leaves one of the two whole.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use super::join::Retry;
use super::mirror::{self, Mirror, PAGES, SUMS, Staged};
use super::record::{self, CommitRecord, Marks, Position};
use super::sums::PAGE_BYTES;
use super::{Meta, MetaError, Single, lineage, log};
use crate::disk::{Access, BLOCK_BYTES};
use crate::pool::{Condition, HealthRecord, Lane, Link, MemberId, Roster, Seat, wait_all};
use crate::tuning::Bug;

pub(super) struct Journal {
    /// The last record that was written anywhere, or that the mount started from.
    pub record: CommitRecord,
    /// The last position that is known to be on a majority, or that the mount started from.
    pub published: Position,
    pub mirror: Arc<Mirror>,
    /// The generation and the operations of a transaction that is staged, but not yet published.
    pub staged: Option<(u64, u64)>,
    /// Where the next entry goes. `None` once an append has failed or a commit has begun.
    pub log_offset: Option<u64>,
    pub marks: BTreeMap<MemberId, Marks>,
    /// The epoch that this mount holds on a majority, or 0.
    pub epoch: u64,
    pub retries: BTreeMap<MemberId, Retry>,
    /// For each member that caught up by difference, the next leaf to verify.
    pub unverified: BTreeMap<MemberId, u64>,
    pub saved_health: HealthRecord,
    /// The count of the pool's disturbances at which a provisional mount last looked at the members.
    pub examined: u64,
    /// The count of shortages when it began to look. One that struck meanwhile may have hidden a member.
    pub shortages_before: u64,
}

/// How one record differs from an ordinary one.
#[derive(Clone, Copy, Default)]
pub(super) struct Terms<'a> {
    /// The roster from this record on.
    pub roster: Option<&'a Roster>,
    /// Any one member is enough.
    pub forced: bool,
    pub log: LogTerms,
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(super) enum LogTerms {
    #[default]
    New,
    /// The record restates the one before, whose log still applies.
    Keep,
    None,
}

impl Meta {
    /// Makes the first `operations` operations durable through the log. False if that takes a commit.
    pub fn log(&self, operations: u64) -> Result<bool, MetaError> {
        if self.is_durable(operations) {
            return Ok(true);
        }
        let mut journal = self.journal.lock();
        // Whoever had the lock may have done the work.
        if self.is_durable(operations) {
            return Ok(true);
        }
        self.check_writable()?;
        let Some(offset) = journal.log_offset.filter(|_| !self.members_changed(&journal)) else { return Ok(false) };
        let mut rows = self.rows.lock();
        let room = self.tuning.log_bytes.saturating_sub(offset + BLOCK_BYTES as u64);
        let (Some(entry), operations) = (rows.cut_for_log(room), rows.operations()) else { return Ok(false) };
        drop(rows);

        journal.log_offset = None;
        let holders: Option<Vec<_>> = journal.record.holders.iter().map(|&seat| self.pool.seated(seat)).collect();
        let bytes = log::encode(journal.record.log_id, offset, &entry);
        let end = offset + bytes.len() as u64;
        let sync = !self.tuning.has_planted(Bug::DroppedLogSync);
        if !holders.is_some_and(|holders| log::append(&holders, offset, bytes, sync)) {
            return Ok(false);
        }
        journal.log_offset = Some(end);
        self.durable_operations.fetch_max(operations, Ordering::AcqRel);
        if offset == 0 {
            self.summarise(&journal);
        }
        Ok(true)
    }

    /// Commits every change. `after_cut` runs once later operations can no longer get into this commit.
    pub fn commit(&self, after_cut: impl FnOnce()) -> Result<(), MetaError> {
        let mut journal = self.journal.lock();
        self.check_committable()?;
        self.commit_locked(&mut journal, Terms::default(), after_cut)
    }

    /// The last commit of a mount. It says that there is no log, so the next mount needs no holder.
    pub fn commit_and_close(&self) -> Result<(), MetaError> {
        let mut journal = self.journal.lock();
        self.check_committable()?;
        let terms = Terms { log: LogTerms::None, ..Terms::default() };
        self.commit_locked(&mut journal, terms, || ())?;
        // A second record says that the first was settled, so that no older copy of the pool can pass it by.
        let _ = self.publish(&mut journal, terms);
        Ok(())
    }

    /// Whether a commit would record anything.
    pub fn needs_commit(&self) -> bool {
        let journal = self.journal.lock();
        journal.staged.is_some()
            || self.members_changed(&journal)
            || journal.saved_health != self.pool.health.record()
            || self.rows.lock().changed_rows() > 0
    }

    /// Whether the last commit counts on a member that has gone, or lacks one that has come.
    pub fn has_other_members(&self) -> bool {
        self.members_changed(&self.journal.lock())
    }

    fn members_changed(&self, journal: &Journal) -> bool {
        let roster = self.pool.roster();
        let online = roster.voters().filter(|member| self.pool.is_online(member.id)).map(|member| member.seat);
        !online.eq(journal.record.online.iter().copied())
    }

    pub(super) fn commit_locked(
        &self,
        journal: &mut Journal,
        terms: Terms<'_>,
        after_cut: impl FnOnce(),
    ) -> Result<(), MetaError> {
        journal.log_offset = None;
        if journal.staged.is_some() {
            self.publish(journal, terms)?;
            journal.log_offset = None;
        }
        let health = self.pool.health.record();
        let mut rows = self.rows();
        rows.atomically(|rows| {
            lineage::note_epoch(rows, &journal.record);
            if health != journal.saved_health {
                rows.put(Single::Health.key(), &health);
            }
            Ok::<(), MetaError>(())
        })?;
        journal.saved_health = health;
        let cut = (rows.generation(), rows.operations());
        let (changes, snapshot) = (rows.cut_for_commit(), rows.snapshot.clone());
        drop(rows);
        after_cut();

        if !changes.is_empty() {
            let next = snapshot.apply(&changes)?;
            journal.record.head = next.head.clone();
            self.rows.lock().install(next);
        }
        drop((changes, snapshot));
        journal.staged = Some(cut);
        self.publish(journal, terms)
    }

    /// Writes the staged pages and a record for them. On an error they stay staged, for another attempt.
    pub(super) fn publish(&self, journal: &mut Journal, terms: Terms<'_>) -> Result<(), MetaError> {
        let rosters = [self.pool.roster().as_ref().clone(), terms.roster.unwrap_or(&self.pool.roster()).clone()];
        let check_quorum = |links: &[Arc<Link>]| {
            let quorums = rosters.each_ref().map(|roster| roster.quorum(|id| links.iter().any(|link| link.id() == id)));
            // All the old roster's voters may be dead, when the pool goes back to the disks that they replaced.
            let has_one = if terms.roster.is_some() { quorums[1].present > 0 } else { !links.is_empty() };
            let lacking = quorums.into_iter().find(|quorum| !(quorum.is_majority() || terms.forced && has_one));
            lacking.map_or(Ok(()), |quorum| Err(MetaError::from(quorum)))
        };
        self.claim(journal, check_quorum)?;
        let staged = Arc::new(journal.mirror.staged());
        let links = self.write_pages(&staged)?;
        check_quorum(&links)?;

        let (record, roster) = (&mut journal.record, &rosters[1]);
        if record.position.epoch != journal.epoch {
            record.writer = self.pool.host.random();
        }
        // What an earlier mount left may be on one member only.
        if journal.published.epoch == journal.epoch {
            record.settled = journal.published.sequence;
        }
        record.position = Position { epoch: journal.epoch, sequence: record.position.sequence + 1 };
        (record.roster, record.page_count, record.sums_root) = (roster.clone(), staged.page_count, staged.root);
        record.online = seats_of(roster, &links);
        if terms.log != LogTerms::Keep {
            (record.log_id, record.time) = (self.pool.host.random(), self.pool.health.seconds());
            record.holders =
                if terms.log == LogTerms::New { log::choose_holders(roster, &record.online) } else { Vec::new() };
        }
        let links = self.write_record(journal, &links);
        check_quorum(&links)?;

        journal.published = journal.record.position;
        journal.mirror.mark_published();
        journal.log_offset = (terms.log == LogTerms::New).then_some(0);
        if terms.roster.is_some() {
            self.pool.set_roster(journal.record.roster.clone());
        }
        if let Some((generation, operations)) = journal.staged.take() {
            self.committed_generation.fetch_max(generation, Ordering::AcqRel);
            // A bare majority keeps the pool in one piece, but is too few copies to promise anything.
            if self.pool.roster().quorum(|id| links.iter().any(|link| link.id() == id)).allows_writes() {
                self.durable_operations.fetch_max(operations, Ordering::AcqRel);
            }
        }
        // The commit may have spent some of the reserve.
        self.reserve.doubt();
        self.rows.lock().mark_published();
        if staged.page_count * (PAGE_BYTES as u64) < self.stored_bytes() {
            truncate_pages(&links, staged.page_count);
        }
        self.summarise(journal);
        Ok(())
    }

    /// Claims a new epoch, unless this mount holds the highest that any member has heard of.
    fn claim(
        &self,
        journal: &mut Journal,
        check_quorum: impl Fn(&[Arc<Link>]) -> Result<(), MetaError>,
    ) -> Result<(), MetaError> {
        let highest =
            journal.marks.values().map(|marks| marks.claim).max().unwrap_or(0).max(journal.record.position.epoch);
        if journal.epoch > 0 && journal.epoch >= highest {
            return Ok(());
        }
        let links: Vec<Arc<Link>> = self.pool.links().into_iter().filter(|link| link.is_online()).collect();
        check_quorum(&links)?;
        let tasks = links.iter().map(|link| {
            let marks = journal.marks.entry(link.id()).or_default();
            let slot = marks.next_claim_slot.max(record::FIRST_CLAIM_SLOT);
            (marks.claim, marks.next_claim_slot) = (highest + 1, slot ^ 1);
            record::write_slot(link, slot, &(highest + 1))
        });
        check_quorum(&survivors(wait_all(tasks)))?;
        journal.epoch = highest + 1;
        Ok(())
    }

    /// Returns the online members that now have every page.
    fn write_pages(&self, staged: &Arc<Staged>) -> Result<Vec<Arc<Link>>, MetaError> {
        let sync = !self.tuning.has_planted(Bug::DroppedPageSync);
        let links = self
            .pool
            .links()
            .into_iter()
            .filter(|link| matches!(link.condition(), Condition::Online | Condition::Joining));
        let tasks = links.map(|link| {
            let staged = staged.clone();
            link.write(Lane::Prompt, move |link| {
                let files =
                    [(PAGES, &staged.pages), (SUMS, &staged.nodes)].into_iter().filter(|file| !file.1.is_empty());
                files.clone().try_for_each(|(name, blocks)| mirror::write_blocks(link, name, blocks))?;
                files.filter(|_| sync).try_for_each(|(name, _)| link.sync(&*link.file(name, Access::Write)?))
            })
        });
        written_everywhere(wait_all(tasks))
    }

    /// Returns the members that now have the journal's record.
    pub(super) fn write_record(&self, journal: &mut Journal, links: &[Arc<Link>]) -> Vec<Arc<Link>> {
        let slot = |link: &Link| journal.marks.get(&link.id()).map_or(0, |marks| marks.next_record_slot);
        let links = survivors(wait_all(links.iter().map(|link| record::write_slot(link, slot(link), &journal.record))));
        for link in &links {
            let marks = journal.marks.entry(link.id()).or_default();
            (marks.record, marks.next_record_slot) = (Some(journal.record.clone()), 1 - marks.next_record_slot);
        }
        links
    }

    pub(super) fn summarise(&self, journal: &Journal) {
        let record = &journal.record;
        self.stored_bytes.store(record.page_count * PAGE_BYTES as u64, Ordering::Relaxed);
        let has_it =
            |id: MemberId| journal.marks.get(&id).is_some_and(|marks| marks.position() >= Some(journal.published));
        let mut summary = self.summary.lock();
        (summary.epoch, summary.time) = (record.position.epoch, record.time);
        summary.copies = record.roster.voters().filter(|member| has_it(member.id)).map(|member| member.seat).collect();
        summary.log_holders = if journal.log_offset == Some(0) { Vec::new() } else { record.holders.clone() };
    }
}

fn seats_of(roster: &Roster, links: &[Arc<Link>]) -> Vec<Seat> {
    roster.voters().filter(|member| links.iter().any(|link| link.id() == member.id)).map(|member| member.seat).collect()
}

/// The online members whose write succeeded. One that is too full for its metadata is out of service too.
fn survivors(results: Vec<(Arc<Link>, std::io::Result<()>)>) -> Vec<Arc<Link>> {
    let check = |(link, result): (Arc<Link>, std::io::Result<()>)| {
        let result = result.inspect_err(|error| link.blame(error));
        (result.is_ok() && link.is_online()).then_some(link)
    };
    results.into_iter().filter_map(check).collect()
}

/// Like [`survivors`], for pages. A member that stays in service must not lack any.
pub(super) fn written_everywhere(results: Vec<(Arc<Link>, std::io::Result<()>)>) -> Result<Vec<Arc<Link>>, MetaError> {
    let ran_short = results.iter().any(|(_, result)| result.as_ref().is_err_and(crate::disk::is_shortage));
    let links = survivors(results);
    if ran_short { Err(MetaError::Shortage) } else { Ok(links) }
}

fn truncate_pages(links: &[Arc<Link>], page_count: u64) {
    let truncate = move |link: &Link| link.file(PAGES, Access::Write)?.set_len(page_count * PAGE_BYTES as u64);
    wait_all(links.iter().map(|link| link.write(Lane::Prompt, truncate)));
}
