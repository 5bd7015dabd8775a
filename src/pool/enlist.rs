//! Takes a directory into the pool, for `add` and `replace`, and empties one that leaves.
//!
//! 1. [`Pool::look_at`] probes the path. The caller learns from the [`Candidate`] whether a member is there already.
//! 2. [`Pool::enlist`] labels the directory and attaches it.
//! 3. The caller gives it the metadata and commits a roster that names it. Only then is it a member. If that fails
//!    before any commit can have named it, [`Pool::unlist`] empties it again.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Instant;

use super::Pool;
use super::error::PoolError;
use super::handle::MemberHandle;
use super::io::Priority;
use super::label::Label;
use super::probe::{self, Found, Probe};
use super::roster::{Member, MemberId};
use crate::disk::{Access, Area, Disk};
use crate::text;

/// What one probe found at a path that the user has named. It keeps the directory open, but not locked.
pub struct Candidate {
    path: PathBuf,
    /// An error is reported only if the directory is to be enlisted.
    found: io::Result<Found>,
}

impl Candidate {
    /// The member of `pool`'s roster whose directory this is.
    pub fn member(&self, pool: &Pool) -> Option<Member> {
        let label = self.found.as_ref().ok()?.label?;
        if label.pool != pool.id {
            return None;
        }
        pool.roster().by_id(label.member).copied()
    }

    /// Its id, if it is a spare of `pool`.
    pub fn spare(&self, pool: &Pool) -> Option<MemberId> {
        self.found.as_ref().ok()?.spare_of(pool.id)
    }

    pub fn free_bytes(&self) -> Option<u64> {
        self.found.as_ref().ok().map(|found| found.space.free_bytes)
    }

    pub(super) fn into_found(self) -> Result<Found, PoolError> {
        self.found.map_err(|cause| PoolError::Unusable { path: text::path(&self.path), cause })
    }
}

impl Pool {
    /// Probes `path` once, and waits up to `io_timeout` for it. Nothing is written.
    pub fn look_at(&self, path: &Path) -> Candidate {
        let deadline = Instant::now() + self.options.io_timeout;
        let found = Probe::start(&self.host, path).finish_by(deadline);
        Candidate { path: path.to_owned(), found }
    }

    /// Labels the directory and attaches it. It is no member until a roster names it.
    pub fn enlist(&self, candidate: Candidate) -> Result<Arc<MemberHandle>, PoolError> {
        let found = candidate.into_found()?;
        let unusable = |cause| PoolError::Unusable { path: found.name(), cause };
        match found.label {
            Some(label) if label.pool == self.id => {
                if self.roster().by_id(label.member).is_some() {
                    return Err(PoolError::OwnMember(found.name()));
                }
                if found.has_columns {
                    return Err(PoolError::FormerMember(found.name()));
                }
                // An earlier attempt was interrupted before it held anything.
                probe::wipe(&*self.reopen(&found)?).map_err(unusable)?;
            }
            None if found.spare_of(self.id).is_some() => {}
            _ => found.check_empty()?,
        }
        // The handle of a member that was emptied may still hold the lock on this directory. A poll releases it.
        self.poll();
        let disk = self.reopen(&found)?;
        self.label(Found { disk, ..found })
    }

    /// Opens the path again, and fails if another directory has taken the place of the one that was probed.
    fn reopen(&self, found: &Found) -> Result<Arc<dyn Disk>, PoolError> {
        let disk = self.host.open(&found.path).map_err(|cause| PoolError::Unusable { path: found.name(), cause })?;
        if disk.identity() != found.disk.identity() {
            return Err(PoolError::InUse(found.name()));
        }
        Ok(disk)
    }

    /// Locks an empty directory, writes a new label to it, and attaches it.
    pub(super) fn label(&self, found: Found) -> Result<Arc<MemberHandle>, PoolError> {
        let unusable = |path, cause| PoolError::Unusable { path, cause };
        if !found.disk.try_lock(Access::Write).map_err(|cause| unusable(found.name(), cause))? {
            return Err(PoolError::InUse(found.name()));
        }
        let label = Label::new(self.id, MemberId(self.host.random()));
        let disk = found.disk.clone();
        let written = found.workers.submit(Priority::Foreground, move || {
            let write = || {
                disk.make_areas()?;
                label.restore(&*disk)?;
                disk.sync(Area::Top)
            };
            let written = write();
            if written.is_err() {
                let _ = probe::wipe(&*disk);
            }
            written
        });
        if let Err(cause) = written.recv_timeout(self.options.io_timeout).unwrap_or_else(|_| Err(probe::no_answer())) {
            let name = found.name();
            // Closing the directory can block too.
            drop(found.workers.clone().submit(Priority::Foreground, move || found.disk.unlock()));
            return Err(unusable(name, cause));
        }
        // A poll takes an attached directory without a label for a member that has been emptied. So the label comes
        // first.
        Ok(self.attach_at_new_path(found, label))
    }

    /// Undoes [`Pool::enlist`].
    pub fn unlist(&self, handle: &Arc<MemberHandle>) {
        let _ = handle.submit_wipe().wait();
        self.dismiss(handle, "it was not added");
    }

    /// Empties a directory that has been drained, and that the roster no longer names.
    pub fn erase(&self, handle: &Arc<MemberHandle>) {
        let erased = handle.clone();
        let result = handle.workers.submit(Priority::Foreground, move || {
            erased.close_files();
            // A poll may have released it already.
            probe::wipe(&*erased.directory.open_again()?)
        });
        if let Ok(Err(error)) = result.recv_timeout(self.options.io_timeout) {
            log::warn!("{} is no longer a member, but could not be emptied: {error}", handle.name());
        }
        // It can have been the new disk at the path of a member that is still expected.
        let is_expected_there = |member: &Member| self.health().last_path(member.id).as_ref() == Some(&handle.path);
        if !self.roster().voters().any(is_expected_there) {
            self.watched.abandon(&handle.path);
        }
        self.poll();
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::disk::sim::{Machine, World};

    #[test]
    fn a_directory_that_took_the_place_of_the_probed_one_is_not_wiped() {
        let machine = Machine::new(0);
        let paths: Vec<_> = (0..4).map(|_| World::path(machine.world().add_drive(1 << 20))).collect();
        let pool = Pool::create(Arc::new(machine.clone()), &paths[..3], "xcode").unwrap();
        let interrupted = pool.enlist(pool.look_at(&paths[3])).unwrap();
        pool.dismiss(&interrupted, "it was not added");

        let candidate = pool.look_at(&paths[3]);
        machine.world().plug_at(0, paths[3].clone());
        let writes = machine.world().drives[0].writes;
        assert!(matches!(pool.enlist(candidate), Err(PoolError::InUse(_))));
        assert_eq!(machine.world().drives[0].writes, writes);

        machine.world().plug(3);
        assert!(pool.enlist(pool.look_at(&paths[3])).is_ok());
    }
}
