//! Reads the unpacked bytes of a compressed stripe.
//!
//! Small reads and small files come back to the same frame. So the last few that were wanted only in part are kept.

use std::num::NonZeroUsize;
use std::ops::Range;

use bytes::Bytes;
use lru::LruCache;
use parking_lot::Mutex;

use crate::codec::decompress;
use crate::disk::Buffer;
use crate::store::error::StoreError;
use crate::store::frames::{Frame, common, len};
use crate::store::geometry::StripeRef;
use crate::store::rows::StripeId;

const MAX_KEPT_FRAMES: NonZeroUsize = NonZeroUsize::new(48).unwrap();

pub(super) struct Unpacker {
    /// By stripe and offset, which never come to mean other bytes. No other lock is taken under it.
    kept: Mutex<LruCache<(StripeId, u64), Bytes>>,
}

fn relative(range: &Range<u64>, origin: u64) -> Range<usize> {
    (range.start - origin) as usize..(range.end - origin) as usize
}

impl Unpacker {
    pub fn new() -> Unpacker {
        Unpacker { kept: Mutex::new(LruCache::new(MAX_KEPT_FRAMES)) }
    }

    /// Fills `out` with `range`, which the stripe's frames cover. `read_stored` is called once at most.
    pub fn read(
        &self,
        stripe: &StripeRef,
        range: Range<u64>,
        out: &mut [u8],
        read_stored: impl FnOnce(Range<u64>, &mut [u8]) -> Result<(), StoreError>,
    ) -> Result<(), StoreError> {
        let key = |frame: &Frame| (stripe.id, frame.unpacked.start);
        let part_of = |frame: &Frame| common(&frame.unpacked, &range);
        let mut lacking = Vec::new();
        for frame in stripe.frames.overlapping(&range) {
            let part = part_of(frame);
            let kept = self.kept.lock().get(&key(frame)).cloned();
            match kept {
                Some(kept) => {
                    out[relative(&part, range.start)].copy_from_slice(&kept[relative(&part, frame.unpacked.start)])
                }
                None => lacking.push(frame),
            }
        }
        let Some((first, last)) = lacking.first().zip(lacking.last()) else { return Ok(()) };
        let span = first.stored_for(&range).start..last.stored_for(&range).end;
        let mut buffer = Buffer::dirty(len(&span) as usize);
        read_stored(span.clone(), &mut buffer)?;
        for frame in lacking {
            let part = part_of(frame);
            let stored = &buffer[relative(&frame.stored_for(&range), span.start)];
            let out = &mut out[relative(&part, range.start)];
            if frame.level.is_none() {
                out.copy_from_slice(stored);
            } else if part == frame.unpacked {
                decompress(stored, out).then_some(()).ok_or(StoreError::BadFrame)?;
            } else {
                let unpacked = frame.unpack(stored).ok_or(StoreError::BadFrame)?;
                out.copy_from_slice(&unpacked[relative(&part, frame.unpacked.start)]);
                self.kept.lock().put(key(frame), unpacked);
            }
        }
        Ok(())
    }
}
