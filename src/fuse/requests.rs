//! One handler for each request. Locks are left to the kernel, which keeps them for a local filesystem.

use std::ffi::OsStr;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use fuser::*;

use super::convert::{self, caller, file_attr, inode, is_root, privileges};
use super::page_cache::PageCache;
use crate::disk::{BLOCK_BYTES, Buffer};
use crate::fs::{
    Allocation, Attributes, Changes, Fs, FsError, Kind, MAX_NAME_BYTES, Privileges, Rename, Seek, Source, Template,
    XattrMode,
};
use crate::meta::MetaError;

const WANTED: [InitFlags; 11] = [
    InitFlags::FUSE_ASYNC_DIO,
    InitFlags::FUSE_CACHE_SYMLINKS,
    InitFlags::FUSE_DO_READDIRPLUS,
    InitFlags::FUSE_DONT_MASK,
    InitFlags::FUSE_EXPORT_SUPPORT,
    InitFlags::FUSE_HANDLE_KILLPRIV_V2,
    InitFlags::FUSE_NO_OPEN_SUPPORT,
    InitFlags::FUSE_NO_OPENDIR_SUPPORT,
    InitFlags::FUSE_PARALLEL_DIROPS,
    InitFlags::FUSE_POSIX_ACL,
    InitFlags::FUSE_MAX_PAGES,
];
const ENTRIES_AT_ONCE: usize = 64;

pub(super) struct Requests {
    pub fs: Arc<Fs>,
    pub pages: PageCache,
    /// The kernel leaves `dirsync` to us.
    pub syncs_names: bool,
}

/// Runs a handler. A panic would otherwise end the thread without a word; the operation is rolled back.
fn guard<T>(handler: impl FnOnce() -> Result<T, FsError>) -> Result<T, Errno> {
    let result = catch_unwind(AssertUnwindSafe(handler)).map_err(|_| Errno::EIO)?;
    result.map_err(|error| convert::errno(&error))
}

/// Sends the error, or else what `ok` makes of the value.
macro_rules! answer {
    ($reply:ident, $handler:expr, |$value:pat_param| $ok:expr) => {
        match guard(|| $handler) {
            Ok($value) => $ok,
            Err(errno) => $reply.error(errno),
        }
    };
}

impl Requests {
    /// How long the kernel may remember an answer. Once the mount is active, every change passes through the
    /// kernel. Before that, a member that turns up can bring a newer state.
    fn lifetime(&self) -> Duration {
        match self.fs.meta.is_active() {
            true => Duration::from_secs(24 * 3600),
            false if self.fs.meta.summary().obstacle == Some(MetaError::ReadOnly) => Duration::from_secs(1),
            false => Duration::ZERO,
        }
    }

    fn named<T>(&self, value: T) -> Result<T, FsError> {
        if self.syncs_names { self.fs.sync().map(|()| value) } else { Ok(value) }
    }

    fn entry(&self, reply: ReplyEntry, handler: impl FnOnce() -> Result<Attributes, FsError>) {
        answer!(reply, self.named(handler()?), |found| reply.entry(
            &self.lifetime(),
            &file_attr(&found),
            Generation(found.generation)
        ))
    }

    fn make_file(&self, reply: ReplyCreate, parent: INodeNo, name: Option<&OsStr>, template: Template<'_>) {
        answer!(reply, self.named(self.fs.make(inode(parent), name.map(OsStr::as_bytes), &template)?), |made| {
            let flags = FopenFlags::FOPEN_KEEP_CACHE | FopenFlags::FOPEN_NOFLUSH;
            reply.created(&self.lifetime(), &file_attr(&made), Generation(made.generation), FileHandle(0), flags);
        })
    }

    /// Offers entries to `add` until it says that the reply is full.
    fn list(
        &self,
        directory: INodeNo,
        mut after: u64,
        mut add: impl FnMut(u64, &crate::fs::DirectoryEntry) -> Result<bool, FsError>,
    ) -> Result<(), FsError> {
        loop {
            let entries = self.fs.list(inode(directory), after, ENTRIES_AT_ONCE)?;
            for (position, entry) in &entries {
                if add(*position, entry)? {
                    return Ok(());
                }
                after = *position;
            }
            if entries.len() < ENTRIES_AT_ONCE {
                return Ok(());
            }
        }
    }
}

fn template(kind: Kind, mode: u32, umask: u32, owner: Owner) -> Template<'static> {
    Template { umask, owner: caller(owner), ..Template::new(kind, mode) }
}

fn send_xattr(reply: ReplyXattr, value: &[u8], room: u32) {
    match room {
        0 => reply.size(value.len() as u32),
        _ if value.len() > room as usize => reply.error(Errno::ERANGE),
        _ => reply.data(value),
    }
}

