//! Why a command was refused, or failed. Each message names the thing, the cause and the next step.

use crate::codec::KeyError;
use crate::fs::FsError;
use crate::meta::MetaError;
use crate::pool::{MAX_MEMBERS, PoolError, Problem};
use crate::store::StoreError;
use crate::text;

#[derive(Debug, thiserror::Error)]
pub enum Refusal {
    #[error(transparent)]
    Pool(#[from] PoolError),
    #[error(transparent)]
    Fs(#[from] FsError),
    #[error("{0} is not a member of this pool: `xcodefs status` lists the members' paths and ids")]
    NotAMember(String),
    #[error(
        "{0}. The members that are left may be stale. If the others are gone for good, repeat this with --force; \
         any that have newer changes can then never rejoin"
    )]
    NeedsForce(MetaError),
    #[error("{0} is not online, so it cannot be drained. To give it up for good, repeat this with --force")]
    NotOnline(String),
    #[error("{what} can hold {}, and {} is needed: {advice}", text::size(*.room_bytes), text::size(*.needed_bytes))]
    NoRoom { what: String, room_bytes: u64, needed_bytes: u64, advice: &'static str },
    #[error("{0} needs {1} members: first convert the pool with `xcodefs rebalance --code`, or add a member")]
    CodeNeedsMembers(String, usize),
    #[error("the pool is mounted with -o ro: run `xcodefs mount -o remount,rw` on it, or mount it without that")]
    ReadOnly,
    #[error("{0} is being replaced by {1}, and can only take that one's place again: name it as the old member")]
    BeingReplaced(String, String),
    #[error("{0} was given up, and has no place to take over: `xcodefs add` takes it back")]
    GivenUp(String),
    #[error("the pool's members changed meanwhile: try again")]
    Changed,
    #[error("a pool needs at least 3 members: use `xcodefs replace`, or `xcodefs add` another first")]
    TooFewLeft,
    #[error(
        "without {0}, some data could not be read: first bring back or replace the members that are out of service"
    )]
    NeededForReading(String),
    #[error(
        "without {0}, the pool could not be written: {1}. Bring back or add a member first, or remount it read-only"
    )]
    NeededForWriting(String, String),
    #[error("{0} is offline, but its disk has not finished some I/O. It is let go of as soon as that ends")]
    StillInUse(String),
    #[error("cannot take {0} back: {1}")]
    StillAway(String, Problem),
    #[error("{0} is not a member of this pool. If it is a new disk, name it last in `xcodefs replace`")]
    NotTakenBack(String),
    #[error(
        "{0} is the path of an offline member: mount its disk and run `xcodefs online`. If a new disk is there, name it \
         twice in `xcodefs replace`"
    )]
    PathOfOffline(String),
    #[error("{0} is a spare, and is not held open: its disk can be unmounted as it is")]
    IsSpare(String),
    #[error("no {0} is under way: `xcodefs status` shows what is, and `xcodefs scrub --pause` stops a scrub")]
    NothingToCancel(&'static str),
    #[error("several jobs are under way: {0}. Name the one to cancel after the mountpoint")]
    SeveralToCancel(String),
    #[error("{0} is out of service, and {1}. Bring it back first, or let the job finish")]
    CannotGoBack(String, String),
    #[error("the pool cannot go back to {0}, which protects better: {1}")]
    CodeBeforeUnusable(String, Box<Refusal>),
    #[error("it is not there: is its disk mounted?")]
    SpareGone,
    #[error("a pool can have {MAX_MEMBERS} spares: `xcodefs remove` one first")]
    TooManySpares,
    #[error(transparent)]
    Key(#[from] KeyError),
    #[error("the change may or may not last, so keep the old key and the new, and try again: {0}")]
    KeysInDoubt(Box<Refusal>),
}

impl From<MetaError> for Refusal {
    fn from(error: MetaError) -> Refusal {
        if error == MetaError::ReadOnly { Refusal::ReadOnly } else { Refusal::Fs(error.into()) }
    }
}

impl From<StoreError> for Refusal {
    fn from(error: StoreError) -> Refusal {
        Refusal::Fs(error.into())
    }
}
