//! What the handlers share, and how long the kernel may keep their answers.

use std::collections::BTreeSet;
use std::io;
use std::ops::Range;
use std::os::fd::{AsRawFd, BorrowedFd, OwnedFd};
use std::path::Path;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use fuser::{FopenFlags, Generation, INodeNo, Notifier, OpenFlags};
use parking_lot::Mutex;
use rustix::event::{PollFd, PollFlags, Timespec};

use super::cache::{
    DirectAppends, Handle, KernelCache, Mappings, Outdated, Released, SentBack, UnstoredBytes, Writers,
};
use super::convert::{self, Description, file_attr, guard};
use super::options::KernelOptions;
use super::snapshots::Powers;
use super::watchdog::Watchdog;
use crate::fs::{Attributes, Effect, Fs, FsError, Inode, Kind, Result};
use crate::meta::MetaError;

/// Once the mount is active, every change passes through the kernel.
const ACTIVE_LIFETIME: Duration = Duration::from_secs(24 * 3600);
/// With `-o ro` it never becomes active.
const READ_ONLY_LIFETIME: Duration = Duration::from_secs(1);
/// The kernel checks a file's size, and only then sends the `open`. A restore can come between the two.
const LONGEST_OPENING: Duration = Duration::from_secs(60);
/// Every operation on it fails as stale.
const NO_INODE: Inode = Inode(0);

pub struct Connection {
    pub(super) fs: Arc<Fs>,
    pub(super) writers: Writers,
    pub(super) unstored: UnstoredBytes,
    pub(super) direct_appends: DirectAppends,
    /// The files whose pages were dropped when the daemon began to end.
    pub(super) abandoned: OnceLock<BTreeSet<Inode>>,
    pub(super) allows_others: bool,
    pub(super) powers: Powers,
    pub(super) sent_back: SentBack,
    /// For `allow_root`: a stranger is turned away only if the kernel has to ask.
    checks_every_access: bool,
    /// For `sync` and `dirsync`. The kernel sees to writes, and leaves every other change to us.
    syncs_changes: AtomicBool,
    /// The minor version that the kernel speaks.
    protocol: AtomicU32,
    kernel: OnceLock<Kernel>,
    pub(super) outdated: Outdated,
    /// When the kernel was last told to forget the contents of files that had changed behind its back.
    pub(super) forgot_contents_at: Mutex<Option<Instant>>,
    on_end: Mutex<Option<Box<dyn FnOnce() + Send>>>,
}

/// What exists only once the pool is mounted.
struct Kernel {
    device: OwnedFd,
    /// As `stat` gives it.
    number: u64,
    cache: KernelCache,
    mappings: Mappings,
    watchdog: Mutex<Option<Watchdog>>,
}

impl Connection {
    pub(super) fn new(fs: Arc<Fs>, options: &KernelOptions) -> Arc<Connection> {
        Arc::new(Connection {
            fs,
            writers: Writers::default(),
            unstored: UnstoredBytes::new(rustix::param::page_size() as u64),
            direct_appends: DirectAppends::default(),
            abandoned: OnceLock::new(),
            allows_others: options.allow_other,
            powers: Powers::default(),
            sent_back: SentBack::default(),
            checks_every_access: options.allow_root && !options.allow_other,
            syncs_changes: AtomicBool::new(options.sync || options.dirsync),
            protocol: AtomicU32::new(0),
            kernel: OnceLock::new(),
            outdated: Outdated::default(),
            forgot_contents_at: Mutex::default(),
            on_end: Mutex::default(),
        })
    }

    /// Comes before the first request.
    pub(super) fn connect(self: &Arc<Self>, notifier: Notifier, device: BorrowedFd<'_>, at: &Path) -> io::Result<()> {
        let mount = crate::mountinfo::own().into_iter().rfind(|entry| entry.path == at);
        let number = mount.and_then(|mount| mount.device_number()).unwrap_or(0);
        let watchdog = Watchdog::start(number).inspect_err(|error| log::info!("a kill may need `umount -f`: {error}"));
        let _ = self.kernel.set(Kernel {
            device: device.try_clone_to_owned()?,
            number,
            cache: KernelCache::new(notifier, device.as_raw_fd())?,
            mappings: Mappings::new(number),
            watchdog: Mutex::new(watchdog.ok()),
        });
        let connection = Arc::downgrade(self);
        self.fs.call_when_replaced(move || {
            if let Some(connection) = connection.upgrade() {
                connection.forget_everything();
            }
        });
        self.powers.read(number);
        let connection = Arc::downgrade(self);
        self.fs.snapshots().call_when_stale(move |stale| {
            if let Some(connection) = connection.upgrade() {
                connection.forget_stale(stale);
            }
        });
        Ok(())
    }

