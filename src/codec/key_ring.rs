//! The master key is random, and never changes. Each *slot* holds it sealed under one passphrase, so that passphrases can
//! come and go without any data being rewritten. The *key ring* is the list of slots.

use std::sync::Arc;

use argon2::{Argon2, Block, Params, Version};
use serde::{Deserialize, Serialize};
use zeroize::Zeroizing;

use super::cipher::{Algorithm, BOX_BYTES, Cipher, Entropy, KEY_BYTES, Purpose, Salt};
use super::passphrase::Passphrase;
use super::secret::Secret;

const MAX_SLOTS: usize = 16;
const MAX_SERIAL: u64 = 1 << 60;

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum KeyError {
    #[error("wrong key: it opens none of this pool's slots. In a key file, spaces and further lines count too")]
    Wrong,
    #[error("wrong key: it has been removed from this pool")]
    Removed,
    #[error("it is encrypted, and no key was given")]
    Locked,
    #[error("this pool is not encrypted. If it should be, do not use it: its members may have been swapped")]
    NotEncrypted,
    #[error("no member that is present has an intact copy of the key slots, meta/keys: name more of the members")]
    NoSlots,
    #[error("a pool can have {MAX_SLOTS} keys: `xcodefs key remove` one first")]
    TooMany,
    #[error("that is the pool's last key, and nothing could be read without it: `xcodefs key add` another first")]
    Last,
    #[error("there is no slot {0}: `xcodefs key list` shows them")]
    NoSuchSlot(u64),
    #[error("there is not enough memory to try the key: that takes {0} MiB")]
    Memory(u32),
}

/// What each guess at a passphrase costs, as Argon2id counts it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Cost {
    pub memory_kib: u32,
    pub passes: u32,
    pub lanes: u32,
}

impl Cost {
    /// Twice the memory that RFC 9106 recommends for small machines, and one more pass.
    pub const USUAL: Cost = Cost { memory_kib: 128 << 10, passes: 4, lanes: 4 };
    #[cfg(feature = "internals")]
    pub const LEAST: Cost = Cost { memory_kib: 8, passes: 1, lanes: 1 };

    /// A slot is read before anything can vouch for it, and must not ask for the world.
    fn is_valid(&self) -> bool {
        (1..=16).contains(&self.lanes)
            && (1..=16).contains(&self.passes)
            && (8 * self.lanes..=1 << 20).contains(&self.memory_kib)
    }
}

/// How a passphrase becomes the key of one slot.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Stretch {
    pub cost: Cost,
    salt: Salt,
}

impl Stretch {
    fn key(&self, passphrase: &Passphrase) -> Result<Secret, KeyError> {
        let Cost { memory_kib, passes, lanes } = self.cost;
        let params = Params::new(memory_kib, passes, lanes, Some(KEY_BYTES)).expect("the cost is valid");
        let mut memory = Zeroizing::new(Vec::new());
        memory.try_reserve_exact(params.block_count()).map_err(|_| KeyError::Memory(memory_kib >> 10))?;
        memory.resize(params.block_count(), Block::default());
        let mut key = Secret::zeroed(KEY_BYTES);
        Argon2::new(argon2::Algorithm::Argon2id, Version::V0x13, params)
            .hash_password_into_with_memory(passphrase.bytes(), &self.salt, &mut key, &mut memory[..])
            .expect("all lengths are valid");
        Ok(key)
    }
}

/// A slot, but for the master key. A command hands this to the daemon, which so never sees the passphrase.
pub struct NewSlot {
    stretch: Stretch,
    key: Secret,
}

impl NewSlot {
    pub fn new(passphrase: &Passphrase, cost: Cost, entropy: &dyn Entropy) -> Result<NewSlot, KeyError> {
        let mut stretch = Stretch { cost, salt: Salt::default() };
        entropy.fill(&mut stretch.salt);
        Ok(NewSlot { key: stretch.key(passphrase)?, stretch })
    }

    pub fn parts(&self) -> (Stretch, &[u8]) {
        (self.stretch, &self.key)
    }

    pub fn from_parts(stretch: Stretch, key: Secret) -> Option<NewSlot> {
        (stretch.cost.is_valid() && key.len() == KEY_BYTES).then_some(NewSlot { stretch, key })
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Slot {
    /// The ring's serial when it was added.
    pub number: u64,
    /// In seconds since 1970.
    pub time: u64,
    pub stretch: Stretch,
    /// A box with the master key.
    sealed: Vec<u8>,
}

/// The order of the fields is part of the disk format.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct KeyRing {
    pool: [u8; 16],
    algorithm: Algorithm,
    /// Rises with each change.
    serial: u64,
    slots: Vec<Slot>,
    /// An empty box under the master key, whose context is the rest.
    seal: [u8; BOX_BYTES],
}

impl KeyRing {
    /// Draws a master key.
    pub fn create(
        pool: [u8; 16],
        algorithm: Algorithm,
        first: NewSlot,
        time: u64,
        entropy: &Arc<dyn Entropy>,
    ) -> (KeyRing, Cipher) {
        let mut master = Secret::zeroed(KEY_BYTES);
        entropy.fill(&mut master);
        let cipher = Cipher::new(algorithm, master, pool, entropy);
        let empty = KeyRing { pool, algorithm, serial: 0, slots: Vec::new(), seal: [0; _] };
        (empty.with(first, time, &cipher).expect("it has room"), cipher)
    }

    /// Whether one from disk is within the bounds that the code relies on.
    pub fn is_valid(&self) -> bool {
        let is_valid = |slot: &Slot| slot.stretch.cost.is_valid() && slot.sealed.len() == KEY_BYTES + BOX_BYTES;
        self.serial < MAX_SERIAL && (1..=MAX_SLOTS).contains(&self.slots.len()) && self.slots.iter().all(is_valid)
    }

