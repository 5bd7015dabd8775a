//! Changes the contents of files: writes, holes and long truncations.
//!
//! An edit of very many extents goes in steps, each an operation of its own, so a crash can leave it partly done. A
//! truncation works back from the end, and leaves a file that is shorter. A write or a hole works forward.

use std::cell::Cell;
use std::ops::Range;
use std::sync::Arc;

use crate::fs::admit::{Admitter, Need};
use crate::fs::budget::Budget;
use crate::fs::error::{FsError, Result};
use crate::fs::gc::UntidyFiles;
use crate::fs::layers::Layers;
use crate::fs::map::{FileMap, WrittenBytes, span};
use crate::fs::rows::{Catalog, Effect, Inode, Node, Privileges};
use crate::fs::writeback::Committer;
use crate::meta::{Meta, Rows};
use crate::pool::Pool;
use crate::step::Step;

/// A hole can split an extent in two. One that is this long frees far more than that takes.
const DELETING_HOLE_BYTES: u64 = 64 << 10;

/// Where a write comes from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Source {
    /// A program that is waiting for the result.
    Call(Privileges),
    /// The same, for bytes that belong at the file's end. If that has moved meanwhile, it fails as stale.
    Append(Privileges),
    /// The kernel, writing back a mapped page. The program has long been told that it succeeded. What lies past the
    /// file's end is left out.
    Mapping,
    /// The same, where the time of modification has been set since the page was stored to. That time stays.
    DatedMapping,
}

/// The mode of an `fallocate`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Allocation {
    pub zero: bool,
    pub keep_size: bool,
}

/// Where a range must lie in its file. A restore changes sizes without the kernel's lock on the inode.
#[derive(Clone, Copy)]
enum Place {
    Anywhere,
    AtEnd,
    Inside,
}

impl Place {
    /// The part of `range` that is to be edited in a file of `size`.
    fn part_of(self, range: Range<u64>, size: u64) -> Result<Range<u64>> {
        match self {
            Place::AtEnd if range.start != size => Err(FsError::Stale),
            Place::Anywhere | Place::AtEnd => Ok(range),
            Place::Inside => Ok(range.start..range.end.min(size)),
        }
    }
}

/// Which file an edit is for, what it needs, and what it does to the attributes.
#[derive(Clone, Copy)]
pub(super) struct Edit {
    inode: Inode,
    need: Need,
    privileges: Privileges,
    keeps_time: bool,
    /// It only adds if it begins at the file's end.
    effect: Effect,
    place: Place,
}

impl Edit {
    pub fn new(inode: Inode, need: Need, privileges: Privileges) -> Edit {
        Edit { inode, need, privileges, keeps_time: false, effect: Effect::Alters, place: Place::Anywhere }
    }
}

pub struct FileEditor {
    pool: Arc<Pool>,
    meta: Arc<Meta>,
    admitter: Arc<Admitter>,
    committer: Arc<Committer>,
    untidy: Arc<UntidyFiles>,
}

impl FileEditor {
    pub fn new(
        layers: &Layers,
        admitter: &Arc<Admitter>,
        committer: &Arc<Committer>,
        untidy: &Arc<UntidyFiles>,
    ) -> FileEditor {
        FileEditor {
            pool: layers.pool.clone(),
            meta: layers.meta.clone(),
            admitter: admitter.clone(),
            committer: committer.clone(),
            untidy: untidy.clone(),
        }
    }

    /// The bytes become inline rows. The packer takes them from there.
    pub fn write(&self, inode: Inode, offset: u64, data: WrittenBytes, source: Source) -> Result<()> {
        let piece = data.at(inode, offset);
        let range = span(offset, piece.len())?;
        if range.is_empty() {
            return Ok(());
        }
        let mapped =
            Edit { place: Place::Inside, ..Edit::new(inode, Need::Mapped(inode, piece.len()), Privileges::Keep) };
        let call =
            |privileges| Edit { effect: Effect::Adds, ..Edit::new(inode, Need::Data(inode, piece.len()), privileges) };
        let edit = match source {
            Source::Call(privileges) => call(privileges),
            Source::Append(privileges) => Edit { place: Place::AtEnd, ..call(privileges) },
            Source::Mapping => mapped,
            Source::DatedMapping => Edit { keeps_time: true, ..mapped },
        };
        let held_bytes = Cell::new(0);
        self.replace_range(edit, range, |rows, map, part| {
            if let Some(piece) = piece.within(part) {
                map.add_inline(rows, piece)?;
            }
            held_bytes.set(map.held_bytes());
            Ok(())
        })?;
        self.untidy.note_write(inode, piece.len(), held_bytes.get());
        Ok(())
    }

