//! Has the kernel give up whole files' pages and sizes, where those differ from the pool's and no request is at hand.

use std::sync::Arc;
use std::time::Duration;

use fuser::INodeNo;

use super::cache::WHOLE_FILE;
use super::connection::Connection;
use super::convert::guard;
use crate::fs::Inode;

/// A program that goes on storing has its pages refused for as long as it likes.
const MOST_DROPS: usize = 4;

impl Connection {
    /// Runs when another state has replaced the provisional one.
    ///
    /// Names need no forgetting: while a member can still bring a newer state, they are not kept at all.
    pub(super) fn forget_everything(&self) {
        let mut inodes = self.fs.held_inodes();
        inodes.push(Inode::ROOT);
        self.outdated.await_refresh(&inodes);
        self.cache().forget_inodes(inodes);
        self.raise_sizes(self.outdated.open_files().into_iter());
    }

    /// See [`KernelCache::raise_size`]. A writer can outdate the last byte on its way to the cache, and a mapping would
    /// then write it back. So a file that may be mapped is left out, and no other is opened until its pages are right.
    pub(super) fn raise_sizes(&self, files: impl Iterator<Item = Inode>) {
        let last_byte = |inode: Inode| {
            let mut byte = [0];
            let offset = self.fs.attributes(inode)?.size.saturating_sub(1);
            let len = self.fs.read(inode, offset, &mut byte)? as u64;
            self.note_cached(inode, offset..offset + len)?;
            Ok((len == 1).then_some((offset, byte[0])))
        };
        for inode in files.map(|inode| self.inode(INodeNo(inode.0))) {
            let Some(hold) = self.writers.hold(inode) else { continue };
            let Ok(Some((offset, byte))) = guard(|| last_byte(inode)) else { continue };
            self.cache().raise_size(inode, offset, byte);
            // A truncation needs no open file.
            let is_unchanged = || guard(|| last_byte(inode)) == Ok(Some((offset, byte)));
            if hold.has_writer || !is_unchanged() {
                self.drop_pages(vec![inode]);
            }
        }
    }

    /// Drops all their pages, which may be written meanwhile. Not for a thread that serves requests.
    pub(super) fn drop_pages(&self, files: Vec<Inode>) {
        self.cache().forget_pages_beside_writers(files.clone());
        for inode in files {
            self.cache().late.settle_if(inode, || !self.writers.is_open(inode));
        }
    }

    /// Likewise, and gives up the stores that were refused. Dropping a dirty page offers it, so that takes several rounds.
    pub(super) fn drop_pages_and_refusals(&self, mut files: Vec<Inode>) {
        for _ in 0..MOST_DROPS {
            self.unstored.drop_pages(&files, || self.drop_pages(files.clone()));
            files.retain(|&inode| self.unstored.has_refused(inode));
        }
    }

    /// Calls `send`, which tells the kernel a file's size. While another state takes the provisional one's place, that
    /// waits until an open file's pages have gone: with a greater size, its old last page's padding would be served.
    ///
    /// The kernel ignores an answer that was on its way during a drop. So this drops nothing itself, and relies on
    /// [`Connection::raise_sizes`].
    pub(super) fn tell_size(self: &Arc<Self>, inode: Inode, send: impl FnOnce() + Send + 'static) {
        if !self.fs.is_being_replaced() || !self.is_open(inode) {
            return send();
        }
        let fs = self.fs.clone();
        // Without a thread, the reply is dropped, and that sends EIO.
        let _ = std::thread::Builder::new().name("answer".into()).spawn(move || {
            while fs.is_being_replaced() {
                std::thread::sleep(Duration::from_millis(1));
            }
            send();
        });
    }

    /// Stores that the file's flags forbid need not wait for its last writer: a log may stay open for months.
    pub(super) fn drop_forbidden_stores(self: &Arc<Self>, inode: Inode) {
        let own = self.clone();
        let drop_if_forbidden = move || {
            if guard(|| own.fs.attributes(inode)).is_ok_and(|file| !file.flags.is_empty()) {
                own.drop_pages_and_refusals(vec![inode]);
            }
        };
        if self.fs.may_have_flags() {
            let _ = std::thread::Builder::new().name("forget".into()).spawn(drop_if_forbidden);
        }
    }

    /// After a file's last writer, its refused pages go, so that reads show what the pool holds.
    pub(super) fn drop_refused_pages(self: &Arc<Self>, inode: Inode) {
        let ending = EndOfDrop { connection: self.clone(), inode };
        self.cache().forget_pages_then(inode, WHOLE_FILE, move || {
            ending.connection.unstored.note_pages_dropped(inode);
            drop(ending);
        });
    }
}

/// Lets writers in again when it is dropped, even if there was no thread for dropping the pages.
struct EndOfDrop {
    connection: Arc<Connection>,
    inode: Inode,
}

impl Drop for EndOfDrop {
    fn drop(&mut self) {
        self.connection.writers.end_drop(self.inode);
    }
}
