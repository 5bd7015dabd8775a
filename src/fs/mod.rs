//! POSIX semantics over the metadata and the store. Permissions are the kernel's business.
//!
//! Each operation is one atomic change of rows. The folders, each of which knows only those before it:
//!
//! | | |
//! |---|---|
//! | `rows` | inodes, directory entries, extents and snapshots, as they are stored |
//! | `map` | where each byte of a file is: inline, in an extent, or in a hole, now or in a snapshot |
//! | `writeback` | packs inline bytes into stripes, and makes operations durable |
//! | `gc` | deletes what nobody can reach, and moves live bytes out of emptying stripes |
//! | `transaction` | makes a restore or a receive look like one operation |
//! | `admit` | lets an operation go ahead once it has its space and its memory |
//! | `data`, `tree` | the operations: on files' contents, and on names and attributes |
//! | `snapshot` | takes, compares, restores, sends and receives snapshots |
//! | `check` | finds inconsistent rows and damaged files |

mod admit;
mod budget;
mod check;
mod data;
mod error;
mod gc;
mod layers;
mod map;
mod rows;
mod snapshot;
mod transaction;
mod tree;
mod writeback;

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;

use crate::codec::Compression;
use crate::meta::{Meta, MetaError, Single, Summary, Table};
use crate::pool::{Feature, Pool, Quorum};
use crate::store::{Store, Usage};
use crate::tuning::Tuning;
use admit::Admitter;
use check::{Damage, DamageFinder};
pub use data::{Allocation, Loans, Seek, Source};
use data::{Cloner, FileEditor, FileReader, Streams};
pub use error::{FsError, Result};
pub use gc::{Collector, CompactionOptions, Compactor, Move, Mover, Reliever, ScatterSearch, UntidyFiles};
use gc::{Orphans, RoomMaker};
use layers::Layers;
pub use map::WrittenBytes;
#[cfg(feature = "internals")]
pub use rows::StreamPosition;
pub use rows::{Attributes, Caller, DirectoryEntry, Effect, Flags, Inode, Kind, MAX_NAME_BYTES, Privileges, Time};
use rows::{Body, InodeCounts, Node};
pub use rows::{CAPABILITY, CompressionSetting, Origin, check_name};
#[cfg(feature = "internals")]
pub use snapshot::{Action, Change, Header, Properties, Record, Shape, StreamError, StreamReader, StreamWriter};
use snapshot::{Applier, SnapshotKeeper, StaleCaches};
pub use snapshot::{Difference, SendOptions, SnapshotError, SnapshotSummary, Snapshots, Stale, Token};
use transaction::Transactions;
use tree::{AttributeEditor, Browser, Namespace, Xattrs};
pub use tree::{Changes, DEFAULT_SNAPSHOT_DIRECTORY, Rename, Template, XattrMode};
use writeback::{Backlog, Framer};
pub use writeback::{Committer, Packer};

/// Puts the parts together, and passes each call on to the one whose job it is. It has no state of its own.
pub struct Fs {
    layers: Layers,
    orphans: Arc<Orphans>,
    packer: Arc<Packer>,
    committer: Arc<Committer>,
    collector: Arc<Collector>,
    mover: Arc<Mover>,
    compactor: Arc<Compactor>,
    reliever: Arc<Reliever>,
    untidy: Arc<UntidyFiles>,
    reader: Arc<FileReader>,
    editor: Arc<FileEditor>,
    cloner: Arc<Cloner>,
    browser: Arc<Browser>,
    snapshots: Arc<Snapshots>,
    namespace: Namespace,
    attribute_editor: AttributeEditor,
    xattrs: Xattrs,
    damage_finder: DamageFinder,
}

/// For an inode that is to be changed.
fn live(inode: Inode) -> Result<Inode> {
    if inode.is_of_snapshots() { Err(FsError::InSnapshot) } else { Ok(inode) }
}

