//! The directories that are kept ready to take a member's place.
//!
//! A spare holds one file, `spare`: a label with an id of its own, and a block for trying writes. So the empty mountpoint
//! that its disk leaves behind is never taken for it, and no release takes it for a member. It is not held open.

use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::sync::mpsc::{Receiver, RecvTimeoutError};
use std::time::Instant;

use super::Pool;
use super::enlist::Candidate;
use super::error::PoolError;
use super::io::{Priority, Workers};
use super::label::Label;
use super::probe::{in_a_members_way, no_answer};
use super::roster::MemberId;
use crate::disk::{Access, Area, BLOCK_BYTES, Buffer, Disk, Route, SPARE, Space, except};

/// How far a spare is checked.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SpareDepth {
    /// That it is there. This does not wake its disk.
    Look,
    /// That its disk reads, and unless the pool is read-only, that it writes.
    Try,
}

pub enum SpareFinding {
    Ready(Space),
    /// It has taken a member's place, or was added.
    Enlisted,
}

/// Work on a spare that may hang, on a thread of its own.
pub struct SpareTask<T>(Receiver<io::Result<T>>);

impl<T> SpareTask<T> {
    /// `None` if it is still running at `deadline`.
    pub fn wait_until(&self, deadline: Instant) -> Option<io::Result<T>> {
        match self.0.recv_timeout(deadline.saturating_duration_since(Instant::now())) {
            Ok(result) => Some(result),
            Err(RecvTimeoutError::Disconnected) => Some(Err(ErrorKind::OutOfMemory.into())),
            Err(RecvTimeoutError::Timeout) => None,
        }
    }
}

/// Fails unless writes reach the device, and come back from it.
fn try_writing(disk: &dyn Disk, pattern: u64) -> io::Result<()> {
    let file = disk.open(Area::Top, SPARE, Access::Write)?;
    let written = Buffer::padded(&pattern.to_le_bytes());
    file.write(&written, BLOCK_BYTES as u64, Route::Device)?;
    file.sync()?;
    let mut read = Buffer::zeroed(BLOCK_BYTES);
    file.read(&mut read, BLOCK_BYTES as u64, Route::Device)?;
    if *read == *written { Ok(()) } else { Err(io::Error::other("it does not keep what is written to it")) }
}

impl Pool {
    /// Makes an empty directory a spare, and returns its id. One of this pool's spares stays as it is.
    pub fn label_spare(&self, candidate: Candidate) -> Result<MemberId, PoolError> {
        let found = candidate.into_found()?;
        if let Some(id) = found.spare_of(self.id).filter(|_| found.label.is_none()) {
            return Ok(id);
        }
        match found.label.filter(|label| label.pool == self.id) {
            Some(label) if self.roster().by_id(label.member).is_some() => {
                return Err(PoolError::OwnMember(found.name()));
            }
            Some(_) => return Err(PoolError::FormerMember(found.name())),
            None => found.check_empty()?,
        }
        let label = Label::new(self.id, MemberId(self.host.random()));
        let path = found.name();
        let pattern = self.host.random();
        let written = SpareTask(found.workers.clone().submit(Priority::Foreground, move || {
            let disk = &*found.disk;
            let write = || {
                disk.open(Area::Top, SPARE, Access::Write)?.write(
                    &Buffer::padded(&label.encode()),
                    0,
                    Route::Device,
                )?;
                try_writing(disk, pattern)?;
                disk.sync(Area::Top)
            };
            write().inspect_err(|_| drop(disk.remove(Area::Top, SPARE)))
        }));
        self.finish(&written).map(|()| label.member).map_err(|cause| PoolError::Unusable { path, cause })
    }

    fn finish(&self, task: &SpareTask<()>) -> io::Result<()> {
        task.wait_until(Instant::now() + self.options.io_timeout).unwrap_or_else(|| Err(no_answer()))
    }

    /// Runs `work` if the directory at `path` is that spare.
    fn on_spare<T: Send + 'static>(
        &self,
        (id, path): (MemberId, &Path),
        route: Route,
        work: impl FnOnce(&dyn Disk) -> io::Result<T> + Send + 'static,
    ) -> SpareTask<T> {
        let host = self.host.clone();
        let path = path.to_owned();
        let own = Label::new(self.id, id);
        SpareTask(Workers::new(host.has_threads()).submit(Priority::Foreground, move || {
            let disk = host.open(&path)?;
            if Label::read_spare(&*disk, route)? != Some(own) {
                return Err(io::Error::new(ErrorKind::NotFound, "it is not there: is its disk mounted?"));
            }
            work(&*disk)
        }))
    }

    pub fn check_spare(&self, id: MemberId, path: &Path, depth: SpareDepth) -> SpareTask<SpareFinding> {
        let pool = self.id;
        let roster = self.roster();
        let access = if self.is_read_only() { Access::Read } else { Access::Write };
        let pattern = self.host.random();
        let route = if depth == SpareDepth::Try { Route::Device } else { Route::Cached };
        self.on_spare((id, path), route, move |disk| {
            if Label::read(disk)?.is_some_and(|label| label.pool == pool && roster.by_id(label.member).is_some()) {
                return Ok(SpareFinding::Enlisted);
            }
            if depth == SpareDepth::Try
                && let Some(name) = in_a_members_way(disk)
            {
                return Err(io::Error::other(format!("something called {name} is in it: move that away")));
            }
            if depth == SpareDepth::Try && access == Access::Write {
                try_writing(disk, pattern)?;
            }
            Ok(SpareFinding::Ready(disk.space()?))
        })
    }

    /// The pool's spares that have been found at the paths which it watches.
    pub fn spares_at_watched_paths(&self) -> Vec<(PathBuf, MemberId)> {
        let own = self.watched.spares().into_iter().filter(|(_, label)| label.pool == self.id);
        own.map(|(path, label)| (path, label.member)).collect()
    }

    /// Takes the spare's label away.
    pub fn erase_spare(&self, id: MemberId, path: &Path) -> io::Result<()> {
        self.finish(&self.on_spare((id, path), Route::Cached, |disk| {
            except(ErrorKind::NotFound, disk.remove(Area::Top, SPARE))?;
            disk.sync(Area::Top)
        }))
    }
}
