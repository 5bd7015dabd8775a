//! Brings members online: at the mount, when they return, and when they are new.
//!
//! A member whose record is the current one needs nothing. One that is behind gets the pages under the leaves
//! in which its checksum tree differs, and the rest are verified once it is online. A new or faulted one is
//! verified page by page first. Meanwhile each receives the pages of new commits too.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use super::commit::Journal;
use super::mirror::{self, PAGES, SUMS};
use super::record::{COMMIT, Marks, SLOTS};
use super::sums::{FANOUT, PAGE_BYTES, Sums};
use super::{Audit, Meta, MetaError, lineage, log, reserve};
use crate::disk::{self, Access, Area};
use crate::pool::{Condition, EventKind, Lane, Link, MemberId, wait_all};

const FIRST_RETRY: Duration = Duration::from_secs(2);
const LONGEST_RETRY: Duration = Duration::from_secs(60);
const WRITTEN_APART: &str = "it was written to apart from this mount, and cannot be merged with it";
const LEAVES_IN_A_STEP: u64 = 16;

/// When a member that faults is tried again. The wait doubles for as long as it keeps failing.
pub(super) struct Retry {
    at: Duration,
    wait: Duration,
}

/// What is known about a joining member's copy of the metadata.
enum Replica {
    Current,
    /// With its own checksum tree.
    Behind(Sums),
    Unknown,
}

impl Replica {
    /// Whether the member may lack something under the leaf that now has `pointer`.
    fn may_differ(&mut self, link: &Arc<Link>, leaf: u64, pointer: u64) -> bool {
        match self {
            Replica::Current => false,
            // Verifying one leaf of each node also brings the nodes above it up to date.
            Replica::Behind(own) => {
                own.leaf_pointer(leaf, &mirror::loader_of(link)) != Ok(pointer) || leaf.is_multiple_of(FANOUT)
            }
            Replica::Unknown => true,
        }
    }
}

impl Meta {
    /// Takes in the members that have appeared, and heals the bad copies that readers have met. Returns
    /// the members that came online.
    pub fn tend_members(&self) -> Vec<Arc<Link>> {
        if !self.is_active() {
            self.reconsider();
            return if self.is_active() { self.online() } else { Vec::new() };
        }
        if !self.may_write() {
            return Vec::new();
        }
        let joined = self.join(&self.candidates());
        for link in &joined {
            self.pool.health.event(EventKind::MemberBack, Some(link.id()), format!("{} is back", link.name()));
        }
        if !joined.is_empty() {
            self.restore_reserve();
        }
        self.heal_reported();
        self.verify_newcomers();
        joined
    }

    /// Goes on verifying the members that caught up by difference. What this cannot read is left to the scrub.
    fn verify_newcomers(&self) {
        let unverified = std::mem::take(&mut self.journal.lock().unverified);
        for (id, first) in unverified {
            let Some(link) = self.pool.link(id).filter(|link| link.is_online()) else { continue };
            let verify =
                |leaf| self.verify_leaf(leaf, std::slice::from_ref(&link), true, &mut Audit::default()) == Ok(true);
            if (first..first + LEAVES_IN_A_STEP).all(verify) {
                self.journal.lock().unverified.entry(id).or_insert(first + LEAVES_IN_A_STEP);
            }
        }
    }

    /// The members that are attached, or were faulted long enough ago to be tried again.
    pub(super) fn candidates(&self) -> Vec<Arc<Link>> {
        let roster = self.pool.roster();
        let mut links: Vec<Arc<Link>> = roster.voters().filter_map(|member| self.pool.link(member.id)).collect();
        links.retain(|link| matches!(link.condition(), Condition::Attached | Condition::Faulted));
        if !links.is_empty() {
            let journal = self.journal.lock();
            links.retain(|link| self.retry_is_due(&journal, link));
        }
        links
    }

    pub(super) fn retry_is_due(&self, journal: &Journal, link: &Link) -> bool {
        let has_waited = journal.retries.get(&link.id()).is_none_or(|retry| retry.at <= self.pool.host.uptime());
        link.condition() == Condition::Attached || has_waited && !self.is_still_too_full(journal, link)
    }

    /// Such a member would only join to be left behind again. It is tried all the same if the pool needs its vote.
    fn is_still_too_full(&self, journal: &Journal, link: &Link) -> bool {
        let own_record = journal.marks.get(&link.id()).and_then(|marks| marks.record.as_ref());
        let own_bytes = own_record.map_or(self.stored_bytes(), |record| record.page_count * PAGE_BYTES as u64);
        let has_room = link.space().free_bytes + own_bytes >= self.stored_bytes() + self.tuning.reserve_bytes / 2;
        link.is_crowded() && !has_room && self.is_active() && self.pool.quorum().allows_writes()
    }

    /// Gives the metadata to a directory that is about to enter the roster.
    pub fn admit(&self, link: &Arc<Link>) -> Result<(), MetaError> {
        self.join(std::slice::from_ref(link)).pop().map(drop).ok_or_else(|| self.cannot_join(link.id()))
    }

    pub(super) fn cannot_join(&self, id: MemberId) -> MetaError {
        let why = self.pool.link(id).and_then(|link| link.problem());
        MetaError::CannotJoin(self.pool.health.name(id), why.unwrap_or_else(|| "it went away".into()))
    }

