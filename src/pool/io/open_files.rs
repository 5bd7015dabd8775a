//! The files of one member that are kept open, within its part of the daemon's limit on descriptors.
//!
//! Closing a file can block, so it never happens under the lock here.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Weak};

use parking_lot::RwLock;

use super::file_name::FileName;
use crate::disk::{Access, DiskFile};

const MAX_COLUMNS: u64 = 60;
/// A file is opened twice: for cached I/O, and for direct I/O.
const DESCRIPTORS_OF_A_FILE: u64 = 2;
/// Three directories, and the four files of the metadata that stay open.
const DESCRIPTORS_OF_A_MEMBER: u64 = 3 + 4 * DESCRIPTORS_OF_A_FILE;
/// The kernel's connection, commands, hooks, and paths that are being probed.
const OTHER_DESCRIPTORS: u64 = 64;

/// The lowest limit on descriptors with which a pool works.
pub fn descriptors_needed(members: usize) -> u64 {
    OTHER_DESCRIPTORS + members as u64 * (DESCRIPTORS_OF_A_MEMBER + 2 * DESCRIPTORS_OF_A_FILE)
}

/// How many column files each member may keep open. Half of what is spare is left to the tasks that hold a file.
pub fn columns_allowed(descriptors: u64, members: usize) -> usize {
    let spare = descriptors.saturating_sub(descriptors_needed(members)) / members.max(1) as u64;
    (1 + spare / 2 / DESCRIPTORS_OF_A_FILE).min(MAX_COLUMNS) as usize
}

struct Entry {
    file: Arc<dyn DiskFile>,
    access: Access,
    /// The number of its opening, so that the oldest goes first.
    opening: u64,
}

#[derive(Default)]
struct Entries {
    by_name: BTreeMap<FileName, Entry>,
    openings: u64,
    /// Also those that have been closed here, while a task or a job still holds them.
    all: Vec<Weak<dyn DiskFile>>,
}

#[derive(Default)]
pub struct OpenFiles {
    entries: RwLock<Entries>,
    most_columns: AtomicUsize,
}

impl OpenFiles {
    /// Takes effect at the next [`OpenFiles::trim`].
    pub fn allow_columns(&self, count: usize) {
        self.most_columns.store(count, Ordering::Relaxed);
    }

    pub fn get(&self, name: FileName, access: Access) -> Option<Arc<dyn DiskFile>> {
        self.entries.read().by_name.get(&name).filter(|entry| entry.access >= access).map(|entry| entry.file.clone())
    }

    /// Reads under the lock, so that the caller cannot become the one who closes the file.
    pub fn read_now(&self, name: FileName, out: &mut [u8], offset: u64) -> bool {
        self.entries.read().by_name.get(&name).is_some_and(|entry| entry.file.read_now(out, offset))
    }

    pub fn insert(&self, name: FileName, access: Access, file: Arc<dyn DiskFile>) {
        let mut entries = self.entries.write();
        entries.openings += 1;
        entries.all.retain(|other| other.strong_count() > 0);
        entries.all.push(Arc::downgrade(&file));
        let entry = Entry { file, access, opening: entries.openings };
        let replaced = entries.by_name.insert(name, entry);
        drop(entries);
        drop(replaced);
        self.trim();
    }

    pub fn is_any_open(&self) -> bool {
        self.entries.read().all.iter().any(|file| file.strong_count() > 0)
    }

    pub fn trim(&self) {
        self.keep_columns(self.most_columns.load(Ordering::Relaxed));
    }

    /// Closes all but the `count` column files that were opened last.
    pub fn keep_columns(&self, count: usize) {
        let mut entries = self.entries.write();
        let columns = entries.by_name.iter().filter(|(name, _)| matches!(name, FileName::Column { .. }));
        let mut by_age: Vec<(u64, FileName)> = columns.map(|(&name, entry)| (entry.opening, name)).collect();
        by_age.sort_unstable();
        by_age.truncate(by_age.len().saturating_sub(count));
        let closed: Vec<_> = by_age.iter().map(|(_, name)| entries.by_name.remove(name)).collect();
        drop(entries);
        drop(closed);
    }

    pub fn close(&self, name: FileName) {
        let closed = self.entries.write().by_name.remove(&name);
        drop(closed);
    }

    pub fn close_all(&self) {
        let closed = std::mem::take(&mut self.entries.write().by_name);
        drop(closed);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_files_that_stay_open_fit_any_limit_that_a_mount_accepts() {
        for members in 3..=64 {
            for limit in [descriptors_needed(members), 1024, 4096, u64::MAX] {
                let each = DESCRIPTORS_OF_A_MEMBER + DESCRIPTORS_OF_A_FILE * columns_allowed(limit, members) as u64;
                assert!(OTHER_DESCRIPTORS + members as u64 * each <= limit, "{members} members, {limit} descriptors");
            }
        }
    }
}
