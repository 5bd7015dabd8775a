//! Adds snapshots to the catalog and takes them out, and begins and ends transactions with them.

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};

use super::error::{Outcome, SnapshotError};
use super::stale::{Stale, StaleCaches};
use crate::fs::admit::{Admitter, Need};
use crate::fs::error::{FsError, Result};
use crate::fs::gc::{Collector, Orphans};
use crate::fs::layers::Layers;
use crate::fs::map::{MAX_SHOWN_ID, MAX_SHOWN_INODES, View};
use crate::fs::rows::{Catalog, Inode, InodeCounts, Origin, Reception, Snapshot, SnapshotId, Transaction};
use crate::fs::rows::{check_name, parents, saved};
use crate::fs::transaction::{Transactions, Turn};
use crate::meta::{Floor, Meta, Rows, Table};
use crate::pool::{Feature, Pool};
use crate::step::Step;
use crate::text::Timestamp;

/// The catalog is in memory.
const MAX_SNAPSHOTS: usize = 50_000;
const ENTRIES_AT_ONCE: usize = 512;

pub struct SnapshotKeeper {
    pool: Arc<Pool>,
    meta: Arc<Meta>,
    orphans: Arc<Orphans>,
    collector: Arc<Collector>,
    admitter: Arc<Admitter>,
    transactions: Arc<Transactions>,
    pub stale: StaleCaches,
    /// The id under which the last transaction that ended has saved what it changed.
    last_shown: AtomicU32,
}

/// A name that says who made a snapshot and when, and that Samba can parse.
fn dated_name(origin: Origin, time: u64) -> String {
    let prefix = match origin {
        Origin::Schedule => "auto-",
        Origin::Restore => "before-restore-",
        Origin::User | Origin::Receive => "",
    };
    let date = Timestamp(time).to_string().replace(['-', ':'], ".").replace('T', "-").replace('Z', "");
    format!("{prefix}{date}")
}

fn unused_name(rows: &Rows, origin: Origin, time: u64) -> Result<Vec<u8>> {
    let dated = dated_name(origin, time);
    let mut name = dated.clone();
    for n in 2.. {
        if Snapshot::named(rows, name.as_bytes())?.is_none() {
            break;
        }
        name = format!("{dated}-{n}");
    }
    Ok(name.into_bytes())
}

pub fn find(rows: &Rows, name: &[u8]) -> Outcome<(View, Snapshot)> {
    let (id, snapshot) = Snapshot::named(rows, name)?.ok_or_else(|| SnapshotError::NoSuchSnapshot(name.into()))?;
    Ok((View::of(id, &snapshot), snapshot))
}

/// The tree as it is now becomes `snapshot`.
fn append(rows: &mut Rows, catalog: &mut Catalog, snapshot: &Snapshot) -> Result<SnapshotId> {
    let next_inode = InodeCounts::load(rows)?.next_inode;
    catalog.last_id = catalog.last_id.next();
    rows.put(catalog.last_id.key(Table::Snapshots), &Snapshot { next_inode, ..snapshot.clone() });
    Ok(catalog.last_id)
}

impl SnapshotKeeper {
    pub fn new(
        layers: &Layers,
        orphans: &Arc<Orphans>,
        collector: &Arc<Collector>,
        admitter: &Arc<Admitter>,
        transactions: &Arc<Transactions>,
        stale: StaleCaches,
    ) -> SnapshotKeeper {
        SnapshotKeeper {
            pool: layers.pool.clone(),
            meta: layers.meta.clone(),
            orphans: orphans.clone(),
            collector: collector.clone(),
            admitter: admitter.clone(),
            transactions: transactions.clone(),
            stale,
            last_shown: AtomicU32::new(0),
        }
    }

    pub fn transactions(&self) -> &Transactions {
        &self.transactions
    }

    /// One without a name, of this moment.
    pub fn new_snapshot(&self, origin: Origin) -> Snapshot {
        Snapshot {
            name: None,
            time: self.pool.health().seconds(),
            identity: u128::from(self.pool.random()) << 64 | u128::from(self.pool.random()),
            origin,
            generation: self.meta.epoch(),
            next_inode: 0,
            saved_bytes: 0,
            oldest_saved_inode: 0,
        }
    }

