//! Compressed pools: what they read, and what they take.

use xcodefs::internals::disk::Area;
use xcodefs::internals::fs::{Inode, Kind, Privileges, Source};
use xcodefs::internals::maintenance::{Refusal, Settings};
use xcodefs::internals::store::ledger;
use xcodefs::internals::tuning::Tuning;

use crate::model::resolve;
use crate::rig::{Codecs, Rig};
use crate::workload::{Operation, bytes, words};

const KIB: usize = 1 << 10;
const MIB: usize = 1 << 20;

fn pool(drive_bytes: usize, setting: &str) -> Rig {
    let rig = Rig::with(1, "xcode", &[drive_bytes as u64; 5], Tuning::default(), Codecs::default());
    set(&rig, setting);
    rig
}

fn set(rig: &Rig, setting: &str) {
    rig.maintenance().set(&Settings::parse([&*format!("compression={setting}")]).unwrap()).unwrap();
}

fn put(rig: &mut Rig, path: &str, data: &[u8]) -> Inode {
    rig.apply(&Operation::Make(path.into(), Kind::File)).unwrap();
    let inode = resolve(rig.fs(), path).unwrap();
    for (n, part) in data.chunks(MIB).enumerate() {
        rig.fs().write(inode, (n * MIB) as u64, part, Source::Call(Privileges::Keep)).unwrap();
    }
    let number = rig.tree.names[path];
    std::rc::Rc::make_mut(rig.tree.nodes.get_mut(&number).unwrap()).data = data.to_vec();
    inode
}

/// What the stripes hold, and what they take.
fn live_and_stored(rig: &Rig) -> (usize, usize) {
    let totals = rig.fs().meta().read(ledger::totals).unwrap();
    (totals.live_bytes as usize, totals.stored_bytes as usize)
}

fn data_read_by(rig: &Rig, work: impl FnOnce()) -> usize {
    let total = || rig.machine.world().drives.iter().map(|drive| drive.read_bytes as usize).sum::<usize>();
    let before = total();
    work();
    total() - before
}

fn rebalance(rig: &mut Rig) -> usize {
    let moved_bytes = rig.fs().moved_bytes();
    rig.maintenance().start_rebalance(None).unwrap();
    rig.settle();
    rig.check_healthy();
    (rig.fs().moved_bytes() - moved_bytes) as usize
}

#[test]
fn an_overwrite_reads_nothing_and_a_small_read_one_frame() {
    let mut rig = pool(32 * MIB, "zstd");
    let inode = put(&mut rig, "/text", &words(8 * MIB, 1));
    rig.settle();
    let frame_bytes = 64 * KIB * live_and_stored(&rig).0 / (8 * MIB);
    assert!(frame_bytes < 32 * KIB);
    for block in (100..2000).step_by(97) {
        let read = data_read_by(&rig, || assert_eq!(rig.fs().read(inode, block * 4096, &mut [0; 4096]), Ok(4096)));
        assert!(read <= frame_bytes.next_multiple_of(16 * KIB) + 16 * KIB, "block {block} takes {read}");
    }
    let columns = rig.machine.world().drives[0].listing(Area::Data);
    let overwrite = || {
        rig.fs().write(inode, 1_000_000, &[1; 100], Source::Call(Privileges::Keep)).unwrap();
        rig.fs().sync().unwrap();
    };
    assert_eq!(data_read_by(&rig, overwrite), 0);
    assert!(rig.machine.world().drives[0].listing(Area::Data).keys().eq(columns.keys()));
}

#[test]
fn noise_is_stored_as_without_compression_and_zeros_shrink_32_times() {
    let [plain, tried] = ["off", "zstd"].map(|setting| {
        let mut rig = pool(32 * MIB, setting);
        put(&mut rig, "/noise", &bytes(8 * MIB, 1));
        rig.settle();
        (live_and_stored(&rig), rig.fs().meta().read(ledger::saved_bytes))
    });
    assert_eq!(plain, tried);

    let mut rig = pool(32 * MIB, "zstd");
    put(&mut rig, "/zeros", &vec![0; 32 * MIB]);
    put(&mut rig, "/repeats", &bytes(4 * KIB, 1).repeat(KIB));
    rig.settle();
    assert!((MIB..MIB + 400 * KIB).contains(&live_and_stored(&rig).0), "{:?}", live_and_stored(&rig));
    assert!(rig.fs().meta().rows().inline_bytes() < 240 * KIB as u64);
    rig.check_healthy();
}

