//! Has a spare take the place of a member that has been out of service for `spare_after`.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

use super::stock::{Spare, SpareStock};
use crate::disk::Space;
use crate::fs::Fs;
use crate::maintenance::commands::{MemberCommands, Refusal};
use crate::meta::Meta;
use crate::pool::{Condition, EventKind, Member, MemberHandle, MemberId, Pool};
use crate::store::Store;
use crate::text;

/// So many disks hardly die together. They share a cable or a power supply, and will be back with all their data.
const MANY: usize = 3;

/// How long a member has been out of service, while a spare could have been used. A disk that fails every write rejoins
/// again and again, so a faulted member's outages add up until it has worked for a whole `spare_after`.
#[derive(Clone, Copy)]
struct Outage {
    length: Duration,
    /// The uptime at which the member was last seen out of service.
    seen_at: Duration,
    was_faulted: bool,
    is_over: bool,
}

pub struct Takeover {
    pool: Arc<Pool>,
    meta: Arc<Meta>,
    store: Arc<Store>,
    stock: Arc<SpareStock>,
    members: Arc<MemberCommands>,
    outages: Mutex<BTreeMap<MemberId, Outage>>,
}

impl Takeover {
    pub fn new(fs: &Fs, stock: &Arc<SpareStock>, members: &Arc<MemberCommands>) -> Takeover {
        Takeover {
            pool: fs.pool().clone(),
            meta: fs.meta().clone(),
            store: fs.store().clone(),
            stock: stock.clone(),
            members: members.clone(),
            outages: Mutex::default(),
        }
    }

    /// A faulted member is joining again and again, and keeps its problem until that succeeds.
    fn is_out(&self, member: &Member) -> bool {
        let is_sound =
            |handle: Arc<MemberHandle>| handle.problem().is_none() || handle.condition() == Condition::Attached;
        !self.pool.is_offline(member.id) && !self.pool.handle(member.id).is_some_and(is_sound)
    }

    /// Of one that is out of service: whether it is still there.
    fn is_faulted(&self, member: &Member) -> bool {
        self.pool.handle(member.id).is_some_and(|handle| handle.condition() != Condition::Gone)
    }

    /// The members that have been out of service long enough, the longest first.
    pub fn overdue(&self) -> Vec<Member> {
        let Some(spare_after) = self.pool.options().spare_after else { return Vec::new() };
        let roster = self.pool.roster();
        let now = self.pool.uptime();
        let out: Vec<Member> = roster.voters().filter(|member| self.is_out(member)).copied().collect();
        let could_use_spare = out.len() < MANY && self.meta.check_committable().is_ok();
        let is_awaited = |member: &&Member| could_use_spare && !self.pool.is_offline(member.id);
        let mut outages = self.outages.lock();
        let follow = |member: &Member| {
            let old = outages.get(&member.id).copied();
            if !out.contains(member) {
                let is_recent =
                    |outage: &Outage| outage.was_faulted && now.saturating_sub(outage.seen_at) < spare_after;
                return Some((member.id, Outage { is_over: true, ..old.filter(is_recent)? }));
            }
            let so_far =
                |old: Outage| old.length + if old.is_over { Duration::ZERO } else { now.saturating_sub(old.seen_at) };
            let was_faulted = self.is_faulted(member);
            Some((
                member.id,
                Outage { length: old.map_or(Duration::ZERO, so_far), seen_at: now, was_faulted, is_over: false },
            ))
        };
        *outages = roster.regular().filter(is_awaited).filter_map(follow).collect();
        let length = |member: &Member| outages.get(&member.id).map(|outage| outage.length);
        let mut overdue: Vec<Member> = out.into_iter().filter(|member| length(member) >= Some(spare_after)).collect();
        overdue.sort_by_key(|member| Reverse(length(member)));
        overdue
    }

    /// Gives the place of one `overdue` member to a spare, if one works and is large enough. No command may run.
    pub fn replace(&self, overdue: &[Member]) {
        let handles = self.pool.readable_handles();
        let shares_a_device = |space: &Space| handles.iter().any(|handle| handle.space().device == space.device);
        let mut ready: Vec<(Space, Spare)> =
            self.stock.all().into_iter().filter_map(|spare| Some((spare.verdict.clone()?.ok()?, spare))).collect();
        ready.sort_by_key(|(space, _)| (shares_a_device(space), Reverse(space.free_bytes)));
        let Some((_, spare)) = ready.first() else { return };
        // The member is still the best hope of data that cannot be decoded.
        if self.store.redundancy().is_all_decodable() != Ok(true) {
            return;
        }
        let shortages = self.pool.health().shortages();
        for (n, &member) in overdue.iter().enumerate() {
            let name = self.pool.health().name(member.id);
            match self.members.replace_with_spare(member, spare.id, &spare.path) {
                Ok(()) => {
                    let message = format!("the spare {} is taking over from {name}", text::path(&spare.path));
                    self.pool.health().event(EventKind::SpareUsed, Some(member.id), message);
                    self.stock.forget_enlisted(spare);
                }
                Err(Refusal::NoRoom { .. }) if n + 1 < overdue.len() => continue,
                Err(Refusal::Changed) => {}
                Err(_) if self.meta.check_committable().is_err() || self.pool.health().shortages() != shortages => {}
                Err(refusal) => self.stock.note_failure(spare, format!("cannot take over from {name}: {refusal}")),
            }
            return;
        }
    }
}
