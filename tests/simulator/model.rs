//! The reference tree, and the same view of a real filesystem.

use std::collections::{BTreeMap, HashMap};
use std::rc::Rc;

use xcodefs::internals::fs::{Flags, Fs, FsError, Inode, Kind, Seek};

#[derive(Clone, PartialEq, Eq)]
pub struct Node {
    pub kind: Kind,
    pub permissions: u32,
    /// A file's bytes, or a symlink's target.
    pub data: Vec<u8>,
    pub xattrs: BTreeMap<Vec<u8>, Vec<u8>>,
    pub flags: Flags,
}

impl std::fmt::Debug for Node {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let Node { kind, permissions, data, xattrs, flags } = self;
        write!(
            f,
            "{kind:?} {permissions:o} {flags:?}, {} bytes, crc {:08x}, {} xattrs",
            data.len(),
            crc32fast::hash(data),
            xattrs.len()
        )
    }
}

/// Paths start with a slash. The root is the empty path, and is not listed.
#[derive(Clone, Default)]
pub struct Tree {
    pub names: BTreeMap<String, usize>,
    pub nodes: BTreeMap<usize, Rc<Node>>,
    /// These have none of their own.
    pub snapshots: BTreeMap<String, Rc<Tree>>,
}

/// What the model calls the snapshot that a restore makes. It keeps at most one.
pub const BEFORE_RESTORE: &str = "before-restore";

pub fn split(path: &str) -> (&str, &str) {
    path.rsplit_once('/').unwrap()
}

pub fn is_under(path: &str, top: &str) -> bool {
    path.strip_prefix(top).is_some_and(|rest| rest.is_empty() || rest.starts_with('/'))
}

impl Tree {
    /// A path at which the trees differ: in its being there, in its node, or in which other paths share that.
    pub fn difference(&self, other: &Tree) -> Option<String> {
        let mut own_to_other = HashMap::new();
        let mut other_to_own = HashMap::new();
        for (path, own_id) in &self.names {
            let is_same = other.names.get(path).is_some_and(|other_id| {
                *own_to_other.entry(own_id).or_insert(other_id) == other_id
                    && *other_to_own.entry(other_id).or_insert(own_id) == own_id
                    && self.nodes[own_id] == other.nodes[other_id]
            });
            if !is_same {
                return Some(path.clone());
            }
        }
        other
            .names
            .keys()
            .find(|path| !self.names.contains_key(*path))
            .cloned()
            .or_else(|| self.snapshot_difference(other))
    }

    fn snapshot_difference(&self, other: &Tree) -> Option<String> {
        self.snapshots.keys().chain(other.snapshots.keys()).find_map(|name| {
            match self.snapshots.get(name).zip(other.snapshots.get(name)) {
                Some((own, theirs)) => own.difference(theirs).map(|path| format!("snapshot {name}, at {path},")),
                None => Some(format!("snapshot {name}")),
            }
        })
    }

    pub fn take_snapshot(&mut self, name: &str) {
        let copy = Tree { snapshots: BTreeMap::new(), ..self.clone() };
        assert!(self.snapshots.insert(name.into(), Rc::new(copy)).is_none());
    }

    /// Whether something at or under `top` has several names.
    pub fn has_links_under(&self, top: &str) -> bool {
        let mut own = self.names.iter().filter(|(path, _)| is_under(path, top));
        own.any(|(path, id)| self.names.iter().any(|(other, other_id)| other_id == id && other != path))
    }

    fn remove_all(&mut self, top: &str) {
        let paths: Vec<String> = self.names.keys().rev().filter(|path| is_under(path, top)).cloned().collect();
        for path in paths {
            self.remove(&path, self.node(&path).kind == Kind::Directory).unwrap();
        }
    }

    /// Nothing under `top` has several names, here or in `source`.
    pub fn restore_path(&mut self, source: &Tree, top: &str) {
        for (path, id) in source.names.iter().filter(|(path, _)| is_under(path, top) || is_under(top, path)) {
            let leads_there = !is_under(path, top) && self.get(path).is_some_and(|node| node.kind == Kind::Directory);
            if !leads_there {
                self.remove_all(path);
                self.make(path, Node::clone(&source.nodes[id])).unwrap();
            }
        }
    }

    pub fn get(&self, path: &str) -> Option<&Node> {
        self.names.contains_key(path).then(|| self.node(path))
    }

    pub fn node(&self, path: &str) -> &Node {
        &self.nodes[&self.names[path]]
    }

    pub fn node_mut(&mut self, path: &str) -> &mut Node {
        Rc::make_mut(self.nodes.get_mut(&self.names[path]).unwrap())
    }

    pub fn paths(&self, kind: Kind) -> Vec<&String> {
        self.names.iter().filter(|(_, id)| self.nodes[id].kind == kind).map(|name| name.0).collect()
    }

    pub fn make(&mut self, path: &str, node: Node) -> Result<(), FsError> {
        let id = self.nodes.last_key_value().map_or(0, |last| last.0 + 1);
        self.name(path, id)?;
        self.nodes.insert(id, Rc::new(node));
        Ok(())
    }

    pub fn name(&mut self, path: &str, id: usize) -> Result<(), FsError> {
        if self.names.contains_key(path) {
            return Err(FsError::Exists);
        }
        self.names.insert(path.to_owned(), id);
        Ok(())
    }

