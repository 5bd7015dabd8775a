//! Which directories make up the pool, and which of them can be used right now.
//!
//! A member is known by its label, never by its path. Nothing is written to a directory without this
//! pool's label, except by [`Pool::create`] and [`Pool::enlist`], for a directory that the user has named.
//!
//! | part | subject |
//! |---|---|
//! | `roster`, `codes`, `code_choice`, `placement` | who belongs, with which code, and who takes a new segment. No I/O |
//! | `label`, `name`, `probe`, `sighting` | what is in a directory |
//! | `keys` | the master key of an encrypted pool, and the members' copies of its slots |
//! | `open`, `enlist`, `spare` | how directories become a pool, enter or leave one, or wait to enter |
//! | `watched_paths`, `attach` | how members are noticed to go and to come back |
//! | `handle`, `io` | one attached member: its condition, its threads and its files |
//! | `health`, `problem` | what is remembered and reported |
//!
//! Locks nest in this order: the watched paths, `Pool::quorum`, `Pool::handles`, and a handle's condition.
//! `Pool::roster` is also read under the first two. A member's queues are locked after the watched paths, and before
//! the turns. Under any other lock, no further one is taken. Only the watched paths stay locked while a disk is waited
//! for, and on a member's own threads its directory, under which its condition and its queues are looked at.

mod attach;
mod code_choice;
mod codes;
mod enlist;
mod error;
mod handle;
mod health;
mod io;
mod keys;
mod label;
mod name;
mod open;
mod options;
mod placement;
mod probe;
mod problem;
mod roster;
mod sighting;
mod spare;
mod watched_paths;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant, SystemTime};

use parking_lot::{Mutex, RwLock};

use crate::disk::Host;
pub use code_choice::choose_code;
pub use codes::{FloatingCode, members_needed, shared_code};
pub use enlist::Candidate;
pub use error::PoolError;
use handle::Shared;
pub use handle::{Condition, FileRange, MemberHandle, ReadSize, SLOW_READ_AFTER, Task, wait_all};
#[cfg(test)]
pub use health::History;
pub use health::{Errors, Event, EventKind, Health, HealthRecord, Listener};
use io::Turns;
pub use io::{FileName, Priority};
pub use label::Feature;
#[cfg(feature = "internals")]
pub use label::Label;
pub use name::PoolName;
pub use options::PoolOptions;
pub use placement::{Room, capacity, place};
pub use problem::Problem;
pub use roster::{MAX_MEMBERS, MIN_MEMBERS, Member, MemberId, PoolId, Quorum, Role, Roster, Seat};
pub use sighting::Sighting;
pub use spare::{SpareDepth, SpareFinding, SpareTask};
use watched_paths::WatchedPaths;

pub struct Pool {
    host: Arc<dyn Host>,
    id: PoolId,
    shared: Shared,
    options: PoolOptions,
    watched: WatchedPaths,
    roster: RwLock<Arc<Roster>>,
    /// Every attached directory, in whatever condition, and whether or not the roster names it.
    handles: RwLock<BTreeMap<MemberId, Arc<MemberHandle>>>,
    /// The members that the user has had the pool let go of.
    offline: Mutex<BTreeSet<MemberId>>,
    /// The quorum as last counted, with the [`Health::members_version`] for which it holds.
    quorum: Mutex<Option<(u64, Quorum)>>,
    is_read_only: AtomicBool,
}

impl Pool {
    fn new(host: Arc<dyn Host>, id: PoolId, options: PoolOptions) -> Arc<Pool> {
        let shared = Shared {
            health: Arc::new(Health::new(host.clone(), options.listener.clone())),
            turns: Turns::new(options.shares),
            cannot_punch: Arc::default(),
            features: Arc::default(),
            name: Arc::default(),
            keys: Arc::default(),
        };
        Arc::new(Pool {
            id,
            shared,
            watched: WatchedPaths::new(host.clone()),
            roster: RwLock::default(),
            handles: RwLock::default(),
            offline: Mutex::default(),
            quorum: Mutex::default(),
            is_read_only: AtomicBool::new(options.read_only),
            host,
            options,
        })
    }

    pub fn id(&self) -> PoolId {
        self.id
    }

    pub fn options(&self) -> &PoolOptions {
        &self.options
    }

    pub fn health(&self) -> &Health {
        &self.shared.health
    }

    /// The layers above take time and chance from here, so that the simulator can supply both.
    pub fn now(&self) -> SystemTime {
        self.host.now()
    }

    pub fn uptime(&self) -> Duration {
        self.host.uptime()
    }

    pub fn random(&self) -> u64 {
        self.host.random()
    }

    /// False in the simulator, where nothing else can happen while a caller waits.
    pub fn has_threads(&self) -> bool {
        self.host.has_threads()
    }

    pub fn is_read_only(&self) -> bool {
        self.is_read_only.load(Ordering::Acquire)
    }

    pub fn set_read_only(&self, is_read_only: bool) {
        self.is_read_only.store(is_read_only, Ordering::Release);
    }

