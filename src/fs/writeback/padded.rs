//! Lays pieces of files end to end in stripes.
//!
//! A stripe's row lists every piece in it. So a tiny piece is followed by padding, which bounds their number.

use std::collections::VecDeque;

use bytes::{Buf, Bytes};

/// Bytes that can be cut in two at the end of a stripe.
pub trait Split: Sized {
    fn bytes(&self) -> &Bytes;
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

/// Takes what fills the first `bytes` of room. Padding that lies beyond them is dropped.
pub fn take_front<P: Split>(queue: &mut VecDeque<Padded<P>>, mut bytes: u64) -> Vec<Padded<P>> {
    let mut front = Vec::new();
    while bytes > 0
        && let Some(mut item) = queue.pop_front()
    {
        if item.payload.bytes().len() as u64 > bytes {
            queue.push_front(Padded { payload: item.payload.split_off(bytes), room_bytes: item.room_bytes - bytes });
        }
        item.room_bytes = item.room_bytes.min(bytes);
        bytes -= item.room_bytes;
        front.push(item);
    }
    front
}

/// What goes into each of `count` stripes.
pub(super) fn take_stripes<P: Split>(
    queue: &mut VecDeque<Padded<P>>,
    count: u64,
    stripe_bytes: u64,
) -> Vec<Vec<Padded<P>>> {
    (0..count).map(|_| take_front(queue, stripe_bytes)).collect()
}

/// Supplies the bytes of `stripes` one after another, and then zeros.
pub(super) fn filler<P: Split>(stripes: &[Vec<Padded<P>>]) -> impl FnMut(&mut [u8]) {
    let mut items = stripes.iter().flatten();
    let mut part = Bytes::new();
    let mut padding_bytes = 0;
    move |mut out| {
        while !out.is_empty() {
            if part.is_empty() && padding_bytes == 0 {
                let Some(item) = items.next() else { return out.fill(0) };
                part = item.payload.bytes().clone();
                padding_bytes = item.room_bytes as usize - part.len();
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

    impl Split for Bytes {
        fn bytes(&self) -> &Bytes {
            self
        }

        fn split_off(&mut self, len: u64) -> Bytes {
            Bytes::split_off(self, len as usize)
        }
    }

    #[test]
    fn bytes_go_on_in_the_next_stripe_and_padding_does_not() {
        let items = [("ab", 4), ("cdef", 4), ("g", 9), ("h", 2)];
        let mut queue = items.map(|(text, room_bytes)| Padded { payload: Bytes::from(text), room_bytes }).into();
        let stripes = take_stripes(&mut queue, 3, 6);
        let mut out = [b'?'; 18];
        out.chunks_mut(3).for_each(filler(&stripes));
        assert_eq!(&out, b"ab\0\0cdefg\0\0\0h\0\0\0\0\0");
        assert!(queue.is_empty());
    }
}
