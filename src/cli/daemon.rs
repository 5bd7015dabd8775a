//! The life of a daemon: going into the background, serving, and the last commit.

use std::fs::File;
use std::io::{self, Read, Write};
use std::path::Path;
use std::sync::{Arc, mpsc};
use std::time::Duration;

use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};

use super::options::Options;
use super::paths::Sources;
use super::{Exit, Failure, Outcome, logging, utab};
use crate::control::Server;
use crate::control::mounts::{self, Mount};
use crate::fs::Fs;
use crate::fuse::Connection;
use crate::maintenance::{Maintenance, Threads};
use crate::pool::{EventKind, Pool};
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
    /// With its exit code, once the child is ready or has ended.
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
    let exit = [Exit::Done, Exit::Usage].into_iter().find(|&exit| status == Some(exit as i32));
    Ok(Forked::Parent(exit.unwrap_or(Exit::Failed)))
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

/// What is still needed during the last commit.
#[derive(Default)]
struct Leftovers {
    connection: Option<Arc<Connection>>,
    server: Option<Arc<Server>>,
    listing: Option<utab::Listing>,
    /// With `-o syncfs`, `umount` waits until this is dropped.
    holding_up_umount: Option<mpsc::Sender<()>>,
}

pub(super) fn serve(fs: Arc<Fs>, mountpoint: &Path, sources: Sources, options: &Options, launch: Launch) -> Outcome {
    let mut leftovers = Leftovers::default();
    let name = text::path(mountpoint);
    let served = run(&fs, mountpoint, sources, options, launch, &mut leftovers);
    let closed = fs.close().map_err(|error| format!("the last changes to {name} are lost: {error}"));
    leftovers.listing = None;
    if let Some(connection) = &leftovers.connection {
        connection.stop();
    }
    if let Some(server) = &leftovers.server {
        server.announce_exit(&closed);
    }
    served.and(closed.map_err(Failure::new))?;
    log::info!("unmounted {name}");
    Ok(Exit::Done)
}

/// Whether the process was started with `signal` ignored, as by `nohup`.
fn is_ignored(signal: libc::c_int) -> bool {
    // SAFETY: all zeros are a valid `sigaction`, and without a new one the call only fills it in.
    unsafe {
        let mut action: libc::sigaction = std::mem::zeroed();
        libc::sigaction(signal, std::ptr::null(), &raw mut action) == 0 && action.sa_sigaction == libc::SIG_IGN
    }
}

fn forward_signals(end: mpsc::Sender<Ending>) -> io::Result<()> {
    let hangup = (!is_ignored(SIGHUP)).then_some(SIGHUP);
    let mut signals = signal_hook::iterator::Signals::new([SIGTERM, SIGINT].into_iter().chain(hangup))?;
    let forward = move || signals.forever().try_for_each(|_| end.send(Ending::Signal));
    std::thread::Builder::new().name("signals".into()).spawn(forward).map(drop)
}

fn run(
    fs: &Arc<Fs>,
    mountpoint: &Path,
    sources: Sources,
    options: &Options,
    launch: Launch,
    leftovers: &mut Leftovers,
) -> Result<(), Failure> {
    let name = text::path(mountpoint);
    let pool = fs.pool();
    let (end, ending) = mpsc::channel();
    forward_signals(end.clone())?;
    let (hold, released) = mpsc::channel();
    leftovers.holding_up_umount = Some(hold);
    let on_end = move || {
        let _ = end.send(Ending::Unmounted);
        let _ = released.recv();
    };
    fs.name_snapshot_directory(&options.snapshot_directory);
    let connection = fuse::mount(fs.clone(), mountpoint, &options.kernel, on_end).map_err(|error| {
        let hint =
            if error.kind() == io::ErrorKind::NotFound { ". An ordinary user needs the fuse3 package" } else { "" };
        Failure::new(format!("cannot mount at {name}: {}{hint}", text::bytes(error.to_string().trim().as_bytes())))
    })?;
    leftovers.connection = Some(connection.clone());
    let mount = mounts::find(mountpoint)
        .ok_or_else(|| Failure::new(format!("the mount at {name} does not show in /proc/self/mountinfo")))?;
    if options.kernel.suid && mount.entry.has_option("nosuid") || options.kernel.dev && mount.entry.has_option("nodev")
    {
        log::warn!("-o suid and -o dev are only for root, and have no effect on {name}");
    }
    raise_read_ahead(&mount);
    leftovers.listing = utab::Listing::add(&mount.entry).ok();
    let start = || -> Result<Threads, Failure> {
        let maintenance = Maintenance::new(fs.clone(), options.scrub_interval);
        leftovers.server =
            Some(Server::start(maintenance.clone(), mount.clone(), connection.clone(), options.settings())?);
        sources.watch(&maintenance)?;
        announce(fs, pool, &name, options);
        let threads = Threads::start(&maintenance)?;
        launch.report_ready()?;
        log::info!("mounted pool {} at {name}", pool.id());
        Ok(threads)
    };
    let threads = start();
    let is_unmounted = threads.is_ok() && matches!(ending.recv(), Ok(Ending::Unmounted));
    if let Some(server) = &leftovers.server {
        server.begin_exit();
    }
    if !is_unmounted {
        // This thread is about to unmount, and must not hold up its own `umount`.
        leftovers.holding_up_umount = None;
        detach(&mount, &connection);
        let _ = ending.recv_timeout(GRACE);
    }
    threads.map(drop)
}

/// With the kernel's default, reading a mebibyte takes eight requests. Only root can change that.
fn raise_read_ahead(mount: &Mount) {
    let suffix = if mount.entry.kind.starts_with("fuseblk") { "-fuseblk" } else { "" };
    let _ = std::fs::write(format!("/sys/class/bdi/{}{suffix}/read_ahead_kb", mount.entry.device), READ_AHEAD_KIB);
}

/// Tells whoever mounts a pool that is not whole, and the hook too.
fn announce(fs: &Fs, pool: &Pool, name: &str, options: &Options) {
    let absent: Vec<_> = pool
        .roster()
        .voters()
        .filter(|member| pool.readable_handle(member.seat).is_none())
        .map(|member| member.id)
        .collect();
    for &id in absent.iter().filter(|&&id| !pool.is_offline(id)) {
        pool.health().event(EventKind::MemberLost, Some(id), format!("{} is missing", pool.health().name(id)));
    }
    if let Err(why) = fs.check_writable()
        && !options.pool.read_only
    {
        log::warn!("{name} is read-only: {why}");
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
fn detach(mount: &Mount, connection: &Connection) {
    if let Err(error) = connection.abandon_mapped_files() {
        log::warn!("stores to mappings of {} may be lost: {error}", text::path(&mount.entry.path));
    }
    if mount.is_in_place()
        && let Err(error) = mount.unmount(true)
    {
        log::error!("cannot unmount {}: {error}", text::path(&mount.entry.path));
    }
}