/// The life of a mount.
impl Fs {
    /// Writes an empty filesystem to a pool that has just been labelled.
    pub fn format(
        pool: Arc<Pool>,
        tuning: Tuning,
        owner: Caller,
        compression: Compression,
    ) -> std::result::Result<(), MetaError> {
        let root = Node::new(0o755, owner, 0, Time::from(pool.now()), Body::directory(Inode::ROOT));
        if compression != Compression::Off {
            pool.add_feature(Feature::Compression);
        }
        Meta::create(pool, tuning, |rows| {
            if compression != Compression::Off {
                rows.put(
                    Single::Compression.key(),
                    &CompressionSetting { compression, ..CompressionSetting::default() },
                );
            }
            root.store_unsaved(rows, Inode::ROOT);
            rows.put(Single::Files.key(), &InodeCounts { next_inode: Inode::ROOT.0 + 1, inodes: 1 });
        })
    }

    pub fn open(pool: Arc<Pool>, tuning: Tuning) -> std::result::Result<Arc<Fs>, MetaError> {
        let meta = Meta::open(pool.clone(), tuning)?;
        let store = Arc::new(Store::new(&pool, &meta));
        let layers = Layers { pool, meta, store };

        let orphans = Arc::new(Orphans::default());
        let backlog = Arc::new(Backlog::new(&layers));
        let framer = Arc::new(Framer::new(&layers));
        let packer = Arc::new(Packer::new(&layers, &backlog, &framer));
        let committer = Arc::new(Committer::new(&layers, &packer, &backlog));
        let collector = Arc::new(Collector::new(&layers, &orphans, &committer));
        let mover = Arc::new(Mover::new(&layers, &committer, &collector, &framer));
        let compactor = Arc::new(Compactor::new(&layers, &collector, &mover));
        let reliever = Arc::new(Reliever::new(&layers, &collector, &mover));
        let room_maker = RoomMaker::new(&layers, &committer, &collector, &mover, &compactor, &reliever);
        let transactions = Arc::new(Transactions::new(&layers, &orphans, &collector));
        let admitter =
            Arc::new(Admitter::new(&layers, &orphans, &backlog, &packer, &committer, &transactions, room_maker));
        let untidy = Arc::new(UntidyFiles::new(&layers));
        let reader = Arc::new(FileReader::new(&layers, Streams::new(&layers, &backlog, &mover, &untidy)));
        let editor = Arc::new(FileEditor::new(&layers, &admitter, &committer, &untidy));
        let cloner = Arc::new(Cloner::new(&layers, &packer, &reader, &editor));
        let browser = Arc::new(Browser::new(&layers, &orphans));
        let stale = StaleCaches::new(&layers, &orphans);
        let keeper = SnapshotKeeper::new(&layers, &orphans, &collector, &admitter, &transactions, stale);
        let applier = Applier::new(&layers, &orphans, &admitter, &editor, &cloner);
        Ok(Arc::new(Fs {
            snapshots: Arc::new(Snapshots::new(&layers.meta, &reader, keeper, applier)),
            namespace: Namespace::new(&layers, &admitter, &orphans),
            attribute_editor: AttributeEditor::new(&layers, &admitter, &editor),
            xattrs: Xattrs::new(&layers, &admitter),
            damage_finder: DamageFinder::new(&layers, &browser),
            layers,
            orphans,
            packer,
            committer,
            collector,
            mover,
            compactor,
            reliever,
            untidy,
            reader,
            editor,
            cloner,
            browser,
        }))
    }

    /// Makes every operation so far durable.
    pub fn sync(&self) -> Result<()> {
        self.committer.sync()
    }

    pub fn commit(&self) -> Result<()> {
        self.committer.commit()
    }

    /// Whether users have changed something that a crash would undo.
    pub fn has_unsynced_changes(&self) -> bool {
        self.committer.has_unsynced_changes()
    }

