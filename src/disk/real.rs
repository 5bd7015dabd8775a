//! Real directories. Files are opened only through held descriptors, never by path, so nothing lands in
//! whatever takes a member's place.

use std::ffi::{OsStr, OsString};
use std::fs::File;
use std::io::{self, ErrorKind, IoSliceMut};
use std::os::fd::OwnedFd;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, LazyLock, OnceLock};
use std::time::{Duration, Instant, SystemTime};

use rustix::fs::{self, AtFlags, FallocateFlags, FlockOperation, Mode, OFlags};
use rustix::io::{Errno, ReadWriteFlags};

use super::backing::{BlockDevice, Filesystem, filesystem_number};
use super::ownership::Ownership;
use super::{Access, Area, BLOCK_BYTES, DeviceSigns, Disk, DiskFile, FileSize, Host, LABEL, Route, Space, except};

const DIRECTORY: OFlags = OFlags::RDONLY.union(OFlags::DIRECTORY).union(OFlags::CLOEXEC);
const AREAS: [&str; 2] = ["meta", "data"];
/// What btrfs allocates at once. It keeps all of an allocation whose front is in use.
const BTRFS_ALLOCATION_BYTES: u64 = 1 << 20;

/// The free space of btrfs may be overstated by this part of itself.
const BTRFS_UNSETTLED_PART: u64 = 128;

pub struct RealHost;

impl Host for RealHost {
    fn open(&self, path: &Path) -> io::Result<Arc<dyn Disk>> {
        let top = Directory::new(fs::open(path, DIRECTORY, Mode::empty())?)?;
        let filesystem = Filesystem::of(&top.fd)?;
        let device = BlockDevice::under(&top.fd, filesystem);
        Ok(Arc::new(RealDisk {
            path: path.to_owned(),
            filesystem_number: filesystem_number(&top.fd)?,
            top,
            areas: Default::default(),
            ownership: Ownership::default(),
            filesystem,
            device,
            blocks_for_root: AtomicU64::new(0),
            unsettled_bytes: Arc::default(),
        }))
    }

    fn now(&self) -> SystemTime {
        SystemTime::now()
    }

    fn uptime(&self) -> Duration {
        static START: LazyLock<Instant> = LazyLock::new(Instant::now);
        START.elapsed()
    }

    fn random(&self) -> u64 {
        getrandom::u64().expect("Linux always has random numbers")
    }

    fn has_threads(&self) -> bool {
        true
    }

    fn descriptor_limit(&self) -> u64 {
        rustix::process::getrlimit(rustix::process::Resource::Nofile).current.unwrap_or(u64::MAX)
    }
}

struct Directory {
    fd: File,
    identity: (u64, u64),
}

impl Directory {
    fn new(fd: OwnedFd) -> io::Result<Directory> {
        let fd = File::from(fd);
        Ok(Directory { identity: identity(&fd.metadata()?), fd })
    }

    fn check_is_at(&self, path: &Path) -> io::Result<()> {
        if identity(&path.metadata()?) != self.identity {
            return Err(io::Error::new(ErrorKind::NotFound, "another directory has taken its place"));
        }
        Ok(())
    }
}

fn identity(metadata: &std::fs::Metadata) -> (u64, u64) {
    (metadata.dev(), metadata.ino())
}

struct RealDisk {
    path: PathBuf,
    top: Directory,
    areas: [OnceLock<Directory>; 2],
    ownership: Ownership,
    filesystem: Filesystem,
    filesystem_number: u64,
    device: Option<BlockDevice>,
    /// As last seen. It cannot be seen while no other block is free.
    blocks_for_root: AtomicU64,
    /// What has been allocated or written since btrfs last committed at our request. Until then it shows as free.
    unsettled_bytes: Arc<AtomicU64>,
}

impl RealDisk {
    fn area(&self, area: Area) -> io::Result<&File> {
        let n = match area {
            Area::Top => return Ok(&self.top.fd),
            Area::Meta => 0,
            Area::Data => 1,
        };
        if let Some(held) = self.areas[n].get() {
            return Ok(&held.fd);
        }
        let opened = Directory::new(fs::openat(&self.top.fd, AREAS[n], DIRECTORY | OFlags::NOFOLLOW, Mode::empty())?)?;
        Ok(&self.areas[n].get_or_init(|| opened).fd)
    }
}