impl Filesystem for Requests {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> io::Result<()> {
        for capability in WANTED {
            let _ = config.add_capabilities(capability).inspect_err(|_| log::debug!("the kernel lacks {capability:?}"));
        }
        let _ = (config.set_max_write(1 << 20), config.set_max_background(64));
        Ok(())
    }

    fn lookup(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let lifetime = self.lifetime();
        match guard(|| self.fs.lookup(inode(parent), name.as_bytes())) {
            Ok(found) => reply.entry(&lifetime, &file_attr(&found), Generation(found.generation)),
            Err(Errno::ENOENT) => reply.entry(&lifetime, &convert::no_entry(), Generation(0)),
            Err(errno) => reply.error(errno),
        }
    }

    fn forget(&self, _: &Request, node: INodeNo, count: u64) {
        self.fs.forget(inode(node), count);
    }

    fn getattr(&self, _: &Request, node: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        let lifetime = self.lifetime();
        answer!(reply, self.fs.attributes(inode(node)), |found| reply.attr(&lifetime, &file_attr(&found)))
    }

    fn statx(&self, _: &Request, node: INodeNo, _: Option<FileHandle>, _: u32, _: StatxMask, reply: ReplyStatx) {
        let lifetime = self.lifetime();
        answer!(reply, self.fs.attributes(inode(node)), |found| {
            let mut statx = StatxAttr::from(file_attr(&found));
            statx.btime = Some(found.born.into());
            reply.statx(&lifetime, &statx);
        })
    }

    fn setattr(
        &self,
        _: &Request,
        node: INodeNo,
        permissions: Option<u32>,
        uid: Option<u32>,
        gid: Option<u32>,
        size: Option<u64>,
        accessed: Option<TimeOrNow>,
        modified: Option<TimeOrNow>,
        _: Option<SystemTime>,
        _: Option<FileHandle>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<BsdFileFlags>,
        drop_set_id: bool,
        reply: ReplyAttr,
    ) {
        let now = self.fs.now();
        let time = |time| if let TimeOrNow::SpecificTime(time) = time { time.into() } else { now };
        let is_tampering = drop_set_id || size.is_some() || uid.is_some() || gid.is_some();
        let privileges = if is_tampering { privileges(drop_set_id) } else { Privileges::Keep };
        let changes = Changes {
            permissions,
            uid,
            gid,
            size,
            accessed: accessed.map(time),
            modified: modified.map(time),
            privileges,
        };
        match (guard(|| self.fs.set_attributes(inode(node), &changes)), size) {
            (Ok(changed), _) => reply.attr(&self.lifetime(), &file_attr(&changed)),
            (Err(errno), Some(size)) => self.pages.forget_and_refuse(node, size, u64::MAX, move || reply.error(errno)),
            (Err(errno), None) => reply.error(errno),
        }
    }

    fn readlink(&self, _: &Request, node: INodeNo, reply: ReplyData) {
        answer!(reply, self.fs.read_link(inode(node)), |target| reply.data(&target))
    }

    fn mknod(
        &self,
        _: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        umask: u32,
        device: u32,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        self.entry(reply, || {
            let template = Template { device, ..template(convert::kind_of_mode(mode)?, mode, umask, owner) };
            self.fs.make(inode(parent), Some(name.as_bytes()), &template)
        });
    }

    fn mkdir(
        &self,
        _: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        umask: u32,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        self.entry(reply, || {
            self.fs.make(inode(parent), Some(name.as_bytes()), &template(Kind::Directory, mode, umask, owner))
        });
    }

    fn symlink(&self, _: &Request, parent: INodeNo, name: &OsStr, target: &Path, owner: Owner, reply: ReplyEntry) {
        let template = Template { target: target.as_os_str().as_bytes(), ..template(Kind::Symlink, 0o777, 0, owner) };
        self.entry(reply, || self.fs.make(inode(parent), Some(name.as_bytes()), &template));
    }

    fn create(
        &self,
        _: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        umask: u32,
        _: i32,
        _: bool,
        owner: Owner,
        reply: ReplyCreate,
    ) {
        self.make_file(reply, parent, Some(name), template(Kind::File, mode, umask, owner));
    }

    fn tmpfile(
        &self,
        _: &Request,
        parent: INodeNo,
        mode: u32,
        umask: u32,
        _: i32,
        _: bool,
        owner: Owner,
        reply: ReplyCreate,
    ) {
        self.make_file(reply, parent, None, template(Kind::File, mode, umask, owner));
    }

    fn link(&self, _: &Request, node: INodeNo, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        self.entry(reply, || self.fs.link(inode(node), inode(parent), name.as_bytes()));
    }

    fn unlink(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        answer!(reply, self.named(self.fs.remove(inode(parent), name.as_bytes(), false)?), |()| reply.ok())
    }

