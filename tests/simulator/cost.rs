//! What one operation may cost, for awkward shapes of files. It is counted in rows and bytes, and not timed.

use xcodefs::internals::fs::{Allocation, Changes, FsError, Inode, Kind, Privileges, Source, Template};
use xcodefs::internals::meta::{LEAST_PIECE_BYTES, Table};
use xcodefs::internals::pool::Priority;
use xcodefs::internals::step::Step;
use xcodefs::internals::store::{StripeHead, StripeId};
use xcodefs::internals::tuning::Tuning;

use crate::model::read_all;
use crate::rig::{Rig, small_tuning};
use crate::workload::bytes;

const MIB: u64 = 1 << 20;
const CALL: Source = Source::Call(Privileges::Keep);

/// With stripes of the real size.
fn roomy_pool() -> Rig {
    Rig::new(1, "xcode", &[64 * MIB; 7], Tuning::default())
}

/// A few hundred extents take several steps here.
fn pool_of_short_steps() -> Rig {
    Rig::new(1, "xcode", &[16 * MIB; 5], Tuning { step_bytes: 16 << 10, ..small_tuning() })
}

fn make(rig: &Rig, name: &str) -> Inode {
    let inode = rig.fs().make(Inode::ROOT, Some(name.as_bytes()), &Template::new(Kind::File, 0o600)).unwrap().inode;
    rig.fs().forget(inode, 1);
    inode
}

/// A file of `pieces` bytes that lie `gap` apart, with its contents.
fn scattered(rig: &Rig, name: &str, pieces: usize, gap: usize) -> (Inode, Vec<u8>) {
    let inode = make(rig, name);
    let mut data = vec![0; (pieces - 1) * gap + 1];
    for n in 0..pieces {
        data[n * gap] = 1 + (n % 255) as u8;
        rig.fs().write(inode, (n * gap) as u64, &data[n * gap..][..1], CALL).unwrap();
    }
    rig.fs().commit().unwrap();
    (inode, data)
}

fn stripes(rig: &Rig) -> Vec<(StripeId, StripeHead)> {
    let rows = rig.fs().meta().rows().list(&Table::Stripes.key(), &Table::Stripes.key(), usize::MAX).unwrap();
    rows.into_iter().map(|(key, head)| (StripeId::from_key(&key).unwrap(), head)).collect()
}

fn changed_bytes(rig: &Rig) -> u64 {
    rig.fs().meta().rows().footprint().bytes()
}

#[test]
fn no_stripe_gets_more_owners_than_its_size_allows_and_compaction_leaves_the_padding_alone() {
    let mut rig = roomy_pool();
    let (inode, data) = scattered(&rig, "dense", 30_000, 2);
    rig.maintenance().start_rebalance(Some("xcode:5")).unwrap();
    rig.settle();
    let stripe_bytes = rig.fs().store().space().current_geometry().unwrap().stripe_bytes();
    let owners: Vec<u64> = stripes(&rig).iter().map(|(_, head)| head.owners).collect();
    assert!(owners.len() > 2 && owners.iter().all(|owners| owners * LEAST_PIECE_BYTES <= stripe_bytes), "{owners:?}");
    assert!(rig.report().moved_bytes < 2 * 30_000 * LEAST_PIECE_BYTES);
    assert!(read_all(rig.fs(), inode).unwrap() == data);
    assert_eq!(rig.fs().check_consistency(), Vec::<String>::new());
}

#[test]
fn overwriting_one_piece_of_a_crowded_stripe_does_not_rewrite_its_row() {
    let mut rig = roomy_pool();
    let (inode, _) = scattered(&rig, "dense", 20_000, 100);
    rig.fs().write(inode, 0, b"x", CALL).unwrap();
    assert!(changed_bytes(&rig) < 2000, "{} bytes", changed_bytes(&rig));
    let before = stripes(&rig).remove(0).1;
    rig.settle();
    let after = stripes(&rig).remove(0).1;
    assert_eq!((after.owners, after.live_bytes), (before.owners - 1, before.live_bytes - 1));
}

