//! Read-ahead: *windows* of whole stripes, fetched from all members at once and past the page cache.
//!
//! A window needs no pin. It is verified only when it is read from, and whatever fails there is read again afresh.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;
use rangemap::RangeSet;

use super::verified::VerifiedRead;
use crate::disk::Route;
use crate::pool::{MemberHandle, Pool, Priority, ReadSize};
use crate::store::fetch::{Fetch, FetchOptions};
use crate::store::geometry::Geometry;
use crate::store::rows::{Address, StripeId};
use crate::tuning::Tuning;

const STREAMING: FetchOptions =
    FetchOptions { priority: Priority::Stream, route: Route::Device, reopen: false, reports_gaps: true };
/// A window that nobody has used for this long makes way.
const STALE_AFTER: Duration = Duration::from_secs(2);
/// So does one whose last bytes have been read, and that nobody has used for this long. The kernel's own read-ahead
/// arrives out of order, but it also skips what it has cached.
const PASSED_AFTER: Duration = Duration::from_millis(50);
const MAX_RANGES: usize = 64;

struct Contents {
    /// Until the first read.
    fetch: Option<Fetch>,
    /// From then on. They no longer change, so readers can share them.
    columns: Arc<[Option<Bytes>]>,
}

impl Contents {
    fn columns(&mut self, pool: &Pool) -> Arc<[Option<Bytes>]> {
        if let Some(mut fetch) = self.fetch.take() {
            fetch.await_enough(pool, pool.slow_read_deadline());
            self.columns = fetch.into_decoded().into();
        }
        self.columns.clone()
    }
}

struct Window {
    /// Held by a reader while it waits for the members, and decodes.
    contents: Arc<Mutex<Contents>>,
    end: StripeId,
    memory_bytes: u64,
    /// The offsets in the segment that readers are expected to read from it, and those that they have.
    wanted: RangeSet<u64>,
    served: RangeSet<u64>,
    /// The last of each reader's wanted offsets. Two files that lie side by side are one range in `wanted`.
    last_wanted: BTreeSet<u64>,
    used_at: Duration,
}

impl Window {
    fn new(contents: Contents, end: StripeId, memory_bytes: u64, now: Duration) -> Window {
        Window {
            contents: Arc::new(Mutex::new(contents)),
            end,
            memory_bytes,
            wanted: RangeSet::new(),
            served: RangeSet::new(),
            last_wanted: BTreeSet::new(),
            used_at: now,
        }
    }

    fn note_wanted(&mut self, range: Range<u64>) {
        if self.last_wanted.len() < MAX_RANGES {
            self.last_wanted.insert(range.end - 1);
            self.wanted.insert(range);
        }
    }

    /// Its memory would stay in use if it were dropped now.
    fn is_awaited(&self) -> bool {
        Arc::strong_count(&self.contents) > 1
    }

    fn is_stale(&self, now: Duration) -> bool {
        self.used_at + STALE_AFTER < now && !self.is_awaited()
    }

    /// Random reads are not worth a long list.
    fn note_served(&mut self, offset: u64, len: u64) {
        if len > 0 && self.served.len() < MAX_RANGES {
            self.served.insert(offset..offset + len);
        }
    }

    fn is_spent(&self) -> bool {
        self.wanted.iter().all(|wanted| self.served.gaps(wanted).next().is_none())
    }

    fn is_passed(&self, now: Duration) -> bool {
        self.used_at + PASSED_AFTER < now && self.last_wanted.iter().all(|last| self.served.contains(last))
    }
}

/// By their first stripes. No two overlap.
#[derive(Default)]
struct Windows(BTreeMap<StripeId, Window>);

impl Windows {
    fn covering(&mut self, id: StripeId) -> Option<(StripeId, &mut Window)> {
        let (&first, window) = self.0.range_mut(..=id).next_back()?;
        (id < window.end).then_some((first, window))
    }

    /// Where the next window in the segment of `id` begins.
    fn next_index(&self, id: StripeId) -> Option<u64> {
        let (next, _) = self.0.range(id..).next()?;
        (next.segment == id.segment).then_some(next.index)
    }

    fn memory_bytes(&self) -> u64 {
        self.0.values().map(|window| window.memory_bytes).sum()
    }

    fn try_make_room(&mut self, needed_bytes: u64, limit_bytes: u64, now: Duration) -> bool {
        while self.memory_bytes() + needed_bytes > limit_bytes {
            let unwanted = self.0.iter().filter(|(_, window)| {
                !window.is_awaited() && (window.is_spent() || window.is_passed(now) || window.is_stale(now))
            });
            let Some((&first, _)) = unwanted.min_by_key(|(_, window)| window.used_at) else { return self.0.is_empty() };
            self.0.remove(&first);
        }
        true
    }
}

pub struct ReadAhead {
    pool: Arc<Pool>,
    transfer_bytes: usize,
    /// Held only to find or to add a window. Starting a fetch does not wait for it.
    windows: Mutex<Windows>,
}

impl ReadAhead {
    pub(super) fn new(pool: &Arc<Pool>, tuning: &Tuning) -> ReadAhead {
        ReadAhead { pool: pool.clone(), transfer_bytes: tuning.transfer_bytes, windows: Mutex::default() }
    }

