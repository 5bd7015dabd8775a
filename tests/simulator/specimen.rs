//! A small simulated pool with a row in nearly every table, and a tour of all that reads them.
//! The fuzzers use it too.

use std::sync::{Arc, LazyLock};

use xcodefs::internals::control::Report;
use xcodefs::internals::disk::Area;
use xcodefs::internals::disk::sim::{Machine, World};
use xcodefs::internals::fs::*;
use xcodefs::internals::maintenance::{Maintenance, ScrubAction, Settings};
use xcodefs::internals::meta::{MetaError, Table};
use xcodefs::internals::pool::{Pool, PoolOptions};
use xcodefs::internals::tuning::Tuning;

const WRITE: Source = Source::Call(Privileges::DropAll);

fn tuning() -> Tuning {
    Tuning { cell_bytes: 512, segment_bytes: 9000, log_bytes: 16 << 10, reserve_bytes: 64 << 10, ..Tuning::default() }
}

fn open(machine: &Machine) -> Option<Arc<Fs>> {
    Fs::open(Pool::open(Arc::new(machine.clone()), &[0, 1, 2].map(World::path), PoolOptions::default()).ok()?, tuning())
        .ok()
}

fn machine() -> Machine {
    static WORLD: LazyLock<World> = LazyLock::new(|| {
        let machine = Machine::new(1);
        let paths = [(); 3].map(|()| World::path(machine.world().add_drive(4 << 20)));
        let pool = Pool::create(Arc::new(machine.clone()), &paths, "xcode").unwrap();
        Fs::format(pool.clone(), tuning(), Caller::default(), Default::default()).unwrap();
        pool.release();
        let fs = open(&machine).unwrap();
        let make = |parent, name: &str, kind| {
            fs.make(parent, Some(name.as_bytes()), &Template::new(kind, 0o600)).unwrap().inode
        };
        let directory = make(Inode::ROOT, "d", Kind::Directory);
        let (file, clone, _) =
            (make(directory, "f", Kind::File), make(Inode::ROOT, "c", Kind::File), make(directory, "l", Kind::Symlink));
        (0..8).for_each(|n| fs.write(file, n * 2000, &[n as u8; 1500], WRITE).unwrap());
        fs.commit().unwrap();
        fs.copy((file, 0), (clone, 0), 3000, Privileges::Keep).unwrap();
        fs.set_xattr(file, b"user.a", Some(b"b"), XattrMode::default()).unwrap();
        fs.snapshots().create(Some(b"s")).unwrap();
        fs.write(file, 1000, &[9; 2000], WRITE).unwrap();
        fs.write(file, 9000, &b"compressed, ".repeat(400), WRITE).unwrap();
        Maintenance::new(fs.clone(), None).set(&Settings::parse(["compression=zstd"]).unwrap()).unwrap();
        fs.rename((directory, b"l"), (Inode::ROOT, b"l"), Rename::default()).unwrap();
        let inner = make(directory, "inner", Kind::Directory);
        fs.link(clone, inner, b"link").unwrap();
        fs.snapshots().create(Some(b"t")).unwrap();
        fs.set_attributes(file, &Changes { size: Some(15_000), ..Changes::default() }).unwrap();
        fs.sync().unwrap();
        machine.world().kill();
        machine.world().clone()
    });
    Machine::of(WORLD.clone())
}

/// Any call may fail. None may panic, hang, or take unbounded memory.
fn tour(fs: Arc<Fs>) {
    let maintenance = Maintenance::new(fs.clone(), None);
    let _ = (fs.check_consistency(), Report::new(&maintenance, None), maintenance.command_scrub(ScrubAction::Start));
    for inode in (1..6).map(Inode) {
        let _ = (fs.list(inode, 0, 9), fs.lookup(inode, b"f"), fs.read_link(inode), fs.xattr_names(inode));
        let _ = (
            fs.read(inode, 100, &mut [0; 20_000]),
            fs.seek(inode, 0, Seek::Hole),
            fs.write(inode, 1000, &[1; 3000], WRITE),
        );
        let _ = fs.set_attributes(inode, &Changes { size: Some(9000), permissions: Some(0o644), ..Changes::default() });
        let _ = fs.make(inode, Some(b"new"), &Template::new(Kind::File, 0o600));
    }
    let snapshots = fs.snapshots();
    let _ = (snapshots.diff(b"s", None, |_| Ok(())), snapshots.would_free(&[b"s"]), snapshots.restore(b"s", &[b"d"]));
    let _ = (
        snapshots.send(b"t", SendOptions { from: Some(b"s"), ..SendOptions::default() }, &mut [0; 50_000][..]),
        snapshots.delete(&[b"t"]),
    );
    let _ = (
        fs.rename((Inode(2), b"f"), (Inode::ROOT, b"c"), Rename::default()),
        maintenance.start_rebalance(Some("lexicode")),
    );
    (0..20).for_each(|_| drop((maintenance.flush(), maintenance.run_next_job())));
    let _ = fs.close();
}

