//! Deletes the files that nobody can reach any more, and finds which parts of stripes are still in use.

use std::sync::atomic::Ordering;

use super::extents::WHOLE;
use super::node::{Body, Census, Node};
use super::{Attributes, Fs, Inode, Result};
use crate::meta::{MetaError, Rows, Single, Table};
use crate::runs;
use crate::store::{Geometry, Owner, StripeId};

/// One operation deletes no more than this, so that nobody waits long for the lock.
const EXTENTS_AT_ONCE: usize = 512;
const ORPHANS_AT_ONCE: usize = 64;

impl Fs {
    /// The caller has the rows' lock, so that the inode cannot be deleted first.
    pub(super) fn hold(&self, attributes: Attributes) -> Attributes {
        let mut holds = self.holds.lock();
        let count = holds.count(attributes.inode);
        holds.set(attributes.inode, count + 1);
        attributes
    }

    pub fn forget(&self, inode: Inode, count: u64) {
        let mut holds = self.holds.lock();
        let held = holds.count(inode);
        holds.set(inode, held.saturating_sub(count));
        if (1..=count).contains(&held) {
            self.note_orphan();
        }
    }

    pub(super) fn is_held(&self, inode: Inode) -> bool {
        self.holds.lock().count(inode) > 0
    }

    pub(super) fn note_orphan(&self) {
        self.may_have_orphans.store(true, Ordering::Release);
    }

    pub(super) fn has_orphans(&self) -> Result<bool> {
        Ok(!self.meta.rows().page::<()>(&Table::Orphans.key(), &Table::Orphans.key(), 1)?.is_empty())
    }

    /// Deletes orphans and then dead stripes' rows, in up to `steps` operations. True if more may be left.
    pub fn reclaim(&self, steps: usize) -> Result<bool> {
        self.reclaim_between(steps, || {
            if self.meta.rows().changed_rows() > self.tuning().dirty_rows || !self.meta.reserve_for_commit(0) {
                self.commit()?;
                self.store.free();
            }
            Ok(())
        })
    }

    pub(super) fn reclaim_between(&self, steps: usize, after_step: impl Fn() -> Result<()>) -> Result<bool> {
        if !self.meta.is_active() {
            return Ok(false);
        }
        let mut next_orphan =
            (self.may_have_orphans.swap(false, Ordering::AcqRel) || steps == usize::MAX).then_some(Inode(0));
        let mut next_suspect = StripeId::default();
        for _ in 0..steps {
            match next_orphan {
                Some(from) => next_orphan = self.meta.change(|rows| self.delete_orphans(rows, from))?,
                None if self.store.reap(&mut next_suspect, &live_parts)? => {}
                None => return Ok(false),
            }
            after_step().inspect_err(|_| self.note_orphan())?;
        }
        self.may_have_orphans.fetch_or(next_orphan.is_some(), Ordering::AcqRel);
        Ok(true)
    }

    /// Returns where to go on.
    fn delete_orphans(&self, rows: &mut Rows, from: Inode) -> Result<Option<Inode>> {
        let mut next = None;
        for (key, ()) in rows.page(&Table::Orphans.key(), &from.key(Table::Orphans), ORPHANS_AT_ONCE)? {
            let inode = Inode::of_key(&key)?;
            if !self.is_held(inode) && !delete(rows, inode)? {
                return Ok(Some(inode));
            }
            next = inode.next();
        }
        Ok(next)
    }
}

/// False if the file is so scattered that this was only a part of it.
fn delete(rows: &mut Rows, inode: Inode) -> Result<bool> {
    if let Some(mut node) = Node::find(rows, inode)?.filter(|node| node.links == 0) {
        if let Body::File(file) = &mut node.body {
            let rest = file.extents_in(rows, inode, &WHOLE, EXTENTS_AT_ONCE + 1)?.get(EXTENTS_AT_ONCE).copied();
            file.punch(rows, inode, &rest.map_or(WHOLE, |rest| 0..rest.offset))?;
            if rest.is_some() {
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
    rows.delete(inode.key(Table::Orphans));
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
        for owner in owners {
            for extent in
                file.extents_in(rows, inode, &(owner.file_offset..owner.file_offset + owner.len), usize::MAX)?
            {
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
