//! What `df` says. It offers only what can be written, and does not flicker.
//!
//! Space passes between the members' free space, the open segments, the stripes' rows and the list of the dead, and
//! these cannot all be read at one instant. So while some is on its way from one to another, which is a *shift*, the
//! size of the pool is taken to be what it was last seen to be at rest.

use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use parking_lot::Mutex;

use super::space::{Share, rooms_after};
use super::{Store, Totals, ledger};
use crate::meta::MetaError;
use crate::pool::{Room, Roster, capacity};

/// Compaction leaves this share of garbage in a stripe alone, even for a writer who gets ENOSPC.
pub const LEAST_GARBAGE: f64 = 0.02;
/// Tiny pieces are padded, by at most this many times what they take in the metadata.
const PADDING_PER_METADATA: u64 = 3;
/// The metadata may have no free pages for the unfinished stripe, however large it is already.
const STRIPES_OF_SLACK: u64 = 2;
/// If the shifts never end, the size is measured in the middle of one.
const STEADY_FOR: Duration = Duration::from_secs(5);

/// All in bytes of data, parity aside.
#[derive(Clone, Copy, Debug, Default)]
pub struct Usage {
    /// Files, and the metadata.
    pub used_bytes: u64,
    /// What users can still write, counting what compaction will win back.
    pub available_bytes: u64,
    /// Dead bytes in stripes that are partly live.
    pub garbage_bytes: u64,
    /// The part of the garbage that is counted as available.
    pub winnable_bytes: u64,
    pub stored_bytes: u64,
}

#[derive(Clone, Copy)]
struct Measured {
    /// What the files hold, and what they could still take.
    size_bytes: u64,
    at: Duration,
    /// Of the pool's health.
    generation: u64,
}

#[derive(Default)]
pub(super) struct SteadySize {
    shifts_begun: AtomicU64,
    shifts_ended: AtomicU64,
    last: Mutex<Option<Measured>>,
}

pub(super) struct Shift<'a>(&'a SteadySize);

impl Drop for Shift<'_> {
    fn drop(&mut self) {
        self.0.shifts_ended.fetch_add(1, Ordering::SeqCst);
    }
}

impl SteadySize {
    pub fn shift(&self) -> Shift<'_> {
        self.shifts_begun.fetch_add(1, Ordering::SeqCst);
        Shift(self)
    }

    /// For a long shift that is making progress.
    pub fn prolong(&self, now: Duration) {
        self.last.lock().iter_mut().for_each(|last| last.at = now);
    }

    /// The size to go by. `shifts_ended` was read before the measuring began.
    fn judge(&self, measured: Measured, shifts_ended: u64, is_at_rest: bool) -> u64 {
        let is_at_rest = is_at_rest && self.shifts_begun.load(Ordering::SeqCst) == shifts_ended;
        let mut last = self.last.lock();
        let is_good = |last: &Measured| last.generation == measured.generation && measured.at < last.at + STEADY_FOR;
        let steady = last.filter(|last| !is_at_rest && is_good(last)).unwrap_or(measured);
        last.insert(steady).size_bytes
    }
}