/// A row, whether to change its key, where, how many bytes to remove, and what to insert.
pub type RowEdit = (u8, bool, u8, u8, Vec<u8>);
/// The members to spare, as bits; a file, an offset, and what to XOR there.
pub type FileEdit = (u8, u8, u32, Vec<u8>);

pub fn edit_rows(edits: Vec<RowEdit>) {
    let fs = open(&machine()).unwrap();
    let _ = fs.meta().rows().atomically(|rows| {
        let mut all = Vec::new();
        for prefix in Table::ALL.map(Table::key) {
            all.extend(rows.scan_from(&prefix, &prefix)?.flatten());
        }
        for (row, is_key, at, removed, inserted) in edits.into_iter().take(4) {
            let (key, value) = &all[usize::from(row) % all.len()];
            let mut bytes = if is_key { key.fields().to_vec() } else { value.to_vec() };
            let at = usize::from(at) % (bytes.len() + 1);
            bytes.splice(at..bytes.len().min(at + usize::from(removed % 4)), inserted);
            match is_key {
                true => rows.set(key.table().unwrap().key().bytes(&bytes), Some(value.clone())),
                false => rows.set(key.clone(), Some(bytes.into())),
            }
        }
        Ok::<(), MetaError>(())
    });
    tour(fs);
}

pub fn edit_files(edits: Vec<FileEdit>) {
    let machine = machine();
    for (drives, file, offset, pattern) in edits {
        for (_, drive) in machine.world().drives.iter_mut().enumerate().filter(|(n, _)| drives >> n & 1 == 0) {
            let areas = [Area::Top, Area::Meta, Area::Data].into_iter();
            let files: Vec<_> =
                areas.flat_map(|area| drive.listing(area).into_iter().map(move |file| (area, file))).collect();
            let (area, (name, (len, _))) = &files[usize::from(file) % files.len()];
            drive.corrupt(*area, name, u64::from(offset) % (len + 1), &pattern);
        }
    }
    open(&machine).into_iter().for_each(tour);
}

/// A record, what to do with it, where, and what to put there.
pub type StreamEdit = (u8, u8, u8, Vec<u8>);

/// Receives a real stream whose records have been changed behind their checksums. Returns whether it was accepted.
/// Either way the pool must be sound.
pub fn receive_edited(edits: Vec<StreamEdit>) -> bool {
    let fs = open(&machine()).unwrap();
    let mut stream = Vec::new();
    fs.snapshots().send(b"t", SendOptions { from: Some(b"s"), ..SendOptions::default() }, &mut stream).unwrap();
    fs.snapshots().restore(b"s", &[]).unwrap();
    fs.snapshots().delete(&[b"t"]).unwrap();
    let (mut reader, header) = StreamReader::open(&stream[..]).unwrap();
    let mut records = vec![Record::Header(header)];
    while records.last() != Some(&Record::End) {
        records.push(reader.next_record().unwrap().0);
    }
    for (n, how, at, inserted) in edits.into_iter().take(8) {
        let n = usize::from(n) % records.len();
        let other = usize::from(at) % records.len();
        let mut bytes = postcard::to_stdvec(&records[n]).unwrap();
        let at = usize::from(at) % bytes.len();
        bytes.splice(at..=at, inserted);
        match how % 8 {
            0 => records.swap(n, other),
            1 => records[n] = records[other].clone(),
            _ => records[n] = postcard::from_bytes(&bytes).unwrap_or(records[n].clone()),
        }
    }
    let mut edited = Vec::new();
    let mut writer = StreamWriter::new(&mut edited);
    for record in &records {
        let len = if let Record::Change(Change { action: Action::Data { len, .. }, .. }) = record { *len } else { 0 };
        writer.write_with(record, len.min(50_000) as usize, |_| Ok::<(), ()>(())).unwrap().unwrap();
    }
    let is_accepted = fs.snapshots().receive(&edited[..]).is_ok();
    assert_eq!(fs.check_consistency(), Vec::<String>::new());
    fs.make(Inode::ROOT, Some(b"afterwards"), &Template::new(Kind::File, 0o600)).unwrap();
    fs.collector().collect_all().unwrap();
    assert_eq!(fs.check_consistency(), Vec::<String>::new());
    is_accepted
}

/// Any bytes at all.
pub fn receive_bytes(bytes: &[u8]) {
    assert!(open(&machine()).unwrap().snapshots().receive(bytes).is_err());
}
