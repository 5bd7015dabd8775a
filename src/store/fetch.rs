//! Reads cells of consecutive stripes from all their members at once. Nothing is verified here.

use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;

use super::geometry::{Geometry, StripeRef};
use super::rows::{SegmentId, StripeId};
use crate::code::CellSet;
use crate::disk::{self, Access, Buffer, DiskFile, FileSize, Route};
use crate::meta::MetaError;
use crate::pool::{FileName, FileRange, MemberHandle, Pool, Priority, ReadSize, Seat, Task};

/// A column that is this late, or twice as late as a large read usually takes, is decoded from those that have come.
const LEAST_PATIENCE: Duration = Duration::from_millis(4);

enum Column {
    Unasked,
    Pending(Task<Buffer>),
    Ready(Buffer),
    /// Its member is away. The buffer is there to decode into.
    Absent(Option<Buffer>),
}

/// How the members are asked.
#[derive(Clone, Copy)]
pub(super) struct FetchOptions {
    pub priority: Priority,
    pub route: Route,
    /// Opens the files by name again, so that one that was moved or swapped is noticed too.
    pub reopen: bool,
    /// Reports a file that is absent or too short. Those who go through all its stripes anyway need not.
    pub reports_gaps: bool,
}

pub(super) struct Fetch {
    geometry: Arc<Geometry>,
    first: StripeId,
    stripes: usize,
    columns: Vec<Column>,
    asked_bytes: u64,
}

impl Fetch {
    /// Asks for `cells` of each stripe.
    pub fn start(
        pool: &Pool,
        geometry: &Arc<Geometry>,
        first: StripeId,
        stripes: usize,
        cells: &CellSet,
        options: FetchOptions,
    ) -> Fetch {
        let mut fetch = Fetch { geometry: geometry.clone(), first, stripes, columns: Vec::new(), asked_bytes: 0 };
        let column_of = |cell: Option<usize>| cell.map(|cell| geometry.place(cell).0);
        let is_one_column = column_of(cells.minimum()) == column_of(cells.maximum());
        for (column, &seat) in geometry.seats.iter().enumerate() {
            let spans = fetch.spans(cells, column);
            let state = if spans.is_empty() {
                Column::Unasked
            } else if let Some(handle) = pool.readable_handle(seat) {
                fetch.ask(&handle, spans, is_one_column, options)
            } else {
                Column::Absent(None)
            };
            fetch.columns.push(state);
        }
        fetch
    }

    /// How much the members were asked for.
    pub fn asked_bytes(&self) -> u64 {
        self.asked_bytes
    }

    /// The ranges of one column's buffer that hold `cells`.
    fn spans(&self, cells: &CellSet, column: usize) -> Vec<Range<usize>> {
        let rows = self.geometry.code.rows();
        let stride = self.geometry.stride_bytes();
        let own = column * rows..(column + 1) * rows;
        if cells.contains_all_in_range(own.clone()) {
            return std::iter::once(0..self.stripes * stride).collect();
        }
        let in_stripe = |n: usize| {
            let places = own.clone().filter(|&cell| cells[cell]).map(|cell| self.geometry.place(cell).1);
            places.map(move |bytes| n * stride + bytes.start..n * stride + bytes.end)
        };
        let mut spans: Vec<Range<usize>> = (0..self.stripes).flat_map(in_stripe).collect();
        crate::runs::join_ranges(&mut spans);
        spans
    }

    fn ask(
        &mut self,
        handle: &Arc<MemberHandle>,
        spans: Vec<Range<usize>>,
        is_alone: bool,
        options: FetchOptions,
    ) -> Column {
        let name = self.first.segment.file();
        let base = self.geometry.file_offset(self.first.index);
        let cell_bytes = self.geometry.cell_bytes;
        let buffer_bytes = self.stripes * self.geometry.stride_bytes();
        let cells_end = buffer_bytes - self.geometry.padding_bytes();
        let len = spans.iter().map(Range::len).sum();
        self.asked_bytes += len as u64;
        if options.route == Route::Cached {
            let mut buffer = Buffer::dirty(buffer_bytes);
            let mut is_cached =
                || spans.iter().all(|span| handle.read_now(name, &mut buffer[span.clone()], base + span.start as u64));
            // Asking the cache has started the read. With other columns to ask for, those would be started late.
            if is_cached() || is_alone && handle.is_answered_at_once(is_cached) {
                return Column::Ready(buffer);
            }
        }
        let range = FileRange { file: name, offset: base + spans[0].start as u64, len };
        Column::Pending(handle.submit_timed_read(options.priority, range, move |handle| {
            let file = open(handle, name, options.reopen)?;
            // Not before now, since nobody counts the memory of a task that was given up in the queue.
            let mut buffer = Buffer::dirty(buffer_bytes);
            for span in spans {
                let offset = base + span.start as u64;
                let out = &mut buffer[span.clone()];
                let len = match &file {
                    Some(file) => read_span(handle, &**file, out, offset, options.route, cell_bytes)?,
                    None => 0,
                };
                spoil(&mut out[len..]);
                if options.reports_gaps && span.start + len < span.end.min(cells_end) {
                    handle.note_short_read(name);
                }
            }
            Ok(buffer)
        }))
    }

