//! Finds out beforehand whether the data would fit, so that a job does not get stuck half way.

use std::sync::Arc;

use super::refusal::Refusal;
use crate::fs::{Collector, Fs};
use crate::meta::Meta;
use crate::pool::Roster;
use crate::store::Store;

pub(super) struct RoomCheck {
    meta: Arc<Meta>,
    store: Arc<Store>,
    collector: Arc<Collector>,
}

impl RoomCheck {
    pub fn new(fs: &Fs) -> RoomCheck {
        RoomCheck { meta: fs.meta().clone(), store: fs.store().clone(), collector: fs.collector().clone() }
    }

    /// Refuses unless all the data would fit if it were written afresh under `roster`. `what` is that pool, in words.
    pub fn check(&self, roster: &Roster, what: String) -> Result<(), Refusal> {
        if self.meta.is_active() {
            self.collector.commit_and_free()?;
            self.store.allocator().release_unused();
        }
        self.store.space().measure();
        let mut rooms = self.store.space().rooms(roster);
        let mut needed_bytes = 0;
        for (id, segment) in self.store.segments(|_, _| true)? {
            let column_bytes = self.store.reclaimer().column_bytes_of(id, &segment)?;
            for room in rooms.iter_mut().filter(|room| segment.layout.seats.contains(&room.seat)) {
                room.bytes += column_bytes;
            }
            needed_bytes += segment.live_bytes;
        }
        let room_bytes = self.store.space().capacity_for_files(roster, &rooms);
        if needed_bytes > room_bytes {
            return Err(Refusal::NoRoom {
                what,
                room_bytes,
                needed_bytes,
                advice: "delete files or add a member first",
            });
        }
        Ok(())
    }
}
