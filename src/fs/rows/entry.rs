//! Directory entries. Each is stored twice: by name for look-ups, and by position for listings.
//!
//! An entry keeps its position for as long as it exists, so a listing that is under way neither skips nor
//! repeats it, whatever else changes.

use serde::{Deserialize, Serialize};

use super::inode::{Inode, Kind};
use crate::fs::error::{FsError, Result};
use crate::meta::{Row, Rows, Table};

pub const MAX_NAME_BYTES: usize = 255;

/// A row of [`Table::Names`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Named {
    pub inode: Inode,
    pub position: u64,
}

impl Row for Named {
    const WHAT: &'static str = "a name";
}

/// A row of [`Table::Entries`].
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct DirectoryEntry {
    pub inode: Inode,
    pub kind: Kind,
    pub name: Vec<u8>,
}

impl Row for DirectoryEntry {
    const WHAT: &'static str = "a directory entry";

    fn is_valid(&self) -> bool {
        check_name(&self.name).is_ok()
    }
}

pub fn check_name(name: &[u8]) -> Result<()> {
    if name.len() > MAX_NAME_BYTES {
        return Err(FsError::NameTooLong);
    }
    if matches!(name, b"" | b"." | b"..") || name.contains(&b'/') || name.contains(&0) {
        return Err(FsError::Invalid);
    }
    Ok(())
}

pub fn find_name(rows: &Rows, parent: Inode, name: &[u8]) -> Result<Option<Named>> {
    check_name(name)?;
    Ok(rows.get(&parent.key(Table::Names).bytes(name))?)
}
