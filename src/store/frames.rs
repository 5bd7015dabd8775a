//! A compressed stripe is a row of *frames*, each of which is read by itself.
//!
//! Files are cut, shared and moved at any byte, and none of that should have to know of compression. So extents and owners
//! do not point at the stored bytes of such a stripe, but at its *unpacked* ones: what the frames give, end to end. Those
//! are the file's, one for one. Their offsets count from [`UNPACKED`], so that an offset tells which kind it is.
//!
//! ```text
//! unpacked   UNPACKED + | file a             | file b | file c            |
//!                       |  frame 0      |  frame 1          |2| frame 3   |
//!                       |         ______/         __________/ /   _______/
//! stored              0 | zstd   | zstd          |  as it is | zstd |
//! ```

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;

use super::owners::{Cluster, Owner};
use super::rows::MAX_STRIPE_BYTES;
use crate::codec::{Level, decompress};
use crate::meta::MetaError;
use crate::runs;

/// Beyond every stored byte of any stripe.
pub const UNPACKED: u64 = MAX_STRIPE_BYTES;
/// A frame that would shrink more is padded. That bounds what one stripe takes in memory, and its row.
pub const MAX_RATIO: u64 = 32;
pub const MAX_UNPACKED_BYTES: u64 = MAX_RATIO * MAX_STRIPE_BYTES;
/// Of one that is compressed.
const MAX_FRAME_BYTES: u64 = 128 << 10;

/// As the stripe's row lists a frame: its level or 0, its stored length, and its unpacked length.
pub type FrameEntry = (Level, u64, u64);

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Frame {
    /// `None` if the bytes are stored as they are.
    pub level: Option<Level>,
    pub stored: Range<u64>,
    pub unpacked: Range<u64>,
}

pub fn len(range: &Range<u64>) -> u64 {
    range.end - range.start
}

pub(super) fn common(a: &Range<u64>, b: &Range<u64>) -> Range<u64> {
    let start = a.start.max(b.start);
    start..a.end.min(b.end).max(start)
}

impl Frame {
    /// What has to be read for its part of the unpacked `range`.
    pub fn stored_for(&self, range: &Range<u64>) -> Range<u64> {
        if self.level.is_some() {
            return self.stored.clone();
        }
        let part = common(&self.unpacked, range);
        let start = self.stored.start + (part.start - self.unpacked.start);
        start..start + len(&part)
    }

    /// For one that is compressed. `None` if `stored` does not give what the row says.
    pub fn unpack(&self, stored: &[u8]) -> Option<Bytes> {
        let mut unpacked = vec![0; len(&self.unpacked) as usize];
        decompress(stored, &mut unpacked).then(|| unpacked.into())
    }

    /// The parts of `clusters`, which are in order, that lie in it.
    pub fn parts_of<'a>(&'a self, clusters: &'a [Cluster]) -> impl Iterator<Item = (&'a Cluster, Owner)> {
        let first = clusters.partition_point(|cluster| cluster.span.in_stripe().end <= self.unpacked.start);
        clusters[first..].iter().map_while(|cluster| Some((cluster, cluster.span.within_stripe(&self.unpacked)?)))
    }
}

/// In order. A stripe that is not compressed has none.
#[derive(Clone, Debug, Default)]
pub struct Frames(Arc<[Frame]>);

impl Frames {
    pub fn encode(entries: &[FrameEntry]) -> Bytes {
        entries
            .iter()
            .fold(Vec::new(), |bytes, entry| postcard::to_extend(entry, bytes).expect("it is plain data"))
            .into()
    }

    pub fn decode(mut bytes: &[u8]) -> Result<Frames, MetaError> {
        const MALFORMED: MetaError = MetaError::Malformed("a stripe's frames");
        if bytes.is_empty() {
            return Ok(Frames::default());
        }
        let mut frames: Vec<Frame> = Vec::new();
        while !bytes.is_empty() {
            let ((level, stored, unpacked), rest) =
                postcard::take_from_bytes::<FrameEntry>(bytes).or(Err(MALFORMED))?;
            let (stored_at, unpacked_at) =
                frames.last().map_or((0, UNPACKED), |last| (last.stored.end, last.unpacked.end));
            let is_valid = (1..=MAX_STRIPE_BYTES - stored_at).contains(&stored)
                && match level {
                    0 => unpacked == stored,
                    _ => (1..=MAX_FRAME_BYTES.min(MAX_RATIO * stored)).contains(&unpacked),
                };
            if !is_valid {
                return Err(MALFORMED);
            }
            frames.push(Frame {
                level: (level > 0).then_some(level),
                stored: stored_at..stored_at + stored,
                unpacked: unpacked_at..unpacked_at + unpacked,
            });
            bytes = rest;
        }
        Ok(Frames(frames.into()))
    }

