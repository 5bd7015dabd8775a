//! `extract`: copies the tree out with no FUSE.
//!
//! Everything is created anew, by a single name, in a directory that is held open and that nobody else can
//! enter yet. No symlink is followed. So nothing in the pool can lead outside the target.
//!
//! A file is made in a staging directory, and gets its name only when it is complete, so that an interrupted
//! copy cannot pass for the real one.

use std::collections::{BTreeMap, BTreeSet};
use std::ffi::OsStr;
use std::fs::File;
use std::io;
use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use indicatif::ProgressBar;
use rustix::fs::{self as sys, AtFlags, FileType, Gid, IFlags, Mode, OFlags, Timespec, Timestamps, Uid, XattrFlags};
use rustix::io::Errno;

use super::{Exit, Failure, Outcome, paths, progress, say, unmounted};
use crate::disk::{self, BLOCK_BYTES};
use crate::fs::{Attributes, DirectoryEntry, Flags, Fs, FsError, Inode, Kind, Seek, SnapshotError, Time};
use crate::text;

const DIRECTORY: OFlags = OFlags::RDONLY.union(OFlags::DIRECTORY).union(OFlags::NOFOLLOW).union(OFlags::CLOEXEC);
const CHUNK_BYTES: usize = 1 << 20;
/// `.` and `..` are the first two entries of a listing.
const LAST_DOT_POSITION: u64 = 2;
/// A file with unreadable parts must not pass for the real one.
const PARTIAL_SUFFIX: &[u8] = b".partial";

/// How much of a file could be read.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Contents {
    Whole,
    /// Zeros stand for the rest.
    Partial,
}

/// A directory that is being filled.
struct Level {
    fd: OwnedFd,
    attributes: Attributes,
    path: PathBuf,
    after: u64,
    /// Each with its staged name. They are named last, so as not to take a name that the pool has too.
    partial: Vec<(String, Vec<u8>)>,
}

impl Level {
    fn new(fd: OwnedFd, attributes: Attributes, path: PathBuf) -> Level {
        Level { fd, attributes, path, after: LAST_DOT_POSITION, partial: Vec::new() }
    }
}

/// About what there is to copy.
fn unpacked_bytes(fs: &Fs) -> u64 {
    let saved_bytes = fs.meta().read(crate::store::ledger::saved_bytes).unwrap_or(0);
    fs.usage().unwrap_or_default().used_bytes.saturating_add(saved_bytes)
}

struct Extraction<'a> {
    fs: &'a Fs,
    bar: ProgressBar,
    /// It also keeps one name for each inode that has several.
    staging: &'a OwnedFd,
    staged_count: u64,
    /// Those inodes.
    linked: BTreeMap<Inode, Contents>,
    /// A path of each of those that has flags. It gets them last, since they forbid new names.
    linked_with_flags: BTreeMap<Inode, (PathBuf, Flags)>,
    /// How many inodes have not got their flags, and why the first has not.
    flags_left_out: (u64, Option<io::Error>),
    seen_directories: BTreeSet<Inode>,
    buffer: Vec<u8>,
    copied: u64,
    left_out: u64,
}

pub(super) fn run(
    target: &Path,
    snapshot: Option<&OsStr>,
    key_file: Option<&Path>,
    directories: &[PathBuf],
) -> Outcome {
    let (fs, members) = unmounted::open_unmounted(directories, key_file)?;
    let top = snapshot.map_or(Ok(Inode::ROOT), |name| snapshot_root(&fs, name))?;
    paths::check_apart("target", &paths::absolute(target)?, &members)?;
    let failure = |error: io::Error| Failure::new(format!("cannot extract to {}: {error}", text::path(target)));
    let root = open_target(target).map_err(failure)?;
    let attributes = fs.attributes(top)?;
    let staging_name = format!(".xcodefs-unfinished-{:016x}", fs.pool().random());
    let staging = make_directory(&root, staging_name.as_ref()).map_err(failure)?;
    let mut extraction = Extraction {
        fs: &fs,
        bar: progress::progress_bar("extract", unpacked_bytes(&fs)),
        staging: &staging,
        staged_count: 0,
        linked: BTreeMap::new(),
        linked_with_flags: BTreeMap::new(),
        flags_left_out: (0, None),
        seen_directories: BTreeSet::from([top]),
        buffer: vec![0; CHUNK_BYTES],
        copied: 0,
        left_out: 0,
    };

    let level = Level::new(root.try_clone()?, attributes, PathBuf::new());
    let copied = extraction.copy_tree(level);
    for inode in extraction.linked.keys() {
        extraction.discard(&inode.0.to_string());
    }
    copied.and(sys::unlinkat(&root, &staging_name, AtFlags::REMOVEDIR).map_err(io::Error::from)).map_err(failure)?;
    extraction.restore_attributes(&root, ".".as_ref(), &attributes, Path::new("."));
    for (path, flags) in std::mem::take(&mut extraction.linked_with_flags).into_values() {
        extraction.restore_flags(&root, &path, flags);
    }
    extraction.restore_flags(&root, Path::new("."), attributes.flags);
    if let (count, Some(why)) = &extraction.flags_left_out {
        let what = text::count(*count, "file");
        extraction.bar.suspend(|| log::warn!("cannot make {what} immutable or append-only, which takes root: {why}"));
    }
    sys::syncfs(&root).map_err(|error| failure(error.into()))?;
    extraction.bar.finish_and_clear();
    fs.release();
    if let Some(obstacle @ crate::meta::MetaError::NoLog(_)) = fs.commit_summary().obstacle {
        extraction.leave_out(Path::new("."), &obstacle);
    }
    say(format!(
        "Extracted {} to {}; {} left out or incomplete.",
        text::count(extraction.copied, "name"),
        text::path(target),
        extraction.left_out
    ))?;
    Ok(if extraction.left_out > 0 { Exit::Damaged } else { Exit::Done })
}

