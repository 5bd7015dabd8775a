//! Lays pieces of files end to end in stripes, for the packer and for the mover. A tiny piece is followed by padding.

use std::collections::VecDeque;

use bytes::{Buf, Bytes};

/// Bytes on their way into a stripe, with what their writer has to remember about them.
pub(super) trait Contents: Sized {
    fn bytes(&self) -> &Bytes;
    /// Keeps the first `len` bytes, which are not all, and returns the rest.
    fn split_off(&mut self, len: u64) -> Self;
}

pub(super) struct Slot<C> {
    pub contents: C,
    /// The padding included.
    pub room_bytes: u64,
}

pub(super) fn room_bytes<'a, C: 'a>(slots: impl IntoIterator<Item = &'a Slot<C>>) -> u64 {
    slots.into_iter().map(|slot| slot.room_bytes).sum()
}

/// Takes what fills the first `bytes` of room. Padding that lies beyond them is dropped.
pub(super) fn take_front<C: Contents>(queue: &mut VecDeque<Slot<C>>, mut bytes: u64) -> Vec<Slot<C>> {
    let mut front = Vec::new();
    while bytes > 0
        && let Some(mut slot) = queue.pop_front()
    {
        if slot.contents.bytes().len() as u64 > bytes {
            queue.push_front(Slot { contents: slot.contents.split_off(bytes), room_bytes: slot.room_bytes - bytes });
        }
        slot.room_bytes = slot.room_bytes.min(bytes);
        bytes -= slot.room_bytes;
        front.push(slot);
    }
    front
}

/// What goes into each of `count` stripes.
pub(super) fn take_stripes<C: Contents>(
    queue: &mut VecDeque<Slot<C>>,
    count: u64,
    stripe_bytes: u64,
) -> Vec<Vec<Slot<C>>> {
    (0..count).map(|_| take_front(queue, stripe_bytes)).collect()
}

/// Supplies the bytes of `stripes` one after another, and then zeros.
pub(super) fn filler<C: Contents>(stripes: &[Vec<Slot<C>>]) -> impl FnMut(&mut [u8]) {
    let mut slots = stripes.iter().flatten();
    let mut part = Bytes::new();
    let mut padding_bytes = 0;
    move |mut out| {
        while !out.is_empty() {
            if part.is_empty() && padding_bytes == 0 {
                let Some(slot) = slots.next() else { return out.fill(0) };
                part = slot.contents.bytes().clone();
                padding_bytes = slot.room_bytes as usize - part.len();
            }
            let is_padding = part.is_empty();
            let (front, rest) = out.split_at_mut(out.len().min(if is_padding { padding_bytes } else { part.len() }));
            if is_padding {
                front.fill(0);
                padding_bytes -= front.len();
            } else {
                part.copy_to_slice(front);
            }
            out = rest;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    impl Contents for Bytes {
        fn bytes(&self) -> &Bytes {
            self
        }

        fn split_off(&mut self, len: u64) -> Bytes {
            Bytes::split_off(self, len as usize)
        }
    }

    #[test]
    fn bytes_go_on_in_the_next_stripe_and_padding_does_not() {
        let slots = [("ab", 4), ("cdef", 4), ("g", 9), ("h", 2)];
        let mut queue = slots.map(|(text, room_bytes)| Slot { contents: Bytes::from(text), room_bytes }).into();
        let stripes = take_stripes(&mut queue, 3, 6);
        let mut out = [b'?'; 18];
        out.chunks_mut(3).for_each(filler(&stripes));
        assert_eq!(&out, b"ab\0\0cdefg\0\0\0h\0\0\0\0\0");
        assert!(queue.is_empty());
    }
}
