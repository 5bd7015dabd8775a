//! Finds mounts, and takes them away, without touching them: their daemon may be dead, or stuck.

use std::io;
use std::path::{Path, PathBuf};
use std::process::Command;

use rustix::io::Errno;
use rustix::mount::UnmountFlags;

use crate::fuse::SUBTYPE;
use crate::mountinfo::{self, Entry};

/// A mount of a pool.
#[derive(Clone, Debug)]
pub struct Mount {
    pub entry: Entry,
    pub owner: u32,
}

/// An absolute path without symlinks, as far as it exists and answers.
pub fn resolve(path: &Path) -> PathBuf {
    let absolute: PathBuf = std::path::absolute(path).unwrap_or_else(|_| path.to_owned()).components().collect();
    if mountinfo::own().iter().any(|mount| mount.path == absolute) {
        return absolute;
    }
    absolute.canonicalize().unwrap_or_else(|_| match (absolute.parent(), absolute.file_name()) {
        (Some(parent), Some(name)) => resolve(parent).join(name),
        _ => absolute.clone(),
    })
}

/// The pool that is uppermost at `path`.
pub fn find(path: &Path) -> Option<Mount> {
    let path = resolve(path);
    mountinfo::own().into_iter().rfind(|mount| mount.path == path).and_then(Mount::new)
}

/// The pool that `path` lies in.
pub fn around(path: &Path) -> Option<Mount> {
    let path = resolve(path);
    mountinfo::own()
        .into_iter()
        .filter(|mount| path.starts_with(&mount.path))
        .max_by_key(|mount| mount.path.as_os_str().len())
        .and_then(Mount::new)
}

/// One mount of each pool that is mounted here, the oldest first.
pub fn all() -> Vec<Mount> {
    let mut devices = std::collections::BTreeSet::new();
    let mounts = mountinfo::own().into_iter().filter_map(Mount::new);
    mounts.filter(|mount| devices.insert(mount.entry.device.clone())).collect()
}

impl Mount {
    fn new(entry: Entry) -> Option<Mount> {
        let is_ours = matches!(entry.kind.split_once('.'), Some(("fuse" | "fuseblk", SUBTYPE)));
        let owner = entry.options.iter().find_map(|option| option.strip_prefix("user_id=")?.parse().ok()).unwrap_or(0);
        is_ours.then_some(Mount { entry, owner })
    }

    /// Whether it is still the uppermost at its path.
    pub fn is_in_place(&self) -> bool {
        find(&self.entry.path)
            .is_some_and(|now| (now.entry.id, &now.entry.device) == (self.entry.id, &self.entry.device))
    }

    pub fn first_mount_inside(&self) -> Option<PathBuf> {
        mountinfo::own().into_iter().find(|inner| inner.parent == self.entry.id).map(|inner| inner.path)
    }

    /// Whether its daemon has died.
    pub fn is_dead(&self) -> bool {
        matches!(rustix::fs::statfs(&self.entry.path), Err(Errno::NOTCONN | Errno::CONNABORTED))
    }

    /// With `lazily`, it goes even while it is in use.
    pub fn unmount(&self, lazily: bool) -> io::Result<()> {
        let flags = if lazily { UnmountFlags::DETACH } else { UnmountFlags::empty() };
        match rustix::mount::unmount(&self.entry.path, flags) {
            Err(Errno::PERM) => {}
            result => return Ok(result?),
        }
        let output = Command::new("fusermount3")
            .args([if lazily { "-uz" } else { "-u" }, "--"])
            .arg(&self.entry.path)
            .env("LC_ALL", "C")
            .output();
        let output = output.map_err(|error| io::Error::other(format!("cannot run fusermount3: {error}")))?;
        if output.status.success() {
            return Ok(());
        }
        // fusermount3 gives the cause only in words, which `LC_ALL` keeps in English.
        let why = String::from_utf8_lossy(&output.stderr);
        if why.contains("busy") {
            return Err(Errno::BUSY.into());
        }
        Err(io::Error::other(crate::text::bytes(why.trim().as_bytes())))
    }
}
