//! Knows which segments may still get stripes. Nothing may sweep, rebuild or delete those.
//!
//! A segment is *open* for as long as the allocator or a lease holds its [`OpenSegment`]. After that it is *sealed*,
//! until the reclaimer has *closed* it by cutting the unused space off its files.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Weak};

use parking_lot::Mutex;

use super::geometry::Geometry;
use super::rows::SegmentId;

pub struct OpenSegment {
    pub id: SegmentId,
    pub geometry: Arc<Geometry>,
    has_durable_names: AtomicBool,
}

impl OpenSegment {
    /// Whether the directory entries of its column files have been synced. The first batch has to do that.
    pub fn has_durable_names(&self) -> bool {
        self.has_durable_names.load(Ordering::Acquire)
    }

    pub fn note_durable_names(&self) {
        self.has_durable_names.store(true, Ordering::Release);
    }
}

/// The segments that this mount has opened, and not yet closed.
#[derive(Default)]
pub struct OpenSegments(Mutex<BTreeMap<SegmentId, Weak<OpenSegment>>>);

fn is_sealed(segment: &Weak<OpenSegment>) -> bool {
    segment.strong_count() == 0
}

impl OpenSegments {
    pub fn open(&self, id: SegmentId, geometry: Geometry) -> Arc<OpenSegment> {
        let segment =
            Arc::new(OpenSegment { id, geometry: Arc::new(geometry), has_durable_names: AtomicBool::new(false) });
        let earlier = self.0.lock().insert(id, Arc::downgrade(&segment));
        assert!(earlier.is_none(), "a segment's id is never used again");
        segment
    }

    pub fn contains(&self, id: SegmentId) -> bool {
        self.0.lock().get(&id).is_some_and(|segment| !is_sealed(segment))
    }

    pub fn has_sealed(&self) -> bool {
        self.0.lock().values().any(is_sealed)
    }

    /// The caller closes each of them, or puts it back.
    pub fn take_sealed(&self) -> Vec<SegmentId> {
        self.0.lock().extract_if(.., |_, segment| is_sealed(segment)).map(|(id, _)| id).collect()
    }

    pub fn put_back_sealed(&self, id: SegmentId) {
        self.0.lock().insert(id, Weak::new());
    }
}
