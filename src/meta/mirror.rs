//! The metadata pages, of which every member has a copy. Any copy that matches its checksum will do.
//!
//! New pages are *staged* in memory until a commit record has published them, and are read from there.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::sync::Arc;

use bytes::Bytes;
use parking_lot::Mutex;

use super::sums::{self, FANOUT, PAGE_BYTES, Sums};
use super::{MetaError, reserve};
use crate::disk::{self, Access, Buffer, Route};
use crate::pool::{FileName, Lane, Link, MemberId, Pool, Task};

pub const PAGES: FileName = FileName::Meta("pages");
pub const SUMS: FileName = FileName::Meta("sums");

/// Blocks of a file, by number.
pub type Blocks = BTreeMap<u64, Bytes>;

pub struct Mirror {
    pub pool: Arc<Pool>,
    sums: Mutex<Sums>,
    staged: Mutex<Blocks>,
    /// The leaves under which a reader met a bad copy, each with the member that had it. Healing waits for the
    /// journal's lock, so that it cannot overwrite a newer page.
    pub to_heal: Mutex<BTreeSet<(u64, MemberId)>>,
}

/// What a commit has to write.
pub struct Staged {
    pub pages: Blocks,
    pub nodes: Blocks,
    pub root: u64,
    pub page_count: u64,
}

/// One leaf of the checksum tree: all that is needed to verify the pages under it.
pub struct Leaf {
    pub nodes: Vec<(u64, Bytes)>,
    /// Each page with its checksum.
    pub pages: Vec<(u64, u64)>,
    pub staged: Blocks,
}

impl Mirror {
    pub fn new(pool: Arc<Pool>, root: u64, page_count: u64) -> Arc<Mirror> {
        let sums = Mutex::new(Sums::new(root, page_count));
        Arc::new(Mirror { pool, sums, staged: Mutex::default(), to_heal: Mutex::default() })
    }

    pub fn read_page(&self, number: u64, out: &mut [u8]) -> Result<(), MetaError> {
        if let Some(page) = self.staged.lock().get(&number) {
            out.copy_from_slice(page);
            return Ok(());
        }
        let leaf = number / FANOUT;
        let pointer = sums::entry(&self.sums.lock().leaf(leaf, &self.loader(leaf))?, number);
        match pointer {
            0 => out.fill(0),
            _ => self.read_verified(PAGES, number, pointer, leaf, out)?,
        }
        Ok(())
    }

    fn loader(&self, leaf: u64) -> impl Fn(u64, u64) -> Result<Bytes, MetaError> {
        move |block, pointer| {
            let mut node = vec![0; PAGE_BYTES];
            self.read_verified(SUMS, block, pointer, leaf, &mut node).map(|()| node.into())
        }
    }

    /// Tries one member after another, and does not wait long for any while there are more to try.
    fn read_verified(
        &self,
        file: FileName,
        block: u64,
        pointer: u64,
        leaf: u64,
        out: &mut [u8],
    ) -> Result<(), MetaError> {
        let mut links = self.pool.links();
        links.sort_by_cached_key(|link| (link.is_slow(), !link.is_online()));
        let mut late = Vec::new();
        let accept = |link: &Link, copy: io::Result<Buffer>, out: &mut [u8]| {
            let ran_short = copy.as_ref().is_err_and(disk::is_shortage);
            let copy = copy.ok().filter(|copy| sums::matches(copy, pointer));
            if copy.is_none() && link.is_online() && !ran_short {
                self.to_heal.lock().insert((leaf, link.id()));
            }
            copy.map(|copy| out.copy_from_slice(&copy)).is_some()
        };
        for link in links {
            if link.read_now(file, out, block * PAGE_BYTES as u64) && sums::matches(out, pointer) {
                return Ok(());
            }
            let task = read_blocks(&link, file, block, 1, Route::Cached);
            match task.wait_until(self.pool.patient_until()).map(|copy| accept(&link, copy, out)) {
                Some(true) => return Ok(()),
                Some(false) => {}
                None => late.push(task),
            }
        }
        let found = late.into_iter().any(|task| accept(&task.link.clone(), task.wait(), out));
        if found { Ok(()) } else { Err(MetaError::Unreadable) }
    }

