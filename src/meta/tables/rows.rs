//! The metadata as it is now: the active changes, over the frozen ones, over the committed view.
//!
//! [`Table::Inline`] is small and is consulted by every read and write, so all of it stays in memory. So does
//! [`Table::Snapshots`], which every change consults.

use std::collections::BTreeMap;
use std::sync::Arc;

use bytes::Bytes;

use super::database::Changes;
use super::encoding::Row;
use super::footprint::Footprint;
use super::key::{Key, Table};
use super::merge::merge_layers;
use super::view::CommittedView;
use crate::meta::error::MetaError;
use crate::tuning::{Bug, Tuning};

/// The least room that a piece of a file takes in a stripe. It bounds how many pieces a stripe holds, and so the size
/// of the stripe's row and of the unfinished stripe in memory.
pub const LEAST_PIECE_BYTES: u64 = 64;

/// A row in the active layer.
#[derive(Clone)]
struct Change {
    /// `None` deletes the row.
    value: Option<Bytes>,
    /// Still to be written to the log.
    is_unlogged: bool,
    /// Neither a commit nor the log has the row, so deleting it leaves nothing to record. It is worked out only for
    /// inline rows, most of which are packed, and so deleted, before either takes them.
    is_only_in_memory: bool,
    /// The attempt that made it. Only an attempt's first change of a key has to be undone.
    attempt: u64,
}

/// What a key was before the running operation touched it.
struct Undo {
    key: Key,
    change: Option<Change>,
    /// Its value, if its table is kept in memory.
    resident: Option<Bytes>,
}

pub struct Rows {
    /// The changes since the last commit began.
    active: BTreeMap<Key, Change>,
    /// The changes that a commit is applying, or has failed to apply.
    frozen: Arc<Changes>,
    committed: Arc<CommittedView>,
    /// All of [`Table::Inline`], with the changes applied.
    inline: BTreeMap<Key, Bytes>,
    inline_bytes: u64,
    /// Likewise all of [`Table::Snapshots`].
    snapshots: BTreeMap<Key, Bytes>,
    footprint: Footprint,
    /// The keys of all active changes that are unlogged, and perhaps others: see [`Rows::tidy_unlogged`].
    unlogged: Vec<Key>,
    /// How to take back the running operation. Empty between operations.
    undo: Vec<Undo>,
    /// Like `operations`, but counts those that failed or changed nothing too.
    attempts: u64,
    operations: u64,
    next_commit: u64,
    tuning: Tuning,
}

/// The room that a piece of `len` bytes takes in a stripe, its padding included.
pub fn padded_len(len: u64) -> u64 {
    len.max(LEAST_PIECE_BYTES)
}

fn room_for(inline: &Bytes) -> u64 {
    padded_len(inline.len() as u64)
}

impl Rows {
    pub(in crate::meta) fn new(committed: Arc<CommittedView>, tuning: &Tuning) -> Result<Rows, MetaError> {
        let inline: BTreeMap<Key, Bytes> = committed.range(&Table::Inline.key())?.collect::<Result<_, _>>()?;
        let snapshots = committed.range(&Table::Snapshots.key())?.collect::<Result<_, _>>()?;
        Ok(Rows {
            active: BTreeMap::new(),
            frozen: Arc::default(),
            snapshots,
            committed,
            inline_bytes: inline.values().map(room_for).sum(),
            inline,
            footprint: Footprint::default(),
            unlogged: Vec::new(),
            undo: Vec::new(),
            attempts: 0,
            operations: 0,
            next_commit: 1,
            tuning: tuning.clone(),
        })
    }

    /// See [`Tuning::has_planted`].
    pub fn has_planted(&self, bug: Bug) -> bool {
        self.tuning.has_planted(bug)
    }

    /// What the layers in memory say of a row: nothing, that it is deleted, or its value.
    fn changed(&self, key: &Key) -> Option<&Option<Bytes>> {
        match self.active.get(key) {
            Some(change) => Some(&change.value),
            None => self.frozen.get(key),
        }
    }

    /// Whether the row has changed since the last commit began.
    pub fn is_changed(&self, key: &Key) -> bool {
        self.active.contains_key(key)
    }

    pub fn get_bytes(&self, key: &Key) -> Result<Option<Bytes>, MetaError> {
        match self.changed(key) {
            Some(value) => Ok(value.clone()),
            None => self.committed.read(key, Bytes::copy_from_slice),
        }
    }

