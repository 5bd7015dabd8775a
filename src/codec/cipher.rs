//! Authenticated encryption. To *seal* is to encrypt and add a tag. To *open* is to check the tag and decrypt.
//!
//! A key and a nonce must never serve for two plaintexts. A counter or an address cannot ensure that, because a pool that
//! is copied or rolled back counts from the same place again. So nothing is sealed with the master key itself. Each thing
//! that is written draws a random *salt*, and gets a key of its own from that. The only way to seal is a [`Sealer`], and
//! the only way to one of those is a new salt.

use std::sync::Arc;

use aws_lc_rs::aead::{self, Aad, LessSafeKey, Nonce, UnboundKey};
use aws_lc_rs::hkdf::{HKDF_SHA256, Prk};
use serde::{Deserialize, Serialize};
use zeroize::Zeroizing;

use super::secret::Secret;

pub const KEY_BYTES: usize = 32;
pub const SALT_BYTES: usize = 16;
pub const TAG_BYTES: usize = 16;
/// What [`Cipher::seal_box`] adds.
pub const BOX_BYTES: usize = SALT_BYTES + TAG_BYTES;

pub type Salt = [u8; SALT_BYTES];

/// Where salts and keys come from.
pub trait Entropy: Send + Sync {
    fn fill(&self, out: &mut [u8]);

    /// Lets the simulator see every use of a key and a nonce. The first and the last argument are hashes.
    #[cfg(feature = "internals")]
    fn note_sealing(&self, _key: u128, _nonce: u64, _message: &dyn Fn() -> u64) {}
}

/// It asks the kernel each time. A generator in this process would repeat itself in a virtual machine that is rolled back.
pub struct SystemEntropy;

impl Entropy for SystemEntropy {
    fn fill(&self, out: &mut [u8]) {
        getrandom::fill(out).expect("Linux always has random numbers");
    }
}

/// Their order is part of the disk format.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Algorithm {
    Aes256Gcm,
    ChaCha20Poly1305,
}

impl Algorithm {
    pub const ALL: [Algorithm; 2] = [Algorithm::Aes256Gcm, Algorithm::ChaCha20Poly1305];

    pub fn name(self) -> &'static str {
        match self {
            Algorithm::Aes256Gcm => "aes-256-gcm",
            Algorithm::ChaCha20Poly1305 => "chacha20-poly1305",
        }
    }

    /// AES is several times faster where the processor has instructions for it, and slower where it has not.
    pub fn fastest_here() -> Algorithm {
        let has_aes = std::cfg_select! {
            target_arch = "x86_64" => is_x86_feature_detected!("aes") && is_x86_feature_detected!("pclmulqdq"),
            target_arch = "aarch64" => std::arch::is_aarch64_feature_detected!("aes"),
            _ => false,
        };
        if has_aes { Algorithm::Aes256Gcm } else { Algorithm::ChaCha20Poly1305 }
    }

    fn aead(self) -> &'static aead::Algorithm {
        match self {
            Algorithm::Aes256Gcm => &aead::AES_256_GCM,
            Algorithm::ChaCha20Poly1305 => &aead::CHACHA20_POLY1305,
        }
    }
}

/// What a key is for. What was sealed for one purpose does not open for another.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Purpose {
    Stripe,
    Page,
    Node,
    Log,
    Record,
    Claim,
    Slot,
    KeyRing,
}

impl Purpose {
    /// Part of the disk format.
    fn label(self) -> &'static [u8] {
        match self {
            Purpose::Stripe => b"stripe",
            Purpose::Page => b"page",
            Purpose::Node => b"node",
            Purpose::Log => b"log",
            Purpose::Record => b"record",
            Purpose::Claim => b"claim",
            Purpose::Slot => b"slot",
            Purpose::KeyRing => b"keys",
        }
    }
}

/// One pool's master key, or the key of a slot.
pub struct Cipher {
    algorithm: Algorithm,
    key: Secret,
    pool: [u8; 16],
    entropy: Arc<dyn Entropy>,
}

fn nonce_of(number: u64) -> Nonce {
    let mut bytes = [0; aead::NONCE_LEN];
    bytes[..8].copy_from_slice(&number.to_le_bytes());
    Nonce::assume_unique_for_key(bytes)
}

impl Cipher {
    pub(super) fn new(algorithm: Algorithm, key: Secret, pool: [u8; 16], entropy: &Arc<dyn Entropy>) -> Cipher {
        assert_eq!(key.len(), KEY_BYTES);
        Cipher { algorithm, key, pool, entropy: entropy.clone() }
    }

    /// The same but for the key.
    pub(super) fn with_key(&self, key: Secret) -> Cipher {
        Cipher::new(self.algorithm, key, self.pool, &self.entropy)
    }

    pub(super) fn key(&self) -> &[u8] {
        &self.key
    }

    pub fn algorithm(&self) -> Algorithm {
        self.algorithm
    }

    fn derive(&self, purpose: Purpose, salt: &Salt) -> Zeroizing<[u8; KEY_BYTES]> {
        let mut key = Zeroizing::new([0; KEY_BYTES]);
        let info = [b"xcodefs", &self.pool[..], salt, purpose.label()];
        let master = Prk::new_less_safe(HKDF_SHA256, &self.key);
        master.expand(&info, HKDF_SHA256).and_then(|output| output.fill(&mut *key)).expect("one hash long");
        key
    }

    /// The library wipes it when it is dropped.
    fn schedule(&self, key: &[u8; KEY_BYTES]) -> LessSafeKey {
        LessSafeKey::new(UnboundKey::new(self.algorithm.aead(), key).expect("both take keys of this length"))
    }

