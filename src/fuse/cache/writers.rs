//! Knows which files are open for writing, and which of those can be mapped.
//!
//! No request tells of a mapping. But a shared one that can be stored to needs `O_RDWR`, and the kernel releases that
//! handle only when the mapping has gone and its pages have been written.

use std::collections::HashMap;
use std::sync::Arc;

use fuser::{FileHandle, OpenAccMode, OpenFlags};
use parking_lot::Mutex;

use super::stores::Stores;
use crate::fs::Inode;

const MAX_OPENERS: usize = 16;

/// What a file was opened for. It is packed into the number that the kernel sends with each request, so the daemon
/// needs no table of handles.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Handle {
    pub writes: bool,
    pub can_map: bool,
    /// With `O_SYNC` or `O_DSYNC`.
    pub syncs: bool,
    /// Only for a file that was opened in a provisional state. In the next, its number may be another file's.
    pub generation: Option<u64>,
}

impl Handle {
    pub fn new(flags: OpenFlags) -> Handle {
        Handle {
            writes: flags.acc_mode() != OpenAccMode::O_RDONLY,
            can_map: flags.acc_mode() == OpenAccMode::O_RDWR,
            syncs: flags.0 & libc::O_DSYNC != 0,
            generation: None,
        }
    }
}

impl From<Handle> for FileHandle {
    fn from(handle: Handle) -> FileHandle {
        let bits = [handle.generation.is_some(), handle.syncs, handle.can_map, handle.writes];
        FileHandle(bits.into_iter().fold(handle.generation.unwrap_or(0), |word, bit| word << 1 | u64::from(bit)))
    }
}

impl From<FileHandle> for Handle {
    fn from(FileHandle(word): FileHandle) -> Handle {
        let bit = |n: u32| word >> n & 1 == 1;
        Handle { writes: bit(0), can_map: bit(1), syncs: bit(2), generation: bit(3).then_some(word >> 4) }
    }
}

/// A file that may be mapped.
#[derive(Default)]
pub struct Mappable {
    handles: usize,
    pub stores: Stores,
    /// Held from the decision to change its time until that is done, so that a store's time cannot undo a later one.
    pub dating: Arc<Mutex<()>>,
    /// The last few processes that opened it so.
    pub openers: Vec<u32>,
}

impl Mappable {
    pub fn add_opener(&mut self, process: u32) {
        self.openers.retain(|&other| other != process);
        self.openers.insert(0, process);
        self.openers.truncate(MAX_OPENERS);
    }
}

#[derive(Default)]
struct Open {
    handles: usize,
    mappable: Option<Mappable>,
    /// A change that failed has changed the size, so the kernel may be wrong about where the file ends.
    is_size_in_doubt: bool,
    is_dropping_pages: bool,
    holds: usize,
    /// The answers that would let a writer in, during that drop or a [`Hold`].
    waiting: Vec<Box<dyn FnOnce() + Send>>,
}

impl Open {
    fn keeps_writers_out(&self) -> bool {
        self.is_dropping_pages || self.holds > 0
    }
}

/// Keeps a file from being opened, and so from being mapped for writing, while its cached pages may be wrong.
pub struct Hold<'a> {
    writers: &'a Writers,
    inode: Inode,
    /// Whether it was open for writing already.
    pub has_writer: bool,
}

impl Drop for Hold<'_> {
    fn drop(&mut self) {
        self.writers.let_in_after(self.inode, |open| open.holds -= 1);
    }
}

/// What the release of a handle leaves to do.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[must_use]
pub enum Released {
    Done,
    /// The caller has the file's pages dropped, and then calls [`Writers::end_drop`]. New writers wait until then.
    MustDropPages,
}

#[derive(Default)]
pub struct Writers(Mutex<HashMap<Inode, Open>>);

impl Writers {
    pub fn open(&self, inode: Inode, handle: Handle) {
        debug_assert!(handle.writes || !handle.can_map);
        if handle.writes {
            let mut files = self.0.lock();
            let open = files.entry(inode).or_default();
            open.handles += 1;
            if handle.can_map {
                open.mappable.get_or_insert_default().handles += 1;
            }
        }
    }

    /// `must_drop_pages` is asked, under the lock, only if this was the file's last writer.
    pub fn release(&self, inode: Inode, handle: Handle, must_drop_pages: impl FnOnce() -> bool) -> Released {
        let mut files = self.0.lock();
        if !handle.writes {
            return Released::Done;
        }
        let Some(open) = files.get_mut(&inode) else { return Released::Done };
        open.handles -= 1;
        if let Some(mappable) = &mut open.mappable {
            mappable.handles -= usize::from(handle.can_map);
            if mappable.handles == 0 {
                open.mappable = None;
            }
        }
        if open.handles > 0 || open.is_dropping_pages {
            return Released::Done;
        }
        open.is_size_in_doubt = false;
        open.is_dropping_pages = must_drop_pages();
        if open.is_dropping_pages {
            return Released::MustDropPages;
        }
        if open.holds == 0 {
            files.remove(&inode);
        }
        Released::Done
    }

