//! Segments and stripes: append, verified read, repair and free.
//!
//! A stripe is written once, whole, and gets its row only after every column is durable. Its address is
//! never used again. Its space is freed only after the commit that deleted its row is durable, and after
//! every [`Pin`] from before that has gone.

mod adopt;
mod ahead;
mod estimate;
mod examine;
mod exposure;
mod fetch;
mod free;
mod geometry;
pub mod ledger;
mod promise;
mod read;
mod rebuild;
mod rows;
mod runway;
mod space;
mod sweep;
mod write;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::atomic::AtomicU64;
use std::sync::{Arc, Weak};

use parking_lot::Mutex;

use crate::meta::{Meta, MetaError, Rows};
use crate::pool::{Pool, Seat};
use crate::tuning::Tuning;
pub use estimate::{LEAST_GARBAGE, Usage};
pub use examine::{Examined, Findings};
pub use free::{Pace, Reaper};
pub use geometry::{Geometry, StripeRef};
pub use promise::{Admission, Lease, Purpose};
pub use rebuild::Rebuild;
pub use rows::{Address, Hurt, Layout, MAX_OFFSET, Owner, Segment, SegmentId, Stripe, StripeHead, StripeId, Totals};
pub use runway::Reserve;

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
    #[error(
        "too many members are missing to decode some data. Bring them back, replaced ones too, or replace the dead"
    )]
    OutOfReach,
}

pub struct Store {
    pub meta: Arc<Meta>,
    pub pool: Arc<Pool>,
    runway: Mutex<runway::Runway>,
    cover: promise::Cover,
    /// The segments that this mount has opened, and not yet closed.
    opened: Mutex<BTreeMap<SegmentId, Weak<runway::OpenSegment>>>,
    /// How many pins there are for each generation.
    pins: Mutex<BTreeMap<u64, usize>>,
    dead: Mutex<Vec<free::Dead>>,
    unpunched: Mutex<free::Unpunched>,
    freeing: Mutex<()>,
    /// The column files that were found absent or short.
    lacking: Mutex<BTreeSet<(Seat, SegmentId)>>,
    windows: Mutex<ahead::Windows>,
    margins: exposure::Margins,
    /// Some of the stripes that were found hurt since the keeper last asked.
    newly_hurt: Mutex<BTreeSet<StripeId>>,
    steady_size: estimate::SteadySize,
    /// From the totals, as last read.
    stored_bytes: AtomicU64,
}

impl Store {
    pub fn new(meta: Arc<Meta>) -> Store {
        Store {
            pool: meta.pool.clone(),
            meta,
            runway: Mutex::default(),
            cover: promise::Cover::default(),
            opened: Mutex::default(),
            pins: Mutex::default(),
            dead: Mutex::default(),
            unpunched: Mutex::default(),
            freeing: Mutex::new(()),
            lacking: Mutex::default(),
            windows: Mutex::default(),
            margins: exposure::Margins::default(),
            newly_hurt: Mutex::default(),
            steady_size: estimate::SteadySize::default(),
            stored_bytes: AtomicU64::new(0),
        }
    }

    fn tuning(&self) -> &Tuning {
        &self.meta.tuning
    }

    /// Keeps the columns of every stripe that `rows` has now.
    pub fn pin(&self, rows: &Rows) -> Pin<'_> {
        *self.pins.lock().entry(rows.generation()).or_default() += 1;
        Pin { store: self, generation: rows.generation() }
    }
}

pub struct Pin<'a> {
    store: &'a Store,
    generation: u64,
}

impl Drop for Pin<'_> {
    fn drop(&mut self) {
        let mut pins = self.store.pins.lock();
        match pins.get_mut(&self.generation) {
            Some(count @ 2..) => *count -= 1,
            _ => drop(pins.remove(&self.generation)),
        }
    }
}
