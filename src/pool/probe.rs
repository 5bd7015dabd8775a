//! Looks at a path to see what is there, on a thread that can be left behind if the path hangs.

use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::mpsc::{Receiver, RecvTimeoutError};
use std::time::{Duration, Instant};

use super::error::PoolError;
use super::io::{FileName, Priority, Workers};
use super::label::Label;
use super::options::PoolOptions;
use super::problem::Problem;
use super::roster::{MemberId, PoolId};
use crate::disk::{Access, Area, BLOCK_BYTES, Buffer, Disk, Host, LABEL, Route, SPARE, Space, except, is_shortage};
use crate::text;

/// A directory that answered.
pub(super) struct Found {
    pub path: PathBuf,
    pub disk: Arc<dyn Disk>,
    pub workers: Arc<Workers>,
    pub space: Space,
    pub label: Option<Label>,
    /// Not if it has data without a label. Other files, such as a desktop's trash, do not keep a spare from being used.
    pub spare: Option<Label>,
    /// See [`Disk::why_forgeable`].
    pub why_forgeable: Option<String>,
    /// Holds nothing but `lost+found`.
    pub is_empty: bool,
    /// Whether it has a label and may hold data. A failure to list its data counts as yes.
    pub has_columns: bool,
}

impl Found {
    pub fn name(&self) -> String {
        text::path(&self.path)
    }

    /// For a directory without a label.
    pub fn why_no_member(&self) -> Problem {
        if self.spare.is_some() {
            return Problem::Spare;
        }
        if self.is_empty { Problem::Empty } else { Problem::Unlabelled }
    }

    /// Its id, if it is a spare of `pool`.
    pub fn spare_of(&self, pool: PoolId) -> Option<MemberId> {
        self.spare.filter(|spare| spare.pool == pool).map(|spare| spare.member)
    }

    /// A path that no user has named must not lead to what another user has put there.
    pub fn check_trusted(&self, options: &PoolOptions) -> Result<(), Problem> {
        match self.why_forgeable.as_ref().filter(|_| options.finds_members) {
            Some(why) => Err(Problem::Other(format!("ignored: {why}"))),
            None => Ok(()),
        }
    }

    /// Fails unless it can become a new member.
    pub fn check_empty(&self) -> Result<(), PoolError> {
        if self.label.is_some() {
            return Err(PoolError::AlreadyMember(self.name()));
        }
        if self.spare.is_some() {
            return Err(PoolError::Spare(self.name()));
        }
        if !self.is_empty {
            return Err(PoolError::NotEmpty(self.name()));
        }
        Ok(())
    }
}

pub(super) struct Probe(Receiver<io::Result<Found>>);

impl Probe {
    pub fn start(host: &Arc<dyn Host>, path: &Path) -> Probe {
        Probe::start_on(&Workers::new(host.has_threads()), host, path)
    }

    pub fn start_on(workers: &Arc<Workers>, host: &Arc<dyn Host>, path: &Path) -> Probe {
        let host = host.clone();
        let path = path.to_owned();
        Probe(workers.submit(Priority::Foreground, move || {
            let disk = host.open(&path)?;
            let mut names = disk.list(Area::Top)?;
            names.retain(|name| name != "lost+found");
            let is_empty = names.is_empty();
            let label = Label::read(&*disk)?;
            let may_be_spare =
                names.iter().any(|name| name == SPARE) && (label.is_some() || in_a_members_way(&*disk).is_none());
            let spare = if may_be_spare { Label::read_spare(&*disk, Route::Cached)? } else { None };
            let why_forgeable = disk.why_forgeable()?;
            if label.is_some() {
                read_device(&*disk)?;
            }
            let has_columns = label.is_some() && may_have_data(&*disk);
            let workers = Workers::new(host.has_threads());
            Ok(Found { path, space: disk.space()?, label, spare, why_forgeable, is_empty, has_columns, disk, workers })
        }))
    }

    /// `None` if it is still running at `deadline`.
    pub fn wait_until(&self, deadline: Instant) -> Option<io::Result<Found>> {
        match self.0.recv_timeout(deadline.saturating_duration_since(Instant::now())) {
            Ok(found) => Some(found),
            Err(RecvTimeoutError::Disconnected) => Some(Err(ErrorKind::OutOfMemory.into())),
            Err(RecvTimeoutError::Timeout) => None,
        }
    }

    /// Gives the path up at `deadline`.
    pub fn finish_by(&self, deadline: Instant) -> io::Result<Found> {
        self.wait_until(deadline).unwrap_or_else(|| Err(no_answer()))
    }
}

