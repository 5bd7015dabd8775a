//! Compresses pieces into frames, for the packer and the mover.
//!
//! 1. The pieces are laid end to end, and cut into *spans* of 64 KiB. So small files share a frame, and their likeness.
//! 2. The spans that seem worth it are compressed, on several threads. The others stay plain, and are not even copied.
//! 3. A frame that lies across the end of a stripe is [cut](Framer::cut) in two. So each stripe can be read, lost, moved
//!    and freed by itself, and is full all the same.

use std::collections::VecDeque;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering};

use bytes::Bytes;
use parking_lot::Mutex;
use smallvec::SmallVec;

use super::load::{Load, Packed, stored_room_bytes, take_front};
use super::padded::{Padded, Split, room_bytes, take_payload};
use crate::codec::{Compressor, Level, looks_random};
use crate::disk::BLOCK_BYTES;
use crate::fs::layers::Layers;
use crate::store::frames::MAX_RATIO;

const MAX_THREADS: usize = 8;
const SPANS_FOR_A_THREAD: usize = 4;
/// In less room than this, a frame would save less than it takes to list.
const LEAST_FRAME_ROOM_BYTES: u64 = 128;
/// How much of the room that is left a cut aims at, in hundredths. A shorter frame compresses worse.
const AIMS: [u64; 2] = [92, 70];

/// What may become one frame.
#[derive(Default)]
struct Span {
    slices: SmallVec<[Bytes; 2]>,
    len: u64,
}

/// Cuts a file only where one of its blocks ends, so that reading a block takes one frame.
fn spans<P: Split>(pieces: &VecDeque<Padded<P>>, most_bytes: u64) -> impl Iterator<Item = Span> {
    let mut pieces = pieces.iter().map(|piece| (piece.payload.file_offset(), piece.payload.bytes().clone()));
    let mut current = pieces.next();
    std::iter::from_fn(move || {
        let mut span = Span::default();
        while let Some((offset, bytes)) = &mut current {
            let left_bytes = most_bytes - span.len;
            let is_whole = bytes.len() as u64 <= left_bytes;
            let len = match left_bytes.saturating_sub((*offset + left_bytes) % BLOCK_BYTES as u64) {
                _ if is_whole => bytes.len() as u64,
                0 if span.len == 0 => left_bytes,
                to_block_end => to_block_end,
            };
            span.slices.extend((len > 0).then(|| bytes.split_to(len as usize)));
            span.len += len;
            *offset += len;
            if !is_whole {
                break;
            }
            current = pieces.next();
        }
        (span.len > 0).then_some(span)
    })
}

/// Stops trying on a kind of data that keeps failing, but for a sample now and then.
struct Streak {
    failures: AtomicU64,
    tries_first: u64,
    samples_every: u64,
}

impl Streak {
    const fn new(tries_first: u64, samples_every: u64) -> Streak {
        Streak { failures: AtomicU64::new(0), tries_first, samples_every }
    }

    /// Counts one more failure, until it hears otherwise.
    fn is_worth_trying(&self) -> bool {
        let failures = self.failures.fetch_add(1, Ordering::Relaxed);
        failures < self.tries_first || failures.is_multiple_of(self.samples_every)
    }

    fn end(&self) {
        self.failures.store(0, Ordering::Relaxed);
    }
}

/// A compressor, with memory for a span that is in several parts.
#[derive(Default)]
struct Worker {
    compressor: Compressor,
    gathered: Vec<u8>,
}

impl Worker {
    fn compress(&mut self, span: &Span, level: Level) -> Option<Bytes> {
        let plain = if let [whole] = &span.slices[..] {
            &whole[..]
        } else {
            self.gathered.clear();
            span.slices.iter().for_each(|slice| self.gathered.extend_from_slice(slice));
            &self.gathered
        };
        self.compressor.compress(plain, level).map(Bytes::copy_from_slice)
    }
}

pub struct Framer {
    frame_bytes: u64,
    threads: usize,
    /// Those that are not at work. No other lock is taken under it.
    workers: Mutex<Vec<Worker>>,
    /// Of the spans that do not look random, and of those that do.
    streaks: [Streak; 2],
}

impl Framer {
    pub(in crate::fs) fn new(layers: &Layers) -> Framer {
        let processors = std::thread::available_parallelism().map_or(1, usize::from);
        Framer {
            frame_bytes: layers.meta.tuning().frame_bytes,
            threads: if layers.pool.has_threads() { processors.min(MAX_THREADS) } else { 1 },
            workers: Mutex::default(),
            streaks: [Streak::new(64, 8), Streak::new(0, 128)],
        }
    }

    fn with_worker<T>(&self, work: impl FnOnce(&mut Worker) -> T) -> T {
        let mut worker = self.workers.lock().pop().unwrap_or_default();
        let result = work(&mut worker);
        self.workers.lock().push(worker);
        result
    }

    /// Compresses the `chosen` ones of `spans`, and returns those that have shrunk, by their places.
    fn compress(&self, spans: &[Span], chosen: &[usize], level: Level) -> Vec<(usize, Bytes)> {
        let next = AtomicUsize::new(0);
        let shrunk = Mutex::new(Vec::new());
        let work = || {
            self.with_worker(|worker| {
                while let Some(&n) = chosen.get(next.fetch_add(1, Ordering::Relaxed)) {
                    if let Some(bytes) = worker.compress(&spans[n], level) {
                        shrunk.lock().push((n, bytes));
                    }
                }
            });
        };
        std::thread::scope(|scope| {
            for _ in 1..self.threads.min(chosen.len() / SPANS_FOR_A_THREAD) {
                // Without it, the others do its share.
                let _ = std::thread::Builder::new().name("compress".into()).spawn_scoped(scope, work);
            }
            work();
        });
        shrunk.into_inner()
    }

