//! Answers whether there is room to commit an operation, by comparing the changed rows' footprint with the reserve.
//!
//! The rows' lock is never held while the reserve is resized.

use super::free_pages::Progress;
use super::reserve::Floor;
use crate::meta::Meta;
use crate::meta::tables::Rows;
use crate::pool::Seat;

impl Meta {
    /// An upper estimate of how much the next commit makes each member's metadata grow.
    pub fn growth_bytes(&self, rows: &Rows) -> u64 {
        rows.footprint().growth_bytes(self.stored_bytes())
    }

    /// Takes the rows' lock for a moment.
    fn current_growth_bytes(&self) -> u64 {
        self.growth_bytes(&self.rows.lock())
    }

    /// Makes sure that the changes so far, one more small operation and `extra_bytes` can be committed. False if
    /// a disk is too full for that.
    pub fn reserve_for_commit(&self, extra_bytes: u64, floor: Floor) -> bool {
        let rows = self.rows.lock();
        let growth_bytes = self.growth_bytes(&rows);
        let inline_bytes = rows.footprint().inline_bytes();
        drop(rows);
        self.reserve.try_grow(self.reserve.needed_bytes_with_inline(growth_bytes + extra_bytes, inline_bytes, floor))
    }

    /// Makes the reserve on members that have come without it: it is never synced, and so may not outlast a power cut.
    /// `df` would offer its space otherwise.
    pub fn restore_reserve(&self) {
        self.reserve_for_commit(0, Floor::Adding);
    }

    /// What a member's reserve has lost to a full disk, and will take back before anything else is written.
    pub fn reserve_owed_bytes(&self, seat: Seat) -> u64 {
        self.reserve.owed_bytes(seat)
    }

    /// Whether one more deletion can join the changes so far. If not, those have to be committed first.
    pub fn reserve_for_deleting(&self) -> bool {
        // Even an attempt to grow that fails finds out what the members hold, and that may be enough.
        self.has_room_for_deleting() || self.reserve_for_commit(0, Floor::Adding) || self.has_room_for_deleting()
    }

    /// Likewise, without asking the disks for more.
    pub fn has_room_for_deleting(&self) -> bool {
        self.reserve.has_room_for_deleting(self.current_growth_bytes())
    }

    /// Whether the reserve already holds what committing `rows` takes, if their inline data stays inline.
    pub fn has_reserve_for_inline(&self, rows: &Rows) -> bool {
        let is_little = rows.inline_bytes() <= self.tuning.reserve_bytes / 2;
        is_little
            && self
                .reserve
                .holds(self.reserve.needed_bytes(self.growth_bytes(rows) + 2 * rows.inline_bytes(), Floor::Moving))
    }

    /// What can be added to the changes in `rows` before users' floor is reached.
    pub fn spare_reserve_bytes(&self, rows: &Rows) -> u64 {
        self.reserve.spare_bytes(self.growth_bytes(rows))
    }

    /// Runs an operation whose size is not known beforehand. `None` if it was taken back for lack of room.
    pub fn change_if_it_fits<T, E>(
        &self,
        floor: Floor,
        operation: impl Fn(&mut Rows) -> Result<T, E>,
    ) -> Result<Option<T>, E> {
        enum Undone<E> {
            Failed(E),
            NeedsBytes(u64),
        }
        loop {
            let outcome = self.change(|rows| {
                let result = operation(rows).map_err(Undone::Failed)?;
                let needed_bytes = self.reserve.needed_bytes(self.growth_bytes(rows), floor);
                if self.reserve.holds(needed_bytes) { Ok(result) } else { Err(Undone::NeedsBytes(needed_bytes)) }
            });
            let needed_bytes = match outcome {
                Ok(result) => return Ok(Some(result)),
                Err(Undone::Failed(error)) => return Err(error),
                Err(Undone::NeedsBytes(bytes)) => bytes,
            };
            if !self.reserve.try_grow(needed_bytes) {
                return Ok(None);
            }
        }
    }

    /// Gives back what a burst of changes needed, as far as they are committed.
    pub fn trim_reserve(&self) {
        self.reserve.trim(|| self.current_growth_bytes());
    }

    /// Gives up half of what it always holds, so that compaction can get started on disks that another program has
    /// filled. It grows again with the next operation that needs it.
    pub fn lend_reserve(&self) {
        self.reserve.lend(|| self.current_growth_bytes());
    }

    /// Rises whenever the metadata may have taken more of the members' space.
    pub fn reserve_resizings(&self) -> u64 {
        self.reserve.resizings()
    }

    /// Takes the members whose disks are too full for the reserve out of service, if the pool stays writable without
    /// them. False if it does not, or if there are none.
    pub fn leave_full_members_behind(&self, floor: Floor) -> bool {
        if self.reserve_for_commit(0, floor) {
            return false;
        }
        self.reserve.leave_full_members_behind()
    }

    /// Whether deletions have left so many free pages inside the metadata that new rows do not make it grow.
    pub fn has_free_pages(&self) -> bool {
        let rows = self.rows();
        let now = Progress { operations: rows.operations(), changed_bytes: rows.footprint().bytes_since_mount() };
        let needed_bytes = self.growth_bytes(&rows) + self.tuning.reserve_bytes / 4;
        let committed = rows.committed();
        drop(rows);
        let count_free_bytes = || match committed.occupied_bytes() {
            Ok(occupied_bytes) => self.stored_bytes().saturating_sub(occupied_bytes),
            Err(_) => 0,
        };
        self.free_pages.has_at_least(needed_bytes, self.stored_bytes(), now, count_free_bytes)
    }
}
