//! Random operations, each applied to the reference tree and to the filesystem.

use fastrand::Rng;
use xcodefs::internals::fs::{
    Allocation, Changes, Flags, Fs, FsError, Kind, MAX_NAME_BYTES, Privileges, Rename, SnapshotError, Source, Template,
    XattrMode,
};

use crate::model::{BEFORE_RESTORE, Node, Tree, model_name, resolve, split};

const MAX_FILE_BYTES: usize = 60_000;

#[derive(Clone, Debug)]
pub enum Operation {
    Make(String, Kind),
    Link(String, String),
    Remove(String, bool),
    Rename(String, String, bool),
    /// The bytes follow from the seed.
    Write {
        path: String,
        offset: usize,
        len: usize,
        seed: u64,
    },
    Truncate(String, usize),
    Punch(String, usize, usize),
    Copy {
        from: (String, usize),
        to: (String, usize),
        len: usize,
    },
    Chmod(String, u32),
    Chattr(String, Flags),
    Xattr(String, u8, Option<usize>),
    Snapshot(String),
    DeleteSnapshot(String),
    /// Of one path, or of the whole tree.
    Restore(String, Option<String>),
}

/// The model asks for nothing else that could fail.
pub fn storage_error(error: SnapshotError) -> FsError {
    match error {
        SnapshotError::Fs(error) => error,
        other => panic!("{other}"),
    }
}

/// What the pool calls the snapshot that the model calls `name`.
pub fn real_name(fs: &Fs, name: &str) -> Result<Vec<u8>, FsError> {
    Ok(fs.snapshots().list()?.into_iter().find(|snapshot| model_name(&snapshot.name) == name).unwrap().name)
}

/// The seeds that have all these bits give bytes that compress, but not all alike.
pub const COMPRESSIBLE: u64 = u64::MAX << 32;

/// Text, which compresses about three times.
pub fn words(len: usize, seed: u64) -> Vec<u8> {
    const WORDS: [&str; 8] = ["stripe ", "of ", "the ", "member ", "column\n", "is ", "parity, ", "a "];
    let mut rng = Rng::with_seed(seed);
    std::iter::repeat_with(|| WORDS[rng.usize(..WORDS.len())].bytes().chain(rng.bool().then(|| rng.u8(..))))
        .flatten()
        .take(len)
        .collect()
}

fn mixture(len: usize, seed: u64) -> Vec<u8> {
    let mut rng = Rng::with_seed(seed);
    let mut mixed = Vec::new();
    while mixed.len() < len {
        let most = [100, 3000, 20_000][rng.usize(..3)];
        let part = rng.usize(1..most);
        let seed = rng.u32(..).into();
        mixed.append(&mut match rng.u8(..6) {
            0 => bytes(part, seed),
            1 => vec![seed as u8; part],
            _ => words(part.min(len), seed),
        });
    }
    mixed.truncate(len);
    mixed
}

/// With one seed, the shorter is the beginning of the longer.
pub fn bytes(len: usize, seed: u64) -> Vec<u8> {
    if seed & COMPRESSIBLE == COMPRESSIBLE {
        return mixture(len, seed);
    }
    let mut bytes = vec![0; len.next_multiple_of(8)];
    Rng::with_seed(seed).fill(&mut bytes);
    bytes.truncate(len);
    bytes
}

fn put(data: &mut Vec<u8>, offset: usize, bytes: &[u8]) {
    if !bytes.is_empty() {
        data.resize(data.len().max(offset + bytes.len()), 0);
        data[offset..][..bytes.len()].copy_from_slice(bytes);
    }
}

