//! Where the search looks. This touches none of the mounts.

use std::collections::BTreeSet;
use std::ffi::OsString;
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use crate::cli::{paths, utab};
use crate::fuse::SUBTYPE;
use crate::mountinfo::{self, Entry};

/// They hold no files of users, or lie on another machine.
const NOT_LOCAL_DISKS: &str = "autofs binfmt_misc bpf cgroup cgroup2 configfs debugfs devpts devtmpfs efivarfs fusectl \
    hugetlbfs mqueue nfsd nsfs proc pstore rpc_pipefs securityfs selinuxfs squashfs sysfs tracefs \
    9p afs ceph cifs lustre ncpfs nfs nfs4 smb3 smbfs";

/// A directory to look in. All that is looked at for it lies on one filesystem, as far as the table of mounts tells.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Place {
    pub top: OsString,
    /// Whether the directories just under it are looked in too.
    pub is_listed: bool,
    /// The names of those that are mountpoints, and so places of their own, if they are any.
    pub skipped: Vec<OsString>,
    /// Paths further down.
    pub deeper: Vec<OsString>,
}

impl Place {
    fn listed(top: &Path, mounts: &[Entry]) -> Place {
        let inside = mounts.iter().filter(|mount| mount.path.parent() == Some(top));
        let skipped = inside.filter_map(|mount| mount.path.file_name()).map(OsString::from).collect();
        Place { top: top.into(), is_listed: true, skipped, deeper: Vec::new() }
    }

    /// A directory that the user has named, with whatever is mounted just under it.
    pub fn named(top: &Path) -> Vec<Place> {
        let top = paths::resolve(top);
        let listed = Place::listed(&top, &mountinfo::own());
        let mut inside: Vec<Place> = listed.skipped.iter().map(|name| Place::single(&top.join(name))).collect();
        inside.insert(0, listed);
        inside
    }

    fn single(path: &Path) -> Place {
        Place { top: path.into(), is_listed: false, skipped: Vec::new(), deeper: Vec::new() }
    }
}

/// Most FUSE filesystems are remote, or like mergerfs show other disks' files again, which would pass for copies.
fn is_local_disk(mount: &Entry) -> bool {
    match mount.kind.split_once('.').unwrap_or((&mount.kind, "")) {
        ("fuse", _) | ("fuseblk", SUBTYPE) => false,
        (kind, _) => NOT_LOCAL_DISKS.split_whitespace().all(|other| other != kind),
    }
}

/// Whoever mounts a filesystem can make its files seem to be root's.
fn is_of_another_user(mount: &Entry, is_made_by_user: &impl Fn(&Path) -> bool) -> bool {
    let me = rustix::process::geteuid();
    let owner = mount.options.iter().find_map(|option| option.strip_prefix("user_id=")?.parse::<u32>().ok());
    owner.is_some_and(|owner| owner != 0 && owner != me.as_raw()) || me.is_root() && is_made_by_user(&mount.path)
}

/// The uppermost mount that holds `path`.
fn mount_of<'a>(mounts: &'a [Entry], path: &Path) -> Option<&'a Entry> {
    mounts.iter().filter(|mount| path.starts_with(&mount.path)).max_by_key(|mount| mount.path.as_os_str().len())
}

/// Every local mount, the best way to a directory first. `last_paths` are where members have been: they are looked at
/// again, and so is each end of them on every mount, in case their disk is mounted elsewhere now.
pub fn local_places(last_paths: &[PathBuf]) -> Vec<Place> {
    places_among(&mountinfo::own(), last_paths, &utab::made_by_users())
}

fn places_among(mounts: &[Entry], last_paths: &[PathBuf], is_made_by_user: &impl Fn(&Path) -> bool) -> Vec<Place> {
    let is_uppermost = |mount: &&Entry| mount_of(mounts, &mount.path) == Some(*mount);
    let is_trusted = |mount: &&Entry| !is_of_another_user(mount, is_made_by_user);
    let mut local: Vec<&Entry> =
        mounts.iter().filter(|mount| is_local_disk(mount)).filter(is_uppermost).filter(is_trusted).collect();
    // A bind mount is the worse way to a disk, and one that is read-only the worst.
    local.sort_by_key(|mount| (mount.has_option("ro"), mount.root != Path::new("/")));
    let mut seen = BTreeSet::new();
    local.retain(|mount| seen.insert((&mount.device, &mount.root)));
    let place = |mount: &&Entry| {
        let ends =
            last_paths.iter().flat_map(|path| path.ancestors().filter_map(|start| path.strip_prefix(start).ok()));
        let deep = ends.filter(|end| end.is_relative() && end.iter().count() > 1).map(|end| mount.path.join(end));
        let deeper = deep.filter(|path| mount_of(mounts, path) == Some(*mount)).map(OsString::from).collect();
        Place { deeper, ..Place::listed(&mount.path, mounts) }
    };
    let elsewhere = last_paths
        .iter()
        .filter(|path| mount_of(mounts, path).is_some_and(|mount| is_trusted(&mount) && !local.contains(&mount)));
    local.iter().map(place).chain(elsewhere.map(|path| Place::single(path))).collect()
}

/// Whether the search looks at `path` without knowing of it.
pub fn would_find(path: &Path) -> bool {
    let path = paths::resolve(path);
    local_places(&[]).iter().any(|place| {
        let is_inside = path.parent() == Some(place.top.as_ref())
            && !place.skipped.iter().any(|name| Some(&**name) == path.file_name());
        path == place.top || is_inside
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn places(lines: &[&str], last_paths: &[&str]) -> Vec<Place> {
        let entry = |(n, line): (usize, &&str)| Entry::parse(format!("{n} 0 {line}").as_bytes()).unwrap();
        let mounts: Vec<Entry> = lines.iter().enumerate().map(entry).collect();
        places_among(&mounts, &last_paths.iter().map(PathBuf::from).collect::<Vec<_>>(), &|_| false)
    }

    #[test]
    fn each_local_disk_is_looked_at_once_and_nothing_else() {
        let lines = [
            "8:1 / / rw - ext4 /dev/a rw",
            "0:1 / /proc rw - proc proc rw",
            "8:2 / /view ro - ext4 /dev/b rw",
            "8:2 / /mnt/b rw - ext4 /dev/b rw",
            "8:3 / /mnt/covered rw - xfs /dev/c rw",
            "0:2 / /mnt/covered rw - nfs4 host:/ rw",
            "0:3 / /storage rw - fuse.mergerfs b:c rw,user_id=0",
            "7:0 / /pool rw - fuseblk.xcodefs /dev/loop0 rw,user_id=0",
            "7:1 / /stick rw - fuseblk /dev/loop1 rw,user_id=4242",
        ];
        let places = places(&lines, &[]);
        assert_eq!(places.iter().map(|place| &place.top).collect::<Vec<_>>(), ["/", "/mnt/b"]);
        assert_eq!(places[0].skipped, ["proc", "view", "storage", "pool", "stick"]);
    }

    #[test]
    fn a_last_path_is_tried_as_it_is_and_by_its_ends() {
        let lines = ["8:1 / / rw - ext4 /dev/a rw", "8:2 / /b rw - ext4 /dev/b rw", "0:2 / /far rw - nfs4 host:/ rw"];
        let places = places(&lines, &["/far/x/y"]);
        let deeper = |n: usize| &places[n].deeper;
        assert_eq!(
            (&deeper(0)[..], &deeper(1)[..]),
            (&["/x/y".into()][..], &["/b/x/y".into(), "/b/far/x/y".into()][..])
        );
        assert_eq!(places[2], Place::single(Path::new("/far/x/y")));
    }
}
