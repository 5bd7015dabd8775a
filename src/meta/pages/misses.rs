//! Keeps locks from being held while a page is read from disk.
//!
//! Nobody knows which pages an operation needs until redb asks for them, and by then the rows are locked. So the
//! operation is *attempted*. At the first block that is not in memory, the attempt is abandoned and lets go of its
//! locks. The block is fetched, and the operation starts again.
//!
//! An attempt is abandoned by unwinding, as a panic would, and not by an error. redb would refuse all further work after
//! an error, and a caller could mistake one for an absent row.

use std::any::Any;
use std::cell::Cell;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::Arc;

use super::copies::{Block, Copies};

/// An operation that needs more fetches than this, or more blocks than stay in memory, then waits with its locks held.
const MAX_ATTEMPTS: usize = 64;

thread_local! {
    static IS_ATTEMPTING: Cell<bool> = const { Cell::new(false) };
}

/// The block at which an attempt was abandoned.
pub struct Miss {
    copies: Arc<Copies>,
    block: Block,
}

/// Does not return inside an attempt.
pub(super) fn abandon_attempt(copies: &Arc<Copies>, block: Block) {
    if IS_ATTEMPTING.get() {
        resume_unwind(Box::new(Miss { copies: copies.clone(), block }));
    }
}

/// Whoever catches panics inside an attempt has to call this with each.
pub fn pass_on_miss(panic: Box<dyn Any + Send>) {
    if panic.is::<Miss>() {
        resume_unwind(panic);
    }
}

/// Runs `work` as far as it gets without a disk.
pub fn attempt<T>(work: impl FnOnce() -> T) -> Result<T, Miss> {
    let was_attempting = IS_ATTEMPTING.replace(true);
    let result = catch_unwind(AssertUnwindSafe(work));
    IS_ATTEMPTING.set(was_attempting);
    result.map_err(|panic| *panic.downcast().unwrap_or_else(|other| resume_unwind(other)))
}

/// Runs `work` on what `lock` guards, and holds that only while no disk is needed. `work` can be abandoned wherever it
/// reads a page, so until its last read it must change nothing that would stay changed.
pub fn with_lock<G, T>(lock: impl Fn() -> G, work: impl Fn(&mut G) -> T) -> T {
    // An attempt around this one fetches for both, since it may hold locks too.
    let attempts = if IS_ATTEMPTING.get() { 0 } else { MAX_ATTEMPTS };
    for _ in 0..attempts {
        let mut guard = lock();
        let miss = match attempt(|| work(&mut guard)) {
            Ok(result) => return result,
            Err(miss) => miss,
        };
        drop(guard);
        // Either a commit has replaced the block meanwhile, or the last run meets the error where it can be returned.
        if miss.copies.fetch(miss.block).is_err() {
            break;
        }
    }
    work(&mut lock())
}

/// Fetches the blocks of several attempts at once. One that fails is left to whoever really needs it.
pub fn fetch_all(misses: &[Miss]) {
    if let Some(first) = misses.first() {
        first.copies.fetch_ahead(misses.iter().map(|miss| miss.block));
    }
}
