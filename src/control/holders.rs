//! Finds the other mounts that would keep a pool's daemon running after an unmount.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use std::path::PathBuf;

use super::mounts::Mount;
use super::protocol::Identity;
use crate::mountinfo::{self, Entry};
use crate::text;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Holder {
    pub path: PathBuf,
    /// A process that sees it, if it is in another mount namespace.
    pub process: Option<u32>,
    /// Nobody asked for it: the namespace was made with a copy of every mount.
    pub is_copy: bool,
}

impl fmt::Display for Holder {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{}", text::path(&self.path))?;
        let Some(pid) = self.process else { return Ok(()) };
        let name = std::fs::read(format!("/proc/{pid}/comm")).unwrap_or_default();
        write!(out, " in the namespace of process {pid} ({})", text::bytes(name.trim_ascii_end()))
    }
}

/// Every mount that can be seen, by its id, with a process of its namespace unless that is ours.
type Table = BTreeMap<u64, (Entry, Option<u32>)>;

pub fn list(holders: &[Holder]) -> String {
    holders.iter().map(Holder::to_string).collect::<Vec<_>>().join(", ")
}

/// What would be left after `mount` has been unmounted.
pub fn of(mount: &Mount) -> Vec<Holder> {
    holders_in(&read_table(), &mount.entry)
}

/// Where a daemon's pool is mounted, as far as that can be seen. Its first mountpoint may have gone.
pub fn places(daemon: &Identity) -> String {
    let mounts = read_table().into_values().filter(|(entry, _)| entry.device == daemon.device);
    let mut holders: Vec<_> =
        mounts.map(|(entry, process)| Holder { path: entry.path, process, is_copy: false }).collect();
    if holders.iter().any(|holder| holder.process.is_none()) {
        holders.retain(|holder| holder.process.is_none());
    }
    match &holders[..] {
        [] if daemon.device.is_empty() => daemon.mountpoint.clone(),
        [] => format!("{}, or was taken away from there by `umount -l` and is still in use", daemon.mountpoint),
        holders => list(holders),
    }
}

fn read_table() -> Table {
    let mut table = Table::new();
    for pid in mountinfo::one_process_per_namespace(&["mnt"]) {
        for entry in mountinfo::of_process(pid) {
            table.entry(entry.id).or_insert((entry, Some(pid)));
        }
    }
    table.extend(mountinfo::own().into_iter().map(|entry| (entry.id, (entry, None))));
    table
}

/// The parent mount, and the directory of its filesystem that `entry` covers.
fn place<'a>(table: &'a Table, entry: &Entry) -> Option<(&'a Entry, PathBuf)> {
    let (parent, _) = table.get(&entry.parent)?;
    Some((parent, parent.root.join(entry.path.strip_prefix(&parent.path).ok()?)))
}

fn holders_in(table: &Table, own: &Entry) -> Vec<Holder> {
    let own_place = place(table, own);
    // An unmount is repeated at the same place in every mount that shares with the parent, or follows one that does.
    let mut groups: BTreeSet<u64> = own_place.iter().filter_map(|(parent, _)| parent.shared).collect();
    let follows = |entry: &Entry, groups: &BTreeSet<u64>| entry.master.is_some_and(|group| groups.contains(&group));
    let next_group = |groups: &BTreeSet<u64>| {
        let followers = table.values().filter(|(entry, _)| follows(entry, groups));
        followers.filter_map(|(entry, _)| entry.shared).find(|group| !groups.contains(group))
    };
    while let Some(group) = next_group(&groups) {
        groups.insert(group);
    }
    let goes_too = |entry: &Entry, process: Option<u32>| match (&own_place, place(table, entry)) {
        (Some((_, own)), Some((parent, covered))) => {
            *own == covered && (follows(parent, &groups) || parent.shared.is_some_and(|group| groups.contains(&group)))
        }
        // In a chroot the parent mount cannot be seen. The copies in other namespaces are then assumed to go too.
        (None, _) => process.is_some(),
        (_, None) => false,
    };
    let others = table.values().filter(|(entry, _)| entry.device == own.device && entry.id != own.id);
    let holder = |(entry, process): &(Entry, Option<u32>)| Holder {
        path: entry.path.clone(),
        process: *process,
        is_copy: process.is_some() && entry.path == own.path && entry.root == own.root,
    };
    others.filter(|(entry, process)| !goes_too(entry, *process)).map(holder).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn binds_and_private_copies_hold_a_pool_and_copies_that_follow_the_unmount_do_not() {
        let lines = [
            ("1 0 8:1 / / rw shared:1", None),
            ("2 1 0:9 / /srv/pool rw shared:2", None),
            ("3 1 0:9 /media /volume rw shared:2", None),
            ("4 1 8:1 /srv /alias rw shared:1", None),
            ("5 4 0:9 / /alias/pool rw shared:2", None),
            ("10 0 8:1 / / rw shared:7 master:1", Some(100)),
            ("11 10 0:9 / /srv/pool rw", Some(100)),
            ("20 0 8:1 / / rw master:7", Some(200)),
            ("21 20 0:9 / /srv/pool rw", Some(200)),
            ("22 20 0:9 / /data rw", Some(200)),
            ("30 0 8:1 / / rw", Some(300)),
            ("31 30 0:9 / /srv/pool rw", Some(300)),
        ];
        let entries =
            lines.map(|(line, pid)| (Entry::parse(format!("{line} - kind source rw").as_bytes()).unwrap(), pid));
        let table: Table = entries.into_iter().map(|(entry, pid)| (entry.id, (entry, pid))).collect();
        let expected = [("/volume", None, false), ("/data", Some(200), false), ("/srv/pool", Some(300), true)];
        let expected = expected.map(|(path, process, is_copy)| Holder { path: path.into(), process, is_copy });
        assert_eq!(holders_in(&table, &table[&2].0), expected);
    }
}