    /// Ends a mount. Fails only if something that users wrote is not durable.
    pub fn close(&self) -> Result<()> {
        self.committer.stop_users();
        self.orphans.forget_all();
        let result = self.write_out();
        self.release();
        if self.has_unsynced_changes() { result } else { Ok(()) }
    }

    /// Lets go of the members, and writes nothing. That is all that a pool needs which was only looked at.
    pub fn release(&self) {
        self.pool().release();
    }

    fn write_out(&self) -> Result<()> {
        self.meta().check_committable()?;
        // Whatever this leaves undone, the next mount does.
        if let Err(error) = self.tidy_up() {
            log::warn!("cannot tidy up: {error}");
        }
        self.committer.commit_and_close()?;
        self.store().free();
        self.meta().trim_reserve();
        Ok(())
    }

    fn tidy_up(&self) -> Result<()> {
        self.collector.collect_all()?;
        self.packer.pack_all()?;
        self.store().allocator().seal();
        self.store().reclaimer().close_segments()?;
        self.collector.collect_all()
    }
}

/// Names and attributes. What returns an inode's attributes for a name also holds it, until [`Fs::forget`].
impl Fs {
    /// `.` finds any inode by its number, for file handles.
    pub fn lookup(&self, parent: Inode, name: &[u8]) -> Result<Attributes> {
        self.browser.lookup(parent, name)
    }

    /// What a name leads to, without holding it.
    pub fn find(&self, parent: Inode, name: &[u8]) -> Option<Inode> {
        self.browser.find(parent, name).ok()?
    }

    /// The name under which the root has [`Inode::SNAPSHOTS`], while there are snapshots and it has no such entry.
    pub fn snapshot_directory(&self) -> &[u8] {
        self.browser.snapshot_directory()
    }

    /// Comes before the first look-up.
    pub fn name_snapshot_directory(&self, name: &[u8]) {
        self.browser.name_snapshot_directory(name);
    }

    /// Refuses a change of a name that is in the snapshots' directory, or is that directory's.
    fn check_changeable(&self, (parent, name): (Inode, &[u8])) -> Result<()> {
        let is_reserved = parent == Inode::ROOT && name == self.snapshot_directory();
        let is_in_use = is_reserved && self.browser.find(parent, name)? == Some(Inode::SNAPSHOTS);
        live(if is_in_use { Inode::SNAPSHOTS } else { parent }).map(drop)
    }

    /// Up to `limit` entries after position `after`, each with its own. `.` and `..` are the first two.
    pub fn list(&self, inode: Inode, after: u64, limit: usize) -> Result<Vec<(u64, DirectoryEntry)>> {
        self.browser.list(inode, after, limit)
    }

    /// Speeds up looking at these inodes next.
    pub fn fetch_inodes(&self, inodes: impl Iterator<Item = Inode>) {
        self.meta().fetch_ahead(inodes.map(|inode| inode.unshown().key(Table::Inodes)));
    }

    /// Without a name, the inode is an orphan from the start.
    pub fn make(&self, parent: Inode, name: Option<&[u8]>, template: &Template<'_>) -> Result<Attributes> {
        self.check_changeable((parent, name.unwrap_or_default()))?;
        self.namespace.make(parent, name, template)
    }

    pub fn link(&self, inode: Inode, parent: Inode, name: &[u8]) -> Result<Attributes> {
        self.check_changeable((parent, name))?;
        self.namespace.link(live(inode)?, parent, name)
    }

    /// `rmdir` if `is_directory`, and otherwise `unlink`.
    pub fn remove(&self, parent: Inode, name: &[u8], is_directory: bool) -> Result<()> {
        self.check_changeable((parent, name))?;
        self.namespace.remove(parent, name, is_directory)
    }

    pub fn rename(&self, from: (Inode, &[u8]), to: (Inode, &[u8]), how: Rename) -> Result<()> {
        self.check_changeable(from).and(self.check_changeable(to))?;
        self.namespace.rename(from, to, how)
    }

