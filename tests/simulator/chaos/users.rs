//! What users do: single operations, and thousands at a time.

use xcodefs::internals::fs::{FsError, Kind, MAX_NAME_BYTES};

use super::Chaos;
use super::tally::Count;
use crate::model::{split, tree_of};
use crate::workload::{COMPRESSIBLE, Operation};

const FILLER: &str = "/filler";
const FILLER_FILE_BYTES: u64 = 256 << 10;
const MOST_SNAPSHOTS: usize = 3;
pub const WRITE_BYTES: u64 = 16 << 10;

impl Chaos {
    /// Operations are made for the reference tree, so that must be the one that the mount shows.
    pub(super) fn can_operate(&mut self) -> bool {
        self.learn_tree();
        if self.unfinished.is_some() {
            self.learn_how_far();
        }
        self.is_tree_known && self.unfinished.is_none() && !self.rig.is_halted()
    }

    fn learn_how_far(&mut self) {
        let Some(found) = self.attempt("reading", |rig| tree_of(rig.fs())) else { return };
        let part = self.unfinished.take().and_then(|operation| operation.part_towards(&self.rig.tree, &found));
        if let Some(part) = part.filter(|_| found.difference(&self.rig.tree).is_some()) {
            part.apply_to_tree(&mut self.rig.tree).unwrap();
            self.rig.history.push(part);
        }
        self.rig.check_same(&found);
    }

    /// False if storage refused it.
    fn operate(&mut self, operation: &Operation) -> bool {
        if self.unfinished.is_some() && !self.can_operate() {
            return false;
        }
        self.tally.count(Count::Operations);
        let takes_steps = self.shape.edits_in_steps() && operation.edits_data();
        if takes_steps {
            self.rig.history.push_steps(operation.clone());
        }
        let Err(error @ FsError::Store(_)) = self.call(|rig| rig.apply(operation)) else { return true };
        // Deleting what a snapshot has frees nothing, and takes rows.
        let must_fit = match operation {
            Operation::Remove(..) => self.rig.tree.snapshots.is_empty(),
            other => matches!(other, Operation::DeleteSnapshot(_)),
        };
        if error == FsError::FULL && must_fit {
            assert!(self.has_lost_room(), "{operation:?} needs room: {}", self.oracle);
        }
        self.unfinished = takes_steps.then(|| operation.clone());
        self.explain(operation, Err::<(), _>(error));
        false
    }

    /// Whether room that the pool counted on may have been taken from it.
    fn has_lost_room(&self) -> bool {
        let is_too_full = self.rig.machine.world().drives.iter().any(|drive| drive.foreign_bytes > 0);
        let voters = self.oracle.drives(self.rig.fs().pool().roster().voters());
        is_too_full || !self.oracle.excused().is_disjoint(&voters) || self.rig.is_halted()
    }

    pub(super) fn random_operation(&mut self) {
        if self.can_operate() {
            let mut operation = Operation::random(&mut self.rng, &self.rig.tree, self.shape.most_names);
            if let Operation::Write { seed, .. } = &mut operation {
                *seed = self.flavoured(*seed);
            }
            self.operate(&operation);
        }
    }

    pub(super) fn use_flags(&mut self) {
        if self.can_operate()
            && let Some(operation) = Operation::random_on_flags(&mut self.rng, &self.rig.tree)
            && self.operate(&operation)
        {
            self.tally.count(Count::FlagsChanged);
        }
    }

    pub(super) fn use_snapshots(&mut self) {
        if self.can_operate() {
            let operation = Operation::random_on_snapshots(&mut self.rng, &self.rig.tree, MOST_SNAPSHOTS);
            if self.operate(&operation) {
                self.tally.count(if matches!(operation, Operation::Restore(..)) {
                    Count::Restores
                } else {
                    Count::SnapshotsTakenOrDeleted
                });
            }
        }
    }

    pub(super) fn sync(&mut self) {
        if !self.can_operate() {
            return;
        }
        // With nothing of its own to write, a mount vouches for nothing.
        let has_changes = self.rig.fs().has_unsynced_changes();
        let result = self.call(|rig| rig.fs().sync());
        assert!(result != Err(FsError::FULL) || self.has_lost_room(), "what was accepted does not fit");
        if self.explain("sync", result).is_some() && has_changes {
            self.rig.acknowledge();
        }
    }

    pub(super) fn read_everything(&mut self) {
        if self.can_operate()
            && let Some(found) = self.attempt("reading", |rig| tree_of(rig.fs()))
        {
            self.rig.check_same(&found);
        }
    }

    /// In a compressed pool, most writes have something to compress.
    fn flavoured(&self, seed: u64) -> u64 {
        if self.shape.codecs.compresses && !seed.is_multiple_of(4) { seed | COMPRESSIBLE } else { seed }
    }

