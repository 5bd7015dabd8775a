//! Times a member's reads, and tells readers what follows from that.

use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::latency::{FileRange, ReadSize, Slowness, median};
use super::{MemberHandle, SLOW_READ_AFTER, Task};
use crate::disk::{Buffer, Route};
use crate::pool::io::Priority;

const LONGEST_SPIN: Duration = Duration::from_micros(300);

/// Counts as pending until it is dropped, also if it never runs.
struct TimedRead {
    handle: Arc<MemberHandle>,
    range: FileRange,
    length: Option<Duration>,
}

impl TimedRead {
    fn ask(handle: &Arc<MemberHandle>, range: FileRange) -> TimedRead {
        handle.latency.lock().note_asked(range);
        TimedRead { handle: handle.clone(), range, length: None }
    }

    fn run<T>(mut self, work: impl FnOnce(&MemberHandle) -> io::Result<T>) -> io::Result<T> {
        let start = Instant::now();
        let result = work(&self.handle)?;
        // The simulator's runs must not depend on the real clock.
        self.length = self.handle.workers.has_threads().then(|| start.elapsed());
        Ok(result)
    }
}

impl Drop for TimedRead {
    fn drop(&mut self) {
        self.handle.latency.lock().note_ended(self.range, self.length, Instant::now());
    }
}

impl MemberHandle {
    /// [`MemberHandle::submit_read_while_wanted`], for `work` that reads `range`. Its time in the queue does not count.
    pub fn submit_timed_read<T: Send + 'static>(
        self: &Arc<Self>,
        priority: Priority,
        range: FileRange,
        work: impl FnOnce(&MemberHandle) -> io::Result<T> + Send + 'static,
    ) -> Task<T> {
        let read = TimedRead::ask(self, range);
        self.submit_read_while_wanted(priority, move |_| read.run(work))
    }

    /// Whether the bytes would come sooner from the other members, or its disk is better left alone.
    pub fn is_best_avoided(&self, size: ReadSize) -> bool {
        let silence = self.silent_for();
        !self.is_sound()
            || silence > SLOW_READ_AFTER
            || self.latency.lock().is_best_avoided(size, silence, Instant::now())
    }

    /// Whether its pending large reads are known to be late.
    pub fn is_behind(&self) -> bool {
        self.latency.lock().is_behind()
    }

    /// A reader has decoded around a large read, since the other members had long answered.
    pub fn note_overtaken(&self) {
        self.latency.lock().note_overtaken();
    }

    /// On a fast disk, spins until a read that has been started `has_arrived`. That saves two threads a wake-up.
    pub fn is_answered_at_once(&self, has_arrived: impl FnMut() -> bool) -> bool {
        let is_fast = self.usual_read(ReadSize::Small).is_some_and(|usual| usual < LONGEST_SPIN);
        is_fast && self.spinner.spin_until(LONGEST_SPIN, has_arrived)
    }

    pub fn usual_read(&self, size: ReadSize) -> Option<Duration> {
        self.latency.lock().usual(size)
    }

    /// For `status`.
    pub fn latency(&self) -> Option<Duration> {
        self.latency.lock().shown()
    }

    /// `None` unless it is to be named as slow.
    pub fn slowness(&self) -> Option<Slowness> {
        self.latency.lock().slowness()
    }

    /// Returns its slowness if it has only now become slow. Where one read leaves that in doubt, it is repeated.
    pub(in crate::pool) fn compare_with(self: &Arc<Self>, all: &[Arc<MemberHandle>]) -> Option<Slowness> {
        for size in ReadSize::ALL {
            let others = all.iter().filter(|other| other.id() != self.id());
            let longest = median(others.filter_map(|other| other.latency.lock().longest(size)));
            self.latency.lock().set_others(size, longest);
        }
        let to_repeat = self.latency.lock().take_read_to_repeat(Instant::now());
        if let Some(range) = to_repeat {
            let read = TimedRead::ask(self, range);
            let work = move |handle: &MemberHandle| {
                let Some(file) = handle.file_if_present(range.file)? else { return Ok(0) };
                file.read(&mut Buffer::dirty(range.len), range.offset, Route::Device)
            };
            drop(self.submit_read(Priority::Check, move |_| read.run(work)));
        }
        self.latency.lock().take_new_slowness()
    }
}

#[cfg(test)]
mod tests {
    use std::sync::mpsc;

    use super::*;
    use crate::disk::RealHost;
    use crate::pool::{FileName, Pool};

    #[test]
    fn a_read_that_is_given_up_in_the_queue_is_not_made_and_does_not_count_against_the_member() {
        let directories = [(); 3].map(|()| tempfile::tempdir().unwrap());
        let paths = directories.each_ref().map(|directory| directory.path().to_owned());
        let pool = Pool::create(Arc::new(RealHost), &paths, "xcode").unwrap();
        let handle = pool.readable_handles().remove(0);
        let health = pool.health().record();

        let (release, released) = mpsc::channel::<()>();
        let blocker = handle.submit_read(Priority::Stream, move |_| Ok(released.recv()));
        let (made, reads) = mpsc::channel();
        let [given_up, wanted] = [1, 2].map(|number| {
            let made = made.clone();
            let range = FileRange { file: FileName::Meta("pages"), offset: 0, len: 1 << 20 };
            handle.submit_timed_read(Priority::Stream, range, move |_| Ok(made.send(number)))
        });
        drop((given_up, release, made));
        assert!(blocker.wait().is_ok() && wanted.wait().is_ok());
        assert_eq!(reads.iter().collect::<Vec<_>>(), [2]);
        assert!(handle.is_readable() && pool.health().record() == health);
    }
}