    pub fn read_link(&self, inode: Inode) -> Result<Vec<u8>> {
        self.browser.read_link(inode)
    }

    pub fn forget(&self, inode: Inode, count: u64) {
        self.orphans.forget(inode, count);
    }

    pub fn is_held(&self, inode: Inode) -> bool {
        self.orphans.is_held(inode)
    }

    /// Those that the kernel has been told of, and has not forgotten. It never forgets the root.
    pub fn held_inodes(&self) -> Vec<Inode> {
        self.orphans.all_held()
    }

    pub fn attributes(&self, inode: Inode) -> Result<Attributes> {
        self.browser.attributes(inode)
    }

    pub fn set_attributes(&self, inode: Inode, changes: &Changes) -> Result<Attributes> {
        self.attribute_editor.set(live(inode)?, changes)
    }

    /// False as long as no inode of the pool has ever had any.
    pub fn may_have_flags(&self) -> bool {
        self.pool().has_feature(Feature::InodeFlags)
    }

    /// As `chattr` does. Only files and directories can have any.
    pub fn set_flags(&self, inode: Inode, flags: Flags) -> Result<()> {
        self.attribute_editor.set_flags(live(inode)?, flags)
    }

    pub fn xattr(&self, inode: Inode, name: &[u8]) -> Result<Bytes> {
        self.browser.xattr(inode, name)
    }

    pub fn xattr_names(&self, inode: Inode) -> Result<Vec<Vec<u8>>> {
        self.browser.xattr_names(inode)
    }

    /// `None` removes the attribute.
    pub fn set_xattr(&self, inode: Inode, name: &[u8], value: Option<&[u8]>, mode: XattrMode) -> Result<()> {
        self.xattrs.set(live(inode)?, name, value, mode)
    }
}

/// The contents of files.
impl Fs {
    /// Returns the bytes read, which are fewer than asked only at the end of the file.
    pub fn read(&self, inode: Inode, offset: u64, out: &mut [u8]) -> Result<usize> {
        self.reader.read(inode, offset, out)
    }

    /// [`Fs::read`], but what has been fetched ahead is lent, and those parts of `out` are left as they were.
    pub fn read_with_loans(&self, inode: Inode, offset: u64, out: &mut [u8]) -> Result<(usize, Loans)> {
        self.reader.read_with_loans(inode, offset, out)
    }

    pub fn seek(&self, inode: Inode, offset: u64, to: Seek) -> Result<u64> {
        self.reader.seek(inode, offset, to)
    }

    /// The end of `range` if it has none.
    pub fn first_hole_in(&self, inode: Inode, range: Range<u64>) -> Result<u64> {
        self.reader.first_hole_in(inode, range)
    }

    #[cfg(feature = "internals")]
    pub fn write(&self, inode: Inode, offset: u64, data: &[u8], source: Source) -> Result<()> {
        self.write_owned(inode, offset, data.into(), source)
    }

    pub fn write_owned(&self, inode: Inode, offset: u64, data: WrittenBytes, source: Source) -> Result<()> {
        self.editor.write(live(inode)?, offset, data, source)
    }

    pub fn allocate(&self, inode: Inode, offset: u64, len: u64, how: Allocation, privileges: Privileges) -> Result<()> {
        self.editor.allocate(live(inode)?, offset, len, how, privileges)
    }

    /// `fallocate` can set nothing aside. But it refuses a range whose holes would not fit now.
    pub fn check_fits(&self, inode: Inode, offset: u64, len: u64) -> Result<()> {
        let range = map::span(offset, len)?;
        self.check_writable()?;
        let excess_bytes = len.saturating_sub(self.usage()?.available_bytes);
        if self.reader.holds_at_least(inode, range, excess_bytes)? { Ok(()) } else { Err(FsError::FULL) }
    }

