//! Gives joining members the pages that they lack.
//!
//! That should take time in proportion to what a member missed. So one that is merely behind catches up *by
//! difference*: it gets the pages under the leaves in which its own checksum tree differs, and the rest are verified
//! once it is online. A new or faulted one has no tree that can be trusted, and is verified page by page first.

use std::sync::Arc;

use super::scrub::LeafOutcome;
use crate::meta::Meta;
use crate::meta::error::MetaError;
use crate::meta::pages::{self, BlockFormat, ChecksumTree, HealMode, MetadataFindings, Pointer};
use crate::pool::{Condition, MemberHandle};

const LEAVES_IN_A_STEP: u64 = 16;

/// What is known about a joining member's copy of the metadata.
pub enum Replica {
    Current,
    /// With its own checksum tree.
    Behind(ChecksumTree),
    Unknown,
}

impl Replica {
    /// Whether the member may lack something under the leaf that now has `pointer`.
    fn may_differ(&mut self, handle: &Arc<MemberHandle>, format: &BlockFormat, leaf: u64, pointer: Pointer) -> bool {
        match self {
            Replica::Current => false,
            Replica::Behind(own_tree) => {
                let load = |place| pages::load_own_node(handle, format, place);
                // A node can differ although none of its leaves does. Healing its first leaf brings it up to date.
                own_tree.leaf_pointer(leaf, &load) != Ok(pointer) || leaf.is_multiple_of(format.fanout())
            }
            Replica::Unknown => true,
        }
    }
}

pub fn is_joining(handle: &MemberHandle) -> bool {
    handle.condition() == Condition::Joining
}

impl Meta {
    /// Goes leaf by leaf. Commits can run in between, and write their own pages to the joining members too.
    pub(super) fn catch_up(&self, behind: &mut [(Arc<MemberHandle>, Replica)]) -> Result<(), MetaError> {
        let mirror = self.commit_state.lock().mirror.clone();
        let format = BlockFormat::of(&self.pool);
        for leaf in 0.. {
            if !behind.iter().any(|(handle, _)| is_joining(handle)) {
                break;
            }
            let Some(pointer) = mirror.leaf_pointer(leaf)? else { break };
            let mut stale = Vec::new();
            for (handle, replica) in behind.iter_mut() {
                if is_joining(handle) && replica.may_differ(handle, &format, leaf, pointer) {
                    stale.push(handle.clone());
                }
            }
            if !stale.is_empty() {
                self.verify_and_heal_leaf(leaf, &stale, HealMode::Heal, &mut MetadataFindings::default())?;
            }
        }
        Ok(())
    }

    /// Verifies and heals a few more leaves on each member that caught up by difference. What this cannot read is left
    /// to the scrub.
    pub(super) fn heal_unverified(&self) {
        let unverified = std::mem::take(&mut self.commit_state.lock().next_unverified_leaf);
        'members: for (id, first) in unverified {
            let Some(handle) = self.pool.handle(id) else { continue };
            if !handle.is_online() {
                continue;
            }
            let handles = [handle];
            let end = first + LEAVES_IN_A_STEP;
            for leaf in first..end {
                let outcome =
                    self.verify_and_heal_leaf(leaf, &handles, HealMode::Heal, &mut MetadataFindings::default());
                if outcome != Ok(LeafOutcome::Verified) {
                    continue 'members;
                }
            }
            // If the member has joined again meanwhile, it starts over.
            self.commit_state.lock().next_unverified_leaf.entry(id).or_insert(end);
        }
    }
}
