//! Repairs the whole of a column file that a read has found absent or too short.
//!
//! The read itself repairs only the stripes that it wants, and none if it has gone around the member. It can also give
//! the file its full length again, and so hide the rest of the gap from the sweep.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use super::job::BackgroundJob;
use super::obstacles::Obstacles;
use super::sweep::SweepQueue;
use crate::fs::{Fs, Result};
use crate::meta::Meta;
use crate::pool::{Member, Pool, Priority, Seat};
use crate::step::Step;
use crate::store::{SegmentId, Store, ledger};

/// A file that cannot be filled in stays short, and each read reports it again.
const REST: Duration = Duration::from_secs(600);

type ColumnFile = (Seat, SegmentId);

/// One pass over the segment of a file.
#[derive(Clone, Copy, Default)]
struct Pass {
    next_index: u64,
    /// The file can go again, and the pass would make a new one that lacks what is behind it. So the first is checked
    /// by another, and so is one during which the file is reported.
    needs_another: bool,
    has_failed: bool,
}

pub struct Refill {
    pool: Arc<Pool>,
    meta: Arc<Meta>,
    store: Arc<Store>,
    sweeps: Arc<SweepQueue>,
    unfilled: BTreeMap<ColumnFile, Pass>,
    rests_until: BTreeMap<ColumnFile, Duration>,
}

impl Refill {
    pub fn new(fs: &Fs, sweeps: &Arc<SweepQueue>) -> Refill {
        Refill {
            pool: fs.pool().clone(),
            meta: fs.meta().clone(),
            store: fs.store().clone(),
            sweeps: sweeps.clone(),
            unfilled: BTreeMap::new(),
            rests_until: BTreeMap::new(),
        }
    }

    fn take_reports(&mut self) -> Result<()> {
        for member in self.pool.roster().voters() {
            let Some(handle) = self.pool.readable_handle(member.seat) else { continue };
            for id in handle.take_short_reads().into_iter().filter_map(SegmentId::of_file) {
                let file = (member.seat, id);
                if let Some(pass) = self.unfilled.get_mut(&file) {
                    pass.needs_another |= pass.next_index > 0;
                } else if self.should_exist(file)? {
                    self.unfilled.insert(file, Pass { needs_another: true, ..Pass::default() });
                    // It may lack other files too.
                    self.sweeps.add([member.id]);
                }
            }
        }
        Ok(())
    }

    fn should_exist(&self, (seat, id): ColumnFile) -> Result<bool> {
        let segment = self.meta.read(|rows| ledger::find_segment(rows, id))?;
        Ok(segment.is_some_and(|segment| segment.has_stripes_on(seat)))
    }

    /// One that is being replaced is not written to, but its files wait in case that is cancelled.
    fn can_be_filled(&self, seat: Seat) -> bool {
        self.pool.roster().by_seat(seat).is_some_and(Member::votes)
            && self.pool.readable_handle(seat).is_some_and(|handle| handle.is_online())
    }
}

impl BackgroundJob for Refill {
    fn step(&mut self, _: &mut Obstacles) -> Result<Step> {
        self.take_reports()?;
        let now = self.pool.uptime();
        self.rests_until.retain(|_, &mut until| now < until);
        let is_due = |file: &ColumnFile| self.can_be_filled(file.0) && !self.rests_until.contains_key(file);
        let Some((&file, &pass)) = self.unfilled.iter().find(|(file, _)| is_due(file)) else { return Ok(Step::Done) };
        let (seat, id) = file;
        let _pin = self.store.pin(&self.meta.rows());
        let stripes = self
            .meta
            .read(|rows| ledger::stripes_from(rows, id.stripe(pass.next_index), self.meta.tuning().batch_bytes))?;
        let Some(last) = stripes.last() else {
            self.unfilled.remove(&file);
            if pass.needs_another {
                self.unfilled.insert(file, Pass::default());
            }
            if pass.has_failed {
                self.rests_until.insert(file, now + REST);
            }
            return Ok(Step::More);
        };
        let found = self.store.repairer().check_and_repair(&stripes, Priority::Background, |_| ())?.findings;
        if self.can_be_filled(seat) {
            let has_failed = pass.has_failed || found.repaired < found.corrupt;
            self.unfilled.insert(file, Pass { next_index: last.id.next().index, has_failed, ..pass });
        }
        Ok(Step::More)
    }

    fn forget_plans(&mut self) {
        let roster = self.pool.roster();
        self.unfilled.retain(|&(seat, _), _| roster.by_seat(seat).is_some());
        self.rests_until.clear();
    }
}