    pub fn pool(&self) -> [u8; 16] {
        self.pool
    }

    pub fn algorithm(&self) -> Algorithm {
        self.algorithm
    }

    pub fn serial(&self) -> u64 {
        self.serial
    }

    pub fn slots(&self) -> &[Slot] {
        &self.slots
    }

    fn context(&self) -> Vec<u8> {
        postcard::to_stdvec(&(self.pool, self.algorithm, self.serial, &self.slots)).expect("it is plain data")
    }

    /// Whether somebody with the master key has made it.
    pub fn is_authentic(&self, cipher: &Cipher) -> bool {
        cipher.try_open_box(Purpose::KeyRing, &self.context(), &self.seal, &mut [])
    }

    /// The master key, if `passphrase` is that of `slot`.
    pub fn open(
        &self,
        slot: &Slot,
        passphrase: &Passphrase,
        entropy: &Arc<dyn Entropy>,
    ) -> Result<Option<Cipher>, KeyError> {
        let outer = Cipher::new(self.algorithm, slot.stretch.key(passphrase)?, self.pool, entropy);
        let mut master = Secret::zeroed(KEY_BYTES);
        Ok(outer.try_open_box(Purpose::Slot, &[], &slot.sealed, &mut master).then(|| outer.with_key(master)))
    }

    /// The numbers of the slots that `passphrase` opens.
    pub fn opened_by(&self, passphrase: &Passphrase, entropy: &Arc<dyn Entropy>) -> Result<Vec<u64>, KeyError> {
        let number = |slot: &Slot| Ok(self.open(slot, passphrase, entropy)?.map(|_| slot.number));
        self.slots.iter().map(number).filter_map(Result::transpose).collect()
    }

    fn changed_to(&self, slots: Vec<Slot>, cipher: &Cipher) -> KeyRing {
        let mut ring = KeyRing { serial: self.serial + 1, slots, ..*self };
        cipher.seal_box(Purpose::KeyRing, &ring.context(), &[], &mut ring.seal);
        ring
    }

    pub fn with(&self, new: NewSlot, time: u64, cipher: &Cipher) -> Result<KeyRing, KeyError> {
        if self.slots.len() >= MAX_SLOTS {
            return Err(KeyError::TooMany);
        }
        let mut sealed = vec![0; KEY_BYTES + BOX_BYTES];
        cipher.with_key(new.key).seal_box(Purpose::Slot, &[], cipher.key(), &mut sealed);
        let slot = Slot { number: self.serial + 1, time, stretch: new.stretch, sealed };
        Ok(self.changed_to([&self.slots[..], &[slot]].concat(), cipher))
    }

    /// With a slot of another ring for the same master key. `None` if there is no room, or this ring is not from before
    /// that slot, and so may have had it removed.
    pub fn with_later(&self, slot: &Slot, cipher: &Cipher) -> Option<KeyRing> {
        let slots = [&self.slots[..], std::slice::from_ref(slot)].concat();
        (slot.number > self.serial && slots.len() <= MAX_SLOTS)
            .then(|| KeyRing { serial: slot.number - 1, ..self.clone() }.changed_to(slots, cipher))
    }

    pub fn without(&self, numbers: &[u64], cipher: &Cipher) -> Result<KeyRing, KeyError> {
        if let Some(&absent) = numbers.iter().find(|&&number| self.slots.iter().all(|slot| slot.number != number)) {
            return Err(KeyError::NoSuchSlot(absent));
        }
        let slots: Vec<Slot> = self.slots.iter().filter(|slot| !numbers.contains(&slot.number)).cloned().collect();
        if slots.is_empty() { Err(KeyError::Last) } else { Ok(self.changed_to(slots, cipher)) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::codec::SystemEntropy;

    fn passphrase(text: &str) -> Passphrase {
        Passphrase::new(Secret::copy_of(text.as_bytes())).unwrap()
    }

    fn slot(text: &str) -> NewSlot {
        NewSlot::new(&passphrase(text), Cost::LEAST, &SystemEntropy).unwrap()
    }

    #[test]
    fn slots_come_and_go_but_for_the_last_and_the_fullest_ring_fits_a_block() {
        let entropy: Arc<dyn Entropy> = Arc::new(SystemEntropy);
        let (first, cipher) = KeyRing::create([1; 16], Algorithm::Aes256Gcm, slot("a"), 0, &entropy);
        let mut ring = first.with(slot("b"), 0, &cipher).unwrap().with(slot("a"), 0, &cipher).unwrap();
        assert_eq!(ring.opened_by(&passphrase("a"), &entropy), Ok(vec![1, 3]));
        assert_eq!(ring.opened_by(&passphrase("c"), &entropy), Ok(vec![]));
        assert_eq!(ring.open(&ring.slots[1], &passphrase("b"), &entropy).unwrap().unwrap().key(), cipher.key());
        assert_eq!(ring.without(&[1, 2, 3], &cipher), Err(KeyError::Last));
        assert_eq!(ring.without(&[4], &cipher), Err(KeyError::NoSuchSlot(4)));
        assert!(ring.without(&[1, 3], &cipher).unwrap().is_authentic(&cipher));
        assert!(!KeyRing { serial: 9, ..ring.clone() }.is_authentic(&cipher));
        assert!(!KeyRing { slots: first.slots, ..ring.clone() }.is_authentic(&cipher));
        while let Ok(more) = ring.with(slot("d"), u64::MAX, &cipher) {
            ring = more;
        }
        assert!(ring.is_valid() && ring.slots.len() == MAX_SLOTS && postcard::to_stdvec(&ring).unwrap().len() < 2048);
    }
}
