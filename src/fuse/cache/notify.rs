//! Makes the kernel forget what has changed behind its back, and hand over what it holds back.
//!
//! To drop a page, the kernel waits for its lock and writes it back if it is dirty. To drop a name, it waits for the
//! directory's lock. Both can take other requests, so neither is done on a thread that serves them.
//!
//! Pages are dropped only after a failure or a restore, or when nothing can be written. The header of this folder says why.

use std::ffi::OsString;
use std::io;
use std::ops::Range;
use std::os::fd::RawFd;
use std::sync::{Arc, mpsc};
use std::thread;
use std::time::{Duration, Instant};

use fuser::{INodeNo, Notifier};
use parking_lot::Mutex;

use super::file_ranges::WHOLE_FILE;
use super::late_drops::LateDrops;
use super::side_thread::SideThread;
use super::write_back::OwnMount;
use crate::fs::Inode;

/// Pages wait only for other requests, so this is reached only while the disks hold those up.
const WAIT_FOR_PAGES: Duration = Duration::from_secs(10);
/// A write that covers only a part of its last page keeps that page locked until it is answered, unless the page was
/// cached before. The daemon cannot tell which, and so waits only briefly. That is safe: a page that stays locked holds
/// nothing that the kernel would serve.
const WAIT_FOR_PART_OF_A_PAGE: Duration = Duration::from_millis(100);
/// Closing the last file of a detached mount waits for the `sync` that is being answered.
const WAIT_FOR_CLOSE: Duration = Duration::from_secs(1);

pub struct KernelCache {
    notifier: Notifier,
    side: SideThread,
    pub late: Arc<LateDrops>,
    /// Held throughout [`KernelCache::write_back`]. A call that finds no mount any more must not return while an
    /// earlier call, which did find one, is still writing.
    writing_back: Mutex<()>,
    /// Each task that is under way holds a clone. `None` once no more may begin.
    under_way: Mutex<Option<Arc<()>>>,
}

impl KernelCache {
    /// `device` is the descriptor that `notifier` writes to.
    pub fn new(notifier: Notifier, device: RawFd) -> io::Result<KernelCache> {
        let side = SideThread::start("forget", device)?;
        Ok(KernelCache {
            notifier,
            side,
            late: Arc::default(),
            writing_back: Mutex::default(),
            under_way: Mutex::new(Some(Arc::default())),
        })
    }

    /// Starts `task`, unless [`KernelCache::stop`] has been called.
    fn start(&self, task: impl FnOnce(&Notifier) + Send + 'static) {
        let Some(token) = self.under_way.lock().clone() else { return };
        let notifier = self.notifier.clone();
        self.side.run(move || {
            // One task can wait for a request whose answer waits for another task. So each gets a thread of its own,
            // and runs here only if none can be had.
            let task = Arc::new(Mutex::new(Some((task, token))));
            let run = move || {
                if let Some((task, _token)) = task.lock().take() {
                    task(&notifier);
                }
            };
            if thread::Builder::new().name("forget".into()).spawn(run.clone()).is_err() {
                run();
            }
        });
    }

    /// Runs `task`, and waits for it.
    fn finish(&self, task: impl FnOnce(&Notifier) + Send + 'static) {
        let (running, ended) = mpsc::channel::<()>();
        self.start(move |notifier| {
            task(notifier);
            drop(running);
        });
        let _ = ended.recv();
    }

    /// Waits for the tasks that are under way, which the end of the process would leave waiting for its answers.
    /// False if some are left.
    pub fn stop(&self) -> bool {
        let Some(token) = self.under_way.lock().take() else { return true };
        let deadline = Instant::now() + WAIT_FOR_PAGES;
        while Arc::strong_count(&token) > 1 && Instant::now() < deadline {
            thread::sleep(Duration::from_millis(1));
        }
        Arc::strong_count(&token) == 1
    }

    /// The kernel forgets the ACLs too. This never waits for a request, so any thread may call it.
    pub fn forget_attributes(&self, inode: Inode) {
        let _ = self.notifier.inval_inode(INodeNo(inode.0), -1, 0);
    }

    /// Has the attributes and the pages of `range` forgotten, and then calls `answer` on another thread.
    pub fn forget_pages_then(&self, inode: Inode, range: Range<u64>, answer: impl FnOnce() + Send + 'static) {
        self.forget_attributes(inode);
        let partial = start_of_partial_last_page(&range, rustix::param::page_size() as u64);
        let (progress, heard) = mpsc::channel();
        let running = Arc::new(());
        let late = self.late.clone();
        let dropping = Arc::downgrade(&running);
        self.start(move |notifier| {
            forget_pages(notifier, inode, range.start..partial);
            let _ = progress.send(());
            forget_pages(notifier, inode, partial..range.end);
            drop(running);
        });
        let unawaited = dropping.clone();
        let answer = Arc::new(Mutex::new(Some(answer)));
        let for_thread = answer.clone();
        let spawned = thread::Builder::new().name("answer".into()).spawn(move || {
            let _ = heard.recv_timeout(WAIT_FOR_PAGES);
            let _ = heard.recv_timeout(WAIT_FOR_PART_OF_A_PAGE);
            if dropping.strong_count() > 0 {
                late.watch(inode, dropping);
            }
            let answer = for_thread.lock().take();
            if let Some(answer) = answer {
                answer();
            }
        });
        if spawned.is_err() {
            // Dropping the reply sends EIO, which makes the drop of pages a late one. So the watch begins first.
            self.late.watch(inode, unawaited);
            drop(answer);
        }
    }

