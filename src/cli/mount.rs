//! `mount` and `unmount`: what is checked and cleared before a daemon starts, and how one is ended.

use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::daemon::{self, Forked, Launch};
use super::offline::{Opened, open_pool};
use super::options::Options;
use super::paths::{self, Sources};
use super::{Exit, Failure, Outcome, args};
use crate::control::{Client, ClientError, Hook, Request, mounts};
use crate::disk::{Host, RealHost};
use crate::fs::Fs;
use crate::pool::{Pool, PoolError};
use crate::text;

const DEVICE: &str = "/dev/fuse";
const WAIT_AT_BOOT: Duration = Duration::from_secs(10);
const DIES_WITHIN: Duration = Duration::from_secs(2);
const MAX_SOURCE_BYTES: usize = 2000;

pub(super) fn run(arguments: args::Mount) -> Outcome {
    let helper = arguments.helper.unwrap_or_default();
    let mut options = Options::parse(&arguments.options, helper.sloppy).map_err(Failure::usage)?;
    let Some((mountpoint, words @ [_, ..])) = arguments.paths.split_last() else {
        return Err(Failure::usage("name the members, and then the mountpoint: xcodefs mount DIR... MOUNTPOINT"));
    };
    if helper.fake {
        return Ok(Exit::Done);
    }
    options.wait = options.wait.or(arguments.helper.map(|_| WAIT_AT_BOOT));
    if options.kernel.source.is_empty() {
        let source = words.iter().map(|word| text::path(word)).collect::<Vec<_>>().join(":");
        options.kernel.source = if source.len() < MAX_SOURCE_BYTES { source } else { crate::fuse::SUBTYPE.into() };
    }
    // No thread may exist yet.
    daemon::share_one_heap();
    let launch = match arguments.foreground {
        true => Launch::Foreground,
        false => match daemon::fork()? {
            Forked::Child(launch) => launch,
            Forked::Parent(exit) => return Ok(exit),
        },
    };
    let sources = Sources::parse(words)?;
    let mountpoint = prepare_mountpoint(mountpoint, &sources.expand().unwrap_or_default())?;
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
    let fs = Fs::open(open_members(&sources, &options)?, options.tuning.clone())?;
    daemon::serve(fs, &mountpoint, sources, &options, launch)
}

/// Clears what a killed daemon has left there.
fn prepare_mountpoint(typed: &Path, members: &[PathBuf]) -> Result<PathBuf, Failure> {
    let (path, name) = (mounts::resolve(&paths::absolute(typed)?), text::path(typed));
    while let Some(mount) = mounts::find(&path) {
        if matches!(Client::of(&mount), Ok(_) | Err(ClientError::NotOwner(..))) && !mount.is_dead()
            || !is_dead_soon(&mount)
        {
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
fn is_dead_soon(mount: &mounts::Mount) -> bool {
    let deadline = Instant::now() + DIES_WITHIN;
    while !mount.is_dead() {
        if Instant::now() >= deadline {
            return false;
        }
        std::thread::sleep(Duration::from_millis(20));
    }
    true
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
    loop {
        let may_wait = Instant::now() < deadline;
        match sources.expand().map(|paths| open_pool(&paths, &options.pool)) {
            Ok(Ok(Opened::Pool(pool))) => return Ok(pool),
            Ok(Ok(Opened::Mounted(client))) => {
                return Err(Failure::new(format!("this pool is already mounted at {}", client.identity.mountpoint)));
            }
            Ok(Err(PoolError::NoMembers(_))) | Err(_) if may_wait => std::thread::sleep(Duration::from_millis(200)),
            Ok(Err(error)) => return Err(error.into()),
            Err(failure) => return Err(failure),
        }
    }
}

pub(super) fn unmount(mountpoint: &Path) -> Outcome {
    let name = text::path(mountpoint);
    let (client, mount) = (Client::connect(mountpoint), mounts::find(mountpoint));
    let (client, mount) = match (client, mount) {
        (Err(ClientError::Dead(_)), Some(mount)) if mount.is_dead() => {
            mount.unmount(true)?;
            log::warn!("the daemon of {name} had died: what was not synced before that is lost");
            return Ok(Exit::Done);
        }
        (client, mount) => (client?, mount.ok_or(ClientError::NotMounted(name.clone()))?),
    };
    client.ask(&Request::Commit).map_err(|error| {
        Failure::new(format!("{name} has changes that cannot be written now: {error}. Put that right first, or discard them with plain `umount`"))
    })?;
    let mut next_response = client.start(&Request::AwaitExit)?;
    next_response()?;
    let mut attempts = 0;
    while let Err(error) = mount.unmount(false) {
        attempts += 1;
        match error.kind() {
            // A file that has just been closed holds the mount until the daemon has heard of it.
            ErrorKind::ResourceBusy if attempts < 20 => std::thread::sleep(Duration::from_millis(25)),
            ErrorKind::ResourceBusy => {
                return Err(Failure::new(format!(
                    "{name} is busy: `fuser -vm {}` shows who is using it",
                    text::shell_word(&name)
                )));
            }
            _ => return Err(Failure::new(format!("cannot unmount {name}: {error}"))),
        }
    }
    next_response()?;
    Ok(Exit::Done)
}
