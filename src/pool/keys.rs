//! An encrypted pool's master key, and the copies of its key ring.
//!
//! The metadata has the ring, but cannot be read before one of its slots has been opened. So each member also has it
//! twice in `meta/keys`. Those copies follow the metadata as the labels do, and a member that was away has older ones.
//! Anybody can have written them, so none counts for more than a way to the master key until that has vouched for it.

use std::io::{self, ErrorKind};
use std::sync::{Arc, OnceLock};

use parking_lot::Mutex;

use super::Pool;
use super::handle::wait_all;
use super::io::Priority;
use super::label::{Feature, Label};
use super::roster::PoolId;
use crate::codec::{Algorithm, Cipher, KeyError, KeyRing, NewSlot, Passphrase, Slot, Stretch};
use crate::disk::{self, Access, Area, BLOCK_BYTES, Buffer, Disk, Route};

pub(super) const FILE: &str = "keys";
const COPIES: usize = 2;

fn encode(ring: &KeyRing) -> Buffer {
    let body = postcard::to_stdvec(ring).expect("it is plain data");
    let mut block = Buffer::zeroed(BLOCK_BYTES);
    block[4..][..body.len()].copy_from_slice(&body);
    let crc = crc32fast::hash(&block[4..]);
    block[..4].copy_from_slice(&crc.to_le_bytes());
    block
}

fn decode(block: &[u8], pool: PoolId) -> Option<KeyRing> {
    let (crc, body) = block.split_first_chunk()?;
    let ring: KeyRing = postcard::from_bytes(body).ok()?;
    let is_intact = crc32fast::hash(body) == u32::from_le_bytes(*crc) && ring.is_valid();
    (is_intact && ring.pool() == pool.0.to_le_bytes() && *encode(&ring) == *block).then_some(ring)
}

/// `None` for a copy that is absent, damaged or cannot be read.
fn read_copies(disk: &dyn Disk, pool: PoolId) -> io::Result<Vec<Option<KeyRing>>> {
    let read = |copy: usize| {
        let mut block = Buffer::zeroed(BLOCK_BYTES);
        let file = disk.open(Area::Meta, FILE, Access::Read);
        match file.and_then(|file| file.read(&mut block, (copy * BLOCK_BYTES) as u64, Route::Device)) {
            Err(error) if disk::is_shortage(&error) => Err(error),
            read => Ok(read.ok().and_then(|_| decode(&block, pool))),
        }
    };
    (0..COPIES).map(read).collect()
}

/// How the master key was come by.
struct Unlocking {
    /// It tells the slot. The rest of that may be forged.
    opened: Stretch,
    /// The slots of the authentic rings in the members' files.
    offered: Vec<Slot>,
}

/// It is empty unless the pool is encrypted, and has been unlocked.
#[derive(Default)]
pub(super) struct Keys {
    cipher: OnceLock<Arc<Cipher>>,
    unlocking: OnceLock<Unlocking>,
    /// The one in force. No other lock is taken under it.
    ring: Mutex<Option<KeyRing>>,
}

impl Keys {
    pub fn cipher(&self) -> Option<&Arc<Cipher>> {
        self.cipher.get()
    }

    /// One that is merely older is no damage: a crash or an absence leaves those.
    fn is_bad(&self, copy: &Option<KeyRing>) -> bool {
        copy.as_ref().zip(self.cipher()).is_none_or(|(copy, cipher)| !copy.is_authentic(cipher))
    }

    pub fn count_bad_copies(&self, disk: &dyn Disk, pool: PoolId) -> io::Result<usize> {
        let copies = if self.cipher().is_some() { read_copies(disk, pool)? } else { Vec::new() };
        Ok(copies.iter().filter(|copy| self.is_bad(copy)).count())
    }

    /// Writes the copies that differ, one after the other. Returns how many were bad. It comes before the label gets the
    /// feature's bit, so a member without that has lost nothing.
    pub fn restore(&self, disk: &dyn Disk, pool: PoolId) -> io::Result<usize> {
        let Some(ring) = self.ring.lock().clone() else { return Ok(0) };
        let mut copies: Vec<(usize, Option<KeyRing>)> = read_copies(disk, pool)?.into_iter().enumerate().collect();
        let bad_copies = copies.iter().filter(|(_, copy)| self.is_bad(copy)).count();
        // The worse one goes first, so that a torn write always leaves the better.
        copies.sort_by_key(|(_, copy)| copy.as_ref().filter(|_| !self.is_bad(copy)).map(KeyRing::serial));
        let file = disk.open(Area::Meta, FILE, Access::Write)?;
        // A daemon that was killed may have left the better one in the page cache.
        file.sync()?;
        for (n, _) in copies.iter().filter(|(_, copy)| copy.as_ref() != Some(&ring)) {
            file.write(&encode(&ring), (n * BLOCK_BYTES) as u64, Route::Device)?;
            file.sync()?;
        }
        disk.sync(Area::Meta)?;
        if bad_copies == 0 {
            return Ok(0);
        }
        let label = disk::except(ErrorKind::InvalidData, Label::read(disk))?.flatten();
        Ok(if label.is_some_and(|label| label.has(Feature::Encryption)) { bad_copies } else { 0 })
    }
}

impl Pool {
    /// `None` unless the pool is encrypted, and has been unlocked.
    pub fn cipher(&self) -> Option<&Arc<Cipher>> {
        self.shared.keys.cipher()
    }

    pub fn key_ring(&self) -> Option<KeyRing> {
        self.shared.keys.ring.lock().clone()
    }

