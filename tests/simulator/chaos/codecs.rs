//! What only encrypted and compressed pools go through.

use xcodefs::internals::disk::Area;
use xcodefs::internals::maintenance::{Refusal, Settings};

use super::Chaos;
use super::tally::Count;
use crate::rig::KEEPS_CRC;

impl Chaos {
    pub(super) fn use_codecs(&mut self) {
        let codecs = self.shape.codecs;
        match self.rng.u8(..6) {
            0..3 if codecs.compresses => self.change_compression(),
            3 if codecs.cipher.is_some() => self.change_key(),
            4 if codecs.cipher.is_some() => self.write_to_a_copy(),
            _ if codecs.cipher.is_some() && self.shape.has_silent_faults => self.tamper(),
            _ => {}
        }
    }

    fn change_compression(&mut self) {
        let word = format!("compression={}", ["off", "zstd", "zstd", "zstd:3"][self.rng.usize(..4)]);
        let result = self.call(|rig| rig.maintenance().set(&Settings::parse([&*word]).unwrap()));
        self.judge(result.map_err(Refusal::from));
        if self.rng.bool() {
            let result = self.call(|rig| rig.maintenance().start_rebalance(None));
            self.judge(result);
        }
        self.tally.count(Count::CompressionChanged);
    }

    fn change_key(&mut self) {
        let result = self.call(|rig| rig.add_key().and_then(|()| rig.remove_older_keys()));
        if result.is_ok() {
            self.tally.count(Count::KeysChanged);
        }
        self.judge(match result {
            Err(Refusal::KeysInDoubt(why)) => Err(*why),
            other => other,
        });
    }

    /// The copy and the original then use the same addresses for other bytes.
    fn write_to_a_copy(&mut self) {
        let mut copy = self.rig.calm_copy();
        if copy.open(false).is_ok() && copy.write_unchecked(b"in the copy", 60_000).is_ok() {
            self.tally.count(Count::CopiesWritten);
        }
    }

    /// Changes cells of data and of parity so that their CRCs still hold.
    fn tamper(&mut self) {
        let victim = self.any_drive();
        if !self.can_taint(victim) {
            return;
        }
        self.oracle.tainted.insert(victim);
        self.tally.count(Count::Forgeries);
        let drive = &mut self.rig.machine.world().drives[victim];
        for (name, (len, _)) in drive.listing(Area::Data) {
            for _ in 0..self.rng.u64(..=len / 2048) {
                drive.corrupt(Area::Data, &name, self.rng.u64(..len) / 512 * 512 + self.rng.u64(..500), &KEEPS_CRC);
            }
        }
    }
}
