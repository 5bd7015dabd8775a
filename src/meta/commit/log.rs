//! The intent log: the rows that changed since the last commit, as `fsync` acknowledged them.
//!
//! Each entry starts on a block boundary, so a torn append cannot harm an earlier one. An entry carries the
//! random id of its commit's log and its own offset, so leftovers of earlier logs are never taken for it.
//!
//! In an encrypted pool each block is a box by itself, so nothing shows where an entry ends, which would tell the size of a
//! file. It is bound to that id, to its own offset, and to the block before it. So the logs of two copies of a running
//! machine cannot be mixed.

use std::io;
use std::sync::Arc;

use bytes::Bytes;

use super::record::CommitRecord;
use crate::codec::{BOX_BYTES, Cipher, Purpose, TAG_BYTES};
use crate::disk::{Access, BLOCK_BYTES, Buffer, Route};
use crate::meta::reserve_file;
use crate::meta::tables::{Key, Row};
use crate::pool::{FileName, MemberHandle, Pool, Priority, Roster, Seat, wait_all};

const LOG: FileName = FileName::Meta("log");
const MAX_LOG_BYTES: u64 = 64 << 20;
const HEADER_BYTES: usize = 24;
/// How much of an entry a block holds in an encrypted pool.
const BOXED_BYTES: usize = BLOCK_BYTES - BOX_BYTES;

/// What came of an attempt to make changes durable through the log.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Logged {
    Durable,
    /// The log is full, an append has failed, or the members have changed since the last commit.
    NeedsCommit,
}

/// The rows that changed since the entry before. `None` deletes the row.
pub type Entry = Vec<(Key, Option<Bytes>)>;

impl Row for Entry {
    const WHAT: &'static str = "an entry of the log";
}

/// Where a block goes in the log. The default is the start.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct LogPlace {
    pub offset: u64,
    /// Of the box before, in an encrypted pool.
    last_tag: [u8; TAG_BYTES],
}

impl LogPlace {
    fn after_box(self, block: &[u8]) -> LogPlace {
        LogPlace { offset: self.offset + BLOCK_BYTES as u64, last_tag: *block.last_chunk().expect("it is a block") }
    }

    fn after_plain(self, entry_bytes: usize) -> LogPlace {
        LogPlace { offset: self.offset + entry_bytes.next_multiple_of(BLOCK_BYTES) as u64, ..self }
    }
}

/// One commit's log: its id, and the pool's cipher if there is one.
#[derive(Clone, Copy)]
pub struct LogFormat<'a> {
    pub id: u64,
    pub cipher: Option<&'a Cipher>,
}

