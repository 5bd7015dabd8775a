//! Inodes' numbers and kinds, and how many there are.

use serde::{Deserialize, Serialize};

use crate::fs::error::Result;
use crate::meta::{Key, MetaError, Row, Rows, Single, Table};
use crate::store::MAX_OFFSET;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Inode(pub u64);

impl Inode {
    pub const ROOT: Inode = Inode(1);

    pub(in crate::fs) fn key(self, table: Table) -> Key {
        table.key().number(self.0)
    }

    /// The inode that a row belongs to.
    pub(in crate::fs) fn of_key(key: &Key) -> Result<Inode> {
        let ([number], _) = key.parse()?;
        Ok(Inode(number))
    }

    pub fn next(self) -> Option<Inode> {
        self.0.checked_add(1).map(Inode)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Kind {
    File,
    Directory,
    Symlink,
    Fifo,
    Socket,
    CharDevice,
    BlockDevice,
}

/// The row [`Single::Files`].
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct InodeCounts {
    pub next_inode: u64,
    pub inodes: u64,
}

impl Row for InodeCounts {
    const WHAT: &'static str = "the count of files";

    fn is_valid(&self) -> bool {
        self.next_inode.max(self.inodes) < MAX_OFFSET
    }
}

impl InodeCounts {
    pub fn load(rows: &Rows) -> std::result::Result<InodeCounts, MetaError> {
        rows.get_or_default(&Single::Files.key())
    }

    /// Gives out the next number.
    pub fn add_inode(rows: &mut Rows) -> Result<Inode> {
        let counts: InodeCounts = rows.get(&Single::Files.key())?.ok_or(MetaError::Malformed(InodeCounts::WHAT))?;
        rows.put(Single::Files.key(), &InodeCounts { next_inode: counts.next_inode + 1, inodes: counts.inodes + 1 });
        Ok(Inode(counts.next_inode))
    }

    pub fn remove_inode(rows: &mut Rows) -> Result<()> {
        InodeCounts::change(rows, |counts| counts.inodes = counts.inodes.saturating_sub(1))
    }

    pub fn change(rows: &mut Rows, change: impl FnOnce(&mut InodeCounts)) -> Result<()> {
        let mut counts = InodeCounts::load(rows)?;
        change(&mut counts);
        rows.put(Single::Files.key(), &counts);
        Ok(())
    }
}