    /// Takes a transaction's pages. The file is now `end` pages long.
    pub fn stage(&self, written: &Blocks, end: u64) -> Result<(), MetaError> {
        self.sums.lock().update(written, end, &self.loader(0))?;
        *self.staged.lock() = written.clone();
        Ok(())
    }

    pub fn staged(&self) -> Staged {
        let sums = self.sums.lock();
        Staged {
            pages: self.staged.lock().clone(),
            nodes: sums.staged.clone(),
            root: sums.root,
            page_count: sums.pages,
        }
    }

    pub fn mark_published(&self) {
        self.sums.lock().staged.clear();
        self.staged.lock().clear();
    }

    /// `None` past the last leaf.
    pub fn leaf_pointer(&self, index: u64) -> Result<Option<u64>, MetaError> {
        let mut sums = self.sums.lock();
        (index * FANOUT < sums.pages).then(|| sums.leaf_pointer(index, &self.loader(index))).transpose()
    }

    /// `None` past the last leaf.
    pub fn leaf(&self, index: u64) -> Result<Option<Leaf>, MetaError> {
        let mut sums = self.sums.lock();
        let range = index * FANOUT..((index + 1) * FANOUT).min(sums.pages);
        if range.is_empty() {
            return Ok(None);
        }
        let load = self.loader(index);
        let node = sums.leaf(index, &load)?;
        let pages = range.clone().map(|page| (page, sums::entry(&node, page))).filter(|page| page.1 != 0).collect();
        let staged = self.staged.lock().range(range).map(|(&number, page)| (number, page.clone())).collect();
        Ok(Some(Leaf { nodes: sums.path(index, &load)?, pages, staged }))
    }
}

/// Loads the nodes of one member's own checksum tree.
pub fn loader_of(link: &Arc<Link>) -> impl Fn(u64, u64) -> Result<Bytes, MetaError> {
    move |block, pointer| {
        let node = read_blocks(link, SUMS, block, 1, Route::Device).wait().ok();
        let node = node.filter(|node| sums::matches(node, pointer)).ok_or(MetaError::Unreadable)?;
        Ok(Bytes::copy_from_slice(&node))
    }
}

/// Blocks past the end of the file, or of an absent file, read as zeros.
pub fn read_blocks(link: &Arc<Link>, file: FileName, first: u64, count: usize, route: Route) -> Task<Buffer> {
    link.read(Lane::Prompt, move |link| {
        let mut blocks = Buffer::dirty(count * PAGE_BYTES);
        let file = crate::disk::except(io::ErrorKind::NotFound, link.file(file, Access::Read))?;
        let len = file.map_or(Ok(0), |file| file.read(&mut blocks, first * PAGE_BYTES as u64, route))?;
        blocks[len..].fill(0);
        Ok(blocks)
    })
}

/// Writes neighbouring blocks together. Runs inside a job.
pub fn write_blocks(link: &Link, name: FileName, blocks: &Blocks) -> io::Result<()> {
    const MAX_RUN_BLOCKS: usize = 256;
    let file = link.file(name, Access::Write)?;
    let blocks: Vec<(&u64, &Bytes)> = blocks.iter().collect();
    for run in blocks.chunk_by(|a, b| a.0 + 1 == *b.0).flat_map(|run| run.chunks(MAX_RUN_BLOCKS)) {
        let mut bytes = Buffer::dirty(run.len() * PAGE_BYTES);
        bytes.chunks_mut(PAGE_BYTES).zip(run).for_each(|(to, block)| to.copy_from_slice(block.1));
        reserve::spending(link, || file.write(&bytes, run[0].0 * PAGE_BYTES as u64, Route::Cached))?;
    }
    Ok(())
}
