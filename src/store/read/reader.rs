//! Reads a range of one stripe, from as few cells as will do.

use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;

use super::ahead::ReadAhead;
use super::unpack::Unpacker;
use super::verified::VerifiedRead;
use crate::code::CellSet;
use crate::disk::Route;
use crate::pool::{MemberHandle, Pool, Priority, ReadSize};
use crate::store::error::StoreError;
use crate::store::fetch::{Fetch, FetchOptions};
use crate::store::geometry::StripeRef;
use crate::store::repair::Repairer;
use crate::tuning::Tuning;

const FOREGROUND: FetchOptions =
    FetchOptions { priority: Priority::Foreground, route: Route::Cached, reopen: false, reports_gaps: true };

/// A loan keeps a whole transfer in memory, so a read must not take one for each of thousands of tiny pieces.
const LEAST_LENT_BYTES: usize = 64 << 10;
const LONG_SILENCE: Duration = Duration::from_secs(1);

enum Attempt {
    Done,
    /// These columns did not answer.
    Lacks(CellSet),
    Corrupt,
    Unsolvable,
}

/// The members that a read goes without. If that leaves too few, it goes without fewer, so that it waits for a slow one
/// before it waits for one that hangs.
#[derive(Clone, Copy)]
enum Avoided {
    Slow,
    Stuck,
    StuckForLong,
    Nobody,
}

impl Avoided {
    const FEWER_AND_FEWER: [Avoided; 4] = [Avoided::Slow, Avoided::Stuck, Avoided::StuckForLong, Avoided::Nobody];

    fn includes(self, handle: &MemberHandle) -> bool {
        match self {
            Avoided::Slow => handle.is_best_avoided(ReadSize::Small),
            Avoided::Stuck => handle.is_stuck(),
            Avoided::StuckForLong => handle.silent_for() > LONG_SILENCE,
            Avoided::Nobody => false,
        }
    }

    /// Those that miss a deadline in this read.
    fn includes_late_ones(self) -> bool {
        matches!(self, Avoided::Slow | Avoided::Stuck)
    }
}

pub struct Reader {
    pool: Arc<Pool>,
    tuning: Tuning,
    ahead: ReadAhead,
    unpacker: Unpacker,
    repairer: Arc<Repairer>,
}

impl Reader {
    pub(in crate::store) fn new(pool: &Arc<Pool>, tuning: &Tuning, repairer: &Arc<Repairer>) -> Reader {
        let ahead = ReadAhead::new(pool, tuning);
        Reader {
            pool: pool.clone(),
            tuning: tuning.clone(),
            ahead,
            unpacker: Unpacker::new(),
            repairer: repairer.clone(),
        }
    }

    pub fn ahead(&self) -> &ReadAhead {
        &self.ahead
    }

    /// Reads `range` of a stripe's data, decoding around members that are away or late and cells that are
    /// corrupt. The caller holds a pin.
    ///
    /// If read-ahead has a long range, `out` is left as it was. `lend` then gets the runs of bytes that make it up, in
    /// order, each with its offset in `out`.
    pub fn read(
        &self,
        stripe: &StripeRef,
        range: Range<u64>,
        out: &mut [u8],
        mut lend: impl FnMut(usize, Bytes),
    ) -> Result<(), StoreError> {
        if stripe.frames.is_empty() {
            return self.read_stored(stripe, range, out, (out.len() >= LEAST_LENT_BYTES).then_some(&mut lend));
        }
        self.unpacker.read(stripe, range, out, |stored, out| self.read_stored(stripe, stored, out, None))
    }

    fn read_stored(
        &self,
        stripe: &StripeRef,
        range: Range<u64>,
        out: &mut [u8],
        mut lend: Option<&mut dyn FnMut(usize, Bytes)>,
    ) -> Result<(), StoreError> {
        // In a distrusted stripe a checksum proves nothing.
        if !stripe.checksums.distrusted {
            let mut read = VerifiedRead::new(stripe, range.clone(), out, &self.pool, &self.tuning);
            if let Some(runs) = self.ahead.try_read(&mut read) {
                let mut at = 0;
                for run in runs {
                    let len = run.len();
                    match &mut lend {
                        Some(lend) => lend(at, run),
                        None => out[at..at + len].copy_from_slice(&run),
                    }
                    at += len;
                }
                return Ok(());
            }
            if self.try_read_cells(&mut read) {
                return Ok(());
            }
        }
        let mut is_read = false;
        self.repairer.check_and_repair(std::slice::from_ref(stripe), Priority::Foreground, |restored| {
            is_read = restored.try_copy(&range, out);
        })?;
        if is_read { Ok(()) } else { Err(StoreError::Unreadable) }
    }

    /// Reads stored bytes for a job, which waits for its turns. False where that would go on to the repairer.
    pub fn try_read_in_turn(&self, stripe: &StripeRef, range: Range<u64>, out: &mut [u8], priority: Priority) -> bool {
        let mut read = VerifiedRead::new(stripe, range, out, &self.pool, &self.tuning);
        let away = stripe.geometry.cells_on(|seat| self.pool.readable_handle(seat).is_none());
        let options = FetchOptions { priority, ..FOREGROUND };
        !stripe.checksums.distrusted && matches!(self.attempt(&mut read, &away, None, options), Attempt::Done)
    }

    /// False if the whole stripe has to be read.
    fn try_read_cells(&self, read: &mut VerifiedRead<'_>) -> bool {
        let geometry = &read.stripe.geometry;
        for avoided in Avoided::FEWER_AND_FEWER {
            let is_usable = |seat| self.pool.readable_handle(seat).is_some_and(|handle| !avoided.includes(&handle));
            let mut lost = geometry.cells_on(|seat| !is_usable(seat));
            // Each attempt that fails rules out another member.
            for _ in &geometry.seats {
                let deadline = avoided.includes_late_ones().then(|| self.pool.slow_read_deadline());
                match self.attempt(read, &lost, deadline, FOREGROUND) {
                    Attempt::Done => return true,
                    Attempt::Lacks(cells) => lost.union_with(&cells),
                    Attempt::Corrupt => return false,
                    Attempt::Unsolvable => break,
                }
            }
        }
        false
    }

    fn attempt(
        &self,
        read: &mut VerifiedRead<'_>,
        lost: &CellSet,
        deadline: Option<Instant>,
        options: FetchOptions,
    ) -> Attempt {
        let geometry = &read.stripe.geometry;
        let wanted = geometry.cells_in(&read.range);
        let plan = (!wanted.is_disjoint(lost)).then(|| geometry.code.plan(lost, &wanted));
        if plan.as_ref().is_some_and(|plan| !plan.unsolved().is_clear()) {
            return Attempt::Unsolvable;
        }
        let reads = plan.as_ref().map_or(&wanted, |plan| plan.reads());
        let mut fetch = Fetch::start(&self.pool, geometry, read.stripe.id, 1, reads, options);
        let absent = fetch.absent_cells(deadline);
        if !absent.is_disjoint(reads) {
            return Attempt::Lacks(geometry.whole_columns(absent.intersection(reads)));
        }
        let is_read = match &plan {
            None => read.try_fetched(&mut fetch, 0),
            Some(plan) => {
                let mut array = fetch.array(0);
                geometry.code.run(plan, &mut array);
                read.try_decoded(&array)
            }
        };
        if is_read { Attempt::Done } else { Attempt::Corrupt }
    }
}