impl LogFormat<'_> {
    pub fn of<'a>(pool: &'a Pool, record: &CommitRecord) -> LogFormat<'a> {
        LogFormat { id: record.log_id, cipher: pool.cipher().map(Arc::as_ref) }
    }

    /// How much of an entry fits in `bytes` of the log.
    pub fn room_bytes(&self, bytes: u64) -> u64 {
        if self.cipher.is_some() { bytes / BLOCK_BYTES as u64 * BOXED_BYTES as u64 } else { bytes }
    }

    fn context(&self, offset: u64) -> [[u8; 8]; 2] {
        [self.id, offset].map(u64::to_le_bytes)
    }

    fn box_context(&self, place: LogPlace) -> Vec<u8> {
        [self.context(place.offset).as_flattened(), &place.last_tag].concat()
    }

    /// CRC-32 of the rest, length of the body, log id, offset, body. Returns the place of the next entry too.
    pub fn encode(&self, mut place: LogPlace, entry: &Entry) -> (Buffer, LogPlace) {
        let body = entry.encode();
        let in_block_bytes = self.room_bytes(BLOCK_BYTES as u64) as usize;
        let blocks = (HEADER_BYTES + body.len()).div_ceil(in_block_bytes);
        let mut bytes = Buffer::zeroed(blocks * in_block_bytes);
        bytes[4..8].copy_from_slice(&(body.len() as u32).to_le_bytes());
        bytes[8..HEADER_BYTES].copy_from_slice(self.context(place.offset).as_flattened());
        bytes[HEADER_BYTES..][..body.len()].copy_from_slice(&body);
        let crc = crc32fast::hash(&bytes[4..HEADER_BYTES + body.len()]);
        bytes[..4].copy_from_slice(&crc.to_le_bytes());
        let Some(cipher) = self.cipher else { return (bytes, place.after_plain(HEADER_BYTES + body.len())) };
        let mut boxes = Buffer::dirty(blocks * BLOCK_BYTES);
        for (plain, block) in bytes.chunks(BOXED_BYTES).zip(boxes.chunks_mut(BLOCK_BYTES)) {
            cipher.seal_box(Purpose::Log, &self.box_context(place), plain, block);
            place = place.after_box(block);
        }
        (boxes, place)
    }

    /// The entry at `place` of one holder's log, and the place of the next. `None` unless it is intact.
    pub fn decode(&self, place: LogPlace, log: &[u8]) -> Option<(Entry, LogPlace)> {
        let opened;
        let (bytes, next) = match self.cipher {
            Some(cipher) => {
                opened = self.open_boxes(cipher, place, log)?;
                (&opened.0[..], opened.1)
            }
            None => {
                let bytes = log.get(place.offset as usize..)?;
                (bytes, place.after_plain(entry_bytes(bytes)?))
            }
        };
        let (crc, rest) = bytes.get(..entry_bytes(bytes)?)?.split_first_chunk()?;
        let body = rest[4..].strip_prefix(self.context(place.offset).as_flattened())?;
        if crc32fast::hash(rest) != u32::from_le_bytes(*crc) {
            return None;
        }
        Some((Entry::decode(body).ok()?, next))
    }

    /// Opens blocks from `place` on, until they hold as much as the first one says.
    fn open_boxes(&self, cipher: &Cipher, mut place: LogPlace, log: &[u8]) -> Option<(Vec<u8>, LogPlace)> {
        let mut opened = Vec::new();
        while entry_bytes(&opened).is_none_or(|len| opened.len() < len) {
            let mut plain = [0; BOXED_BYTES];
            let block = log.get(place.offset as usize..)?.get(..BLOCK_BYTES)?;
            cipher.try_open_box(Purpose::Log, &self.box_context(place), block, &mut plain).then_some(())?;
            opened.extend_from_slice(&plain);
            place = place.after_box(block);
        }
        Some((opened, place))
    }
}

/// The length of the entry that `bytes` begin with, by its own account.
fn entry_bytes(bytes: &[u8]) -> Option<usize> {
    Some(HEADER_BYTES + u32::from_le_bytes(*bytes.get(4..)?.first_chunk()?) as usize)
}

/// The bytes count as durable only if every holder has them.
pub fn append(holders: &[Arc<MemberHandle>], offset: u64, bytes: Buffer, sync: bool) -> Logged {
    assert!(offset.is_multiple_of(BLOCK_BYTES as u64), "an entry shares no block with the one before");
    let bytes = Arc::new(bytes);
    let tasks = holders.iter().map(|handle| {
        let bytes = bytes.clone();
        handle.submit_write(Priority::Foreground, move |handle| {
            let file = handle.file(LOG, Access::Write)?;
            file.write(&bytes, offset, Route::Device)?;
            if sync { handle.sync(&*file) } else { Ok(()) }
        })
    });
    let is_on_all = wait_all(tasks).iter().all(|(_, result)| result.is_ok());
    if is_on_all { Logged::Durable } else { Logged::NeedsCommit }
}

/// The entries of `record`'s log, each from any holder that has it intact. `None` if no holder's log is there.
pub fn replay(pool: &Pool, record: &CommitRecord) -> Option<Vec<Entry>> {
    let tasks = record.holders.iter().filter_map(|&seat| pool.readable_handle(seat)).map(|handle| {
        handle.submit_read(Priority::Foreground, |handle| {
            let file = handle.file(LOG, Access::Read)?;
            let mut log = Buffer::zeroed(file.size()?.len.min(MAX_LOG_BYTES) as usize);
            file.read(&mut log, 0, Route::Device)?;
            Ok(log)
        })
    });
    let logs: Vec<Buffer> =
        wait_all(tasks).into_iter().filter_map(|(_, log)| log.ok()).filter(|log| !log.is_empty()).collect();
    if logs.is_empty() && !record.holders.is_empty() {
        return None;
    }
    let mut entries = Vec::new();
    let mut place = LogPlace::default();
    while let Some((entry, next)) = logs.iter().find_map(|log| LogFormat::of(pool, record).decode(place, log)) {
        entries.push(entry);
        place = next;
    }
    Some(entries)
}

/// Writes the log out in full, so that an append needs no new block and its sync no commit of the backing
/// filesystem's own metadata. Runs on the member's I/O thread.
pub fn prepare(handle: &MemberHandle, bytes: u64) -> io::Result<()> {
    let file = handle.file(LOG, Access::Write)?;
    let len = file.size()?.len.next_multiple_of(BLOCK_BYTES as u64);
    if len < bytes {
        let zeros = Buffer::zeroed((bytes - len) as usize);
        reserve_file::spending(handle, || file.write(&zeros, len, Route::Device))?;
        handle.sync(&*file)?;
    }
    Ok(())
}

