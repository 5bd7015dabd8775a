//! One handler for each request. Those here only unpack their arguments, and the work is in `names`, `attributes`,
//! `flags` and `data`. Every change goes through `changes`, and `mapped` has what differs for a file that may be mapped.
//!
//! File locks are left to the kernel, which keeps them as for a local filesystem.

mod attributes;
mod changes;
mod data;
mod flags;
mod mapped;
mod names;
mod replies;

use std::ffi::OsStr;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::Arc;
use std::time::{Instant, SystemTime};

use fuser::*;

use super::cache::Handle;
use super::connection::Connection;
use super::convert::{self, caller, guard, inode};
use super::dispatch::{Dispatcher, Lane};
use crate::disk::{BLOCK_BYTES, Buffer};
use crate::fs::{Changes, Kind, MAX_NAME_BYTES, Rename, Seek, Template, WrittenBytes};
use data::{Manner, Position};
use names::template;
use replies::{Refusable, send_attributes, send_done, send_entry, send_written, send_xattr};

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

/// Among the flags of an `open`, it says that `execve` is the caller.
const FOR_EXECUTION: i32 = 0x20;

pub(super) struct Requests {
    pub connection: Arc<Connection>,
    dispatcher: Dispatcher,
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
    pub fn new(connection: &Arc<Connection>) -> Requests {
        Requests { connection: connection.clone(), dispatcher: Dispatcher::new() }
    }

    /// Whatever can wait for a disk goes through here, and reading a row can.
    fn serve(&self, lane: Lane, handler: impl FnOnce(&Arc<Connection>) + Send + 'static) {
        self.serve_bytes(lane, 0, handler);
    }

    fn serve_bytes(&self, lane: Lane, bytes: usize, handler: impl FnOnce(&Arc<Connection>) + Send + 'static) {
        let connection = self.connection.clone();
        self.dispatcher.run(lane, move || handler(&connection));
        self.after_request(bytes);
    }

    /// For a change that the kernel has come to by looking up a path, and tries again after ESTALE.
    fn serve_by_path<const N: usize, R: Refusable>(
        &self,
        request: &Request,
        nodes: [INodeNo; N],
        reply: R,
        handler: impl FnOnce(&Arc<Connection>, R) + Send + 'static,
    ) {
        let (thread, arrival) = (request.pid(), Instant::now());
        self.serve(Lane::Change, move |connection| match connection.check_looked_up(thread, &nodes, arrival) {
            Ok(()) => handler(connection, reply),
            Err(errno) => reply.refuse(errno),
        });
    }

    fn lane_for_stat(&self, node: INodeNo) -> Lane {
        if self.connection.writers.can_map(inode(node)) { Lane::MappedStat } else { Lane::Query }
    }

    fn after_request(&self, bytes: usize) {
        self.dispatcher.after_request(bytes, || self.connection.has_request());
    }
}

impl Filesystem for Requests {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> io::Result<()> {
        self.connection.set_protocol(config.kernel_abi().1);
        for capability in WANTED.into_iter().chain(self.connection.allows_others.then_some(InitFlags::FUSE_ALLOW_IDMAP))
        {
            if config.add_capabilities(capability).is_err() {
                log::debug!("the kernel lacks {capability:?}");
            }
        }
        let _ = config.set_max_write(1 << 20);
        let _ = config.set_max_background(64);
        Ok(())
    }

    fn destroy(&self) {
        self.connection.end();
    }

    /// Every request ends by itself, and "not implemented" makes the kernel stop asking.
    fn interrupt(&self, _: &Request, _: RequestId) -> Result<(), Errno> {
        Err(Errno::ENOSYS)
    }

    fn lookup(&self, request: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let (name, thread) = (name.to_owned(), request.pid());
        self.serve(Lane::Query, move |connection| {
            names::lookup(connection, parent, &name, thread, reply);
        });
    }

    fn forget(&self, _: &Request, node: INodeNo, count: u64) {
        self.connection.forget(inode(node), count);
    }

