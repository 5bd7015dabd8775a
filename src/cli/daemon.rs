//! The life of a daemon: going into the background, serving, and the last commit.

use std::fs::File;
use std::io::{self, Read, Write};
use std::path::Path;
use std::sync::{Arc, mpsc};
use std::thread::JoinHandle;
use std::time::Duration;

use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};

use super::options::Options;
use super::paths::Sources;
use super::{Exit, Failure, Outcome, logging};
use crate::control::Server;
use crate::control::mounts::{self, Mount};
use crate::fs::Fs;
use crate::maintenance::{Maintenance, Threads};
use crate::pool::EventKind;
use crate::{fuse, text};

/// After a signal, how long programs get to close their files.
const GRACE: Duration = Duration::from_secs(1);
const READ_AHEAD_KIB: &str = "1024";

pub(super) enum Launch {
    Foreground,
    /// A byte on this pipe lets the command return.
    Background(io::PipeWriter),
}

pub(super) enum Forked {
    Child(Launch),
    /// With its exit code, once the child is ready or has failed.
    Parent(Exit),
}

/// By default each thread has a heap of its own, and what one frees is of no use to the others. Under a mixed load
/// that costs 40 MiB. No thread may exist yet.
pub(super) fn share_one_heap() {
    #[cfg(target_env = "gnu")]
    // SAFETY: it only sets a limit of the allocator.
    unsafe {
        libc::mallopt(libc::M_ARENA_MAX, 1)
    };
}

pub(super) fn fork() -> io::Result<Forked> {
    let (mut reader, writer) = io::pipe()?;
    // SAFETY: the process has only one thread, so the child can go on as usual.
    let child = match unsafe { libc::fork() } {
        -1 => return Err(io::Error::last_os_error()),
        0 => return Ok(Forked::Child(Launch::Background(writer))),
        child => rustix::process::Pid::from_raw(child),
    };
    drop(writer);
    if reader.read(&mut [0])? == 1 {
        return Ok(Forked::Parent(Exit::Done));
    }
    let status = rustix::process::waitpid(child, rustix::process::WaitOptions::empty())?
        .and_then(|(_, status)| status.exit_status());
    Ok(Forked::Parent(if status == Some(Exit::Usage as i32) { Exit::Usage } else { Exit::Failed }))
}

impl Launch {
    fn report_ready(self) -> io::Result<()> {
        std::env::set_current_dir("/")?;
        let Launch::Background(mut pipe) = self else { return Ok(()) };
        rustix::process::setsid()?;
        let null = File::options().read(true).write(true).open("/dev/null")?;
        logging::switch_to_syslog();
        rustix::stdio::dup2_stdin(&null)
            .and(rustix::stdio::dup2_stdout(&null))
            .and(rustix::stdio::dup2_stderr(&null))?;
        // The command may have been interrupted, and the pool is mounted all the same.
        let _ = pipe.write_all(&[1]);
        Ok(())
    }
}

enum Ending {
    Unmounted,
    Signal,
}

pub(super) fn serve(fs: Arc<Fs>, mountpoint: &Path, sources: Sources, options: &Options, launch: Launch) -> Outcome {
    let (mut server, name) = (None, text::path(mountpoint));
    let served = run(&fs, mountpoint, sources, options, launch, &mut server);
    let closed = fs.close().map_err(|error| format!("the last changes to {name} are lost: {error}"));
    if let Some(server) = server {
        server.announce_exit(&closed);
    }
    served.and(closed.map_err(Failure::new))?;
    log::info!("unmounted {name}");
    Ok(Exit::Done)
}