/// The error lists the snapshots, since no command does for a pool that is not mounted.
fn snapshot_root(fs: &Fs, name: &OsStr) -> Result<Inode, Failure> {
    match fs.snapshots().root(name.as_bytes()) {
        Err(SnapshotError::NoSuchSnapshot(name)) => {
            let names: Vec<String> = fs.snapshots().list()?.iter().map(|own| text::bytes(&own.name)).collect();
            let others = if names.is_empty() { "none".into() } else { names.join(", ") };
            Err(Failure::new(format!("there is no snapshot {name}. The pool has: {others}")))
        }
        found => Ok(found?),
    }
}

fn open_target(target: &Path) -> io::Result<OwnedFd> {
    std::fs::create_dir_all(target)?;
    let root = sys::open(target, DIRECTORY.difference(OFlags::NOFOLLOW), Mode::empty())?;
    for entry in sys::Dir::read_from(&root)? {
        if ![&b"."[..], b"..", b"lost+found"].contains(&entry?.file_name().to_bytes()) {
            return Err(io::Error::other("it is not empty"));
        }
    }
    // Its owner may be somebody else, who then has to be trusted.
    let _ = sys::fchmod(&root, Mode::RWXU);
    Ok(root)
}

fn make_directory(parent: &OwnedFd, name: &OsStr) -> io::Result<OwnedFd> {
    match sys::mkdirat(parent, name, Mode::RWXU) {
        Err(Errno::EXIST) if name == "lost+found" => {}
        made => made?,
    }
    let directory = sys::openat(parent, name, DIRECTORY, Mode::empty())?;
    // What the target's own directory would pass on is not the pool's.
    let _ = ["system.posix_acl_default", "system.posix_acl_access"].map(|acl| sys::fremovexattr(&directory, acl));
    Ok(directory)
}