    /// Copies nothing, so the front of a long row is as cheap to get as a short row.
    pub fn get<R: Row>(&self, key: &Key) -> Result<Option<R>, MetaError> {
        match self.changed(key) {
            Some(value) => value.as_deref().map(R::decode).transpose(),
            None => self.committed.read(key, R::decode)?.transpose(),
        }
    }

    pub fn get_or_default<R: Row + Default>(&self, key: &Key) -> Result<R, MetaError> {
        self.get(key).map(Option::unwrap_or_default)
    }

    /// The rows that start with `prefix`, in order, beginning at `from`.
    pub fn scan_from<'a>(
        &'a self,
        prefix: &'a Key,
        from: &Key,
    ) -> Result<impl Iterator<Item = Result<(Key, Bytes), MetaError>> + use<'a>, MetaError> {
        let active = self.active.range(from..).map(|(key, change)| (key, &change.value));
        let frozen = self.frozen.range::<Key, _>(from..);
        Ok(merge_layers(active, frozen, self.committed.range(from)?, prefix))
    }

    /// Up to `limit` decoded rows that start with `prefix`, beginning at `from`.
    pub fn list<R: Row>(&self, prefix: &Key, from: &Key, limit: usize) -> Result<Vec<(Key, R)>, MetaError> {
        let mut rows = Vec::new();
        for row in self.scan_from(prefix, from)?.take(limit) {
            let (key, bytes) = row?;
            rows.push((key, R::decode(&bytes)?));
        }
        Ok(rows)
    }

    pub fn inline(&self) -> &BTreeMap<Key, Bytes> {
        &self.inline
    }

    pub fn snapshots(&self) -> &BTreeMap<Key, Bytes> {
        &self.snapshots
    }

    /// The room that the inline data needs in stripes.
    pub fn inline_bytes(&self) -> u64 {
        self.inline_bytes
    }

    pub fn put(&mut self, key: Key, row: &impl Row) {
        self.set(key, Some(row.encode()));
    }

    pub fn delete(&mut self, key: Key) {
        self.set(key, None);
    }

    /// `None` deletes the row.
    pub fn set(&mut self, key: Key, value: Option<Bytes>) {
        let is_inline = key.table() == Some(Table::Inline);
        let old_resident = self.set_resident(&key, &value);
        let old = self.active.get(&key);
        let is_only_in_memory = match old {
            Some(old) => old.is_only_in_memory,
            None => is_inline && old_resident.is_none(),
        };
        let needs_undo = old.is_none_or(|old| old.attempt != self.attempts);
        let is_listed = old.is_some_and(|old| old.is_unlogged);
        if !is_listed {
            self.unlogged.push(key.clone());
        }
        let new = if value.is_none() && is_only_in_memory {
            None
        } else {
            Some(Change { value, is_unlogged: true, is_only_in_memory, attempt: self.attempts })
        };
        let old_change = self.set_change(&key, new);
        if needs_undo {
            self.undo.push(Undo { key, change: old_change, resident: old_resident });
        }
    }

    /// Keeps the tables that are in memory in step. Returns the old value, if the key is of one of them.
    fn set_resident(&mut self, key: &Key, value: &Option<Bytes>) -> Option<Bytes> {
        let replace = |table: &mut BTreeMap<Key, Bytes>| match value {
            Some(value) => table.insert(key.clone(), value.clone()),
            None => table.remove(key),
        };
        match key.table()? {
            Table::Snapshots => replace(&mut self.snapshots),
            Table::Inline => {
                let old = replace(&mut self.inline);
                self.inline_bytes += value.as_ref().map_or(0, room_for);
                self.inline_bytes -= old.as_ref().map_or(0, room_for);
                old
            }
            _ => None,
        }
    }

    /// Returns the old change. `None` leaves the key to the layers below.
    fn set_change(&mut self, key: &Key, change: Option<Change>) -> Option<Change> {
        let old = match change {
            Some(change) => {
                self.footprint.add(key, change.value.as_deref());
                self.active.insert(key.clone(), change)
            }
            None => self.active.remove(key),
        };
        if let Some(old) = &old {
            self.footprint.remove(key, old.value.as_deref());
        }
        old
    }

    /// Runs `operation`, and takes all its changes back if it fails or panics.
    pub fn atomically<T, E>(&mut self, operation: impl FnOnce(&mut Rows) -> Result<T, E>) -> Result<T, E> {
        struct RollBackOnDrop<'a>(&'a mut Rows);
        impl Drop for RollBackOnDrop<'_> {
            fn drop(&mut self) {
                self.0.roll_back();
            }
        }
        debug_assert!(self.undo.is_empty(), "rows change only inside an operation");
        self.attempts += 1;
        let guard = RollBackOnDrop(self);
        let result = operation(guard.0)?;
        guard.0.keep_changes();
        Ok(result)
    }

    /// Whether the running operation has put a row into one of `tables`.
    pub fn has_added_to(&self, tables: &[Table]) -> bool {
        let mut keys = self.undo.iter().map(|undo| &undo.key);
        keys.any(|key| key.table().is_some_and(|table| tables.contains(&table)) && self.active[key].value.is_some())
    }

    fn roll_back(&mut self) {
        while let Some(Undo { key, change, resident }) = self.undo.pop() {
            self.set_change(&key, change);
            self.set_resident(&key, &resident);
        }
    }

    /// Ends an operation that has succeeded, and leaves nothing to roll back.
    fn keep_changes(&mut self) {
        if !self.undo.is_empty() {
            self.operations += 1;
        }
        self.undo.clear();
        if self.unlogged.len() > 2 * self.active.len() + 1024 {
            self.tidy_unlogged();
        }
    }

    /// Drops the keys that are listed twice, or whose rows came and went.
    fn tidy_unlogged(&mut self) {
        self.unlogged.sort_unstable();
        self.unlogged.dedup();
        self.unlogged.retain(|key| self.active.get(key).is_some_and(|change| change.is_unlogged));
    }

    /// How many operations have changed something since the mount.
    pub fn operations(&self) -> u64 {
        self.operations
    }

    /// The number of the commit that will hold a change made now.
    pub fn next_commit(&self) -> u64 {
        self.next_commit
    }

    /// The rows that the next commit has to write.
    pub fn changed_rows(&self) -> usize {
        self.active.len() + self.frozen.len()
    }

    /// What the changes that are not yet published amount to.
    pub fn footprint(&self) -> &Footprint {
        &self.footprint
    }

    pub(in crate::meta) fn committed(&self) -> Arc<CommittedView> {
        self.committed.clone()
    }

    /// Gives redb a fresh start after an error, since the member that it could not read may be back.
    pub(in crate::meta) fn reopen_if_broken(&mut self) {
        if self.committed.is_broken()
            && let Ok(reopened) = self.committed.reopen()
        {
            self.committed = reopened;
        }
    }

    /// The changes that the log lacks, which count as logged from now on. `None` if they exceed `max_bytes`.
    pub(in crate::meta) fn take_for_log(&mut self, max_bytes: u64) -> Option<Vec<(Key, Option<Bytes>)>> {
        const FRAMING_BYTES: usize = 10;
        // The entry would lack the frozen changes, and replaying it would give a state that never existed.
        assert!(self.frozen.is_empty(), "the log is closed from the start of a commit until one succeeds");
        self.tidy_unlogged();
        let size =
            |key: &Key| FRAMING_BYTES + key.fields().len() + self.active[key].value.as_ref().map_or(0, Bytes::len);
        if self.unlogged.iter().map(size).sum::<usize>() as u64 > max_bytes {
            return None;
        }
        let mut entry = Vec::new();
        for key in self.unlogged.drain(..) {
            let change = self.active.get_mut(&key).expect("a tidy list has only active keys");
            change.is_unlogged = false;
            change.is_only_in_memory = false;
            entry.push((key, change.value.clone()));
        }
        Some(entry)
    }

    /// Freezes the active changes, and returns them with those of a failed commit. Later changes belong to the commit
    /// after this one.
    pub(in crate::meta) fn freeze(&mut self) -> Arc<Changes> {
        let active = std::mem::take(&mut self.active).into_iter().map(|(key, change)| (key, change.value));
        Arc::make_mut(&mut self.frozen).append(&mut active.collect());
        self.footprint.freeze();
        self.unlogged = Vec::new();
        self.undo = Vec::new();
        self.next_commit += 1;
        self.frozen.clone()
    }

    /// `committed` holds all that the last [`Rows::freeze`] returned.
    pub(in crate::meta) fn install(&mut self, committed: Arc<CommittedView>) {
        self.committed = committed;
        self.frozen = Arc::default();
    }

    /// The pages of the committed view are on the members.
    pub(in crate::meta) fn mark_published(&mut self) {
        if self.frozen.is_empty() {
            self.footprint.mark_published();
        }
    }
}