    /// Comes before a snapshot is added. Only the holder of the turn adds one, so what is checked here stays true.
    fn prepare(&self, turn: &Turn<'_>) -> Outcome<()> {
        self.meta.check_writable()?;
        self.meta.read(|rows| {
            if rows.snapshots().len() > MAX_SNAPSHOTS {
                return Err(SnapshotError::TooMany("delete some"));
            }
            let has_numbers = Catalog::load(rows)?.last_id.next() < MAX_SHOWN_ID
                && InodeCounts::load(rows)?.next_inode < MAX_SHOWN_INODES;
            if has_numbers { Ok(()) } else { Err(SnapshotError::TooMany("it has used up their numbers")) }
        })?;
        turn.roll_back()?;
        self.meta.check_writable()?;
        Ok(self.meta.enable(Feature::Snapshots)?)
    }

    /// Returns its name.
    pub fn create(&self, turn: &Turn<'_>, name: Option<&[u8]>, origin: Origin) -> Outcome<Vec<u8>> {
        let snapshot = self.new_snapshot(origin);
        let name = match name {
            None => unused_name(&self.meta.rows(), origin, snapshot.time)?,
            Some(name) if check_name(name).is_err() => return Err(SnapshotError::BadName(name.into())),
            Some(name) if Snapshot::named(&self.meta.rows(), name)?.is_some() => {
                return Err(SnapshotError::NameTaken(name.into()));
            }
            Some(name) => name.to_vec(),
        };
        self.prepare(turn)?;
        let snapshot = Snapshot { name: Some(name.clone()), ..snapshot };
        self.admitter.add_snapshot(|rows| Catalog::update(rows, |rows, catalog| append(rows, catalog, &snapshot)))?;
        self.stale.forget(vec![Stale::Attributes(Inode::SNAPSHOTS)]);
        Ok(name)
    }

    /// They go at once, all or none. The reaper gives their space back. Naming an unfinished receive gives that up.
    pub fn delete(&self, names: &[&[u8]]) -> Outcome<()> {
        let idle_turn = self.transactions.try_turn();
        let reception = Catalog::transaction(&self.meta.rows())?.and_then(|transaction| transaction.reception);
        let unfinished = reception.filter(|reception| names.contains(&&reception.name[..]));
        if unfinished.is_some() && idle_turn.is_none() {
            return Err(FsError::Receiving.into());
        }
        let is_finished = |name: &&&[u8]| unfinished.as_ref().is_none_or(|reception| reception.name != **name);
        let find_id = |name: &&[u8]| Ok(find(&self.meta.rows(), name)?.0.id());
        let ids: Vec<SnapshotId> = names.iter().filter(is_finished).map(find_id).collect::<Outcome<_>>()?;
        self.admitter.modify_catalog(Need::Deletion, |rows| {
            Catalog::update(rows, |rows, catalog| {
                for &id in &ids {
                    if let Some(snapshot) = Snapshot::find(rows, id)? {
                        rows.put(id.key(Table::Snapshots), &Snapshot { name: None, ..snapshot });
                    }
                }
                if let Some(transaction) = catalog.transaction.as_mut().filter(|_| unfinished.is_some()) {
                    transaction.reception = None;
                }
                Ok(())
            })
        })?;
        drop(idle_turn);
        self.collector.wake();
        let is_last = Snapshot::all_named(&self.meta.rows())?.is_empty();
        let gone = names.iter().map(|name| Stale::Name(Inode::SNAPSHOTS, name.to_vec()));
        let directory = if is_last { Stale::SnapshotDirectory } else { Stale::Attributes(Inode::SNAPSHOTS) };
        self.stale.forget(gone.chain([directory]).collect());
        Ok(())
    }

    /// Returns the tree as it is, which users go on seeing.
    pub fn begin(&self, turn: &Turn<'_>, origin: Origin) -> Outcome<View> {
        self.prepare(turn)?;
        let snapshot = self.new_snapshot(origin);
        Ok(self.admitter.add_snapshot(|rows| {
            Catalog::update(rows, |rows, catalog| {
                let shown = append(rows, catalog, &snapshot)?;
                catalog.transaction = Some(Transaction { shown, reception: None });
                View::load(rows, shown)
            })
        })?)
    }