impl Operation {
    /// At `most_names` it removes where it would make.
    pub fn random(rng: &mut Rng, tree: &Tree, most_names: usize) -> Operation {
        let parent = rng.choice(tree.paths(Kind::Directory)).filter(|_| rng.bool()).cloned().unwrap_or_default();
        let width = if rng.u8(..8) == 0 { MAX_NAME_BYTES } else { 1 };
        let new = format!("{parent}/{:_<width$}", rng.usize(..most_names / 2));
        let files = tree.paths(Kind::File);
        let mut any_file = || rng.choice(&files).map(|&path| path.clone());
        let (Some(file), Some(other)) = (any_file(), any_file()) else {
            return if tree.names.contains_key(&new) {
                Operation::Remove(new, rng.bool())
            } else {
                Operation::Make(new, Kind::File)
            };
        };
        let (any, size) = (rng.choice(tree.names.keys()).unwrap().clone(), tree.node(&file).data.len());
        let most = [40, 700, 6000, 30_000][rng.usize(..4)];
        let len = rng.usize(1..most);
        let offset = [size, rng.usize(..=size), rng.usize(..MAX_FILE_BYTES)][rng.usize(..3)].min(MAX_FILE_BYTES - len);
        match rng.u8(..40) {
            0..6 if tree.names.len() >= most_names => {
                Operation::Remove(any.clone(), tree.node(&any).kind == Kind::Directory)
            }
            0..3 => Operation::Make(new, Kind::File),
            3..5 => Operation::Make(new, [Kind::Directory, Kind::Directory, Kind::Symlink, Kind::Fifo][rng.usize(..4)]),
            5 => Operation::Link(file, new),
            6..8 => Operation::Remove(any, rng.u8(..3) == 0),
            8..11 => Operation::Rename(any, new, rng.u8(..3) == 0),
            11..13 => Operation::Truncate(file, offset),
            13..15 => Operation::Punch(file, offset, len),
            15..19 if tree.names[&file] != tree.names[&other] => Operation::Copy {
                from: (other.clone(), rng.usize(..=tree.node(&other).data.len())),
                to: (file, offset),
                len,
            },
            19 => Operation::Chmod(any, rng.u32(..0o1000)),
            20..22 => Operation::Xattr(any, rng.u8(..3), rng.bool().then_some(len % 900)),
            _ => Operation::Write { path: file, offset, len, seed: rng.u64(..) },
        }
    }

    /// Takes the flags off some inode that has any, or else gives one some.
    pub fn random_on_flags(rng: &mut Rng, tree: &Tree) -> Option<Operation> {
        let paths = [tree.paths(Kind::File), tree.paths(Kind::Directory)].concat();
        let flagged: Vec<&String> = paths.iter().copied().filter(|path| !tree.node(path).flags.is_empty()).collect();
        if let Some(path) = rng.choice(flagged).filter(|_| rng.bool()) {
            return Some(Operation::Chattr(path.clone(), Flags::default()));
        }
        Some(Operation::Chattr(rng.choice(paths)?.clone(), Flags::new(rng.u8(..3) == 0, rng.u8(..4) > 0)))
    }

    /// Takes, deletes or restores one of up to `most` snapshots.
    pub fn random_on_snapshots(rng: &mut Rng, tree: &Tree, most: usize) -> Operation {
        let name = format!("s{}", rng.usize(..most));
        let Some(snapshot) = tree.snapshots.get(&name) else { return Operation::Snapshot(name) };
        if rng.bool() {
            return Operation::DeleteSnapshot(name);
        }
        if tree.snapshots.contains_key(BEFORE_RESTORE) {
            return Operation::DeleteSnapshot(BEFORE_RESTORE.into());
        }
        let path = rng.choice(snapshot.names.keys()).filter(|_| rng.bool());
        let path = path.filter(|path| !snapshot.has_links_under(path) && !tree.has_links_under(path));
        Operation::Restore(name, path.cloned())
    }

    /// The first part of this operation that would best turn `before` into `found`. An edit of many extents goes in
    /// steps: a truncation from the end, and the others from the front.
    pub fn part_towards(&self, before: &Tree, found: &Tree) -> Option<Operation> {
        let matching = |path: &str, offset: usize, new: &[u8]| {
            let data = found.get(path)?.data.get(offset..)?;
            Some(data.iter().zip(new).take_while(|(a, b)| a == b).count())
        };
        let mut part = self.clone();
        match &mut part {
            Operation::Truncate(path, size) => {
                let old_size = before.node(path).data.len();
                *size = Some(found.get(path)?.data.len()).filter(|found| (*size..old_size).contains(found))?;
            }
            Operation::Write { path, offset, len, seed } => *len = matching(path, *offset, &bytes(*len, *seed))?,
            Operation::Punch(path, offset, len) => *len = matching(path, *offset, &vec![0; *len])?,
            Operation::Copy { from, to, len } => {
                *len = matching(&to.0, to.1, &before.node(&from.0).data[from.1..])?.min(*len)
            }
            _ => return None,
        }
        Some(part)
    }

