//! Why stripes could not be allocated, written or read.

use crate::meta::MetaError;

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum StoreError {
    #[error(transparent)]
    Meta(#[from] MetaError),
    #[error("the pool is full")]
    Full,
    #[error("fewer than three members can take new data")]
    TooFewMembers,
    #[error("a member failed while it was being written to")]
    Interrupted,
    #[error("too many columns of a stripe are lost or corrupt")]
    Unreadable,
    #[error("a compressed frame is corrupt, though its checksums hold")]
    BadFrame,
    #[error(
        "too many members are missing to decode some data. Bring them back, replaced ones too, or replace the dead"
    )]
    OutOfReach,
}
