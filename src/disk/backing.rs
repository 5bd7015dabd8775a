//! The filesystem and the block device under a member: what they do differently, and what the kernel knows of them.

use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use rustix::fs;

use super::DeviceSigns;
use crate::mountinfo;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Filesystem {
    /// There is no device behind its cache.
    Tmpfs,
    /// It frees an extent only when all of it is dead, and only once its transaction has been committed.
    Btrfs,
    Ext4,
    /// A cached write past a file's end makes it set aside up to as much again as the file holds.
    Xfs,
    Other,
}

impl Filesystem {
    pub fn of(directory: &File) -> io::Result<Filesystem> {
        // The type is signed on some machines, and no magic number is longer than this.
        Ok(match fs::fstatfs(directory)?.f_type as u32 {
            0x0102_1994 => Filesystem::Tmpfs,
            0x9123_683e => Filesystem::Btrfs,
            0x0000_ef53 => Filesystem::Ext4,
            0x5846_5342 => Filesystem::Xfs,
            _ => Filesystem::Other,
        })
    }

    pub fn is_journalled(self) -> bool {
        matches!(self, Filesystem::Ext4 | Filesystem::Xfs)
    }

    /// Whether opening a file is known to cost no I/O, and to fail once the filesystem has shut down.
    pub fn reports_shutdown(self) -> bool {
        self == Filesystem::Btrfs || self.is_journalled()
    }
}

/// The place of the finished writes among a block device's counters.
const WRITES_IN_STAT: usize = 4;

/// A block device, by its directory in sysfs.
pub(super) struct BlockDevice(PathBuf);

impl BlockDevice {
    pub fn under(directory: &File, filesystem: Filesystem) -> Option<BlockDevice> {
        let number = match filesystem {
            // Its files have a made-up device number.
            Filesystem::Btrfs => mount_of(directory)?.source.metadata().ok()?.rdev(),
            _ => directory.metadata().ok()?.dev(),
        };
        let link = format!("/sys/dev/block/{}:{}", fs::major(number), fs::minor(number));
        Path::new(&link).canonicalize().ok().map(BlockDevice)
    }

    pub fn signs(&self) -> DeviceSigns {
        let read = |name: &str| std::fs::read_to_string(self.0.join(name));
        let has_no_sectors = match read("size") {
            Ok(sectors) => sectors.trim() == "0",
            Err(error) => error.kind() == io::ErrorKind::NotFound,
        };
        // A partition's state is its disk's.
        let state = read("device/state").or_else(|_| read("../device/state")).unwrap_or_default();
        let counters = read("stat").unwrap_or_default();
        DeviceSigns {
            is_gone: has_no_sectors || state.contains("offline") || state.trim() == "dead",
            writes: counters.split_whitespace().nth(WRITES_IN_STAT).and_then(|count| count.parse().ok()).unwrap_or(0),
        }
    }
}

/// The same for all directories that share their free space. Each subvolume of btrfs shows a number of its own.
pub fn filesystem_number(directory: &File) -> io::Result<u64> {
    let is_btrfs = Filesystem::of(directory)? == Filesystem::Btrfs;
    let own_number = directory.metadata()?.dev();
    if is_btrfs
        && let Some(mount) = mount_of(directory)
        && let Some(number) = mount.device_number()
    {
        return Ok(number);
    }
    Ok(own_number)
}

fn mount_of(directory: &File) -> Option<mountinfo::Entry> {
    let info = std::fs::read_to_string(format!("/proc/self/fdinfo/{}", directory.as_raw_fd())).ok()?;
    let id: u64 = info.lines().find_map(|line| line.strip_prefix("mnt_id:"))?.trim().parse().ok()?;
    mountinfo::own().into_iter().find(|entry| entry.id == id)
}
