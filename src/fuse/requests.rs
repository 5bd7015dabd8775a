//! One handler for each request. Locks are left to the kernel, which keeps them for a local filesystem.

use std::ffi::OsStr;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use fuser::*;

use super::changes::{self, Answer};
use super::connection::{Connection, Description};
use super::convert::{self, caller, guard, inode};
use super::replies::{send_attributes, send_done, send_entry, send_written, send_xattr};
use super::writers::Handle;
use super::{mapped, process};
use crate::disk::{BLOCK_BYTES, Buffer};
use crate::fs::{
    Allocation, Attributes, Changes, FsError, Kind, MAX_NAME_BYTES, Rename, Seek, Source, Template, XattrMode,
};

/// docs/design.md says why the others are not.
const WANTED: [InitFlags; 9] = [
    InitFlags::FUSE_CACHE_SYMLINKS,
    InitFlags::FUSE_DO_READDIRPLUS,
    InitFlags::FUSE_DONT_MASK,
    InitFlags::FUSE_EXPLICIT_INVAL_DATA,
    InitFlags::FUSE_EXPORT_SUPPORT,
    InitFlags::FUSE_HANDLE_KILLPRIV_V2,
    InitFlags::FUSE_PARALLEL_DIROPS,
    InitFlags::FUSE_POSIX_ACL,
    InitFlags::FUSE_MAX_PAGES,
];
const ENTRIES_AT_ONCE: usize = 64;