/// Chooses one member more than the pool tolerates losing. It prefers a set whose loss the code would not survive
/// either, so that the log adds no new way to lose data, and takes other members where some of those are away.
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

#[cfg(test)]
mod tests {
    use fastrand::Rng;

    use super::*;
    use crate::meta::tables::Table;

    const LOG_ID: u64 = 7;
    const START: LogPlace = LogPlace { offset: 0, last_tag: [0; TAG_BYTES] };

    fn random_entry(rng: &mut Rng) -> Entry {
        let mut entry = Entry::new();
        for _ in 0..rng.usize(..5) {
            let key = Table::ALL[rng.usize(..Table::ALL.len())].key().number(rng.u64(..));
            let value = Bytes::from(vec![rng.u8(..); rng.usize(..2 * BLOCK_BYTES)]);
            entry.push((key, rng.bool().then_some(value)));
        }
        entry
    }

    fn small_entry() -> Entry {
        vec![(Table::Inodes.key().number(1), Some(Bytes::from("value")))]
    }

    fn in_each_format(check: impl Fn(LogFormat<'_>)) {
        let cipher = Cipher::for_tests(crate::codec::Algorithm::ChaCha20Poly1305);
        [None, Some(&cipher)].into_iter().for_each(|cipher| check(LogFormat { id: LOG_ID, cipher }));
    }

    #[test]
    fn entries_read_back_in_order_each_from_its_own_blocks() {
        in_each_format(|format| {
            let mut rng = Rng::with_seed(1);
            let entries: Vec<Entry> = (0..100).map(|_| random_entry(&mut rng)).collect();
            let mut log = Vec::new();
            let mut end = START;
            for entry in &entries {
                let (bytes, next) = format.encode(end, entry);
                log.extend_from_slice(&bytes);
                assert!(log.len().is_multiple_of(BLOCK_BYTES) && log.len() as u64 == next.offset);
                end = next;
            }
            log.extend([0; BLOCK_BYTES]);

            let mut place = START;
            for entry in entries {
                let (decoded, next) = format.decode(place, &log).unwrap();
                assert_eq!(decoded, entry);
                place = next;
            }
            assert_eq!(place, end);
            assert_eq!(format.decode(place, &log), None);
        });
    }

    #[test]
    fn an_entry_of_another_log_or_another_place_is_not_taken() {
        in_each_format(|format| {
            let (bytes, next) = format.encode(START, &small_entry());
            assert_eq!(LogFormat { id: LOG_ID + 1, ..format }.decode(START, &bytes), None);
            assert_eq!(format.decode(next, &bytes.repeat(2)), None);
            assert_eq!(format.decode(next.after_plain(1), &bytes), None);
            if format.cipher.is_some() {
                assert_eq!(
                    format.decode(START, &LogFormat { cipher: None, ..format }.encode(START, &small_entry()).0),
                    None
                );
            }
        });
    }

    #[test]
    fn two_encrypted_logs_with_one_id_cannot_be_mixed() {
        let cipher = Cipher::for_tests(crate::codec::Algorithm::Aes256Gcm);
        let format = LogFormat { id: LOG_ID, cipher: Some(&cipher) };
        let [(first, next), (other_first, other_next)] = [(); 2].map(|()| format.encode(START, &small_entry()));
        let other_second = format.encode(other_next, &small_entry()).0;
        assert!(format.decode(other_next, &[&other_first[..], &other_second].concat()).is_some());
        assert_eq!(format.decode(next, &[&first[..], &other_second].concat()), None);
    }

    #[test]
    fn a_torn_or_corrupt_entry_is_not_taken() {
        in_each_format(|format| {
            let (bytes, _) = format.encode(START, &small_entry());
            let covered_bytes = format.cipher.map_or(HEADER_BYTES + small_entry().encode().len(), |_| BLOCK_BYTES);
            for at in 0..covered_bytes {
                assert_eq!(format.decode(START, &bytes[..at]), None, "it ends at {at}");
                for bit in 0..8 {
                    let mut corrupt = bytes.to_vec();
                    corrupt[at] ^= 1 << bit;
                    assert_eq!(format.decode(START, &corrupt), None, "bit {bit} of byte {at}");
                }
            }
        });
    }
}
