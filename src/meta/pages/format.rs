//! How a block is stored, and what its pointer holds. That differs between plain and encrypted pools.
//!
//! | | plain | encrypted |
//! |---|---|---|
//! | the block | as it is | sealed under a key of its own, with its number as the nonce |
//! | its pointer | 8 bytes of checksum | that key's salt, and the tag |
//!
//! So in an encrypted pool, whoever has a pointer can open exactly one ciphertext, and the root's vouches for everything.

use std::sync::Arc;

use bytes::Bytes;
use serde::de::{self, SeqAccess};
use serde::ser::SerializeTuple;
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::codec::{Cipher, Purpose, SALT_BYTES, TAG_BYTES};
use crate::pool::{FileName, Pool};

pub const PAGE_BYTES: usize = crate::disk::BLOCK_BYTES;
pub const PAGES: FileName = FileName::Meta("pages");
pub const SUMS: FileName = FileName::Meta("sums");
/// Of a plain pool. An encrypted one has half as many.
pub const MAX_PAGES: u64 = 1 << 36;
const PLAIN_BYTES: usize = 8;
const SEALED_BYTES: usize = SALT_BYTES + TAG_BYTES;

/// Says which bytes a block must have. Its lowest bit also says which slot a node is in. Zero means that nothing was ever
/// written there.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Pointer([u8; SEALED_BYTES]);

impl Pointer {
    pub fn is_null(&self) -> bool {
        *self == Pointer::default()
    }

    pub fn slot(&self) -> u64 {
        u64::from(self.0[0] & 1)
    }

    fn starting_with(bytes: &[u8]) -> Pointer {
        let mut pointer = Pointer::default();
        pointer.0[..bytes.len()].copy_from_slice(bytes);
        pointer
    }
}

impl From<u64> for Pointer {
    fn from(checksum: u64) -> Pointer {
        Pointer::starting_with(&checksum.to_le_bytes())
    }
}

/// As the last field of a commit record: one number, or four in an encrypted pool.
impl Serialize for Pointer {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let words = self.0.as_chunks().0;
        let count = if self.0[PLAIN_BYTES..].iter().all(|&byte| byte == 0) { 1 } else { words.len() };
        let mut tuple = serializer.serialize_tuple(count)?;
        words[..count].iter().try_for_each(|word| tuple.serialize_element(&u64::from_le_bytes(*word)))?;
        tuple.end()
    }
}

impl<'de> Deserialize<'de> for Pointer {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Pointer, D::Error> {
        struct Words;
        impl<'de> de::Visitor<'de> for Words {
            type Value = Pointer;

            fn expecting(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                f.write_str("one number, or four")
            }

            fn visit_seq<A: SeqAccess<'de>>(self, mut words: A) -> Result<Pointer, A::Error> {
                let first: u64 = words.next_element()?.ok_or_else(|| de::Error::invalid_length(0, &self))?;
                let rest: [u64; 3] = words.next_element().ok().flatten().unwrap_or_default();
                Ok(Pointer::starting_with([first, rest[0], rest[1], rest[2]].map(u64::to_le_bytes).as_flattened()))
            }
        }
        deserializer.deserialize_tuple(2, Words)
    }
}

/// A block, and how to know it.
#[derive(Clone, Copy)]
pub struct Place {
    pub file: FileName,
    pub number: u64,
    pub pointer: Pointer,
}

#[derive(Clone, Default)]
pub struct BlockFormat(Option<Arc<Cipher>>);

/// It is never zero, and leaves the slot's bit clear.
fn checksum(block: &[u8]) -> u64 {
    (xxhash_rust::xxh3::xxh3_64(block) & !1).max(2)
}

fn purpose(file: FileName) -> Purpose {
    if file == SUMS { Purpose::Node } else { Purpose::Page }
}

impl BlockFormat {
    pub fn of(pool: &Pool) -> BlockFormat {
        BlockFormat(pool.cipher().cloned())
    }

    fn pointer_bytes(&self) -> usize {
        if self.0.is_some() { SEALED_BYTES } else { PLAIN_BYTES }
    }

    /// The pointers in a node.
    pub fn fanout(&self) -> u64 {
        (PAGE_BYTES / self.pointer_bytes()) as u64
    }

    pub fn levels(&self) -> u32 {
        if self.0.is_some() { 5 } else { 4 }
    }

    fn entry_range(&self, index: u64) -> std::ops::Range<usize> {
        let start = (index % self.fanout()) as usize * self.pointer_bytes();
        start..start + self.pointer_bytes()
    }

    /// The pointer that `node` has for its child, which is the `index`th page, or node of its level, in the whole tree.
    pub fn entry(&self, node: &[u8], index: u64) -> Pointer {
        Pointer::starting_with(&node[self.entry_range(index)])
    }

    pub fn set_entry(&self, node: &mut [u8], index: u64, pointer: Pointer) {
        node[self.entry_range(index)].copy_from_slice(&pointer.0[..self.pointer_bytes()]);
    }

    /// What to write to block `number` of `file`, and the pointer to that.
    pub fn store(&self, file: FileName, number: u64, plain: &Bytes) -> (Pointer, Bytes) {
        let slot = (file == SUMS).then_some(number % 2);
        let Some(cipher) = &self.0 else { return ((checksum(plain) | slot.unwrap_or(0)).into(), plain.clone()) };
        let mut sealers = std::iter::repeat_with(|| cipher.sealer(purpose(file)));
        let has_right_bit = |salt: &[u8]| slot.is_none_or(|slot| Pointer::starting_with(salt).slot() == slot);
        let mut sealer = sealers.find(|sealer| has_right_bit(sealer.salt())).expect("there is no end to them");
        let mut stored = plain.to_vec();
        let tag = sealer.seal(number, &[], &mut stored);
        (Pointer::starting_with([*sealer.salt(), tag].as_flattened()), stored.into())
    }

    /// Whether `stored` is a good copy.
    pub fn matches(&self, place: &Place, stored: &[u8]) -> bool {
        match &self.0 {
            None => Pointer::from(checksum(stored) | place.pointer.slot()) == place.pointer,
            Some(_) => self.try_open(place, stored, &mut [0; PAGE_BYTES]),
        }
    }

    /// For a copy that has matched.
    pub fn try_open(&self, place: &Place, stored: &[u8], out: &mut [u8]) -> bool {
        let Some(cipher) = &self.0 else {
            out.copy_from_slice(stored);
            return true;
        };
        let [salt, tag] = place.pointer.0.as_chunks().0 else { unreachable!("it has these two") };
        cipher.opener(purpose(place.file), salt).try_open(place.number, &[], stored, tag, out)
    }

    /// Likewise, without a copy in a plain pool.
    pub fn open(&self, place: &Place, stored: &Bytes) -> Option<Bytes> {
        if self.0.is_none() {
            return Some(stored.clone());
        }
        let mut plain = vec![0; stored.len()];
        self.try_open(place, stored, &mut plain).then(|| plain.into())
    }

    #[cfg(test)]
    pub fn both() -> [BlockFormat; 2] {
        [BlockFormat(None), BlockFormat(Some(Arc::new(Cipher::for_tests(crate::codec::Algorithm::Aes256Gcm))))]
    }
}
