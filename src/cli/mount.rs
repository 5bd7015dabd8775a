//! `mount`: what is checked and cleared before a daemon starts.

use std::ffi::OsString;
use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::daemon::{self, Forked, Launch};
use super::helper::MountCall;
use super::options::{self, Options};
use super::paths::{self, Sources};
use super::secrets::KeySource;
use super::unmounted::{Opened, open_pool};
use super::{Exit, Failure, Outcome, args, helper, remount, waiting};
use crate::control::{Client, ClientError, Hook, holders, mounts};
use crate::disk::{Host, RealHost};
use crate::fs::Fs;
use crate::pool::{Pool, PoolError};
use crate::text;

const DEVICE: &str = "/dev/fuse";
const WAIT_AT_BOOT: Duration = Duration::from_secs(10);
const DIES_WITHIN: Duration = Duration::from_secs(2);
const MAX_SOURCE_BYTES: usize = 2000;

/// The options as they were meant, which is not all that mount(8) passes on.
fn parse_options(arguments: &args::Mount, mountpoint: &Path) -> Result<Options, Failure> {
    let sloppy = arguments.helper.as_ref().is_some_and(|helper| helper.sloppy);
    let parse = |lists: &[OsString]| Options::parse(lists, sloppy).map_err(Failure::usage);
    let mut implied = Vec::new();
    if parse(&arguments.options)?.remount {
        implied.extend(remount::current_flags(mountpoint).into_iter().map(OsString::from));
    }
    if arguments.helper.is_some() {
        implied.extend(MountCall::of_parent().iter().flat_map(|call| call.options_as_typed(mountpoint)));
        implied = options::privileges_in(&implied);
    }
    let mut options = parse(&[&implied[..], &arguments.options].concat())?;
    if let Some(file) = &arguments.key_file {
        options.key_file = Some(paths::absolute(file)?);
    }
    Ok(options)
}

pub(super) fn run(arguments: args::Mount) -> Outcome {
    let is_helper = arguments.helper.is_some();
    let args::Helper { fake, namespace, .. } = arguments.helper.clone().unwrap_or_default();
    let no_members = || {
        Failure::usage(
            "name the pool or its members, and then the mountpoint: xcodefs mount pool=NAME MOUNTPOINT, or xcodefs mount DIR... MOUNTPOINT",
        )
    };
    let (mountpoint, words) = arguments.paths.split_last().ok_or_else(no_members)?;
    helper::enter_namespace(namespace.as_deref())?;
    let mut options = parse_options(&arguments, mountpoint)?;
    if fake {
        return Ok(Exit::Done);
    }
    if options.remount {
        return remount::run(mountpoint, &options);
    }
    if words.is_empty() {
        return Err(no_members());
    }
    if options.kernel.syncfs && !rustix::process::geteuid().is_root() {
        return Err(Failure::new("only root can mount with -o syncfs: without it, use `sync MOUNTPOINT`"));
    }
    options.wait = options.wait.or(is_helper.then_some(WAIT_AT_BOOT));
    let is_for_all = is_helper && MountCall::of_parent().is_some_and(|call| call.is_for_all());
    // No thread may exist yet.
    daemon::share_one_heap();
    let launch = if arguments.foreground {
        Launch::Foreground
    } else {
        match daemon::fork()? {
            Forked::Child(launch) => launch,
            Forked::Parent(exit) => return Ok(exit),
        }
    };
    let sources = Sources::parse(words)?;
    options.pool.finds_members = sources.is_search();
    if options.kernel.source.is_empty() {
        options.kernel.source = source_to_show(words, &sources, &options);
    }
    let members = sources.expand().unwrap_or_default();
    if is_for_all && is_mounted_at(mountpoint, &members) {
        return Ok(Exit::Done);
    }
    let mountpoint = prepare_mountpoint(mountpoint, &members)?;
    check_device()?;
    if let Some(program) = options.on_event.clone() {
        let unusable = |why: String| Failure::new(format!("cannot run on_event={}: {why}", text::path(&program)));
        rustix::fs::access(&program, rustix::fs::Access::EXEC_OK)
            .map_err(|error| unusable(std::io::Error::from(error).to_string()))?;
        if program.is_dir() {
            return Err(unusable("it is a directory".into()));
        }
        options.pool.listener = Some(Hook { program, mountpoint: text::path(&mountpoint) }.start()?);
    }
    let pool = open_members(&sources, &options)?;
    let unlock = if options.must_be_encrypted { KeySource::unlock_encrypted } else { KeySource::unlock };
    // The passphrase is wiped here. Only the master key stays.
    unlock(&KeySource::for_mount(options.key_file.as_deref(), is_helper), &pool)?;
    let fs = Fs::open(pool, options.tuning.clone())?;
    sources.check_is(fs.pool()).inspect_err(|_| drop(fs.close()))?;
    daemon::serve(fs, &mountpoint, sources, &options, launch)
}

