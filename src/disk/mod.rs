//! All that the filesystem asks of the operating system: directories, files, a clock and random numbers.
//!
//! The layers above reach the outside only through these traits, so they run unchanged over the simulated
//! disks of `sim`. Any method of [`Disk`] or [`DiskFile`] may block for ever, unless it says otherwise.

mod backing;
mod buffer;
mod cold_copy;
mod ownership;
mod real;
#[cfg(feature = "internals")]
pub mod sim;

use std::ffi::OsString;
use std::io;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use crate::codec::{Entropy, SystemEntropy};
pub use backing::filesystem_number;
pub use buffer::Buffer;
pub use cold_copy::copy_cold;
pub use ownership::why_open_to_others;
pub use real::RealHost;

/// What a device writes without touching its neighbours, and the alignment for direct I/O.
pub const BLOCK_BYTES: usize = 4096;
/// The name of the label, both in a member's top directory and in `meta/`.
pub const LABEL: &str = "label";
/// The name of a spare's label, in its top directory.
pub const SPARE: &str = "spare";

pub trait Host: Send + Sync {
    /// Takes hold of the directory that is at `path` now.
    fn open(&self, path: &Path) -> io::Result<Arc<dyn Disk>>;
    fn now(&self) -> SystemTime;
    /// A clock that never goes back.
    fn uptime(&self) -> Duration;
    fn random(&self) -> u64;
    /// For keys and salts.
    fn entropy(&self) -> Arc<dyn Entropy> {
        Arc::new(SystemEntropy)
    }
    /// Without threads, I/O runs in its caller and nothing ever waits, which makes a run repeatable.
    fn has_threads(&self) -> bool;
    /// How many descriptors the process may have open.
    fn descriptor_limit(&self) -> u64 {
        u64::MAX
    }
}

/// The three directories of a member.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Area {
    Top,
    Meta,
    Data,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Access {
    Read,
    /// Reads and writes, and creates the file if it is absent.
    Write,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Route {
    /// Through the kernel's cache.
    Cached,
    /// To or from the device itself, as far as the backing filesystem allows.
    Device,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Space {
    pub total_bytes: u64,
    pub free_bytes: u64,
    /// What root has taken of the blocks that are kept for it. That much has to be freed before any shows as free.
    pub overdrawn_bytes: u64,
    /// Members with the same device share their free space.
    pub device: u64,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct FileSize {
    pub len: u64,
    pub allocated_bytes: u64,
    pub is_deleted: bool,
}

/// What the kernel knows of the block device under a directory, if there is one.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct DeviceSigns {
    pub is_gone: bool,
    /// How many writes have ended, failed ones and other programs' included.
    pub writes: u64,
}

/// A directory that is held open. It keeps leading to the same place when its path no longer does.
pub trait Disk: Send + Sync {
    /// Equal for two handles on the same directory. Does not block.
    fn identity(&self) -> (u64, u64);
    /// Fails unless the path still leads to this directory, with its areas and a label.
    fn check_present(&self) -> io::Result<()>;
    /// Fails if the backing filesystem has shut down, or no longer allows `access`. Does not wake the disk.
    fn check_filesystem(&self, _access: Access) -> io::Result<()> {
        Ok(())
    }
    /// How somebody other than root and this process's user could have written the files that have been opened in it.
    fn why_forgeable(&self) -> io::Result<Option<String>> {
        Ok(None)
    }
    /// Does not wake the disk.
    fn device_signs(&self) -> DeviceSigns {
        DeviceSigns::default()
    }
    /// Takes the advisory lock, shared for `Access::Read`, or returns false.
    fn try_lock(&self, access: Access) -> io::Result<bool>;
    fn unlock(&self);
    fn space(&self) -> io::Result<Space>;
    /// Waits until what has been deleted shows as free space.
    fn settle_space(&self) -> io::Result<()> {
        Ok(())
    }
    /// Creates `meta/` and `data/` where they are absent.
    fn make_areas(&self) -> io::Result<()>;
    /// Removes `meta/` and `data/`, which must be empty.
    fn remove_areas(&self) -> io::Result<()>;
    fn list(&self, area: Area) -> io::Result<Vec<OsString>>;
    fn open(&self, area: Area, name: &str, access: Access) -> io::Result<Arc<dyn DiskFile>>;
    fn remove(&self, area: Area, name: &str) -> io::Result<()>;
    /// Makes the area's entries durable.
    fn sync(&self, area: Area) -> io::Result<()>;
}

pub trait DiskFile: Send + Sync {
    /// Returns the bytes read, which are fewer than asked only at the end of the file.
    fn read(&self, out: &mut [u8], offset: u64, route: Route) -> io::Result<usize>;
    /// Fills `out` if that needs no waiting. Does not block.
    fn read_now(&self, out: &mut [u8], offset: u64) -> bool;
    fn write(&self, bytes: &[u8], offset: u64, route: Route) -> io::Result<()>;
    /// Makes contents and length durable. Fails if the file has been deleted.
    fn sync(&self) -> io::Result<()>;
    fn size(&self) -> io::Result<FileSize>;
    fn set_len(&self, len: u64) -> io::Result<()>;
    /// Reserves the range, growing the file to hold it. May fail with `ErrorKind::Unsupported`.
    fn allocate(&self, offset: u64, len: u64) -> io::Result<()>;
    /// Like `allocate`, but leaves the length alone. `set_len` gives back what lies past the end.
    fn preallocate(&self, offset: u64, len: u64) -> io::Result<()>;
    /// Gives the range's space back. Fails with `ErrorKind::Unsupported` where that cannot be relied on.
    fn punch(&self, offset: u64, len: u64) -> io::Result<()>;
}

/// Whether `error` says that the disk or the owner's quota is full.
pub fn is_full(error: &io::Error) -> bool {
    matches!(error.kind(), io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded)
}

/// Whether `error` says that this process or the kernel lacks descriptors or memory, and so nothing about a disk.
pub fn is_shortage(error: &io::Error) -> bool {
    error.kind() == io::ErrorKind::OutOfMemory || matches!(error.raw_os_error(), Some(libc::EMFILE | libc::ENFILE))
}

/// Turns one kind of error into `None`.
pub fn except<T>(kind: io::ErrorKind, result: io::Result<T>) -> io::Result<Option<T>> {
    match result {
        Err(error) if error.kind() == kind => Ok(None),
        other => other.map(Some),
    }
}
