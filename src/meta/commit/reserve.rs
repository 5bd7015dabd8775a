//! Space that is set aside on every member for the next commit, so that a full disk cannot stop it.
//!
//! The reserve grows with the changes in memory, and an operation for which it cannot grow is refused. Each kind of
//! operation has to leave a [`Floor`] untouched, so that a pool in which nothing can be added still has the room to be
//! emptied. Here `growth_bytes` is always an upper estimate of what the changes so far add to each member's metadata.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

use parking_lot::Mutex;

use crate::disk;
use crate::meta::{members, reserve_file};
use crate::pool::{MemberHandle, Pool, Priority, Seat, wait_all};

/// On a full pool a commit of deletions takes this part of what is left. Later ones reuse the pages that it frees.
const DELETIONS_IN_RESERVE: u64 = 8;
/// How often one resizing asks the members, if commits or joins keep outdating their answers.
const MOST_ROUNDS: usize = 3;

/// How much of the reserve a kind of operation must leave.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Floor {
    /// Users add files, names or data. What they leave also covers the unfinished stripe.
    Adding,
    /// Users change what exists.
    Editing,
    /// The mover, which makes room for them, and users who cut parts out of files.
    Moving,
}

pub struct CommitReserve {
    pool: Arc<Pool>,
    /// Its size when little has changed. The floors are parts of this.
    usual_bytes: u64,
    /// Guards the size of the members' reserve files against a second resizing, and is held across their disk I/O.
    /// A commit spends from them without it.
    resizing: Mutex<()>,
    /// What every online member is known to hold.
    held_bytes: AtomicU64,
    /// Guards the count of the times that the size was forgotten, and every store to `held_bytes`. No other lock is
    /// taken under it.
    forgettings: Mutex<u64>,
    /// Whether no member holds more than `usual_bytes`.
    is_trimmed: AtomicBool,
    resizings: AtomicU64,
    /// Guards the list of the members on which it last failed to grow. Taken only under `resizing`.
    too_full: Mutex<Vec<Arc<MemberHandle>>>,
}

impl CommitReserve {
    pub fn new(pool: Arc<Pool>, usual_bytes: u64) -> CommitReserve {
        CommitReserve {
            pool,
            usual_bytes,
            resizing: Mutex::new(()),
            held_bytes: AtomicU64::new(0),
            forgettings: Mutex::new(0),
            is_trimmed: AtomicBool::new(false),
            resizings: AtomicU64::new(0),
            too_full: Mutex::default(),
        }
    }

    /// Makes the next operation ask the members again, because one of them may hold less than is believed.
    pub fn forget_size(&self) {
        let mut forgettings = self.forgettings.lock();
        *forgettings += 1;
        self.held_bytes.store(0, Ordering::Release);
    }

    fn held_bytes(&self) -> u64 {
        self.held_bytes.load(Ordering::Acquire)
    }

    /// Whether every online member is known to hold `bytes`.
    pub fn holds(&self, bytes: u64) -> bool {
        bytes <= self.held_bytes()
    }

    /// Rises with every attempt to change its size.
    pub fn resizings(&self) -> u64 {
        self.resizings.load(Ordering::Acquire)
    }

    fn floor_bytes(&self, floor: Floor) -> u64 {
        let quarters = match floor {
            Floor::Adding => 3,
            Floor::Editing => 2,
            Floor::Moving => 1,
        };
        self.usual_bytes / 4 * quarters
    }

    /// The size at which it has room for `growth_bytes` above `floor`.
    pub fn needed_bytes(&self, growth_bytes: u64, floor: Floor) -> u64 {
        growth_bytes + self.floor_bytes(floor)
    }

    /// Like [`CommitReserve::needed_bytes`], with room for the unfinished stripe too, which has `inline_bytes`.
    pub fn needed_bytes_with_inline(&self, growth_bytes: u64, inline_bytes: u64, floor: Floor) -> u64 {
        // Cutting a piece of the unfinished stripe writes the rest of it again.
        let floor_bytes = self.floor_bytes(floor) + 2 * inline_bytes;
        growth_bytes + floor_bytes.min(self.floor_bytes(Floor::Adding))
    }

    /// Whether one more deletion fits. Deletions have no floor, but go in small commits once they are below users'.
    pub fn has_room_for_deleting(&self, growth_bytes: u64) -> bool {
        self.holds((growth_bytes * DELETIONS_IN_RESERVE).min(self.needed_bytes(growth_bytes, Floor::Adding)))
    }

    /// What is left above users' floor.
    pub fn spare_bytes(&self, growth_bytes: u64) -> u64 {
        self.held_bytes().saturating_sub(self.needed_bytes(growth_bytes, Floor::Adding))
    }

    /// How far the member's reserve is below the usual size.
    pub fn owed_bytes(&self, seat: Seat) -> u64 {
        let Some(handle) = self.pool.readable_handle(seat) else { return 0 };
        let Some(held_bytes) = handle.reserve_bytes() else { return 0 };
        self.usual_bytes.saturating_sub(held_bytes)
    }

    /// Makes it hold `needed_bytes`. False if a disk is too full for that.
    pub fn try_grow(&self, needed_bytes: u64) -> bool {
        if self.holds(needed_bytes) {
            return true;
        }
        let _resizing = self.resizing.lock();
        // Whoever had the lock may have done the work.
        if self.holds(needed_bytes) {
            return true;
        }
        // Asking for more than is needed saves asking again for the next operation.
        let generous_bytes = (needed_bytes + needed_bytes / 2).max(self.usual_bytes);
        if self.resize(generous_bytes) >= needed_bytes {
            return true;
        }
        let modest_bytes = needed_bytes + self.usual_bytes / 16;
        self.resize(modest_bytes) >= needed_bytes
    }

