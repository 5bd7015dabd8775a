//! Writes a snapshot as a stream: all of it, or the changes since another.

use std::io::Write;

use super::change::{Action, Change};
use super::delta::Delta;
use super::error::{Outcome, SnapshotError};
use super::keeper::find;
use super::stream::{Header, MAX_DATA_BYTES, Record, StreamWriter, Token};
use crate::fs::data::FileReader;
use crate::fs::error::FsError;
use crate::meta::Meta;

#[derive(Clone, Copy, Debug, Default)]
pub struct SendOptions<'a> {
    pub from: Option<&'a [u8]>,
    pub resume: Token,
}

pub fn send(
    meta: &Meta,
    reader: &FileReader,
    name: &[u8],
    options: SendOptions<'_>,
    output: impl Write,
) -> Outcome<()> {
    let (view, snapshot) = find(&meta.rows(), name)?;
    let base = options.from.map(|from| find(&meta.rows(), from)).transpose()?;
    let Token(resumes_at) = options.resume;
    let header = Header {
        name: name.to_vec(),
        identity: snapshot.identity,
        time: snapshot.time,
        next_inode: snapshot.next_inode,
        base: base.as_ref().zip(options.from).map(|((_, base), from)| (base.identity, from.to_vec())),
        resumes_at,
    };
    let mut stream = StreamWriter::new(output);
    stream.write(&Record::Header(header)).map_err(SnapshotError::Output)?;
    let chunk_bytes = meta.tuning().transfer_bytes.min(MAX_DATA_BYTES);
    Delta::new(meta, base.map(|(view, _)| view), view).visit_all(&mut |change| {
        let inode = change.inode;
        let (start, end) = match change.action {
            _ if change.is_before(resumes_at) => return Ok(()),
            Action::Data { offset, len } => (offset, offset + len),
            _ => return stream.write(&Record::Change(change)).map_err(SnapshotError::Output),
        };
        for offset in (start..end).step_by(chunk_bytes) {
            let len = (end - offset).min(chunk_bytes as u64);
            let chunk = Change { inode, action: Action::Data { offset, len } };
            if chunk.is_before(resumes_at) {
                continue;
            }
            let read = |out: &mut [u8]| match reader.read(view.number_of(inode), offset, out) {
                Ok(count) if count == out.len() => Ok(()),
                Ok(_) | Err(FsError::Stale) => Err(SnapshotError::Vanished),
                Err(error) => Err(SnapshotError::Unreadable(inode.0, error)),
            };
            stream.write_with(&Record::Change(chunk), len as usize, read).map_err(SnapshotError::Output)??;
        }
        Ok(())
    })?;
    stream.write(&Record::End).map_err(SnapshotError::Output)
}
