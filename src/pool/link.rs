//! One attached member: its directory, its workers, its open files and its condition.
//!
//! A link only ever gets worse by itself. A failed write faults it and a hang or an unplug kills it; only
//! the metadata layer, having caught it up, brings it online.

use std::collections::BTreeMap;
use std::io::{self, ErrorKind};
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc::{Receiver, RecvTimeoutError};
use std::time::{Duration, Instant};

use parking_lot::{Mutex, RwLock};

use super::workers::{Lane, Workers};
use super::{EventKind, Health, Label, MemberId};
use crate::disk::{self, Access, Area, Disk, DiskFile, Space};
use crate::text;

/// After this long, a reader looks for another way to its bytes.
pub const PATIENCE: Duration = Duration::from_millis(500);
const MAX_OPEN_FILES: usize = 64;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Condition {
    /// Can be read. Its metadata may be behind.
    Attached,
    /// Is catching up, and gets every new metadata page meanwhile.
    Joining,
    Online,
    /// A write failed. Can still be read.
    Faulted,
    /// Hangs. Nothing more is asked of it.
    Hung,
    /// Was unplugged or released.
    Gone,
}

/// A file of a member.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum FileName {
    Meta(&'static str),
    Column { epoch: u64, counter: u64 },
}

impl FileName {
    fn location(self) -> (Area, String) {
        match self {
            FileName::Meta(name) => (Area::Meta, name.to_owned()),
            FileName::Column { epoch, counter } => (Area::Data, format!("{epoch:08x}-{counter:08x}")),
        }
    }

    /// The column file with exactly this name.
    pub fn parse_column(name: &str) -> Option<FileName> {
        let (epoch, counter) = name.split_once('-')?;
        let (epoch, counter) = (u64::from_str_radix(epoch, 16).ok()?, u64::from_str_radix(counter, 16).ok()?);
        Some(FileName::Column { epoch, counter }).filter(|column| column.location().1 == name)
    }
}

struct OpenFile {
    file: Arc<dyn DiskFile>,
    access: Access,
    /// The number of its opening, so that the oldest goes first.
    opening: u64,
}

#[derive(Default)]
struct OpenFiles {
    files: BTreeMap<FileName, OpenFile>,
    openings: u64,
}

pub struct Link {
    pub label: Label,
    pub path: PathBuf,
    pub disk: Arc<dyn Disk>,
    pub(super) workers: Arc<Workers>,
    health: Arc<Health>,
    timeout: Duration,
    /// With the reason, unless all is well.
    condition: Mutex<(Condition, Option<String>)>,
    /// Since it was last examined for joining.
    has_run_full: AtomicBool,
    open_files: RwLock<OpenFiles>,
    space: Mutex<Space>,
}

impl Link {
    pub(super) fn new(found: super::probe::Found, label: Label, health: Arc<Health>, timeout: Duration) -> Arc<Link> {
        Arc::new(Link {
            label,
            path: found.path,
            disk: found.disk,
            workers: found.workers,
            health,
            timeout,
            condition: Mutex::new((Condition::Attached, None)),
            has_run_full: AtomicBool::new(false),
            open_files: RwLock::default(),
            space: Mutex::new(found.space),
        })
    }

    pub fn id(&self) -> MemberId {
        self.label.member
    }

    pub fn name(&self) -> String {
        text::path(&self.path)
    }

    pub fn condition(&self) -> Condition {
        self.condition.lock().0
    }

    pub fn problem(&self) -> Option<String> {
        self.condition.lock().1.clone()
    }

    pub fn is_online(&self) -> bool {
        self.condition() == Condition::Online
    }

    pub fn is_readable(&self) -> bool {
        !matches!(self.condition(), Condition::Hung | Condition::Gone)
    }

    /// Whether it is faulted, and may only lack room. It was being written to, so it shares this mount's history,
    /// and what is dead there can be freed on it.
    pub fn is_crowded(&self) -> bool {
        self.condition() == Condition::Faulted && self.has_run_full.load(Ordering::Acquire)
    }

    pub fn forget_crowding(&self) {
        self.has_run_full.store(false, Ordering::Release);
    }

    /// Whether a read would probably wait behind I/O that is already late.
    pub fn is_slow(&self) -> bool {
        self.workers.stuck_for() > PATIENCE
    }