#[test]
fn the_mover_holds_a_bounded_number_of_pieces() {
    let rig = roomy_pool();
    scattered(&rig, "dense", 90_000, 2);
    let ids: Vec<StripeId> = stripes(&rig).into_iter().map(|(id, _)| id).collect();
    let mut mover = rig.fs().mover().begin(Priority::Background);
    let finished = mover.take_stripes(&ids).unwrap();
    assert!(mover.is_full() && (1..ids.len()).contains(&finished), "{finished} of {}", ids.len());
}

/// Cuts the power at one write after another of `edit`, and returns the states that are left, each once.
fn states_after_cuts(mut start: Rig, inode: Inode, edit: impl Fn(&Rig) -> Result<(), FsError>) -> Vec<Vec<u8>> {
    start.fs().close().unwrap();
    start.mounted = None;
    let mut states = Vec::new();
    for writes in (0..).step_by(29) {
        let mut rig = start.copy();
        rig.open(false).unwrap();
        let changes = rig.machine.world().changes;
        rig.machine.world().halts_at = Some(changes + writes);
        let is_done = edit(&rig).and_then(|()| rig.fs().sync()).is_ok() && !rig.is_halted();
        rig.cut_power();
        rig.open(false).unwrap();
        assert_eq!(rig.fs().check_consistency(), Vec::<String>::new());
        states.push(read_all(rig.fs(), inode).unwrap());
        if is_done {
            break;
        }
    }
    states.dedup();
    assert!(states.len() > 3, "the edit took no steps");
    states
}

#[test]
fn a_truncation_that_fits_in_one_step_is_one_operation_and_so_cannot_fail_when_it_is_done() {
    let rig = roomy_pool();
    let (inode, _) = scattered(&rig, "dense", 100, 7);
    // Enough to fill a stripe, so that the pieces become extents.
    rig.fs().write(make(&rig, "filler"), 0, &vec![1; MIB as usize], CALL).unwrap();
    rig.fs().commit().unwrap();
    let before = rig.fs().meta().rows().operations();
    assert_eq!(rig.fs().set_attributes(inode, &Changes { size: Some(1), ..Changes::default() }).unwrap().size, 1);
    assert_eq!(rig.fs().meta().rows().operations(), before + 1);
}

#[test]
fn a_crash_in_a_long_truncation_leaves_a_shorter_file_and_no_hole() {
    let rig = pool_of_short_steps();
    let (inode, data) = scattered(&rig, "dense", 400, 7);
    let shorten = Changes { size: Some(100), ..Changes::default() };
    let states = states_after_cuts(rig, inode, |rig| rig.fs().set_attributes(inode, &shorten).map(drop));
    assert!(states.iter().all(|state| data.starts_with(state)));
    assert_eq!(states.last().unwrap().len(), 100);
}

#[test]
fn a_crash_in_a_long_overwrite_or_hole_leaves_the_new_bytes_and_then_the_old() {
    for is_hole in [false, true] {
        let rig = pool_of_short_steps();
        let (inode, old) = scattered(&rig, "dense", 400, 7);
        let new = if is_hole { vec![0; old.len()] } else { bytes(old.len(), 1) };
        let hole = Allocation { zero: true, keep_size: true };
        let states = states_after_cuts(rig, inode, |rig| match is_hole {
            true => rig.fs().allocate(inode, 0, old.len() as u64, hole, Privileges::Keep),
            false => rig.fs().write(inode, 0, &new, CALL),
        });
        for state in &states {
            let done = state.iter().zip(&new).take_while(|(found, new)| found == new).count();
            assert!(state[done..] == old[done..]);
        }
        assert!(*states.last().unwrap() == new);
    }
}

#[test]
fn a_copy_of_very_many_extents_is_whole_and_shares_them() {
    let rig = pool_of_short_steps();
    let (from, data) = scattered(&rig, "from", 1500, 7);
    let (to, _) = scattered(&rig, "to", 2000, 5);
    assert_eq!(rig.fs().copy((from, 0), (to, 0), u64::MAX, Privileges::Keep), Ok(data.len() as u64));
    assert!(read_all(rig.fs(), to).unwrap() == data);
    assert!(stripes(&rig).iter().filter(|(_, head)| head.shared).count() > 10);
    assert_eq!(rig.fs().check_consistency(), Vec::<String>::new());
}

