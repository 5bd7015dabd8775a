//! What is remembered about the pool's health: error counters, and recent events.

use std::collections::{BTreeMap, VecDeque};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, UNIX_EPOCH};

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::MemberId;
use crate::disk::Host;
use crate::text;

const MAX_EVENTS: usize = 32;
/// A failing disk can need thousands of repairs. They make one event in this many seconds.
const REPEAT_SECONDS: u64 = 60;
/// A member that left less than this long ago may only be blinking.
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

pub type Listener = Arc<dyn Fn(&Event, Option<String>) + Send + Sync>;

pub struct Health {
    host: Arc<dyn Host>,
    record: Mutex<HealthRecord>,
    /// Rises whenever a member's condition or the roster changes.
    generation: AtomicU64,
    /// How often the daemon has run short of descriptors or memory.
    shortages: AtomicU64,
    /// When each member last stopped being readable.
    departures: Mutex<BTreeMap<MemberId, Duration>>,
    listener: Option<Listener>,
}

impl Health {
    /// The listener gets each event with its member's path. It must not block.
    pub fn new(host: Arc<dyn Host>, listener: Option<Listener>) -> Health {
        Health {
            host,
            record: Mutex::default(),
            generation: AtomicU64::new(0),
            shortages: AtomicU64::new(0),
            departures: Mutex::default(),
            listener,
        }
    }

    /// How often the daemon has lacked descriptors or memory.
    pub fn shortages(&self) -> u64 {
        self.shortages.load(Ordering::Acquire)
    }

    pub fn generation(&self) -> u64 {
        self.generation.load(Ordering::Acquire)
    }

    pub(super) fn changed(&self) {
        self.generation.fetch_add(1, Ordering::AcqRel);
    }

    /// Rises with everything that can make a sound member fail a read. A failure proves nothing if it rose meanwhile.
    pub fn disturbances(&self) -> u64 {
        self.generation() + self.shortages.load(Ordering::Acquire)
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

    pub fn record(&self) -> HealthRecord {
        self.record.lock().clone()
    }

    /// Puts what an earlier mount saved behind what this one has seen so far.
    pub fn restore(&self, saved: HealthRecord) {
        let mut record = self.record.lock();
        for (id, old) in saved.members {
            let new = record.members.entry(id).or_default();
            if new.last_path.is_empty() {
                new.last_path = old.last_path;
            }
            let (new, old) = (&mut new.errors, old.errors);
            new.read = new.read.saturating_add(old.read);
            new.write = new.write.saturating_add(old.write);
            new.checksum = new.checksum.saturating_add(old.checksum);
            new.repaired = new.repaired.saturating_add(old.repaired);
        }
        let room = MAX_EVENTS.saturating_sub(record.events.len());
        saved.events.into_iter().rev().take(room).for_each(|event| record.events.push_front(event));
    }

    pub(super) fn seen_at(&self, id: MemberId, path: &Path) {
        self.record.lock().members.entry(id).or_default().last_path = path.as_os_str().as_bytes().to_vec();
    }

    pub(super) fn forget(&self, id: MemberId) {
        self.record.lock().members.remove(&id);
    }

    /// The member's last path as text, or its id if none is known.
    pub fn name(&self, id: MemberId) -> String {
        let record = self.record.lock();
        let path = record.members.get(&id).map(|history| &history.last_path).filter(|path| !path.is_empty());
        path.map_or_else(|| id.to_string(), |path| text::bytes(path))
    }

    pub fn count(&self, id: MemberId, counter: fn(&mut Errors) -> &mut u64, n: u64) {
        let mut record = self.record.lock();
        let counter = counter(&mut record.members.entry(id).or_default().errors);
        *counter = counter.saturating_add(n);
    }

    pub fn event(&self, kind: EventKind, member: Option<MemberId>, message: String) {
        let event = Event { time: self.seconds(), kind, member, message };
        let mut record = self.record.lock();
        let is_repeat =
            |old: &Event| (old.kind, old.member) == (kind, member) && event.time.abs_diff(old.time) < REPEAT_SECONDS;
        if matches!(kind, EventKind::CorruptionRepaired | EventKind::DataLost) && record.events.iter().any(is_repeat) {
            return;
        }
        if record.events.len() >= MAX_EVENTS {
            record.events.pop_front();
        }
        record.events.push_back(event.clone());
        drop(record);
        let level = match kind {
            EventKind::DataLost => log::Level::Error,
            EventKind::MemberLost | EventKind::CorruptionRepaired | EventKind::LowSpace => log::Level::Warn,
            _ => log::Level::Info,
        };
        log::log!(level, "{}", event.message);
        if let Some(listener) = &self.listener {
            listener(&event, member.map(|id| self.name(id)));
        }
    }
}
