//! The upkeep that is asked for again and again while a pool is mounted.

use std::sync::Arc;

use crate::meta::{Meta, members};
use crate::pool::{EventKind, MemberHandle};

impl Meta {
    /// Takes in the members that have appeared, and heals the bad copies that readers have met. Returns
    /// the members that came online.
    pub fn take_in_members(&self) -> Vec<Arc<MemberHandle>> {
        if !self.is_active() {
            self.reload_if_due();
            return if self.is_active() { members::online_voters(&self.pool) } else { Vec::new() };
        }
        if !self.may_write() {
            return Vec::new();
        }
        let joined = self.join(&self.candidates_to_join());
        for handle in &joined {
            self.pool.health().event(EventKind::MemberBack, Some(handle.id()), format!("{} is back", handle.name()));
        }
        if !joined.is_empty() {
            self.restore_reserve();
        }
        self.heal_reported();
        self.heal_unverified();
        joined
    }
}
