//! What users do with snapshots. How the old values are kept is in `rows::saved` and `map::saved_ranges`.
//!
//! | part | subject |
//! |---|---|
//! | `keeper`, `stale` | adding and deleting them, and telling the kernel |
//! | `change`, `delta` | the steps from one tree to another, and finding them |
//! | `diff`, `send` | those steps as paths for a user, and as a `stream` |
//! | `apply`, `restore`, `receive` | making such steps, from a snapshot or from a stream |
//! | `space` | what they hold |
//!
//! Nothing here syncs. Like any other operation, a command is durable after the next [`crate::fs::Fs::sync`].

mod apply;
mod change;
mod delta;
mod diff;
mod error;
#[cfg(test)]
mod format_tests;
mod keeper;
mod receive;
mod restore;
mod send;
mod space;
mod stale;
mod stream;

use std::io::{Read, Write};
use std::sync::Arc;

use super::data::FileReader;
use super::error::Result;
use super::map::View;
use super::rows::{Catalog, Inode, Origin, Snapshot, saved};
use crate::meta::{Meta, Table};
use crate::step::Step;
pub(super) use apply::Applier;
#[cfg(feature = "internals")]
pub use change::{Action, Change, Properties, Shape};
use diff::Diff;
pub use diff::{ChangedPath, Difference};
use error::Outcome;
pub use error::SnapshotError;
pub(super) use keeper::SnapshotKeeper;
use keeper::find;
use receive::Receive;
use restore::Restore;
pub use send::SendOptions;
use space::DryRun;
pub use space::HeldSpace;
pub use stale::Stale;
pub(super) use stale::StaleCaches;
pub use stream::Token;
#[cfg(feature = "internals")]
pub use stream::{Header, Record, StreamError, StreamReader, StreamWriter};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct SnapshotSummary {
    pub name: Vec<u8>,
    /// In seconds since 1970.
    pub time: u64,
    pub origin: Origin,
    /// What has been overwritten or deleted between it and the next.
    pub saved_bytes: u64,
}

/// A receive that is under way, or can be taken up again.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct UnfinishedReceive {
    pub name: Vec<u8>,
    pub token: Token,
    pub is_running: bool,
}

/// Passes each call on to the part whose job it is.
pub struct Snapshots {
    meta: Arc<Meta>,
    reader: Arc<FileReader>,
    keeper: SnapshotKeeper,
    applier: Applier,
}

impl Snapshots {
    pub(super) fn new(
        meta: &Arc<Meta>,
        reader: &Arc<FileReader>,
        keeper: SnapshotKeeper,
        applier: Applier,
    ) -> Snapshots {
        Snapshots { meta: meta.clone(), reader: reader.clone(), keeper, applier }
    }

    /// `listener` returns once nothing of what it is given is cached any more.
    pub fn call_when_stale(&self, listener: impl Fn(Vec<Stale>) + Send + Sync + 'static) {
        self.keeper.stale.listen(Box::new(listener));
    }

    /// The oldest first.
    pub fn list(&self) -> Result<Vec<SnapshotSummary>> {
        let summary = |(_, Snapshot { name, time, origin, saved_bytes, .. })| {
            Some(SnapshotSummary { name: name?, time, origin, saved_bytes })
        };
        Ok(Snapshot::all_named(&self.meta.rows())?.into_iter().filter_map(summary).collect())
    }

    /// The root of a snapshot, as [`crate::fs::Fs`] takes it.
    pub fn root(&self, name: &[u8]) -> Outcome<Inode> {
        Ok(find(&self.meta.rows(), name)?.0.number_of(Inode::ROOT))
    }

    /// Returns its name, which is the date unless one is given.
    pub fn create(&self, name: Option<&[u8]>) -> Outcome<Vec<u8>> {
        let turn = self.keeper.transactions().wait_for_turn()?;
        match self.unfinished_receive()? {
            Some(unfinished) => Err(SnapshotError::Unfinished(unfinished.name[..].into())),
            None => self.keeper.create(&turn, name, Origin::User),
        }
    }

    /// Takes a scheduled one, unless a transaction is under way or unfinished.
    pub fn create_scheduled(&self) -> Outcome<Step> {
        let Some(turn) = self.keeper.transactions().try_turn() else { return Ok(Step::Done) };
        if Catalog::transaction(&self.meta.rows())?.is_some() {
            return Ok(Step::Done);
        }
        self.keeper.create(&turn, None, Origin::Schedule).map(|_| Step::More)
    }

