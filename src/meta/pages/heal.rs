//! Verifies members' copies of the pages under one leaf of the checksum tree, and rewrites those that differ. Catching
//! up, repair after a bad read, scrub and `check` all come down to this.

use std::io;
use std::sync::Arc;

use bytes::Bytes;

use super::blocks::{read_blocks, sync_file, write_blocks};
use super::checksum_tree::Blocks;
use super::findings::MetadataFindings;
use super::format::{BlockFormat, PAGE_BYTES, PAGES, Place, SUMS};
use super::mirror::Leaf;
use crate::disk::{self, Buffer, Route};
use crate::meta::error::MetaError;
use crate::meta::members;
use crate::pool::{MemberHandle, MemberId, Pool, Priority, Task, wait_all};

/// What becomes of a bad copy.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum HealMode {
    /// It is counted, and nothing is written.
    CheckOnly,
    Heal,
}

/// One leaf, and what has to be known of the commits to heal it. No commit may run while it is in use, or a page
/// from this leaf could overwrite a newer one.
pub struct LeafHealer<'a> {
    pub pool: &'a Pool,
    pub leaf: &'a Leaf,
    /// Whether a member has the last published commit, and so should have all its pages.
    pub is_current: &'a dyn Fn(MemberId) -> bool,
    /// Whether a commit is staged but not published. Members may then lack blocks through no fault of theirs.
    pub has_staged_commit: bool,
}

/// What the copies that have been read so far amount to.
struct Gathered {
    /// One intact copy of each page for which any was found.
    good_pages: Blocks,
    has_read_a_current_member: bool,
}

impl LeafHealer<'_> {
    /// Verifies the copies on `handles`. Other members are read only for pages that none of those has intact.
    pub fn verify_and_heal(
        &self,
        handles: &[Arc<MemberHandle>],
        mode: HealMode,
        findings: &mut MetadataFindings,
    ) -> Result<(), MetaError> {
        let mut gathered = Gathered { good_pages: self.leaf.staged.clone(), has_read_a_current_member: false };
        let mut bad_by_member = Vec::new();
        for (handle, copy) in wait_all(handles.iter().map(|handle| self.read_pages(handle))) {
            let copy = supplied_copy(copy)?;
            findings.bytes_checked += copy.as_ref().map_or(0, |copy| copy.len() as u64);
            let bad_pages = self.verify_pages(&handle, copy, &mut gathered);
            bad_by_member.push((handle, bad_pages));
        }
        self.gather_from_others(handles, &mut gathered)?;
        if self.lacks_pages(&gathered) {
            if !gathered.has_read_a_current_member {
                return Err(MetaError::Unreadable);
            }
            // A page that even a current member lacks is free, and was overwritten by an interrupted commit, or else
            // it is lost. Only reading the tables tells which, and that is left to the caller.
            findings.has_lost_pages = true;
        }

        // No rewrite starts until nothing can fail. One that nobody waited for could overwrite a later commit's page.
        let mut rewrites = Vec::new();
        for (handle, bad_pages) in bad_by_member {
            if !handle.is_readable() {
                continue;
            }
            let with_good_copy = |number| Some((number, gathered.good_pages.get(&number)?.clone()));
            let pages: Blocks = bad_pages.into_iter().filter_map(with_good_copy).collect();
            let nodes = self.verify_nodes(&handle)?;
            if !self.has_staged_commit && handle.is_readable() {
                for &number in pages.keys() {
                    findings.note_mismatch(handle.id(), number);
                }
                findings.count_bad(handle.id(), nodes.len());
            }
            if mode == HealMode::Heal && pages.len() + nodes.len() > 0 && members::takes_pages(&handle) {
                rewrites.push((handle, pages, nodes));
            }
        }
        let tasks = rewrites.into_iter().map(|(handle, pages, nodes)| rewrite(&handle, pages, nodes));
        members::online_after_page_write(wait_all(tasks))?;
        Ok(())
    }

    fn lacks_pages(&self, gathered: &Gathered) -> bool {
        gathered.good_pages.len() < self.leaf.pages.len()
    }

    /// Reads members other than `asked`, one at a time, for as long as some page has no good copy.
    fn gather_from_others(&self, asked: &[Arc<MemberHandle>], gathered: &mut Gathered) -> Result<(), MetaError> {
        for other in self.pool.readable_handles() {
            if self.lacks_pages(gathered) && !members::includes(asked, other.id()) {
                let copy = supplied_copy(self.read_pages(&other).wait())?;
                self.verify_pages(&other, copy, gathered);
            }
        }
        Ok(())
    }

    fn first_page(&self) -> u64 {
        self.leaf.pages.first().map_or(0, |&(number, _)| number)
    }

    /// Reads from the leaf's first page to its last in one transfer.
    fn read_pages(&self, handle: &Arc<MemberHandle>) -> Task<Buffer> {
        let first = self.first_page();
        let last = self.leaf.pages.last().map_or(0, |&(number, _)| number);
        read_blocks(handle, PAGES, first, (last - first + 1) as usize, Route::Device)
    }

    /// Gathers the intact pages of a member's `copy`, and returns the numbers of the others.
    fn verify_pages(&self, handle: &MemberHandle, copy: Option<Buffer>, gathered: &mut Gathered) -> Vec<u64> {
        let Some(copy) = copy else {
            return self.leaf.pages.iter().map(|&(number, _)| number).collect();
        };
        gathered.has_read_a_current_member |= (self.is_current)(handle.id());
        let copy = Bytes::from_owner(copy);
        let format = BlockFormat::of(self.pool);
        let mut bad_pages = Vec::new();
        for &(number, pointer) in &self.leaf.pages {
            let at = (number - self.first_page()) as usize * PAGE_BYTES;
            let page = copy.slice(at..at + PAGE_BYTES);
            if format.matches(&Place { file: PAGES, number, pointer }, &page) {
                gathered.good_pages.insert(number, page);
            } else {
                bad_pages.push(number);
            }
        }
        bad_pages
    }

    /// The nodes from the leaf to the root that differ on the member, as they should be.
    fn verify_nodes(&self, handle: &Arc<MemberHandle>) -> Result<Blocks, MetaError> {
        let mut bad_nodes = Blocks::new();
        for (block, node) in &self.leaf.nodes {
            let copy = supplied_copy(read_blocks(handle, SUMS, *block, 1, Route::Device).wait())?;
            if copy.is_none_or(|copy| copy[..] != node[..]) {
                bad_nodes.insert(*block, node.clone());
            }
        }
        Ok(bad_nodes)
    }
}

