//! Translates between the kernel and [`Fs`]. This is the only place that names fuser.

mod convert;
mod page_cache;
mod requests;

use std::io;
use std::path::Path;
use std::sync::Arc;

use fuser::{Config, MountOption, SessionACL};

use crate::fs::Fs;

/// The mount's type is `fuse.` and this.
pub const SUBTYPE: &str = "xcodefs";
/// Enough that readers still get through while several callers wait in `fsync`.
const THREADS: usize = 8;

/// The options that the kernel acts on.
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
    pub sync: bool,
    pub dirsync: bool,
}

pub struct Session(fuser::Session<requests::Requests>);

pub fn mount(fs: Arc<Fs>, mountpoint: &Path, options: &KernelOptions) -> io::Result<Session> {
    let chosen = [
        (true, MountOption::FSName(options.source.clone())),
        (true, MountOption::CUSTOM(format!("subtype={SUBTYPE}"))),
        (true, MountOption::DefaultPermissions),
        (true, MountOption::NoAtime),
        (options.read_only, MountOption::RO),
        (options.dev, MountOption::Dev),
        (options.suid, MountOption::Suid),
        (options.noexec, MountOption::NoExec),
        (options.sync, MountOption::Sync),
        (options.dirsync, MountOption::DirSync),
    ];
    let mut config = Config::default();
    config.mount_options = chosen.into_iter().filter_map(|(is_chosen, option)| is_chosen.then_some(option)).collect();
    config.n_threads = Some(THREADS);
    config.acl = match options {
        KernelOptions { allow_other: true, .. } => SessionACL::All,
        KernelOptions { allow_root: true, .. } => SessionACL::RootAndOwner,
        _ => SessionACL::Owner,
    };
    let pages = page_cache::PageCache::default();
    let requests = requests::Requests { fs, pages: pages.clone(), syncs_names: options.sync || options.dirsync };
    let session = fuser::Session::new(requests, mountpoint, &config)?;
    pages.connect(session.notifier());
    Ok(Session(session))
}

impl Session {
    /// Serves requests until the filesystem is unmounted and its last file is closed.
    pub fn run(self) -> io::Result<()> {
        self.0.run()
    }
}
