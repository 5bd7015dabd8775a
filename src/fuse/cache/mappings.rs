//! Finds out from /proc how much a program has stored to its mappings of a file. That only decides the file's times.

use std::collections::HashMap;
use std::time::Instant;

use parking_lot::{Mutex, MutexGuard};

use super::map_query;
use super::prober::Prober;
use crate::fs::Inode;

/// A process with more mappings or memory than this takes milliseconds to list, and `ls -l` would do that for each
/// file. So its list is kept for a while.
const MAX_MAPPINGS_READ_AFRESH: usize = 1000;
const MAX_BYTES_READ_AFRESH: u64 = 1 << 30;
/// Such a list is used for this many times as long as it took to read.
const REUSE: u32 = 20;

/// The pages of one file that have been stored to, and not yet written back.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Dirty {
    /// A page that is mapped twice counts twice.
    pub bytes: u64,
    /// The dirty bytes of the mapping that has most. At least so many distinct bytes are dirty.
    pub least_bytes: u64,
}

impl Dirty {
    fn add(&mut self, other: Dirty) {
        self.bytes = self.bytes.saturating_add(other.bytes);
        self.least_bytes = self.least_bytes.max(other.least_bytes);
    }
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Detail {
    Files,
    /// This walks all the process's page tables.
    Pages,
}

#[derive(Default)]
struct List {
    /// Those that the process can store to.
    files: HashMap<Inode, Dirty>,
    mappings: usize,
    resident_bytes: u64,
}

impl List {
    fn of(process: u32, device: u64, detail: Detail) -> Option<List> {
        let name = match detail {
            Detail::Pages => "smaps",
            Detail::Files => match map_query::writable_files(process, device) {
                Ok((files, mappings)) => {
                    let files = files.into_iter().map(|file| (file, Dirty::default())).collect();
                    return Some(List { files, mappings, resident_bytes: 0 });
                }
                Err(_) => "maps",
            },
        };
        let text = std::fs::read(format!("/proc/{process}/{name}")).ok()?;
        Some(List::parse(&String::from_utf8_lossy(&text), &name_of_device(device)))
    }

    fn parse(text: &str, device: &str) -> List {
        let mut list = List::default();
        // The file of the mapping that is being read, if it can be stored to, and the dirty bytes seen in that so far.
        let mut current = None;
        for line in text.lines() {
            let mut fields = line.split_ascii_whitespace();
            let [first, second, _, own_device, number] = std::array::from_fn(|_| fields.next().unwrap_or_default());
            let bytes = || second.parse::<u64>().unwrap_or(0).saturating_mul(1024);
            match first {
                "Rss:" => list.resident_bytes = list.resident_bytes.saturating_add(bytes()),
                "Shared_Dirty:" | "Private_Dirty:" => {
                    if let Some((inode, in_mapping)) = &mut current {
                        *in_mapping = bytes().saturating_add(*in_mapping);
                        list.files.entry(*inode).or_default().add(Dirty { bytes: bytes(), least_bytes: *in_mapping });
                    }
                }
                other_field if other_field.ends_with(':') => {}
                _address_range => {
                    list.mappings += 1;
                    current = None;
                    let can_store = second.contains('w') && second.ends_with('s') && own_device == device;
                    if can_store && let Ok(number) = number.parse() {
                        current = Some((Inode(number), 0));
                        list.files.entry(Inode(number)).or_default();
                    }
                }
            }
        }
        list
    }
}

/// As /proc shows it.
pub(super) fn name_of_device(device: u64) -> String {
    format!("{:02x}:{:02x}", rustix::fs::major(device), rustix::fs::minor(device))
}

/// It waits for as long as the process has its mappings locked.
pub(super) fn can_store(process: u32, device: u64, inode: Inode) -> bool {
    List::of(process, device, Detail::Files).is_some_and(|list| list.files.contains_key(&inode))
}

struct KeptList {
    list: List,
    as_of: Instant,
    until: Instant,
}

pub struct Reader {
    device: u64,
    prober: Prober,
    kept: HashMap<(u32, Detail), KeptList>,
}

impl Reader {
    fn find(&mut self, inode: Inode, source: (u32, Detail), may_reuse: bool) -> Option<(Dirty, Instant)> {
        let start = Instant::now();
        self.kept.retain(|_, kept| start < kept.until);
        if let Some(kept) = self.kept.get(&source).filter(|_| may_reuse) {
            return kept.list.files.get(&inode).map(|&dirty| (dirty, kept.as_of));
        }
        let (process, detail) = source;
        let device = self.device;
        let list = self.prober.probe(process, move || List::of(process, device, detail))??;
        let found = list.files.get(&inode).map(|&dirty| (dirty, start));
        if list.mappings > MAX_MAPPINGS_READ_AFRESH || list.resident_bytes > MAX_BYTES_READ_AFRESH {
            self.kept.insert(source, KeptList { list, as_of: start, until: Instant::now() + REUSE * start.elapsed() });
        }
        found
    }

    /// What is dirty in the mappings of `processes`, and as of when.
    pub fn dirty(&mut self, inode: Inode, processes: &[u32], may_reuse: bool) -> (Dirty, Instant) {
        let mut all = Dirty::default();
        let mut oldest = Instant::now();
        for &process in processes {
            let is_mapped = self.find(inode, (process, Detail::Files), may_reuse).is_some();
            if is_mapped && let Some((dirty, as_of)) = self.find(inode, (process, Detail::Pages), may_reuse) {
                all.add(dirty);
                oldest = oldest.min(as_of);
            }
        }
        (all, oldest)
    }
}

/// A program's list of mappings can be locked while that waits for the daemon. So its lock can be held for as long as the
/// prober waits. Only that of `Writers` is taken under it.
pub struct Mappings(Mutex<Reader>);

impl Mappings {
    pub fn new(device: u64) -> Mappings {
        Mappings(Mutex::new(Reader { device, prober: Prober::default(), kept: HashMap::new() }))
    }

    pub fn reader(&self) -> MutexGuard<'_, Reader> {
        self.0.lock()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_shared_writable_mapping_on_that_very_mount_counts() {
        let mapping =
            |head| format!("7f000-7f300 {head}   /pool/my file\nRss: 9 kB\nShared_Dirty: 1 kB\nPrivate_Dirty: 2 kB\n");
        let heads =
            ["rw-s 00001000 00:2e 17", "r--s 0 00:2e 17", "rw-p 0 00:2e 17", "rw-s 0 00:2f 17", "rw-s 0 00:2e 17", ""];
        let list = List::parse(&heads.map(mapping).concat(), "00:2e");
        assert_eq!((list.mappings, list.resident_bytes), (6, 54 << 10));
        assert_eq!(list.files, HashMap::from([(Inode(17), Dirty { bytes: 6 << 10, least_bytes: 3 << 10 })]));
    }
}
