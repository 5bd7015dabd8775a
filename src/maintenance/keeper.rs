//! Takes the most urgent of the long jobs one step further. The small ones are here too.

use std::collections::{BTreeSet, VecDeque};
use std::time::Duration;

use super::evacuate::{Evacuation, Rebuilt};
use super::migrate::Migration;
use super::rebalance::Defragmentation;
use super::{Job, Maintenance, ScrubAction};
use crate::fs::{Compaction, Result};
use crate::meta::Table;
use crate::pool::{Lane, Seat};
use crate::store::{SegmentId, StripeId, ledger};

/// A member that lacks files may still be being copied into place. After this long a scrub fills it in.
const REPAIR_AFTER: Duration = Duration::from_secs(60);
const FILES_IN_A_STEP: usize = 64;
const HURT_STRIPES_IN_A_STEP: usize = 16;

/// What is forgotten when the members change, and so is then tried again.
#[derive(Default)]
pub(super) struct Plans {
    pub generation: u64,
    pub evacuation: Evacuation,
    pub restoration: Option<Migration>,
    pub respreading: Option<Migration>,
    /// The segments that the mover has done what it can with.
    pub stuck: BTreeSet<SegmentId>,
    examined: BTreeSet<StripeId>,
    /// The garbage at which compaction last found nothing to do, and how keen it was.
    fruitless: Option<(u64, Compaction)>,
}

#[derive(Default)]
pub(super) struct Keeper {
    pub plans: Plans,
    pub rebuild: Option<crate::store::Rebuild>,
    pub rebuilt: Rebuilt,
    pub defragmentation: Defragmentation,
    unswept: VecDeque<(Seat, SegmentId)>,
    lacking_since: Option<Duration>,
}

impl Maintenance {
    /// True if it did something, and so may have more to do.
    pub fn keep(&self) -> Result<bool> {
        let mut keeper = self.keeper.lock();
        let generation = self.fs.pool.health.generation();
        if keeper.plans.generation != generation {
            keeper.plans = Plans { generation, ..Plans::default() };
            // Such a member can join only once its dead columns are gone.
            self.to_sweep
                .lock()
                .extend(self.fs.pool.links().iter().filter(|link| link.is_crowded()).map(|link| link.id()));
        }
        let jobs = [Self::evacuate, Self::sweep, Self::tend_hurt, Self::restore_code, Self::rebalance, Self::compact];
        let (mut has_worked, mut failure) = (false, None);
        // A job that cannot go on holds up none of the others.
        for job in jobs.into_iter().filter(|_| self.fs.meta.check_committable().is_ok()) {
            match job(self, &mut keeper) {
                Ok(worked) => has_worked = worked,
                Err(error) => failure = Some(error),
            }
            if has_worked {
                break;
            }
        }
        // A scrub shares its time with the rest, but not with a rebuild.
        if keeper.rebuild.is_none() {
            has_worked |= self.scrub_step()?;
        }
        failure.filter(|_| !has_worked).map_or(Ok(has_worked), Err)
    }

    /// Lists the column files that the members which have come back have, or should have.
    fn plan_sweep(&self, unswept: &mut VecDeque<(Seat, SegmentId)>) -> Result<()> {
        let (store, members) = (&self.fs.store, std::mem::take(&mut *self.to_sweep.lock()));
        if members.is_empty() {
            return Ok(());
        }
        let segments = store.segments(|_, segment| segment.stripes > 0)?;
        for member in self.fs.pool.roster().voters().filter(|member| members.contains(&member.id)) {
            let Some(link) = self.fs.pool.link(member.id).filter(|link| link.is_online() || link.is_crowded()) else {
                continue;
            };
            let Ok(listed) = store.list_columns(&link) else {
                self.to_sweep.lock().insert(member.id);
                continue;
            };
            let named = segments.iter().filter(|(_, segment)| segment.layout.seats.contains(&member.seat));
            let ids: BTreeSet<SegmentId> = named.map(|&(id, _)| id).chain(listed).collect();
            unswept.extend(ids.into_iter().map(|id| (member.seat, id)));
        }
        if unswept.iter().any(|(_, id)| store.is_open(*id)) {
            store.seal();
        }
        Ok(store.sweep_segments()?)
    }