    fn rmdir(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        answer!(reply, self.named(self.fs.remove(inode(parent), name.as_bytes(), true)?), |()| reply.ok())
    }

    fn rename(
        &self,
        _: &Request,
        parent: INodeNo,
        name: &OsStr,
        new_parent: INodeNo,
        new_name: &OsStr,
        flags: RenameFlags,
        owner: Option<Owner>,
        reply: ReplyEmpty,
    ) {
        let (no_replace, exchange) =
            (flags.contains(RenameFlags::RENAME_NOREPLACE), flags.contains(RenameFlags::RENAME_EXCHANGE));
        let (from, to) = ((inode(parent), name.as_bytes()), (inode(new_parent), new_name.as_bytes()));
        answer!(
            reply,
            self.named(self.fs.rename(from, to, Rename { no_replace, exchange, whiteout: owner.map(caller) })?),
            |()| reply.ok()
        )
    }

    /// There is nothing to set up, and "not implemented" makes the kernel stop asking, and keep its caches.
    fn open(&self, _: &Request, _: INodeNo, _: OpenFlags, _: bool, reply: ReplyOpen) {
        if self.fs.meta.is_active() {
            reply.error(Errno::ENOSYS)
        } else {
            reply.opened(FileHandle(0), FopenFlags::empty())
        }
    }

    fn opendir(&self, request: &Request, node: INodeNo, flags: OpenFlags, reply: ReplyOpen) {
        self.open(request, node, flags, false, reply);
    }

    fn flush(&self, _: &Request, _: INodeNo, _: FileHandle, _: LockOwner, reply: ReplyEmpty) {
        reply.error(Errno::ENOSYS);
    }

    fn read(
        &self,
        _: &Request,
        node: INodeNo,
        _: FileHandle,
        offset: u64,
        size: u32,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyData,
    ) {
        let mut buffer = Buffer::dirty(size as usize);
        answer!(reply, self.fs.read(inode(node), offset, &mut buffer), |len| reply.data(&buffer[..len]))
    }

    fn write(
        &self,
        _: &Request,
        node: INodeNo,
        _: FileHandle,
        offset: u64,
        data: &[u8],
        flags: WriteFlags,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyWrite,
    ) {
        let source = match flags.contains(WriteFlags::FUSE_WRITE_CACHE) {
            true => Source::Mapping,
            false => Source::Call(privileges(flags.contains(WriteFlags::FUSE_WRITE_KILL_SUIDGID))),
        };
        match guard(|| self.fs.write(inode(node), offset, data, source)) {
            Ok(()) => reply.written(data.len() as u32),
            // The program still has these pages, and they are the only copy.
            Err(errno) if source == Source::Mapping => reply.error(errno),
            Err(errno) => self.pages.forget_and_refuse(node, offset, data.len() as u64, move || reply.error(errno)),
        }
    }

    fn fsync(&self, _: &Request, _: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        // Programs take EROFS from fsync to mean that the file needs none.
        let result = guard(|| self.fs.sync()).map_err(|errno| if errno == Errno::EROFS { Errno::EIO } else { errno });
        match result {
            Ok(()) => reply.ok(),
            Err(errno) => reply.error(errno),
        }
    }

    fn fsyncdir(&self, request: &Request, node: INodeNo, handle: FileHandle, datasync: bool, reply: ReplyEmpty) {
        self.fsync(request, node, handle, datasync, reply);
    }

    fn readdir(&self, _: &Request, node: INodeNo, _: FileHandle, after: u64, mut reply: ReplyDirectory) {
        let add = |position, entry: &crate::fs::DirectoryEntry| {
            Ok(reply.add(
                INodeNo(entry.inode.0),
                position,
                convert::file_type(entry.kind),
                OsStr::from_bytes(&entry.name),
            ))
        };
        answer!(reply, self.list(node, after, add), |()| reply.ok())
    }

    fn readdirplus(&self, _: &Request, node: INodeNo, _: FileHandle, after: u64, mut reply: ReplyDirectoryPlus) {
        let (lifetime, mut count) = (self.lifetime(), 0);
        let add = |position, entry: &crate::fs::DirectoryEntry| {
            let (found, name) = (self.fs.lookup(entry.inode, b".")?, OsStr::from_bytes(&entry.name));
            let is_full = reply.add(
                INodeNo(entry.inode.0),
                position,
                name,
                &lifetime,
                &file_attr(&found),
                Generation(found.generation),
            );
            // The kernel counts a look-up for every entry that it gets, but for the dots.
            if is_full || name == "." || name == ".." {
                self.fs.forget(entry.inode, 1);
            }
            count += 1;
            Ok(is_full)
        };
        match guard(|| self.list(node, after, add)) {
            Err(errno) if count == 0 => reply.error(errno),
            _ => reply.ok(),
        }
    }

