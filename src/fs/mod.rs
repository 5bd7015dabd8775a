//! POSIX semantics over the metadata and the store. Permissions are the kernel's business.
//!
//! Each operation is one atomic change of rows. A write becomes *inline* rows at once; the packer later
//! moves whole stripes' worth of them into the store. Every byte of a file is in one inline row, in one
//! extent, or in a hole.

mod acl;
mod admit;
mod attributes;
mod bell;
mod clone;
mod compact;
mod damage;
mod directory;
mod error;
mod extents;
mod file;
mod flush;
mod holds;
mod inline;
mod inode_set;
mod mover;
mod namespace;
mod node;
mod orphans;
mod pack;
mod reclaim;
mod relief;
mod scatter;
mod slots;
mod steps;
mod stream;
mod verify;
mod xattr;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64};

use parking_lot::{Mutex, RwLock};

use crate::meta::{Meta, MetaError, Single};
use crate::pool::Pool;
use crate::store::{Reaper, Store, StripeId};
use crate::tuning::Tuning;
pub use attributes::{Changes, Privileges};
pub use bell::Bell;
pub use compact::Compaction;
pub use directory::{DirectoryEntry, MAX_NAME_BYTES};
pub use error::FsError;
pub use file::{Allocation, Seek, Source};
pub use mover::Mover;
pub use namespace::{Caller, Rename, Template};
pub use node::{Attributes, Inode, Kind, Time};
use node::{Body, Census, Node};
pub use scatter::Search;
pub use xattr::XattrMode;

pub type Result<T> = std::result::Result<T, FsError>;

pub struct Fs {
    pub pool: Arc<Pool>,
    pub meta: Arc<Meta>,
    pub store: Store,
    /// Rung when there is enough to pack, commit or reclaim.
    pub flusher: Bell,
    /// Held by whoever is using a [`Mover`].
    moving: Mutex<()>,
    committing: Mutex<()>,
    /// Users' operations share it. A commit takes it to empty the write buffers before its cut.
    gate: RwLock<()>,
    packing: Mutex<()>,
    /// The number of the last operation that a user made.
    user_operations: AtomicU64,
    orphans: Mutex<orphans::Orphans>,
    reaper: Mutex<Reaper>,
    ranking: Mutex<compact::Ranking>,
    /// Where the search for columns to take off a member that is short of room goes on.
    next_to_relieve: Mutex<StripeId>,
    is_closed: AtomicBool,
    /// [`Meta::resizings`] when the mover last had enough room.
    reserve_checked_at: AtomicU64,
    streams: Mutex<stream::Streams>,
    damage: Mutex<damage::Cache>,
    /// The data that the mover has written since the mount.
    pub moved_bytes: AtomicU64,
}

impl Fs {
    /// Writes an empty filesystem to a pool that has just been labelled.
    pub fn format(pool: Arc<Pool>, tuning: Tuning, owner: Caller) -> std::result::Result<(), MetaError> {
        let root = Node::new(0o755, owner, 0, Time::from(pool.host.now()), Body::directory(Inode::ROOT));
        Meta::create(pool, tuning, |rows| {
            root.save(rows, Inode::ROOT);
            rows.put(Single::Files.key(), &Census { next_inode: Inode::ROOT.0 + 1, inodes: 1 });
        })
    }

    pub fn open(pool: Arc<Pool>, tuning: Tuning) -> std::result::Result<Arc<Fs>, MetaError> {
        let meta = Meta::open(pool.clone(), tuning)?;
        Ok(Arc::new(Fs {
            pool,
            store: Store::new(meta.clone()),
            meta,
            flusher: Bell::default(),
            moving: Mutex::new(()),
            committing: Mutex::new(()),
            gate: RwLock::new(()),
            packing: Mutex::new(()),
            user_operations: AtomicU64::new(0),
            orphans: Mutex::default(),
            reaper: Mutex::default(),
            ranking: Mutex::default(),
            next_to_relieve: Mutex::default(),
            is_closed: AtomicBool::new(false),
            reserve_checked_at: AtomicU64::new(0),
            streams: Mutex::default(),
            damage: Mutex::default(),
            moved_bytes: AtomicU64::new(0),
        }))
    }

    pub fn tuning(&self) -> &Tuning {
        &self.meta.tuning
    }

    pub fn now(&self) -> Time {
        self.pool.host.now().into()
    }

    /// Counts what has just been deleted as available, unless that is a great deal of work.
    pub fn usage(&self) -> Result<crate::store::Usage> {
        self.reclaim_at_a_glance();
        Ok(self.store.usage()?)
    }

    /// The number of files, directories and other inodes.
    pub fn inodes(&self) -> Result<u64> {
        Ok(self.meta.rows().get_or_default::<Census>(&Single::Files.key())?.inodes)
    }
}
