//! Makes the mount, and changes its flags.

use std::ffi::CString;
use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;
use std::path::Path;

use fuser::{Config, MountOption, Session, SessionACL};
use rustix::io::Errno;
use rustix::mount::UnmountFlags;

use super::SUBTYPE;
use super::dispatch::LISTENERS;
use super::loop_device::LoopDevice;
use super::options::KernelOptions;
use super::requests::Requests;

/// Linux 6.18, the first to pass `sync` on to a `fuseblk` mount.
const PASSES_SYNC_ON: u32 = 45;

pub(super) fn attach(requests: Requests, mountpoint: &Path, options: &KernelOptions) -> io::Result<Session<Requests>> {
    let mut config = Config::default();
    config.n_threads = Some(LISTENERS);
    let device = File::options().read(true).write(true).open("/dev/fuse")?;
    let is_block = options.syncfs && try_block_mount(&device, mountpoint, options);
    let mounted = if is_block { Ok(()) } else { mount(&device, None, mountpoint, options) };
    match mounted {
        Ok(()) => {}
        Err(Errno::PERM) => return attach_as_user(requests, mountpoint, options, config),
        Err(Errno::INVAL) if !options.labels.is_empty() => {
            let labels = options.labels.join(",");
            return Err(io::Error::other(format!("the kernel refuses {labels}: is SELinux on, and the label valid?")));
        }
        Err(error) => return Err(error.into()),
    }
    // Where the kernel keeps others out, fuser would only turn away their `sync`.
    let acl = if options.acl() == SessionACL::Owner { SessionACL::All } else { options.acl() };
    let connection = requests.connection.clone();
    let session = Session::from_fd(requests, device.into(), acl, config).inspect_err(|_| undo(mountpoint))?;
    if is_block && connection.protocol() < PASSES_SYNC_ON {
        log::warn!("-o syncfs: `umount` waits, but `sync` needs Linux 6.18. Until then use `sync MOUNTPOINT`");
    }
    Ok(session)
}

/// False if a plain mount must do. That is only a warning: a pool that does not come up at boot is worse than one that
/// `sync` does not reach.
fn try_block_mount(device: &File, mountpoint: &Path, options: &KernelOptions) -> bool {
    let why = match LoopDevice::new() {
        Err(error) => format!("there is no loop device: {error}"),
        Ok(block) => match mount(device, Some(&block), mountpoint, options) {
            Ok(()) => return true,
            Err(error) => format!("cannot mount fuseblk: {error}"),
        },
    };
    log::warn!("-o syncfs: neither `sync` nor `umount` will wait, because {why}");
    false
}

fn mount(device: &File, block: Option<&LoopDevice>, at: &Path, options: &KernelOptions) -> Result<(), Errno> {
    let uid = rustix::process::getuid().as_raw();
    let gid = rustix::process::getgid().as_raw();
    let mut data = vec![
        format!("fd={},rootmode={:o},user_id={uid},group_id={gid}", device.as_raw_fd(), libc::S_IFDIR),
        format!("subtype={SUBTYPE},default_permissions"),
    ];
    data.extend((options.acl() != SessionACL::Owner).then(|| "allow_other".into()));
    data.extend(block.map(|_| format!("blksize={}", rustix::param::page_size())));
    data.extend_from_slice(&options.labels);
    let data = CString::new(data.join(",")).map_err(|_| Errno::INVAL)?;
    let (source, kind) = block.map_or((&options.source, "fuse"), |block| (&block.path, "fuseblk"));
    rustix::mount::mount(source, at, kind, options.mount_flags(), &*data)
}

/// Through fusermount3.
fn attach_as_user(
    requests: Requests,
    mountpoint: &Path,
    options: &KernelOptions,
    mut config: Config,
) -> io::Result<Session<Requests>> {
    config.acl = options.acl();
    config.mount_options = vec![
        MountOption::FSName(options.source.clone()),
        MountOption::CUSTOM(format!("subtype={SUBTYPE}")),
        MountOption::DefaultPermissions,
    ];
    config.mount_options.extend(options.flags().map(|(_, option)| option));
    config.mount_options.extend(options.labels.iter().cloned().map(MountOption::CUSTOM));
    Session::new(requests, mountpoint, &config)
}

/// Takes away a mount that nobody serves.
pub(super) fn undo(mountpoint: &Path) {
    let _ = rustix::mount::unmount(mountpoint, UnmountFlags::FORCE | UnmountFlags::DETACH);
}

pub fn remount(mountpoint: &Path, options: &KernelOptions) -> io::Result<()> {
    Ok(rustix::mount::mount_remount(mountpoint, options.mount_flags(), "")?)
}
