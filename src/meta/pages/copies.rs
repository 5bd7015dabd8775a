//! Finds a good copy of a published block: in memory, or else on any member.
//!
//! A seek costs as much as a megabyte, so blocks are fetched in *runs* of neighbours. Each run has its own member to ask
//! first. Then all the disks share the work, and a run is in only one member's page cache.

use std::collections::BTreeSet;
use std::io;
use std::num::NonZeroUsize;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use lru::LruCache;
use parking_lot::Mutex;

use super::blocks::read_blocks;
use super::checksum_tree::{self, PAGE_BYTES};
use super::misses;
use crate::disk::{self, Buffer, Route};
use crate::meta::error::MetaError;
use crate::pool::{FileName, MemberHandle, MemberId, Pool, ReadSize, Task};

const MAX_CACHED_RUNS: NonZeroUsize = NonZeroUsize::new(48).unwrap();
/// Fewer than are cached, so that they are still there when they are needed.
const MAX_RUNS_AHEAD: usize = 32;
/// A run is late after this many times what the second member usually takes.
const PATIENCE_LENGTHS: u32 = 3;
const LEAST_PATIENCE: Duration = Duration::from_millis(4);

/// A block that is wanted, and how to know it.
#[derive(Clone, Copy)]
pub(super) struct Block {
    pub file: FileName,
    pub number: u64,
    /// Has its checksum.
    pub pointer: u64,
    /// The leaf under which a bad copy is reported.
    pub leaf: u64,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
struct Span {
    file: FileName,
    first: u64,
    count: u64,
}

impl Block {
    fn alone(&self) -> Span {
        Span { file: self.file, first: self.number, count: 1 }
    }

    /// `None` unless the `bytes` of `span` have a good copy of it.
    fn find_in(&self, span: Span, bytes: &Bytes) -> Option<Bytes> {
        let start = (self.number - span.first) as usize * PAGE_BYTES;
        Some(bytes.slice(start..start + PAGE_BYTES)).filter(|copy| checksum_tree::matches(copy, self.pointer))
    }
}

impl Span {
    fn read_from(self, handle: &Arc<MemberHandle>) -> Task<Buffer> {
        read_blocks(handle, self.file, self.first, self.count as usize, Route::Cached)
    }
}

/// A run on its way.
struct RunFetch {
    run: Span,
    first: Option<Task<Buffer>>,
    second: Option<Arc<MemberHandle>>,
}

impl RunFetch {
    fn start(run: Span, members: Vec<Arc<MemberHandle>>) -> RunFetch {
        let mut members = members.into_iter();
        RunFetch { run, first: members.next().map(|handle| run.read_from(&handle)), second: members.next() }
    }

    fn wait(self, deadline: Instant) -> Option<Buffer> {
        let first = self.first?;
        let usual = self.second.as_ref().and_then(|handle| handle.usual_read(ReadSize::Small));
        let patience = (PATIENCE_LENGTHS * usual.unwrap_or_default()).max(LEAST_PATIENCE);
        if let Some(answer) = first.wait_until(deadline.min(Instant::now() + patience)) {
            return answer.ok();
        }
        let second = self.second.map(|handle| self.run.read_from(&handle));
        while Instant::now() < deadline {
            let soon = || Instant::now() + LEAST_PATIENCE / 4;
            if let Some(answer) = second.iter().chain([&first]).find_map(|task| task.wait_until(soon())) {
                return answer.ok();
            }
        }
        None
    }
}

/// A reader has met a bad copy of a page under `leaf`, or of a node on the way to it.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct BadCopyReport {
    pub leaf: u64,
    pub member: MemberId,
}

pub(super) struct Copies {
    pool: Arc<Pool>,
    run_blocks: u64,
    /// What was fetched last. It may be stale or corrupt, and is verified each time it is used.
    recent: Mutex<LruCache<Span, Bytes>>,
    /// A reader does not heal what it finds, because a commit may be writing a newer page to the same place. That is
    /// left to somebody who holds the commit state's lock.
    reports: Mutex<BTreeSet<BadCopyReport>>,
}

impl Copies {
    pub fn new(pool: Arc<Pool>, run_blocks: u64) -> Arc<Copies> {
        Arc::new(Copies {
            pool,
            run_blocks,
            recent: Mutex::new(LruCache::new(MAX_CACHED_RUNS)),
            reports: Mutex::default(),
        })
    }

