//! Reads the kernel's table of mounts, which touches none of them.

use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::path::PathBuf;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Entry {
    /// Unique among all namespaces.
    pub id: u64,
    pub parent: u64,
    /// Major and minor, as in `0:52`. It is the same for every mount of one filesystem.
    pub device: String,
    /// The directory of the filesystem that shows at `path`.
    pub root: PathBuf,
    pub path: PathBuf,
    /// The group of mounts to which this one passes on mounting and unmounting.
    pub shared: Option<u64>,
    /// The group from which it only receives them.
    pub master: Option<u64>,
    pub kind: String,
    pub source: PathBuf,
    /// Those of the mount, and then those of the filesystem.
    pub options: Vec<String>,
}

/// The kernel writes a space, a tab, a newline or a backslash as a backslash and three octal digits.
pub fn unescape(field: &[u8]) -> PathBuf {
    let octal = |digits: &[u8]| u8::from_str_radix(str::from_utf8(digits).ok()?, 8).ok();
    let mut bytes = Vec::new();
    let mut rest = field;
    while let Some((&first, after)) = rest.split_first() {
        if first == b'\\'
            && let Some(escaped) = after.get(..3).and_then(octal)
        {
            bytes.push(escaped);
            rest = &after[3..];
        } else {
            bytes.push(first);
            rest = after;
        }
    }
    OsString::from_vec(bytes).into()
}

impl Entry {
    pub fn parse(line: &[u8]) -> Option<Entry> {
        let fields: Vec<&[u8]> = line.split(|&byte| byte == b' ').collect();
        let dash = 6 + fields.get(6..)?.iter().position(|field| *field == b"-")?;
        let text = |n: usize| Some(String::from_utf8_lossy(fields.get(n)?).into_owned());
        let group = |tag: &str| (6..dash).find_map(|n| text(n)?.strip_prefix(tag)?.parse().ok());
        Some(Entry {
            id: text(0)?.parse().ok()?,
            parent: text(1)?.parse().ok()?,
            device: text(2)?,
            root: unescape(fields[3]),
            path: unescape(fields[4]),
            shared: group("shared:"),
            master: group("master:"),
            kind: text(dash + 1)?,
            source: unescape(fields.get(dash + 2)?),
            options: [text(5)?, text(dash + 3)?].join(",").split(',').map(str::to_owned).collect(),
        })
    }

    pub fn has_option(&self, name: &str) -> bool {
        self.options.iter().any(|option| option == name)
    }

    /// As `stat` gives it.
    pub fn device_number(&self) -> Option<u64> {
        device_number(&self.device)
    }
}

/// The number that `stat` gives for a device as the table of mounts has it.
pub fn device_number(device: &str) -> Option<u64> {
    let (major, minor) = device.split_once(':')?;
    Some(rustix::fs::makedev(major.parse().ok()?, minor.parse().ok()?))
}

/// What `process` sees, oldest first. Empty if it has ended.
pub fn of_process(process: impl std::fmt::Display) -> Vec<Entry> {
    let table = std::fs::read(format!("/proc/{process}/mountinfo")).unwrap_or_default();
    table.split(|&byte| byte == b'\n').filter_map(Entry::parse).collect()
}

pub fn own() -> Vec<Entry> {
    of_process("self")
}

/// One process from each combination of these `kinds` of namespace, and all whose namespaces are hidden from the
/// caller.
pub fn one_process_per_namespace(kinds: &[&str]) -> Vec<u32> {
    let entries = std::fs::read_dir("/proc").into_iter().flatten().flatten();
    let processes = entries.filter_map(|entry| entry.file_name().to_str()?.parse().ok());
    let namespaces = |pid: u32| -> Option<Vec<PathBuf>> {
        kinds.iter().map(|kind| std::fs::read_link(format!("/proc/{pid}/ns/{kind}")).ok()).collect()
    };
    let mut seen = std::collections::BTreeSet::new();
    processes.filter(|&pid| namespaces(pid).is_none_or(|ids| seen.insert(ids))).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_line_gives_its_fields_without_their_escapes() {
        let line = br"90 25 0:52 /a /my\040pool\134 rw,nosuid shared:1 master:7 - fuse.xcodefs /d\0111 rw,user_id=1000";
        let entry = Entry::parse(line).unwrap();
        assert_eq!((entry.id, entry.parent, entry.shared, entry.master), (90, 25, Some(1), Some(7)));
        assert_eq!([&entry.root, &entry.path, &entry.source], ["/a", r"/my pool\", "/d\t1"]);
        assert!(entry.has_option("nosuid") && entry.has_option("user_id=1000") && entry.device_number() == Some(52));
        assert_eq!(Entry::parse(b"90 25 0:52 / /x rw -"), None);
    }
}