#[cfg(test)]
impl Rows {
    /// Empty tables, whose pages stay in memory.
    pub fn empty() -> Rows {
        use crate::disk::sim::{Machine, World};

        let machine = Machine::new(0);
        let paths: Vec<_> = (0..3).map(|_| World::path(machine.world().add_drive(1 << 20))).collect();
        let pool = crate::pool::Pool::create(Arc::new(machine), &paths, "xcode").unwrap();
        Rows::new(
            CommittedView::create(
                crate::meta::pages::Mirror::new(pool, &Default::default(), Default::default(), 0),
                1 << 20,
            )
            .unwrap(),
            &Tuning::default(),
        )
        .unwrap()
    }
}

#[cfg(test)]
mod tests {
    use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};

    use fastrand::Rng;

    use super::*;

    type Model = BTreeMap<Key, Bytes>;

    const TABLES: [Table; 2] = [Table::Inodes, Table::Inline];

    /// Few keys, so that an operation often changes one twice.
    fn random_changes(rng: &mut Rng) -> Vec<(Key, Option<Bytes>)> {
        let mut changes = Vec::new();
        for _ in 0..rng.usize(1..6) {
            let key = TABLES[rng.usize(..2)].key().number(rng.u64(..4));
            let value = Bytes::from(vec![rng.u8(..); rng.usize(..200)]);
            changes.push((key, rng.bool().then_some(value)));
        }
        changes
    }

    fn set_all(rows: &mut Rows, changes: &[(Key, Option<Bytes>)]) {
        for (key, value) in changes {
            rows.set(key.clone(), value.clone());
        }
    }

    fn apply(model: &mut Model, changes: impl IntoIterator<Item = (Key, Option<Bytes>)>) {
        for (key, value) in changes {
            match value {
                Some(value) => model.insert(key, value),
                None => model.remove(&key),
            };
        }
    }

    fn assert_holds(rows: &Rows, model: &Model) {
        let mut scanned = Model::new();
        for prefix in TABLES.map(Table::key) {
            scanned.extend(rows.scan_from(&prefix, &prefix).unwrap().map(Result::unwrap));
        }
        assert_eq!(&scanned, model);
        scanned.retain(|key, _| key.table() == Some(Table::Inline));
        assert_eq!(rows.inline(), &scanned);
        assert_eq!(rows.inline_bytes(), scanned.values().map(room_for).sum::<u64>());
    }

    fn counters(rows: &Rows) -> [u64; 4] {
        [rows.operations(), rows.changed_rows() as u64, rows.footprint().bytes(), rows.footprint().inline_bytes()]
    }

    /// Runs an operation that succeeds, fails or panics. Only the first kind gets into `model`.
    fn run_random_operation(rng: &mut Rng, rows: &mut Rows, model: &mut Model) {
        let changes = random_changes(rng);
        let before = counters(rows);
        let ending = rng.u8(..3);
        let operation = |rows: &mut Rows| {
            set_all(rows, &changes);
            match ending {
                0 => Ok(()),
                1 => Err(()),
                _ => resume_unwind(Box::new(())),
            }
        };
        if let Ok(Ok(())) = catch_unwind(AssertUnwindSafe(|| rows.atomically(operation))) {
            apply(model, changes);
            assert_eq!(rows.operations(), before[0] + 1);
        } else {
            assert_eq!(counters(rows), before);
        }
        assert_holds(rows, model);
    }

    #[test]
    fn an_operation_that_fails_or_panics_leaves_no_trace() {
        let mut rng = Rng::with_seed(1);
        let mut rows = Rows::empty();
        let mut model = Model::new();
        for _ in 0..2000 {
            run_random_operation(&mut rng, &mut rows, &mut model);
            if rng.u8(..10) == 0 {
                rows.freeze();
            }
        }
    }

    #[test]
    fn the_log_gets_the_operations_that_succeeded_and_no_others() {
        let mut rng = Rng::with_seed(2);
        let mut rows = Rows::empty();
        let mut model = Model::new();
        let mut replayed = Model::new();
        for _ in 0..2000 {
            run_random_operation(&mut rng, &mut rows, &mut model);
            if rng.u8(..4) == 0 {
                apply(&mut replayed, rows.take_for_log(u64::MAX).unwrap());
                assert_eq!(replayed, model);
            }
        }
    }

    #[test]
    fn an_inline_row_that_came_and_went_is_not_recorded() {
        let mut rows = Rows::empty();
        let key = Table::Inline.key().number(1);
        for value in [Some(Bytes::from("a")), None] {
            let operation = |rows: &mut Rows| {
                rows.set(key.clone(), value);
                Ok::<(), ()>(())
            };
            rows.atomically(operation).unwrap();
        }
        assert_eq!(rows.changed_rows(), 0);
        assert_eq!(rows.take_for_log(0), Some(Vec::new()));
    }
}