    /// `None` if it may be mapped already.
    pub fn hold(&self, inode: Inode) -> Option<Hold<'_>> {
        let mut files = self.0.lock();
        let open = files.entry(inode).or_default();
        if open.mappable.is_some() {
            return None;
        }
        open.holds += 1;
        Some(Hold { writers: self, inode, has_writer: open.handles > 0 })
    }

    /// Calls `answer` as soon as the file has no [`Hold`], and its pages are not being dropped.
    pub fn when_let_in(&self, inode: Inode, answer: impl FnOnce() + Send + 'static) {
        if let Some(open) = self.0.lock().get_mut(&inode).filter(|open| open.keeps_writers_out()) {
            return open.waiting.push(Box::new(answer));
        }
        answer();
    }

    pub fn end_drop(&self, inode: Inode) {
        self.let_in_after(inode, |open| open.is_dropping_pages = false);
    }

    fn let_in_after(&self, inode: Inode, end: impl FnOnce(&mut Open)) {
        let mut files = self.0.lock();
        let Some(open) = files.get_mut(&inode) else { return };
        end(open);
        if open.keeps_writers_out() {
            return;
        }
        let waiting = std::mem::take(&mut open.waiting);
        if open.handles == 0 {
            files.remove(&inode);
        }
        drop(files);
        waiting.into_iter().for_each(|answer| answer());
    }

    pub fn is_open(&self, inode: Inode) -> bool {
        self.0.lock().get(&inode).is_some_and(|open| open.handles > 0)
    }

    pub fn set_size_in_doubt(&self, inode: Inode, is_in_doubt: bool) {
        self.0.lock().entry(inode).and_modify(|open| open.is_size_in_doubt = is_in_doubt);
    }

    pub fn is_size_in_doubt(&self, inode: Inode) -> bool {
        self.0.lock().get(&inode).is_some_and(|open| open.is_size_in_doubt)
    }

    pub fn mappable(&self) -> Vec<Inode> {
        self.0.lock().iter().filter(|(_, open)| open.mappable.is_some()).map(|(&inode, _)| inode).collect()
    }

    pub fn can_map(&self, inode: Inode) -> bool {
        self.if_mappable(inode, |_| ()).is_some()
    }

    pub fn if_mappable<T>(&self, inode: Inode, visit: impl FnOnce(&mut Mappable) -> T) -> Option<T> {
        self.0.lock().get_mut(&inode)?.mappable.as_mut().map(visit)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_file_can_be_mapped_until_its_last_such_handle_is_released() {
        let [reader, writer, both] =
            [libc::O_RDONLY, libc::O_WRONLY | libc::O_SYNC, libc::O_RDWR].map(|flags| Handle::new(OpenFlags(flags)));
        let provisional = Handle { generation: Some(77), ..reader };
        assert!(writer.syncs && [writer, both, provisional].iter().all(|&h| Handle::from(FileHandle::from(h)) == h));
        let writers = Writers::default();
        let inode = Inode(2);
        [reader, both, writer, both].into_iter().for_each(|handle| writers.open(inode, handle));
        for (handle, expected) in [(both, (true, true)), (reader, (true, true)), (both, (true, false))] {
            assert_eq!(writers.release(inode, handle, || true), Released::Done);
            assert_eq!((writers.is_open(inode), writers.can_map(inode)), expected);
        }
        assert_eq!(writers.release(inode, writer, || false), Released::Done);
        assert!(!writers.is_open(inode));
    }

    #[test]
    fn nobody_gets_to_write_while_the_pages_are_dropped() {
        let writers = Writers::default();
        let inode = Inode(2);
        let handle = Handle::new(OpenFlags(libc::O_RDWR));
        let (answer, answered) = std::sync::mpsc::channel();
        writers.open(inode, handle);
        assert_eq!(writers.release(inode, handle, || true), Released::MustDropPages);
        writers.open(inode, handle);
        writers.when_let_in(inode, move || answer.send(()).unwrap());
        assert!(answered.try_recv().is_err());
        writers.end_drop(inode);
        assert!(answered.try_recv().is_ok() && writers.can_map(inode));
    }

    #[test]
    fn nobody_gets_to_map_a_file_until_both_its_hold_and_a_drop_have_ended() {
        let [writer, both] = [libc::O_WRONLY, libc::O_RDWR].map(|flags| Handle::new(OpenFlags(flags)));
        let inode = Inode(2);
        for must_drop_pages in [false, true] {
            let writers = Writers::default();
            let (answer, answered) = std::sync::mpsc::channel();
            assert!(!writers.hold(inode).unwrap().has_writer && writers.0.lock().is_empty());
            writers.open(inode, writer);
            let hold = writers.hold(inode).unwrap();
            assert!(hold.has_writer);
            let released = writers.release(inode, writer, || must_drop_pages);
            assert_eq!(released == Released::MustDropPages, must_drop_pages);
            writers.open(inode, both);
            writers.when_let_in(inode, move || answer.send(()).unwrap());
            writers.end_drop(inode);
            assert!(answered.try_recv().is_err());
            drop(hold);
            assert!(answered.try_recv().is_ok() && writers.hold(inode).is_none());
        }
    }
}
