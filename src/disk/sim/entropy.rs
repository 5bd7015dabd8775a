//! The simulated kernel's random numbers, with a witness of every use of a key.

use std::collections::HashMap;

use fastrand::Rng;
use parking_lot::Mutex;

use crate::codec::Entropy;

/// It is no part of any disk, so all copies of a [`World`](super::World) share one.
pub struct SimEntropy {
    rng: Mutex<Rng>,
    /// The hash of what each key and nonce have sealed.
    sealed: Mutex<HashMap<(u128, u64), u64>>,
}

impl SimEntropy {
    pub(super) fn new(seed: u64) -> SimEntropy {
        SimEntropy { rng: Mutex::new(Rng::with_seed(!seed)), sealed: Mutex::default() }
    }

    /// Makes it repeat itself, as no kernel should.
    pub fn seed(&self, seed: u64) {
        self.rng.lock().seed(seed);
    }

    /// How many pairs of a key and a nonce have been used.
    pub fn sealings(&self) -> usize {
        self.sealed.lock().len()
    }
}

impl Entropy for SimEntropy {
    fn fill(&self, out: &mut [u8]) {
        self.rng.lock().fill(out);
    }

    fn note_sealing(&self, key: u128, nonce: u64, message: &dyn Fn() -> u64) {
        let message = message();
        let earlier = self.sealed.lock().insert((key, nonce), message);
        assert!(earlier.is_none_or(|earlier| earlier == message), "a key and a nonce have sealed two plaintexts");
    }
}