    fn sweep(&self, keeper: &mut Keeper) -> Result<bool> {
        let store = &self.fs.store;
        self.plan_sweep(&mut keeper.unswept)?;
        let mut has_worked = false;
        for _ in 0..keeper.unswept.len().min(FILES_IN_A_STEP) {
            match keeper.unswept.pop_front() {
                Some((seat, id)) if store.is_open(id) => keeper.unswept.push_back((seat, id)),
                Some((seat, id)) => {
                    store.sweep_column(seat, id)?;
                    has_worked = true;
                }
                None => {}
            }
        }
        let now = self.fs.pool.host.uptime();
        keeper.lacking_since = store.lacks_columns()?.then(|| keeper.lacking_since.unwrap_or(now));
        if keeper.lacking_since.take_if(|since| now > *since + REPAIR_AFTER).is_some() && !self.scrub_record().is_paused
        {
            self.command_scrub(ScrubAction::StartUnlessRunning)?;
        }
        Ok(has_worked)
    }

    /// Repairs hurt stripes if that has become possible, or else saves what can still be read of them.
    fn tend_hurt(&self, keeper: &mut Keeper) -> Result<bool> {
        let (fs, examined) = (&self.fs, &mut keeper.plans.examined);
        let mut hurt = BTreeSet::new();
        fs.meta.walk(&Table::Hurt.key(), |key, ()| StripeId::from_key(key).map(|id| hurt.extend([id])))?;
        examined.retain(|id| hurt.contains(id));
        let ids: Vec<StripeId> = hurt.difference(examined).take(HURT_STRIPES_IN_A_STEP).copied().collect();
        examined.extend(&ids);
        let mut hopeless = Vec::new();
        for &id in &ids {
            let rows = fs.meta.rows();
            let (stripe, _pin) = (ledger::find(&rows, id)?, fs.store.pin(&rows));
            drop(rows);
            let Some(stripe) = stripe else { continue };
            let findings = fs.store.survey(std::slice::from_ref(&stripe), Lane::Background, |_| ())?;
            let is_beyond_repair = findings.unrepairable > 0 || findings.repaired < findings.corrupt;
            hopeless.extend((is_beyond_repair && self.is_complete()).then_some(id));
        }
        if !hopeless.is_empty() && !fs.store.is_reserve_low()? {
            let mut mover = fs.mover(Lane::Background);
            mover.take_stripes(&hopeless)?;
            mover.flush(true)?;
        }
        Ok(!ids.is_empty())
    }

    /// Whether every member is online.
    fn is_complete(&self) -> bool {
        let quorum = self.fs.pool.quorum();
        quorum.present == quorum.members
    }

    fn restore_code(&self, keeper: &mut Keeper) -> Result<bool> {
        let (store, code) = (&self.fs.store, self.fs.pool.roster().code.clone());
        let is_due = !self.is_rebalancing()
            && store.current_geometry().is_ok_and(|geometry| geometry.code.name() == code)
            && store.layouts()?.iter().any(|layout| layout.code != code);
        let Plans { restoration, stuck, .. } = &mut keeper.plans;
        let has_worked =
            is_due && self.migrate(Job::Restore, restoration, stuck, &|_, segment| segment.layout.code != code)?;
        if !has_worked {
            self.finish(Job::Restore);
        }
        Ok(has_worked)
    }

    /// While a member is away, moved data would take more room than it does.
    fn compact(&self, keeper: &mut Keeper) -> Result<bool> {
        let usage = self.fs.store.usage()?;
        let compaction = Compaction::for_usage(&usage);
        let is_in_vain = keeper.plans.fruitless.is_some_and(|(garbage_bytes, then)| {
            garbage_bytes.abs_diff(usage.garbage_bytes) <= garbage_bytes / 32
                && compaction.least_garbage > 0.9 * then.least_garbage
        });
        if is_in_vain || usage.garbage_bytes == 0 || !self.is_complete() {
            return Ok(false);
        }
        // With room to spare it waits for a pause, by when more of the old data will have died by itself.
        if usage.available_bytes > 4 * usage.garbage_bytes && self.fs.has_unsynced_changes() {
            return Ok(false);
        }
        keeper.plans.fruitless = Some((usage.garbage_bytes, compaction));
        let has_worked = self.fs.compact(compaction)?;
        if has_worked {
            keeper.plans.fruitless = None;
        }
        Ok(has_worked)
    }
}
