//! Simulated disks, a simulated clock and seeded random numbers: a whole machine that can lose power.
//!
//! Nothing here uses a thread or the real time, so one seed always gives one run.

mod entropy;
mod file;
mod handles;

use std::collections::BTreeMap;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use fastrand::Rng;
use parking_lot::{Mutex, MutexGuard};

use super::{Area, BLOCK_BYTES, Disk, Host};
use crate::codec::Entropy;
pub use entropy::SimEntropy;
use file::SimFile;

/// The chance of each fault, for each call that it could strike.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Faults {
    pub read_error: f64,
    pub write_error: f64,
    pub sync_error: f64,
    /// The write is acknowledged, and never happens.
    pub lost_write: f64,
    /// The write is acknowledged, and lands elsewhere in the file.
    pub misdirected_write: f64,
}

/// Something that went wrong, and for which drive. A test takes these as the reasons that an error may have.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Incident {
    Unplugged(usize),
    /// A call got an injected EIO.
    Failed(usize),
    /// A call got EMFILE or ENOMEM, which says nothing about any drive.
    Shortage,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Cable {
    Pull(usize),
    Plug(usize),
}

type Name = (Area, String);

/// One member's filesystem. Files are numbered, and live on while open.
#[derive(Clone, Default)]
pub struct Drive {
    files: BTreeMap<u64, SimFile>,
    next_file: u64,
    names: BTreeMap<Name, u64>,
    durable_names: BTreeMap<Name, u64>,
    /// Whether `meta/` and `data/` exist.
    has_areas: bool,
    has_durable_areas: bool,
    /// Rises with each unplugging, which ends every handle.
    connection: u64,
    is_locked: bool,
    pub capacity_bytes: u64,
    /// What another program has taken.
    pub foreign_bytes: u64,
    /// Nor can it allocate ahead.
    pub cannot_punch: bool,
    pub faults: Faults,
    pub read_bytes: u64,
    pub writes: u64,
}

impl Drive {
    /// Whether a process has taken hold of it since it was last plugged in.
    pub fn is_locked(&self) -> bool {
        self.is_locked
    }

    pub fn used_bytes(&self) -> u64 {
        self.names.values().map(|file| self.files[file].allocated_bytes()).sum()
    }

    pub fn free_bytes(&self) -> u64 {
        self.capacity_bytes.saturating_sub(self.used_bytes() + self.foreign_bytes)
    }

    /// The files of an area, each with its length and the space that it takes.
    pub fn listing(&self, area: Area) -> BTreeMap<String, (u64, u64)> {
        let names = self.names.iter().filter(|(name, _)| name.0 == area);
        names
            .map(|(name, file)| (name.1.clone(), (self.files[file].len(), self.files[file].allocated_bytes())))
            .collect()
    }

    /// XORs `pattern` into a file behind everybody's back.
    pub fn corrupt(&mut self, area: Area, name: &str, offset: u64, pattern: &[u8]) {
        if let Some(file) = self.names.get(&(area, name.to_owned())).and_then(|file| self.files.get_mut(file)) {
            file.corrupt(offset, pattern);
        }
    }

    pub fn delete(&mut self, area: Area, name: &str) {
        self.names.remove(&(area, name.to_owned()));
        self.durable_names.remove(&(area, name.to_owned()));
    }

    /// Each change that was not synced survives or not, whatever came before or after it.
    fn lose_power(&mut self, rng: &mut Rng) {
        let survival = [0.0, 0.5, 0.9, rng.f64()][rng.usize(..4)];
        let all: Vec<Name> = self.names.keys().chain(self.durable_names.keys()).cloned().collect();
        for name in all.into_iter().filter(|_| rng.f64() < survival) {
            match self.names.get(&name) {
                Some(&file) => self.durable_names.insert(name, file),
                None => self.durable_names.remove(&name),
            };
        }
        let has_areas = if rng.f64() < survival { self.has_areas } else { self.has_durable_areas };
        self.durable_names.retain(|name, _| has_areas || name.0 == Area::Top);
        self.names = self.durable_names.clone();
        self.has_areas = has_areas;
        self.has_durable_areas = has_areas;
        self.disconnect();
        self.files.values_mut().for_each(|file| file.lose_power(rng, survival));
    }

    fn disconnect(&mut self) {
        self.connection += 1;
        self.is_locked = false;
        self.files.retain(|file, _| self.names.values().chain(self.durable_names.values()).any(|named| named == file));
    }
}

#[derive(Clone)]
pub struct World {
    pub rng: Rng,
    pub entropy: Arc<SimEntropy>,
    pub clock: Duration,
    pub drives: Vec<Drive>,
    /// The drive that is plugged in at each path.
    paths: BTreeMap<PathBuf, usize>,
    /// Counts the calls that change or sync something.
    pub changes: u64,
    /// From this change on, every call fails.
    pub halts_at: Option<u64>,
    /// Counts every call, reads too.
    calls: u64,
    /// What happens to the cables just before the call with each number.
    schedule: BTreeMap<u64, Vec<Cable>>,
    /// The chance that opening a file or a directory finds no descriptor, or no memory.
    pub shortage: f64,
    pub incidents: Vec<Incident>,
}

