//! Deletes the files and snapshots that nobody can reach any more, and the rows of the stripes that no file uses.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};

use parking_lot::Mutex;

use super::orphans::Orphans;
use super::reaper;
use crate::fs::budget::Budget;
use crate::fs::error::Result;
use crate::fs::layers::Layers;
use crate::fs::map::{FileMap, SavedRanges, Saving, WHOLE, live_parts};
use crate::fs::rows::{Catalog, Inode, InodeCounts, Node, SnapshotId, saved};
use crate::fs::writeback::Committer;
use crate::meta::{Floor, Meta, Row, Rows, Table};
use crate::pool::Pool;
use crate::step::Step;
use crate::store::{Pace, Recounter, Store};

/// One step deletes no more than this, so that nobody waits long for the rows' lock.
const ORPHANS_AT_ONCE: usize = 64;
const QUICK_STEPS: usize = 16;

pub struct Collector {
    pool: Arc<Pool>,
    meta: Arc<Meta>,
    store: Arc<Store>,
    orphans: Arc<Orphans>,
    committer: Arc<Committer>,
    /// Where the background has got to in the recount queue.
    recounter: Mutex<Recounter>,
    /// How many [`ReapingPause`]s there are.
    pauses: AtomicUsize,
    /// Whether orphans were left because the metadata had no room for what snapshots need of them.
    has_left_orphans: AtomicBool,
}

/// Deleted snapshots keep all that they have saved until this is dropped.
pub struct ReapingPause<'a>(&'a Collector);

impl Drop for ReapingPause<'_> {
    fn drop(&mut self) {
        self.0.pauses.fetch_sub(1, Ordering::AcqRel);
    }
}

impl Collector {
    pub(in crate::fs) fn new(layers: &Layers, orphans: &Arc<Orphans>, committer: &Arc<Committer>) -> Collector {
        Collector {
            pool: layers.pool.clone(),
            meta: layers.meta.clone(),
            store: layers.store.clone(),
            orphans: orphans.clone(),
            committer: committer.clone(),
            recounter: Mutex::new(Recounter::new(Pace::Leisurely, live_parts)),
            pauses: AtomicUsize::new(0),
            has_left_orphans: AtomicBool::new(false),
        }
    }

    /// Takes up to `steps` steps, for the background.
    pub fn collect_some(&self, steps: usize) -> Result<Step> {
        if !self.meta.may_write() {
            return Ok(Step::Done);
        }
        for _ in 0..steps {
            let deleted = self.delete_orphans()?;
            let reaped = self.reap()?;
            let recounted = self.recount(&mut self.recounter.lock())?;
            if [deleted, reaped, recounted] == [Step::Done; 3] {
                return Ok(Step::Done);
            }
            self.commit_if_needed()?;
        }
        Ok(Step::more_if(self.meta.may_write()))
    }

    /// Collects all that there is, for somebody who needs the space.
    pub fn collect_all(&self) -> Result<()> {
        if !self.meta.may_write() {
            return Ok(());
        }
        // An unmount does not wait for that.
        while !self.committer.is_closed() && self.reap()? == Step::More {
            self.commit_if_needed()?;
        }
        let mut recounter = Recounter::new(Pace::Urgent, live_parts);
        while self.delete_then_recount(&mut recounter)? == Step::More {
            self.commit_if_needed()?;
        }
        Ok(())
    }

    /// Collects what is quickly done, and makes no commit. An error is left for the background to meet again.
    pub(in crate::fs) fn collect_quickly(&self) {
        let mut recounter = Recounter::new(Pace::Quick, live_parts);
        for _ in 0..QUICK_STEPS {
            let has_room =
                self.meta.may_write() && !self.committer.is_commit_large() && self.meta.has_room_for_deleting();
            if !has_room || self.delete_then_recount(&mut recounter) != Ok(Step::More) {
                return;
            }
        }
    }

    /// Collects all that there is, commits, and frees what that allows.
    pub fn commit_and_free(&self) -> Result<()> {
        self.store.reclaimer().close_segments()?;
        self.collect_all()?;
        self.committer.commit()?;
        self.store.free();
        self.meta.trim_reserve();
        Ok(())
    }