    /// For pages that cannot go until the request in hand has been answered.
    pub fn forget_pages_soon(&self, inode: Inode, range: Range<u64>) {
        self.forget_attributes(inode);
        let running = Arc::new(());
        self.late.watch(inode, Arc::downgrade(&running));
        self.start(move |notifier| {
            forget_pages(notifier, inode, range);
            drop(running);
        });
    }

    /// `splice` and `copy_file_range` stop at the size that the kernel last heard of, even if it is told to forget
    /// that. Giving it a file's last byte, at its offset, makes the size at least that. Not for a thread that serves
    /// requests.
    pub fn raise_size(&self, inode: Inode, offset: u64, last_byte: u8) {
        self.finish(move |notifier| {
            let _ = notifier.store(INodeNo(inode.0), offset, &[last_byte]);
        });
    }

    /// Returns when the kernel has written their dirty pages back. Not for a thread that serves requests.
    pub fn write_back(&self, device: u64, files: Vec<(Inode, u64)>) -> io::Result<()> {
        let _alone = self.writing_back.lock();
        let (report, reported) = mpsc::channel();
        self.start(move |_| {
            let mount = OwnMount::find(device);
            let reached = mount.as_ref().ok_or_else(|| io::Error::other("no mount of a directory can be reached"));
            let _ = report.send(reached.and_then(|mount| mount.write_back(&files)));
        });
        let outcome = reported.recv().unwrap_or_else(|_| Err(io::Error::other("the daemon is ending")));
        // Nothing more is sent. This waits for the task to end, and so to close the mount.
        let _ = reported.recv_timeout(WAIT_FOR_CLOSE);
        outcome
    }

    /// The kernel looks it up again, once the directory is no longer locked.
    pub fn forget_name_soon(&self, parent: Inode, name: OsString) {
        let parent = INodeNo(parent.0);
        self.start(move |notifier| {
            // The second, for kernels before 6.2, also takes away whatever is mounted there.
            let _ = notifier.expire_entry(parent, &name).or_else(|_| notifier.inval_entry(parent, &name));
        });
    }

    /// Returns when the kernel will look them up again. Not for a thread that serves requests.
    pub fn forget_names(&self, names: Vec<(Inode, OsString)>) {
        if !names.is_empty() {
            self.finish(move |notifier| {
                names.iter().for_each(|(parent, name)| drop(notifier.inval_entry(INodeNo(parent.0), name)));
            });
        }
    }

    /// [`KernelCache::forget_inodes`] for files that may be written meanwhile. The drop is a late one.
    pub fn forget_pages_beside_writers(&self, inodes: Vec<Inode>) {
        if !inodes.is_empty() {
            let running = Arc::new(());
            inodes.iter().for_each(|&inode| self.late.watch(inode, Arc::downgrade(&running)));
            self.forget_inodes(inodes);
        }
    }

    /// Returns when the kernel has no attributes, pages or link targets of them. Not for a thread that serves requests,
    /// nor while one of them can be both written and read.
    pub fn forget_inodes(&self, inodes: Vec<Inode>) {
        self.finish(move |notifier| inodes.into_iter().for_each(|inode| forget_pages(notifier, inode, WHOLE_FILE)));
    }
}

/// It fails only when there is nothing to forget: the kernel has let go of the inode, or the mount has gone.
fn forget_pages(notifier: &Notifier, inode: Inode, range: Range<u64>) {
    let end = range.end.min(i64::MAX as u64);
    if range.start < end {
        let _ = notifier.inval_inode(INodeNo(inode.0), range.start as i64, (end - range.start) as i64);
    }
}

/// Where the part of `range` begins that covers its last page only partly. The end of `range` if there is none.
fn start_of_partial_last_page(range: &Range<u64>, page_bytes: u64) -> u64 {
    let is_short = range.end.saturating_sub(range.start) < page_bytes;
    if is_short && range.end.is_multiple_of(page_bytes) {
        range.start
    } else {
        (range.end - range.end % page_bytes).max(range.start)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_page_that_may_be_locked_is_not_waited_for_long() {
        for (range, start) in [(0..20, 20), (5..20, 20), (0..25, 20), (15..20, 15), (12..15, 12), (8..12, 10)] {
            assert_eq!(start_of_partial_last_page(&range, 10), start, "{range:?}");
        }
    }
}
