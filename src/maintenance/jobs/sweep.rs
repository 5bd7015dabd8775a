//! Goes through the column files of the members that have come, one member at a time.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

use super::job::BackgroundJob;
use super::obstacles::Obstacles;
use super::scrub_schedule::{ScrubAction, ScrubSchedule};
use crate::fs::{Fs, Result};
use crate::pool::{MemberId, Pool, Seat};
use crate::step::Step;
use crate::store::{SegmentId, Store};

/// A member that lacks files may still be being copied into place. After this long a scrub fills it in.
const REPAIR_AFTER: Duration = Duration::from_secs(60);
const FILES_IN_A_STEP: usize = 64;
/// With this many parts of files waiting to be freed, it lets a commit catch up.
const MAX_QUEUED_PARTS: usize = 100_000;

/// The members that wait to be swept. Any thread can add to it.
pub struct SweepQueue {
    pool: Arc<Pool>,
    members: Mutex<BTreeSet<MemberId>>,
}

impl SweepQueue {
    /// It starts with every member, since the last mount may have crashed.
    pub fn new(pool: &Arc<Pool>) -> SweepQueue {
        let queue = SweepQueue { pool: pool.clone(), members: Mutex::default() };
        queue.add_all();
        queue
    }

    pub fn add(&self, ids: impl IntoIterator<Item = MemberId>) {
        let ids: Vec<MemberId> = ids.into_iter().collect();
        self.members.lock().extend(ids);
    }

    pub fn add_all(&self) {
        self.add(self.pool.readable_handles().iter().map(|handle| handle.id()));
    }

    fn waiting(&self) -> Vec<MemberId> {
        self.members.lock().iter().copied().collect()
    }

    fn remove(&self, id: MemberId) {
        self.members.lock().remove(&id);
    }
}

pub struct Sweep {
    pool: Arc<Pool>,
    store: Arc<Store>,
    queue: Arc<SweepQueue>,
    scrubs: Arc<ScrubSchedule>,
    unswept: BTreeSet<(Seat, SegmentId)>,
    /// These wait until their segments are no longer open.
    open: BTreeSet<(Seat, SegmentId)>,
    /// Since when some column file has been too short.
    short_since: Option<Duration>,
}

impl Sweep {
    pub fn new(fs: &Fs, queue: &Arc<SweepQueue>, scrubs: &Arc<ScrubSchedule>) -> Sweep {
        Sweep {
            pool: fs.pool().clone(),
            store: fs.store().clone(),
            queue: queue.clone(),
            scrubs: scrubs.clone(),
            unswept: BTreeSet::new(),
            open: BTreeSet::new(),
            short_since: None,
        }
    }

    /// Takes members from the queue until there are files to sweep. One that cannot be listed holds up no other.
    fn list_next_member(&mut self) -> Result<()> {
        let mut result = Ok(());
        for id in self.queue.waiting() {
            if !self.unswept.is_empty() {
                break;
            }
            self.queue.remove(id);
            if let Err(error) = self.list(id) {
                self.queue.add([id]);
                result = Err(error);
            }
        }
        result
    }

    /// Lists the column files that a member has, or should have. One that is away is queued again when it returns.
    fn list(&mut self, id: MemberId) -> Result<()> {
        let Some(seat) = self.pool.roster().voters().find(|member| member.id == id).map(|member| member.seat) else {
            return Ok(());
        };
        let Some(handle) = self.pool.handle(id).filter(|handle| handle.can_free()) else { return Ok(()) };
        self.store.allocator().seal_if_stale();
        let named = self.store.segments(|_, segment| segment.has_stripes_on(seat))?;
        let found = self.store.sweeper().list_columns(&handle)?;
        self.unswept.extend(named.into_iter().map(|(id, _)| id).chain(found).map(|id| (seat, id)));
        Ok(self.store.reclaimer().delete_empty_segments()?)
    }

    fn sweep_files(&mut self) -> Result<Step> {
        self.unswept.extend(self.open.extract_if(.., |&(_, id)| !self.store.is_open(id)));
        let mut step = Step::Done;
        for _ in 0..FILES_IN_A_STEP {
            let has_room = self.store.reclaimer().queued_parts() < MAX_QUEUED_PARTS;
            let Some(&(seat, id)) = self.unswept.first().filter(|_| has_room) else { break };
            if self.store.is_open(id) {
                if self.store.sweeper().measure(seat, id)? {
                    // More stripes would give the file its length back.
                    self.store.allocator().seal();
                }
                self.open.insert((seat, id));
            } else {
                self.store.sweeper().sweep(seat, id)?;
            }
            self.unswept.pop_first();
            step = Step::More;
        }
        Ok(step)
    }

    fn scrub_if_columns_stay_short(&mut self) -> Result<()> {
        let now = self.pool.uptime();
        if !self.store.sweeper().has_short_columns()? {
            self.short_since = None;
        } else if now > *self.short_since.get_or_insert(now) + REPAIR_AFTER {
            self.short_since = None;
            if !self.scrubs.record().is_paused {
                self.scrubs.command(ScrubAction::StartUnlessRunning)?;
            }
        }
        Ok(())
    }
}

impl BackgroundJob for Sweep {
    fn step(&mut self, _: &mut Obstacles) -> Result<Step> {
        let listed = self.list_next_member();
        let step = self.sweep_files()?;
        self.scrub_if_columns_stay_short()?;
        if step == Step::Done {
            listed?;
        }
        Ok(step)
    }

    /// Each file is compared with the rows only when its turn comes, so the list stays good.
    fn forget_plans(&mut self) {}
}
