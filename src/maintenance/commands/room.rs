//! Finds out beforehand whether the data would fit, so that a job does not get stuck half way.

use std::sync::Arc;

use super::refusal::Refusal;
use crate::fs::{Collector, Fs};
use crate::meta::Meta;
use crate::pool::{MemberHandle, Room, Roster, Seat};
use crate::store::{Store, ledger};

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
        self.settle()?;
        self.check_in(roster, self.store.space().rooms(roster), 0, what)
    }

    /// Likewise, if nothing were compressed.
    pub fn check_unpacked(&self, roster: &Roster) -> Result<(), Refusal> {
        if self.meta.read(ledger::saved_bytes)? == 0 {
            return Ok(());
        }
        self.settle()?;
        let saved_bytes = self.meta.read(ledger::saved_bytes)?;
        self.check_in(roster, self.store.space().rooms(roster), saved_bytes, "with compression=off, the pool".into())
    }

    /// Refuses unless the retired member `old` can take back the `column_bytes` that it and its successor have, or the
    /// others can take the rest.
    pub fn check_going_back(
        &self,
        roster: &Roster,
        old: &Arc<MemberHandle>,
        seat: Seat,
        column_bytes: u64,
    ) -> Result<(), Refusal> {
        self.settle()?;
        let space = old.space();
        if space.free_bytes >= column_bytes {
            return Ok(());
        }
        // Its files stay until it has left, and no row tells of those whose segments have been rebuilt.
        let own_bytes = self.store.sweeper().allocated_bytes(old, seat)?.min(column_bytes);
        if space.free_bytes + own_bytes >= column_bytes {
            return Ok(());
        }
        let mut back = roster.clone();
        back.reinstate(seat);
        let mut named_bytes = 0;
        for (id, segment) in self.store.segments(|_, segment| segment.layout.seats.contains(&seat))? {
            named_bytes += self.store.reclaimer().column_bytes_of(id, &segment)?;
        }
        let mut rooms = self.store.space().rooms(&back);
        rooms.retain(|room| room.seat != seat);
        rooms.push(Room { seat, bytes: (space.free_bytes + own_bytes).saturating_sub(named_bytes) });
        rooms.sort_by_key(|room| back.members.iter().position(|member| member.seat == room.seat));
        self.check_in(&back, rooms, 0, format!("with {} again, the pool", old.name()))
    }

    fn settle(&self) -> Result<(), Refusal> {
        if self.meta.is_active() {
            self.collector.commit_and_free()?;
            self.store.allocator().release_unused();
        }
        self.store.space().measure();
        Ok(())
    }

    /// `rooms` are what is free now.
    fn check_in(&self, roster: &Roster, mut rooms: Vec<Room>, more_bytes: u64, what: String) -> Result<(), Refusal> {
        let mut needed_bytes = more_bytes;
        for (id, segment) in self.store.segments(|_, _| true)? {
            let column_bytes = self.store.reclaimer().column_bytes_of(id, &segment)?;
            for room in rooms.iter_mut().filter(|room| segment.layout.seats.contains(&room.seat)) {
                room.bytes += column_bytes;
            }
            needed_bytes = needed_bytes.saturating_add(segment.live_bytes);
        }
        let saved_bytes = self.meta.read(ledger::saved_bytes)?.saturating_sub(more_bytes);
        let stripe_bytes = self.store.space().next_geometry(roster, &rooms).map_or(0, |first| first.stripe_bytes());
        needed_bytes =
            needed_bytes.saturating_add(self.store.space().growth_bytes(needed_bytes, saved_bytes, stripe_bytes));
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