    pub fn pending_jobs(&self) -> usize {
        self.workers.jobs()
    }

    /// Moves from condition `from` to `to`, unless something has happened to the link meanwhile.
    pub fn advance(&self, from: Condition, to: Condition) -> bool {
        let mut condition = self.condition.lock();
        if condition.0 != from {
            return false;
        }
        condition.0 = to;
        if to == Condition::Online {
            condition.1 = None;
        }
        self.health.changed();
        true
    }

    /// Takes the member out of service, as `Faulted`, `Hung` or `Gone`.
    pub fn fail(&self, to: Condition, why: &str) {
        let mut condition = self.condition.lock();
        let was = condition.0;
        if matches!(was, Condition::Hung | Condition::Gone) {
            return;
        }
        *condition = (to, Some(why.to_owned()));
        self.health.changed();
        drop(condition);
        if was == Condition::Online {
            self.health.event(
                EventKind::MemberLost,
                Some(self.id()),
                format!("{} is out of service: {why}", self.name()),
            );
        }
    }

    /// Lets go of the member for good, with no alarm.
    pub(super) fn dismiss(&self, why: &str) {
        *self.condition.lock() = (Condition::Gone, Some(why.to_owned()));
        self.health.changed();
    }

    pub fn count_bad_checksums(&self, n: usize) {
        self.health.count(self.id(), |errors| &mut errors.checksum, n as u64);
    }

    pub fn count_repairs(&self, n: usize, what: &str) {
        if n > 0 {
            self.health.count(self.id(), |errors| &mut errors.repaired, n as u64);
            let message = format!("repaired corrupt {what} on {}", self.name());
            self.health.event(EventKind::CorruptionRepaired, Some(self.id()), message);
        }
    }

    /// The space as last measured.
    pub fn space(&self) -> Space {
        *self.space.lock()
    }

    /// Runs `job`, which only reads, on a worker.
    pub fn read<T: Send + 'static>(
        self: &Arc<Self>,
        lane: Lane,
        job: impl FnOnce(&Link) -> io::Result<T> + Send + 'static,
    ) -> Task<T> {
        self.submit(lane, move |link| job(link).inspect_err(|error| link.read_failed(error)))
    }

    /// Runs `job` on a worker, and faults the member if it fails, unless it is merely full.
    pub fn write<T: Send + 'static>(
        self: &Arc<Self>,
        lane: Lane,
        job: impl FnOnce(&Link) -> io::Result<T> + Send + 'static,
    ) -> Task<T> {
        self.submit(lane, move |link| link.write_unless(link.condition() == Condition::Faulted, job))
    }

    /// Like `write`, for a job that only gives space back, which a crowded member needs too.
    pub fn shrink(self: &Arc<Self>, job: impl FnOnce(&Link) -> io::Result<()> + Send + 'static) -> Task<()> {
        self.submit(Lane::Prompt, move |link| link.write_unless(!link.is_online() && !link.is_crowded(), job))
    }

    fn write_unless<T>(&self, is_unfit: bool, job: impl FnOnce(&Link) -> io::Result<T>) -> io::Result<T> {
        if is_unfit {
            return Err(io::Error::other("the member is faulted"));
        }
        job(self).inspect_err(|error| match disk::is_full(error) {
            true => self.has_run_full.store(true, Ordering::Release),
            false => self.write_failed(error),
        })
    }

    fn submit<T: Send + 'static>(
        self: &Arc<Self>,
        lane: Lane,
        job: impl FnOnce(&Link) -> io::Result<T> + Send + 'static,
    ) -> Task<T> {
        let link = self.clone();
        let result = self.workers.submit(lane, move || if link.is_readable() { job(&link) } else { Err(away()) });
        Task { link: self.clone(), result }
    }

    pub(super) fn check_deadline(&self) {
        if self.workers.stuck_for() > self.timeout {
            self.fail(Condition::Hung, &format!("no answer for {}", humantime::format_duration(self.timeout)));
        }
    }

    /// Reads from the page cache without leaving the calling thread, if the bytes are there.
    pub fn read_now(&self, name: FileName, out: &mut [u8], offset: u64) -> bool {
        self.open_files.read().files.get(&name).is_some_and(|open| open.file.read_now(out, offset))
    }
}

