//! Looks for the members and spares that a mounted pool lacks: when something is mounted or goes missing, and then less
//! and less often. A pool that lacks nothing does not look.

use std::io;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::pools::choose;
use super::{WantedPool, local_places, pools_in};
use crate::maintenance::Maintenance;
use crate::mountinfo;
use crate::pool::{MemberId, Pool, Problem};

const TICK: Duration = Duration::from_millis(500);
const LONGEST_REST: Duration = Duration::from_secs(30);

struct Follower {
    wanted: Arc<WantedPool>,
    maintenance: Arc<Maintenance>,
    pool: Arc<Pool>,
    /// The mounts and what was lacking, at the last search.
    searched_with: (Vec<mountinfo::Entry>, Vec<MemberId>),
    rest: Duration,
    due: Instant,
    last_warning: Option<String>,
    has_been_active: bool,
}

/// Searches once for the members that only their last paths lead to, and then goes on in a thread that nobody waits for.
pub fn follow(wanted: Arc<WantedPool>, maintenance: &Arc<Maintenance>) -> io::Result<()> {
    let mut follower = Follower {
        wanted,
        maintenance: maintenance.clone(),
        pool: maintenance.fs().pool().clone(),
        searched_with: Default::default(),
        rest: TICK,
        due: Instant::now(),
        last_warning: None,
        has_been_active: false,
    };
    follower.step();
    follower.pool.poll();
    let run = move || loop {
        std::thread::sleep(TICK);
        follower.step();
    };
    std::thread::Builder::new().name("search".into()).spawn(run).map(drop)
}

impl Follower {
    /// Each with its last path.
    fn lacking(&self) -> Vec<(MemberId, Option<PathBuf>)> {
        let pool = &self.pool;
        let roster = pool.roster();
        let members =
            roster.members.iter().filter(|member| pool.handle(member.id).is_none() && !pool.is_offline(member.id));
        let spares = self.maintenance.spares().into_iter().filter(|spare| matches!(spare.verdict, Some(Err(_))));
        let members = members.map(|member| (member.id, pool.health().last_path(member.id)));
        members.chain(spares.map(|spare| (spare.id, Some(spare.path)))).collect()
    }

    fn step(&mut self) {
        let is_active = self.maintenance.fs().is_active();
        self.has_been_active |= is_active;
        if is_active {
            // Nobody has named the disks that have left the pool, and probing would keep them awake.
            let former = self.pool.unused_paths().into_iter().filter(|(_, problem)| *problem == Problem::Former);
            former.for_each(|(path, _)| self.pool.unwatch(&path));
        }
        let (lacking, last_paths): (Vec<MemberId>, Vec<Option<PathBuf>>) = self.lacking().into_iter().unzip();
        let situation = (if lacking.is_empty() { Vec::new() } else { mountinfo::own() }, lacking);
        if situation != self.searched_with {
            self.rest = TICK;
        } else if Instant::now() < self.due {
            return;
        }
        self.searched_with = situation;
        if !self.searched_with.1.is_empty()
            && let Err(why) = self.search(&last_paths.into_iter().flatten().collect::<Vec<_>>(), is_active)
            && self.last_warning.replace(why.clone()).as_ref() != Some(&why)
        {
            log::warn!("{why}");
        }
        self.rest = (2 * self.rest).min(LONGEST_REST);
        self.due = Instant::now() + self.rest;
    }

    fn search(&self, last_paths: &[PathBuf], is_active: bool) -> Result<(), String> {
        let scan = self.wanted.scanner.scan(local_places(last_paths)).map_err(|error| error.to_string())?;
        let pools = pools_in(&scan.seen);
        let Some(found) = pools.iter().find(|found| found.is_trusted() && found.id == self.pool.id()) else {
            return Ok(());
        };
        // The first disks can have been stale, with a name that has since gone to another pool.
        let word = &self.wanted.word;
        if !self.has_been_active && choose(&pools, word)?.is_none_or(|chosen| chosen.id != found.id) {
            return Err(format!(
                "pool {} is no longer called {word}, so its other members are not taken: unmount it, and mount again",
                found.id
            ));
        }
        // A mount that is not active may have an old roster.
        let is_wanted =
            |id: &MemberId| self.searched_with.1.contains(id) || !is_active && self.pool.roster().by_id(*id).is_none();
        let mut outcome = Ok(());
        for id in found.directories.iter().map(|seen| seen.label.member).filter(is_wanted) {
            match found.only(id) {
                Ok(seen) => seen.into_iter().for_each(|seen| self.pool.look_again(&seen.path())),
                Err(why) => outcome = Err(why),
            }
        }
        outcome
    }
}
