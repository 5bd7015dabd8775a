//! `unmount`, and the helper that makes umount(8) wait for the last commit.

use std::io::ErrorKind;
use std::path::Path;
use std::process::Command;
use std::time::{Duration, Instant};

use super::args::UnmountHelperCall;
use super::{Exit, Failure, Outcome, helper, paths, waiting};
use crate::control::holders::{self, Holder, list};
use crate::control::mounts::{self, Mount};
use crate::control::{Client, ClientError, Request};
use crate::text;

/// A namespace that merely has a copy of every mount often lasts only a moment.
const WAIT_FOR_COPIES: Duration = Duration::from_secs(10);
/// For what holds the pool and shows in no table of mounts.
const WAIT_FOR_THE_UNSEEN: Duration = Duration::from_secs(5);
const PAUSE: Duration = Duration::from_millis(25);
/// A file that has just been closed holds the mount until the daemon has heard of it.
const ATTEMPTS_WHILE_BUSY: usize = 20;

pub(super) fn run(mountpoint: &Path) -> Outcome {
    let name = text::path(mountpoint);
    let (client, mount) = match (waiting::connect(mountpoint), mounts::find(mountpoint)) {
        (Err(ClientError::Dead(_)), Some(mount)) if waiting::is_dead(&mount)? => {
            mount.unmount(true)?;
            log::warn!("the daemon of {name} had died: what was not synced before that is lost");
            return Ok(Exit::Done);
        }
        (client, mount) => (client?, mount.ok_or(ClientError::NotMounted(name.clone()))?),
    };
    check_nothing_else_holds(&mount, &name)?;
    commit(&client, &name).map_err(|error| {
        Failure::new(format!("{name} has changes that cannot be written now: {error}. Put that right first, or discard them with plain `umount`"))
    })?;
    let mut next_response = client.start(&Request::AwaitExit)?;
    next_response()?;
    waiting::saying(&format!("the last commit of {name}"), || {
        take_away(&mount, &name)?;
        let deadline = Instant::now() + WAIT_FOR_THE_UNSEEN;
        while client.is_serving() {
            if Instant::now() >= deadline && client.ask(&Request::Commit).is_ok() {
                return Err(Failure::new(format!(
                    "{name} is unmounted and all is durable, but the members are not released: something still uses the \
                     pool, such as a mount that `umount -l` took away. The daemon ends when that does"
                )));
            }
            if Instant::now() >= deadline {
                break;
            }
            std::thread::sleep(PAUSE);
        }
        Ok(next_response().map(|_| Exit::Done)?)
    })
}

pub(super) fn commit(client: &Client, name: &str) -> Result<(), ClientError> {
    waiting::saying(&format!("the disks to take the changes to {name}"), || client.ask(&Request::Commit)).map(drop)
}

fn check_nothing_else_holds(mount: &Mount, name: &str) -> Result<(), Failure> {
    let are_copies = |holders: &[Holder]| !holders.is_empty() && holders.iter().all(|holder| holder.is_copy);
    let mut holders = holders::of(mount);
    if are_copies(&holders) {
        let deadline = Instant::now() + WAIT_FOR_COPIES;
        waiting::saying(&format!("{} to go", list(&holders)), || {
            while are_copies(&holders) && Instant::now() < deadline {
                std::thread::sleep(4 * PAUSE);
                holders = holders::of(mount);
            }
        });
    }
    if holders.is_empty() {
        return Ok(());
    }
    Err(Failure::new(format!(
        "{name} stays mounted, because the pool is also mounted at {}. First take that away with `umount`, or stop its \
         container",
        list(&holders)
    )))
}

fn take_away(mount: &Mount, name: &str) -> Result<(), Failure> {
    if let Some(inner) = mount.first_mount_inside() {
        return Err(Failure::new(format!("{name} is busy: first unmount {}", text::path(&inner))));
    }
    for _ in 0..ATTEMPTS_WHILE_BUSY {
        match mount.unmount(false) {
            Err(error) if error.kind() == ErrorKind::ResourceBusy => std::thread::sleep(PAUSE),
            result => return result.map_err(|error| Failure::new(format!("cannot unmount {name}: {error}"))),
        }
    }
    Err(Failure::new(format!("{name} is busy: `fuser -vm {}` shows who is using it", text::shell_word(name))))
}

/// `-f` and `-l` are the ways out when the daemon does not answer. So the first does not ask it, and the second only
/// briefly.
fn find_daemon(call: &UnmountHelperCall) -> Option<Client> {
    let mountpoint = call.mountpoint.clone();
    let found = match call {
        UnmountHelperCall { force: true, .. } => return None,
        UnmountHelperCall { lazy: true, .. } => paths::within_time(move || Client::connect(&mountpoint)),
        _ => Some(waiting::connect(&mountpoint)),
    };
    let client = found.and_then(Result::ok);
    if client.is_none() {
        let name = text::path(&call.mountpoint);
        log::warn!("the daemon of {name} is dead or out of reach, so the last changes may not be durable");
    }
    client
}

/// Leaves the unmounting to umount(8), and so its rules, messages and exit codes. If the pool is still mounted
/// elsewhere, what has been written is committed.
pub(super) fn run_as_helper(call: &UnmountHelperCall) -> Outcome {
    helper::enter_namespace(call.namespace.as_deref())?;
    let name = text::path(&call.mountpoint);
    let daemon = find_daemon(call).and_then(|client| {
        let mut next_response = client.start(&Request::AwaitExit).ok()?;
        next_response().ok()?;
        Some((client, next_response))
    });
    // The daemon reaches mapped files through a mount, and this may be the last.
    let mountpoint = call.mountpoint.clone();
    let collect = move || Client::connect(&mountpoint).and_then(|client| client.ask(&Request::CollectMappedPages));
    let collected = if call.lazy && daemon.is_some() { paths::within_time(collect) } else { None };
    let flags = [
        (call.force, "--force"),
        (call.lazy, "--lazy"),
        (call.no_mtab, "--no-mtab"),
        (call.read_only, "--read-only"),
        (call.verbose, "--verbose"),
        (rustix::process::getuid().is_root(), "--no-canonicalize"),
    ];
    let mut umount = Command::new(helper::system_program("umount"));
    umount.args(flags.iter().filter(|flag| flag.0).map(|flag| flag.1)).args(["-i", "--"]).arg(&call.mountpoint);
    waiting::saying(&format!("the last commit of {name}"), || {
        let status = umount.status().map_err(|error| Failure::new(format!("cannot run umount: {error}")))?;
        if !status.success() {
            std::process::exit(status.code().unwrap_or(Exit::Failed as i32));
        }
        let Some((client, mut next_response)) = daemon else { return Ok(Exit::Done) };
        if client.is_serving()
            && let Err(error) = collected.unwrap_or_else(|| client.ask(&Request::CollectMappedPages))
            && client.is_serving()
        {
            log::warn!("stores to mapped files of {name} may not be durable: {error}");
        }
        if client.is_serving() {
            match client.ask(&Request::Commit) {
                Ok(_) => {
                    log::warn!("the members stay in use: the pool is mounted at {}", holders::places(&client.identity));
                    return Ok(Exit::Done);
                }
                Err(error) if client.is_serving() => {
                    return Err(Failure::new(format!(
                        "{name} is unmounted, but the pool is still in use, and has changes that cannot be written now: {error}"
                    )));
                }
                // The daemon has begun to exit meanwhile.
                Err(_) => {}
            }
        }
        next_response()?;
        Ok(Exit::Done)
    })
}
