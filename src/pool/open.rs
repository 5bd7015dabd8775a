//! Makes a [`Pool`] from directories: empty ones for `create`, and labelled ones for everything else.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use super::code_choice::choose_code;
use super::error::PoolError;
use super::io::descriptors_needed;
use super::label::Feature;
use super::probe::{self, Found};
use super::problem::Problem;
use super::roster::{MAX_MEMBERS, PoolId, Roster};
use super::{Pool, PoolOptions};
use crate::disk::Host;
use crate::text;

/// Returns the code's name for the roster, and the directories, which are all empty.
fn probe_for_creation(host: &Arc<dyn Host>, paths: &[PathBuf], code: &str) -> Result<(String, Vec<Found>), PoolError> {
    let names: Vec<String> = paths.iter().map(|path| text::path(path)).collect();
    let code = choose_code(code, &names)?;
    check_descriptor_limit(&**host, paths.len())?;
    let mut empty = Vec::new();
    for (path, found) in names.into_iter().zip(probe::probe_all(host, paths, PoolOptions::default().io_timeout)?) {
        let found = found.map_err(|cause| PoolError::Unusable { path, cause })?;
        found.check_empty()?;
        empty.push(found);
    }
    Ok((code, empty))
}

impl Pool {
    /// Whether [`Pool::create`] would begin. Nothing is written.
    pub fn check_creatable(host: &Arc<dyn Host>, paths: &[PathBuf], code: &str) -> Result<(), PoolError> {
        probe_for_creation(host, paths, code).map(drop)
    }

    /// Labels empty directories as a new pool. The caller writes its first commit, or calls [`Pool::undo_create`].
    pub fn create(host: Arc<dyn Host>, paths: &[PathBuf], code: &str) -> Result<Arc<Pool>, PoolError> {
        let (code, empty) = probe_for_creation(&host, paths, code)?;
        let mut roster = Roster { code, ..Roster::default() };
        let id = PoolId(u128::from(host.random()) << 64 | u128::from(host.random()));
        let pool = Pool::new(host, id, PoolOptions::default());
        Feature::of_code(&roster.code).into_iter().for_each(|feature| pool.add_feature(feature));
        for found in empty {
            let handle = pool.label(found).inspect_err(|_| pool.undo_create())?;
            roster.insert(roster.members.len(), handle.id());
        }
        pool.set_roster(roster);
        Ok(pool)
    }

    pub fn undo_create(&self) {
        self.readable_handles().iter().for_each(|handle| self.unlist(handle));
    }

    /// Attaches the members found at `paths`, and watches the paths where none is. The roster stays empty
    /// until the metadata layer has read it.
    pub fn open(host: Arc<dyn Host>, paths: &[PathBuf], options: PoolOptions) -> Result<Arc<Pool>, PoolError> {
        check_descriptor_limit(&*host, paths.len().min(MAX_MEMBERS))?;
        let mut members: Vec<Found> = Vec::new();
        let mut absent: Vec<(PathBuf, Problem)> = Vec::new();
        for (path, found) in paths.iter().zip(probe::probe_all(&host, paths, options.io_timeout)?) {
            match found {
                Ok(found) if let Err(why) = found.check_trusted(&options) => absent.push((path.clone(), why)),
                Ok(found) if found.label.is_some() => {
                    check_belongs(&found, &members)?;
                    members.push(found);
                }
                Ok(found) => absent.push((path.clone(), found.why_no_member())),
                Err(error) => absent.push((path.clone(), Problem::other(error))),
            }
        }
        let Some(label) = members.first().and_then(|found| found.label) else {
            let lines: Vec<String> =
                absent.iter().map(|(path, why)| format!("  {}: {why}", text::path(path))).collect();
            return Err(PoolError::NoMembers(lines.join("\n")));
        };
        let (members, busy) = probe::lock_all(members, options.lock, options.lock_wait)?;
        absent.extend(busy.into_iter().map(|found| (found.path, Problem::Busy)));
        let pool = Pool::new(host, label.pool, options);
        for (label, found) in members.into_iter().filter_map(|found| Some((found.label?, found))) {
            pool.attach_at_new_path(found, label);
        }
        for (path, why) in absent {
            pool.watched.add_unused(path, why);
        }
        Ok(pool)
    }

    /// The pool that the first labelled directory among `paths` belongs to.
    pub fn identify(host: &Arc<dyn Host>, paths: &[PathBuf], timeout: Duration) -> Option<PoolId> {
        let probed = probe::probe_all(host, paths, timeout).ok()?;
        let label = probed.into_iter().flatten().find_map(|found| found.label)?;
        Some(label.pool)
    }
}

fn check_descriptor_limit(host: &dyn Host, members: usize) -> Result<(), PoolError> {
    let needed = descriptors_needed(members);
    let limit = host.descriptor_limit();
    if limit < needed { Err(PoolError::DescriptorLimit { needed, limit }) } else { Ok(()) }
}

fn check_belongs(found: &Found, earlier: &[Found]) -> Result<(), PoolError> {
    let Some(label) = found.label else { return Ok(()) };
    if !label.is_understood() {
        return Err(PoolError::Newer { path: found.name(), version: label.version, features: label.features });
    }
    earlier.iter().try_for_each(|other| match other.label {
        Some(theirs) if theirs.pool != label.pool => Err(PoolError::TwoPools(other.name(), found.name())),
        Some(theirs) if theirs.member == label.member => Err(PoolError::Copies(other.name(), found.name())),
        _ => Ok(()),
    })
}