    /// Notes how far a stream has come. `None` gives it up.
    pub fn note_reception(&self, reception: Option<&Reception>) -> Result<()> {
        self.admitter.modify_catalog(Need::Deletion, |rows| Ok(Catalog::set_reception(rows, reception.cloned())?))
    }

    /// Ends the transaction, and has the kernel forget what it has changed. The tree becomes the snapshot `received`.
    /// Without one, the tree from before gets a name instead, and that is returned.
    pub fn end(&self, turn: Turn<'_>, before: View, received: Option<Snapshot>) -> Outcome<Option<Vec<u8>>> {
        self.last_shown.store(before.id().0, Ordering::Release);
        let _paused = self.collector.pause_reaping();
        let is_restore = received.is_none();
        // A nameless one keeps users' next changes apart from the transaction's, for which pages are dropped.
        let after = received.unwrap_or_else(|| self.new_snapshot(Origin::Restore));
        let name = self.admitter.add_snapshot(|rows| {
            Catalog::update(rows, |rows, catalog| {
                let mut shown = Snapshot::find(rows, before.id())?.ok_or(FsError::Stale)?;
                shown.name = is_restore.then(|| unused_name(rows, Origin::Restore, shown.time)).transpose()?;
                rows.put(before.id().key(Table::Snapshots), &shown);
                catalog.transaction = None;
                append(rows, catalog, &after)?;
                Ok(shown.name)
            })
        })?;
        self.orphans.read_table_again();
        // Those who wait for it hold the kernel's locks on their directories.
        drop(turn);
        self.stale.forget(vec![Stale::Attributes(Inode::SNAPSHOTS)]);
        self.stale.forget_changes_since(before.id());
        Ok(name)
    }

    /// Whether a transaction may be running, or the kernel may still have names from before one. It takes no lock.
    pub fn is_unsettled(&self) -> bool {
        self.transactions.is_busy() || self.collector.is_reaping_paused()
    }

    /// See [`super::Snapshots::await_restore`].
    pub fn await_restore(&self, inodes: &[Inode]) -> Result<Option<u32>> {
        if !self.is_unsettled() {
            return Ok(None);
        }
        if Catalog::transaction(&self.meta.rows())?.is_some() {
            self.transactions.wait_for_turn()?;
        } else if !self.collector.is_reaping_paused() {
            return Ok(None);
        }
        self.last_restore_of(inodes)
    }

    /// See [`super::Snapshots::is_being_forgotten`].
    pub fn is_being_forgotten(&self, inode: Inode) -> bool {
        self.collector.is_reaping_paused() && self.was_last_restored(inode)
    }

    pub fn was_last_restored(&self, inode: Inode) -> bool {
        self.last_restore_of(&[inode]) != Ok(None)
    }

    /// A number for the last transaction, if that has changed any of `inodes`.
    fn last_restore_of(&self, inodes: &[Inode]) -> Result<Option<u32>> {
        let id = SnapshotId(self.last_shown.load(Ordering::Acquire));
        self.meta.read(|rows| {
            for inode in inodes {
                if saved::find(rows, &inode.key(Table::Inodes), id)?.is_some() {
                    return Ok(Some(id.0));
                }
            }
            Ok(None)
        })
    }

    /// Rolls back a transaction that cannot go on, and then indexes the entries from before the first snapshot.
    pub fn work_in_background(&self) -> Result<Step> {
        let Some(catalog) = Catalog::find(&self.meta.rows())?.filter(|_| self.meta.check_writable().is_ok()) else {
            return Ok(Step::Done);
        };
        let is_abandoned = |transaction: Transaction| transaction.reception.is_none();
        if catalog.transaction.is_some_and(is_abandoned)
            && let Some(turn) = self.transactions.try_turn()
            && Catalog::transaction(&self.meta.rows())?.is_some_and(is_abandoned)
        {
            return turn.roll_back_some().map(|_| Step::More);
        }
        // Nothing depends on the index but speed, so it takes no room that users could.
        if catalog.unindexed_from.is_none() || !self.admitter.has_room_for_rows() {
            return Ok(Step::Done);
        }
        self.collector.commit_if_needed()?;
        let indexed = self.meta.change_if_it_fits(Floor::Adding, |rows| parents::index_some(rows, ENTRIES_AT_ONCE))?;
        Ok(indexed.unwrap_or(Step::Done))
    }
}
