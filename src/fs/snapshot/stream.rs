//! The bytes of a stream. docs/format.md describes them, and the order of fields and of variants here is that format.
//!
//! A stream is input: no frame is longer than [`MAX_FRAME_BYTES`], and none is believed before its checksum holds. Each
//! checksum is seeded with the one before, so that a frame which is missing or out of place is noticed too.

use std::fmt;
use std::io::{self, ErrorKind, Read, Write};
use std::str::FromStr;

use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::change::{Action, Change};
use crate::fs::rows::StreamPosition;

const MAGIC: &[u8; 12] = b"xcodefs-send";
const VERSION: u32 = 1;
pub const MAX_DATA_BYTES: usize = 1 << 20;
const MAX_FRAME_BYTES: usize = MAX_DATA_BYTES + 4096;
/// The length, and its complement.
const HEAD_BYTES: usize = 8;
const CHECKSUM_BYTES: usize = 8;
/// Frames are collected until there is this much to write.
const WRITE_FROM_BYTES: usize = 256 << 10;

#[derive(Debug, thiserror::Error)]
pub enum StreamError {
    #[error("the input is empty: did `xcodefs send` fail?")]
    Empty,
    #[error("the input is not from `xcodefs send`")]
    NoStream,
    #[error("the stream is of version {0}, which this release does not know: upgrade xcodefs")]
    Newer(u32),
    #[error("the stream is cut off after {0} bytes")]
    Cut(u64),
    #[error("the stream is corrupt in the frame at byte {0}")]
    Corrupt(u64),
    #[error("the stream is invalid before byte {0}: {1}")]
    Invalid(u64, String),
    #[error("cannot read the stream: {0}")]
    Input(io::Error),
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Header {
    pub name: Vec<u8>,
    pub identity: u128,
    pub time: u64,
    /// It has no inode from this number on.
    pub next_inode: u64,
    /// The identity and the name of the snapshot that it starts from. Without one, it starts from nothing.
    pub base: Option<(u128, Vec<u8>)>,
    /// The changes before this are left out.
    pub resumes_at: StreamPosition,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Record {
    Header(Header),
    /// The bytes of an [`Action::Data`] follow in the same frame.
    Change(Change),
    End,
}

/// How far a receiver has come, as the user passes it to the sender.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Token(pub StreamPosition);

impl fmt::Display for Token {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let StreamPosition { pass, inode, offset } = self.0;
        write!(f, "{pass}.{inode}.{offset}")
    }
}

impl FromStr for Token {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Token, Self::Err> {
        match text.trim().split('.').map(|number| number.parse().ok()).collect::<Vec<_>>()[..] {
            [Some(pass), Some(inode), Some(offset)] => Ok(Token(StreamPosition { pass, inode, offset })),
            _ => Err("expected three numbers, such as 1.52.0, as `xcodefs receive` and `status` print them"),
        }
    }
}

pub struct StreamWriter<W> {
    output: W,
    /// Only the first `len` bytes count. The rest is kept, so that it need not be zeroed for each frame.
    buffer: Vec<u8>,
    len: usize,
    checksum: u64,
}

impl<W: Write> StreamWriter<W> {
    pub fn new(output: W) -> StreamWriter<W> {
        let buffer = [&MAGIC[..], &VERSION.to_le_bytes()].concat();
        StreamWriter { output, len: buffer.len(), buffer, checksum: 0 }
    }

    /// Adds a frame, in which `fill` puts `data_bytes` after the record. The inner error is that of `fill`.
    pub fn write_with<E>(
        &mut self,
        record: &Record,
        data_bytes: usize,
        fill: impl FnOnce(&mut [u8]) -> Result<(), E>,
    ) -> io::Result<Result<(), E>> {
        let encoded = postcard::to_stdvec(record).expect("records are plain data");
        let body_bytes = encoded.len() + data_bytes;
        let end = self.len + HEAD_BYTES + body_bytes + CHECKSUM_BYTES;
        self.buffer.resize(self.buffer.len().max(end), 0);
        let (head, rest) = self.buffer[self.len..end].split_at_mut(HEAD_BYTES);
        let (body, checksum) = rest.split_at_mut(body_bytes);
        head.copy_from_slice([body_bytes as u32, !(body_bytes as u32)].map(u32::to_le_bytes).as_flattened());
        body[..encoded.len()].copy_from_slice(&encoded);
        if let Err(error) = fill(&mut body[encoded.len()..]) {
            return Ok(Err(error));
        }
        self.checksum = xxh3_64_with_seed(body, self.checksum);
        checksum.copy_from_slice(&self.checksum.to_le_bytes());
        self.len = end;
        if self.len >= WRITE_FROM_BYTES || *record == Record::End {
            self.output.write_all(&self.buffer[..std::mem::take(&mut self.len)])?;
        }
        Ok(Ok(()))
    }

