//! What `df` says. It offers only what can be written.
//!
//! The offer is what the members' rooms can take, and what compaction is sure to win back, less the mover's headroom.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::alloc::Allocator;
use super::geometry::Geometry;
use super::ledger;
use super::reclaim::Reclaimer;
use super::rows::Totals;
use super::space::{FreeSpace, Measurement, MemberSpace, rooms_after};
use crate::meta::{Meta, MetaError};
use crate::pool::{Pool, Room, Roster, Seat, capacity};

/// Compaction leaves this share of garbage in a stripe alone, even for a writer who gets ENOSPC.
pub const LEAST_GARBAGE: f64 = 0.02;
/// Tiny pieces are padded, by at most this many times what they take in the metadata.
const PADDING_PER_METADATA: u64 = 3;
/// The metadata may have no free pages for the unfinished stripe, however large it is already.
const STRIPES_OF_SLACK: u64 = 2;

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

pub(super) struct UsageMeter {
    pool: Arc<Pool>,
    meta: Arc<Meta>,
    space: Arc<FreeSpace>,
    reclaimer: Arc<Reclaimer>,
    allocator: Arc<Allocator>,
}

impl UsageMeter {
    pub fn new(
        pool: &Arc<Pool>,
        meta: &Arc<Meta>,
        space: &Arc<FreeSpace>,
        reclaimer: &Arc<Reclaimer>,
        allocator: &Arc<Allocator>,
    ) -> UsageMeter {
        UsageMeter {
            pool: pool.clone(),
            meta: meta.clone(),
            space: space.clone(),
            reclaimer: reclaimer.clone(),
            allocator: allocator.clone(),
        }
    }

    pub fn measure(&self) -> Result<Usage, MetaError> {
        let start = self.space.steady_size().begin_measurement();
        let members_version = self.pool.health().members_version();
        let roster = self.pool.roster();
        let saved_bytes = self.meta.read(ledger::saved_bytes)?;

        // Under one lock, so that a stripe that dies meanwhile is counted either as stored or as queued.
        let rows = self.meta.rows();
        let totals = ledger::totals(&rows)?;
        let inline_bytes = rows.inline_bytes();
        let queued_bytes = self.reclaimer.queued_bytes();
        let stored_bytes = totals.stored_bytes + self.reclaimer.unpunched_bytes();
        drop(rows);
        self.space.note_totals(&totals);

        let garbage_bytes = stored_bytes.saturating_sub(totals.live_bytes);
        let winnable_bytes =
            self.winnable_bytes(garbage_bytes, stored_bytes).saturating_sub(self.growth_bytes(&totals, saved_bytes));
        let members = self.members_once_settled(&roster, &queued_bytes);
        let size_bytes = totals.live_bytes + self.writable_bytes(&roster, &members, &totals, winnable_bytes);

        let measured =
            Measurement { size_bytes, live_bytes: totals.live_bytes, at: self.pool.uptime(), members_version };
        let is_settled = !self.reclaimer.has_segments_to_close();
        let steady = self.space.steady_size().end_measurement(start, measured, is_settled);
        let size_bytes = size_bytes.clamp(self.least_size_bytes(&roster, &steady, &totals), steady.size_bytes);

        let file_bytes = totals.live_bytes + inline_bytes;
        let is_stopped = !self.pool.is_read_only() && self.meta.check_writable().is_err();
        Ok(Usage {
            used_bytes: file_bytes + self.metadata_bytes(&roster),
            available_bytes: if is_stopped { 0 } else { size_bytes.saturating_sub(file_bytes) },
            garbage_bytes,
            winnable_bytes,
            stored_bytes,
        })
    }

    /// How far the pool can have shrunk since `steady`, because what was deleted makes room for less than it held.
    fn least_size_bytes(&self, roster: &Roster, steady: &Measurement, totals: &Totals) -> u64 {
        if !self.pool.is_complete() {
            0
        } else if roster.fixed_code().is_some() {
            // The room may have come on other members than the one that limits new stripes.
            steady.size_bytes.saturating_sub(steady.live_bytes.saturating_sub(totals.live_bytes))
        } else {
            steady.size_bytes
        }
    }

    /// The data that would fit where the copies of the metadata are.
    fn metadata_bytes(&self, roster: &Roster) -> u64 {
        let bytes = self.meta.stored_bytes();
        capacity(roster, &roster.voters().map(|member| Room { seat: member.seat, bytes }).collect::<Vec<_>>())
    }

    /// The members' space once the queued stripes have been freed, and the commit reserves are whole again.
    fn members_once_settled(&self, roster: &Roster, queued_bytes: &BTreeMap<Seat, u64>) -> Vec<MemberSpace> {
        let mut members = self.space.online(roster);
        for member in &mut members {
            // A disk that shows no room at all may be overdrawn, by root, and keep what it gets back.
            if member.free_bytes > 0 {
                member.free_bytes += queued_bytes.get(&member.seat).unwrap_or(&0);
            }
            member.free_bytes = member.free_bytes.saturating_sub(self.meta.reserve_owed_bytes(member.seat));
        }
        members
    }

