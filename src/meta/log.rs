//! The intent log: the rows that changed since the last commit, as `fsync` acknowledged them.
//!
//! Each entry starts on a block boundary, so a torn append cannot harm an earlier one. An entry carries the
//! random id of its commit's log and its own offset, so leftovers of earlier logs are never taken for it.

use std::io;
use std::sync::Arc;

use bytes::Bytes;

use super::record::CommitRecord;
use super::{Key, Row, reserve};
use crate::disk::{Access, BLOCK_BYTES, Buffer, Route};
use crate::pool::{FileName, Lane, Link, Pool, Roster, Seat, wait_all};

const LOG: FileName = FileName::Meta("log");
const MAX_LOG_BYTES: u64 = 64 << 20;
const HEADER_BYTES: usize = 24;

pub type Entry = Vec<(Key, Option<Bytes>)>;

impl Row for Entry {
    fn is_valid(&self) -> bool {
        self.iter().all(|(key, _)| key.table().is_some())
    }
}

/// CRC-32 of the rest, length of the body, log id, offset, body.
pub fn encode(log_id: u64, offset: u64, entry: &Entry) -> Buffer {
    let body = entry.encode();
    let mut bytes = Buffer::zeroed((HEADER_BYTES + body.len()).next_multiple_of(BLOCK_BYTES));
    bytes[4..8].copy_from_slice(&(body.len() as u32).to_le_bytes());
    bytes[8..16].copy_from_slice(&log_id.to_le_bytes());
    bytes[16..24].copy_from_slice(&offset.to_le_bytes());
    bytes[HEADER_BYTES..][..body.len()].copy_from_slice(&body);
    let crc = crc32fast::hash(&bytes[4..HEADER_BYTES + body.len()]);
    bytes[..4].copy_from_slice(&crc.to_le_bytes());
    bytes
}

/// The entry at `offset` of one holder's log, and the offset of the next.
pub fn decode(log_id: u64, offset: usize, log: &[u8]) -> Option<(Entry, usize)> {
    let (crc, rest) = log.get(offset..)?.split_first_chunk()?;
    let checked = rest.get(..HEADER_BYTES - 4 + u32::from_le_bytes(*rest.first_chunk()?) as usize)?;
    let body = checked[4..].strip_prefix(&log_id.to_le_bytes())?.strip_prefix(&(offset as u64).to_le_bytes())?;
    let entry = (crc32fast::hash(checked) == u32::from_le_bytes(*crc)).then(|| Entry::decode(body).ok())??;
    Some((entry, offset + (HEADER_BYTES + body.len()).next_multiple_of(BLOCK_BYTES)))
}

/// True if every holder has the bytes durably.
pub fn append(holders: &[Arc<Link>], offset: u64, bytes: Buffer, sync: bool) -> bool {
    let bytes = Arc::new(bytes);
    let tasks = holders.iter().map(|link| {
        let bytes = bytes.clone();
        link.write(Lane::Prompt, move |link| {
            let file = link.file(LOG, Access::Write)?;
            file.write(&bytes, offset, Route::Device)?;
            if sync { link.sync(&*file) } else { Ok(()) }
        })
    });
    wait_all(tasks).iter().all(|(_, result)| result.is_ok())
}

/// The entries of `record`'s log, each from any holder that has it intact. `None` if no holder's log is there.
pub fn replay(pool: &Pool, record: &CommitRecord) -> Option<Vec<Entry>> {
    let tasks = record.holders.iter().filter_map(|&seat| pool.seated(seat)).map(|link| {
        link.read(Lane::Prompt, |link| {
            let file = link.file(LOG, Access::Read)?;
            let mut log = Buffer::zeroed(file.size()?.len.min(MAX_LOG_BYTES) as usize);
            file.read(&mut log, 0, Route::Device).map(|_| log)
        })
    });
    let logs: Vec<Buffer> =
        wait_all(tasks).into_iter().filter_map(|(_, log)| log.ok()).filter(|log| !log.is_empty()).collect();
    let (mut entries, mut offset) = (Vec::new(), 0);
    while let Some((entry, next)) = logs.iter().find_map(|log| decode(record.log_id, offset, log)) {
        entries.push(entry);
        offset = next;
    }
    (record.holders.is_empty() || !logs.is_empty()).then_some(entries)
}

/// Writes the log out in full, so that an append needs no new block and its sync no journal commit.
/// Runs inside a job.
pub fn prepare(link: &Link, bytes: u64) -> io::Result<()> {
    let file = link.file(LOG, Access::Write)?;
    let len = file.size()?.len.next_multiple_of(BLOCK_BYTES as u64);
    if len < bytes {
        let zeros = Buffer::zeroed((bytes - len) as usize);
        reserve::spending(link, || file.write(&zeros, len, Route::Device))?;
        link.sync(&*file)?;
    }
    Ok(())
}

/// Members whose loss the code would not survive either, topped up where some of those are away.
pub fn choose_holders(roster: &Roster, online: &[Seat]) -> Vec<Seat> {
    let seats: Vec<Seat> = roster.voters().map(|member| member.seat).collect();
    let fatal = roster.fixed_code().map(|code| code.smallest_fatal_loss()).unwrap_or_default();
    let mut holders: Vec<Seat> = Vec::new();
    for seat in fatal.into_iter().filter_map(|column| seats.get(column)).chain(online) {
        if holders.len() <= roster.tolerance() && online.contains(seat) && !holders.contains(seat) {
            holders.push(*seat);
        }
    }
    holders
}
