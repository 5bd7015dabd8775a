//! Finds mounts, and takes them away, without touching them: their daemon may be dead, or stuck.

use std::ffi::OsString;
use std::io;
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use rustix::io::Errno;
use rustix::mount::UnmountFlags;

use crate::fuse::SUBTYPE;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Mount {
    pub path: PathBuf,
    /// Major and minor, as in `0:52`.
    pub device: String,
    pub owner: u32,
    is_ours: bool,
}

fn unescape(field: &[u8]) -> PathBuf {
    let (mut bytes, mut rest) = (Vec::new(), field);
    while let Some((&first, after)) = rest.split_first() {
        let escaped = after
            .get(..3)
            .filter(|_| first == b'\\')
            .and_then(|digits| u8::from_str_radix(str::from_utf8(digits).ok()?, 8).ok());
        bytes.push(escaped.unwrap_or(first));
        rest = &after[if escaped.is_some() { 3 } else { 0 }..];
    }
    OsString::from_vec(bytes).into()
}

fn parse(line: &[u8]) -> Option<Mount> {
    let fields: Vec<&[u8]> = line.split(|&byte| byte == b' ').collect();
    let after_dash = &fields[6 + fields.get(6..)?.iter().position(|field| *field == b"-")? + 1..];
    let options = String::from_utf8_lossy(after_dash.get(2)?);
    Some(Mount {
        path: unescape(fields[4]),
        device: String::from_utf8_lossy(fields[2]).into_owned(),
        owner: options.split(',').find_map(|option| option.strip_prefix("user_id=")?.parse().ok()).unwrap_or(0),
        is_ours: after_dash[0].strip_prefix(b"fuse.") == Some(SUBTYPE.as_bytes()),
    })
}

/// An absolute path without symlinks, as far as it exists and answers.
pub fn resolve(path: &Path) -> PathBuf {
    let absolute: PathBuf = std::path::absolute(path).unwrap_or_else(|_| path.to_owned()).components().collect();
    if all().iter().any(|mount| mount.path == absolute) {
        return absolute;
    }
    absolute.canonicalize().unwrap_or_else(|_| match (absolute.parent(), absolute.file_name()) {
        (Some(parent), Some(name)) => resolve(parent).join(name),
        _ => absolute.clone(),
    })
}

fn all() -> Vec<Mount> {
    std::fs::read("/proc/self/mountinfo").unwrap_or_default().split(|&byte| byte == b'\n').filter_map(parse).collect()
}

/// The pool that is uppermost at `path`.
pub fn find(path: &Path) -> Option<Mount> {
    let path = resolve(path);
    all().into_iter().rfind(|mount| mount.path == path).filter(|mount| mount.is_ours)
}

/// The pool that `path` lies in.
pub fn around(path: &Path) -> Option<Mount> {
    let path = resolve(path);
    all()
        .into_iter()
        .filter(|mount| path.starts_with(&mount.path))
        .max_by_key(|mount| mount.path.as_os_str().len())
        .filter(|mount| mount.is_ours)
}

impl Mount {
    /// Whether its daemon has died.
    pub fn is_dead(&self) -> bool {
        matches!(rustix::fs::statfs(&self.path), Err(Errno::NOTCONN | Errno::CONNABORTED))
    }

    /// With `lazily`, it goes even while it is in use.
    pub fn unmount(&self, lazily: bool) -> io::Result<()> {
        match rustix::mount::unmount(&self.path, if lazily { UnmountFlags::DETACH } else { UnmountFlags::empty() }) {
            Err(Errno::PERM) => {}
            result => return Ok(result?),
        }
        let output = Command::new("fusermount3")
            .args([if lazily { "-uz" } else { "-u" }, "--"])
            .arg(&self.path)
            .env("LC_ALL", "C")
            .output();
        let output = output.map_err(|error| io::Error::other(format!("cannot run fusermount3: {error}")))?;
        match String::from_utf8_lossy(&output.stderr).trim() {
            _ if output.status.success() => Ok(()),
            why if why.contains("busy") => Err(Errno::BUSY.into()),
            why => Err(io::Error::other(crate::text::bytes(why.as_bytes()))),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_mountinfo_line_gives_path_device_and_owner() {
        let line = br"90 25 0:52 / /my\040pool\134 rw shared:1 - fuse.xcodefs /d1:/d2 rw,user_id=1000,group_id=7";
        let expected = Mount { path: r"/my pool\".into(), device: "0:52".into(), owner: 1000, is_ours: true };
        assert_eq!(parse(line), Some(expected));
        assert_eq!(parse(b"90 25 0:52 / /x rw -"), None);
    }
}