    pub(in crate::fs) fn pause_reaping(&self) -> ReapingPause<'_> {
        self.pauses.fetch_add(1, Ordering::AcqRel);
        ReapingPause(self)
    }

    pub(in crate::fs) fn is_reaping_paused(&self) -> bool {
        self.pauses.load(Ordering::Acquire) > 0
    }

    /// Has the background look for work now.
    pub(in crate::fs) fn wake(&self) {
        self.committer.flusher_wakeup().wake();
    }

    fn reap(&self) -> Result<Step> {
        if reaper::next_to_reap(&self.meta.rows())?.is_none() {
            return Ok(Step::Done);
        }
        self.meta.change(|rows| match self.pauses.load(Ordering::Acquire) {
            0 => reaper::reap_some(rows, &Budget::new(&self.meta, rows)),
            _ => Ok(Step::Done),
        })
    }

    pub(in crate::fs) fn commit_if_needed(&self) -> Result<()> {
        if self.committer.is_commit_large() || !self.meta.reserve_for_deleting() {
            self.committer.commit()?;
            self.store.free();
        }
        Ok(())
    }

    /// Deleting queues stripes for a recount, so the round of recounts begins after the last deletion.
    fn delete_then_recount(&self, recounter: &mut Recounter) -> Result<Step> {
        match self.delete_orphans()? {
            Step::More => Ok(Step::More),
            Step::Done => self.recount(recounter),
        }
    }

    fn recount(&self, recounter: &mut Recounter) -> Result<Step> {
        Ok(recounter.step(&self.meta, self.store.reclaimer(), self.pool.uptime())?)
    }

    fn delete_orphans(&self) -> Result<Step> {
        let has_snapshots = Catalog::saves_under(&self.meta.rows(), Inode::ROOT)?.is_some();
        let has_work = || self.has_left_orphans.load(Ordering::Acquire) || self.orphans.has_work();
        // Saving makes the metadata grow. Asking for room can wake the disks.
        let may_save = !has_snapshots || has_work() && self.meta.reserve_for_commit(0, Floor::Editing);
        if has_snapshots && !has_work() {
            return Ok(Step::Done);
        }
        if may_save && self.has_left_orphans.swap(false, Ordering::AcqRel) {
            self.orphans.read_table_again();
        }
        self.meta.with_rows(|rows| self.delete_some_orphans(rows, may_save))
    }

    /// Wherever it is cut short, it leaves the list of orphans in step with the rows.
    fn delete_some_orphans(&self, rows: &mut Rows, may_save: bool) -> Result<Step> {
        // There an inode can be without a name for a while.
        if Catalog::transaction(rows)?.is_some() {
            return Ok(Step::Done);
        }
        let unread_from = self.orphans.unread_from();
        if let Some(from) = unread_from {
            let listed = rows.list::<()>(&Table::Orphans.key(), &from.key(Table::Orphans), ORPHANS_AT_ONCE)?;
            let inodes: Vec<Inode> = listed.iter().map(|(key, ())| Inode::of_key(key)).collect::<Result<_>>()?;
            self.orphans.add_from_table(&inodes);
        }
        let inodes = self.orphans.next_to_delete(ORPHANS_AT_ONCE);
        let budget = Budget::new(&self.meta, rows);
        for &inode in &inodes {
            if !may_save && Catalog::saves_under(rows, inode)?.is_some() {
                self.has_left_orphans.store(true, Ordering::Release);
            } else if rows.atomically(|rows| delete(rows, inode, &budget))? == Step::More {
                break;
            }
            self.orphans.remove(inode);
            if budget.is_spent(rows) {
                break;
            }
        }
        Ok(Step::more_if(unread_from.is_some() || !inodes.is_empty()))
    }
}

/// Deletes an inode, unless it has got a name again. Of a large one, only a part goes.
fn delete(rows: &mut Rows, inode: Inode, budget: &Budget) -> Result<Step> {
    if let Some(mut node) = Node::find(rows, inode)?.filter(|node| node.links == 0) {
        if empty_some(rows, inode, &mut node, budget)? == Step::More {
            node.store(rows, inode)?;
            return Ok(Step::More);
        }
        Node::delete(rows, inode)?;
        InodeCounts::remove_inode(rows)?;
    }
    if rows.get::<()>(&inode.key(Table::Orphans))?.is_some() {
        rows.delete(inode.key(Table::Orphans));
    }
    Ok(Step::Done)
}

fn empty_some(rows: &mut Rows, inode: Inode, node: &mut Node, budget: &Budget) -> Result<Step> {
    if let Ok(map) = FileMap::of(inode, node) {
        let mut map = map.saving(saving_for_orphan(rows, inode)?);
        // What earlier steps have saved lies before that, and must not count as work.
        let start = map.extents_in(rows, &WHOLE, 1)?.first().map_or(map.size(), |first| first.offset);
        let end = map.end_of_step(rows, &(start..map.size()), budget.extents_left(rows))?;
        if end < map.size() {
            return map.punch(rows, &(0..end)).map(|()| Step::More);
        }
        map.punch(rows, &WHOLE)?;
    }
    while node.remove_one_xattr(rows, inode)? == Step::More {
        if node.xattr_name_bytes > 0 && budget.is_spent(rows) {
            return Ok(Step::More);
        }
    }
    Ok(Step::Done)
}

/// An orphan's bytes belong to the last snapshot in which it has a name. A later one, which was taken before the orphan
/// was deleted, would keep them in vain.
fn saving_for_orphan(rows: &Rows, inode: Inode) -> Result<Saving> {
    if Catalog::saves_under(rows, inode)?.is_none() {
        return Ok(Saving::Never);
    }
    let key = inode.key(Table::Inodes);
    let mut last_named = None;
    let mut from = SnapshotId::FIRST;
    while let Some((id, value)) = saved::next_version(rows, &key, from)? {
        if value.map(|bytes| Node::decode(&bytes)).transpose()?.is_some_and(|node| node.links > 0) {
            last_named = Some(id);
        }
        from = id.next();
    }
    let Some(id) = last_named else { return Ok(Saving::Never) };
    // If it was written to without a name, what it holds now is not what that snapshot has.
    let has_later_changes = SavedRanges::all_from(rows, inode, id.next()).next().transpose()?.is_some();
    Ok(if has_later_changes { Saving::AsUsual } else { Saving::Under(id) })
}
