//! Space that is set aside on every member for the next commit, so that a full disk cannot stop it.
//!
//! `meta/reserve` holds nothing but allocated blocks. A commit that runs out of space takes them.

use std::io::{self, ErrorKind};
use std::sync::atomic::Ordering;

use super::sums::PAGE_BYTES;
use super::{Meta, Rows};
use crate::disk::{self, Access, Buffer, Route};
use crate::pool::{FileName, Lane, Link, wait_all};

const RESERVE: FileName = FileName::Meta("reserve");
const STEP_BYTES: u64 = 128 << 10;

/// Runs `write`, shrinking the reserve for as long as the disk is too full for it. Runs inside a job.
pub fn spending<T>(link: &Link, mut write: impl FnMut() -> io::Result<T>) -> io::Result<T> {
    loop {
        let result = write();
        if !result.as_ref().is_err_and(disk::is_full) {
            return result;
        }
        let reserve = link.file(RESERVE, Access::Write)?;
        match reserve.size()?.len {
            0 => return result,
            len => reserve.set_len(len.saturating_sub(STEP_BYTES))?,
        }
    }
}

fn resize(link: &Link, bytes: u64) -> io::Result<()> {
    let reserve = link.file(RESERVE, Access::Write)?;
    let len = reserve.size()?.len;
    if len >= bytes {
        return if len > bytes { reserve.set_len(bytes) } else { Ok(()) };
    }
    let grown = match disk::except(ErrorKind::Unsupported, reserve.allocate(len, bytes - len)) {
        Ok(None) => (len..bytes).step_by(STEP_BYTES as usize).try_for_each(|offset| {
            reserve.write(&Buffer::zeroed(STEP_BYTES.min(bytes - offset) as usize), offset, Route::Cached)
        }),
        other => other.map(drop),
    };
    grown.or_else(|error| reserve.set_len(len).and(Err(error)))
}

impl Meta {
    /// An upper estimate of how much the next commit makes each member's metadata grow.
    fn growth_bytes(&self, rows: &Rows) -> u64 {
        let copied = (rows.changed_rows() * PAGE_BYTES) as u64;
        2 * rows.changed_bytes() + copied.min(self.stored_bytes())
    }

    /// Makes sure that the changes so far, one more operation and `extra_bytes` can be committed. False if
    /// a disk is too full for that.
    pub fn reserve_for_commit(&self, extra_bytes: u64) -> bool {
        let needed = self.growth_bytes(&self.rows.lock()) + extra_bytes + self.tuning.reserve_bytes * 3 / 4;
        if needed <= self.reserved_bytes.load(Ordering::Acquire) {
            return true;
        }
        let _resizing = self.resizing.lock();
        needed <= self.reserved_bytes.load(Ordering::Acquire)
            || self.resize_reserve((needed + needed / 2).max(self.tuning.reserve_bytes))
            || self.resize_reserve(needed + self.tuning.reserve_bytes / 16)
    }

    /// Gives back what a burst of changes needed, as far as they are committed.
    pub fn trim_reserve(&self) {
        let _resizing = self.resizing.lock();
        if self.reserve_is_large.load(Ordering::Acquire) {
            self.reserved_bytes.store(0, Ordering::Release);
            let growth_bytes = self.growth_bytes(&self.rows.lock());
            self.resize_reserve((growth_bytes + self.tuning.reserve_bytes * 3 / 4).max(self.tuning.reserve_bytes));
        }
    }

    /// Rises whenever the metadata may have taken more of the members' space.
    pub fn resizings(&self) -> u64 {
        self.resizings.load(Ordering::Acquire)
    }

    fn resize_reserve(&self, bytes: u64) -> bool {
        self.reserve_is_large.store(bytes > self.tuning.reserve_bytes, Ordering::Release);
        let tasks = self
            .online()
            .into_iter()
            .map(|link| link.write(Lane::Prompt, move |link| resize(link, bytes).and(link.measure_space())));
        let fits = !wait_all(tasks).iter().any(|(_, result)| result.as_ref().is_err_and(disk::is_full));
        self.resizings.fetch_add(1, Ordering::AcqRel);
        if fits {
            self.reserved_bytes.store(bytes, Ordering::Release);
        }
        fits
    }
}