    /// Shrinks it to the usual size, or to what the changes need if that is more.
    ///
    /// `growth_bytes` is asked only after the size has been forgotten. So a change that is already made is counted,
    /// and an operation that asks for room later waits for the new size.
    pub fn trim(&self, growth_bytes: impl FnOnce() -> u64) {
        let _resizing = self.resizing.lock();
        if self.is_trimmed.load(Ordering::Acquire) {
            return;
        }
        self.forget_size();
        self.resize(self.needed_bytes(growth_bytes(), Floor::Adding).max(self.usual_bytes));
    }

    /// Like [`CommitReserve::trim`], but leaves only half the usual size above the changes.
    pub fn lend(&self, growth_bytes: impl FnOnce() -> u64) {
        let _resizing = self.resizing.lock();
        self.forget_size();
        self.resize(self.needed_bytes(growth_bytes(), Floor::Editing));
    }

    /// Returns the least that a member was found to hold. That is remembered only if the size was not forgotten
    /// meanwhile: a member may have joined that was not asked, or a commit may have spent from one that had answered.
    fn resize(&self, bytes: u64) -> u64 {
        let mut least_bytes = 0;
        for _ in 0..MOST_ROUNDS {
            let forgettings_before = *self.forgettings.lock();
            least_bytes = self.resize_files(bytes);
            let forgettings = self.forgettings.lock();
            if *forgettings == forgettings_before {
                self.held_bytes.store(least_bytes, Ordering::Release);
                break;
            }
        }
        least_bytes
    }

    /// Asks each online member once, and returns the least that any then holds.
    fn resize_files(&self, bytes: u64) -> u64 {
        debug_assert!(self.resizing.is_locked());
        self.is_trimmed.store(bytes <= self.usual_bytes, Ordering::Release);
        let task = move |handle: &MemberHandle| {
            let held_bytes = reserve_file::resize(handle, bytes)?;
            handle.measure_space()?;
            Ok(held_bytes)
        };
        let online = members::online_voters(&self.pool);
        let mut least_bytes = bytes;
        let mut too_full = Vec::new();
        for (handle, result) in wait_all(online.iter().map(|handle| handle.submit_write(Priority::Foreground, task))) {
            let held_bytes = match result {
                Ok(held_bytes) => held_bytes,
                Err(error) if disk::is_full(&error) => 0,
                // It is out of service now, or the daemon is short of descriptors. After the commit it is asked again.
                Err(_) => bytes,
            };
            least_bytes = least_bytes.min(held_bytes);
            handle.note_reserve_bytes(held_bytes);
            if held_bytes < bytes {
                too_full.push(handle);
            }
        }
        *self.too_full.lock() = too_full;
        self.resizings.fetch_add(1, Ordering::AcqRel);
        least_bytes
    }

    /// Takes the members on which it last failed to grow out of service, if the pool stays writable without them.
    /// False if it does not, or if there are none.
    pub fn leave_full_members_behind(&self) -> bool {
        let _resizing = self.resizing.lock();
        let mut too_full = std::mem::take(&mut *self.too_full.lock());
        too_full.retain(|handle| handle.is_online());
        let rest = self.pool.roster().quorum(|id| self.pool.is_online(id) && !members::includes(&too_full, id));
        if too_full.is_empty() || !rest.allows_writes() {
            return false;
        }
        for handle in &too_full {
            handle.leave_behind();
        }
        true
    }
}

#[cfg(test)]
mod tests {
    use std::sync::OnceLock;

    use super::*;
    use crate::disk::Area;
    use crate::disk::sim::{Machine, World};
    use crate::pool::{Condition, Listener, PoolOptions};

    fn bring_online(pool: &Pool, seat: Seat) {
        let handle = pool.readable_handle(seat).unwrap();
        assert!(handle.advance(Condition::Attached, Condition::Joining));
        assert!(handle.advance(Condition::Joining, Condition::Online));
    }

    #[test]
    fn a_member_that_joins_during_a_resizing_is_not_taken_to_hold_the_reserve() {
        const BYTES: u64 = 64 << 10;
        let machine = Machine::new(0);
        let paths: Vec<_> = (0..3).map(|_| World::path(machine.world().add_drive(1 << 20))).collect();
        let created = Pool::create(Arc::new(machine.clone()), &paths, "xcode").unwrap();
        created.release();

        // Member 0 fails in the middle of the resizing, and its event is the moment at which member 2 joins.
        let shared = Arc::new(OnceLock::<CommitReserve>::new());
        let for_listener = Arc::downgrade(&shared);
        let listener: Listener = Arc::new(move |_, _| {
            let shared = for_listener.upgrade().unwrap();
            let reserve = shared.get().unwrap();
            bring_online(&reserve.pool, Seat(2));
            reserve.forget_size();
        });
        let options = PoolOptions { listener: Some(listener), ..PoolOptions::default() };
        let pool = Pool::open(Arc::new(machine.clone()), &paths, options).unwrap();
        pool.set_roster((*created.roster()).clone());
        bring_online(&pool, Seat(0));
        bring_online(&pool, Seat(1));
        machine.world().drives[0].faults.write_error = 1.0;

        let reserve = shared.get_or_init(|| CommitReserve::new(pool, BYTES));
        assert!(reserve.try_grow(BYTES / 2));
        assert!(reserve.holds(BYTES));
        assert_eq!(machine.world().drives[2].listing(Area::Meta).get("reserve"), Some(&(BYTES, BYTES)));
    }
}
