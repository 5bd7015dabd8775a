//! The metadata as it is now: the changes in memory, over those being committed, over the last commit.
//!
//! [`Table::Inline`] is small and is consulted by every read and write, so all of it stays in memory.

use std::collections::BTreeMap;
use std::sync::Arc;

use bytes::Bytes;

use super::footprint::Footprint;
use super::tables::Snapshot;
use super::{Key, MetaError, Row, Table};

/// The least room that a piece of a file takes in a stripe. It bounds how many pieces a stripe holds, and so the size
/// of the stripe's row and of the unfinished stripe in memory.
pub const LEAST_PIECE_BYTES: u64 = 64;

/// `None` deletes the row.
pub(super) type Changes = BTreeMap<Key, Option<Bytes>>;

#[derive(Clone)]
struct Change {
    value: Option<Bytes>,
    /// Still to be written to the log.
    unlogged: bool,
    /// Neither a commit nor the log has the row, so deleting it leaves nothing to record.
    unseen: bool,
    /// The attempt that made it. Only an attempt's first change of a key has to be undone.
    attempt: u64,
}

/// What a key was before the running operation touched it.
struct Undo {
    key: Key,
    change: Option<Change>,
    inline: Option<Bytes>,
}

pub struct Rows {
    active: BTreeMap<Key, Change>,
    frozen: Arc<Changes>,
    pub(super) snapshot: Arc<Snapshot>,
    inline: BTreeMap<Key, Bytes>,
    inline_bytes: u64,
    footprint: Footprint,
    unlogged: Vec<Key>,
    undo: Vec<Undo>,
    /// Counts the operations that failed or changed nothing too.
    attempts: u64,
    operations: u64,
    generation: u64,
}

fn room_for(inline: &Bytes) -> u64 {
    LEAST_PIECE_BYTES.max(inline.len() as u64)
}

impl Rows {
    pub(super) fn new(snapshot: Arc<Snapshot>) -> Result<Rows, MetaError> {
        let inline: BTreeMap<Key, Bytes> = snapshot.range(&Table::Inline.key())?.collect::<Result<_, _>>()?;
        Ok(Rows {
            active: BTreeMap::new(),
            frozen: Arc::default(),
            snapshot,
            inline_bytes: inline.values().map(room_for).sum(),
            inline,
            footprint: Footprint::default(),
            unlogged: Vec::new(),
            undo: Vec::new(),
            attempts: 0,
            operations: 0,
            generation: 1,
        })
    }

    fn changed(&self, key: &Key) -> Option<&Option<Bytes>> {
        self.active.get(key).map(|change| &change.value).or_else(|| self.frozen.get(key))
    }

    /// Whether the row has changed since the last commit began.
    pub fn is_changed(&self, key: &Key) -> bool {
        self.active.contains_key(key)
    }

    pub fn get_bytes(&self, key: &Key) -> Result<Option<Bytes>, MetaError> {
        match self.changed(key) {
            Some(value) => Ok(value.clone()),
            None => self.snapshot.read(key, Bytes::copy_from_slice),
        }
    }