    fn getattr(&self, request: &Request, node: INodeNo, handle: Option<FileHandle>, reply: ReplyAttr) {
        let pid = request.pid();
        let lane = if handle.is_some() { Lane::Query } else { self.lane_for_stat(node) };
        self.serve(lane, move |connection| {
            let found = match handle {
                // A read or a seek, which wants only the size.
                Some(_) => guard(|| connection.describe(|| connection.fs.attributes(connection.inode(node)))),
                None => mapped::stat(connection, connection.inode(node), pid).map(|(found, _)| found),
            };
            connection.tell_size(inode(node), move || send_attributes(reply, found));
        });
    }

    fn statx(&self, request: &Request, node: INodeNo, _: Option<FileHandle>, _: u32, _: StatxMask, reply: ReplyStatx) {
        let pid = request.pid();
        self.serve(self.lane_for_stat(node), move |connection| {
            match mapped::stat(connection, connection.inode(node), pid) {
                Ok((found, born)) => connection.tell_size(inode(node), move || {
                    reply.statx(&found.attributes_last, &StatxAttr { btime: Some(born), ..found.attr.into() })
                }),
                Err(errno) => reply.error(errno),
            }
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
        let id = request.request_id();
        let pid = request.pid();
        self.serve(Lane::Change, move |connection| {
            let node = connection.inode(node);
            let now = connection.fs.now();
            let time = |time| if let TimeOrNow::SpecificTime(time) = time { time.into() } else { now };
            let is_touch = matches!((accessed, modified), (Some(TimeOrNow::Now), Some(TimeOrNow::Now)));
            let accessed = accessed.map(time);
            let modified = modified.map(time);
            let asked = Changes { permissions, uid, gid, size, accessed, modified, is_touch, ..Changes::default() };
            attributes::set(connection, (id, pid), (node, handle.map(Handle::from)), asked, drop_set_id, reply);
        });
    }

    fn readlink(&self, _: &Request, node: INodeNo, reply: ReplyData) {
        self.serve(Lane::Query, move |connection| {
            answer!(reply, connection.fs.read_link(connection.inode(node)), |target| reply.data(&target))
        });
    }

    fn mknod(
        &self,
        request: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        umask: u32,
        device: u32,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        let name = name.to_owned();
        self.serve_by_path(request, [parent], reply, move |connection, reply| {
            let template = |kind| Template { device, ..template(kind, mode, umask, owner) };
            let kind = guard(|| convert::kind_of_mode(mode));
            send_entry(reply, kind.and_then(|kind| names::make(connection, parent, Some(&name), &template(kind))));
        });
    }

    fn mkdir(
        &self,
        request: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        umask: u32,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        let name = name.to_owned();
        self.serve_by_path(request, [parent], reply, move |connection, reply| {
            send_entry(
                reply,
                names::make(connection, parent, Some(&name), &template(Kind::Directory, mode, umask, owner)),
            );
        });
    }

    fn symlink(
        &self,
        request: &Request,
        parent: INodeNo,
        name: &OsStr,
        target: &Path,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        let name = name.to_owned();
        let target = target.to_owned();
        self.serve_by_path(request, [parent], reply, move |connection, reply| {
            let template =
                Template { target: target.as_os_str().as_bytes(), ..template(Kind::Symlink, 0o777, 0, owner) };
            send_entry(reply, names::make(connection, parent, Some(&name), &template));
        });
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
        let pid = request.pid();
        let name = name.to_owned();
        self.serve_by_path(request, [parent], reply, move |connection, reply| {
            let made = names::make(connection, parent, Some(&name), &template(Kind::File, mode, umask, owner));
            names::open_new(connection, made, flags, pid, reply);
        });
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
        let pid = request.pid();
        self.serve_by_path(request, [parent], reply, move |connection, reply| {
            let made = names::make(connection, parent, None, &template(Kind::File, mode, umask, owner));
            names::open_new(connection, made, flags, pid, reply);
        });
    }

    fn link(&self, request: &Request, node: INodeNo, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let name = name.to_owned();
        self.serve_by_path(request, [node, parent], reply, move |connection, reply| {
            send_entry(reply, names::link(connection, node, parent, &name));
        });
    }

    fn unlink(&self, request: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let name = name.to_owned();
        self.serve_by_path(request, [parent], reply, move |connection, reply| {
            send_done(reply, names::remove(connection, parent, &name, false));
        });
    }

    fn rmdir(&self, request: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let name = name.to_owned();
        self.serve_by_path(request, [parent], reply, move |connection, reply| {
            send_done(reply, names::remove(connection, parent, &name, true));
        });
    }

    fn rename(
        &self,
        request: &Request,
        parent: INodeNo,
        name: &OsStr,
        new_parent: INodeNo,
        new_name: &OsStr,
        flags: RenameFlags,
        owner: Option<Owner>,
        reply: ReplyEmpty,
    ) {
        let name = name.to_owned();
        let new_name = new_name.to_owned();
        self.serve_by_path(request, [parent, new_parent], reply, move |connection, reply| {
            let from = (connection.inode(parent), &*name);
            let to = (connection.inode(new_parent), &*new_name);
            let how = Rename {
                no_replace: flags.contains(RenameFlags::RENAME_NOREPLACE),
                exchange: flags.contains(RenameFlags::RENAME_EXCHANGE),
                whiteout: owner.map(caller),
            };
            send_done(reply, names::rename(connection, from, to, how));
        });
    }

    fn open(&self, request: &Request, node: INodeNo, flags: OpenFlags, _: bool, reply: ReplyOpen) {
        let pid = request.pid();
        let handle = Handle::new(flags);
        let open = move |connection: &Arc<Connection>, reply: ReplyOpen| {
            let node = connection.inode(node);
            let open = || {
                if flags.0 & FOR_EXECUTION != 0 {
                    connection.check_executable(node, pid)?;
                }
                connection.check_flags(node, handle, flags)?;
                connection.open(node, handle, pid)
            };
            answer!(reply, open(), |(handle, flags)| {
                connection.writers.when_let_in(node, move || reply.opened(handle.into(), flags))
            })
        };
        if handle.writes && self.connection.fs.snapshots().is_unsettled() {
            self.serve_by_path(request, [node], reply, open);
        } else {
            self.serve(Lane::Query, move |connection| open(connection, reply));
        }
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
        self.connection.release(inode(node), handle.into());
        reply.ok();
        self.after_request(0);
    }

    /// "Not implemented" would turn on the kernel's cache of listings, which skips names if one changes meanwhile.
    fn opendir(&self, _: &Request, _: INodeNo, _: OpenFlags, reply: ReplyOpen) {
        reply.opened(FileHandle(0), FopenFlags::empty());
        self.after_request(0);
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
        self.serve_bytes(Lane::Read, size as usize, move |connection| {
            let at = Position::new(connection, node, handle, offset);
            let mut buffer = Buffer::dirty(size as usize);
            // The open flags do not tell: a file that was opened with `O_DIRECT` can be mapped too.
            let is_cached = direct_reader.is_none();
            answer!(reply, data::read(connection, at, &mut buffer, is_cached), |(len, loans)| {
                reply.data_vectored(&loans.slices(&buffer[..len]))
            })
        });
    }

    fn write(
        &self,
        request: &Request,
        node: INodeNo,
        handle: FileHandle,
        offset: u64,
        bytes: &[u8],
        flags: WriteFlags,
        open_flags: OpenFlags,
        direct_writer: Option<LockOwner>,
        reply: ReplyWrite,
    ) {
        let data = WrittenBytes::from(bytes);
        let id = request.request_id();
        let pid = request.pid();
        let connection = self.connection.clone();
        self.dispatcher.run_write(data.size(), move || {
            let at = Position::new(&connection, node, handle, offset);
            if flags.contains(WriteFlags::FUSE_WRITE_CACHE) {
                let len = data.size() as u64;
                return send_written(reply, mapped::write(&connection, id, at.inode, offset, data).map(|()| len));
            }
            let manner = Manner {
                appends: open_flags.0 & libc::O_APPEND != 0,
                is_direct: direct_writer.is_some(),
                drops_set_id: flags.contains(WriteFlags::FUSE_WRITE_KILL_SUIDGID),
            };
            data::write(&connection, at, data, manner, pid, reply);
        });
        self.after_request(bytes.len());
    }

    fn fsync(&self, request: &Request, node: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        let pid = request.pid();
        self.serve(Lane::Sync, move |connection| {
            send_done(reply, data::fsync(connection, inode(node), pid));
        });
    }

    fn syncfs(&self, _: &Request, _: INodeNo, reply: ReplyEmpty) {
        data::syncfs(self.connection.clone(), reply);
    }

    fn fsyncdir(&self, request: &Request, node: INodeNo, handle: FileHandle, datasync: bool, reply: ReplyEmpty) {
        self.fsync(request, node, handle, datasync, reply);
    }

    fn readdir(&self, _: &Request, node: INodeNo, _: FileHandle, after: u64, reply: ReplyDirectory) {
        self.serve(Lane::Query, move |connection| {
            names::readdir(connection, node, after, reply);
        });
    }

    fn readdirplus(&self, _: &Request, node: INodeNo, _: FileHandle, after: u64, reply: ReplyDirectoryPlus) {
        self.serve(Lane::Query, move |connection| {
            names::readdirplus(connection, node, after, reply);
        });
    }

    fn statfs(&self, _: &Request, _: INodeNo, reply: ReplyStatfs) {
        self.serve(Lane::Query, move |connection| {
            const BYTES_PER_INODE: u64 = 512;
            answer!(reply, Ok((connection.fs.usage()?, connection.fs.inodes()?)), |(usage, inodes)| {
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
        });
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
        let pid = request.pid();
        let name = name.to_owned();
        let value = value.to_owned();
        self.serve(Lane::Change, move |connection| {
            send_done(reply, attributes::set_xattr(connection, node, &name, &value, flags, pid));
        });
    }

    fn removexattr(&self, _: &Request, node: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let name = name.to_owned();
        self.serve(Lane::Change, move |connection| {
            send_done(reply, attributes::remove_xattr(connection, node, &name));
        });
    }

    fn getxattr(&self, _: &Request, node: INodeNo, name: &OsStr, room: u32, reply: ReplyXattr) {
        let name = name.to_owned();
        self.serve(Lane::Query, move |connection| {
            answer!(reply, attributes::xattr(connection, node, &name), |value| send_xattr(reply, &value, room))
        });
    }

    fn listxattr(&self, request: &Request, node: INodeNo, room: u32, reply: ReplyXattr) {
        let pid = request.pid();
        self.serve(Lane::Query, move |connection| match attributes::list_xattrs(connection, node, pid) {
            Ok(list) => send_xattr(reply, &list, room),
            Err(errno) => reply.error(errno),
        });
    }

    fn ioctl(
        &self,
        request: &Request,
        node: INodeNo,
        _: FileHandle,
        _: IoctlFlags,
        number: u32,
        input: &[u8],
        _: u32,
        reply: ReplyIoctl,
    ) {
        let Some(command) = flags::Command::of(number) else { return reply.error(Errno::ENOTTY) };
        let pid = request.pid();
        let input = input.to_owned();
        self.serve(if command.sets { Lane::Change } else { Lane::Query }, move |connection| {
            flags::serve(connection, connection.inode(node), command, &input, pid, reply);
        });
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
        let pid = request.pid();
        self.serve(Lane::Change, move |connection| {
            data::fallocate(connection, (node, handle.into()), offset, len, mode, pid, reply);
        });
    }

    fn lseek(&self, _: &Request, node: INodeNo, handle: FileHandle, offset: i64, whence: i32, reply: ReplyLseek) {
        self.serve(Lane::Query, move |connection| {
            let to = match whence {
                libc::SEEK_DATA => Seek::Data,
                libc::SEEK_HOLE => Seek::Hole,
                _ => return reply.error(Errno::EINVAL),
            };
            let at = Position::new(connection, node, handle, offset as u64);
            answer!(reply, data::seek(connection, at, to), |found| reply.offset(found as i64))
        });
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
        let pid = request.pid();
        self.serve(Lane::Change, move |connection| {
            let from = Position::new(connection, from, from_handle, from_offset);
            let to = Position::new(connection, to, handle, to_offset);
            data::copy(connection, from, to, len, pid, reply);
        });
    }
}
