//! Knows what has been done to each drive, and so which errors and alarms have a reason.
//!
//! A drive gets an excuse only from an incident that the simulated machine reports, or from a fault that the test
//! injected. It loses the excuse as soon as the pool has it in service again. The pool's own view of its members can
//! thus take a reason away, but never supplies one.

use std::collections::{BTreeMap, BTreeSet};

use xcodefs::internals::control::State;
use xcodefs::internals::disk::Area;
use xcodefs::internals::disk::sim::Incident;
use xcodefs::internals::fs::FsError;
use xcodefs::internals::meta::MetaError;
use xcodefs::internals::pool::{Condition, Errors, EventKind, Member, MemberId, members_needed};
use xcodefs::internals::store::StoreError;

use crate::rig::Rig;

pub type Drives = BTreeSet<usize>;

/// Every stripe survives this many losses, even one that was written with a stand-in for a stronger code.
pub const TOLERANCE: usize = 2;

#[derive(Default)]
pub struct Oracle {
    /// Were unplugged, and are not back in service.
    pub away: Drives,
    /// Gave an error or were filled by another program, and are not back in service.
    failing: Drives,
    /// Did nothing wrong, but the mount or their joining was disturbed.
    delayed: Drives,
    /// May hold wrong bytes, or are gone for good.
    pub tainted: Drives,
    /// Those of the tainted whose metadata may be wrong too.
    pub untrusted: Drives,
    /// Have given an error since the last full repair.
    blamable: Drives,
    /// Have been asked to go offline. A mount may go by that until a later `online` is durable.
    pub offlined: Drives,
    /// Whether the pool may have had a weaker code or fewer members than it has now.
    pub may_be_narrow: bool,
    /// What happened during the last call into the pool.
    pub recent: Vec<Incident>,
    /// The members that were online before that call.
    online_before: Vec<MemberId>,
    was_active: bool,
    drive_of: BTreeMap<MemberId, usize>,
    /// The highest that each member's counters have been while it had a reason.
    errors_allowed: BTreeMap<MemberId, Errors>,
    /// The time of the last full repair.
    repaired_at: u64,
}

impl Oracle {
    /// `None` for a member that this run has never seen attached.
    pub fn drive(&self, member: &Member) -> Option<usize> {
        self.drive_of.get(&member.id).copied()
    }

