//! The disks as the files of one directory. A loop device turns a flush into `fsync`.

use std::ffi::OsStr;
use std::io;
use std::sync::Arc;
use std::time::{Duration, UNIX_EPOCH};

use fuser::{
    Errno, FileAttr, FileHandle, FileType, Filesystem, FopenFlags, Generation, INodeNo, InitFlags, KernelConfig,
    LockOwner, OpenFlags, ReplyAttr, ReplyData, ReplyEmpty, ReplyEntry, ReplyOpen, ReplyWrite, WriteFlags,
};

use crate::disk::{Disk, Request};
use crate::power::{Boot, Power};

const FIRST_DISK: u64 = INodeNo::ROOT.0 + 1;
/// Names and sizes never change.
const LIFETIME: Duration = Duration::from_secs(86_400);

pub struct Files {
    pub disks: Vec<Arc<Disk>>,
    pub power: Arc<Power>,
}

impl Files {
    fn disk(&self, node: INodeNo) -> &Disk {
        &self.disks[(node.0 - FIRST_DISK) as usize]
    }

    fn attributes(&self, node: INodeNo) -> FileAttr {
        let (kind, perm, size) = match node {
            INodeNo::ROOT => (FileType::Directory, 0o700, 0),
            _ => (FileType::RegularFile, 0o600, self.disk(node).state().cache.size),
        };
        FileAttr {
            ino: node,
            size,
            blocks: size / 512,
            atime: UNIX_EPOCH,
            mtime: UNIX_EPOCH,
            ctime: UNIX_EPOCH,
            crtime: UNIX_EPOCH,
            kind,
            perm,
            nlink: 1,
            uid: 0,
            gid: 0,
            rdev: 0,
            flags: 0,
            blksize: 4096,
        }
    }
}

impl Filesystem for Files {
    fn init(&mut self, _: &fuser::Request, config: &mut KernelConfig) -> io::Result<()> {
        // All disks share the kernel's limit on requests in flight, and a slow one must not use it up.
        let _ = config.add_capabilities(InitFlags::FUSE_ASYNC_DIO);
        let _ = config.set_max_background(u16::MAX);
        let _ = config.set_max_write(1 << 20);
        Ok(())
    }

    fn lookup(&self, _: &fuser::Request, _: INodeNo, name: &OsStr, reply: ReplyEntry) {
        match name.to_str().and_then(|name| name.parse().ok()).filter(|&n: &u64| n < self.disks.len() as u64) {
            Some(n) => reply.entry(&LIFETIME, &self.attributes(INodeNo(FIRST_DISK + n)), Generation(0)),
            None => reply.error(Errno::ENOENT),
        }
    }

    fn getattr(&self, _: &fuser::Request, node: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        reply.attr(&LIFETIME, &self.attributes(node));
    }

    fn open(&self, _: &fuser::Request, _: INodeNo, _: OpenFlags, _: bool, reply: ReplyOpen) {
        reply.opened(FileHandle(self.power.boot().0), FopenFlags::FOPEN_DIRECT_IO);
    }

    fn read(
        &self,
        _: &fuser::Request,
        node: INodeNo,
        handle: FileHandle,
        offset: u64,
        len: u32,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyData,
    ) {
        self.disk(node).submit(Boot(handle.0), Request::Read { offset, len: len.into(), reply });
    }

    fn write(
        &self,
        _: &fuser::Request,
        node: INodeNo,
        handle: FileHandle,
        offset: u64,
        bytes: &[u8],
        _: WriteFlags,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyWrite,
    ) {
        self.disk(node).submit(Boot(handle.0), Request::Write { offset, bytes: bytes.to_vec(), reply });
    }

    fn fsync(&self, _: &fuser::Request, node: INodeNo, handle: FileHandle, _: bool, reply: ReplyEmpty) {
        self.disk(node).submit(Boot(handle.0), Request::Flush { reply });
    }
}