    /// The spans of each kind that were passed over are tried too, if any of that kind has shrunk.
    fn compress_what_seems_worth_it(&self, spans: &[Span], level: Level) -> Vec<(usize, Bytes)> {
        let kinds: Vec<usize> = spans.iter().map(|span| span.slices.iter().all(|s| looks_random(s)).into()).collect();
        let (chosen, mut others): (Vec<usize>, Vec<usize>) =
            (0..spans.len()).partition(|&n| self.streaks[kinds[n]].is_worth_trying());
        let mut shrunk = self.compress(spans, &chosen, level);
        let has_shrunk = [0, 1].map(|kind| shrunk.iter().any(|(n, _)| kinds[*n] == kind));
        (0..2).filter(|&kind| has_shrunk[kind]).for_each(|kind| self.streaks[kind].end());
        others.retain(|&n| has_shrunk[kinds[n]]);
        shrunk.append(&mut self.compress(spans, &others, level));
        shrunk
    }

    /// The loads take no more room than the pieces, and have them in the same order.
    pub fn frame<P: Split>(&self, pieces: VecDeque<Padded<P>>, level: Level) -> Vec<Load<P>> {
        let spans: Vec<Span> = spans(&pieces, self.frame_bytes).collect();
        let shrunk = self.compress_what_seems_worth_it(&spans, level);
        into_loads(pieces, &spans, shrunk, level)
    }

    /// Makes loads of `frame` that fill `room_bytes` or have all its pieces, and others for the rest.
    pub fn cut<P: Split>(&self, frame: Packed<P>, room_bytes: u64) -> (Vec<Load<P>>, Vec<Load<P>>) {
        let level = frame.level;
        let fitting_bytes = frame.unpacked_bytes * room_bytes / frame.room_bytes;
        let mut pieces = frame.into_pieces();
        let mut front = Vec::new();
        for aim in AIMS.into_iter().filter(|_| room_bytes >= LEAST_FRAME_ROOM_BYTES) {
            let Some(span) = spans(&pieces, fitting_bytes * aim / 100).next() else { break };
            let Some(bytes) = self.with_worker(|worker| worker.compress(&span, level)) else { break };
            let parts = take_payload(&mut pieces, span.len);
            if frame_room_bytes(&bytes, &parts) <= room_bytes {
                front = into_frame(parts, bytes, level);
                break;
            }
            parts.into_iter().rev().for_each(|part| pieces.push_front(part));
        }
        let mut plain = pieces.into_iter().map(Load::Plain).collect();
        let left_bytes = room_bytes - stored_room_bytes(&front);
        front.append(&mut take_front(&mut plain, left_bytes, |_, _| unreachable!("they are plain")));

        let rest: VecDeque<Padded<P>> = plain.into_iter().flat_map(Load::into_pieces).collect();
        let spans: Vec<Span> = spans(&rest, self.frame_bytes).collect();
        let shrunk = self.compress(&spans, &(0..spans.len()).collect::<Vec<_>>(), level);
        (front, into_loads(rest, &spans, shrunk, level))
    }
}

fn frame_room_bytes<P: Split>(bytes: &Bytes, parts: &[Padded<P>]) -> u64 {
    let unpacked_bytes: u64 = parts.iter().map(|part| part.payload.size()).sum();
    let least_bytes = parts.iter().map(|part| part.payload.least_room_bytes().min(part.room_bytes)).sum();
    (bytes.len() as u64).max(unpacked_bytes.div_ceil(MAX_RATIO)).max(least_bytes)
}

/// The pieces stay plain if their padding leaves nothing to win.
fn into_frame<P: Split>(pieces: Vec<Padded<P>>, bytes: Bytes, level: Level) -> Vec<Load<P>> {
    let frame_room_bytes = frame_room_bytes(&bytes, &pieces);
    if frame_room_bytes >= room_bytes(&pieces) {
        return pieces.into_iter().map(Load::Plain).collect();
    }
    let mut frame = Packed { level, bytes, room_bytes: frame_room_bytes, unpacked_bytes: 0, parts: Vec::new() };
    for mut piece in pieces {
        let offset = frame.unpacked_bytes;
        frame.unpacked_bytes += piece.payload.size();
        piece.payload.set_bytes(Bytes::new());
        frame.parts.push((offset, piece));
    }
    vec![Load::Frame(Box::new(frame))]
}

/// Pieces are cut only where a frame begins or ends.
fn into_loads<P: Split>(
    mut pieces: VecDeque<Padded<P>>,
    spans: &[Span],
    mut shrunk: Vec<(usize, Bytes)>,
    level: Level,
) -> Vec<Load<P>> {
    shrunk.sort_unstable_by_key(|(n, _)| *n);
    let mut loads = Vec::new();
    let mut next = 0;
    for (n, bytes) in shrunk {
        let plain_bytes = spans[next..n].iter().map(|span| span.len).sum();
        loads.extend(take_payload(&mut pieces, plain_bytes).into_iter().map(Load::Plain));
        loads.append(&mut into_frame(take_payload(&mut pieces, spans[n].len), bytes, level));
        next = n + 1;
    }
    loads.extend(pieces.into_iter().map(Load::Plain));
    loads
}
