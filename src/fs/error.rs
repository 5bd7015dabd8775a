//! Why an operation failed.

use crate::meta::MetaError;
use crate::store::StoreError;

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum FsError {
    #[error("no such file or directory")]
    NotFound,
    #[error("the inode no longer exists")]
    Stale,
    #[error("it already exists")]
    Exists,
    #[error("not a directory")]
    NotDirectory,
    #[error("it is a directory")]
    IsDirectory,
    #[error("the directory is not empty")]
    NotEmpty,
    #[error("the name is too long")]
    NameTooLong,
    #[error("invalid argument")]
    Invalid,
    #[error("the file would be too large")]
    TooLarge,
    #[error("too many links")]
    TooManyLinks,
    #[error("no such attribute")]
    NoAttribute,
    #[error("the file has too many attributes")]
    TooManyAttributes,
    #[error("nothing of that kind lies past the offset")]
    PastEnd,
    #[error("operation not permitted")]
    NotPermitted,
    #[error("operation not supported")]
    Unsupported,
    #[error("snapshots cannot be changed")]
    InSnapshot,
    #[error("the pool is receiving a stream, and cannot be changed until that ends")]
    Receiving,
    #[error(transparent)]
    Store(#[from] StoreError),
}

impl From<MetaError> for FsError {
    fn from(error: MetaError) -> FsError {
        FsError::Store(error.into())
    }
}

impl FsError {
    pub const FULL: FsError = FsError::Store(StoreError::Full);
}

pub type Result<T> = std::result::Result<T, FsError>;