    /// For a pool that has just been labelled, before its first commit.
    pub fn encrypt(&self, algorithm: Algorithm, slot: NewSlot) {
        let id = self.id.0.to_le_bytes();
        let (ring, cipher) = KeyRing::create(id, algorithm, slot, self.health().seconds(), &self.host.entropy());
        assert!(self.shared.keys.cipher.set(Arc::new(cipher)).is_ok(), "a pool has one master key");
        self.offer_key_ring(ring);
        self.add_feature(Feature::Encryption);
    }

    /// Takes `ring` unless it knows a newer one. Each member gets it when its labels are next restored.
    pub fn offer_key_ring(&self, ring: KeyRing) {
        if self.cipher().is_some_and(|cipher| ring.is_authentic(cipher)) {
            let mut known = self.shared.keys.ring.lock();
            if known.as_ref().is_none_or(|known| known.serial() <= ring.serial()) {
                *known = Some(ring);
            }
        }
    }

    /// Takes the metadata's ring, also in place of a newer one: that may have been planted, from a copy of the pool.
    ///
    /// But a state from before the key that has opened it must not lock that key out. The ring then gets its slot, and
    /// is returned for the metadata to keep.
    pub fn adopt_key_ring(&self, ring: KeyRing) -> Option<KeyRing> {
        let keys = &self.shared.keys;
        let (unlocking, cipher) = keys.unlocking.get().zip(keys.cipher())?;
        let own_slots = unlocking.offered.iter().filter(|slot| slot.stretch == unlocking.opened);
        let extended = own_slots.filter_map(|slot| ring.with_later(slot, cipher)).next();
        *keys.ring.lock() = Some(extended.clone().unwrap_or(ring));
        extended
    }

    /// The different rings in the members' files. Those that most have come first, so that one member's forged slots
    /// cost no time.
    pub fn key_rings_on_members(&self) -> Result<Vec<KeyRing>, KeyError> {
        if !self.has_feature(Feature::Encryption) {
            return Err(KeyError::NotEncrypted);
        }
        let pool = self.id;
        let handles = self.readable_handles();
        let read = |handle: &Arc<super::MemberHandle>| {
            handle.submit_read(Priority::Foreground, move |handle| read_copies(&*handle.disk()?, pool))
        };
        let mut counted: Vec<(KeyRing, usize)> = Vec::new();
        for ring in wait_all(handles.iter().map(read)).into_iter().flat_map(|(_, copies)| copies).flatten().flatten() {
            match counted.iter_mut().find(|(other, _)| *other == ring) {
                Some((_, count)) => *count += 1,
                None => counted.push((ring, 1)),
            }
        }
        counted.sort_by_key(|(ring, count)| std::cmp::Reverse((*count, ring.serial())));
        if counted.is_empty() {
            Err(KeyError::NoSlots)
        } else {
            Ok(counted.into_iter().map(|(ring, _)| ring).collect())
        }
    }

    /// Finds the master key. Nothing is written. Whether the slot is still in use, [`Pool::check_key`] says later.
    pub fn unlock(&self, passphrase: &Passphrase) -> Result<(), KeyError> {
        let rings = self.key_rings_on_members()?;
        let entropy = self.host.entropy();
        let mut tried = Vec::new();
        let mut found: Option<(Cipher, &Slot)> = None;
        let mut failure = KeyError::Wrong;
        for (ring, slot) in rings.iter().flat_map(|ring| ring.slots().iter().map(move |slot| (ring, slot))) {
            // A passphrase that was removed and added again has two slots, and the newer one counts.
            let is_needless = found.as_ref().is_some_and(|(cipher, opened)| {
                let is_current = |other: &KeyRing| other.serial() < ring.serial() || other.slots().contains(opened);
                slot.number <= opened.number || !ring.is_authentic(cipher) || rings.iter().all(is_current)
            });
            if is_needless || tried.contains(&(ring.algorithm(), slot)) {
                continue;
            }
            tried.push((ring.algorithm(), slot));
            match ring.open(slot, passphrase, &entropy) {
                Ok(Some(cipher)) => found = Some((cipher, slot)),
                Ok(None) => {}
                Err(error) => failure = error,
            }
        }
        let (cipher, opened) = found.ok_or(failure)?;
        let authentic = rings.iter().filter(|ring| ring.is_authentic(&cipher));
        let offered = authentic.flat_map(KeyRing::slots).cloned().collect();
        let keys = &self.shared.keys;
        let _ = keys.unlocking.set(Unlocking { opened: opened.stretch, offered });
        let _ = keys.cipher.set(Arc::new(cipher));
        rings.into_iter().for_each(|ring| self.offer_key_ring(ring));
        Ok(())
    }

    pub fn check_unlocked(&self) -> Result<(), KeyError> {
        if self.has_feature(Feature::Encryption) && self.cipher().is_none() { Err(KeyError::Locked) } else { Ok(()) }
    }

    /// Fails if the key that has unlocked the pool is not in its ring.
    ///
    /// A removed key does open it if no member that is here offers any other. Nobody could get in otherwise.
    pub fn check_key(&self) -> Result<(), KeyError> {
        let Some((unlocking, ring)) = self.shared.keys.unlocking.get().zip(self.key_ring()) else { return Ok(()) };
        if ring.slots().iter().any(|slot| slot.stretch == unlocking.opened) {
            return Ok(());
        }
        if ring.slots().iter().any(|slot| unlocking.offered.contains(slot)) {
            return Err(KeyError::Removed);
        }
        log::warn!("this key has been removed, and works only because the members have old copies of meta/keys");
        Ok(())
    }
}
