//! The block device that a `fuseblk` mount must name. Nothing is ever stored on it.

use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;

use linux_raw_sys::loop_device::{LO_FLAGS_AUTOCLEAR, LOOP_CONFIGURE, LOOP_CTL_GET_FREE, loop_config};
use rustix::fs::MemfdFlags;

const BYTES: u64 = 1 << 20;
/// Another program can take a free device first.
const ATTEMPTS: usize = 100;

/// The kernel frees it once this has been dropped and the mount has gone.
pub(super) struct LoopDevice {
    pub path: String,
    _held: File,
}

fn check(result: libc::c_int) -> io::Result<libc::c_int> {
    if result < 0 { Err(io::Error::last_os_error()) } else { Ok(result) }
}

impl LoopDevice {
    pub fn new() -> io::Result<LoopDevice> {
        let backing = File::from(rustix::fs::memfd_create(super::SUBTYPE, MemfdFlags::CLOEXEC)?);
        backing.set_len(BYTES)?;
        let control = File::open("/dev/loop-control")?;
        // SAFETY: it has only integers and arrays of them.
        let mut config: loop_config = unsafe { std::mem::zeroed() };
        config.fd = backing.as_raw_fd() as u32;
        config.info.lo_flags = LO_FLAGS_AUTOCLEAR as u32;
        for _ in 0..ATTEMPTS {
            // SAFETY: this request takes no argument.
            let number = check(unsafe { libc::ioctl(control.as_raw_fd(), LOOP_CTL_GET_FREE as _) })?;
            let path = format!("/dev/loop{number}");
            let device = File::options().read(true).write(true).open(&path)?;
            // SAFETY: this request reads one `loop_config`.
            match check(unsafe { libc::ioctl(device.as_raw_fd(), LOOP_CONFIGURE as _, &raw const config) }) {
                Err(error) if error.kind() == io::ErrorKind::ResourceBusy => {}
                result => return result.map(|_| LoopDevice { path, _held: device }),
            }
        }
        Err(io::ErrorKind::ResourceBusy.into())
    }
}
