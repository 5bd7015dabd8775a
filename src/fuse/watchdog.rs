//! Cuts the kernel's connection when the daemon is killed.
//!
//! The kernel does that by itself once /dev/fuse is closed. But a thread that is waiting for one of the daemon's own
//! answers keeps it open: one that has dirty pages dropped, or that unmounts a `fuseblk`. Nothing inside a killed
//! process can end that. So a shell waits beside it for the death of an idle thread, and then writes to the
//! connection's `abort` file.

use std::io;
use std::os::fd::OwnedFd;
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, Stdio};
use std::sync::mpsc;

use rustix::fs::{Mode, OFlags};
use rustix::mount::{FsMountFlags, FsOpenFlags, MountAttrFlags};
use rustix::process::{Signal, set_parent_process_death_signal};

const SCRIPT: &str = "trap 'echo 1; exit' USR1; trap '' HUP INT TERM; read -r _; echo 1";

pub(super) struct Watchdog {
    shell: Child,
    /// The shell's parent thread lives as long as this does.
    _parent: mpsc::Sender<()>,
}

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
        shell.stdin(Stdio::piped()).stdout(open_abort_file(device)?).stderr(Stdio::null());
        // SAFETY: it is one system call, and allocates nothing.
        unsafe { shell.pre_exec(|| Ok(set_parent_process_death_signal(Some(Signal::USR1))?)) };
        let (report, reported) = mpsc::channel();
        let (parent, dropped) = mpsc::channel();
        std::thread::Builder::new().name("watchdog".into()).spawn(move || {
            let _ = report.send(shell.spawn());
            let _ = dropped.recv();
        })?;
        Ok(Watchdog { shell: reported.recv().map_err(io::Error::other)??, _parent: parent })
    }
}

impl Drop for Watchdog {
    fn drop(&mut self) {
        let _ = self.shell.kill();
        let _ = self.shell.wait();
    }
}
