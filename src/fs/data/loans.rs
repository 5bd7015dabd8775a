//! The parts of a read that were in memory already, and have not been copied into its buffer.

use std::io::IoSlice;

use bytes::Bytes;

/// In order, each with its offset in the buffer.
#[derive(Default)]
pub struct Loans(Vec<(usize, Bytes)>);

impl Loans {
    pub(super) fn add(&mut self, at: usize, bytes: Bytes) {
        assert!(self.0.last().is_none_or(|(last_at, last)| last_at + last.len() <= at), "loans come in order");
        self.0.push((at, bytes));
    }

    pub fn copy_into(self, buffer: &mut [u8]) {
        for (at, bytes) in self.0 {
            buffer[at..at + bytes.len()].copy_from_slice(&bytes);
        }
    }

    /// All that was read: the loans, and `buffer` between them.
    pub fn slices<'a>(&'a self, buffer: &'a [u8]) -> Vec<IoSlice<'a>> {
        let mut slices = Vec::new();
        let mut end = 0;
        for (at, bytes) in &self.0 {
            slices.extend([&buffer[end..*at], bytes]);
            end = at + bytes.len();
        }
        slices.push(&buffer[end..]);
        slices.into_iter().filter(|slice| !slice.is_empty()).map(IoSlice::new).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn loans_take_their_places_in_the_buffer() {
        let cases: [(&[(usize, &str)], &str); 4] = [
            (&[], "......"),
            (&[(0, "abcdef")], "abcdef"),
            (&[(1, "b"), (2, "c"), (4, "e")], ".bc.e."),
            (&[(0, "a"), (5, "f")], "a....f"),
        ];
        for (parts, expected) in cases {
            let mut loans = Loans::default();
            parts.iter().for_each(|&(at, text)| loans.add(at, Bytes::from(text)));
            let mut buffer = *b"......";
            let gathered: Vec<u8> = loans.slices(&buffer).iter().flat_map(|slice| slice.to_vec()).collect();
            loans.copy_into(&mut buffer);
            assert_eq!([&gathered[..], &buffer], [expected.as_bytes(); 2]);
        }
    }
}
