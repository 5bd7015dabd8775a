//! Turns what users type for members into absolute paths.
//!
//! Symlinks are kept: a member is watched at the path that it was given by, wherever that leads later.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Component, Path, PathBuf};
use std::sync::{Arc, mpsc};
use std::time::Duration;

use super::Failure;
use super::search::{self, WantedPool};
use crate::control::mounts;
use crate::maintenance::Maintenance;
use crate::pool::Pool;
use crate::text;

/// A path that does not answer within this time is taken as it was typed.
const LOOK_FOR: Duration = Duration::from_secs(2);
/// How long matching a pattern may take. A missed match leaves a member out, so a disk gets the time to spin up.
const SPIN_UP: Duration = Duration::from_secs(30);
const MATCH_EVERY: Duration = Duration::from_secs(1);

/// Runs `look`, which touches directories that may hang.
pub(super) fn within_time<T: Send + 'static>(look: impl FnOnce() -> T + Send + 'static) -> Option<T> {
    let (sender, receiver) = mpsc::sync_channel(1);
    std::thread::Builder::new().spawn(move || sender.send(look())).ok()?;
    receiver.recv_timeout(LOOK_FOR).ok()
}

/// The path with its symlinks followed.
pub(super) fn resolve(path: &Path) -> PathBuf {
    let own = path.to_owned();
    within_time(move || mounts::resolve(&own)).unwrap_or_else(|| path.to_owned())
}

pub(super) fn absolute(path: &Path) -> Result<PathBuf, Failure> {
    let absolute = std::path::absolute(path)
        .map_err(|error| Failure::usage(format!("cannot use {:?} as a path: {error}", text::path(path))))?;
    let parts: Vec<Component<'_>> = absolute.components().collect();
    // Only the filesystem knows where `..` leads.
    Ok(match parts.iter().rposition(|part| *part == Component::ParentDir) {
        Some(last) => parts[last + 1..]
            .iter()
            .fold(resolve(&parts[..=last].iter().collect::<PathBuf>()), |path, part| path.join(part)),
        None => parts.iter().collect(),
    })
}

/// Directories that were named one by one, and patterns. Or else a pool that is to be searched for.
#[derive(Clone, Default)]
pub(super) struct Sources {
    wanted: Option<Arc<WantedPool>>,
    plain: Vec<PathBuf>,
    patterns: Vec<String>,
}

impl Sources {
    /// A word is split at colons or commas, or taken as a pattern, only if nothing of that very name exists.
    pub fn parse(words: &[PathBuf]) -> Result<Sources, Failure> {
        if let [word] = words
            && let Some(wanted) = WantedPool::parse(word)?
        {
            return Ok(Sources { wanted: Some(Arc::new(wanted)), ..Sources::default() });
        }
        let exists = |path: &Path| {
            let own = path.to_owned();
            within_time(move || own.symlink_metadata().is_ok()).unwrap_or(true)
        };
        let mut sources = Sources::default();
        for word in words {
            let bytes = word.as_os_str().as_bytes();
            let separator =
                if bytes.starts_with(b"/") && bytes.windows(2).any(|pair| pair == b",/") { b',' } else { b':' };
            let parts =
                if bytes.contains(&separator) && !exists(word) { split_at(separator, bytes) } else { vec![bytes] };
            for part in parts.into_iter().map(|part| Path::new(OsStr::from_bytes(part))) {
                let is_pattern =
                    |text: &&str| text.contains(['*', '?', '[']) && glob::Pattern::new(text).is_ok() && !exists(part);
                match part.to_str().filter(is_pattern) {
                    Some(pattern) if part.is_absolute() => sources.patterns.push(pattern.to_owned()),
                    Some(pattern) => {
                        let here = glob::Pattern::escape(&absolute(Path::new("."))?.to_string_lossy());
                        sources.patterns.push(format!("{here}/{pattern}"));
                    }
                    None => sources.plain.push(absolute(part)?),
                }
            }
        }
        Ok(sources)
    }

    /// For a pool whose metadata has been read.
    pub fn check_is(&self, pool: &Pool) -> Result<(), Failure> {
        self.wanted.as_ref().map_or(Ok(()), |wanted| wanted.check_is(pool))
    }

