//! Reads the labels in one place. No symlink is followed and no other mount is entered, since with those any user could
//! lead the search to a copy of a member, or to a disk that hangs.

use std::io::{self, ErrorKind};
use std::os::fd::{AsRawFd, OwnedFd};
use std::path::{Path, PathBuf};

use rustix::fs::{self, Mode, OFlags, ResolveFlags, Stat};
use rustix::io::Errno;

use super::places::Place;
use crate::disk::{Host, LABEL, RealHost, SPARE, why_open_to_others};
use crate::pool::Sighting;

/// Of one place. Anybody can fill /tmp with such labels.
const MAX_FORGEABLE: usize = 256;
const DIRECTORIES_PER_SIGN: usize = 4096;
const PATH_ONLY: OFlags = OFlags::PATH.union(OFlags::NOFOLLOW).union(OFlags::CLOEXEC);

pub(super) enum Finding {
    Label(PathBuf, Sighting),
    /// Some label was not for this user to read.
    Denied,
    /// The place answers, and is large.
    Progress,
}

/// Takes one name at a time. Before Linux 5.6 it cannot keep to one mount.
fn open_under(top: &OwnedFd, path: &Path, resolve: ResolveFlags) -> io::Result<OwnedFd> {
    let step = |parent: OwnedFd, name| match fs::openat2(&parent, name, PATH_ONLY, Mode::empty(), resolve) {
        Err(Errno::NOSYS | Errno::PERM) => fs::openat(&parent, name, PATH_ONLY, Mode::empty()),
        other => other,
    };
    Ok(path.iter().try_fold(top.try_clone()?, step)?)
}

/// The file that makes `directory` worth reading. A label alone makes no member: a member's `meta` has one too.
fn label_of(directory: &OwnedFd) -> Option<Stat> {
    let stat = |name: &str| fs::fstat(open_under(directory, name.as_ref(), ResolveFlags::NO_XDEV).ok()?).ok();
    let of_member = || stat(LABEL).filter(|_| stat("meta").or_else(|| stat("data")).is_some());
    stat(&format!("meta/{LABEL}")).or_else(of_member).or_else(|| stat(SPARE))
}

pub(super) fn look_at(place: &Place, tell: impl Fn(Finding)) {
    let top_path = Path::new(&place.top);
    let open_top = || open_under(&fs::open("/", PATH_ONLY, Mode::empty())?, top_path, ResolveFlags::empty());
    let Ok(top) = open_top() else { return };
    let open = |end: &Path| open_under(&top, end, ResolveFlags::NO_XDEV).ok();
    let read = |end: &Path, directory: OwnedFd| {
        let disk = RealHost.open(format!("/proc/self/fd/{}", directory.as_raw_fd()).as_ref());
        match disk.and_then(|disk| Sighting::of(&*disk)) {
            Ok(Some(label)) => tell(Finding::Label(top_path.join(end).components().collect(), label)),
            Err(error) if error.kind() == ErrorKind::PermissionDenied => tell(Finding::Denied),
            _ => {}
        }
    };
    let entries =
        place.is_listed.then(|| top_path.read_dir().ok()).flatten().into_iter().flatten().map_while(Result::ok);
    let inside = entries.filter(|entry| !place.skipped.contains(&entry.file_name()));
    let directories = inside.filter(|entry| entry.file_type().is_ok_and(|kind| kind.is_dir()));
    let deeper = place.deeper.iter().filter_map(|path| Some(Path::new(path).strip_prefix(top_path).ok()?.to_owned()));
    let ends = [PathBuf::new()].into_iter().chain(deeper).chain(directories.map(|entry| entry.file_name().into()));
    let mut of_others = Vec::new();
    for (count, end) in ends.enumerate() {
        if (count + 1).is_multiple_of(DIRECTORIES_PER_SIGN) {
            tell(Finding::Progress);
        }
        let Some(directory) = open(&end) else { continue };
        match label_of(&directory).map(|label| why_open_to_others(label.st_uid, label.st_mode)) {
            Some(None) => read(&end, directory),
            Some(Some(_)) if of_others.len() < MAX_FORGEABLE => of_others.push(end),
            _ => {}
        }
    }
    // These come last, since their owners can have mounted something in them.
    for end in of_others {
        open(&end).into_iter().for_each(|directory| read(&end, directory));
    }
}
