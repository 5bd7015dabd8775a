//! One attached member: its directory, its workers, its open files and its condition.
//!
//! A link only ever gets worse by itself. A failed write faults it and a hang or an unplug kills it; only
//! the metadata layer, having caught it up, brings it online.

use std::io::{self, ErrorKind};
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc::{Receiver, RecvTimeoutError};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::device_checks::DeviceChecks;
use super::open_files::OpenFiles;
use super::workers::{Lane, Workers};
use super::{EventKind, Health, Label, MemberId, Pool, probe};
use crate::disk::{self, Access, Area, Disk, DiskFile, Space};
use crate::text;

/// After this long, a reader looks for another way to its bytes.
pub const PATIENCE: Duration = Duration::from_millis(500);
pub const TOO_FULL: &str = "its disk is too full for the metadata";
/// After this long, a quota may have been raised.
const REFUSAL_HOLDS_FOR: Duration = Duration::from_secs(120);
/// Descriptors that have run out mostly come back as other jobs end.
const SHORTAGE_RETRIES: usize = 4;
const SHORTAGE_PAUSE: Duration = Duration::from_millis(25);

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
    /// The size of its reserve for the next commit, as last seen.
    pub reserve_bytes: Mutex<Option<u64>>,
    device_checks: Mutex<DeviceChecks>,
    pub(super) open_files: OpenFiles,
    /// The pool's.
    cannot_punch: Arc<AtomicBool>,
    space: Mutex<Space>,
    /// Free space that the disk reports and has refused to give, as under a quota, and when that was.
    refused: Mutex<(u64, Duration)>,
}

