//! Has the kernel write a file's dirty pages back and keep them, which no notification does.
//!
//! The daemon syncs the file through a mount, as any program would. It opens it by its handle, which only root may do.

use std::collections::HashMap;
use std::ffi::OsString;
use std::io;
use std::os::fd::{AsRawFd, FromRawFd, OwnedFd};

use rustix::fs::{Mode, OFlags};

use super::mappings;
use crate::fs::Inode;
use crate::mountinfo;

const FILEID_INO64_GEN: i32 = 0x81;

/// `struct file_handle`, as FUSE fills it.
#[repr(C)]
struct FileHandle {
    bytes: u32,
    kind: i32,
    words: [u32; 3],
}

/// The file that a line of /proc/locks has a lease for writing on, and its holder.
fn lease(line: &str, device: &str) -> Option<(Inode, u32)> {
    let [_, "LEASE" | "DELEG", _, "WRITE", holder, file, ..] = line.split_ascii_whitespace().collect::<Vec<_>>()[..]
    else {
        return None;
    };
    Some((Inode(file.strip_prefix(device)?.strip_prefix(':')?.parse().ok()?), holder.parse().ok()?))
}

/// It keeps its mount busy, and waits for the daemon's own answers.
pub(super) struct OwnMount {
    top: OwnedFd,
    device: u64,
}

impl OwnMount {
    /// In any namespace.
    pub fn find(device: u64) -> Option<OwnMount> {
        let others = std::iter::once_with(|| mountinfo::one_process_per_namespace(&["mnt"])).flatten();
        std::iter::once(std::process::id()).chain(others).find_map(|process| {
            let mounts = mountinfo::of_process(process).into_iter();
            mounts.filter(|mount| mount.device_number() == Some(device)).find_map(|mount| {
                let mut path = OsString::from(format!("/proc/{process}/root"));
                path.push(&mount.path);
                let top = rustix::fs::open(path, OFlags::DIRECTORY | OFlags::CLOEXEC, Mode::empty()).ok()?;
                (rustix::fs::fstat(&top).ok()?.st_dev == device).then_some(OwnMount { top, device })
            })
        })
    }

    fn open(&self, inode: Inode, generation: u64) -> io::Result<OwnedFd> {
        let words = [(inode.0 >> 32) as u32, inode.0 as u32, generation as u32];
        let handle = FileHandle { bytes: size_of_val(&words) as u32, kind: FILEID_INO64_GEN, words };
        let flags = libc::O_RDONLY | libc::O_CLOEXEC;
        // SAFETY: the call only reads the handle.
        match unsafe { libc::syscall(libc::SYS_open_by_handle_at, self.top.as_raw_fd(), &raw const handle, flags) } {
            ..0 => Err(io::Error::last_os_error()),
            // SAFETY: it is a new descriptor, which nobody else owns.
            file => Ok(unsafe { OwnedFd::from_raw_fd(file as i32) }),
        }
    }

    /// Each file comes with its generation.
    pub fn write_back(&self, files: &[(Inode, u64)]) -> io::Result<()> {
        let device = mappings::name_of_device(self.device);
        let locks = std::fs::read_to_string("/proc/locks").unwrap_or_default();
        let leases: HashMap<Inode, u32> = locks.lines().filter_map(|line| lease(line, &device)).collect();
        let write_back = |&(inode, generation): &(Inode, u64)| {
            // Opening it would break the lease, with a signal that can end its holder.
            if let Some(&holder) = leases.get(&inode) {
                let is_mapped = mappings::can_store(holder, self.device, inode);
                return if is_mapped { Err(io::Error::other("a program has a lease on one")) } else { Ok(()) };
            }
            let Err(error) = self.open(inode, generation).and_then(|file| Ok(rustix::fs::fdatasync(file)?)) else {
                return Ok(());
            };
            match error.raw_os_error() {
                // It has been closed and deleted meanwhile.
                Some(libc::ESTALE | libc::ENOENT) => Ok(()),
                Some(libc::EPERM) => Err(io::Error::other("only root's daemon can sync them")),
                _ => Err(error),
            }
        };
        let outcomes: Vec<io::Result<()>> = files.iter().map(write_back).collect();
        outcomes.into_iter().collect()
    }
}
