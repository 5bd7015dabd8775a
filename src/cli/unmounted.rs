//! Opens a pool from its directories, waiting for a daemon that is still exiting.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::Failure;
use super::paths::Sources;
use super::secrets::KeySource;
use crate::control::{Client, holders};
use crate::disk::{Access, Host, RealHost};
use crate::fs::Fs;
use crate::pool::{Pool, PoolError, PoolOptions};
use crate::text::{self, Timestamp};
use crate::tuning::Tuning;

const WAIT_AT_A_TIME: Duration = Duration::from_secs(1);
/// For a process that holds the locks and does not say who it is.
const WAIT_FOR_A_STRANGER: Duration = Duration::from_secs(5);

pub(super) enum Opened {
    Pool(Arc<Pool>),
    Mounted(Client),
}

pub(super) fn open_pool(paths: &[PathBuf], options: &PoolOptions) -> Result<Opened, PoolError> {
    super::waiting::saying("the members: a disk is slow, or a daemon is still letting go of them", || {
        open_when_released(paths, options)
    })
}

fn open_when_released(paths: &[PathBuf], options: &PoolOptions) -> Result<Opened, PoolError> {
    let host: Arc<dyn Host> = Arc::new(RealHost);
    let start = Instant::now();
    loop {
        let error = match Pool::open(host.clone(), paths, PoolOptions { lock_wait: WAIT_AT_A_TIME, ..options.clone() })
        {
            Err(error @ PoolError::InUse(_)) => error,
            other => return other.map(Opened::Pool),
        };
        match Pool::identify(&host, paths, options.io_timeout).and_then(|id| Client::for_pool(&id.to_string())) {
            Some(client) if client.identity.is_exiting => {}
            Some(client) => return Ok(Opened::Mounted(client)),
            None if start.elapsed() < WAIT_FOR_A_STRANGER => {}
            None => return Err(error),
        }
    }
}

pub(super) fn read_only() -> PoolOptions {
    PoolOptions { read_only: true, lock: Access::Read, ..PoolOptions::default() }
}

/// Only a majority is sure to include a member with the newest state.
fn warn_if_stale(fs: &Fs) {
    let quorum = fs.readable_quorum();
    if !quorum.is_majority() {
        log::warn!(
            "this is the pool as of {}, from {} of its {} members: the others may have a newer state",
            Timestamp(fs.commit_summary().time),
            quorum.present,
            quorum.members
        );
    }
}

/// For the commands that need the pool to keep still.
pub(super) fn open_unmounted(
    directories: &[PathBuf],
    key_file: Option<&Path>,
) -> Result<(Arc<Fs>, Vec<PathBuf>), Failure> {
    if let Some(mount) = directories.iter().find_map(|path| crate::control::mounts::find(path)) {
        let at = text::path(&mount.entry.path);
        return Err(Failure::new(format!(
            "{at} is a mounted pool: unmount it and name its members, or use `xcodefs scrub`"
        )));
    }
    let sources = Sources::parse(directories)?;
    let paths = sources.expand()?;
    match open_pool(&paths, &read_only())? {
        Opened::Pool(pool) => {
            KeySource::new(key_file).unlock(&pool)?;
            let fs = Fs::open(pool, Tuning::default())?;
            sources.check_is(fs.pool())?;
            warn_if_stale(&fs);
            Ok((fs, paths))
        }
        Opened::Mounted(client) => Err(Failure::new(format!(
            "this pool is mounted at {}: unmount it first",
            holders::places(&client.identity)
        ))),
    }
}
