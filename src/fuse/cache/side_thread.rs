//! A thread on which the daemon may wait for its own answers.
//!
//! Even SIGKILL does not end the wait for a page that is locked until the daemon answers. The kernel gives the request
//! up when the daemon's descriptor of /dev/fuse is closed, which takes the end of every thread that shares it. A
//! killed daemon would wait for itself for ever. So this thread has a table of descriptors of its own.
//!
//! Its tasks, and threads that they start, can therefore neither reply nor log.

use std::fs::File;
use std::io;
use std::os::fd::{AsRawFd, RawFd};
use std::sync::mpsc;

/// `_IOR(229, 0, u32)`, which attaches a new descriptor to the connection of another.
const CLONE_DEVICE: u32 = rustix::ioctl::opcode::read::<u32>(229, 0) as u32;

type Task = Box<dyn FnOnce() + Send>;

pub(super) struct SideThread(mpsc::Sender<Task>);

impl SideThread {
    /// There, `device` stands for a clone of it. Closing the original still ends the requests that were read from that.
    pub fn start(name: &str, device: RawFd) -> io::Result<SideThread> {
        let (tasks, queue) = mpsc::channel::<Task>();
        std::thread::Builder::new().name(name.into()).spawn(move || {
            keep_only_a_clone_of(device);
            queue.into_iter().for_each(|task| task());
        })?;
        Ok(SideThread(tasks))
    }

    pub fn run(&self, task: impl FnOnce() + Send + 'static) {
        let _ = self.0.send(Box::new(task));
    }
}

/// False on kernels before 5.9, which change nothing.
fn unshare_and_close(first: u32, last: u32) -> bool {
    // SAFETY: only this thread loses the descriptors, and it uses none of them.
    unsafe { libc::syscall(libc::SYS_close_range, first, last, libc::CLOSE_RANGE_UNSHARE) == 0 }
}

fn keep_only_a_clone_of(device: RawFd) {
    let number = device as u32;
    if !unshare_and_close(number + 1, u32::MAX) {
        return;
    }
    unshare_and_close(0, number.saturating_sub(1));
    let Ok(clone) = File::options().read(true).write(true).open("/dev/fuse") else { return };
    // SAFETY: the request reads one `u32`, and the descriptor that is replaced is this thread's alone.
    unsafe {
        if libc::ioctl(clone.as_raw_fd(), CLONE_DEVICE as _, &raw const number) == 0 {
            libc::dup2(clone.as_raw_fd(), device);
        }
    }
}