    pub fn write(&mut self, record: &Record) -> io::Result<()> {
        self.write_with(record, 0, |_| Ok::<(), ()>(())).map(drop)
    }
}

pub struct StreamReader<R> {
    input: R,
    /// How much has been read.
    offset: u64,
    frame: Vec<u8>,
    checksum: u64,
}

/// Returns how much of `out` it could fill before the input ended.
fn fill(input: &mut impl Read, out: &mut [u8]) -> Result<usize, StreamError> {
    let mut len = 0;
    while len < out.len() {
        match input.read(&mut out[len..]) {
            Ok(0) => break,
            Ok(more) => len += more,
            Err(error) if error.kind() == ErrorKind::Interrupted => {}
            Err(error) => return Err(StreamError::Input(error)),
        }
    }
    Ok(len)
}

impl<R: Read> StreamReader<R> {
    pub fn open(mut input: R) -> Result<(StreamReader<R>, Header), StreamError> {
        let mut start = [0; MAGIC.len() + 4];
        let len = fill(&mut input, &mut start)?;
        let (magic, version) = start.split_last_chunk().expect("it has room for a version");
        match u32::from_le_bytes(*version) {
            _ if len == 0 => return Err(StreamError::Empty),
            _ if !MAGIC.starts_with(&magic[..len.min(magic.len())]) => return Err(StreamError::NoStream),
            _ if len < start.len() => return Err(StreamError::Cut(len as u64)),
            VERSION => {}
            other => return Err(StreamError::Newer(other)),
        }
        let mut reader = StreamReader { input, offset: len as u64, frame: Vec::new(), checksum: 0 };
        match reader.next_record()?.0 {
            Record::Header(header) => Ok((reader, header)),
            _ => Err(reader.invalid("it has no header")),
        }
    }

    pub fn invalid(&self, why: impl fmt::Display) -> StreamError {
        StreamError::Invalid(self.offset, why.to_string())
    }

    fn read_exactly(&mut self, len: usize) -> Result<&[u8], StreamError> {
        self.frame.resize(self.frame.len().max(len), 0);
        let found = fill(&mut self.input, &mut self.frame[..len])?;
        self.offset += found as u64;
        if found < len { Err(StreamError::Cut(self.offset)) } else { Ok(&self.frame[..len]) }
    }

    /// With the bytes that follow it.
    pub fn next_record(&mut self) -> Result<(Record, &[u8]), StreamError> {
        let corrupt = StreamError::Corrupt(self.offset);
        let (words, _) = self.read_exactly(HEAD_BYTES)?.as_chunks::<4>();
        let len = u32::from_le_bytes(words[0]);
        if len != !u32::from_le_bytes(words[1]) || len as usize > MAX_FRAME_BYTES {
            return Err(corrupt);
        }
        self.read_exactly(len as usize + CHECKSUM_BYTES)?;
        let (body, rest) = self.frame.split_at(len as usize);
        self.checksum = xxh3_64_with_seed(body, self.checksum);
        if !rest.starts_with(&self.checksum.to_le_bytes()) {
            return Err(corrupt);
        }
        let (record, data) =
            postcard::take_from_bytes(body).map_err(|_| self.invalid("a record is of no known kind"))?;
        let data_bytes = match record {
            Record::Change(Change { action: Action::Data { len, .. }, .. }) => len,
            _ => 0,
        };
        if data.len() as u64 == data_bytes {
            Ok((record, data))
        } else {
            Err(self.invalid("a record has the wrong length"))
        }
    }

    /// Comes after [`Record::End`]. A second stream there would be dropped without a word.
    pub fn check_ended(&mut self) -> Result<(), StreamError> {
        if fill(&mut self.input, &mut [0])? == 0 { Ok(()) } else { Err(self.invalid("more follows its end")) }
    }
}
