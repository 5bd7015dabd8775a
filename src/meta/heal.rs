//! Compares members' copies of the metadata with the checksums, and rewrites what differs. Catching up,
//! repair after a bad read, scrub and `check` all come down to this.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use bytes::Bytes;

use super::commit::written_everywhere;
use super::mirror::{self, Blocks, Leaf, PAGES, SUMS};
use super::record::Marks;
use super::sums::{self, PAGE_BYTES};
use super::{Meta, MetaError};
use crate::disk::{self, Access, Buffer, Route};
use crate::pool::{Condition, Lane, Link, MemberId, wait_all};

/// What verifying the metadata found.
#[derive(Debug, Default)]
pub struct Audit {
    pub bytes_checked: u64,
    /// Bad copies of blocks that matter, by member.
    pub bad_copies: BTreeMap<MemberId, usize>,
    /// Whether some table cannot be read from any member.
    pub has_lost_pages: bool,
    /// An interrupted commit leaves free pages that differ, so these count only if they turn out to be in use.
    doubtful: Vec<(MemberId, u64)>,
}

impl Audit {
    fn count_bad(&mut self, id: MemberId, copies: usize) {
        if copies > 0 {
            *self.bad_copies.entry(id).or_default() += copies;
        }
    }

    /// Counts the doubtful pages as bad, but for those that are `free`.
    fn settle_doubts(&mut self, free: &BTreeSet<u64>) {
        for (id, page) in std::mem::take(&mut self.doubtful) {
            self.count_bad(id, usize::from(!free.contains(&page)));
        }
    }
}

impl Meta {
    /// Verifies pages, checksums, labels and commit records on the members that should have them. An
    /// active mount also repairs them. `carry_on` is asked between steps.
    pub fn audit(&self, carry_on: &dyn Fn() -> bool) -> Result<Audit, MetaError> {
        let (mut audit, repair) = (Audit::default(), self.may_write());
        let copies = self.summary().copies;
        let links =
            if repair { self.online() } else { copies.iter().filter_map(|&seat| self.pool.seated(seat)).collect() };
        self.verify_marks(&links, repair, &mut audit);
        for leaf in 0.. {
            if !carry_on() || !self.verify_leaf(leaf, &links, repair, &mut audit)? {
                break;
            }
        }
        if audit.has_lost_pages || !audit.doubtful.is_empty() {
            let snapshot = self.rows().snapshot.clone();
            let free = snapshot.free_among(audit.doubtful.iter().map(|&(_, page)| page).collect());
            audit.has_lost_pages = free.is_err();
            audit.settle_doubts(&free.unwrap_or_default());
        }
        self.count_findings(&audit, repair);
        Ok(audit)
    }

    /// Repairs the leaves under which readers have met a bad copy.
    pub(super) fn heal_reported(&self) {
        let mirror = self.journal.lock().mirror.clone();
        let mut audit = Audit::default();
        let (leaves, culprits): (BTreeSet<u64>, BTreeSet<MemberId>) =
            std::mem::take(&mut *mirror.to_heal.lock()).into_iter().unzip();
        for leaf in leaves {
            let _ = self.verify_leaf(leaf, &self.online(), true, &mut audit);
        }
        // What differs on the others may be free pages, and finding that out would mean reading every table.
        audit.doubtful.retain(|(id, _)| culprits.contains(id));
        audit.settle_doubts(&BTreeSet::new());
        self.count_findings(&audit, true);
    }

    fn count_findings(&self, audit: &Audit, repaired: bool) {
        for (link, &count) in audit.bad_copies.iter().filter_map(|(&id, count)| Some((self.pool.link(id)?, count))) {
            link.count_bad_checksums(count);
            link.count_repairs(if repaired && link.is_online() { count } else { 0 }, "metadata");
        }
    }

    fn verify_marks(&self, links: &[Arc<Link>], repair: bool, audit: &mut Audit) {
        let mut journal = self.journal.lock();
        let labels = links.iter().map(|link| match repair {
            true => {
                link.write(Lane::Prompt, |link| link.confirm_present().and_then(|()| link.label.restore(&*link.disk)))
            }
            false => link.read(Lane::Prompt, |link| Ok(link.label.bad_copies(&*link.disk)?.len())),
        });
        for (link, bad) in wait_all(labels) {
            audit.count_bad(link.id(), bad.unwrap_or(0));
        }
        let mut stale = Vec::new();
        for (link, marks) in wait_all(links.iter().map(Marks::read)) {
            let Ok(marks) = marks else { continue };
            if journal.marks.get(&link.id()).is_some_and(|known| marks.position() < known.position()) {
                audit.count_bad(link.id(), 1);
                journal.marks.insert(link.id(), marks);
                stale.push(link);
            }
        }
        if repair && journal.staged.is_none() {
            self.write_record(&mut journal, &stale);
        }
    }

