//! Rewrites live bytes into new stripes. Compacting, rebalancing, removing a member and changing the code are all this.
//!
//! The caller [begins](Mover::begin) a [`Move`], has it *take* stripes or ranges of files into memory, and *flushes*
//! it. What is taken and not flushed simply stays where it was.

use std::collections::{BTreeSet, VecDeque};
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use parking_lot::{Mutex, MutexGuard};

use super::chunk::Chunk;
use super::collector::Collector;
use super::sharers::with_sharers;
use super::take::{Keeping, Taker};
use crate::codec::Level;
use crate::disk::Buffer;
use crate::fs::error::{FsError, Result};
use crate::fs::layers::Layers;
use crate::fs::map::{FileMap, live_owners};
use crate::fs::rows::{CompressionSetting, Inode, Node};
use crate::fs::writeback::{
    Committer, Framer, Load, StripeWriter, WrittenStripe, retry_on_other_members, stored_room_bytes, take_front,
};
use crate::meta::{Floor, Meta};
use crate::pool::{Feature, Pool, Priority};
use crate::runs;
use crate::step::Step;
use crate::store::owners::{Cluster, clusters};
use crate::store::{Owner, Purpose, RestoredStripe, SegmentId, Store, StripeId, StripeRef, ledger};

/// A move holds about this many pieces at most. Even if they are tiny, they fill two stripes.
const MAX_QUEUED_PIECES: u64 = 48_000;
/// What can be read of lost stripes is a second copy of it, and is made only while this part of the pool is free.
const SALVAGE_WHILE_FREE: u64 = 3;

/// Recompressing can make data larger, so it stops when users have less room than this part of what is stored.
const RECOMPRESS_WHILE_FREE: u64 = 50;

pub struct Mover {
    pool: Arc<Pool>,
    meta: Arc<Meta>,
    store: Arc<Store>,
    committer: Arc<Committer>,
    collector: Arc<Collector>,
    framer: Arc<Framer>,
    /// Held by the one [`Move`] that there may be, since each needs a batch of memory and the headroom.
    moving: Mutex<()>,
    written_bytes: AtomicU64,
}

impl Mover {
    pub(in crate::fs) fn new(
        layers: &Layers,
        committer: &Arc<Committer>,
        collector: &Arc<Collector>,
        framer: &Arc<Framer>,
    ) -> Mover {
        Mover {
            pool: layers.pool.clone(),
            meta: layers.meta.clone(),
            store: layers.store.clone(),
            committer: committer.clone(),
            collector: collector.clone(),
            framer: framer.clone(),
            moving: Mutex::new(()),
            written_bytes: AtomicU64::new(0),
        }
    }

    /// Waits for any other move to end.
    pub fn begin(&self, priority: Priority) -> Move<'_> {
        let moving = self.moving.lock();
        Move {
            mover: self,
            _moving: moving,
            priority,
            stripe_bytes: self.store.space().expected_geometry().map_or(0, |geometry| geometry.stripe_bytes()),
            level: CompressionSetting::level(&self.pool, &self.meta),
            keeping: Keeping::IfSmaller,
            most_bytes: u64::MAX,
            queue: VecDeque::new(),
            queued_bytes: 0,
            queued_pieces: 0,
            unreadable: BTreeSet::new(),
            out_of_reach: BTreeSet::new(),
            moved_bytes: 0,
        }
    }

    pub fn is_busy(&self) -> bool {
        self.moving.is_locked()
    }

    /// The size of the stripes that it has written since the mount.
    pub fn written_bytes(&self) -> u64 {
        self.written_bytes.load(Ordering::Relaxed)
    }

    /// The users' room, unless that is too little for data to grow into.
    pub fn room_to_recompress(&self) -> Result<Option<u64>> {
        let stored_bytes = self.meta.read(ledger::totals)?.stored_bytes;
        let room_bytes = self.store.allocator().room_for_users()?;
        Ok((room_bytes > stored_bytes / RECOMPRESS_WHILE_FREE).then_some(room_bytes))
    }

    fn may_salvage(&self) -> Result<bool> {
        let stored_bytes = self.meta.read(ledger::totals)?.stored_bytes;
        Ok(self.store.allocator().room_for_users()? * (SALVAGE_WHILE_FREE - 1) >= stored_bytes)
    }

    /// A stripe of tiny pieces can change thousands of rows, so this commits first where those would not fit.
    fn enter(&self, stripe: &WrittenStripe<'_, Chunk>) -> Result<()> {
        let attempt = || self.meta.change_if_it_fits(Floor::Moving, |rows| stripe.enter(rows));
        if self.committer.is_commit_large() || attempt()?.is_none() {
            self.committer.commit()?;
            attempt()?.ok_or(FsError::FULL)?;
        }
        self.written_bytes.fetch_add(stripe.stripe_bytes(), Ordering::Relaxed);
        Ok(())
    }
}

