//! Has a spare take the place of a member that has been out of service for `spare_after`.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

use super::stock::SpareStock;
use crate::fs::Fs;
use crate::maintenance::commands::{MemberCommands, Refusal};
use crate::meta::Meta;
use crate::pool::{Condition, EventKind, Member, MemberHandle, MemberId, Pool, Role};
use crate::store::Store;
use crate::text;

/// So many disks hardly die together. They share a cable or a power supply, and will be back with all their data.
const MANY: usize = 3;

pub struct Takeover {
    pool: Arc<Pool>,
    meta: Arc<Meta>,
    store: Arc<Store>,
    stock: Arc<SpareStock>,
    members: Arc<MemberCommands>,
    /// The uptime from which each member has been out of service, while a spare could have been used.
    out_since: Mutex<BTreeMap<MemberId, Duration>>,
}

impl Takeover {
    pub fn new(fs: &Fs, stock: &Arc<SpareStock>, members: &Arc<MemberCommands>) -> Takeover {
        Takeover {
            pool: fs.pool().clone(),
            meta: fs.meta().clone(),
            store: fs.store().clone(),
            stock: stock.clone(),
            members: members.clone(),
            out_since: Mutex::default(),
        }
    }

    /// A faulted member is joining again and again, and keeps its problem until that succeeds.
    fn is_out(&self, member: &Member) -> bool {
        let is_sound =
            |handle: Arc<MemberHandle>| handle.problem().is_none() || handle.condition() == Condition::Attached;
        !self.pool.is_offline(member.id) && !self.pool.handle(member.id).is_some_and(is_sound)
    }

    /// The member that has been out of service longest, if that is long enough.
    pub fn overdue(&self) -> Option<Member> {
        let roster = self.pool.roster();
        let mut out: Vec<Member> = roster.voters().filter(|member| self.is_out(member)).copied().collect();
        if out.len() >= MANY || self.meta.check_committable().is_err() {
            out.clear();
        }
        out.retain(|member| member.role == Role::Regular);
        let now = self.pool.uptime();
        let mut out_since = self.out_since.lock();
        *out_since = out.iter().map(|member| (member.id, out_since.get(&member.id).copied().unwrap_or(now))).collect();
        let first = out.into_iter().min_by_key(|member| out_since[&member.id])?;
        (now >= out_since[&first.id].saturating_add(self.pool.options().spare_after?)).then_some(first)
    }

    /// Gives the place of the `overdue` member to the roomiest spare that works, if there is one. No command may run.
    pub fn replace(&self, overdue: Member) {
        let ready =
            self.stock.all().into_iter().filter_map(|spare| Some((spare.verdict.clone()?.ok()?.free_bytes, spare)));
        let Some((_, spare)) = ready.max_by_key(|&(free_bytes, _)| free_bytes) else { return };
        // The member is still the best hope of data that cannot be decoded.
        if self.store.redundancy().is_all_decodable() != Ok(true) {
            return;
        }
        let name = self.pool.health().name(overdue.id);
        let shortages = self.pool.health().shortages();
        match self.members.replace_with_spare(overdue, spare.id, &spare.path) {
            Ok(()) => {
                let message = format!("the spare {} is taking over from {name}", text::path(&spare.path));
                self.pool.health().event(EventKind::SpareUsed, Some(overdue.id), message);
                self.stock.forget_enlisted(&spare);
            }
            Err(Refusal::Changed) => {}
            Err(_) if self.meta.check_committable().is_err() || self.pool.health().shortages() != shortages => {}
            Err(refusal) => self.stock.note_failure(&spare, format!("cannot take over from {name}: {refusal}")),
        }
    }
}