    fn kernel(&self) -> &Kernel {
        self.kernel.get().expect("it is connected before it is served or handed out")
    }

    pub(super) fn cache(&self) -> &KernelCache {
        &self.kernel().cache
    }

    pub(super) fn device_number(&self) -> u64 {
        self.kernel().number
    }

    pub(super) fn mappings(&self) -> &Mappings {
        &self.kernel().mappings
    }

    pub(super) fn call_at_end(&self, on_end: impl FnOnce() + Send + 'static) {
        *self.on_end.lock() = Some(Box::new(on_end));
    }

    pub(super) fn end(&self) {
        let on_end = self.on_end.lock().take();
        if let Some(on_end) = on_end {
            on_end();
        }
    }

    /// False as soon as the `umount` of the last mount has returned.
    pub fn is_alive(&self) -> bool {
        !self.poll_device().contains(PollFlags::ERR)
    }

    /// Whether the kernel has a request that no thread has taken yet.
    pub(super) fn has_request(&self) -> bool {
        !self.poll_device().is_empty()
    }

    fn poll_device(&self) -> PollFlags {
        let mut polled = [PollFd::new(&self.kernel().device, PollFlags::IN)];
        let _ = rustix::event::poll(&mut polled, Some(&Timespec::default()));
        polled[0].revents()
    }

    /// Comes before the kernel is given bytes for its cache.
    pub(super) fn begin_cached_read(&self, inode: Inode, range: Range<u64>) -> Result<()> {
        self.cache().late.note_read(inode, range);
        self.direct_appends.note_cached_read(inode);
        let is_abandoned = self.abandoned.get().is_some_and(|files| files.contains(&inode));
        if is_abandoned { Err(FsError::Stale) } else { Ok(()) }
    }

    /// The kernel has cached these bytes, and any hole among them can now be stored to.
    pub(super) fn note_cached(&self, inode: Inode, range: Range<u64>) -> Result<()> {
        let file = self.fs.attributes(inode)?;
        if !range.is_empty() && file.held_bytes < file.size.max(range.end) {
            let hole = self.fs.first_hole_in(inode, range.clone())?;
            self.unstored.note_cached_hole(inode, hole..range.end);
        }
        Ok(())
    }

    /// Whether the kernel may have bytes of it that the pool lacks.
    pub(super) fn may_hide_data(&self, inode: Inode) -> bool {
        self.writers.can_map(inode) || self.unstored.has_refused(inode)
    }

    /// Call it before the process ends.
    pub fn stop(&self) {
        if self.cache().stop() {
            *self.kernel().watchdog.lock() = None;
        }
    }

    pub fn set_syncs_changes(&self, syncs_changes: bool) {
        self.syncs_changes.store(syncs_changes, Ordering::Release);
    }

    pub(super) fn syncs_changes(&self) -> bool {
        self.syncs_changes.load(Ordering::Acquire)
    }

    pub(super) fn set_protocol(&self, minor: u32) {
        self.protocol.store(minor, Ordering::Release);
    }

    pub(super) fn protocol(&self) -> u32 {
        self.protocol.load(Ordering::Acquire)
    }

    pub(super) fn is_open(&self, inode: Inode) -> bool {
        self.outdated.is_open(inode)
    }

    /// How long the kernel may keep an answer. Ask before working the answer out: the mount can become active
    /// meanwhile, and an answer from the provisional state would then be kept for a day.
    pub(super) fn lifetime(&self) -> Duration {
        let has_all_members = || self.fs.readable_quorum().is_complete();
        if self.fs.is_active() {
            ACTIVE_LIFETIME
        } else if self.fs.commit_summary().obstacle == Some(MetaError::ReadOnly) && has_all_members() {
            READ_ONLY_LIFETIME
        } else {
            Duration::ZERO
        }
    }

    pub(super) fn describe(&self, find: impl FnOnce() -> Result<Attributes>) -> Result<Description> {
        let lifetime = self.lifetime();
        let mut found = find()?;
        let hidden_bytes = self.may_hide_data(found.inode).then(|| self.unstored.hidden_bytes(found.inode));
        if found.kind == Kind::File && found.held_bytes < found.size {
            // A write-back between `find` and the count of hidden bytes would be in neither. So the file is read again.
            let again = self.fs.attributes(found.inode).ok().filter(|again| again.generation == found.generation);
            found = again.unwrap_or(found);
            found.held_bytes = found.held_bytes.saturating_add(hidden_bytes.unwrap_or(0)).min(found.size);
        }
        let size_before = self.direct_appends.size_before(found.inode);
        found.size = found.size.min(size_before.unwrap_or(u64::MAX));
        self.powers.disarm(&mut found);
        if lifetime == ACTIVE_LIFETIME {
            self.outdated.refresh(found.inode);
        }
        // A store through a mapping changes the times and the blocks, and the kernel would not ask again.
        let is_fleeting = self.checks_every_access || size_before.is_some() || hidden_bytes.is_some() && found.size > 0;
        Ok(Description {
            attr: file_attr(&found),
            generation: Generation(found.generation),
            attributes_last: if is_fleeting { Duration::ZERO } else { lifetime },
            name_lasts: lifetime,
        })
    }

