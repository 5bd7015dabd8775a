//! How much room a member has. Measuring it can block, and so runs only inside tasks.

use std::io;
use std::time::Duration;

use super::MemberHandle;
use crate::disk::Space;

/// After this long, a quota may have been raised.
const REFUSAL_HOLDS_FOR: Duration = Duration::from_secs(120);

/// Free space that the disk reports but has refused to give, as under a quota.
#[derive(Clone, Copy, Default)]
pub(super) struct Refused {
    bytes: u64,
    /// The uptime at the refusal.
    at: Duration,
}

impl MemberHandle {
    /// The size of its reserve for the next commit, as last seen.
    pub fn reserve_bytes(&self) -> Option<u64> {
        *self.reserve_bytes.lock()
    }

    pub fn note_reserve_bytes(&self, bytes: u64) {
        *self.reserve_bytes.lock() = Some(bytes);
    }

    /// The space as last measured.
    pub fn space(&self) -> Space {
        *self.space.lock()
    }

    pub fn measure_space(&self) -> io::Result<()> {
        let mut space = self.directory.glance()?.space()?;
        let refused = *self.refused.lock();
        if self.health.uptime() < refused.at + REFUSAL_HOLDS_FOR {
            space.free_bytes = space.free_bytes.saturating_sub(refused.bytes);
        }
        *self.space.lock() = space;
        Ok(())
    }

    /// Notes that the disk had no room for `bytes`. If it reports that much free space all the same, a quota is
    /// likely, and for a while it counts as having only half of `bytes`.
    pub fn note_refusal(&self, bytes: u64) -> io::Result<()> {
        let free_bytes = self.directory.glance()?.space()?.free_bytes;
        if free_bytes >= bytes {
            *self.refused.lock() = Refused { bytes: free_bytes - bytes / 2, at: self.health.uptime() };
        }
        self.measure_space()
    }
}