impl Extraction<'_> {
    fn leave_out(&mut self, path: &Path, why: &dyn std::fmt::Display) {
        self.left_out += 1;
        self.bar.suspend(|| log::warn!("{}: {why}", text::path(path)));
    }

    /// Fails only if the target is full. A loop, because a tree can be deeper than the stack.
    fn copy_tree(&mut self, root: Level) -> io::Result<()> {
        let mut levels = vec![root];
        while let Some(level) = levels.last_mut() {
            let Some((position, entry)) = self.next_entry(level) else {
                let Some(done) = levels.pop() else { break };
                done.partial.iter().for_each(|(staged, name)| self.name_as_partial(staged, &done, name));
                if !levels.is_empty() {
                    self.restore_attributes(&done.fd, ".".as_ref(), &done.attributes, &done.path);
                    self.restore_flags(&done.fd, Path::new("."), done.attributes.flags);
                }
                continue;
            };
            level.after = position;
            let path = level.path.join(OsStr::from_bytes(&entry.name));
            match self.copy_entry(level, &entry, &path) {
                Ok(deeper) => {
                    self.copied += 1;
                    levels.extend(deeper);
                }
                Err(error) if disk::is_full(&error) => return Err(error),
                Err(error) => self.leave_out(&path, &format!("left out: {error}")),
            }
        }
        Ok(())
    }

    /// `None` at the end of the directory, and where the rest of it cannot be read.
    fn next_entry(&mut self, level: &Level) -> Option<(u64, DirectoryEntry)> {
        match self.fs.list(level.attributes.inode, level.after, 1) {
            // Damaged metadata could give a position that does not advance.
            Ok(mut entries) => entries.pop().filter(|&(position, _)| position > level.after),
            Err(error) => {
                self.leave_out(&level.path, &error);
                None
            }
        }
    }

    /// Returns the new level if the entry is a directory.
    fn copy_entry(&mut self, level: &mut Level, entry: &DirectoryEntry, path: &Path) -> io::Result<Option<Level>> {
        let name = OsStr::from_bytes(&entry.name);
        let attributes = self.fs.attributes(entry.inode).map_err(io::Error::other)?;
        if attributes.kind == Kind::Directory {
            if !self.seen_directories.insert(entry.inode) {
                return Err(io::Error::other("the directory is listed twice"));
            }
            return Ok(Some(Level::new(make_directory(&level.fd, name)?, attributes, path.to_owned())));
        }
        self.staged_count += 1;
        let staged = format!("{}.partial", self.staged_count);
        match self.stage(&staged, &attributes, path).inspect_err(|_| self.discard(&staged))? {
            Contents::Whole => {
                self.name(&staged, &level.fd, &entry.name).inspect_err(|_| self.discard(&staged))?;
                if attributes.links == 1 {
                    self.restore_flags(&level.fd, name.as_ref(), attributes.flags);
                } else if !attributes.flags.is_empty() {
                    self.linked_with_flags.entry(entry.inode).or_insert_with(|| (path.to_owned(), attributes.flags));
                }
            }
            Contents::Partial => level.partial.push((staged, entry.name.clone())),
        }
        Ok(None)
    }

    fn discard(&self, staged: &str) {
        let _ = sys::unlinkat(self.staging, staged, AtFlags::empty());
    }

    /// Replaces nothing. Network filesystems lack `RENAME_NOREPLACE`, and nobody else can enter the directory.
    fn name(&self, staged: &str, directory: &OwnedFd, name: &[u8]) -> rustix::io::Result<()> {
        match sys::statat(directory, name, AtFlags::SYMLINK_NOFOLLOW) {
            Err(Errno::NOENT) => sys::renameat(self.staging, staged, directory, name),
            other => other.and(Err(Errno::EXIST)),
        }
    }

    fn name_as_partial(&mut self, staged: &str, level: &Level, name: &[u8]) {
        let stem = &name[..name.len().min(crate::fs::MAX_NAME_BYTES - 2 * PARTIAL_SUFFIX.len())];
        let number = |n: u32| if n == 0 { String::new() } else { n.to_string() };
        let mut names = (0..1000).map(|n| [stem, PARTIAL_SUFFIX, number(n).as_bytes()].concat());
        let fate = match names.find(|new| self.name(staged, &level.fd, new).is_ok()) {
            Some(new) => format!("The rest is kept as {}, with zeros in their place", text::bytes(&new)),
            None => "No name could be had for the rest".into(),
        };
        self.discard(staged);
        self.leave_out(&level.path.join(OsStr::from_bytes(name)), &format!("parts cannot be read. {fate}"));
    }

    /// Makes the file in the staging directory, or links it there if it has been made under another name.
    fn stage(&mut self, staged: &str, attributes: &Attributes, path: &Path) -> io::Result<Contents> {
        let staging = self.staging;
        let kept = attributes.inode.0.to_string();
        if let Some(&contents) = self.linked.get(&attributes.inode) {
            sys::linkat(staging, &kept, staging, staged, AtFlags::empty())?;
            return Ok(contents);
        }
        let contents = self.make(staging, staged.as_ref(), attributes)?;
        if attributes.links > 1 && sys::linkat(staging, staged, staging, &kept, AtFlags::empty()).is_ok() {
            self.linked.insert(attributes.inode, contents);
        }
        self.restore_attributes(staging, staged.as_ref(), attributes, path);
        Ok(contents)
    }

    fn make(&mut self, directory: &OwnedFd, name: &OsStr, attributes: &Attributes) -> io::Result<Contents> {
        let private = Mode::RUSR | Mode::WUSR;
        let file_type = match attributes.kind {
            Kind::File | Kind::Directory => {
                let file = sys::openat(
                    directory,
                    name,
                    OFlags::WRONLY | OFlags::CREATE | OFlags::EXCL | OFlags::CLOEXEC,
                    private,
                )?;
                return self.copy_contents(&file.into(), attributes);
            }
            Kind::Symlink => {
                let target = self.fs.read_link(attributes.inode).map_err(io::Error::other)?;
                sys::symlinkat(target, directory, name)?;
                return Ok(Contents::Whole);
            }
            Kind::Fifo => FileType::Fifo,
            Kind::Socket => FileType::Socket,
            Kind::CharDevice => FileType::CharacterDevice,
            Kind::BlockDevice => FileType::BlockDevice,
        };
        sys::mknodat(directory, name, file_type, private, attributes.device.into())?;
        Ok(Contents::Whole)
    }

    fn copy_contents(&mut self, file: &File, attributes: &Attributes) -> io::Result<Contents> {
        let inode = attributes.inode;
        let mut offset = 0;
        let mut contents = Contents::Whole;
        file.set_len(attributes.size)?;
        loop {
            let start = match self.fs.seek(inode, offset, Seek::Data) {
                Err(FsError::PastEnd) => return Ok(contents),
                other => other.map_err(io::Error::other)?,
            };
            offset = self.fs.seek(inode, start, Seek::Hole).map_err(io::Error::other)?.max(start + 1);
            for at in (start..offset).step_by(CHUNK_BYTES) {
                let chunk = &mut self.buffer[..CHUNK_BYTES.min((offset - at) as usize)];
                if self.fs.read(inode, at, chunk).is_err() {
                    for (n, block) in chunk.chunks_mut(BLOCK_BYTES).enumerate() {
                        if self.fs.read(inode, at + (n * BLOCK_BYTES) as u64, block).is_err() {
                            block.fill(0);
                            contents = Contents::Partial;
                        }
                    }
                }
                file.write_all_at(chunk, at)?;
                progress::advance(&self.bar, chunk.len() as u64);
            }
        }
    }

    /// Comes after every other change of the inode. Like its owner, they may be more than the user can give it.
    fn restore_flags(&mut self, directory: &OwnedFd, path: &Path, flags: Flags) {
        if flags.is_empty() {
            return;
        }
        let open = |parent: OwnedFd, name| {
            sys::openat(parent, name, DIRECTORY.difference(OFlags::DIRECTORY) | OFlags::NONBLOCK, Mode::empty())
        };
        let set = || -> io::Result<()> {
            let file = path.iter().try_fold(directory.try_clone()?, open)?;
            let mut all = sys::ioctl_getflags(&file)?;
            all.set(IFlags::IMMUTABLE, flags.is_immutable());
            all.set(IFlags::APPEND, flags.is_append_only());
            Ok(sys::ioctl_setflags(&file, all)?)
        };
        if let Err(error) = set() {
            self.flags_left_out.0 += 1;
            self.flags_left_out.1.get_or_insert(error);
        }
    }

    fn restore_attributes(&mut self, directory: &OwnedFd, name: &OsStr, attributes: &Attributes, path: &Path) {
        // The descriptor itself stands for `.`, whose new permissions may not let us look it up.
        let by_descriptor = PathBuf::from(format!("/proc/self/fd/{}", directory.as_fd().as_raw_fd()));
        let (place, follow) = if name == "." {
            (by_descriptor, AtFlags::empty())
        } else {
            (by_descriptor.join(name), AtFlags::SYMLINK_NOFOLLOW)
        };
        let owner = (Uid::from_raw_unchecked(attributes.uid), Gid::from_raw_unchecked(attributes.gid));
        // An ordinary user gets the files as their own, as from tar, and then without set-id bits.
        let is_owned = sys::chownat(sys::CWD, &place, Some(owner.0), Some(owner.1), follow).is_ok();
        let xattrs = self.fs.xattr_names(attributes.inode);
        let mut failures: Vec<String> = xattrs.as_ref().err().map(FsError::to_string).into_iter().collect();
        // Backwards, because an ACL, which sorts before `user.`, can take away the right to set the others.
        for xattr in xattrs.unwrap_or_default().into_iter().rev() {
            let set = if name == "." { sys::setxattr } else { sys::lsetxattr };
            let value = self.fs.xattr(attributes.inode, &xattr).map_err(io::Error::other);
            let result = value.and_then(|value| Ok(set(&place, &xattr[..], &value, XattrFlags::empty())?));
            failures.extend(result.err().map(|error| format!("{}: {error}", text::bytes(&xattr))));
        }
        if attributes.kind != Kind::Symlink {
            let mode = Mode::from_raw_mode(attributes.permissions & if is_owned { 0o7777 } else { 0o1777 });
            failures.extend(sys::chmod(&place, mode).err().map(|error| format!("permissions: {error}")));
        }
        let timespec = |time: Time| Timespec { tv_sec: time.split().0, tv_nsec: time.split().1 as _ };
        let times =
            Timestamps { last_access: timespec(attributes.accessed), last_modification: timespec(attributes.modified) };
        failures.extend(sys::utimensat(sys::CWD, &place, &times, follow).err().map(|error| format!("times: {error}")));
        if !failures.is_empty() && (path != Path::new(".") || is_owned) {
            self.leave_out(path, &format!("cannot restore {}", failures.join("; ")));
        }
    }
}