#[test]
fn open_orphans_cost_the_flusher_nothing_and_hold_up_no_other() {
    let mut rig = roomy_pool();
    let template = Template::new(Kind::File, 0o600);
    let open: Vec<Inode> = (0..20_000).map(|_| rig.fs().make(Inode::ROOT, None, &template).unwrap().inode).collect();
    make(&rig, "deleted");
    rig.fs().remove(Inode::ROOT, b"deleted", false).unwrap();
    rig.settle();
    assert_eq!((rig.fs().collector().collect_some(1), rig.fs().inodes()), (Ok(Step::Done), Ok(20_001)));
    open.into_iter().for_each(|inode| rig.fs().forget(inode, 1));
    rig.settle();
    assert_eq!(rig.fs().inodes(), Ok(1));
}

#[test]
fn changes_all_over_the_metadata_are_committed_before_their_pages_add_up() {
    let tuning = Tuning { dirty_rows: 100_000, dirty_pages: 20, dirty_bytes: 8 * MIB, ..small_tuning() };
    let rig = Rig::new(1, "xcode", &[16 * MIB; 5], tuning);
    let inodes: Vec<Inode> = (0..4000).map(|n| make(&rig, &n.to_string())).collect();
    for &inode in inodes.iter().step_by(40) {
        rig.fs().set_attributes(inode, &Changes { permissions: Some(0o644), ..Changes::default() }).unwrap();
        assert!(rig.fs().meta().rows().footprint().pages() <= 45);
    }
}

#[test]
fn moving_a_file_with_many_copies_takes_no_more_room_than_it_had() {
    let rig = Rig::new(1, "xcode:3", &[64 * MIB; 3], Tuning::default());
    let original = make(&rig, "original");
    rig.fs().write(original, 0, &bytes(500_000, 1), CALL).unwrap();
    rig.fs().commit().unwrap();
    for n in 0..1500 {
        rig.fs().copy((original, 0), (make(&rig, &n.to_string()), 0), 480_000, Privileges::Keep).unwrap();
    }
    let ids: Vec<StripeId> = stripes(&rig).into_iter().map(|(id, _)| id).collect();
    let mut mover = rig.fs().mover().begin(Priority::Background);
    mover.take_stripes(&ids).unwrap();
    assert_eq!(mover.queued_bytes(), ids.len() as u64 * (48 << 10));
}

#[test]
fn very_many_damaged_files_are_counted_and_can_all_be_listed() {
    let mut rig = Rig::new(1, "xcode", &[32 * MIB; 7], Tuning { cell_bytes: 512, ..Tuning::default() });
    let inode = make(&rig, "file");
    rig.fs().write(inode, 0, &bytes(100_000, 1), CALL).unwrap();
    let directory =
        rig.fs().make(Inode::ROOT, Some(b"directory"), &Template::new(Kind::Directory, 0o700)).unwrap().inode;
    let mut expected = vec!["file".to_owned()];
    for name in (0..5000).map(|n| format!("{n:0250}")) {
        rig.fs().link(inode, directory, name.as_bytes()).unwrap();
        expected.push(format!("directory/{name}"));
    }
    expected.sort();
    rig.settle();
    (0..3).for_each(|drive| rig.machine.world().unplug(drive));
    rig.tend_members();
    let mut report = rig.report();
    assert!(report.damaged_count == 5001 && report.damaged_files.len() < 4000);
    report.complete(rig.fs());
    assert!(report.damaged_files == expected);
}

/// Each page that has to be fetched makes the operation start again, also in the middle of a step.
#[test]
fn a_long_edit_over_cold_metadata_skips_nothing() {
    let tuning = Tuning { step_bytes: 256 << 10, cache_bytes: 32 << 10, dirty_rows: 5000, ..small_tuning() };
    let mut rig = Rig::new(1, "xcode", &[64 * MIB; 5], tuning);
    let (inode, mut data) = scattered(&rig, "cold", 40_000, 20);
    rig.unmount();
    rig.open(false).unwrap();
    let new = bytes(data.len() - 200, 7);
    rig.fs().write(inode, 100, &new, CALL).unwrap();
    data[100..][..new.len()].copy_from_slice(&new);
    assert!(read_all(rig.fs(), inode).unwrap() == data);
    assert_eq!(rig.fs().check_consistency(), Vec::<String>::new());
}
