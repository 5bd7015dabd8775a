//! What a user gives to open a pool: a line of text, or a file of any other bytes.
//!
//! A line has to be the same however it was typed or saved. So its line ending and a byte order mark are dropped, and its
//! accents are composed.

use unicode_normalization::UnicodeNormalization;

use super::secret::Secret;

pub const MAX_KEY_FILE_BYTES: usize = 1 << 20;
/// Composing can make text this many times longer.
const MOST_GROWTH: usize = 3;

pub struct Passphrase {
    bytes: Secret,
    is_text: bool,
}

/// `None` unless `bytes` are one line of UTF-8.
fn one_line(bytes: &[u8]) -> Option<&str> {
    let text = str::from_utf8(bytes).ok()?;
    let line = text.strip_prefix('\u{feff}').unwrap_or(text).trim_end_matches(['\r', '\n']);
    line.chars().all(|c| c == '\t' || !c.is_ascii_control()).then_some(line)
}

impl Passphrase {
    /// `None` if nothing is left of it.
    pub fn new(given: Secret) -> Option<Passphrase> {
        let Some(line) = one_line(&given) else { return Some(Passphrase { bytes: given, is_text: false }) };
        let mut bytes = Secret::zeroed(MOST_GROWTH * line.len());
        let len = line.nfc().fold(0, |len, c| len + c.encode_utf8(&mut bytes[len..]).len());
        bytes.truncate(len);
        (len > 0).then_some(Passphrase { bytes, is_text: true })
    }

    /// Whether it can be typed.
    pub fn is_text(&self) -> bool {
        self.is_text
    }

    pub fn bytes(&self) -> &[u8] {
        &self.bytes
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn taken(given: &[u8]) -> Option<Vec<u8>> {
        Passphrase::new(Secret::copy_of(given)).map(|passphrase| passphrase.bytes().to_vec())
    }

    #[test]
    fn a_line_is_the_same_however_it_was_saved() {
        for given in [" é\tb ", " é\tb \n", " é\tb \r\n", " é\tb \n\n", "\u{feff} é\tb \r\n", " e\u{301}\tb "] {
            assert_eq!(taken(given.as_bytes()).unwrap(), " é\tb ".as_bytes(), "{given:?}");
        }
        assert_eq!(taken("\u{1d160}".as_bytes()).unwrap().len(), 12);
    }

    #[test]
    fn anything_else_is_taken_whole_and_nothing_is_no_key() {
        for given in [&b"a\0b\n"[..], b"\xff\xfea\r\n", b"two\nlines\n", b"\na"] {
            assert_eq!(taken(given).unwrap(), given);
        }
        assert!([&b""[..], b"\n", b"\xef\xbb\xbf\r\n"].iter().all(|given| taken(given).is_none()));
    }
}