pub struct Move<'a> {
    mover: &'a Mover,
    _moving: MutexGuard<'a, ()>,
    priority: Priority,
    /// Of the stripes that it expects to write.
    stripe_bytes: u64,
    /// For what it finds plain, or has unpacked.
    level: Option<Level>,
    keeping: Keeping,
    most_bytes: u64,
    queue: VecDeque<Load<Chunk>>,
    queued_bytes: u64,
    /// The owners of what has been queued since the last flush.
    queued_pieces: u64,
    unreadable: BTreeSet<SegmentId>,
    out_of_reach: BTreeSet<SegmentId>,
    moved_bytes: u64,
}

impl Move<'_> {
    /// From now on, what it takes is compressed as new data is, unless the pool is [too full](Mover::room_to_recompress).
    pub fn recompress(&mut self) -> Result<()> {
        if self.mover.pool.has_feature(Feature::Compression)
            && let Some(room_bytes) = self.mover.room_to_recompress()?
        {
            self.keeping = Keeping::IfLike(self.level);
            self.most_bytes = room_bytes.div_ceil(4);
        }
        Ok(())
    }

    /// How much it should queue at most, so that what it unpacks leaves the users some room.
    pub fn most_bytes(&self) -> u64 {
        self.most_bytes
    }

    /// The room that the queued bytes need.
    pub fn queued_bytes(&self) -> u64 {
        self.queued_bytes
    }

    /// Whether it has to be flushed before it takes more.
    pub fn is_full(&self) -> bool {
        self.queued_pieces >= MAX_QUEUED_PIECES
    }

    /// The stripes of the bytes that have been read and not written.
    pub fn queued_stripes(&self) -> impl Iterator<Item = &StripeRef> {
        self.queue.iter().flat_map(Load::pieces).map(|piece| &piece.payload.source)
    }

    /// The live bytes that are in their new stripes, by what they took in the old ones.
    pub fn moved_bytes(&self) -> u64 {
        self.moved_bytes
    }

    /// The segments in which live bytes were left, because they cannot be read.
    pub fn unreadable(&self) -> &BTreeSet<SegmentId> {
        &self.unreadable
    }

    /// Likewise, where a member that may have them is expected back.
    pub fn out_of_reach(&self) -> &BTreeSet<SegmentId> {
        &self.out_of_reach
    }

    /// Reads the live bytes of stripes, which are in disk order, until it is full. Returns how many it has finished with.
    ///
    /// They come through the repairer, so that a corruption that kept its checksum is corrected and not copied.
    pub fn take_stripes(&mut self, ids: &[StripeId]) -> Result<usize> {
        let Mover { meta, store, .. } = self.mover;
        let mut stripes = Vec::new();
        let mut live = VecDeque::new();
        let mut finished = 0;
        let mut pieces = self.queued_pieces;
        let mut unpacked_bytes = 0;
        let _pin = store.pin(&meta.rows());
        for &id in ids {
            if pieces >= MAX_QUEUED_PIECES || unpacked_bytes >= self.most_bytes.min(meta.tuning().batch_bytes / 2) {
                break;
            }
            let with_owners = meta.read(|rows| {
                let stripe = ledger::find_stripe(rows, id)?;
                stripe.map(|stripe| live_owners(rows, &stripe).map(|owners| (stripe, owners))).transpose()
            });
            if let Some((stripe, owners)) = with_owners? {
                let mut found = clusters(&owners);
                let is_whole = found.len() as u64 <= MAX_QUEUED_PIECES;
                found.truncate(MAX_QUEUED_PIECES as usize);
                pieces += found.iter().map(|cluster| cluster.owners).sum::<u64>();
                if self.keeping != Keeping::IfSmaller && !stripe.frames.is_empty() {
                    unpacked_bytes += found.iter().map(|cluster| cluster.span.len).sum::<u64>();
                }
                if !found.is_empty() {
                    stripes.push(stripe);
                    live.push_back(found);
                }
                if !is_whole {
                    break;
                }
            }
            finished += 1;
        }
        if self.queue.is_empty() && !stripes.is_empty() {
            // What a stream has used and given back would stay in memory beside the batch.
            Buffer::release_spare();
        }
        let may_salvage = self.mover.may_salvage()?;
        store.repairer().check_and_repair(&stripes, self.priority, |restored| {
            let found = live.pop_front().expect("each stripe is shown once, in order");
            self.take_clusters(restored, &found, may_salvage);
        })?;
        // A stripe that is too large to take at once, and cannot be read either, would be offered again for ever.
        let is_left = |id: &StripeId| self.unreadable.contains(&id.segment) || self.out_of_reach.contains(&id.segment);
        let gives_up_on_first = ids.first().is_some_and(is_left) && !stripes.is_empty();
        Ok(finished.max(usize::from(gives_up_on_first)))
    }

    /// A stripe that is partly lost keeps its space, whatever is taken from it. So the rest is taken only to salvage it.
    fn take_clusters(&mut self, restored: &RestoredStripe<'_>, clusters: &[Cluster], may_salvage: bool) {
        let source = restored.stripe;
        let lost = source.frames.lost_with(&source.geometry.data_in(&restored.unknown));
        if clusters.iter().any(|cluster| lost.iter().any(|lost| cluster.span.within_stripe(lost).is_some())) {
            if restored.awaits_member {
                self.out_of_reach.insert(source.id.segment);
                return;
            }
            self.unreadable.insert(source.id.segment);
            if !may_salvage {
                return;
            }
        }
        let readable = |cluster: &Cluster| {
            let Cluster { span, owners } = *cluster;
            runs::gaps(&lost).filter_map(move |gap| Some(Cluster { span: span.within_stripe(&gap)?, owners }))
        };
        let readable: Vec<Cluster> = clusters.iter().flat_map(readable).collect();
        let loads = self.taker(source).take(&readable, &|range, out| restored.try_copy(&range, out));
        if loads.iter().any(Option::is_none) {
            self.unreadable.insert(source.id.segment);
        }
        self.enqueue(loads.into_iter().flatten(), &readable);
    }

    fn taker<'s>(&self, source: &'s StripeRef) -> Taker<'s> {
        Taker { source, keeping: self.keeping, stripe_bytes: self.stripe_bytes }
    }

    fn enqueue(&mut self, loads: impl IntoIterator<Item = Load<Chunk>>, clusters: &[Cluster]) {
        for load in loads {
            self.queued_bytes += load.room_bytes();
            self.queue.push_back(load);
        }
        self.queued_pieces += clusters.iter().map(|cluster| cluster.owners).sum::<u64>();
    }

    /// Reads the stored parts of `range` of a file, for as long as `carry_on` and it is not full. Returns the offset that
    /// it has reached. `sound` has the stripes that have been through the repairer, and may be read cell by cell.
    ///
    /// It leaves what is only a part of a clone's extent, and [recompresses](Move::recompress).
    pub fn take_file(
        &mut self,
        inode: Inode,
        range: &Range<u64>,
        sound: &mut BTreeSet<StripeId>,
        carry_on: &dyn Fn() -> bool,
    ) -> Result<u64> {
        self.recompress()?;
        let meta = &self.mover.meta;
        let extents = meta.read(|rows| match Node::find(rows, inode)? {
            Some(mut node) => FileMap::of(inode, &mut node)?.extents_in(rows, range, MAX_QUEUED_PIECES as usize + 1),
            None => Ok(Vec::new()),
        })?;
        for (n, extent) in extents.iter().enumerate() {
            if n > 0 && (n as u64 == MAX_QUEUED_PIECES || !carry_on()) {
                return Ok(extent.offset);
            }
            // The file may have been overwritten since, and the segment be gone.
            let Ok(geometry) = meta.read(|rows| extent.geometry(rows)) else { continue };
            for (id, span) in extent.owners(inode, &geometry) {
                if self.is_full() && span.file_offset > range.start {
                    return Ok(span.file_offset);
                }
                self.take_part(id, span, sound)?;
            }
        }
        Ok(range.end)
    }

    /// The pin lasts for one read. A longer one would keep everything that dies meanwhile from being freed.
    fn take_part(&mut self, id: StripeId, span: Owner, sound: &mut BTreeSet<StripeId>) -> Result<()> {
        let Mover { meta, store, .. } = self.mover;
        let _pin = store.pin(&meta.rows());
        let Some(source) = meta.read(|rows| ledger::find_stripe(rows, id))? else { return Ok(()) };
        let Some(part) = &meta.read(|rows| with_sharers(rows, &source, span))? else { return Ok(()) };
        let part = std::slice::from_ref(part);
        if sound.contains(&id) {
            let read = |range, out: &mut [u8]| store.reader().try_read_in_turn(&source, range, out, self.priority);
            if let Some(loads) = self.taker(&source).take(part, &read).into_iter().collect::<Option<Vec<_>>>() {
                self.enqueue(loads, part);
                return Ok(());
            }
        }
        let outcome = store.repairer().check_and_repair(&[source], self.priority, |restored| {
            self.take_clusters(restored, part, false);
        })?;
        if outcome.findings.unrepairable == 0 && !outcome.awaits_member {
            sound.insert(id);
        }
        Ok(())
    }

    /// Writes what fills whole stripes, or with `pad` everything.
    ///
    /// On a full pool it tries, in turn: freeing what it has already emptied, going on without a member that is too
    /// full for the metadata, and borrowing from the commit reserve.
    pub fn flush(&mut self, pad: bool) -> Result<()> {
        let Mover { pool, meta, committer, collector, .. } = self.mover;
        let pad = self.compress() || pad;
        let mut has_freed = false;
        let mut has_borrowed = false;
        loop {
            let written = retry_on_other_members(pool, || self.write_batch(pad));
            self.queued_bytes = stored_room_bytes(&self.queue);
            self.queued_pieces = self.queue.iter().flat_map(Load::pieces).count() as u64;
            match written {
                Ok(Step::More) => has_freed = false,
                Ok(Step::Done) => return Ok(()),
                Err(FsError::FULL) if !has_freed => {
                    collector.commit_and_free()?;
                    has_freed = true;
                }
                Err(FsError::FULL) if committer.try_leave_full_members_behind(Floor::Moving)? => {}
                Err(FsError::FULL) if !has_borrowed => {
                    meta.lend_reserve();
                    has_borrowed = true;
                }
                Err(error) => return Err(error),
            }
        }
    }

    /// Compresses what is plain, in file order. True if the queue then no longer fills a stripe: its caller has taken enough
    /// for one, and would take the same again for ever.
    fn compress(&mut self) -> bool {
        let Some(level) = self.level else { return false };
        let filled_a_stripe = self.queued_bytes >= self.stripe_bytes;
        let mut loads: Vec<Load<Chunk>> = self.queue.drain(..).collect();
        loads.sort_by_key(order);
        let mut loads = loads.into_iter().peekable();
        while loads.peek().is_some() {
            let plain = std::iter::from_fn(|| loads.next_if(|load| matches!(load, Load::Plain(_))));
            self.queue.extend(self.mover.framer.frame(plain.flat_map(Load::into_pieces).collect(), level));
            self.queue.extend(std::iter::from_fn(|| loads.next_if(|load| matches!(load, Load::Frame(_)))));
        }
        filled_a_stripe && stored_room_bytes(&self.queue) < self.stripe_bytes
    }

    fn write_batch(&mut self, pad: bool) -> Result<Step> {
        let mover = self.mover;
        mover.meta.check_committable()?;
        if !mover.meta.reserve_for_commit(0, Floor::Moving) {
            return Err(FsError::FULL);
        }
        let lease = mover.store.allocator().lease(stored_room_bytes(&self.queue), Purpose::Moved { pad })?;
        let Some(lease) = lease else { return Ok(Step::Done) };
        let mut loads = take_front(&mut self.queue, lease.bytes(), |frame, _| (vec![Load::Frame(frame)], Vec::new()));
        loads.sort_by_key(order);
        let mut loads = VecDeque::from(loads);
        let mut writer = StripeWriter::new(&mover.store, &mover.framer, self.priority);
        writer.append(lease, &mut loads);
        // Plain ones fit in any order, since padding only ever shrinks. Frames grow a little where they are cut.
        loads.into_iter().rev().for_each(|load| self.queue.push_front(load));

        // After one failure the others are not tried, since each attempt can cost a commit.
        let mut entered = Ok(());
        let finished = writer.finish(|stripe| {
            if entered.is_ok() {
                entered = mover
                    .enter(stripe)
                    .inspect(|()| self.moved_bytes += stripe.payloads().map(Chunk::stored_bytes).sum::<u64>());
            }
            entered.clone()
        });
        if let Err(unentered) = finished {
            self.queue.extend(unentered.contents);
            return Err(unentered.error);
        }
        Ok(Step::More)
    }
}

fn order(load: &Load<Chunk>) -> Option<(u64, u64)> {
    load.pieces().next().map(|piece| piece.payload.order)
}
