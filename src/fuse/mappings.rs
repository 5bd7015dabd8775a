//! Finds out whether a program has a file mapped so that it can store to it.
//!
//! The kernel hands over a dirty page only by dropping it, along with the clean ones. That is too dear for every `stat`
//! of a database, so /proc is asked first. The answer only decides how soon a store shows in the file's times.

use std::io;
use std::ops::Range;
use std::sync::mpsc;

use crate::fs::Inode;

type Job = Box<dyn FnOnce() + Send>;

/// It has a thread, since a program's list of mappings can be locked while that waits for the daemon.
pub(super) struct Mappings {
    /// As /proc/PID/maps shows it.
    device: String,
    jobs: mpsc::Sender<Job>,
}

/// The part of the file that one line of /proc/PID/maps can store to.
fn writable_range(line: &str, device: &str, inode: Inode) -> Option<Range<u64>> {
    let mut fields = line.split_ascii_whitespace();
    let [addresses, access, offset, own_device, number] = std::array::from_fn(|_| fields.next().unwrap_or_default());
    if !(access.contains('w') && access.ends_with('s') && own_device == device && number.parse() == Ok(inode.0)) {
        return None;
    }
    let hex = |digits| u64::from_str_radix(digits, 16).ok();
    let (start, end) = addresses.split_once('-')?;
    Some(hex(offset)?..hex(offset)?.checked_add(hex(end)?.checked_sub(hex(start)?)?)?)
}

impl Mappings {
    pub fn start(device: u64) -> io::Result<Mappings> {
        let (jobs, queue) = mpsc::channel::<Job>();
        std::thread::Builder::new().name("mappings".into()).spawn(|| queue.into_iter().for_each(|job| job()))?;
        Ok(Mappings { device: format!("{:02x}:{:02x}", rustix::fs::major(device), rustix::fs::minor(device)), jobs })
    }

    /// Calls `then` with a range around all that `processes` can store to.
    pub fn find(&self, inode: Inode, processes: Vec<u32>, then: impl FnOnce(Option<Range<u64>>) + Send + 'static) {
        let device = self.device.clone();
        let _ = self.jobs.send(Box::new(move || {
            let mut ranges = Vec::new();
            for maps in processes.iter().flat_map(|pid| std::fs::read(format!("/proc/{pid}/maps"))) {
                ranges.extend(
                    String::from_utf8_lossy(&maps).lines().flat_map(|line| writable_range(line, &device, inode)),
                );
            }
            then(ranges.into_iter().reduce(|all, next| all.start.min(next.start)..all.end.max(next.end)));
        }));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_shared_writable_mapping_of_that_very_file_counts() {
        let range = |rest| writable_range(&format!("7f000-7f300 {rest}   /pool/my file"), "00:2e", Inode(17));
        assert_eq!(range("rw-s 00001000 00:2e 17"), Some(0x1000..0x1300));
        for other in ["r--s 0 00:2e 17", "rw-p 0 00:2e 17", "rw-s 0 00:2f 17", "rw-s 0 00:2e 170", ""] {
            assert_eq!(range(other), None, "{other}");
        }
    }
}
