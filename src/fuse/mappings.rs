//! Finds out whether a program has a file mapped so that it can store to it.
//!
//! The kernel hands over a dirty page only by dropping it, along with the clean ones. That is too dear for every `stat`
//! of a database, so /proc is asked first. The answer only decides how soon a store shows in the file's times.

use std::collections::HashMap;
use std::io;
use std::ops::Range;
use std::sync::mpsc;
use std::time::Instant;

use crate::fs::Inode;

/// A longer list takes a millisecond or more to read, and `ls -l` would read it for each of its files.
const MAX_LINES_READ_AFRESH: usize = 1000;
/// Such a list is used for this many times as long as it took to read.
const REUSE: u32 = 20;

type Job = Box<dyn FnOnce(&mut Reader) + Send>;

/// It has a thread, since a program's list of mappings can be locked while that waits for the daemon.
pub(super) struct Mappings(mpsc::Sender<Job>);

struct Reader {
    /// As /proc/PID/maps shows it.
    device: String,
    /// For each process, what it can store to and until when that is believed.
    lists: HashMap<u32, (HashMap<Inode, Range<u64>>, Instant)>,
}

fn around(one: Range<u64>, other: Range<u64>) -> Range<u64> {
    one.start.min(other.start)..one.end.max(other.end)
}

/// The part of a file that one line of /proc/PID/maps can store to.
fn writable_range(line: &str, device: &str) -> Option<(Inode, Range<u64>)> {
    let mut fields = line.split_ascii_whitespace();
    let [addresses, access, offset, own_device, number] = std::array::from_fn(|_| fields.next().unwrap_or_default());
    if !(access.contains('w') && access.ends_with('s') && own_device == device) {
        return None;
    }
    let hex = |digits| u64::from_str_radix(digits, 16).ok();
    let (start, end) = addresses.split_once('-')?;
    Some((Inode(number.parse().ok()?), hex(offset)?..hex(offset)?.checked_add(hex(end)?.checked_sub(hex(start)?)?)?))
}

impl Reader {
    fn find(&mut self, inode: Inode, process: u32) -> Option<Range<u64>> {
        let start = Instant::now();
        self.lists.retain(|_, (_, until)| start < *until);
        if let Some((files, _)) = self.lists.get(&process) {
            return files.get(&inode).cloned();
        }
        let maps = std::fs::read(format!("/proc/{process}/maps")).ok()?;
        let maps = String::from_utf8_lossy(&maps);
        let mut files: HashMap<Inode, Range<u64>> = HashMap::new();
        for (file, range) in maps.lines().flat_map(|line| writable_range(line, &self.device)) {
            files.entry(file).and_modify(|all| *all = around(all.clone(), range.clone())).or_insert(range);
        }
        let found = files.get(&inode).cloned();
        if maps.lines().count() > MAX_LINES_READ_AFRESH {
            self.lists.insert(process, (files, Instant::now() + REUSE * start.elapsed()));
        }
        found
    }
}

impl Mappings {
    pub fn start(device: u64) -> io::Result<Mappings> {
        let device = format!("{:02x}:{:02x}", rustix::fs::major(device), rustix::fs::minor(device));
        let mut reader = Reader { device, lists: HashMap::new() };
        let (jobs, queue) = mpsc::channel::<Job>();
        let serve = move || queue.into_iter().for_each(|job| job(&mut reader));
        std::thread::Builder::new().name("mappings".into()).spawn(serve).map(|_| Mappings(jobs))
    }

    /// Calls `then` with a range around all that `processes` can store to.
    pub fn find(&self, inode: Inode, processes: Vec<u32>, then: impl FnOnce(Option<Range<u64>>) + Send + 'static) {
        let _ = self.0.send(Box::new(move |reader| {
            then(processes.into_iter().flat_map(|process| reader.find(inode, process)).reduce(around));
        }));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_shared_writable_mapping_on_that_very_mount_counts() {
        let range = |rest| writable_range(&format!("7f000-7f300 {rest}   /pool/my file"), "00:2e");
        assert_eq!(range("rw-s 00001000 00:2e 17"), Some((Inode(17), 0x1000..0x1300)));
        for other in ["r--s 0 00:2e 17", "rw-p 0 00:2e 17", "rw-s 0 00:2f 17", ""] {
            assert_eq!(range(other), None, "{other}");
        }
    }
}
