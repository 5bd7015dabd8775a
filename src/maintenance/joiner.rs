//! Has the members that have come caught up, and starts what follows from that.

use std::sync::Arc;

use super::jobs::{ScrubSchedule, SweepQueue};
use crate::fs::{Committer, Fs};
use crate::meta::Meta;
use crate::wakeup::Wakeup;

pub(super) struct Joiner {
    meta: Arc<Meta>,
    committer: Arc<Committer>,
    scrubs: Arc<ScrubSchedule>,
    sweeps: Arc<SweepQueue>,
    scheduler: Arc<Wakeup>,
}

impl Joiner {
    pub fn new(fs: &Fs, scrubs: &Arc<ScrubSchedule>, sweeps: &Arc<SweepQueue>, scheduler: &Arc<Wakeup>) -> Joiner {
        Joiner {
            meta: fs.meta().clone(),
            committer: fs.committer().clone(),
            scrubs: scrubs.clone(),
            sweeps: sweeps.clone(),
            scheduler: scheduler.clone(),
        }
    }

    pub fn step(&self) {
        let was_active = self.meta.is_active();
        let joined = self.meta.take_in_members();
        // The members that made the mount active may have brought newer rows.
        if !was_active && self.meta.is_active() {
            self.scrubs.reload();
        }
        if !joined.is_empty() {
            self.sweeps.add(joined.iter().map(|handle| handle.id()));
            self.committer.flusher_wakeup().wake();
            self.scheduler.wake();
        }
    }
}