impl Disk for RealDisk {
    fn identity(&self) -> (u64, u64) {
        self.top.identity
    }

    fn check_present(&self) -> io::Result<()> {
        self.top.check_is_at(&self.path)?;
        for (name, held) in AREAS.iter().zip(&self.areas) {
            if let Some(held) = held.get() {
                held.check_is_at(&self.path.join(name))?;
            }
        }
        // Either copy of the label will do.
        if self.path.join(LABEL).metadata().is_err() {
            self.path.join(AREAS[0]).join(LABEL).metadata()?;
        }
        Ok(())
    }

    fn check_filesystem(&self, access: Access) -> io::Result<()> {
        if !self.filesystem.reports_shutdown() {
            return Ok(());
        }
        let mode = if access == Access::Write { OFlags::WRONLY } else { OFlags::RDONLY };
        let flags = mode | OFlags::CLOEXEC | OFlags::NOFOLLOW | OFlags::NONBLOCK;
        match fs::openat(&self.top.fd, LABEL, flags, Mode::empty()) {
            Err(error @ (Errno::IO | Errno::ROFS)) => Err(error.into()),
            _ => Ok(()),
        }
    }

    fn why_forgeable(&self) -> io::Result<Option<String>> {
        self.ownership.why_forgeable(&self.top.fd, &AREAS)
    }

    fn device_signs(&self) -> DeviceSigns {
        self.device.as_ref().map(BlockDevice::signs).unwrap_or_default()
    }

    fn try_lock(&self, access: Access) -> io::Result<bool> {
        let operation = match access {
            Access::Read => FlockOperation::NonBlockingLockShared,
            Access::Write => FlockOperation::NonBlockingLockExclusive,
        };
        match fs::flock(&self.top.fd, operation) {
            Ok(()) => Ok(true),
            Err(Errno::WOULDBLOCK) => Ok(false),
            Err(error) => Err(error.into()),
        }
    }

    fn unlock(&self) {
        // Closing the directory releases the lock too.
        let _ = fs::flock(&self.top.fd, FlockOperation::Unlock);
    }

    fn space(&self) -> io::Result<Space> {
        let mut stat = fs::fstatvfs(&self.top.fd)?;
        let most_unsettled_bytes = stat.f_bavail.saturating_mul(stat.f_frsize) / BTRFS_UNSETTLED_PART;
        if self.filesystem == Filesystem::Btrfs && self.unsettled_bytes.load(Ordering::Relaxed) > most_unsettled_bytes {
            self.settle_space()?;
            stat = fs::fstatvfs(&self.top.fd)?;
        }
        let bytes = |blocks: u64| blocks.saturating_mul(stat.f_frsize).min(1 << 56);
        if stat.f_bavail > 0 && self.filesystem.is_journalled() {
            self.blocks_for_root.store(stat.f_bfree.saturating_sub(stat.f_bavail), Ordering::Relaxed);
        }
        Ok(Space {
            total_bytes: bytes(stat.f_blocks),
            free_bytes: bytes(stat.f_bavail),
            overdrawn_bytes: bytes(self.blocks_for_root.load(Ordering::Relaxed).saturating_sub(stat.f_bfree)),
            device: self.filesystem_number,
        })
    }

    fn settle_space(&self) -> io::Result<()> {
        if self.filesystem == Filesystem::Btrfs {
            self.unsettled_bytes.store(0, Ordering::Relaxed);
            // Its own ioctl for a commit can sleep for 30 s. A filesystem that cannot commit fails the next write.
            let _ = fs::syncfs(&self.top.fd);
        }
        Ok(())
    }

    fn make_areas(&self) -> io::Result<()> {
        for name in AREAS {
            except(ErrorKind::AlreadyExists, fs::mkdirat(&self.top.fd, name, Mode::RWXU).map_err(Into::into))?;
        }
        self.area(Area::Meta).and(self.area(Area::Data)).map(drop)
    }