    /// Copies nothing, so the front of a long row is as cheap to get as a short row.
    pub fn get<R: Row>(&self, key: &Key) -> Result<Option<R>, MetaError> {
        match self.changed(key) {
            Some(value) => value.as_deref().map(R::decode).transpose(),
            None => self.snapshot.read(key, R::decode)?.transpose(),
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
        let mut active = self.active.range(from..).map(|(key, change)| (key, &change.value)).peekable();
        let mut frozen = self.frozen.range::<Key, _>(from..).peekable();
        let mut stored = self.snapshot.range(from)?.peekable();
        Ok(std::iter::from_fn(move || {
            loop {
                if let Some(Err(_)) = stored.peek() {
                    return stored.next();
                }
                let in_memory = [active.peek().map(|row| row.0), frozen.peek().map(|row| row.0)];
                let in_memory = in_memory.into_iter().flatten().min();
                let on_disk =
                    stored.next_if(|row| row.as_ref().is_ok_and(|row| in_memory.is_none_or(|key| row.0 <= *key)));
                let on_disk = on_disk.and_then(Result::ok);
                let key = on_disk.as_ref().map(|row| &row.0).or(in_memory).filter(|key| key.starts_with(prefix))?;
                let newer = active.next_if(|row| row.0 == key);
                match newer.or(frozen.next_if(|row| row.0 == key)) {
                    Some((key, Some(value))) => return Some(Ok((key.clone(), value.clone()))),
                    Some((_, None)) => {}
                    None => return on_disk.map(Ok),
                }
            }
        }))
    }

    /// Up to `limit` decoded rows that start with `prefix`, beginning at `from`.
    pub fn page<R: Row>(&self, prefix: &Key, from: &Key, limit: usize) -> Result<Vec<(Key, R)>, MetaError> {
        let decode = |row: Result<(Key, Bytes), MetaError>| row.and_then(|(key, bytes)| Ok((key, R::decode(&bytes)?)));
        self.scan_from(prefix, from)?.take(limit).map(decode).collect()
    }

    pub fn inline(&self) -> &BTreeMap<Key, Bytes> {
        &self.inline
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

    pub fn set(&mut self, key: Key, value: Option<Bytes>) {
        let is_inline = key.table() == Some(Table::Inline);
        let inline = if is_inline { self.set_inline(&key, value.clone()) } else { None };
        let old = self.active.get(&key);
        let unseen = old.map_or(is_inline && inline.is_none(), |old| old.unseen);
        let is_first_change = old.is_none_or(|old| old.attempt != self.attempts);
        if !old.is_some_and(|old| old.unlogged) {
            self.unlogged.push(key.clone());
        }
        let new = Change { value, unlogged: true, unseen, attempt: self.attempts };
        let change = self.set_change(&key, (new.value.is_some() || !unseen).then_some(new));
        if is_first_change {
            self.undo.push(Undo { key, change, inline });
        }
    }

    fn set_inline(&mut self, key: &Key, value: Option<Bytes>) -> Option<Bytes> {
        self.inline_bytes += value.as_ref().map_or(0, room_for);
        let old = match value {
            Some(value) => self.inline.insert(key.clone(), value),
            None => self.inline.remove(key),
        };
        self.inline_bytes -= old.as_ref().map_or(0, room_for);
        old
    }

    fn set_change(&mut self, key: &Key, change: Option<Change>) -> Option<Change> {
        let old = match change {
            Some(change) => {
                self.footprint.add(key, change.value.as_deref());
                self.active.insert(key.clone(), change)
            }
            None => self.active.remove(key),
        };
        old.inspect(|old| self.footprint.remove(key, old.value.as_deref()))
    }

    /// Runs `operation`, and takes all its changes back if it fails or panics.
    pub fn atomically<T, E>(&mut self, operation: impl FnOnce(&mut Rows) -> Result<T, E>) -> Result<T, E> {
        struct RollBack<'a>(&'a mut Rows);
        impl Drop for RollBack<'_> {
            fn drop(&mut self) {
                while let Some(Undo { key, change, inline }) = self.0.undo.pop() {
                    self.0.set_change(&key, change);
                    if key.table() == Some(Table::Inline) {
                        self.0.set_inline(&key, inline);
                    }
                }
            }
        }
        debug_assert!(self.undo.is_empty(), "rows change only inside an operation");
        self.attempts += 1;
        let guard = RollBack(self);
        let result = operation(guard.0)?;
        guard.0.operations += u64::from(!guard.0.undo.is_empty());
        guard.0.undo.clear();
        if guard.0.unlogged.len() > 2 * guard.0.active.len() + 1024 {
            guard.0.tidy_unlogged();
        }
        Ok(result)
    }

    /// Drops the keys that are listed twice, or whose rows came and went.
    fn tidy_unlogged(&mut self) {
        self.unlogged.sort_unstable();
        self.unlogged.dedup();
        self.unlogged.retain(|key| self.active.get(key).is_some_and(|change| change.unlogged));
    }

    /// How many operations have changed something since the mount.
    pub fn operations(&self) -> u64 {
        self.operations
    }

    /// The number of the commit that will hold a change made now.
    pub fn generation(&self) -> u64 {
        self.generation
    }

    /// The rows that the next commit has to write.
    pub fn changed_rows(&self) -> usize {
        self.active.len() + self.frozen.len()
    }

    /// What the changes that are not yet published amount to.
    pub fn footprint(&self) -> &Footprint {
        &self.footprint
    }

    /// Takes the changes since the last cut, unless they exceed `max_bytes`.
    pub(super) fn cut_for_log(&mut self, max_bytes: u64) -> Option<Vec<(Key, Option<Bytes>)>> {
        const FRAMING_BYTES: usize = 10;
        self.tidy_unlogged();
        let size =
            |key: &Key| FRAMING_BYTES + key.fields().len() + self.active[key].value.as_ref().map_or(0, Bytes::len);
        if self.unlogged.iter().map(size).sum::<usize>() as u64 > max_bytes {
            return None;
        }
        let cut = self.unlogged.drain(..).filter_map(|key| {
            let change = self.active.get_mut(&key)?;
            (change.unlogged, change.unseen) = (false, false);
            Some((key, change.value.clone()))
        });
        Some(cut.collect())
    }

    /// Takes every uncommitted change, those of a failed commit too, and starts the next generation.
    pub(super) fn cut_for_commit(&mut self) -> Arc<Changes> {
        let active = std::mem::take(&mut self.active).into_iter().map(|(key, change)| (key, change.value));
        Arc::make_mut(&mut self.frozen).append(&mut active.collect());
        self.footprint.cut();
        self.unlogged = Vec::new();
        self.undo = Vec::new();
        self.generation += 1;
        self.frozen.clone()
    }

    /// `snapshot` holds all that the last [`Rows::cut_for_commit`] took.
    pub(super) fn install(&mut self, snapshot: Arc<Snapshot>) {
        self.snapshot = snapshot;
        self.frozen = Arc::default();
    }

    /// The pages of the installed snapshot are on the members.
    pub(super) fn mark_published(&mut self) {
        if self.frozen.is_empty() {
            self.footprint.forget_cut();
        }
    }
}
