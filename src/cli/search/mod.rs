//! Finds pools by their labels, for `pool=NAME` and `list`.
//!
//! | part | subject |
//! |---|---|
//! | `places` | where to look, from the table of mounts |
//! | `labels`, `scan` | look there, in a process that can be left behind if a disk hangs |
//! | `pools` | sorts what was seen into pools, and picks the one that is wanted |
//! | `follow` | goes on looking for a mounted pool's missing members |

mod follow;
mod labels;
mod places;
mod pools;
mod scan;

use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use super::Failure;
use crate::pool::{Pool, PoolName};
use crate::text;
pub(super) use follow::follow;
pub(super) use places::{Place, local_places, would_find};
pub(super) use pools::{FoundPool, pools_in};
pub(super) use scan::{Scanner, read_labels};

pub(super) const PREFIX: &str = "pool=";
/// While the pool has not been found, a disk that does not answer gets this long to spin up.
const SPIN_UP: Duration = Duration::from_secs(12);

/// A pool that the user has named, by its name or its id.
pub(super) struct WantedPool {
    word: String,
    scanner: Scanner,
    since: Instant,
}

impl WantedPool {
    /// `None` if the word is a path or a pattern. A directory of that very name does not count: anybody could make one.
    pub fn parse(source: &Path) -> Result<Option<WantedPool>, Failure> {
        let source = source.to_string_lossy();
        let Some(word) = source.strip_prefix(PREFIX).filter(|word| !word.contains(['/', ':', '*', '?', '['])) else {
            return Ok(None);
        };
        PoolName::check(word).map_err(Failure::usage)?;
        Ok(Some(WantedPool { word: word.to_owned(), scanner: Scanner::default(), since: Instant::now() }))
    }

    /// The search has gone by files that anybody can write. An encrypted pool that has been opened knows its real name.
    pub fn check_is(&self, pool: &Pool) -> Result<(), Failure> {
        if pool.cipher().is_none() || pools::is_called(&pool.name(), pool.id(), &self.word) {
            return Ok(());
        }
        Err(Failure::new(format!(
            "the pool {} is not called {}, although a member's meta/name says so: name the members, or give an id",
            pool.id(),
            self.word
        )))
    }

    /// The directories of its members and spares that are there now.
    pub fn find(&self) -> Result<Vec<PathBuf>, Failure> {
        loop {
            let scan = self.scanner.scan(local_places(&[]))?;
            let pools = pools_in(&scan.seen);
            if let Some(pool) = pools::choose(&pools, &self.word).map_err(Failure::new)? {
                scan.warn_of_silent();
                return Ok(pool.directories.iter().map(|seen| seen.path()).collect());
            }
            if scan.silent.is_empty() || self.since.elapsed() > SPIN_UP {
                return Err(Failure::new(pools::why_not_found(&pools, &self.word, &scan)));
            }
            std::thread::sleep(Duration::from_millis(500));
        }
    }
}

pub(super) fn out_of_reach(path: &Path) -> String {
    format!(
        "{PREFIX}NAME looks only in the top of each local mount and in the directories just under it. It finds {} only \
         once it has found another member",
        text::path(path)
    )
}

/// For a pool that has just got this name. True if it has one.
pub(super) fn warn_of_namesakes(name: &str, own_id: &str) -> bool {
    let seen = Scanner::default().scan(local_places(&[])).map(|scan| scan.seen).unwrap_or_default();
    let is_namesake =
        |pool: &&FoundPool| pool.is_trusted() && pool.name.text() == Some(name) && pool.id.to_string() != own_id;
    let pools = pools_in(&seen);
    let Some(other) = pools.iter().find(is_namesake) else { return false };
    log::warn!(
        "another pool is called {name} too: {other}. {PREFIX}{name} is refused while both are here. To rename a mounted \
         pool, run: xcodefs set MOUNTPOINT name=NAME"
    );
    true
}