    fn run_of(&self, block: Block) -> Span {
        Span { file: block.file, first: block.number - block.number % self.run_blocks, count: self.run_blocks }
    }

    /// Inside an [attempt](misses::attempt), it returns only if no disk is needed.
    pub fn get(self: &Arc<Self>, block: Block) -> Result<Bytes, MetaError> {
        if let Some(copy) = self.find_in_memory(block) {
            return Ok(copy);
        }
        misses::abandon_attempt(self, block);
        self.fetch(block)
    }

    fn find_in_memory(&self, block: Block) -> Option<Bytes> {
        let recent = |span| block.find_in(span, &self.recent.lock().get(&span).cloned()?);
        recent(self.run_of(block)).or_else(|| recent(block.alone())).or_else(|| {
            let run = self.run_of(block);
            let mut bytes = Buffer::dirty(run.count as usize * PAGE_BYTES);
            let is_cached =
                self.members_for(run).first()?.read_now(run.file, &mut bytes, run.first * PAGE_BYTES as u64);
            is_cached.then(|| self.keep(block, run, bytes))?
        })
    }

    /// In the order in which they are asked.
    fn members_for(&self, run: Span) -> Vec<Arc<MemberHandle>> {
        let mut handles = self.pool.readable_handles();
        let first = (run.first / run.count).checked_rem(handles.len() as u64).unwrap_or(0);
        handles.rotate_left(first as usize);
        handles.sort_by_cached_key(|handle| {
            (handle.is_best_avoided(ReadSize::Small), !handle.is_online(), handle.is_behind())
        });
        handles
    }

    /// Returns the block's copy, and keeps all the `bytes`, if that is good.
    fn keep(&self, block: Block, span: Span, bytes: Buffer) -> Option<Bytes> {
        let bytes = Bytes::from_owner(bytes);
        let copy = block.find_in(span, &bytes)?;
        self.recent.lock().put(span, bytes);
        Some(copy)
    }

    pub fn fetch(&self, block: Block) -> Result<Bytes, MetaError> {
        self.fetch_ahead([block]);
        self.find_in_memory(block).map_or_else(|| self.fetch_alone(block), Ok)
    }

    /// Fetches the runs of the first few `blocks`, all at once. A run that is late is asked of a second member too.
    pub fn fetch_ahead(&self, blocks: impl IntoIterator<Item = Block>) {
        let mut fetches: Vec<(Block, RunFetch)> = Vec::new();
        for block in blocks {
            let run = self.run_of(block);
            if fetches.len() < MAX_RUNS_AHEAD && fetches.iter().all(|(_, fetch)| fetch.run != run) {
                fetches.push((block, RunFetch::start(run, self.members_for(run))));
            }
        }
        let deadline = self.pool.slow_read_deadline();
        for (block, fetch) in fetches {
            if let Some(bytes) = fetch.wait(deadline) {
                self.keep(block, self.run_of(block), bytes);
            }
        }
    }

    /// Tries one member after another, and does not wait long for any while there are more to try. A bad sector beside
    /// the block does no harm here.
    fn fetch_alone(&self, block: Block) -> Result<Bytes, MetaError> {
        let mut late = Vec::new();
        for handle in self.members_for(self.run_of(block)) {
            let task = block.alone().read_from(&handle);
            let Some(answer) = task.wait_until(self.pool.slow_read_deadline()) else {
                late.push(task);
                continue;
            };
            if let Some(copy) = self.keep_or_report(block, &handle, answer) {
                return Ok(copy);
            }
        }
        late.iter().find_map(|task| self.keep_or_report(block, &task.handle, task.wait())).ok_or(MetaError::Unreadable)
    }

    fn keep_or_report(&self, block: Block, handle: &MemberHandle, answer: io::Result<Buffer>) -> Option<Bytes> {
        if answer.as_ref().is_err_and(disk::is_shortage) {
            return None;
        }
        let copy = answer.ok().and_then(|bytes| self.keep(block, block.alone(), bytes));
        // A member that is not online is allowed to be behind.
        if copy.is_none() && handle.is_online() {
            self.reports.lock().insert(BadCopyReport { leaf: block.leaf, member: handle.id() });
        }
        copy
    }

    pub fn forget_recent(&self) {
        self.recent.lock().clear();
    }

    /// The bad copies that readers have met since the last call.
    pub fn take_reports(&self) -> BTreeSet<BadCopyReport> {
        std::mem::take(&mut *self.reports.lock())
    }
}
