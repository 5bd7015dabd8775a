//! A pool's name. The metadata has it, and so does each member, in `meta/name`, where a search finds it without opening
//! the pool. A member that was away can have an older one.

use std::io::{self, ErrorKind};

use serde::{Deserialize, Serialize};

use super::roster::PoolId;
use crate::disk::{Access, Area, Disk, Route, except};
use crate::text;

pub(super) const FILE: &str = "name";
const MAX_NAME_BYTES: usize = 64;
const MAX_FILE_BYTES: usize = 128;

#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct PoolName {
    /// Rises with each new name. It is 0 if the pool has never had one.
    serial: u64,
    /// Empty if it has none.
    text: String,
}

impl PoolName {
    /// The rule keeps a name the same in fstab, in a shell and in a unit's name. The error is for the user.
    pub fn check(text: &str) -> Result<(), String> {
        let is_valid = text.len() <= MAX_NAME_BYTES
            && text.starts_with(|first: char| first.is_ascii_alphanumeric())
            && text.chars().all(|c| c.is_ascii_alphanumeric() || "._-".contains(c));
        if is_valid {
            return Ok(());
        }
        Err(format!(
            "\"{}\" cannot be a pool's name: use up to {MAX_NAME_BYTES} of A-Z, a-z, 0-9, '.', '_' and '-', and begin \
             with a letter or a digit",
            text::bytes(text.as_bytes())
        ))
    }

    pub fn is_valid(&self) -> bool {
        self.text.is_empty() || PoolName::check(&self.text).is_ok()
    }

    pub fn text(&self) -> Option<&str> {
        Some(&*self.text).filter(|text| !text.is_empty())
    }

    /// The name that follows this one. An empty `text` leaves the pool without.
    pub fn changed_to(&self, text: &str) -> PoolName {
        PoolName { serial: self.serial.saturating_add(1), text: text.to_owned() }
    }

    fn encode(&self, pool: PoolId) -> Vec<u8> {
        let mut bytes = postcard::to_stdvec(self).expect("it is plain data");
        bytes.extend(crc32fast::hash(&[&pool.0.to_le_bytes()[..], &bytes].concat()).to_le_bytes());
        bytes
    }

    /// No name, if the file is absent or damaged.
    pub fn read(disk: &dyn Disk, pool: PoolId) -> io::Result<PoolName> {
        let Some(file) = except(ErrorKind::NotFound, disk.open(Area::Meta, FILE, Access::Read))? else {
            return Ok(PoolName::default());
        };
        let mut bytes = [0; MAX_FILE_BYTES];
        let len = file.read(&mut bytes, 0, Route::Cached)?;
        let name = postcard::from_bytes::<PoolName>(&bytes).ok();
        Ok(name.filter(|name| name.is_valid() && bytes[..len].starts_with(&name.encode(pool))).unwrap_or_default())
    }

    /// Writes the file unless it is right. A torn one only leaves this member without a name for the search.
    pub(super) fn restore(&self, disk: &dyn Disk, pool: PoolId) -> io::Result<()> {
        if self.serial == 0 {
            return Ok(());
        }
        let is_right = PoolName::read(disk, pool).is_ok_and(|found| found == *self);
        let file = disk.open(Area::Meta, FILE, Access::Write)?;
        if !is_right {
            file.write(&self.encode(pool), 0, Route::Cached)?;
        }
        // In any case: a daemon that was killed may have left it in the page cache.
        file.sync()?;
        disk.sync(Area::Meta)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_file_keeps_its_format() {
        let bytes = PoolName::default().changed_to("tank").encode(PoolId(1));
        assert_eq!(bytes[..6], *b"\x01\x04tank");
        assert_eq!(bytes[6..], crc32fast::hash(&[&1u128.to_le_bytes()[..], b"\x01\x04tank"].concat()).to_le_bytes());
    }

    #[test]
    fn only_plain_names_are_taken() {
        assert!(["tank", "2nd_Pool.v-1", &"n".repeat(64)].iter().all(|name| PoolName::check(name).is_ok()));
        for name in ["", "-o", ".", "a b", "a,b", "a/b", "a:b", "tank\r", "tänk", &"n".repeat(65)] {
            assert!(PoolName::check(name).is_err(), "{name:?}");
        }
    }
}
