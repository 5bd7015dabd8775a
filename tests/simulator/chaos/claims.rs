//! Puts what the pool says of itself to the test.

use xcodefs::internals::control::{MemberState, Report, State};
use xcodefs::internals::disk::Area;
use xcodefs::internals::fs::Fs;
use xcodefs::internals::store::{Findings, Geometry};

use super::Chaos;
use super::oracle::Drives;
use super::tally::Count;
use super::users::WRITE_BYTES;

/// The unfinished stripe is kept in the tables: by three commits at a time, in pages of up to twice its size.
const COPIES_OF_LAST_STRIPE: u64 = 6;

impl Chaos {
    /// `None` if something went wrong while the pool was looking.
    fn status(&mut self) -> Option<Report> {
        let report = self.call(|rig| {
            rig.maintenance().watch();
            rig.report()
        });
        if self.rig.is_halted() {
            return None;
        }
        self.oracle.check_state(&self.rig, report.state);
        self.oracle.recent.is_empty().then_some(report)
    }

    /// Cuts the power of a copy of the machine, takes `lost` away, and reads all that was acknowledged.
    fn check_survives(&mut self, lost: &Drives) {
        log::debug!("a copy loses {lost:?}");
        let mut copy = self.rig.calm_copy();
        let mut world = copy.machine.world();
        lost.iter().for_each(|&drive| world.unplug(drive));
        let changes = world.changes;
        drop(world);
        assert!(copy.mount(true));
        assert_eq!(copy.machine.world().changes, changes, "a read-only mount wrote");
        self.tally.count(Count::LossClaimsTested);
    }

    /// Adds members of `from` to `lost` until it has `count`.
    fn lose_more(&mut self, lost: &mut Drives, from: &Drives, count: usize) {
        let mut others: Vec<usize> = from.difference(lost).copied().collect();
        self.rng.shuffle(&mut others);
        lost.extend(others.into_iter().take(count.saturating_sub(lost.len())));
    }

    /// Loses as many members as `status` says can be lost. The pool cannot know of wrong bytes that it has not read,
    /// so the drives that hold them go first.
    pub(super) fn test_loss_claim(&mut self) {
        // A power cut would bring back files that are already deleted, of which `status` says nothing.
        let is_live = self.is_calm() && self.oracle.untrusted.is_empty() && self.rng.bool() && self.can_operate();
        if !is_live && !self.make_durable() {
            return;
        }
        let Some(report) = self.status() else { return };
        let roster = self.rig.fs().pool().roster();
        let pool = self.rig.fs().pool().clone();
        let present =
            self.oracle.drives(roster.members.iter().filter(|member| pool.readable_handle(member.seat).is_some()));
        let mut lost = &self.oracle.tainted & &present;
        // A mount that has not found the newest state speaks of an older one.
        let is_stale = !self.rig.fs().meta().is_active() && self.oracle.may_lack_metadata(&self.rig);
        if report.state == State::Damaged || report.losses_tolerated < lost.len().max(1) || is_stale {
            return;
        }
        log::debug!("it claims {}", report.losses_tolerated);
        self.lose_more(&mut lost, &present, report.losses_tolerated);
        if is_live {
            lost.iter().for_each(|&drive| self.unplug(drive));
            self.call(|rig| rig.check_current());
            lost.iter().for_each(|&drive| self.rig.machine.world().plug(drive));
            self.rejoin();
            self.tally.count(Count::LossClaimsTested);
        } else {
            lost.extend(&self.oracle.drives(&roster.members) - &present);
            self.check_survives(&lost);
        }
    }

    /// Whether all that the pool has changed, jobs included, would now outlast a power cut.
    fn make_durable(&mut self) -> bool {
        let is_durable = |fs: &Fs| {
            let operations = fs.meta().rows().operations();
            fs.meta().is_durable(operations)
        };
        self.sync();
        if !is_durable(self.rig.fs()) {
            self.attempt("committing", |rig| rig.fs().commit());
        }
        is_durable(self.rig.fs())
    }

    /// Whatever the pool was doing when it stopped, any `tolerance` members can be lost.
    pub(super) fn test_promise_after_crash(&mut self, tolerance: usize) {
        self.call(|_| ());
        let drives: Drives = self.drives.iter().copied().collect();
        let mut lost = &(&self.oracle.excused() & &drives) | &self.oracle.tainted;
        if lost.len() <= tolerance {
            self.lose_more(&mut lost, &drives, tolerance);
            self.check_survives(&lost);
        }
    }

    /// What `df` does not foresee, as data. None of it grows with the size of the pool: the last stripe, the tables'
    /// growth by `grown_bytes`, and a larger reserve for the mover if freed space makes the stripes wider.
    fn unforeseen_bytes(&self, geometry: &Geometry, grown_bytes: u64) -> u64 {
        let reserve_bytes = self.rig.tuning.reserve_bytes;
        let stripe_bytes = geometry.stripe_bytes();
        let left_out = self.rig.fs().pool().roster().regular().count().saturating_sub(geometry.seats.len()) as u64;
        let table_bytes = grown_bytes.min(COPIES_OF_LAST_STRIPE * stripe_bytes + reserve_bytes / 2);
        // Every stripe needs one of the `left_out + 1` fullest members, so a byte on those costs a row of a stripe.
        let displaced_bytes = table_bytes * (left_out + 1) * stripe_bytes / geometry.column_bytes() as u64;
        stripe_bytes + displaced_bytes + left_out * reserve_bytes / 4
    }