impl World {
    pub fn is_halted(&self) -> bool {
        self.halts_at.is_some_and(|at| self.changes >= at)
    }

    /// Makes an empty drive, and plugs it in.
    pub fn add_drive(&mut self, capacity_bytes: u64) -> usize {
        self.drives
            .push(Drive { capacity_bytes: capacity_bytes.next_multiple_of(BLOCK_BYTES as u64), ..Drive::default() });
        self.plug(self.drives.len() - 1);
        self.drives.len() - 1
    }

    pub fn path(drive: usize) -> PathBuf {
        format!("/d{drive}").into()
    }

    pub fn is_plugged(&self, drive: usize) -> bool {
        self.paths.contains_key(&World::path(drive))
    }

    pub fn plug(&mut self, drive: usize) {
        self.plug_at(drive, World::path(drive));
    }

    /// Like a mount over `path`, it hides the drive that was there.
    pub fn plug_at(&mut self, drive: usize, path: PathBuf) {
        self.paths.insert(path, drive);
    }

    /// The drive loses its power too.
    pub fn unplug(&mut self, drive: usize) {
        self.paths.remove(&World::path(drive));
        self.drives[drive].lose_power(&mut self.rng);
        self.incidents.push(Incident::Unplugged(drive));
    }

    /// Moves a cable once `calls` more calls have been made, whatever the caller is in the middle of.
    pub fn schedule(&mut self, calls: u64, cable: Cable) {
        self.schedule.entry(self.calls + calls).or_default().push(cable);
    }

    pub fn has_schedule(&self) -> bool {
        !self.schedule.is_empty()
    }

    pub fn clear_schedule(&mut self) {
        self.schedule.clear();
    }

    fn begin_call(&mut self) {
        for cable in self.schedule.remove(&self.calls).unwrap_or_default() {
            match cable {
                Cable::Pull(drive) => self.unplug(drive),
                Cable::Plug(drive) => self.plug(drive),
            }
        }
        self.calls += 1;
    }

    fn take_descriptor(&mut self) -> io::Result<()> {
        if !strike(&mut self.rng, self.shortage) {
            return Ok(());
        }
        self.incidents.push(Incident::Shortage);
        Err(io::Error::from_raw_os_error(if self.rng.bool() { libc::EMFILE } else { libc::ENOMEM }))
    }

    pub fn cut_power(&mut self) {
        self.drives.iter_mut().for_each(|drive| drive.lose_power(&mut self.rng));
        self.halts_at = None;
    }

    /// As after `kill -9`: what was written stays in the caches, and can still be lost later.
    pub fn kill(&mut self) {
        self.drives.iter_mut().for_each(Drive::disconnect);
        self.halts_at = None;
    }
}

fn strike(rng: &mut Rng, chance: f64) -> bool {
    chance > 0.0 && rng.f64() < chance
}

/// A [`Host`] over a [`World`]. The lock guards all of that, and is held for the length of one simulated call.
#[derive(Clone)]
pub struct Machine(Arc<Mutex<World>>);

impl Machine {
    pub fn new(seed: u64) -> Machine {
        Machine::of(World {
            rng: Rng::with_seed(seed),
            entropy: Arc::new(SimEntropy::new(seed)),
            clock: Duration::ZERO,
            drives: Vec::new(),
            paths: BTreeMap::new(),
            changes: 0,
            halts_at: None,
            calls: 0,
            schedule: BTreeMap::new(),
            shortage: 0.0,
            incidents: Vec::new(),
        })
    }

    pub fn of(world: World) -> Machine {
        Machine(Arc::new(Mutex::new(world)))
    }

    pub fn world(&self) -> MutexGuard<'_, World> {
        self.0.lock()
    }
}

impl Host for Machine {
    fn open(&self, path: &Path) -> io::Result<Arc<dyn Disk>> {
        let mut world = self.world();
        world.begin_call();
        world.take_descriptor()?;
        let drive = *world.paths.get(path).ok_or(io::ErrorKind::NotFound)?;
        Ok(Arc::new(handles::SimDisk::new(self.clone(), drive, world.drives[drive].connection)))
    }

    fn now(&self) -> SystemTime {
        SystemTime::UNIX_EPOCH + Duration::from_secs(1_800_000_000) + self.uptime()
    }

    fn uptime(&self) -> Duration {
        self.world().clock
    }

    fn random(&self) -> u64 {
        self.world().rng.u64(..)
    }

    fn entropy(&self) -> Arc<dyn Entropy> {
        self.world().entropy.clone()
    }

    fn has_threads(&self) -> bool {
        false
    }
}