    pub fn is_search(&self) -> bool {
        self.wanted.is_some()
    }

    /// For the mount's source. A colon there would make `df` take the pool for a network filesystem, so members are
    /// joined with commas, and a colon in a name becomes the `?` that matches it.
    pub fn joined(&self) -> String {
        let names = self.plain.iter().map(|path| text::path(path)).chain(self.patterns.iter().cloned());
        names.collect::<Vec<_>>().join(",").replace(':', "?")
    }

    /// What the patterns match now. This can hang on a dead disk.
    fn matches(&self) -> impl Iterator<Item = PathBuf> {
        let found = self.patterns.iter().flat_map(|pattern| glob::glob(pattern).into_iter().flatten().flatten());
        found.map(|path| path.components().collect())
    }

    /// Has the pool watch whatever comes to match the patterns, or is found, from a thread that nobody waits for.
    pub fn watch(self, maintenance: &Arc<Maintenance>) -> std::io::Result<()> {
        if let Some(wanted) = self.wanted {
            return search::follow(wanted, maintenance);
        }
        if self.patterns.is_empty() {
            return Ok(());
        }
        let pool = maintenance.fs().pool().clone();
        let watch = move || loop {
            self.matches().for_each(|path| pool.watch(path));
            std::thread::sleep(MATCH_EVERY);
        };
        std::thread::Builder::new().name("patterns".into()).spawn(watch).map(drop)
    }

    /// The plain paths, and what the patterns match before a disk keeps them waiting for too long.
    pub fn expand(&self) -> Result<Vec<PathBuf>, Failure> {
        if let Some(wanted) = &self.wanted {
            return wanted.find();
        }
        let mut paths = self.plain.clone();
        let own = self.clone();
        let (sender, receiver) = mpsc::channel();
        std::thread::Builder::new().spawn(move || own.matches().try_for_each(|path| sender.send(path)))?;
        while let Ok(found) = receiver.recv_timeout(SPIN_UP) {
            if !paths.contains(&found) {
                paths.push(found);
            }
        }
        if paths.is_empty() {
            let patterns = text::bytes(self.patterns.join(":").as_bytes());
            return Err(Failure::new(format!("no directory matches {patterns}")));
        }
        Ok(paths)
    }
}

/// In a list of absolute paths only `:/` separates, so that names under /dev/disk/by-path keep their colons.
fn split_at(separator: u8, list: &[u8]) -> Vec<&[u8]> {
    let is_absolute = list.starts_with(b"/") && list.windows(2).any(|pair| pair == [separator, b'/']);
    let starts_a_path = |at: usize| list.get(at).is_none_or(|&next| next == b'/' || next == separator);
    let is_separator = |at: usize| list[at] == separator && (!is_absolute || starts_a_path(at + 1));
    let mut start = 0;
    let ends = (0..list.len()).filter(|&at| is_separator(at)).chain([list.len()]);
    ends.map(|end| &list[std::mem::replace(&mut start, end + 1)..end]).filter(|part| !part.is_empty()).collect()
}

/// Refuses a `place` that is inside one of the `members`, or has one inside it.
pub(super) fn check_apart(what: &str, place: &Path, members: &[PathBuf]) -> Result<(), Failure> {
    let resolved = resolve(place);
    for member in members {
        let own = resolve(member);
        let place_name = text::path(place);
        let member_name = text::path(member);
        if resolved.starts_with(&own) {
            return Err(Failure::new(format!(
                "the {what} {place_name} is inside the member {member_name}: choose a directory outside the members"
            )));
        }
        if own.starts_with(&resolved) || member.starts_with(&resolved) {
            return Err(Failure::new(format!(
                "the {what} {place_name} is over the member {member_name}: choose a directory beside the members"
            )));
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn colons_inside_absolute_paths_do_not_separate() {
        assert_eq!(split_at(b':', b"/a/pci-0:1/p:/b::/c:"), [&b"/a/pci-0:1/p"[..], b"/b", b"/c"]);
        assert_eq!(split_at(b':', b"d1:d2:/d3"), [&b"d1"[..], b"d2", b"/d3"]);
    }
}
