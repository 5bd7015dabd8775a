//! `key add` and `key remove`.
//!
//! The metadata decides which keys count, and the members' files only lead the way in. So a change is committed first, and
//! then written to the files. After a crash in between, a new key does not work yet, and a removed one no longer does. The
//! next mount brings the files up to date.

use std::sync::Arc;

use super::refusal::Refusal;
use crate::codec::{Cipher, KeyError, KeyRing, NewSlot};
use crate::fs::{Committer, Fs};
use crate::meta::{Meta, MetaError, Single};
use crate::pool::Pool;

pub enum KeyChange {
    Add(NewSlot),
    /// The numbers of slots.
    Remove(Vec<u64>),
}

pub struct KeyCommands {
    pool: Arc<Pool>,
    meta: Arc<Meta>,
    committer: Arc<Committer>,
}

impl KeyCommands {
    pub fn new(fs: &Fs) -> KeyCommands {
        KeyCommands { pool: fs.pool().clone(), meta: fs.meta().clone(), committer: fs.committer().clone() }
    }

    /// Returns the new ring, once that is on every member in service.
    pub fn change(&self, change: KeyChange) -> Result<KeyRing, Refusal> {
        let cipher = self.pool.cipher().ok_or(KeyError::NotEncrypted)?;
        self.meta.check_writable()?;
        // An earlier change may have failed half way, and the key that is to stay must be on the members first.
        let in_row: Option<KeyRing> = self.meta.read(|rows| rows.get(&Single::Keys.key()))?;
        let ring =
            in_row.into_iter().chain(self.pool.key_ring()).max_by_key(KeyRing::serial).ok_or(KeyError::NoSlots)?;
        let changed = self.apply(change, &ring, cipher)?;
        self.publish(ring)?;
        self.publish(changed.clone()).map_err(|why| Refusal::KeysInDoubt(Box::new(why)))?;
        Ok(changed)
    }

    fn apply(&self, change: KeyChange, ring: &KeyRing, cipher: &Cipher) -> Result<KeyRing, KeyError> {
        match change {
            KeyChange::Add(slot) => ring.with(slot, self.pool.health().seconds(), cipher),
            KeyChange::Remove(numbers) => ring.without(&numbers, cipher),
        }
    }

    fn publish(&self, ring: KeyRing) -> Result<(), Refusal> {
        self.meta.change(|rows| {
            rows.put(Single::Keys.key(), &ring);
            Ok::<(), MetaError>(())
        })?;
        self.committer.commit()?;
        Ok(self.meta.publish_keys(ring)?)
    }
}