    fn new_name(&mut self, prefix: &str) -> String {
        self.next_name += 1;
        format!("{prefix}-{}", self.next_name)
    }

    fn write(&mut self, path: &str, offset: u64, len: u64) -> bool {
        let seed = self.rng.u64(..);
        let seed = self.flavoured(seed);
        self.operate(&Operation::Write { path: path.into(), offset: offset as usize, len: len as usize, seed })
    }

    pub(super) fn populate(&mut self) {
        let most_bytes = [2, 40, 400][self.rng.usize(..3)];
        for _ in 0..self.shape.tiny_files {
            let path = self.new_name("/tiny");
            let len = self.rng.u64(1..most_bytes);
            assert!(self.operate(&Operation::Make(path.clone(), Kind::File)) && self.write(&path, 0, len));
        }
        self.fill(self.shape.filler_bytes);
        self.add_segments();
        self.sync();
    }

    /// Makes up for the segments that have been deleted.
    pub(super) fn add_segments(&mut self) {
        let lacking = self.shape.segments.saturating_sub(self.segments());
        if let Ok(geometry) = self.rig.fs().store().space().current_geometry() {
            self.fill(lacking as u64 * geometry.stripe_bytes());
        }
    }

    /// Writes new files until they hold `most_bytes`, or the pool refuses. Returns what they hold.
    pub(super) fn fill(&mut self, most_bytes: u64) -> u64 {
        let mut path = String::new();
        let mut written_bytes = 0;
        while written_bytes < most_bytes {
            let offset = written_bytes % FILLER_FILE_BYTES;
            if offset == 0 {
                path = self.new_name(FILLER);
                if !self.operate(&Operation::Make(path.clone(), Kind::File)) {
                    break;
                }
            }
            let len = WRITE_BYTES.min(most_bytes - written_bytes);
            if !self.write(&path, offset, len) {
                break;
            }
            written_bytes += len;
        }
        written_bytes
    }

    /// Deletes the snapshots and the files that [`Chaos::fill`] made, or leaves each by the chance `to_stay`.
    pub(super) fn make_room(&mut self, to_stay: f64) {
        for name in self.rig.tree.snapshots.clone().into_keys() {
            if self.rng.f64() >= to_stay {
                self.operate(&Operation::DeleteSnapshot(name));
            }
        }
        let paths: Vec<String> = self.rig.tree.paths(Kind::File).into_iter().cloned().collect();
        for path in paths {
            let is_large = path.starts_with(FILLER) || self.rig.tree.node(&path).data.len() as u64 >= FILLER_FILE_BYTES;
            if is_large && self.rng.f64() >= to_stay {
                self.operate(&Operation::Remove(path, false));
            }
        }
    }

    /// One kind of change to most files. Returns how many were accepted before the pool refused a few.
    fn change_files(&mut self) -> usize {
        let mut paths: Vec<String> = self.rig.tree.paths(Kind::File).into_iter().cloned().collect();
        self.rng.shuffle(&mut paths);
        paths.truncate(self.rng.usize(paths.len() / 2..=paths.len()));
        let kind = self.rng.u8(..10);
        log::debug!("change {kind} to {} files", paths.len());
        let mut accepted = 0;
        for (n, path) in paths.into_iter().enumerate() {
            let size = self.rig.tree.node(&path).data.len();
            let operation = match kind {
                0..4 => {
                    let name = self.new_name("long");
                    let new = format!("{}/{name:_<MAX_NAME_BYTES$}", split(&path).0);
                    Operation::Rename(path, new, false)
                }
                4 => Operation::Truncate(path, size / 2),
                5 => Operation::Punch(path, size / 3, 1 + size / 3),
                6 => Operation::Chmod(path, self.rng.u32(..0o1000)),
                7 => Operation::Xattr(path, 0, Some(self.rng.usize(..300))),
                8 => Operation::Write { path, offset: size / 2, len: 1, seed: self.rng.u64(..) },
                _ => Operation::Remove(path, false),
            };
            accepted += usize::from(self.operate(&operation));
            if n > accepted + 5 {
                break;
            }
        }
        accepted
    }

    pub(super) fn change_many_files(&mut self) {
        if self.can_operate() {
            self.change_files();
        }
    }

    /// Such changes may be refused. They may cost no member, and deleting must work afterwards.
    pub(super) fn change_a_full_pool(&mut self) {
        if self.rng.bool() {
            self.bring_all_back();
        }
        if !self.can_operate() {
            return;
        }
        self.fill(u64::MAX);
        for _ in 0..self.change_files() {
            self.tally.count(Count::ChangesOnFullPools);
        }
        self.sync();
        if self.rng.bool() && self.can_operate() {
            self.make_room(0.5);
            self.sync();
        }
    }
}
