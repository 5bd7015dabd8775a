//! What the kernel has to be told, or not told, because of snapshots.
//!
//! A snapshot may hold a set-id program that has since been mended, or a device whose permissions have been tightened.
//! On a `nosuid` and `nodev` mount, which is the default, the kernel keeps those from acting, and they are shown as they
//! were. On any other they are shown without what would make them act.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Instant;

use fuser::INodeNo;

use super::connection::Connection;
use super::convert::{Answer, guard, inode};
use crate::fs::{Attributes, CAPABILITY, FsError, Inode, Kind, Result, Stale};
use crate::mountinfo;

const SET_ID: u32 = libc::S_ISUID | libc::S_ISGID;

/// What the kernel lets act on this mount.
#[derive(Default)]
pub(super) struct Powers {
    set_id: AtomicBool,
    devices: AtomicBool,
}

impl Powers {
    /// Reads the flags of the mounts of `device`. True if they have changed.
    pub fn read(&self, device: u64) -> bool {
        let mounts = mountinfo::own();
        let flags = [(&self.set_id, "nosuid"), (&self.devices, "nodev")];
        let changed = flags.map(|(flag, option)| {
            let acts = has_mount_without(&mounts, device, option);
            flag.swap(acts, Ordering::AcqRel) != acts
        });
        changed.contains(&true)
    }

    pub fn disarm(&self, file: &mut Attributes) {
        if !file.inode.is_of_snapshots() {
            return;
        }
        if file.kind == Kind::File && self.set_id.load(Ordering::Acquire) {
            file.permissions &= !SET_ID;
        }
        // No driver has the number zero.
        if self.devices.load(Ordering::Acquire) {
            file.device = 0;
        }
    }

    pub fn hides_xattr(&self, inode: Inode, name: &[u8]) -> bool {
        inode.is_of_snapshots() && name == CAPABILITY && self.set_id.load(Ordering::Acquire)
    }
}

fn has_mount_without(mounts: &[mountinfo::Entry], device: u64, option: &str) -> bool {
    mounts.iter().any(|mount| mount.device_number() == Some(device) && !mount.has_option(option))
}

impl Connection {
    /// Refuses to run a privileged program of a snapshot through a mount that has become `suid` behind the daemon's back.
    pub(super) fn check_executable(&self, inode: Inode, thread: u32) -> Result<()> {
        if !inode.is_of_snapshots() || self.powers.set_id.load(Ordering::Acquire) {
            return Ok(());
        }
        let is_privileged =
            self.fs.attributes(inode)?.permissions & SET_ID != 0 || self.fs.xattr(inode, CAPABILITY).is_ok();
        if is_privileged && has_mount_without(&mountinfo::of_process(thread), self.device_number(), "nosuid") {
            return Err(FsError::NotPermitted);
        }
        Ok(())
    }

    /// Comes before a change of names, or an `open` for writing. The kernel may have found `nodes` by their names from before
    /// a restore, and would then write to a file that has none. ESTALE makes it look the whole path up again.
    pub(super) fn check_looked_up(&self, thread: u32, nodes: &[INodeNo], arrival: Instant) -> Answer<()> {
        if !self.fs.snapshots().is_unsettled() {
            return Ok(());
        }
        let inodes: Vec<Inode> = nodes.iter().copied().map(inode).collect();
        guard(|| {
            let Some(restore) = self.fs.snapshots().await_restore(&inodes)? else { return Ok(()) };
            let is_second_try = self.sent_back.is_second_try(restore, thread, &inodes, arrival);
            if is_second_try && !self.has_restore_unnamed(&inodes)? { Ok(()) } else { Err(FsError::Stale) }
        })
    }

    /// No path leads to such a file, whatever the kernel believes.
    fn has_restore_unnamed(&self, inodes: &[Inode]) -> Result<bool> {
        let is_nameless = |&inode: &Inode| self.fs.attributes(inode).is_ok_and(|found| found.links == 0);
        let nameless: Vec<Inode> = inodes.iter().copied().filter(is_nameless).collect();
        Ok(!nameless.is_empty() && self.fs.snapshots().await_restore(&nameless)?.is_some())
    }

    pub(super) fn note_lookup(&self, thread: u32, parent: Inode, found: Option<Inode>) {
        if self.fs.snapshots().is_unsettled() {
            self.sent_back.note_lookup(thread, parent, found);
        }
    }

    /// For a remount. Not for a thread that serves requests.
    pub fn follow_mount_flags(&self) {
        if self.powers.read(self.device_number()) {
            let held = self.fs.held_inodes().into_iter().filter(|inode| inode.is_of_snapshots());
            self.forget_stale(held.map(Stale::Attributes).chain([Stale::SnapshotDirectory]).collect());
        }
    }

    /// Has the kernel hand over what programs have stored through mappings, so that a snapshot has it and a restore is
    /// not overwritten by it. Only root can have that done without dropping the pages.
    pub fn collect_for_snapshot(&self) {
        if self.fs.check_writable().is_ok()
            && !self.fs.snapshots().is_receiving()
            && self.collect_mapped_pages().is_err()
        {
            let files = self.writers.mappable().into_iter();
            self.drop_pages(files.filter(|&inode| !self.unstored.has_refused(inode)).collect());
        }
    }

    /// Not for a thread that serves requests.
    pub(super) fn forget_stale(&self, stale: Vec<Stale>) {
        let mut names = Vec::new();
        let mut files = Vec::new();
        for stale in stale {
            match stale {
                Stale::Name(parent, name) => names.push((parent, OsStr::from_bytes(&name).into())),
                Stale::SnapshotDirectory => {
                    let name = self.fs.snapshot_directory();
                    if self.fs.find(Inode::ROOT, name).is_none_or(Inode::is_of_snapshots) {
                        names.push((Inode::ROOT, OsStr::from_bytes(name).into()));
                    }
                }
                Stale::Attributes(inode) if !self.unstored.has_refused(inode) => self.cache().forget_attributes(inode),
                Stale::Attributes(inode) | Stale::Contents(inode) => files.push(inode),
            }
        }
        // With a greater size, the padding of the old last page would be served.
        self.drop_pages_and_refusals(files.clone());
        self.raise_sizes(files.iter().copied().filter(|&inode| self.is_open(inode)));
        if files.iter().any(|inode| !inode.is_of_snapshots()) {
            *self.forgot_contents_at.lock() = Some(Instant::now());
        }
        files.iter().for_each(|&inode| self.writers.set_size_in_doubt(inode, true));
        self.cache().forget_names(names);
        // `raise_sizes` has left these out. Opening them makes the kernel ask for their sizes.
        files.retain(|&inode| self.writers.can_map(inode));
        if !files.is_empty() {
            let _ = self.sync_through_mount(&files);
        }
    }
}
