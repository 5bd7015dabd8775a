//! Read-ahead: windows of whole stripes, fetched from all members at once and past the page cache.
//!
//! A window needs no pin. It is verified only when it is served, and whatever fails there is a miss.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

use super::fetch::{Fetch, Manner};
use super::{Address, Geometry, Store, StripeId, StripeRef};
use crate::disk::Route;
use crate::pool::Lane;

const STREAMING: Manner = Manner { lane: Lane::Stream, route: Route::Device, reopen: false };
/// A window that nobody has used for this long makes way.
const STALE_AFTER: Duration = Duration::from_secs(2);

struct Window {
    fetch: Fetch,
    is_decoded: Vec<bool>,
}

struct Slot {
    window: Arc<Mutex<Window>>,
    end: StripeId,
    memory_bytes: u64,
    /// The offset in the segment at which its reader is expected to leave it.
    exit_offset: u64,
    is_spent: bool,
    used_at: Duration,
}

#[derive(Default)]
pub(super) struct Windows(BTreeMap<StripeId, Slot>);

impl Windows {
    fn covering(&mut self, id: StripeId) -> Option<(StripeId, &mut Slot)> {
        self.0.range_mut(..=id).next_back().filter(|(_, slot)| id < slot.end).map(|(&first, slot)| (first, slot))
    }

    /// A window that has been read to its end stays until the room is needed, for reads that were overtaken.
    fn make_room(&mut self, needed_bytes: u64, limit_bytes: u64, now: Duration) -> bool {
        while self.0.values().map(|slot| slot.memory_bytes).sum::<u64>() + needed_bytes > limit_bytes {
            let stale = self.0.iter().filter(|(_, slot)| slot.is_spent || slot.used_at + STALE_AFTER < now);
            let Some((&first, _)) = stale.min_by_key(|(_, slot)| slot.used_at) else { return self.0.is_empty() };
            self.0.remove(&first);
        }
        true
    }
}

impl Store {
    /// Starts fetching the first `wanted_bytes` of an extent of `len` bytes. Returns how many are on their way.
    pub fn read_ahead(&self, geometry: &Arc<Geometry>, address: Address, len: u64, wanted_bytes: u64) -> u64 {
        let (size, now) = (geometry.stripe_bytes(), self.pool.host.uptime());
        let most_stripes = geometry.stripes_in_transfer(self.tuning().transfer_bytes) as u64;
        let (mut index, end) = (address.offset / size, address.offset + len);
        let mut windows = self.windows.lock();
        while index * size < address.offset + wanted_bytes.min(len) {
            let first = address.segment.stripe(index);
            if let Some((_, slot)) = windows.covering(first) {
                index = slot.end.index;
                continue;
            }
            let next_window = windows.0.range(first..).next().filter(|(id, _)| id.segment == first.segment);
            let stripes =
                most_stripes.min(next_window.map_or(u64::MAX, |(id, _)| id.index).min(end.div_ceil(size)) - index);
            let memory_bytes = geometry.file_offset(stripes) * geometry.seats.len() as u64;
            if !windows.make_room(memory_bytes, self.tuning().cache_bytes, now) {
                break;
            }
            let window = Arc::new(Mutex::new(self.open_window(geometry, first, stripes as usize)));
            index += stripes;
            let (exit_offset, is_spent) = (end.min(index * size), false);
            windows.0.insert(
                first,
                Slot { window, end: address.segment.stripe(index), memory_bytes, exit_offset, is_spent, used_at: now },
            );
        }
        (index * size).min(end).saturating_sub(address.offset)
    }

    fn open_window(&self, geometry: &Arc<Geometry>, first: StripeId, stripes: usize) -> Window {
        let code = &geometry.code;
        let is_prompt = |&column: &usize| self.pool.seated(geometry.seats[column]).is_some_and(|link| !link.is_slow());
        let mut cells = code.cells_of((0..code.columns()).filter(is_prompt));
        if cells.is_full() {
            cells = code.cells_of(code.data_cells().iter().map(|&cell| geometry.place(cell).0));
        }
        Window {
            fetch: Fetch::start(&self.pool, geometry, first, stripes, &cells, STREAMING),
            is_decoded: vec![false; stripes],
        }
    }

    pub(super) fn read_from_window(&self, stripe: &StripeRef, range: &Range<u64>, out: &mut [u8]) -> bool {
        let Some((first, window)) = self.windows.lock().covering(stripe.id).map(|(first, slot)| {
            slot.is_spent |= stripe.geometry.address(stripe.id, range.end).offset >= slot.exit_offset;
            slot.used_at = self.pool.host.uptime();
            (first, slot.window.clone())
        }) else {
            return false;
        };
        let Window { fetch, is_decoded } = &mut *window.lock();
        let (n, deadline) = ((stripe.id.index - first.index) as usize, Some(self.pool.patient_until()));
        if !is_decoded[n] {
            if self.serve(stripe, range, out, fetch, n, deadline) {
                return true;
            }
            let (code, lost) = (&stripe.geometry.code, fetch.absent_cells(deadline));
            let wanted = &lost & &stripe.geometry.cells_in(&(0..stripe.geometry.stripe_bytes()));
            code.run(&code.plan(&lost, &wanted), &mut fetch.array(n));
            is_decoded[n] = true;
        }
        self.serve_array(stripe, range, out, &fetch.array(n))
    }

    pub fn drop_stale_windows(&self) {
        let now = self.pool.host.uptime();
        self.windows.lock().0.retain(|_, slot| slot.used_at + STALE_AFTER >= now);
    }
}
