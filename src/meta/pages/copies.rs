//! Finds a good copy of a published block: in memory, or else on any member.
//!
//! A seek costs as much as a megabyte, so blocks are fetched in *runs* of neighbours. Each run has its own member to ask
//! first. Then all the disks share the work, and a run is in only one member's page cache.
//!
//! Where the members have no page cache, or many listings crowd each other out, a run can be forgotten before its other
//! blocks are needed. So a run is fetched once in a while at most, and the blocks that were wanted are kept by themselves.

use std::collections::BTreeSet;
use std::io;
use std::num::NonZeroUsize;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use lru::LruCache;
use parking_lot::Mutex;

use super::blocks::read_blocks;
use super::format::{BlockFormat, PAGE_BYTES, Place};
use super::misses;
use crate::disk::{self, Buffer, Route};
use crate::meta::error::MetaError;
use crate::pool::{FileName, MemberHandle, MemberId, Pool, ReadSize, Task};

const MAX_CACHED_RUNS: NonZeroUsize = NonZeroUsize::new(48).unwrap();
const MAX_CACHED_BLOCKS: NonZeroUsize = NonZeroUsize::new(1024).unwrap();
const MAX_REMEMBERED_RUNS: NonZeroUsize = NonZeroUsize::new(8192).unwrap();
const REFETCH_AFTER: Duration = Duration::from_secs(60);
const MAX_FETCHES_AHEAD: usize = 32;
/// Of all threads together. Beyond this, single blocks are fetched.
const MAX_RUNS_ON_THEIR_WAY: usize = 64;
/// A run is late after this many times what the second member usually takes.
const PATIENCE_LENGTHS: u32 = 3;
const LEAST_PATIENCE: Duration = Duration::from_millis(4);

/// A block that is wanted, and how to know it.
#[derive(Clone, Copy)]
pub(super) struct Block {
    pub place: Place,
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
        Span { file: self.place.file, first: self.place.number, count: 1 }
    }

    /// `None` unless the `bytes` of `span` have a good copy of it.
    fn find_in(&self, span: Span, bytes: &Bytes, format: &BlockFormat) -> Option<Bytes> {
        let start = (self.place.number - span.first) as usize * PAGE_BYTES;
        Some(bytes.slice(start..start + PAGE_BYTES)).filter(|copy| format.matches(&self.place, copy))
    }
}

impl Span {
    fn read_from(self, handle: &Arc<MemberHandle>) -> Task<Buffer> {
        read_blocks(handle, self.file, self.first, self.count as usize, Route::Cached)
    }
}

/// A run or a single block on its way.
struct SpanFetch {
    span: Span,
    first: Option<Task<Buffer>>,
    second: Option<Arc<MemberHandle>>,
}

impl SpanFetch {
    fn start(span: Span, members: Vec<Arc<MemberHandle>>) -> SpanFetch {
        let mut members = members.into_iter();
        SpanFetch { span, first: members.next().map(|handle| span.read_from(&handle)), second: members.next() }
    }

