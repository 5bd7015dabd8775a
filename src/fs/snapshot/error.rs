//! Why a command on snapshots failed.

use std::io;

use super::stream::{StreamError, Token};
use crate::fs::error::FsError;
use crate::meta::MetaError;
use crate::store::StoreError;
use crate::text;

/// A snapshot's name or a path, as a message shows it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Name(pub Vec<u8>);

impl std::fmt::Display for Name {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&text::shell_word(&text::bytes(&self.0)))
    }
}

impl From<&[u8]> for Name {
    fn from(name: &[u8]) -> Name {
        Name(name.to_vec())
    }
}

#[derive(Debug, thiserror::Error)]
pub enum SnapshotError {
    #[error("there is no snapshot {0}: `xcodefs snapshot list` shows them")]
    NoSuchSnapshot(Name),
    #[error("there is already a snapshot {0}")]
    NameTaken(Name),
    #[error("{0} cannot name a snapshot: it takes 1 to 255 bytes, without a slash, and not . or ..")]
    BadName(Name),
    #[error("the pool can hold no more snapshots: {0}")]
    TooMany(&'static str),
    #[error("snapshot {1} has no {0}. A path is counted from the pool's root, and follows no symbolic link")]
    NoSuchPath(Name, Name),
    #[error("a snapshot was deleted meanwhile, or a restore or a receive began")]
    Vanished,
    #[error("a program has a deleted file open whose inode number {0} is needed: close it, and try again")]
    InodeInUse(u64),
    #[error("cannot read inode {0} of the snapshot: {1}. `xcodefs status` names the damaged files")]
    Unreadable(u64, FsError),
    #[error("cannot write the output: {0}")]
    Output(io::Error),
    #[error(transparent)]
    Stream(#[from] StreamError),
    #[error("it already has {0}, the very snapshot that the stream brings")]
    AlreadyReceived(Name),
    #[error("it has another snapshot called {0}: delete that, or send one with another name")]
    OtherOfThatName(Name),
    #[error(
        "the stream starts from the sender's snapshot {0}, and this pool has no copy of that. One that only has the same \
         name will not do. Send --from one that both pools have"
    )]
    MissingBase(Name),
    #[error("the stream starts from {0}, but this pool is at {1} by now. Send --from {1}")]
    LaterBase(Name, Name),
    #[error(
        "this pool has changed since snapshot {0}, from which the stream starts. `xcodefs snapshot diff` shows how, and \
         `xcodefs snapshot restore` goes back to {0}"
    )]
    OwnChanges(Name),
    #[error("it is not empty, and a full stream would replace its files. Send with --from, or into an empty pool")]
    NotEmpty,
    #[error("the stream leaves out a beginning that this pool does not have: send it without --resume")]
    NothingToResume,
    #[error(
        "{0}. The pool's files are unchanged, and what has arrived is kept until the pool is next changed. {again} run the \
         same again. With `send --resume {1}`, only the rest is sent",
        again = if matches!(**.0, SnapshotError::Stream(_)) { "To go on," } else { "Mend the cause, and" }
    )]
    Interrupted(Box<SnapshotError>, Token),
    #[error(
        "the receiving of {0} is unfinished, and this would give it up. Send it again, or delete the snapshot {0} first"
    )]
    Unfinished(Name),
    #[error("the pool is mounted read-only: `xcodefs mount -o remount,rw MOUNTPOINT` changes that")]
    ReadOnly,
    #[error(transparent)]
    Fs(FsError),
}

impl From<FsError> for SnapshotError {
    fn from(error: FsError) -> SnapshotError {
        match error {
            FsError::Stale => SnapshotError::Vanished,
            FsError::Store(StoreError::Meta(MetaError::ReadOnly)) => SnapshotError::ReadOnly,
            other => SnapshotError::Fs(other),
        }
    }
}

impl From<MetaError> for SnapshotError {
    fn from(error: MetaError) -> SnapshotError {
        FsError::from(error).into()
    }
}

pub type Outcome<T> = Result<T, SnapshotError>;