    /// Returns the bytes copied, which may be fewer than `len`.
    pub fn copy(&self, from: (Inode, u64), to: (Inode, u64), len: u64, privileges: Privileges) -> Result<u64> {
        self.cloner.copy(from, (live(to.0)?, to.1), len, privileges)
    }
}

/// The state of the whole.
impl Fs {
    pub fn tuning(&self) -> &Tuning {
        self.meta().tuning()
    }

    pub fn now(&self) -> Time {
        self.pool().now().into()
    }

    /// See [`Meta::is_active`].
    pub fn is_active(&self) -> bool {
        self.meta().is_active()
    }

    pub fn is_being_replaced(&self) -> bool {
        self.meta().is_being_replaced()
    }

    pub fn may_write(&self) -> bool {
        self.meta().may_write()
    }

    pub fn check_writable(&self) -> std::result::Result<(), MetaError> {
        self.meta().check_writable()
    }

    /// See [`Pool::readable_quorum`].
    pub fn readable_quorum(&self) -> Quorum {
        self.pool().readable_quorum()
    }

    pub fn commit_summary(&self) -> Summary {
        self.meta().summary()
    }

    /// See [`Meta::call_when_replaced`].
    pub fn call_when_replaced(&self, listener: impl Fn() + Send + Sync + 'static) {
        self.meta().call_when_replaced(listener);
    }

    /// Counts what has just been deleted as available, unless that is a great deal of work.
    pub fn usage(&self) -> Result<Usage> {
        self.collector.collect_quickly();
        Ok(self.store().usage()?)
    }

    /// The number of files, directories and other inodes.
    pub fn inodes(&self) -> Result<u64> {
        Ok(self.meta().read(InodeCounts::load)?.inodes)
    }

    /// What the mover has written since the mount.
    pub fn moved_bytes(&self) -> u64 {
        self.mover.written_bytes()
    }

    pub fn losses_tolerated(&self) -> Result<usize> {
        Ok(self.store().redundancy().losses_tolerated()?)
    }

    pub fn damage(&self) -> Result<Arc<Damage>> {
        self.damage_finder.summary()
    }

    /// Gives the path of every damaged file, in no particular order.
    pub fn visit_damaged_files(&self, visit: impl FnMut(Vec<u8>)) -> Result<()> {
        self.damage_finder.visit_paths(visit)
    }

    /// Describes what is wrong with the tables. A sound pool gives nothing. Nothing may change meanwhile.
    pub fn check_consistency(&self) -> Vec<String> {
        check::check_consistency(self.pool(), self.meta())
    }

    pub fn is_scattered(&self, inode: Inode, range: &Range<u64>) -> Result<bool> {
        gc::is_range_scattered(self.meta(), inode, range)
    }

    pub fn find_scattered(&self, from: Inode) -> Result<ScatterSearch> {
        gc::find_scattered(self.meta(), from)
    }
}

/// The parts that the background work and the control socket are built from. Each takes those it needs, once.
impl Fs {
    pub fn pool(&self) -> &Arc<Pool> {
        &self.layers.pool
    }

    pub fn meta(&self) -> &Arc<Meta> {
        &self.layers.meta
    }

    pub fn store(&self) -> &Arc<Store> {
        &self.layers.store
    }

    pub fn packer(&self) -> &Arc<Packer> {
        &self.packer
    }

    pub fn committer(&self) -> &Arc<Committer> {
        &self.committer
    }

    pub fn collector(&self) -> &Arc<Collector> {
        &self.collector
    }

    pub fn mover(&self) -> &Arc<Mover> {
        &self.mover
    }

    pub fn compactor(&self) -> &Arc<Compactor> {
        &self.compactor
    }

    pub fn untidy_files(&self) -> &Arc<UntidyFiles> {
        &self.untidy
    }

    pub fn snapshots(&self) -> &Arc<Snapshots> {
        &self.snapshots
    }

    pub fn reliever(&self) -> &Arc<Reliever> {
        &self.reliever
    }
}