impl Link {
    pub(super) fn new(found: probe::Found, label: Label, pool: &Pool) -> Arc<Link> {
        found.workers.follow(&pool.turns);
        Arc::new(Link {
            label,
            path: found.path,
            disk: found.disk,
            workers: found.workers,
            health: pool.health.clone(),
            timeout: pool.options.io_timeout,
            condition: Mutex::new((Condition::Attached, None)),
            has_run_full: AtomicBool::new(false),
            reserve_bytes: Mutex::new(None),
            device_checks: Mutex::new(DeviceChecks::new(pool.options.probe_interval, pool.host.uptime())),
            open_files: OpenFiles::default(),
            cannot_punch: pool.cannot_punch.clone(),
            space: Mutex::new(found.space),
            refused: Mutex::default(),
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

    /// Whether what is dead can be freed on it.
    pub fn can_shrink(&self) -> bool {
        self.is_online() || self.is_crowded()
    }

    /// Whether its columns count as protection. Those of a member that only lacks room do.
    pub fn is_sound(&self) -> bool {
        let condition = self.condition.lock();
        match condition.0 {
            Condition::Faulted => condition.1.as_deref() == Some(TOO_FULL),
            Condition::Hung | Condition::Gone => false,
            _ => true,
        }
    }

    pub fn forget_crowding(&self) {
        self.has_run_full.store(false, Ordering::Release);
    }

    /// Whether a read would probably wait behind I/O that is already late.
    pub fn is_slow(&self) -> bool {
        self.workers.stuck_for() > PATIENCE
    }

    /// How long it has kept some request waiting.
    pub fn silent_for(&self) -> Duration {
        self.workers.stuck_for()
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
        if !self.is_readable() {
            self.health.note_departure(self.id());
        }
        if was == Condition::Online {
            self.health.event(
                EventKind::MemberLost,
                Some(self.id()),
                format!("{} is out of service: {why}", self.name()),
            );
        }
    }

    /// Faults the member for a write to its metadata that failed, unless the daemon's own shortage was the cause.
    pub fn blame(&self, error: &io::Error) {
        if disk::is_shortage(error) {
            self.postpone_joining();
        } else if self.condition() != Condition::Faulted {
            match disk::is_full(error) {
                true => self.leave_behind(),
                false => self.fail(Condition::Faulted, &format!("cannot write: {error}")),
            }
        }
    }

    /// Puts a member that is joining back as it was, to be tried again.
    pub fn postpone_joining(&self) {
        self.advance(
            Condition::Joining,
            if self.problem().is_some() { Condition::Faulted } else { Condition::Attached },
        );
    }

    /// Takes the member out of service until it has room for the metadata.
    pub fn leave_behind(&self) {
        self.has_run_full.store(true, Ordering::Release);
        self.fail(Condition::Faulted, TOO_FULL);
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
        self.submit(Lane::Prompt, move |link| link.write_unless(!link.can_shrink(), job))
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
        self.open_files.read_now(name, out, offset)
    }
}

/// These block, even in closing a file, and so run only inside jobs.
impl Link {
    pub fn file(&self, name: FileName, access: Access) -> io::Result<Arc<dyn DiskFile>> {
        if let Some(file) = self.open_files.get(name, access) {
            return Ok(file);
        }
        let (area, text) = name.location();
        let mut opened = self.disk.open(area, &text, access);
        for _ in 0..SHORTAGE_RETRIES {
            if opened.as_ref().is_err_and(disk::is_shortage) {
                self.open_files.keep_columns(0);
                self.workers.pause(SHORTAGE_PAUSE);
                opened = self.disk.open(area, &text, access);
            }
        }
        opened.inspect(|file| self.open_files.insert(name, access, file.clone()))
    }

    /// Makes the next use open the file by name again, and so notice if it was deleted or swapped.
    pub fn close_file(&self, name: FileName) {
        self.open_files.close(name);
    }

    pub fn close_files(&self) {
        self.open_files.close_all();
    }

    /// Gives a range's space back, unless some member of the pool cannot. Space is then counted in whole files on all.
    pub fn punch(&self, file: &dyn DiskFile, offset: u64, len: u64) -> io::Result<()> {
        if !self.cannot_punch.load(Ordering::Relaxed)
            && disk::except(ErrorKind::Unsupported, file.punch(offset, len))?.is_none()
        {
            self.cannot_punch.store(true, Ordering::Relaxed);
        }
        Ok(())
    }

    pub fn remove_file(&self, name: FileName) -> io::Result<()> {
        self.close_file(name);
        let (area, text) = name.location();
        disk::except(ErrorKind::NotFound, self.disk.remove(area, &text)).map(drop)
    }

    /// Makes `file` durable, and confirms that it is still where a later mount will look for it.
    pub fn sync(&self, file: &dyn DiskFile) -> io::Result<()> {
        // After a failed sync the cache may show bytes that the disk lacks, even if the cause was space or memory.
        file.sync().inspect_err(|error| self.fault(error))?;
        self.confirm_present()
    }

    pub fn measure_space(&self) -> io::Result<()> {
        let mut space = self.disk.space()?;
        let (refused_bytes, refused_at) = *self.refused.lock();
        if self.health.uptime() < refused_at + REFUSAL_HOLDS_FOR {
            space.free_bytes = space.free_bytes.saturating_sub(refused_bytes);
        }
        *self.space.lock() = space;
        Ok(())
    }

    /// Notes that the disk had no room for `bytes`. If it says that it has, it is believed to have half of them.
    pub fn note_refusal(&self, bytes: u64) -> io::Result<()> {
        let free_bytes = self.disk.space()?.free_bytes;
        if free_bytes >= bytes {
            *self.refused.lock() = (free_bytes - bytes / 2, self.health.uptime());
        }
        self.measure_space()
    }

    pub fn confirm_present(&self) -> io::Result<()> {
        self.disk.check_present().inspect_err(|error| self.lose(error))
    }

    /// Finds out all that it can without waking the disk, and reads from that only when it is due.
    pub(super) fn check(&self, access: Access) -> io::Result<()> {
        self.open_files.trim();
        self.confirm_present()?;
        match self.disk.check_filesystem(access) {
            Err(error) if error.kind() == ErrorKind::ReadOnlyFilesystem => self.fault(&error),
            checked => checked.inspect_err(|error| self.lose(error))?,
        }
        let signs = self.disk.device_signs();
        let now = self.health.uptime();
        if self.device_checks.lock().is_due(signs, now) {
            self.check_device()?;
            self.device_checks.lock().note_read(now);
        }
        self.measure_space()
    }

    /// Reads from the disk itself, and takes the member out of service if that cannot be done at all.
    pub fn check_device(&self) -> io::Result<()> {
        probe::read_device(&*self.disk).inspect_err(|error| self.lose(error))
    }

    /// A disk that fails every read is away. What is on it may be sound, and must not be taken for corrupt.
    pub fn read_failed(&self, error: &io::Error) {
        if disk::is_shortage(error) {
            self.health.note_shortage();
        } else if self.confirm_present().is_ok() && error.kind() != ErrorKind::NotFound {
            self.health.count(self.id(), |errors| &mut errors.read, 1);
            let _ = self.check_device();
        }
    }

    fn write_failed(&self, error: &io::Error) {
        if disk::is_shortage(error) { self.health.note_shortage() } else { self.fault(error) }
    }

    fn fault(&self, error: &io::Error) {
        let _ = self.confirm_present();
        if self.is_readable() && self.condition() != Condition::Faulted {
            self.health.count(self.id(), |errors| &mut errors.write, 1);
            self.fail(Condition::Faulted, &format!("cannot write: {error}"));
        }
    }

    fn lose(&self, error: &io::Error) {
        match error.kind() {
            _ if disk::is_shortage(error) => self.health.note_shortage(),
            ErrorKind::NotFound => self.fail(Condition::Gone, "it was moved, emptied or unmounted"),
            _ => self.fail(Condition::Gone, &error.to_string()),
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
            Err(RecvTimeoutError::Disconnected) => {
                self.link.health.note_shortage();
                Some(Err(ErrorKind::OutOfMemory.into()))
            }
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