    pub fn edits_data(&self) -> bool {
        matches!(
            self,
            Operation::Write { .. } | Operation::Truncate(..) | Operation::Punch(..) | Operation::Copy { .. }
        )
    }

    /// Whether flags stand in its way, by the rules of chattr(1).
    fn is_forbidden(&self, tree: &Tree) -> bool {
        let flags = |path: &str| tree.get(path).map(|node| node.flags).unwrap_or_default();
        let is_fixed = |path: &str| flags(path).is_immutable() || flags(path).is_append_only();
        let cannot_enter = |path: &str| flags(split(path).0).is_immutable();
        let cannot_leave = |path: &str| tree.get(path).is_some() && (is_fixed(path) || is_fixed(split(path).0));
        match self {
            Operation::Make(path, _) => cannot_enter(path),
            Operation::Link(old, new) => is_fixed(old) || cannot_enter(new),
            Operation::Remove(path, _) => cannot_leave(path),
            Operation::Rename(from, to, _) => {
                tree.names.get(from) != tree.names.get(to)
                    && (cannot_leave(from) || cannot_leave(to) || cannot_enter(to))
            }
            Operation::Write { path, offset, .. } if *offset == tree.node(path).data.len() => {
                flags(path).is_immutable()
            }
            Operation::Copy { from, to, .. } => from.1 < tree.node(&from.0).data.len() && is_fixed(&to.0),
            Operation::Write { path, .. }
            | Operation::Truncate(path, _)
            | Operation::Punch(path, ..)
            | Operation::Chmod(path, _)
            | Operation::Xattr(path, ..) => is_fixed(path),
            Operation::Chattr(..) | Operation::Snapshot(_) | Operation::DeleteSnapshot(_) | Operation::Restore(..) => {
                false
            }
        }
    }

    /// On an error the tree may be half changed.
    pub fn apply_to_tree(&self, tree: &mut Tree) -> Result<(), FsError> {
        let is_forbidden = self.is_forbidden(tree);
        match self.apply_regardless(tree) {
            Ok(()) | Err(FsError::NoAttribute) if is_forbidden => Err(FsError::NotPermitted),
            result => result,
        }
    }

    fn apply_regardless(&self, tree: &mut Tree) -> Result<(), FsError> {
        match self {
            Operation::Make(path, kind) => {
                let data = if *kind == Kind::Symlink { path.clone().into_bytes() } else { Vec::new() };
                tree.make(
                    path,
                    Node { kind: *kind, permissions: 0o640, data, xattrs: Default::default(), flags: Flags::default() },
                )?;
            }
            Operation::Link(old, new) => tree.name(new, tree.names[old])?,
            Operation::Remove(path, as_directory) => tree.remove(path, *as_directory)?,
            Operation::Rename(from, to, exchange) => tree.rename(from, to, *exchange)?,
            Operation::Write { path, offset, len, seed } => {
                put(&mut tree.node_mut(path).data, *offset, &bytes(*len, *seed))
            }
            Operation::Truncate(path, size) => tree.node_mut(path).data.resize(*size, 0),
            Operation::Punch(path, offset, len) => {
                tree.node_mut(path).data.iter_mut().skip(*offset).take(*len).for_each(|byte| *byte = 0)
            }
            Operation::Copy { from, to, len } => {
                let source: Vec<u8> = tree.node(&from.0).data.iter().skip(from.1).take(*len).copied().collect();
                put(&mut tree.node_mut(&to.0).data, to.1, &source);
            }
            Operation::Chmod(path, permissions) => tree.node_mut(path).permissions = *permissions,
            Operation::Chattr(path, flags) => tree.node_mut(path).flags = *flags,
            Operation::Xattr(path, n, Some(len)) => {
                drop(tree.node_mut(path).xattrs.insert(format!("user.{n}").into(), bytes(*len, 1)))
            }
            Operation::Xattr(path, n, None) => {
                drop(tree.node_mut(path).xattrs.remove(format!("user.{n}").as_bytes()).ok_or(FsError::NoAttribute)?)
            }
            Operation::Snapshot(name) => tree.take_snapshot(name),
            Operation::DeleteSnapshot(name) => drop(tree.snapshots.remove(name).unwrap()),
            Operation::Restore(name, path) => {
                tree.take_snapshot(BEFORE_RESTORE);
                let source = tree.snapshots[name].clone();
                match path {
                    Some(path) => tree.restore_path(&source, path),
                    None => *tree = Tree { snapshots: tree.snapshots.clone(), ..Tree::clone(&source) },
                }
            }
        }
        Ok(())
    }

