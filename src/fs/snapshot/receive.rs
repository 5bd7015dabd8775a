//! Takes in a stream, as one transaction that ends with the stream's snapshot.
//!
//! The receiver gives its inodes the sender's numbers. So the next stream needs no table of them, and either pool can
//! send to the other.

use std::io::Read;

use super::apply::{Applier, Contents};
use super::diff::Diff;
use super::error::{Outcome, SnapshotError};
use super::keeper::SnapshotKeeper;
use super::restore::Restore;
use super::stream::{Header, Record, StreamError, StreamReader, Token};
use crate::fs::data::FileReader;
use crate::fs::error::FsError;
use crate::fs::map::{MAX_SHOWN_INODES, View};
use crate::fs::rows::{Catalog, Inode, Origin, Reception, Snapshot, StreamPosition, check_name};
use crate::fs::transaction::Turn;
use crate::meta::Meta;

/// Its progress is noted after this many changes, and before one with this much data.
const CHANGES_BETWEEN_NOTES: u32 = 16;
const NOTED_DATA_BYTES: usize = 256 << 10;

pub struct Receive<'a> {
    pub meta: &'a Meta,
    pub reader: &'a FileReader,
    pub keeper: &'a SnapshotKeeper,
    pub applier: &'a Applier,
}

impl Receive<'_> {
    /// Returns the snapshot's name.
    pub fn run(&self, input: impl Read) -> Outcome<Vec<u8>> {
        self.meta.check_writable()?;
        let (mut stream, header) = StreamReader::open(input)?;
        if check_name(&header.name).is_err() || header.next_inode > MAX_SHOWN_INODES / 2 {
            return Err(stream.invalid("its header is out of bounds").into());
        }
        let turn = self.keeper.transactions().wait_for_turn()?;
        let (before, mut reception) = self.begin_or_resume(&turn, &header)?;
        turn.refuse_others();
        let result = self.take_changes(&mut stream, &mut reception).and_then(|()| Ok(self.applier.finish()?));
        let error = match result {
            Ok(()) => {
                let Header { name, identity, time, .. } = header;
                let own = self.keeper.new_snapshot(Origin::Receive);
                self.keeper.end(turn, before, Some(Snapshot { name: Some(name.clone()), identity, time, ..own }))?;
                return Ok(name);
            }
            Err(error @ SnapshotError::Fs(FsError::Store(_))) => error,
            Err(SnapshotError::Fs(error)) => {
                stream.invalid(format!("it does not fit this pool's tree: {error}")).into()
            }
            Err(SnapshotError::Vanished) => stream.invalid("it names an inode that this pool does not have").into(),
            Err(error) => error,
        };
        if matches!(error, SnapshotError::Stream(StreamError::Invalid(..))) {
            // If this fails, the next change of the pool does it.
            let _ = turn.roll_back();
            return Err(error);
        }
        let _ = self.keeper.note_reception(Some(&reception));
        let noted = Catalog::transaction(&self.meta.rows())?.and_then(|transaction| transaction.reception);
        Err(SnapshotError::Interrupted(Box::new(error), Token(noted.unwrap_or(reception).position)))
    }

    /// Returns the tree from before the stream, and how far that has come.
    fn begin_or_resume(&self, turn: &Turn<'_>, header: &Header) -> Outcome<(View, Reception)> {
        let base_identity = header.base.as_ref().map(|(identity, _)| *identity);
        let transaction = Catalog::transaction(&self.meta.rows())?;
        let unfinished = transaction.and_then(|transaction| transaction.reception).filter(|reception| {
            reception.identity == header.identity && reception.base == base_identity && reception.name == header.name
        });
        let current = self.meta.read(View::current)?;
        match unfinished {
            Some(reception) if header.resumes_at <= reception.position => return Ok((current, reception)),
            _ => {}
        }
        let base = self.find_base(header)?;
        if header.resumes_at != StreamPosition::default() {
            return Err(SnapshotError::NothingToResume);
        }
        // A refusal leaves an unfinished receive of another stream as it is.
        self.check_unchanged(current, &base)?;
        let before = self.keeper.begin(turn, Origin::Receive)?;
        let position = StreamPosition::default();
        let reception =
            Reception { name: header.name.clone(), identity: header.identity, base: base_identity, position };
        let prepare = || {
            self.check_unchanged(before, &base)?;
            // Times can differ still.
            base.as_ref().map_or(Ok(()), |(base, _)| Restore::new(self.meta, self.applier, before, *base).whole())?;
            self.applier.allow_inodes_below(header.next_inode)?;
            Ok(self.keeper.note_reception(Some(&reception))?)
        };
        prepare().inspect_err(|_: &SnapshotError| drop(turn.roll_back()))?;
        Ok((before, reception))
    }

    /// The snapshot that the stream starts from, with the name that it has here.
    fn find_base(&self, header: &Header) -> Outcome<Option<(View, Vec<u8>)>> {
        let all = Snapshot::all_named(&self.meta.rows())?;
        if let Some((_, same)) = all.iter().find(|(_, own)| own.name.as_ref() == Some(&header.name)) {
            let is_received = same.identity == header.identity;
            let error = if is_received { SnapshotError::AlreadyReceived } else { SnapshotError::OtherOfThatName };
            return Err(error(header.name[..].into()));
        }
        let Some((identity, name)) = &header.base else { return Ok(None) };
        let found = all.into_iter().find(|(_, own)| own.identity == *identity);
        let (id, base) = found.ok_or_else(|| SnapshotError::MissingBase(name[..].into()))?;
        Ok(Some((View::of(id, &base), base.name.unwrap_or_default())))
    }

    fn last_received(&self) -> Outcome<Option<(View, Vec<u8>)>> {
        let last = Snapshot::all_named(&self.meta.rows())?.into_iter().rfind(|(_, own)| own.origin == Origin::Receive);
        Ok(last.map(|(id, last)| (View::of(id, &last), last.name.unwrap_or_default())))
    }

    fn check_unchanged(&self, tree: View, base: &Option<(View, Vec<u8>)>) -> Outcome<()> {
        match base {
            Some((base, _)) if Diff::new(self.meta, self.reader, *base, tree).is_empty()? => Ok(()),
            Some((base, name)) => Err(match self.last_received()?.filter(|(last, _)| last.id() > base.id()) {
                Some((last, last_name)) if Diff::new(self.meta, self.reader, last, tree).is_empty()? => {
                    SnapshotError::LaterBase(name[..].into(), last_name[..].into())
                }
                _ => SnapshotError::OwnChanges(name[..].into()),
            }),
            None if self.meta.read(|rows| tree.node(rows, Inode::ROOT))?.directory()?.entries == 0 => Ok(()),
            None => Err(SnapshotError::NotEmpty),
        }
    }

    fn take_changes(&self, stream: &mut StreamReader<impl Read>, reception: &mut Reception) -> Outcome<()> {
        let resumes_at = reception.position;
        let mut last = StreamPosition::default();
        let mut count = 0u32;
        loop {
            let (change, data) = match stream.next_record()? {
                (Record::Change(change), data) if change.position() >= last => (change, data),
                (Record::End, _) => return Ok(stream.check_ended()?),
                _ => return Err(stream.invalid("its records are out of order").into()),
            };
            last = change.position();
            if change.is_before(resumes_at) {
                continue;
            }
            // A change can be made again only while no later pass has begun.
            let begins_pass = last.pass > reception.position.pass;
            let reached = Reception { position: last.max(reception.position), ..reception.clone() };
            count = count.wrapping_add(1);
            if begins_pass || data.len() >= NOTED_DATA_BYTES || count.is_multiple_of(CHANGES_BETWEEN_NOTES) {
                self.keeper.note_reception(Some(&reached))?;
            }
            *reception = reached;
            self.applier.apply(&change, Contents::Given(data))?;
        }
    }
}