    /// One column's part of the `n`th stripe. `None` if it was not asked for, is away, or misses `deadline`.
    pub fn column(&mut self, column: usize, n: usize, deadline: Option<Instant>) -> Option<&[u8]> {
        let state = &mut self.columns[column];
        if let Column::Pending(task) = state {
            let result = match deadline {
                Some(deadline) => task.wait_until(deadline),
                None => Some(task.wait()),
            };
            *state = result.and_then(Result::ok).map_or(Column::Absent(None), Column::Ready);
        }
        let Column::Ready(buffer) = state else { return None };
        Some(&buffer[n * self.geometry.stride_bytes()..][..self.geometry.column_bytes()])
    }

    /// Waits for the columns, but hardly at all for the last ones if the others can decode them. After `deadline` it
    /// goes on waiting only for members that are needed, and merely busy.
    pub fn await_enough(&mut self, pool: &Pool, deadline: Instant) {
        let mut decodable_since = None;
        loop {
            let pending = self.collect_arrived();
            let Some(&(waited_for, _)) = pending.iter().min_by_key(|(_, handle)| handle.is_behind()) else { return };
            let now = Instant::now();
            let lacking = (0..self.columns.len()).filter(|&column| !matches!(self.columns[column], Column::Ready(_)));
            let gives_up = if self.geometry.survives(&self.geometry.code.cells_of(lacking)) {
                let is_hopeless = pending.iter().all(|(_, handle)| handle.is_behind());
                is_hopeless || now >= deadline.min(*decodable_since.get_or_insert(now) + self.patience(pool))
            } else {
                now >= deadline && pending.iter().all(|(_, handle)| handle.is_stuck())
            };
            if gives_up {
                for (column, handle) in pending {
                    handle.note_overtaken();
                    self.columns[column] = Column::Absent(None);
                }
                return;
            }
            self.collect(waited_for, now + LEAST_PATIENCE / 2);
        }
    }

    /// Returns the columns that are still on their way.
    fn collect_arrived(&mut self) -> Vec<(usize, Arc<MemberHandle>)> {
        let now = Instant::now();
        (0..self.columns.len()).filter_map(|column| Some((column, self.collect(column, now)?))).collect()
    }

    /// Takes a column's result if it comes by `deadline`. Returns its member if it is still on its way.
    fn collect(&mut self, column: usize, deadline: Instant) -> Option<Arc<MemberHandle>> {
        let Column::Pending(task) = &self.columns[column] else { return None };
        let Some(result) = task.wait_until(deadline) else { return Some(task.handle.clone()) };
        self.columns[column] = result.map_or(Column::Absent(None), Column::Ready);
        None
    }

    fn patience(&self, pool: &Pool) -> Duration {
        let arrived =
            self.columns.iter().zip(&self.geometry.seats).filter(|(column, _)| matches!(column, Column::Ready(_)));
        let usual = arrived.filter_map(|(_, &seat)| pool.readable_handle(seat)?.usual_read(ReadSize::Large));
        (2 * usual.max().unwrap_or_default()).max(LEAST_PATIENCE)
    }

    /// Waits for every column, and returns the cells of those that did not come.
    pub fn absent_cells(&mut self, deadline: Option<Instant>) -> CellSet {
        let absent: Vec<usize> =
            (0..self.columns.len()).filter(|&column| self.column(column, 0, deadline).is_none()).collect();
        self.geometry.code.cells_of(absent)
    }

    /// For a fetch of whole columns. Decodes the data of those that did not come, as far as it can. Whatever else they
    /// hold may be anything.
    pub fn into_decoded(mut self) -> Vec<Option<Bytes>> {
        let geometry = self.geometry.clone();
        let lost = self.absent_cells(None);
        let wanted = &lost & &geometry.data_cells();
        if !wanted.is_clear() {
            let plan = geometry.code.plan(&lost, &wanted);
            (0..self.stripes).for_each(|n| geometry.code.run(&plan, &mut self.array(n)));
        }
        let shared = |column| match column {
            Column::Ready(buffer) | Column::Absent(Some(buffer)) => Some(Bytes::from_owner(buffer)),
            _ => None,
        };
        self.columns.into_iter().map(shared).collect()
    }

