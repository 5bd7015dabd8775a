//! Runs one thread's step in the middle of another's, from inside a call to the machine.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};
use std::time::{Duration, SystemTime};

use xcodefs::internals::disk::sim::{Machine, World};
use xcodefs::internals::disk::{Disk, Host};
use xcodefs::internals::fs::Fs;
use xcodefs::internals::maintenance::{AddOutcome, Maintenance};
use xcodefs::internals::pool::{Pool, PoolOptions};

use crate::rig::{DRIVE_BYTES, Rig};

/// Runs the joiner once, just after a new directory has been attached: the pool draws the directory's id, and then
/// shares out the descriptors.
struct JoinsAfterAttaching {
    machine: Machine,
    joiner: Mutex<Option<Arc<Maintenance>>>,
    has_drawn_an_id: AtomicBool,
}

impl Host for JoinsAfterAttaching {
    fn open(&self, path: &Path) -> io::Result<Arc<dyn Disk>> {
        self.machine.open(path)
    }

    fn now(&self) -> SystemTime {
        self.machine.now()
    }

    fn uptime(&self) -> Duration {
        self.machine.uptime()
    }

    fn random(&self) -> u64 {
        self.has_drawn_an_id.store(true, Ordering::Relaxed);
        self.machine.random()
    }

    fn has_threads(&self) -> bool {
        false
    }

    fn descriptor_limit(&self) -> u64 {
        let joiner = self.joiner.lock().unwrap().take_if(|_| self.has_drawn_an_id.load(Ordering::Relaxed));
        if let Some(maintenance) = joiner {
            maintenance.join();
        }
        u64::MAX
    }
}

#[test]
fn a_provisional_mount_does_not_reload_under_a_forced_replace() {
    let mut rig = Rig::xcode(5);
    rig.unmount();
    (0..3).for_each(|drive| rig.machine.world().unplug(drive));
    let machine = rig.machine.clone();
    let host = Arc::new(JoinsAfterAttaching { machine, joiner: Mutex::default(), has_drawn_an_id: false.into() });
    let paths: Vec<PathBuf> = (0..5).map(World::path).collect();
    let pool = Pool::open(host.clone(), &paths, PoolOptions::default()).unwrap();
    let maintenance = Maintenance::new(Fs::open(pool.clone(), rig.tuning.clone()).unwrap(), None);
    // Any change of the members makes a reload due.
    pool.set_roster(pool.roster().as_ref().clone());
    assert!(!maintenance.fs().is_active());

    let new = World::path(rig.machine.world().add_drive(DRIVE_BYTES));
    *host.joiner.lock().unwrap() = Some(maintenance.clone());
    let outcome = maintenance.replace(&[&World::path(0)], &new, true).map_err(|refusal| refusal.to_string());
    assert!(host.joiner.lock().unwrap().is_none(), "the joiner has not run");
    assert_eq!(outcome, Ok(AddOutcome::Started));
}
