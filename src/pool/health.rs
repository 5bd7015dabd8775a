//! What is remembered about the pool's health: error counters, and recent events.

use std::collections::{BTreeMap, VecDeque};
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, UNIX_EPOCH};

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::roster::MemberId;
use crate::disk::Host;
use crate::text;

const MAX_EVENTS: usize = 32;
/// A failing disk can need thousands of repairs. They make one event in this many seconds.
const REPEAT_SECONDS: u64 = 60;
/// A member that keeps turning slow makes one event in this many seconds.
const SLOW_REPEAT_SECONDS: u64 = 3600;
/// A member that left less than this long ago may be away for only a moment, as when its cable is loose.
const MOMENT: Duration = Duration::from_secs(60);

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Errors {
    pub read: u64,
    pub write: u64,
    pub checksum: u64,
    pub repaired: u64,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct History {
    pub last_path: Vec<u8>,
    pub errors: Errors,
}

/// The variants' order is part of the disk format, and their names are part of the JSON.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum EventKind {
    MemberLost,
    MemberBack,
    CorruptionRepaired,
    DataLost,
    ScrubFinished,
    RebuildFinished,
    LowSpace,
    RemoveFinished,
    RebalanceFinished,
    /// It is never saved.
    MemberSlow,
    MemberOffline,
    SpareUsed,
    SpareFailed,
    JobCancelled,
}

