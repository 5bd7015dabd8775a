//! `rebalance`: re-spreads and re-encodes segments, puts scattered files back in order, and compacts.

use std::collections::BTreeSet;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::keeper::{Keeper, Plans};
use super::obstacles::too_many_missing;
use super::progress::Wait;
use super::{Job, Maintenance, Refusal};
use crate::fs::{Compaction, FsError, Inode, Result, Search, Seek};
use crate::meta::{MetaError, Row, Single};
use crate::pool::{Condition, EventKind, Lane, Member, Roster, choose_code};
use crate::store::{Geometry, Segment, SegmentId, StripeId};

const MAX_CHECKED_STRIPES: usize = 1 << 16;
/// How long it waits for a member that has just left. Without that one it would spread the data over fewer.
const WAITS_FOR_A_MEMBER: Duration = Duration::from_secs(10);

/// The row [`Single::Rebalance`], which exists while one is under way.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
enum Phase {
    /// No segment after `last` is moved merely to even out the members.
    Spread {
        last: SegmentId,
    },
    Order {
        from: Inode,
    },
    Compact,
}

impl Row for Phase {}

/// The file that is being put in order.
#[derive(Clone, Copy)]
struct Ordering {
    inode: Inode,
    offset: u64,
    size: u64,
}

#[derive(Default)]
pub(super) struct Defragmentation {
    file: Option<Ordering>,
    /// The stripes whose syndromes were found good.
    checked: BTreeSet<StripeId>,
}

impl Maintenance {
    pub(super) fn is_rebalancing(&self) -> bool {
        self.fs.meta.rows().get_bytes(&Single::Rebalance.key()).is_ok_and(|row| row.is_some())
    }

    pub fn start_rebalance(&self, code: Option<&str>) -> std::result::Result<(), Refusal> {
        let (_commanding, fs) = (self.commanding.lock(), &self.fs);
        fs.meta.check_writable()?;
        let roster = fs.pool.roster();
        let names: Vec<String> = roster.active().map(|member| fs.pool.health.name(member.id)).collect();
        if let Some(code) = code.map(|code| choose_code(code, &names)).transpose()?.filter(|code| *code != roster.code)
        {
            self.check_room(
                &Roster { code: code.clone(), ..Roster::clone(&roster) },
                &format!("as {code}, the pool"),
                "delete files or add a member first",
            )?;
            fs.change_roster(false, |roster| {
                roster.code = code;
                Ok::<(), Refusal>(())
            })?;
        }
        fs.pack_all()?;
        fs.store.seal();
        let last = fs.store.segments(|_, _| true)?.last().map(|last| last.0).unwrap_or_default();
        self.set_phase(None, Some(Phase::Spread { last }))?;
        fs.commit()?;
        self.bell.ring();
        Ok(())
    }

    /// Does nothing if the phase is no longer `from`: a new command starts the rebalance again.
    fn set_phase(&self, from: Option<Phase>, to: Option<Phase>) -> Result<()> {
        Ok(self.fs.meta.change(|rows| {
            if from.is_none() || rows.get(&Single::Rebalance.key())? == from {
                rows.set(Single::Rebalance.key(), to.map(|phase| phase.encode()));
            }
            Ok::<(), MetaError>(())
        })?)
    }

    pub(super) fn rebalance(&self, keeper: &mut Keeper) -> Result<bool> {
        let Some(phase) = self.fs.meta.rows().get::<Phase>(&Single::Rebalance.key())? else {
            self.finish(Job::Rebalance);
            return Ok(false);
        };
        let generation = keeper.plans.generation;
        if let Some(wait) = self.why_not_rebalance(keeper) {
            self.stall(Job::Rebalance, generation, wait);
            return Ok(false);
        }
        let disturbances = self.fs.pool.health.disturbances();
        let next = self
            .rebalance_step(keeper, phase)
            .inspect_err(|error| self.stall(Job::Rebalance, generation, Wait::passing(error)))?;
        // It may have found nothing to do only because a member was away.
        if self.fs.pool.health.disturbances() != disturbances || keeper.plans.obstacles.has_out_of_reach() {
            return Ok(true);
        }
        if next != Some(phase) {
            self.advance(Job::Rebalance, 0);
            self.set_phase(Some(phase), next)?;
        }
        if next.is_none() {
            self.fs.pool.health.event(EventKind::RebalanceFinished, None, "the rebalance has finished".into());
            self.fs.commit_and_free()?;
            self.fs.store.shorten_runway();
        }
        Ok(true)
    }