    fn wait(self, deadline: Instant) -> Option<Buffer> {
        let first = self.first?;
        let usual = self.second.as_ref().and_then(|handle| handle.usual_read(ReadSize::Small));
        let patience = (PATIENCE_LENGTHS * usual.unwrap_or_default()).max(LEAST_PATIENCE);
        if let Some(answer) = first.wait_until(deadline.min(Instant::now() + patience)) {
            return answer.ok();
        }
        let second = self.second.map(|handle| self.span.read_from(&handle));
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

/// What was fetched last. It may be stale or corrupt, and is verified each time it is used.
struct Recent {
    runs: LruCache<Span, Bytes>,
    blocks: LruCache<Span, Bytes>,
    /// When each run was last asked for.
    asked_at: LruCache<Span, Duration>,
    runs_on_their_way: usize,
}

impl Recent {
    fn new() -> Recent {
        Recent {
            runs: LruCache::new(MAX_CACHED_RUNS),
            blocks: LruCache::new(MAX_CACHED_BLOCKS),
            asked_at: LruCache::sparse(MAX_REMEMBERED_RUNS),
            runs_on_their_way: 0,
        }
    }

    fn try_begin_run(&mut self, run: Span, now: Duration) -> bool {
        let is_due = self.asked_at.peek(&run).is_none_or(|&at| now >= at + REFETCH_AFTER);
        let may_begin = is_due && self.runs_on_their_way < MAX_RUNS_ON_THEIR_WAY;
        if may_begin {
            self.asked_at.put(run, now);
            self.runs_on_their_way += 1;
        }
        may_begin
    }
}

pub(super) struct Copies {
    pool: Arc<Pool>,
    format: BlockFormat,
    run_blocks: u64,
    /// No other lock is taken under it.
    recent: Mutex<Recent>,
    /// A reader does not heal what it finds, because a commit may be writing a newer page to the same place. That is
    /// left to somebody who holds the commit state's lock.
    reports: Mutex<BTreeSet<BadCopyReport>>,
}

impl Copies {
    pub fn new(pool: Arc<Pool>, run_blocks: u64) -> Arc<Copies> {
        Arc::new(Copies {
            format: BlockFormat::of(&pool),
            pool,
            run_blocks,
            recent: Mutex::new(Recent::new()),
            reports: Mutex::default(),
        })
    }

    fn run_of(&self, block: Block) -> Span {
        let Place { file, number, .. } = block.place;
        Span { file, first: number - number % self.run_blocks, count: self.run_blocks }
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
        let run = self.run_of(block);
        let in_run = || block.find_in(run, &self.recent.lock().runs.get(&run).cloned()?, &self.format);
        let alone =
            || block.find_in(block.alone(), &self.recent.lock().blocks.get(&block.alone()).cloned()?, &self.format);
        in_run().or_else(alone).or_else(|| {
            let mut bytes = Buffer::dirty(run.count as usize * PAGE_BYTES);
            let is_cached =
                self.members_for(run).first()?.read_now(run.file, &mut bytes, run.first * PAGE_BYTES as u64);
            is_cached.then(|| self.keep(block, run, &Bytes::from_owner(bytes)))?
        })
    }

    /// In the order in which they are asked.
    fn members_for(&self, run: Span) -> Vec<Arc<MemberHandle>> {
        let mut handles = self.pool.readable_handles();
        let first = (run.first / run.count).checked_rem(handles.len() as u64).unwrap_or(0);
        handles.rotate_left(first as usize);
        handles.sort_by_cached_key(|handle| {
            (handle.is_stuck(), handle.is_best_avoided(ReadSize::Small), !handle.is_online(), handle.is_behind())
        });
        handles
    }

    /// Returns the block's copy, and keeps all the `bytes`, if that is good.
    fn keep(&self, block: Block, span: Span, bytes: &Bytes) -> Option<Bytes> {
        let copy = Bytes::copy_from_slice(&block.find_in(span, bytes, &self.format)?);
        let mut recent = self.recent.lock();
        recent.blocks.put(block.alone(), copy.clone());
        if span != block.alone() {
            recent.runs.put(span, bytes.clone());
        }
        Some(copy)
    }

    pub fn fetch(&self, block: Block) -> Result<Bytes, MetaError> {
        self.fetch_ahead([block]);
        self.find_in_memory(block).map_or_else(|| self.fetch_alone(block), Ok)
    }

    /// Fetches the first few `blocks`, all at once. One that is late is asked of a second member too.
    pub fn fetch_ahead(&self, blocks: impl IntoIterator<Item = Block>) {
        let now = self.pool.uptime();
        let mut wanted: Vec<(Span, Vec<Block>)> = Vec::new();
        let mut runs = 0;
        for block in blocks {
            let run = self.run_of(block);
            if let Some((_, blocks)) = wanted.iter_mut().find(|(span, _)| [run, block.alone()].contains(span)) {
                blocks.push(block);
            } else if wanted.len() < MAX_FETCHES_AHEAD {
                let is_whole = self.recent.lock().try_begin_run(run, now);
                runs += usize::from(is_whole);
                wanted.push((if is_whole { run } else { block.alone() }, vec![block]));
            }
        }
        let start =
            |(span, blocks): &(Span, Vec<Block>)| SpanFetch::start(*span, self.members_for(self.run_of(blocks[0])));
        let fetches: Vec<SpanFetch> = wanted.iter().map(start).collect();
        let deadline = self.pool.slow_read_deadline();
        for (fetch, (span, blocks)) in fetches.into_iter().zip(wanted) {
            match fetch.wait(deadline).map(Bytes::from_owner) {
                Some(bytes) => blocks.into_iter().for_each(|block| drop(self.keep(block, span, &bytes))),
                None => _ = self.recent.lock().asked_at.pop(&span),
            }
        }
        self.recent.lock().runs_on_their_way -= runs;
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
        let copy = answer.ok().and_then(|bytes| self.keep(block, block.alone(), &Bytes::from_owner(bytes)));
        // A member that is not online is allowed to be behind.
        if copy.is_none() && handle.is_online() {
            self.reports.lock().insert(BadCopyReport { leaf: block.leaf, member: handle.id() });
        }
        copy
    }

    pub fn forget_recent(&self) {
        let mut recent = self.recent.lock();
        recent.runs.clear();
        recent.blocks.clear();
        recent.asked_at.clear();
    }

    /// The bad copies that readers have met since the last call.
    pub fn take_reports(&self) -> BTreeSet<BadCopyReport> {
        std::mem::take(&mut *self.reports.lock())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_run_is_fetched_once_in_a_while_and_only_so_many_at_once() {
        let run = |first| Span { file: FileName::Meta("pages"), first, count: 32 };
        let mut recent = Recent::new();
        assert!(recent.try_begin_run(run(0), Duration::ZERO));
        assert!(!recent.try_begin_run(run(0), REFETCH_AFTER / 2));
        assert!(recent.try_begin_run(run(0), REFETCH_AFTER));
        let begun = (1..1000).filter(|n| recent.try_begin_run(run(32 * n), REFETCH_AFTER)).count();
        assert_eq!(begun + 2, MAX_RUNS_ON_THEIR_WAY);
    }
}