impl EventKind {
    /// The first release drops the whole record if one of its events is of another kind.
    pub fn is_of_first_release(self) -> bool {
        (self as u8) < EventKind::MemberSlow as u8
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Event {
    /// Seconds since 1970.
    pub time: u64,
    pub kind: EventKind,
    pub member: Option<MemberId>,
    pub message: String,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct HealthRecord {
    pub members: BTreeMap<MemberId, History>,
    pub events: VecDeque<Event>,
}

/// The two parts are kept apart, because a provisional mount can come upon a newer saved one.
#[derive(Default)]
struct Records {
    /// What earlier mounts have saved.
    saved: HealthRecord,
    /// What this mount has seen.
    own: HealthRecord,
    /// The last time that each member turned slow.
    slow: BTreeMap<MemberId, Event>,
}

impl Records {
    fn add_unless_repeated(&mut self, event: &Event) -> bool {
        let repeat_seconds = match event.kind {
            EventKind::CorruptionRepaired | EventKind::DataLost => REPEAT_SECONDS,
            EventKind::MemberSlow => SLOW_REPEAT_SECONDS,
            _ => 0,
        };
        let is_repeat = |old: &Event| {
            (old.kind, old.member) == (event.kind, event.member) && event.time.abs_diff(old.time) < repeat_seconds
        };
        if self.saved.events.iter().chain(&self.own.events).chain(self.slow.values()).any(is_repeat) {
            return false;
        }
        if event.kind == EventKind::MemberSlow {
            self.slow.extend(event.member.map(|id| (id, event.clone())));
            return true;
        }
        if self.own.events.len() >= MAX_EVENTS {
            self.own.events.pop_front();
        }
        self.own.events.push_back(event.clone());
        true
    }
}

impl HealthRecord {
    /// Puts `saved` behind what this record has.
    fn add_earlier(&mut self, saved: &HealthRecord) {
        for (&id, old) in &saved.members {
            let new = self.members.entry(id).or_default();
            if new.last_path.is_empty() {
                new.last_path.clone_from(&old.last_path);
            }
            let new = &mut new.errors;
            let old = old.errors;
            new.read = new.read.saturating_add(old.read);
            new.write = new.write.saturating_add(old.write);
            new.checksum = new.checksum.saturating_add(old.checksum);
            new.repaired = new.repaired.saturating_add(old.repaired);
        }
        let room = MAX_EVENTS.saturating_sub(self.events.len());
        saved.events.iter().rev().take(room).for_each(|event| self.events.push_front(event.clone()));
    }
}

pub type Listener = Arc<dyn Fn(&Event, Option<String>) + Send + Sync>;

pub struct Health {
    host: Arc<dyn Host>,
    /// Guards each member's counters and last path, and the recent events. It is never held while an event is logged or
    /// the listener runs.
    records: Mutex<Records>,
    /// Rises whenever a member's condition or the roster changes.
    members_version: AtomicU64,
    /// How often the daemon has run short of descriptors or memory.
    shortages: AtomicU64,
    /// Guards the uptime at which each member last stopped being readable. It is not saved.
    departures: Mutex<BTreeMap<MemberId, Duration>>,
    listener: Option<Listener>,
}

impl Health {
    /// The listener gets each event with its member's path. It must not block.
    pub fn new(host: Arc<dyn Host>, listener: Option<Listener>) -> Health {
        Health {
            host,
            records: Mutex::default(),
            members_version: AtomicU64::new(0),
            shortages: AtomicU64::new(0),
            departures: Mutex::default(),
            listener,
        }
    }

    /// How often the daemon has lacked descriptors or memory.
    pub fn shortages(&self) -> u64 {
        self.shortages.load(Ordering::Acquire)
    }

    pub fn members_version(&self) -> u64 {
        self.members_version.load(Ordering::Acquire)
    }

    pub(super) fn members_changed(&self) {
        self.members_version.fetch_add(1, Ordering::AcqRel);
    }

    /// A read of sound data can fail because a member came or went, or the daemon ran short. This rises with each of
    /// those, so a caller that sees it rise during a failed read must not take the data for damaged.
    pub fn disturbances(&self) -> u64 {
        self.members_version() + self.shortages.load(Ordering::Acquire)
    }

    pub(super) fn note_shortage(&self) {
        if self.shortages.fetch_add(1, Ordering::AcqRel).is_multiple_of(10_000) {
            log::warn!("the daemon is short of open files or memory: raise its limits");
        }
    }

    pub(super) fn note_departure(&self, id: MemberId) {
        self.departures.lock().insert(id, self.host.uptime());
    }

    pub fn has_just_left(&self, id: MemberId) -> bool {
        self.has_left_within(id, MOMENT)
    }

    pub fn has_left_within(&self, id: MemberId, time: Duration) -> bool {
        let left_at = self.departures.lock().get(&id).copied();
        left_at.is_some_and(|at| self.host.uptime() < at + time)
    }

    pub(super) fn uptime(&self) -> Duration {
        self.host.uptime()
    }

    /// The time, in seconds since 1970.
    pub fn seconds(&self) -> u64 {
        self.host.now().duration_since(UNIX_EPOCH).map_or(0, |time| time.as_secs())
    }

    /// The oldest first, and also those that are not saved.
    pub fn events(&self) -> Vec<Event> {
        let mut events = Vec::from(self.record().events);
        for slow in self.records.lock().slow.values() {
            let before = events.iter().rposition(|event| event.time <= slow.time);
            events.insert(before.map_or(0, |at| at + 1), slow.clone());
        }
        events
    }

    /// What is saved.
    pub fn record(&self) -> HealthRecord {
        let records = self.records.lock();
        let mut record = records.own.clone();
        record.add_earlier(&records.saved);
        record
    }

    /// Puts what an earlier mount saved behind what this one has seen, in place of what was restored before.
    pub fn restore(&self, saved: HealthRecord) {
        self.records.lock().saved = saved;
    }

    pub(super) fn seen_at(&self, id: MemberId, path: &Path) {
        self.records.lock().own.members.entry(id).or_default().last_path = path.as_os_str().as_bytes().to_vec();
    }

    pub(super) fn forget(&self, id: MemberId) {
        let mut records = self.records.lock();
        records.saved.members.remove(&id);
        records.own.members.remove(&id);
    }

    pub fn last_path(&self, id: MemberId) -> Option<PathBuf> {
        let records = self.records.lock();
        let mut histories = [&records.own, &records.saved].into_iter().filter_map(|record| record.members.get(&id));
        histories
            .find(|history| !history.last_path.is_empty())
            .map(|history| OsStr::from_bytes(&history.last_path).into())
    }

    /// The member's last path as text, or its id if none is known.
    pub fn name(&self, id: MemberId) -> String {
        self.last_path(id).map_or_else(|| id.to_string(), |path| text::path(&path))
    }

    pub fn count(&self, id: MemberId, counter: fn(&mut Errors) -> &mut u64, n: u64) {
        let mut records = self.records.lock();
        let counter = counter(&mut records.own.members.entry(id).or_default().errors);
        *counter = counter.saturating_add(n);
    }

    pub fn event(&self, kind: EventKind, member: Option<MemberId>, message: String) {
        let event = Event { time: self.seconds(), kind, member, message };
        if !self.records.lock().add_unless_repeated(&event) {
            return;
        }
        let level = match kind {
            EventKind::DataLost => log::Level::Error,
            EventKind::MemberLost
            | EventKind::CorruptionRepaired
            | EventKind::LowSpace
            | EventKind::MemberSlow
            | EventKind::SpareUsed
            | EventKind::SpareFailed => log::Level::Warn,
            _ => log::Level::Info,
        };
        log::log!(level, "{}", event.message);
        if let Some(listener) = &self.listener {
            listener(&event, member.map(|id| self.name(id)));
        }
    }
}
