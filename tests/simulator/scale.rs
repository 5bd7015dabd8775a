//! Work and memory that must not grow with the pool, counted and not timed.

use xcodefs::internals::disk::Area;
use xcodefs::internals::fs::{Inode, Kind, Privileges, Source, Template, XattrMode};
use xcodefs::internals::tuning::Tuning;

use crate::model::resolve;
use crate::rig::{Rig, small_tuning};

const MIB: u64 = 1 << 20;

#[test]
fn a_member_that_missed_little_reads_little_to_rejoin_and_is_verified_afterwards() {
    let mut rig = Rig::new(1, "xcode", &[256 * MIB; 5], small_tuning());
    for n in 0..400 {
        let name = format!("user.{n}");
        rig.fs().set_xattr(Inode::ROOT, name.as_bytes(), Some(&[1; 60_000]), XattrMode::default()).unwrap();
    }
    rig.unmount();
    rig.machine.world().unplug(0);
    rig.open(false).unwrap();
    rig.write("/missed", 0, 100).unwrap();
    rig.unmount();
    let mut world = rig.machine.world();
    let pages_bytes = world.drives[0].listing(Area::Meta)["pages"].0;
    world.drives[0].corrupt(Area::Meta, "pages", pages_bytes / 2, &[1]);
    world.plug(0);
    let before = world.drives[0].read_bytes;
    drop(world);

    rig.open(false).unwrap();
    let read_bytes = rig.machine.world().drives[0].read_bytes - before;
    assert!(pages_bytes > 24 * MIB && read_bytes < pages_bytes / 3, "{read_bytes} of {pages_bytes}");
    rig.settle();
    assert_eq!(rig.scrub().corrupt, 0);
}

#[test]
fn a_writer_that_nothing_flushes_for_is_held_back() {
    let mut rig = Rig::xcode(5);
    rig.write("/stream", 0, 1).unwrap();
    let (fs, inode) = (rig.fs(), resolve(rig.fs(), "/stream").unwrap());
    for n in 0..300 {
        fs.write(inode, n * 10_000, &[n as u8; 10_000], Source::Call(Privileges::Keep)).unwrap();
        assert!(fs.meta().rows().inline_bytes() <= rig.tuning.dirty_bytes + 10_000);
    }
}

#[test]
fn cold_pages_come_from_all_members_and_a_listing_fetches_its_inodes_ahead() {
    let mut rig = Rig::new(1, "xcode", &[64 * MIB; 5], Tuning::default());
    let make =
        |n: u32| rig.fs().make(Inode::ROOT, Some(&n.to_string().into_bytes()), &Template::new(Kind::File, 0o600));
    let inodes: Vec<Inode> = (0..30_000).map(|n| make(n).unwrap().inode).step_by(500).collect();
    rig.unmount();
    rig.open(true).unwrap();
    let read_bytes = || rig.machine.world().drives.iter().map(|drive| drive.read_bytes).collect::<Vec<u64>>();
    let before = read_bytes();
    rig.fs().fetch_inodes(inodes.iter().copied());
    let after = read_bytes();
    assert!(before.iter().zip(&after).all(|(before, after)| before < after), "{before:?} {after:?}");
    inodes.iter().for_each(|&inode| assert_eq!(rig.fs().attributes(inode).unwrap().inode, inode));
    assert_eq!(read_bytes(), after);
}