/// These block, even in closing a file, and so run only inside jobs.
impl Link {
    pub fn file(&self, name: FileName, access: Access) -> io::Result<Arc<dyn DiskFile>> {
        if let Some(open) = self.open_files.read().files.get(&name).filter(|open| open.access >= access) {
            return Ok(open.file.clone());
        }
        let (area, text) = name.location();
        let file = self.disk.open(area, &text, access)?;
        let mut open = self.open_files.write();
        open.openings += 1;
        let entry = OpenFile { file: file.clone(), access, opening: open.openings };
        let replaced = open.files.insert(name, entry);
        let columns = open.files.iter().filter(|(name, _)| matches!(name, FileName::Column { .. }));
        let oldest = columns.min_by_key(|(_, entry)| entry.opening).map(|(name, _)| *name);
        let evicted = oldest.filter(|_| open.files.len() > MAX_OPEN_FILES).map(|name| open.files.remove(&name));
        drop(open);
        drop((replaced, evicted));
        Ok(file)
    }

    /// Makes the next use open the file by name again, and so notice if it was deleted or swapped.
    pub fn close_file(&self, name: FileName) {
        let closed = self.open_files.write().files.remove(&name);
        drop(closed);
    }

    pub fn close_files(&self) {
        let closed = std::mem::take(&mut self.open_files.write().files);
        drop(closed);
    }

    pub fn remove_file(&self, name: FileName) -> io::Result<()> {
        self.close_file(name);
        let (area, text) = name.location();
        disk::except(ErrorKind::NotFound, self.disk.remove(area, &text)).map(drop)
    }

    /// Makes `file` durable, and confirms that it is still where a later mount will look for it.
    pub fn sync(&self, file: &dyn DiskFile) -> io::Result<()> {
        // After a failed sync the cache may show bytes that the disk lacks, even if the cause was space.
        file.sync().inspect_err(|error| self.write_failed(error))?;
        self.confirm_present()
    }

    pub fn measure_space(&self) -> io::Result<()> {
        let space = self.disk.space()?;
        *self.space.lock() = space;
        Ok(())
    }

    pub fn confirm_present(&self) -> io::Result<()> {
        self.disk.check_present().inspect_err(|error| match error.kind() {
            ErrorKind::NotFound => self.fail(Condition::Gone, "it was moved, emptied or unmounted"),
            _ => self.fail(Condition::Gone, &error.to_string()),
        })
    }

    pub fn read_failed(&self, error: &io::Error) {
        if self.confirm_present().is_ok() && error.kind() != ErrorKind::NotFound {
            self.health.count(self.id(), |errors| &mut errors.read, 1);
        }
    }

    fn write_failed(&self, error: &io::Error) {
        if self.confirm_present().is_ok() && self.condition() != Condition::Faulted {
            self.health.count(self.id(), |errors| &mut errors.write, 1);
            self.fail(Condition::Faulted, &format!("cannot write: {error}"));
        }
    }
}

fn away() -> io::Error {
    io::Error::new(ErrorKind::NotConnected, "the member is away")
}

/// A job's result, on its way. Dropping it cancels nothing.
pub struct Task<T> {
    pub link: Arc<Link>,
    result: Receiver<io::Result<T>>,
}

impl<T> Task<T> {
    /// Waits until the job ends or the member is given up.
    pub fn wait(&self) -> io::Result<T> {
        loop {
            if let Some(result) = self.wait_until(Instant::now() + PATIENCE / 4) {
                return result;
            }
        }
    }

    /// `None` means that the job is still running at `deadline`.
    pub fn wait_until(&self, deadline: Instant) -> Option<io::Result<T>> {
        match self.result.recv_timeout(deadline.saturating_duration_since(Instant::now())) {
            Ok(result) => Some(result),
            Err(RecvTimeoutError::Disconnected) => Some(Err(away())),
            Err(RecvTimeoutError::Timeout) => {
                self.link.check_deadline();
                (!self.link.is_readable()).then(|| Err(away()))
            }
        }
    }
}

/// Starts all the tasks, and then waits for each.
pub fn wait_all<T>(tasks: impl IntoIterator<Item = Task<T>>) -> Vec<(Arc<Link>, io::Result<T>)> {
    let tasks: Vec<Task<T>> = tasks.into_iter().collect();
    tasks.into_iter().map(|task| (task.link.clone(), task.wait())).collect()
}
