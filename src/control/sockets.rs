//! Where daemons listen, and how a command finds them.
//!
//! Each has an abstract socket, which needs no directory and leaves nothing behind, but shows only in its own network
//! namespace. So it has a socket file too. Anybody can make either: both ends check who is at the other.

use std::io;
use std::os::fd::AsRawFd;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::fs::{DirBuilderExt, MetadataExt};
use std::os::unix::net::{SocketAddr, UnixListener, UnixStream};
use std::path::{Path, PathBuf};

const ABSTRACT_PREFIX: &str = "xcodefs/";
/// For the files. A daemon takes the first that it can make, with its user's id for the star.
const DIRECTORIES: [&str; 3] = ["/run/xcodefs", "/run/user/*/xcodefs", "/tmp/xcodefs.*"];

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Address {
    Abstract(String),
    File(PathBuf),
}

/// Where to look, the cheapest first.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Reach {
    OwnNetwork,
    OwnFiles,
    /// The files of other network namespaces' processes, which may have a /run of their own.
    Containers,
}

impl Address {
    pub fn dial(&self) -> io::Result<UnixStream> {
        match self {
            Address::Abstract(name) => UnixStream::connect_addr(&SocketAddr::from_abstract_name(name)?),
            Address::File(path) => UnixStream::connect(path),
        }
    }
}

pub(super) fn listen(device: &str, name: &str) -> io::Result<UnixListener> {
    UnixListener::bind_addr(&SocketAddr::from_abstract_name(format!("{ABSTRACT_PREFIX}{device}/{name}"))?)
}

pub(super) fn listen_at_a_file(device: &str, name: &str) -> Option<(UnixListener, PathBuf)> {
    let uid = rustix::process::geteuid().as_raw();
    DIRECTORIES.iter().find_map(|pattern| {
        let directory = PathBuf::from(pattern.replace('*', &uid.to_string()));
        let _ = std::fs::DirBuilder::new().mode(0o700).create(&directory);
        let found = directory.symlink_metadata().ok()?;
        if !found.is_dir() || found.uid() != uid {
            return None;
        }
        remove_dead(&directory);
        // Another daemon would remove a socket that does not listen yet as dead. So it gets its name only afterwards.
        let unfinished = directory.join(format!(".{name}"));
        let path = directory.join(format!("{device}-{name}"));
        let listener = UnixListener::bind(&unfinished).ok()?;
        std::fs::rename(&unfinished, &path).ok()?;
        Some((listener, path))
    })
}

/// Removes the socket files of daemons that were killed.
fn remove_dead(directory: &Path) {
    for path in matches(&format!("{}/[0-9]*", directory.display())) {
        if UnixStream::connect(&path).is_err_and(|error| error.kind() == io::ErrorKind::ConnectionRefused) {
            let _ = std::fs::remove_file(path);
        }
    }
}

fn matches(pattern: &str) -> impl Iterator<Item = PathBuf> + use<> {
    glob::glob(pattern).into_iter().flatten().flatten()
}

fn abstract_names(process: impl std::fmt::Display, device: Option<&str>) -> Vec<String> {
    let prefix = device.map_or(ABSTRACT_PREFIX.into(), |device| format!("{ABSTRACT_PREFIX}{device}/"));
    let table = std::fs::read(format!("/proc/{process}/net/unix")).unwrap_or_default();
    let table = String::from_utf8_lossy(&table);
    let names = table.lines().filter_map(|line| line.rsplit(' ').next()?.strip_prefix('@'));
    names.filter(|name| name.starts_with(&prefix)).map(str::to_owned).collect()
}

/// The daemons of one `device`, or all of them. Of one device's, the newest comes last.
pub(super) fn find(device: Option<&str>, reach: Reach) -> Vec<Address> {
    let files_under = |root: String| {
        let patterns = DIRECTORIES.map(|directory| format!("{root}{directory}/{}-*", device.unwrap_or("[0-9]*")));
        patterns.into_iter().flat_map(|pattern| matches(&pattern)).map(Address::File)
    };
    let mut found: Vec<Address> = match reach {
        Reach::OwnNetwork => abstract_names("self", device).into_iter().map(Address::Abstract).collect(),
        Reach::OwnFiles => files_under(String::new()).collect(),
        Reach::Containers => {
            let own = abstract_names("self", device);
            let has_a_daemon = |pid: &u32| abstract_names(pid, device).iter().any(|name| !own.contains(name));
            let processes = crate::mountinfo::one_process_per_namespace(&["net", "mnt"]).into_iter();
            processes.filter(has_a_daemon).flat_map(|pid| files_under(format!("/proc/{pid}/root"))).collect()
        }
    };
    found.sort();
    found.dedup();
    found
}

/// The user at the other end. rustix's own call fails for a peer in an outer pid namespace.
pub(super) fn peer_uid(stream: &UnixStream) -> io::Result<u32> {
    let mut peer = libc::ucred { pid: 0, uid: u32::MAX, gid: u32::MAX };
    let mut len = size_of_val(&peer) as libc::socklen_t;
    // SAFETY: it writes at most `len` bytes to `peer`.
    let result = unsafe {
        libc::getsockopt(stream.as_raw_fd(), libc::SOL_SOCKET, libc::SO_PEERCRED, (&raw mut peer).cast(), &raw mut len)
    };
    if result == 0 { Ok(peer.uid) } else { Err(io::Error::last_os_error()) }
}
