//! Our types as fuser's, and back.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::time::Duration;

use fuser::{Errno, FileAttr, FileType, Generation, INodeNo};

use crate::disk::BLOCK_BYTES;
use crate::fs::{Attributes, Caller, FsError, Inode, Kind};
use crate::meta::MetaError;
use crate::store::StoreError;

/// Programs size their buffers by this, and every call costs a round trip.
const PREFERRED_IO_BYTES: u32 = 128 << 10;

pub(super) type Answer<T> = Result<T, Errno>;

/// An inode as the kernel is told of it.
pub(super) struct Description {
    pub attr: FileAttr,
    pub generation: Generation,
    pub attributes_last: Duration,
    pub name_lasts: Duration,
}

/// Runs a handler. A panic would otherwise end the thread without a word; the operation is rolled back.
pub(super) fn guard<T>(handler: impl FnOnce() -> Result<T, FsError>) -> Result<T, Errno> {
    let result = catch_unwind(AssertUnwindSafe(handler)).map_err(|_| Errno::EIO)?;
    result.map_err(|error| errno(&error))
}

fn errno(error: &FsError) -> Errno {
    Errno::from_i32(match error {
        FsError::NotFound => libc::ENOENT,
        FsError::Stale => libc::ESTALE,
        FsError::Exists => libc::EEXIST,
        FsError::NotDirectory => libc::ENOTDIR,
        FsError::IsDirectory => libc::EISDIR,
        FsError::NotEmpty => libc::ENOTEMPTY,
        FsError::NameTooLong => libc::ENAMETOOLONG,
        FsError::Invalid => libc::EINVAL,
        FsError::TooLarge => libc::EFBIG,
        FsError::TooManyLinks => libc::EMLINK,
        FsError::NoAttribute => libc::ENODATA,
        FsError::PastEnd => libc::ENXIO,
        FsError::NotPermitted => libc::EPERM,
        FsError::Unsupported => libc::EOPNOTSUPP,
        FsError::TooManyAttributes | FsError::Store(StoreError::Full) => libc::ENOSPC,
        FsError::InSnapshot | FsError::Receiving | FsError::Store(StoreError::TooFewMembers) => libc::EROFS,
        FsError::Store(
            StoreError::Interrupted | StoreError::BadFrame | StoreError::Unreadable | StoreError::OutOfReach,
        ) => libc::EIO,
        FsError::Store(StoreError::Meta(error)) => match error {
            MetaError::ReadOnly | MetaError::NoQuorum { .. } | MetaError::NoLog(_) | MetaError::Diverged(..) => {
                libc::EROFS
            }
            MetaError::Key(_)
            | MetaError::Unreadable
            | MetaError::Malformed(_)
            | MetaError::NoCommit
            | MetaError::Newer(_)
            | MetaError::Shortage
            | MetaError::CannotJoin(..) => libc::EIO,
        },
    })
}

pub(super) fn inode(number: INodeNo) -> Inode {
    Inode(number.0)
}

pub(super) fn caller(owner: fuser::Owner) -> Caller {
    Caller { uid: owner.uid, gid: owner.gid }
}

pub(super) fn file_type(kind: Kind) -> FileType {
    match kind {
        Kind::File => FileType::RegularFile,
        Kind::Directory => FileType::Directory,
        Kind::Symlink => FileType::Symlink,
        Kind::Fifo => FileType::NamedPipe,
        Kind::Socket => FileType::Socket,
        Kind::CharDevice => FileType::CharDevice,
        Kind::BlockDevice => FileType::BlockDevice,
    }
}

/// What `mknod` is asked for.
pub(super) fn kind_of_mode(mode: u32) -> Result<Kind, FsError> {
    match mode & libc::S_IFMT {
        0 | libc::S_IFREG => Ok(Kind::File),
        libc::S_IFIFO => Ok(Kind::Fifo),
        libc::S_IFSOCK => Ok(Kind::Socket),
        libc::S_IFCHR => Ok(Kind::CharDevice),
        libc::S_IFBLK => Ok(Kind::BlockDevice),
        _ => Err(FsError::Invalid),
    }
}

pub(super) fn file_attr(attributes: &Attributes) -> FileAttr {
    FileAttr {
        ino: INodeNo(attributes.inode.0),
        size: attributes.size,
        blocks: attributes.held_bytes.div_ceil(512),
        atime: attributes.accessed.into(),
        mtime: attributes.modified.into(),
        ctime: attributes.changed.into(),
        crtime: attributes.born.into(),
        kind: file_type(attributes.kind),
        perm: attributes.permissions as u16,
        nlink: attributes.links,
        uid: attributes.uid,
        gid: attributes.gid,
        rdev: attributes.device,
        blksize: if attributes.kind == Kind::File { PREFERRED_IO_BYTES } else { BLOCK_BYTES as u32 },
        flags: 0,
    }
}

/// A reply that names no inode. The kernel remembers it as the absence of the name.
pub(super) fn no_entry() -> FileAttr {
    let never = std::time::UNIX_EPOCH;
    FileAttr {
        ino: INodeNo(0),
        size: 0,
        blocks: 0,
        atime: never,
        mtime: never,
        ctime: never,
        crtime: never,
        kind: FileType::RegularFile,
        perm: 0,
        nlink: 0,
        uid: 0,
        gid: 0,
        rdev: 0,
        blksize: 0,
        flags: 0,
    }
}
