//! Tells a member that root made from a label that an ordinary user has planted. Only the owner tells them apart.

use std::fs::{File, Metadata};
use std::io::{self, ErrorKind};
use std::os::unix::fs::MetadataExt;
use std::sync::OnceLock;

use rustix::fs::{self, AtFlags, Mode};

use super::{LABEL, SPARE, except};

/// Why somebody other than root and this process's user can change a file with that owner and mode.
pub fn why_open_to_others(owner: u32, mode: u32) -> Option<String> {
    if owner != 0 && owner != rustix::process::geteuid().as_raw() {
        return Some(format!("it belongs to user {owner}"));
    }
    Mode::from_raw_mode(mode).contains(Mode::WOTH).then(|| "every user can write to it".into())
}

/// Judges the very files that have been opened in a directory, since a user can swap what their names lead to.
#[derive(Default)]
pub(super) struct Ownership {
    has_label: OnceLock<()>,
    /// Whether a label has other names. A user can have linked a real one here, but not a directory.
    is_linked: OnceLock<()>,
    of_member: OnceLock<String>,
    of_spare: OnceLock<String>,
}

impl Ownership {
    pub fn note_opened(&self, name: &str, file: &Metadata) {
        if name == LABEL {
            let _ = self.has_label.set(());
        }
        if [LABEL, SPARE].contains(&name) && file.nlink() > 1 {
            let _ = self.is_linked.set(());
        }
        if let Some(why) = why_open_to_others(file.uid(), file.mode()) {
            let _ = if name == SPARE { &self.of_spare } else { &self.of_member }.set(why);
        }
    }

    /// Who owns `top` itself does not matter: a member is often a disk's root, which may have been given to a user.
    pub fn why_forgeable(&self, top: &File, areas: &[&str]) -> io::Result<Option<String>> {
        if let Some(why) = self.of_member.get().or(self.of_spare.get().filter(|_| self.has_label.get().is_none())) {
            return Ok(Some(why.clone()));
        }
        let mut has_area = false;
        for &name in areas {
            let stat = fs::statat(top, name, AtFlags::SYMLINK_NOFOLLOW).map_err(io::Error::from);
            let Some(stat) = except(ErrorKind::NotFound, stat)? else { continue };
            has_area = true;
            if let Some(why) = why_open_to_others(stat.st_uid, stat.st_mode) {
                return Ok(Some(why));
            }
        }
        if has_area || self.is_linked.get().is_none() {
            return Ok(None);
        }
        top.metadata().map(|top| why_open_to_others(top.uid(), top.mode()))
    }
}
