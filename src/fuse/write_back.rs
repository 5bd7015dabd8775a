//! Has the kernel write a file's dirty pages back and keep them, which no notification does.
//!
//! The daemon syncs the file through a mount, as any program would. It opens it by its handle, which only root may do.

use std::ffi::OsString;
use std::io;
use std::os::fd::{AsRawFd, FromRawFd, OwnedFd};

use rustix::fs::{Mode, OFlags};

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

pub(super) enum WriteBack {
    Done,
    /// No mount of the pool can be reached, or the daemon may not open files by handle.
    Impossible,
    Failed(io::Error),
}

/// It keeps its mount busy, and waits for the daemon's own answers.
pub(super) struct OwnMount(OwnedFd);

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
                (rustix::fs::fstat(&top).ok()?.st_dev == device).then_some(OwnMount(top))
            })
        })
    }

    fn open(&self, inode: Inode, generation: u64) -> io::Result<OwnedFd> {
        let words = [(inode.0 >> 32) as u32, inode.0 as u32, generation as u32];
        let handle = FileHandle { bytes: size_of_val(&words) as u32, kind: FILEID_INO64_GEN, words };
        let flags = libc::O_RDONLY | libc::O_CLOEXEC;
        // SAFETY: the call only reads the handle.
        match unsafe { libc::syscall(libc::SYS_open_by_handle_at, self.0.as_raw_fd(), &raw const handle, flags) } {
            ..0 => Err(io::Error::last_os_error()),
            // SAFETY: it is a new descriptor, which nobody else owns.
            file => Ok(unsafe { OwnedFd::from_raw_fd(file as i32) }),
        }
    }

    /// Each file comes with its generation.
    pub fn write_back(&self, files: &[(Inode, u64)]) -> WriteBack {
        let mut outcome = WriteBack::Done;
        for &(inode, generation) in files {
            let Err(error) = self.open(inode, generation).and_then(|file| Ok(rustix::fs::fdatasync(file)?)) else {
                continue;
            };
            match error.raw_os_error() {
                // It has been closed and deleted meanwhile.
                Some(libc::ESTALE | libc::ENOENT) => {}
                Some(libc::EPERM | libc::ENOSYS) => return WriteBack::Impossible,
                _ => outcome = WriteBack::Failed(error),
            }
        }
        outcome
    }
}