pub(super) struct Requests(pub Arc<Connection>);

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
    fn make(&self, parent: INodeNo, name: Option<&OsStr>, template: &Template<'_>) -> Answer<Description> {
        let parent = self.0.inode(parent);
        let names = name.map(|name| (parent, name));
        let make = || self.0.fs.make(parent, name.map(OsStr::as_bytes), template).map(Some);
        changes::of_names(&self.0, names.as_slice(), make)?.ok_or(Errno::EIO)
    }

    fn make_file(&self, request: &Request, reply: ReplyCreate, made: Answer<Description>, flags: i32) {
        let opened = made.and_then(|made| {
            Ok((guard(|| self.0.open(inode(made.attr.ino), Handle::new(OpenFlags(flags)), request.pid()))?, made))
        });
        match opened {
            Ok(((handle, flags), Description { attr, generation, attributes_last, name_lasts })) => {
                reply.created_with_ttls(&attributes_last, &name_lasts, &attr, generation, handle.into(), flags)
            }
            Err(errno) => reply.error(errno),
        }
    }

    fn remove(&self, parent: INodeNo, name: &OsStr, is_directory: bool, reply: ReplyEmpty) {
        let parent = self.0.inode(parent);
        let remove = || self.0.fs.remove(parent, name.as_bytes(), is_directory).map(|()| None);
        send_done(reply, changes::of_names(&self.0, &[(parent, name)], remove));
    }

    fn set_xattr(&self, node: INodeNo, name: &OsStr, value: Option<&[u8]>, mode: XattrMode, reply: ReplyEmpty) {
        let node = self.0.inode(node);
        let set = || self.0.fs.set_xattr(node, name.as_bytes(), value, mode);
        send_done(reply, changes::of_inode(&self.0, node, false, set));
    }

    /// Offers entries to `add` until it says that the reply is full.
    fn list(
        &self,
        directory: INodeNo,
        mut after: u64,
        mut add: impl FnMut(u64, &crate::fs::DirectoryEntry) -> Result<bool, FsError>,
    ) -> Result<(), FsError> {
        loop {
            let entries = self.0.fs.list(self.0.inode(directory), after, ENTRIES_AT_ONCE)?;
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

impl Filesystem for Requests {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> io::Result<()> {
        self.0.set_protocol(config.kernel_abi().1);
        for capability in WANTED.into_iter().chain(self.0.allows_others.then_some(InitFlags::FUSE_ALLOW_IDMAP)) {
            let _ = config.add_capabilities(capability).inspect_err(|_| log::debug!("the kernel lacks {capability:?}"));
        }
        let _ = (config.set_max_write(1 << 20), config.set_max_background(64));
        Ok(())
    }

    fn destroy(&self) {
        self.0.end();
    }

    /// Every request ends by itself, and "not implemented" makes the kernel stop asking.
    fn interrupt(&self, _: &Request, _: RequestId) -> Result<(), Errno> {
        Err(Errno::ENOSYS)
    }

    fn lookup(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let lifetime = self.0.lifetime();
        let found = guard(|| self.0.describe(|| self.0.fs.lookup(self.0.inode(parent), name.as_bytes())));
        match found.inspect(|found| self.0.introduce(found)) {
            Err(Errno::ENOENT) => reply.entry(&lifetime, &convert::no_entry(), Generation(0)),
            answer => send_entry(reply, answer),
        }
    }

    fn forget(&self, _: &Request, node: INodeNo, count: u64) {
        self.0.forget(inode(node), count);
    }

    fn getattr(&self, request: &Request, node: INodeNo, handle: Option<FileHandle>, reply: ReplyAttr) {
        match handle {
            // A read or a seek, which wants only the size.
            Some(_) => send_attributes(reply, guard(|| self.0.describe(|| self.0.fs.attributes(self.0.inode(node))))),
            None => mapped::stat(&self.0, self.0.inode(node), request.pid(), |answer| {
                send_attributes(reply, answer.map(|(found, _)| found))
            }),
        }
    }

    fn statx(&self, request: &Request, node: INodeNo, _: Option<FileHandle>, _: u32, _: StatxMask, reply: ReplyStatx) {
        mapped::stat(&self.0, self.0.inode(node), request.pid(), |answer| match answer {
            Ok((found, born)) => {
                reply.statx(&found.attributes_last, &StatxAttr { btime: Some(born), ..found.attr.into() })
            }
            Err(errno) => reply.error(errno),
        });
    }

    fn setattr(
        &self,
        request: &Request,
        node: INodeNo,
        permissions: Option<u32>,
        uid: Option<u32>,
        gid: Option<u32>,
        size: Option<u64>,
        accessed: Option<TimeOrNow>,
        modified: Option<TimeOrNow>,
        _: Option<SystemTime>,
        handle: Option<FileHandle>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<BsdFileFlags>,
        drop_set_id: bool,
        reply: ReplyAttr,
    ) {
        let node = self.0.inode(node);
        let now = self.0.fs.now();
        let time = |time| if let TimeOrNow::SpecificTime(time) = time { time.into() } else { now };
        let (accessed, modified) = (accessed.map(time), modified.map(time));
        let asked = Changes { permissions, uid, gid, size, accessed, modified, ..Changes::default() };
        // An empty request announces a write to a privileged file. Its answer is the only way to correct the kernel's
        // mode before the contents change. Anybody's `chown(-1, -1)` looks the same.
        let drop_set_id = drop_set_id || asked == Changes::default() && self.0.writers.is_open(node);
        let is_tampering = drop_set_id || size.is_some() || uid.is_some() || gid.is_some();
        let (connection, pid) = (self.0.clone(), request.pid());
        let set = move || {
            let change = |privileges| connection.fs.set_attributes(node, &Changes { privileges, ..asked });
            let change = || match is_tampering {
                true => changes::dropping_privileges(&connection, (node, pid), || drop_set_id, change),
                false => change(asked.privileges),
            };
            let syncs = handle.is_some_and(|handle| Handle::from(handle).syncs);
            let changed = changes::of_inode(&connection, node, syncs, change)?;
            if let Some(size) = size {
                mapped::note_settled(&connection, node, size..u64::MAX);
            }
            guard(|| connection.describe(|| Ok(changed)))
        };
        match (size, modified) {
            // During a truncation the kernel writes no page back, and so can drop no dirty one.
            (Some(size), _) if self.0.writers.can_map(node) => {
                self.0.writers.if_mappable(node, |file| file.stores.discard());
                let forget = |_: &Errno| self.0.cache().forget_pages_soon(node, size..u64::MAX);
                send_attributes(reply, set().inspect_err(forget))
            }
            (Some(size), _) => {
                changes::answer_for_bytes(&self.0, (node, size..u64::MAX), set(), |set| send_attributes(reply, set))
            }
            (None, Some(_)) => {
                mapped::set_time(&self.0, node, (request.request_id(), pid), set, |set| send_attributes(reply, set))
            }
            (None, None) => send_attributes(reply, set()),
        }
    }

    fn readlink(&self, _: &Request, node: INodeNo, reply: ReplyData) {
        answer!(reply, self.0.fs.read_link(self.0.inode(node)), |target| reply.data(&target))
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
        let template = |kind| Template { device, ..template(kind, mode, umask, owner) };
        let kind = guard(|| convert::kind_of_mode(mode));
        send_entry(reply, kind.and_then(|kind| self.make(parent, Some(name), &template(kind))));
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
        send_entry(reply, self.make(parent, Some(name), &template(Kind::Directory, mode, umask, owner)));
    }

    fn symlink(&self, _: &Request, parent: INodeNo, name: &OsStr, target: &Path, owner: Owner, reply: ReplyEntry) {
        let template = Template { target: target.as_os_str().as_bytes(), ..template(Kind::Symlink, 0o777, 0, owner) };
        send_entry(reply, self.make(parent, Some(name), &template));
    }

    fn create(
        &self,
        request: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        umask: u32,
        flags: i32,
        _: bool,
        owner: Owner,
        reply: ReplyCreate,
    ) {
        self.make_file(request, reply, self.make(parent, Some(name), &template(Kind::File, mode, umask, owner)), flags);
    }

    fn tmpfile(
        &self,
        request: &Request,
        parent: INodeNo,
        mode: u32,
        umask: u32,
        flags: i32,
        _: bool,
        owner: Owner,
        reply: ReplyCreate,
    ) {
        self.make_file(request, reply, self.make(parent, None, &template(Kind::File, mode, umask, owner)), flags);
    }

    fn link(&self, _: &Request, node: INodeNo, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let (node, parent) = (self.0.inode(node), self.0.inode(parent));
        let link = || self.0.fs.link(node, parent, name.as_bytes()).map(Some);
        let linked = changes::of_names(&self.0, &[(parent, name)], link).and_then(|made| made.ok_or(Errno::EIO));
        // The kernel takes these attributes even if it was told to forget them meanwhile.
        send_entry(reply, linked.map(|linked| Description { attributes_last: Duration::ZERO, ..linked }));
    }

    fn unlink(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        self.remove(parent, name, false, reply);
    }

    fn rmdir(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        self.remove(parent, name, true, reply);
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
        let (from, to) = ((self.0.inode(parent), name.as_bytes()), (self.0.inode(new_parent), new_name.as_bytes()));
        let how = Rename { no_replace, exchange, whiteout: owner.map(caller) };
        let rename = || self.0.fs.rename(from, to, how).map(|()| None);
        send_done(reply, changes::of_names(&self.0, &[(from.0, name), (to.0, new_name)], rename));
    }

    fn open(&self, request: &Request, node: INodeNo, flags: OpenFlags, _: bool, reply: ReplyOpen) {
        let node = self.0.inode(node);
        answer!(reply, self.0.open(node, Handle::new(flags), request.pid()), |(handle, flags)| {
            self.0.writers.after_drop(node, move || reply.opened(handle.into(), flags))
        })
    }

    fn release(
        &self,
        _: &Request,
        node: INodeNo,
        handle: FileHandle,
        _: OpenFlags,
        _: Option<LockOwner>,
        _: bool,
        reply: ReplyEmpty,
    ) {
        self.0.release(inode(node), handle.into());
        reply.ok();
    }

    /// "Not implemented" would turn on the kernel's cache of listings, which skips names if one changes meanwhile.
    fn opendir(&self, _: &Request, _: INodeNo, _: OpenFlags, reply: ReplyOpen) {
        reply.opened(FileHandle(0), FopenFlags::empty());
    }

    fn flush(&self, _: &Request, _: INodeNo, _: FileHandle, _: LockOwner, reply: ReplyEmpty) {
        reply.error(Errno::ENOSYS);
    }

    fn read(
        &self,
        _: &Request,
        node: INodeNo,
        handle: FileHandle,
        offset: u64,
        size: u32,
        _: OpenFlags,
        direct_reader: Option<LockOwner>,
        reply: ReplyData,
    ) {
        let (node, mut buffer) = (self.0.inode(node), Buffer::dirty(size as usize));
        let mut read = || {
            // The flags do not tell: a file that was opened with `O_DIRECT` can be mapped too.
            let is_cached = direct_reader.is_none();
            if is_cached {
                self.0.begin_cached_read(node, offset..offset.saturating_add(size.into()))?;
            }
            let len = self.0.fs.read(node, offset, &mut buffer)?;
            self.0.check_handle(node, handle.into())?;
            if is_cached {
                mapped::note_cached(&self.0, node, offset..offset + len as u64)?;
            }
            Ok(len)
        };
        answer!(reply, read(), |len| reply.data(&buffer[..len]))
    }

    fn write(
        &self,
        request: &Request,
        node: INodeNo,
        _: FileHandle,
        offset: u64,
        data: &[u8],
        flags: WriteFlags,
        open_flags: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyWrite,
    ) {
        let node = self.0.inode(node);
        let range = offset..offset.saturating_add(data.len() as u64);
        let stored = |()| {
            mapped::note_settled(&self.0, node, range.clone());
            data.len() as u64
        };
        if flags.contains(WriteFlags::FUSE_WRITE_CACHE) {
            return send_written(reply, mapped::write(&self.0, request.request_id(), node, offset, data).map(stored));
        }
        let write = |privileges| {
            if open_flags.0 & libc::O_APPEND != 0 {
                changes::check_append(&self.0, node, offset)?;
            }
            self.0.fs.write(node, offset, data, Source::Call(privileges))
        };
        let must_drop_set_id = || flags.contains(WriteFlags::FUSE_WRITE_KILL_SUIDGID);
        let written = guard(|| changes::dropping_privileges(&self.0, (node, request.pid()), must_drop_set_id, write));
        let written = written.map(stored);
        changes::answer_for_write(&self.0, (node, range), written, |written| send_written(reply, written));
    }

    /// The kernel reports a refused page only once, and never offers it again.
    fn fsync(&self, request: &Request, node: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        mapped::settle_time(&self.0, inode(node), request.pid());
        let is_whole = if self.0.refused.has_any(inode(node)) { Err(Errno::EIO) } else { Ok(()) };
        send_done(reply, changes::sync(&self.0).and(is_whole));
    }

    fn syncfs(&self, _: &Request, _: INodeNo, reply: ReplyEmpty) {
        let connection = self.0.clone();
        // Without a thread, the reply is dropped, and that sends EIO.
        let _ = std::thread::Builder::new().name("syncfs".into()).spawn(move || {
            let collected = connection.collect_for_sync().map_err(|_| Errno::EIO);
            send_done(reply, changes::sync(&connection).and(collected));
        });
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
        let mut count = 0;
        let add = |position, entry: &crate::fs::DirectoryEntry| {
            let name = OsStr::from_bytes(&entry.name);
            let found = self.0.describe(|| self.0.fs.lookup(entry.inode, b"."))?;
            let Description { attr, generation, attributes_last, name_lasts } = &found;
            let is_full = reply.add_with_ttls(attr.ino, position, name, attributes_last, name_lasts, attr, *generation);
            // The kernel counts a look-up for every entry that it gets, but for the dots.
            if is_full || name == "." || name == ".." {
                self.0.fs.forget(entry.inode, 1);
            } else {
                self.0.introduce(&found);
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
        answer!(reply, Ok((self.0.fs.usage()?, self.0.fs.inodes()?)), |(usage, inodes)| {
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
        let is_outsider =
            |file: Attributes| file.permissions & libc::S_ISGID != 0 && !process::keeps_set_gid(request.pid(), &file);
        match guard(|| self.0.fs.attributes(self.0.inode(node))) {
            Ok(file) => {
                let must_be_new = flags & libc::XATTR_CREATE != 0;
                let must_exist = flags & libc::XATTR_REPLACE != 0;
                let mode = XattrMode { must_be_new, must_exist, is_outsider: is_outsider(file) };
                self.set_xattr(node, name, Some(value), mode, reply);
            }
            Err(errno) => reply.error(errno),
        }
    }

    fn removexattr(&self, _: &Request, node: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        self.set_xattr(node, name, None, XattrMode::default(), reply);
    }

    fn getxattr(&self, _: &Request, node: INodeNo, name: &OsStr, room: u32, reply: ReplyXattr) {
        answer!(reply, self.0.fs.xattr(self.0.inode(node), name.as_bytes()), |value| send_xattr(reply, &value, room))
    }

    fn listxattr(&self, request: &Request, node: INodeNo, room: u32, reply: ReplyXattr) {
        answer!(reply, self.0.fs.xattr_names(self.0.inode(node)), |names| {
            let sees_trusted = std::cell::LazyCell::new(|| process::sees_trusted_xattrs(request.pid()));
            let visible = names.into_iter().filter(|name| !name.starts_with(b"trusted.") || *sees_trusted);
            send_xattr(reply, &visible.flat_map(|name| name.into_iter().chain([0])).collect::<Vec<u8>>(), room);
        })
    }

    fn fallocate(
        &self,
        request: &Request,
        node: INodeNo,
        handle: FileHandle,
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
        let (node, pid) = (self.0.inode(node), request.pid());
        let range = offset..offset.saturating_add(len);
        let allocate = |privileges| {
            if mode & libc::FALLOC_FL_PUNCH_HOLE == 0 {
                self.0.fs.check_fits(node, offset, len)?;
            }
            self.0.fs.allocate(node, offset, len, how, privileges)
        };
        let allocate = || changes::dropping_privileges(&self.0, (node, pid), || !process::keeps_set_id(pid), allocate);
        let allocate = || changes::of_inode(&self.0, node, Handle::from(handle).syncs, allocate);
        if !how.zero {
            return send_done(reply, allocate());
        }
        self.0.hidden.add_edges(node, &range);
        let punched = allocate();
        if punched.is_ok() {
            self.0.hidden.punch(node, &range);
            self.0.refused.remove(node, range.clone());
        }
        changes::answer_for_bytes(&self.0, (node, range), punched, |punched| send_done(reply, punched));
    }

    fn lseek(&self, _: &Request, node: INodeNo, handle: FileHandle, offset: i64, whence: i32, reply: ReplyLseek) {
        let to = match whence {
            libc::SEEK_DATA => Seek::Data,
            libc::SEEK_HOLE => Seek::Hole,
            _ => return reply.error(Errno::EINVAL),
        };
        let node = self.0.inode(node);
        let stored = |offset, to| self.0.fs.seek(node, offset, to);
        let seek = || match self.0.may_hide_data(node) {
            true => self.0.hidden.seek((node, self.0.fs.attributes(node)?.size), offset as u64, to, stored),
            false => stored(offset as u64, to),
        };
        answer!(reply, self.0.check_handle(node, handle.into()).and_then(|()| seek()), |found| reply
            .offset(found as i64))
    }

    fn copy_file_range(
        &self,
        request: &Request,
        from: INodeNo,
        from_handle: FileHandle,
        from_offset: u64,
        to: INodeNo,
        handle: FileHandle,
        to_offset: u64,
        len: u64,
        _: CopyFileRangeFlags,
        reply: ReplyWrite,
    ) {
        let (from, to, pid) = (self.0.inode(from), self.0.inode(to), request.pid());
        if self.0.refused.has_any(from) {
            // The kernel then copies what its cache has.
            return reply.error(Errno::EOPNOTSUPP);
        }
        let copy = |privileges| {
            self.0.check_handle(from, from_handle.into())?;
            self.0.fs.copy((from, from_offset), (to, to_offset), len, privileges)
        };
        let copy = || changes::dropping_privileges(&self.0, (to, pid), || !process::keeps_set_id(pid), copy);
        match changes::of_inode(&self.0, to, Handle::from(handle).syncs, copy) {
            Ok(copied) if copied == len => {
                self.0.refused.remove(to, to_offset..to_offset.saturating_add(len));
                reply.written(copied as u32)
            }
            // The step that failed can have changed more than is reported.
            copied => {
                let range = to_offset..to_offset.saturating_add(len);
                self.0.cache().forget_pages_then(to, range, move || send_written(reply, copied));
            }
        }
    }
}
