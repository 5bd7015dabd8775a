//! The mount options that the kernel acts on.

use fuser::{MountOption, SessionACL};
use rustix::mount::MountFlags;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct KernelOptions {
    /// What `findmnt` shows as the source.
    pub source: String,
    pub read_only: bool,
    pub allow_other: bool,
    pub allow_root: bool,
    pub dev: bool,
    pub suid: bool,
    pub noexec: bool,
    pub nosymfollow: bool,
    pub silent: bool,
    pub sync: bool,
    pub dirsync: bool,
    /// Mount as `fuseblk`, since only for that do `sync` and `umount` wait.
    pub syncfs: bool,
    /// For SELinux, each as `context="..."` or the like.
    pub labels: Vec<String>,
}

impl KernelOptions {
    /// Each flag that is set, for the system call and for fusermount3.
    pub(super) fn flags(&self) -> impl Iterator<Item = (MountFlags, MountOption)> {
        let custom = |name: &str| MountOption::CUSTOM(name.into());
        let flags = [
            (true, MountFlags::NOATIME, MountOption::NoAtime),
            (self.read_only, MountFlags::RDONLY, MountOption::RO),
            (!self.dev, MountFlags::NODEV, MountOption::NoDev),
            (!self.suid, MountFlags::NOSUID, MountOption::NoSuid),
            (self.noexec, MountFlags::NOEXEC, MountOption::NoExec),
            (self.nosymfollow, MountFlags::NOSYMFOLLOW, custom("nosymfollow")),
            (self.sync, MountFlags::SYNCHRONOUS, MountOption::Sync),
            (self.dirsync, MountFlags::DIRSYNC, MountOption::DirSync),
        ];
        flags.into_iter().filter_map(|(is_set, flag, option)| is_set.then_some((flag, option)))
    }

    pub(super) fn mount_flags(&self) -> MountFlags {
        self.flags().map(|(flag, _)| flag).chain(self.silent.then_some(MountFlags::SILENT)).collect()
    }

    /// The kernel knows only "the owner" and "everybody". fuser turns the others away for `allow_root`.
    pub(super) fn acl(&self) -> SessionACL {
        match self {
            KernelOptions { allow_other: true, .. } => SessionACL::All,
            KernelOptions { allow_root: true, .. } => SessionACL::RootAndOwner,
            _ => SessionACL::Owner,
        }
    }
}