    /// Whether any inode of a snapshot has been touched since. Nothing can be made without its directory's being so.
    pub fn has_changed_since(&self, name: &[u8]) -> Outcome<bool> {
        self.meta.read(|rows| {
            for found in Snapshot::all_from(rows, find(rows, name)?.0.id()) {
                if !saved::keys(rows, found?.0, &Table::Inodes.key(), &Table::Inodes.key(), 1)?.is_empty() {
                    return Ok(true);
                }
            }
            Ok(false)
        })
    }

    pub fn delete(&self, names: &[&[u8]]) -> Outcome<()> {
        self.keeper.delete(names)
    }

    /// The bytes of files that deleting them would free.
    pub fn would_free(&self, names: &[&[u8]]) -> Outcome<u64> {
        let ids = names.iter().map(|name| Ok(find(&self.meta.rows(), name)?.0.id())).collect::<Outcome<_>>()?;
        Ok(DryRun::new(&self.meta, ids)?.freed_bytes()?)
    }

    pub fn held_space(&self) -> Result<HeldSpace> {
        space::held(&self.meta.rows())
    }

    /// Without `new`, against the live tree.
    pub fn diff(
        &self,
        old: &[u8],
        new: Option<&[u8]>,
        mut visit: impl FnMut(ChangedPath) -> std::io::Result<()>,
    ) -> Outcome<()> {
        let (old, _) = find(&self.meta.rows(), old)?;
        let new = match new {
            Some(name) => find(&self.meta.rows(), name)?.0,
            None => self.meta.read(View::current)?,
        };
        Diff::new(&self.meta, &self.reader, old, new).visit(|changed| visit(changed).map_err(SnapshotError::Output))
    }

    /// With no `paths`, the whole tree. Returns the name of a new snapshot of the tree as it was.
    pub fn restore(&self, name: &[u8], paths: &[&[u8]]) -> Outcome<Vec<u8>> {
        let (source, _) = find(&self.meta.rows(), name)?;
        let trails = restore::find_paths(&self.meta, (source, name), paths)?;
        let turn = self.keeper.transactions().wait_for_turn()?;
        let before = self.keeper.begin(&turn, Origin::Restore)?;
        let mut restore = Restore::new(&self.meta, &self.applier, before, source);
        let restored = if trails.iter().all(Vec::is_empty) { restore.whole() } else { restore.paths(&trails) };
        // If it cannot be rolled back now, the background does that later.
        restored.and_then(|()| Ok(self.applier.finish()?)).inspect_err(|_| drop(turn.roll_back()))?;
        Ok(self.keeper.end(turn, before, None)?.unwrap_or_default())
    }

    pub fn send(&self, name: &[u8], options: SendOptions<'_>, output: impl Write) -> Outcome<()> {
        send::send(&self.meta, &self.reader, name, options, output)
    }

    /// Returns the name of the snapshot.
    pub fn receive(&self, input: impl Read) -> Outcome<Vec<u8>> {
        Receive { meta: &self.meta, reader: &self.reader, keeper: &self.keeper, applier: &self.applier }.run(input)
    }

    /// False if no restore or receive is running, and all that the last one has made stale has been forgotten.
    pub fn is_unsettled(&self) -> bool {
        self.keeper.is_unsettled()
    }

    /// For a request that stems from looking up a path. It waits for a restore. If one has just changed any of `inodes`,
    /// the path may lead elsewhere now, and it returns a number for that restore.
    pub fn await_restore(&self, inodes: &[Inode]) -> Result<Option<u32>> {
        self.keeper.await_restore(inodes)
    }

    /// Whether the kernel may not yet have been told that a restore or a receive has changed it. It does not wait.
    pub fn is_being_forgotten(&self, inode: Inode) -> bool {
        self.keeper.is_being_forgotten(inode)
    }

    /// Whether the last restore or receive has changed it, as long as the tree from before is kept.
    pub fn was_last_restored(&self, inode: Inode) -> bool {
        self.keeper.was_last_restored(inode)
    }

    pub fn is_receiving(&self) -> bool {
        self.keeper.transactions().is_receiving()
    }

    pub fn unfinished_receive(&self) -> Result<Option<UnfinishedReceive>> {
        let reception = Catalog::transaction(&self.meta.rows())?.and_then(|transaction| transaction.reception);
        let is_running = self.is_receiving();
        Ok(reception.map(|found| UnfinishedReceive { name: found.name, token: Token(found.position), is_running }))
    }

    pub fn work_in_background(&self) -> Result<Step> {
        self.keeper.work_in_background()
    }
}