fn run(
    fs: &Arc<Fs>,
    mountpoint: &Path,
    sources: Sources,
    options: &Options,
    launch: Launch,
    server: &mut Option<Arc<Server>>,
) -> Result<(), Failure> {
    let (name, (end, ending)) = (text::path(mountpoint), mpsc::channel());
    let mut signals = signal_hook::iterator::Signals::new([SIGTERM, SIGINT, SIGHUP])?;
    let signalled = end.clone();
    std::thread::Builder::new()
        .name("signals".into())
        .spawn(move || signals.forever().try_for_each(|_| signalled.send(Ending::Signal)))?;

    let session = fuse::mount(fs.clone(), mountpoint, &options.kernel).map_err(|error| {
        let hint =
            if error.kind() == io::ErrorKind::NotFound { ". An ordinary user needs the fuse3 package" } else { "" };
        Failure::new(format!("cannot mount at {name}: {}{hint}", text::bytes(error.to_string().trim().as_bytes())))
    })?;
    let mount = mounts::find(mountpoint)
        .ok_or_else(|| Failure::new(format!("the mount at {name} does not show in /proc/self/mountinfo")))?;
    // Only root can raise it. The kernel's default makes eight requests of every mebibyte.
    let _ = std::fs::write(format!("/sys/class/bdi/{}/read_ahead_kb", mount.device), READ_AHEAD_KIB);
    let maintenance = Maintenance::new(fs.clone(), options.scrub_interval);
    let server = server.insert(Server::start(maintenance.clone(), mount.clone())?);
    announce(&maintenance, &name, options);
    let _threads = Threads::start(&maintenance)?;
    sources.watch(&fs.pool)?;
    std::thread::Builder::new().name("fuse".into()).spawn(move || {
        let _ = session.run().inspect_err(|error| log::error!("the kernel's connection failed: {error}"));
        end.send(Ending::Unmounted)
    })?;
    launch.report_ready()?;
    log::info!("mounted pool {} at {name}", fs.pool.id);

    let first = ending.recv();
    server.begin_exit();
    if let Ok(Ending::Signal) = first {
        detach(&mount);
        let _ = ending.recv_timeout(GRACE);
    }
    Ok(())
}

/// Tells whoever mounts a pool that is not whole, and the hook too.
fn announce(maintenance: &Maintenance, name: &str, options: &Options) {
    let pool = &maintenance.fs.pool;
    let absent: Vec<_> =
        pool.roster().voters().filter(|member| pool.seated(member.seat).is_none()).map(|member| member.id).collect();
    for &id in &absent {
        pool.health.event(EventKind::MemberLost, Some(id), format!("{} is missing", pool.health.name(id)));
    }
    match maintenance.fs.meta.check_writable() {
        Err(why) if !options.pool.read_only => log::warn!("{name} is read-only: {why}"),
        _ => {}
    }
    if !absent.is_empty() {
        log::warn!(
            "{name} lacks {}: see `xcodefs status {}`",
            text::count(absent.len(), "member"),
            text::shell_word(name)
        );
    }
}

/// Has the kernel hand over its dirty mapped pages, and takes the mount away even if it is in use.
fn detach(mount: &Mount) {
    if mounts::find(&mount.path).as_ref() == Some(mount) {
        let path = mount.path.clone();
        let _ = std::thread::Builder::new().spawn(move || sync_own_mount(&path)).map(JoinHandle::join);
        let _ =
            mount.unmount(true).inspect_err(|error| log::error!("cannot unmount {}: {error}", text::path(&mount.path)));
    }
}

/// Needs a thread of its own. Even SIGKILL does not end a wait for a request that the daemon has begun, unless the
/// connection closes. So the thread that waits must not be one of those that keep /dev/fuse open.
fn sync_own_mount(path: &Path) {
    // SAFETY: it gives this thread a table of descriptors of its own, and the thread uses none of the old ones.
    // Kernels before 5.9 refuse, and change nothing.
    unsafe { libc::syscall(libc::SYS_close_range, 3, libc::c_uint::MAX, libc::CLOSE_RANGE_UNSHARE) };
    let _ = File::open(path).map(rustix::fs::syncfs);
}
