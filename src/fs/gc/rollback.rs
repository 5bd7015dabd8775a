//! Takes back what a transaction has done, a batch at a time.
//!
//! All that it replaced is saved under the id of the snapshot that it shows. That is moved back into the live tables,
//! and the inodes that it made are deleted. The snapshot is the same after each step, and the metadata does not grow.

use crate::fs::budget::Budget;
use crate::fs::error::Result;
use crate::fs::map::View;
use crate::fs::map::{FileMap, Piece, SavedRange, SavedRanges, Saving, WHOLE};
use crate::fs::rows::{Body, Catalog, File, Inode, InodeCounts, Node, SnapshotId, saved};
use crate::meta::{Row, Rows, Table};
use crate::step::Step;

const ROWS_AT_ONCE: usize = 256;

/// [`Step::Done`] once there is no transaction.
pub fn roll_back_some(rows: &mut Rows, budget: &Budget) -> Result<Step> {
    let Some(transaction) = Catalog::transaction(rows)? else { return Ok(Step::Done) };
    if transaction.reception.is_some() {
        Catalog::set_reception(rows, None)?;
    }
    let id = transaction.shown;
    let first_new = Inode(View::load(rows, id)?.next_inode());
    for table in [Table::Names, Table::Entries, Table::Xattrs, Table::Inodes] {
        let changed = saved::keys(rows, id, &table.key(), &table.key(), ROWS_AT_ONCE)?;
        let made = rows.list::<()>(&table.key(), &first_new.key(table), ROWS_AT_ONCE)?;
        if changed.is_empty() && made.is_empty() {
            continue;
        }
        for key in changed.into_iter().chain(made.into_iter().map(|(key, ())| key)) {
            let old = saved::find(rows, &key, id)?;
            if table == Table::Inodes {
                let node = old.clone().flatten().map(|bytes| Node::decode(&bytes)).transpose()?;
                if put_back_inode(rows, Inode::of_key(&key)?, id, node, budget)? == Step::More {
                    break;
                }
            } else {
                saved::set_unsaved(rows, key.clone(), old.clone().flatten())?;
            }
            if old.is_some() {
                saved::take(rows, &key, id)?;
            }
            if budget.is_spent(rows) {
                break;
            }
        }
        return Ok(Step::More);
    }
    InodeCounts::change(rows, |counts| counts.next_inode = first_new.0)?;
    Catalog::update(rows, |_, catalog| {
        catalog.transaction = None;
        Ok(Step::Done)
    })
}

/// Makes the live inode `old`, with its contents.
fn put_back_inode(rows: &mut Rows, inode: Inode, id: SnapshotId, old: Option<Node>, budget: &Budget) -> Result<Step> {
    let mut live = Node::load(rows, inode)?;
    let was_file = matches!(old, Some(Node { body: Body::File(_), .. }));
    if live.file().is_err() {
        live.body = Body::file();
    }
    let mut map = FileMap::of(inode, &mut live)?.saving(Saving::Never);
    let mut step = put_back_ranges(rows, &mut map, SavedRanges { inode, id }, budget.extents_left(rows))?;
    if step == Step::Done && !was_file {
        let end = map.end_of_step(rows, &WHOLE, budget.extents_left(rows))?;
        map.punch(rows, &(0..end))?;
        step = Step::more_if(end < WHOLE.end);
    }
    if step == Step::More {
        live.store_unsaved(rows, inode);
        return Ok(Step::More);
    }
    let is_orphan = old.as_ref().is_some_and(|old| old.links == 0);
    rows.set(inode.key(Table::Orphans), is_orphan.then(|| ().encode()));
    let Some(mut old) = old else {
        rows.delete(inode.key(Table::Inodes));
        return InodeCounts::remove_inode(rows).map(|()| Step::Done);
    };
    if let Body::File(file) = &mut old.body {
        *file = File { size: file.size, ..live.file()?.clone() };
    }
    old.store_unsaved(rows, inode);
    Ok(Step::Done)
}

fn put_back_ranges(rows: &mut Rows, map: &mut FileMap<'_>, saved: SavedRanges, mut limit: usize) -> Result<Step> {
    let ranges = saved.overlapping(rows, &WHOLE, limit)?;
    let step = Step::more_if(ranges.len() == limit);
    for old in ranges {
        let range = old.range();
        let end = map.end_of_step(rows, &range, limit)?;
        limit = limit.saturating_sub(map.extents_in(rows, &range, limit)?.len()).max(1);
        map.punch(rows, &(range.start..end))?;
        if end < range.end {
            return Ok(Step::More);
        }
        saved.remove(rows, &old)?;
        match old {
            SavedRange::Hole { .. } => {}
            SavedRange::Extent(extent) => map.replace(rows, &range, &[extent])?,
            SavedRange::Bytes { offset, bytes } => map.add_inline(rows, Piece::copy_of(saved.inode, offset, &bytes))?,
        }
    }
    Ok(step)
}
