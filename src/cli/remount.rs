//! `mount -o remount`: changes the kernel's flags, and whether the daemon writes.

use std::io::ErrorKind;
use std::path::Path;

use super::options::Options;
use super::{Exit, Failure, Outcome, unmount, waiting};
use crate::control::{ClientError, Request, mounts};
use crate::{fuse, text};

/// The flags that the mount at `mountpoint` has, as a list of options.
pub(super) fn current_flags(mountpoint: &Path) -> Vec<&'static str> {
    let Some(mount) = mounts::find(mountpoint) else { return Vec::new() };
    let has = |name| mount.entry.has_option(name);
    let set = ["ro", "noexec", "nosymfollow", "sync"].into_iter().filter(|name| has(name));
    set.chain((!has("nosuid")).then_some("suid")).chain((!has("nodev")).then_some("dev")).collect()
}

pub(super) fn run(mountpoint: &Path, options: &Options) -> Outcome {
    let name = text::path(mountpoint);
    let client = waiting::connect(mountpoint)?;
    let mount = mounts::find(mountpoint).ok_or(ClientError::NotMounted(name.clone()))?;
    if client.identity.settings.is_empty() {
        return Err(Failure::new(format!(
            "the daemon of {name} is too old to remount: unmount it, and mount it again"
        )));
    }
    // The kernel shows `allow_root` as `allow_other`, and mount(8) passes on what it shows.
    let differs = |(option, value): &(String, String)| {
        client.identity.settings.get(option) != Some(value) && !mount.entry.has_option(option)
    };
    if let Some((option, _)) = options.given_settings().find(differs) {
        return Err(Failure::usage(format!(
            "a remount cannot change {option}, which may come from fstab: unmount {name}, and mount it again"
        )));
    }
    let tell_daemon = |read_only, sync| {
        let syncs_changes = sync || mount.entry.has_option("dirsync");
        let ask = || client.ask(&Request::Remount { read_only, syncs_changes });
        waiting::saying(&format!("the disks of {name}"), ask).map(drop)
    };
    let tell_kernel = || {
        fuse::remount(&mount.entry.path, &options.kernel).map_err(|error| match error.kind() {
            ErrorKind::ResourceBusy => Failure::new(format!(
                "{name} has files open for writing: `fuser -vm {}` shows who is using it",
                text::shell_word(&name)
            )),
            ErrorKind::PermissionDenied => Failure::new(format!("only root can remount {name}")),
            _ => Failure::new(format!("cannot remount {name}: {error}")),
        })
    };
    let unwritten = |error| Failure::new(format!("{name} has changes that cannot be written now: {error}"));
    if options.kernel.read_only {
        unmount::commit(&client, &name).map_err(unwritten)?;
        tell_kernel()?;
        tell_daemon(true, options.kernel.sync).map_err(unwritten)?;
    } else {
        let was_read_only = client.identity.is_read_only;
        tell_daemon(false, options.kernel.sync)?;
        tell_kernel().inspect_err(|_| drop(tell_daemon(was_read_only, mount.entry.has_option("sync"))))?;
        // Only now can it see whether set-id bits and devices act.
        tell_daemon(false, options.kernel.sync)?;
        if let Some(why) = client.status()?.read_only_reason {
            log::warn!("{name} is read-only: {why}");
        }
    }
    Ok(Exit::Done)
}
