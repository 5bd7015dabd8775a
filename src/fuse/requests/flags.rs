//! The ioctls behind `chattr` and `lsattr`. The kernel has checked that the caller owns the file and may change these
//! flags, and holds the inode's lock.

use std::sync::Arc;

use fuser::{Errno, ReplyIoctl};
use linux_raw_sys::general::{FS_APPEND_FL, FS_IMMUTABLE_FL, FS_XFLAG_APPEND, FS_XFLAG_IMMUTABLE, fsxattr};
use linux_raw_sys::ioctl::{FS_IOC_FSGETXATTR, FS_IOC_FSSETXATTR, FS_IOC_GETFLAGS, FS_IOC_SETFLAGS};

use super::changes;
use crate::fs::{Flags, Inode};
use crate::fuse::connection::Connection;
use crate::fuse::convert::{Answer, guard};
use crate::fuse::process;

/// One of the two ways in which Linux passes the flags: in the first word, followed by fields that we leave at zero.
#[derive(Clone, Copy)]
struct Form {
    immutable: u32,
    append_only: u32,
    bytes: usize,
}

const PLAIN: Form = Form { immutable: FS_IMMUTABLE_FL, append_only: FS_APPEND_FL, bytes: size_of::<u32>() };
const EXTENDED: Form =
    Form { immutable: FS_XFLAG_IMMUTABLE, append_only: FS_XFLAG_APPEND, bytes: size_of::<fsxattr>() };

impl Form {
    fn encode(self, flags: Flags) -> Vec<u8> {
        let word =
            u32::from(flags.is_immutable()) * self.immutable + u32::from(flags.is_append_only()) * self.append_only;
        let mut bytes = word.to_ne_bytes().to_vec();
        bytes.resize(self.bytes, 0);
        bytes
    }

    /// Refuses whatever cannot be kept.
    fn decode(self, bytes: &[u8]) -> Answer<Flags> {
        let bytes = bytes.get(..self.bytes).ok_or(Errno::EINVAL)?;
        let word = u32::from_ne_bytes(*bytes.first_chunk().ok_or(Errno::EINVAL)?);
        let flags = Flags::new(word & self.immutable != 0, word & self.append_only != 0);
        if self.encode(flags) == bytes { Ok(flags) } else { Err(Errno::EOPNOTSUPP) }
    }
}

#[derive(Clone, Copy)]
pub(super) struct Command {
    form: Form,
    pub sets: bool,
}

impl Command {
    /// The 32-bit forms are left out on purpose. The kernel translates those of a 32-bit program, and passes on those of
    /// any other without a check.
    pub fn of(number: u32) -> Option<Command> {
        let (form, sets) = match number {
            FS_IOC_GETFLAGS => (PLAIN, false),
            FS_IOC_SETFLAGS => (PLAIN, true),
            FS_IOC_FSGETXATTR => (EXTENDED, false),
            FS_IOC_FSSETXATTR => (EXTENDED, true),
            _ => return None,
        };
        Some(Command { form, sets })
    }
}

fn send(reply: ReplyIoctl, answer: Answer<Vec<u8>>) {
    match answer {
        Ok(bytes) => reply.ioctl(0, &bytes),
        Err(errno) => reply.error(errno),
    }
}

pub(super) fn serve(
    connection: &Arc<Connection>,
    inode: Inode,
    command: Command,
    input: &[u8],
    pid: u32,
    reply: ReplyIoctl,
) {
    let old = match guard(|| connection.fs.attributes(inode)) {
        Ok(found) if command.sets => found.flags,
        found => return send(reply, found.map(|found| command.form.encode(found.flags))),
    };
    let flags = match command.form.decode(input) {
        Ok(flags) if flags == old => return send(reply, Ok(Vec::new())),
        // Linux before 5.13 leaves this to us.
        Ok(_) if !process::may_change_flags(pid) => return reply.error(Errno::EPERM),
        Ok(flags) => flags,
        Err(errno) => return reply.error(errno),
    };
    let own = connection.clone();
    let set = move || {
        let changed = changes::of_inode(&own, inode, false, || own.fs.set_flags(inode, flags));
        own.cache().forget_attributes(inode);
        send(reply, changed.map(|()| Vec::new()));
    };
    if !connection.may_hide_data(inode) {
        return set();
    }
    // What was stored to a mapping is written back while the flags under which it was stored still hold.
    let own = connection.clone();
    let write_back_and_set = move || {
        if old.is_empty() {
            own.drop_pages(vec![inode]);
        } else {
            own.drop_pages_and_refusals(vec![inode]);
        }
        set();
    };
    // Without a thread, the reply is dropped, and that sends EIO.
    let _ = std::thread::Builder::new().name("answer".into()).spawn(write_back_and_set);
}
