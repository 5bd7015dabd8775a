//! Sends an answer, or its error.

use fuser::{Errno, ReplyAttr, ReplyCreate, ReplyEmpty, ReplyEntry, ReplyOpen, ReplyWrite, ReplyXattr};

use crate::fuse::convert::{Answer, Description};

/// fuser's replies have no trait in common for this.
pub(super) trait Refusable: Send + 'static {
    fn refuse(self, errno: Errno);
}

macro_rules! refusable {
    ($($reply:ty),*) => {$(
        impl Refusable for $reply {
            fn refuse(self, errno: Errno) {
                self.error(errno);
            }
        }
    )*};
}

refusable!(ReplyCreate, ReplyEmpty, ReplyEntry, ReplyOpen);

pub(super) fn send_done<T>(reply: ReplyEmpty, answer: Answer<T>) {
    match answer {
        Ok(_) => reply.ok(),
        Err(errno) => reply.error(errno),
    }
}

pub(super) fn send_entry(reply: ReplyEntry, answer: Answer<Description>) {
    match answer {
        Ok(found) => reply.entry_with_ttls(&found.attributes_last, &found.name_lasts, &found.attr, found.generation),
        Err(errno) => reply.error(errno),
    }
}

pub(super) fn send_attributes(reply: ReplyAttr, answer: Answer<Description>) {
    match answer {
        Ok(found) => reply.attr(&found.attributes_last, &found.attr),
        Err(errno) => reply.error(errno),
    }
}

pub(super) fn send_written(reply: ReplyWrite, answer: Answer<u64>) {
    match answer {
        Ok(bytes) => reply.written(bytes as u32),
        Err(errno) => reply.error(errno),
    }
}

/// With no `room`, the caller only asks for the size.
pub(super) fn send_xattr(reply: ReplyXattr, value: &[u8], room: u32) {
    if room == 0 {
        reply.size(value.len() as u32);
    } else if value.len() > room as usize {
        reply.error(Errno::ERANGE);
    } else {
        reply.data(value);
    }
}