    pub fn apply(&self, fs: &Fs) -> Result<(), FsError> {
        fn entry<'a>(fs: &Fs, path: &'a str) -> Result<(xcodefs::internals::fs::Inode, &'a [u8]), FsError> {
            Ok((resolve(fs, split(path).0)?, split(path).1.as_bytes()))
        }
        let set = |path, changes| fs.set_attributes(resolve(fs, path)?, &changes).map(drop);
        match self {
            Operation::Make(path, kind) => {
                let ((parent, name), template) =
                    (entry(fs, path)?, Template { target: path.as_bytes(), ..Template::new(*kind, 0o640) });
                fs.make(parent, Some(name), &template).map(|made| fs.forget(made.inode, 1))
            }
            Operation::Link(old, new) => {
                let (parent, name) = entry(fs, new)?;
                fs.link(resolve(fs, old)?, parent, name).map(|linked| fs.forget(linked.inode, 1))
            }
            Operation::Remove(path, as_directory) => {
                entry(fs, path).and_then(|(parent, name)| fs.remove(parent, name, *as_directory))
            }
            Operation::Rename(from, to, exchange) => {
                fs.rename(entry(fs, from)?, entry(fs, to)?, Rename { exchange: *exchange, ..Rename::default() })
            }
            Operation::Write { path, offset, len, seed } => {
                fs.write(resolve(fs, path)?, *offset as u64, &bytes(*len, *seed), Source::Call(Privileges::Keep))
            }
            Operation::Truncate(path, size) => set(path, Changes { size: Some(*size as u64), ..Changes::default() }),
            Operation::Punch(path, offset, len) => fs.allocate(
                resolve(fs, path)?,
                *offset as u64,
                *len as u64,
                Allocation { zero: true, keep_size: true },
                Privileges::Keep,
            ),
            Operation::Copy { from, to, len } => {
                let (from, to) = ((resolve(fs, &from.0)?, from.1 as u64), (resolve(fs, &to.0)?, to.1 as u64));
                let mut done = 0;
                loop {
                    match fs.copy((from.0, from.1 + done), (to.0, to.1 + done), *len as u64 - done, Privileges::Keep)? {
                        0 => return Ok(()),
                        copied => done += copied,
                    }
                }
            }
            Operation::Chmod(path, permissions) => {
                set(path, Changes { permissions: Some(*permissions), ..Changes::default() })
            }
            Operation::Chattr(path, flags) => fs.set_flags(resolve(fs, path)?, *flags),
            Operation::Xattr(path, n, len) => fs.set_xattr(
                resolve(fs, path)?,
                format!("user.{n}").as_bytes(),
                len.map(|len| bytes(len, 1)).as_deref(),
                XattrMode::default(),
            ),
            Operation::Snapshot(name) => fs.snapshots().create(Some(name.as_bytes())).map(drop).map_err(storage_error),
            Operation::DeleteSnapshot(name) => fs.snapshots().delete(&[&real_name(fs, name)?]).map_err(storage_error),
            Operation::Restore(name, path) => {
                let paths: Vec<&[u8]> = path.iter().map(String::as_bytes).collect();
                fs.snapshots().restore(&real_name(fs, name)?, &paths).map(drop).map_err(storage_error)
            }
        }
    }
}
