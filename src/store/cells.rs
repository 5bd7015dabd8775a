//! Tells a stripe's good cells from bad ones, and gets the data out of them.
//!
//! In an encrypted pool each data cell is sealed, and ends with its tag. The key is the stripe's own, from the salt in its
//! row, and the nonce is the cell's number. So a cell opens only in the place that it was written for. Parity and CRCs
//! cover the sealed bytes, and a repair puts back the very same ones.

use std::cell::RefCell;
use std::ops::Range;

use super::geometry::StripeRef;
use super::rows::StripeId;
use crate::code::CellSet;
use crate::codec::{Opener, Purpose, Sealer, TAG_BYTES};
use crate::pool::Pool;

fn context(id: StripeId) -> [[u8; 8]; 3] {
    [id.segment.epoch, id.segment.counter, id.index].map(u64::to_le_bytes)
}

/// `bytes` have the data, and room for the tag.
pub(super) fn seal(sealer: &mut Sealer<'_>, id: StripeId, cell: usize, bytes: &mut [u8]) {
    let (text, tag) = bytes.split_last_chunk_mut::<TAG_BYTES>().expect("a cell is longer than a tag");
    *tag = sealer.seal(cell as u64, context(id).as_flattened(), text);
}

pub(super) struct CellChecker<'a> {
    pub stripe: &'a StripeRef,
    opener: Option<Opener>,
    /// For a cell of which not all is wanted.
    scratch: RefCell<Vec<u8>>,
}

impl<'a> CellChecker<'a> {
    pub fn new(stripe: &'a StripeRef, pool: &Pool) -> CellChecker<'a> {
        let opener =
            pool.cipher().zip(stripe.checksums.salt).map(|(cipher, salt)| cipher.opener(Purpose::Stripe, &salt));
        CellChecker { stripe, opener, scratch: RefCell::default() }
    }

    pub fn is_sealed(&self) -> bool {
        self.stripe.geometry.is_sealed()
    }

    pub fn has_right_crc(&self, cell: usize, bytes: &[u8]) -> bool {
        crc32fast::hash(bytes).to_le_bytes() == self.stripe.checksums.crcs.as_chunks().0[cell]
    }

    /// Decrypts the part `wanted` of a sealed data cell. False if any of the cell is not what was written.
    pub fn try_open(&self, cell: usize, bytes: &[u8], wanted: Range<usize>, out: &mut [u8]) -> bool {
        let Some((opener, (text, tag))) = self.opener.as_ref().zip(bytes.split_last_chunk()) else { return false };
        let open =
            |out: &mut [u8]| opener.try_open(cell as u64, context(self.stripe.id).as_flattened(), text, tag, out);
        if out.len() == text.len() {
            return open(out);
        }
        let mut scratch = self.scratch.borrow_mut();
        scratch.resize(text.len(), 0);
        let is_authentic = open(&mut scratch);
        if is_authentic {
            out.copy_from_slice(&scratch[wanted]);
        }
        is_authentic
    }

    /// Those of `cells` that fail their CRC in `array`, or their tag. Parity has no tags.
    pub fn mismatches(&self, array: &[&mut [u8]], cells: impl Iterator<Item = usize>) -> CellSet {
        let geometry = &self.stripe.geometry;
        let is_good = |cell: usize| {
            let bytes = geometry.cell(array, cell);
            let has_tag = self.is_sealed() && geometry.code.data_cells().binary_search(&cell).is_ok();
            self.has_right_crc(cell, bytes) && (!has_tag || self.try_open(cell, bytes, 0..0, &mut []))
        };
        let mut bad = geometry.code.no_cells();
        bad.extend(cells.filter(|&cell| !is_good(cell)));
        bad
    }
}
