//! Encodes stripes, and makes them durable on every one of their members.

use std::collections::VecDeque;
use std::sync::Arc;

use super::alloc::{Allocator, Lease};
use super::appender::{Appender, online_members, wait_for_syncs, wait_for_writes};
use super::cells;
use super::error::StoreError;
use super::geometry::Geometry;
use super::open::OpenSegment;
use super::rows::{Checksums, StripeId};
use crate::codec::{Cipher, Purpose};
use crate::disk::Buffer;
use crate::pool::{Pool, Priority, Task};
use crate::tuning::{Bug, Tuning};

/// How many transfers wait on each member while the next is being encoded.
const TRANSFERS_IN_FLIGHT: usize = 2;

/// Stripes on their way to the members. None is durable, or may get a row, before [`Batch::finish`].
pub struct Batch<'a> {
    pool: &'a Pool,
    tuning: &'a Tuning,
    allocator: &'a Allocator,
    priority: Priority,
    /// With the checksums of each stripe.
    leases: Vec<(Lease<'a>, Vec<Checksums>)>,
    /// The column files of each segment.
    files: Vec<(Arc<OpenSegment>, Vec<Appender>)>,
    /// Each transfer has a task on every member.
    in_flight: VecDeque<Vec<Task<()>>>,
    result: Result<(), StoreError>,
}

impl<'a> Batch<'a> {
    pub(super) fn new(pool: &'a Pool, tuning: &'a Tuning, allocator: &'a Allocator, priority: Priority) -> Batch<'a> {
        Batch {
            pool,
            tuning,
            allocator,
            priority,
            leases: Vec::new(),
            files: Vec::new(),
            in_flight: VecDeque::new(),
            result: Ok(()),
        }
    }

    /// Starts writing the leased stripes. `fill` is called for each data cell in turn.
    pub fn append(&mut self, lease: Lease<'a>, fill: impl FnMut(&mut [u8])) {
        let mut checksums = Vec::new();
        if self.result.is_ok() {
            self.result = self.send(&lease, fill, &mut checksums);
        }
        self.leases.push((lease, checksums));
    }

    pub fn has_failed(&self) -> bool {
        self.result.is_err()
    }

    fn send(
        &mut self,
        lease: &Lease<'_>,
        mut fill: impl FnMut(&mut [u8]),
        checksums: &mut Vec<Checksums>,
    ) -> Result<(), StoreError> {
        let geometry = lease.geometry();
        let first = lease.first();
        if self.files.last().is_none_or(|(segment, _)| segment.id != first.segment) {
            let members = online_members(self.pool, geometry)?.into_iter();
            let appenders = members.map(|handle| Appender::new(handle, first.segment.file(), self.priority));
            self.files.push((lease.segment().clone(), appenders.collect()));
        }
        let (_, appenders) = &self.files[self.files.len() - 1];
        let stripes = lease.stripes() as usize;
        let most_stripes = geometry.stripes_in_transfer(self.tuning.transfer_bytes);
        while checksums.len() < stripes {
            let next = first.segment.stripe(first.index + checksums.len() as u64);
            let offset = geometry.file_offset(next.index);
            let columns = encode(
                geometry,
                self.pool.cipher().map(Arc::as_ref),
                next,
                most_stripes.min(stripes - checksums.len()),
                &mut fill,
                checksums,
            );
            let transfer = appenders.iter().zip(columns).map(|(appender, column)| appender.write(column, offset));
            self.in_flight.push_back(transfer.collect());
            if self.in_flight.len() > TRANSFERS_IN_FLIGHT {
                wait_for_writes(self.in_flight.pop_front().unwrap_or_default())?;
            }
        }
        Ok(())
    }

    /// Makes every stripe durable, and returns each lease with its stripes' checksums.
    ///
    /// On an error none counts, and the open segments are sealed, so that the next batch goes without a failed member.
    pub fn finish(self) -> Result<Vec<(Lease<'a>, Vec<Checksums>)>, StoreError> {
        let Batch { tuning, allocator, leases, files, in_flight, result, .. } = self;
        let mut syncs = Vec::new();
        if result.is_ok() && !tuning.has_planted(Bug::DroppedStripeSync) {
            for (segment, appenders) in files {
                let with_name = !segment.has_durable_names();
                syncs.extend(appenders.into_iter().map(|appender| appender.sync(with_name)));
            }
        }
        let written = wait_for_writes(in_flight.into_iter().flatten());
        let synced = wait_for_syncs(syncs);
        if let Err(error) = written.and(synced).and(result) {
            allocator.seal();
            leases.iter().for_each(|(lease, _)| lease.abandon_all());
            return Err(error);
        }
        for (lease, checksums) in &leases {
            assert_eq!(checksums.len() as u64, lease.stripes(), "every leased stripe has been written");
            lease.segment().note_durable_names();
        }
        Ok(leases)
    }
}

/// Returns the columns of `stripes` stripes, and adds each stripe's checksums to `checksums`.
///
/// A cell is sealed and checksummed as soon as it is copied, and a stripe gets its parity as soon as it is full. So each byte comes
/// from memory once, and then from the processor's caches.
///
/// Parity is not read again. A CRC, less that of as many zeros, is linear, so the code gives the parity's checksums from
/// the data's. Parity that the processor has miscomputed then fails its checksum, too.
fn encode(
    geometry: &Geometry,
    cipher: Option<&Cipher>,
    first: StripeId,
    stripes: usize,
    fill: &mut impl FnMut(&mut [u8]),
    checksums: &mut Vec<Checksums>,
) -> Vec<Buffer> {
    assert_eq!(geometry.is_sealed(), cipher.is_some(), "an encrypted pool writes nothing in the clear");
    let code = &geometry.code;
    let stride = geometry.stride_bytes();
    let mut columns: Vec<Buffer> = (0..code.columns()).map(|_| Buffer::dirty(stripes * stride)).collect();
    let sum_of_zeros = crc32fast::hash(&vec![0; geometry.cell_bytes]);
    for n in 0..stripes {
        let mut array = Vec::with_capacity(columns.len());
        for column in &mut columns {
            let (cells, padding) = column[n * stride..][..stride].split_at_mut(geometry.column_bytes());
            padding.fill(0);
            array.push(cells);
        }
        let mut sealer = cipher.map(|cipher| cipher.sealer(Purpose::Stripe));
        let mut sums = vec![0; code.cells()];
        for &cell in code.data_cells() {
            let (column, bytes) = geometry.place(cell);
            let bytes = &mut array[column][bytes];
            fill(&mut bytes[..geometry.data_bytes()]);
            if let Some(sealer) = &mut sealer {
                cells::seal(sealer, first.segment.stripe(first.index + n as u64), cell, bytes);
            }
            sums[cell] = crc32fast::hash(bytes) ^ sum_of_zeros;
        }
        code.encode(&mut array);
        code.encode_words(&mut sums);
        checksums.push(Checksums {
            crcs: sums.iter().flat_map(|sum| (sum ^ sum_of_zeros).to_le_bytes()).collect(),
            salt: sealer.map(|sealer| *sealer.salt()),
            ..Checksums::default()
        });
    }
    columns
}