    pub fn drives<'a>(&self, members: impl IntoIterator<Item = &'a Member>) -> Drives {
        members.into_iter().filter_map(|member| self.drive(member)).collect()
    }

    /// How many losses every stripe survives. With six members or more, whatever is written has four.
    pub fn tolerance(&self, rig: &Rig) -> usize {
        let roster = rig.mounted.as_ref().map(|_| rig.fs().pool().roster());
        let is_strong = roster.is_some_and(|roster| roster.tolerance() >= 3 && roster.regular().count() >= 6);
        if is_strong && !self.may_be_narrow { 3 } else { TOLERANCE }
    }

    /// The drives that have a reason to be out of service.
    pub fn excused(&self) -> Drives {
        &(&self.away | &self.failing) | &self.delayed
    }

    pub fn before_call(&mut self, rig: &Rig) {
        self.take_incidents(rig);
        self.recent.clear();
        self.online_before.clear();
        self.was_active = rig.mounted.is_some() && rig.fs().meta().is_active();
        if !self.was_active || rig.is_halted() {
            return;
        }
        let pool = rig.fs().pool();
        for member in &pool.roster().members {
            let Some((handle, drive)) = pool.handle(member.id).zip(self.drive(member)) else { continue };
            self.online_before.extend(handle.is_online().then_some(member.id));
            // The pool may not have noticed yet that its hold on the drive has ended.
            let is_held = rig.machine.world().drives[drive].is_locked();
            if is_held && (handle.is_online() || !member.votes() && handle.condition() == Condition::Attached) {
                self.away.remove(&drive);
                self.failing.remove(&drive);
                self.delayed.remove(&drive);
            }
        }
    }

    pub fn after_call(&mut self, rig: &Rig) {
        self.take_incidents(rig);
        if rig.mounted.is_none() || rig.is_halted() {
            return;
        }
        let fs = rig.fs();
        for handle in fs.pool().readable_handles() {
            self.drive_of.insert(handle.id(), handle.name()["/d".len()..].parse().unwrap());
        }
        for member in &fs.pool().roster().members {
            let Some(drive) = self.drive(member).filter(|_| !fs.pool().is_online(member.id)) else { continue };
            if fs.pool().is_offline(member.id) {
                assert!(self.offlined.contains(&drive), "drive {drive} is offline for no reason");
                self.away.insert(drive);
            }
            let condition = fs.pool().handle(member.id).map(|handle| handle.condition());
            if condition == Some(Condition::Faulted) && (self.tainted.contains(&drive) || self.is_too_full(rig, drive))
            {
                self.failing.insert(drive);
            }
            // A mount that starts from an old roster turns newer members away until it knows better.
            let is_troubled = !self.recent.is_empty() || !self.untrusted.is_empty() || !self.away.is_empty();
            if is_troubled && !self.was_active {
                self.delayed.insert(drive);
            }
            let has_own_reason = self.away.contains(&drive) || self.failing.contains(&drive);
            let is_in_order = match condition {
                Some(Condition::Faulted) => has_own_reason || !self.untrusted.is_empty(),
                Some(Condition::Attached) if !member.votes() || !fs.meta().is_active() => true,
                _ => has_own_reason || self.delayed.contains(&drive) || !member.votes(),
            };
            let problem = || fs.pool().handle(member.id).and_then(|handle| handle.problem_text());
            assert!(is_in_order, "drive {drive} is {condition:?} for no reason: {:?}. {self}", problem());
        }
        self.check_alarms(rig);
    }

    fn take_incidents(&mut self, rig: &Rig) {
        for incident in std::mem::take(&mut rig.machine.world().incidents) {
            match incident {
                Incident::Unplugged(drive) => drop(self.away.insert(drive)),
                Incident::Failed(drive) => {
                    self.failing.insert(drive);
                    self.blamable.insert(drive);
                }
                Incident::Shortage => {}
            }
            self.recent.push(incident);
        }
    }

    /// No member is blamed for what it did not do, and only wrong bytes make the pool speak of loss.
    fn check_alarms(&mut self, rig: &Rig) {
        let record = rig.fs().pool().health().record();
        for (id, history) in &record.members {
            let Some(drive) = self.drive_of.get(id) else { continue };
            let now = history.errors;
            let before = self.errors_allowed.get(id).copied().unwrap_or_default();
            let highest = Errors {
                read: now.read.max(before.read),
                write: now.write.max(before.write),
                checksum: now.checksum.max(before.checksum),
                repaired: 0,
            };
            let has_reason = self.tainted.contains(drive) || self.blamable.contains(drive);
            assert!(has_reason || highest == before, "drive {drive} is sound, and has {now:?}, not {before:?}. {self}");
            self.errors_allowed.insert(*id, highest);
        }
        if self.tainted.is_empty() {
            let mut events = record.events.iter().filter(|event| event.time > self.repaired_at);
            assert_eq!(events.find(|event| event.kind == EventKind::DataLost), None, "{self}");
            if let Some(pass) = rig.maintenance().scrub_record().last.filter(|pass| pass.time > self.repaired_at) {
                assert!(!pass.has_lost_metadata && pass.findings.unrepairable == 0, "a false alarm: {pass:?}. {self}");
            }
        }
    }

    /// Whether anything has happened that a scrub could find.
    pub fn expects_corruption(&self) -> bool {
        !self.tainted.is_empty() || !self.blamable.is_empty()
    }

    /// The pool has just been found whole.
    pub fn forget_faults(&mut self, rig: &Rig) {
        self.repaired_at = rig.fs().pool().health().seconds();
        self.tainted.clear();
        self.untrusted.clear();
        self.blamable.clear();
        self.offlined.clear();
        self.may_be_narrow = false;
    }

    pub fn had_shortage(&self) -> bool {
        self.recent.contains(&Incident::Shortage)
    }

    /// Whether the last call met a fault, or found out about an earlier one.
    pub fn was_disturbed(&self, rig: &Rig) -> bool {
        let is_out = |&id: &MemberId| rig.mounted.is_some() && !rig.fs().pool().is_online(id);
        !self.recent.is_empty() || self.online_before.iter().any(is_out)
    }

    /// Whether too few members are left for users to write, with `more` voters than the roster has.
    pub fn lacks_quorum(&self, rig: &Rig, more: isize) -> bool {
        self.lacks_quorum_without(rig, &self.excused(), more)
    }

    fn lacks_quorum_without(&self, rig: &Rig, out: &Drives, more: isize) -> bool {
        let roster = rig.fs().pool().roster();
        let voters = roster.voters().count().saturating_add_signed(more);
        let present = voters.saturating_sub(self.count_out(roster.voters(), out));
        present < 3 || 2 * present <= voters || voters - present > roster.tolerance()
    }

    fn count_out<'a>(&self, members: impl Iterator<Item = &'a Member>, out: &Drives) -> usize {
        members.filter(|member| self.drive(member).is_none_or(|drive| out.contains(&drive))).count()
    }

    /// Whether some stripe may lack more columns than its code can do without.
    pub fn is_past_tolerance(&self, rig: &Rig) -> bool {
        let unreadable = &(&self.away | &self.delayed) | &self.tainted;
        self.count_out(rig.fs().pool().roster().members.iter(), &unreadable) > self.tolerance(rig)
    }

    /// Whether every member with the newest metadata may be out of reach.
    pub fn may_lack_metadata(&self, rig: &Rig) -> bool {
        let roster = rig.fs().pool().roster();
        let out = self.count_out(roster.voters(), &(&self.excused() | &self.untrusted));
        out > self.tolerance(rig) || 2 * out > roster.voters().count()
    }

    /// What a drive must have free to be of use: the room to rewrite its metadata, and its share of the reserves.
    pub fn is_nearly_full(&self, rig: &Rig, drive: usize) -> bool {
        let world = rig.machine.world();
        let pages_bytes = world.drives.iter().filter_map(|drive| Some(drive.listing(Area::Meta).get("pages")?.0)).max();
        let largest_bytes = world.drives.iter().map(|drive| drive.capacity_bytes).max().unwrap();
        world.drives[drive].free_bytes() < 2 * rig.tuning.reserve_bytes + pages_bytes.unwrap_or(0) + largest_bytes / 16
    }

    /// Whether a drive may be left behind for lack of room: another program has filled it, or it is full and is either
    /// retired or keeps the others from storing a good deal more.
    fn is_too_full(&self, rig: &Rig, drive: usize) -> bool {
        let voters = self.drives(rig.fs().pool().roster().voters());
        let is_nearly_full = self.is_nearly_full(rig, drive);
        let world = rig.machine.world();
        let mut free_bytes: Vec<u64> = voters.iter().map(|&voter| world.drives[voter].free_bytes()).collect();
        free_bytes.sort_unstable();
        let room_bytes: u64 = free_bytes.iter().rev().skip(TOLERANCE).sum();
        let others_have_room = room_bytes > 4 * rig.tuning.reserve_bytes;
        world.drives[drive].foreign_bytes > 0 || is_nearly_full && (others_have_room || !voters.contains(&drive))
    }

    /// Whether too few drives have room for the pool to go on with them alone.
    pub fn is_full(&self, rig: &Rig) -> bool {
        let roster = rig.fs().pool().roster();
        let mut out = self.excused();
        out.extend(self.drives(roster.voters()).into_iter().filter(|&drive| self.is_nearly_full(rig, drive)));
        let width = members_needed(&roster.code);
        let is_too_narrow = roster.regular().count() - self.count_out(roster.regular(), &out) < width;
        self.has_full_drive(rig) && (is_too_narrow || self.lacks_quorum_without(rig, &out, 0))
    }

    pub fn has_full_drive(&self, rig: &Rig) -> bool {
        self.drives(rig.fs().pool().roster().voters()).into_iter().any(|drive| self.is_nearly_full(rig, drive))
    }

    /// Whether `error`, from the last call, has a reason.
    pub fn explains(&self, rig: &Rig, error: &FsError) -> bool {
        let FsError::Store(error) = error else { return false };
        let roster = rig.fs().pool().roster();
        match error {
            StoreError::BadFrame | StoreError::Meta(MetaError::Key(_)) => false,
            _ if rig.is_halted() => true,
            StoreError::Full => self.is_full(rig),
            StoreError::Meta(MetaError::Malformed(_) | MetaError::ReadOnly) => false,
            _ if self.had_shortage() => true,
            StoreError::TooFewMembers => {
                roster.regular().count() - self.count_out(roster.regular(), &self.excused()) < 3
            }
            StoreError::Interrupted => self.was_disturbed(rig),
            StoreError::Unreadable | StoreError::OutOfReach => self.is_past_tolerance(rig),
            StoreError::Meta(MetaError::NoQuorum { .. }) => {
                // The roster without a member that has been drained needs a majority of its own.
                let is_shrinking = roster.regular().count() < roster.voters().count();
                self.lacks_quorum(rig, 0) || is_shrinking && self.lacks_quorum(rig, -1)
            }
            StoreError::Meta(MetaError::Unreadable | MetaError::NoLog(_)) => self.may_lack_metadata(rig),
            StoreError::Meta(MetaError::Shortage) => false,
            StoreError::Meta(_) => !rig.fs().meta().is_active() && self.may_lack_metadata(rig),
        }
    }

    /// `status` may call the pool damaged only while too much is out of reach.
    pub fn check_state(&self, rig: &Rig, state: State) {
        let has_reason = self.is_past_tolerance(rig) || self.may_lack_metadata(rig) || self.had_shortage();
        assert!(state != State::Damaged || has_reason, "{self}: {:#?}", rig.report());
    }
}

impl std::fmt::Display for Oracle {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let Oracle { away, failing, delayed, tainted, untrusted, recent, .. } = self;
        write!(f, "away {away:?}, failing {failing:?}, delayed {delayed:?}, tainted {tainted:?}, ")?;
        write!(f, "untrusted {untrusted:?}, just now {:?}", &recent[..recent.len().min(12)])
    }
}
