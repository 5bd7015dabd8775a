//! Why a command on snapshots failed.

use std::io;

use super::stream::{StreamError, Token};
use crate::fs::error::FsError;
use crate::meta::MetaError;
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
    #[error("this pool has already received {0}")]
    AlreadyReceived(Name),
    #[error(
        "the stream starts from the sender's snapshot {0}, which this pool does not have. Send from one that both have"
    )]
    MissingBase(Name),
    #[error(
        "this pool has changed since snapshot {0}, from which the stream starts. `xcodefs snapshot diff` shows how, and \
         `xcodefs snapshot restore` goes back to {0}"
    )]
    OwnChanges(Name),
    #[error(
        "this pool is not empty, and a full stream would replace its files. Send with --from, or into an empty pool"
    )]
    NotEmpty,
    #[error("the stream leaves out a beginning that this pool does not have: send it without --resume")]
    NothingToResume,
    #[error(
        "{0}. The pool shows what it did before, and keeps what has arrived until it is next changed. Send the same \
         again, and add `--resume {1}` to leave that out"
    )]
    Interrupted(Box<SnapshotError>, Token),
    #[error(transparent)]
    Fs(FsError),
}

impl From<FsError> for SnapshotError {
    fn from(error: FsError) -> SnapshotError {
        if error == FsError::Stale { SnapshotError::Vanished } else { SnapshotError::Fs(error) }
    }
}

impl From<MetaError> for SnapshotError {
    fn from(error: MetaError) -> SnapshotError {
        SnapshotError::Fs(error.into())
    }
}

pub type Outcome<T> = Result<T, SnapshotError>;