impl Store {
    /// Measures first, so that the size which holds throughout is a recent one.
    pub(super) fn begin_long_shift(&self) -> Shift<'_> {
        let _ = self.usage();
        self.steady_size.shift()
    }

    pub fn usage(&self) -> Result<Usage, MetaError> {
        let shifts_ended = self.steady_size.shifts_ended.load(Ordering::SeqCst);
        let generation = self.pool.health.generation();
        let roster = self.pool.roster();
        let rows = self.meta.rows();
        let totals = ledger::totals(&rows)?;
        let inline_bytes = rows.inline_bytes();
        let dying_bytes = self.dying_bytes();
        let unpunched_bytes = self.unpunched.lock().total_bytes();
        drop(rows);
        self.stored_bytes.store(totals.stored_bytes, Ordering::Relaxed);

        let stored_bytes = totals.stored_bytes + unpunched_bytes;
        let garbage_bytes = stored_bytes.saturating_sub(totals.live_bytes);
        let winnable_bytes = self.winnable_bytes(garbage_bytes, stored_bytes);
        let mut shares = self.online_shares(&roster);
        // A disk that shows no room at all may be overdrawn, by root, and keep what it gets back.
        let with_room = shares.iter_mut().filter(|share| share.free_bytes > 0);
        with_room.for_each(|share| share.free_bytes += dying_bytes.get(&share.seat).unwrap_or(&0));
        for share in &mut shares {
            share.free_bytes = share.free_bytes.saturating_sub(self.meta.reserve_owed_bytes(share.seat));
        }
        let size_bytes = totals.live_bytes + self.writable_bytes(&roster, &shares, &totals, winnable_bytes);
        let measured = Measured { size_bytes, at: self.pool.host.uptime(), generation };
        let steady_bytes = self.steady_size.judge(measured, shifts_ended, !self.has_segments_to_close());
        // While a member is away, what is deleted makes room for less than it held, and so the pool shrinks.
        let size_bytes = if self.pool.is_complete() { steady_bytes } else { steady_bytes.min(size_bytes) };

        let is_stopped = !self.pool.is_read_only() && self.meta.check_writable().is_err();
        let copies: Vec<Room> =
            roster.voters().map(|member| Room { seat: member.seat, bytes: self.meta.stored_bytes() }).collect();
        Ok(Usage {
            used_bytes: totals.live_bytes + inline_bytes + capacity(&roster, &copies),
            available_bytes: if is_stopped { 0 } else { size_bytes.saturating_sub(totals.live_bytes + inline_bytes) },
            garbage_bytes,
            winnable_bytes,
            stored_bytes,
        })
    }

    /// The garbage that compaction is sure to win back. While a member is away, moved data takes more room.
    fn winnable_bytes(&self, garbage_bytes: u64, stored_bytes: u64) -> u64 {
        let stubborn_bytes =
            (stored_bytes as f64 * LEAST_GARBAGE) as u64 + PADDING_PER_METADATA * self.meta.stored_bytes();
        let has_all = self.pool.is_complete() || !self.meta.is_active();
        if has_all { garbage_bytes.saturating_sub(stubborn_bytes) } else { 0 }
    }

    /// What can be put in stripes, the buffered data included.
    fn writable_bytes(&self, roster: &Roster, shares: &[Share], totals: &Totals, winnable_bytes: u64) -> u64 {
        let to_come_bytes = self.rows_to_come_bytes(roster, shares);
        let stripe_bytes = self.current_geometry().map_or(0, |geometry| geometry.stripe_bytes());
        // What has to be moved off a member takes up to as much again on each of the others.
        let to_move_bytes = |share: &Share| {
            // The next commit may spend this much of the reserve, both there and on the others.
            let spent_bytes = self.tuning().reserve_bytes / 4;
            let wanted_bytes = share.spare_bytes + share.overdrawn_bytes + to_come_bytes + spent_bytes;
            let lacking_bytes = wanted_bytes.saturating_sub(share.free_bytes);
            (lacking_bytes > share.spare_bytes / 2).then(|| lacking_bytes.min(share.used_bytes) + spent_bytes)
        };
        let to_move_bytes = shares.iter().filter_map(to_move_bytes).reduce(|sum, bytes| sum + bytes);
        let rooms = rooms_after(shares, to_come_bytes + to_move_bytes.unwrap_or(0) + STRIPES_OF_SLACK * stripe_bytes);
        let allocated_bytes = if self.cover.is_for(self.pool.health.generation()) { self.cover.bytes() } else { 0 };
        let Ok(geometry) = self.next_geometry(roster, &rooms) else { return allocated_bytes };
        let free_bytes = capacity(roster, &rooms);
        let mut reserve_bytes = self.mover_reserve_bytes(free_bytes, totals, &geometry);
        if to_move_bytes.is_some() && !self.pool.can_punch() {
            // Whole segments have to go, and btrfs keeps parts of the allocations that are cut short meanwhile.
            let lost_bytes = self.segment_bytes(free_bytes, totals) + 4 * self.tuning().transfer_bytes as u64;
            reserve_bytes += lost_bytes * geometry.data_columns();
        }
        // Garbage in wide stripes makes room for less while a member is too full to take part in new ones.
        let most_columns = self.widest_geometry(roster).map_or(1, |widest| widest.data_columns().max(1));
        let winnable_bytes = winnable_bytes / most_columns * geometry.data_columns().clamp(1, most_columns);
        let writable_bytes = (free_bytes + winnable_bytes).saturating_sub(reserve_bytes);

        // The pool can go on without a few members that are too small for the metadata, but not without more.
        let mut free_for_rows: Vec<u64> = shares.iter().map(|share| share.free_bytes).collect();
        free_for_rows.sort_unstable();
        let quorum = if self.meta.is_active() { self.pool.quorum() } else { self.pool.readable_quorum() };
        let limit_bytes =
            free_for_rows.get(quorum.present.saturating_sub(quorum.needed())).copied().unwrap_or(u64::MAX);
        let fitting_bytes = u128::from(writable_bytes) * u128::from(limit_bytes.min(to_come_bytes));
        allocated_bytes + fitting_bytes.checked_div(to_come_bytes.into()).map_or(writable_bytes, |bytes| bytes as u64)
    }
}
