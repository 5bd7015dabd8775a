//! Lists a mount in util-linux's own table, so that umount(8) finds our helper.
//!
//! For a mount that is not there it takes a short cut: it asks `statfs` for the type, hears only "fuse", and looks for
//! `umount.fuse`. That name belongs to every FUSE filesystem.

use std::fs::File;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use crate::mountinfo::{Entry, unescape};

const OPTION: &str = "x-xcodefs.daemon=";

/// The line goes when this is dropped.
pub(super) struct Listing {
    line: String,
}

fn escape(path: &Path) -> String {
    let is_plain = |byte: u8| byte.is_ascii_graphic() && byte != b'\\';
    let escape = |&byte: &u8| if is_plain(byte) { char::from(byte).to_string() } else { format!("\\{byte:03o}") };
    path.as_os_str().as_bytes().iter().map(escape).collect()
}

fn table_path() -> PathBuf {
    std::env::var_os("LIBMOUNT_UTAB").unwrap_or("/run/mount/utab".into()).into()
}

/// Says of a mountpoint whether an ordinary user has mounted it, through udisks or a line with `user` in fstab.
pub(super) fn made_by_users() -> impl Fn(&Path) -> bool {
    let table = String::from_utf8_lossy(&std::fs::read(table_path()).unwrap_or_default()).into_owned();
    let field = |line: &str, name| line.split(' ').find_map(|field| field.strip_prefix(name)).map(str::to_owned);
    let is_of_user =
        |options: String| options.split(',').any(|one| one.starts_with("uhelper=") || one.starts_with("user="));
    let lines = table.lines().filter(|line| field(line, "OPTS=").is_some_and(is_of_user));
    let targets: Vec<PathBuf> = lines.filter_map(|line| Some(unescape(field(line, "TARGET=")?.as_bytes()))).collect();
    move |path| targets.iter().any(|target| target == path)
}

/// Drops the lines that `is_outdated` picks, and adds `new`. It locks and replaces the file as libmount does.
fn rewrite(is_outdated: impl Fn(&str) -> bool, new: &str) -> io::Result<()> {
    let path = table_path();
    path.parent().map_or(Ok(()), std::fs::create_dir_all)?;
    let lock = File::options().append(true).create(true).open(path.with_added_extension("lock"))?;
    lock.lock()?;
    let old = match std::fs::read(&path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Vec::new(),
        other => other?,
    };
    let kept = old.split_inclusive(|&byte| byte == b'\n').filter(|line| !str::from_utf8(line).is_ok_and(&is_outdated));
    let unfinished = path.with_added_extension(crate::fuse::SUBTYPE);
    std::fs::write(&unfinished, kept.chain([new.as_bytes()]).collect::<Vec<_>>().concat())?;
    std::fs::set_permissions(&unfinished, std::os::unix::fs::PermissionsExt::from_mode(0o644))?;
    std::fs::rename(unfinished, path)
}

impl Listing {
    /// Only root can, and only for root does umount(8) take the short cut.
    pub fn add(mount: &Entry) -> io::Result<Listing> {
        let place = format!(" TARGET={} ROOT=/ OPTS={OPTION}", escape(&mount.path));
        let line = format!("SRC={}{place}{}\n", escape(&mount.source), std::process::id());
        // A daemon that was killed has left its line.
        rewrite(|old| old.contains(&place), &line).map(|()| Listing { line })
    }
}

impl Drop for Listing {
    fn drop(&mut self) {
        let _ = rewrite(|old| old == self.line, "");
    }
}