    /// Returns those of `links` that came online.
    pub(super) fn join(&self, links: &[Arc<Link>]) -> Vec<Arc<Link>> {
        if links.is_empty() {
            return Vec::new();
        }
        let (mut joining, mut behind) = (Vec::new(), Vec::new());
        for (link, marks) in wait_all(links.iter().map(Marks::read)) {
            if marks.as_ref().is_err_and(disk::is_shortage) {
                continue;
            }
            match self.begin_join(&link, marks) {
                Ok(Replica::Current) => joining.push(link),
                Ok(replica) => {
                    joining.push(link.clone());
                    behind.push((link, replica));
                }
                Err(why) => link.fail(Condition::Faulted, &why),
            }
        }
        let log_bytes = self.tuning.log_bytes;
        run_on_joining(&joining, move |link| prepare(link, log_bytes));
        let disturbances = self.pool.health.disturbances();
        if let Err(error) = self.catch_up(&mut behind) {
            // The members that it was to copy from may have gone.
            let has_source = self.summary().copies.iter().any(|&seat| self.pool.seated(seat).is_some());
            let is_innocent = !has_source || self.pool.health.disturbances() != disturbances;
            for (link, _) in behind.iter().filter(|(link, _)| link.condition() == Condition::Joining) {
                match is_innocent {
                    true => link.postpone_joining(),
                    false => link.fail(Condition::Faulted, &format!("it cannot catch up: {error}")),
                }
            }
        }
        run_on_joining(behind.iter().map(|(link, _)| link), |link| {
            [PAGES, SUMS].into_iter().try_for_each(|name| link.sync(&*link.file(name, Access::Write)?))
        });

        // A commit that is under way has not counted on these members, and must not find them online.
        let mut journal = self.journal.lock();
        self.reserve.doubt();
        joining.retain(|link| link.advance(Condition::Joining, Condition::Online));
        let by_difference = behind.iter().filter(|(_, replica)| matches!(replica, Replica::Behind(_)));
        journal.unverified.extend(by_difference.map(|(link, _)| (link.id(), 0)));
        // Catching up has overwritten the pages of their own records.
        if self.is_active() && journal.staged.is_none() {
            joining = self.write_record(&mut journal, &joining);
            self.summarise(&journal);
        }
        joining
    }

    fn begin_join(&self, link: &Link, marks: io::Result<Marks>) -> Result<Replica, String> {
        let mut journal = self.journal.lock();
        let (was, now) = (link.condition(), self.pool.host.uptime());
        let last =
            journal.retries.get(&link.id()).filter(|retry| was == Condition::Faulted && now < retry.at + LONGEST_RETRY);
        let wait = last.map_or(FIRST_RETRY, |retry| (2 * retry.wait).min(LONGEST_RETRY));
        journal.retries.insert(link.id(), Retry { at: now + wait, wait });

        link.forget_crowding();
        let marks = marks.map_err(|error| format!("cannot read its commit records: {error}"))?;
        let is_apart = |theirs| !journal.record.follows(theirs) || lineage::is_rival(&self.rows(), theirs);
        if marks.record.as_ref().is_some_and(is_apart) {
            return Err(WRITTEN_APART.into());
        }
        // After a failed write, what the disk holds is anybody's guess.
        let replica = match marks.record.as_ref().filter(|_| was == Condition::Attached && marks.is_whole) {
            Some(own) if own.position >= journal.published => Replica::Current,
            Some(own) => Replica::Behind(Sums::new(own.sums_root, own.page_count)),
            None => Replica::Unknown,
        };
        journal.marks.insert(link.id(), marks);
        let has_begun =
            matches!(was, Condition::Attached | Condition::Faulted) && link.advance(was, Condition::Joining);
        if has_begun { Ok(replica) } else { Err("it went away".into()) }
    }

    fn catch_up(&self, behind: &mut [(Arc<Link>, Replica)]) -> Result<(), MetaError> {
        let mirror = self.journal.lock().mirror.clone();
        for leaf in 0.. {
            let is_joining = |link: &Link| link.condition() == Condition::Joining;
            if !behind.iter().any(|(link, _)| is_joining(link)) {
                break;
            }
            let Some(pointer) = mirror.leaf_pointer(leaf)? else { break };
            let stale = behind.iter_mut().filter_map(|(link, replica)| {
                (is_joining(link) && replica.may_differ(link, leaf, pointer)).then(|| link.clone())
            });
            let stale: Vec<Arc<Link>> = stale.collect();
            if !stale.is_empty() {
                self.verify_leaf(leaf, &stale, true, &mut Audit::default())?;
            }
        }
        Ok(())
    }
}

fn run_on_joining<'a>(
    links: impl IntoIterator<Item = &'a Arc<Link>>,
    job: impl Fn(&Link) -> io::Result<()> + Copy + Send + 'static,
) {
    let joining = links.into_iter().filter(|link| link.condition() == Condition::Joining);
    for (link, result) in wait_all(joining.map(|link| link.write(Lane::Prompt, job))) {
        if let Err(error) = result {
            link.blame(&error);
        }
    }
}

/// Makes every file that a member needs, durably. Runs inside a job.
fn prepare(link: &Link, log_bytes: u64) -> io::Result<()> {
    link.confirm_present()?;
    reserve::spending(link, || link.disk.make_areas())?;
    link.count_repairs(reserve::spending(link, || link.label.restore(&*link.disk))?, "label");
    for name in [PAGES, SUMS] {
        link.file(name, Access::Write)?;
    }
    let commit = link.file(COMMIT, Access::Write)?;
    if commit.size()?.len < (SLOTS * PAGE_BYTES) as u64 {
        commit.set_len((SLOTS * PAGE_BYTES) as u64)?;
    }
    // There is nothing past the end. This finds out whether holes can be punched, which `df` has to know.
    link.punch(&*commit, (SLOTS * PAGE_BYTES) as u64, PAGE_BYTES as u64)?;
    link.sync(&*commit)?;
    log::prepare(link, log_bytes)?;
    reserve::spending(link, || reserve::discard_if_hollow(link))?;
    link.disk.sync(Area::Meta)?;
    link.disk.sync(Area::Top)
}