    fn why_not_rebalance(&self, keeper: &Keeper) -> Option<Wait> {
        let pool = &self.fs.pool;
        let roster = pool.roster();
        let is_on_its_way = |member: &&Member| match pool.seated(member.seat) {
            Some(link) => matches!(link.condition(), Condition::Attached | Condition::Joining),
            None => pool.health.has_left_within(member.id, WAITS_FOR_A_MEMBER),
        };
        if let Some(member) = roster.active().find(is_on_its_way) {
            return Some(self.not_online(member));
        }
        if roster.fixed_code().is_some()
            && self.fs.store.current_geometry().is_ok_and(|now| now.code.name() != roster.code)
        {
            return Some(Wait::passing(format!("too few members are online for {}", roster.code)));
        }
        (keeper.plans.obstacles.has_out_of_reach() && keeper.plans.respreading.is_none()).then(too_many_missing)
    }

    fn rebalance_step(&self, keeper: &mut Keeper, phase: Phase) -> Result<Option<Phase>> {
        let Plans { respreading, obstacles, .. } = &mut keeper.plans;
        Ok(match phase {
            Phase::Spread { last } => {
                let is_misplaced = |id, segment: &Segment| self.is_misplaced(segment, id <= last);
                let has_more = self.migrate(Job::Rebalance, Lane::Background, respreading, obstacles, &is_misplaced)?;
                Some(if has_more { phase } else { Phase::Order { from: Inode::ROOT } })
            }
            Phase::Order { from } => Some(
                self.order_files(&mut keeper.defragmentation, from)?
                    .map_or(Phase::Compact, |from| Phase::Order { from }),
            ),
            Phase::Compact => {
                // Writers can make garbage for ever, and that is not this command's business.
                let compaction = if self.fs.has_unsynced_changes() {
                    Compaction::for_usage(&self.fs.store.usage()?)
                } else {
                    Compaction::THOROUGH
                };
                self.fs.reclaim(usize::MAX)?;
                self.fs.compact(compaction)?.then_some(phase)
            }
        })
    }

    /// Whether a segment would be better off if it were written now.
    fn is_misplaced(&self, segment: &Segment, may_even_out: bool) -> bool {
        let (store, roster) = (&self.fs.store, self.fs.pool.roster());
        let (Ok(old), Ok(new)) = (Geometry::of(&segment.layout), store.current_geometry()) else { return false };
        let is_outdated =
            roster.fixed_code().is_some() || !old.code.is_xcode() || old.code.columns() < new.code.columns();
        if old.code.name() != new.code.name() && is_outdated {
            return true;
        }
        // Evening out may go to a narrower code at first, which gives full members the room to take part again.
        let rooms = store.rooms(&roster);
        let least_room = |seats: &[_]| {
            rooms.iter().filter(|room| seats.contains(&room.seat)).map(|room| room.bytes).min().unwrap_or(0)
        };
        let newcomers: Vec<_> = new.seats.iter().copied().filter(|seat| !old.seats.contains(seat)).collect();
        may_even_out
            && least_room(&newcomers) > least_room(&old.seats) + 2 * segment.stripes * old.stride_bytes() as u64
    }

    /// Returns the inode to go on with.
    fn order_files(&self, state: &mut Defragmentation, from: Inode) -> Result<Option<Inode>> {
        let fs = &self.fs;
        let Some(Ordering { inode, offset, size }) = state.file.take().filter(|file| file.inode == from) else {
            return Ok(match fs.find_scattered(from)? {
                Search::Scattered { inode, size } => {
                    state.file = Some(Ordering { inode, offset: 0, size });
                    self.expect(Job::Rebalance, size);
                    Some(inode)
                }
                Search::GoOnFrom(next) => Some(next),
                Search::Done => None,
            });
        };
        let usage = fs.store.usage()?;
        let room_bytes = usage.available_bytes.saturating_sub(usage.winnable_bytes);
        let stripe_bytes = fs.store.current_geometry()?.stripe_bytes();
        let batch_bytes = fs.tuning().batch_bytes.min(room_bytes) / stripe_bytes * stripe_bytes;
        let start = match fs.seek(inode, offset, Seek::Data) {
            Ok(start) if start < size && batch_bytes > 0 => start,
            Ok(_) | Err(FsError::PastEnd | FsError::Stale) => return Ok(inode.next()),
            Err(error) => return Err(error),
        };
        if state.checked.len() > MAX_CHECKED_STRIPES {
            state.checked.clear();
        }
        let mut mover = fs.mover(Lane::Background);
        let range = start..start.saturating_add(batch_bytes);
        let end = mover.take_file(inode, &range, &mut state.checked, &self.until_something_urgent())?;
        mover.flush(true)?;
        self.advance(Job::Rebalance, mover.moved_bytes);
        state.file = Some(Ordering { inode, offset: end, size });
        Ok(Some(inode))
    }
}