    /// Verifies the pages under one leaf of the checksum tree. False past the last leaf.
    pub(super) fn verify_leaf(
        &self,
        index: u64,
        links: &[Arc<Link>],
        repair: bool,
        audit: &mut Audit,
    ) -> Result<bool, MetaError> {
        let journal = self.journal.lock();
        let Some(leaf) = journal.mirror.leaf(index)? else { return Ok(false) };
        let mut good = leaf.staged.clone();
        let mut has_asked_a_current_member = false;
        let mut examine = |link: &Link, copy: Option<Buffer>, good: &mut Blocks| {
            let is_current =
                journal.marks.get(&link.id()).is_some_and(|marks| marks.position() >= Some(journal.published));
            has_asked_a_current_member |= is_current && copy.is_some();
            bad_pages(&leaf, copy, good)
        };
        let mut findings = Vec::new();
        for (link, copy) in wait_all(links.iter().map(|link| read_pages(link, &leaf))) {
            audit.bytes_checked += copy.as_ref().map_or(0, |copy| copy.len() as u64);
            findings.push((examine(&link, unless_short(copy)?, &mut good), link));
        }
        for other in self.pool.links().iter().filter(|other| links.iter().all(|link| link.id() != other.id())) {
            if good.len() < leaf.pages.len() {
                examine(other, unless_short(read_pages(other, &leaf).wait())?, &mut good);
            }
        }
        if good.len() < leaf.pages.len() {
            // Such a page is free, and was overwritten by an interrupted commit, or else it is lost.
            if !has_asked_a_current_member {
                return Err(MetaError::Unreadable);
            }
            audit.has_lost_pages = true;
        }

        let mut tasks = Vec::new();
        for (bad, link) in findings.into_iter().filter(|(_, link)| link.is_readable()) {
            let pages: Blocks = bad.into_iter().filter_map(|page| Some((page, good.get(&page)?.clone()))).collect();
            let nodes = bad_nodes(&link, &leaf)?;
            if journal.staged.is_none() && link.is_readable() {
                audit.doubtful.extend(pages.keys().map(|&page| (link.id(), page)));
                audit.count_bad(link.id(), nodes.len());
            }
            if repair
                && pages.len() + nodes.len() > 0
                && matches!(link.condition(), Condition::Online | Condition::Joining)
            {
                tasks.push(link.write(Lane::Prompt, move |link| {
                    [(PAGES, pages), (SUMS, nodes)].iter().try_for_each(|(name, blocks)| {
                        mirror::write_blocks(link, *name, blocks)?;
                        link.sync(&*link.file(*name, Access::Write)?)
                    })
                }));
            }
        }
        written_everywhere(wait_all(tasks)).map(|_| true)
    }
}

fn read_pages(link: &Arc<Link>, leaf: &Leaf) -> crate::pool::Task<Buffer> {
    let (first, last) = (leaf.pages.first().map_or(0, |page| page.0), leaf.pages.last().map_or(0, |page| page.0));
    mirror::read_blocks(link, PAGES, first, (last - first + 1) as usize, Route::Device)
}

/// Adds the intact pages of `copy` to `good`, and returns the others.
fn bad_pages(leaf: &Leaf, copy: Option<Buffer>, good: &mut Blocks) -> Vec<u64> {
    let copy = copy.map(Bytes::from_owner);
    let is_bad = |&&(number, pointer): &&(u64, u64)| {
        let at = (number - leaf.pages[0].0) as usize * PAGE_BYTES;
        let page =
            copy.as_ref().map(|copy| copy.slice(at..at + PAGE_BYTES)).filter(|page| sums::matches(page, pointer));
        page.map(|page| good.insert(number, page)).is_none()
    };
    leaf.pages.iter().filter(is_bad).map(|page| page.0).collect()
}

fn bad_nodes(link: &Arc<Link>, leaf: &Leaf) -> Result<Blocks, MetaError> {
    let mut bad = Blocks::new();
    for (block, node) in &leaf.nodes {
        let copy = unless_short(mirror::read_blocks(link, SUMS, *block, 1, Route::Device).wait())?;
        if copy.is_none_or(|copy| copy[..] != node[..]) {
            bad.insert(*block, node.clone());
        }
    }
    Ok(bad)
}

/// `None` if the member could not supply its copy.
fn unless_short(copy: std::io::Result<Buffer>) -> Result<Option<Buffer>, MetaError> {
    match copy {
        Err(error) if disk::is_shortage(&error) => Err(MetaError::Shortage),
        copy => Ok(copy.ok()),
    }
}
