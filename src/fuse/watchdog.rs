//! Cuts the kernel's connection when the daemon is killed.
//!
//! The kernel does that by itself once /dev/fuse is closed. But a [`super::side_thread::SideThread`] that is having dirty
//! pages dropped keeps it open, and waits for writes that nobody is left to take. Nothing inside a killed process can end
//! that, so a shell waits beside it for the end of a pipe, and then writes to the connection's `abort` file.

use std::io;
use std::os::fd::OwnedFd;
use std::process::{Child, Command, Stdio};

use rustix::fs::{Mode, OFlags};
use rustix::mount::{FsMountFlags, FsOpenFlags, MountAttrFlags};

const SCRIPT: &str = "trap '' HUP INT TERM; read -r _; echo 1";

pub(super) struct Watchdog(Child);

/// It stays tied to this connection, whoever gets its number later.
fn open_abort_file(device: u64) -> io::Result<OwnedFd> {
    let name = format!("{}/abort", rustix::fs::major(device) << 20 | rustix::fs::minor(device));
    let flags = OFlags::WRONLY | OFlags::CLOEXEC;
    rustix::fs::open(format!("/sys/fs/fuse/connections/{name}"), flags, Mode::empty()).or_else(|_| {
        // Where they are not mounted, root can mount them for itself.
        let context = rustix::mount::fsopen("fusectl", FsOpenFlags::FSOPEN_CLOEXEC)?;
        rustix::mount::fsconfig_create(&context)?;
        let connections = rustix::mount::fsmount(&context, FsMountFlags::FSMOUNT_CLOEXEC, MountAttrFlags::empty())?;
        Ok(rustix::fs::openat(connections, name, flags, Mode::empty())?)
    })
}

impl Watchdog {
    pub fn start(device: u64) -> io::Result<Watchdog> {
        let mut shell = Command::new("/bin/sh");
        shell.args(["-c", SCRIPT, "xcodefs-watchdog"]).env_clear().current_dir("/");
        shell.stdin(Stdio::piped()).stdout(open_abort_file(device)?).stderr(Stdio::null()).spawn().map(Watchdog)
    }
}

impl Drop for Watchdog {
    fn drop(&mut self) {
        let _ = (self.0.kill(), self.0.wait());
    }
}
