//! Goes through the column files of the members that have come back, one member at a time.

use std::collections::BTreeSet;
use std::time::Duration;

use super::keeper::Keeper;
use super::{Maintenance, ScrubAction};
use crate::fs::{Fs, Result};
use crate::pool::{MemberId, Seat};
use crate::store::SegmentId;

/// A member that lacks files may still be being copied into place. After this long a scrub fills it in.
const REPAIR_AFTER: Duration = Duration::from_secs(60);
const FILES_IN_A_STEP: usize = 64;
/// With this many parts of files waiting to be freed, it lets a commit catch up.
const MAX_DEAD_PARTS: usize = 100_000;

#[derive(Default)]
pub(super) struct Sweeper {
    unswept: BTreeSet<(Seat, SegmentId)>,
    /// These wait until their segments are closed.
    open: BTreeSet<(Seat, SegmentId)>,
    lacking_since: Option<Duration>,
}

impl Sweeper {
    /// Lists the column files that a member has, or should have. One that is away is listed when it returns.
    fn plan(&mut self, fs: &Fs, id: MemberId) -> Result<()> {
        let roster = fs.pool.roster();
        let member = roster.voters().find(|member| member.id == id);
        let Some((member, link)) = member.zip(fs.pool.link(id).filter(|link| link.can_shrink())) else { return Ok(()) };
        fs.store.seal_if_stale();
        let named =
            fs.store.segments(|_, segment| segment.stripes > 0 && segment.layout.seats.contains(&member.seat))?;
        let ids = named.into_iter().map(|(id, _)| id).chain(fs.store.list_columns(&link)?);
        self.unswept.extend(ids.map(|id| (member.seat, id)));
        Ok(fs.store.sweep_segments()?)
    }

    /// True if it has looked at any file.
    fn step(&mut self, fs: &Fs) -> Result<bool> {
        self.unswept.extend(self.open.extract_if(.., |&(_, id)| !fs.store.is_open(id)));
        let mut has_worked = false;
        for _ in 0..FILES_IN_A_STEP {
            let has_room = fs.store.dead_parts_waiting() < MAX_DEAD_PARTS;
            let Some(&(seat, id)) = self.unswept.first().filter(|_| has_room) else { break };
            if fs.store.is_open(id) {
                self.open.insert((seat, id));
            } else {
                fs.store.sweep_column(seat, id)?;
            }
            self.unswept.pop_first();
            has_worked = true;
        }
        Ok(has_worked)
    }
}

impl Maintenance {
    pub(super) fn sweep(&self, keeper: &mut Keeper) -> Result<bool> {
        let sweeper = &mut keeper.sweeper;
        let mut planned = Ok(false);
        let waiting: Vec<MemberId> = self.to_sweep.lock().iter().copied().collect();
        for id in waiting {
            if !sweeper.unswept.is_empty() {
                break;
            }
            self.to_sweep.lock().remove(&id);
            // A member that cannot be listed holds up none of the others.
            if let Err(error) = sweeper.plan(&self.fs, id) {
                self.to_sweep.lock().insert(id);
                planned = Err(error);
            }
        }
        let has_worked = sweeper.step(&self.fs)?;
        let now = self.fs.pool.host.uptime();
        sweeper.lacking_since = self.fs.store.lacks_columns()?.then(|| sweeper.lacking_since.unwrap_or(now));
        let is_due = sweeper.lacking_since.take_if(|since| now > *since + REPAIR_AFTER).is_some();
        if is_due && !self.scrub_record().is_paused {
            self.command_scrub(ScrubAction::StartUnlessRunning)?;
        }
        if has_worked { Ok(true) } else { planned }
    }
}