#[test]
fn a_rebalance_converts_once_in_either_direction_and_keeps_clones_and_snapshots_shared() {
    let mut rig = pool(48 * MIB, "off");
    put(&mut rig, "/text", &words(6 * MIB, 1));
    put(&mut rig, "/only in the snapshot", &words(6 * MIB, 2));
    rig.apply(&Operation::Make("/clone".into(), Kind::File)).unwrap();
    rig.settle();
    rig.apply(&Operation::Copy { from: ("/text".into(), 0), to: ("/clone".into(), 0), len: 6 * MIB }).unwrap();
    rig.apply(&Operation::Snapshot("s0".into())).unwrap();
    rig.apply(&Operation::Remove("/only in the snapshot".into(), false)).unwrap();
    rig.settle();
    let (plain_bytes, _) = live_and_stored(&rig);
    assert!(plain_bytes <= 12 * MIB);

    let mut sizes = Vec::new();
    for setting in ["zstd", "zstd:9", "off"] {
        set(&rig, setting);
        assert!(rebalance(&mut rig) > 0);
        assert_eq!(rebalance(&mut rig), 0, "{setting}");
        let (live_bytes, stored_bytes) = live_and_stored(&rig);
        assert_eq!(live_bytes + rig.report().compression.saved_bytes as usize, plain_bytes);
        assert!(stored_bytes < live_bytes + MIB / 2);
        sizes.push(live_bytes);
    }
    assert!(sizes[0] < plain_bytes / 2 && sizes[1] < sizes[0] && sizes[2] == plain_bytes, "{sizes:?}");
}

#[test]
fn a_pool_holds_more_than_its_size_and_is_not_unpacked_where_that_would_not_fit() {
    let mut rig = pool(16 * MIB, "zstd");
    let offered_bytes = rig.fs().usage().unwrap().available_bytes as usize;
    for n in 0..offered_bytes * 3 / 2 / MIB {
        put(&mut rig, &format!("/{n}"), &words(MIB, n as u64));
    }
    rig.settle();
    set(&rig, "off");
    assert!(matches!(rig.maintenance().start_rebalance(None), Err(Refusal::NoRoom { .. })));
    rig.check_healthy();
}

#[test]
fn frames_that_are_nearly_dead_give_their_space_back() {
    let mut rig = pool(32 * MIB, "zstd");
    put(&mut rig, "/text", &words(16 * MIB, 1));
    rig.settle();
    let (_, stored_bytes) = live_and_stored(&rig);
    for at in (0..16 * MIB).step_by(64 * KIB) {
        rig.apply(&Operation::Punch("/text".into(), at, 63 * KIB)).unwrap();
    }
    rig.settle();
    assert!(live_and_stored(&rig).1 < stored_bytes / 5, "{:?} of {stored_bytes}", live_and_stored(&rig));
    rig.check_healthy();
}

#[test]
fn a_file_that_was_written_in_order_is_not_scattered() {
    let mut rig = pool(32 * MIB, "zstd");
    let mixed: Vec<Vec<u8>> = (0..8).flat_map(|n| [words(MIB, n), bytes(MIB, n)]).collect();
    let inode = put(&mut rig, "/mixed", &mixed.concat());
    rig.settle();
    assert_eq!((rig.fs().is_scattered(inode, &(0..u64::MAX)), rig.fs().moved_bytes()), (Ok(false), 0));
    let (live_bytes, _) = live_and_stored(&rig);
    assert!((7 * MIB..12 * MIB).contains(&live_bytes), "{live_bytes}");
    let read = data_read_by(&rig, || rig.check_current());
    assert!(read < 2 * live_bytes, "reading {live_bytes} takes {read}");
}
