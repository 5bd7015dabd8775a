//! Promises the runway's space to writes as they are accepted, and leases its stripes to whoever writes them.
//!
//! Every buffered byte is covered at all times, by a stripe that is ready or by one that is leased for it.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use parking_lot::Mutex;

use super::estimate::Shift;
use super::runway::{OpenSegment, Runway};
use super::{Geometry, Reserve, Store, StoreError, StripeId};
use crate::pool::{MAX_FLOATING_WIDTH, MIN_MEMBERS, Seat};

/// The allocated space that stands behind buffered writes, readable without the runway's lock.
#[derive(Default)]
pub(super) struct Cover {
    bytes: AtomicU64,
    /// Writes that have been admitted, and are not buffered yet.
    admitted_bytes: AtomicU64,
    /// The generation of the pool's health for which the runway was laid.
    pub health: AtomicU64,
    /// The members that cannot allocate ahead, each with the bytes of columns that are promised on it.
    pub unbacked: Arc<Mutex<BTreeMap<Seat, u64>>>,
}

impl Cover {
    pub fn bytes(&self) -> u64 {
        self.bytes.load(Ordering::Acquire)
    }

    /// Whether the runway was laid for the members that are here at `generation` of the pool's health.
    pub fn is_for(&self, generation: u64) -> bool {
        self.health.load(Ordering::Acquire) == generation
    }

    /// What has to be taken off a member's free space, because it could not be allocated.
    pub fn unbacked_bytes(&self, seat: Seat) -> u64 {
        self.unbacked.lock().get(&seat).copied().unwrap_or(0)
    }

    /// Follows a change of the runway.
    pub fn update(&self, runway: &mut Runway) {
        runway.strips.retain(|strip| strip.next < strip.limit);
        self.bytes.store(runway.bytes() + runway.buffered_bytes(), Ordering::Release);
        let ready = runway.strips.iter().map(|strip| (&strip.segment.geometry, strip.allocated - strip.next));
        let promised = ready.chain(runway.leases.values().map(|leased| (&leased.geometry, leased.stripes)));
        for (seat, bytes) in self.unbacked.lock().iter_mut() {
            let own = promised.clone().filter(|(geometry, _)| geometry.seats.contains(seat));
            *bytes = own.map(|(geometry, stripes)| geometry.file_offset(stripes)).sum();
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Purpose {
    /// Bytes that were accepted from users.
    Buffered,
    /// Bytes that the mover has read. With `pad`, they need not fill the last stripe.
    Moved { pad: bool },
}

pub struct Admission<'a> {
    cover: &'a Cover,
    bytes: u64,
}

impl Drop for Admission<'_> {
    fn drop(&mut self) {
        self.cover.admitted_bytes.fetch_sub(self.bytes, Ordering::AcqRel);
    }
}

/// What the runway remembers of a [`Lease`].
pub(super) struct Leased {
    geometry: Arc<Geometry>,
    stripes: u64,
    purpose: Purpose,
}

impl Runway {
    /// The leased stripes that cover buffered bytes.
    fn buffered_bytes(&self) -> u64 {
        let buffered = self.leases.values().filter(|leased| leased.purpose == Purpose::Buffered);
        buffered.map(|leased| leased.stripes * leased.geometry.stripe_bytes()).sum()
    }
}

/// Consecutive stripes that their holder is to write.
pub struct Lease<'a> {
    store: &'a Store,
    pub(super) segment: Arc<OpenSegment>,
    pub(super) first: StripeId,
    pub(super) stripes: u64,
    _shift: Shift<'a>,
}

impl Lease<'_> {
    pub fn geometry(&self) -> &Geometry {
        &self.segment.geometry
    }

    /// The data that the stripes hold.
    pub fn bytes(&self) -> u64 {
        self.stripes * self.geometry().stripe_bytes()
    }

    pub fn ids(&self) -> impl Iterator<Item = StripeId> {
        (0..self.stripes).map(|n| self.first.segment.stripe(self.first.index + n))
    }

    pub fn stripes(&self) -> u64 {
        self.stripes
    }

    /// Gives back a stripe that may have been written, and will get no row.
    pub fn abandon(&self, id: StripeId) {
        self.store.condemn_stripes(0, self.geometry(), id, 1);
    }
}

impl Drop for Lease<'_> {
    fn drop(&mut self) {
        let mut runway = self.store.runway.lock();
        runway.leases.remove(&self.first);
        self.store.cover.update(&mut runway);
    }
}

impl Store {
    /// All that users have been promised room for.
    pub(super) fn promised_bytes(&self) -> u64 {
        // In this order, a write that passes from the one to the other is not missed.
        let admitted_bytes = self.cover.admitted_bytes.load(Ordering::Acquire);
        admitted_bytes + self.meta.rows().inline_bytes()
    }

