//! Encodes stripes and makes them durable on every one of their members.

use std::collections::VecDeque;
use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use bytes::Bytes;
use parking_lot::Mutex;

use super::runway::OpenSegment;
use super::{Geometry, Lease, Store, StoreError};
use crate::disk::{self, Access, Area, Buffer, DiskFile, Route};
use crate::pool::{FileName, Lane, Link, Task, wait_all};
use crate::tuning::Bug;

/// How many transfers wait on each member while the next is being encoded.
const TRANSFERS_IN_FLIGHT: usize = 2;

/// Appends to one column file. The sync goes through the descriptor that the writes did, so that it cannot
/// vouch for another file of the same name.
pub(super) struct Appender {
    link: Arc<Link>,
    name: FileName,
    lane: Lane,
    file: Arc<Mutex<Option<HeldFile>>>,
}

/// With whether it may have been created by these writes.
type HeldFile = (Arc<dyn DiskFile>, bool);

impl Appender {
    pub fn new(link: Arc<Link>, name: FileName, lane: Lane) -> Appender {
        Appender { link, name, lane, file: Arc::default() }
    }

    pub fn write(&self, bytes: Buffer, offset: u64) -> Task<()> {
        let (name, held) = (self.name, self.file.clone());
        self.link.write(self.lane, move |link| {
            let mut held = held.lock();
            let (file, _) = match &mut *held {
                Some(held) => held,
                None => {
                    let file = link.file(name, Access::Write)?;
                    let is_new = file.size()?.len < offset.max(1);
                    held.insert((file, is_new))
                }
            };
            file.write(&bytes, offset, Route::Device)
        })
    }

    /// The caller has seen every write succeed, or checks that afterwards.
    pub fn finish(self, sync_name: bool) -> Task<()> {
        let held = self.file.clone();
        self.link.write(self.lane, move |link| {
            // Without a file the writes have failed, and say why. This error faults nobody.
            let (file, is_new) = held.lock().take().ok_or(io::ErrorKind::StorageFull)?;
            if sync_name || is_new {
                link.disk.sync(Area::Data)?;
            }
            link.sync(&*file).and_then(|()| link.measure_space())
        })
    }
}

impl Drop for Appender {
    /// Closing a file can block, so that is left to a worker.
    fn drop(&mut self) {
        let held = std::mem::take(&mut self.file);
        drop(self.link.read(Lane::Check, move |_| {
            drop(held);
            Ok(())
        }));
    }
}

/// Stripes on their way to the members. None is durable, or may get a row, before [`Batch::finish`].
pub struct Batch<'a> {
    store: &'a Store,
    lane: Lane,
    /// With the checksums of each stripe.
    leases: Vec<(Lease<'a>, Vec<Bytes>)>,
    /// The column files of each segment.
    files: Vec<(Arc<OpenSegment>, Vec<Appender>)>,
    in_flight: VecDeque<Vec<Task<()>>>,
    result: Result<(), StoreError>,
}

impl Store {
    pub fn batch(&self, lane: Lane) -> Batch<'_> {
        Batch { store: self, lane, leases: Vec::new(), files: Vec::new(), in_flight: VecDeque::new(), result: Ok(()) }
    }
}

impl<'a> Batch<'a> {
    /// Starts writing the leased stripes, with the data that `fill` supplies.
    pub fn append(&mut self, lease: Lease<'a>, fill: impl FnMut(&mut [u8])) {
        let mut crcs = Vec::new();
        if self.result.is_ok() {
            self.result = self.send(&lease, fill, &mut crcs);
        }
        self.leases.push((lease, crcs));
    }

    pub fn has_failed(&self) -> bool {
        self.result.is_err()
    }

    fn send(
        &mut self,
        lease: &Lease<'_>,
        mut fill: impl FnMut(&mut [u8]),
        crcs: &mut Vec<Bytes>,
    ) -> Result<(), StoreError> {
        let (geometry, id) = (lease.geometry(), lease.first.segment);
        if self.files.last().is_none_or(|(segment, _)| segment.id != id) {
            let links = self.store.column_links(geometry)?.into_iter();
            self.files
                .push((lease.segment.clone(), links.map(|link| Appender::new(link, id.file(), self.lane)).collect()));
        }
        let appenders = &self.files[self.files.len() - 1].1;
        while (crcs.len() as u64) < lease.stripes {
            let offset = geometry.file_offset(lease.first.index + crcs.len() as u64);
            let most_stripes = geometry.stripes_in_transfer(self.store.tuning().transfer_bytes);
            let columns = encode(geometry, most_stripes.min(lease.stripes as usize - crcs.len()), &mut fill, crcs);
            self.in_flight
                .push_back(appenders.iter().zip(columns).map(|(to, column)| to.write(column, offset)).collect());
            if self.in_flight.len() > TRANSFERS_IN_FLIGHT {
                all_succeeded(wait_all(self.in_flight.pop_front().unwrap_or_default()))?;
            }
        }
        Ok(())
    }

    /// Makes every stripe durable, and returns each lease with its stripes' checksums. On an error none counts.
    pub fn finish(self) -> Result<Vec<(Lease<'a>, Vec<Bytes>)>, StoreError> {
        let Batch { store, leases, files, in_flight, result, .. } = self;
        let mut tasks: Vec<Task<()>> = in_flight.into_iter().flatten().collect();
        if result.is_ok() && !store.tuning().has_planted(Bug::DroppedStripeSync) {
            for (segment, appenders) in files {
                let sync_name = !segment.is_named.load(Ordering::Acquire);
                tasks.extend(appenders.into_iter().map(|appender| appender.finish(sync_name)));
            }
        }
        if let Err(error) = all_succeeded(wait_all(tasks)).and(result) {
            store.seal();
            leases.iter().for_each(|(lease, _)| store.condemn_stripes(0, lease.geometry(), lease.first, lease.stripes));
            return Err(error);
        }
        leases.iter().for_each(|(lease, _)| lease.segment.is_named.store(true, Ordering::Release));
        Ok(leases)
    }
}

/// One stripe at a time, so that it stays in the processor's cache from the copy to the checksums.
fn encode(geometry: &Geometry, stripes: usize, fill: &mut impl FnMut(&mut [u8]), crcs: &mut Vec<Bytes>) -> Vec<Buffer> {
    let (code, stride) = (&geometry.code, geometry.stride_bytes());
    let mut columns: Vec<Buffer> = (0..code.columns()).map(|_| Buffer::dirty(stripes * stride)).collect();
    for n in 0..stripes {
        let mut array = Vec::with_capacity(columns.len());
        for column in &mut columns {
            let (cells, padding) = column[n * stride..][..stride].split_at_mut(geometry.column_bytes());
            padding.fill(0);
            array.push(cells);
        }
        for (column, bytes) in code.data_cells().iter().map(|&cell| geometry.place(cell)) {
            fill(&mut array[column][bytes]);
        }
        code.encode(&mut array);
        let cells = array.iter().flat_map(|column| column.chunks(geometry.cell_bytes));
        crcs.push(cells.flat_map(|cell| crc32fast::hash(cell).to_le_bytes()).collect());
    }
    columns
}

pub(super) fn all_succeeded(results: Vec<(Arc<Link>, io::Result<()>)>) -> Result<(), StoreError> {
    results.into_iter().try_for_each(|(_, result)| {
        result.map_err(|error| if disk::is_full(&error) { StoreError::Full } else { StoreError::Interrupted })
    })
}
