//! The flags of `chattr`, and what they forbid. The kernel knows nothing of them on FUSE, so every operation asks here.
//!
//! | | immutable | append-only |
//! |---|---|---|
//! | add bytes at the end, make a name in a directory, set the times to now | no | yes |
//! | any other change of contents, entries, attributes or names | no | no |

use serde::{Deserialize, Deserializer, Serialize};

use super::catalog::Catalog;
use crate::fs::error::{FsError, Result};
use crate::meta::Rows;

/// The bits are the format.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Flags(u8);

/// What an operation does to an inode.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Effect {
    /// All that it has stays.
    Adds,
    Alters,
}

impl Flags {
    const IMMUTABLE: u8 = 1;
    const APPEND_ONLY: u8 = 2;

    pub fn new(is_immutable: bool, is_append_only: bool) -> Flags {
        Flags(u8::from(is_immutable) * Flags::IMMUTABLE + u8::from(is_append_only) * Flags::APPEND_ONLY)
    }

    pub fn is_immutable(self) -> bool {
        self.0 & Flags::IMMUTABLE != 0
    }

    pub fn is_append_only(self) -> bool {
        self.0 & Flags::APPEND_ONLY != 0
    }

    pub fn is_empty(&self) -> bool {
        self.0 == 0
    }

    pub(in crate::fs) fn is_valid(self) -> bool {
        self.0 & !(Flags::IMMUTABLE | Flags::APPEND_ONLY) == 0
    }

    pub fn allows(self, effect: Effect) -> bool {
        self.is_empty() || effect == Effect::Adds && !self.is_immutable()
    }

    /// A restore or a receive brings the flags with it, and is not bound by them. No user's operation runs meanwhile.
    pub(in crate::fs) fn check(self, rows: &Rows, effect: Effect) -> Result<()> {
        if self.allows(effect) || Catalog::transaction(rows)?.is_some() { Ok(()) } else { Err(FsError::NotPermitted) }
    }

    /// For the last field of a row, which ends before it if there are none.
    pub(super) fn or_none<'de, D: Deserializer<'de>>(deserializer: D) -> std::result::Result<Flags, D::Error> {
        Ok(Flags::deserialize(deserializer).unwrap_or_default())
    }
}