    /// Starts fetching the first `wanted_bytes` of the `len` at `address`. Returns how many are on their way.
    /// All windows together get `limit_bytes` of memory.
    pub fn start(
        &self,
        geometry: &Arc<Geometry>,
        address: Address,
        len: u64,
        wanted_bytes: u64,
        limit_bytes: u64,
    ) -> u64 {
        let stripe_bytes = geometry.stripe_bytes();
        let most_stripes = geometry.stripes_in_transfer(self.transfer_bytes) as u64;
        let end_offset = address.offset + len;
        let now = self.pool.uptime();
        let mut index = address.offset / stripe_bytes;
        let part = |stripes: Range<u64>| {
            address.offset.max(stripes.start * stripe_bytes)..end_offset.min(stripes.end * stripe_bytes)
        };
        let mut windows = self.windows.lock();
        while (index * stripe_bytes).max(address.offset) < address.offset + wanted_bytes.min(len) {
            let first = address.segment.stripe(index);
            if let Some((_, window)) = windows.covering(first) {
                window.note_wanted(part(index..window.end.index));
                index = window.end.index;
                continue;
            }
            let end_index = windows.next_index(first).unwrap_or(u64::MAX).min(end_offset.div_ceil(stripe_bytes));
            let stripes = most_stripes.min(end_index - index);
            let memory_bytes = geometry.file_offset(stripes) * geometry.seats.len() as u64;
            if !windows.try_make_room(memory_bytes, limit_bytes, now) {
                break;
            }
            index += stripes;
            let contents = self.fetch(geometry, first, stripes as usize);
            let mut window = Window::new(contents, address.segment.stripe(index), memory_bytes, now);
            window.note_wanted(part(first.index..index));
            windows.0.insert(first, window);
        }
        (index * stripe_bytes).min(end_offset).saturating_sub(address.offset)
    }

    /// Asks for the columns that hold data. If a member is away or slow, it asks all the others, to decode from.
    fn fetch(&self, geometry: &Arc<Geometry>, first: StripeId, stripes: usize) -> Contents {
        let on_members = |is_wanted: fn(&MemberHandle) -> bool| {
            geometry.cells_on(|seat| self.pool.readable_handle(seat).is_some_and(|handle| is_wanted(&handle)))
        };
        let mut cells = on_members(|handle| !handle.is_best_avoided(ReadSize::Large));
        let mut avoided = cells.clone();
        avoided.toggle_range(..);
        if !geometry.survives(&avoided) {
            cells = on_members(|handle| !handle.is_stuck());
        }
        if cells.is_full() {
            cells = geometry.whole_columns(geometry.code.data_cells().iter().copied());
        }
        let fetch = Fetch::start(&self.pool, geometry, first, stripes, &cells, STREAMING);
        Contents { fetch: Some(fetch), columns: Arc::default() }
    }

    /// The runs of bytes that make up the read, or none if its buffer has been filled instead. `None` if no window has
    /// the stripe, or if what it has fails a checksum.
    pub(super) fn try_read(&self, read: &mut VerifiedRead<'_>) -> Option<Vec<Bytes>> {
        let stripe = read.stripe;
        let geometry = &stripe.geometry;
        let mut windows = self.windows.lock();
        let (first, window) = windows.covering(stripe.id)?;
        window.note_served(geometry.address(stripe.id, read.range.start).offset, read.range.end - read.range.start);
        window.used_at = self.pool.uptime();
        let contents = window.contents.clone();
        drop(windows);

        let columns = contents.lock().columns(&self.pool);
        let start = (stripe.id.index - first.index) as usize * geometry.stride_bytes();
        if geometry.is_sealed() {
            read.try_copy(&columns, start).then(Vec::new)
        } else {
            read.try_share(&columns, start)
        }
    }

    /// Drops windows until they take `limit_bytes` at most: first those that have been read, and then the newest.
    pub fn shrink_to(&self, limit_bytes: u64) {
        let mut windows = self.windows.lock();
        windows.try_make_room(0, limit_bytes, self.pool.uptime());
        while windows.memory_bytes() > limit_bytes {
            let idle = windows.0.iter().filter(|(_, window)| !window.is_awaited());
            let Some((&first, _)) = idle.max_by_key(|(_, window)| window.used_at) else { return };
            windows.0.remove(&first);
        }
    }

    pub fn drop_stale_windows(&self) {
        let now = self.pool.uptime();
        self.windows.lock().0.retain(|_, window| !window.is_stale(now));
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::store::SegmentId;

    #[test]
    fn a_window_stays_for_a_file_that_ends_where_another_has_been_read() {
        let end = SegmentId { epoch: 1, counter: 1 }.stripe(1);
        let mut window = Window::new(Contents { fetch: None, columns: Arc::default() }, end, 1, Duration::ZERO);
        window.note_wanted(10..100);
        window.note_wanted(0..10);
        window.note_served(10, 90);
        assert!(!window.is_spent() && !window.is_passed(2 * PASSED_AFTER));
        window.note_served(5, 5);
        assert!(!window.is_spent() && window.is_passed(2 * PASSED_AFTER));
        window.note_served(0, 5);
        assert!(window.is_spent());
    }
}
