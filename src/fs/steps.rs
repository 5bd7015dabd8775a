//! Cuts an edit of very many extents into steps that each fit in memory, and in the reserve for the next commit.
//!
//! Each step is an operation of its own, so a crash can leave such an edit partly done. A truncation works back from
//! the end, and leaves a file that is shorter. A write or a hole works forward.

use std::ops::Range;

use super::admit::Need;
use super::file::SideEffects;
use super::node::File;
use super::{Fs, Inode, Privileges, Result};
use crate::meta::{Floor, MetaError, Rows};
use crate::store::ledger::RELEASE_BYTES;

/// How much one operation may still add to the next commit.
pub(super) struct Budget {
    start_bytes: u64,
    bytes: u64,
    least_extents: usize,
}

/// Unlike the growth of the metadata, this is not limited by its size, and so stands for memory and time too.
fn cost_bytes(rows: &Rows) -> u64 {
    rows.footprint().growth_bytes(u64::MAX)
}

impl Budget {
    pub fn new(fs: &Fs, rows: &Rows) -> Budget {
        let bytes = fs.meta.spare_reserve_bytes(rows).min(fs.tuning().step_bytes);
        Budget { start_bytes: cost_bytes(rows), bytes, least_extents: fs.tuning().extents_in_step }
    }

    fn left_bytes(&self, rows: &Rows) -> u64 {
        (self.start_bytes + self.bytes).saturating_sub(cost_bytes(rows))
    }

    pub fn is_spent(&self, rows: &Rows) -> bool {
        self.left_bytes(rows) == 0
    }

    /// How many extents may be let go of next.
    pub fn extents_left(&self, rows: &Rows) -> usize {
        ((self.left_bytes(rows) / RELEASE_BYTES) as usize).max(self.least_extents)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Step {
    More,
    Done,
}

impl File {
    /// Where the first `limit` extents in `range` end, or else the end of `range`.
    pub fn end_of_extents(
        &self,
        rows: &Rows,
        inode: Inode,
        range: &Range<u64>,
        limit: usize,
    ) -> std::result::Result<u64, MetaError> {
        if range.start >= self.size || self.extents.as_ref().is_some_and(|few| few.len() <= limit) {
            return Ok(range.end);
        }
        Ok(self.extents_in(rows, inode, range, limit + 1)?.get(limit).map_or(range.end, |next| next.offset))
    }

    /// Drops at most `limit` extents from the end, and nothing before `size`. `window` is a guess at their length.
    fn shorten(&mut self, rows: &mut Rows, inode: Inode, size: u64, limit: usize, window: &mut u64) -> Result<Step> {
        loop {
            let from = self.size.saturating_sub(*window).max(size);
            let extents = self.extents_in(rows, inode, &(from..self.size), limit + 1)?.len();
            if extents > limit {
                *window = (self.size - from) / 2;
                continue;
            }
            if extents <= limit / 2 {
                *window = window.saturating_mul(2);
            }
            return self.resize(rows, inode, from).map(|()| if from == size { Step::Done } else { Step::More });
        }
    }
}

impl Fs {
    /// Calls `edit` until it is done, each time with the number of extents that it may touch.
    pub(super) fn edit_in_steps(
        &self,
        inode: Inode,
        need: Need,
        effects: impl Into<SideEffects> + Copy,
        mut edit: impl FnMut(&mut Rows, &mut File, usize) -> Result<Step>,
    ) -> Result<()> {
        loop {
            self.reserve_for_a_step();
            let step = self.edit_file(inode, need, effects, |rows, file| {
                let budget = Budget::new(self, rows);
                loop {
                    let step = edit(rows, file, budget.extents_left(rows))?;
                    if step == Step::Done || budget.is_spent(rows) {
                        return Ok(step);
                    }
                }
            })?;
            if step == Step::Done {
                return Ok(());
            }
            // Until then the next step would have to look past all the rows that this one has deleted. Mapped pages are
            // taken even when there can be no commit.
            let _ = self.commit();
        }
    }

    /// On a full pool the steps are smaller.
    pub(super) fn reserve_for_a_step(&self) {
        let sizes = [1, 4, 16].map(|part| self.tuning().step_bytes / part);
        let _ =
            self.meta.may_write() && sizes.into_iter().any(|bytes| self.meta.reserve_for_commit(bytes, Floor::Adding));
    }

    pub(super) fn shorten_in_steps(&self, inode: Inode, size: u64, privileges: Privileges) -> Result<()> {
        let mut window = u64::MAX;
        self.edit_in_steps(inode, Need::to_truncate(size), privileges, |rows, file, limit| match file.size > size {
            true => file.shorten(rows, inode, size, limit, &mut window),
            false => Ok(Step::Done),
        })
    }
}