    /// Stops using a directory that the roster does not name.
    pub fn dismiss(&self, handle: &MemberHandle, why: &str) {
        self.dismiss_with(handle, Problem::other(why));
    }

    fn dismiss_with(&self, handle: &MemberHandle, why: Problem) {
        handle.dismiss(why);
        if self.roster().by_id(handle.id()).is_none() {
            self.health().forget(handle.id());
        }
    }

    pub fn roster(&self) -> Arc<Roster> {
        self.roster.read().clone()
    }

    pub fn set_roster(&self, roster: Roster) {
        let old = std::mem::replace(&mut *self.roster.write(), Arc::new(roster));
        self.health().members_changed();
        let new = self.roster();
        for member in old.members.iter().filter(|member| new.by_id(member.id).is_none()) {
            self.health().forget(member.id);
            self.offline.lock().remove(&member.id);
            if let Some(handle) = self.handle(member.id) {
                handle.dismiss(Problem::Former);
            }
        }
    }

    /// Lets go of the attached directories that are not, or no longer, members.
    pub fn dismiss_strangers(&self) {
        for handle in self.readable_handles().iter().filter(|handle| self.roster().by_id(handle.id()).is_none()) {
            log::warn!("{}: {}", handle.name(), Problem::Former);
            self.dismiss_with(handle, Problem::Former);
        }
    }

    /// The member's handle, in whatever condition.
    pub fn handle(&self, id: MemberId) -> Option<Arc<MemberHandle>> {
        self.handles.read().get(&id).cloned()
    }

    /// The handle of the member in `seat`, if it can be read.
    pub fn readable_handle(&self, seat: Seat) -> Option<Arc<MemberHandle>> {
        let id = self.roster.read().by_seat(seat)?.id;
        self.handle(id).filter(|handle| handle.is_readable())
    }

    /// Every handle that can be read.
    pub fn readable_handles(&self) -> Vec<Arc<MemberHandle>> {
        self.handles.read().values().filter(|handle| handle.is_readable()).cloned().collect()
    }

    pub fn is_online(&self, id: MemberId) -> bool {
        self.handles.read().get(&id).is_some_and(|handle| handle.is_online())
    }

    /// The members that are online.
    pub fn quorum(&self) -> Quorum {
        let version = self.health().members_version();
        let mut cached = self.quorum.lock();
        if let Some((counted_at, quorum)) = *cached
            && counted_at == version
        {
            return quorum;
        }
        let quorum = self.roster().quorum(|id| self.is_online(id));
        *cached = Some((version, quorum));
        quorum
    }

    /// Whether the member in `seat` may be away for only a moment: it can be read again already, or has only just left.
    pub fn may_be_blinking(&self, seat: Seat) -> bool {
        self.readable_handle(seat).is_some()
            || self.roster().by_seat(seat).is_some_and(|member| self.health().has_just_left(member.id))
    }

    /// Whether a member that failed to answer is expected back: it was not replaced or removed, is offline, or may be
    /// blinking.
    pub fn is_expected(&self, seat: Seat) -> bool {
        self.roster().by_seat(seat).is_some_and(|member| member.votes() || self.is_offline(member.id))
            || self.may_be_blinking(seat)
    }

    /// Whether every member is online.
    pub fn is_complete(&self) -> bool {
        self.quorum().is_complete()
    }

    /// The members that can be read, whether or not they are in service.
    pub fn readable_quorum(&self) -> Quorum {
        self.roster().quorum(|id| self.handle(id).is_some_and(|handle| handle.is_readable()))
    }

    /// When a read that is asked for now counts as late.
    pub fn slow_read_deadline(&self) -> Instant {
        Instant::now() + SLOW_READ_AFTER + self.shared.turns.longest_hold()
    }

    /// Those that some member's label has.
    pub fn features(&self) -> Vec<Feature> {
        Feature::ALL.into_iter().filter(|&feature| self.has_feature(feature)).collect()
    }

    pub fn has_feature(&self, feature: Feature) -> bool {
        self.shared.features.load(Ordering::Acquire) & feature.bit() != 0
    }

    /// Each member gets the bit when its labels are next restored.
    pub fn add_feature(&self, feature: Feature) {
        self.shared.features.fetch_or(feature.bit(), Ordering::AcqRel);
    }

    pub fn name(&self) -> PoolName {
        self.shared.name.lock().clone()
    }

    /// Each member gets it when its labels are next restored.
    pub fn set_name(&self, name: PoolName) {
        *self.shared.name.lock() = name;
    }

    pub fn can_punch(&self) -> bool {
        !self.shared.cannot_punch.load(Ordering::Relaxed)
    }

    /// Groups of members that sit on one device, and so would be lost together.
    pub fn shared_devices(&self) -> Vec<Vec<String>> {
        let mut by_device = BTreeMap::<u64, Vec<String>>::new();
        for handle in self.roster().voters().filter_map(|member| self.readable_handle(member.seat)) {
            by_device.entry(handle.space().device).or_default().push(handle.name());
        }
        by_device.into_values().filter(|names| names.len() > 1).collect()
    }
}
