//! One attached member: its directory, its workers, its open files and its condition.
//!
//! | file | subject |
//! |---|---|
//! | `condition` | whether it is in service, and what changes that |
//! | `task` | how work gets onto its threads, and how long a caller waits |
//! | `directory` | when its directory is held open |
//! | `files`, `space` | what a task can do there |
//! | `timing`, `latency` | how long its reads take, and whether it is slow |
//! | `checks`, `device_checks` | how it is found to have gone |

mod checks;
mod condition;
mod device_checks;
mod directory;
mod files;
mod latency;
mod space;
mod task;
mod timing;

use std::collections::BTreeSet;
use std::io;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::Duration;

use parking_lot::Mutex;

use super::health::{EventKind, Health};
use super::io::{FileName, OpenFiles, Turns, Workers};
use super::keys::Keys;
use super::label::Label;
use super::name::PoolName;
use super::options::PoolOptions;
use super::probe::Found;
use super::roster::MemberId;
use crate::codec::Cipher;
use crate::disk::{Host, Space};
use crate::spin::Spinner;
use crate::text;
pub use condition::Condition;
use condition::Standing;
use device_checks::DeviceChecks;
use directory::MemberDirectory;
use latency::Latency;
pub use latency::{FileRange, ReadSize};
use space::Refused;
pub use task::{SLOW_READ_AFTER, Task, wait_all};

/// What all the handles of a pool have in common.
pub(super) struct Shared {
    pub health: Arc<Health>,
    pub turns: Arc<Turns>,
    /// Set once some member has turned out to be unable to punch holes.
    pub cannot_punch: Arc<AtomicBool>,
    /// The bits of the features that some member's label has, or is about to get.
    pub features: Arc<AtomicU64>,
    pub name: Arc<Mutex<PoolName>>,
    pub keys: Arc<Keys>,
}

/// Each of its mutexes guards only its own value: none but `labelling` is held while another lock is taken, or
/// across I/O.
pub struct MemberHandle {
    /// As it was found.
    pub label: Label,
    /// See [`Shared::features`].
    features: Arc<AtomicU64>,
    pool_name: Arc<Mutex<PoolName>>,
    keys: Arc<Keys>,
    /// Held while the labels are rewritten, so that a repair cannot take a new feature's bit away.
    labelling: Mutex<()>,
    pub path: PathBuf,
    pub(super) directory: MemberDirectory,
    pub(super) workers: Arc<Workers>,
    health: Arc<Health>,
    io_timeout: Duration,
    /// Guards the condition and its reason. They change together, and [`Health::members_version`] rises with each
    /// change.
    standing: Mutex<Standing>,
    /// Whether a write has found its disk full since it was last examined for joining.
    has_run_full: AtomicBool,
    reserve_bytes: Mutex<Option<u64>>,
    device_checks: Mutex<DeviceChecks>,
    pub(super) open_files: OpenFiles,
    /// The files in which a read has come to the end, or that it has not found, since this was last taken.
    short_reads: Mutex<BTreeSet<FileName>>,
    /// See [`Shared::cannot_punch`].
    cannot_punch: Arc<AtomicBool>,
    /// As last measured, less what was `refused`.
    space: Mutex<Space>,
    refused: Mutex<Refused>,
    latency: Mutex<Latency>,
    spinner: Spinner,
}

impl MemberHandle {
    pub(super) fn new(
        host: Arc<dyn Host>,
        found: Found,
        label: Label,
        shared: &Shared,
        options: &PoolOptions,
    ) -> Arc<MemberHandle> {
        found.workers.follow(&shared.turns);
        shared.features.fetch_or(label.features, Ordering::AcqRel);
        Arc::new(MemberHandle {
            label,
            features: shared.features.clone(),
            labelling: Mutex::new(()),
            pool_name: shared.name.clone(),
            keys: shared.keys.clone(),
            directory: MemberDirectory::new(host, found.path.clone(), found.disk, label, options.lock),
            path: found.path,
            workers: found.workers,
            health: shared.health.clone(),
            io_timeout: options.io_timeout,
            standing: Mutex::new(Standing::ATTACHED),
            has_run_full: AtomicBool::new(false),
            reserve_bytes: Mutex::new(None),
            device_checks: Mutex::new(DeviceChecks::new(options.probe_interval, shared.health.uptime())),
            open_files: OpenFiles::default(),
            short_reads: Mutex::default(),
            cannot_punch: shared.cannot_punch.clone(),
            space: Mutex::new(found.space),
            refused: Mutex::default(),
            latency: Mutex::default(),
            spinner: Spinner::default(),
        })
    }

    pub fn id(&self) -> MemberId {
        self.label.member
    }

    pub fn name(&self) -> String {
        text::path(&self.path)
    }

    /// See [`Pool::cipher`](super::Pool::cipher).
    pub fn cipher(&self) -> Option<&Cipher> {
        self.keys.cipher().map(Arc::as_ref)
    }

    /// The copies of the key ring count as labels. It runs inside a task.
    pub fn count_bad_labels(&self) -> io::Result<usize> {
        let disk = self.disk()?;
        Ok(self.label.count_bad_copies(&*disk)? + self.keys.count_bad_copies(&*disk, self.label.pool)?)
    }

    /// Mends the labels, and gives them the pool's features, name and keys. Returns how many were bad. It runs inside a
    /// task.
    pub fn restore_labels(&self) -> io::Result<usize> {
        let _labelling = self.labelling.lock();
        self.confirm_present()?;
        let disk = self.disk()?;
        let bad_keys = self.keys.restore(&*disk, self.label.pool)?;
        let bad_copies = Label { features: self.features.load(Ordering::Acquire), ..self.label }.restore(&*disk)?;
        let name = self.pool_name.lock().clone();
        name.restore(&*disk, self.label.pool).map(|()| bad_keys + bad_copies)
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
}
