//! Deletes the files that nobody can reach any more, and the rows of the stripes that no file uses.

use std::sync::Arc;

use parking_lot::Mutex;

use super::orphans::Orphans;
use crate::fs::budget::Budget;
use crate::fs::error::Result;
use crate::fs::layers::Layers;
use crate::fs::map::{FileMap, WHOLE, live_parts};
use crate::fs::rows::{Inode, InodeCounts, Node};
use crate::fs::writeback::Committer;
use crate::meta::{Meta, Rows, Single, Table};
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
        }
    }

    /// Takes up to `steps` steps, for the background.
    pub fn collect_some(&self, steps: usize) -> Result<Step> {
        if !self.meta.may_write() {
            return Ok(Step::Done);
        }
        for _ in 0..steps {
            let deleted = self.delete_orphans()?;
            let recounted = self.recount(&mut self.recounter.lock())?;
            if deleted == Step::Done && recounted == Step::Done {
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

    fn commit_if_needed(&self) -> Result<()> {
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
        self.meta.with_rows(|rows| self.delete_some_orphans(rows))
    }

    /// Wherever it is cut short, it leaves the list of orphans in step with the rows.
    fn delete_some_orphans(&self, rows: &mut Rows) -> Result<Step> {
        let unread_from = self.orphans.unread_from();
        if let Some(from) = unread_from {
            let listed = rows.list::<()>(&Table::Orphans.key(), &from.key(Table::Orphans), ORPHANS_AT_ONCE)?;
            let inodes: Vec<Inode> = listed.iter().map(|(key, ())| Inode::of_key(key)).collect::<Result<_>>()?;
            self.orphans.add_from_table(&inodes);
        }
        let inodes = self.orphans.next_to_delete(ORPHANS_AT_ONCE);
        let budget = Budget::new(&self.meta, rows);
        for &inode in &inodes {
            if rows.atomically(|rows| delete(rows, inode, budget.extents_left(rows)))? == Step::More {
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

/// Deletes an inode, unless it has got a name again. Of a file with more than `most_extents`, only those go.
fn delete(rows: &mut Rows, inode: Inode, most_extents: usize) -> Result<Step> {
    if let Some(mut node) = Node::find(rows, inode)?.filter(|node| node.links == 0) {
        if let Ok(mut map) = FileMap::of(inode, &mut node) {
            let end = map.end_of_extents(rows, &WHOLE, most_extents)?;
            map.punch(rows, &(0..end))?;
            if end < WHOLE.end {
                node.save(rows, inode);
                return Ok(Step::More);
            }
        }
        node.delete_xattrs(rows, inode)?;
        rows.delete(inode.key(Table::Inodes));
        let counts = InodeCounts::load(rows)?;
        rows.put(Single::Files.key(), &InodeCounts { inodes: counts.inodes.saturating_sub(1), ..counts });
    }
    if rows.get::<()>(&inode.key(Table::Orphans))?.is_some() {
        rows.delete(inode.key(Table::Orphans));
    }
    Ok(Step::Done)
}