    fn remove_areas(&self) -> io::Result<()> {
        Ok(AREAS.into_iter().try_for_each(|name| fs::unlinkat(&self.top.fd, name, AtFlags::REMOVEDIR))?)
    }

    fn list(&self, area: Area) -> io::Result<Vec<OsString>> {
        let mut names = Vec::new();
        for entry in fs::Dir::read_from(self.area(area)?)? {
            names.push(OsStr::from_bytes(entry?.file_name().to_bytes()).to_owned());
        }
        names.retain(|name| name != "." && name != "..");
        Ok(names)
    }

    fn open(&self, area: Area, name: &str, access: Access) -> io::Result<Arc<dyn DiskFile>> {
        let directory = self.area(area)?;
        let open = |flags: OFlags| {
            let flags = flags | OFlags::CLOEXEC | OFlags::NOFOLLOW | OFlags::NONBLOCK;
            let open = |flags| fs::openat(directory, name, flags, Mode::RUSR | Mode::WUSR).map(File::from);
            // Only a file's owner may leave its access time alone.
            match open(flags | OFlags::NOATIME) {
                Err(Errno::PERM) => open(flags),
                other => other,
            }
        };
        let (mode, create) = match access {
            Access::Read => (OFlags::RDONLY, OFlags::empty()),
            Access::Write => (OFlags::RDWR, OFlags::CREATE),
        };
        let cached = open(mode | create)?;
        let metadata = cached.metadata()?;
        if !metadata.is_file() {
            return Err(io::Error::new(ErrorKind::InvalidData, format!("{name} is not a regular file")));
        }
        self.ownership.note_opened(name, &metadata);
        let is_same = |file: &File| file.metadata().is_ok_and(|other| identity(&other) == identity(&metadata));
        let mut direct = None;
        if self.filesystem != Filesystem::Tmpfs {
            match open(mode | OFlags::DIRECT) {
                Ok(file) if is_same(&file) => direct = Some(file),
                Err(error) if super::is_shortage(&error.into()) => return Err(error.into()),
                // The filesystem has no direct I/O, or the name has just gone to another file.
                _ => {}
            }
        }
        Ok(Arc::new(RealFile {
            cached,
            direct,
            filesystem: self.filesystem,
            unsettled_bytes: self.unsettled_bytes.clone(),
        }))
    }

    fn remove(&self, area: Area, name: &str) -> io::Result<()> {
        let directory = self.area(area)?;
        let flags = OFlags::WRONLY | OFlags::CLOEXEC | OFlags::NOFOLLOW | OFlags::NONBLOCK;
        let is_column =
            area == Area::Data && matches!(self.filesystem, Filesystem::Ext4 | Filesystem::Xfs | Filesystem::Btrfs);
        let held =
            if is_column { fs::openat(directory, name, flags, Mode::empty()).ok().map(File::from) } else { None };
        fs::unlinkat(directory, name, AtFlags::empty())?;
        // XFS and btrfs free a deleted file some time later, and a truncated one at once.
        if let Some(file) = held
            && file.metadata().is_ok_and(|metadata| metadata.nlink() == 0)
        {
            let _ = file.set_len(0);
        }
        Ok(())
    }

    fn sync(&self, area: Area) -> io::Result<()> {
        // Network filesystems change directories synchronously, and some of them reject the call.
        except(ErrorKind::InvalidInput, self.area(area)?.sync_all()).map(drop)
    }
}

struct RealFile {
    cached: File,
    direct: Option<File>,
    filesystem: Filesystem,
    unsettled_bytes: Arc<AtomicU64>,
}

impl RealFile {
    fn direct_for(&self, bytes: &[u8], offset: u64, route: Route) -> Option<&File> {
        let aligned = (bytes.as_ptr().addr() | bytes.len() | offset as usize).is_multiple_of(BLOCK_BYTES);
        if aligned && route == Route::Device { self.direct.as_ref() } else { None }
    }

