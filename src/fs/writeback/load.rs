//! What goes into a stripe: pieces as they are, and frames of compressed ones.

use std::collections::VecDeque;

use bytes::{Buf, Bytes};

use super::padded::{Padded, Split};
use crate::codec::{Level, decompress};
use crate::store::frames::{FrameEntry, Frames, UNPACKED};

pub enum Load<P> {
    Plain(Padded<P>),
    Frame(Box<Packed<P>>),
}

/// A compressed frame, with the pieces that are in it.
pub struct Packed<P> {
    pub level: Level,
    pub bytes: Bytes,
    /// The padding included.
    pub room_bytes: u64,
    pub unpacked_bytes: u64,
    /// In order, each with its offset in the unpacked bytes. What lies between them is dead.
    pub parts: Vec<(u64, Padded<P>)>,
}

impl<P: Split> Packed<P> {
    /// None, if the frame is corrupt. They then stay where they were.
    pub(super) fn into_pieces(mut self) -> VecDeque<Padded<P>> {
        if self.parts.iter().any(|(_, part)| part.payload.bytes().is_empty()) {
            let mut unpacked = vec![0; self.unpacked_bytes as usize];
            if !decompress(&self.bytes, &mut unpacked) {
                return VecDeque::new();
            }
            let unpacked = Bytes::from(unpacked);
            for (offset, Padded { payload, .. }) in &mut self.parts {
                payload.set_bytes(unpacked.slice(*offset as usize..(*offset + payload.size()) as usize));
            }
        }
        self.parts.into_iter().map(|(_, part)| part).collect()
    }
}

/// A piece, and where owners find it in its new stripe.
pub struct Placed<'a, P> {
    pub payload: &'a P,
    pub stripe_offset: u64,
}

impl<P: Split> Load<P> {
    pub fn room_bytes(&self) -> u64 {
        match self {
            Load::Plain(piece) => piece.room_bytes,
            Load::Frame(frame) => frame.room_bytes,
        }
    }

    /// There is at least one.
    pub fn pieces(&self) -> impl Iterator<Item = &Padded<P>> {
        let (plain, parts) = match self {
            Load::Plain(piece) => (Some(piece), &[][..]),
            Load::Frame(frame) => (None, &frame.parts[..]),
        };
        plain.into_iter().chain(parts.iter().map(|(_, part)| part))
    }

    /// None, if it is a corrupt frame.
    pub fn into_pieces(self) -> VecDeque<Padded<P>> {
        match self {
            Load::Plain(piece) => [piece].into(),
            Load::Frame(frame) => frame.into_pieces(),
        }
    }

    fn stored(&self) -> &Bytes {
        match self {
            Load::Plain(piece) => piece.payload.bytes(),
            Load::Frame(frame) => &frame.bytes,
        }
    }
}

pub fn stored_room_bytes<'a, P: Split + 'a>(loads: impl IntoIterator<Item = &'a Load<P>>) -> u64 {
    loads.into_iter().map(Load::room_bytes).sum()
}

/// Takes what fills the first `bytes` of room. `on_too_large` gets a frame that lies across their end, and the room that is
/// left. It returns what to take in its place, and what to leave.
pub fn take_front<P: Split>(
    queue: &mut VecDeque<Load<P>>,
    mut bytes: u64,
    on_too_large: impl Fn(Box<Packed<P>>, u64) -> (Vec<Load<P>>, Vec<Load<P>>),
) -> Vec<Load<P>> {
    let mut front = Vec::new();
    while bytes > 0
        && let Some(mut load) = queue.pop_front()
    {
        if let Load::Plain(piece) = &mut load {
            piece.cut(bytes).into_iter().for_each(|rest| queue.push_front(Load::Plain(rest)));
        }
        match load {
            Load::Frame(frame) if frame.room_bytes > bytes => {
                let (taken, left) = on_too_large(frame, bytes);
                bytes = bytes.saturating_sub(stored_room_bytes(&taken));
                front.extend(taken);
                left.into_iter().rev().for_each(|load| queue.push_front(load));
            }
            load => {
                bytes -= load.room_bytes();
                front.push(load);
            }
        }
    }
    front
}

/// The frames of a stripe that holds `loads`, for its row, and where each piece then is.
pub(super) fn lay_out<P: Split>(loads: &[Load<P>]) -> (Bytes, Vec<Placed<'_, P>>) {
    let is_compressed = loads.iter().any(|load| matches!(load, Load::Frame(_)));
    let mut entries: Vec<FrameEntry> = Vec::new();
    let mut placed = Vec::with_capacity(loads.len());
    let mut at = if is_compressed { UNPACKED } else { 0 };
    for load in loads {
        match load {
            Load::Plain(Padded { payload, room_bytes }) => {
                placed.push(Placed { payload, stripe_offset: at });
                at += room_bytes;
                match entries.last_mut() {
                    Some(last @ (0, ..)) => *last = (0, last.1 + room_bytes, last.2 + room_bytes),
                    _ => entries.push((0, *room_bytes, *room_bytes)),
                }
            }
            Load::Frame(frame) => {
                let parts = frame.parts.iter();
                placed
                    .extend(parts.map(|(offset, part)| Placed { payload: &part.payload, stripe_offset: at + offset }));
                at += frame.unpacked_bytes;
                entries.push((frame.level, frame.room_bytes, frame.unpacked_bytes));
            }
        }
    }
    (if is_compressed { Frames::encode(&entries) } else { Bytes::new() }, placed)
}

/// Supplies the bytes of `stripes` one after another, each made up to `stripe_bytes` with zeros.
pub(super) fn filler<P: Split>(stripes: &[Vec<Load<P>>], stripe_bytes: u64) -> impl FnMut(&mut [u8]) {
    let mut runs = stripes.iter().flat_map(move |loads| {
        let unused_bytes = stripe_bytes.checked_sub(stored_room_bytes(loads)).expect("the contents fit in the stripe");
        loads.iter().map(|load| (load.stored().clone(), load.room_bytes())).chain([(Bytes::new(), unused_bytes)])
    });
    let mut part = Bytes::new();
    let mut padding_bytes = 0;
    move |mut out| {
        while !out.is_empty() {
            if part.is_empty() && padding_bytes == 0 {
                let room_bytes;
                (part, room_bytes) = runs.next().expect("no more than the stripes are asked for");
                padding_bytes = room_bytes as usize - part.len();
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
    use crate::fs::map::Piece;
    use crate::fs::rows::Inode;

    #[test]
    fn bytes_go_on_in_the_next_stripe_and_padding_does_not() {
        let items = [("ab", 4), ("cdef", 4), ("g", 9), ("h", 2)];
        let load = |(text, room_bytes): (&str, u64)| {
            Load::Plain(Padded { payload: Piece::copy_of(Inode(2), 0, text.as_bytes()), room_bytes })
        };
        let mut queue = items.map(load).into();
        let stripes = [(); 3].map(|()| take_front(&mut queue, 6, |_, _| unreachable!()));
        let mut out = [b'?'; 18];
        out.chunks_mut(3).for_each(filler(&stripes, 6));
        assert_eq!(&out, b"ab\0\0cdefg\0\0\0h\0\0\0\0\0");
        assert!(queue.is_empty());
    }
}
