//! Takes deleted snapshots apart, a batch at a time.
//!
//! What is saved under a deleted snapshot's id is also what the snapshot before it has, unless that has a value of its
//! own or is older than the inode. So each saved value is either handed to that one, its *heir*, or dropped. No view
//! changes by that. The oldest deleted snapshot goes first, so its heir is one that is kept.

use crate::fs::budget::Budget;
use crate::fs::error::Result;
use crate::fs::map::{SavedRanges, WHOLE};
use crate::fs::rows::{Catalog, Inode, Snapshot, SnapshotId, saved};
use crate::meta::{Key, Rows, Table};
use crate::step::Step;

const KEYS_AT_ONCE: usize = 256;

pub fn next_to_reap(rows: &Rows) -> Result<Option<SnapshotId>> {
    Ok(Catalog::find(rows)?.and_then(|catalog| catalog.oldest_deleted))
}

pub fn reap_some(rows: &mut Rows, budget: &Budget) -> Result<Step> {
    let Some(id) = next_to_reap(rows)? else { return Ok(Step::Done) };
    let before = Snapshot::before(rows, id)?;
    let everything = Key::from(&[][..]);
    let keys = saved::keys(rows, id, &everything, &everything, KEYS_AT_ONCE)?;
    for key in &keys {
        let inode = Inode::of_key(key)?;
        let heir = before.as_ref().filter(|(_, heir)| inode.0 < heir.next_inode).map(|(heir, _)| *heir);
        let is_inode = key.table() == Some(Table::Inodes);
        let mut is_superseded = false;
        // This comes before the ranges, since those are found by way of their inode's saved row.
        if let Some(heir) = heir {
            is_superseded = saved::find(rows, key, heir)?.is_some();
            if !is_superseded {
                let value = saved::find(rows, key, id)?.flatten();
                saved::add(rows, key, heir, &value)?;
            }
        }
        if is_inode && pass_on_ranges(rows, SavedRanges { inode, id }, heir, budget)? == Step::More {
            return Ok(Step::More);
        }
        saved::take(rows, key, id)?;
        // A name that came after the heir and went after this snapshot is then in no view at all.
        if let Some(heir) = heir.filter(|_| is_superseded && !is_inode)
            && saved::find(rows, key, heir)? == Some(saved::value_in(rows, key, heir.next())?)
        {
            saved::take(rows, key, heir)?;
        }
        if budget.is_spent(rows) {
            return Ok(Step::More);
        }
    }
    if keys.len() < KEYS_AT_ONCE {
        Catalog::update(rows, |rows, _| -> Result<()> {
            rows.delete(id.key(Table::Snapshots));
            Ok(())
        })?;
    }
    Ok(Step::More)
}

fn pass_on_ranges(rows: &mut Rows, own: SavedRanges, heir: Option<SnapshotId>, budget: &Budget) -> Result<Step> {
    let limit = budget.extents_left(rows);
    let ranges = own.overlapping(rows, &WHOLE, limit)?;
    for (n, range) in ranges.iter().enumerate() {
        if n > 0 && budget.is_spent(rows) {
            return Ok(Step::More);
        }
        own.remove(rows, range)?;
        let Some(heir) = heir.map(|id| SavedRanges { id, ..own }) else {
            range.release(rows)?;
            continue;
        };
        // One long range can span a million of the heir's.
        let end = heir.end_of_step(rows, &range.range(), limit)?;
        range.within(&(0..end)).map_or(Ok(()), |front| heir.keep(rows, &front))?;
        if let Some(rest) = range.within(&(end..WHOLE.end)) {
            own.add(rows, rest)?;
            return Ok(Step::More);
        }
    }
    Ok(Step::more_if(ranges.len() == limit))
}