    /// The garbage that compaction is sure to win back. While a member is away, moved data takes more room.
    fn winnable_bytes(&self, garbage_bytes: u64, stored_bytes: u64) -> u64 {
        let left_alone_bytes =
            (stored_bytes as f64 * LEAST_GARBAGE) as u64 + PADDING_PER_METADATA * self.meta.stored_bytes();
        let has_all = self.pool.is_complete() || !self.meta.is_active();
        if has_all { garbage_bytes.saturating_sub(left_alone_bytes) } else { 0 }
    }

    /// What compaction may lose again, by cutting frames.
    fn growth_bytes(&self, totals: &Totals, saved_bytes: u64) -> u64 {
        if saved_bytes == 0 {
            return 0;
        }
        let stripe_bytes = self.space.expected_geometry().map_or(0, |geometry| geometry.stripe_bytes());
        self.space.growth_bytes(totals.live_bytes, saved_bytes, stripe_bytes)
    }

    /// What can be put in stripes, the buffered data included.
    fn writable_bytes(&self, roster: &Roster, members: &[MemberSpace], totals: &Totals, winnable_bytes: u64) -> u64 {
        let future_bytes = self.space.future_rows_bytes(roster, members);
        let relief_bytes = self.relief_bytes(members, future_bytes);
        let stripe_bytes = self.space.current_geometry().map_or(0, |geometry| geometry.stripe_bytes());
        let rooms = rooms_after(members, future_bytes + relief_bytes.unwrap_or(0) + STRIPES_OF_SLACK * stripe_bytes);
        let allocated_bytes = self.usable_allocated_bytes(members);
        let Ok(geometry) = self.space.next_geometry(roster, &rooms) else { return allocated_bytes };

        let free_bytes = self.space.capacity(roster, &rooms);
        let headroom_bytes = |geometry: &Geometry| self.space.headroom_bytes(free_bytes, totals, geometry);
        // As long as the fullest members take one more stripe, a writer has to leave the headroom for that width.
        let present_bytes = self.space.current_geometry().map_or(0, |present| headroom_bytes(&present));
        let mut kept_bytes = headroom_bytes(&geometry).max(present_bytes);
        if relief_bytes.is_some() && !self.pool.can_punch() {
            // Whole segments have to go, and btrfs keeps parts of the allocations that are cut short meanwhile.
            let lost_bytes =
                self.space.segment_bytes(free_bytes, totals) + 4 * self.meta.tuning().transfer_bytes as u64;
            kept_bytes += lost_bytes * geometry.data_columns();
        }
        let won_bytes = self.room_won_bytes(roster, &geometry, winnable_bytes);
        let writable_bytes = (free_bytes + won_bytes).saturating_sub(kept_bytes);
        allocated_bytes + self.part_whose_rows_fit(writable_bytes, members, future_bytes)
    }

    /// Stripes that are allocated already are of no use to a writer while a commit reserve cannot grow back.
    fn usable_allocated_bytes(&self, members: &[MemberSpace]) -> u64 {
        let is_short = |member: &MemberSpace| member.free_bytes == 0 && self.meta.reserve_owed_bytes(member.seat) > 0;
        if members.iter().any(is_short) { 0 } else { self.allocator.allocated_bytes() }
    }

    /// Columns are moved off a member that lacks room for the metadata, and take up to as much again on each of the
    /// others. `None` if no member needs that.
    fn relief_bytes(&self, members: &[MemberSpace], future_bytes: u64) -> Option<u64> {
        // The next commit may spend this much of the commit reserve, both there and on the others.
        let spent_bytes = self.meta.tuning().reserve_bytes / 4;
        let to_move_bytes = |member: &MemberSpace| {
            let wanted_bytes = member.spare_bytes + member.overdrawn_bytes + future_bytes + spent_bytes;
            let lacking_bytes = wanted_bytes.saturating_sub(member.free_bytes);
            (lacking_bytes > member.spare_bytes / 2).then(|| lacking_bytes.min(member.used_bytes) + spent_bytes)
        };
        members.iter().filter_map(to_move_bytes).reduce(|sum, bytes| sum + bytes)
    }

    /// Garbage in wide stripes makes room for less while a member is too full to take part in new ones.
    fn room_won_bytes(&self, roster: &Roster, geometry: &Geometry, winnable_bytes: u64) -> u64 {
        let most_columns = self.space.widest_geometry(roster).map_or(1, |widest| widest.data_columns().max(1));
        winnable_bytes / most_columns * geometry.data_columns().clamp(1, most_columns)
    }

    /// Writing all of `bytes` would make the metadata grow by `future_bytes`. The pool can go on without a few members
    /// that are too small for that, but stops when the next one is full.
    fn part_whose_rows_fit(&self, bytes: u64, members: &[MemberSpace], future_bytes: u64) -> u64 {
        if future_bytes == 0 {
            return bytes;
        }
        let mut free_bytes: Vec<u64> = members.iter().map(|member| member.free_bytes).collect();
        free_bytes.sort_unstable();
        let quorum = if self.meta.is_active() { self.pool.quorum() } else { self.pool.readable_quorum() };
        let dispensable = quorum.present.saturating_sub(quorum.needed());
        let fitting_bytes = free_bytes.get(dispensable).map_or(future_bytes, |&free| free.min(future_bytes));
        (u128::from(bytes) * u128::from(fitting_bytes) / u128::from(future_bytes)) as u64
    }
}
