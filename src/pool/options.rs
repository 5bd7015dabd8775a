//! How a pool is opened.

use std::time::Duration;

use super::health::Listener;
use super::io::TimeShares;
use crate::disk::Access;

#[derive(Clone)]
pub struct PoolOptions {
    /// At the start. A remount changes [`super::Pool::is_read_only`].
    pub read_only: bool,
    /// How the members are locked. Commands that only look at the pool share the lock.
    pub lock: Access,
    /// How long to wait for another process to let go of the members.
    pub lock_wait: Duration,
    pub io_timeout: Duration,
    /// How often each member's disk is read, to find one that has died while idle.
    pub probe_interval: Option<Duration>,
    /// How long a member is out of service before a spare takes its place.
    pub spare_after: Option<Duration>,
    /// Whether the paths come from a search, and not from the user.
    pub finds_members: bool,
    pub shares: TimeShares,
    pub listener: Option<Listener>,
}

impl Default for PoolOptions {
    fn default() -> PoolOptions {
        PoolOptions {
            read_only: false,
            lock: Access::Write,
            lock_wait: Duration::ZERO,
            io_timeout: Duration::from_secs(30),
            probe_interval: Some(Duration::from_secs(12 * 3600)),
            spare_after: Some(Duration::from_secs(3600)),
            finds_members: false,
            shares: TimeShares::default(),
            listener: None,
        }
    }
}