    /// Nothing is overwritten in place, so nothing can be set aside: this only makes a hole, or changes the size.
    pub fn allocate(&self, inode: Inode, offset: u64, len: u64, how: Allocation, privileges: Privileges) -> Result<()> {
        let range = span(offset, len)?;
        let grow = |map: &mut FileMap<'_>, end: u64| {
            if !how.keep_size {
                map.grow_to(end);
            }
            Ok(())
        };
        if !how.zero {
            let edit = Edit { effect: Effect::Adds, ..Edit::new(inode, Need::Edit, privileges) };
            return self.edit(edit, |_, map| grow(map, range.end));
        }
        let need = if len >= DELETING_HOLE_BYTES { Need::Shrinking } else { Need::Rows };
        self.replace_range(Edit::new(inode, need, privileges), range, |_, map, part| grow(map, part.end))
    }

    pub fn shorten_in_steps(&self, inode: Inode, size: u64, privileges: Privileges) -> Result<()> {
        let edit = Edit::new(inode, Need::to_truncate(size), privileges);
        self.edit_in_steps(edit, u64::MAX, |rows, map, limit, window| map.shorten(rows, size, limit, window))
    }

    /// Makes `range` a hole and lets `fill` put something there. That goes part by part if it has many extents.
    fn replace_range(
        &self,
        edit: Edit,
        range: Range<u64>,
        fill: impl Fn(&mut Rows, &mut FileMap<'_>, &Range<u64>) -> Result<()>,
    ) -> Result<()> {
        let at_once = self.admitter.modify(edit.need, |rows| {
            let mut node = Node::load(rows, edit.inode)?;
            let flags = node.flags;
            let mut map = FileMap::of(edit.inode, &mut node)?;
            let range = edit.place.part_of(range.clone(), map.size())?;
            if range.is_empty() {
                return Ok(Step::Done);
            }
            flags.check(rows, if range.start == map.size() { edit.effect } else { Effect::Alters })?;
            if !map.try_punch(rows, &range, self.meta.tuning().extents_in_step)? {
                return Ok(Step::More);
            }
            fill(rows, &mut map, &range)?;
            self.store(rows, edit, node)?;
            Ok(Step::Done)
        })?;
        if at_once == Step::Done {
            return Ok(());
        }
        self.edit_in_steps(edit, range.start, |rows, map, limit, start| {
            let range = edit.place.part_of(*start..range.end, map.size())?;
            if range.is_empty() {
                return Ok(Step::Done);
            }
            let part = *start..map.end_of_step(rows, &range, limit)?;
            map.punch(rows, &part)?;
            fill(rows, map, &part)?;
            *start = part.end;
            Ok(Step::more_if(part.end < range.end))
        })
    }

    /// Calls `change` until it is done, each time with the number of extents that it may touch, and with its `progress`.
    /// That advances only with an operation that succeeds.
    fn edit_in_steps(
        &self,
        edit: Edit,
        mut progress: u64,
        change: impl Fn(&mut Rows, &mut FileMap<'_>, usize, &mut u64) -> Result<Step>,
    ) -> Result<()> {
        loop {
            Budget::prepare(&self.meta);
            let left_at = self.edit(edit, |rows, map| {
                let budget = Budget::new(&self.meta, rows);
                let mut progress = progress;
                while change(rows, map, budget.extents_left(rows), &mut progress)? == Step::More {
                    if budget.is_spent(rows) {
                        return Ok(Some(progress));
                    }
                }
                Ok(None)
            })?;
            let Some(left_at) = left_at else { return Ok(()) };
            progress = left_at;
            // Without a commit, the next step would have to look past all the rows that this one has deleted. If it
            // fails, that step is refused, unless it is for a mapped page, which is taken all the same.
            let _ = self.committer.commit();
        }
    }

    /// Runs `change` as one operation.
    pub(super) fn edit<T>(&self, edit: Edit, change: impl Fn(&mut Rows, &mut FileMap<'_>) -> Result<T>) -> Result<T> {
        self.admitter.modify(edit.need, |rows| {
            let mut node = Node::load(rows, edit.inode)?;
            node.flags.check(rows, edit.effect)?;
            let result = change(rows, &mut FileMap::of(edit.inode, &mut node)?)?;
            self.store(rows, edit, node)?;
            Ok(result)
        })
    }

    fn store(&self, rows: &mut Rows, edit: Edit, mut node: Node) -> Result<()> {
        node.lose_privileges(rows, edit.inode, edit.privileges)?;
        let now = self.pool.now().into();
        if Catalog::transaction(rows)?.is_some() {
            // It brings the times with it.
        } else if edit.keeps_time {
            node.times.changed = now;
        } else {
            node.touch(now);
        }
        node.store(rows, edit.inode)
    }
}
