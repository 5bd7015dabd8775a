//! Turns names, which are bytes, and quantities into text that is safe to show anywhere.

use std::fmt::Write;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::time::{Duration, UNIX_EPOCH};

use serde::{Deserialize, Serialize};

/// Valid UTF-8 stays as it is. Other bytes, control characters and those that reorder text become `\xNN`,
/// and a backslash is doubled, so that no two names look alike and `printf %b` gives the bytes back.
pub fn bytes(name: &[u8]) -> String {
    let mut text = String::new();
    let escape = |text: &mut String, bytes: &[u8]| bytes.iter().try_for_each(|byte| write!(text, "\\x{byte:02x}"));
    for chunk in name.utf8_chunks() {
        for c in chunk.valid().chars() {
            match c {
                '\\' => text.push_str("\\\\"),
                '\0'..='\x1f' | '\x7f'..='\u{9f}' | '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}' => {
                    let _ = escape(&mut text, c.encode_utf8(&mut [0; 4]).as_bytes());
                }
                _ => text.push(c),
            }
        }
        let _ = escape(&mut text, chunk.invalid());
    }
    text
}

pub fn path(path: &Path) -> String {
    bytes(path.as_os_str().as_bytes())
}

/// Quotes the output of [`bytes()`] so that it can be pasted into a shell.
pub fn shell_word(text: &str) -> String {
    if !text.is_empty() && text.chars().all(|c| c.is_alphanumeric() || "/._-+:,@%=".contains(c)) {
        text.to_owned()
    } else if text.contains(['\\', '\'']) {
        format!("$'{}'", text.replace('\'', "\\'"))
    } else {
        format!("'{text}'")
    }
}

pub fn size(bytes: u64) -> String {
    bytesize::ByteSize(bytes).display().iec().to_string()
}

pub fn latency(time: Duration) -> String {
    let milliseconds = time.as_secs_f64() * 1e3;
    let decimals = usize::from(milliseconds < 10.0) + usize::from(milliseconds < 1.0);
    format!("{milliseconds:.decimals$} ms")
}

/// "1 member", "2 members".
pub fn count(n: impl TryInto<u64>, noun: &str) -> String {
    match n.try_into().unwrap_or(u64::MAX) {
        1 => format!("1 {noun}"),
        n if noun.ends_with('s') => format!("{n} {noun}es"),
        n => format!("{n} {noun}s"),
    }
}

/// Seconds since 1970. In text and in JSON it is RFC 3339, in UTC.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(into = "String", try_from = "String")]
pub struct Timestamp(pub u64);

impl std::fmt::Display for Timestamp {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        const END_OF_YEAR_9999: u64 = 253_402_300_799;
        humantime::format_rfc3339_seconds(UNIX_EPOCH + Duration::from_secs(self.0.min(END_OF_YEAR_9999))).fmt(formatter)
    }
}

impl From<Timestamp> for String {
    fn from(time: Timestamp) -> String {
        time.to_string()
    }
}

impl TryFrom<String> for Timestamp {
    type Error = humantime::TimestampError;

    fn try_from(text: String) -> Result<Timestamp, Self::Error> {
        Ok(Timestamp(humantime::parse_rfc3339(&text)?.duration_since(UNIX_EPOCH).unwrap_or_default().as_secs()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn hostile_names_stay_on_one_line_and_stay_distinct() {
        assert_eq!(bytes("naïve 名".as_bytes()), "naïve 名");
        assert_eq!(bytes(b"a\xff\n\x1b[2J"), r"a\xff\x0a\x1b[2J");
        assert_eq!(bytes(br"a\xff"), r"a\\xff");
    }

    #[test]
    fn shell_words_are_quoted_only_when_they_must_be() {
        assert_eq!(shell_word("/mnt/d1"), "/mnt/d1");
        assert_eq!(shell_word("/my disk/$x"), "'/my disk/$x'");
        assert_eq!(shell_word(r"it's\xff"), r"$'it\'s\xff'");
    }
}
