//! Deletes the files that nobody can reach any more, and finds which parts of stripes are still in use.

use super::extents::{Pages, WHOLE};
use super::node::{Body, Census, Node};
use super::steps::Budget;
use super::{Attributes, Fs, FsError, Inode, Result};
use crate::meta::{MetaError, Rows, Single, Table};
use crate::runs;
use crate::store::{Geometry, Owner, Pace, Reaper, StripeId};

/// One operation deletes no more than this, so that nobody waits long for the lock.
const ORPHANS_AT_ONCE: usize = 64;
const STEPS_AT_A_GLANCE: usize = 16;

impl Fs {
    /// The caller has the rows' lock, so that the inode cannot be deleted first.
    pub(super) fn hold(&self, attributes: Attributes) -> Attributes {
        self.orphans.lock().hold(attributes.inode);
        attributes
    }

    pub fn forget(&self, inode: Inode, count: u64) {
        self.orphans.lock().forget(inode, count);
    }

    /// Those that the kernel has been told of, and has not forgotten. It never forgets the root.
    pub fn held_inodes(&self) -> Vec<Inode> {
        self.orphans.lock().all_held()
    }

    pub fn is_held(&self, inode: Inode) -> bool {
        self.orphans.lock().is_held(inode)
    }

    /// Deletes orphans and dead stripes' rows, in up to `steps` steps. True if more may be left.
    pub fn reclaim(&self, steps: usize) -> Result<bool> {
        let is_urgent = steps == usize::MAX;
        let mut own_reaper = Reaper::default();
        for _ in 0..if self.meta.may_write() { steps } else { 0 } {
            let has_deleted = self.delete_orphans()?;
            // A whole round has to follow the last deletion.
            let has_more = match is_urgent {
                true => has_deleted || self.store.reap(&mut own_reaper, Pace::Urgent, &live_parts)?,
                false => self.store.reap(&mut self.reaper.lock(), Pace::Leisurely, &live_parts)? || has_deleted,
            };
            if !has_more {
                return Ok(false);
            }
            if self.is_commit_large() || !self.meta.reserve_for_deleting() {
                self.commit()?;
                self.store.free();
            }
        }
        Ok(self.meta.may_write())
    }

    /// Reclaims what is quickly done, without waiting for the disks.
    pub(super) fn reclaim_at_a_glance(&self) {
        let mut reaper = Reaper::default();
        for _ in 0..STEPS_AT_A_GLANCE {
            let has_room = self.meta.may_write() && !self.is_commit_large() && self.meta.has_room_for_deleting();
            let mut step = || {
                Ok::<_, FsError>(self.delete_orphans()? || self.store.reap(&mut reaper, Pace::Glancing, &live_parts)?)
            };
            if !has_room || step() != Ok(true) {
                return;
            }
        }
    }

    /// False if there was nothing to do.
    fn delete_orphans(&self) -> Result<bool> {
        let mut rows = self.meta.rows();
        let mut orphans = self.orphans.lock();
        let has_read = orphans.unread_from.is_some();
        if let Some(from) = orphans.unread_from {
            let page = rows.page::<()>(&Table::Orphans.key(), &from.key(Table::Orphans), ORPHANS_AT_ONCE)?;
            let inodes = page.iter().map(|(key, ())| Inode::of_key(key)).collect::<Result<Vec<_>>>()?;
            inodes.iter().for_each(|&inode| orphans.add(inode));
            orphans.unread_from = inodes.last().and_then(|last| last.next());
        }
        let inodes = orphans.next_to_delete(ORPHANS_AT_ONCE);
        drop(orphans);
        let budget = Budget::new(self, &rows);
        for &inode in &inodes {
            if !rows.atomically(|rows| delete(rows, inode, budget.extents_left(rows)))? {
                break;
            }
            self.orphans.lock().remove(inode);
            if budget.is_spent(&rows) {
                break;
            }
        }
        Ok(has_read || !inodes.is_empty())
    }
}

/// False if the file has more than `most_extents`, so that this was only a part of it.
fn delete(rows: &mut Rows, inode: Inode, most_extents: usize) -> Result<bool> {
    if let Some(mut node) = Node::find(rows, inode)?.filter(|node| node.links == 0) {
        if let Body::File(file) = &mut node.body {
            let end = file.end_of_extents(rows, inode, &WHOLE, most_extents)?;
            file.punch(rows, inode, &(0..end))?;
            if end < WHOLE.end {
                node.save(rows, inode);
                return Ok(false);
            }
        }
        if node.xattr_name_bytes > 0 {
            let xattrs = inode.key(Table::Xattrs);
            rows.page::<()>(&xattrs, &xattrs, usize::MAX)?.into_iter().for_each(|(key, ())| rows.delete(key));
        }
        rows.delete(inode.key(Table::Inodes));
        let census: Census = rows.get_or_default(&Single::Files.key())?;
        rows.put(Single::Files.key(), &Census { inodes: census.inodes.saturating_sub(1), ..census });
    }
    if rows.get::<()>(&inode.key(Table::Orphans))?.is_some() {
        rows.delete(inode.key(Table::Orphans));
    }
    Ok(true)
}

/// The parts of `owners` whose files still point at stripe `id`, by file and offset, with none twice.
pub(super) fn live_parts(
    rows: &Rows,
    geometry: &Geometry,
    id: StripeId,
    owners: &[Owner],
) -> std::result::Result<Vec<Owner>, MetaError> {
    if owners.iter().any(|owner| owner.in_stripe().end > geometry.stripe_bytes()) {
        return Err(MetaError::Malformed("a stripe's owners"));
    }
    let mut live = Vec::new();
    for owners in owners.chunk_by(|a, b| a.inode == b.inode) {
        let inode = Inode(owners[0].inode);
        let Some(Node { body: Body::File(file), .. }) = Node::find(rows, inode)? else { continue };
        let mut pages = Pages::default();
        for owner in owners {
            let range = owner.file_offset..owner.file_offset + owner.len;
            if !pages.cover(&range) {
                pages = file.pages_around(rows, inode, &range, usize::MAX)?.unwrap_or_default();
            }
            for extent in pages.within(range) {
                let stripe_offset = owner.stripe_offset + (extent.offset - owner.file_offset);
                if extent.address == geometry.address(id, stripe_offset) {
                    live.push(Owner { inode: inode.0, file_offset: extent.offset, stripe_offset, len: extent.len });
                }
            }
        }
    }
    live.sort_unstable_by_key(|part| (part.inode, part.file_offset));
    runs::join(&mut live, |first, next| {
        let overlaps = next.inode == first.inode && next.file_offset < first.file_offset + first.len;
        overlaps.then(|| Owner { len: first.len.max(next.file_offset + next.len - first.file_offset), ..*first })
    });
    Ok(live)
}