    /// Makes sure that `bytes` more have somewhere to go. The caller buffers them, and then drops the result.
    pub fn admit(&self, bytes: u64, reserve: Reserve) -> Result<Admission<'_>, StoreError> {
        self.cover.admitted_bytes.fetch_add(bytes, Ordering::AcqRel);
        let admission = Admission { cover: &self.cover, bytes };
        self.provide(self.promised_bytes(), reserve).map(|()| admission)
    }

    /// Tries to allocate so much that the buffered data and `bytes` more would still fit in the narrower stripes of a
    /// pool that has lost all the members it may. Another program could take any space that is not allocated.
    pub fn provide_for_losses(&self, bytes: u64) -> bool {
        self.provide(self.with_room_for_losses(self.promised_bytes() + bytes), Reserve::Spare).is_ok()
    }

    fn with_room_for_losses(&self, bytes: u64) -> u64 {
        let quorum = self.pool.quorum();
        let data_columns = |members: usize| members.clamp(MIN_MEMBERS, MAX_FLOATING_WIDTH) as u64 - 2;
        (bytes * data_columns(quorum.present) / data_columns(quorum.needed())).max(bytes)
    }

    /// Allocates well ahead of a stream, where there is plenty of room. A writer that had to do this itself would
    /// wait behind the transfers to the same files.
    pub fn provide_ahead(&self) {
        let (promised_bytes, ahead_bytes) = (self.promised_bytes(), self.tuning().dirty_bytes);
        let promised_bytes = self.with_room_for_losses(promised_bytes + ahead_bytes) - ahead_bytes;
        if self.cover.bytes() < promised_bytes + ahead_bytes && self.least_free_bytes() > 16 * ahead_bytes {
            // The writer meets any error again.
            let _ = self.provide(promised_bytes + 2 * ahead_bytes, Reserve::Spare);
        }
    }

    fn provide(&self, bytes: u64, reserve: Reserve) -> Result<(), StoreError> {
        if bytes <= self.cover.bytes() && self.cover.is_for(self.pool.health.generation()) {
            return Ok(());
        }
        let mut runway = self.lock_runway();
        while let lacking @ 1.. = bytes.saturating_sub(self.cover.bytes()) {
            self.extend(&mut runway, lacking.max(bytes.min(self.tuning().batch_bytes)), reserve)?;
        }
        Ok(())
    }

    /// Takes stripes for up to `bytes`. `None` if those do not fill one.
    pub fn lease(&self, bytes: u64, purpose: Purpose) -> Result<Option<Lease<'_>>, StoreError> {
        let mut runway = self.lock_runway();
        let least_bytes = match runway.strips.front() {
            _ if bytes == 0 => return Ok(None),
            _ if purpose == (Purpose::Moved { pad: true }) => 1,
            Some(strip) => strip.segment.geometry.stripe_bytes(),
            None => self.expected_geometry()?.stripe_bytes(),
        };
        if bytes < least_bytes {
            return Ok(None);
        }
        // The mover leaves alone what has been promised to users.
        let promised_bytes = match purpose {
            Purpose::Buffered => 0,
            _ => self.promised_bytes().saturating_sub(runway.buffered_bytes()),
        };
        let reserve = if purpose == Purpose::Buffered { Reserve::TakeAnything } else { Reserve::TakeAll };
        let mut extended = Ok(());
        while extended.is_ok() && runway.bytes() < promised_bytes + bytes {
            let lacking = promised_bytes + bytes - runway.bytes();
            extended = self.extend(&mut runway, lacking, reserve);
        }
        let spare_bytes = runway.bytes().saturating_sub(promised_bytes);
        let Some(strip) = runway.strips.front_mut().filter(|_| spare_bytes > 0) else { return extended.map(|()| None) };
        let size = strip.segment.geometry.stripe_bytes();
        let wanted = if least_bytes == 1 { bytes.div_ceil(size) } else { bytes / size };
        let stripes = wanted.min(strip.allocated - strip.next).min(spare_bytes.div_ceil(size));
        if stripes == 0 {
            return extended.map(|()| None);
        }
        let first = strip.segment.id.stripe(strip.next);
        let lease =
            Lease { store: self, segment: strip.segment.clone(), first, stripes, _shift: self.steady_size.shift() };
        strip.next += stripes;
        runway.leases.insert(lease.first, Leased { geometry: lease.segment.geometry.clone(), stripes, purpose });
        self.cover.update(&mut runway);
        Ok(Some(lease))
    }
}
