//! `meta/commit`: two slots for commit records, and two for epoch claims. Each pair is written in turn, so
//! a torn write leaves the one before.

use std::io;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::mirror::{PAGES, SUMS};
use super::sums::{MAX_PAGES, PAGE_BYTES};
use super::tables::Head;
use super::{Row, reserve};
use crate::disk::{self, Access, Buffer, Route};
use crate::pool::{FileName, Lane, Link, PoolId, Roster, Seat, Task};

pub const COMMIT: FileName = FileName::Meta("commit");
pub const SLOTS: usize = 4;
pub const FIRST_CLAIM_SLOT: usize = 2;
const MAX_FORKS: usize = 16;
/// Far more than any counter reaches, and far from overflowing.
const MAX_COUNTER: u64 = 1 << 60;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Position {
    pub epoch: u64,
    pub sequence: u64,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct CommitRecord {
    pub position: Position,
    pub lineage: u64,
    /// Random for each epoch, to tell apart copies of a pool that were mounted separately.
    pub writer: u64,
    /// The sequence of the last record before this one that a majority is known to have had.
    pub settled: u64,
    /// The lineages that this one was forced out of, and where.
    pub forks: Vec<(u64, Position)>,
    /// Seconds since 1970.
    pub time: u64,
    pub roster: Roster,
    /// The members that have this commit's pages.
    pub online: Vec<Seat>,
    pub log_id: u64,
    /// Empty if the pool was unmounted, and so has no log.
    pub holders: Vec<Seat>,
    pub head: Head,
    pub page_count: u64,
    pub sums_root: u64,
}

impl Row for CommitRecord {
    fn is_valid(&self) -> bool {
        self.position.epoch.max(self.position.sequence) < MAX_COUNTER
            && self.page_count <= MAX_PAGES
            && self.forks.len() <= MAX_FORKS
            && self.head.is_valid()
            && self.roster.is_valid()
    }
}

impl CommitRecord {
    /// Whether `other` is this record, or something that this record has superseded.
    pub fn follows(&self, other: &CommitRecord) -> bool {
        let mut ends = self.forks.iter().copied().chain([(self.lineage, self.position)]);
        let is_rival =
            (self.lineage, self.position.epoch) == (other.lineage, other.position.epoch) && self.writer != other.writer;
        !is_rival && ends.any(|(lineage, end)| lineage == other.lineage && other.position <= end)
    }

    /// A fork under which nothing has been written yet is used again, since only the last few are remembered.
    pub fn fork(&mut self, lineage: u64) {
        if self.forks.last().is_some_and(|&(_, end)| end == self.position) {
            return;
        }
        self.forks.push((std::mem::replace(&mut self.lineage, lineage), self.position));
        self.forks.drain(..self.forks.len().saturating_sub(MAX_FORKS));
    }
}

/// A slot: CRC-32, length, and the row. The CRC also covers the pool's id and whether it is a claim's slot.
pub fn seal(pool: PoolId, slot: usize, row: &impl Row) -> Buffer {
    let body = row.encode();
    let block = Buffer::padded(
        &[&crc(pool, slot, &body).to_le_bytes(), &(body.len() as u32).to_le_bytes(), &body[..]].concat(),
    );
    assert_eq!(block.len(), PAGE_BYTES, "the largest roster fits in a slot");
    block
}

pub fn unseal<R: Row>(pool: PoolId, slot: usize, block: &[u8]) -> Option<R> {
    let (stated, rest) = block.split_first_chunk()?;
    let (len, rest) = rest.split_first_chunk()?;
    let body = rest.get(..u32::from_le_bytes(*len) as usize)?;
    (crc(pool, slot, body) == u32::from_le_bytes(*stated)).then(|| R::decode(body).ok())?
}

fn crc(pool: PoolId, slot: usize, body: &[u8]) -> u32 {
    crc32fast::hash(&[&pool.0.to_le_bytes()[..], &[u8::from(slot >= FIRST_CLAIM_SLOT)], body].concat())
}

/// Writes one slot durably.
pub fn write_slot(link: &Arc<Link>, slot: usize, row: &impl Row) -> Task<()> {
    let block = seal(link.label.pool, slot, row);
    link.write(Lane::Prompt, move |link| {
        let file = link.file(COMMIT, Access::Write)?;
        reserve::spending(link, || file.write(&block, (slot * PAGE_BYTES) as u64, Route::Device))?;
        link.sync(&*file)
    })
}

/// What a member's `meta/` says about it.
#[derive(Clone, Debug, Default)]
pub struct Marks {
    /// The newer of its intact records.
    pub record: Option<CommitRecord>,
    /// The highest epoch that anybody has claimed on it.
    pub claim: u64,
    pub next_record_slot: usize,
    pub next_claim_slot: usize,
    /// Whether its files are as long as `record` needs.
    pub is_whole: bool,
}

impl Marks {
    pub fn position(&self) -> Option<Position> {
        self.record.as_ref().map(|record| record.position)
    }

    pub fn read(link: &Arc<Link>) -> Task<Marks> {
        link.read(Lane::Prompt, |link| {
            link.close_files();
            let open = |name| disk::except(io::ErrorKind::NotFound, link.file(name, Access::Read));
            let mut slots = Buffer::zeroed(SLOTS * PAGE_BYTES);
            if let Some(file) = open(COMMIT)? {
                file.read(&mut slots, 0, Route::Device)?;
            }
            let slot = |n: usize| &slots[n * PAGE_BYTES..][..PAGE_BYTES];
            let records = [0, 1].map(|n| unseal::<CommitRecord>(link.label.pool, n, slot(n)));
            let claims =
                [2, 3].map(|n| unseal::<u64>(link.label.pool, n, slot(n)).filter(|&epoch| epoch < MAX_COUNTER));
            let positions = records.each_ref().map(|record| record.as_ref().map(|record| record.position));
            let newer = usize::from(positions[1] >= positions[0]);
            let record = records[newer].clone();
            let len = |name| open(name)?.map_or(Ok(0), |file| file.size().map(|size| size.len));
            let needed_bytes = record.as_ref().map_or(u64::MAX, |record| record.page_count * PAGE_BYTES as u64);
            Ok(Marks {
                claim: claims.into_iter().chain([positions[newer].map(|at| at.epoch)]).flatten().max().unwrap_or(0),
                next_record_slot: 1 - newer,
                next_claim_slot: FIRST_CLAIM_SLOT + usize::from(claims[1] < claims[0]),
                is_whole: len(PAGES)? >= needed_bytes && len(SUMS)? > 0,
                record,
            })
        })
    }
}
