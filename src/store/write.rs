//! Encodes stripes and makes them durable on every one of their members.

use std::collections::VecDeque;
use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use bytes::Bytes;
use parking_lot::Mutex;

use super::runway::all_succeeded;
use super::{Geometry, Lease, Store, StoreError};
use crate::disk::{Access, Area, Buffer, DiskFile, Route};
use crate::pool::{FileName, Lane, Link, Task, wait_all};
use crate::tuning::Bug;

/// How many transfers wait on each member while the next is being encoded.
const TRANSFERS_IN_FLIGHT: usize = 3;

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
        drop(self.link.read(self.lane, move |_| {
            drop(held);
            Ok(())
        }));
    }
}

impl Store {
    /// Writes the leased stripes with the data that `fill` supplies, and returns the checksums of each.
    pub fn write(&self, lease: &Lease<'_>, fill: impl FnMut(&mut [u8])) -> Result<Vec<Bytes>, StoreError> {
        self.write_columns(lease, fill).inspect_err(|_| {
            self.seal();
            self.condemn_stripes(0, lease.geometry(), lease.first, lease.stripes);
        })
    }

    fn write_columns(&self, lease: &Lease<'_>, mut fill: impl FnMut(&mut [u8])) -> Result<Vec<Bytes>, StoreError> {
        let (geometry, name) = (lease.geometry(), lease.first.segment.file());
        let links = self.column_links(geometry)?;
        let appenders: Vec<Appender> = links.into_iter().map(|link| Appender::new(link, name, Lane::Stream)).collect();
        let (mut crcs, mut in_flight) = (Vec::new(), VecDeque::<Vec<Task<()>>>::new());
        let mut result = Ok(());
        while result.is_ok() && (crcs.len() as u64) < lease.stripes {
            let offset = geometry.file_offset(lease.first.index + crcs.len() as u64);
            let stripes =
                geometry.stripes_in_transfer(self.tuning().transfer_bytes).min(lease.stripes as usize - crcs.len());
            let columns = encode(geometry, stripes, &mut fill, &mut crcs);
            in_flight.push_back(appenders.iter().zip(columns).map(|(to, column)| to.write(column, offset)).collect());
            if in_flight.len() > TRANSFERS_IN_FLIGHT {
                result = all_succeeded(wait_all(in_flight.pop_front().unwrap_or_default()));
            }
        }
        if result.is_ok() && !self.tuning().has_planted(Bug::DroppedStripeSync) {
            let sync_name = !lease.segment.is_named.load(Ordering::Acquire);
            in_flight.push_back(appenders.into_iter().map(|appender| appender.finish(sync_name)).collect());
        }
        all_succeeded(wait_all(in_flight.into_iter().flatten())).and(result)?;
        lease.segment.is_named.store(true, Ordering::Release);
        Ok(crcs)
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