    /// Writes as much as `df` offers, but for a hundredth and what it does not foresee.
    pub(super) fn test_space_claim(&mut self) {
        self.end_errors();
        self.rig.machine.world().clear_schedule();
        self.rig.machine.world().halts_at = None;
        self.rejoin();
        // While segments wait to be closed, `df` goes by the size that the pool last had. A daemon closes them at once.
        self.flush();
        if !self.can_operate() || self.oracle.lacks_quorum(&self.rig, 0) || self.oracle.is_past_tolerance(&self.rig) {
            return;
        }
        let Some(usage) = self.attempt("df", |rig| rig.fs().usage()) else { return };
        let offered_bytes = usage.available_bytes;
        let geometry = self.rig.fs().store().space().current_geometry().ok();
        let pages_before = self.pages_bytes();
        let written_bytes = self.fill(offered_bytes);
        let grown_bytes = self.pages_bytes().saturating_sub(pages_before);
        let lacking_bytes = geometry.map_or(0, |geometry| self.unforeseen_bytes(&geometry, grown_bytes));
        let slack_bytes = offered_bytes / 100 + lacking_bytes + WRITE_BYTES;
        log::info!(
            "df offered {offered_bytes}, and {written_bytes} fit, with a slack of {slack_bytes} for {grown_bytes}"
        );
        assert!(
            written_bytes + slack_bytes >= offered_bytes,
            "df offered {offered_bytes} bytes, and {written_bytes} fit. Before: {usage:?}, after: {:?}. {}",
            self.rig.fs().usage(),
            self.oracle
        );
        self.sync();
        self.tally.count(Count::SpaceClaimsTested);
        if self.rng.bool() {
            self.make_room(0.5);
        }
    }

    /// The most that the tables take on any drive.
    fn pages_bytes(&self) -> u64 {
        let world = self.rig.machine.world();
        world.drives.iter().filter_map(|drive| Some(drive.listing(Area::Meta).get("pages")?.1)).max().unwrap()
    }

    /// Ends every fault. With no job's help, every file can then be read, and `status` speaks of no loss.
    pub(super) fn bring_all_back(&mut self) {
        if self.rig.is_halted() {
            self.crash();
        }
        self.end_faults();
        self.rejoin();
        if !self.rig.fs().pool().offline_members().is_empty() {
            self.take_all_online().unwrap();
            self.rejoin();
        }
        let report = self.status().expect("no fault is left");
        for (member, drive) in report.members.iter().zip(self.rig.member_drives()) {
            let is_back = matches!(member.state, MemberState::Online | MemberState::Rebuilding);
            assert!(is_back || self.oracle.is_nearly_full(&self.rig, drive), "{member:?}: {}", self.oracle);
        }
        assert!(report.state != State::Damaged && !report.metadata_damaged, "{}: {report:#?}", self.oracle);
        assert!(self.can_operate(), "the mount is not active: {report:#?}");
        self.call(|rig| rig.check_current());
    }

    fn scrub(&mut self) -> Findings {
        self.call(|rig| rig.maintenance().restart_scrub()).unwrap();
        self.settle();
        let record = self.rig.maintenance().scrub_record();
        assert_eq!(record.running, None, "the scrub does not end");
        record.last.unwrap().findings
    }

    /// The metadata alone can fill a small drive, and a code that needs every member then has no room to heal in.
    fn enlarge_full_drives(&mut self) {
        for drive in self.rig.member_drives() {
            if self.oracle.is_nearly_full(&self.rig, drive) {
                self.rig.machine.world().drives[drive].capacity_bytes += 4 * self.rig.tuning.reserve_bytes;
            }
        }
    }

    /// Ends every fault, and checks that the pool heals in full and has leaked nothing.
    pub(super) fn repair(&mut self) {
        self.bring_all_back();
        if self.shape.fills_up() {
            // A job may rightly wait for room.
            self.make_room(0.0);
        }
        self.settle();
        let report = self.rig.report();
        let has_work_left = report.state != State::Healthy || !report.activities.is_empty();
        if has_work_left && self.oracle.is_full(&self.rig) {
            self.enlarge_full_drives();
            self.settle();
        }
        self.test_loss_claim();
        let first = self.scrub();
        assert_eq!(first.unrepairable, 0);
        assert!(first.corrupt == 0 || self.oracle.expects_corruption(), "nothing was corrupted: {first:?}");
        // Space that a silent fault has taken is found by the sweep of the next mount.
        if !self.oracle.tainted.is_empty() {
            self.unmount();
            assert!(self.mount());
            self.settle();
        }
        if self.oracle.expects_corruption() {
            assert_eq!(self.scrub().corrupt, 0, "the first scrub left something");
        }
        self.call(|rig| rig.check_healthy());
        self.sync();
        self.attempt("committing", |rig| rig.fs().commit());
        self.oracle.forget_faults(&self.rig);
        self.drives = self.rig.member_drives();
        let spares = self.rig.report().spares;
        self.drives.extend(spares.iter().map(|spare| spare.path["/d".len()..].parse::<usize>().unwrap()));
        self.tally.count(Count::Repairs);
    }
}