/// The entry of a spare that has what no attempt to make it a member can have left. A member would delete that.
pub(super) fn in_a_members_way(disk: &dyn Disk) -> Option<&'static str> {
    const OWN: [&str; 8] = [LABEL, super::name::FILE, super::keys::FILE, "commit", "pages", "sums", "log", "reserve"];
    let has_only_own = except(ErrorKind::NotFound, disk.list(Area::Meta))
        .is_ok_and(|names| names.iter().flatten().all(|name| OWN.iter().any(|own| name == own)));
    if may_have_data(disk) { Some("data") } else { (!has_only_own).then_some("meta") }
}

fn may_have_data(disk: &dyn Disk) -> bool {
    match disk.list(Area::Data) {
        Ok(names) => !names.is_empty(),
        Err(error) => error.kind() != ErrorKind::NotFound,
    }
}

pub(super) fn no_answer() -> io::Error {
    io::Error::new(ErrorKind::TimedOut, "it does not answer")
}

/// Fails if the device under a member cannot be read at all. The label would not do: it is so small that some
/// filesystems keep it with their own metadata, in memory. Three files are tried, so that a bad sector is no verdict.
pub(super) fn read_device(disk: &dyn Disk) -> io::Result<()> {
    let mut block = Buffer::dirty(BLOCK_BYTES);
    let mut result = Ok(());
    for name in ["commit", "log", "sums"] {
        match disk.open(Area::Meta, name, Access::Read).and_then(|file| file.read(&mut block, 0, Route::Device)) {
            Err(error) if is_device_error(&error) => result = Err(error),
            Err(error) if is_shortage(&error) => return Err(error),
            _ => return Ok(()),
        }
    }
    result
}

fn is_device_error(error: &io::Error) -> bool {
    matches!(error.raw_os_error(), Some(libc::EIO | libc::ENODEV | libc::ENXIO | libc::ENOTCONN | libc::ESTALE))
}

/// Probes all the paths at once, and refuses a directory that is named twice.
pub(super) fn probe_all(
    host: &Arc<dyn Host>,
    paths: &[PathBuf],
    timeout: Duration,
) -> Result<Vec<io::Result<Found>>, PoolError> {
    let deadline = Instant::now() + timeout;
    let probes: Vec<Probe> = paths.iter().map(|path| Probe::start(host, path)).collect();

    let results: Vec<_> = probes.iter().map(|probe| probe.finish_by(deadline)).collect();
    let identity = |n: usize| results[n].as_ref().ok().map(|found| found.disk.identity());
    for (a, b) in (0..paths.len()).flat_map(|b| (0..b).map(move |a| (a, b))) {
        if paths[a] == paths[b] || identity(a).is_some() && identity(a) == identity(b) {
            return Err(PoolError::Twice(text::path(&paths[a]), text::path(&paths[b])));
        }
    }
    Ok(results)
}

/// Locks as many of the directories as can be had, and returns the rest separately.
///
/// A daemon that is still exiting holds all its members, and is waited for. One that has left a hung
/// member behind holds only that, and the mount goes ahead without it.
pub(super) fn lock_all(
    found: Vec<Found>,
    access: Access,
    wait: Duration,
) -> Result<(Vec<Found>, Vec<Found>), PoolError> {
    const WAIT_FOR_A_MINORITY: Duration = Duration::from_secs(2);
    let start = Instant::now();
    loop {
        let locked: Vec<bool> = found.iter().map(|found| found.disk.try_lock(access).unwrap_or(false)).collect();
        let Some(first_busy) = locked.iter().position(|locked| !locked) else { return Ok((found, Vec::new())) };
        let has_most = 2 * locked.iter().filter(|&&locked| locked).count() > found.len();
        if has_most && start.elapsed() >= WAIT_FOR_A_MINORITY.min(wait) {
            let mut locked = locked.into_iter();
            return Ok(found.into_iter().partition(|_| locked.next() == Some(true)));
        }
        found.iter().for_each(|found| found.disk.unlock());
        if start.elapsed() >= wait {
            return Err(PoolError::InUse(found[first_busy].name()));
        }
        std::thread::sleep(Duration::from_millis(20));
    }
}

/// Removes all that a member holds, its labels last. Only for one that no segment names.
pub(super) fn wipe(disk: &dyn Disk) -> io::Result<()> {
    for area in [Area::Data, Area::Meta] {
        for name in except(ErrorKind::NotFound, disk.list(area))?.unwrap_or_default() {
            let name = name.to_string_lossy();
            if area == Area::Meta || FileName::parse_column(&name).is_some() {
                disk.remove(area, &name)?;
            }
        }
    }
    except(ErrorKind::NotFound, disk.remove_areas())?;
    except(ErrorKind::NotFound, disk.remove(Area::Top, LABEL)).map(drop)
}
