//! One handler for each request. Those here only unpack their arguments, and the work is in `names`, `attributes` and
//! `data`. Every change goes through `changes`, and `mapped` has what differs for a file that may be mapped.
//!
//! File locks are left to the kernel, which keeps them as for a local filesystem.

mod attributes;
mod changes;
mod data;
mod mapped;
mod names;
mod replies;

use std::ffi::OsStr;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::Arc;
use std::time::SystemTime;

use fuser::*;

use super::cache::Handle;
use super::connection::Connection;
use super::convert::{self, caller, guard, inode};
use crate::disk::{BLOCK_BYTES, Buffer};
use crate::fs::{Changes, Kind, MAX_NAME_BYTES, Rename, Seek, Template};
use data::Position;
use names::template;
use replies::{send_attributes, send_done, send_entry, send_written, send_xattr};

/// What is asked of the kernel. docs/design.md says why the other flags are not.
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
    fn position(&self, node: INodeNo, handle: FileHandle, offset: u64) -> Position {
        Position { inode: self.0.inode(node), handle: handle.into(), offset }
    }
}

impl Filesystem for Requests {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> io::Result<()> {
        self.0.set_protocol(config.kernel_abi().1);
        for capability in WANTED.into_iter().chain(self.0.allows_others.then_some(InitFlags::FUSE_ALLOW_IDMAP)) {
            if config.add_capabilities(capability).is_err() {
                log::debug!("the kernel lacks {capability:?}");
            }
        }
        let _ = config.set_max_write(1 << 20);
        let _ = config.set_max_background(64);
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
        names::lookup(&self.0, parent, name, reply);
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
        let accessed = accessed.map(time);
        let modified = modified.map(time);
        let asked = Changes { permissions, uid, gid, size, accessed, modified, ..Changes::default() };
        attributes::set(&self.0, request, (node, handle.map(Handle::from)), asked, drop_set_id, reply);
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
        send_entry(reply, kind.and_then(|kind| names::make(&self.0, parent, Some(name), &template(kind))));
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
        send_entry(reply, names::make(&self.0, parent, Some(name), &template(Kind::Directory, mode, umask, owner)));
    }

    fn symlink(&self, _: &Request, parent: INodeNo, name: &OsStr, target: &Path, owner: Owner, reply: ReplyEntry) {
        let template = Template { target: target.as_os_str().as_bytes(), ..template(Kind::Symlink, 0o777, 0, owner) };
        send_entry(reply, names::make(&self.0, parent, Some(name), &template));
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
        let made = names::make(&self.0, parent, Some(name), &template(Kind::File, mode, umask, owner));
        names::open_new(&self.0, made, flags, request.pid(), reply);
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
        let made = names::make(&self.0, parent, None, &template(Kind::File, mode, umask, owner));
        names::open_new(&self.0, made, flags, request.pid(), reply);
    }

    fn link(&self, _: &Request, node: INodeNo, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        send_entry(reply, names::link(&self.0, node, parent, name));
    }

    fn unlink(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        send_done(reply, names::remove(&self.0, parent, name, false));
    }

    fn rmdir(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        send_done(reply, names::remove(&self.0, parent, name, true));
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
        let from = (self.0.inode(parent), name);
        let to = (self.0.inode(new_parent), new_name);
        let how = Rename {
            no_replace: flags.contains(RenameFlags::RENAME_NOREPLACE),
            exchange: flags.contains(RenameFlags::RENAME_EXCHANGE),
            whiteout: owner.map(caller),
        };
        send_done(reply, names::rename(&self.0, from, to, how));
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
        let at = self.position(node, handle, offset);
        let mut buffer = Buffer::dirty(size as usize);
        // The open flags do not tell: a file that was opened with `O_DIRECT` can be mapped too.
        let is_cached = direct_reader.is_none();
        answer!(reply, data::read(&self.0, at, &mut buffer, is_cached), |len| reply.data(&buffer[..len]))
    }

    fn write(
        &self,
        request: &Request,
        node: INodeNo,
        _: FileHandle,
        offset: u64,
        bytes: &[u8],
        flags: WriteFlags,
        open_flags: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyWrite,
    ) {
        let node = self.0.inode(node);
        if flags.contains(WriteFlags::FUSE_WRITE_CACHE) {
            let written = mapped::write(&self.0, request.request_id(), node, offset, bytes);
            return send_written(reply, written.map(|()| bytes.len() as u64));
        }
        let drop_set_id = flags.contains(WriteFlags::FUSE_WRITE_KILL_SUIDGID);
        data::write(&self.0, (node, offset), bytes, open_flags, drop_set_id, request.pid(), reply);
    }

    fn fsync(&self, request: &Request, node: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        send_done(reply, data::fsync(&self.0, inode(node), request.pid()));
    }

    fn syncfs(&self, _: &Request, _: INodeNo, reply: ReplyEmpty) {
        data::syncfs(self.0.clone(), reply);
    }

    fn fsyncdir(&self, request: &Request, node: INodeNo, handle: FileHandle, datasync: bool, reply: ReplyEmpty) {
        self.fsync(request, node, handle, datasync, reply);
    }

    fn readdir(&self, _: &Request, node: INodeNo, _: FileHandle, after: u64, reply: ReplyDirectory) {
        names::readdir(&self.0, node, after, reply);
    }

    fn readdirplus(&self, _: &Request, node: INodeNo, _: FileHandle, after: u64, reply: ReplyDirectoryPlus) {
        names::readdirplus(&self.0, node, after, reply);
    }

    fn statfs(&self, _: &Request, _: INodeNo, reply: ReplyStatfs) {
        const BYTES_PER_INODE: u64 = 512;
        answer!(reply, Ok((self.0.fs.usage()?, self.0.fs.inodes()?)), |(usage, inodes)| {
            let used = usage.used_bytes.div_ceil(BLOCK_BYTES as u64);
            let free = usage.available_bytes / BLOCK_BYTES as u64;
            let free_inodes = usage.available_bytes / BYTES_PER_INODE;
            let block = BLOCK_BYTES as u32;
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
        send_done(reply, attributes::set_xattr(&self.0, node, name, value, flags, request.pid()));
    }

    fn removexattr(&self, _: &Request, node: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        send_done(reply, attributes::remove_xattr(&self.0, node, name));
    }

    fn getxattr(&self, _: &Request, node: INodeNo, name: &OsStr, room: u32, reply: ReplyXattr) {
        answer!(reply, self.0.fs.xattr(self.0.inode(node), name.as_bytes()), |value| send_xattr(reply, &value, room))
    }

    fn listxattr(&self, request: &Request, node: INodeNo, room: u32, reply: ReplyXattr) {
        match attributes::list_xattrs(&self.0, node, request.pid()) {
            Ok(list) => send_xattr(reply, &list, room),
            Err(errno) => reply.error(errno),
        }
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
        data::fallocate(&self.0, (node, handle.into()), offset, len, mode, request.pid(), reply);
    }

    fn lseek(&self, _: &Request, node: INodeNo, handle: FileHandle, offset: i64, whence: i32, reply: ReplyLseek) {
        let to = match whence {
            libc::SEEK_DATA => Seek::Data,
            libc::SEEK_HOLE => Seek::Hole,
            _ => return reply.error(Errno::EINVAL),
        };
        let at = self.position(node, handle, offset as u64);
        answer!(reply, data::seek(&self.0, at, to), |found| reply.offset(found as i64))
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
        let from = self.position(from, from_handle, from_offset);
        let to = self.position(to, handle, to_offset);
        data::copy(&self.0, from, to, len, request.pid(), reply);
    }
}
