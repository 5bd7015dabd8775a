//! A simulated pool with its reference tree, and the checks of the promises.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use xcodefs::internals::codec::{Algorithm, Compression, Cost, KeyError, NewSlot, Passphrase, Secret};
use xcodefs::internals::control::{Report, State};
use xcodefs::internals::disk::Area;
use xcodefs::internals::disk::sim::{Faults, Machine, World};
use xcodefs::internals::fs::{Caller, Fs, FsError, Inode, Kind, Privileges, Source, Template};
use xcodefs::internals::maintenance::{KeyChange, Maintenance, Refusal};
use xcodefs::internals::pool::{Pool, PoolOptions};
use xcodefs::internals::step::Step;
use xcodefs::internals::store::{Findings, Geometry};
use xcodefs::internals::tuning::Tuning;

use crate::history::History;
use crate::model::{Tree, tree_of};
use crate::workload::{Operation, bytes};

pub const DRIVE_BYTES: u64 = 4 << 20;
pub const SPARE_AFTER: Duration = Duration::from_secs(100);
/// CRC-32's own polynomial, which leaves that as it was wherever it is XORed in.
pub const KEEPS_CRC: [u8; 5] = [0x41, 0x06, 0x71, 0xdb, 0x01];

/// Sizes at which a few kilobytes fill stripes, segments and the log.
pub fn small_tuning() -> Tuning {
    Tuning {
        cell_bytes: 512,
        frame_bytes: 6000,
        segment_bytes: 100_000,
        batch_bytes: 60_000,
        dirty_bytes: 100_000,
        dirty_rows: 200,
        log_bytes: 64 << 10,
        reserve_bytes: 256 << 10,
        cache_bytes: 1 << 20,
        run_pages: 2,
        transfer_bytes: 12 << 10,
        ..Tuning::default()
    }
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Codecs {
    pub cipher: Option<Algorithm>,
    pub compresses: bool,
}

fn passphrase(text: &str) -> Passphrase {
    Passphrase::new(Secret::copy_of(text.as_bytes())).unwrap()
}

fn slot(machine: &Machine, text: &str) -> NewSlot {
    NewSlot::new(&passphrase(text), Cost::LEAST, &*machine.world().entropy).unwrap()
}

pub struct Rig {
    /// Every passphrase that the pool has been offered, the oldest first.
    pub keys: Vec<String>,
    pub machine: Machine,
    pub tuning: Tuning,
    pub mounted: Option<Arc<Maintenance>>,
    pub tree: Tree,
    pub history: History,
}

impl Rig {
    pub fn new(seed: u64, code: &str, sizes: &[u64], tuning: Tuning) -> Rig {
        Rig::with(seed, code, sizes, tuning, Codecs::default())
    }

    pub fn with(seed: u64, code: &str, sizes: &[u64], tuning: Tuning, codecs: Codecs) -> Rig {
        let machine = Machine::new(seed);
        let paths: Vec<PathBuf> = sizes.iter().map(|&size| World::path(machine.world().add_drive(size))).collect();
        let pool = Pool::create(Arc::new(machine.clone()), &paths, code).unwrap();
        let keys: Vec<String> = codecs.cipher.iter().map(|_| "key 0".into()).collect();
        codecs.cipher.into_iter().for_each(|algorithm| pool.encrypt(algorithm, slot(&machine, &keys[0])));
        let compression = if codecs.compresses { Compression::Zstd(None) } else { Compression::Off };
        Fs::format(pool.clone(), tuning.clone(), Caller::default(), compression).unwrap();
        pool.release();
        let mut rig = Rig { keys, machine, tuning, mounted: None, tree: Tree::default(), history: History::default() };
        assert!(rig.mount(false));
        rig
    }

    pub fn xcode(members: usize) -> Rig {
        Rig::new(1, "xcode", &vec![DRIVE_BYTES; members], small_tuning())
    }

    /// The same disks in a machine of their own, with nothing mounted.
    pub fn copy(&self) -> Rig {
        let machine = Machine::of(self.machine.world().clone());
        Rig {
            keys: self.keys.clone(),
            machine,
            tuning: self.tuning.clone(),
            mounted: None,
            tree: self.tree.clone(),
            history: self.history.clone(),
        }
    }

    /// A copy after a power cut, on a machine that has no more faults in store.
    pub fn calm_copy(&self) -> Rig {
        let mut copy = self.copy();
        copy.cut_power();
        let mut world = copy.machine.world();
        world.clear_schedule();
        world.shortage = 0.0;
        world.drives.iter_mut().for_each(|drive| drive.faults = Faults::default());
        drop(world);
        copy
    }

    pub fn maintenance(&self) -> &Maintenance {
        self.mounted.as_ref().unwrap()
    }

    pub fn fs(&self) -> &Fs {
        self.maintenance().fs()
    }

    pub fn is_halted(&self) -> bool {
        self.machine.world().is_halted()
    }

    pub fn report(&self) -> Report {
        Report::new(self.maintenance(), Some("/pool".into()))
    }

    /// Mounts without looking at the files.
    pub fn open(&mut self, read_only: bool) -> Result<(), String> {
        let paths: Vec<PathBuf> = (0..self.machine.world().drives.len()).map(World::path).collect();
        let pool = Pool::open(
            Arc::new(self.machine.clone()),
            &paths,
            PoolOptions { read_only, spare_after: Some(SPARE_AFTER), ..PoolOptions::default() },
        );
        let pool = pool.map_err(|error| error.to_string())?;
        // Members that have missed a change know only the older keys.
        let mut unlocked = Ok(());
        for key in self.keys.iter().rev() {
            unlocked = pool.unlock(&passphrase(key));
            if unlocked != Err(KeyError::Wrong) {
                break;
            }
        }
        unlocked.map_err(|error| error.to_string())?;
        let fs = Fs::open(pool, self.tuning.clone()).map_err(|error| error.to_string())?;
        self.mounted = Some(Maintenance::new(fs, None));
        Ok(())
    }

    /// False if the machine halted on the way.
    pub fn mount(&mut self, read_only: bool) -> bool {
        match self.open(read_only) {
            Err(error) => assert!(self.is_halted(), "the pool does not mount: {error}"),
            Ok(()) => self.check_recovered(),
        }
        !self.is_halted()
    }

    pub fn check_recovered(&mut self) {
        let found = tree_of(self.fs());
        if !self.is_halted() {
            self.adopt(found.expect("a file cannot be read"));
        }
    }

    /// A mount must show a state that existed, with all that was acknowledged. A writable one then keeps it.
    pub fn adopt(&mut self, found: Tree) {
        self.history.check_includes(&found);
        self.tree = found;
        match self.fs().check_writable() {
            Ok(()) => self.acknowledge(),
            Err(_) => self.history.go_on_from(self.tree.clone()),
        }
    }

    pub fn check_current(&self) {
        let found = tree_of(self.fs());
        if !self.is_halted() {
            self.check_same(&found.expect("a file cannot be read"));
        }
    }

    pub fn check_same(&self, found: &Tree) {
        if let Some(path) = found.difference(&self.tree) {
            panic!("{path} is {:?}, and should be {:?}", found.get(&path), self.tree.get(&path));
        }
    }

    pub fn cut_power(&mut self) {
        self.machine.world().cut_power();
        self.mounted = None;
    }

    pub fn unmount(&mut self) {
        let was_writable = self.fs().check_writable().is_ok();
        self.sync_if(was_writable);
        let _ = self.fs().close();
        self.mounted = None;
    }

    /// Storage may refuse an operation, which then has no effect. Any other outcome must be the model's.
    pub fn apply(&mut self, operation: &Operation) -> Result<(), FsError> {
        let result = operation.apply(self.fs());
        match &result {
            Ok(()) => {
                assert_eq!(operation.apply_to_tree(&mut self.tree), Ok(()), "{operation:?} succeeded");
                self.history.push(operation.clone());
            }
            Err(FsError::Store(_)) => {}
            Err(error) => {
                let expected = operation.apply_to_tree(&mut self.tree.clone()).err();
                // Where several errors apply, any of them is right.
                let is_rename = matches!(operation, Operation::Rename(..));
                assert!(expected.is_some_and(|expected| is_rename || expected == *error), "{operation:?}: {error:?}");
            }
        }
        result
    }

    pub fn write(&mut self, path: &str, offset: usize, len: usize) -> Result<(), FsError> {
        if !self.tree.names.contains_key(path) {
            self.apply(&Operation::Make(path.into(), Kind::File))?;
        }
        let seed = self.machine.world().rng.u64(..);
        self.apply(&Operation::Write { path: path.into(), offset, len, seed })
    }

    /// Makes a file durable that the reference tree does not know of.
    pub fn write_unchecked(&self, name: &[u8], len: usize) -> Result<(), FsError> {
        let inode = self.fs().make(Inode::ROOT, Some(name), &Template::new(Kind::File, 0o600))?.inode;
        self.fs().sync()?;
        self.fs().write(inode, 0, &bytes(len, name[0].into()), Source::Call(Privileges::Keep))?;
        self.fs().commit()
    }

    pub fn add_key(&mut self) -> Result<(), Refusal> {
        let key = format!("key {}", self.keys.len());
        let slot = slot(&self.machine, &key);
        self.keys.push(key);
        self.maintenance().change_keys(KeyChange::Add(slot)).map(drop)
    }

    pub fn remove_older_keys(&mut self) -> Result<(), Refusal> {
        let ring = self.fs().pool().key_ring().unwrap();
        let older = ring.slots().iter().rev().skip(1).map(|slot| slot.number).collect();
        self.maintenance().change_keys(KeyChange::Remove(older)).map(drop)
    }

    pub fn sync(&mut self) -> bool {
        self.sync_if(self.fs().meta().is_active())
    }

    fn sync_if(&mut self, is_wanted: bool) -> bool {
        // With nothing of its own to write, a mount vouches for nothing.
        let has_changes = self.fs().has_unsynced_changes() || self.fs().check_writable().is_ok();
        let is_synced = is_wanted && self.fs().sync().is_ok();
        if is_synced && has_changes {
            self.acknowledge();
        }
        is_synced
    }

    /// From now on no crash may leave an earlier state than the present one.
    pub fn acknowledge(&mut self) {
        self.history = History::from(self.tree.clone());
    }

    pub fn pass_time(&self, seconds: f64) {
        self.machine.world().clock += Duration::from_secs_f64(seconds);
    }

    pub fn tend_members(&mut self) {
        let was_active = self.fs().meta().is_active();
        self.maintenance().watch();
        self.maintenance().join();
        if !was_active {
            self.check_recovered();
        }
    }

    /// Runs the background work until there is none.
    pub fn settle(&mut self) {
        let mut quiet_rounds = 0;
        for _ in 0..5000 {
            self.pass_time(if quiet_rounds > 0 { 61.0 } else { 0.01 });
            self.tend_members();
            let has_worked = [self.maintenance().flush(), self.maintenance().run_next_job()].contains(&Ok(Step::More));
            quiet_rounds = if has_worked { 0 } else { quiet_rounds + 1 };
            if quiet_rounds > 4 || self.is_halted() {
                return;
            }
        }
        panic!("the background work never ends: {:?}", self.maintenance().activities());
    }

    pub fn scrub(&mut self) -> Findings {
        self.maintenance().restart_scrub().unwrap();
        self.settle();
        self.maintenance().scrub_record().last.unwrap().findings
    }

    /// The drive of each member, in the roster's order.
    pub fn member_drives(&self) -> Vec<usize> {
        let pool = self.fs().pool();
        pool.roster()
            .voters()
            .filter_map(|member| pool.health().name(member.id).strip_prefix("/d")?.parse().ok())
            .collect()
    }

    /// Holds once the pool has settled with all its members.
    pub fn check_healthy(&self) {
        self.check_current();
        assert_eq!(self.fs().check_consistency(), Vec::<String>::new());
        let report = self.report();
        assert_eq!((report.state, report.losses_tolerated), (State::Healthy, report.losses_configured), "{report:#?}");
        assert_eq!(report.activities, []);
        self.check_no_leak();
    }

    /// Every member holds exactly the columns that the metadata names.
    pub fn check_no_leak(&self) {
        let fs = self.fs();
        assert_eq!(fs.inodes().unwrap() as usize, self.tree.nodes.len() + 1, "an orphan is left");
        for (member, drive) in fs.pool().roster().voters().zip(self.member_drives()) {
            let segments = fs.store().segments(|_, segment| segment.layout.seats.contains(&member.seat)).unwrap();
            let cannot_punch = self.machine.world().drives[drive].cannot_punch;
            let mut found: BTreeMap<_, _> = self.machine.world().drives[drive].listing(Area::Data);
            for (id, segment) in segments {
                let stride = Geometry::of(&segment.layout).unwrap().stride_bytes() as u64;
                let allocated = found.remove(&id.to_string()).unwrap_or_default().1;
                let most = stride * if cannot_punch { segment.end } else { segment.stripes };
                assert!(allocated <= most, "drive {drive} has {allocated} bytes of segment {id}: {segment:?}");
            }
            assert_eq!(found, BTreeMap::new(), "drive {drive} has files that no segment names");
        }
    }
}