    pub fn remove(&mut self, path: &str, as_directory: bool) -> Result<(), FsError> {
        let id = *self.names.get(path).ok_or(FsError::NotFound)?;
        match (self.nodes[&id].kind == Kind::Directory, as_directory) {
            (true, false) => return Err(FsError::IsDirectory),
            (false, true) => return Err(FsError::NotDirectory),
            _ if self.below(path).next().is_some() => return Err(FsError::NotEmpty),
            _ => self.names.remove(path),
        };
        if self.names.values().all(|&other| other != id) {
            self.nodes.remove(&id);
        }
        Ok(())
    }

    pub fn rename(&mut self, from: &str, to: &str, exchange: bool) -> Result<(), FsError> {
        match self.names.get(to) {
            Some(id) if *id == self.names[from] => return Ok(()),
            None if exchange => return Err(FsError::NotFound),
            Some(_) if !exchange => self.remove(to, self.node(from).kind == Kind::Directory)?,
            _ => {}
        }
        if is_under(to, from) || is_under(from, to) {
            return Err(FsError::Invalid);
        }
        let mut moved = Vec::new();
        for (old, new) in [(from, to), (to, from)] {
            let paths: Vec<String> = self.below(old).cloned().chain([old.to_owned()]).collect();
            for path in paths {
                moved.extend(self.names.remove(&path).map(|id| (format!("{new}{}", &path[old.len()..]), id)));
            }
        }
        self.names.extend(moved);
        Ok(())
    }

    fn below(&self, top: &str) -> impl Iterator<Item = &String> {
        // The digit follows the slash in ASCII.
        self.names.range(format!("{top}/")..format!("{top}0")).map(|name| name.0)
    }
}

/// Finds a path as the kernel would, and lets go of it again.
pub fn resolve(fs: &Fs, path: &str) -> Result<Inode, FsError> {
    path.split('/').skip(1).try_fold(Inode::ROOT, |parent, name| {
        let inode = fs.lookup(parent, name.as_bytes())?.inode;
        fs.forget(inode, 1);
        Ok(inode)
    })
}

pub fn read_all(fs: &Fs, inode: Inode) -> Result<Vec<u8>, FsError> {
    let mut data = vec![0xee; fs.attributes(inode)?.size as usize];
    for (n, chunk) in data.chunks_mut(20_000).enumerate() {
        assert_eq!(fs.read(inode, n as u64 * 20_000, chunk)?, chunk.len());
    }
    // Whatever SEEK_HOLE calls a hole must be zeros.
    let mut offset = 0;
    let seek = |offset, to| match fs.seek(inode, offset, to) {
        Err(FsError::PastEnd) => Ok(None),
        found => found.map(Some),
    };
    while let Some(hole) = seek(offset, Seek::Hole)? {
        offset = seek(hole, Seek::Data)?.unwrap_or(data.len() as u64);
        assert!(data[hole as usize..offset as usize].iter().all(|&byte| byte == 0));
    }
    Ok(data)
}

pub fn model_name(name: &[u8]) -> String {
    String::from_utf8(if name.starts_with(BEFORE_RESTORE.as_bytes()) { BEFORE_RESTORE.into() } else { name.to_vec() })
        .unwrap()
}

/// Reads every name, attribute and byte, in the snapshots too.
pub fn tree_of(fs: &Fs) -> Result<Tree, FsError> {
    let mut tree = tree_under(fs, Inode::ROOT)?;
    if !fs.snapshots().list()?.is_empty() {
        for (_, entry) in fs.list(Inode::SNAPSHOTS, 2, usize::MAX)? {
            assert!(tree.snapshots.insert(model_name(&entry.name), Rc::new(tree_under(fs, entry.inode)?)).is_none());
        }
    }
    Ok(tree)
}

fn tree_under(fs: &Fs, root: Inode) -> Result<Tree, FsError> {
    let mut tree = Tree::default();
    let mut directories = vec![(String::new(), root)];
    while let Some((parent, directory)) = directories.pop() {
        for (_, entry) in fs.list(directory, 2, usize::MAX)? {
            let (path, inode) = (format!("{parent}/{}", str::from_utf8(&entry.name).unwrap()), entry.inode);
            let attributes = fs.attributes(inode)?;
            let data = match attributes.kind {
                Kind::File => read_all(fs, inode)?,
                Kind::Symlink => fs.read_link(inode)?,
                _ => Vec::new(),
            };
            let xattrs = fs
                .xattr_names(inode)?
                .into_iter()
                .map(|name| fs.xattr(inode, &name).map(|value| (name, value.to_vec())));
            let node = Node {
                kind: attributes.kind,
                permissions: attributes.permissions,
                flags: attributes.flags,
                data,
                xattrs: xattrs.collect::<Result<_, _>>()?,
            };
            directories.extend((attributes.kind == Kind::Directory).then(|| (path.clone(), inode)));
            // A snapshot's numbers have its id in their upper bits.
            tree.names.insert(path, inode.0 as u32 as usize);
            tree.nodes.insert(inode.0 as u32 as usize, Rc::new(node));
        }
    }
    Ok(tree)
}