    /// A key that has never been used.
    pub fn sealer(&self, purpose: Purpose) -> Sealer<'_> {
        let mut salt = Salt::default();
        self.entropy.fill(&mut salt);
        let key = self.derive(purpose, &salt);
        Sealer {
            key: self.schedule(&key),
            salt,
            next_nonce: 0,
            entropy: &*self.entropy,
            #[cfg(feature = "internals")]
            key_hash: xxhash_rust::xxh3::xxh3_128(&*key),
        }
    }

    pub fn opener(&self, purpose: Purpose, salt: &Salt) -> Opener {
        Opener(self.schedule(&self.derive(purpose, salt)))
    }

    /// Seals something that has no other place for its salt. A *box* is the salt, the ciphertext and the tag.
    pub fn seal_box(&self, purpose: Purpose, context: &[u8], plain: &[u8], out: &mut [u8]) {
        assert_eq!(out.len(), plain.len() + BOX_BYTES);
        let mut sealer = self.sealer(purpose);
        let (salt, rest) = out.split_at_mut(SALT_BYTES);
        let (text, tag) = rest.split_at_mut(plain.len());
        salt.copy_from_slice(sealer.salt());
        text.copy_from_slice(plain);
        tag.copy_from_slice(&sealer.seal(0, context, text));
    }

    /// False unless `sealed` is such a box, of just what fills `out`.
    pub fn try_open_box(&self, purpose: Purpose, context: &[u8], sealed: &[u8], out: &mut [u8]) -> bool {
        let Some((salt, rest)) = sealed.split_first_chunk() else { return false };
        let Some((text, tag)) = rest.split_last_chunk() else { return false };
        self.opener(purpose, salt).try_open(0, context, text, tag, out)
    }
}

pub struct Sealer<'a> {
    key: LessSafeKey,
    salt: Salt,
    next_nonce: u64,
    #[cfg_attr(not(feature = "internals"), expect(dead_code, reason = "only the simulator looks on"))]
    entropy: &'a dyn Entropy,
    #[cfg(feature = "internals")]
    key_hash: u128,
}

impl Sealer<'_> {
    pub fn salt(&self) -> &Salt {
        &self.salt
    }

    /// Encrypts in place, and returns the tag. `context` is not stored, but has to be the same for opening.
    pub fn seal(&mut self, nonce: u64, context: &[u8], text: &mut [u8]) -> [u8; TAG_BYTES] {
        assert!(nonce >= self.next_nonce, "nonces rise, so that none is used twice");
        self.next_nonce = nonce + 1;
        #[cfg(feature = "internals")]
        self.entropy.note_sealing(self.key_hash, nonce, &|| {
            xxhash_rust::xxh3::xxh3_64_with_seed(text, xxhash_rust::xxh3::xxh3_64(context))
        });
        let tag = self.key.seal_in_place_separate_tag(nonce_of(nonce), Aad::from(context), text);
        tag.expect("it is far shorter than the limit").as_ref().try_into().expect("both have tags of this length")
    }
}

pub struct Opener(LessSafeKey);

impl Opener {
    /// After a failure `out` may hold anything.
    pub fn try_open(&self, nonce: u64, context: &[u8], text: &[u8], tag: &[u8; TAG_BYTES], out: &mut [u8]) -> bool {
        text.len() == out.len()
            && self.0.open_separate_gather(nonce_of(nonce), Aad::from(context), text, tag, out).is_ok()
    }
}

#[cfg(test)]
impl Cipher {
    pub fn for_tests(algorithm: Algorithm) -> Cipher {
        Cipher::new(algorithm, Secret::copy_of(&[7; KEY_BYTES]), [1; 16], &(Arc::new(SystemEntropy) as _))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_box_opens_only_whole_and_for_its_purpose_its_context_and_its_pool() {
        for algorithm in Algorithm::ALL {
            let cipher = Cipher::for_tests(algorithm);
            let mut sealed = [0; 5 + BOX_BYTES];
            cipher.seal_box(Purpose::Log, b"here", b"hello", &mut sealed);
            let open = |cipher: &Cipher, purpose, context: &[u8], sealed: &[u8]| {
                let mut out = [0; 5];
                cipher.try_open_box(purpose, context, sealed, &mut out).then_some(out)
            };
            assert_eq!(open(&cipher, Purpose::Log, b"here", &sealed), Some(*b"hello"));
            assert_eq!(open(&cipher, Purpose::Page, b"here", &sealed), None);
            assert_eq!(open(&cipher, Purpose::Log, b"there", &sealed), None);
            assert_eq!(
                open(&Cipher { pool: [2; 16], ..Cipher::for_tests(algorithm) }, Purpose::Log, b"here", &sealed),
                None
            );
            for at in 0..sealed.len() {
                let mut changed = sealed;
                changed[at] ^= 1;
                assert_eq!(open(&cipher, Purpose::Log, b"here", &changed), None);
                assert_eq!(open(&cipher, Purpose::Log, b"here", &sealed[..at]), None);
            }
        }
    }

    #[test]
    #[should_panic(expected = "nonces rise")]
    fn a_nonce_cannot_be_used_twice() {
        let cipher = Cipher::for_tests(Algorithm::Aes256Gcm);
        let mut sealer = cipher.sealer(Purpose::Stripe);
        sealer.seal(3, b"", &mut [1]);
        sealer.seal(3, b"", &mut [2]);
    }
}
