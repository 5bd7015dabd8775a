//! The one way into a stripe, for the packer and for the mover.
//!
//! 1. The caller leases stripes, and [appends](StripeWriter::append) what is to go into them.
//! 2. The bytes are encoded, written and synced without the rows' lock, so files go on changing meanwhile.
//! 3. Each stripe is [entered](WrittenStripe::enter) in one operation: its [`Payload`] says who owns the bytes *now*,
//!    those files are pointed at the stripe, and the stripe gets its row. What nobody owns any more is garbage there.
//! 4. A stripe that could not be entered is given back. Its bytes are still where they were.

use std::collections::VecDeque;

use bytes::Bytes;

use super::framer::Framer;
use super::load::{Load, Placed, filler, lay_out, take_front};
use super::padded::Split;
use crate::fs::error::{FsError, Result};
use crate::fs::map::{FileMap, Holder, SavedRanges};
use crate::fs::rows::{Extent, Node, SnapshotId};
use crate::meta::Rows;
use crate::pool::{Pool, Priority};
use crate::runs;
use crate::store::{Batch, Checksums, Geometry, Lease, Store, StoreError, StripeId, ledger};

/// Bytes of files on their way into a stripe, with what it takes to find their owners afterwards.
pub trait Payload: Split {
    /// The ranges of files that have the very bytes which were `placed`, each with its offset in the new stripe.
    fn current_owners(rows: &Rows, placed: &[Placed<'_, Self>]) -> Result<Vec<Holder>>;
}

pub struct StripeWriter<'a, P> {
    batch: Batch<'a>,
    framer: &'a Framer,
    /// What each stripe of the batch holds.
    stripes: Vec<Vec<Load<P>>>,
}

/// Why some stripes were not entered, and what they were to hold.
pub struct Unentered<P> {
    pub error: FsError,
    pub contents: Vec<Load<P>>,
}

impl<'a, P: Payload> StripeWriter<'a, P> {
    pub fn new(store: &'a Store, framer: &'a Framer, priority: Priority) -> StripeWriter<'a, P> {
        StripeWriter { batch: store.batch(priority), framer, stripes: Vec::new() }
    }

    /// Fills the leased stripes from the front of `queue`, and starts writing them.
    pub fn append(&mut self, lease: Lease<'a>, queue: &mut VecDeque<Load<P>>) {
        let stripe_bytes = lease.geometry().stripe_bytes();
        let cut = |frame: Box<_>, room_bytes| self.framer.cut(*frame, room_bytes);
        let stripes: Vec<_> = lease.ids().map(|_| take_front(queue, stripe_bytes, cut)).collect();
        self.batch.append(lease, filler(&stripes, stripe_bytes));
        self.stripes.extend(stripes);
    }

    /// Frees the compressed bytes that have been appended, for a caller that does not need [`Unentered::contents`].
    pub fn forget_frames(&mut self) {
        for load in self.stripes.iter_mut().flatten() {
            if let Load::Frame(frame) = load {
                frame.bytes = Bytes::new();
            }
        }
    }

    /// What was appended last.
    pub fn last(&self) -> Option<&P> {
        Some(&self.stripes.last()?.last()?.pieces().last()?.payload)
    }

    pub fn has_failed(&self) -> bool {
        self.batch.has_failed()
    }

    /// Makes the stripes durable, and then hands each to `enter`, which runs [`WrittenStripe::enter`] as an operation.
    pub fn finish(
        self,
        mut enter: impl FnMut(&WrittenStripe<'_, P>) -> Result<()>,
    ) -> std::result::Result<(), Unentered<P>> {
        let mut stripes = self.stripes.into_iter();
        let leases = match self.batch.finish() {
            Ok(leases) => leases,
            Err(error) => return Err(Unentered { error: error.into(), contents: stripes.flatten().collect() }),
        };
        let mut last_error = None;
        let mut unentered = Vec::new();
        for (lease, checksums) in leases {
            for (id, checksums) in lease.ids().zip(checksums) {
                let contents = stripes.next().expect("each leased stripe was filled");
                if let Err(error) =
                    enter(&WrittenStripe { geometry: lease.geometry(), id, checksums, contents: &contents })
                {
                    lease.abandon(id);
                    unentered.extend(contents);
                    last_error = Some(error);
                }
            }
        }
        last_error.map_or(Ok(()), |error| Err(Unentered { error, contents: unentered }))
    }
}

/// A stripe that is durable, and has no row yet.
pub struct WrittenStripe<'a, P> {
    geometry: &'a Geometry,
    id: StripeId,
    checksums: Checksums,
    contents: &'a [Load<P>],
}

impl<P: Payload> WrittenStripe<'_, P> {
    pub fn stripe_bytes(&self) -> u64 {
        self.geometry.stripe_bytes()
    }

    pub fn payloads(&self) -> impl Iterator<Item = &P> {
        self.contents.iter().flat_map(Load::pieces).map(|piece| &piece.payload)
    }

    /// Gives the stripe its row, and points the owners of its bytes at it.
    pub fn enter(&self, rows: &mut Rows) -> Result<()> {
        let (frames, placed) = lay_out(self.contents);
        let mut holders = P::current_owners(rows, &placed)?;
        holders.sort_unstable_by_key(Holder::order);
        for of_one_version in holders.chunk_by(Holder::is_in_same_version) {
            let extent = |holder: &Holder| Extent::for_owner(&holder.owner, self.geometry, self.id);
            let mut extents: Vec<Extent> = of_one_version.iter().map(extent).collect();
            runs::join(&mut extents, Extent::joined);
            let inode = of_one_version[0].inode();
            match of_one_version[0].version {
                SnapshotId::LIVE => {
                    let mut node = Node::load(rows, inode)?;
                    FileMap::of(inode, &mut node)?.point_at(rows, &extents)?;
                    node.store_unsaved(rows, inode);
                }
                id => extents.iter().try_for_each(|extent| SavedRanges { inode, id }.point_at(rows, extent))?,
            }
        }
        let owners = holders.iter().map(|holder| holder.owner).collect();
        Ok(ledger::add_stripe(rows, self.id, Checksums { frames, ..self.checksums.clone() }, owners)?)
    }
}

/// Each failed attempt takes a member out of service, or finds it full, and the next goes without it.
pub fn retry_on_other_members<T>(pool: &Pool, mut attempt: impl FnMut() -> Result<T>) -> Result<T> {
    for _ in 0..pool.quorum().members {
        match attempt() {
            Err(FsError::Store(StoreError::Interrupted)) => {}
            result => return result,
        }
    }
    attempt()
}
