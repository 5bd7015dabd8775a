//! What can go wrong with the metadata.

use crate::codec::KeyError;
use crate::pool::Quorum;

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum MetaError {
    #[error("no member that is present has an intact copy of some metadata")]
    Unreadable,
    #[error("the metadata is malformed: {0}")]
    Malformed(&'static str),
    #[error("no member that is present has an intact commit record: was `xcodefs create` interrupted?")]
    NoCommit,
    #[error(
        "these members were written apart, as copies or after a --force, and cannot be merged. One side is {0}; the other is {1}. \
         Name only the side to keep"
    )]
    Diverged(String, String),
    #[error("it has {0} that this release does not know: upgrade xcodefs to open it")]
    Newer(&'static str),
    #[error("it is mounted with -o ro")]
    ReadOnly,
    #[error("it needs {needed} of its {members} members online, and has {present}")]
    NoQuorum { present: usize, members: usize, needed: usize },
    #[error("every member that holds the log is away, so changes after {0} are unknown")]
    NoLog(String),
    #[error("the daemon is short of open files or memory")]
    Shortage,
    #[error("cannot write the metadata to {0}: {1}")]
    CannotJoin(String, String),
    #[error(transparent)]
    Key(#[from] KeyError),
}

impl From<Quorum> for MetaError {
    fn from(quorum: Quorum) -> MetaError {
        MetaError::NoQuorum { present: quorum.present, members: quorum.members, needed: quorum.needed() }
    }
}
