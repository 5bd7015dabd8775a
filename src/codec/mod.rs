//! Compression and encryption, on plain buffers. Nothing here knows of disks, stripes or files.
//!
//! | file | subject |
//! |---|---|
//! | `compress` | zstd, for one frame at a time |
//! | `secret` | memory for keys |
//! | `cipher` | authenticated encryption, under a new key for each thing that is written |
//! | `passphrase`, `key_ring` | what a user knows, and the slots that turn it into the master key |

mod cipher;
mod compress;
mod key_ring;
mod passphrase;
mod secret;

pub use cipher::{Algorithm, BOX_BYTES, Cipher, Entropy, KEY_BYTES, Opener, Purpose, Salt, Sealer, SystemEntropy};
pub use cipher::{SALT_BYTES, TAG_BYTES};
pub use compress::{Compression, Compressor, Level, decompress, looks_random};
pub use key_ring::{Cost, KeyError, KeyRing, NewSlot, Slot, Stretch};
pub use passphrase::{MAX_KEY_FILE_BYTES, Passphrase};
pub use secret::{Secret, forbid_core_dumps};