    fn statfs(&self, _: &Request, _: INodeNo, reply: ReplyStatfs) {
        const BYTES_PER_INODE: u64 = 512;
        answer!(reply, Ok((self.fs.usage()?, self.fs.inodes()?)), |(usage, inodes)| {
            let (used, free) =
                (usage.used_bytes.div_ceil(BLOCK_BYTES as u64), usage.available_bytes / BLOCK_BYTES as u64);
            let (free_inodes, block) = (usage.available_bytes / BYTES_PER_INODE, BLOCK_BYTES as u32);
            reply.statfs(
                used + free,
                free,
                free,
                inodes + free_inodes,
                free_inodes,
                block,
                MAX_NAME_BYTES as u32,
                block,
            );
        })
    }

    fn setxattr(
        &self,
        request: &Request,
        node: INodeNo,
        name: &OsStr,
        value: &[u8],
        flags: i32,
        _: u32,
        reply: ReplyEmpty,
    ) {
        let set = || {
            let Attributes { permissions, gid, .. } = self.fs.attributes(inode(node))?;
            let is_outsider = permissions & libc::S_ISGID != 0 && !convert::is_in_group(request, gid);
            let mode = XattrMode {
                must_be_new: flags & libc::XATTR_CREATE != 0,
                must_exist: flags & libc::XATTR_REPLACE != 0,
                is_outsider,
            };
            self.fs.set_xattr(inode(node), name.as_bytes(), Some(value), mode)
        };
        answer!(reply, set(), |()| reply.ok())
    }

    fn removexattr(&self, _: &Request, node: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        answer!(reply, self.fs.set_xattr(inode(node), name.as_bytes(), None, XattrMode::default()), |()| reply.ok())
    }

    fn getxattr(&self, _: &Request, node: INodeNo, name: &OsStr, room: u32, reply: ReplyXattr) {
        answer!(reply, self.fs.xattr(inode(node), name.as_bytes()), |value| send_xattr(reply, &value, room))
    }

    fn listxattr(&self, request: &Request, node: INodeNo, room: u32, reply: ReplyXattr) {
        answer!(reply, self.fs.xattr_names(inode(node)), |names| {
            let visible = names.into_iter().filter(|name| is_root(request) || !name.starts_with(b"trusted."));
            send_xattr(reply, &visible.flat_map(|name| name.into_iter().chain([0])).collect::<Vec<u8>>(), room);
        })
    }

    fn fallocate(
        &self,
        request: &Request,
        node: INodeNo,
        _: FileHandle,
        offset: u64,
        len: u64,
        mode: i32,
        reply: ReplyEmpty,
    ) {
        const ZEROING: i32 = libc::FALLOC_FL_PUNCH_HOLE | libc::FALLOC_FL_ZERO_RANGE;
        if mode & !(ZEROING | libc::FALLOC_FL_KEEP_SIZE) != 0 {
            return reply.error(Errno::EOPNOTSUPP);
        }
        let how = Allocation { zero: mode & ZEROING != 0, keep_size: mode & libc::FALLOC_FL_KEEP_SIZE != 0 };
        let must_fit = mode & libc::FALLOC_FL_PUNCH_HOLE == 0;
        let fits = if must_fit { self.fs.check_fits(inode(node), offset, len) } else { Ok(()) };
        let allocate = |()| self.fs.allocate(inode(node), offset, len, how, privileges(!is_root(request)));
        match guard(|| fits.and_then(allocate)) {
            Ok(()) => reply.ok(),
            Err(errno) if how.zero => self.pages.forget_and_refuse(node, offset, len, move || reply.error(errno)),
            Err(errno) => reply.error(errno),
        }
    }

    fn lseek(&self, _: &Request, node: INodeNo, _: FileHandle, offset: i64, whence: i32, reply: ReplyLseek) {
        let to = match whence {
            libc::SEEK_DATA => Seek::Data,
            libc::SEEK_HOLE => Seek::Hole,
            _ => return reply.error(Errno::EINVAL),
        };
        answer!(reply, self.fs.seek(inode(node), offset as u64, to), |found| reply.offset(found as i64))
    }

    fn copy_file_range(
        &self,
        request: &Request,
        from: INodeNo,
        _: FileHandle,
        from_offset: u64,
        to: INodeNo,
        _: FileHandle,
        to_offset: u64,
        len: u64,
        _: CopyFileRangeFlags,
        reply: ReplyWrite,
    ) {
        let (from, to) = ((inode(from), from_offset), (inode(to), to_offset));
        answer!(reply, self.fs.copy(from, to, len, privileges(!is_root(request))), |copied| reply
            .written(copied as u32))
    }
}