/// Writes the blocks durably.
fn rewrite(handle: &Arc<MemberHandle>, pages: Blocks, nodes: Blocks) -> Task<()> {
    handle.submit_write(Priority::Foreground, move |handle| {
        for (name, blocks) in [(PAGES, &pages), (SUMS, &nodes)] {
            write_blocks(handle, name, blocks)?;
            sync_file(handle, name)?;
        }
        Ok(())
    })
}

/// `None` if the member could not supply its copy. The daemon's own shortage says nothing about the copy, and is
/// an error.
fn supplied_copy(read: io::Result<Buffer>) -> Result<Option<Buffer>, MetaError> {
    match read {
        Ok(copy) => Ok(Some(copy)),
        Err(error) if disk::is_shortage(&error) => Err(MetaError::Shortage),
        Err(_) => Ok(None),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::disk::Access;
    use crate::disk::sim::{Machine, World};
    use crate::pool::Condition;

    /// The simulator runs a task at once, so a write that was begun shows as a change.
    #[test]
    fn a_shortage_while_verifying_leaves_no_rewrite_running() {
        let machine = Machine::new(0);
        let paths: Vec<_> = (0..3).map(|_| World::path(machine.world().add_drive(1 << 20))).collect();
        let pool = Pool::create(Arc::new(machine.clone()), &paths, "xcode").unwrap();
        let handles = pool.readable_handles();
        for handle in &handles {
            assert!(handle.advance(Condition::Attached, Condition::Joining));
            handle.file(PAGES, Access::Write).unwrap();
            handle.file(SUMS, Access::Write).unwrap();
        }
        let node_that_all_lack = (0, Bytes::from(vec![1; PAGE_BYTES]));
        let leaf = Leaf { nodes: vec![node_that_all_lack], pages: Vec::new(), staged: Blocks::new() };
        let healer = LeafHealer { pool: &pool, leaf: &leaf, is_current: &|_| true, has_staged_commit: false };
        let heal = || healer.verify_and_heal(&handles, HealMode::Heal, &mut MetadataFindings::default());

        handles[2].close_file(SUMS);
        machine.world().shortage = 1.0;
        let changes = machine.world().changes;
        assert_eq!(heal(), Err(MetaError::Shortage));
        assert_eq!(machine.world().changes, changes);

        machine.world().shortage = 0.0;
        assert_eq!(heal(), Ok(()));
        assert!(handles.iter().all(|handle| healer.verify_nodes(handle) == Ok(Blocks::new())));
    }
}
