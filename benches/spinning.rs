//! The daemon's own threads over seven members that cost what spinning disks do, with no page cache.
//!
//! The bytes live in /dev/shm. Each call waits for its disk's head: 8 ms unless it continues the last one,
//! and then 180 MB/s. A sync costs a seek, and moves the head.

use std::ffi::OsString;
use std::hash::{BuildHasher, RandomState};
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::{Duration, Instant, SystemTime};

use parking_lot::Mutex;
use xcodefs::internals::disk::{Access, Area, Disk, DiskFile, FileSize, Host, RealHost, Route, Space};
use xcodefs::internals::fs::{Caller, Fs, Inode, Kind, Privileges, Source, Template};
use xcodefs::internals::maintenance::{Maintenance, ScrubAction, Threads};
use xcodefs::internals::pool::{Pool, PoolOptions};
use xcodefs::internals::tuning::Tuning;

const MEMBERS: usize = 7;
const SEEK: Duration = Duration::from_millis(8);
const BYTES_PER_SECOND: f64 = 180e6;
const MIB: usize = 1 << 20;
const FILE_MIB: usize = 1024;
/// Streams run in slow motion, so that this machine's own speed at storing the bytes does not count.
const SLOW_MOTION: u32 = 5;

static SLOWDOWN: AtomicU32 = AtomicU32::new(1);

#[derive(Default)]
struct Head {
    /// A hash of the file's name, and an offset.
    position: Option<(u64, u64)>,
    free_at: Option<Instant>,
    busy: Duration,
    data_reads: u64,
}

#[derive(Clone, Default)]
struct Spindle(Arc<Mutex<Head>>);

impl Spindle {
    fn travel(&self, to: Option<(u64, u64)>, bytes: usize) -> Instant {
        let (mut head, now) = (self.0.lock(), Instant::now());
        let seek = if to.is_some() && head.position == to { Duration::ZERO } else { SEEK };
        let cost = (seek + Duration::from_secs_f64(bytes as f64 / BYTES_PER_SECOND)) * SLOWDOWN.load(Ordering::Relaxed);
        let end = head.free_at.map_or(now, |at| at.max(now)) + cost;
        (head.position, head.free_at, head.busy) =
            (to.map(|(file, offset)| (file, offset + bytes as u64)), Some(end), head.busy + cost);
        end
    }

    fn call<T>(&self, to: Option<(u64, u64)>, bytes: usize, call: impl FnOnce() -> T) -> T {
        let (end, result) = (self.travel(to, bytes), call());
        std::thread::sleep(end.saturating_duration_since(Instant::now()));
        result
    }
}

struct Shelf(Vec<(PathBuf, Spindle)>, RandomState);
struct SlowDisk(Arc<dyn Disk>, Spindle, RandomState);
struct SlowFile(Arc<dyn DiskFile>, Spindle, u64, Area);

/// Passes methods on to the real thing, at no cost.
macro_rules! pass {
    ($inner:expr; $($name:ident($($argument:ident: $kind:ty),*) -> $result:ty;)*) => {$(
        fn $name(&self, $($argument: $kind),*) -> $result {
            let inner: fn(&Self) -> _ = $inner;
            inner(self).$name($($argument),*)
        }
    )*};
}

impl Host for Shelf {
    pass!(|_| RealHost; now() -> SystemTime;  random() -> u64; has_threads() -> bool;);

    /// Commits keep their distance in slow motion too.
    fn uptime(&self) -> Duration {
        RealHost.uptime() / SLOW_MOTION
    }

    fn open(&self, path: &Path) -> io::Result<Arc<dyn Disk>> {
        let spindle = self.0.iter().find(|disk| disk.0 == path).unwrap().1.clone();
        Ok(Arc::new(SlowDisk(RealHost.open(path)?, spindle, self.1.clone())))
    }
}

impl Disk for SlowDisk {
    pass! { |disk| disk.0.clone();
        identity() -> (u64, u64); check_present() -> io::Result<()>; try_lock(access: Access) -> io::Result<bool>;
        unlock() -> (); make_areas() -> io::Result<()>; remove_areas() -> io::Result<()>;
        list(area: Area) -> io::Result<Vec<OsString>>; remove(area: Area, name: &str) -> io::Result<()>;
    }

    fn space(&self) -> io::Result<Space> {
        Ok(Space { total_bytes: 4 << 40, free_bytes: 4 << 40, overdrawn_bytes: 0, device: self.0.identity().1 })
    }

    fn open(&self, area: Area, name: &str, access: Access) -> io::Result<Arc<dyn DiskFile>> {
        Ok(Arc::new(SlowFile(self.0.open(area, name, access)?, self.1.clone(), self.2.hash_one(name), area)))
    }

    fn sync(&self, area: Area) -> io::Result<()> {
        self.1.call(None, 0, || self.0.sync(area))
    }
}