    /// Call it for each answer from which the kernel makes an inode. It notes whether that stems from a provisional
    /// state.
    pub(super) fn introduce(&self, found: &Description) {
        let inode = convert::inode(found.attr.ino);
        if found.name_lasts.is_zero() {
            self.outdated.show_provisionally(inode, found.generation.0);
        } else {
            self.outdated.settle_if(inode, || true);
        }
    }

    pub(super) fn forget(&self, inode: Inode, count: u64) {
        self.fs.forget(inode, count);
        let is_gone = || !self.fs.is_held(inode);
        self.outdated.settle_if(inode, is_gone);
        self.unstored.forget_if(inode, is_gone);
        self.direct_appends.forget_if(inode, is_gone);
        self.cache().late.settle_if(inode, is_gone);
    }

    /// What the kernel means by `number`, which is nothing if that has since become another file's.
    pub(super) fn inode(&self, number: INodeNo) -> Inode {
        let inode = convert::inode(number);
        let is_another = |shown| guard(|| self.fs.attributes(inode)).is_ok_and(|now| now.generation != shown);
        if self.outdated.provisional_generation(inode).is_some_and(is_another) { NO_INODE } else { inode }
    }

    /// The kernel still sends some requests for an open file whose inode it has given up.
    pub(super) fn check_handle(&self, inode: Inode, handle: Handle) -> Result<()> {
        match handle.generation {
            Some(generation) if self.fs.attributes(inode)?.generation != generation => Err(FsError::Stale),
            _ => Ok(()),
        }
    }

    /// Refuses an `open` that the file's flags forbid.
    pub(super) fn check_flags(&self, inode: Inode, handle: Handle, how: OpenFlags) -> Result<()> {
        if !handle.writes || inode.is_of_snapshots() || !self.fs.may_have_flags() {
            return Ok(());
        }
        let effect = if how.0 & libc::O_APPEND != 0 { Effect::Adds } else { Effect::Alters };
        if self.fs.attributes(inode)?.flags.allows(effect) { Ok(()) } else { Err(FsError::NotPermitted) }
    }

    /// A provisional state cannot be opened for writing: a mapping or an append would carry it into the next one.
    pub(super) fn open(&self, inode: Inode, mut handle: Handle, thread: u32) -> Result<(Handle, FopenFlags)> {
        if handle.writes && inode.is_of_snapshots() {
            return Err(FsError::InSnapshot);
        }
        if !self.fs.is_active() {
            handle.generation = Some(self.fs.attributes(inode)?.generation);
            if handle.writes {
                return Err(MetaError::ReadOnly.into());
            }
        }
        // The kernel then looks it up again, and so learns its size.
        if inode == NO_INODE || handle.writes && self.outdated.awaits_refresh(inode) {
            return Err(FsError::Stale);
        }
        debug_assert!(!handle.writes || handle.generation.is_none());
        self.writers.open(inode, handle);
        self.outdated.open(inode);
        let follows_restore = || self.forgot_contents_at.lock().is_some_and(|at| at.elapsed() < LONGEST_OPENING);
        if handle.writes && follows_restore() && self.fs.snapshots().was_last_restored(inode) {
            self.writers.set_size_in_doubt(inode, true);
        }
        if !handle.can_map {
            return Ok((handle, FopenFlags::FOPEN_KEEP_CACHE | FopenFlags::FOPEN_NOFLUSH));
        }
        let opener = super::process::of_thread(thread);
        self.writers.if_mappable(inode, |file| file.add_opener(opener));
        self.cache().forget_attributes(inode);
        Ok((handle, FopenFlags::FOPEN_KEEP_CACHE))
    }

    pub(super) fn release(self: &Arc<Self>, inode: Inode, handle: Handle) {
        if handle.can_map {
            // An answer that is on its way may be older than the last pages.
            self.cache().forget_attributes(inode);
        }
        if self.writers.release(inode, handle, || self.unstored.has_refused(inode)) == Released::MustDropPages {
            self.drop_refused_pages(inode);
        } else if handle.can_map && self.unstored.has_refused(inode) {
            self.drop_forbidden_stores(inode);
        }
        self.outdated.release(inode);
    }
}
