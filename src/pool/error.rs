//! What can be wrong with a set of directories. Each message names the thing, the cause and the next step.

use super::roster::{MAX_MEMBERS, MIN_MEMBERS};
use crate::code::CodeError;

#[derive(Debug, thiserror::Error)]
pub enum PoolError {
    #[error("a pool needs {MIN_MEMBERS} to {MAX_MEMBERS} directories, not {0}")]
    MemberCount(usize),
    #[error("{0} and {1} are the same directory, given twice: name each member once")]
    Twice(String, String),
    #[error("{0} and {1} are copies of the same member: leave one out")]
    Copies(String, String),
    #[error("{0} and {1} belong to different pools: name the members of one pool")]
    TwoPools(String, String),
    #[error("{0} is not empty: a new member needs an empty directory")]
    NotEmpty(String),
    #[error("{0} is not empty: it is or was a member of a pool. `xcodefs list` shows the pools")]
    AlreadyMember(String),
    #[error("{0} is not empty: it is a member of this pool already")]
    OwnMember(String),
    #[error("{0} is not empty: it holds a former member of this pool. Empty it to use it again")]
    FormerMember(String),
    #[error("{0} is not empty: it is a spare of another pool. `xcodefs remove` it from that, or empty it")]
    Spare(String),
    #[error("cannot use {path}: {cause}")]
    Unusable { path: String, cause: std::io::Error },
    #[error(
        "found no member of a pool:\n{0}\nName the members' directories, or give pool=NAME. `xcodefs list` shows what there is."
    )]
    NoMembers(String),
    #[error("{path} was written by a newer xcodefs (format {version}, features {features:#x}): upgrade to open it")]
    Newer { path: String, version: u32, features: u64 },
    #[error("{0} is in use by another process: the pool is already mounted, or is being checked")]
    InUse(String),
    #[error("this pool needs {needed} open files, and the limit is {limit}: raise it with `ulimit -n` or LimitNOFILE")]
    DescriptorLimit { needed: u64, limit: u64 },
    #[error("{name} needs {needs} members, and there are {has}")]
    CodeWidth { name: String, needs: usize, has: usize },
    #[error("{name} is unsafe: losing {fatal} would be fatal. Run `xcodefs codes` for the safe choices")]
    UnsafeCode { name: String, fatal: String },
    #[error(transparent)]
    Code(CodeError),
}
