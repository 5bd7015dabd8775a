//! Tells a request's second try from its first, while the kernel may still have names from before a restore.
//!
//! A first try is *sent back* with ESTALE. The kernel then looks its whole path up again, and tries once more, unless it
//! meets an error on the way. So a thread's next request is a second try only if it names what that thread has just been
//! sent back from, or has looked up since.

use std::collections::HashMap;
use std::time::Instant;

use parking_lot::Mutex;

use crate::fs::Inode;

/// All threads outside the daemon's PID namespace have this number.
const STRANGERS: u32 = 0;
/// More than two paths have parts.
const MAX_LOOKED_UP: usize = 8192;

/// What a thread's second try may name.
#[derive(Default)]
struct Known {
    since: HashMap<Inode, Instant>,
    /// The directory from which its path starts is among them.
    has_start: bool,
}

impl Known {
    fn add(&mut self, inode: Inode) {
        self.since.entry(inode).or_insert_with(Instant::now);
    }
}

#[derive(Default)]
struct Tries {
    restore: u32,
    threads: HashMap<u32, Known>,
}

#[derive(Default)]
pub struct SentBack(Mutex<Tries>);

impl SentBack {
    pub fn note_lookup(&self, thread: u32, parent: Inode, found: Option<Inode>) {
        let mut tries = self.0.lock();
        let Some(known) = tries.threads.get_mut(&thread).filter(|known| known.since.len() < MAX_LOOKED_UP) else {
            return;
        };
        if !std::mem::replace(&mut known.has_start, thread != STRANGERS) {
            known.add(parent);
        }
        found.into_iter().for_each(|inode| known.add(inode));
    }

    /// If it is not, the caller sends it back. `restore` is the number of the last one.
    pub fn is_second_try(&self, restore: u32, thread: u32, inodes: &[Inode], arrival: Instant) -> bool {
        let mut tries = self.0.lock();
        if tries.restore != restore {
            *tries = Tries { restore, ..Tries::default() };
        }
        let is_known = |known: &Known, inode| known.since.get(inode).is_some_and(|&since| since <= arrival);
        let is_second =
            tries.threads.get(&thread).is_some_and(|known| inodes.iter().all(|inode| is_known(known, inode)));
        if thread != STRANGERS {
            tries.threads.remove(&thread);
        }
        if !is_second {
            let known = tries.threads.entry(thread).or_default();
            inodes.iter().for_each(|&inode| known.add(inode));
        }
        is_second
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    #[test]
    fn only_what_a_thread_was_sent_back_from_or_has_looked_up_since_passes() {
        let sent_back = SentBack::default();
        let tries = |restore, thread, inode| sent_back.is_second_try(restore, thread, &[Inode(inode)], Instant::now());
        sent_back.note_lookup(7, Inode::ROOT, Some(Inode(2)));
        assert_eq!([tries(1, 7, 2), tries(1, 8, 2), tries(1, 7, 2), tries(1, 7, 2)], [false, false, true, false]);
        assert!(!tries(1, 7, 3));
        for (inode, passes) in [(4, true), (5, true), (6, false)] {
            assert!(!tries(1, 9, 2));
            sent_back.note_lookup(9, Inode(4), Some(Inode(5)));
            sent_back.note_lookup(9, Inode(6), None);
            assert_eq!(tries(1, 9, inode), passes);
        }
        assert!(!tries(2, 8, 2));
    }

    #[test]
    fn threads_without_a_number_do_not_use_up_each_others_tries() {
        let sent_back = SentBack::default();
        let earlier = Instant::now() - Duration::from_millis(1);
        let tries = |inode, arrival| sent_back.is_second_try(1, STRANGERS, &[Inode(inode)], arrival);
        assert_eq!([2, 3, 2].map(|inode| tries(inode, earlier)), [false; 3]);
        assert_eq!([2, 3, 2].map(|inode| tries(inode, Instant::now())), [true; 3]);
    }
}
