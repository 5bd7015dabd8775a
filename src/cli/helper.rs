//! What it takes to be run by mount(8) and umount(8).

use std::ffi::{OsStr, OsString};
use std::os::fd::AsFd;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use rustix::thread::{LinkNameSpaceType, move_into_link_name_space};

use super::Failure;
use crate::text;

/// For `-N`. No thread may exist yet.
pub(super) fn enter_namespace(namespace: Option<&Path>) -> Result<(), Failure> {
    let Some(path) = namespace else { return Ok(()) };
    std::fs::File::open(path)
        .and_then(|file| Ok(move_into_link_name_space(file.as_fd(), Some(LinkNameSpaceType::Mount))?))
        .map_err(|error| Failure::new(format!("cannot enter the mount namespace {}: {error}", text::path(path))))
}

/// A helper can be run without `PATH`.
pub(super) fn system_program(name: &str) -> PathBuf {
    let found = ["/usr/bin", "/bin"].map(|directory| Path::new(directory).join(name));
    found.into_iter().find(|path| path.exists()).unwrap_or_else(|| name.into())
}

/// What mount(8) was told.
#[derive(Debug, Default, PartialEq, Eq)]
pub(super) struct MountCall {
    options: Vec<OsString>,
    fstab: Option<OsString>,
    /// How many of the source and the mountpoint were named. With both, it does not look at fstab.
    places: usize,
}

impl MountCall {
    /// `None` unless it is mount(8) that runs us.
    pub fn of_parent() -> Option<MountCall> {
        let line = std::fs::read(format!("/proc/{}/cmdline", std::os::unix::process::parent_id())).ok()?;
        let words: Vec<&[u8]> = line.strip_suffix(b"\0")?.split(|&byte| byte == 0).collect();
        (Path::new(OsStr::from_bytes(words[0])).file_name()? == "mount").then(|| MountCall::parse(&words[1..]))
    }

    /// As with `mount -a`.
    pub fn is_for_all(&self) -> bool {
        self.places == 0
    }

    /// The lists of options that the user gave.
    ///
    /// mount(8) passes on `nosuid` and `nodev`, but never `suid` and `dev`, which are its own defaults. They are not
    /// ours, so only its command line and fstab can tell whether they were asked for.
    pub fn options_as_typed(&self, mountpoint: &Path) -> Vec<OsString> {
        let in_fstab = if self.places < 2 { self.options_in_fstab(mountpoint) } else { None };
        in_fstab.into_iter().chain(self.options.iter().cloned()).collect()
    }

    fn parse(words: &[&[u8]]) -> MountCall {
        const SHORT_WITH_VALUE: &[u8] = b"oTtOLUN";
        const LONG_WITH_VALUE: [&str; 12] = [
            "options",
            "fstab",
            "types",
            "test-opts",
            "label",
            "uuid",
            "namespace",
            "source",
            "target",
            "target-prefix",
            "options-mode",
            "options-source",
        ];
        let mut call = MountCall::default();
        let mut words = words.iter().copied();
        while let Some(word) = words.next() {
            let (name, attached) = match word {
                [b'-', b'-', long @ ..] => {
                    let mut parts = long.splitn(2, |&byte| byte == b'=');
                    let name = parts.next().filter(|name| LONG_WITH_VALUE.map(str::as_bytes).contains(name));
                    (name, parts.next())
                }
                [b'-', letters @ ..] => match letters.iter().position(|letter| SHORT_WITH_VALUE.contains(letter)) {
                    Some(at) => (Some(&letters[at..=at]), Some(&letters[at + 1..]).filter(|rest| !rest.is_empty())),
                    None => continue,
                },
                place => (Some(&b"source"[..]), Some(place)),
            };
            let Some(name) = name else { continue };
            let value = OsStr::from_bytes(attached.or_else(|| words.next()).unwrap_or_default()).to_owned();
            match name {
                b"o" | b"options" => call.options.push(value),
                b"T" | b"fstab" => call.fstab = Some(value),
                b"source" | b"target" => call.places += 1,
                _ => {}
            }
        }
        call
    }

    fn options_in_fstab(&self, mountpoint: &Path) -> Option<OsString> {
        let mut findmnt = Command::new(system_program("findmnt"));
        findmnt.args(["--fstab", "--first-only", "--noheadings", "--output=OPTIONS", "--mountpoint"]).arg(mountpoint);
        findmnt.args(self.fstab.iter().flat_map(|path| [OsStr::new("--tab-file"), path]));
        Some(OsStr::from_bytes(findmnt.output().ok()?.stdout.trim_ascii()).into())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_options_are_found_however_mount_was_called() {
        for (line, options, fstab, places) in [
            ("-t xcodefs -o suid,dev /a:/b /pool", &["suid,dev"][..], None, 2),
            ("/a /pool -nt xcodefs -vosuid --options=dev --options ro", &["suid", "dev", "ro"], None, 2),
            ("-a -T my -O suid --types xcodefs", &[], Some("my"), 0),
            ("--fstab=my --verbose --target /pool -N 7", &[], Some("my"), 1),
        ] {
            let words: Vec<&[u8]> = line.split(' ').map(str::as_bytes).collect();
            let options = options.iter().map(OsString::from).collect();
            assert_eq!(MountCall::parse(&words), MountCall { options, fstab: fstab.map(OsString::from), places });
        }
    }
}
