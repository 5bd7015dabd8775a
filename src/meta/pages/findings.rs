//! The tally of a pass over the members' copies of the metadata.

use std::collections::{BTreeMap, BTreeSet};

use crate::pool::MemberId;

/// What verifying the metadata found.
#[derive(Debug, Default)]
pub struct MetadataFindings {
    pub bytes_checked: u64,
    /// Bad copies of blocks that matter, by member.
    pub bad_copies: BTreeMap<MemberId, usize>,
    /// Whether some table cannot be read from any member.
    pub has_lost_pages: bool,
    /// Copies of pages that failed their checksums. An interrupted commit leaves free pages that do, so each counts
    /// as bad only once its page is known to be in use.
    mismatches: Vec<(MemberId, u64)>,
}

impl MetadataFindings {
    pub(in crate::meta) fn count_bad(&mut self, id: MemberId, copies: usize) {
        if copies > 0 {
            *self.bad_copies.entry(id).or_default() += copies;
        }
    }

    pub(super) fn note_mismatch(&mut self, id: MemberId, page: u64) {
        self.mismatches.push((id, page));
    }

    /// The pages with a mismatch that has not been counted yet.
    pub(in crate::meta) fn mismatched_pages(&self) -> BTreeSet<u64> {
        self.mismatches.iter().map(|&(_, page)| page).collect()
    }

    /// Counts as bad the mismatches for whose member and page `matters` holds, and forgets the others.
    pub(in crate::meta) fn count_mismatches(&mut self, matters: impl Fn(MemberId, u64) -> bool) {
        for (id, page) in std::mem::take(&mut self.mismatches) {
            if matters(id, page) {
                self.count_bad(id, 1);
            }
        }
    }
}
