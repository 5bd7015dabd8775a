//! Pieces of files, as they wait to be laid end to end in stripes.
//!
//! A stripe's row lists every piece in it. So a tiny piece is followed by padding, which bounds their number.

use std::collections::VecDeque;

use bytes::Bytes;

/// Bytes of a file that can be cut in two.
pub trait Split: Sized {
    /// They may be gone while it is in a frame.
    fn bytes(&self) -> &Bytes;

    /// For one that can do without them while it is in a frame: takes them away, or gives them back.
    fn set_bytes(&mut self, _bytes: Bytes) {}

    fn size(&self) -> u64;

    fn file_offset(&self) -> u64;

    /// What it has to take in a stripe however well it compresses, since it makes that stripe's row longer.
    fn least_room_bytes(&self) -> u64;

    /// Keeps the first `len` bytes, which are not all, and returns the rest.
    fn split_off(&mut self, len: u64) -> Self;
}

pub struct Padded<P> {
    pub payload: P,
    /// The padding included.
    pub room_bytes: u64,
}

pub fn room_bytes<'a, P: 'a>(items: impl IntoIterator<Item = &'a Padded<P>>) -> u64 {
    items.into_iter().map(|item| item.room_bytes).sum()
}

impl<P: Split> Padded<P> {
    /// Leaves no more than `len` bytes of payload. The padding goes with the rest.
    fn cut_payload(&mut self, len: u64) -> Option<Padded<P>> {
        (self.payload.size() > len).then(|| Padded {
            payload: self.payload.split_off(len),
            room_bytes: std::mem::replace(&mut self.room_bytes, len) - len,
        })
    }

    /// Leaves what fits in `bytes` of room. Padding that lies beyond them is dropped.
    pub(super) fn cut(&mut self, bytes: u64) -> Option<Padded<P>> {
        let rest = self.cut_payload(bytes);
        self.room_bytes = self.room_bytes.min(bytes);
        rest
    }
}

/// Takes the first `len` bytes of payload.
pub(super) fn take_payload<P: Split>(queue: &mut VecDeque<Padded<P>>, mut len: u64) -> Vec<Padded<P>> {
    let mut front = Vec::new();
    while len > 0
        && let Some(mut item) = queue.pop_front()
    {
        item.cut_payload(len).into_iter().for_each(|rest| queue.push_front(rest));
        len -= item.payload.size();
        front.push(item);
    }
    front
}