impl DiskFile for SlowFile {
    pass! { |file| file.0.clone();
        size() -> io::Result<FileSize>; set_len(len: u64) -> io::Result<()>;
        allocate(offset: u64, len: u64) -> io::Result<()>; punch(offset: u64, len: u64) -> io::Result<()>;
    }

    /// On a disk this writes no block, and on tmpfs it would zero them all.
    fn preallocate(&self, _: u64, _: u64) -> io::Result<()> {
        Ok(())
    }

    fn read(&self, out: &mut [u8], offset: u64, route: Route) -> io::Result<usize> {
        self.1.0.lock().data_reads += u64::from(self.3 == Area::Data);
        self.1.call(Some((self.2, offset)), out.len(), || self.0.read(out, offset, route))
    }

    fn read_now(&self, _: &mut [u8], _: u64) -> bool {
        false
    }

    /// Writes through the cache are paid for by their sync.
    fn write(&self, bytes: &[u8], offset: u64, route: Route) -> io::Result<()> {
        match route {
            Route::Cached => self.0.write(bytes, offset, route),
            Route::Device => self.1.call(Some((self.2, offset)), bytes.len(), || self.0.write(bytes, offset, route)),
        }
    }

    fn sync(&self) -> io::Result<()> {
        self.1.call(None, 0, || self.0.sync())
    }
}

impl Shelf {
    fn stream(&self, what: &str, run: impl FnOnce()) {
        self.0.iter().for_each(|disk| disk.1.0.lock().busy = Duration::ZERO);
        SLOWDOWN.store(SLOW_MOTION, Ordering::Relaxed);
        let start = Instant::now();
        run();
        let seconds = start.elapsed().as_secs_f64();
        SLOWDOWN.store(1, Ordering::Relaxed);
        let least_busy = self.0.iter().map(|disk| disk.1.0.lock().busy).min().unwrap().as_secs_f64() / seconds;
        let (speed, ideal) =
            ((FILE_MIB * MIB) as f64 * f64::from(SLOW_MOTION) / seconds, (MEMBERS - 2) as f64 * BYTES_PER_SECOND);
        println!(
            "{what}: {:.0} MB/s, {:.0}% of n-2 disks; the idlest member is busy {:.0}% of the time",
            speed / 1e6,
            100.0 * speed / ideal,
            100.0 * least_busy
        );
    }
}

fn main() {
    let top = tempfile::tempdir_in("/dev/shm").unwrap();
    let paths: Vec<PathBuf> = (0..MEMBERS).map(|n| top.path().join(n.to_string())).collect();
    paths.iter().for_each(|path| std::fs::create_dir(path).unwrap());
    let shelf =
        Arc::new(Shelf(paths.iter().map(|path| (path.clone(), Spindle::default())).collect(), RandomState::new()));
    let pool = Pool::create(shelf.clone(), &paths, "xcode").unwrap();
    Fs::format(pool.clone(), Tuning::default(), Caller::default()).unwrap();
    pool.release();
    let fs = Fs::open(Pool::open(shelf.clone(), &paths, PoolOptions::default()).unwrap(), Tuning::default()).unwrap();
    let maintenance = Maintenance::new(fs.clone(), None);
    let _threads = Threads::start(&maintenance).unwrap();

    let make = |name: &[u8]| fs.make(Inode::ROOT, Some(name), &Template::new(Kind::File, 0o600)).unwrap().inode;
    let (small, large, mut chunk) = (make(b"small"), make(b"large"), vec![0; MIB]);
    fastrand::fill(&mut chunk);
    fs.write(small, 0, &chunk[..50_000], Source::Call(Privileges::Keep)).unwrap();
    shelf.stream("sequential write", || {
        (0..FILE_MIB).for_each(|n| fs.write(large, (n * MIB) as u64, &chunk, Source::Call(Privileges::Keep)).unwrap());
        fs.sync().unwrap();
    });
    fs.commit().unwrap();
    let data_reads = || {
        shelf.0.iter().map(|disk| std::mem::take(&mut disk.1.0.lock().data_reads)).filter(|&reads| reads > 0).count()
    };
    data_reads();
    fs.read(small, 0, &mut chunk).unwrap();
    println!("a file of 50 kB is read from {} member", data_reads());
    shelf.stream("sequential read", || {
        (0..FILE_MIB).for_each(|n| assert_eq!(fs.read(large, (n * MIB) as u64, &mut chunk), Ok(MIB)))
    });

    let wait_until_idle = || {
        while !maintenance.activities().is_empty() {
            std::thread::sleep(Duration::from_millis(20))
        }
    };
    shelf.stream("scrub, alone", || {
        maintenance.command_scrub(ScrubAction::Start).unwrap();
        wait_until_idle();
    });
}
