//! Sorts the labels that were seen into pools, and picks one. It never guesses.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;

use super::PREFIX;
use super::scan::{Scan, Seen};
use crate::pool::{MemberId, PoolId, PoolName};
use crate::text;

const MIN_ID_DIGITS: usize = 8;
const MOST_NAMED: usize = 5;

pub struct FoundPool {
    pub id: PoolId,
    /// The newest that one of the directories has.
    pub name: PoolName,
    /// Of members, former members and spares, each once. There is at least one.
    pub directories: Vec<Seen>,
}

impl FoundPool {
    /// Labels that another user could have written are a pool of their own, whatever id they claim.
    pub fn why_forgeable(&self) -> Option<&str> {
        self.directories[0].label.why_forgeable.as_deref()
    }

    pub fn is_trusted(&self) -> bool {
        self.why_forgeable().is_none()
    }

    pub fn members(&self) -> impl Iterator<Item = &Seen> {
        self.directories.iter().filter(|seen| !seen.label.is_spare)
    }

    fn is_called(&self, word: &str) -> bool {
        is_called(&self.name, self.id, word)
    }

    /// The one directory with that id. The error names two.
    pub fn only(&self, id: MemberId) -> Result<Option<&Seen>, String> {
        let mut all = self.directories.iter().filter(|seen| seen.label.member == id);
        match (all.next(), all.next()) {
            (Some(one), Some(other)) => Err(format!(
                "{} and {} are copies of the same member: unmount one, or name the members' directories",
                text::path(&one.path()),
                text::path(&other.path())
            )),
            (one, _) => Ok(one),
        }
    }

    pub fn check_no_copies(&self) -> Result<(), String> {
        self.members().try_for_each(|seen| self.only(seen.label.member).map(drop))
    }
}

impl fmt::Display for FoundPool {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} in {}", self.id, text::path(&self.directories[0].path()))
    }
}

/// Of several paths to one directory, the first counts.
pub fn pools_in(seen: &[Seen]) -> Vec<FoundPool> {
    let mut identities = BTreeSet::new();
    let mut pools = BTreeMap::new();
    for seen in seen.iter().filter(|seen| identities.insert(seen.label.identity)) {
        let id = seen.label.pool;
        let new = || FoundPool { id, name: PoolName::default(), directories: Vec::new() };
        let pool = pools.entry((&seen.label.why_forgeable, id)).or_insert_with(new);
        pool.name = pool.name.clone().max(seen.label.name.clone());
        pool.directories.push(seen.clone());
    }
    pools.into_values().collect()
}

pub(super) fn is_called(name: &PoolName, id: PoolId, word: &str) -> bool {
    name.text() == Some(word) || word.len() >= MIN_ID_DIGITS && id.to_string().starts_with(&word.to_lowercase())
}

/// The error is for the user.
pub(super) fn choose<'a>(pools: &'a [FoundPool], word: &str) -> Result<Option<&'a FoundPool>, String> {
    let mut called =
        pools.iter().filter(|pool| pool.is_trusted() && pool.is_called(word) && pool.members().next().is_some());
    match (called.next(), called.next()) {
        (Some(one), Some(other)) => Err(format!(
            "several pools are called {word}: {one}, and {other}. Mount one by its id, as {PREFIX}{}, and rename it with \
             `xcodefs set MOUNTPOINT name=NAME`",
            one.id
        )),
        (Some(pool), None) => pool.check_no_copies().map(|()| Some(pool)),
        (None, _) => Ok(None),
    }
}

pub(super) fn why_not_found(pools: &[FoundPool], word: &str, scan: &Scan) -> String {
    let mut lines = vec![format!("found no pool called {word}, in the top of a local mount or just under it")];
    let planted =
        pools.iter().filter(|pool| pool.is_called(word)).filter_map(|pool| Some((pool, pool.why_forgeable()?)));
    lines.extend(planted.take(MOST_NAMED).map(|(pool, why)| format!("  {pool} is ignored: {why}")));
    lines.extend(scan.silent.iter().map(|path| format!("  {} does not answer", text::path(path))));
    if word.len() < MIN_ID_DIGITS && pools.iter().any(|pool| pool.id.to_string().starts_with(word)) {
        lines.push(format!("  an id needs at least {MIN_ID_DIGITS} digits"));
    }
    if scan.was_denied {
        lines.push("  some labels can be read only by their owner, or by root".into());
    }
    lines.push(
        "Are its disks mounted? `xcodefs list` shows what there is. The members' directories can be named instead."
            .into(),
    );
    lines.join("\n")
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::pool::Sighting;

    const ONE: u128 = 0xabcdef01 << 96;

    fn seen(path: &str, pool: u128, member: u64, names: &[&str]) -> Seen {
        let label = Sighting {
            pool: PoolId(pool),
            member: MemberId(member),
            is_spare: false,
            name: names.iter().fold(PoolName::default(), |name, text| name.changed_to(text)),
            identity: (crc32fast::hash(path.as_bytes()).into(), 2),
            why_forgeable: path.starts_with("/home").then(|| "it belongs to user 1".into()),
        };
        Seen { path: path.into(), label }
    }

    fn chosen(all: &[Seen], word: &str) -> Result<Vec<String>, String> {
        let pools = pools_in(all);
        Ok(choose(&pools, word)?
            .iter()
            .flat_map(|pool| &pool.directories)
            .map(|seen| text::path(&seen.path()))
            .collect())
    }

    #[test]
    fn a_pool_goes_by_its_newest_name_and_by_its_id() {
        let all = [seen("/a", ONE, 1, &["old"]), seen("/b", ONE, 2, &["old", "new"]), seen("/c", ONE, 3, &[])];
        for (word, count) in [("new", 3), ("old", 0), ("New", 0), ("ABCDEF01", 3), ("abcdef0", 0)] {
            assert_eq!(chosen(&all, word).unwrap().len(), count, "{word}");
        }
    }

    #[test]
    fn copies_and_namesakes_are_refused_but_not_a_second_path_to_one_directory() {
        let first = seen("/a", ONE, 1, &["tank"]);
        assert_eq!(chosen(&[first.clone(), Seen { path: "/bound".into(), ..first.clone() }], "tank").unwrap(), ["/a"]);
        for other in [seen("/b", ONE, 1, &["tank"]), seen("/b", 2, 1, &["tank"])] {
            let error = chosen(&[first.clone(), other], "tank").unwrap_err();
            assert!(error.contains("/a") && error.contains("/b"), "{error}");
        }
    }

    #[test]
    fn a_planted_label_is_no_member_no_copy_and_no_namesake_and_renames_nothing() {
        let planted =
            [seen("/home/a", ONE, 1, &["x", "y"]), seen("/home/b", ONE, 9, &[]), seen("/home/c", 2, 1, &["tank"])];
        assert_eq!(chosen(&planted, "tank").unwrap(), [""; 0]);
        assert_eq!(chosen(&[&planted[..], &[seen("/a", ONE, 1, &["tank"])]].concat(), "tank").unwrap(), ["/a"]);
    }
}
