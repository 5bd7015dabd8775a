//! What a directory's labels say of it, for the search for a pool's members. Nothing else is read, and no lock is taken.

use std::io;

use serde::{Deserialize, Serialize};

use super::label::Label;
use super::name::PoolName;
use super::roster::{MemberId, PoolId};
use crate::disk::{Disk, Route};

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Sighting {
    pub pool: PoolId,
    pub member: MemberId,
    pub is_spare: bool,
    pub name: PoolName,
    /// The same for every path that leads to this directory.
    pub identity: (u64, u64),
    /// See [`Disk::why_forgeable`].
    pub why_forgeable: Option<String>,
}

impl Sighting {
    /// `None` if it has no label. The kernel's cache is good enough, so that a search that is repeated wakes no disk.
    pub fn of(disk: &dyn Disk) -> io::Result<Option<Sighting>> {
        let (label, is_spare) = match Label::read_by(disk, Route::Cached)? {
            Some(label) => (label, false),
            None => match Label::read_spare(disk, Route::Cached)? {
                Some(label) => (label, true),
                None => return Ok(None),
            },
        };
        Ok(Some(Sighting {
            pool: label.pool,
            member: label.member,
            is_spare,
            name: PoolName::read(disk, label.pool).unwrap_or_default(),
            identity: disk.identity(),
            why_forgeable: disk.why_forgeable()?,
        }))
    }
}