    pub fn all(&self) -> &[Frame] {
        &self.0
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// The offsets that owners can have in a stripe of `stripe_bytes` with these frames.
    pub fn offsets(&self, stripe_bytes: u64) -> Range<u64> {
        self.0.last().map_or(0..stripe_bytes, |last| UNPACKED..last.unpacked.end)
    }

    pub fn overlapping(&self, range: &Range<u64>) -> &[Frame] {
        let later = &self.0[self.0.partition_point(|frame| frame.unpacked.end <= range.start)..];
        &later[..later.partition_point(|frame| frame.unpacked.start < range.end)]
    }

    /// What has to be read for the unpacked `range`.
    pub fn stored_for(&self, range: &Range<u64>) -> Option<Range<u64>> {
        let frames = self.overlapping(range);
        Some(frames.first()?.stored_for(range).start..frames.last()?.stored_for(range).end)
    }

    /// What owners lose with the stored ranges `lost`, which are in order.
    pub fn lost_with(&self, lost: &[Range<u64>]) -> Vec<Range<u64>> {
        if self.is_empty() {
            return lost.to_vec();
        }
        let mut ranges = Vec::new();
        for frame in self.all() {
            for part in lost.iter().map(|lost| common(lost, &frame.stored)).filter(|part| !part.is_empty()) {
                let start = frame.unpacked.start + (part.start - frame.stored.start);
                ranges.push(if frame.level.is_some() { frame.unpacked.clone() } else { start..start + len(&part) });
            }
        }
        runs::join_ranges(&mut ranges);
        ranges
    }

    /// The space that the bytes of `clusters` need.
    ///
    /// What is left of a frame may not compress at all. So it counts in full until its live bytes take less as they are.
    /// The mover can achieve that but for the frames that it cuts, and so `df` may offer the rest.
    pub fn live_bytes(&self, clusters: &[Cluster]) -> u64 {
        self.needed_bytes(clusters, |_, part| part.len)
    }

    /// Likewise, with the padding that they get in a new stripe of `stripe_bytes`.
    pub fn room_bytes(&self, clusters: &[Cluster], stripe_bytes: u64) -> u64 {
        self.needed_bytes(clusters, |cluster, part| part.len.max(cluster.least_room_bytes(part, stripe_bytes)))
    }

    fn needed_bytes(&self, clusters: &[Cluster], of_part: impl Fn(&Cluster, &Owner) -> u64) -> u64 {
        if self.is_empty() {
            return clusters.iter().map(|cluster| of_part(cluster, &cluster.span)).sum();
        }
        let of_frame = |frame: &Frame| {
            let unpacked_bytes: u64 = frame.parts_of(clusters).map(|(cluster, part)| of_part(cluster, &part)).sum();
            if frame.level.is_some() { unpacked_bytes.min(len(&frame.stored)) } else { unpacked_bytes }
        };
        self.0.iter().map(of_frame).sum()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::store::owners::clusters;

    fn frames() -> Frames {
        Frames::decode(&Frames::encode(&[(1, 100, 1000), (0, 50, 50), (3, 200, 1000)])).unwrap()
    }

    fn unpacked(range: Range<u64>) -> Range<u64> {
        UNPACKED + range.start..UNPACKED + range.end
    }

    #[test]
    fn a_compressed_frame_is_read_and_lost_whole_and_another_by_the_byte() {
        assert_eq!(frames().stored_for(&unpacked(999..1010)), Some(0..110));
        assert_eq!(frames().stored_for(&unpacked(1040..1050)), Some(140..150));
        assert_eq!(frames().stored_for(&unpacked(2050..2051)), None);
        assert_eq!(frames().lost_with(&[99..102, 349..400]), [unpacked(0..1002), unpacked(1050..2050)]);
    }

    #[test]
    fn a_frame_counts_in_full_until_what_is_left_is_smaller() {
        let live_bytes = |range: Range<u64>| {
            let owner = Owner { inode: 2, file_offset: 0, stripe_offset: UNPACKED + range.start, len: len(&range) };
            frames().live_bytes(&clusters(&[owner, owner]))
        };
        assert_eq!([0..2050, 0..500, 970..1010, 1040..1300].map(live_bytes), [350, 100, 40, 210]);
    }

    #[test]
    fn frames_from_disk_are_bounded() {
        let too_far = (0, MAX_STRIPE_BYTES, MAX_STRIPE_BYTES);
        for entry in [(1, 0, 0), (1, 10, 321), (1, 1 << 20, MAX_FRAME_BYTES + 1), (0, 5, 6), (1, u64::MAX, 1), too_far]
        {
            assert!(Frames::decode(&Frames::encode(&[(0, 1, 1), entry])).is_err(), "{entry:?}");
        }
        assert!(Frames::decode(&[1, 1]).is_err());
    }
}
