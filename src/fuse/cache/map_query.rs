//! Asks Linux 6.11 or later for just the mappings that can store to a file. Listing them all takes ten times as long.

use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;

use crate::fs::Inode;

const PROCMAP_QUERY: u32 = rustix::ioctl::opcode::read_write::<Query>(b'f', 17) as u32;
const WRITABLE: u64 = 0x02;
const SHARED: u64 = 0x08;
const AT_OR_AFTER_THE_ADDRESS: u64 = 0x10;
const OF_A_FILE: u64 = 0x20;

/// `struct procmap_query`
#[repr(C)]
#[derive(Default)]
struct Query {
    size: u64,
    flags: u64,
    address: u64,
    start: u64,
    end: u64,
    access: u64,
    page_bytes: u64,
    offset: u64,
    inode: u64,
    major: u32,
    minor: u32,
    /// For a name and a build id, which are not asked for.
    buffers: [u64; 3],
}

/// The file of each shared, writable mapping on `device`, and the number of such mappings on all devices.
pub(super) fn writable_files(process: u32, device: u64) -> io::Result<(Vec<Inode>, usize)> {
    let maps = File::open(format!("/proc/{process}/maps"))?;
    let mut files = Vec::new();
    let mut count = 0;
    let mut address = 0;
    loop {
        let flags = WRITABLE | SHARED | AT_OR_AFTER_THE_ADDRESS | OF_A_FILE;
        let mut query = Query { size: size_of::<Query>() as u64, flags, address, ..Query::default() };
        // SAFETY: the kernel reads and writes `size` bytes of the query, which points to no buffer.
        if unsafe { libc::ioctl(maps.as_raw_fd(), PROCMAP_QUERY as _, &raw mut query) } != 0 {
            let error = io::Error::last_os_error();
            return if error.kind() == io::ErrorKind::NotFound { Ok((files, count)) } else { Err(error) };
        }
        if rustix::fs::makedev(query.major, query.minor) == device {
            files.push(Inode(query.inode));
        }
        count += 1;
        address = query.end;
    }
}
