//! Has the kernel hand over what programs have stored through mappings, and keep its cache.
//!
//! No notification does that, so the daemon calls `syncfs` on its own mount. That is cheap while nothing is dirty.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::mpsc;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use rustix::fs::{AtFlags, Mode, OFlags, StatxFlags};

use super::side_thread::SideThread;

/// Only a file's times depend on it, so a caller is not kept waiting for slow disks.
const WAIT: Duration = Duration::from_secs(10);

/// It is told whether the kernel could be asked, and has finished.
type Waiter = Box<dyn FnOnce(bool) + Send>;

struct OwnMount {
    path: PathBuf,
    device: OnceLock<u64>,
    /// The one that calls `syncfs`.
    thread: OnceLock<u32>,
}

pub(super) struct Writeback {
    mount: Arc<OwnMount>,
    waiters: mpsc::Sender<Waiter>,
}

impl OwnMount {
    /// False if the mount is no longer at its path. Holding it open would keep `umount` from working.
    fn sync(&self) -> bool {
        self.thread.get_or_init(|| rustix::thread::gettid().as_raw_pid() as u32);
        let flags = OFlags::RDONLY | OFlags::DIRECTORY | OFlags::CLOEXEC;
        let Ok(root) = rustix::fs::open(&self.path, flags, Mode::empty()) else { return false };
        let found = rustix::fs::statx(&root, "", AtFlags::EMPTY_PATH | AtFlags::STATX_DONT_SYNC, StatxFlags::empty());
        let device = found.ok().map(|found| rustix::fs::makedev(found.stx_dev_major, found.stx_dev_minor));
        let is_ours = device.is_some() && device.as_ref() == self.device.get();
        if is_ours {
            // A page that could not be written is for its program to hear of.
            let _ = rustix::fs::syncfs(&root);
        }
        is_ours
    }
}

impl Writeback {
    pub fn start(mountpoint: &Path) -> io::Result<Writeback> {
        let mount = Arc::new(OwnMount { path: mountpoint.into(), device: OnceLock::new(), thread: OnceLock::new() });
        let side = SideThread::start("syncfs", None)?;
        let (waiters, queue) = mpsc::channel::<Waiter>();
        let own = mount.clone();
        std::thread::Builder::new().name("writeback".into()).spawn(move || {
            while let Ok(first) = queue.recv() {
                let batch: Vec<Waiter> = [first].into_iter().chain(queue.try_iter()).collect();
                let (result, heard) = mpsc::channel();
                let own = own.clone();
                side.run(move || result.send(own.sync()).unwrap_or_default());
                let is_done = heard.recv_timeout(WAIT) == Ok(true);
                batch.into_iter().for_each(|waiter| waiter(is_done));
            }
        })?;
        Ok(Writeback { mount, waiters })
    }

    /// Call it as soon as the mount exists.
    pub fn find_mount(&self) {
        let found = crate::mountinfo::own().into_iter().rfind(|entry| entry.path == self.mount.path);
        if let Some(device) = found.and_then(|entry| entry.device_number()) {
            let _ = self.mount.device.set(device);
        }
    }

    /// `waiter` runs on another thread, and must not wait for the kernel.
    pub fn then(&self, waiter: impl FnOnce(bool) + Send + 'static) {
        let _ = self.waiters.send(Box::new(waiter));
    }

    pub fn wait(&self) -> bool {
        let (result, heard) = mpsc::channel();
        self.then(move |is_done| result.send(is_done).unwrap_or_default());
        heard.recv() == Ok(true)
    }

    /// Whether a request comes from here, and so asks for no durability.
    pub fn is_caller(&self, pid: u32) -> bool {
        self.mount.thread.get() == Some(&pid)
    }
}