    /// The `n`th stripe. Cells that were not fetched hold anything.
    pub fn array(&mut self, n: usize) -> Vec<&mut [u8]> {
        let stride = self.geometry.stride_bytes();
        let column_bytes = self.geometry.column_bytes();
        let stripes = self.stripes;
        let buffers = self.columns.iter_mut().map(|state| {
            if matches!(state, Column::Unasked | Column::Pending(_)) {
                *state = Column::Absent(None);
            }
            match state {
                Column::Ready(buffer) => buffer,
                Column::Absent(buffer) => buffer.get_or_insert_with(|| Buffer::dirty(stripes * stride)),
                _ => unreachable!("it was just replaced"),
            }
        });
        buffers.map(|buffer| &mut buffer[n * stride..][..column_bytes]).collect()
    }
}

/// Stands in for bytes that a member could not supply, so that their checksum fails like any other's. A fixed pattern
/// could be just what was written there, and the cell would never be repaired.
fn spoil(bytes: &mut [u8]) {
    fastrand::fill(bytes);
}

/// Like [`find`], but lets go of a file that has been deleted.
fn open(handle: &MemberHandle, name: FileName, reopen: bool) -> io::Result<Option<Arc<dyn DiskFile>>> {
    if reopen || handle.file(name, Access::Read).and_then(|file| file.size()).is_ok_and(|size| size.is_deleted) {
        handle.close_file(name);
    }
    find(handle, name)
}

/// `None` if the member is there and the file is not.
fn find(handle: &MemberHandle, name: FileName) -> io::Result<Option<Arc<dyn DiskFile>>> {
    match handle.file_if_present(name)? {
        None => handle.confirm_present().map(|()| None),
        file => Ok(file),
    }
}

/// Returns how much of `out` it has filled. After an error it goes cell by cell, so that one bad sector costs one cell.
fn read_span(
    handle: &MemberHandle,
    file: &dyn DiskFile,
    out: &mut [u8],
    offset: u64,
    route: Route,
    cell_bytes: usize,
) -> io::Result<usize> {
    let error = match file.read(out, offset, route) {
        Ok(len) => return Ok(len),
        Err(error) => error,
    };
    if disk::is_shortage(&error) {
        return Err(error);
    }
    handle.read_failed(&error);
    let mut has_failed_again = false;
    for (n, cell) in out.chunks_mut(cell_bytes).enumerate() {
        if !handle.is_readable() {
            return Err(error);
        }
        let len = match file.read(cell, offset + (n * cell_bytes) as u64, route) {
            Err(error) if disk::is_shortage(&error) => return Err(error),
            Err(_) => {
                has_failed_again = true;
                0
            }
            Ok(len) => len,
        };
        spoil(&mut cell[len..]);
    }
    // Only a disk that is still there has bad cells.
    if has_failed_again {
        handle.confirm_present()?;
        handle.check_device()?;
    }
    Ok(out.len())
}

/// Cuts stripes of one segment into runs of consecutive ones, of about `transfer_bytes` on each member.
pub(super) fn runs(stripes: &[StripeRef], transfer_bytes: usize) -> impl Iterator<Item = &[StripeRef]> {
    let runs = stripes.chunk_by(|a, b| a.id.next() == b.id && a.geometry.seats == b.geometry.seats);
    runs.flat_map(move |run| run.chunks(run[0].geometry.stripes_in_transfer(transfer_bytes)))
}

/// Keeps the next item started while the caller works on one.
pub(super) fn one_ahead<T>(mut items: impl Iterator<Item = T>) -> impl Iterator<Item = T> {
    let mut next = items.next();
    std::iter::from_fn(move || next.take().inspect(|_| next = items.next()))
}

/// The size of the file that the member in `seat` has for a segment. An absent file is empty. `None` if the member
/// cannot tell.
pub(super) fn column_size(pool: &Pool, seat: Seat, id: SegmentId) -> Result<Option<FileSize>, MetaError> {
    size_of(pool, seat, move |handle| find(handle, id.file()))
}

/// Likewise, but never of a deleted file that is still open. Another can have taken its name.
pub(super) fn reopened_column_size(pool: &Pool, seat: Seat, id: SegmentId) -> Result<Option<FileSize>, MetaError> {
    size_of(pool, seat, move |handle| open(handle, id.file(), true))
}

fn size_of(
    pool: &Pool,
    seat: Seat,
    file: impl FnOnce(&MemberHandle) -> io::Result<Option<Arc<dyn DiskFile>>> + Send + 'static,
) -> Result<Option<FileSize>, MetaError> {
    let Some(handle) = pool.readable_handle(seat) else { return Ok(None) };
    let task = handle.submit_read(Priority::Foreground, move |handle| {
        file(handle)?.map_or(Ok(FileSize::default()), |file| file.size())
    });
    match task.wait() {
        Err(error) if disk::is_shortage(&error) => Err(MetaError::Shortage),
        size => Ok(size.ok()),
    }
}