fn source_to_show(words: &[PathBuf], sources: &Sources, options: &Options) -> String {
    let source = match words {
        // A user may unmount it only if it is just as in fstab.
        [word] if options.lets_users_unmount() || !text::path(word).contains(':') => text::path(word),
        _ => sources.joined(),
    };
    if source.len() < MAX_SOURCE_BYTES { source } else { crate::fuse::SUBTYPE.into() }
}

/// `mount -a` skips a line only if the mount shows the same source, and otherwise asks us again.
fn is_mounted_at(mountpoint: &Path, members: &[PathBuf]) -> bool {
    let host: Arc<dyn Host> = Arc::new(RealHost);
    Client::connect(mountpoint).is_ok_and(|client| {
        Pool::identify(&host, members, WAIT_AT_BOOT).is_some_and(|id| id.to_string() == client.identity.pool)
    })
}

/// Clears what a killed daemon has left there.
fn prepare_mountpoint(typed: &Path, members: &[PathBuf]) -> Result<PathBuf, Failure> {
    let path = mounts::resolve(&paths::absolute(typed)?);
    let name = text::path(typed);
    while let Some(mount) = mounts::find(&path) {
        let is_served = match waiting::connect(&path) {
            Err(error @ ClientError::Silent(_)) => return Err(error.into()),
            other => matches!(other, Ok(_) | Err(ClientError::NotOwner(..))),
        };
        if is_served && waiting::is_dead(&mount).ok() != Some(true) || !is_dead_soon(&mount)? {
            return Err(Failure::new(format!("a pool is already mounted at {name}")));
        }
        mount.unmount(true).map_err(|error| Failure::new(format!("cannot clear the dead mount at {name}: {error}")))?;
    }
    paths::check_apart("mountpoint", &path, members)?;
    if !path.metadata().map_err(|error| Failure::new(format!("cannot use the mountpoint {name}: {error}")))?.is_dir() {
        return Err(Failure::new(format!("the mountpoint {name} is not a directory")));
    }
    let host: Arc<dyn Host> = Arc::new(RealHost);
    if Pool::identify(&host, std::slice::from_ref(&path), WAIT_AT_BOOT).is_some() {
        return Err(Failure::new(format!(
            "the mountpoint {name} is a member of a pool: the mountpoint comes last, after the members"
        )));
    }
    Ok(path)
}

/// A daemon that has just been killed, or is giving up its mount, takes a moment to let go.
fn is_dead_soon(mount: &mounts::Mount) -> Result<bool, ClientError> {
    let deadline = Instant::now() + DIES_WITHIN;
    while !waiting::is_dead(mount)? {
        if Instant::now() >= deadline {
            return Ok(false);
        }
        std::thread::sleep(Duration::from_millis(20));
    }
    Ok(true)
}

fn check_device() -> Result<(), Failure> {
    match std::fs::File::options().read(true).write(true).open(DEVICE) {
        Err(error) if error.kind() == ErrorKind::PermissionDenied => Err(Failure::new(format!(
            "cannot open {DEVICE}: {error}. Mount as root, or have root run: chmod 666 {DEVICE}"
        ))),
        Err(error) => Err(Failure::new(format!(
            "cannot open {DEVICE}: {error}. Run `modprobe fuse`, or give the container the device. `xcodefs extract` needs no FUSE"
        ))),
        Ok(_) => Ok(()),
    }
}

fn open_members(sources: &Sources, options: &Options) -> Result<Arc<Pool>, Failure> {
    let deadline = Instant::now() + options.wait.unwrap_or_default();
    let mut notice = waiting::Notice::new("a member to appear");
    loop {
        let may_wait = Instant::now() < deadline;
        match sources.expand().map(|paths| open_pool(&paths, &options.pool)) {
            Ok(Ok(Opened::Pool(pool))) => return Ok(pool),
            Ok(Ok(Opened::Mounted(client))) => {
                return Err(Failure::new(format!(
                    "this pool is already mounted at {}",
                    holders::places(&client.identity)
                )));
            }
            Ok(Err(PoolError::NoMembers(_))) | Err(_) if may_wait => {
                notice.give_if_due();
                std::thread::sleep(Duration::from_millis(200));
            }
            Ok(Err(error)) => return Err(error.into()),
            Err(failure) => return Err(failure),
        }
    }
}
