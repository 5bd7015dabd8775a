//! `meta/commit`: two slots for commit records, and two for epoch claims. Each pair is written in turn, so
//! a torn write leaves the one before.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::codec::{BOX_BYTES, Purpose};
use crate::disk::{Access, BLOCK_BYTES, Buffer, Route};
use crate::meta::pages::{MAX_PAGES, PAGE_BYTES, Pointer};
use crate::meta::reserve_file;
use crate::meta::tables::{Head, Row};
use crate::pool::{FileName, MemberHandle, PoolId, Priority, Roster, Seat, Task};

pub const COMMIT: FileName = FileName::Meta("commit");
pub const SLOTS: usize = 4;
pub const SLOT_BYTES: usize = BLOCK_BYTES;
pub const FIRST_CLAIM_SLOT: usize = 2;
pub(super) const MAX_FORKS: usize = 16;
/// Far more than any counter reaches, and far from overflowing.
pub(super) const MAX_COUNTER: u64 = 1 << 60;

/// A record's place in the history. Each record has the next sequence, which goes on counting from epoch to epoch.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Position {
    pub epoch: u64,
    pub sequence: u64,
}

/// The root of one version of the metadata. The module `lineage` explains how its fields tell histories apart.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct CommitRecord {
    pub position: Position,
    /// Random for each history of the pool. Only `--force` starts a new one.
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
    /// Random, and in every entry of this commit's log.
    pub log_id: u64,
    /// The members that keep the log. Empty if the pool was unmounted, and so has no log.
    pub holders: Vec<Seat>,
    pub head: Head,
    pub page_count: u64,
    /// The pointer to the root of the checksum tree.
    pub sums_root: Pointer,
}

impl Row for CommitRecord {
    const WHAT: &'static str = "a commit record";

    fn is_valid(&self) -> bool {
        self.position.epoch.max(self.position.sequence) < MAX_COUNTER
            && self.page_count <= MAX_PAGES
            && self.forks.len() <= MAX_FORKS
            && self.head.is_valid()
            && self.roster.is_valid()
    }
}

impl CommitRecord {
    /// The size of one member's copy of the pages.
    pub fn stored_bytes(&self) -> u64 {
        self.page_count * PAGE_BYTES as u64
    }

    /// Whether `other` is this record, or something that this record has superseded.
    pub fn follows(&self, other: &CommitRecord) -> bool {
        let is_same_epoch = self.lineage == other.lineage && self.position.epoch == other.position.epoch;
        if is_same_epoch && self.writer != other.writer {
            return false;
        }
        // Each lineage of this history, with the last position that the history has in it.
        let mut ends = self.forks.iter().copied().chain([(self.lineage, self.position)]);
        ends.any(|(lineage, end)| lineage == other.lineage && other.position <= end)
    }

    /// Leaves the current lineage here, for a new one.
    ///
    /// Only the last few forks are remembered, and attempts that fail must not push the real ones out. So if no record
    /// has been made since the last fork, that one is used again.
    pub fn fork(&mut self, lineage: u64) {
        if self.forks.last().is_some_and(|&(_, end)| end == self.position) {
            return;
        }
        self.forks.push((self.lineage, self.position));
        self.lineage = lineage;
        self.forks.drain(..self.forks.len().saturating_sub(MAX_FORKS));
    }
}

/// A slot: CRC-32, length, and the row. The CRC also covers the pool's id and whether it is a claim's slot.
pub fn seal(pool: PoolId, slot: usize, row: &impl Row) -> Buffer {
    let body = row.encode();
    let crc = crc(pool, slot, &body).to_le_bytes();
    let len = (body.len() as u32).to_le_bytes();
    let block = Buffer::padded(&[&crc, &len, &body[..]].concat());
    assert_eq!(block.len(), SLOT_BYTES, "the largest roster fits in a slot");
    block
}

/// `None` if the slot is not intact.
pub fn unseal<R: Row>(pool: PoolId, slot: usize, block: &[u8]) -> Option<R> {
    R::decode(intact_body(pool, slot, block)?).ok()
}

/// Such a record is not torn, and the one before it must not be taken in its place.
pub fn names_unknown_code(pool: PoolId, slot: usize, block: &[u8]) -> bool {
    let record = intact_body(pool, slot, block).and_then(|body| postcard::from_bytes::<CommitRecord>(body).ok());
    record.is_some_and(|record| !record.roster.has_known_code())
}

fn intact_body(pool: PoolId, slot: usize, block: &[u8]) -> Option<&[u8]> {
    let (stated, rest) = block.split_first_chunk()?;
    let (len, rest) = rest.split_first_chunk()?;
    let body = rest.get(..u32::from_le_bytes(*len) as usize)?;
    (crc(pool, slot, body) == u32::from_le_bytes(*stated)).then_some(body)
}

fn crc(pool: PoolId, slot: usize, body: &[u8]) -> u32 {
    crc32fast::hash(&[&pool.0.to_le_bytes()[..], &[u8::from(slot >= FIRST_CLAIM_SLOT)], body].concat())
}

fn purpose(slot: usize) -> Purpose {
    if slot < FIRST_CLAIM_SLOT { Purpose::Record } else { Purpose::Claim }
}

/// In an encrypted pool the slot is a box, which only opens on the member that it was written to.
fn encrypt(handle: &MemberHandle, slot: usize, plain: Buffer) -> Buffer {
    let Some(cipher) = handle.cipher() else { return plain };
    let (front, rest) = plain.split_at(SLOT_BYTES - BOX_BYTES);
    assert!(rest.iter().all(|&byte| byte == 0), "the largest roster fits in a box");
    let mut block = Buffer::dirty(SLOT_BYTES);
    cipher.seal_box(purpose(slot), &handle.id().0.to_le_bytes(), front, &mut block);
    block
}

/// Turns the member's slots into those of a plain pool. One that does not open becomes zeros.
pub fn decrypt(handle: &MemberHandle, slots: &mut [u8]) {
    let Some(cipher) = handle.cipher() else { return };
    for (slot, block) in slots.chunks_mut(SLOT_BYTES).enumerate() {
        let mut plain = [0; SLOT_BYTES];
        let front = &mut plain[..SLOT_BYTES - BOX_BYTES];
        if !cipher.try_open_box(purpose(slot), &handle.id().0.to_le_bytes(), block, front) {
            front.fill(0);
        }
        block.copy_from_slice(&plain);
    }
}

/// Writes one slot durably.
pub fn write_slot(handle: &Arc<MemberHandle>, slot: usize, row: &impl Row) -> Task<()> {
    assert!(slot < SLOTS, "a mount reads no other slots");
    let block = encrypt(handle, slot, seal(handle.label.pool, slot, row));
    handle.submit_write(Priority::Foreground, move |handle| {
        let file = handle.file(COMMIT, Access::Write)?;
        reserve_file::spending(handle, || file.write(&block, (slot * SLOT_BYTES) as u64, Route::Device))?;
        handle.sync(&*file)
    })
}
