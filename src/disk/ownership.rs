//! Tells a member that root made from a label that an ordinary user has planted. Only the owner tells them apart.

use std::fs::File;
use std::io::{self, ErrorKind};

use rustix::fs::{self, AtFlags, Mode, Stat};

use super::{LABEL, SPARE, except};

fn why_open_to_others(stat: &Stat) -> Option<String> {
    if stat.st_uid != 0 && stat.st_uid != rustix::process::geteuid().as_raw() {
        return Some(format!("it belongs to user {}", stat.st_uid));
    }
    Mode::from_raw_mode(stat.st_mode).contains(Mode::WOTH).then(|| "every user can write to it".into())
}

/// Who owns `top` itself does not matter: a member is often a disk's root, which may have been given to a user.
pub(super) fn why_forgeable(top: &File, areas: &[&str]) -> io::Result<Option<String>> {
    let mut has_area = false;
    for name in [LABEL, SPARE].iter().chain(areas) {
        let stat = fs::statat(top, *name, AtFlags::SYMLINK_NOFOLLOW).map_err(io::Error::from);
        let Some(stat) = except(ErrorKind::NotFound, stat)? else { continue };
        has_area |= areas.contains(name);
        if let Some(why) = why_open_to_others(&stat) {
            return Ok(Some(why));
        }
    }
    // A user can have linked a real label here, but not a directory.
    let is_linked = |name| fs::statat(top, name, AtFlags::SYMLINK_NOFOLLOW).is_ok_and(|stat| stat.st_nlink > 1);
    if has_area || ![LABEL, SPARE].into_iter().any(is_linked) {
        return Ok(None);
    }
    Ok(why_open_to_others(&fs::fstat(top)?))
}