    fn allocate_in_pieces(&self, flags: FallocateFlags, offset: u64, len: u64) -> io::Result<()> {
        self.unsettled_bytes.fetch_add(len, Ordering::Relaxed);
        let step = if self.filesystem == Filesystem::Btrfs { BTRFS_ALLOCATION_BYTES } else { len.max(1) };
        (0..len)
            .step_by(step as usize)
            .try_for_each(|start| self.fallocate(flags, offset + start, step.min(len - start)))
    }

    fn fallocate(&self, flags: FallocateFlags, offset: u64, len: u64) -> io::Result<()> {
        match rustix::io::retry_on_intr(|| fs::fallocate(&self.cached, flags, offset, len)) {
            Err(Errno::OPNOTSUPP | Errno::NOSYS) => Err(ErrorKind::Unsupported.into()),
            other => Ok(other?),
        }
    }
}

fn read_fully(file: &File, out: &mut [u8], offset: u64) -> io::Result<usize> {
    let mut done = 0;
    while done < out.len() {
        match except(ErrorKind::Interrupted, file.read_at(&mut out[done..], offset + done as u64))? {
            Some(0) => break,
            count => done += count.unwrap_or(0),
        }
    }
    Ok(done)
}

impl DiskFile for RealFile {
    fn read(&self, out: &mut [u8], offset: u64, route: Route) -> io::Result<usize> {
        // EINVAL means that the backing filesystem wants another alignment.
        if let Some(direct) = self.direct_for(out, offset, route)
            && let Some(count) = except(ErrorKind::InvalidInput, read_fully(direct, out, offset))?
        {
            return Ok(count);
        }
        if route == Route::Device && self.filesystem != Filesystem::Tmpfs {
            let _ = fs::fadvise(&self.cached, offset, (out.len() as u64).try_into().ok(), fs::Advice::DontNeed);
        }
        read_fully(&self.cached, out, offset)
    }

    fn read_now(&self, out: &mut [u8], offset: u64) -> bool {
        let flags = if self.filesystem == Filesystem::Tmpfs { ReadWriteFlags::empty() } else { ReadWriteFlags::NOWAIT };
        rustix::io::preadv2(&self.cached, &mut [IoSliceMut::new(out)], offset, flags) == Ok(out.len())
    }

    fn write(&self, bytes: &[u8], offset: u64, route: Route) -> io::Result<()> {
        self.unsettled_bytes.fetch_add(bytes.len() as u64, Ordering::Relaxed);
        if let Some(direct) = self.direct_for(bytes, offset, route)
            && except(ErrorKind::InvalidInput, direct.write_all_at(bytes, offset))?.is_some()
        {
            return Ok(());
        }
        let len = bytes.len() as u64;
        if self.filesystem == Filesystem::Xfs && offset + len > self.cached.metadata()?.len() {
            // Then the write does not go past the end. It meets any error again.
            let _ = self.allocate(offset, len);
        }
        self.cached.write_all_at(bytes, offset)
    }

    fn sync(&self) -> io::Result<()> {
        self.cached.sync_data()?;
        match self.cached.metadata()?.nlink() {
            0 => Err(io::Error::new(ErrorKind::NotFound, "a file was deleted while in use")),
            _ => Ok(()),
        }
    }

    fn size(&self) -> io::Result<FileSize> {
        let metadata = self.cached.metadata()?;
        Ok(FileSize {
            len: metadata.len(),
            allocated_bytes: metadata.blocks().saturating_mul(512),
            is_deleted: metadata.nlink() == 0,
        })
    }

    fn set_len(&self, len: u64) -> io::Result<()> {
        self.cached.set_len(len)
    }

    fn allocate(&self, offset: u64, len: u64) -> io::Result<()> {
        self.allocate_in_pieces(FallocateFlags::empty(), offset, len)
    }

    fn preallocate(&self, offset: u64, len: u64) -> io::Result<()> {
        self.allocate_in_pieces(FallocateFlags::KEEP_SIZE, offset, len)
    }

    fn punch(&self, offset: u64, len: u64) -> io::Result<()> {
        if self.filesystem == Filesystem::Btrfs {
            return Err(ErrorKind::Unsupported.into());
        }
        self.fallocate(FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE, offset, len)
    }
}
