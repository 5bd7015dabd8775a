//! Reads cells of consecutive stripes from all their members at once. Nothing is verified here.

use std::io::{self, ErrorKind};
use std::ops::Range;
use std::sync::Arc;
use std::time::Instant;

use super::{Geometry, StripeId};
use crate::code::CellSet;
use crate::disk::{self, Access, Buffer, DiskFile, Route};
use crate::pool::{FileName, Lane, Link, Pool, Task};

/// Stands in for bytes that a member could not supply, so that their checksum fails like any other's.
const FILLER: u8 = 0xdb;

enum Column {
    Unasked,
    Pending(Task<Buffer>),
    Ready(Buffer),
    /// Its member is away. The buffer is there to decode into.
    Absent(Option<Buffer>),
}

/// How the members are asked.
#[derive(Clone, Copy)]
pub(super) struct Manner {
    pub lane: Lane,
    pub route: Route,
    /// Opens the files by name again, so that one that was moved or swapped is noticed too.
    pub reopen: bool,
}

pub(super) struct Fetch {
    pub geometry: Arc<Geometry>,
    pub first: StripeId,
    pub stripes: usize,
    columns: Vec<Column>,
    pub asked_bytes: u64,
}

impl Fetch {
    /// Asks for `cells` of each stripe.
    pub fn start(
        pool: &Pool,
        geometry: &Arc<Geometry>,
        first: StripeId,
        stripes: usize,
        cells: &CellSet,
        manner: Manner,
    ) -> Fetch {
        let mut fetch = Fetch { geometry: geometry.clone(), first, stripes, columns: Vec::new(), asked_bytes: 0 };
        for (column, &seat) in geometry.seats.iter().enumerate() {
            let spans = fetch.spans(cells, column);
            let state = match (!spans.is_empty()).then(|| pool.seated(seat)) {
                None => Column::Unasked,
                Some(None) => Column::Absent(None),
                Some(Some(link)) => fetch.ask(&link, spans, manner),
            };
            fetch.columns.push(state);
        }
        fetch
    }

    /// The ranges of one column's buffer that hold `cells`.
    fn spans(&self, cells: &CellSet, column: usize) -> Vec<Range<usize>> {
        let (rows, stride) = (self.geometry.code.rows(), self.geometry.stride_bytes());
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

    fn ask(&mut self, link: &Arc<Link>, spans: Vec<Range<usize>>, manner: Manner) -> Column {
        let (name, base, cell_bytes) =
            (self.first.segment.file(), self.geometry.file_offset(self.first.index), self.geometry.cell_bytes);
        let mut buffer = Buffer::dirty(self.stripes * self.geometry.stride_bytes());
        self.asked_bytes += spans.iter().map(|span| span.len() as u64).sum::<u64>();
        let mut is_cached =
            |span: &Range<usize>| link.read_now(name, &mut buffer[span.clone()], base + span.start as u64);
        if manner.route == Route::Cached && spans.iter().all(&mut is_cached) {
            return Column::Ready(buffer);
        }
        Column::Pending(link.read(manner.lane, move |link| {
            let file = open(link, name, manner.reopen)?;
            for span in spans {
                let (offset, out) = (base + span.start as u64, &mut buffer[span]);
                match &file {
                    Some(file) => read_span(link, &**file, out, offset, manner.route, cell_bytes)?,
                    None => out.fill(FILLER),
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

    /// Waits for every column, and returns the cells of those that did not come.
    pub fn absent_cells(&mut self, deadline: Option<Instant>) -> CellSet {
        let absent: Vec<usize> =
            (0..self.columns.len()).filter(|&column| self.column(column, 0, deadline).is_none()).collect();
        self.geometry.code.cells_of(absent)
    }

    /// The `n`th stripe. Cells that were not fetched hold anything.
    pub fn array(&mut self, n: usize) -> Vec<&mut [u8]> {
        let (stride, column_bytes, stripes) =
            (self.geometry.stride_bytes(), self.geometry.column_bytes(), self.stripes);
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

/// `None` if the member is there and the file is not.
fn open(link: &Link, name: FileName, reopen: bool) -> io::Result<Option<Arc<dyn DiskFile>>> {
    if reopen || link.file(name, Access::Read).and_then(|file| file.size()).is_ok_and(|size| size.is_deleted) {
        link.close_file(name);
    }
    match disk::except(ErrorKind::NotFound, link.file(name, Access::Read))? {
        None => link.confirm_present().map(|()| None),
        file => Ok(file),
    }
}

/// After an error it goes cell by cell, so that one bad sector costs one cell.
fn read_span(
    link: &Link,
    file: &dyn DiskFile,
    out: &mut [u8],
    offset: u64,
    route: Route,
    cell_bytes: usize,
) -> io::Result<()> {
    let error = match file.read(out, offset, route) {
        Ok(len) => {
            out[len..].fill(FILLER);
            return Ok(());
        }
        Err(error) => error,
    };
    if disk::is_shortage(&error) {
        return Err(error);
    }
    link.read_failed(&error);
    let mut has_failed_again = false;
    for (n, cell) in out.chunks_mut(cell_bytes).enumerate() {
        if !link.is_readable() {
            return Err(error);
        }
        let len = match file.read(cell, offset + (n * cell_bytes) as u64, route) {
            Err(error) if disk::is_shortage(&error) => return Err(error),
            read => read.inspect_err(|_| has_failed_again = true).unwrap_or(0),
        };
        cell[len..].fill(FILLER);
    }
    // Only a disk that is still there has bad cells.
    if has_failed_again { link.confirm_present().and_then(|()| link.check_device()) } else { Ok(()) }
}

/// Cuts stripes of one segment into runs of consecutive ones, of about `transfer_bytes` on each member.
pub(super) fn runs(stripes: &[super::StripeRef], transfer_bytes: usize) -> impl Iterator<Item = &[super::StripeRef]> {
    let runs = stripes.chunk_by(|a, b| a.id.next() == b.id && a.geometry.seats == b.geometry.seats);
    runs.flat_map(move |run| run.chunks(run[0].geometry.stripes_in_transfer(transfer_bytes)))
}

/// Keeps the next item started while the caller works on one.
pub(super) fn one_ahead<T>(mut items: impl Iterator<Item = T>) -> impl Iterator<Item = T> {
    let mut next = items.next();
    std::iter::from_fn(move || next.take().inspect(|_| next = items.next()))
}
